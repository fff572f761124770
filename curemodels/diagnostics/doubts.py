"""Reasons to distrust a fit that has converged. Each function gives a warning, or none."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from curemodels._errors import CureConvergenceWarning, CureDataError, listing, warn
from curemodels.diagnostics.delay import delay_as_cure
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.newton import DIVERGED, SINGULAR
from curemodels.estimation.core.numerics import (
    TIE_TOLERANCE,
    step_values,
    subject_count,
    weighted_quantiles,
)
from curemodels.estimation.core.plateau import missing_plateau, short_follow_up
from curemodels.estimation.kernel.single_index import SingleIndex
from curemodels.formula.dataset import Dataset
from curemodels.formula.frames.labels import typed
from curemodels.formula.groups import shown
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units
from curemodels.prediction.evaluate import predict
from curemodels.prediction.quantities import Cure

_CERTAIN = 1e-6  # a chance this near to 0 or 1
_FEWEST = 5.0  # the binomial information of twenty subjects with even chances
_FAR = 5.0  # how many standard errors away an index is probed
_WIDEST = np.pi / 6  # beyond this angle any criterion levels off, and the errors are wide anyway

SEPARATED = "Separation: "
_TO_FIRTH = " For finite estimates, use fit(penalty='firth')."
SEPARATION = (
    "The usual cause is separation (a group with no events, or none cured) or too few events for "
    "the terms; simplify the model."
)


def report(fit: Fit, doubts: list[str], cause: str) -> list[str]:
    """Warn of all that is wrong with a fit, and return what concerns the estimate itself."""
    estimate, error_notes, doubts = fit.estimate, fit.error_notes, fit.study.doubts + doubts
    pointer = _TO_FIRTH * (estimate.llf is not None and not fit.settings.penalty)
    if fit.settings.penalty and not estimate.problem:  # it is the remedy for separation
        doubts = [doubt for doubt in doubts if not doubt.startswith((SEPARATED, "Near separation"))]
    doubts = [
        d + pointer * (d.startswith((SEPARATED, "Near separation")) and not estimate.problem)
        for d in doubts
    ]
    if not estimate.problem:
        doubts += delay_as_cure(fit)
        if fit.errors and not np.isfinite(fit.covariance()).all():
            doubts.append("The information is singular, so there are no standard errors.")
        for doubt in (*doubts, *error_notes):
            warn(doubt)
        return doubts
    failure = f"The fit did not converge: {estimate.problem}. It has no errors or intervals."
    if estimate.loose is not None and len(estimate.loose):
        names = fit.adrift(estimate.loose)
        failure += f" It concerns {', '.join(names[:8])}. {cause}"
        on_shape = [
            name
            for part in fit.description.parts
            if part.prefix not in ("", "incidence_", "latency_")
            for name in part.names
        ]
        if fit.settings.penalty == "firth" and set(on_shape) & set(names):
            failure += " Firth's penalty does not hold a shape, so take the term out of shape=."
        if pointer and cause == SEPARATION:
            failure += pointer + " For limits as it is, use conf_int(method='profile')." * (
                not fit.study.sampled and estimate.problem in (DIVERGED, SINGULAR)
            )
    warn(" ".join([failure, *doubts, *error_notes]), CureConvergenceWarning)
    return [failure, *doubts]


def unseen_latency(fit: Fit) -> list[str]:
    """A warning if some combination of the latency terms is the same for all who have the event.

    The others may all be cured, so nothing shows when their events would come. That covers a
    level or a cell without events, however it is coded.
    """
    rows, estimate = fit.rows, fit.estimate
    if estimate.problem or estimate.llf is None or not fit.estimator.has_cure or not len(rows.z):
        return []
    failed = rows.status > 0
    z, strata = rows.z[:, failed], rows.extras.get("stratum", np.zeros(len(rows), int))[failed]
    if rows.paths is not None:  # the earlier episodes of those who failed show the timing too
        changes = rows.covariates.take(failed).changes()
        z, strata = np.hstack([z, changes.covariates.z]), np.append(strata, strata[changes.owner])
    _, first, place = np.unique(strata, return_index=True, return_inverse=True)
    z = z - z[:, first[place]]  # each baseline takes up a constant
    values, vectors = np.linalg.eigh(z @ z.T)
    is_unseen = np.square(vectors[:, values <= 1e-13 * z.size]).sum(axis=1) > 1e-8
    (part,) = (part for part in fit.description.parts if part.prefix == "latency_")
    unseen = [j for j in np.flatnonzero(is_unseen) if part.terms[j] != "Intercept"]
    if not unseen:
        return []
    names, terms = [part.names[j] for j in unseen], dict.fromkeys(part.terms[j] for j in unseen)
    source = "the penalty" if fit.settings.penalty else "the model's form"
    return [
        f"The data say nothing about {', '.join(names[:8])}: a group has no events, so nothing "
        f"shows when they would come, or whether it is cured or only late. The estimate comes from "
        f"{source}. Take {', '.join(list(terms)[:8])} out of the latency, before the bar, or merge "
        "that group with another."
    ]


def near_separation(fit: Fit) -> list[str]:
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
    return [
        f"Near separation: the fitted chance of cure is all but 0 or 1 for {certain:.0%} of the "
        "subjects, and few lie in between. The incidence coefficients, cure and their intervals "
        "cannot be trusted; use fewer or coarser incidence terms."
    ]


@quiet
def flat_index(estimator: SingleIndex, fit: Fit) -> list[str]:
    """The coefficients along which an index fits about as well far outside its Wald region.

    A weak signal leaves the criterion rough, and the errors then measure one narrow dip. If they
    are right, then k errors away the criterion has risen by k / 2 times the standard error of that
    rise. A coefficient is named if the rise is under half of that, on either side.
    """
    rows, params, method = fit.rows, fit.estimate.params, fit.estimate.method
    criteria, units = estimator.criteria(rows), independent_units(rows, fit.groups)
    basis, covariance = estimator.basis(criteria, params), fit.covariance()

    def white(coefficients: Array) -> Array:
        return np.linalg.solve(criteria.whitening.T, estimator.directions(coefficients))

    def height(at: Array) -> tuple[float, Array]:
        value = criteria.evaluate(method, at, rows.weights, False)[0]
        return value, criteria.on_weights(method, at)

    def is_flat(at: Array) -> bool:
        value, influence = height(at)
        change = influence - own
        noise = np.linalg.norm(units @ (change - np.average(change, weights=rows.weights)))
        return bool(value - lowest < _FAR / 4 * noise)

    (lowest, own), found = height(basis), []
    for j in np.flatnonzero(np.diag(covariance) > 0):
        # The index turns by an angle, since a ratio to the first term is far from linear in it.
        step = white(_FAR * covariance[j] / np.sqrt(covariance[j, j]))
        step = step @ np.linalg.inv(basis.T @ white(params))
        across, angles, turn = np.linalg.svd(step - basis @ (basis.T @ step), full_matrices=False)
        tilt = (across * np.tan(angles)) @ turn
        if angles[0] < _WIDEST and (is_flat(basis + tilt) or is_flat(basis - tilt)):
            found.append(fit.names[j])
    return found


def _neighbourhoods(dataset: Dataset) -> dict[tuple[str, ...], Array]:
    """By covariates, a code for each row: its level, its tenth of the rows, or its cell."""
    found: dict[tuple[str, ...], Array] = {}
    size = len(dataset)
    for name, column in dataset.columns.items():
        codes = pd.factorize(column, sort=True, use_na_sentinel=False)[0]
        if not dataset.is_factor(name) and codes.max() >= 10:
            shares = np.linspace(0, 1, np.clip(size // 30, 2, 10) + 1)[1:-1]
            codes = np.searchsorted(weighted_quantiles(codes, dataset.weights, shares), codes)
        found[(name,)] = codes
    factors = tuple(name for name in dataset.columns if dataset.is_factor(name))
    if len(factors) > 1:
        cells = np.unique([found[(name,)] for name in factors], axis=1, return_inverse=True)[1]
        found[factors] = cells.ravel()
    return {names: codes for names, codes in found.items() if codes.max() < 200}


def unequal_follow_up(dataset: Dataset, sample: Sample) -> list[str]:
    """A warning if a covariate predicts shorter follow-up, which a kernel model takes for cure."""
    found = [
        (short[1], len(names), short[2], names, codes == short[0])
        for names, codes in _neighbourhoods(dataset).items()
        if (short := short_follow_up(sample, codes[sample.order]))
    ]
    if not found:
        return []
    end = min(item[0] for item in found)
    _, _, missed, names, rows = min(found, key=lambda item: (item[1], item[0]))
    ranges = {name: dataset.columns[name][rows].sort_values().iloc[[0, -1]] for name in names}
    where = " and ".join(
        f"{name} is {' to '.join(dict.fromkeys(map(shown, ends)))}" for name, ends in ranges.items()
    )
    digit = 10.0 ** (math.floor(math.log10(abs(end) or 1)) - 2)
    return [
        f"Follow-up is shorter where {where}: {missed:.0%} of all events come after it ends. A "
        "kernel model reads cure where each curve ends, so it finds too many cured there. Compare "
        f"everyone at one time with threshold={math.floor(end / digit) * digit:.3g}, or use "
        "CoxMixtureCure."
    ]


def _thin_start(sample: Sample, size: int = 10) -> float | None:
    """The time by which enough have entered, if much of the hazard may lie before it."""
    if sample.entry is None:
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


def free_baseline_doubts(dataset: Dataset, sample: Sample, threshold: float | None) -> list[str]:
    """Warnings of a baseline that is not seen at its start, or at its end in some stratum."""
    strata, groups = dataset.recipe.strata, {"": sample}
    if strata:
        bare = replace(sample, x=sample.x[:0], z=sample.z[:0], extras={}, paths=None)
        order = np.argsort(codes := sample.extras["stratum"], kind="stable")
        parts = map(bare.take, np.split(order, np.cumsum(np.bincount(codes))[:-1]))
        groups = dict(zip(strata.levels or [], parts, strict=True))
    found = []
    if strata and (empty := [level for level, rows in groups.items() if not rows.event.any()]):
        raise CureDataError(
            f"In {strata.name}, the stratum {listing(empty)} has no events, and so no baseline. "
            "Merge it with another, or leave it out with subset=."
        )
    if thin := {level: end for level, rows in groups.items() if (end := _thin_start(rows))}:
        start, where = (
            f"{max(thin.values()):.4g}",
            f" in the stratum {listing(thin)}" * bool(strata),
        )
        entry, time, event = map(typed, dataset.response.names)
        if dataset.response.in_days:
            entry, time = (f"{name} / pd.Timedelta(days=1)" for name in (entry, time))
        found.append(
            f"Too few are at risk before time {start}{where} to show the early hazard, so the cure "
            "fraction is poorly determined, or holds only for those who get that far. Predict with "
            f"given={start}; or count from then, with Surv(({entry} - {start}).clip(0), {time} - "
            f"{start}, {event}) and subset={f'{time} > {start}'!r}."
        )
    open_ended = (
        level for level, rows in groups.items() if threshold is None or rows.time[-1] < threshold
    )
    if strata and (short := [level for level in open_ended if missing_plateau(groups[level])]):
        found.append(
            f"In {strata.name}, follow-up in the stratum {listing(short)} is too short to show a "
            "plateau, yet whoever outlasts its last event counts as cured. Merge it with another, "
            f"or use C({strata.name[7:]} as a term in place of the strata."
        )
    return found
