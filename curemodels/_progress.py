"""A bar for work that turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

_T = TypeVar("_T")
_PATIENCE = 2.0  # seconds of work before a bar appears


class Progress:
    """By default it appears after two seconds, in a terminal or notebook. Until then it is free."""

    def __init__(self, label: str, total: int | None = None, shown: bool | None = None) -> None:
        self.label, self.total, self.shown, self.count = label, total, shown, 0
        self.due = time.monotonic() + (0 if shown else _PATIENCE)
        self.bar: Any = None

    def __enter__(self) -> "Progress":
        self.update(0)
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def update(self, steps: int = 1) -> None:
        """Count some work as done."""
        self.count += steps
        if self.bar is not None:
            self.bar.update(steps)
        elif time.monotonic() >= self.due:
            watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
            hidden = not (watched if self.shown is None else self.shown)
            self.bar = tqdm(
                total=self.total, initial=self.count, desc=self.label, disable=hidden, leave=False
            )


def watch(items: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
    """The items, with a bar if they take long."""
    with Progress(label, total) as bar:
        for item in items:
            yield item
            bar.update()
