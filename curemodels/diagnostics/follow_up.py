"""Is follow-up long enough to speak of cure?"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn, warn_of
from curemodels._types import UNSTATED, ColumnLike, Data, Family, Namespace
from curemodels.diagnostics.without_model import checked_rows
from curemodels.estimation.core import Array, Sample, Settings, quiet
from curemodels.estimation.core.kaplan_meier import at_risk, kaplan_meier
from curemodels.estimation.core.links import PROBABILITY_LINKS
from curemodels.estimation.core.numerics import step_values
from curemodels.estimation.core.plateau import (
    MOST_LATE_RATE,
    last_well_followed,
    late_rate,
    origin_of,
)
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.estimation.stepwise.visits.turnbull import (
    as_periods,
    missing_plateau,
    shown_steps,
    turnbull,
)
from curemodels.formula import reading
from curemodels.formula.dataset import CleanData
from curemodels.formula.episodes import episodes_in_disguise
from curemodels.formula.groups import formula_groups, split
from curemodels.inference.intervals import critical_value, wald
from curemodels.population.matching import Match
from curemodels.population.net import pohar_perme

# RECeUS speaks for enough follow-up with more cured than this, and a ratio below this.
_LEAST_CURE, _MOST_RATIO = 0.025, 0.05
# With fewer at risk, one event moves Kaplan-Meier's curve by over a tenth.
_FEW_AT_RISK = 10
_MASS = 10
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
    weight_type: str = UNSTATED,
    background: Match | ColumnLike | None = None,
    subject: ColumnLike | None = None,
    entry: ColumnLike | None = None,
) -> pd.DataFrame:
    """Judge, for each group, whether follow-up is long enough to estimate a cure fraction.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ groups"``, or ``~ 1`` for everyone. With late entry or episodes,
        ``Surv(start, stop, event)``. With ``Surv(left, right, type="interval")``, Turnbull's curve
        stands for Kaplan-Meier's, and its steps for the event times.
    data : DataFrame or dict
        The table.
    alpha : float
        One minus the confidence level of the plateau.
    dist : str or object
        The family of the mixture that RECeUS fits; see `ParametricCure`.
    subset, weights, eval_env
        As in ``from_formula``.
    weight_type, background
        As in `ParametricCure`. With a background, the checks are of the excess hazard. The
        plateau is then net survival, at the last time when a quarter of the censored and ten
        subjects are still followed. A column of hazards that vary does not show how each changed
        during follow-up: the plateau is NaN and the late rate is rough, so prefer a life table.
    subject, entry
        For episodes, as in `CoxMixtureCure`. A subject must stay in one group.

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
            They speak for enough follow-up when above 0.025 and below 0.05. A mass of events at
            time 0 gets a chance of its own.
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
    rows_of: dict[str, Any] = {"subset": subset, "weights": weights, "background": background}
    rows_of |= {"subject": subject, "entry": entry, "eval_env": eval_env}
    dataset = reading.from_formula(formula, data, "single", **rows_of)
    dataset = checked_rows(dataset, weight_type, "check_follow_up")
    _check_episodes(dataset)
    population, everyone = dataset.recipe.population, dataset.sorted()
    warn_of(population.doubts(everyone) if population else [])
    groups = split(everyone, formula_groups(dataset))
    for label, sample in groups:
        if until := thin_until(sample, np.inf):
            warn(
                f"In group {label!r}, few or none are at risk just before time {until:.3g}, so the "
                "plateau and receus_cure may be far from the share cured at time 0. Count time "
                "from a later origin, by which many have entered, with the rows that outlast it."
            )
    rows = [_check(sample, population, z, family) for _, sample in groups]
    table = pd.DataFrame(rows, pd.Index([label for label, _ in groups], name="group"), _COLUMNS)
    whole = [] if (everyone.counts % 1).any() else ["subjects", "events", "on_plateau"]
    return table.astype(dict.fromkeys(whole, int))


def _check_episodes(dataset: CleanData) -> None:
    if changing := dataset.changing:
        raise CureDataError(
            f"{listing(changing)} changes between episodes, so it makes no groups of subjects. Use "
            "a column that is fixed from the start, or ~ 1."
        )
    if dataset.earlier is None and dataset.response.type == "right":
        warn_of(episodes_in_disguise(dataset.response, dataset.table, dataset.positions))


def thin_until(sample: Sample, end: float) -> float:
    """The last entry up to which too few were at risk for Kaplan-Meier's curve at ``end``, or 0."""
    if sample.entry is None or not sample.event.any():
        return 0.0
    entries, sizes = np.unique(sample.entry[sample.entry > 0]), np.maximum(sample.counts, 1)
    if not len(entries):
        return 0.0
    counts = at_risk(sample, sizes, entries)
    # A risk set that thins out after its peak is that of any study, unless it empties.
    is_early = np.arange(len(entries)) <= counts.argmax()
    is_thin = (is_early & (counts < min(_FEW_AT_RISK, counts.max() / 2))) | (counts < 0.5)
    stayed = np.append(0.0, entries[:-1])  # a thin stretch starts no sooner than the entry before
    until = float(entries[is_thin & (stayed < end)].max(initial=0.0))
    # A small part of the time to a typical event holds too little hazard to matter.
    events = sample.time[sample.event]
    return until if until > 0.05 * events.mean() or events[0] <= until else 0.0


