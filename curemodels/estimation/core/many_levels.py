"""Newton's step and the covariance when a factor has many levels.

In the notation of `information`, the border B is then sparse, since a row of the data touches one
level and one step of the baseline. W = T⁻¹ B' is dense, and as large as rows by levels, so it is
never kept. A product with the Schur complement S = A - B T⁻¹ B' costs one banded solve, so steps
come from conjugate gradients, with A as the preconditioner. S itself is formed only for the errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.information import (
    Expansion,
    Factorisation,
    conjugate_gradients,
    inverted,
)
from curemodels.estimation.core.numerics import BLOCK_CELLS, Array, chunks, tail_sum
from curemodels.estimation.core.split import SplitMatrix, is_split, sums_by

STEP_RESIDUAL = 1e-10  # five digits of a step are enough, since the next step corrects it
LONGEST_DRIFT = 3.0  # in one level's log odds or log hazard


@dataclass(frozen=True)
class SplitCovariance(MarkovCovariance):
    """The covariance, with the ``border`` B in place of the slope -T⁻¹ B', which is left empty."""

    border: Any = None  # (p, K)

    def _solved(self, before: Array, after: Array, steps: Array) -> Array:
        """T⁻¹ v at some steps, from the sums of early * v and late * v between those steps.

        The steps are the last axis, and include the last of each stratum.
        """
        starts: Any = [] if self.starts is None else np.searchsorted(steps, self.starts)
        before = np.hstack([part.cumsum(axis=-1) for part in np.split(before, starts, -1)])
        after = np.hstack([tail_sum(part) - part for part in np.split(after, starts, -1)])
        return np.asarray(self.late[steps] * before + self.early[steps] * after)

    def _times_inverse(self, values: Array) -> Array:
        return self._solved(values * self.early, values * self.late, np.arange(len(self.early)))

    def baseline_change(self, change: Array) -> Array:
        return -self._times_inverse(change @ self.border)

    def through_baseline(self, on_baseline: Array, steps: Array) -> Array:
        count, size = len(steps), len(self.early)
        ends = np.append([] if self.starts is None else self.starts, size).astype(np.intp) - 1
        knots = np.union1d(steps, ends)
        cells = np.repeat(np.arange(count), steps.shape[1]), steps.ravel()
        on_steps = sparse.csr_array((on_baseline.ravel(), cells), (count, size))
        if count * size < len(knots) * len(self.params):  # few quantities, of many steps each
            return -np.asarray(self.border @ self._times_inverse(on_steps.toarray()).T).T
        between = np.searchsorted(knots, np.arange(size))
        chains = self.early, self.late
        sums = (np.asarray(sums_by(self.border * c, between, len(knots))) for c in chains)
        return -np.asarray(on_steps[:, knots] @ self._solved(*sums, steps=knots).T)  # type: ignore[misc]


def _through_chains(border: Any, early: Array, late: Array, starts: Array | None) -> Array:
    """B T⁻¹ B' for a sparse B, where T⁻¹ has ``early[j] * late[k]`` at steps j <= k of a stratum.

    Cut the steps into short runs. Pairs within a run make a sparse product. For the others, each
    run meets the sum of all earlier ones.
    """
    count, size = border.shape
    length, steps = max(8, size * count // (16 * BLOCK_CELLS)), np.arange(size)
    starts = np.empty(0, dtype=np.intp) if starts is None else starts
    firsts = np.union1d(steps[::length], starts)
    run = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=size))
    counts = steps - firsts[run] + 1
    ends = np.cumsum(counts)
    earlier = np.repeat(steps + 1 - ends, counts) + np.arange(ends[-1])
    entries = early[earlier] * np.repeat(late, counts)
    entries[ends - 1] /= 2  # the diagonal, which the transpose adds again
    within = sparse.csc_array((entries, earlier, np.append(0, ends)), (size, size))
    half = ((border @ within) @ border.T).toarray()
    of_early, of_late = (border @ sparse.csc_array((c, (steps, run))) for c in (early, late))
    before = of_early.T.toarray()
    for part in np.split(before, np.searchsorted(firsts, starts)):
        part[:] = part.cumsum(axis=0) - part
    half += (of_late @ before).T
    return np.asarray(half + half.T)


