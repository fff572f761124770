"""The curves of subjects whose random effects are unknown, averaged over their normal laws.

The unknown effects of one part add up to a single normal shift of its predictor. With weights w on
a grid of such shifts, the chance of being uncured is Σ w π, and the survival of the uncured is
Σ w π S / Σ w π. The rule is the trapezoid's, which converges geometrically for a normal weight and,
unlike Gauss and Hermite's, stays accurate when the spread is wide.

Where covariates change with time, the hazards are proportional, so a shift multiplies the exposure
of every episode alike. `PathCurves` sums that exposure at no shift, and the average follows it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, thin
from curemodels.estimation.core.curves import Curves, PromotionCurves
from curemodels.estimation.core.numerics import times_or_zero

_SPACING = 0.65  # between shifts of a log hazard, for an error below 1e-6
_REACH = 5.0  # standard deviations, beyond which lies less than 1e-6


def normal_rule(spread: float) -> list[tuple[float, float]]:
    """Standard normal nodes and weights, close enough for an effect with this spread."""
    if spread == 0:
        return [(0.0, 1.0)]
    step = min(1.0, _SPACING / spread)
    count = int(np.ceil(_REACH / step))
    nodes = step * np.arange(-count, count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return list(zip(nodes, weights / weights.sum(), strict=True))


def steepness(curves: Any) -> float:
    """How much faster one subject's latency moves with its predictor than with a log hazard."""
    if len(curves.levels):
        return 1.0
    shifts, times = np.linspace(-1, 1, 101)[:, None], thin(curves.grid, 100)[None]
    moved = replace(curves, location=curves.location + shifts)
    slopes = np.abs(np.diff(np.exp(-moved.exposure(times)), axis=0)) / (shifts[1] - shifts[0])
    return max(1.0, np.e * float(np.nan_to_num(slopes).max()))


@dataclass(frozen=True)
class MarginalCurves(Curves):
    """Regression curves, averaged over normal shifts of their two predictors."""

    given_zero: Any  # the `RegressionCurves` at no shift
    spreads: Array  # (2, subjects, 1), of the incidence and the latency; 0 where the level is known
    rules: tuple[list[tuple[float, float]], ...]  # for each of the two

    def __post_init__(self) -> None:
        for name in ("grid", "nodes", "scale", "covariates", "shapes", "levels", "steps"):
            object.__setattr__(self, name, getattr(self.given_zero, name))

    def nudged(self, what: str, change: Array | float) -> "MarginalCurves":
        """The curves after adding ``change`` to one of the fields at every shift."""
        return replace(self, given_zero=self.given_zero.nudged(what, change))

    @cached_property
    def _by_incidence(self) -> list[tuple[float, Any]]:
        shifted = self.given_zero.nudged
        return [(w, shifted("incidence", node * self.spreads[0])) for node, w in self.rules[0]]

    @cached_property
    def cure(self) -> Array:
        return np.minimum(sum(w * curves.cure for w, curves in self._by_incidence), 1.0)

    @cached_property
    def uncured(self) -> Array:
        return np.minimum(sum(w * curves.uncured for w, curves in self._by_incidence), 1.0)

    @property
    def end(self) -> Array:
        return np.asarray(self.given_zero.end)

    def short_rule(
        self, start: float, ends: Array, force: float = 0.0
    ) -> tuple[Array, Array] | None:
        return self.given_zero.short_rule(start, ends, force)  # type: ignore[no-any-return]

    def _among_uncured(self) -> Iterator[tuple[Array, Any]]:
        """The curves at each shift that matters to the latency, with weights in proportion."""
        is_linked = isinstance(self.given_zero, PromotionCurves)
        for share, curves in self._by_incidence if is_linked else [(1.0, self.given_zero)]:
            weight = share * np.maximum(curves.uncured, 1e-280)
            for node, w in self.rules[1]:
                yield w * weight, curves.nudged("location", node * self.spreads[1])

    def latency(self, times: Array) -> Array:
        found: Any = 0.0
        total: Any = 0.0
        for weight, curves in self._among_uncured():
            found, total = found + weight * curves.latency(times), total + weight
        return np.asarray(found / total)

    def density(self, times: Array) -> Array:
        found: Any = 0.0
        total: Any = 0.0
        for weight, curves in self._among_uncured():
            found, total = found + weight / curves.uncured * curves.density(times), total + weight
        return np.asarray(self.uncured * found / total)

    def hazard(self, times: Array) -> Array:
        return self.density(times) / self.survival(times)

    # What `PathCurves` asks of the curves of one episode

    @property
    def location(self) -> Array:
        """The latency's predictor, at no shift."""
        return np.asarray(self.given_zero.location)

    def exposure(self, times: Array) -> Array:
        """What adds up over a subject's episodes, at no shift."""
        return np.asarray(self.given_zero.exposure(times))

    def rate_at(self, times: Array) -> Array:
        """Its derivative."""
        return np.asarray(self.given_zero.rate_at(times))

    def _risk(self, curves: Any) -> Array:
        """The factor by which the shift of these curves multiplies an exposure."""
        if len(curves.levels):
            return np.exp(curves.location - self.location)
        time = self.grid[None, [len(self.grid) // 2]]
        return np.asarray(curves.exposure(time) / self.exposure(time))

    def left_after(self, exposure: Array, times: Array) -> Array:
        """The survival of the uncured who would have met that much at no shift."""
        found: Any = 0.0
        total: Any = 0.0
        for weight, curves in self._among_uncured():
            left = curves.left_after(exposure * self._risk(curves), times)
            found, total = found + weight * left, total + weight
        return np.asarray(found / total)

    def hazard_from(self, log_density: Array, exposure: Array) -> Array:
        """The hazard of everyone, from that exposure and the log of its rate less itself."""
        found: Any = 0.0
        total: Any = 0.0
        for weight, curves in self._among_uncured():
            risk = self._risk(curves)
            own = curves.hazard_from(
                log_density + np.log(risk) + exposure * (1 - risk), exposure * risk
            )
            alive = curves.cure + curves.uncured * curves.left_after(exposure * risk, exposure)
            found, total = (
                found + weight / curves.uncured * times_or_zero(alive, own),
                total + weight,
            )
        alive = self.cure + self.uncured * self.left_after(exposure, exposure)
        return np.asarray(self.uncured * found / total / alive)


@dataclass(frozen=True)
class Averaging(Estimator):
    """An estimator's curves, averaged over the effects that a subject's levels leave unknown."""

    estimator: Estimator
    variances: Array  # (2, random intercepts), that each adds to the incidence and the latency
    rules: tuple[list[tuple[float, float]], ...]

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Any) -> MarginalCurves:
        spreads = np.sqrt(self.variances @ covariates.unseen)[..., None]
        given_zero = self.estimator.curves(estimate, covariates, sample)
        return MarginalCurves(given_zero, spreads, self.rules)
