"""Net survival without a model (Pohar Perme, Stare and Estève 2012)."""

import itertools

import numpy as np

from curemodels.estimation.core import Array, Sample, quiet, thin
from curemodels.estimation.core.kaplan_meier import KaplanMeier, at_risk
from curemodels.population.matching import Match


@quiet
def pohar_perme(sample: Sample, population: Match, wanted: Array) -> KaplanMeier:
    """The curve at each exit, entry and ``wanted`` time, up to the last of those wanted.

    Each subject is weighted by one over its expected survival. Between exits, the expected hazard
    of the risk set is the growth of its log weight. That weight is exact at a few hundred times,
    and each subject's is taken as straight between them.
    """
    entries = np.empty(0) if sample.entry is None else sample.entry
    times = np.unique(np.concatenate([[0.0], sample.time, entries, wanted]))
    times = times[times <= min(wanted.max(), sample.time[-1])]
    lines = population.lifelines(sample.population)
    years = times / population.year
    evenly = np.searchsorted(times, np.linspace(0, times[-1], 120)).clip(0, len(times) - 1)
    anchors = np.union1d(thin(np.arange(len(times)), 120 if len(sample) > 5000 else 1000), evenly)

    starts = np.searchsorted(sample.time, times)
    before, after = np.ones(len(times)), np.ones(len(times))  # a period's weight at its two ends
    earlier = sample.weights.astype(float)
    for low, high in itertools.pairwise(anchors):
        rows, span = slice(starts[low + 1], None), slice(low + 1, high + 1)
        later = np.zeros(len(sample))
        later[rows] = sample.weights[rows] * np.exp(lines(years[None, [high]], rows)[:, 0])
        earlier[: rows.start] = 0.0
        first, last = (at_risk(sample, weights, times[span]) for weights in (earlier, later))
        share = (times[low : high + 1] - times[low]) / (times[high] - times[low])
        before[span], after[span] = (first + s * (last - first) for s in (share[:-1], share[1:]))
        earlier = later
    after[0] = before[0] = sample.weights.sum()

    died = sample.event & (sample.time <= times[-1])
    own = np.exp(lines(sample.time[died, None] / population.year, died)[:, 0])
    place = np.searchsorted(times, sample.time[died])
    deaths = np.bincount(place, sample.weights[died] * own, len(times))
    squares = np.bincount(place, sample.squares[died] * own**2, len(times))
    watched = after > 1e-9 * sample.weights.min()  # before the first entry, nobody is
    factors = np.where(watched, np.maximum(1 - deaths / after, 0.0) * after / before, 1.0)
    survival = np.cumprod(factors)
    variance = np.cumsum(np.where(watched, squares / after**2, 0.0))
    return KaplanMeier(times, survival, survival * np.sqrt(variance))
