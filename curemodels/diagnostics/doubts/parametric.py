"""Reasons to distrust a parametric fit."""

from dataclasses import replace

import numpy as np
from scipy import special

from curemodels._errors import Doubt, doubted
from curemodels.diagnostics.doubts.general import unseen_latency
from curemodels.estimation.core import Array, Estimate, Sample
from curemodels.estimation.core.numerics import weighted_quantiles
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.estimation.parametric.splines import SplineFamily
from curemodels.estimation.stepwise.ties import HEAVY, chance_of_tie
from curemodels.formula.frames.labels import typed
from curemodels.formula.response import Surv
from curemodels.inference.fit import Fit
from curemodels.inference.profiles import is_profiled

_FEWEST_EVENTS = 20  # fewer show no pattern in how times were recorded
_NEXT_STEP = 0.1  # if rounding made the zeros, the next step has at least this share as many events
_UNEVEN = 0.12  # a month of 31 days is 11% longer than one of 28
_PRIOR_CURED = 2.0  # a Beta prior worth this many cured subjects itself rules out no cure
_MOST_COLUMNS = 100  # of each part, that are tried in the chance at time 0
_MOST_TIES = 0.1  # as with ten periods, which are too few for a density in a study of any size
_GROUPING_BIAS = 3.0  # in standard errors: a 95% interval then all but always misses


def _to_profiles(fit: Fit) -> str:
    if is_profiled(fit):
        return "The coefficients' limits, which are by profile, allow for it."
    if fit.traits.refusal("profile"):
        return ""
    return "For limits that show it, use conf_int(method='profile')."


def _without_cure(estimator: Parametric, fit: Fit) -> tuple[Estimate, float]:
    """The rival in which nobody is cured, and how many fewer degrees of freedom it has.

    The latency's terms are shrunk as in the fit. Of the incidence's it takes the free columns.
    """
    sample, params = fit.rows, fit.estimate.params
    if not fit.settings.strengths:
        rival = estimator.without_cure(sample, fit.estimate, all_terms=True)
        return rival, len(params) - len(rival.params)
    free, penalties, spent = fit.study.recipe.incidence.is_free, [], 0.0
    each = zip(fit.blocks.shrunk_terms, fit.settings.strengths, fit.settings.term_df, strict=True)
    for (block, term, penalty), strength, edf in each:
        if block.name == "latency":
            place = slice(penalty.place.start - len(free), penalty.place.stop - len(free))
            penalties.append(replace(penalty, place=place, strength=strength))
            spent += len(term.columns) - edf
    start = Estimate(np.delete(params, np.flatnonzero(~free)))
    rival = estimator.without_cure(sample.having(x=sample.x[free]), start, True, tuple(penalties))
    return rival, fit.df - len(rival.params) + spent


def no_evidence_of_cure(estimator: Parametric, fit: Fit) -> list[Doubt]:
    """A warning if the likelihood is flat from the estimate to a model without cure."""
    if unseen_latency(fit):  # that is the cause, and has its own warning
        return []
    sample, estimate = fit.rows, fit.estimate
    cure, se = estimator.mean_cure(sample, estimate)
    events = sample.status > 0
    inflation = sample.squares[events].sum() / sample.weights[events].sum()
    se *= np.sqrt(inflation)
    if cure < 1e-4 or (cure < 1.96 * se and (cure < 0.5 or not estimate.problem)):
        return doubted(
            "no cure",
            f"The cure fraction, {cure:.2g}, is on the boundary at zero or cannot be told from "
            "it: these data may have nobody cured, and the usual errors do not hold there. "
            + _to_profiles(fit),
        )
    if estimate.problem:  # a fit that runs off is given its cause with the failure
        if not estimator.can_imitate_cure or estimate.search.direction is not None:
            return []
        return doubted("no cure", f"The search stopped at a cure fraction of {cure:.2g}.")
    if any(p.family == "beta" and p.values[0] >= _PRIOR_CURED for p in fit.settings.priors):
        return []
    # A spline's likelihood can level off far from its peak, so a small error proves less.
    margin = 20 if estimator.can_imitate_cure else 6
    if estimator.dist.is_bounded or min(cure, 1 - cure) > margin * se:
        return []
    rival, df = _without_cure(estimator, fit)
    # The rival has no penalty, so it must meet the top of the plain likelihood.
    gain = 2 * ((fit.unpenalised().llf or 0.0) - (rival.llf or 0.0)) / inflation
    if not gain < special.chdtri(max(df, 1), 0.05):
        if not estimator.can_imitate_cure:
            return []
        return _as_high_without_cure(estimator, fit, inflation) or _late_events(estimator, fit)
    return doubted(
        "no cure",
        f"The {estimator.dist.name} model without cure fits as well (likelihood-ratio statistic "
        f"{max(gain, 0):.2g}), so the cure fraction, {cure:.3g}, could be anything down to zero, "
        "which its interval does not show. It takes more events or longer follow-up to tell. "
        + _to_profiles(fit),
    )


