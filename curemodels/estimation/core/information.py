"""Newton's step for p coefficients and a step baseline, in time linear in its K steps.

The unknowns are the coefficients b and the *levels* Λ_1 ... Λ_K, the cumulative baseline's values
at the event times. A subject's likelihood involves the level at its own time and, for an
event, the jump Λ_k - Λ_{k-1}. So only neighbouring levels meet in a second derivative (episodes are
the exception; see `Expansion`), and the information (minus the Hessian) and the gradient are

    I = | A   B |    A: (p, p), ``block``        g = | g_b |
        | B'  T |    B: (p, K), ``border``           | g_Λ |
                     T: (K, K), tridiagonal; `stepwise.terms` derives it

Newton's step solves I d = g. Eliminate the levels (Golub and Van Loan 2013, sections 3.2 and 4.3):

    1. T = L D L', where L has ones on its diagonal and one band below.    O(K)
    2. W = T⁻¹ B', ``shift``: the best baseline moves by -W d_b.           O(K p)
    3. S = A - B W, ``profile``: the Schur complement.                     O(K p²)
    4. d_b = S⁻¹ (g_b - W' g_Λ), and then d_Λ = T⁻¹ g_Λ - W d_b.

S is the information of the profile likelihood, so S⁻¹ is the covariance of the coefficients (Murphy
and van der Vaart 2000). A model without a step baseline has K = 0, and S = A.

Far from the maximum, T or S may not be positive definite, and the step might then go downhill. T is
replaced by a diagonally dominant matrix, and the eigenvalues of S by their absolute values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import lapack, null_space

from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.numerics import Array, tail_sum
from curemodels.estimation.core.split import Matrix

ROUNDING = 1e-15  # an eigenvalue of S below this share of A is lost in the subtraction A - B W
RESIDUAL = 1e-20  # conjugate gradients stop at this share of the squared residual: ten digits
HELD_ROUNDING = 1e-13  # a standardised coefficient this near its fixed value is left alone
MANY_COEFFICIENTS = 100  # beyond this, eigenvalues cost far more than Cholesky's factor
MOST_DENSE_STEPS = 500  # up to this, Cholesky's method is quicker than conjugate gradients
_NO_BASELINE = partial(np.empty, 0)


@dataclass(frozen=True)
class Held:
    """Combinations of the coefficients that are fixed: ``rows @ b = values``."""

    rows: Array  # (m, p), independent
    values: Array  # (m,)

    def nearest(self, point: Array) -> Array:
        """The nearest point that has these values; the point itself if it has them."""
        size, lengths = self.rows.shape[1], np.linalg.norm(self.rows, axis=1)
        gaps = (self.values - self.rows @ point[:size]) / lengths
        if (np.abs(gaps) < HELD_ROUNDING).all():
            return point
        step = np.linalg.lstsq(self.rows / lengths[:, None], gaps, rcond=None)[0]
        return np.append(point[:size] + step, point[size:])


def _free_directions(rows: Array) -> Array:
    """An orthonormal basis of the steps that leave ``rows @ b`` as it is.

    A coefficient that is held by itself gets exact zeros, and so no variance at all.
    """
    is_alone = np.count_nonzero(rows, axis=1) == 1
    free = ~rows[is_alone].any(axis=0)
    others = rows[~is_alone][:, free]
    basis = np.eye(len(free))[:, free]
    if not others.size:
        return basis
    return np.asarray(basis @ null_space(others / np.linalg.norm(others, axis=1)[:, None]))


@dataclass
class Expansion:
    """A log-likelihood at a point: its value, gradient and minus its Hessian.

    T has ``safe_diagonal - correction`` on its diagonal. The correction is the curvature of the
    wrong sign, such as that from not knowing who is cured. An event's jump adds as much to the
    diagonal as beside it, so the rest is diagonally dominant, and gives a matrix to step with.

    With episodes, a subject's likelihood involves distant levels, and T is only near the
    baseline's block. ``coupled`` then multiplies a (K, m) array by the true block; or with
    few steps, it is that block.
    """

    value: float
    gradient: Array  # (p + K,)
    block: Array  # (p, p), A
    border: Matrix = field(default_factory=_NO_BASELINE)  # (p, K), B
    safe_diagonal: Array = field(default_factory=_NO_BASELINE)  # (K,)
    correction: Array = field(default_factory=_NO_BASELINE)  # (K,)
    off_diagonal: Array = field(default_factory=_NO_BASELINE)  # (K - 1,), zero between strata
    coupled: Callable[[Array], Array] | Array | None = None
    penalty: float = 0.0  # the part of the value that is no likelihood
    held: Held | None = None  # the fixed values, which no step may change
    balance: Array | None = None  # (p,), units that bring a stiff penalty to the likelihood's size

    @staticmethod
    def zero(size: int) -> "Expansion":
        """Nothing yet, in so many coefficients, to which terms are added."""
        return Expansion(0.0, np.zeros(size), np.zeros((size, size)))

    def factorised(self, fixed: bool, held: Array | None) -> "Factorisation | None":
        """A factorisation of its own, if it needs one."""
        return None

    @property
    def is_finite(self) -> bool:
        """Whether a step can be computed from here."""
        parts = (self.gradient, self.block, self.border, self.safe_diagonal)
        return math.isfinite(self.value + sum(part.sum() for part in parts))


def inverted(
    profile: Array, at: Expansion, fixed: bool, held: Array | None
) -> tuple[Array, Array, bool]:
    """S⁻¹ in the directions that are free, the flattest of those, and whether S is definite."""
    size = len(profile)
    rows = [*([] if held is None else [held]), *([] if at.held is None else at.held.rows)]
    is_finite = bool(np.isfinite(profile).all())
    if not is_finite or size <= len(rows) or fixed:
        return np.zeros_like(profile), np.zeros(size), is_finite
    # In the coefficients' own units, a stiff penalty would drown the small eigenvalues.
    unit = np.ones(size) if at.balance is None else at.balance
    profile = profile * unit * unit[:, None]
    floor = ROUNDING * np.abs(at.block * unit * unit[:, None]).max() + 1e-300
    if size > MANY_COEFFICIENTS and not rows and (inverse := definite_inverse(profile)) is not None:
        vaguest = inverse.diagonal().argmax()
        if inverse[vaguest, vaguest] * floor * size < 1:  # so no eigenvalue is below the floor
            flattest = inverse[vaguest] / np.linalg.norm(inverse[vaguest])
            return inverse * unit * unit[:, None], flattest * unit, True
    if not rows:
        values, vectors = lapack.dsyevd(profile, lower=True)[:2]  # eigh costs twice as much
    else:
        basis = _free_directions(np.array(rows) * unit)
        values, vectors = np.linalg.eigh(basis.T @ profile @ basis)
        vectors = basis @ vectors
    vectors = vectors * unit[:, None]
    inverse = (vectors / np.maximum(np.abs(values), floor)) @ vectors.T
    return inverse, vectors[:, np.argmin(np.abs(values))], bool(values[0] > floor)


def definite_inverse(matrix: Array) -> Array | None:
    """The inverse by Cholesky's method; None if the matrix is not positive definite."""
    root, failed = lapack.dpotrf(matrix)
    if failed:
        return None
    upper = lapack.dpotri(root, overwrite_c=True)[0]
    return np.asarray(upper + np.triu(upper, 1).T)


