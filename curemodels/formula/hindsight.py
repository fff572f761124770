"""Terms that are known only in hindsight, because they are made from the outcome."""

import ast

import numpy as np

from curemodels._errors import brief
from curemodels.estimation.core import Array, thin
from curemodels.formula.dataset import Dataset
from curemodels.formula.frames.cleaning import is_numeric
from curemodels.formula.outcome import Outcome
from curemodels.formula.terms.expression import Expression
from curemodels.formula.terms.steps import Reader, syntax_tree

_ROWS_PROBED = 200  # a column that is unrelated to time is out of order well before this many
_LEAST_APART = 10  # rows off the commonest value, so that chance does not put a column in order


def _origins(time: Expression) -> set[str]:
    """The columns that a time subtracts, as ``start`` is in ``end - start``."""
    reader = Reader(time.columns)
    for node in [] if time.is_column else list(ast.walk(syntax_tree(time.code))):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            reader.visit(syntax_tree(ast.unparse(node.right)))
    return set(reader.columns) if set(reader.columns) != set(time.columns) else set()


def _outcome_columns(outcome: Outcome) -> set[str]:
    """The columns of the time and the event, but for those that are known at entry."""
    entry, ends = outcome.expressions[:-2], outcome.expressions[-2:]
    known = {name for expression in entry for name in expression.columns}
    known.update(*(_origins(expression) for expression in ends))
    return {name for expression in ends for name in expression.columns} - known


def _follows(values: Array, times: Array) -> bool:
    """Whether the values are a rising or falling function of the times."""
    known = ~np.isnan(values)
    order = np.argsort(times[known])
    values, times = values[known][order], times[known][order]
    changes = np.diff(values)
    if changes[np.diff(times) == 0].any() or not ((changes >= 0).all() or (changes <= 0).all()):
        return False
    commonest = np.unique(values, return_counts=True)[1].max(initial=0)
    return bool(len(values) - commonest >= _LEAST_APART)


def _copies_of_time(dataset: Dataset) -> set[str]:
    """The covariates that are the outcome's time under another name, or in another unit."""
    if dataset.earlier is not None:  # a loan's age at the start of a month also follows its end
        return set()
    response, found = dataset.response, set()
    for name, column in dataset.columns.items():
        if not (is_numeric(column) or column.dtype.kind == "b"):
            continue
        rows = thin(np.arange(len(dataset)), _ROWS_PROBED)
        values = column.to_numpy()
        if not _follows(values[rows].astype(float), response.time[rows]):
            continue
        values = values.astype(float)
        is_entry = response.entry is not None and _follows(values, response.entry)
        if _follows(values, response.time) and not is_entry:
            found.add(name)
    return found


def outcome_as_term(dataset: Dataset) -> list[str]:
    """A warning if a term of any part uses the outcome's own time or event."""
    revealing = _outcome_columns(dataset.recipe.outcome) | _copies_of_time(dataset)
    for term, factor in dataset.recipe.factors("curves").items():
        for name in factor.expression.columns:
            if name not in revealing:
                continue
            if dataset.earlier is not None:
                what = "an episode's stop time or event"
                remedy = "Use the start time, or ph_test()"
            else:
                what = "the outcome's own time or event"
                remedy = "Drop the term; to see whether an effect changes with time, use ph_test()"
            return [
                f"The term {brief(term)} uses {what}, through {name!r}. That gives away what is to "
                f"be predicted, and so shows an effect that is not there. {remedy}."
            ]
    return []
