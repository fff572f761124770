"""Where a step baseline plus each subject's straight line has been highest so far."""

import functools

import numpy as np

from curemodels.estimation.core import Array


def is_scanned(points: int, queries: int) -> bool:
    """Whether a pass over all points for each subject is cheaper than a search for each query."""
    return points < 2000 or points < 30 * queries


@functools.lru_cache(maxsize=4)
def _ancestors(times: bytes, heights: bytes) -> list[Array]:
    """For each point, the 1st, 2nd, 4th, ... before it on the upper hull of the points so far."""
    x, y = np.frombuffer(times).tolist(), np.frombuffer(heights).tolist()
    parents = [0]
    for k in range(1, len(x)):
        j = k - 1
        while j and (y[j] - y[i := parents[j]]) * (x[k] - x[j]) <= (y[k] - y[j]) * (x[j] - x[i]):
            j = i
        parents.append(j)
    tables = [np.array(parents)]
    while tables[-1].any():
        tables.append(tables[-1][tables[-1]])
    return tables


def highest_so_far(times: Array, heights: Array, slopes: Array, last: Array) -> Array:
    """The point up to ``last`` at which ``heights + slopes * times`` is highest.

    ``times`` and ``heights`` have shape (points,), ``slopes`` (n, 1) and ``last`` (1 or n, m).
    """
    if is_scanned(len(times), last.shape[1]):
        peaks = np.maximum.accumulate(heights + slopes * times, axis=1)
        records = np.arange(len(times)) * (np.diff(peaks, axis=1, prepend=0.0) > 0)
        return np.take_along_axis(np.maximum.accumulate(records, axis=1), last, axis=1)
    finite = int(np.isfinite(heights).sum())
    tables = _ancestors(times[:finite].tobytes(), heights[:finite].tobytes())

    def falls_into(point: Array) -> Array:
        before = tables[0][point]
        drop = heights[before] - heights[point]
        return np.asarray(drop > slopes * (times[point] - times[before]))

    # Along the hull the sum rises and then falls, so walk back over the fall in halving strides.
    point = np.minimum(last, finite - 1) + np.zeros(slopes.shape, dtype=np.intp)
    for table in reversed(tables):
        point = np.where(falls_into(table[point]), table[point], point)
    return np.where(last >= finite, finite, np.where(falls_into(point), tables[0][point], point))
