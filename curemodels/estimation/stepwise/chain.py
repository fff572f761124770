"""The chain rule for a step likelihood by sparse matrices: for episodes, scores and trends.

A row's hazard is a sum of *pieces*, each a risk times the baseline in one slot. A row without
episodes has one piece. With f(inc, hazard, gap) as in `terms`,

    hazard_i = Σ_{pieces j of row i} sign_j exp(z_j'β) Λ[slot_j],

which is linear in the levels, with a sparse matrix ``on_hazard``. A *course* c_k, one number for
each slot, turns a latency effect β into c_k β at the k-th jump, as a test of trend needs.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.split import (
    Matrix,
    as_sparse,
    products,
    side_by_side,
    stacked,
    sums_by,
)
from curemodels.estimation.stepwise.terms import RowLikelihood, by_level, tridiagonal
from curemodels.estimation.stepwise.timeline import LikelihoodRows, Timeline

Contributions = Callable[[slice, Array, Array, Array], RowLikelihood]


class Pieces(NamedTuple):
    """Each row's own piece, and then two for each change of its covariates."""

    row: Array
    slot: Array
    sign: Array
    covariates: Covariates

    @classmethod
    def of(cls, visits: LikelihoodRows, timeline: Timeline) -> "Pieces":
        """The pieces of all rows."""
        rows = visits.rows
        own = np.arange(rows.size), visits.slot, np.ones(rows.size)
        if rows.paths is None:
            return cls(*own, rows)
        changes = rows.changes()
        others = changes.covariates
        more = changes.owner, timeline.locate(changes.time, others)[0], changes.sign
        offset = None if rows.z_offset is None else np.append(rows.z_offset, others.z_offset)
        z = side_by_side(rows.z, others.z)
        row, slot, sign = map(np.append, own, more)
        return cls(row, slot, sign, Covariates(z[:0], z, z_offset=offset))