@quiet
def _check(
    sample: Sample, population: Match | None, z: float, family: distributions.Distribution
) -> dict[str, Any]:
    given, sample = sample, as_periods(sample)
    size, end, events = given.counts.sum(), sample.time[-1], given.counts @ (given.status > 0)
    row = {"subjects": size, "events": events, "end_of_follow_up": end}
    if not sample.event.any():
        return {**row, "plateau": 1.0, "on_plateau": size, "verdict": "Unclear: no events yet"}
    last = sample.event_times[-1]
    if sample.entry is not None and kaplan_meier(sample)(sample.entry.max()) == 0:
        verdict = "Unclear: all at risk have the event before others enter"
        on_plateau = sample.counts[sample.tail :].sum()
        return {**row, "last_event": last, "on_plateau": on_plateau, "verdict": verdict}
    share = (end - last) / end

    def no_event_in(window: Array) -> float:
        return float(max(1 - sample.deaths[window].sum() / sample.weights.sum(), 0.0) ** size)

    shen_start = (share * last + (1 - share) * end) * last / end
    cure, ratio = _receus(given, family, end)
    plateau, lower, upper = _plateau(given, population, z)
    return {
        **row,
        "last_event": last,
        "plateau": plateau,
        "ci_lower": lower,
        "ci_upper": upper,
        "on_plateau": given.counts[(given.status == 0) & (given.time > last)].sum(),
        "maller_zhou": no_event_in(sample.event_times > 2 * last - end),
        "shen": no_event_in(sample.event_times >= shen_start),
        "receus_cure": cure,
        "receus_ratio": ratio,
        "verdict": _verdict(given, population, cure, ratio, family.name),
    }


def _plateau(sample: Sample, population: Match | None, z: float) -> list[float]:
    """Where the curve ends, with its limits. Net survival is read before it grows too noisy."""
    if sample.background is None:
        curve, last = turnbull(sample), shown_steps(sample) - 1 if sample.has_intervals else -1
        value, se, scale = curve.survival[last], curve.se[last], "loglog"
    else:
        end, rates = last_well_followed(sample), sample.background
        if np.isnan(end) or (population is None and np.ptp(rates) > 1e-9 * rates.max()):
            return [np.nan] * 3
        if population is None:
            curve, expected = kaplan_meier(sample), np.exp(-rates[0] * end)
        else:
            curve, expected = pohar_perme(sample, population, np.array([end])), 1.0
        at = np.array(end)
        value, se = curve(at) / expected, step_values(curve.times, curve.se, at, 0.0) / expected
        scale = "log"
    return [float(v) for v in (value, *wald(np.asarray(value), se, z, scale))]


def _verdict(
    sample: Sample, population: Match | None, cure: float, ratio: float, family: str
) -> str:
    passes = cure > _LEAST_CURE and ratio < _MOST_RATIO
    rate = late_rate(as_periods(sample), population)
    if unsettled := missing_plateau(sample, population):
        return f"{'Unclear' if passes else 'Too short, or nobody is cured'}: {unsettled}"
    if not rate.ratio <= MOST_LATE_RATE:
        why = str(rate) if rate.ratio > 0 else "few are followed beyond the events"
        return f"Unclear: {why}"
    if passes:
        return "Long enough: the curve has levelled off"
    why = "expects more events" if ratio >= _MOST_RATIO else "cannot be fitted"
    why = "finds almost nobody cured" if cure <= _LEAST_CURE else why
    return f"Unclear: the curve is flat, but a {family} mixture {why}"


def _receus(sample: Sample, family: distributions.Distribution, last: float) -> tuple[float, float]:
    origin, entry = origin_of(sample), sample.entry
    failed, later = sample.weights * (sample.status > 0), 1.0
    instant, next_period = failed @ (sample.time == 0), failed @ (sample.time == -origin)
    # Far more events at 0 than in the next period are a mass, which the family need not describe.
    if origin < 0 and instant > _MASS * max(next_period, sample.weights.mean()):
        origin, later = 0.0, 1 - instant / sample.weights.sum()
    entry = None if entry is None else np.where(entry > 0, entry - origin, 0.0)
    lower = None if sample.lower is None else np.where(sample.lower > 0, sample.lower - origin, 0.0)
    sample = replace(sample, time=sample.time - origin, entry=entry, lower=lower)
    rows = sample.take(sample.time > 0)
    if len(event_times := np.unique(rows.time[rows.status > 0])) < 2:
        return np.nan, np.nan
    ones = np.ones((1, len(rows)))
    rows = rows.having(x=ones, z=ones)
    typical_time = float(event_times.mean())
    model = Parametric(family, "mixture", PROBABILITY_LINKS["logit"], typical_time)
    estimate = model.fit(rows, Settings("newton"))
    curves = model.curves(estimate, rows.covariates.take([0]), None)
    end = np.full((1, 1), last - origin)
    if estimate.problem and curves.cure.item() > _LEAST_CURE:
        return np.nan, np.nan
    return later * curves.cure.item(), (curves.latency(end) / curves.survival(end)).item()
