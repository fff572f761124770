"""Which rows of an expression need a missing value.

A comparison turns a gap into False, so the result alone does not tell. Instead each step is
watched. Its result is known in a row if other values in place of the gaps would not change it, as
in the unused branch of ``np.where``; or if it deals with gaps, as ``fillna`` and ``isna`` do.

A function of the caller's is judged in the same way. Whether it meant the value that it gives for
a gap cannot be seen, so those rows are reported, be they kept or dropped.

A *gap* is a missing value. In a row where ``age`` is missing:

    I(age > 60)                 the row is lost, though the comparison gives False
    age.fillna(60)              it is kept
    np.where(adult, age, 0)     it is lost only if ``adult`` is true
"""

import itertools
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing, warn
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import take
from curemodels.formula.terms.expression import Columns, Expression, Run
from curemodels.formula.terms.functions import Coded
from curemodels.formula.terms.probes import agree, as_array, check_new_rows
from curemodels.formula.terms.steps import Step

# Trial values do not come from the data, so that no row's fate depends on another's.
_SIZES = np.union1d(np.arange(0, 130, 0.5), np.geomspace(1e-4, 1e10, 140))
_NUMBERS = np.union1d(-_SIZES, _SIZES)
_FEW_NUMBERS = (-1e10, -1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 7.0, 30.0, 60.0, 1e3, 1e10)
_GAPS_AS_TEXT = ["nan", "<NA>", "None", "NaT"]
_UNSEEN = "(another label)"
_MOST_LABELS = 50  # tried in place of a gap; each costs an evaluation on all rows
_MOST_COMBINATIONS = 300  # of trial values for several operands, for the same reason

Masks = list[np.ndarray]  # for each operand of a step, the rows in which it is unknown


class _Lost(Exception):
    """A step failed on the gaps in these rows."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


class Gaps(NamedTuple):
    """What becomes of each row of an expression."""

    lost: np.ndarray  # its value rests on a missing one
    filled: np.ndarray  # it is kept, with the value that a caller's function gave for a gap
    overruled: np.ndarray  # it is lost, though a caller's function gave a value


def needs_missing(expression: Expression, columns: Columns) -> np.ndarray:
    """For each new row, whether the expression's value rests on a missing one."""
    found = find_gaps(expression, columns)
    if found.filled.any() and _takes_new_rows(expression, columns, ~found.lost):
        names = columns_with_gaps(expression, columns, found.filled)
        warn(
            f"{describe_filling(expression, names, found.filled)} The results rest on that value. "
            f"Fill in those gaps, or leave the rows out with data.dropna(subset={names})."
        )
    return found.lost


def _takes_new_rows(expression: Expression, columns: Columns, kept: np.ndarray) -> bool:
    """Whether these rows get a result at all. If not, the error that follows says enough."""
    rows = np.flatnonzero(kept)
    try:
        check_new_rows(expression, {n: take(columns[n], rows) for n in expression.columns}, {})
    except CureDataError:
        return False
    return True


def columns_with_gaps(expression: Expression, columns: Columns, rows: np.ndarray) -> list[str]:
    """The expression's columns that are missing in some of these rows."""
    return [name for name in expression.columns if columns[name][rows].hasnans]


def describe_filling(expression: Expression, names: list[str], rows: np.ndarray) -> str:
    """The start of a warning that a caller's function gave values for gaps."""
    return (
        f"Column {listing(names)} is missing in {rows.sum():,} rows, but your function in "
        f"{brief(expression.code)} gives them a value."
    )


def find_gaps(expression: Expression, columns: Columns) -> Gaps:
    """Which rows the expression loses to missing values, and which its functions give a value."""
    gaps = np.any([columns[name].isna().to_numpy() for name in expression.columns], axis=0)
    if expression.is_column or not gaps.any():
        return Gaps(np.asarray(gaps), *np.zeros((2, len(gaps)), dtype=bool))
    given = np.zeros((2, len(gaps)), dtype=bool)
    run = Run(expression, {name: take(columns[name], None) for name in expression.columns})
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            lost = _unknown_rows(run, expression.last_step, given)
        return Gaps(lost, given[0] & ~lost, given[1] & lost)
    except _Lost as failure:
        lost = failure.rows if failure.rows.any() else gaps
    rest = np.flatnonzero(~lost)
    found = np.array([lost, *np.zeros_like(given)])
    found[:, rest] = find_gaps(expression, {n: take(columns[n], rest) for n in expression.columns})
    return Gaps(*found)


def _is_missing(value: Any) -> np.ndarray:
    array = as_array(value)
    absent = pd.isna(array)
    if array.dtype.kind in "OU":
        as_text = pd.Series(array.ravel(), dtype=object).isin(_GAPS_AS_TEXT)
        absent |= as_text.to_numpy().reshape(array.shape)
    return np.asarray(absent.reshape(len(array), -1).any(axis=1))


def _unknown_rows(run: Run, step: Step, given: np.ndarray) -> np.ndarray:
    """The step's unknown rows. ``given`` gathers the `Gaps` that are filled and overruled."""
    none = np.zeros(run.rows, dtype=bool)
    if step.key in run.expression.summaries:
        return none
    if step.column is not None:
        return np.asarray(run.value(step).isna().to_numpy())
    masks = [_unknown_rows(run, operand, given) for operand in step.operands]
    touched = np.any(masks, axis=0)
    try:
        value = run.value(step)
    except Exception:
        raise _Lost(touched) from None
    if not run.is_by_row(value.data if isinstance(value, Coded) else value):
        return touched if _is_grouped(value) else none
    unknown = touched & _is_missing(value)
    if not (touched & ~unknown).any():
        return np.asarray(unknown)
    operands = [run.value(operand) for operand in step.operands]
    in_doubt = none.copy()
    for j, mask in enumerate(masks):
        if mask.any() and not _handles_gaps(run, step, operands, masks, j):
            in_doubt |= mask
    if in_doubt.any() and sum(map(run.is_by_row, operands)) > 1:
        in_doubt &= ~_unaffected_rows(run, step, operands, masks)
    is_callers = _calls_user_function(step, run.expression.namespace)
    if is_callers or "lambda" in step.names:
        given[0] |= touched & ~unknown & ~in_doubt
    if is_callers:  # a lambda stands in the formula, and loses rows as any other term does
        given[1] |= in_doubt & ~unknown
    return np.asarray(unknown | in_doubt)


