"""The information matrix of coefficients and a step baseline, never formed in full.

The baseline's block is tridiagonal, so a solve costs one pass over the event times and the Schur
complement is the profile information of the coefficients.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.numerics import Array, tail_sum


def _empty() -> Array:
    return np.empty(0)


@dataclass
class Expansion:
    """A log-likelihood at a point: its value, gradient and minus its Hessian.

    The gradient has the p coefficients first, then the K baseline values, of which there may be
    none. The baseline's block is ``diagonal - convex`` beside ``off``.
    """

    value: float
    gradient: Array
    block: Array
    border: Array = field(default_factory=_empty)
    diagonal: Array = field(default_factory=_empty)
    convex: Array = field(default_factory=_empty)
    off: Array = field(default_factory=_empty)

    @property
    def is_finite(self) -> bool:
        """Whether a step can be computed from here."""
        parts = (self.value, self.gradient, self.block, self.border, self.diagonal)
        return all(np.isfinite(np.sum(part)) for part in parts)


class Factorisation:
    """Solves with an `Expansion`'s information, or with a positive definite neighbour of it.

    With ``fixed``, the coefficients are held still and only the baseline moves.
    """

    def __init__(self, expansion: Expansion, fixed: bool = False) -> None:
        self.size = len(expansion.block)
        self.exact = self._factor(expansion.diagonal - expansion.convex, expansion.off)
        if not self.exact:
            self._factor(expansion.diagonal * (1 + 1e-12), expansion.off)
        border = expansion.border.reshape(self.size, len(expansion.diagonal))
        self.shift = self._solve_baseline(border.T)  # minus d(baseline) / d(coefficients)
        self.profile = expansion.block - border @ self.shift
        self.inverse = np.zeros_like(self.profile)
        self.flattest = np.zeros(self.size)
        if not np.isfinite(self.profile).all():
            self.exact = False
        elif self.size and not fixed:
            values, vectors = np.linalg.eigh(self.profile)
            floor = 1e-15 * np.abs(expansion.block).max() + 1e-300
            self.exact &= bool(values[0] > floor)
            self.inverse = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T
            self.flattest = vectors[:, np.argmin(np.abs(values))]

    def _factor(self, diagonal: Array, off: Array) -> bool:
        if len(diagonal) < 2:
            self.pivots, self.lower = diagonal, off
            return bool((diagonal > 0).all())
        self.pivots, self.lower, failed = lapack.dpttrf(diagonal, off)
        return not failed

    def _solve_baseline(self, columns: Array) -> Array:
        if len(self.pivots) < 2 or not columns.size:
            return columns / self.pivots[:, None]
        return lapack.dpttrs(self.pivots, self.lower, columns)[0]

    def solve(self, vectors: Array) -> Array:
        """The inverse information times a vector, or times the columns of a matrix."""
        columns = vectors if vectors.ndim == 2 else vectors[:, None]
        top, bottom = columns[: self.size], columns[self.size :]
        params = self.inverse @ (top - self.shift.T @ bottom)
        baseline = self._solve_baseline(bottom) - self.shift @ params
        return np.concatenate([params, baseline]).reshape(vectors.shape)

    def covariance(self) -> MarkovCovariance:
        """The inverse information; NaN if it is not positive definite."""
        early = np.exp(np.append(0.0, -np.cumsum(np.log(-self.lower))))[: len(self.pivots)]
        late = early * tail_sum(1 / (self.pivots * early**2))
        params = self.inverse if self.exact else np.full_like(self.inverse, np.nan)
        return MarkovCovariance(params, -self.shift, early, late)
