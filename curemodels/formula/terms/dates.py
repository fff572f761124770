"""Dates and durations in an expression, found by how its value moves with them.

An expression may be any Python, so its text does not show what it does with a date. The dates of a
few rows are shifted instead, and the expression is evaluated again. That reveals two things: that
``end - start`` subtracts integers such as 19850131, which is refused; and that ``(end -
start).dt.days`` is in days, which a life table needs to know.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.estimation.core import thin
from curemodels.formula.frames.cleaning import take
from curemodels.formula.terms.expression import Columns, Expression, Run
from curemodels.formula.terms.probes import agree, as_array, attempt

# A format, its least and greatest numbers, and the place values of its year, month and day.
_FORMATS = {
    "%Y%m%d": (18000101, 22001231, (10_000, 100, 1)),
    "%Y%m": (190001, 210012, (100, 1, 0)),
    "%Y%m%d%H%M": (180001010000, 220012312359, (10**8, 10**6, 10**4)),
    "%Y%m%d%H%M%S": (18000101000000, 22001231235959, (10**10, 10**8, 10**6)),
    "%d%m%Y": (1011800, 31122200, (1, 10_000, 10**6)),
    "%m%d%Y": (1011800, 12312200, (1, 10**6, 10_000)),
}
_BELOW_ANY_DATE = 190_000  # January 1900, as 190001, is the least number of any format
_VALID_SHARE = 0.9  # of a column's distinct values; the rest may be codes for "unknown"
_ODD_SHIFT = 5037  # changes the digits of month and day too, which only a subtraction cancels


def _sample_rows(expression: Expression, columns: Columns) -> dict[str, pd.Series]:
    """A few hundred rows, which are enough to show how the value moves."""
    rows = thin(np.arange(len(columns[expression.columns[0]])), 300)
    return {name: take(columns[name], rows) for name in expression.columns}


def _is_large(column: pd.Series) -> bool:
    """Whether the column has a number that is large enough to be a date."""
    return column.dtype.kind in "if" and bool((column.values > _BELOW_ANY_DATE).any())


def _date_format(column: pd.Series) -> str | None:
    """The format of integers that are calendar dates; a few, such as 0, may mark gaps."""
    if not _is_large(column):
        return None
    values = column[np.isfinite(column)].unique().astype(float)
    for form, (low, high, (year, month, day)) in _FORMATS.items():
        valid = (values % 1 == 0) & (values >= low) & (values <= high)
        valid &= np.abs(values // year % 10_000 - 2000) <= 200
        valid &= np.abs(values // month % 100 - 6.5) < 6
        valid &= np.abs(values // day % 100 - 16) < 16 if day else True
        if len(values) and valid.mean() >= _VALID_SHARE:
            return form
    return None


def check_integer_dates(expression: Expression, columns: Columns, is_time: bool = False) -> None:
    """Refuse a difference of dates such as 19850131, and any such date that serves as a time."""
    if expression.is_column and not (is_time and _is_large(columns[expression.columns[0]])):
        return
    some = _sample_rows(expression, columns)
    dated = {name: form for name, c in some.items() if (form := _date_format(c))}
    if len(dated) < 2 - is_time:
        return

    def moved(names: Any, by: float) -> np.ndarray:
        shifted = {**some, **{name: some[name] + by for name in names}}
        return as_array(attempt(replace(expression, summaries={}), shifted))

    value = moved([], 0)
    if value.dtype.kind not in "ifm":
        return

    def follows(by: float) -> bool:
        """Whether moving one of the dates changes the value in over a quarter of the rows."""
        found = [moved([name], by) for name in dated]
        return any(f.shape == value.shape and (~agree(value, f)).mean() > 0.25 for f in found)

    # Only a difference stays the same when all dates move by what is no number of days.
    cancels = len(dated) > 1 and agree(value, moved(dated, _ODD_SHIFT)).all()
    subtracts = cancels and follows(_ODD_SHIFT)
    if (subtracts and len(np.unique(value)) > 2) or (is_time and follows(0.25)):
        name, form = next(iter(dated.items()))
        digits = f"data[{name!r}].astype('Int64').astype('string')"
        digits += "" if form.startswith("%Y") else ".str.zfill(8)"
        raise CureDataError(
            f"{brief(expression.code)} computes with {listing(dated)}, whose numbers look like "
            f"calendar dates, such as {some[name].dropna().iloc[0]:.0f}. Their differences are not "
            f"days. Convert each with pd.to_datetime({digits}, format={form!r}), and subtract."
        )


def _is_time(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")


def _in_days(value: Any) -> np.ndarray:
    array = as_array(value)
    return np.asarray(array / np.timedelta64(1, "D") if _is_time(array) else array, dtype=float)


def counts_days(expression: Expression, columns: Columns) -> bool:
    """Whether a time is surely in days: it moves by three when a date in it moves by three days."""
    if expression.is_column:
        return bool(columns[expression.columns[0]].dtype.kind == "m")
    some, largest = _sample_rows(expression, columns), 0.0
    run = Run(expression, some)
    try:
        value = _in_days(run.result())
        for step in expression.last_step:
            timed = [s for s in step if _is_time(run.values.get(s.key))]
            if len(timed) == 1 and timed[0] is step:  # where a date or a duration first appears
                other = Run(expression, some)
                other.values[step.key] = run.values[step.key] + pd.Timedelta(days=3)
                change = np.abs(_in_days(other.result()) - value)
                largest = max(largest, change[np.isfinite(change)].max(initial=0))
    except (ValueError, TypeError):
        return False
    return bool(abs(largest - 3) < 1e-6)
