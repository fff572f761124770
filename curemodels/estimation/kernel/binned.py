"""Beran's plateau at every row of a large sample, from counts by one covariate and time.

Each row is shared linearly between the two nearest nodes of a grid in the covariate, and falls in
one bin of time. The kernel smooths these counts across nodes. A node's plateau is the product over
bins of staying / (staying + events), and a row's is interpolated between its two nodes. A row is
"isolated" if it has too few neighbours for that to be accurate.
"""

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Sample, thin
from curemodels.estimation.core.numerics import numbered, tail_sum
from curemodels.estimation.kernel.beran import Kernel, Points

MOST_EXACT_PAIRS = 25_000_000  # of rows and distinct covariate values
_TIME_BINS = 128  # for the events, and as many for the censored
_FEW = 200  # a row with fewer neighbours is smoothed exactly
_MOST_NODES = 30_000  # each holds a few thousand numbers


def _time_bins(sample: Sample) -> tuple[Array, Array]:
    """Each row's bin, and for each bin the share of its censored who leave before its events."""
    size, event = len(sample), sample.event
    cuts = [thin(np.flatnonzero(chosen), _TIME_BINS) for chosen in (event, ~event)]
    cuts.append(size - np.geomspace(1, size, 60).astype(int))  # the last risk sets are small
    starts = np.unique(np.concatenate(cuts).clip(0))
    bins = np.searchsorted(starts, np.arange(size), "right") - 1
    gone = np.cumsum(~event) - ~event
    pairs = np.bincount(bins, event) * np.bincount(bins, ~event)
    return bins, np.bincount(bins, event * (gone - gone[starts][bins])) / np.maximum(pairs, 1)


class Binned:
    """The rows' places on the grid, which serve under any weights."""

    def __init__(self, sample: Sample, points: Points, kernel: Kernel, bandwidth: float) -> None:
        (x,), cells = points.smooth, np.unique(points.key, return_inverse=True)[1]
        spacing = min(bandwidth / (12 if kernel.support == 1 else 5), np.std(x) / 12)
        reach = int(min(min(kernel.support, 6) * bandwidth, np.ptp(x)) / spacing) + 1
        place = (x - x.min()) / spacing
        below = np.floor(place) + cells * (np.floor(place.max()) + 2 * reach + 4)  # cells lie apart
        nodes, both = np.unique(np.append(below, below + 1), return_inverse=True)
        self.nodes, self.shares = both.reshape(2, -1), np.array([1 - place % 1, place % 1])
        low = np.searchsorted(nodes, nodes - reach)
        high = np.searchsorted(nodes, nodes + reach, "right")
        rows, place = numbered(high - low)
        columns = low[rows] + place
        weights = kernel.weight(np.square((nodes[rows] - nodes[columns]) * spacing / bandwidth))
        self.kernel = sparse.csr_array((weights, (rows, columns)))
        bins, self.leaving = _time_bins(sample)
        self.shape = (len(nodes), 2, len(self.leaving))  # nodes, censored or event, bins
        self.cells = np.ravel_multi_index((self.nodes, sample.event * 1, bins), self.shape)
        neighbours = self.kernel @ np.bincount(both, self.shares.ravel())
        self.is_isolated = neighbours[self.nodes].min(axis=0) < _FEW
        isolated = np.bincount(self.nodes[:, self.is_isolated].ravel(), minlength=len(nodes))
        is_near = sparse.csr_array((np.ones(len(rows)), (rows, columns))) @ isolated
        self.is_near_isolated = is_near[self.nodes].any(axis=0)

    @property
    def is_useful(self) -> bool:
        """False where a narrow kernel or many factor levels scatter the rows too thinly."""
        return self.shape[0] <= _MOST_NODES and not self.is_isolated.all()

    def _risk_sets(self, weights: Array) -> tuple[Array, Array]:
        """By node and bin, the smoothed events, and those who stay on after them."""
        shares = (self.shares * weights).ravel()
        counts = np.bincount(self.cells.ravel(), shares, np.prod(self.shape))
        smoothed = self.kernel @ counts.reshape(self.shape[0], -1)
        censored, events = smoothed.reshape(self.shape).swapaxes(0, 1)
        staying = (1 - self.leaving) * censored
        staying[:, :-1] += tail_sum(censored + events)[:, 1:]
        return events, staying

    def _at_nodes(self, events: Array, staying: Array) -> Array:
        return np.asarray(np.prod(np.fmin(staying / (staying + events), 1.0), axis=1))

    def plateau(self, weights: Array) -> Array:
        """Where each row's curve ends."""
        at_nodes = self._at_nodes(*self._risk_sets(weights))
        return np.asarray((at_nodes[self.nodes] * self.shares).sum(axis=0))

    def mean(self, weights: Array, values: Array) -> Array:
        """The kernel-weighted mean around each row of ``values``; both have shape (n, columns)."""
        rows = np.tile(np.arange(len(weights)), 2)
        onto_nodes = sparse.csr_array((self.shares.ravel(), (self.nodes.ravel(), rows)))
        sums = self.kernel @ (onto_nodes @ np.column_stack([values * weights[:, None], weights]))
        return np.asarray(onto_nodes.T @ (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)))

    def influence(self, weights: Array, factors: Array) -> Array:
        """For each row of ``factors``, the derivatives of its sum with `plateau` in the weights."""
        events, staying = self._risk_sets(weights)
        plateau, total = self._at_nodes(events, staying)[:, None], staying + events
        on_staying = np.nan_to_num(plateau * events / (staying * total), posinf=0.0)
        earlier = np.cumsum(on_staying, axis=1) - on_staying
        on_event = earlier - np.nan_to_num(plateau / total, posinf=0.0)
        slopes = np.hstack([earlier + (1 - self.leaving) * on_staying, on_event])
        found = []
        for factor in factors:
            on_node = np.bincount(self.nodes.ravel(), (self.shares * factor).ravel())[:, None]
            on_cell = (self.kernel @ (on_node * slopes)).ravel()
            found.append((on_cell[self.cells] * self.shares).sum(axis=0))
        return np.array(found)
