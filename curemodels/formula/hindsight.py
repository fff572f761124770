"""Terms that are known only in hindsight, because they are made from the outcome."""

import ast

import numpy as np

from curemodels._errors import Doubt, brief, doubted
from curemodels.estimation.core import Array, thin
from curemodels.formula.dataset import CleanData
from curemodels.formula.outcome import Outcome
from curemodels.formula.terms.design import Factor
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


def _in_order(values: Array, times: Array) -> bool:
    """Whether the values never fall with time, or never rise, and both vary enough to tell."""
    if not any((np.diff(v[np.lexsort([v, times])]) >= 0).all() for v in (values, -values)):
        return False
    commonest = max(np.unique(v, return_counts=True)[1].max(initial=0) for v in (values, times))
    return bool(len(values) - commonest >= _LEAST_APART)


def _follows(values: Array, times: Array) -> bool:
    """Whether the values are the times on another scale: in all rows, or in one group's."""
    # One rise and one fall among a few rows spare most columns the rest.
    head = np.flatnonzero(np.abs(values[:64]) > 0)
    steps = np.diff(values[head][np.argsort(times[head])])[np.diff(np.sort(times[head])) > 0]
    if (steps > 0).any() and (steps < 0).any() and np.isfinite(values[head]).all():
        return False
    probed = thin(np.arange(len(values)), _ROWS_PROBED)
    # A product with a dummy, such as x * time, is zero outside its group.
    for is_kept in (np.isfinite, lambda v: np.abs(v) > 0):
        few = probed[is_kept(values[probed])]
        if _in_order(values[few], times[few]):
            kept = is_kept(values)
            if _in_order(values[kept], times[kept]):
                return True
    return False


def _is_copy(dataset: CleanData, values: Array) -> bool:
    """Whether some numbers are the outcome's time or event, under another name or unit."""
    response = dataset.response
    if len(set(values[:64].tolist())) <= 2:  # a quick look spares most columns a whole pass
        event = response.status > 0
        with_event, without = values[event.argmax()], values[event.argmin()]
        is_telling = with_event != without and min(event.sum(), (~event).sum()) >= _LEAST_APART
        if is_telling and np.array_equal(values, np.where(event, with_event, without)):
            return True
    if not _follows(values, response.time):
        return False
    return response.entry is None or not _follows(values, response.entry)


def _has_equal_episodes(dataset: CleanData) -> bool:
    """Whether all episodes are equally long, so that a stop says no more than its start."""
    if not (earlier := dataset.earlier):
        return False
    is_last = np.diff(earlier.owner, append=-1) != 0
    following = np.where(is_last, dataset.response.time[earlier.owner], np.roll(earlier.stop, -1))
    lengths = following - earlier.stop
    return len(lengths) >= _LEAST_APART and bool(np.allclose(lengths, lengths[0]))


def _source(dataset: CleanData, factor: Factor, revealing: set[str]) -> str | None:
    """The column or term through which a factor uses the outcome, if it does."""
    names = factor.expression.columns
    if named := [name for name in names if name in revealing]:
        return named[0]
    numbers = {n: dataset.columns[n] for n in names if dataset.columns[n].dtype.kind in "biuf"}
    candidates = {name: column.to_numpy(float, na_value=np.nan) for name, column in numbers.items()}
    if len(names) > 1 and factor.width == 1:
        candidates[factor.name] = factor.values(dataset.columns).ravel().astype(float)
    copies = (name for name, values in candidates.items() if _is_copy(dataset, values))
    # What changes between episodes, such as a loan's age, may follow time and yet be known.
    return next((name for name in copies if not any(map(dataset.changes, names))), None)


def outcome_as_term(dataset: CleanData) -> list[Doubt]:
    """A warning if a term of any part uses the outcome's own time or event."""
    outcome = dataset.recipe.outcome
    revealing = _outcome_columns(outcome)
    if outcome.expressions and _has_equal_episodes(dataset):
        revealing = set(outcome.expressions[-1].columns)
    for term, factor in dataset.recipe.factors("curves").items():
        if not (source := _source(dataset, factor, revealing)):
            continue
        what, remedy = "the outcome's own time or event", "Drop the term"
        if dataset.earlier is not None:
            what = "an episode's stop time or event"
            remedy = "Use the start time, as in np.log1p(start)"
        return doubted(
            "outcome as term",
            f"The term {brief(term)} uses {what}, through {source!r}. That gives away what is to "
            f"be predicted, and so shows an effect that is not there. {remedy}. To see whether an "
            "effect changes with time, use ph_test() of a CoxMixtureCure; to let it change, write "
            "tvc(x, cuts=[...]) there.",
        )
    return []
