"""Kaplan-Meier curves of a weighted, sorted sample."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core.numerics import TIE_TOLERANCE, Array, quiet, step_values, tail_sum
from curemodels.estimation.core.sample import Sample


class KaplanMeier(NamedTuple):
    """A survival curve at its jumps, with Greenwood's standard errors."""

    times: Array
    survival: Array
    se: Array
    opens: Array | None = None  # in Turnbull's curve, each fall lies between this and its time

    def __call__(self, times: Array) -> Array:
        return step_values(self.times, self.survival, times, start=1.0)

    def before(self, times: Array) -> Array:
        """The curve just before ``times``."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times)]

    @property
    def plateau(self) -> float:
        """Where the curve ends."""
        return float(self.survival[-1]) if len(self.times) else 1.0


def at_risk(sample: Sample, values: Array, times: Array) -> Array:
    """Sums of ``values`` over the rows that have entered before each time, and not left."""
    total = np.append(tail_sum(values), 0.0)[np.searchsorted(sample.time, times)]
    if sample.entry is None:
        return np.asarray(total)
    order = np.argsort(sample.entry)
    waiting = np.append(tail_sum(values[order]), 0.0)
    late = times * (1 - TIE_TOLERANCE)
    return np.asarray(total - waiting[np.searchsorted(sample.entry[order], late, "right")])


@quiet
def kaplan_meier(sample: Sample, of_censoring: bool = False) -> KaplanMeier:
    """The curve of the events, or of the censoring times, which follow events in a tie."""
    first = np.append(True, np.diff(sample.time) > 0)
    tie, times = np.cumsum(first) - 1, sample.time[first]

    def split(values: Array) -> tuple[Array, Array]:
        """At each time, the sums over those who end there and over those who stay."""
        events = np.bincount(tie, values * (sample.status > 0))
        censored = np.bincount(tie, values * (sample.status == 0))
        later = np.append(tail_sum(events + censored)[1:], 0.0)
        if sample.entry is not None:
            later = at_risk(sample, values, times) - events - censored
            later[later < 1e-9 * values.min()] = 0.0
        return (censored, later) if of_censoring else (events, later + censored)

    ending, staying = split(sample.weights)
    jumps = ending > 0
    end_squares, stay_squares = split(sample.squares) if sample.sampled else (ending, staying)
    variance = (end_squares + stay_squares * (ending / staying) ** 2) / (ending + staying) ** 2
    survival = np.cumprod((staying / (ending + staying))[jumps])
    se = np.nan_to_num(survival * np.sqrt(np.cumsum(variance[jumps])))
    return KaplanMeier(times[jumps], survival, se)
