"""The chain rule for a step likelihood by sparse matrices: for episodes, scores and trends.

A row's hazard is a sum of *pieces*, one for each episode: a risk times the baseline's rise over the
episode. With f(inc, hazard, gap) as in `terms`, and Λ = 0 before a row's first piece,

    hazard_i = Σ_{pieces j of row i} exp(z_j'β) (Λ[slot_j] - Λ[slot_{j-1}]),

which is linear in the levels, with a sparse matrix ``on_hazard``. A *course* c_k, one number for
each slot, turns a latency effect β into c_k β at the k-th jump, as a test of trend needs.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, chunks
from curemodels.estimation.core.information import MOST_DENSE_STEPS, Expansion
from curemodels.estimation.core.numerics import BLOCK_CELLS
from curemodels.estimation.core.split import Matrix, as_sparse, products, stacked, sums_by
from curemodels.estimation.stepwise.pieces import Pieces
from curemodels.estimation.stepwise.terms import RowLikelihood, by_level, tridiagonal
from curemodels.estimation.stepwise.timeline import LikelihoodRows, Timeline

Contributions = Callable[[slice, Array, Array, Array], RowLikelihood]

# For each piece and coefficient, conjugate gradients cost about this many dense multiplications.
_DENSE_PRODUCTS = 200


class ChainRule:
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
        self.size = visits.rows.family.start
        self.jumps = timeline.slotted(point[self.size :], 1.0)
        latency = pieces.predictor(point)
        log_gap = latency[pieces.last] + np.log(self.jumps)[visits.slot]
        self.risk = np.exp(latency, out=latency)
        self.levels = timeline.cumulative(timeline.slotted(point[self.size :]))
        self._piece_hazards = self.risk * pieces.met(self.levels)
        self.hazard = pieces.by_row(self._piece_hazards)
        self.inc = self.incidence.predictor(point)
        found = terms(slice(None), self.inc, self.hazard, log_gap)
        self.terms = RowLikelihood(*(np.zeros(n) if part is None else part for part in found))

    @cached_property
    def on_hazard(self) -> sparse.csr_array:
        """The derivatives of each row's hazard in the baseline's slots."""
        return self.pieces.on_levels_by_row(self.risk)

    @cached_property
    def on_gap(self) -> sparse.csr_array:
        """Those of the logarithm of each event's gap."""
        rows = np.flatnonzero(self.visits.event & ~self.visits.ended)
        slot = self.visits.slot[rows]
        cells = np.array([np.tile(rows, 2), np.append(slot, slot - 1)], self.pieces.index_type)
        inverse, shape = 1 / self.jumps[slot], (len(self.hazard), self.timeline.size)
        return sparse.csr_array((np.append(inverse, -inverse), tuple(cells)), shape)

    def by_slot(self, values: Array) -> Array:
        """Sums over each slot's rows, for each of some arrays."""
        return np.asarray(sums_by(values, self.visits.slot, self.timeline.size))

    def _times_slopes(self, values: Array) -> Array:
        """The pieces' values, times the derivative of the log-likelihood in their hazards."""
        found = self.pieces.repeated(self.visits.weights * self.terms.hazard)
        found *= values
        return found

    def exposed(self, values: Array) -> Array:
        """For each slot, sums of the pieces' ``values`` over those who meet its hazard."""
        sums = self.pieces.on_levels(values, self._times_slopes(self.risk))
        return self.timeline.remaining(np.asarray(sums))

    def _hazards_along(self, course: Array | None) -> Array:
        """Each piece's hazard, if each jump is multiplied by ``course``."""
        if course is None:
            return self._piece_hazards
        line = self.timeline
        levels = line.cumulative(line.slotted((self.jumps * course)[line.free]))
        return np.asarray(self.risk * self.pieces.met(levels))

    def _moves(self, course: Array | None) -> tuple[Matrix, Matrix]:
        """The derivatives, (q, rows), of the hazard and the gap in effects along ``course``."""
        pieces, hazards, z = self.pieces, self._hazards_along(course), self.visits.rows.z
        steady = pieces.steady * (self.hazard if course is None else pieces.by_row(hazards))
        hazard = pieces.joined(steady, pieces.changing_by_row(hazards))
        return hazard, z if course is None else z * course[self.visits.slot]

    @cached_property
    def _steady(self) -> tuple[Matrix, Matrix]:
        return self._moves(None)

    def _second(self, course: Array | None) -> Array:
        """The hazard's own curvature in two effects, whose courses have this product."""
        pieces, is_changing = self.pieces, self.pieces.is_changing
        moves = (self._steady if course is None else self._moves(course))[0]
        with_steady = products(pieces.steady * (self.visits.weights * self.terms.hazard), moves)
        found = np.empty((len(moves), len(moves)))
        found[~is_changing], found[:, ~is_changing] = with_steady, with_steady.T
        own = pieces.moments(self._times_slopes(self._hazards_along(course)))
        found[np.ix_(is_changing, is_changing)] = own
        return found

    def effects(self, course: Array | None = None) -> tuple[Matrix, Array, Array, Matrix]:
        """For latency effects that follow ``course``, or are steady: each row's scores, and their
        derivatives in themselves, in the coefficients, and in the baseline's levels."""
        f, w, line = self.terms, self.visits.weights, self.timeline
        hazard, gap = self._steady if course is None else self._moves(course)
        on_hazard = (w * f.hazard_hazard) * hazard + (w * f.hazard_gap) * gap
        on_gap = (w * f.hazard_gap) * hazard + (w * f.gap_gap) * gap
        on_inc = (w * f.inc_hazard) * hazard + (w * f.inc_gap) * gap
        latency = products(on_hazard, self._steady[0]) + products(on_gap, self._steady[1])
        latency += self._second(course)
        pieces, baseline = self.pieces, on_hazard @ self.on_hazard + on_gap @ self.on_gap
        if course is None:
            own, steady = latency, (pieces.steady * (w * f.hazard)) @ self.on_hazard
            changing = pieces.on_levels(pieces.changing, self._times_slopes(self.risk))
            baseline += pieces.joined(steady, changing)
        else:
            own = products(on_hazard, hazard) + products(on_gap, gap) + self._second(course**2)
            on_jumps = line.slotted(course[line.free]) * self.exposed(pieces.covariates.z)
            baseline = np.asarray(baseline) + by_level(on_jumps)
        on_params = np.hstack([products(on_inc, self.incidence.columns), latency])
        return f.hazard * hazard + f.gap * gap, own, on_params, baseline[:, line.free]

    def slope(self) -> tuple[float, Array]:
        """The value, and its gradient in the coefficients."""
        f, w = self.terms, self.visits.weights
        pieces, latency = self.pieces, self.visits.rows.latency.sums(w * f.gap)
        latency[~pieces.is_changing] += pieces.steady @ (w * f.hazard * self.hazard)
        latency[pieces.is_changing] += pieces.changing @ self._times_slopes(self._piece_hazards)
        gradient = np.append(self.incidence.sums(w * f.inc), latency)
        return float(w @ f.value), gradient

    def by_subject(self, scores: Array) -> Array:
        """Sum a row of scores for each visit into one for each subject."""
        visits = self.visits
        if np.array_equal(visits.owner, np.arange(len(self.timeline.sample))):
            return scores
        cells = (visits.owner, np.arange(len(visits.owner)))
        return sparse.csr_array((visits.sign, cells)) @ scores  # type: ignore[no-any-return]

    def scores(self) -> sparse.csr_array:
        """Each subject's score in the coefficients and the baseline's levels."""
        f, (hazard, gap) = self.terms, self._steady
        params = stacked(self.incidence.scaled(f.inc), f.hazard * hazard + f.gap * gap)
        on_hazard = self.pieces.on_levels_by_row(self.risk * self.pieces.repeated(f.hazard))
        on_gap, found = sparse.csr_array(self.on_gap * f.gap[:, None]), []
        # Each of SciPy's steps makes a copy, so they take a few rows at a time.
        for rows in chunks(len(self.hazard), BLOCK_CELLS / 4 * len(self.hazard) / self.pieces.size):
            baseline = (on_hazard[rows] + on_gap[rows])[:, self.timeline.free]
            both = [sparse.csr_array(as_sparse(params[:, rows]).T), baseline]
            found.append(sparse.hstack(both, format="csr"))
        del on_hazard
        scores, found = sparse.vstack(found, format="csr"), []
        return sparse.csr_array(self.by_subject(scores))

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
        return Expansion(float(w @ f.value), gradient, block, border, *band, self._block())

    def _block(self) -> Callable[[Array], Array] | Array:
        """The baseline's block, A' U A + D, where A is `on_hazard` and D comes from the events.

        A subject with many episodes fills A' U A, so with many steps only its products are given.
        """
        f, w, free = self.terms, self.visits.weights, self.timeline.free
        b, curvature = self.on_gap, w * -f.hazard_hazard
        rest = b.T @ (b * (w * (f.gap - f.gap_gap))[:, None])
        if np.any(f.hazard_gap):
            mixed = sparse.csr_array((b * (w * -f.hazard_gap)[:, None]).T) @ self.on_hazard  # type: ignore[operator]
            rest = rest + mixed + mixed.T
        rows, steps = np.flatnonzero(curvature), self.timeline.size
        effort = _DENSE_PRODUCTS * self.pieces.size * (self.size + 1)
        if steps > MOST_DENSE_STEPS or len(rows) * steps**2 > effort:
            a, rest = self.on_hazard[rows][:, free], sparse.csr_array(rest)[free][:, free]
            first = sparse.csr_array(a.T)
            a.data *= np.repeat(curvature[rows], np.diff(a.indptr))
            return lambda columns: first @ (a @ columns) + rest @ columns
        block = rest.toarray()
        for part in chunks(len(rows), BLOCK_CELLS / 8 / steps):
            a = self.on_hazard[rows[part]]
            met = slice(a.indices.min(), a.indices.max() + 1)  # the rows are in the order of slots
            a = a.toarray()[:, met]
            block[met, met] += a.T @ (a * curvature[rows[part], None])
        return np.asarray(block[free][:, free])