class Factorisation:
    """Solves with an `Expansion`'s information, or with a positive definite neighbour of it.

    With ``fixed``, the coefficients are held still and only the baseline moves. With ``held``,
    one combination of them, ``held @ b``, is. So are the expansion's own fixed values.

    Attributes
    ----------
    exact : whether the information was positive definite, so that no neighbour stood in for it.
    pivots, lower : (K,) and (K - 1,), the diagonal of D and the band of L.
    shift, profile, inverse : W, S and S⁻¹. The last is zero in any direction that is held still.
    flattest : (p,), the direction of the coefficients about which the data say least.
    """

    def __init__(self, at: Expansion, fixed: bool = False, held: Array | None = None) -> None:
        self._factor_baseline(at)
        border = at.border.reshape(self.size, len(at.safe_diagonal))
        self.shift = self._solve_baseline(border.T)  # minus d(baseline) / d(coefficients)
        self.profile = at.block - border @ self.shift
        self.inverse, self.flattest, is_definite = inverted(self.profile, at, fixed, held)
        self.exact = is_definite and self._is_baseline_exact

    def _factor_baseline(self, at: Expansion) -> None:
        self.size, self.coupled = len(at.block), at.coupled
        if isinstance(at.coupled, np.ndarray):
            for damping in (0.0, *10.0 ** np.arange(-4, 8)):
                damped = at.coupled + damping * np.diag(at.safe_diagonal)
                self.coupled, failed = lapack.dpotrf(damped)
                self._is_baseline_exact = not (damping or failed)
                if not failed:
                    break
            return
        self._is_baseline_exact = self._factor(at.safe_diagonal - at.correction, at.off_diagonal)
        if not self._is_baseline_exact:  # the factor makes the dominance strict, despite rounding
            self._factor(at.safe_diagonal * (1 + 1e-12), at.off_diagonal)
        self._is_baseline_exact |= self.coupled is not None  # unless conjugate gradients fail

    def _factor(self, diagonal: Array, off_diagonal: Array) -> bool:
        """Step 1, and whether T is positive definite."""
        if len(diagonal) < 2:
            self.pivots, self.lower = diagonal, off_diagonal
            return bool((diagonal > 0).all())
        self.pivots, self.lower, failed = lapack.dpttrf(diagonal, off_diagonal)
        return not failed

    def _solve_baseline(self, columns: Array) -> Array:
        """The inverse of the baseline's block times a (K, m) array."""
        if isinstance(self.coupled, np.ndarray):  # its Cholesky factor
            return lapack.dpotrs(self.coupled, columns)[0] if columns.size else columns
        if self.coupled is not None:
            if (found := conjugate_gradients(self.coupled, self._banded, columns)) is not None:
                return found
            self.coupled, self._is_baseline_exact = None, False
        return self._banded(columns)

    def _banded(self, columns: Array) -> Array:
        if len(self.pivots) < 2 or not columns.size:
            return columns / self.pivots[:, None]
        return lapack.dpttrs(self.pivots, self.lower, columns)[0]

    def profile_score(self, gradient: Array) -> Array:
        """g_b - W' g_Λ: the gradient in the coefficients, when the baseline follows them."""
        return gradient[: self.size] - self.shift.T @ gradient[self.size :]

    def solve(self, vectors: Array) -> Array:
        """Step 4: the inverse information times a (p + K,) vector, or a (p + K, m) array."""
        columns = vectors if vectors.ndim == 2 else vectors[:, None]
        params = self.inverse @ self.profile_score(columns)
        return self._with_baseline(params, columns).reshape(vectors.shape)

    def shifted(self, params: Array) -> Array:
        """W times a (p, m) array."""
        return np.asarray(self.shift @ params)

    def _with_baseline(self, params: Array, columns: Array) -> Array:
        baseline = self._solve_baseline(columns[self.size :]) - self.shifted(params)
        return np.concatenate([params, baseline])

    def step(self, gradient: Array, reach: Array) -> Array:
        """Newton's step. ``reach`` is that of the objective."""
        return self.solve(gradient)

    def covariance(self) -> MarkovCovariance:
        """The inverse information; NaN if it is not positive definite."""
        return MarkovCovariance(self._known_inverse(), -self.shift, *self._chains())

    def _known_inverse(self) -> Array:
        return self.inverse if self.exact else np.full_like(self.inverse, np.nan)

    def _chains(self) -> tuple[Array, Array, Array | None]:
        """T⁻¹ as ``early`` and ``late``, and where each further stratum starts.

        T⁻¹ is dense, but two vectors of length K give all of it. Within a stratum, its entry
        j <= k is ``early[j] * late[k]`` (Meurant 1992), where
        early[k] = Π_{j<k} (-1 / L_j) and late[k] = early[k] Σ_{j>=k} 1 / (D_j early[j]²).
        """
        starts = np.flatnonzero(self.lower == 0) + 1  # where a stratum begins
        early, late = [], []
        strata = zip(np.split(self.pivots, starts), np.split(self.lower, starts), strict=True)
        for pivots, lower in strata:
            early.append(np.append(1.0, np.cumprod(-1 / lower[: len(pivots) - 1]))[: len(pivots)])
            late.append(early[-1] * tail_sum(1 / (pivots * early[-1] ** 2)))
        return np.concatenate(early), np.concatenate(late), starts if len(starts) else None


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    columns: Array,
    tolerance: float = RESIDUAL,
) -> Array | None:
    """Preconditioned conjugate gradients (Golub and Van Loan 2013, section 11.5).

    All columns are solved for at once. ``multiply`` applies the matrix, and ``precondition`` the
    inverse of a near one. The result is None if the matrix is not positive definite, or 200
    steps fail.
    """
    found, residual = np.zeros(columns.shape), np.array(columns, order="C")
    direction = np.ascontiguousarray(precondition(residual))
    first = size = np.einsum("km,km->m", residual, direction)
    for _ in range(200):
        if (size <= tolerance * first).all():
            return found
        image = multiply(direction)
        curvature = np.einsum("km,km->m", direction, image)
        if not (curvature[size > tolerance * first] > 0).all():
            return None
        length = size / np.where(curvature > 0, curvature, np.inf)
        found += length * direction
        residual -= length * image
        guess = np.ascontiguousarray(precondition(residual))
        size, before = np.einsum("km,km->m", residual, guess), size
        direction = guess + size / np.where(before > 0, before, np.inf) * direction
    return None
