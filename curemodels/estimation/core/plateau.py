"""What the outcomes alone say about whether events have stopped.

Each event needs a time here. ``stepwise/visits/turnbull.py`` finds one for those in intervals.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.estimation.core.numerics import Array, quiet, tail_sum
from curemodels.estimation.core.sample import Sample

MOST_LATE_RATE = 0.3  # of the earlier event rate; clearly above this, events have not stopped


class Mortality(Protocol):
    """A life table, in which the rows have their keys as the extra ``"population"``."""

    def cumulative(self, keys: Array, times: Array) -> Array:
        """The expected cumulative hazard at times of shape (subjects, m)."""


class LateRate(NamedTuple):
    """The event rate after ``cut`` over that before it, with 95% limits."""

    ratio: float
    lower: float
    upper: float
    cut: float

    def __str__(self) -> str:
        return f"the event rate after time {self.cut:.4g} is still {self.ratio:.0%} of that before"


def origin_of(sample: Sample) -> float:
    """When follow-up starts. Events at time 0 mean that whole periods are counted from 0."""
    later = sample.time[sample.time > 0]
    if sample.time[0] == 0 and sample.status[0] and len(later):
        return -float(later[0])
    return min(float(sample.time[0]), 0.0)


@quiet
def late_rate(sample: Sample, population: Mortality | None = None) -> LateRate:
    """Under a background hazard it is the ratio of the excess rates."""
    time, weights, event = sample.time, sample.weights, sample.status > 0
    start = origin_of(sample) if sample.entry is None else sample.entry
    origin = np.min(start)
    cut = origin + 2 / 3 * (_quantile(time, weights, 0.98) - origin)
    if not event.all():
        cut = min(cut, _quantile(time[~event], weights[~event], 0.5))
    late = np.maximum(time - np.maximum(start, cut), 0.0)
    periods = ((time - start - late, event & (time <= cut)), (late, event & (time > cut)))
    exposure = np.array([weights @ span for span, _ in periods])
    excess = np.array([weights @ died for _, died in periods])
    if sample.background is not None:
        edges = np.column_stack(np.broadcast_arrays(start, time - late, time))
        if population is None:  # all that is known is the hazard at exit
            excess -= (weights * sample.background) @ np.diff(edges)
        else:
            excess -= weights @ np.diff(population.cumulative(sample.population, edges))
    if not (exposure > 0).all() or excess[0] <= 0:
        return LateRate(np.nan, np.nan, np.nan, cut)
    variance = np.array([sample.squares @ died for _, died in periods])
    scale, ratio = exposure[0] / exposure[1], max(excess[1], 0.0) / excess[0]
    if sample.background is not None:
        half = 1.96 * np.sqrt(variance[1] + ratio**2 * variance[0]) / excess[0]
        return LateRate(ratio * scale, (ratio - half) * scale, (ratio + half) * scale, cut)
    # Given their total, the late events are binomial; weights count as so many equal ones.
    before, after = excess * excess.sum() / variance.sum() / min(sample.counts.min(), 1)
    low = special.betaincinv(after, before + 1, 0.025) if after else 0.0
    high = special.betaincinv(after + 1, before, 0.975)
    return LateRate(ratio * scale, low / (1 - low) * scale, high / (1 - high) * scale, cut)


def last_well_followed(sample: Sample) -> float:
    """The last time when a quarter of the censored, and ten subjects, are still at risk."""
    enough = sample.time[tail_sum(np.maximum(sample.counts, 1)) >= 10]
    if not len(enough):
        return np.nan
    censored = sample.status == 0
    if not censored.any():
        return float(enough[-1])
    return min(float(enough[-1]), _quantile(sample.time[censored], sample.weights[censored], 0.75))


def _quantile(values: Array, weights: Array, level: float) -> float:
    """Of values that are already sorted."""
    share = np.cumsum(weights)
    return float(values[np.searchsorted(share, (level - 1e-9) * share[-1])])


def missing_plateau(
    sample: Sample, population: Mortality | None = None, name: str = "Kaplan-Meier"
) -> str | None:
    """Why follow-up shows no plateau, or None if nothing speaks clearly against one."""
    rate = late_rate(sample, population)
    if sample.background is not None:  # deaths from other causes never stop
        return f"net of the background, {rate}" if rate.lower > MOST_LATE_RATE else None
    curve = kaplan_meier(sample)
    end = sample.time[-1]
    origin = origin_of(sample) if sample.entry is None else sample.entry.min()
    on_plateau = sample.counts[sample.time > curve.times[-1]].sum() / min(sample.counts.min(), 1)
    if on_plateau == 0:
        return "nobody was followed beyond the last event"
    if on_plateau < 3 and curve.plateau < 0.05:
        return f"the {name} curve falls almost to zero"
    late = (curve(np.array(origin + 0.8 * (end - origin))) - curve.plateau) / (1 - curve.plateau)
    if late > 0.05:
        return f"{late:.0%} of the {name} curve's fall comes in the last fifth of follow-up"
    if rate.lower > MOST_LATE_RATE:
        return str(rate)
    if curve.plateau > 0.9 and not rate.upper < 1:
        return "the events are too few to show that their rate falls at all"
    return None


def short_follow_up(sample: Sample, groups: Array) -> tuple[int, float, float] | None:
    """The group whose follow-up clearly ends early: its code, that time, and the share of all
    events that come later. A smoothed curve stops there, and passes for a plateau."""
    curve, censoring = kaplan_meier(sample), kaplan_meier(sample, of_censoring=True)
    found = []
    for code in np.unique(groups):
        rows = sample.take(groups == code)
        end = np.array(rows.time[-1])
        missed = (curve(end) - curve.plateau) / (1 - curve.plateau)
        # Under everyone's follow-up this many would have stayed on; by chance it is under 7.
        expected = max(rows.counts.sum(), len(rows)) * kaplan_meier(rows).plateau * censoring(end)
        if missed > 0.05 and expected > 7:
            found.append((int(code), float(end), float(missed)))
    return min(found, key=lambda item: item[1], default=None)
