"""Learn an expression from the rows of a fit, and find out whether its rows affect each other.

A prediction for a new row makes sense only if a term's value depends on that row alone, and on
constants kept from the fit. To *probe* an expression is to test that by trial: it is evaluated on
small sets of rows, which must get the values that they had among all rows.

    log(age)                passes
    I(age - age.mean())     passes, since `learn` keeps the mean
    age.rank()              fails: it can be fitted, but `check_new_rows` refuses to predict
"""

import numbers
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.estimation.core import thin
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import take
from curemodels.formula.terms.expression import Columns, Expression, Run
from curemodels.formula.terms.functions import Coded


def as_array(value: Any) -> np.ndarray:
    """An expression's value, without its coding."""
    return np.asarray(value.data if isinstance(value, Coded) else value)


def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row, whether two values are the same up to rounding."""
    if first.shape != second.shape or not first.ndim:
        return np.zeros(first.shape[:1], dtype=bool)
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        size = np.abs(first[np.isfinite(first)], dtype=float).max(initial=0)
        same = np.isclose(first * 1.0, second * 1.0, rtol=1e-10, atol=1e-13 * size, equal_nan=True)
    else:
        first, second = first.astype(object), second.astype(object)
        first[pd.isna(first)], second[pd.isna(second)] = None, None
        same = first == second
    return np.asarray(same.reshape(len(first), -1).all(axis=1))


def attempt(expression: Expression, columns: Columns) -> Any:
    """The value, or None if there is none. The user did not ask for it, so it does not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return expression.evaluate(columns)
        except CureDataError:
            return None


def choose_labels(expression: Expression, columns: Columns) -> None:
    """Give labels as plain objects to an expression that a categorical fails or misleads.

    A categorical takes no new label from ``fillna``, and stays one when it is mapped to numbers.
    """
    kinds = [columns[name].dtype for name in expression.columns if labels.has_labels(columns[name])]
    if not kinds or expression.is_column:
        return
    rows = thin(np.arange(len(columns[expression.columns[0]])), 2000)
    gaps = [np.flatnonzero(columns[name].isna())[:1] for name in expression.columns]
    some = {name: take(columns[name], np.concatenate([rows, *gaps])) for name in expression.columns}
    value = attempt(replace(expression, plain_labels=False), some)
    has_new_labels = labels.has_labels(value) and not any(value.dtype == kind for kind in kinds)
    mapped = has_new_labels and all(isinstance(v, numbers.Real) for v in value.dtype.categories)
    if value is None or mapped:
        expression.plain_labels = attempt(replace(expression, plain_labels=True), some) is not None


def learn(expression: Expression, columns: Columns) -> Any:
    """The value on the rows of the fit, whose summaries the expression keeps from now on."""
    value = expression.evaluate(columns, learns=True)
    expression.by_row = expression.is_column or _is_rowwise(expression, columns, value)
    # A count of rows, as in np.ones(len(x)), is better not kept.
    if not expression.by_row and _is_rowwise(replace(expression, summaries={}), columns, value):
        expression.summaries, expression.by_row = {}, True
    return value


def _trial_subsets(columns: Columns, whole: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of rows that differ from the whole in their order, centre, extremes and gaps."""
    spread = thin(np.arange(len(whole)), 61)
    yield spread[::-1]
    yield spread[[len(spread) // 2] * 2]
    arrays = [whole.reshape(len(whole), -1)[:, 0]] if whole.dtype.kind in "biuf" else []
    for column in list(columns.values())[:4]:
        arrays.append((column.cat.codes if labels.has_labels(column) else column).to_numpy())
        if column.hasnans:
            yield np.append(spread[:2], column.isna().argmax())
    ends = set()
    for values in (a for a in arrays if a.dtype.kind in "biufmM"):
        known = pd.Series(values).dropna()
        ends |= {known.idxmin(), known.idxmax()} if len(known) else set()
        yield spread[np.argsort(values[spread], kind="stable")[: len(spread) // 3 + 1]]
    yield from (np.array([row, row]) for row in sorted(ends))


def _is_rowwise(expression: Expression, columns: Columns, value: Any) -> bool:
    """Whether parts of the rows, taken alone, get the values that they have among all."""
    whole, columns = as_array(value), {name: columns[name] for name in expression.columns}
    if whole.shape[:1] != (len(columns[expression.columns[0]]),):
        return False
    for rows in _trial_subsets(columns, whole):
        part = {name: _as_new(take(column, rows), column) for name, column in columns.items()}
        if not agree(whole[rows], as_array(attempt(expression, part))).all():
            return False
    return True


def _as_new(part: pd.Series, whole: pd.Series) -> pd.Series:
    """Some rows as new data would bring them: without the levels, if those are not kept."""
    if labels.has_labels(whole) and not labels.can_be_kept(whole):
        return part.cat.remove_unused_categories()
    return part


def check_new_rows(expression: Expression, columns: Columns, seen: dict[str, int]) -> None:
    """Refuse an expression that has no value for a new row by itself.

    ``seen`` says how many of each column's labels the fit knew.
    """
    if expression.is_column:
        return
    if expression.by_row is False:
        raise depends_on_others(expression)
    columns = {name: columns[name] for name in expression.columns}
    if not len(columns[expression.columns[0]]):
        return
    value = expression.evaluate(columns)
    if expression.by_row is None and _may_summarise(expression, columns):
        raise depends_on_others(expression)
    # The fit may have had no gaps, and so not shown how a function of the caller's fills them.
    doubtful = expression.by_row is None or any(column.hasnans for column in columns.values())
    if doubtful and not _is_rowwise(expression, columns, value):
        raise depends_on_others(expression)
    for name, column in columns.items():
        levels = list(column.cat.categories) if name in seen else []
        if unseen := levels[seen.get(name, 0) :]:
            moved = column.cat.reorder_categories(unseen + levels[: seen[name]])
            other = as_array(attempt(expression, {**columns, name: moved}))
            if not agree(as_array(value), other).all():
                raise CureDataError(
                    f"Column {name!r} has the label {listing(unseen)}, which has no place in the "
                    f"order that {brief(expression.code)} uses: "
                    f"{listing(levels[: seen[name]], 12)}. Use one of those."
                )


def _may_summarise(expression: Expression, columns: Columns) -> bool:
    """Whether a term from an old file, which kept no summaries, takes one."""
    trial = replace(expression, summaries={}, learnt=dict(expression.learnt))
    longer = {name: pd.concat([c, c], ignore_index=True) for name, c in columns.items()}
    Run(trial, longer, learns=True).result()
    rows = len(columns[expression.columns[0]])
    for column in (c for c in longer.values() if c.dtype.kind in "if"):
        column.iloc[rows:] += 1
    other = attempt(expression, longer)
    value = as_array(expression.evaluate(columns))
    is_unmoved = other is None or agree(value, as_array(other)[:rows]).all()
    return bool(trial.summaries) or not is_unmoved


def depends_on_others(expression: Expression) -> CureDataError:
    """The error for a term that new rows cannot be given."""
    return CureDataError(
        f"The term {brief(expression.code)} depends on the other rows of "
        f"{listing(expression.columns)}, so a new row would not get the value that it had in the "
        "fit. Compute the term as a column, in the data of the fit and in the new data alike; or "
        f"write it with fixed numbers, as in pd.cut({expression.columns[0]}, [0, 50, 100])."
    )
