"""Log-likelihoods in which each row sees a step baseline at one time, and an event its jump."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels._errors import UnsupportedError
from curemodels.estimation.covariance import Linearisation
from curemodels.estimation.information import Expansion, Factorisation
from curemodels.estimation.newton import Objective, maximise
from curemodels.estimation.numerics import Array, chunks
from curemodels.estimation.sample import Sample

CHUNK_ROWS = 8192  # keeps a chunk's temporary arrays in the processor's cache


class RowTerms(NamedTuple):
    """Each row's log-likelihood and its derivatives.

    The variables are the incidence and latency predictors, the baseline's level at the row's
    time, and its jump there.
    """

    value: Array
    inc: Array
    lat: Array
    level: Array
    jump: Array
    inc_inc: Array
    inc_lat: Array
    lat_lat: Array
    inc_level: Array
    lat_level: Array
    level_level: Array
    jump_jump: Array
    lat_jump: Array | None = None


class StepLikelihood(Objective):
    """A point is the coefficients, then the baseline's jumps; a step is in its levels."""

    def __init__(self, sample: Sample, step: Array, count: int) -> None:
        self.sample, self.step, self.count = sample, step, count
        self.reach, self.unit = sample.reach, float(sample.weights.mean())
        self.split = len(sample.x)
        self.size = self.split + len(sample.z)

    def terms(self, rows: slice, inc: Array, lat: Array, level: Array, jump: Array) -> RowTerms:
        """The contributions of some rows."""
        raise NotImplementedError

    def _terms(self, point: Array, rows: slice, levels: Array, jumps: Array) -> RowTerms:
        inc = point[: self.split] @ self.sample.x[:, rows]
        lat = point[self.split : self.size] @ self.sample.z[:, rows]
        return self.terms(rows, inc, lat, levels[self.step[rows]], jumps[self.step[rows]])

    def _padded(self, point: Array) -> tuple[Array, Array]:
        jumps = point[self.size :]
        return np.append(0.0, np.cumsum(jumps)), np.append(1.0, jumps)

    def expand(self, point: Array) -> Expansion:
        p, size = self.split, self.size
        value, gradient, block = 0.0, np.zeros(size), np.zeros((size, size))
        # Column k gathers the rows at step k; column 0, before the first event, is not free.
        border, sums = np.zeros((size, self.count + 1)), np.zeros((4, self.count + 1))
        padded = self._padded(point)
        for rows in chunks(len(self.sample), CHUNK_ROWS):
            x, z, w = self.sample.x[:, rows], self.sample.z[:, rows], self.sample.weights[rows]
            t = self._terms(point, rows, *padded)
            value += w @ t.value
            gradient[:p] += x @ (w * t.inc)
            gradient[p:] += z @ (w * t.lat)
            block[:p, :p] -= (x * (w * t.inc_inc)) @ x.T
            block[p:, :p] -= (z * (w * t.inc_lat)) @ x.T
            block[p:, p:] -= (z * (w * t.lat_lat)) @ z.T

            first, last = self.step[rows][[0, -1]]
            local, span = self.step[rows] - first, slice(first, last + 1)
            for total, term in zip(
                sums, (t.level, t.jump, t.level_level, t.jump_jump), strict=True
            ):
                total[span] += np.bincount(local, w * term)
            for total, term in zip(
                border, (*(x * (w * t.inc_level)), *(z * (w * t.lat_level))), strict=True
            ):
                total[span] -= np.bincount(local, term)
            if t.lat_jump is not None:
                for total, term in zip(border[p:], z * (w * t.lat_jump), strict=True):
                    part = np.bincount(local, term)
                    total[span] -= part
                    total[max(first - 1, 0) : last] += part[int(first == 0) :]
        block[:p, p:] = block[p:, :p].T
        level, jump, convex, stiff = sums[:, 1:]
        baseline, diagonal = level + jump, -stiff
        baseline[:-1] -= jump[1:]
        diagonal[:-1] -= stiff[1:]
        return Expansion(
            float(value),
            np.append(gradient, baseline),
            block,
            border[:, 1:],
            diagonal,
            convex,
            stiff[1:],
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
        t = self._terms(point, slice(None), *self._padded(point))
        n, rows = len(self.sample), np.arange(len(self.sample))
        cells = (np.tile(rows, 2), np.append(self.step, np.maximum(self.step - 1, 0)))
        baseline = sparse.csc_array(
            (np.append(t.level + t.jump, -t.jump), cells), (n, self.count + 1)
        )
        params = np.vstack([self.sample.x * t.inc, self.sample.z * t.lat]).T
        scores = sparse.hstack([sparse.csc_array(params), baseline[:, 1:]], format="csr")
        solve = Factorisation(self.expand(point)).solve
        return Linearisation(self.size, scores, solve, solve)
