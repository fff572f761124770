"""The elastic net, by Newton's method on the coefficients that are not held at zero.

It maximises l(b) - Σ_j (lasso_j |b_j| + ridge_j b_j² / 2) (Zou and Hastie 2005). While no sign
changes, that is, within one orthant, the penalty is smooth. So each step is Newton's, on the
coefficients that are not zero or whose score exceeds lasso_j. One that would cross zero stops there
(Andrew and Gao 2007). The baseline is eliminated as in `information`.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from curemodels.estimation.core import newton
from curemodels.estimation.core.estimator import Estimate, Estimator, Search, Settings
from curemodels.estimation.core.information import Factorisation
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample

_MOST_NEW = 50  # coefficients that may leave zero in one step, or as many as have left it
COLLAPSED = (
    "the terms are enough to fit every event time exactly, so the likelihood has no top. Use a "
    "larger alpha, or CoxMixtureCure"
)


def _with_columns(sample: Sample, x: Array, z: Array, early: Array | None) -> Sample:
    paths = sample.paths and replace(sample.paths, z=early)  # type: ignore[arg-type]
    return sample.having(x=x, z=z, paths=paths)


def _damped_solve(matrix: Array, vector: Array) -> Array:
    """Solve with the matrix, or with a positive definite neighbour; NaN if there is none."""
    for damping in (0.0, *10.0 ** np.arange(-6, 6, 0.5)):
        extra = damping * np.abs(np.diag(matrix)).mean() * np.eye(len(matrix))
        factor, failed = lapack.dpotrf(matrix + extra)
        if not failed and np.diag(factor).min() > 1e-6 * np.diag(factor).max():
            return np.asarray(lapack.dpotrs(factor, vector)[0])
    return np.nan * vector


class ElasticNet:
    """One sample's walk down the path. ``factors`` multiply alpha, and are 0 for what is free."""

    def __init__(self, estimator: Estimator, sample: Sample, factors: Array, l1: float) -> None:
        self.estimator, self.sample, self.l1 = estimator, sample, l1
        self.factors, self.size = factors * sample.weights.sum(), len(factors)
        self.likelihood = estimator.likelihood(sample)
        self.kept = factors == 0  # in every step, even at zero
        self.kept[sample.covariates.family] = True
        self.null = self._null_fit()
        self.point = self.likelihood.point(self.null.params, self.null.nuisance)
        self.value, self.gradient = self.likelihood.slope(self.point)
        self.iterations, self.problem = 0, ""

    def _narrowed(self, used: Array) -> Sample:
        sample, on_z = self.sample, used[self.sample.latency.place]
        early = sample.paths.z[on_z] if sample.paths else None
        return _with_columns(sample, sample.x[used[sample.incidence.place]], sample.z[on_z], early)

    def _null_fit(self) -> Estimate:
        used, incidence = self.kept.copy(), self.sample.incidence
        used[0] |= incidence.size > 0 and not used[incidence.place].any()  # a fit needs one column
        found = self.estimator.fit(self._narrowed(used), Settings("newton"))
        params = np.zeros(self.size)
        params[used] = found.params
        return replace(found, params=params * (self.factors == 0))

    @property
    def params(self) -> Array:
        """The coefficients so far."""
        return self.point[: self.size]

    @property
    def highest_alpha(self) -> float:
        """The least alpha that keeps all at zero; for a ridge, one that nearly does."""
        penalised = self.factors > 0
        scores = np.abs(self.gradient[penalised]) / self.factors[penalised]
        return float(scores.max(initial=0) / max(self.l1, 0.01))

    def estimate(self) -> Estimate:
        """The estimate so far."""
        search, params = Search(self.iterations, self.problem), self.params + 0.0  # no -0.0
        levels = self.likelihood.levels(self.point)
        return replace(self.null, params=params, nuisance=levels, llf=self.value, search=search)

    @property
    def has_collapsed(self) -> bool:
        """Whether a free shape is closing in on the event times, which no alpha can stop."""
        sample, event = self.sample, self.sample.status > 0
        # A shape has moved far, half the events have a term, and each has gained 2 in likelihood.
        moved = np.abs(self.params - self.null.params)[sample.covariates.family].max(initial=0)
        terms = np.count_nonzero(self.params[sample.latency.place.start :])
        rise = self.value - (self.null.llf or 0.0)
        return bool(moved > 2 and terms > event.sum() / 2 and rise > 2 * (sample.weights @ event))

    def _step(self, lasso: Array, ridge: Array) -> tuple[Array, Array, float]:
        """A Newton step within one orthant, that orthant's signs, and the gain that it promises."""
        params, used = self.params, self.kept | (self.params != 0)
        excess = np.where(used, 0.0, np.abs(self.gradient) - lasso)
        most = max(_MOST_NEW, used.sum()) if self.l1 else self.size
        used[[j for j in np.argsort(-excess)[:most] if excess[j] > 0]] = True
        point = np.append(params[used], self.point[self.size :])
        here = self.estimator.likelihood(self._narrowed(used)).expand(point)
        factors, count = Factorisation(here, fixed=True), used.sum()
        own, signs = params[used], np.sign(np.where(params != 0, params, self.gradient))
        score = factors.profile_score(here.gradient) - (
            lasso[used] * signs[used] + ridge[used] * own
        )
        matrix, moving = factors.profile + np.diag(ridge[used]), np.ones(count, dtype=bool)
        change, is_pinned = np.zeros(count), (own == 0) & (lasso[used] > 0)
        while moving.any():  # a coefficient may leave zero only on the side of its gradient
            change[moving] = _damped_solve(matrix[np.ix_(moving, moving)], score[moving])
            if not (wrong := is_pinned & moving & (change * signs[used] <= 0)).any():
                break
            moving[wrong], change[wrong] = False, 0.0
        alone = factors.solve(here.gradient)
        step = np.append(np.zeros(self.size), alone[count:] - factors.shift @ change)
        step[: self.size][used] = change
        return step, signs, float(change @ score + alone @ here.gradient) / self.likelihood.unit

    def solve(self, alpha: float, tol: float, maxiter: int = 200) -> None:
        """Move to the maximum at ``alpha``."""
        lasso, ridge = alpha * self.l1 * self.factors, alpha * (1 - self.l1) * self.factors

        def penalised(value: float, params: Array) -> float:
            return float(value - lasso @ np.abs(params) - ridge @ params**2 / 2)

        for _ in range(maxiter):
            if self.has_collapsed:
                self.problem = COLLAPSED
                return
            step, signs, gain = self._step(lasso, ridge)
            if not np.isfinite(gain):
                self.problem = newton.STALLED
                return
            change = step[: self.size]
            longest = np.abs(change * self.likelihood.reach).max()
            diverges = gain < newton.FLAT_GAIN and longest > 10 * newton.LONG_DRIFT
            self.problem = newton.DIVERGED if diverges else ""
            if gain < tol or self.problem:
                return
            self.iterations += 1
            slack = newton.VALUE_ROUNDING * abs(self.value) if gain < newton.HIDDEN_GAIN else 0.0
            least = penalised(self.value, self.params) - slack
            # Try to pass the first coefficient that meets zero; failing that, stop on it.
            shrinks = (lasso > 0) & (self.params * change < 0)
            meets = np.min(-self.params / change, where=shrinks, initial=1)
            first = min(1.0, newton.LONGEST_STEP / max(np.abs(change).max(), 1e-300))
            at_zero = [meets * (1 + 1e-12)] if meets < first else []
            for length in sorted([*first * 0.5 ** np.arange(25), *at_zero], reverse=True):
                trial = self.likelihood.move(self.point, length * step)
                trial[: self.size][(lasso > 0) & (trial[: self.size] * signs < 0)] = 0.0
                value, gradient = self.likelihood.slope(trial)
                if penalised(value, trial[: self.size]) > least and np.isfinite(gradient).all():
                    self.point, self.value, self.gradient = trial, value, gradient
                    break
            else:
                self.problem = "" if gain < newton.FLAT_GAIN else newton.STALLED
                return
        self.problem = newton.EXHAUSTED

    def value_on(self, sample: Sample, levels: Array) -> tuple[float, Array]:
        """The likelihood of these coefficients on other rows, and the baseline that suits them."""
        # Each block becomes one column, its linear predictor, with the coefficient 1.
        x, z = self.params[sample.incidence.place], self.params[sample.latency.place]
        early = (z @ sample.paths.z)[None] if sample.paths else None
        collapsed = _with_columns(sample, (x @ sample.x)[None], (z @ sample.z)[None], early)
        likelihood = self.estimator.likelihood(collapsed)
        start = likelihood.point(np.r_[1.0, 1.0, self.params[sample.covariates.family]], levels)
        best = newton.maximise(likelihood, start, 50, 1e-4, fixed=True)
        return best.expansion.value, likelihood.levels(best.point)
