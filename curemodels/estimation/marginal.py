"""The curves of subjects whose random effects are unknown, averaged over their normal laws.

The unknown effects of one part add up to a single normal shift of its predictor. With weights w on
a grid of such shifts, the chance of being uncured is Σ w π, and the survival of the uncured is
Σ w π S / Σ w π. The rule is the trapezoid's, which converges geometrically for a normal weight and,
unlike Gauss and Hermite's, stays accurate when the spread is wide.

Where covariates change with time, the hazards are proportional, so a shift multiplies the exposure
of every episode alike. `PathCurves` sums that exposure at no shift, and the average follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, thin
from curemodels.estimation.core.curves import Curves, PromotionCurves
from curemodels.estimation.core.numerics import forwarded, times_or_zero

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

    unshifted: Any  # the `RegressionCurves` at no shift
    spreads: Array  # (2, subjects, 1), of the incidence and the latency; 0 where the level is known
    rules: tuple[list[tuple[float, float]], ...]  # for each of the two

    end = forwarded("unshifted.end")
    short_rule = forwarded("unshifted.short_rule")

    def __post_init__(self) -> None:
        for name in ("grid", "nodes", "scale", "covariates", "shapes", "levels", "steps"):
            object.__setattr__(self, name, getattr(self.unshifted, name))

    def nudged(self, what: str, change: Array | float) -> "MarginalCurves":
        """The curves after adding ``change`` to one of the fields at every shift."""
        return replace(self, unshifted=self.unshifted.nudged(what, change))

    @cached_property
    def _by_incidence(self) -> list[tuple[float, Any]]:
        shifted = self.unshifted.nudged
        return [(w, shifted("incidence", node * self.spreads[0])) for node, w in self.rules[0]]

    @cached_property
    def cure(self) -> Array:
        return np.minimum(sum(w * curves.cure for w, curves in self._by_incidence), 1.0)

    @cached_property
    def uncured(self) -> Array:
        return np.minimum(sum(w * curves.uncured for w, curves in self._by_incidence), 1.0)

    def _mean_among_uncured(self, value: Callable[[Any], Array]) -> Array:
        """The mean of a function of the curves, over the shifts that matter to the latency."""
        is_linked = isinstance(self.unshifted, PromotionCurves)
        found: Any = 0.0
        total: Any = 0.0
        for share, curves in self._by_incidence if is_linked else [(1.0, self.unshifted)]:
            weight = share * np.maximum(curves.uncured, 1e-280)
            for node, w in self.rules[1]:
                shifted = curves.nudged("location", node * self.spreads[1])
                found, total = found + w * weight * value(shifted), total + w * weight
        return np.asarray(found / total)

    def latency(self, times: Array) -> Array:
        return self._mean_among_uncured(lambda curves: curves.latency(times))

    def density(self, times: Array) -> Array:
        of_uncured = self._mean_among_uncured(lambda curves: curves.density(times) / curves.uncured)
        return np.asarray(self.uncured * of_uncured)

    def hazard(self, times: Array) -> Array:
        return self.density(times) / self.survival(times)

    # What `PathCurves` asks of the curves of one episode. The first three are at no shift.
    location = forwarded("unshifted.location")
    exposure = forwarded("unshifted.exposure")
    rate_at = forwarded("unshifted.rate_at")

    def _risk(self, curves: Any) -> Array:
        """The factor by which the shift of these curves multiplies an exposure."""
        if len(curves.levels):
            return np.exp(curves.location - self.location)
        time = self.grid[None, [len(self.grid) // 2]]
        return np.asarray(curves.exposure(time) / self.exposure(time))

    def left_after(self, exposure: Array, times: Array) -> Array:
        """The survival of the uncured who would have met that much at no shift."""
        return self._mean_among_uncured(
            lambda curves: curves.left_after(exposure * self._risk(curves), times)
        )

    def hazard_from(self, log_density: Array, exposure: Array) -> Array:
        """The hazard of everyone, from that exposure and the log of its rate less itself."""

        def density_of_uncured(curves: Any) -> Array:
            risk = self._risk(curves)
            shifted = log_density + np.log(risk) + exposure * (1 - risk)
            hazard = curves.hazard_from(shifted, exposure * risk)
            alive = curves.cure + curves.uncured * curves.left_after(exposure * risk, exposure)
            return np.asarray(times_or_zero(alive, hazard) / curves.uncured)

        alive = self.cure + self.uncured * self.left_after(exposure, exposure)
        return np.asarray(self.uncured * self._mean_among_uncured(density_of_uncured) / alive)


@dataclass(frozen=True)
class Averaging(Estimator):
    """An estimator's curves, averaged over the effects that a subject's levels leave unknown."""

    estimator: Estimator
    variances: Array  # (2, random intercepts), that each adds to the incidence and the latency
    rules: tuple[list[tuple[float, float]], ...]

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Any) -> MarginalCurves:
        spreads = np.sqrt(self.variances @ covariates.unseen)[..., None]
        unshifted = self.estimator.curves(estimate, covariates, sample)
        return MarginalCurves(unshifted, spreads, self.rules)
