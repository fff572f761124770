"""Log-likelihoods in which each row sees a step baseline at one time, and an event its jump."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, Estimate, Estimator, Sample, Settings, chunks
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.links import Smooth
from curemodels.estimation.core.newton import Objective, Optimum, maximise

CHUNK_ROWS = 8192  # keeps a chunk's temporary arrays in the processor's cache


class Terms(NamedTuple):
    """Each row's log-likelihood and its derivatives; None stands for zero.

    The variables are the incidence predictor, the row's cumulative hazard at its time, and the
    logarithm of the gap by which that hazard jumps there.
    """

    value: Array
    inc: Array
    hazard: Array
    gap: Array
    inc_inc: Array
    inc_hazard: Array
    hazard_hazard: Array
    gap_gap: Array | None = None
    inc_gap: Array | None = None
    hazard_gap: Array | None = None


class RowState(NamedTuple):
    """Some rows at a point."""

    terms: Terms
    risk: Array
    hazard: Array


def log_expm1(log_x: Array) -> Smooth:
    """log(exp(x) - 1) as a function of log x."""
    x = np.exp(np.clip(log_x, -300, 300))
    mass = -np.expm1(-x)
    slope = x / mass
    return Smooth(x + np.log(mass), slope, slope - slope * slope * (1 - mass))


class StepLikelihood(Objective):
    """A point is the coefficients, then the baseline's jumps; a step is in its levels.

    If the curve ``closes``, its last jump is infinite, and so is not part of the point.
    """

    def __init__(self, sample: Sample, closes: bool) -> None:
        self.sample, self.closes = sample, closes
        self.count = len(sample.starts) - closes
        self.step = np.minimum(sample.step, self.count) if closes else sample.step
        self.ended = sample.step > self.count
        self.event = sample.event.astype(float)
        self.jumping = self.event * ~self.ended  # the events at a finite jump
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.split = len(sample.x)
        self.size = self.split + len(sample.z)

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> Terms:
        """The contributions of some rows."""
        raise NotImplementedError

    def point(self, params: Array, levels: Array) -> Array:
        """The point with these coefficients, and this baseline at the event times."""
        jumps = np.nan_to_num(np.diff(levels[: self.count], prepend=0.0), nan=1.0, posinf=1.0)
        return np.append(params, np.where(jumps > 0, jumps, 1e-8))

    def estimate(self, best: Optimum) -> Estimate:
        """The estimate that a search ended on."""
        params, jumps = np.split(best.point, [self.size])
        levels = np.append(np.cumsum(jumps), [np.inf] * self.closes)
        return Estimate.at(best, params, self.sample.event_times, levels)

    def _baseline(self, point: Array) -> tuple[Array, Array]:
        """The levels and log jumps, from step 0, which lies before the first event."""
        jumps = point[self.size :]
        return np.append(0.0, np.cumsum(jumps)), np.append(0.0, np.log(jumps))

    def _state(self, point: Array, rows: slice, levels: Array, log_jumps: Array) -> RowState:
        inc = point[: self.split] @ self.sample.x[:, rows]
        lat = point[self.split : self.size] @ self.sample.z[:, rows]
        risk, step = np.exp(lat), self.step[rows]
        hazard = levels[step] * risk
        return RowState(self.terms(rows, inc, hazard, lat + log_jumps[step]), risk, hazard)

    def state(self, point: Array) -> RowState:
        """All rows at a point."""
        return self._state(point, slice(None), *self._baseline(point))

    def by_step(self, values: Array) -> Array:
        """Sums over the rows of each free step."""
        return np.bincount(self.step, values, self.count + 1)[1:]

    def expand(self, point: Array) -> Expansion:
        p, size, jumps = self.split, self.size, point[self.size :]
        value, gradient, block = 0.0, np.zeros(size), np.zeros((size, size))
        # Column k gathers the rows at step k. The first rows are borders, by coefficient.
        on_level, on_gap = (np.zeros((size + extra, self.count + 1)) for extra in (2, 3))
        baseline = self._baseline(point)
        for rows in chunks(len(self.sample), CHUNK_ROWS):
            x, z, w = self.sample.x[:, rows], self.sample.z[:, rows], self.sample.weights[rows]
            t, risk, hazard = self._state(point, rows, *baseline)
            exposed = w * risk
            inc_lat, bend = t.inc_hazard * hazard, t.hazard + t.hazard_hazard * hazard
            gaps, lat_gap = {size: w * t.gap}, t.gap_gap
            if t.inc_gap is not None and t.hazard_gap is not None:
                inc_lat, bend = inc_lat + t.inc_gap, bend + t.hazard_gap
                lat_gap = t.gap_gap + t.hazard_gap * hazard
                gaps |= {**dict(enumerate(x * (w * t.inc_gap))), size + 2: exposed * t.hazard_gap}
            lat_lat = bend * hazard
            if lat_gap is not None:
                lat_lat += lat_gap
                gaps |= {**dict(enumerate(z * (w * lat_gap), p)), size + 1: w * t.gap_gap}
            value += w @ t.value
            gradient[:p] += x @ (w * t.inc)
            gradient[p:] += z @ (w * (t.hazard * hazard + t.gap))
            block[:p, :p] -= (x * (w * t.inc_inc)) @ x.T
            block[p:, :p] -= (z * (w * inc_lat)) @ x.T
            block[p:, p:] -= (z * (w * lat_lat)) @ z.T

            first, last = self.step[rows][[0, -1]]
            local, span = self.step[rows] - first, slice(first, last + 1)
            levels = (*(x * (exposed * t.inc_hazard)), *(z * (exposed * bend)), exposed * t.hazard)
            for j, term in enumerate((*levels, exposed * risk * t.hazard_hazard)):
                on_level[j, span] += np.bincount(local, term)
            for j, term in gaps.items():
                on_gap[j, span] += np.bincount(local, term)
        block[:p, p:] = block[p:, :p].T
        slope, bend, mixed = on_gap[size:, 1:] / jumps
        off = (bend - slope) / jumps + mixed
        border = -on_level[:size, 1:]
        if lat_gap is not None:
            border -= by_level(on_gap[:size, 1:] / jumps)
        return Expansion(
            float(value),
            np.append(gradient, on_level[size, 1:] + by_level(slope)),
            block,
            border,
            -off - np.append(off[1:], 0.0)[: len(off)],
            on_level[size + 1, 1:] + by_level(mixed),
            off[1:],
        )

    def move(self, point: Array, step: Array) -> Array:
        # A factor agrees with the step to first order, and keeps the jumps positive.
        jumps = point[self.size :]
        relative = np.diff(step[self.size :], prepend=0.0) / jumps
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

    def linearise(self, point: Array) -> Linearisation:
        """Each row's score, with the observed information."""
        t, risk, hazard = self.state(point)
        n, rows = len(self.sample), np.arange(len(self.sample))
        on_jump = t.gap / np.append(1.0, point[self.size :])[self.step]
        cells = (np.tile(rows, 2), np.append(self.step, np.maximum(self.step - 1, 0)))
        baseline = sparse.csc_array(
            (np.append(t.hazard * risk + on_jump, -on_jump), cells), (n, self.count + 1)
        )
        params = np.vstack([self.sample.x * t.inc, self.sample.z * (t.hazard * hazard + t.gap)]).T
        scores = sparse.hstack([sparse.csc_array(params), baseline[:, 1:]], format="csr")
        solve = Factorisation(self.expand(point)).solve
        return Linearisation(self.size, scores, solve, solve)


