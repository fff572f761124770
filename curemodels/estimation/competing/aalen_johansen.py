"""The cumulative incidence of competing causes without a model (Aalen and Johansen 1978)."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.estimation.core.numerics import TIE_TOLERANCE


class Incidence(NamedTuple):
    """One cause's curve and its errors: before any event, and then at each event time."""

    values: Array
    se: Array


@quiet
def aalen_johansen(sample: Sample, is_cause: Array) -> Incidence:
    """The incidence of the events that ``is_cause`` marks, among the sample's events of any cause.

    With n at risk, d events and d_k of this cause, F(t) sums S(s-) d_k / n over the times s up to
    t. Its derivative in the weight of one row is A(t) - F(t) B(t), where, while the row is at risk,

        dB = (dN - d / n) / (n - d),    dA = S(s-) (dN_k - d_k / n) / n + F(s) dB,

    and N and N_k count the row's events. The variance sums the squares of those derivatives: the
    infinitesimal jackknife, which is Greenwood's formula for a single cause without late entry.
    """
    times, step, size = sample.event_times, sample.step, len(sample.event_times) + 1
    if not len(times):
        return Incidence(np.zeros(1), np.zeros(1))
    present = at_risk(sample, sample.weights, times)
    staying = present - sample.deaths
    staying[staying < 1e-9 * sample.weights.min()] = 0.0  # what is left of rounding
    own = sample.by_step(sample.weights * is_cause)
    per_event = np.append(1.0, np.cumprod(staying / present)[:-1]) / present
    values = np.append(0.0, np.cumsum(per_event * own)).clip(max=1.0)

    # The first row of each pair belongs to A, and the second to B.
    inverse = np.where(staying > 0, 1 / staying, 0.0)
    on_any = np.pad([values[1:] * inverse, inverse], ((0, 0), (1, 0)))
    on_own = np.pad([per_event, 0 * per_event], ((0, 0), (1, 0)))
    rates = np.pad([sample.deaths / present, own / present], ((0, 0), (1, 0)))
    expected = np.cumsum(on_any * rates[0] + on_own * rates[1], axis=1)
    first = np.zeros_like(step)  # how many event times pass before each row enters
    if sample.entry is not None:
        first = np.minimum(np.searchsorted(times * (1 - TIE_TOLERANCE), sample.entry), step)
    at_entry = expected[:, first]
    at_exit = at_entry + (on_any[:, step] * sample.event + on_own[:, step] * is_cause)
    at_exit -= expected[:, step]

    def so_far(steps: Array, terms: Array) -> Array:
        return np.cumsum(np.bincount(steps, sample.squares * terms, size))

    def watched(terms: Array) -> Array:
        return np.asarray(so_far(first, terms) - so_far(step, terms))

    # A row that has left keeps its A and B; one still watched has at_entry less expected.
    count, sums = watched(np.ones(len(sample))), [watched(each) for each in at_entry]

    def products(i: int, j: int) -> Array:
        left = so_far(step, at_exit[i] * at_exit[j])
        crossed = expected[i] * sums[j] + expected[j] * sums[i]
        staying = watched(at_entry[i] * at_entry[j]) - crossed + count * expected[i] * expected[j]
        return np.asarray(left + staying)

    variance = products(0, 0) - 2 * values * products(0, 1) + values**2 * products(1, 1)
    is_certain = values > 1 - 1e-12  # everyone has failed from this cause
    return Incidence(values, np.where(is_certain, 0.0, np.sqrt(variance.clip(min=0.0))))
