"""The fitted curves of the parametric models."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from curemodels.estimation.core import Array
from curemodels.estimation.core.curves import PromotionCurves, RegressionCurves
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
