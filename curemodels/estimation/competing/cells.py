"""The product integral of Aalen and Johansen (1978), over cells of time.

Cause j has its own curve S_j, which falls over a cell by the factor r_j. Survival free of all
then falls by a factor q, and a share d of those who enter the cell fail from the cause c:

    a cell that holds one step:  h_j = 1 - r_j,     q = 1 - Σ h_j,     d = h_c
    any other cell:              H_j = -log r_j,    q = exp(-Σ H_j),   d = (1 - q) H_c / Σ H_j

Where the h_j sum to more than 1 they are scaled down. Then S = Π q, and the cumulative incidence is
F = Σ S d, with S at each cell's start. Arrays have the causes first, and time last.
"""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.core.numerics import (
    TIE_TOLERANCE,
    Array,
    steps_before,
    tail_sum,
    thin,
)

_LEAST = 1e-300  # a curve that reaches zero has a large, but finite, hazard
_GONE = 1e-100  # below this a curve has no say in any error, and dividing by it may overflow


def just_beside(times: Array, side: int) -> Array:
    """The nearest earlier (-1) or later (1) times that no curve takes for ties with these."""
    return times + side * (4 * TIE_TOLERANCE * np.abs(times) + _LEAST)


@dataclass(frozen=True)
class Cells:
    """Where time is cut. Each of the ``steps`` has a cell to itself."""

    edges: Array  # from minus to plus infinity
    steps: Array
    is_flat: bool  # whether no curve moves within a cell

    @classmethod
    def of(
        cls, steps: Array, falls: Array, smooth: Array | None, most: int, coarse: int
    ) -> "Cells":
        """Cells for curves that fall by so much at the ``steps``, and that may also be smooth.

        ``smooth`` has the edges that smooth curves need. With more steps than ``most``, only the
        large ones stay apart, and the others share about ``coarse`` cells. Which comes first within
        such a cell then matters to the second order.
        """
        apart, others = steps, [np.empty(0) if smooth is None else smooth]
        if len(steps) > most:
            apart, total = steps[falls > falls.sum() / (2 * coarse)], np.cumsum(falls)
            shares = np.linspace(0, 1, coarse // 2, endpoint=False)
            evenly = np.searchsorted(steps, steps[0] + shares[::2] * (steps[-1] - steps[0]))
            by_fall = np.searchsorted(total, shares * total[-1])
            others += [thin(steps, coarse // 4), steps[evenly], steps[by_fall]]
        is_flat = smooth is None and len(apart) == len(steps)
        before = apart[:0] if is_flat else just_beside(apart, -1)
        edges = np.unique(np.concatenate([[-np.inf, np.inf], apart, before, *others]))
        return cls(edges, apart, is_flat)

    def hold_steps(self, edges: Array) -> Array:
        """Which of the cells between some finer edges hold a step."""
        return np.diff(steps_before(self.steps, edges), axis=-1) > 0


def ratios(later: Array, earlier: Array) -> Array:
    """The factors r. Once a curve is zero nobody is left, and any factor serves."""
    return np.where(earlier == 0, 1.0, np.clip(later / earlier, _LEAST, 1.0))


def smooth_cell(r: Array, cause: int) -> tuple[Array, Array]:
    """q and d, if the hazards are proportional within the cell."""
    hazards, q = -np.log(r), r.prod(axis=0)
    return q, (1 - q) * hazards[cause] / np.maximum(hazards.sum(axis=0), _LEAST)


def step_cell(r: Array, cause: int) -> tuple[Array, Array]:
    """q and d at one step."""
    total = (1 - r).sum(axis=0)
    return np.maximum(1 - total, 0.0), (1 - r[cause]) / np.maximum(total, 1.0)


def halved_cell(start: Array, middle: Array, end: Array, cause: int) -> tuple[Array, Array]:
    """`smooth_cell` with Richardson's correction, from the curves at three times in the cell."""
    q, whole = smooth_cell(ratios(end, start), cause)
    first_q, first = smooth_cell(ratios(middle, start), cause)
    halves = first + first_q * smooth_cell(ratios(end, middle), cause)[1]
    return q, np.clip(halves + (halves - whole) / 3, 0.0, 1 - q)


def accumulate(q: Array, d: Array) -> tuple[Array, Array]:
    """S and F at the edges."""
    survival = np.concatenate([np.ones_like(q[..., :1]), np.cumprod(q, axis=-1)], axis=-1)
    gained = np.cumsum(survival[..., :-1] * d, axis=-1)
    return survival, np.concatenate([np.zeros_like(gained[..., :1]), gained], axis=-1)


def slopes(curves: Array, is_step: Array, weights: Array, cause: int | None) -> Array:
    """The derivatives of Σ weights * S, or of Σ weights * F for a cause, in each S_j at each edge.

    It is the chain rule, run backwards over the cells: a cell's q scales all that comes after it.
    """
    own = cause or 0
    r = ratios(curves[..., 1:], curves[..., :-1])
    (step_q, step_d), (smooth_q, smooth_d) = step_cell(r, own), smooth_cell(r, own)
    q, d = np.where(is_step, step_q, smooth_q), np.where(is_step, step_d, smooth_d)
    survival = accumulate(q, d)[0]
    if cause is None:
        on_d, after = 0 * q, tail_sum(weights * survival)[..., 1:]
    else:
        on_d = tail_sum(weights)[..., 1:] * survival[..., :-1]
        after = tail_sum(on_d * d) - on_d * d
    # The slopes of log q and of d in each H_j.
    is_own = (np.arange(len(r)) == own).reshape(-1, *[1] * q.ndim)
    hazards, total = -np.log(r), (1 - r).sum(axis=0)
    summed = np.maximum(hazards.sum(axis=0), _LEAST)
    share = hazards[own] / summed
    smooth = q * share + -np.expm1(-summed) / summed * (is_own - share)
    step = r * np.where(total > 1, (is_own - d) / np.maximum(total, 1.0), is_own)
    on_log_q = np.where(is_step, np.where(q > 0, -r / q, 0.0), -1.0)
    on_hazard = after * on_log_q + on_d * np.where(is_step, step, smooth)
    on_log_curve = np.diff(on_hazard, axis=-1, prepend=0.0, append=0.0)
    return np.where(curves > _GONE, on_log_curve / curves, 0.0)
