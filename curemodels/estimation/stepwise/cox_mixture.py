"""The Cox mixture (Sugimoto and Hamasaki 2006), and its odds form (Zeng and Lin 2006)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Sample, Settings, regressions
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Certain, Link
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import is_after
from curemodels.estimation.penalties.firth import Firth
from curemodels.estimation.penalties.quadratic import combined
from curemodels.estimation.stepwise import pseudo
from curemodels.estimation.stepwise.estimator import PILOT_ROWS, StepCurves, StepEstimator
from curemodels.estimation.stepwise.mixture_likelihood import MixtureLikelihood, transformed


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
    penalties: tuple[Any, ...] = ()  # of smooth terms, random effects and priors

    def likelihood(self, sample: Sample) -> MixtureLikelihood:
        found = MixtureLikelihood(sample, self.link, self.zero_tail, self.discrete, self.rate)
        firth = Firth(sample, self.link.logs) if self.firth else None
        found.penalty = combined(firth, self.penalties, sample)
        return found

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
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
        if len(sample) > PILOT_ROWS and (rough := self.pilot(sample)):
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
