"""Log-likelihoods in which each row sees a step baseline at one time, and an event its jump.

`terms` defines a row's log-likelihood f(inc, hazard, gap), and `core.information` the blocks that
are filled here. The latency predictor z'β multiplies the hazard H and adds to the gap g, so a
derivative in it is H ∂/∂H + ∂/∂g.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, Estimate, Sample, chunks
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.newton import ModelLikelihood, Optimum, maximise
from curemodels.estimation.core.numerics import add_at
from curemodels.estimation.stepwise.chain import ChainRule
from curemodels.estimation.stepwise.pieces import Pieces
from curemodels.estimation.stepwise.terms import RowLikelihood, SlotSums, by_level, tridiagonal
from curemodels.estimation.stepwise.timeline import LikelihoodRows, Timeline

CHUNK_ROWS = 8192  # keeps a chunk's temporary arrays in the processor's cache


class BaselineLikelihood(ModelLikelihood):
    """A likelihood of ``size`` coefficients, and of a baseline that steps along a timeline."""

    size: int
    timeline: Timeline

    def estimate(self, best: Optimum) -> Estimate:
        """The estimate that a search ended on."""
        params, levels = best.point[: self.size], self.levels(best.point)
        found = Estimate.at(best, params, self.timeline.times, levels)
        return replace(found, strata=self.timeline.strata)

    def profile(self, start: Array) -> tuple[Expansion, Factorisation, Array]:
        """Maximise over the baseline alone: the profile likelihood, its factors and the point."""
        best = maximise(self, start, 500, 1e-18, fixed=True)
        if best.problem or best.factorisation is None:
            raise UnsupportedError(f"No baseline fits these parameters: {best.problem}.")
        factors = best.factorisation
        score = factors.profile_score(best.expansion.gradient)
        return Expansion(best.expansion.value, score, factors.profile), factors, best.point

    def profiled(self, start: Array) -> Array:
        """These coefficients with the best baseline for them, as far as one is found."""
        return maximise(self, start, 500, 1e-18, fixed=True).point


class StepLikelihood(BaselineLikelihood):
    """A point is the coefficients, then the baseline's finite jumps; a step is in its levels."""

    def __init__(self, sample: Sample, ends_at_zero: bool | Array) -> None:
        self.sample, self.timeline = sample, Timeline(sample, ends_at_zero)
        self.visits = LikelihoodRows(sample, self.timeline)
        self.event = self.visits.event.astype(float)
        self.jumping = self.event * ~self.visits.ended  # the events at a finite jump
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.size: int = sample.covariates.family.start  # of the coefficients; the jumps follow

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> RowLikelihood:
        """The contributions of some rows."""
        raise NotImplementedError

    def point(self, params: Array, levels: Array) -> Array:
        jumps = self.timeline.jumps(levels[self.timeline.is_step])
        return np.append(params, np.where(jumps < np.inf, np.where(jumps > 0, jumps, 1e-8), 1.0))

    def levels(self, point: Array) -> Array:
        line, levels = self.timeline, np.full(len(self.timeline.times), np.inf)
        levels[line.is_step] = line.cumulative(line.slotted(point[self.size :]))[line.free]
        return levels

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self.visits, self.timeline)

    def chain(self, point: Array) -> ChainRule:
        """All rows at a point."""
        return ChainRule(self.visits, self.timeline, self._pieces, self.terms, point)

    def slope(self, point: Array) -> tuple[float, Array]:
        return self.chain(point).slope()

    def expand_plain(self, point: Array) -> Expansion:
        if self.sample.paths is not None:
            return self.chain(point).expand()
        size, line, visits = self.size, self.timeline, self.visits
        value, gradient, block = 0.0, np.zeros(size), np.zeros((size, size))
        # Column k sums over the rows in slot k. ``sums`` has the four that `tridiagonal` takes, and
        # then Σ w r f_H. The borders have a row for each coefficient, against levels and log jumps.
        sums, border = np.zeros((5, line.size)), SlotSums(visits.rows, line.size)
        gap_border = SlotSums(visits.rows, line.size)  # often unused
        jumps = line.slotted(point[size:], 1.0)
        levels, log_jumps = line.cumulative(line.slotted(point[size:])), np.log(jumps)
        chunk = len(visits.slot) if visits.rows.has_codes else CHUNK_ROWS  # sparse calls are dear
        for rows in chunks(len(visits.slot), chunk):
            part = visits.rows if chunk >= len(visits.slot) else visits.rows.take(rows)
            slot, w = visits.slot[rows], visits.weights[rows]
            incidence, latency = part.incidence, part.latency
            risk = np.exp(log_risk := latency.predictor(point))
            hazard, exposed = levels[slot] * risk, w * risk
            f = self.terms(rows, incidence.predictor(point), hazard, log_risk + log_jumps[slot])
            # Second derivatives of f, in the latency predictor and in each other variable.
            with_inc, with_hazard = f.inc_hazard * hazard, f.hazard + f.hazard_hazard * hazard
            with_gap = f.gap_gap
            add_at(sums[0], slot, w * f.gap)
            add_at(sums[3], slot, exposed * (risk * f.hazard_hazard))
            add_at(sums[4], slot, exposed * f.hazard)
            if f.inc_gap is not None:
                with_inc += f.inc_gap
                gap_border.add(incidence, slot, w * f.inc_gap)
            if f.hazard_gap is not None:
                with_hazard += f.hazard_gap
                with_gap = f.gap_gap + f.hazard_gap * hazard
                add_at(sums[2], slot, exposed * f.hazard_gap)
            with_itself = with_hazard * hazard
            if with_gap is not None:
                with_itself += with_gap
                add_at(sums[1], slot, w * f.gap_gap)
                gap_border.add(latency, slot, w * with_gap)
            value += w @ f.value
            gradient[incidence.place] += incidence.sums(w * f.inc)
            gradient[latency.place] += latency.sums(w * (f.hazard * hazard + f.gap))
            block[incidence.place, incidence.place] -= incidence.products(incidence, w * f.inc_inc)
            block[latency.place, incidence.place] -= latency.products(incidence, w * with_inc)
            block[latency.place, latency.place] -= latency.products(latency, w * with_itself)
            border.add(incidence, slot, -exposed * f.inc_hazard)
            border.add(latency, slot, -exposed * with_hazard)
        block[incidence.place, latency.place] = block[latency.place, incidence.place].T
        on_levels = border.total()
        if gap_border.is_used:
            on_levels = on_levels - by_level(gap_border.total() * (1 / jumps))
        gradient = np.append(gradient, (sums[4] + by_level(sums[0] / jumps))[line.free])
        band = tridiagonal(line, jumps, sums[:4])
        return Expansion(float(value), gradient, block, on_levels[:, line.free], *band)

    def move(self, point: Array, step: Array) -> Array:
        # A factor agrees with the step to first order, and keeps the jumps positive.
        jumps = point[self.size :]
        relative = self.timeline.jumps(step[self.size :]) / jumps
        factor = np.exp(np.clip(relative, -2, 2))
        return np.append(point[: self.size] + step[: self.size], jumps * factor)

    def linearise(self, point: Array) -> Linearisation:
        """Each subject's score, with the observed information."""
        solve = factorise(self.expand(point)).solve
        return Linearisation(self.size, self.chain(point).scores(), solve, solve)
