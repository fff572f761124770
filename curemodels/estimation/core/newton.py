"""The one Newton maximiser, with step halving (Nocedal and Wright 2006, chapter 3).

With gradient g and information I, the step is d = I⁻¹ g; `information` says how it is found. The
*gain* g'd is the squared Newton decrement: twice the rise that a quadratic would give, and the
squared distance to its top in standard errors. It is divided by the mean case weight. The *drift*
is the most by which each coefficient's step changes a row's linear predictor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from curemodels._progress import watch
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.numerics import Array

DIVERGED = "the estimate runs off to infinity"
SINGULAR = "the data do not determine the estimate"
STALLED = "no step improves the fit"
EXHAUSTED = "maxiter was reached"

FLAT_GAIN = 1e-7  # the top is within 0.0003 standard errors, so no step should still be long
LONG_DRIFT = 0.02  # a 2% change in some row's odds or hazard
HIDDEN_GAIN = 1e-3  # below this, rounding in a sum over all rows may hide the promised rise
VALUE_ROUNDING = 1e-11  # that rounding, as a share of the log-likelihood
LONGEST_STEP = 3.0  # in a standardised coefficient; the quadratic is not trusted further
LARGEST_VARIANCE = 1e7  # of a standardised coefficient; beyond it the data say nothing


class Objective:
    """A log-likelihood to maximise. A point holds the coefficients first."""

    reach: Array  # how far a unit step in each coefficient can move a row's predictor
    unit: float = 1.0  # the mean case weight, by which tolerances scale

    def expand(self, point: Array) -> Expansion:
        """The value and two derivatives at ``point``."""
        raise NotImplementedError

    def move(self, point: Array, step: Array) -> Array:
        """The point that ``step`` leads to."""
        return point + step


class ModelLikelihood(Objective):
    """A model's own likelihood, which may carry a penalty on its coefficients."""

    penalty: Callable[[Array], Expansion] | None = None

    def expand_plain(self, point: Array) -> Expansion:
        """The expansion without the penalty."""
        raise NotImplementedError

    def expand(self, point: Array) -> Expansion:
        total = self.expand_plain(point)
        if self.penalty is not None:
            added = self.penalty(point)
            size, total.penalty = len(added.gradient), added.value
            total.value, total.held = total.value + added.value, added.held
            total.gradient[:size] += added.gradient
            stiffness = added.block.diagonal() / max(np.abs(total.block).max(initial=0), self.unit)
            if (stiffness > 1).any():
                total.balance = np.ones(len(total.block))
                total.balance[:size] = np.maximum(stiffness, 1) ** -0.5
            total.block[:size, :size] += added.block
        return total

    def slope(self, point: Array) -> tuple[float, Array]:
        """The plain value, and its gradient in the coefficients, at a cost linear in them."""
        raise NotImplementedError

    def point(self, params: Array, levels: Array) -> Array:
        """The point with these coefficients, and any baseline at the event times."""
        return params

    def levels(self, point: Array) -> Array:
        """The baseline at a point."""
        return np.empty(0)


@dataclass(frozen=True)
class Optimum:
    """Where the search ended. ``problem`` is empty at a proper maximum."""

    point: Array
    expansion: Expansion
    factorisation: Factorisation | None
    iterations: int
    problem: str = ""
    direction: Array | None = None  # the direction in which the coefficients are not held


def maximise(
    objective: Objective,
    point: Array,
    maxiter: int,
    tol: float,
    *,
    fallback: Callable[[Array], Array] | None = None,
    only_fallback: bool = False,
    fixed: bool = False,
    held: Array | None = None,
    foreseen: float = 0.0,
) -> Optimum:
    """Climb until the gradient, measured by the inverse information, is below ``tol``.

    ``fallback`` is a slower step that always climbs, such as EM's. With ``fixed`` the
    coefficients stay as they are; with ``held``, that combination of them does. If the objective
    has fixed values, the search starts from the nearest point that has them.

    Near the top each gain is a constant times the square of the one before. If the next would thus
    be below ``foreseen``, the step is the last, and the expansion is not brought up to date.
    """
    here = objective.expand(point)
    if here.held and not fixed and (nearest := here.held.nearest(point)) is not point:
        point, here = nearest, objective.expand(nearest)
    if not here.is_finite:
        return Optimum(point, here, None, 0, "the likelihood is not finite at the start")
    before = 0.0  # the gain of the last step
    for iteration in watch(range(maxiter + 1), "Newton steps"):
        factors = factorise(here, fixed, held)
        step = factors.step(here.gradient, objective.reach)
        gain = abs(float(step @ here.gradient)) / objective.unit
        drift = step[: factors.size] * objective.reach
        longest = np.abs(drift).max(initial=0)
        # A long step that gains nothing is the mark of a likelihood that rises for ever.
        if gain < FLAT_GAIN and longest > LONG_DRIFT:
            return Optimum(point, here, factors, iteration, DIVERGED, drift)
        if gain < tol:
            return _settled(point, here, factors, iteration, objective)
        if iteration == maxiter:
            break
        if gain < before / 20 and gain**3 < foreseen * before**2:
            top = replace(here, value=here.value + gain * objective.unit / 2)
            return _settled(objective.move(point, step), top, factors, iteration + 1, objective)
        before = gain * factors.exact
        found = None if only_fallback else _climb(objective, point, here, step, factors.size, gain)
        if found is None and fallback is not None:
            trial = fallback(point)
            there = objective.expand(trial)
            found = (trial, there) if there.is_finite and (trial != point).any() else None
        if found is None:
            if gain < FLAT_GAIN / 10:  # as near the top as rounding allows
                return _settled(point, here, factors, iteration, objective)
            return Optimum(point, here, factors, iteration, STALLED, drift)
        point, here = found
    far = longest > 0.5 and gain < 1e-2  # a looser sign of divergence, for a search cut short
    return Optimum(point, here, factors, maxiter, EXHAUSTED, drift if far else None)


def _settled(
    point: Array, here: Expansion, factors: Factorisation, iteration: int, objective: Objective
) -> Optimum:
    """Where the gradient vanishes: a maximum, unless some direction is flat."""
    if factors.exact and (np.diag(factors.inverse) * objective.unit < LARGEST_VARIANCE).all():
        return Optimum(point, here, factors, iteration)
    return Optimum(point, here, factors, iteration, SINGULAR, factors.flattest * objective.reach)


def _climb(
    objective: Objective, point: Array, here: Expansion, step: Array, size: int, gain: float
) -> tuple[Array, Expansion] | None:
    """Halve the step until it rises; None if a millionth of it still does not."""
    length = min(1.0, LONGEST_STEP / np.abs(step[:size]).max(initial=1e-300))
    slack = VALUE_ROUNDING * (abs(here.value) + objective.unit) if gain < HIDDEN_GAIN else 0.0
    for _ in range(20):
        trial = objective.move(point, length * step)
        there = objective.expand(trial)
        if there.is_finite and there.value > here.value - slack:
            return trial, there
        length /= 2
    return None
