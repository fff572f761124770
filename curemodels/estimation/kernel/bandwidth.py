"""Cross-validated bandwidths for the kernel estimates of the outcome's sub-distributions."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample, chunks, thin
from curemodels.estimation.core.numerics import subject_count
from curemodels.estimation.kernel.beran import Kernel, Points
from curemodels.estimation.kernel.features import outcome_features

_MOST_ROWS = 2000  # each bandwidth that is tried costs a pass over pairs of rows
_MULTIPLES = (0.35, 16.0)  # of the rule of thumb, between which the search stays


class Bandwidths(NamedTuple):
    """What cross-validation finds, with one value for each smoothed coordinate."""

    best: Array  # the least leave-one-out squared error
    usual: Array  # the rule of thumb
    cautious: Array  # best, but below usual only where that gains more than a standard error


def _rule_of_thumb(points: Points, weights: Array, kernel: Kernel) -> Array:
    """The bandwidths that would suit normal covariates."""
    mean = np.average(points.smooth, axis=1, weights=weights)
    variance = np.average((points.smooth - mean[:, None]) ** 2, axis=1, weights=weights)
    size = subject_count(weights)
    return kernel.normal_reference * np.sqrt(variance) * size ** (-1 / (4 + len(points.smooth)))


def cross_validate(points: Points, sample: Sample, kernel: Kernel) -> Bandwidths:
    """Choose bandwidths by their leave-one-out squared error.

    That is sum_i w_i |f_i - m_{-i}(z_i)| ** 2, where f holds the `outcome_features` and m_{-i} is
    their kernel-weighted mean without row i.

    The search is over multiples of the rule of thumb. A large sample is thinned, and the multiple
    that is best there is applied to its own rule of thumb.
    """
    dimensions = len(points.smooth)
    if not dimensions:
        return Bandwidths(*np.empty((3, 0)))
    usual = _rule_of_thumb(points, sample.weights, kernel)
    rows = thin(np.arange(len(sample)), _MOST_ROWS)
    data, weights = points.take(rows), sample.weights[rows]
    shrinkage = subject_count(weights) / subject_count(sample.weights)
    unit = usual * shrinkage ** (-1 / (4 + dimensions))
    features = outcome_features(sample.time[rows], sample.status[rows], weights)
    weighted = np.column_stack([features, np.ones(len(rows))]) * weights[:, None]
    tested = thin(np.arange(len(rows)), 1_000_000 // len(rows))
    counts, copies = weights[tested], sample.counts[rows]

    def losses(multiples: Array) -> Array:
        squares = np.empty(len(tested))
        for part in chunks(len(tested), 40_000 / len(rows)):
            here = tested[part]
            near = data.take(here).weigh(data, kernel, multiples * unit)
            # One copy of the row leaves.
            near[np.arange(len(here)), here] = np.maximum(1 - 1 / copies[here], 0)
            sums = near @ weighted
            # A row without neighbours is predicted by the mean, which is zero.
            predicted = sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)
            squares[part] = np.square(features[here] - predicted).sum(axis=1)
        return squares

    def error(multiples: Array) -> float:
        return counts @ losses(multiples)

    coarse = np.geomspace(*_MULTIPLES, 12)
    best = min((np.full(dimensions, multiple) for multiple in coarse), key=error)
    wide, fine = [0.5, 1, 2, 4], [2**-0.25, 1, 2**0.25]
    for factors in [wide, fine] if dimensions > 1 else [fine]:
        for axis in np.eye(dimensions):
            best = min((np.clip(best * f**axis, *_MULTIPLES) for f in factors), key=error)
    cautious = np.maximum(best, 1.0)
    if (best < cautious).any():
        gains = losses(cautious) - losses(best)
        gain = np.average(gains, weights=counts)
        variance = np.average((gains - gain) ** 2, weights=counts) / subject_count(counts)
        if gain > np.sqrt(variance):
            cautious = best
    return Bandwidths(best * usual, usual, cautious * usual)
