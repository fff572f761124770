"""Net survival by group, without a model."""

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels._types import UNSTATED, ColumnLike, Data, Namespace, Times
from curemodels.estimation.core import Sample
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.numerics import is_after, steps_before
from curemodels.formula import checks, reading
from curemodels.formula.groups import formula_groups, split
from curemodels.formula.threshold import read_times
from curemodels.inference.intervals import critical_value, wald
from curemodels.population.matching import Match
from curemodels.population.net import pohar_perme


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
    rows_of = {"subset": subset, "weights": weights, "background": background, "eval_env": eval_env}
    dataset = reading.from_formula(formula, data, "single", **rows_of).weighted_as(weight_type)  # type: ignore[arg-type]
    response, z = dataset.response, critical_value(alpha)
    if response.type != "right":
        raise CureDataError("net_survival needs known times. For intervals, fit ParametricCure.")
    checks.check_times(response)
    everyone = dataset.sorted()
    for doubt in dataset.weight_doubts(weight_type) + background.doubts(everyone):
        warn(doubt)
    if times is None:
        times = background.year * np.arange(1, everyone.time[-1] // background.year + 1)
        times = times if len(times) else everyone.time[-1:]
    at = read_times(times, "times", response.names[-2], response.in_days).to_numpy()
    if not (len(at) and (at >= 0).all()):
        raise CureDataError("times must be one or more numbers, none negative or missing.")
    tables, broken = {}, []
    for label, sample in split(everyone, formula_groups(dataset)):
        exits = np.append(0.0, sample.time)[steps_before(sample.time, at)]
        curve = pohar_perme(sample, background, np.maximum(at, exits))  # ties up to rounding
        if _has_gap(sample, at.max()):
            broken.append(label)
        place = steps_before(curve.times, at) - 1
        is_followed = ~is_after(at, sample.time[-1])
        value, se = np.where(is_followed, [curve.survival[place], curve.se[place]], np.nan)
        columns = np.array([value, se, *wald(value, se, z, "log")]).T
        tables[label] = pd.DataFrame(columns, at, ["estimate", "se", "ci_lower", "ci_upper"])
    if ended := [label for label, table in tables.items() if table["estimate"].hasnans]:
        warn(f"Follow-up in {listing(ended)} ends before some of the times, which get NaN.")
    if broken:
        warn(
            f"In {listing(broken)}, nobody is at risk for a time between entries, so later "
            "estimates miss that time's deaths. Keep only the rows that enter later, with subset=."
        )
    return pd.concat(tables, names=["group", "time"])


def _has_gap(sample: Sample, end: float) -> bool:
    """Whether all who entered have left before another enters."""
    if sample.entry is None:
        return False
    entries = np.unique(sample.entry[sample.entry < end])[1:]
    return bool((at_risk(sample, np.ones(len(sample)), entries) == 0).any())
