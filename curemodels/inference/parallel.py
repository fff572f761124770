"""Seeded repetitions of one task, spread through joblib."""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import joblib
import numpy as np
from tqdm import tqdm

from curemodels._errors import check_count

_T = TypeVar("_T")
_PATIENCE = 2.0  # seconds of work before a progress bar appears


def repeat(
    task: Callable[[np.random.Generator], _T],
    count: int,
    rng: Any,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    label: str = "bootstrap",
) -> list[_T]:
    """Run ``task`` ``count`` times.

    Repetition i draws from a stream of its own, so the results do not depend on who runs it. A
    worker receives the task, and the data inside it, once for each batch of repetitions.
    """
    check_count("nrep", count, 2)
    seed = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    backend, _ = joblib.parallel.get_active_backend()
    # Someone who set up a cluster means it to be used, even with the default n_jobs.
    if type(backend).__name__ == "DaskDistributedBackend" and n_jobs in (1, None):
        n_jobs = -1
    workers = joblib.effective_n_jobs(n_jobs)
    with progress_bar(count, progress, label) as bar:
        results: list[_T] = []
        if workers == 1:
            for i in range(count):
                results += _batch(task, seed, range(i, i + 1))
                bar.update()
            return results
        size = math.ceil(count / (8 * workers))
        batches = (range(start, min(start + size, count)) for start in range(0, count, size))
        jobs = (joblib.delayed(_batch)(task, seed, batch) for batch in batches)
        form = "generator" if getattr(backend, "supports_return_generator", False) else "list"
        for part in joblib.Parallel(n_jobs=n_jobs, return_as=form, batch_size=1, max_nbytes=None)(
            jobs
        ):
            results += part
            bar.update(len(part))
        return results


def _batch(task: Callable[[np.random.Generator], _T], seed: list[int], numbers: range) -> list[_T]:
    with np.errstate(all="ignore"):
        return [task(np.random.default_rng([*seed, i])) for i in numbers]


def progress_bar(total: int, progress: bool | None, label: str) -> Any:
    """A bar that appears, by default, after two seconds in a terminal or notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if progress is None else progress
    return tqdm(
        total=total, desc=label, disable=not shown, delay=0 if progress else _PATIENCE, leave=False
    )