def by_level(on_jumps: Array) -> Array:
    """Derivatives in the baseline's levels, from those in its jumps, along the last axis."""
    on_levels = on_jumps.copy()
    on_levels[..., :-1] -= on_jumps[..., 1:]
    return on_levels


class StepEstimator(Estimator):
    """An estimator with a step baseline, under Breslow's likelihood or the discrete one."""

    discrete: bool

    def likelihood(self, sample: Sample) -> StepLikelihood:
        """The likelihood of the coefficients and the baseline together."""
        raise NotImplementedError

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        likelihood = self.likelihood(sample)
        return likelihood.linearise(likelihood.point(estimate.params, estimate.nuisance))

    def moved(self, estimate: Estimate, change: Array) -> Estimate | None:
        moved, levels = super().moved(estimate, change), estimate.nuisance
        assert moved is not None
        # A sum of a few jumps is near normal in its cube root; sorting keeps the curve rising.
        root = np.maximum(1 + np.nan_to_num(moved.nuisance / levels - 1) / 3, 1e-3)
        return replace(moved, nuisance=np.sort(levels * root**3))

    def comparable(self, sample: Sample, estimate: Estimate) -> Estimate:
        """The maximum of the discrete likelihood, which has one scale in all classes."""
        rival = replace(self, discrete=True)  # type: ignore[type-var]
        return rival.fit(sample, Settings("newton"), None if estimate.problem else estimate)
