"""Two compact forms of the joint uncertainty of coefficients and a baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from curemodels.estimation.core.numerics import Array, times_or_zero


class Gradient(NamedTuple):
    """The derivatives of M quantities, each of which depends on J values of the baseline."""

    params: Array  # (M, p)
    steps: Array  # (M, J), not decreasing along a row; 0 is the fixed start, k the k-th value
    baseline: Array  # (M, J)

    def dense(self, rows: slice, steps: Array, size: int) -> Array:
        """Some quantities as columns, with their baseline entries placed by ``steps``."""
        count = len(self.params[rows])
        cells = steps[rows] * count + np.arange(count)[:, None]
        placed = np.bincount(cells.ravel(), self.baseline[rows].ravel(), (size + 1) * count)
        return np.vstack([self.params[rows].T, placed.reshape(size + 1, count)[1:]])


@dataclass(frozen=True)
class MarkovCovariance:
    """A covariance in O(K) numbers.

    The baseline's error is ``slope`` times the coefficients' error, plus independent noise whose
    covariance at steps j <= k is ``early[j] * late[k]``. Later steps than these are fixed. The
    noise begins afresh at the ``starts`` of further strata.
    """

    params: Array  # (p, p)
    slope: Array  # (K, p)
    early: Array  # (K,)
    late: Array  # (K,)
    starts: Array | None = None

    def baseline_change(self, change: Array) -> Array:
        """How the baseline moves with a change in the coefficients."""
        return self.slope @ change

    def through_baseline(self, on_baseline: Array, steps: Array) -> Array:
        """Derivatives in the coefficients, (M, p), from those in the baseline at ``steps``."""
        return np.asarray(np.einsum("mj,mjp->mp", on_baseline, self.slope[steps]))

    def variance(self, gradient: Gradient) -> Array:
        """The delta-method variance of each quantity."""
        total, size = gradient.params, len(self.early)
        noise = 0.0
        if size and gradient.steps.size:
            free = (gradient.steps >= 1) & (gradient.steps <= size)
            on_baseline = np.where(free, gradient.baseline, 0.0)
            steps = np.clip(gradient.steps - 1, 0, size - 1)
            total = total + self.through_baseline(on_baseline, steps)
            early = times_or_zero(on_baseline, self.early[steps])
            total_early = np.cumsum(early, axis=1)
            if self.starts is not None:
                latest = np.maximum.accumulate(steps * free, 1)
                stratum = np.searchsorted(self.starts, latest, "right")
                begins = np.diff(stratum, axis=1, prepend=0) > 0
                begun = np.maximum.accumulate(begins * np.arange(steps.shape[1]), axis=1)
                total_early = total_early - np.take_along_axis(total_early - early, begun, axis=1)
            pairs = 2 * total_early - early
            noise = (on_baseline * self.late[steps] * pairs).sum(axis=1)
        return variances(total, self.params) + noise

    def draw(self, rng: np.random.Generator) -> Array:
        """A normal error of the coefficients and the baseline."""
        params = normal_error(self.params, rng)
        # The noise over ``late`` is a Brownian motion, whose variance so far is early / late.
        clocks = np.split(self.early / self.late, [] if self.starts is None else self.starts)
        spreads = (np.sqrt(np.diff(clock, prepend=0.0).clip(0)) for clock in clocks)
        walks = [np.cumsum(spread * rng.standard_normal(len(spread))) for spread in spreads]
        noise = self.late * np.concatenate(walks)
        return np.append(params, self.baseline_change(params) + noise)


def variances(gradients: Array, covariance: Array) -> Array:
    """g' V g for each row g. Of many levels, a block of subjects touches few."""
    is_used = gradients.any(axis=0)
    if len(covariance) > 100 and is_used.mean() < 0.5 and np.isfinite(covariance[0, 0]):
        gradients, covariance = gradients[:, is_used], covariance[np.ix_(is_used, is_used)]
    return np.asarray(((gradients @ covariance) * gradients).sum(axis=1))


def normal_error(covariance: Array, rng: np.random.Generator) -> Array:
    """A draw with mean zero and this covariance."""
    values, vectors = np.linalg.eigh(covariance)
    error = vectors @ (np.sqrt(np.maximum(values, 0)) * rng.standard_normal(len(values)))
    return np.where(np.diag(covariance) == 0, 0.0, error)  # rounding must not move a fixed value


@dataclass(frozen=True)
class Linearisation:
    """How an estimate moves with the case weights: by ``solve(scores.T @ change)``.

    ``scores`` is an (n, p + K) matrix or linear operator of each row's estimating functions.
    """

    size: int  # p
    scores: Any
    solve: Callable[[Array], Array]
    solve_transposed: Callable[[Array], Array]
    is_inverse: bool = False  # whether ``solve`` itself multiplies by the covariance

    def influence(self, gradients: Array) -> Array:
        """Each row's influence on the quantities whose gradients are the columns."""
        return np.asarray(self.scores @ self.solve_transposed(gradients))

    def response(self, changes: Array) -> Array:
        """The change in (coefficients, baseline) for each column of changes in the weights."""
        return self.solve(np.asarray(self.scores.T @ changes))


def unstored(
    shape: tuple[int, int], times: Callable[[Array], Array], transposed: Callable[[Array], Array]
) -> LinearOperator:
    """A matrix of scores that is known only by its products with columns, and its transpose's."""
    on_vectors = (lambda v: times(v.reshape(-1, 1))), (lambda v: transposed(v.reshape(-1, 1)))
    return LinearOperator(shape, *on_vectors, matmat=times, rmatmat=transposed, dtype=float)
