"""Reasons to distrust a fit that has converged. Each function gives a warning, or none."""

import math

import numpy as np
import pandas as pd
from scipy import special

from curemodels.estimation.numerics import Array, subject_count, weighted_quantiles
from curemodels.estimation.parametric import Parametric
from curemodels.estimation.plateau import short_follow_up
from curemodels.estimation.sample import Sample
from curemodels.estimation.ties import chance_of_tie
from curemodels.formula.dataset import Dataset
from curemodels.formula.frames.labels import typed
from curemodels.formula.groups import shown
from curemodels.formula.response import Surv
from curemodels.inference.fitted import Fitted
from curemodels.inference.quantities import Cure

_CERTAIN = 1e-6  # a chance this near to 0 or 1
_FEWEST = 5.0  # the binomial information of twenty subjects with even chances


def near_separation(fitted: Fitted) -> list[str]:
    """A warning if many subjects' fates are taken as certain, and few are left to set the slope.

    The likelihood is then far from quadratic, so Wald intervals mislead. A steep effect in a
    large study leaves many subjects in between, and passes.
    """
    if not fitted.estimator.is_mixture or fitted.estimate.problem:
        return []
    rows = fitted.rows
    cure = fitted.predict(rows.covariates, Cure(np.zeros(1)))[:, 0]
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


def no_evidence_of_cure(estimator: Parametric, fitted: Fitted) -> list[str]:
    """A warning if the likelihood is flat from the estimate to a model without cure."""
    sample, estimate = fitted.rows, fitted.estimate
    cure, se = estimator.mean_cure(sample, estimate)
    events = sample.status > 0
    inflation = sample.squares[events].sum() / sample.weights[events].sum()
    se *= np.sqrt(inflation)
    if cure < 1e-4 or (cure < 1.96 * se and (cure < 0.5 or not estimate.problem)):
        return [
            f"The cure fraction, {cure:.2g}, is on the boundary at zero or cannot be told from "
            "it: these data may have nobody cured, and the usual errors do not hold there."
        ]
    if estimate.problem or min(cure, 1 - cure) > 6 * se:
        return []
    rival = estimator.without_cure(sample, estimate, all_terms=True)
    gain = 2 * ((estimate.llf or 0.0) - (rival.llf or 0.0)) / inflation
    if not gain < special.chdtri(max(len(estimate.params) - len(rival.params), 1), 0.05):
        return []
    return [
        f"A {estimator.dist.name} model without cure fits as well (likelihood-ratio statistic "
        f"{max(gain, 0):.2g}), so the cure fraction, {cure:.3g}, could be anything down to zero, "
        "which its interval does not show. It takes more events or longer follow-up to tell."
    ]


def recording_unit(response: Surv, above: float = 0) -> float:
    """The step of the later times; if they are unrounded, a hundredth of their first event's."""
    later, last = response.time > above, response.time.max()
    gaps = np.diff(np.unique(response.time[later]))
    first = response.time[later & (response.status > 0)].min(initial=last)
    return float(f"{max(gaps[gaps > 1e-8 * last].min(initial=last), first / 100):.3g}")


def early_remedy(response: Surv, below: float, unit: float) -> str:
    """What to write for events at or below a time that is as good as zero."""
    time, event = map(typed, response.names[-2:])
    advice = (
        "Give them an interval from 0, or half the unit of recording; a tiny time ruins the fit"
    )
    if response.type != "right" or response.entry is not None or response.in_days:
        return f"{advice}."
    later = f"{time} > {below:.3g}"
    return (
        f"{advice}. Write Surv({time}.where({later}, 0), {time}.where({later}, "
        f"{unit:g}).where({event} == 1), type='interval'), or Surv({time}.where({later}, "
        f"{unit / 2:g}), {event}). If the event has a label, such as 'yes', put that after ==."
    )


def unsuitable_times(response: Surv, sample: Sample) -> list[str]:
    """A warning of times that a continuous distribution would bend itself to fit."""
    times, found = sample.time[sample.event], []
    if len(times) < 20:
        return []
    logs = np.log(times)
    gaps = np.diff(logs[: len(logs) // 5 + 1])
    spread = np.subtract(*np.quantile(logs[gaps.argmax() + 1 :], [0.75, 0.25]))
    count = int(gaps.argmax()) + 1
    unit = recording_unit(response, 2 * times[count - 1])
    # Half the unit is the remedy, so it must not bring the warning back.
    if gaps.max() > max(np.log(100), 4 * spread) and times[count - 1] < 0.49 * unit:
        found.append(
            f"In {count} rows {response.names[-2]!r} is {times[count - 1]:.3g} or less, while all "
            f"other events come at {times[count]:.3g} or later, so these few set the shape. "
            + early_remedy(response, 2 * times[count - 1], unit)
        )
    if (chance := chance_of_tie(sample, across_rows=True)) > 0.1:
        found.append(
            f"{chance:.0%} of the pairs of events are tied, but a parametric model takes each time "
            "as exact. Give the period in which each event fell, with Surv(left, right, "
            f"type='interval'){', or use CoxMixtureCure' * sample.is_plain}."
        )
    return found
