"""Curves by group that need no model: net survival, and each cause's cumulative incidence."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn, warn_of
from curemodels._types import UNSTATED, ColumnLike, Data, Namespace, Times
from curemodels.estimation.competing.aalen_johansen import aalen_johansen
from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.kaplan_meier import at_risk, kaplan_meier
from curemodels.estimation.core.numerics import is_after, steps_before
from curemodels.formula import checks, reading
from curemodels.formula.dataset import CleanData
from curemodels.formula.frames import labels
from curemodels.formula.frames.cleaning import clean_column
from curemodels.formula.frames.table import UserTable
from curemodels.formula.groups import formula_groups, split
from curemodels.formula.outcome import Outcome
from curemodels.formula.rows import RowFilter
from curemodels.formula.subset import select
from curemodels.formula.terms import probes, syntax
from curemodels.formula.terms.expression import Expression
from curemodels.formula.threshold import read_times
from curemodels.inference.intervals import critical_value, wald
from curemodels.population.matching import Match
from curemodels.population.net import pohar_perme

_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]
_MOST_CAUSES = 50  # a column with more values is a time or a measurement


def checked_rows(dataset: CleanData, weight_type: str, asked: str) -> CleanData:
    """The rows under their kind of weights, unless their outcomes have no curve without a model."""
    dataset, response = dataset.weighted_as(weight_type), dataset.response
    is_shifted = response.entry is not None or dataset.background is not None
    if is_shifted and (response.status == 2).any():
        raise CureDataError(
            f"{asked} takes no intervals together with late entry or a "
            "background hazard. For those, fit ParametricCure, and see its plot_survival()."
        )
    checks.check_times(response)
    warn_of(dataset.weight_doubts(weight_type))
    return dataset


def _asked_times(times: Any, dataset: CleanData) -> Array:
    response = dataset.response
    at: Array = read_times(times, "times", response.names[-2], response.in_days).to_numpy()
    if not (len(at) and (at >= 0).all()):
        raise CureDataError("times must be one or more numbers, none negative or missing.")
    return at


def _warn_of_ended(groups: list[str]) -> None:
    if groups:
        warn(f"Follow-up in {listing(groups)} ends before some of the times, which get NaN.")


def _has_gap(sample: Sample, end: float) -> bool:
    """Whether all who entered have left before another enters."""
    if sample.entry is None:
        return False
    entries = np.unique(sample.entry[sample.entry < end])[1:]
    return bool((at_risk(sample, np.ones(len(sample)), entries) == 0).any())


def net_survival(
    formula: str,
    data: Data,
    background: Match,
    times: Times | None = None,
    alpha: float = 0.05,
    *,
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    weight_type: str = UNSTATED,
    eval_env: Namespace = 0,
) -> pd.DataFrame:
    """Estimate the survival that each group would have if only the disease could kill.

    Parameters
    ----------
    formula : str
        ``"Surv(time, died) ~ groups"``, or ``~ 1`` for everyone, with deaths of all causes as the
        events. An entry time may come first; the curve then starts at the first entry.
    data : DataFrame or dict
        The table.
    background : object
        From `LifeTable.match`.
    times : array_like, optional
        By default each whole year of follow-up.
    alpha : float
        One minus the confidence level.
    subset, weights, weight_type, eval_env
        As in ``from_formula``.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by group and time. The limits are on
        the log scale, since the estimate can exceed 1. All are NaN after a group's follow-up.

    References
    ----------
    Pohar Perme, Stare and Estève (2012). On estimation in relative survival. Biometrics 68,
    113-120.
    """
    if not isinstance(background, Match):
        raise CureDataError("net_survival needs background=table.match(...), from a LifeTable.")
    rows_of: dict[str, Any] = {"subset": subset, "weights": weights, "eval_env": eval_env}
    dataset = reading.from_formula(formula, data, "single", background=background, **rows_of)
    z = critical_value(alpha)
    if dataset.response.type != "right":
        raise CureDataError("net_survival needs known times. For intervals, fit ParametricCure.")
    dataset = checked_rows(dataset, weight_type, "net_survival")
    everyone = dataset.sorted()
    warn_of(background.doubts(everyone))
    if times is None:
        times = background.year * np.arange(1, everyone.time[-1] // background.year + 1)
        times = times if len(times) else everyone.time[-1:]
    at, tables, broken = _asked_times(times, dataset), {}, []
    for label, sample in split(everyone, formula_groups(dataset)):
        exits = np.append(0.0, sample.time)[steps_before(sample.time, at)]
        curve = pohar_perme(sample, background, np.maximum(at, exits))  # ties up to rounding
        if _has_gap(sample, at.max()):
            broken.append(label)
        place = steps_before(curve.times, at) - 1
        is_followed = ~is_after(at, sample.time[-1])
        value, se = np.where(is_followed, [curve.survival[place], curve.se[place]], np.nan)
        columns = np.array([value, se, *wald(value, se, z, "log")]).T
        tables[label] = pd.DataFrame(columns, at, _COLUMNS)
    _warn_of_ended([label for label, table in tables.items() if table["estimate"].hasnans])
    if broken:
        warn(
            f"In {listing(broken)}, nobody is at risk for a time between entries, so later "
            "estimates miss that time's deaths. Keep only the rows that enter later, with subset=."
        )
    return pd.concat(tables, names=["group", "time"])


def cumulative_incidence(
    formula: str,
    data: Data,
    censored: Any = 0,
    times: Times | None = None,
    alpha: float = 0.05,
    *,
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    weight_type: str = UNSTATED,
    eval_env: Namespace = 0,
) -> pd.DataFrame:
    """Estimate each group's chance of failing first from each cause, by Aalen and Johansen.

    These chances are *crude*: the other causes act too. One minus Kaplan-Meier's curve, with the
    other causes censored, overstates them.

    Parameters
    ----------
    formula : str
        ``"Surv(time, cause) ~ groups"``, or ``~ 1`` for everyone. The causes are labels, codes or
        categories; rows without one are dropped, with a warning. An entry time may come first;
        the curves are then those of subjects who are free of every cause at the first entry.
    data : DataFrame or dict
        The table.
    censored : scalar or None
        The value of ``cause`` that marks a censored row, or None if no row is censored.
    times : array_like, optional
        By default each group's event times, and the end of its follow-up.
    alpha : float
        One minus the confidence level.
    subset, weights, weight_type, eval_env
        As in ``from_formula``.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``ci_lower`` and ``ci_upper`` by group, cause and time. The errors
        are the infinitesimal jackknife's, with independent rows, and the limits are on the scale
        of log(-log(1 - estimate)). All are NaN after a group's follow-up.

    Examples
    --------
    >>> import curemodels as cm
    >>> data = cm.datasets.load_melanoma()
    >>> table = cm.cumulative_incidence("Surv(time, status) ~ 1", data, censored=2, times=[3000])
    >>> table.loc["All", "estimate"].round(3).tolist()
    [0.31, 0.058]
    """
    z = critical_value(alpha)
    dataset, causes = _read(formula, data, censored, subset, weights, eval_env)
    dataset = checked_rows(dataset, weight_type, "cumulative_incidence")
    asked = None if times is None else _asked_times(times, dataset)
    tables, ended = {}, []
    for label, sample in split(dataset.sorted(), formula_groups(dataset)):
        at = np.union1d(sample.event_times, sample.time[-1:]) if asked is None else asked
        _warn_of_empty_risk_sets(label, sample, at.max())
        place, is_late = steps_before(sample.event_times, at), is_after(at, sample.time[-1])
        ended += [label] if is_late.any() else []
        codes = causes.codes[sample.order]
        for code, cause in enumerate(causes.categories):
            curve = np.array(aalen_johansen(sample, codes == code))
            value, se = np.where(is_late, np.nan, curve[:, place])
            upper, lower = 1 - np.array(wald(1 - value, se, z, "loglog"))
            columns = np.array([value, se, np.minimum(lower, value), np.maximum(upper, value)])
            tables[label, cause] = pd.DataFrame(columns.T, at, _COLUMNS)
    _warn_of_ended(ended)
    return pd.concat(tables, names=["group", "cause", "time"])


def _read(
    text: str, data: Any, censored: Any, subset: Any, weights: Any, eval_env: Any
) -> tuple[CleanData, pd.Categorical]:
    """The rows with an event of any cause, and each one's cause; a censored row has none."""
    formula, table, caller = syntax.parse(text), UserTable(data), syntax.caller_namespace(eval_env)
    if formula.response_type not in ("right", "counting") or len(formula.response) not in (2, 3):
        raise CureDataError(
            "cumulative_incidence needs known times: Surv(time, cause) or Surv(entry, time, cause)."
        )
    *times, code = formula.response
    cause = Expression.parse(code, table, caller)
    name = cause.columns[0] if cause.is_column else labels.Computed.of(code)
    # The whole column says what the outcomes are, since a subset may have no censored row.
    outcomes = _outcomes(cause, name, table)
    mark = _censoring_label(outcomes, censored, name)
    chosen = np.ones(len(table), bool) if subset is None else select(subset, table, caller)
    if lost := (chosen & outcomes.isna()).sum():
        typed = labels.typed(name)
        filled = f"{typed}.fillna({0 if mark is None else mark!r})"
        warn(
            f"{lost:,} rows were dropped because {name!r} is missing in them. If a gap means that "
            f"there was no event, that biases the estimates: write {filled} as the cause. If it "
            f'means not known, say so with subset="{typed}.notna()".'
        )
    is_seen = mark is not None and (outcomes == mark).any()
    event = f"({code}) != {mark!r}" if is_seen else f"({code}) == ({code})"
    dataset = reading.from_formula(
        f"Surv({', '.join([*times, event])}) ~ {' | '.join(formula.sides)}",
        data,
        "single",
        subset=chosen & ~outcomes.isna(),
        weights=weights,
        eval_env=eval_env,
    )
    causes = outcomes[dataset.positions]
    causes = causes if mark is None else causes.remove_categories([mark])
    if causes.isna().all():
        raise CureDataError(f"There are no events: {name!r} is {mark!r} in every row used.")
    dataset.response.status = (causes.codes >= 0).astype(float)
    return dataset, causes.remove_unused_categories()


