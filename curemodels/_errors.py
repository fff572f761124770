"""The package's errors and warnings, and the wording that they share."""

import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class CureDataError(ValueError):
    """The data or the formula cannot be used. The message names the cause and the remedy."""


class CureWarning(UserWarning):
    """A result was computed, but there is reason to doubt it.

    A warning about a fit has a ``code``, such as ``"plateau"``, that stays when its text changes.
    """

    code = ""


class CureConvergenceWarning(ConvergenceWarning, CureWarning):
    """A fit did not reach a proper solution."""


class UnsupportedError(NotImplementedError, ValueError, AttributeError):
    """The request has no meaning for this model or fit. The message says why.

    It is an ``AttributeError`` so that ``hasattr`` is false for a member that a fit lacks.
    """


class KeywordError(TypeError, CureDataError):
    """A class lacks a keyword that another has. The message says what to use."""


class Doubt(NamedTuple):
    """A reason to distrust a fit. Logic reads the code, and only people read the text."""

    code: str
    text: str


def doubted(code: str, text: str) -> list[Doubt]:
    """One doubt, as the list that a check returns."""
    return [Doubt(code, text)]


def warn(message: str | Doubt, category: type[CureWarning] = CureWarning) -> None:
    """Warn, pointing at the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "curemodels":
        frame, level = frame.f_back, level + 1
    code, text = message if isinstance(message, Doubt) else ("", message)
    warning = category(text)
    warning.code = code
    warnings.warn(warning, stacklevel=level)


def warn_of(doubts: Iterable[str | Doubt]) -> None:
    """Warn of each in turn."""
    for doubt in doubts:
        warn(doubt)


def brief(text: str, most: int = 80) -> str:
    """At most a line of some text, for a message to quote."""
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 3] + "..."


def listing(values: Iterable[Any], most: int = 6) -> str:
    """The first few values, written as a user would type them."""

    def typed(value: Any) -> str:
        if isinstance(value, str):
            return repr(str(value) if len(value) <= 80 else brief(value))
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    shown = [typed(value) for value in islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def is_number(value: Any) -> bool:
    """Whether an option is a real number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise ValueError(f"{name} must be one of {listing(choices, 15)}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
