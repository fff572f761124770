"""The outcome as a few columns of numbers, for kernel regressions to predict."""

import numpy as np

from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import weighted_quantiles

_CUTS = 48  # quantiles of each status's times, at which the indicators are taken
_COMPONENTS = 20  # principal components kept

# The most variance that censoring may bring, as a multiple of what the events bring.
FOCUSES = {"outcome": np.inf, "events": 0.5}


def outcome_features(time: Array, status: Array, weights: Array, focus: str = "outcome") -> Array:
    """Each row's indicators 1{time <= t, status = s}, centred and compressed to a few columns.

    Squared distances between rows of the result are those of the indicators, averaged over the
    sample's own (t, s). The leading components keep all but 1% or 2% of the variance. A focus on
    events shrinks the indicators of censoring, whose noise would drown a few events.
    """
    share, columns = weights / weights.sum(), []
    for value in np.unique(status):
        chosen = status == value
        cuts = weighted_quantiles(time[chosen], share[chosen], (np.arange(_CUTS) + 0.5) / _CUTS)
        indicators = (time[:, None] <= cuts) & chosen[:, None]
        columns.append(indicators * np.sqrt(share[chosen].sum() / _CUTS))
    features = np.hstack(columns)
    features -= share @ features
    if status.min() == 0 < status.max():
        variances = share @ np.square(features)
        excess = variances[:_CUTS].sum() / (FOCUSES[focus] * variances[_CUTS:].sum())
        features[:, :_CUTS] /= np.sqrt(max(excess, 1.0))
    _, vectors = np.linalg.eigh((features.T * share) @ features)
    return features @ vectors[:, -_COMPONENTS:]
