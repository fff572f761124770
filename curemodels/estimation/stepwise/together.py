"""Newton's method for several weightings of one small sample at once.

In a small sample most of a refit's time goes into calling NumPy, not into arithmetic. Here the B
weightings are the last axis of every array, so each call serves them all. The equations are those
of `terms` and `core.information`. There is no step halving: a weighting whose steps do not shrink
is given up, and left to the usual refit.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from curemodels.estimation.core import Array
from curemodels.estimation.core.newton import LARGEST_VARIANCE, LONG_DRIFT
from curemodels.estimation.stepwise.likelihood import StepLikelihood
from curemodels.estimation.stepwise.terms import by_level, tridiagonal

_LAST_GAIN = 1e-8  # the step with this gain leaves one below 1e-15
_MOST_STEPS = 10
_AS_COLUMN: Any = slice(None), None


class RefitsTogether:
    """For a likelihood with one baseline, and without episodes, codes or a penalty."""

    def __init__(self, likelihood: StepLikelihood) -> None:
        self.likelihood, self.visits = likelihood, likelihood.visits
        rows, slot, slots = self.visits.rows, self.visits.slot, likelihood.timeline.size
        self.x, self.z = rows.incidence, rows.latency

        def by_slot(columns: Array) -> Any:
            """The matrix that takes (n, B) values to their sums by column and slot."""
            places = np.add.outer(slots * np.arange(len(columns)), slot).ravel()
            cells = places, np.tile(np.arange(len(slot)), len(columns))
            return sparse.csr_array((columns.ravel(), cells), (len(columns) * slots, len(slot)))

        self.plain, self.on_x, self.on_z = map(by_slot, (np.ones((1, len(slot))), rows.x, rows.z))
        pairs = (rows.x, rows.x), (rows.z, rows.x), (rows.z, rows.z)
        self.pairs = [first[:, None] * second for first, second in pairs]

    def _terms(self, params: Array, jumps: Array) -> tuple[Any, Array, Array]:
        """Each row's derivatives, risk and hazard. ``jumps`` has a first slot that is unused."""
        inc, log_risk = (
            part.columns.T @ params[part.place]
            + (0 if part.offset is None else part.offset[:, None])
            for part in (self.x, self.z)
        )
        risk, slot = np.exp(log_risk), self.visits.slot
        hazard = np.vstack([0 * jumps[:1], np.cumsum(jumps[1:], axis=0)])[slot] * risk
        f = self.likelihood.terms(_AS_COLUMN, inc, hazard, log_risk + np.log(jumps)[slot])
        return f, risk, hazard

    def _step(self, params: Array, jumps: Array, w: Array) -> tuple[Array, Array, Array, Array]:
        """The steps in the coefficients and the levels, their gain, and the least information.

        The last is NaN where the baseline's block was not definite.
        """
        (f, risk, hazard), (size, count) = self._terms(params, jumps), params.shape
        x, z, exposed = self.x.place, self.z.place, w * risk
        gap_gap, hazard_gap = (0.0 if part is None else part for part in (f.gap_gap, f.hazard_gap))
        with_hazard = f.hazard + f.hazard_hazard * hazard + hazard_gap
        with_gap = gap_gap + hazard_gap * hazard
        curvatures = f.inc_inc, f.inc_hazard * hazard, with_hazard * hazard + with_gap
        block = np.empty((count, size, size))
        places = (x, x), (z, x), (z, z)
        for (a, b), pairs, values in zip(places, self.pairs, curvatures, strict=True):
            block[:, a, b] = -np.tensordot(w * values, pairs, (0, 2))
        block[:, x, z] = block[:, z, x].transpose(0, 2, 1)
        own = w * f.gap, w * gap_gap, exposed * hazard_gap, exposed * risk * f.hazard_hazard
        sums = np.array([self.plain @ values for values in own])
        safe, correction, beside = tridiagonal(self.likelihood.timeline, jumps, sums)
        on_levels = self.plain @ (exposed * f.hazard) + by_level((sums[0] / jumps).T).T
        parts = self.on_x @ (exposed * f.inc_hazard), self.on_z @ (exposed * with_hazard)
        sides = np.vstack([-parts[0], -parts[1], on_levels]).reshape(size + 1, -1, count)
        sides = sides.transpose(0, 2, 1)  # the border's rows and the gradient, (p + 1, B, slots)
        if f.gap_gap is not None:
            on_jumps = (self.on_z @ (w * with_gap)).reshape(-1, *jumps.shape) / jumps
            sides[z] -= by_level(on_jumps.transpose(0, 2, 1))
        sides = np.ascontiguousarray(sides[..., 1:])
        solved, is_exact = _solve_each((safe - correction).T, safe.T, beside.T, sides)
        reduced = sides.transpose(1, 0, 2) @ solved.transpose(1, 2, 0)
        on_risk = w * (f.hazard * hazard + f.gap)
        gradient = np.vstack([self.x.columns @ (w * f.inc), self.z.columns @ on_risk])
        profile, score = block - reduced[:, :-1, :-1], gradient.T - reduced[:, :-1, -1]
        is_lost = ~np.isfinite(profile.sum(axis=(1, 2)))
        profile[is_lost] = -np.eye(size)
        values, vectors = np.linalg.eigh(profile)
        step = np.einsum("bpq,bq->pb", vectors, np.einsum("bp,bpq->bq", score, vectors) / values)
        levels = solved[-1] - np.einsum("pb,pbk->bk", step, solved[:-1])
        gain = np.einsum("pb,bp->b", step, score) + reduced[:, -1, -1]
        return step, levels.T, gain, np.where(is_exact, values.min(axis=1, initial=np.inf), np.nan)

    def refits(self, start: Array, weights: Array) -> list[Array | None]:
        """From a point, the maximum under each row of positive weights; or None."""
        visits, size, count = self.visits, self.likelihood.size, len(weights)
        w = np.ascontiguousarray((weights[:, visits.owner] * visits.sign).T)
        unit = self.likelihood.unit
        params, jumps = start[:size, None], np.append(1.0, start[size:])[:, None]
        # One EM pass gives the jumps, which new weights change by large factors.
        f, risk, _ = self._terms(params, jumps)
        at_risk = np.cumsum((self.plain @ (w * risk * f.hazard))[::-1], axis=0)[::-1]
        jumps = np.vstack([np.ones(count), -(self.plain @ (w * f.gap))[1:] / at_risk[1:]])
        params, places, before = np.tile(params, count), np.arange(count), np.full(count, np.inf)
        found: list[Array | None] = [None] * count
        for _ in range(_MOST_STEPS):
            step, levels, gain, least = self._step(params, jumps, w)
            params = params + step
            jumps[1:] *= np.exp(np.clip(np.diff(levels, axis=0, prepend=0) / jumps[1:], -2, 2))
            is_sound = (gain < 2 * before) & ~(least * LARGEST_VARIANCE <= unit)
            drift = np.abs(step.T * self.likelihood.reach).max(axis=1, initial=0)
            is_done = (gain < _LAST_GAIN * unit) & (drift < LONG_DRIFT) & (least > 0)
            for j in np.flatnonzero(is_sound & is_done):
                found[places[j]] = np.append(params[:, j], jumps[1:, j])
            if not (left := is_sound & ~is_done).any():
                break
            params, jumps, w = params[:, left], jumps[:, left], w[:, left]
            places, before = places[left], gain[left]
        return found


def _solve_each(diagonal: Array, safe: Array, beside: Array, sides: Array) -> tuple[Array, Array]:
    """Solve B tridiagonal systems as one. One that is not definite takes its ``safe`` diagonal."""
    beside, is_exact = np.pad(beside, [(0, 0), (0, 1)]), np.ones(len(diagonal), dtype=bool)
    is_lost = ~np.isfinite(diagonal.sum(axis=1) + beside.sum(axis=1) + sides.sum(axis=(0, 2)))
    while True:
        diagonal[is_lost], beside[is_lost], sides[:, is_lost] = 1.0, 0.0, 0.0
        pivots, lower, failed = lapack.dpttrf(diagonal.ravel(), beside.ravel()[:-1])
        if not failed:
            break
        j = (failed - 1) // diagonal.shape[1]
        diagonal[j], is_lost[j], is_exact[j] = safe[j] * (1 + 1e-12), not is_exact[j], False
    solved = lapack.dpttrs(pivots, lower, sides.reshape(len(sides), -1).T)[0].T.reshape(sides.shape)
    solved[:, is_lost] = np.nan
    return solved, is_exact
