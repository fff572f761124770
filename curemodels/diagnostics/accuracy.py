"""How well predictions match outcomes: the AUCs, the concordance and the Brier score.

Censoring and late entry are both taken to be independent of the event time and the covariates.
"""

import numpy as np

from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.kaplan_meier import at_risk, kaplan_meier
from curemodels.estimation.core.numerics import TIE_TOLERANCE, is_after, tail_sum

# The model may supply this share of a cure AUC's weight. Fits to the colon trial need up to 0.13.
_MOST_IMPUTED = 0.25
# A confident model gains much from a small share, so its gain over the outcomes is bounded too.
_MOST_FLATTERY = 0.04


def dense_ranks(values: Array) -> Array:
    """Ranks from 0 without gaps, with values that differ only by rounding tied."""
    return np.unique(np.round(values, 13), return_inverse=True)[1]


def _entered_by(entries: Array, times: Array) -> Array:
    """How many of the sorted ``entries`` come in time to be at risk at each time."""
    return np.searchsorted(entries, times * (1 - TIE_TOLERANCE), "right")


def _rivals(ranks: Array, weights: Array, asked: Array, low: Array) -> Array:
    """Among the rows from each ``low`` on: the weight below the ``asked`` rank, and that of all.

    A tie counts a half. The rows are split by one binary digit of the rank at a time.
    """
    high, below = np.full(len(low), len(ranks)), np.zeros(len(low))

    def between(values: Array) -> Array:
        total = np.append(0.0, np.cumsum(values))
        return total[high] - total[low]

    everyone = between(weights)
    for digit in reversed(range(int(ranks.max()).bit_length())):
        clear, asks_set = (ranks >> digit) & 1 == 0, (asked >> digit) & 1 == 1
        below += asks_set * between(weights * clear)
        before = np.append(0, np.cumsum(clear))
        low, high = (
            np.where(asks_set, before[-1] + end - before[end], before[end]) for end in (low, high)
        )
        order = np.argsort(~clear, kind="stable")
        ranks, weights = ranks[order], weights[order]
    return np.array([below + between(weights) / 2, everyone])


def _pairs_at_risk(sample: Sample, ranks: Array) -> tuple[Array, Array]:
    """For each event, the `_rivals` who outlast it, and the first row after its tied events."""
    weights, event = sample.weights, sample.event
    tied_events = np.bincount(sample.step[event], minlength=1)[1:]
    later = (sample.starts + tied_events)[sample.step[event] - 1]
    pairs = _rivals(ranks, weights, ranks[event], later)
    if sample.entry is not None:  # those who have yet to enter are no rivals
        order = np.argsort(sample.entry)
        waiting = _entered_by(sample.entry[order], sample.time[event])
        pairs -= _rivals(ranks[order], weights[order], ranks[event], waiting)
    return pairs, later


def concordance(sample: Sample, survival: Array) -> float:
    """Harrell's share of pairs in which an event has a lower survival than a row still at risk."""
    weights = sample.weights
    right, comparable = _pairs_at_risk(sample, dense_ranks(-survival))[0] @ weights[sample.event]
    return float(right / comparable) if comparable > 1e-9 * weights.min() ** 2 else np.nan


def cause_concordance(sample: Sample, survival: Array, cases: Array, others: Array) -> float:
    """Wolbers' share of pairs in which a case has the higher predicted incidence.

    ``cases`` and ``others`` are the `status_weights` of the events of this cause and of the rest.
    A case is paired with each row that outlasts it, which was as likely to be seen then as the case
    was; and with each that has failed from another cause by then, under that row's own weight.
    """
    ranks, event = dense_ranks(-survival), sample.event
    pairs, later = _pairs_at_risk(sample, ranks)
    failed = _rivals(ranks, others, ranks[event], 0 * later) - _rivals(
        ranks, others, ranks[event], later
    )
    right, comparable = (pairs * (cases / sample.weights)[event] + failed) @ cases[event]
    least = cases[cases > 0].min(initial=1.0) * sample.weights.min() / sample.weights.sum()
    return float(right / comparable) if comparable > 1e-6 * least else np.nan


