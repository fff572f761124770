"""The Cox mixture (Sugimoto and Hamasaki 2006), and its odds form (Zeng and Lin 2006)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Sample, Settings, regressions
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Certain, Link, Smooth
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import is_after
from curemodels.estimation.stepwise import pseudo
from curemodels.estimation.stepwise.estimator import PILOT_ROWS, StepCurves, StepEstimator
from curemodels.estimation.stepwise.mixture_likelihood import MixtureLikelihood, transformed
from curemodels.estimation.stepwise.visits.likelihood import Left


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

    def exact_likelihood(self, sample: Sample) -> MixtureLikelihood:
        return MixtureLikelihood(sample, self.link, self.zero_tail, self.discrete, self.rate)

    @property
    def closes(self) -> bool | None:
        return self.zero_tail

    def population(self, inc: Array, hazard: Array) -> tuple[Smooth, Left]:
        log_p, log_q = self.link.logs(inc)
        p = np.exp(log_p.value)
        slope, curvature = p * log_p.slope, p * (log_p.curvature + log_p.slope**2)
        left, u = np.exp(-transformed(hazard, self.rate)), 1 / (1 + self.rate * hazard)
        fall = -u * left
        parts = p * left, slope * left, p * fall, curvature * left, slope * fall
        return Smooth(np.exp(log_q.value), -slope, -curvature), Left(
            *parts, -(1 + self.rate) * p * u * fall
        )

    def fit_exact(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        if settings.method == "pseudo":
            start = start or self.fit(sample, Settings("newton"))
            return pseudo.fit(sample, self.link, start.params, settings)
        likelihood = self.likelihood(sample)
        point, em = self._start(likelihood, start), settings.method == "em"
        if start is not None and not settings.maxiter:
            point = likelihood.profiled(point)
        limits = settings.maxiter, settings.tol
        best = maximise(likelihood, point, *limits, fallback=likelihood.em_step, only_fallback=em)
        return likelihood.estimate(best)

    def for_refits(self, settings: Settings) -> Settings:
        method = "newton" if settings.method == "em" else settings.method  # the same maximum
        return replace(super().for_refits(settings), method=method)

    def _start(self, likelihood: MixtureLikelihood, start: Estimate | None) -> Array:
        sample = likelihood.sample
        if start is not None:
            levels = start.baseline_on(likelihood.timeline.keys)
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
