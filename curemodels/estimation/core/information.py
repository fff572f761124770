"""The information matrix of coefficients and a step baseline, never formed in full.

The baseline's block is tridiagonal, so a solve costs one pass over the event times and the Schur
complement is the profile information of the coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack, null_space

from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.numerics import Array, tail_sum


def _empty() -> Array:
    return np.empty(0)


@dataclass
class Expansion:
    """A log-likelihood at a point: its value, gradient and minus its Hessian.

    The gradient has the p coefficients first, then the K baseline values, of which there may be
    none. The baseline's block is ``diagonal - convex`` beside ``off``. If a subject couples
    distant values, that is only near the block, and ``coupled`` multiplies by the block itself.
    """

    value: float
    gradient: Array
    block: Array
    border: Array = field(default_factory=_empty)
    diagonal: Array = field(default_factory=_empty)
    convex: Array = field(default_factory=_empty)
    off: Array = field(default_factory=_empty)
    coupled: Callable[[Array], Array] | None = None
    penalty: float = 0.0  # the part of the value that is no likelihood

    @property
    def is_finite(self) -> bool:
        """Whether a step can be computed from here."""
        parts = (self.gradient, self.block, self.border, self.diagonal)
        return math.isfinite(self.value + sum(part.sum() for part in parts))


class Factorisation:
    """Solves with an `Expansion`'s information, or with a positive definite neighbour of it.

    With ``fixed``, the coefficients are held still and only the baseline moves. With ``held``,
    one combination of them is.
    """

    def __init__(
        self, expansion: Expansion, fixed: bool = False, held: Array | None = None
    ) -> None:
        self.size, self.coupled = len(expansion.block), expansion.coupled
        self.exact = self._factor(expansion.diagonal - expansion.convex, expansion.off)
        if not self.exact:
            self._factor(expansion.diagonal * (1 + 1e-12), expansion.off)
        border = expansion.border.reshape(self.size, len(expansion.diagonal))
        self.exact |= self.coupled is not None  # until conjugate gradients find otherwise
        self.shift = self._solve_baseline(border.T)  # minus d(baseline) / d(coefficients)
        self.profile = expansion.block - border @ self.shift
        self.inverse = np.zeros_like(self.profile)
        self.flattest = np.zeros(self.size)
        if not np.isfinite(self.profile).all():
            self.exact = False
        elif self.size > (held is not None) and not fixed:
            if held is None:
                values, vectors = np.linalg.eigh(self.profile)
            else:
                basis = null_space(held[None])
                values, vectors = np.linalg.eigh(basis.T @ self.profile @ basis)
                vectors = basis @ vectors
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
        if self.coupled is not None:
            if (found := _conjugate_gradients(self.coupled, self._banded, columns)) is not None:
                return found
            self.coupled, self.exact = None, False
        return self._banded(columns)

    def _banded(self, columns: Array) -> Array:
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
        starts = np.flatnonzero(self.lower == 0) + 1  # where a stratum begins
        early, late = [], []
        for pivots, lower in zip(
            np.split(self.pivots, starts), np.split(self.lower, starts), strict=True
        ):
            early.append(np.append(1.0, np.cumprod(-1 / lower[: len(pivots) - 1]))[: len(pivots)])
            late.append(early[-1] * tail_sum(1 / (pivots * early[-1] ** 2)))
        params = self.inverse if self.exact else np.full_like(self.inverse, np.nan)
        chains = np.concatenate(early), np.concatenate(late)
        return MarkovCovariance(params, -self.shift, *chains, starts if len(starts) else None)


def _conjugate_gradients(
    times: Callable[[Array], Array], roughly: Callable[[Array], Array], columns: Array
) -> Array | None:
    """Solve for all columns at once; None if the matrix is not positive definite."""
    found, left = np.zeros(columns.shape), np.array(columns, order="C")
    direction = np.ascontiguousarray(roughly(left))
    first = size = np.einsum("km,km->m", left, direction)
    for _ in range(200):
        if (size <= 1e-20 * first).all():
            return found
        image = times(direction)
        curvature = np.einsum("km,km->m", direction, image)
        if not (curvature[size > 1e-20 * first] > 0).all():
            return None
        length = size / np.where(curvature > 0, curvature, np.inf)
        found += length * direction
        left -= length * image
        guess = np.ascontiguousarray(roughly(left))
        size, before = np.einsum("km,km->m", left, guess), size
        direction = guess + size / np.where(before > 0, before, np.inf) * direction
    return None
