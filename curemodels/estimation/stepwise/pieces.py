"""The episodes of a likelihood's rows, laid out once for all steps of a search."""

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Covariates, chunks
from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.numerics import BLOCK_CELLS
from curemodels.estimation.core.sample import columns_at
from curemodels.estimation.core.split import (
    Matrix,
    is_split,
    ranges,
    stacked,
    sums_by,
    with_columns,
)
from curemodels.estimation.stepwise.timeline import LikelihoodRows, Timeline


class Pieces:
    """One piece for each episode, in the order of the rows and then of time.

    A piece meets the baseline from the ``slot`` of its row's piece before, up to its own. Most
    latency columns never change within a row, so those stay with the rows.

    Attributes
    ----------
    counts, first, last : (rows,), how many pieces each row has, and where they lie.
    is_changing : (q,), the latency columns that differ between some row's pieces.
    steady, changing : the other columns for each row, and these for each piece.
    """

    def __init__(self, visits: LikelihoodRows, timeline: Timeline) -> None:
        self.rows, self.slots = visits.rows, timeline.size
        rows, paths = self.rows, self.rows.paths
        self.counts = np.ones(rows.size, np.intp) if paths is None else paths.count + 1
        self.last = np.cumsum(self.counts) - 1
        self.first, self.size = self.last + 1 - self.counts, int(self.last[-1]) + 1
        self.slot, self.offset = visits.slot, rows.z_offset
        self.has_episodes = self.size > rows.size
        self.index_type = np.int32 if self.size + self.slots < 2**31 else np.int64  # for SciPy
        self.is_changing = np.zeros(len(rows.z), dtype=bool)
        self.steady, self.changing = rows.z, np.empty((0, self.size))
        if paths is None or not self.has_episodes:
            return
        # A last piece is not among the paths. It borrows the first of them, and is then mended.
        source = np.arange(self.size) + self.repeated(paths.first - self.first)
        source[self.last] = 0
        is_last, row = np.zeros(self.size, dtype=bool), self.repeated(np.arange(rows.size))
        is_last[self.last] = True
        self.slot = np.empty(self.size, dtype=np.intp)
        for part in chunks(self.size, BLOCK_CELLS / 16):  # these stay in the processor's cache
            owner, places, is_early = row[part], source[part], ~is_last[part]
            stratum = None if rows.stratum is None else rows.stratum[owner]
            strata = Covariates.none(len(owner), stratum=stratum)
            self.slot[part] = timeline.locate(paths.stop[places], strata)[0]
            change = (columns_at(paths.z, places) - columns_at(rows.z, owner)) * is_early
            self.is_changing |= np.any(ranges(change), axis=0)
        self.slot[self.last] = visits.slot
        self.steady = rows.z[~self.is_changing]
        early = columns_at(paths.z[self.is_changing], source)
        self.changing = with_columns(early, is_last, rows.z[self.is_changing])
        if rows.z_offset is not None:
            self.offset = with_columns(paths.offset[None, source], is_last, rows.z_offset)[0]

    @classmethod
    def of(cls, visits: LikelihoodRows, timeline: Timeline) -> "Pieces":
        """The pieces of all rows. A sample with episodes keeps them, for its errors."""
        if visits.rows.paths is None:
            return cls(visits, timeline)
        key = f"pieces, closed at {np.flatnonzero(~timeline.is_step).tolist()}"
        return timeline.sample.cached(key, lambda: cls(visits, timeline))

    @property
    def covariates(self) -> Covariates:
        """All latency columns, for each piece."""
        row = self.repeated(np.arange(self.rows.size))
        z = self.joined(columns_at(self.steady, row), self.changing)
        return Covariates(z[:0], z, z_offset=self.offset)

    def joined(self, of_steady: Matrix, of_changing: Matrix) -> Matrix:
        """Values for the two kinds of latency columns, in the order of the coefficients."""
        if not len(of_changing):
            return of_steady
        places = np.argsort(np.argsort(self.is_changing, kind="stable"))
        return stacked(of_steady, of_changing)[places]

    def predictor(self, point: Array) -> Array:
        """Each piece's latency predictor."""
        effects = point[self.rows.latency.place]
        found = self.repeated(effects[~self.is_changing] @ self.steady)
        if len(self.changing):
            found += effects[self.is_changing] @ self.changing
        return found if self.offset is None else found + self.offset

    def moments(self, weights: Array) -> Array:
        """The weighted products of the changing columns."""
        size = len(self.changing)
        found = np.zeros((size, size))
        for part in chunks(self.size, self.size if is_split(self.changing) else BLOCK_CELLS / 64):
            design = DesignMatrix(self.changing[:, part], slice(0, size))
            found += design.products(design, weights[part])
        return found

    def repeated(self, values: Array) -> Array:
        """Each row's value, for each of its pieces."""
        return np.repeat(values, self.counts) if self.has_episodes else values

    def by_row(self, values: Matrix) -> Matrix:
        """Sums over each row's pieces, along the last axis."""
        if is_split(values):
            return sums_by(values, self.repeated(np.arange(self.rows.size)), self.rows.size)
        return np.add.reduceat(values, self.first, axis=-1) if self.has_episodes else values

    def met(self, levels: Array) -> Array:
        """How much of a baseline, given by slot, each piece meets."""
        reached = levels.take(self.slot)
        if not self.has_episodes:
            return reached
        found = np.empty(self.size)
        np.subtract(reached[1:], reached[:-1], out=found[1:])
        found[self.first] = reached[self.first]
        return found

    def _less_next(self, values: Matrix) -> Matrix:
        """Each piece's values, less those of its row's next piece, which starts at its slot."""
        if is_split(values):
            is_early = np.ones(self.size)
            is_early[self.last] = 0.0
            return values - values[:, np.roll(np.arange(self.size), -1)] * is_early
        if not self.has_episodes:
            return values
        found = np.empty(values.shape)
        np.subtract(values[..., :-1], values[..., 1:], out=found[..., :-1])
        found[..., self.last] = values[..., self.last]
        return found

    def changing_by_row(self, weights: Array) -> Matrix:
        """`by_row` of the changing columns times weights. One at a time spares the memory."""
        if is_split(self.changing):
            return self.by_row(self.changing * weights)
        sums = [self.by_row(column * weights) for column in self.changing]
        return np.reshape(sums, (-1, self.rows.size))

    def on_levels(self, values: Matrix, weights: Array) -> Matrix:
        """The derivatives of ``(values * weights) @ met(levels)``, of shape (m, slots)."""
        if is_split(values):
            return sums_by(self._less_next(values * weights), self.slot, self.slots)
        sums = [np.bincount(self.slot, self._less_next(v * weights), self.slots) for v in values]
        return np.reshape(sums, (-1, self.slots))

    def on_levels_by_row(self, values: Array) -> sparse.csr_array:
        """Those of ``by_row(values * met(levels))``, of shape (rows, slots)."""
        # SciPy may merge the entries of one slot in place, so it gets copies.
        entries = self._less_next(values) if self.has_episodes else values.copy()
        cells = (c.astype(self.index_type) for c in (self.slot, np.append(self.first, self.size)))
        return sparse.csr_array((entries, *cells), (self.rows.size, self.slots))
