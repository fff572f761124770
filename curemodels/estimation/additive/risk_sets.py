"""Sums over every risk set of a smooth function of each row's odds of being uncured.

The odds are exp(predictor - slope * t) * y, with y = exp(-baseline). In a large sample, time is cut
into blocks over which no row's exponent travels more than 1, and the function is interpolated in
(t, log y) on 6 by 6 Chebyshev nodes. The cost is then linear in the rows, and the error about 1e-8.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from curemodels.estimation.core import Array, Sample, chunks

MOST_EXACT_PAIRS = 10_000_000  # of rows and event times
_SHORT = 48  # event times in a block, up to which its 36 nodes would save too little
_NODES = chebyshev.chebpts1(6)
_TO_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, 5))

# From the odds over y, which it may overwrite, and y: the values of one or more functions.
Functions = Callable[[Array, Array], Sequence[Array]]


def is_interpolated(sample: Sample) -> bool:
    """Whether the sample is too large for exact sums."""
    return len(sample) * len(sample.starts) > MOST_EXACT_PAIRS and len(sample.starts) > 200


class _Block(NamedTuple):
    steps: slice
    times: Array
    y: Array
    weights: Array | None  # from the nodes to the steps; None if they are the same


def _interpolation(values: Array) -> tuple[Array, Array]:
    """Nodes across the values, and each value's weights on them."""
    middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
    if not half > 0:
        return values[:1], np.ones((len(values), 1))
    return middle + half * _NODES, chebyshev.chebvander((values - middle) / half, 5) @ _TO_NODES


class _Rows:
    """Some rows, in the order of time."""

    def __init__(
        self, rows: Array | slice, predictor: Array, slope: Array, step: Array, count: int
    ) -> None:
        self.rows, self.predictor, self.slope = rows, predictor[rows], slope[rows]
        self.first = np.searchsorted(step[rows], np.arange(1, count + 2))  # at risk at each step

    def blocks(self, grid: Array, y: Array, is_exact: bool) -> Iterator[_Block]:
        cuts = np.zeros(0, dtype=int)
        if not is_exact:
            log_y = np.log(y)
            steepest = np.append(np.maximum.accumulate(np.abs(self.slope[::-1]))[::-1], 0.0)
            travel = steepest[self.first[:-2]] * np.diff(grid)
            travel += np.abs(np.nan_to_num(np.diff(log_y), posinf=2.0, neginf=2.0))
            whole_units = np.floor(np.cumsum(np.minimum(travel, 2)))
            cuts = np.flatnonzero(np.diff(whole_units, prepend=0)) + 1
        pending = 0  # short blocks are exact, and may be taken together
        for start, stop in itertools.pairwise([0, *cuts, len(grid)]):
            is_long = not is_exact and stop - start > _SHORT
            if is_long or stop == len(grid):
                end = start if is_long else stop
                for low in range(pending, end, _SHORT):
                    steps = slice(low, min(low + _SHORT, end))
                    yield _Block(steps, grid[steps], y[steps], None)
            if is_long:
                steps, pending = slice(start, stop), stop
                times, on_time = _interpolation(grid[steps])
                logs, on_log = _interpolation(log_y[steps])
                weights = (on_time[:, :, None] * on_log[:, None]).reshape(stop - start, -1)
                nodes = times.repeat(len(logs)), np.tile(np.exp(logs), len(times))
                yield _Block(steps, *nodes, weights)

    def tiles(
        self, block: _Block, functions: Functions
    ) -> Iterator[tuple[slice, slice, Array | None, Sequence[Array]]]:
        """From the last rows back: steps, rows, who of them is at risk then, and values at the
        nodes.

        Rows that outlast the block come with no steps.
        """

        def values(rows: slice) -> Sequence[Array]:
            factor = np.multiply.outer(-block.times, self.slope[rows])
            factor += self.predictor[rows]
            return functions(np.exp(factor, out=factor), block.y[:, None])

        start, stop = block.steps.start, block.steps.stop
        for low in range(self.first[stop], len(self.slope), 1024):
            yield slice(0), slice(low, low + 1024), None, values(slice(low, low + 1024))
        for part in reversed(list(chunks(stop - start, 64))):
            first = self.first[start + part.start : start + part.stop + 1]
            rows = slice(first[0], first[-1])
            yield part, rows, np.arange(first[0], first[-1]) >= first[:-1, None], values(rows)


class RiskSets:
    """The matrix of a function's values by event time and row, which is zero off the risk sets."""

    def __init__(self, sample: Sample, predictor: Array, slope: Array, grid: Array) -> None:
        self.grid, self.size, self.is_exact = grid, len(sample), not is_interpolated(sample)
        # A few steep rows would make every block short, so they are summed apart.
        steep = np.abs(slope) > (np.inf if self.is_exact else 2 * np.quantile(np.abs(slope), 0.998))
        groups = [np.flatnonzero(~steep), np.flatnonzero(steep)] if steep.any() else [slice(None)]
        self.groups = [_Rows(rows, predictor, slope, sample.step, len(grid)) for rows in groups]  # type: ignore[attr-defined]

    def sums(self, functions: Functions, y: Array, columns: Sequence[Array]) -> list[Array]:
        """For each function, its matrix (event times, n) times its own ``columns`` (n, k)."""
        found = [np.zeros((len(y), part.shape[1])) for part in columns]
        for group in self.groups:
            own = [part[group.rows] for part in columns]
            for block in group.blocks(self.grid, y, self.is_exact):
                later = [np.zeros((len(block.y), part.shape[1])) for part in columns]
                for steps, rows, at_risk, values in group.tiles(block, functions):
                    for out, total, part, value in zip(found, later, own, values, strict=True):
                        if at_risk is not None and block.weights is None:
                            out[block.steps] += total + np.where(at_risk, value, 0.0) @ part[rows]
                        elif at_risk is not None and block.weights is not None:
                            weights = block.weights[steps]
                            leaving = (weights @ value * at_risk) @ part[rows]
                            out[block.steps][steps] += weights @ total + leaving
                        total += value @ part[rows]
        return found

    def spread(self, function: Functions, y: Array, columns: Array) -> Array:
        """The transposed matrix of one function times ``columns``."""
        found = np.zeros((self.size, columns.shape[1]))
        for group in self.groups:
            out = np.zeros((len(group.slope), columns.shape[1]))
            for block in group.blocks(self.grid, y, self.is_exact):
                own = columns[block.steps]
                weights = np.eye(len(own)) if block.weights is None else block.weights
                earlier = weights.T @ own
                for steps, rows, at_risk, (value,) in group.tiles(block, function):
                    if at_risk is not None:
                        earlier -= weights[steps].T @ own[steps]
                        out[rows] += (weights[steps] @ value * at_risk).T @ own[steps]
                    out[rows] += value.T @ earlier
            found[group.rows] = out
        return found
