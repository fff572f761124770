"""Reasons to distrust a regression model: its terms, and what its baseline does not see."""

from typing import Any

import numpy as np

from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.numerics import TIE_TOLERANCE, is_after, step_values, subject_count
from curemodels.estimation.core.split import Matrix, products, side_by_side
from curemodels.estimation.stepwise.visits.innermost import innermost
from curemodels.estimation.stepwise.visits.turnbull import missing_plateau
from curemodels.formula.changing.terms import changing_terms
from curemodels.formula.dataset import CleanData
from curemodels.formula.frames.labels import typed
from curemodels.inference.fit import Fit
from curemodels.prediction.evaluate import predict
from curemodels.prediction.quantities import Cure

_CERTAIN = 1e-6  # a chance this near to 0 or 1
_FEWEST = 5.0  # the binomial information of twenty subjects with even chances


def _without_spread(z: Matrix, strata: Array) -> Array:
    """Which columns are part of a combination that is constant within each stratum."""
    _, first, place = np.unique(strata, return_index=True, return_inverse=True)
    z = z - z[:, first[place]]
    values, vectors = np.linalg.eigh(products(z, z))
    return np.asarray(np.square(vectors[:, values <= 1e-13 * np.prod(z.shape)]).sum(axis=1) > 1e-8)


def unseen_latency(fit: Fit) -> list[Doubt]:
    """A warning if some combination of the latency terms is the same for all who have the event.

    The others may all be cured, so nothing shows when their events would come. That covers a
    level or a cell without events, however it is coded.
    """
    rows, estimate = fit.rows, fit.estimate
    is_maximum = not estimate.problem and estimate.llf is not None
    if not (is_maximum and fit.estimator.has_cure and rows.latency.size):
        return []
    failed = rows.status > 0
    z, strata = rows.z[:, failed], rows.covariates.strata[failed]
    free = np.flatnonzero(fit.study.recipe.latency.is_free)  # a term's penalty holds the others
    for term, copies in changing_terms(fit.study.recipe.latency):
        if term.spline:  # these repeat their term, which speaks for them
            free = np.setdiff1d(free, copies)
    is_unseen = _without_spread(z[free], strata)
    if is_unseen.any() and rows.paths is not None:  # earlier episodes show the timing too
        changes = rows.covariates.take(failed).changes()
        z, strata = side_by_side(z, changes.covariates.z), np.append(strata, strata[changes.owner])
        is_unseen = _without_spread(z[free], strata)
    part = fit.blocks["latency"]
    unseen = [j for j in free[is_unseen] if part.terms[j] != "Intercept"]
    given = {prior.name for prior in fit.settings.priors}
    if not (unseen := [j for j in unseen if part.names[j] not in given]):
        return []
    names, terms = [part.names[j] for j in unseen], dict.fromkeys(part.terms[j] for j in unseen)
    source = "the penalty" if fit.settings.penalty else "the model's form"
    return doubted(
        "unseen latency",
        f"The data say nothing about {', '.join(names[:8])}: a group has no events, so nothing "
        f"shows when they would come, or whether it is cured or only late. The estimate comes from "
        f"{source}. Take {', '.join(list(terms)[:8])} out of the latency, before the bar, or merge "
        "that group with another.",
    )


def near_separation(fit: Fit) -> list[Doubt]:
    """A warning if many subjects' fates are taken as certain, and few are left to set the slope.

    The likelihood is then far from quadratic, so Wald intervals mislead. A steep effect in a
    large study leaves many subjects in between, and passes.
    """
    if fit.estimate.problem:
        return []
    rows = fit.rows
    cure = predict(fit, rows.covariates, Cure(np.zeros(1)))[:, 0]
    variance = cure * (1 - cure)
    certain = np.average(variance < _CERTAIN, weights=rows.weights)
    information = np.average(variance, weights=rows.weights) * subject_count(rows.weights)
    if certain < 0.1 or information >= _FEWEST or np.ptp(cure) < 0.5:
        return []
    return doubted(
        "separation",
        f"Near separation: the fitted chance of cure is all but 0 or 1 for {certain:.0%} of the "
        "subjects, and few lie in between. The incidence coefficients, cure and their intervals "
        "cannot be trusted; use fewer or coarser incidence terms.",
    )


