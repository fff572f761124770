"""The elastic net, by Newton's method on the coefficients that are not held at zero."""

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
        self.split, self.columns = len(sample.x), len(sample.x) + len(sample.z)
        self.likelihood = estimator.likelihood(sample)
        self.kept = (factors == 0) | (np.arange(self.size) >= self.columns)  # always in the work
        self.null = self._null_fit()
        self.point = self.likelihood.point(self.null.params, self.null.nuisance)
        self.value, self.gradient = self.likelihood.slope(self.point)
        self.iterations, self.problem = 0, ""

    def _narrowed(self, used: Array) -> Sample:
        sample, on_z = self.sample, used[self.split : self.columns]
        early = sample.paths.z[on_z] if sample.paths else None
        return _with_columns(sample, sample.x[used[: self.split]], sample.z[on_z], early)

    def _null_fit(self) -> Estimate:
        used = self.kept.copy()
        used[0] |= self.split > 0 and not used[: self.split].any()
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
        pulls = np.abs(self.gradient[penalised]) / self.factors[penalised]
        return float(pulls.max(initial=0) / max(self.l1, 0.01))

    def estimate(self) -> Estimate:
        """The estimate so far."""
        levels, search = self.likelihood.levels(self.point), Search(self.iterations, self.problem)
        return replace(
            self.null, params=self.params + 0.0, nuisance=levels, llf=self.value, search=search
        )

    @property
    def has_collapsed(self) -> bool:
        """Whether a free shape is closing in on the event times, which no alpha can stop."""
        events = self.sample.weights @ (self.sample.status > 0)
        moved = np.abs(self.params - self.null.params)[self.columns :].max(initial=0)
        return bool(
            moved > 2
            and np.count_nonzero(self.params[self.split :]) > (self.sample.status > 0).sum() / 2
            and self.value - (self.null.llf or 0.0) > 2 * events
        )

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
        pull = here.gradient[:count] - factors.shift.T @ here.gradient[count:]
        pull -= lasso[used] * signs[used] + ridge[used] * own
        matrix, moving = factors.profile + np.diag(ridge[used]), np.ones(count, dtype=bool)
        change, is_pinned = np.zeros(count), (own == 0) & (lasso[used] > 0)
        while moving.any():  # a coefficient may leave zero only on the side of its gradient
            change[moving] = _damped_solve(matrix[np.ix_(moving, moving)], pull[moving])
            if not (wrong := is_pinned & moving & (change * signs[used] <= 0)).any():
                break
            moving[wrong], change[wrong] = False, 0.0
        alone = factors.solve(here.gradient)
        step = np.append(np.zeros(self.size), alone[count:] - factors.shift @ change)
        step[: self.size][used] = change
        return step, signs, float(change @ pull + alone @ here.gradient) / self.likelihood.unit

    def solve(self, alpha: float, tol: float, maxiter: int = 200) -> None:
        """Move to the maximum at ``alpha``."""
        lasso, ridge = alpha * self.l1 * self.factors, alpha * (1 - self.l1) * self.factors

        def height(value: float, params: Array) -> float:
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
            self.problem = newton.DIVERGED if gain < 1e-7 and longest > 0.2 else ""
            if gain < tol or self.problem:
                return
            self.iterations += 1
            least = height(self.value, self.params) - 1e-11 * abs(self.value) * (gain < 1e-3)
            # Try to pass the first coefficient that meets zero; failing that, stop on it.
            meets = np.min(
                -self.params / change, where=(lasso > 0) & (self.params * change < 0), initial=1
            )
            lengths = min(1.0, 3 / max(np.abs(change).max(), 1e-300)) * 0.5 ** np.arange(25)
            lengths = np.sort(
                np.append(lengths, meets * (1 + 1e-12)) if meets < lengths[0] else lengths
            )
            for length in lengths[::-1]:
                trial = self.likelihood.move(self.point, length * step)
                trial[: self.size][(lasso > 0) & (trial[: self.size] * signs < 0)] = 0.0
                value, gradient = self.likelihood.slope(trial)
                if height(value, trial[: self.size]) > least and np.isfinite(gradient).all():
                    self.point, self.value, self.gradient = trial, value, gradient
                    break
            else:
                self.problem = "" if gain < 1e-7 else newton.STALLED
                return
        self.problem = newton.EXHAUSTED

    def value_on(self, sample: Sample, levels: Array) -> tuple[float, Array]:
        """The likelihood of these coefficients on other rows, and the baseline that suits them."""
        x, z, rest = np.split(self.params, [self.split, self.columns])
        early = (z @ sample.paths.z)[None] if sample.paths else None
        likelihood = self.estimator.likelihood(
            _with_columns(sample, (x @ sample.x)[None], (z @ sample.z)[None], early)
        )
        best = newton.maximise(
            likelihood, likelihood.point(np.r_[1.0, 1.0, rest], levels), 50, 1e-4, fixed=True
        )
        return best.expansion.value, likelihood.levels(best.point)