def _as_high_without_cure(estimator: Parametric, fit: Fit, inflation: float) -> list[Doubt]:
    """A warning if a search from hardly any cure runs off, and fits as well as the maximum."""
    start = Estimate(estimator.with_less_cure(fit.rows, fit.estimate.params))
    limit = (fit.estimator if fit.settings.strengths else estimator).fit(
        fit.rows, fit.settings, start
    )
    gain = (limit.llf or 0.0) - (fit.estimate.llf or 0.0)
    if limit.search.direction is None or not gain > -2 * inflation:
        return []
    return doubted(
        "no cure",
        f"Away from this maximum, where some or all have no chance of cure, the log-likelihood is "
        f"{abs(gain):.2g} {'higher' if gain > 0 else 'lower'}, which the errors do not count.",
    )


def _late_events(estimator: Parametric, fit: Fit) -> list[Doubt]:
    """A warning if a spline leaves over a tenth of the events until after the last time."""
    sample = fit.rows
    curves = estimator.curves(fit.estimate, sample.covariates, None)
    cure = np.average(curves.cure[:, 0], weights=sample.weights)
    at_end = curves.survival(np.full((1, 1), sample.time.max()))
    left = np.average(at_end[:, 0], weights=sample.weights)
    if not (late := (left - cure) / (1 - cure)) > 0.1:
        return []
    return doubted(
        "late events",
        f"This spline puts {late:.0%} of the events after the end of follow-up, when survival is "
        f"{left:.2g}, so the cure fraction, {cure:.2g}, rests on a tail that the data do not show.",
    )


def imitated_plateau(has_episodes: bool, has_tvc: bool = False) -> Doubt:
    """Why a mixture with a pliable spline fails, and what to use. Episodes take no bounded one."""
    remedy = "dist=Spline(scale='bounded'), whose events end at the last knot"
    if has_episodes:
        remedy = "dist='weibull', or CoxMixtureCure"
    if has_tvc:
        remedy = "CoxMixtureCure, with tvc(x, cuts=[...])"
    cause = "A spline can imitate a plateau, so the cure fraction is not identified."
    return Doubt("imitated plateau", f"{cause} Use {remedy}.")


def falling_spline(estimator: Parametric, estimate: Estimate) -> list[Doubt]:
    """A warning if a spline does not rise throughout."""
    dist = estimator.dist
    if estimate.problem or not isinstance(dist, SplineFamily):
        return []
    if not (span := dist.decreasing_span(estimator.shapes(estimate))):
        return []
    return doubted(
        "falling spline",
        f"The spline falls between the times {span[0]:.3g} and {span[1]:.3g}, where survival would "
        "rise and the hazard be negative. Predictions hold the curve level there. Use fewer knots, "
        "with a smaller df, or move them to where the events are.",
    )


def gompertz_plateau(estimator: Parametric, fit: Fit) -> list[Doubt]:
    """A warning if a negative Gompertz shape leaves some free of the event for ever."""
    if estimator.dist.name != "gompertz":
        return []
    curves = estimator.curves(fit.estimate, fit.rows.covariates, None)
    if (shape := curves.own_shapes[0].min()) >= 0:
        return []
    if estimator.has_cure:
        return doubted(
            "gompertz plateau",
            f"The Gompertz shape is negative ({shape:.3g}), past the boundary at zero: the "
            "distribution then has a plateau of its own, and the cure fraction understates who "
            "never has the event. Use another family.",
        )
    left = np.exp(np.exp(curves.location) / np.minimum(curves.own_shapes[0], -1e-300))[:, 0]
    left = left * curves.survival(np.zeros((1, 1)))[:, 0]  # less any mass at time 0
    return doubted(
        "gompertz plateau",
        f"The Gompertz shape is negative ({shape:.3g}), so this curve levels off by itself: "
        f"{np.average(left, weights=fit.rows.weights):.1%} never have the event, although cure is "
        "reported as 0, and the mean is infinite. For no plateau, use another family.",
    )


