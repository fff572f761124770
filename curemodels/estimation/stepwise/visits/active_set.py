"""Newton's step when the baseline's jumps may not be negative, and most of them are zero.

The *working set* is the positive jumps, and between each two of them the zero jump whose gradient
is greatest, if that is positive. Between those steps the baseline is flat, so its K levels are P λ
for fewer unknowns λ, and Newton's equations are solved in those. Jumps that the step would make
negative are set to zero, and it is solved again (Groeneboom, Jongbloed and Wellner 2008).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array
from curemodels.estimation.core.information import MOST_DENSE_STEPS, Expansion, Factorisation
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.stepwise.timeline import Timeline

CLOSED = 1e30  # stands for the infinite jump that ends a curve, since 0 * inf is NaN


@dataclass
class BoundedExpansion(Expansion):
    """An expansion in all K levels, whose block is the sparse ``baseline``."""

    baseline: Any = None  # (K, K)
    jumps: Any = None  # (K,), at this point
    timeline: Any = None

    def factorised(self, fixed: bool, held: Array | None) -> Factorisation:
        return ActiveSet(self, fixed, held)


def _repeating(is_set: Array, source: Array, width: int) -> sparse.csr_array:
    """The matrix that gives each entry that ``is_set`` the value at its ``source``."""
    cells = np.ones(is_set.sum()), source[is_set], np.append(0, np.cumsum(is_set))
    return sparse.csr_array(cells, (len(is_set), width))


class ActiveSet(Factorisation):
    """It solves on the positive jumps. Only its `step` may change which those are."""

    def __init__(
        self, at: BoundedExpansion, fixed: bool = False, held: Array | None = None
    ) -> None:
        self._at, self._asked, self.size = at, (fixed, held), len(at.block)
        self._line: Timeline = at.timeline
        self._is_open = self._so_far(at.jumps) < CLOSED
        self._positive = self._is_open & (at.jumps > 0)

    def _so_far(self, values: Array) -> Array:
        return self._line.cumulative(self._line.slotted(values))[self._line.free]

    def _on(self, working: Array) -> tuple[Any, Factorisation]:
        """The map from the coefficients and λ to all unknowns, and the factors in the former."""
        at, moves = self._at, self._is_open & (self._so_far(working) > 0)
        merge = _repeating(moves, np.cumsum(working) - 1, working.sum())
        block = merge.T @ at.baseline @ merge
        is_few = working.sum() <= MOST_DENSE_STEPS
        block = block.toarray() if is_few else block
        # The banded stand-in is made diagonally dominant.
        beside = block.diagonal(1) if block.shape[0] > 1 else np.empty(0)
        least = np.abs(np.append(beside, 0)) + np.abs(np.append(0, beside))
        diagonal = (
            np.maximum(np.abs(block.diagonal()), least[: block.shape[0]]) * (1 + 1e-9) + 1e-300
        )
        coupled = block if is_few else block.__matmul__
        parts = at.block, at.border @ merge, diagonal, 0 * diagonal, beside, coupled
        reduced = Expansion(at.value, at.gradient, *parts, held=at.held, balance=at.balance)
        ones = np.ones(self.size, dtype=bool)
        source = np.cumsum(np.append(ones, working)) - 1
        whole = _repeating(np.append(ones, moves), source, self.size + working.sum())
        return whole, factorise(reduced, *self._asked)

    @cached_property
    def _own(self) -> tuple[Any, Factorisation]:
        return self._on(self._positive)

    def __getattr__(self, name: str) -> Any:
        if name in ("exact", "profile", "inverse", "flattest"):
            return getattr(self._own[1], name)
        raise AttributeError(name)

    def profile_score(self, gradient: Array) -> Array:
        merge, factors = self._own
        return factors.profile_score(merge.T @ gradient)

    def solve(self, vectors: Array) -> Array:
        merge, factors = self._own
        return np.asarray(merge @ factors.solve(merge.T @ vectors))

    def _working_set(self, gradient: Array) -> Array:
        line, working = self._line, self._positive.copy()
        slopes = line.remaining(line.slotted(gradient[self.size :]))[line.free]
        gaps = np.cumsum(working) + (0 if line.strata is None else line.strata)
        rising = np.flatnonzero(self._is_open & ~working & (slopes > 0))
        rising = rising[np.lexsort([-slopes[rising], gaps[rising]])]
        working[rising[np.diff(gaps[rising], prepend=-1) > 0]] = True
        return working

    def _step_on(self, working: Array, gradient: Array, reach: Array) -> tuple[Array, Array]:
        """The step that takes the other jumps to zero, and the change that it makes in each."""
        at, size = self._at, self.size
        forced = -self._so_far(np.where(self._positive & ~working, at.jumps, 0.0))
        gradient = gradient - np.append(at.border @ forced, at.baseline @ forced)
        merge, factors = self._own if (working == self._positive).all() else self._on(working)
        step = merge @ factors.step(merge.T @ gradient, reach)
        step[size:] += forced
        return step, self._line.jumps(step[size:])

    def step(self, gradient: Array, reach: Array) -> Array:
        jumps, first = self._at.jumps, self._working_set(gradient)
        for may_drop in (first, first & ~self._positive):
            working = first.copy()
            while True:
                step, change = self._step_on(working, gradient, reach)
                if not (is_negative := working & may_drop & (jumps + change < 0)).any():
                    break
                working &= ~is_negative
            if may_drop is first and self._rises(step, gradient):
                return step
        # Dropping several at once may not climb. This step does, as far as the first bound.
        falls = working & (change < 0)
        return np.asarray(step * np.min(-jumps[falls] / change[falls], initial=1.0))

    def _rises(self, step: Array, gradient: Array) -> bool:
        """Whether the quadratic rises by this step, which must leave every event some chance."""
        at, (params, levels) = self._at, np.split(step, [self.size])
        curvature = params @ (at.block @ params + 2 * (at.border @ levels))
        slope = step @ gradient
        return bool(slope >= max(0.0, curvature + levels @ (at.baseline @ levels)) / 2)
