"""The table of scores, and that of calibration."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_count, warn
from curemodels.diagnostics import accuracy
from curemodels.diagnostics.validation.landmark import Landmark
from curemodels.estimation.competing.aalen_johansen import aalen_johansen
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import at_risk, kaplan_meier
from curemodels.estimation.core.numerics import step_values, steps_before, weighted_quantiles
from curemodels.inference.intervals import critical_value, wald
from curemodels.prediction.predictor import Predictor


@quiet
def score_table(
    predictor: Predictor, data: Any, times: Any, given: Any, horizon: Any, cause: Any
) -> pd.DataFrame:
    """Measure how well the predictions match the outcomes."""
    landmark = Landmark.at(predictor, data, given, cause)
    index, ahead = landmark.times(times, horizon)
    landmark, survival = landmark.survival(ahead)
    rows = [_scores(landmark, time, own) for time, own in zip(ahead, survival.T, strict=True)]
    frame = pd.DataFrame(rows, index, ["concordance", "brier", "auc"])
    if frame.isna().any(axis=None):
        warn(
            "Some scores are NaN: the rows have no pair that can be compared, such as an event by "
            "that time and a row that is still free of it."
        )
    # Follow-up does not show who will never fail from causes that compete.
    has_cure = predictor.fit.estimator.has_cure and "joint" not in predictor.fit.traits
    frame.insert(0, "cure_auc", _cure_auc(landmark) if has_cure else np.nan)
    return frame


def _scores(landmark: Landmark, time: float, survival: Array) -> list[float]:
    """The concordance, Brier score and AUC. Who failed from another cause is a control."""
    sample, is_case = landmark.sample, landmark.is_case
    failed, free = accuracy.status_weights(sample, time)
    cases, others = failed * is_case, failed * ~is_case
    if landmark.cause is None:
        concordance = accuracy.concordance(sample, survival)
    else:
        concordance = accuracy.cause_concordance(sample, survival, cases, others)
    weights = cases, free + others
    return [concordance, accuracy.brier(survival, *weights), accuracy.auc(survival, *weights)]


def _cure_auc(landmark: Landmark) -> float:
    sample = landmark.sample
    if sample.entry is not None and sample.background is not None:
        warn(
            "cure_auc is NaN: under late entry, deaths from other causes hide some of the cured "
            "too. Score the rows at risk at a landmark, with given=."
        )
        return np.nan
    value, rests_on_model = accuracy.cure_auc(sample, *landmark.cure())
    if np.isnan(value):
        warn("Some scores are NaN: the rows have no cured subject, so there is no cure_auc.")
    if rests_on_model:
        warn(
            "cure_auc is NaN: too many of the scored rows end before the plateau, so it would rest "
            "on the model's own word about who is cured. Use the other scores, which do not, or "
            "score rows with longer follow-up."
        )
    return np.nan if rests_on_model else value


@quiet
def calibration_table(
    predictor: Predictor,
    data: Any,
    time: Any,
    given: Any,
    horizon: Any,
    groups: int,
    alpha: float,
    cause: Any,
) -> tuple[pd.DataFrame, str]:
    """By group, the predicted and the observed chance of the event; and by when, in words."""
    check_count("groups", groups, 1)
    critical_value(alpha)
    if np.size(time) != 1 or np.size(horizon) != 1 or (time is None and horizon is None):
        raise ValueError("A calibration plot needs one time, such as time=5, or one horizon.")
    landmark = Landmark.at(predictor, data, given, cause)
    index, ahead = landmark.times(time, horizon, "time")
    landmark, survival = landmark.survival(ahead)
    sample, risk = landmark.sample, 1 - survival[:, 0]
    codes = _groups(risk, sample.weights, groups)
    members = (codes == code for code in np.unique(codes))
    is_case = landmark.is_case
    rows = [_calibrate(sample.take(m), is_case[m], risk[m], ahead[0], alpha) for m in members]
    table = pd.DataFrame(rows, columns=["predicted", "observed", "ci_lower", "ci_upper"])
    if (lost := table["observed"].isna()).any():
        message = (
            f"In {lost.sum()} of {len(table)} groups too few rows are followed to show the chance "
            f"of the event. Use fewer groups, or an earlier {index.name}."
        )
        if lost.all():
            raise CureDataError(message)
        warn(f"{message} Those groups are not drawn.")
    when = "by time" if index.name == "time" else "within a horizon of"
    return table[~lost], f"{when} {index[0]:g}"


def _groups(risk: Array, weights: Array, count: int) -> Array:
    """Codes for groups of about equal weight, which keep equal predictions together."""
    ranks = accuracy.dense_ranks(risk)
    if ranks.max() < count:
        return ranks
    return np.searchsorted(weighted_quantiles(ranks, weights, np.arange(1, count) / count), ranks)


def _calibrate(
    sample: Sample, is_case: Array, risk: Array, time: float, alpha: float
) -> list[float]:
    """One group's mean prediction, and its observed chance with limits.

    That is Aalen and Johansen's, which without other causes is one minus Kaplan-Meier's curve.
    """
    curve, at = kaplan_meier(sample), np.array(time)
    cases, controls = accuracy.status_weights(sample, time)
    is_cut_short = sample.entry is not None and curve(np.minimum(sample.entry.max(), time)) == 0
    if np.isnan(controls).any() or is_cut_short:
        return [np.nan] * 4
    # Late entrants are the survivors of their kind, so their plain mean would be too low.
    predicted = np.average(
        risk, weights=sample.weights if sample.entry is None else cases + controls
    )
    value, se = curve(at), step_values(curve.times, curve.se, at)
    if (is_other := sample.event & ~is_case).any():
        found, place = aalen_johansen(sample, is_case), steps_before(sample.event_times, at)
        value, se = 1 - found.values[place], found.se[place]
    lower, upper = wald(value, se, critical_value(alpha), "loglog")
    # Greenwood's error vanishes at 0 and 1, where Clopper and Pearson's limit takes its place.
    if value == 1:
        followed = sample.counts[controls + cases * is_other > 0].sum()
        lower, upper = (alpha / 2) ** (1 / followed), value
    elif value == 0:
        most = at_risk(sample, sample.counts, curve.times).max()
        lower, upper = value, 1 - (alpha / 2) ** (1 / most)
    return [float(v) for v in (predicted, 1 - value, 1 - upper, 1 - lower)]
