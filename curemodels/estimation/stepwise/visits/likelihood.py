"""The likelihood of a step baseline when events lie in intervals (Finkelstein 1986).

A row is known to pass the first a of the baseline's steps, and to have its event by step b. An
exact time has b = a + 1, as with discrete ties. Let c be the chance of cure and W = S - c what is
left to fail, a function of the incidence predictor and of the hazard H = r Λ. The row's chance is

    P = W(Λ_a) - W(Λ_b) for an event, and W(Λ_a) + c for a censored row,

and the derivatives of log P are P_x / P and P_xy / P - P_x P_y / P². A row joins two levels that
need not be neighbours, so the baseline's block is sparse but not banded.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Derivatives
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.split import as_sparse, stacked
from curemodels.estimation.stepwise.likelihood import BaselineLikelihood
from curemodels.estimation.stepwise.terms import SlotSums
from curemodels.estimation.stepwise.timeline import Timeline
from curemodels.estimation.stepwise.visits.active_set import CLOSED, BoundedExpansion
from curemodels.estimation.stepwise.visits.innermost import left_ends, timeline_of

_HARDLY_ANY = 2e-3  # a middling subject's W, over its first value, at which a curve may end early


class LeftToFail(NamedTuple):
    """W and its derivatives in the incidence predictor and the hazard."""

    value: Array
    inc: Array
    hazard: Array
    inc_inc: Array
    inc_hazard: Array
    hazard_hazard: Array


# From inc and a hazard: the two parts of survival, c and W.
SplitSurvival = Callable[[Array, Array], tuple[Derivatives, LeftToFail]]


class IntervalLikelihood(BaselineLikelihood):
    """A point is the coefficients, then a jump for each innermost interval; a step is in levels.

    If the curve ``ends_at_zero``, its last jump in each stratum is infinite. With None it does so
    where nobody is seen to outlast that step, as Kaplan-Meier's does.
    """

    def __init__(
        self, sample: Sample, split_survival: SplitSurvival, ends_at_zero: bool | None
    ) -> None:
        def locate() -> tuple[Timeline, Array]:
            line = timeline_of(sample)
            ends = (line.locate(t, sample.covariates)[0] for t in (left_ends(sample), sample.time))
            return line, np.array(list(ends))

        self.timeline, self.slots = sample.cached("intervals", locate)  # a and b, of shape (2, n)
        self.sample, self.split_survival, self.failed = sample, split_survival, sample.status > 0
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.size: int = sample.covariates.family.start
        line = self.timeline
        is_last = np.isin(np.arange(line.size) + 1, np.append(line.zeros, line.size))
        is_passed = np.bincount(self.slots[0], minlength=line.size) > 0
        may_end = ~is_passed if ends_at_zero is None else ends_at_zero
        self.is_closing = (is_last & may_end)[line.free]

    def _levels(self, jumps: Array) -> Array:
        return np.asarray(self.timeline.cumulative(self.timeline.slotted(jumps)))

    def levels(self, point: Array) -> Array:
        levels = self._levels(point[self.size :])[self.timeline.free]
        return np.where(levels < CLOSED, levels, np.inf)

    def point(self, params: Array, levels: Array) -> Array:
        return np.append(params, self.timeline.jumps(np.minimum(levels, CLOSED)))

    def start(self, params: Array, levels: Array | None, highest: float) -> Array:
        """A point at which every event has a chance, from earlier levels or from the rows alone.

        ``highest`` is the share of the curve's whole fall that the events are taken to make.
        """
        line, free = self.timeline, self.timeline.free
        if levels is not None:
            jumps = self.point(params, levels)[self.size :]
            jumps[jumps >= CLOSED] = 3.0  # other weights may need a curve to go on for longer
        else:
            weights = self.sample.weights[self.failed]
            counts = np.bincount(self._covering_steps(), weights, line.size)
            so_far, to_come = line.cumulative(counts), line.remaining(counts) - counts
            share = highest * so_far / (so_far + to_come + self.unit)
            jumps = line.jumps(-np.log1p(-share)[free]) * (counts[free] > 0)
        return np.append(params, np.where(self.is_closing, CLOSED, jumps))

    def _covering_steps(self) -> Array:
        """For each event a step within its interval, from as few steps as will do."""
        (first, last), size = self.slots[:, self.failed], self.timeline.size
        soonest = np.full(size + 1, size)  # the first right end among the events that pass a step
        np.minimum.at(soonest, first, last)
        following, steps = np.minimum.accumulate(soonest[::-1])[::-1].tolist(), [0]
        while (step := following[steps[-1]]) < size:
            steps.append(step)
        return np.array(steps)[np.searchsorted(steps, last, "right") - 1]

    def _parts(self, point: Array) -> tuple[Array, Derivatives, Array, Array, LeftToFail]:
        """P; its derivatives in inc; the risks and the hazards; and ± W at both ends, (2, n)."""
        risk = np.exp(self.sample.latency.predictor(point))
        levels = self._levels(point[self.size :])[self.slots]
        signs = np.array([np.ones(len(risk)), -1.0 * self.failed]) * (levels < CLOSED)
        hazard = np.where(signs != 0, levels * risk, 0.0)
        cure, left = self.split_survival(self.sample.incidence.predictor(point), hazard)
        left = LeftToFail(*(signs * part for part in left))
        own = left.value, left.inc, left.inc_inc
        pairs = zip(own, cure, strict=True)
        chance = Derivatives(*(w.sum(axis=0) + c * ~self.failed for w, c in pairs))
        return chance.value, chance, risk, hazard, left

    def expand_plain(self, point: Array) -> Expansion:
        chance, on_inc, risk, hazard, left = self._parts(point)
        sample, line, w = self.sample, self.timeline, self.sample.weights
        x, z, log = sample.incidence, sample.latency, on_inc.log()
        # Over P: derivatives in the latency predictor, and in the level at each end.
        slope, with_inc = left.hazard / chance, left.inc_hazard / chance
        with_risk = (left.hazard + hazard * left.hazard_hazard) / chance
        on_risk, on_level = (hazard * slope).sum(axis=0), risk * slope
        block = np.zeros((self.size, self.size))
        block[x.place, x.place] = -x.products(x, w * log.curvature)
        mixed = (hazard * with_inc).sum(axis=0) - log.slope * on_risk
        block[z.place, x.place] = -z.products(x, w * mixed)
        block[x.place, z.place] = block[z.place, x.place].T
        block[z.place, z.place] = z.products(z, w * (on_risk**2 - (hazard * with_risk).sum(axis=0)))
        border = SlotSums(sample.covariates, line.size)
        for end, slot in enumerate(self.slots):
            border.add(x, slot, w * (log.slope * on_level[end] - risk * with_inc[end]))
            border.add(z, slot, w * (on_risk * on_level[end] - risk * with_risk[end]))
        own = w * (on_level**2 - risk**2 * left.hazard_hazard / chance)
        diagonal = np.bincount(self.slots.ravel(), own.ravel(), line.size)
        baseline = self._baseline(diagonal[line.free], w * on_level.prod(axis=0))
        on_levels = np.bincount(self.slots.ravel(), (w * on_level).ravel(), line.size)[line.free]
        gradient = np.concatenate([x.sums(w * log.slope), z.sums(w * on_risk), on_levels])
        known = float(w @ log.value), gradient, block, border.total()[:, line.free]
        return BoundedExpansion(*known, baseline=baseline, jumps=point[self.size :], timeline=line)

    @cached_property
    def _cells(self) -> tuple[Array, Array, sparse.csr_array]:
        """The rows that join two levels; where their terms and the diagonal go; and the pattern."""
        size = len(self.is_closing)
        place = self.timeline.slotted(np.arange(size), -1)
        a, b = place[self.slots].astype(np.int64)
        joins, own = (a >= 0) & (b >= 0) & self.failed, np.arange(size)
        keys = [own * (size + 1), (a * size + b)[joins], (b * size + a)[joins]]
        cells, which = np.unique(np.concatenate(keys), return_inverse=True)
        starts = np.searchsorted(cells, np.arange(size + 1) * size)
        pattern = sparse.csr_array((np.ones(len(cells)), cells % size, starts), (size, size))
        return joins, which, pattern

    def _baseline(self, diagonal: Array, joint: Array) -> sparse.csr_array:
        joins, which, like = self._cells
        values = np.bincount(which, np.concatenate([diagonal, joint[joins], joint[joins]]))
        return sparse.csr_array((values, like.indices, like.indptr), like.shape)

    def move(self, point: Array, step: Array) -> Array:
        before = point[self.size :]
        jumps = before + self.timeline.jumps(step[self.size :])
        is_after_end = self._levels(before)[self.timeline.free] - before > CLOSED / 2
        jumps[(jumps < 1e-9 * before) | is_after_end] = 0.0
        jumps[before >= CLOSED] = CLOSED
        return self._ended_early(np.append(point[: self.size] + step[: self.size], jumps))

    def _ended_early(self, point: Array) -> Array:
        """The point with the last finite jump made infinite, where a level is running off.

        That is how the last interval's share goes to zero.
        """
        line, jumps = self.timeline, point[self.size :]
        levels, steps = self._levels(jumps)[line.free], np.flatnonzero(jumps > 0)
        last = steps[:-1][(jumps[steps[1:]] >= CLOSED) & (levels[steps[:-1]] < CLOSED)]
        hazards = np.append(0.0, levels[last])[:, None]
        left = self.split_survival(np.zeros(1), hazards)[1].value[:, 0]
        for step in last[left[1:] < _HARDLY_ANY * left[0]]:
            trial = point.copy()
            trial[self.size + steps[np.searchsorted(steps, step) + np.arange(2)]] = CLOSED, 0.0
            if self.sample.weights @ np.log(self._parts(trial)[0] / self._parts(point)[0]) >= 0:
                point = trial
        return point

    def linearise(self, point: Array) -> Linearisation:
        """Each row's score, with the information on the positive jumps."""
        chance, on_inc, risk, hazard, left = self._parts(point)
        sample, slope, line = self.sample, left.hazard / chance, self.timeline
        on_incidence = sample.incidence.scaled(on_inc.slope / chance)
        on_params = stacked(on_incidence, sample.latency.scaled((hazard * slope).sum(axis=0)))
        cells = np.tile(np.arange(len(sample)), 2), self.slots.ravel()
        on_levels = sparse.csr_array(((risk * slope).ravel(), cells), (len(sample), line.size))
        is_finite = np.append(np.ones(self.size, dtype=bool), np.isfinite(self.levels(point)))
        scores = sparse.hstack([as_sparse(on_params).T, on_levels[:, line.free]], "csc")
        factors = factorise(self.expand(point))

        def solve(vectors: Array) -> Array:
            whole = np.zeros((len(is_finite), *vectors.shape[1:]))
            whole[is_finite] = vectors
            return np.asarray(factors.solve(whole)[is_finite])

        return Linearisation(self.size, sparse.csr_array(scores[:, is_finite]), solve, solve)
