"""The outcome of a survival study.

`Surv` checks the user's columns, and holds every kind of censoring in the same few arrays. The
functions below it are what the rest of the package asks of one.
"""

import copy
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, Doubt, listing, warn
from curemodels._types import Values
from curemodels.formula.frames import cleaning
from curemodels.formula.frames.alignment import align
from curemodels.formula.frames.cleaning import YES_NO, as_series, clean_column
from curemodels.formula.frames.labels import typed

_ARRAYS = ("time", "status", "lower", "entry", "index")
_R_TYPES = {"counting": "right", "interval2": "interval"}  # R's names, and ours for them
_FLAG_WORDS = re.compile(r"cens|censor|censored|censoring|censure|[a-z]*cnsr|alive|survived")


class Surv:
    """Times and event indicators: the left side of a formula, or a model's ``endog``.

    ======================================== ====================================================
    ``Surv(time, event)``                    Right censoring
    ``Surv(entry, time, event)``             Delayed entry
    ``Surv(left, right, type="interval")``   Event in (left, right]; an entry time may come first
    ``Surv(time, status, type="mixed")``     Status 0 after ``time``, 1 at it, 2 before it
    ======================================== ====================================================

    Parameters
    ----------
    *columns : array_like
        As in the table. Times are numbers or timedeltas, which count as days. Events are 0/1,
        booleans, yes/no or true/false. In an interval, an infinite or missing ``right`` is
        right-censored, a zero or missing ``left`` is left-censored, and equal ends are exact.
        Series are matched by their labels.
    time, event : array_like, optional
        The last two columns, by name.
    type : {"right", "interval", "mixed"}
        How to read the columns. R's ``"interval2"`` is the same as ``"interval"``.
    names : sequence of str, optional
        What messages and plots call the columns.

    Attributes
    ----------
    time : ndarray
        When the row ends: at its event, at censoring, or at the right end of its interval.
    status : ndarray
        0 for no event by ``time``, 1 for an event at it, 2 for one between ``lower`` and it.
    lower, entry : ndarray or None
        The left ends of the intervals, and the entry times.
    index : Index or None
        The labels of the rows, if the columns had any.

    Examples
    --------
    >>> Surv([5, 8, 12], ["yes", "no", "no"])
    Surv(3 rows, 1 events)
    """

    index: pd.Index | None = None

    def __init__(
        self,
        *columns: Values,
        time: Values | None = None,
        event: Values | None = None,
        type: str = "right",
        names: Sequence[str] | None = None,
    ) -> None:
        columns += tuple(column for column in (time, event) if column is not None)
        self.type = type = _R_TYPES.get(type, type)
        if type not in ("right", "interval", "mixed"):
            raise CureDataError(
                f"Surv's type must be 'right', 'interval' or 'mixed', not {type!r}."
            )
        if len(columns) not in (2, 3):
            raise CureDataError("Surv takes (time, event) or (entry, time, event).")
        roles = ("entry", *(("left", "right") if type == "interval" else ("time", "event")))
        self.names = list(names or map(_name, columns, roles[-len(columns) :]))
        series = [as_series(c, name) for c, name in zip(columns, self.names, strict=True)]
        if len(set(lengths := list(map(len, series)))) > 1:
            raise CureDataError(f"Surv's columns differ in length: {listing(lengths)}.")
        matched, self.index = align(dict(zip(roles[-len(columns) :], columns, strict=True)))
        if self.index is not None:
            series = [as_series(c, role) for role, c in matched.items()]
        self.in_days = all(map(_may_be_days, series if type == "interval" else series[:-1]))
        self.lower: np.ndarray | None = None
        self.entry = read_time_column(series[0], self.names[0]) if len(series) == 3 else None
        try:
            (self._read_interval if type == "interval" else self._read_status)(*series[-2:])
            if self.entry is not None:
                self._check_entry(self.entry)
        except CureDataError:
            if type == "interval" and len(series) == 3 and series[2].dropna().isin(range(4)).all():
                raise _r_interval(*map(typed, self.names)) from None
            raise
        if type == "right" and names is None and series[-1].dtype.kind != "b":
            warn_of_flag(self.names[-1])

    def _read_status(self, time: pd.Series, event: pd.Series) -> None:
        time_name, event_name = self.names[-2:]
        allowed = [0, 1, 2] if self.type == "mixed" else [0, 1]
        status, strange = _status(event, event_name, allowed)
        if strange and not _status(time, time_name, allowed)[1] and time.notna().any():
            raise CureDataError(
                f"The arguments of Surv look swapped: {time_name!r} holds event codes and "
                f"{event_name!r} does not. Write Surv({typed(event_name)}, {typed(time_name)})."
            )
        if strange:
            several = ""
            if len(strange) > len(allowed):
                formula = f"Surv({', '.join(map(typed, self.names))}) ~ 1"
                several = (
                    " Any other outcome is then a competing event that counts as censored, so "
                    "cure and survival are net chances: those of a world without it. For the "
                    "chances with every cause at work, fit each cause and join the fits with "
                    "curemodels.competing(); or without a model, use "
                    f"curemodels.cumulative_incidence({formula!r}, data, censored=...)."
                )
            raise CureDataError(
                f"The event column {event_name!r} holds {listing(strange)}, but must be "
                f"{'/'.join(map(str, allowed))} or boolean. Say which value is the event: "
                f"Surv({', '.join(map(typed, self.names))} == ...), with one of these values "
                f"for the dots.{several}"
            )
        self.time, self.status = read_time_column(time, time_name), status

    def _read_interval(self, left_column: pd.Series, right_column: pd.Series) -> None:
        left_name, right_name = self.names[-2:]
        left = read_time_column(left_column, left_name)
        right = read_time_column(right_column, right_name, infinite=True)
        if (wrong := left > right).any():
            raise CureDataError(
                f"The left end {left_name!r} is above the right end {right_name!r} in "
                f"{wrong.sum()} rows, such as {left[wrong][0]:g} and {right[wrong][0]:g}. "
                "Correct those rows; give the left end first."
            )
        censored = ~np.isfinite(right)
        self.time = np.where(censored, left, right)
        self.status = np.where(censored, 0.0, np.where(left == right, 1.0, 2.0))
        self.lower = np.nan_to_num(left)

    def _check_entry(self, entry: np.ndarray) -> None:
        wrong = (entry > self.time) | ((entry == self.time) & (self.status > 0))
        if self.lower is not None:
            wrong |= (entry > self.lower) & (self.lower > 0)
        if wrong.any():
            raise CureDataError(
                f"The entry time {self.names[0]!r} is at or after the exit {self.names[1]!r} in "
                f"{wrong.sum()} rows, such as {entry[wrong][0]:g} and {self.time[wrong][0]:g}. "
                "The order is Surv(entry, time, event). An event needs some time at risk: start "
                "its row earlier, or move it to the episode before."
            )

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"Surv({len(self)} rows, {(self.status > 0).sum()} events)"