def recording_unit(response: Surv, above: float = 0) -> float:
    """The width of an interval from 0 that can hold the events at or below ``above``.

    If rounding put them there, it is the step of the later times. Otherwise no smooth curve has
    room for so many in one step, and a fit would bend its tail to make some. The interval then
    reaches to where half as many of the later events have come, or at most to their median.
    """
    later, last = response.time > above, response.time.max()
    gaps = np.diff(np.unique(response.time[later]))
    width = gaps[gaps > 1e-8 * last].min(initial=last)
    events = np.sort(response.time[later & (response.status > 0)])
    early = int(np.count_nonzero(response.status > 0)) - len(events)
    if len(events) and np.count_nonzero(events < 1.5 * width) < _NEXT_STEP * early:
        width = events[min(early, len(events)) // 2]
    return float(f"{width:.3g}")


def early_remedy(response: Surv, below: float, unit: float) -> str:
    """What to write for events at or below a time that is as good as zero."""
    time, event = map(typed, response.names[-2:])
    advice = (
        f"Give them the interval from 0 to {unit:g}, or half of that; a tiny time ruins the fit"
    )
    if response.type != "right" or response.entry is not None or response.in_days:
        return f"{advice}."
    later = f"{time} > {below:.3g}"
    return (
        f"{advice}. Write Surv({time}.where({later}, 0), {time}.where({later}, "
        f"{unit:g}).where({event} == 1), type='interval'), or Surv({time}.where({later}, "
        f"{unit / 2:g}), {event}). If the event has a label, such as 'yes', put that after ==."
    )


def unsuitable_times(response: Surv, sample: Sample) -> list[Doubt]:
    """Warnings of times that a continuous distribution would bend itself to fit."""
    early = _tiny_times(response, sample) or _early_cluster(response, sample)
    return early + _grouped_times(response, sample)


def _tiny_times(response: Surv, sample: Sample) -> list[Doubt]:
    times = sample.time[sample.event]
    if len(times) < _FEWEST_EVENTS:
        return []
    logs = np.log(times)
    gaps = np.diff(logs[: len(logs) // 5 + 1])
    count = int(gaps.argmax()) + 1
    spread = np.subtract(*np.quantile(logs[count:], [0.75, 0.25]))
    if not gaps.max() > max(np.log(100), 4 * spread):
        return []
    unit = recording_unit(response, 2 * times[count - 1])
    if times[count - 1] >= 0.49 * unit:  # half the unit is the remedy, so it must not warn again
        return []
    return doubted(
        "tiny times",
        f"In {count} rows {response.names[-2]!r} is {times[count - 1]:.3g} or less, while all "
        f"other events come at {times[count]:.3g} or later, so these few set the shape. "
        + early_remedy(response, 2 * times[count - 1], unit),
    )


def _early_cluster(response: Surv, sample: Sample) -> list[Doubt]:
    """A warning if many events come all but at once, as when they are stamped seconds late.

    Near 0 every family's distribution function is about a power of time, so each doubling of the
    share takes a like step in log time. After such a cluster, one step is far longer than the last.
    """
    shares, event = np.geomspace(0.02, 0.45, 40), sample.event
    shares = shares[shares * event.sum() >= _FEWEST_EVENTS]
    if not len(shares):
        return []
    levels = np.multiply.outer([0.5, 1, 2], shares)
    times = weighted_quantiles(sample.time[event], sample.weights[event], levels)
    before, after = np.diff(np.log(times), axis=0)
    if not (is_cluster := (after > np.log(100)) & (after > 4 * before)).any():
        return []
    last = np.flatnonzero(is_cluster)[-1]
    cut, remedy = f"{2 * times[1, last]:.2g}", "set their times to 0"
    if response.type == "right" and response.entry is None and not response.in_days:
        time, status = map(typed, response.names)
        remedy = f"write Surv({time}.where({time} > {cut}, 0), {status})"
    return doubted(
        "tiny times",
        f"About {shares[last]:.0%} of the events come by {response.names[-2]!r} = {cut}, far "
        "sooner than the rest. No family has room for that, so cure can be far off. If they "
        f"came at once, {remedy}, with your terms in zero=; or use CoxMixtureCure.",
    )


def _period(times: Array) -> float | None:
    """The step of a grid on which these distinct times lie, or all but lie, as months do."""
    if len(gaps := np.diff(times)) < 2:
        return None
    steps = gaps / gaps.min()
    is_grid = np.abs(steps / steps.round() - 1).max() < _UNEVEN and np.median(steps) < 2.5
    return float(np.median(gaps[steps < 1.5])) if is_grid else None


def _grouped_times(response: Surv, sample: Sample) -> list[Doubt]:
    """A warning if events are counted by period, whether as tied rows or as weights.

    Taking a period's end for the time shifts the mean of log t by about the mean of step / 2t.
    With many events, that is many standard errors even if the periods are short.
    """
    events = sample.counts @ sample.event
    if events < _FEWEST_EVENTS:
        return []
    chance, is_biased = 0.0, False
    if sample.event.sum() >= _FEWEST_EVENTS:
        chance = chance_of_tie(sample, across_rows=True)
    if step := _period(sample.event_times):
        shares, logs = sample.deaths / sample.deaths.sum(), np.log(sample.event_times)
        chance = max(chance, (events * shares @ shares - 1) / (events - 1))
        se = np.sqrt(shares @ (logs - shares @ logs) ** 2 / events)
        # Middles of periods are not shifted, and neither are times beside an interval from 0.
        are_ends = abs(sample.event_times[0] / step % 1 - 0.5) > 0.25 and sample.status.max() < 2
        is_biased = are_ends and shares @ (step / 2 / sample.event_times) > _GROUPING_BIAS * se
    if not (chance > _MOST_TIES or (is_biased and chance > HEAVY)):
        return []
    text = (
        f"{chance:.0%} of the pairs of events are tied, but a parametric model takes each time as "
        "exact. Give the period in which each event fell, with Surv(left, right, type='interval')"
    )
    if sample.is_plain:
        text += ", or use CoxMixtureCure"
    if step and response.type == "right" and response.entry is None and not response.in_days:
        time, event = map(typed, response.names[-2:])
        text += (
            f". If each time ends its period, that is Surv(({time} - {step:.6g} * ({event} == 1))"
            f".clip(0), {time}.where({event} == 1), type='interval'); if it starts its period, as "
            f"with .dt.days, add {step:.6g} to both ends of each event's interval"
        )
    return doubted("grouped times", f"{text}.")


def omitted_from_zero(fit: Fit) -> list[Doubt]:
    """A warning if the event at time 0 depends on a term that zero= lacks, by score tests."""
    rows = fit.rows
    if (design := rows.covariates.zero) is None or fit.estimate.problem:
        return []
    chance = special.expit(fit.estimate.params[-len(design) :] @ design)
    residual, variance = (rows.event & (rows.time == 0)) - chance, chance * (1 - chance)
    weighted = design * (rows.weights * variance)
    found: dict[str, float] = {}
    for part in (fit.blocks[name] for name in ("incidence", "latency") if name in fit.blocks):
        columns = getattr(rows, part.name).columns
        for j, term in enumerate(part.terms[:_MOST_COLUMNS]):
            column = np.asarray(columns[[j]])[0]
            left = (
                column - np.linalg.lstsq(weighted @ design.T, weighted @ column, None)[0] @ design
            )
            if np.abs(left).max() > 1e-6:
                z = (rows.weights * residual) @ left / np.sqrt((rows.squares * variance) @ left**2)
                found[term] = max(found.get(term, 0.0), abs(z))
    limit = -special.ndtri(0.0005 / max(len(found), 1))
    if not (terms := [term for term, z in found.items() if z > limit]):
        return []
    return doubted(
        "omitted from zero",
        f"The share who have the event at time 0 depends on {', '.join(terms)}, which zero= lacks, "
        f"so contrasts of that can even have the wrong sign. Add {' + '.join(terms)} to zero=.",
    )
