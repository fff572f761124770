"""Kaplan-Meier curves of a weighted, sorted sample, and what their tail says about cure."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.numerics import Array, quiet, step_values, tail_sum
from curemodels.estimation.sample import Sample


class KaplanMeier(NamedTuple):
    """A survival curve at its jumps, with Greenwood's standard errors."""

    times: Array
    survival: Array
    se: Array

    def __call__(self, times: Array) -> Array:
        return step_values(self.times, self.survival, times, start=1.0)

    def before(self, times: Array) -> Array:
        """The curve just before ``times``."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times)]

    @property
    def plateau(self) -> float:
        """Where the curve ends."""
        return float(self.survival[-1]) if len(self.times) else 1.0


@quiet
def kaplan_meier(sample: Sample, of_censoring: bool = False) -> KaplanMeier:
    """The curve of the events, or of the censoring times, which follow events in a tie."""
    first = np.append(True, np.diff(sample.time) > 0)
    tie = np.cumsum(first) - 1
    events = np.bincount(tie, sample.weights * (sample.status > 0))
    censored = np.bincount(tie, sample.weights * (sample.status == 0))
    later = np.append(tail_sum(events + censored)[1:], 0.0)
    ending, staying = (censored, later) if of_censoring else (events, later + censored)
    jumps = ending > 0
    ending, staying = ending[jumps], staying[jumps]
    survival = np.cumprod(staying / (ending + staying))
    se = survival * np.sqrt(np.cumsum(ending / (staying * (ending + staying))))
    return KaplanMeier(sample.time[first][jumps], survival, np.nan_to_num(se))


def missing_plateau(sample: Sample) -> str | None:
    """Why follow-up shows no plateau, or None if it does show one."""
    curve = kaplan_meier(sample)
    end, origin = sample.time[-1], min(sample.time[0], 0.0)
    on_plateau = sample.weights[sample.time > curve.times[-1]].sum() / min(sample.weights.min(), 1)
    if on_plateau == 0:
        return "nobody was followed beyond the last event"
    if on_plateau < 3 and curve.plateau < 0.05:
        return "the Kaplan-Meier curve falls almost to zero"
    late = (curve(np.array(origin + 0.8 * (end - origin))) - curve.plateau) / (1 - curve.plateau)
    if late > 0.05:
        return f"{late:.0%} of the Kaplan-Meier curve's fall comes in the last fifth of follow-up"
    return None
