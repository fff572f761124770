"""How well predictions match outcomes: the cure AUC, the concordance and the Brier score."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, warn
from curemodels.diagnostics.residuals import posterior_uncured
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.estimation.core.numerics import is_after, weighted_quantiles
from curemodels.formula import checks, reading
from curemodels.formula.response import Surv, enters_late, lacks_outcome, outcomes_at
from curemodels.formula.threshold import censored_after
from curemodels.inference.fit import Fit
from curemodels.prediction.all_causes import Overall
from curemodels.prediction.evaluate import predict
from curemodels.prediction.quantities import Cure, Survival
from curemodels.prediction.requests import check_times

# The model may supply this share of a cure AUC's weight. Fits to the colon trial need up to 0.13.
_MOST_IMPUTED = 0.25
# A confident model gains much from a small share, so its gain over the outcomes is bounded too.
_MOST_FLATTERY = 0.04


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
    failed, alive = sample.event & (sample.time <= time), sample.time > time
    errors = np.where(failed, survival**2 / censoring.before(sample.time), 0.0)
    errors += np.where(alive, (1 - survival) ** 2 / censoring(np.array(time)), 0.0)
    return float(np.average(errors, weights=sample.weights))


def cure_auc(cure: Array, uncured: Array, weights: Array) -> float:
    """The chance that a cured subject has a higher predicted cure than an uncured one."""
    ranks = _ranks(cure)
    sick, well = np.bincount(ranks, weights * uncured), np.bincount(ranks, weights * (1 - uncured))
    return float(well @ (np.cumsum(sick) - sick / 2) / (well.sum() * sick.sum()))


def imputed_share(uncured: Array, sample: Sample) -> float:
    """How much of a cure AUC's weight the model supplies, and not the outcomes.

    With p each row's posterior chance of being uncured, it is the larger of two shares: that of the
    uncured who had no event, and that of the variance of cure status which stays unknown,
    mean(p (1 - p)) / (mean(p) (1 - mean(p))). The second matters where few are cured.
    """
    by_row = [uncured, uncured * ~sample.event, uncured * (1 - uncured)]
    mean, unseen, unknown = np.average(by_row, axis=1, weights=sample.weights)
    return float(max(unseen / mean, unknown / (mean * (1 - mean))))


def _outcomes_auc(cure: Array, sample: Sample) -> float:
    """The cure AUC without the model: events against the censored, by Kaplan-Meier's cure."""
    curve = kaplan_meier(sample)
    # The chance of cure after censoring at t is the plateau over S(t), and the plateau cancels.
    weights = np.where(sample.event, 1.0, 1 / curve(sample.time)) * sample.weights
    return cure_auc(cure, 1.0 * sample.event, weights)


def _rests_on_model(auc: float, cure: Array, uncured: Array, sample: Sample) -> bool:
    """Whether a cure AUC owes too much to the model's agreement with itself."""
    if np.isnan(auc) or not _ranks(cure).any():  # equal predictions score a half in any case
        return False
    if imputed_share(uncured, sample) > _MOST_IMPUTED:
        return True
    # Beside a background hazard, an event does not show who was uncured.
    return sample.background is None and auc - _outcomes_auc(cure, sample) > _MOST_FLATTERY


@quiet
def score(fit: Fit, sample: Sample, times: Array) -> pd.DataFrame:
    """The three measures on ``sample``, by time."""
    population = fit.study.recipe.population
    curve = Overall(times, population=population) if population else Survival(times)
    survival = predict(fit, sample.covariates, curve)
    cure = predict(fit, sample.covariates, Cure(np.zeros(1)))[:, 0]
    if not (known := ~np.isnan(survival).any(axis=1) & ~np.isnan(cure)).all():
        warn(f"{(~known).sum()} rows lie outside the data of the fit, and are not scored.")
        sample, survival, cure = sample.take(known), survival[known], cure[known]
    if not sample.event.any():
        raise CureDataError("The rows to score have no events, so nothing can be ranked.")
    if times.max() >= sample.time[-1]:
        raise CureDataError(
            f"times must be before the end of follow-up in the rows to score, {sample.time[-1]:g}, "
            "since nobody's status is known later."
        )
    if (threshold := fit.study.time.threshold) is not None and is_after(times, threshold).any():
        warn(
            "This fit counts no event after its threshold, so later scores cannot be compared with "
            f"those of other fits. Use times of at most {threshold:g}."
        )
    uncured = posterior_uncured(fit, sample)
    auc = cure_auc(cure, uncured, sample.weights)
    frame = pd.DataFrame({"cure_auc": auc}, pd.Index(times, name="time"))
    frame["concordance"] = [concordance(sample, column) for column in survival.T]
    frame["brier"] = [brier(sample, survival[:, j], time) for j, time in enumerate(times)]
    if frame.drop(columns=[] if fit.estimator.has_cure else "cure_auc").isna().any(axis=None):
        warn(
            "Some scores are NaN: the rows have no cured subject, or no pair that can be compared."
        )
    if _rests_on_model(auc, cure, uncured, sample):
        warn(
            "cure_auc is NaN: too many of the scored rows end before the plateau, so it would rest "
            "on the model's own word about who is cured. Use the concordance and the Brier score, "
            "which do not, or score rows with longer follow-up."
        )
        frame["cure_auc"] = np.nan
    return frame


def score_table(fit: Fit, data: Any, times: Any) -> pd.DataFrame:
    """Measure how well the predictions match the outcomes."""
    fit.require("score", "A score")
    sample = fit.rows if data is None else _scored_rows(fit, data)
    if times is not None:
        return score(fit, sample, check_times(times, "times", fit.study))
    events = sample.take(sample.event & (sample.time < sample.time[-1]))
    if not len(events):
        raise CureDataError("The rows to score have no events before follow-up ends.")
    quartiles = weighted_quantiles(events.time, events.weights, np.array([0.25, 0.5, 0.75]))
    return score(fit, sample, np.unique(quartiles))


def _scored_rows(fit: Fit, data: Any) -> Sample:
    study = fit.study
    population = study.recipe.population
    if study.formula is not None:
        known, response, weights = reading.new_outcomes(study.recipe, data)
    elif isinstance(data, tuple) and isinstance(data[0], Surv):
        response, designs, _ = reading.match_arrays(*data, *[None] * (3 - len(data)))
        known, data = np.flatnonzero(~lacks_outcome(response)), tuple(designs)
        response, weights = outcomes_at(response, known), np.ones(len(known))
    else:
        raise CureDataError("A model built from arrays scores (endog, exog, exog_incidence).")
    fit.traits.plus({"entry": enters_late(response)}).require("score", "A score")
    study.warn_if_unweighted()
    if response.in_days and not study.time.in_days:
        study.times(pd.Timedelta(0), response.names[-2])
    if not fit.study.time.may_be_negative:
        checks.check_times(response)
    _, complete, covariates = study.read(data, "all")
    _, mine, theirs = np.intersect1d(complete, known, return_indices=True)
    if not len(mine):
        raise CureDataError("No row to score is complete in both outcome and covariates.")
    response = censored_after(outcomes_at(response, theirs), fit.study.time.threshold)
    covariates = covariates.take(mine)
    background = population and population.background(covariates.population, response)
    return Sample.sort(
        response.time, response.status, weights[theirs], covariates, background=background
    )