def _outcomes(cause: Expression, name: str, table: UserTable) -> pd.Categorical:
    """The outcome of each of the table's rows."""
    rows = RowFilter(table)
    columns = Outcome([cause]).gather(rows)
    value = probes.learn(cause, rows.complete(columns))
    column = clean_column(value, name, "factor")
    if labels.has_labels(column):
        if cause.is_column:
            labels.warn_of_case(column, name)
    elif column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")  # a gap beside whole codes had made them floats
    found = column.astype("category").array
    if column.dtype.kind in "mM" or column.nunique() > _MOST_CAUSES:
        raise CureDataError(
            f"{name!r} holds {listing(found.categories, 3)}, which are no list of causes. The "
            "order is Surv(time, cause) or Surv(entry, time, cause)."
        )
    codes = np.full(len(table), -1)
    codes[rows.positions] = found.codes
    return pd.Categorical.from_codes(codes, pd.Index(found.categories.tolist(), dtype=object))


def _censoring_label(outcomes: pd.Categorical, censored: Any, name: str) -> Any:
    """``censored`` as the column spells it, where 0, 0.0 and "0" are one code."""
    if censored is None:
        return None
    for label in outcomes.categories if np.isscalar(censored) else ():
        if label == censored or labels.as_text(label) == labels.key(labels.as_text(censored)):
            return label
    gaps = f" If its gaps are the censored, write {labels.typed(name)}.fillna(0) as the cause."
    raise CureDataError(
        f"censored={censored!r} is not a value of {name!r}, which holds "
        f"{listing(outcomes.categories, 10)}. Name the one that marks a censored row, or give "
        f"censored=None if no row is censored.{gaps if outcomes.isna().any() else ''}"
    )


def _warn_of_empty_risk_sets(label: str, sample: Sample, end: float) -> None:
    """With late entry, all who have entered may be gone before the others come."""
    if sample.entry is None:
        return
    if (curve := kaplan_meier(sample)).plateau == 0 and (
        (time := curve.times[np.argmin(curve.survival)]) < min(end, sample.time[-1])
    ):
        problem = f"all who were at risk at time {time:g} failed, so later events count for nothing"
    elif _has_gap(sample, end):
        problem = "nobody is at risk for a time between entries, so that time's events are missed"
    else:
        return
    warn(f"In {label!r}, {problem}. Keep only the rows that enter later, with subset=.")
