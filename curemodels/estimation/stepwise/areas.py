"""Areas under curves with very many steps, from their values at about a hundred.

Every subject's curve is a smooth function of the log baseline. Within each unit of that, the
polynomial through eight of the steps gives all the others to about 1e-8.
"""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import discounted

MOST_EXACT_STEPS = 2000
_DEGREE = 7


def _spread_out(values: Array) -> list[int]:
    """Leja's points among sorted values, through which interpolation is stable."""
    chosen, distance = [0], np.ones(len(values))
    for _ in range(_DEGREE):
        distance *= np.abs(values - values[chosen[-1]])
        chosen.append(int(distance.argmax()))
    return sorted(chosen)


def short_rule(
    times: Array, levels: Array, start: float, ends: Array, force: float = 0.0
) -> tuple[Array, Array]:
    """Nodes and weights for a curve that depends on time through these steps."""
    last = max(ends.max(), start)
    edges = np.unique(np.clip(np.concatenate([[start], times, ends]), start, last))
    middles = (edges[1:] + edges[:-1]) / 2
    step = np.searchsorted(times, middles)
    # The last step stands apart, since a zero tail may end the curve there.
    logs = np.log(np.concatenate([[0.0], levels[:-1], [np.inf]]))[step]
    cuts = np.flatnonzero(np.floor(logs[1:]) != np.floor(logs[:-1])) + 1
    nodes, weights, spans = [], [], np.diff(discounted(edges, force))
    for low, high in itertools.pairwise([0, *cuts, len(middles)]):
        own = logs[low:high]
        lengths = spans[low:high][:, None] * (middles[low:high, None] < ends)
        if not (high > low and step[high - 1] - step[low] > 3 * _DEGREE and np.ptp(own) > 1e-6):
            nodes.append(middles[low:high])
            weights.append(lengths)
            continue
        powers = chebyshev.chebvander(2 * (own - own[0]) / np.ptp(own) - 1, _DEGREE)
        chosen = _spread_out(own)
        nodes.append(middles[low:high][chosen])
        weights.append(np.linalg.solve(powers[chosen].T, powers.T @ lengths))
    return np.concatenate(nodes), np.vstack(weights)
