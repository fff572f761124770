"""The outcome of a survival study."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.formula.cleaning import YES_NO, as_series, clean_column, holds_dates

_ARRAYS = ("time", "status", "lower", "entry")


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
    time, event : array_like, optional
        The last two columns, by name.
    type : {"right", "interval", "mixed"}
        How to read the columns.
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

    Examples
    --------
    >>> Surv([5, 8, 12], ["yes", "no", "no"])
    Surv(3 rows, 1 events)
    """

    def __init__(
        self,
        *columns: Any,
        time: Any = None,
        event: Any = None,
        type: str = "right",
        names: Sequence[str] | None = None,
    ) -> None:
        columns += tuple(column for column in (time, event) if column is not None)
        if type not in ("right", "interval", "mixed"):
            raise CureDataError(
                f"Surv's type must be 'right', 'interval' or 'mixed', not {type!r}."
            )
        if len(columns) not in (2, 3):
            raise CureDataError("Surv takes (time, event) or (entry, time, event).")
        roles = ("entry", *(("left", "right") if type == "interval" else ("time", "event")))
        self.names = list(names or map(_name, columns, roles[-len(columns) :]))
        series = [as_series(c, name) for c, name in zip(columns, self.names, strict=True)]
        if len({len(column) for column in series}) > 1:
            raise CureDataError(f"Surv's columns differ in length: {listing(map(len, series))}.")
        self.type = type
        self.in_days = any(column.dtype.kind == "m" for column in series)
        self.lower: np.ndarray | None = None
        self.entry = _times(series[0], self.names[0]) if len(series) == 3 else None
        if type == "interval":
            self._read_interval(*series[-2:])
        else:
            self._read_status(*series[-2:])
        if self.entry is not None:
            self._check_entry(self.entry)

    def _read_status(self, time: pd.Series, event: pd.Series) -> None:
        time_name, event_name = self.names[-2:]
        allowed = [0, 1, 2] if self.type == "mixed" else [0, 1]
        status, strange = _status(event, event_name, allowed)
        if strange and not _status(time, time_name, allowed)[1] and time.notna().any():
            raise CureDataError(
                f"The arguments of Surv look swapped: {time_name!r} holds event codes and "
                f"{event_name!r} does not. Write Surv({event_name}, {time_name})."
            )
        if strange:
            raise CureDataError(
                f"The event column {event_name!r} holds {listing(strange)}, but must be "
                f"{'/'.join(map(str, allowed))} or boolean. Say which value is the event: "
                f"Surv({time_name}, {event_name} == ...), with one of these values for the dots."
            )
        self.time, self.status = _times(time, time_name), status

    def _read_interval(self, left_column: pd.Series, right_column: pd.Series) -> None:
        left_name, right_name = self.names[-2:]
        left = _times(left_column, left_name)
        right = _times(right_column, right_name, infinite=True)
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
                "Correct or drop those rows; the order is Surv(entry, time, event)."
            )

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"Surv({len(self)} rows, {(self.status > 0).sum()} events)"

    def _missing(self) -> np.ndarray:
        return np.isnan(self.time + self.status + (0 if self.entry is None else self.entry))

    def _typical_time(self, weights: np.ndarray) -> float:
        """The mean event time, which serves as a unit."""
        return float(np.average(np.abs(self.time), weights=weights * (self.status > 0))) or 1.0

    def _take(self, rows: np.ndarray) -> "Surv":
        taken = copy.copy(self)
        for name in _ARRAYS:
            if (values := getattr(self, name)) is not None:
                setattr(taken, name, values[rows])
        return taken


def _name(column: Any, role: str) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else role


def _times(values: pd.Series, name: str, infinite: bool = False) -> np.ndarray:
    column = clean_column(values, name, "factor")
    if holds_dates(column):
        raise CureDataError(
            f"The time {name!r} holds dates. Parse them with pd.to_datetime and give a duration, "
            "as in Surv(end - start, event)."
        )
    if column.dtype.kind == "m":
        return np.array(column / pd.Timedelta(days=1), dtype=float)
    times = clean_column(column, name, "number").to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (wrong := np.isneginf(times) if infinite else np.isinf(times)).any():
        raise CureDataError(
            f"The time {name!r} is infinite in {wrong.sum()} rows. Give a subject without an "
            "event the time at which it was last seen, and mark it censored."
        )
    return np.asarray(times)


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
