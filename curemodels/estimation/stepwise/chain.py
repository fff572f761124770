"""The chain rule for a step likelihood by sparse matrices: for episodes, scores and trends.

A row's hazard is a sum of *pieces*, each a risk times the baseline in one slot. A row without
episodes has one piece.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.stepwise.terms import Terms, banded, by_level
from curemodels.estimation.stepwise.timeline import Timeline, Visits

Contributions = Callable[[slice, Array, Array, Array], Terms]


class Pieces(NamedTuple):
    """Each row's own piece, and then two for each change of its covariates."""

    row: Array
    slot: Array
    sign: Array
    covariates: Covariates

    @classmethod
    def of(cls, visits: Visits, timeline: Timeline) -> "Pieces":
        """The pieces of all rows."""
        rows = visits.rows
        own = np.arange(rows.size), visits.slot, np.ones(rows.size)
        if rows.paths is None:
            return cls(*own, rows)
        changes = rows.changes()
        others = changes.covariates
        more = changes.owner, timeline.locate(changes.time, others)[0], changes.sign
        offset = None if rows.z_offset is None else np.append(rows.z_offset, others.z_offset)
        z = np.hstack([rows.z, others.z])
        row, slot, sign = map(np.append, own, more)
        return cls(row, slot, sign, Covariates(z[:0], z, z_offset=offset))


