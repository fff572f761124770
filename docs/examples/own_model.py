"""A mixture whose uncured have the survival exp(-(t * rate) ** 2), fitted by SciPy."""

import numpy as np
from scipy import optimize

import curemodels as cm
from curemodels.estimation.core import Estimate, Estimator, Search, curves, links


class RayleighCurves(curves.RegressionCurves):
    nodes = 6  # a smooth curve, not steps

    def cumulative_hazard(self, times):
        return (np.maximum(times, 0) * np.exp(self.location)) ** 2


class Rayleigh(Estimator):
    def curves(self, estimate, covariates, sample):
        parts = RayleighCurves.split(estimate.params, covariates)
        return RayleighCurves(links.PROBABILITY_LINKS["logit"], *parts, estimate.times, np.empty(0))

    def fit(self, sample, settings, start=None):
        time, grid = sample.time[:, None], np.linspace(0, 10 * sample.time[-1], 200)[1:]

        def loss(params):
            at = self.curves(Estimate(params, grid), sample.covariates, sample)
            density = np.log(2 * at.uncured * time) + 2 * at.location - at.cumulative_hazard(time)
            terms = np.where(sample.event[:, None], density, np.log(at.survival(time)))
            return -np.average(terms[:, 0], weights=sample.weights)

        first = np.r_[0 * sample.x[:, 0], -np.log(time[sample.event].mean()), 0 * sample.z[1:, 0]]
        best = optimize.minimize(loss, first if start is None else start.params)
        return Estimate(best.x, grid, search=Search(best.nit, "" if best.success else best.message))


class RayleighCure(cm.CureModel):
    _estimator, _cov_types = Rayleigh(), ("bootstrap",)
    _latency_intercept = True