def lacks_outcome(response: Surv) -> np.ndarray:
    """For each row, whether its outcome is missing."""
    entry = 0 if response.entry is None else response.entry
    return np.isnan(response.time + response.status + entry)


def enters_late(response: Surv) -> bool:
    """Whether anyone comes into view after time zero."""
    return response.entry is not None and bool(np.any(response.entry))


def typical_time(response: Surv, weights: np.ndarray) -> float:
    """The mean event time, which serves as a unit."""
    return float(np.average(np.abs(response.time), weights=weights * (response.status > 0))) or 1.0


def outcomes_at(response: Surv, rows: np.ndarray) -> Surv:
    """A copy of some rows."""
    taken = copy.copy(response)
    for name in _ARRAYS:
        if (values := getattr(response, name)) is not None:
            setattr(taken, name, values[rows])
    return taken


def warn_of_flag(name: str) -> list[Doubt]:
    """Warn of an event column whose name says that 1 is no event, and return the warning."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[^A-Za-z]", " ", name).casefold().split()
    if not any(map(_FLAG_WORDS.fullmatch, words)) or {"not", "non", "no", "un"} & set(words):
        return []
    doubt = Doubt(
        "censoring flag",
        f"The event column {name!r} is named like a flag for censoring, but Surv takes 1 as the "
        f"event. If 1 means censored, write {typed(name)} == 0 for the event; if not, "
        f"{typed(name)} == 1.",
    )
    warn(doubt)
    return [doubt]


def _r_interval(time: str, time2: str, status: str) -> CureDataError:
    return CureDataError(
        f"{status!r} holds R's codes 0 to 3, but three columns of type 'interval' are the entry "
        "time and the two ends here. Give the ends alone, with an open end missing: "
        f"Surv({time}.mask({status} == 2), {time2}.where({status} == 3, {time})"
        f".mask({status} == 0), type='interval2')."
    )


def _name(column: Any, role: str) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else role


def _may_be_days(column: pd.Series) -> bool:
    """Whether the column holds durations, or nothing at all."""
    if cleaning.holds_plain_numbers(column):
        return bool(np.isnan(column.values).all())
    return not column.notna().any() or clean_column(column[:99], "time", "text").dtype.kind == "m"


def read_time_column(values: pd.Series, name: str, infinite: bool = False) -> np.ndarray:
    """Times as floats, with durations in days. ``infinite`` allows an open right end."""
    column = clean_column(values, name, "factor")
    if cleaning.holds_dates(column):
        raise CureDataError(
            f"The time {name!r} holds dates. Parse them with pd.to_datetime (dayfirst=True if "
            "the day comes first) and give a duration, as in Surv(end - start, event); with an "
            "entry or episodes, as in Surv(start - origin, stop - origin, event)."
        )
    if column.dtype.kind == "m":
        return np.array(column / pd.Timedelta(days=1), dtype=float)
    times = clean_column(column, name, "number").to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (wrong := np.isneginf(times) if infinite else np.isinf(times)).any():
        raise CureDataError(
            f"The time {name!r} is infinite in {wrong.sum()} rows. Give a subject without an "
            "event the time at which it was last seen, and mark it censored."
        )
    _warn_of_thousands(times[:5000], name)
    return np.asarray(times)


def _warn_of_thousands(times: np.ndarray, name: str) -> None:
    """A file's 968 and 1.521 are read without complaint, as 968 and about one and a half."""
    broken = times[np.isfinite(times) & (times != np.round(times))]
    if len(broken) < 10 or broken.min() < 1 or not np.array_equal(broken, broken.round(3)):
        return
    above = np.unique(times[(times > 10 * broken.max()) & (times < 1000)])
    if len(above) >= 10 and not np.array_equal(broken, broken.round(2)):
        warn(
            f"The time {name!r} has whole numbers such as {above[-1]:g} beside small ones with "
            f"three decimals, such as {broken[0]:.3f}. If the points stand between thousands, "
            "read the file with pd.read_csv(..., thousands='.')."
        )


def _status(values: pd.Series, name: str, allowed: list[int]) -> tuple[np.ndarray, list[Any]]:
    """The status as floats; and, if any value is not an event code, the distinct values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    column = clean_column(values, name, "factor")
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = list(column.cat.categories)
        meaning = {**YES_NO, **{str(code): code for code in allowed}}
        codes = np.array([*(meaning.get(v.casefold(), -1) for v in labels), np.nan], dtype=float)
        return codes[column.cat.codes], labels if (codes == -1).any() else []
    if column.dtype.kind in "mM":
        return np.empty(0), list(column.dropna().unique()[:7])
    status = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    present = status[~np.isnan(status)]
    return status, [] if np.isin(present, allowed).all() else np.unique(present)[:7].tolist()