class Chain:
    """The likelihood at one point."""

    def __init__(
        self, visits: Visits, timeline: Timeline, pieces: Pieces, terms: Contributions, point: Array
    ) -> None:
        self.visits, self.timeline, self.pieces = visits, timeline, pieces
        p, n = len(visits.rows.x), len(visits.slot)
        self.size = p + len(visits.rows.z)
        self.jumps = timeline.slotted(point[self.size :], 1.0)
        latency = pieces.covariates.predictor("z", point[p : self.size])
        self.risk = pieces.sign * np.exp(latency)
        self.levels = timeline.cumulative(timeline.slotted(point[self.size :]))
        self.hazard = np.bincount(pieces.row, self.risk * self.levels[pieces.slot])
        log_gap = latency[:n] + np.log(self.jumps)[visits.slot]
        self.inc = visits.rows.predictor("x", point[:p])
        found = terms(slice(None), self.inc, self.hazard, log_gap)
        self.terms = Terms(*(np.zeros(n) if part is None else part for part in found))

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

    def _by(self, index: Array, values: Array, size: int) -> Array:
        return np.array([np.bincount(index, v, size) for v in values]).reshape(-1, size)

    def by_slot(self, values: Array) -> Array:
        """Sums over each slot's rows, for each of some arrays."""
        return self._by(self.visits.slot, values, self.timeline.size)

    def exposed(self, values: Array) -> Array:
        """For each slot, sums of the pieces' ``values`` over those who meet its hazard."""
        pull = (self.visits.weights * self.terms.hazard)[self.pieces.row] * self.risk
        return self.timeline.remaining(
            self._by(self.pieces.slot, values * pull, self.timeline.size)
        )

    def _moves(self, course: Array) -> tuple[Array, Array]:
        """How the hazard and the log gap move with effects that follow ``course``."""
        (row, slot, _, pieces), visits = self.pieces, self.visits
        levels = self.timeline.cumulative(
            self.timeline.slotted((self.jumps * course)[self.timeline.free])
        )
        hazard = self._by(row, pieces.z * (self.risk * levels[slot]), len(self.hazard))
        return hazard, visits.rows.z * course[visits.slot]

    @cached_property
    def _steady(self) -> tuple[Array, Array]:
        return self._moves(np.ones(self.timeline.size))

    def _second(self, course: Array) -> Array:
        """The hazard's own curvature in two effects, whose courses have this product."""
        row, slot, _, pieces = self.pieces
        levels = self.timeline.cumulative(
            self.timeline.slotted((self.jumps * course)[self.timeline.free])
        )
        pull = (self.visits.weights * self.terms.hazard)[row] * self.risk * levels[slot]
        return np.asarray((pieces.z * pull) @ pieces.z.T)

    def effects(self, course: Array | None = None) -> tuple[Array, Array, Array]:
        """For latency effects that follow ``course``, or are steady: each row's scores, their
        derivatives in themselves, and those in the coefficients and the baseline's levels."""
        t, w, rows = self.terms, self.visits.weights, self.visits.rows
        hazard, gap = self._steady if course is None else self._moves(course)
        course = np.ones(self.timeline.size) if course is None else course
        on_hazard = w * (t.hazard_hazard * hazard + t.hazard_gap * gap)
        on_gap = w * (t.hazard_gap * hazard + t.gap_gap * gap)
        on_jumps = self.timeline.slotted(course[self.timeline.free]) * self.exposed(
            self.pieces.covariates.z
        )
        baseline = on_hazard @ self.on_hazard + on_gap @ self.on_gap + by_level(on_jumps)
        cross = [
            (w * (t.inc_hazard * hazard + t.inc_gap * gap)) @ rows.x.T,
            on_hazard @ self._steady[0].T + on_gap @ rows.z.T + self._second(course),
            baseline[:, self.timeline.free],
        ]
        own = on_hazard @ hazard.T + on_gap @ gap.T + self._second(course**2)
        return t.hazard * hazard + t.gap * gap, own, np.hstack(cross)

    def slope(self) -> tuple[float, Array]:
        """The value, and its gradient in the coefficients."""
        t, w, (row, slot, _, pieces) = self.terms, self.visits.weights, self.pieces
        on_risk = (w * t.hazard)[row] * self.risk * self.levels[slot]
        on_risk[: len(w)] += w * t.gap
        return float(w @ t.value), np.append(self.visits.rows.x @ (w * t.inc), pieces.z @ on_risk)

    def by_subject(self, scores: Array) -> Array:
        """Sum a row of scores for each visit into one for each subject."""
        visits = self.visits
        cells = (visits.owner, np.arange(len(visits.owner)))
        return sparse.csr_array((visits.sign, cells)) @ scores  # type: ignore[no-any-return]

    def scores(self) -> sparse.csr_array:
        """Each subject's score in the coefficients and the baseline's levels."""
        t, rows = self.terms, self.visits.rows
        params = np.vstack([rows.x * t.inc, t.hazard * self._steady[0] + t.gap * rows.z]).T
        baseline = self.on_hazard * t.hazard[:, None] + self.on_gap * t.gap[:, None]
        parts = [sparse.csr_array(params), sparse.csr_array(baseline)[:, self.timeline.free]]
        return sparse.csr_array(self.by_subject(sparse.hstack(parts, format="csr")))

    def expand(self) -> Expansion:
        """The value and two derivatives, with a baseline block that is not banded."""
        t, w, x, free = self.terms, self.visits.weights, self.visits.rows.x, self.timeline.free
        scores, _, latency = self.effects()
        on_levels = (x * (w * t.inc_hazard)) @ self.on_hazard + (x * (w * t.inc_gap)) @ self.on_gap
        incidence = [(x * (w * t.inc_inc)) @ x.T, latency[:, : len(x)].T, on_levels[:, free]]
        information = -np.vstack([np.hstack(incidence), latency])
        slope = (w * t.hazard) @ self.on_hazard + (w * t.gap) @ self.on_gap
        # The banded stand-in puts all of a row's hazard at its own time.
        risk = np.nan_to_num(self.hazard / self.levels[self.visits.slot])
        sums = self.by_slot(
            w * np.array([t.gap, t.gap_gap, t.hazard_gap * risk, t.hazard_hazard * risk**2])
        )
        gradient = np.concatenate([x @ (w * t.inc), scores @ w, slope[free]])
        block, border = np.hsplit(information, [self.size])
        band = banded(self.timeline, self.jumps, sums[:3], sums[3])
        return Expansion(float(w @ t.value), gradient, block, border, *band, self._times_block)

    @cached_property
    def _block(self) -> tuple[sparse.csr_array, ...]:
        """The baseline's block, as A'C + D. A subject with many episodes would fill A'A."""
        t, w, free = self.terms, self.visits.weights[:, None], self.timeline.free
        a, b = self.on_hazard[:, free], self.on_gap[:, free]
        mixed = b * (w * -t.hazard_gap[:, None])  # type: ignore[index]
        c = a * (w * -t.hazard_hazard[:, None]) + mixed
        d = b.T @ (b * (w * (t.gap - t.gap_gap)[:, None])) + mixed.T @ a
        parts = tuple(map(sparse.csr_array, (a.T, c, d)))
        for part in parts:
            part.eliminate_zeros()
        return parts

    def _times_block(self, columns: Array) -> Array:
        first, second, rest = self._block
        return np.asarray(first @ (second @ columns) + rest @ columns)
