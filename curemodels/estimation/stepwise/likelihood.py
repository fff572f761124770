"""Log-likelihoods in which each row sees a step baseline at one time, and an event its jump."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, Estimate, Sample, chunks
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.newton import ModelLikelihood, Optimum, maximise
from curemodels.estimation.stepwise.chain import Chain, Pieces
from curemodels.estimation.stepwise.terms import Terms, banded, by_level
from curemodels.estimation.stepwise.timeline import Timeline, Visits

CHUNK_ROWS = 8192  # keeps a chunk's temporary arrays in the processor's cache


def _gather(sums: Any, slot: Array, factor: Array, rows: Iterable[Array], first: int = 0) -> None:
    """Add each row times ``factor``, by slot, to the rows of ``sums`` from ``first`` on."""
    for j, row in enumerate(rows, first):
        # An unpickled array has its own copy of the dtype, which makes add.at 30 times slower.
        np.add.at(sums[j], slot, (row * factor).view(float))


class StepLikelihood(ModelLikelihood):
    """A point is the coefficients, then the baseline's finite jumps; a step is in its levels."""

    def __init__(self, sample: Sample, closes: bool) -> None:
        self.sample, self.timeline = sample, Timeline(sample, closes)
        self.visits = Visits(sample, self.timeline)
        self.event = self.visits.event.astype(float)
        self.jumping = self.event * ~self.visits.ended  # the events at a finite jump
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.split = len(sample.x)
        self.size = self.split + len(sample.z)

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> Terms:
        """The contributions of some rows."""
        raise NotImplementedError

    def point(self, params: Array, levels: Array) -> Array:
        jumps = self.timeline.jumps(levels[self.timeline.is_step])
        jumps = np.nan_to_num(jumps, nan=1.0, posinf=1.0)
        return np.append(params, np.where(jumps > 0, jumps, 1e-8))

    def levels(self, point: Array) -> Array:
        line, levels = self.timeline, np.full(len(self.timeline.times), np.inf)
        levels[line.is_step] = line.cumulative(line.slotted(point[self.size :]))[line.free]
        return levels

    def estimate(self, best: Optimum) -> Estimate:
        """The estimate that a search ended on."""
        found = Estimate.at(
            best, best.point[: self.size], self.timeline.times, self.levels(best.point)
        )
        return replace(found, strata=self.timeline.strata)

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self.visits, self.timeline)

    def chain(self, point: Array) -> Chain:
        """All rows at a point."""
        return Chain(self.visits, self.timeline, self._pieces, self.terms, point)

    def slope(self, point: Array) -> tuple[float, Array]:
        return self.chain(point).slope()

    def expand_plain(self, point: Array) -> Expansion:
        if self.sample.paths is not None:
            return self.chain(point).expand()
        p, size, line, visits = self.split, self.size, self.timeline, self.visits
        value, gradient, block = 0.0, np.zeros(size), np.zeros((size, size))
        # Column k gathers the rows in slot k. The border has a row for each coefficient.
        border, on_level, on_gap = (np.zeros((count, line.size)) for count in (size, 2, 3))
        gap_border: dict[int, Array] = defaultdict(lambda: np.zeros(line.size))
        jumps = line.slotted(point[size:], 1.0)
        levels, log_jumps = line.cumulative(line.slotted(point[size:])), np.log(jumps)
        for rows in chunks(len(visits.slot), CHUNK_ROWS):
            part, slot, w = visits.rows.take(rows), visits.slot[rows], visits.weights[rows]
            x, z, lat = part.x, part.z, part.predictor("z", point[p:size])
            risk = np.exp(lat)
            hazard, exposed = levels[slot] * risk, w * risk
            t = self.terms(rows, part.predictor("x", point[:p]), hazard, lat + log_jumps[slot])
            inc_lat, bend = t.inc_hazard * hazard, t.hazard + t.hazard_hazard * hazard
            lat_gap = t.gap_gap
            _gather(on_level, slot, exposed, (t.hazard, risk * t.hazard_hazard))
            _gather(on_gap, slot, w, [t.gap])
            if t.gap_gap is not None:
                _gather(on_gap, slot, w, [t.gap_gap], 1)
            if t.inc_gap is not None:
                inc_lat += t.inc_gap
                _gather(gap_border, slot, w * t.inc_gap, x)
            if t.hazard_gap is not None:
                bend, lat_gap = bend + t.hazard_gap, t.gap_gap + t.hazard_gap * hazard
                _gather(on_gap, slot, exposed, [t.hazard_gap], 2)
            lat_lat = bend * hazard
            if lat_gap is not None:
                lat_lat += lat_gap
                _gather(gap_border, slot, w * lat_gap, z, p)
            value += w @ t.value
            gradient[:p] += x @ (w * t.inc)
            gradient[p:] += z @ (w * (t.hazard * hazard + t.gap))
            block[:p, :p] -= (x * (w * t.inc_inc)) @ x.T
            block[p:, :p] -= (z * (w * inc_lat)) @ x.T
            block[p:, p:] -= (z * (w * lat_lat)) @ z.T
            _gather(border, slot, -exposed * t.inc_hazard, x)
            _gather(border, slot, -exposed * bend, z, p)
        block[:p, p:] = block[p:, :p].T
        for j, sums in gap_border.items():
            border[j] -= by_level(sums / jumps)
        slope = on_level[0] + by_level(on_gap[0] / jumps)
        gradient = np.append(gradient, slope[line.free])
        band = banded(line, jumps, on_gap, on_level[1])
        return Expansion(float(value), gradient, block, border[:, line.free], *band)

    def move(self, point: Array, step: Array) -> Array:
        # A factor agrees with the step to first order, and keeps the jumps positive.
        jumps = point[self.size :]
        relative = self.timeline.jumps(step[self.size :]) / jumps
        factor = np.exp(np.clip(relative, -2, 2))
        return np.append(point[: self.size] + step[: self.size], jumps * factor)

    def profile(self, start: Array) -> tuple[Expansion, Factorisation, Array]:
        """Maximise over the baseline alone: the profile likelihood, its factors and the point."""
        best = maximise(self, start, 500, 1e-18, fixed=True)
        if best.problem or best.factorisation is None:
            raise UnsupportedError(f"No baseline fits these parameters: {best.problem}.")
        gradient, factors = best.expansion.gradient, best.factorisation
        score = gradient[: self.size] - factors.shift.T @ gradient[self.size :]
        return Expansion(best.expansion.value, score, factors.profile), factors, best.point

    def profiled(self, start: Array) -> Array:
        """These coefficients with the best baseline for them, as far as one is found."""
        return maximise(self, start, 500, 1e-18, fixed=True).point

    def linearise(self, point: Array) -> Linearisation:
        """Each subject's score, with the observed information."""
        solve = Factorisation(self.expand(point)).solve
        return Linearisation(self.size, self.chain(point).scores(), solve, solve)