def _thin_start(sample: Sample, size: int = 10) -> float | None:
    """The time by which enough have entered, if much of the hazard may lie before it."""
    if sample.entry is None or sample.has_intervals:
        return None
    counts = sample.counts / min(sample.counts.min(), 1)
    entries = np.unique(sample.entry)
    present = at_risk(sample, counts, entries * (1 + 2 * TIE_TOLERANCE) + 1e-300)
    start = float(entries[(present >= min(size, present.max())).argmax()])
    times = sample.event_times
    hazard = np.cumsum(sample.deaths / at_risk(sample, sample.weights, times))
    seen, later = step_values(times, hazard, np.array(start)), np.flatnonzero(times > start)
    if not start or not len(later):
        return None
    # What came unseen is judged by the rate among the first quarter of the later events.
    end = later[len(later) // 4]
    rate = (hazard[end] - seen) / (times[end] - start)
    # Hazard before anyone enters is pure bias in log cure, so it is held to about one error.
    is_biased = entries[0] * rate > max(0.02, counts[sample.event].sum() ** -0.5)
    return start if is_biased or max(seen, start * rate) > 0.15 else None


def _with_events(dataset: CleanData, sample: Sample) -> dict[Any, Sample]:
    """The rows of each baseline, which must have an event."""
    if not (strata := dataset.recipe.strata):
        return {"": sample}
    groups = dict(zip(strata.levels or [], sample.by_stratum, strict=True))
    if empty := [level for level, rows in groups.items() if not rows.status.any()]:
        raise CureDataError(
            f"In {strata.name}, the stratum {listing(empty)} has no events, and so no baseline. "
            "Merge it with another, or leave it out with subset=."
        )
    return groups


def check_visits(dataset: CleanData, sample: Sample) -> None:
    """Refuse intervals that are too few, or too wide, to tell cure from late events."""
    left, right = map(repr, dataset.response.names[-2:])
    for level, rows in _with_events(dataset, sample).items():
        (start, end, _), where = innermost(rows), f" in the stratum {level!r}" * (level != "")
        if start[-1] == end[-1]:  # an event at a known time is judged as it is without intervals
            continue
        if len(end) == 1:
            last = sample.time[sample.status > 0].max()
            raise CureDataError(
                f"The intervals from {left} to {right} are too few to tell cure from late events"
                f"{where}: all events may lie in ({start[0]:g}, {end[0]:g}], so nothing shows that "
                f"they stop. If whoever is event-free at {last:g} counts as cured, use "
                f"threshold={last:.15g}; or fit kind='standard'."
            )
        if is_after(end[-1], rows.time[rows.status == 0].max(initial=0)):
            raise CureDataError(
                f"The intervals from {left} to {right} are too wide to tell cure from late events"
                f"{where}: the last event lies in ({start[-1]:g}, {end[-1]:g}], and nobody is seen "
                "event-free at the end of that. Use ParametricCure, whose family says when events "
                "stop; or fit kind='standard'."
            )


def free_baseline_doubts(
    dataset: CleanData, sample: Sample, threshold: float | None
) -> list[Doubt]:
    """Warnings of a baseline that is not seen at its start, or at its end in some stratum."""
    strata, groups, found = dataset.recipe.strata, _with_events(dataset, sample), []
    if thin := {level: end for level, rows in groups.items() if (end := _thin_start(rows))}:
        start = f"{max(thin.values()):.4g}"
        where = f" in the stratum {listing(thin)}" if strata else ""
        entry, time, event = map(typed, dataset.response.names)
        if dataset.response.in_days:
            entry, time = (f"{name} / pd.Timedelta(days=1)" for name in (entry, time))
        found += doubted(
            "thin start",
            f"Too few are at risk before time {start}{where} to show the early hazard, so the cure "
            "fraction is poorly determined, or holds only for those who get that far. Predict with "
            f"given={start}; or count from then, with Surv(({entry} - {start}).clip(0), {time} - "
            f"{start}, {event}) and subset={f'{time} > {start}'!r}.",
        )
    open_ended = (
        level for level, rows in groups.items() if threshold is None or rows.time[-1] < threshold
    )
    if strata and (short := [level for level in open_ended if missing_plateau(groups[level])]):
        found += doubted(
            "short stratum",
            f"In {strata.name}, follow-up in the stratum {listing(short)} is too short to show a "
            "plateau, yet whoever outlasts its last event counts as cured. Merge it with another, "
            f"or use C({strata.name[7:]} as a term in place of the strata.",
        )
    return found
