"""The Cox mixture (Sugimoto and Hamasaki 2006), and its odds form (Zeng and Lin 2006)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Sample, Settings, regressions
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Certain, Derivatives, Link
from curemodels.estimation.core.numerics import BLOCK_CELLS, is_after
from curemodels.estimation.stepwise import pseudo
from curemodels.estimation.stepwise.estimator import PILOT_ROWS, StepCurves, StepEstimator
from curemodels.estimation.stepwise.mixture_likelihood import MixtureLikelihood, transformed
from curemodels.estimation.stepwise.together import RefitsTogether
from curemodels.estimation.stepwise.visits.likelihood import LeftToFail


@dataclass(frozen=True)
class CoxCurves(StepCurves):
    """Proportional hazards among the uncured; with a positive ``rate``, proportional odds."""

    zero_tail: bool
    rate: float

    @property
    def baseline_name(self) -> str:  # type: ignore[override]
        name = {0.0: "Cumulative hazard", 1.0: "Odds of the event"}.get(self.rate, "Baseline")
        if isinstance(self.link, Certain):
            return name
        return f"{name} {'among' if self.rate == 1 else 'of'} the uncured"

    def cumulative_hazard(self, times: Array) -> Array:
        return transformed(self.exposure(times), self.rate)

    def first_step_below(self, level: Array) -> Array | None:
        if self.covariates.stratum is not None:
            return None
        hazard = -np.log(level)
        exposure = np.expm1(self.rate * hazard) / self.rate if self.rate else hazard
        step = np.searchsorted(self.levels, exposure * np.exp(-self.location))
        return np.append(self.keys, self.keys[-1] if self.zero_tail else np.inf)[step]

    def left_after(self, exposure: Array, times: Array) -> Array:
        curve = np.exp(-transformed(exposure, self.rate))
        return curve * ~is_after(times, self.end) if self.zero_tail else curve


def _spread(rough: Estimate, sample: Sample) -> Array:
    """A pilot's baseline at every event time, with each jump shared as the pooled hazard is.

    No jump may be near zero, since a Newton step can only multiply it by a few.
    """
    clock = regressions.pooled_latency(sample)[1]
    known = np.minimum(rough.nuisance, rough.nuisance[:-1].max(initial=0) + 1)
    at = np.interp(rough.times, sample.event_times, clock)
    later = np.maximum(clock - at[-1], 0) * known[-1] / at[-1]
    return np.asarray(np.interp(clock, np.append(0, at), np.append(0, known)) + later)


@dataclass(frozen=True)
class CoxMixture(StepEstimator):
    """The estimator. Its baseline is the cumulative hazard of the uncured at mean covariates."""

    link: Link
    zero_tail: bool = True
    discrete: bool = False
    rate: float = 0.0
    firth: bool = False
    penalties: tuple[Any, ...] = ()
    together = 16

    def exact_likelihood(self, sample: Sample) -> MixtureLikelihood:
        return MixtureLikelihood(sample, self.link, self.zero_tail, self.discrete, self.rate)

    @property
    def ends_at_zero(self) -> bool | None:
        return self.zero_tail

    def split_survival(self, inc: Array, hazard: Array) -> tuple[Derivatives, LeftToFail]:
        log_p, log_q = self.link.logs(inc)
        p = np.exp(log_p.value)
        slope, curvature = p * log_p.slope, p * (log_p.curvature + log_p.slope**2)
        left, u = np.exp(-transformed(hazard, self.rate)), 1 / (1 + self.rate * hazard)
        fall = -u * left
        parts = p * left, slope * left, p * fall, curvature * left, slope * fall
        cure = Derivatives(np.exp(log_q.value), -slope, -curvature)
        return cure, LeftToFail(*parts, -(1 + self.rate) * p * u * fall)

    def fit_exact(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        if settings.method == "pseudo":
            start = start or self.fit(sample, Settings("newton"))
            return pseudo.fit(sample, self.link, start.params, settings)
        likelihood = self.likelihood(sample)
        steps = {"fallback": likelihood.em_step, "only_fallback": settings.method == "em"}
        point = self._start(likelihood, start)
        return self.estimate_from(likelihood, point, settings, start, **steps)

    def refit_together(self, sample: Sample, weights: Array, start: Estimate) -> list[Any]:
        rows = sample.covariates
        is_special = bool(self.firth or self.penalties or self.link.name == "custom")
        is_special |= start.llf is None or bool(start.problem)
        is_special |= sample.has_intervals or rows.paths is not None or rows.stratum is not None
        is_large = rows.has_codes or len(sample) * len(start.params) ** 2 > BLOCK_CELLS
        if is_special or is_large or len(start.times) < 3 or not (weights > 0).all():
            return super().refit_together(sample, weights, start)
        if (known := sample.scratch.get("together")) is None or known[0] != self:
            known = sample.scratch["together"] = self, RefitsTogether(self.likelihood(sample))
        likelihood = known[1].likelihood
        points = known[1].refits(likelihood.point(start.params, start.nuisance), weights)
        size, levels = likelihood.size, likelihood.levels
        return [
            None if p is None else replace(start, params=p[:size], nuisance=levels(p))
            for p in points
        ]

    def for_refits(self, settings: Settings) -> Settings:
        method = "newton" if settings.method == "em" else settings.method  # the same maximum
        return replace(super().for_refits(settings), method=method)

    def _start(self, likelihood: MixtureLikelihood, start: Estimate | None) -> Array:
        sample = likelihood.sample
        if start is not None:
            levels = start.baseline_on(likelihood.timeline.keys)
            if levels is None and sample.is_simple and start.strata is None:
                is_known = np.isfinite(start.nuisance)
                if is_known.any():  # at other event times, as in data that are drawn from a fit
                    known = start.times[is_known], start.nuisance[is_known]
                    levels = np.interp(sample.event_times, *known)
            return likelihood.with_baseline(start.params, 5 if levels is None else 1, levels)
        if sample.effort > PILOT_ROWS and (rough := self.pilot(sample)):
            if sample.stratum is not None:
                return likelihood.with_baseline(rough.params, 3)
            return likelihood.with_baseline(rough.params, 1, _spread(rough, sample))
        uncured = regressions.pooled_latency(sample)[0]
        incidence = regressions.incidence_start(sample, self.link, uncured)
        params = np.append(incidence, np.zeros(sample.latency.size))
        passes = 0 if sample.is_simple and not self.rate else 2
        return likelihood.em_step(likelihood.with_baseline(params, passes))

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Sample | None) -> Curves:
        parts = CoxCurves.parts(estimate, covariates)
        return CoxCurves(self.link, *parts, self.zero_tail, self.rate)  # type: ignore[call-arg]

    def profile(self, sample: Sample, params: Array) -> Expansion:
        if sample.has_intervals:
            return super().profile(sample, params)
        likelihood = self.likelihood(sample)
        return likelihood.profile(likelihood.with_baseline(params, passes=10))[0]

    def baseline_at(self, sample: Sample, params: Array, method: str) -> tuple[Array, Array]:
        """The paper's two baselines at known coefficients, without a zero tail, and variances."""
        if method == "pseudo":
            return pseudo.baseline_with_variance(sample, self.link, params)
        likelihood = replace(self, zero_tail=False, discrete=False).likelihood(sample)
        _, factors, point = likelihood.profile(likelihood.with_baseline(params, passes=10))
        covariance = factors.covariance()
        return np.cumsum(point[likelihood.size :]), covariance.early * covariance.late
