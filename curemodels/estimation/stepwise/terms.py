"""What each row contributes to a likelihood with a step baseline."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core.links import Smooth
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.stepwise.timeline import Timeline


class Terms(NamedTuple):
    """Each row's log-likelihood and its derivatives; None stands for zero.

    The variables are the incidence predictor, the row's cumulative hazard at its time, and the
    logarithm of the gap by which that hazard jumps there.
    """

    value: Array
    inc: Array
    hazard: Array
    gap: Array
    inc_inc: Array
    inc_hazard: Array
    hazard_hazard: Array
    gap_gap: Array | None = None
    inc_gap: Array | None = None
    hazard_gap: Array | None = None


def log_expm1(log_x: Array) -> Smooth:
    """log(exp(x) - 1) as a function of log x."""
    x = np.exp(np.clip(log_x, -300, 300))
    mass = -np.expm1(-x)
    slope = x / mass
    return Smooth(x + np.log(mass), slope, slope - slope * slope * (1 - mass))


def by_level(on_jumps: Array) -> Array:
    """Derivatives in the baseline's levels, from those in its jumps, along the last axis."""
    on_levels = on_jumps.copy()
    on_levels[..., :-1] -= on_jumps[..., 1:]
    return on_levels


def banded(
    timeline: Timeline, jumps: Array, on_gap: Array, on_level: Array
) -> tuple[Array, Array, Array]:
    """The baseline's block as an `Expansion` holds it, from sums by slot.

    ``on_gap`` has those of ``gap``, ``gap_gap`` and risk times ``hazard_gap``; ``on_level`` that of
    squared risk times ``hazard_hazard``.
    """
    slope, bend, mixed = on_gap / jumps
    off = (bend - slope) / jumps + mixed
    firm = np.abs(off)  # with these, the diagonal alone is positive definite
    diagonal, convex = firm.copy(), on_level + by_level(mixed) + (added := firm + off)
    diagonal[:-1] += firm[1:]
    convex[:-1] += added[1:]
    off[1:][timeline.zeros[timeline.zeros < len(off) - 1]] = (
        0.0  # nothing free precedes a first step
    )
    return diagonal[timeline.free], convex[timeline.free], off[timeline.free][1:]
