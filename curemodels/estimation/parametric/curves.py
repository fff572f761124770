"""The fitted curves of the parametric models."""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.core import Array
from curemodels.estimation.core.curves import PromotionCurves, RegressionCurves
from curemodels.estimation.parametric.distributions import Distribution


@dataclass(frozen=True)
class MixtureCurves(RegressionCurves):
    """The curves of a parametric mixture."""

    dist: Distribution
    units: Array

    nodes = 6

    def _family(self, method: str, times: Array) -> Array:
        times = np.clip(times, 1e-300, 1e300)
        return np.asarray(
            getattr(self.dist, method)(times, self.location, *(self.shapes * self.units))
        )

    def cumulative_hazard(self, times: Array) -> Array:
        return np.where(times > 0, -self._family("logsf", times), 0.0)

    def hazard(self, times: Array) -> Array:
        hazard = self._hazard(times)
        if (times == 0).any():  # the limit there is zero, a constant or infinite
            trend = self._family("logpdf", np.zeros((1, 1))) - self._family(
                "logpdf", np.full((1, 1), 1e-200)
            )
            hazard = np.where(
                (times == 0) & (np.abs(trend) > 1e-6), np.where(trend > 0, np.inf, 0.0), hazard
            )
        return hazard

    def _hazard(self, times: Array) -> Array:
        log_survival = np.logaddexp(
            np.log(self.cure / self.uncured), -self.cumulative_hazard(times)
        )
        return np.exp(self._family("logpdf", times) - log_survival)


@dataclass(frozen=True)
class ParametricPromotionCurves(PromotionCurves, MixtureCurves):
    """The curves of a parametric promotion time model."""

    def _hazard(self, times: Array) -> Array:
        return self.rate * np.exp(self._family("logpdf", times))