def status_weights(sample: Sample, time: float) -> tuple[Array, Array]:
    """Each row's share of the population as a case, with the event by ``time``, and as a control.

    The cases share each fall of the Kaplan-Meier curve, and the rows still at risk share what is
    left. That is to weigh each by the inverse of its chance of being seen: past entry, and not
    yet censored. The shares sum to one.
    """
    curve, weights = kaplan_meier(sample), sample.weights
    is_case, is_free = sample.event & ~is_after(sample.time, time), is_after(sample.time, time)
    if sample.entry is not None:
        is_free &= ~is_after(sample.entry, time)
    if not is_free.any():  # at the end of follow-up, those censored just then are known to be free
        is_free = ~sample.event & ~is_after(np.array(time), sample.time)
        is_free &= ~is_after(sample.time, time)
    cases, controls = np.zeros((2, len(sample)))
    ends = sample.time[is_case]
    cases[is_case] = weights[is_case] * curve.before(ends) / at_risk(sample, weights, ends)
    left = curve(np.array(time))
    if is_free.any():
        controls[is_free] = weights[is_free] * left / weights[is_free].sum()
    elif left > 0:  # nobody is followed at this time
        controls[:] = np.nan
    return cases, controls


def brier(survival: Array, cases: Array, controls: Array) -> float:
    """The mean squared error of survival, under the `status_weights`."""
    return float(cases @ survival**2 + controls @ (1 - survival) ** 2)


def auc(survival: Array, cases: Array, controls: Array) -> float:
    """The chance that a control has a higher predicted survival than a case; half for a tie."""
    ranks = dense_ranks(survival)
    sick, well = np.bincount(ranks, cases), np.bincount(ranks, controls)
    return float(well @ (np.cumsum(sick) - sick / 2) / (well.sum() * sick.sum()))


def _uncured_per_row(sample: Sample) -> Array:
    """How many uncured subjects an uncured row stands for, since late entry hides early events.

    For an event it is one over the share who enter before it, where an entrant at time e stands
    for 1 / S(e) subjects. A censored row takes the mean of the events after it.
    """
    if sample.entry is None:
        return np.ones(len(sample))
    curve, order = kaplan_meier(sample), np.argsort(sample.entry)
    entries = sample.entry[order]
    entered = np.cumsum(sample.weights[order] / np.where(entries > 0, curve(entries), 1.0))
    at_events = entered[-1] / entered[_entered_by(entries, curve.times) - 1]
    falls = -np.diff(curve.survival, prepend=1.0)
    later = np.append(np.nan_to_num(tail_sum(falls * at_events) / tail_sum(falls), nan=1.0), 1.0)
    return np.where(sample.event, at_events[sample.step - 1], later[sample.step])


def imputed_share(uncured: Array, sample: Sample) -> float:
    """How much of a cure AUC's weight the model supplies, and not the outcomes.

    With p each row's posterior chance of being uncured, it is the larger of two shares: that of the
    uncured who had no event, and that of the variance of cure status which stays unknown,
    mean(p (1 - p)) / (mean(p) (1 - mean(p))). The second matters where few are cured.
    """
    by_row = [uncured, uncured * ~sample.event, uncured * (1 - uncured)]
    mean, unseen, unknown = np.average(by_row, axis=1, weights=sample.weights)
    return float(max(unseen / mean, unknown / (mean * (1 - mean))))


def cure_auc(sample: Sample, cure: Array, uncured: Array) -> tuple[float, bool]:
    """The AUC of cure, with each row uncured by its posterior chance, ``uncured``; and whether
    that owes too much to the model's agreement with itself."""
    weights, if_uncured = sample.weights, sample.weights * _uncured_per_row(sample)
    value = auc(cure, if_uncured * uncured, weights * (1 - uncured))
    if np.isnan(value) or not dense_ranks(cure).any():  # equal predictions score a half in any case
        return value, False
    if imputed_share(uncured, sample) > _MOST_IMPUTED:
        return value, True
    if sample.background is not None:  # an event then does not show who was uncured
        return value, False
    # Without the model, cure after censoring at t is the plateau over S(t); the plateau cancels.
    cured = np.where(sample.event, 0.0, weights / kaplan_meier(sample)(sample.time))
    return value, value - auc(cure, if_uncured * sample.event, cured) > _MOST_FLATTERY
