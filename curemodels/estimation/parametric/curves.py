"""The fitted curves of the parametric models."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from curemodels.estimation.core import Array
from curemodels.estimation.core.curves import PromotionCurves, RegressionCurves
from curemodels.estimation.core.numerics import forwarded
from curemodels.estimation.parametric.family import Distribution


@dataclass(frozen=True)
class MixtureCurves(RegressionCurves):
    """The curves of a parametric mixture."""

    dist: Distribution
    units: Array

    nodes = 6  # Gauss points in each panel of the grid

    def _family(self, method: str, times: Array) -> Array:
        times = np.clip(times, 1e-300, 1e300)
        return np.asarray(getattr(self.dist, method)(times, self.location, *self.own_shapes))

    @cached_property
    def own_shapes(self) -> list[Array]:
        """Each shape, as a column or as one value for all."""
        shapes = self.dist.shapes_of(self.shapes, slice(None), self.covariates, self.units)
        return [shape.value[:, None] for shape in shapes]

    def cumulative_hazard(self, times: Array) -> Array:
        return np.where(times > 0, -self._family("logsf", times), 0.0)

    def hazard(self, times: Array) -> Array:
        hazard = self.hazard_from(self._family("logpdf", times), self.cumulative_hazard(times))
        if (times == 0).any():
            # The limit there is zero, a constant or infinite, as the density's trend shows.
            nearest, near = (self._family("logpdf", np.full((1, 1), t)) for t in (0.0, 1e-200))
            limit = np.where(nearest > near, np.inf, 0.0)
            hazard = np.where((times == 0) & (np.abs(nearest - near) > 1e-6), limit, hazard)
        return hazard

    def rate_at(self, times: Array) -> Array:
        """The family's own hazard."""
        return np.exp(self._family("logpdf", times) + self.cumulative_hazard(times))

    def hazard_from(self, logpdf: Array, exposure: Array) -> Array:
        """The hazard of everyone, from the family's density and cumulative hazard."""
        return np.exp(logpdf - np.logaddexp(np.log(self.cure / self.uncured), -exposure))


@dataclass(frozen=True)
class ParametricPromotionCurves(PromotionCurves, MixtureCurves):
    """The curves of a parametric promotion time model."""

    def hazard_from(self, logpdf: Array, exposure: Array) -> Array:
        return self.rate * np.exp(logpdf)


@dataclass(frozen=True)
class ZeroCurves(RegressionCurves):
    """A chance of the event at time 0, and the curves of the ``rest``, who do not have it then.

    The uncured include those who do, so their curve too starts with a step. The coefficients of
    that chance follow the rest's ``shapes``, since they act through neither predictor.
    """

    rest: MixtureCurves

    nodes, has_predictors = MixtureCurves.nodes, False
    own_shapes = forwarded("rest.own_shapes")
    hazard = forwarded("rest.hazard")
    baseline = forwarded("rest.baseline")

    @classmethod
    def of(cls, rest: MixtureCurves, coefficients: Array) -> "ZeroCurves":
        """Put the mass before these curves."""
        shared = {part.name: getattr(rest, part.name) for part in fields(RegressionCurves)}
        shared["shapes"] = np.append(rest.shapes, coefficients)
        curves = cls(**shared, rest=rest)
        name = f"{rest.baseline_name}, after time 0"
        vars(curves).update(scale=rest.scale, baseline_scale=rest.baseline_scale)
        vars(curves).update(baseline_name=name)
        return curves

    def nudged(self, what: str, change: Array | float) -> "ZeroCurves":
        value, count = getattr(self, what) + change, len(self.rest.shapes)
        own, last = (value[:count], value) if what == "shapes" else (value, self.shapes)
        return self.of(replace(self.rest, **{what: own}), last[count:])

    @cached_property
    def _log_odds(self) -> Array:
        return self.covariates.instant.predictor(self.shapes)[:, None]

    @cached_property
    def _later(self) -> Array:
        """The chance of an event after time 0."""
        return special.expit(-self._log_odds) * self.rest.uncured

    @cached_property
    def cure(self) -> Array:
        return special.expit(-self._log_odds) * self.rest.cure

    @cached_property
    def uncured(self) -> Array:
        return np.minimum(special.expit(self._log_odds) + self._later, 1.0)

    def latency(self, times: Array) -> Array:
        return np.where(times < 0, 1.0, self._later / self.uncured * self.rest.latency(times))