def _calls_user_function(step: Step, namespace: dict[str, Any]) -> bool:
    """Whether the step calls, or passes on, a function that is not NumPy's or pandas' own."""
    called = (step.function or "").split(".")[0]
    for name in step.names & namespace.keys():
        value = namespace[name]
        own_name = str(getattr(value, "__name__", ""))
        is_known = any(value is m or value is vars(m).get(own_name) for m in (np, pd))
        if not is_known and (name == called or callable(value) or isinstance(value, ModuleType)):
            return True
    return False


def _is_grouped(value: Any) -> bool:
    return hasattr(value, "aggregate") and not hasattr(value, "shape")


def _result(run: Run, step: Step, operands: list[Any]) -> np.ndarray | None:
    try:
        return as_array(run.apply(step, operands))
    except Exception:
        return None


def _trial_values(operand: Any, numbers: Any = _FEW_NUMBERS) -> list[Any]:
    """Values that the operand might have had."""
    column = pd.Series(operand)
    if labels.has_labels(column):
        return list(column.cat.categories[:_MOST_LABELS])
    if column.dtype.kind == "M":
        return list(pd.date_range("1900", "2100", periods=len(numbers), tz=column.dt.tz).floor("D"))
    if column.dtype.kind == "m":
        return list(pd.to_timedelta(np.linspace(-4e4, 4e4, len(numbers)).round(), unit="D"))
    if column.dtype.kind == "O":
        return [*column.dropna().unique()[:_MOST_LABELS], _UNSEEN]
    return list(numbers)


def _handles_gaps(run: Run, step: Step, operands: list[Any], masks: Masks, j: int) -> bool:
    """Whether a gap in operand j gives what no value gives, or is filled while values pass."""
    if not run.is_by_row(operands[j]) or np.ndim(operands[j]) != 1:
        return _is_grouped(operands[j])
    column = pd.Series(operands[j])
    trials = _trial_values(column, _NUMBERS)
    kind = float if column.dtype.kind in "biuf" else column.dtype
    if labels.has_labels(column):  # a test that all known labels pass is still no test for gaps
        kind = pd.CategoricalDtype([*column.cat.categories, _UNSEEN], column.cat.ordered)
        trials.append(_UNSEEN)
    probe = pd.Series([None, *trials], dtype=kind)
    row = np.argmin(np.sum(masks, axis=0) - 2 * masks[j])  # where the others are known, if any
    held = list(operands)  # the other operands are held at their values in that row
    for i, operand in enumerate(operands):
        if run.is_by_row(operand) and np.ndim(operand) == 1:
            held[i] = pd.Series(operand).iloc[[row] * len(probe)].reset_index(drop=True)
    held[j] = probe.to_numpy() if isinstance(operands[j], np.ndarray) else probe
    found = _result(run, step, held)
    if found is None or found.shape != probe.shape or _is_missing(found)[0] or not trials:
        return False
    of_gap, of_values = found[:1].repeat(len(trials)), found[1:]
    stands_out = not agree(of_gap, of_values).any()
    if stands_out and (found.dtype.kind != "b" or step.operator is None):
        return True
    if found.dtype.kind == "b":
        return False
    if probe.dtype.kind != "f":
        return bool(agree(of_values, probe.to_numpy()[1:]).all())
    # Values pass if nearly all stay distinct. The logarithm takes positive ones alone.
    return bool(pd.Series(of_values[_NUMBERS > 0]).dropna().nunique() > 0.99 * (_NUMBERS > 0).sum())


def _unaffected_rows(run: Run, step: Step, operands: list[Any], masks: Masks) -> np.ndarray:
    """The rows whose result stays the same, whatever the unknown operands are."""
    value, in_doubt = as_array(run.value(step)), [j for j, mask in enumerate(masks) if mask.any()]
    if not all(run.is_by_row(operands[j]) and np.ndim(operands[j]) == 1 for j in in_doubt):
        return np.zeros(run.rows, dtype=bool)
    logical = [pd.Series(v).dtype.kind == "b" if np.ndim(v) == 1 else False for v in operands]
    # Without a condition among the operands, a few trials cannot show that none is looked at.
    chooses = any(logical) or (step.operator is None and value.dtype.kind != "b")
    same = np.full(run.rows, chooses)
    choices = [[True, False] if logical[j] else _trial_values(operands[j]) for j in in_doubt]
    combinations = list(itertools.islice(itertools.product(*choices), _MOST_COMBINATIONS))
    longest = max(map(len, choices))
    combinations += [tuple(c[k % len(c)] for c in choices) for k in range(longest * all(choices))]
    for combination in combinations if same.any() else []:
        trial = list(operands)
        for j, filling in zip(in_doubt, combination, strict=True):
            filled = pd.Series(operands[j]).mask(masks[j], filling)
            trial[j] = filled.to_numpy() if isinstance(operands[j], np.ndarray) else filled
        found = _result(run, step, trial)
        same &= False if found is None else agree(value, found)
    return same