class SplitFactorisation(Factorisation):
    """A factorisation that forms S only when it is asked for more than a step."""

    def __init__(self, at: Expansion, fixed: bool = False, held: Array | None = None) -> None:
        self._factor_baseline(at)
        self._at, self._fixed, self._held = at, fixed, held
        self.border: SplitMatrix = at.border

    @cached_property
    def profile(self) -> Array:  # type: ignore[override]
        border, found = self.border, self._at.block.copy()
        is_coded, coded = border.is_coded, sparse.csr_array(border.coded)
        found[:, ~is_coded] -= border @ self._solve_baseline(border.dense.T)
        found[~is_coded] = found[:, ~is_coded].T
        places = np.flatnonzero(is_coded)
        if self.coupled is None and self._is_baseline_exact and border.shape[1]:
            found[np.ix_(places, places)] -= _through_chains(border.coded, *self._chains())
            return found
        for part in chunks(len(places), max(8, BLOCK_CELLS / (border.shape[1] + 1))):
            shift = self._solve_baseline(coded[part].toarray().T)
            found[places[:, None], places[part]] -= coded @ shift
        return found

    @cached_property
    def _inverted(self) -> tuple[Array, Array, bool]:
        if self._fixed:
            return np.zeros((self.size, self.size)), np.zeros(self.size), True
        return inverted(self.profile, self._at, False, self._held)

    inverse = property(lambda self: self._inverted[0])  # type: ignore[assignment]
    flattest = property(lambda self: self._inverted[1])  # type: ignore[assignment]
    exact = property(lambda self: self._inverted[2] and self._is_baseline_exact)  # type: ignore[assignment]

    def profile_score(self, gradient: Array) -> Array:
        on_params, on_baseline = np.split(gradient.reshape(len(gradient), -1), [self.size])
        score = on_params - self.border @ self._solve_baseline(on_baseline)
        return np.asarray(score.reshape(-1, *gradient.shape[1:]))

    def shifted(self, params: Array) -> Array:
        return self._solve_baseline((params.T @ self.border).T)

    def _iterated(self, block: Array, score: Array) -> Array | None:
        """The step in the coefficients; None if this A gives no positive definite S."""
        root, failed = lapack.dpotrf(block)
        if failed:
            return None
        return conjugate_gradients(
            lambda v: block @ v - self.border @ self.shifted(v),
            lambda v: lapack.dpotrs(root, v)[0],
            score,
            STEP_RESIDUAL,
        )

    def step(self, gradient: Array, reach: Array) -> Array:
        if self._fixed or self._held is not None or self._at.held:
            return self.solve(gradient)
        block, column = self._at.block, gradient[:, None]
        score = self.profile_score(column)
        # A level whose likelihood is not concave, or hardly so, would spoil the step for all. So A
        # is then damped (Levenberg 1944), by a share of the median level's information. That would
        # hide a divergence, and serves only while a step still gains something.
        is_coded = self.border.is_coded
        ridge = reach**2 * np.median(np.abs(block.diagonal() / reach**2)[is_coded]) * is_coded
        for damping in (0.0, 0.1, 0.5, 4.0):
            params = self._iterated(block + np.diag(damping * ridge) if damping else block, score)
            if params is None or np.abs(params[:, 0] * reach)[is_coded].max() > LONGEST_DRIFT:
                continue
            if not damping or np.vdot(params, score) > 0.01:
                return self._with_baseline(params, column)[:, 0]
        return self.solve(gradient)

    def covariance(self) -> MarkovCovariance:
        params, slope = self._known_inverse(), np.empty((0, self.size))
        return SplitCovariance(params, slope, *self._chains(), self.border)


def factorise(at: Expansion, fixed: bool = False, held: Array | None = None) -> Factorisation:
    """The factorisation that suits an expansion's border."""
    kind = SplitFactorisation if is_split(at.border) else Factorisation
    return at.factorised(fixed, held) or kind(at, fixed, held)
