"""How well predictions match outcomes: the cure AUC, the concordance and the Brier score."""

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, warn
from curemodels.diagnostics.residuals import posterior_uncured
from curemodels.estimation.kaplan_meier import kaplan_meier
from curemodels.estimation.numerics import Array, quiet
from curemodels.estimation.sample import Sample
from curemodels.inference.fitted import Fitted
from curemodels.inference.quantities import Cure, Survival


def _ranks(values: Array) -> Array:
    """Dense ranks, with values that differ only by rounding tied."""
    return np.unique(np.round(values, 13), return_inverse=True)[1]


def concordance(sample: Sample, survival: Array) -> float:
    """Harrell's share of comparable pairs in which the earlier event has the lower survival.

    Each event counts the later rows above it, one binary digit of the rank at a time.
    """
    ranks, weights = _ranks(-survival), sample.weights
    asked, own = ranks[sample.event], weights[sample.event]
    tied_events = np.bincount(sample.step[sample.event])[1:]
    low = (sample.starts + tied_events)[sample.step[sample.event] - 1]
    high, safer = np.full(len(low), len(sample)), np.zeros(len(low))

    def between(values: Array) -> Array:
        total = np.append(0.0, np.cumsum(values))
        return total[high] - total[low]

    comparable = own @ between(weights)
    for digit in reversed(range(int(ranks.max()).bit_length())):
        clear, asks_set = (ranks >> digit) & 1 == 0, (asked >> digit) & 1 == 1
        safer += asks_set * between(weights * clear)
        before = np.append(0, np.cumsum(clear))
        low, high = (
            np.where(asks_set, before[-1] + end - before[end], before[end]) for end in (low, high)
        )
        order = np.argsort(~clear, kind="stable")
        ranks, weights = ranks[order], weights[order]
    return float(own @ (safer + between(weights) / 2) / comparable)


def brier(sample: Sample, survival: Array, time: float) -> float:
    """The squared error of survival at ``time``, with rows weighted up for those censored."""
    censoring = kaplan_meier(sample, of_censoring=True)
    failed = np.where(
        sample.event & (sample.time <= time), survival**2 / censoring.before(sample.time), 0.0
    )
    alive = np.where(sample.time > time, (1 - survival) ** 2 / censoring(np.array(time)), 0.0)
    return float(np.average(failed + alive, weights=sample.weights))


def cure_auc(cure: Array, uncured: Array, weights: Array) -> float:
    """The chance that a cured subject has a higher predicted cure than an uncured one."""
    ranks = _ranks(cure)
    sick, well = np.bincount(ranks, weights * uncured), np.bincount(ranks, weights * (1 - uncured))
    return float(well @ (np.cumsum(sick) - sick / 2) / (well.sum() * sick.sum()))


@quiet
def score(fitted: Fitted, sample: Sample, times: Array) -> pd.DataFrame:
    """The three measures on ``sample``, by time."""
    survival = fitted.predict(sample.covariates, Survival(times))
    if not (known := ~np.isnan(survival).any(axis=1)).all():
        warn(f"{(~known).sum()} rows lie outside the data of the fit, and are not scored.")
        sample, survival = sample.take(known), survival[known]
    if not sample.event.any():
        raise CureDataError("The rows to score have no events, so nothing can be ranked.")
    if times.max() >= sample.time[-1]:
        raise CureDataError(
            f"times must be before the end of follow-up in the rows to score, {sample.time[-1]:g}, "
            "since nobody's status is known later."
        )
    cure = fitted.predict(sample.covariates, Cure(np.zeros(1)))[:, 0]
    table = {
        "cure_auc": cure_auc(cure, posterior_uncured(fitted, sample), sample.weights),
        "concordance": [concordance(sample, column) for column in survival.T],
        "brier": [
            brier(sample, column, time) for column, time in zip(survival.T, times, strict=True)
        ],
    }
    frame = pd.DataFrame(table, pd.Index(times, name="time"))
    if frame.isna().any(axis=None):
        warn(
            "Some scores are NaN: the rows have no cured subject, or no pair that can be compared."
        )
    return frame