class Chain:
    """The likelihood at one point."""

    def __init__(
        self,
        visits: LikelihoodRows,
        timeline: Timeline,
        pieces: Pieces,
        terms: Contributions,
        point: Array,
    ) -> None:
        self.visits, self.timeline, self.pieces = visits, timeline, pieces
        self.incidence, n = visits.rows.incidence, len(visits.slot)
        columns, _, offset = pieces.covariates.latency  # of the pieces, in the rows' place
        self.latency = DesignMatrix(columns, visits.rows.latency.place, offset)
        self.size = visits.rows.family.start
        self.jumps = timeline.slotted(point[self.size :], 1.0)
        latency = self.latency.predictor(point)
        self.risk = pieces.sign * np.exp(latency)
        self.levels = timeline.cumulative(timeline.slotted(point[self.size :]))
        self.hazard = np.bincount(pieces.row, self.risk * self.levels[pieces.slot])
        log_gap = latency[:n] + np.log(self.jumps)[visits.slot]
        self.inc = self.incidence.predictor(point)
        found = terms(slice(None), self.inc, self.hazard, log_gap)
        self.terms = RowLikelihood(*(np.zeros(n) if part is None else part for part in found))

    @cached_property
    def on_hazard(self) -> sparse.csr_array:
        """The derivatives of each row's hazard in the baseline's slots."""
        shape = (len(self.hazard), self.timeline.size)
        return sparse.csr_array((self.risk, (self.pieces.row, self.pieces.slot)), shape)

    @cached_property
    def on_gap(self) -> sparse.csr_array:
        """Those of the logarithm of each event's gap."""
        rows = np.flatnonzero(self.visits.event & ~self.visits.ended)
        slot = self.visits.slot[rows]
        cells, inverse = (np.tile(rows, 2), np.append(slot, slot - 1)), 1 / self.jumps[slot]
        return sparse.csr_array((np.append(inverse, -inverse), cells), self.on_hazard.shape)

    def by_slot(self, values: Array) -> Array:
        """Sums over each slot's rows, for each of some arrays."""
        return np.asarray(sums_by(values, self.visits.slot, self.timeline.size))

    @cached_property
    def _on_levels(self) -> Array:
        """For each piece, the derivative of the log-likelihood in the level that it sees."""
        return (self.visits.weights * self.terms.hazard)[self.pieces.row] * self.risk

    def exposed(self, values: Array) -> Array:
        """For each slot, sums of the pieces' ``values`` over those who meet its hazard."""
        sums = sums_by(values * self._on_levels, self.pieces.slot, self.timeline.size)
        return self.timeline.remaining(np.asarray(sums))

    def _levels_along(self, course: Array) -> Array:
        """The level that each piece sees, if each jump is multiplied by ``course``."""
        line = self.timeline
        return line.cumulative(line.slotted((self.jumps * course)[line.free]))[self.pieces.slot]

    def _moves(self, course: Array) -> tuple[Matrix, Matrix]:
        """The derivatives, (q, rows), of the hazard and the gap in effects along ``course``."""
        on_pieces = self.latency.scaled(self.risk * self._levels_along(course))
        hazard = sums_by(on_pieces, self.pieces.row, len(self.hazard))
        return hazard, self.visits.rows.latency.scaled(course[self.visits.slot])

    @cached_property
    def _steady(self) -> tuple[Matrix, Matrix]:
        return self._moves(np.ones(self.timeline.size))

    def _second(self, course: Array) -> Array:
        """The hazard's own curvature in two effects, whose courses have this product."""
        return self.latency.products(self.latency, self._on_levels * self._levels_along(course))

    def effects(self, course: Array | None = None) -> tuple[Matrix, Array, Array, Matrix]:
        """For latency effects that follow ``course``, or are steady: each row's scores, and their
        derivatives in themselves, in the coefficients, and in the baseline's levels."""
        f, w, line = self.terms, self.visits.weights, self.timeline
        hazard, gap = self._steady if course is None else self._moves(course)
        on_hazard = (w * f.hazard_hazard) * hazard + (w * f.hazard_gap) * gap
        on_gap = (w * f.hazard_gap) * hazard + (w * f.gap_gap) * gap
        on_inc = (w * f.inc_hazard) * hazard + (w * f.inc_gap) * gap
        baseline = on_hazard @ self.on_hazard + on_gap @ self.on_gap
        latency = products(on_hazard, self._steady[0]) + products(on_gap, self._steady[1])
        if course is None:
            own = latency = latency + self._second(np.ones(line.size))
            baseline += sums_by(self.latency.scaled(self._on_levels), self.pieces.slot, line.size)
        else:
            latency += self._second(course)
            own = products(on_hazard, hazard) + products(on_gap, gap) + self._second(course**2)
            on_jumps = line.slotted(course[line.free]) * self.exposed(self.latency.columns)
            baseline = np.asarray(baseline) + by_level(on_jumps)
        on_params = np.hstack([products(on_inc, self.incidence.columns), latency])
        return f.hazard * hazard + f.gap * gap, own, on_params, baseline[:, line.free]

    def slope(self) -> tuple[float, Array]:
        """The value, and its gradient in the coefficients."""
        f, w = self.terms, self.visits.weights
        on_risk = self._on_levels * self.levels[self.pieces.slot]
        on_risk[: len(w)] += w * f.gap
        gradient = np.append(self.incidence.sums(w * f.inc), self.latency.sums(on_risk))
        return float(w @ f.value), gradient

    def by_subject(self, scores: Array) -> Array:
        """Sum a row of scores for each visit into one for each subject."""
        visits = self.visits
        cells = (visits.owner, np.arange(len(visits.owner)))
        return sparse.csr_array((visits.sign, cells)) @ scores  # type: ignore[no-any-return]

    def scores(self) -> sparse.csr_array:
        """Each subject's score in the coefficients and the baseline's levels."""
        f, (hazard, gap) = self.terms, self._steady
        params = stacked(self.incidence.scaled(f.inc), f.hazard * hazard + f.gap * gap)
        baseline = self.on_hazard * f.hazard[:, None] + self.on_gap * f.gap[:, None]
        parts = [as_sparse(params).T, sparse.csr_array(baseline)[:, self.timeline.free]]
        return sparse.csr_array(self.by_subject(sparse.hstack(parts, format="csr")))

    def expand(self) -> Expansion:
        """The value and two derivatives, whose baseline block episodes keep from being banded."""
        f, w, x, free = self.terms, self.visits.weights, self.incidence, self.timeline.free
        scores, _, latency, on_baseline = self.effects()
        on_levels = x.scaled(w * f.inc_hazard) @ self.on_hazard
        on_levels += x.scaled(w * f.inc_gap) @ self.on_gap
        incidence = np.hstack([x.products(x, w * f.inc_inc), latency[:, x.place].T])
        block, border = -np.vstack([incidence, latency]), -stacked(on_levels[:, free], on_baseline)
        slope = (w * f.hazard) @ self.on_hazard + (w * f.gap) @ self.on_gap
        # The banded stand-in puts all of a row's hazard at its own time.
        risk = np.nan_to_num(self.hazard / self.levels[self.visits.slot])
        parts = np.array([f.gap, f.gap_gap, f.hazard_gap * risk, f.hazard_hazard * risk**2])
        gradient = np.concatenate([x.sums(w * f.inc), scores @ w, slope[free]])
        band = tridiagonal(self.timeline, self.jumps, self.by_slot(w * parts))
        return Expansion(float(w @ f.value), gradient, block, border, *band, self._times_block)

    @cached_property
    def _block(self) -> tuple[sparse.csr_array, ...]:
        """The baseline's block, as A'C + D. A subject with many episodes would fill A'A."""
        f, w, free = self.terms, self.visits.weights[:, None], self.timeline.free
        a, b = self.on_hazard[:, free], self.on_gap[:, free]
        mixed = b * (w * -f.hazard_gap[:, None])  # type: ignore[index]
        c = a * (w * -f.hazard_hazard[:, None]) + mixed
        d = b.T @ (b * (w * (f.gap - f.gap_gap)[:, None])) + mixed.T @ a
        parts = tuple(map(sparse.csr_array, (a.T, c, d)))
        for part in parts:
            part.eliminate_zeros()
        return parts

    def _times_block(self, columns: Array) -> Array:
        first, second, rest = self._block
        return np.asarray(first @ (second @ columns) + rest @ columns)
