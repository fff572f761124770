"""Is follow-up long enough to speak of cure?"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._types import ColumnLike, Data, Family, Namespace
from curemodels.estimation.core import Sample, Settings, quiet
from curemodels.estimation.core.kaplan_meier import at_risk, kaplan_meier
from curemodels.estimation.core.links import PROBABILITY_LINKS
from curemodels.estimation.core.plateau import MOST_LATE_RATE, late_rate, missing_plateau, origin_of
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.formula.groups import formula_groups, read_right_censored, split
from curemodels.inference.intervals import critical_value, wald
from curemodels.population.matching import Match

_COLUMNS = [
    *("subjects", "events", "last_event", "end_of_follow_up", "plateau", "ci_lower", "ci_upper"),
    *("on_plateau", "maller_zhou", "shen", "receus_cure", "receus_ratio", "verdict"),
]


def check_follow_up(
    formula: str,
    data: Data,
    alpha: float = 0.05,
    *,
    dist: str | Family = "weibull",
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    eval_env: Namespace = 0,
    weight_type: str = "frequency",
    background: Match | ColumnLike | None = None,
) -> pd.DataFrame:
    """Judge, for each group, whether follow-up is long enough to estimate a cure fraction.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ groups"``, or ``~ 1`` for everyone.
    data : DataFrame or dict
        The table.
    alpha : float
        One minus the confidence level of the plateau.
    dist : str or object
        The family of the mixture that RECeUS fits; see `ParametricCure`.
    subset, weights, eval_env
        As in ``from_formula``.
    weight_type, background
        As in `ParametricCure`. With a background, the checks are of the excess hazard, and the
        plateau is that of relative survival.

    Returns
    -------
    DataFrame
        ``subjects``, ``events``, ``last_event``, ``end_of_follow_up``
            Counts and times.
        ``plateau``, ``ci_lower``, ``ci_upper``, ``on_plateau``
            Where the Kaplan-Meier curve ends, and how many are censored after the last event.
        ``maller_zhou``, ``shen``
            Each speaks for enough follow-up when below 0.05. Neither is a calibrated p-value.
            The verdict ignores them: the first passes many short studies, and the second fails
            many long ones.
        ``receus_cure``, ``receus_ratio``
            The fitted cure fraction, and the survival of the uncured over everyone's at the end.
            They speak for enough follow-up when above 0.025 and below 0.05.
        ``verdict``
            "Long enough" if RECeUS passes, the curve lies flat, and the late event rate is at
            most 0.3 of the early one. "Too short" if RECeUS fails and the curve clearly goes on
            falling, in which case a fit warns too. Otherwise "Unclear".

    Examples
    --------
    >>> import curemodels as cm
    >>> table = cm.check_follow_up("Surv(time, status) ~ 1", cm.datasets.load_colon())
    >>> print(table.loc["All", "verdict"])
    Long enough: the curve has levelled off
    """
    z, family = critical_value(alpha), distributions.resolve(dist)
    rows_of = {"subset": subset, "weights": weights, "background": background, "eval_env": eval_env}
    dataset = read_right_censored("check_follow_up", formula, data, **rows_of)
    dataset = dataset.weighted_as(weight_type)
    groups = split(dataset.sorted(), formula_groups(dataset))
    rows = [_check(sample, z, family) for _, sample in groups]
    table = pd.DataFrame(rows, pd.Index([label for label, _ in groups], name="group"), _COLUMNS)
    whole = [] if (dataset.sorted().counts % 1).any() else ["subjects", "events", "on_plateau"]
    return table.astype(dict.fromkeys(whole, int))


@quiet
def _check(sample: Sample, z: float, family: distributions.Distribution) -> dict[str, Any]:
    size, end = sample.counts.sum(), sample.time[-1]
    row = {"subjects": size, "events": sample.counts @ sample.event, "end_of_follow_up": end}
    if not sample.event.any():
        return {**row, "plateau": 1.0, "on_plateau": size, "verdict": "Unclear: no events yet"}
    curve, last = kaplan_meier(sample), sample.event_times[-1]
    lower, upper = wald(curve.survival[-1], curve.se[-1], z, "loglog")
    share = (end - last) / end
    windows = (
        sample.event_times > 2 * last - end,
        sample.event_times >= (share * last + (1 - share) * end) * last / end,
    )
    maller_zhou, shen = (
        max(1 - sample.deaths[window].sum() / sample.weights.sum(), 0.0) ** size
        for window in windows
    )
    cure, ratio = _receus(sample, family)
    expected = 1.0
    if sample.background is not None:  # the survival of those at risk, from other causes alone
        times = np.unique(sample.time)
        rates = at_risk(sample, sample.weights * sample.background, times)
        expected = np.exp(
            -np.diff(times, prepend=0.0) @ (rates / at_risk(sample, sample.weights, times))
        )
    return {
        **row,
        "last_event": last,
        "plateau": curve.plateau / expected,
        "ci_lower": float(lower) / expected,
        "ci_upper": float(upper) / expected,
        "on_plateau": sample.counts[sample.tail :].sum(),
        "maller_zhou": maller_zhou,
        "shen": shen,
        "receus_cure": cure,
        "receus_ratio": ratio,
        "verdict": _verdict(sample, cure, ratio, family.name),
    }


def _verdict(sample: Sample, cure: float, ratio: float, family: str) -> str:
    passes, rate = cure > 0.025 and ratio < 0.05, late_rate(sample)
    if unsettled := missing_plateau(sample):
        return f"{'Unclear' if passes else 'Too short, or nobody is cured'}: {unsettled}"
    if not rate.ratio <= MOST_LATE_RATE:
        return (
            f"Unclear: {rate}" if rate.ratio > 0 else "Unclear: few are followed beyond the events"
        )
    if passes:
        return "Long enough: the curve has levelled off"
    why = "expects more events" if ratio >= 0.05 else "cannot be fitted"
    why = "finds almost nobody cured" if cure <= 0.025 else why
    return f"Unclear: the curve is flat, but a {family} mixture {why}"


def _receus(sample: Sample, family: distributions.Distribution) -> tuple[float, float]:
    sample = replace(sample, time=sample.time - origin_of(sample))
    rows = sample.take(sample.time > 0)
    if len(rows) == 0 or len(rows.starts) < 2:
        return np.nan, np.nan
    ones = np.ones((1, len(rows)))
    rows = replace(rows, x=ones, z=ones)
    model = Parametric(
        family, "mixture", PROBABILITY_LINKS["logit"], float(rows.event_times.mean())
    )
    estimate = model.fit(rows, Settings("newton"))
    curves, end = model.curves(estimate, rows.covariates.take([0]), None), rows.time[None, -1:]
    if estimate.problem and curves.cure.item() > 0.025:
        return np.nan, np.nan
    return curves.cure.item(), (curves.latency(end) / curves.survival(end)).item()
