"""The Cox mixture cure model of Sugimoto and Hamasaki (2006), by maximum likelihood."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Sample, Settings, regressions
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import is_after, tail_sum
from curemodels.estimation.stepwise import pseudo
from curemodels.estimation.stepwise.likelihood import (
    StepEstimator,
    StepLikelihood,
    Terms,
    log_expm1,
)


@dataclass(frozen=True)
class CoxCurves(RegressionCurves):
    """Proportional hazards among the uncured."""

    zero_tail: bool

    def cumulative_hazard(self, times: Array) -> Array:
        level = self.level(times)
        return np.where((level == 0) | np.isinf(level), level, level * np.exp(self.location))

    def latency(self, times: Array) -> Array:
        curve = super().latency(times)
        return curve * ~is_after(times, self.grid[-1]) if self.zero_tail else curve


class MixtureLikelihood(StepLikelihood):
    """The observed-data likelihood, and the EM step that climbs it."""

    def __init__(self, sample: Sample, link: Link, zero_tail: bool, discrete: bool) -> None:
        super().__init__(sample, closes=discrete and zero_tail)
        self.link, self.discrete = link, discrete
        # An event rules out cure, and the zero tail rules out being uncured.
        self.may_be_cured = np.where(sample.event, -np.inf, 0.0)
        self.may_be_uncured = np.where(self.ended & ~sample.event, -np.inf, 0.0)
        self.may_be_uncured[sample.tail :] = -np.inf if zero_tail else 0.0
        self.shares: Array | None = None  # if given, this is the E step's likelihood

    def _mix(self, rows: slice, log_p: Array, log_q: Array, hazard: Array) -> tuple[Array, Array]:
        """The log of the two branches' sum, and the uncured branch's share of it."""
        uncured = log_p - hazard + self.may_be_uncured[rows]
        cured = log_q + self.may_be_cured[rows]
        top = np.maximum(uncured, cured)
        uncured, cured = np.exp(uncured - top), np.exp(cured - top)
        total = uncured + cured
        return top + np.log(total), uncured / total

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> Terms:
        p, q = self.link.logs(inc)
        if self.shares is None:
            value, share = self._mix(rows, p.value, q.value, hazard)
            spread = share * (1 - share)
        else:
            share, spread = self.shares[rows], np.zeros(len(inc))
            value = q.value + share * (p.value - q.value - hazard)
        odds_slope, event = p.slope - q.slope, self.jumping[rows]
        fall = log_expm1(log_gap) if self.discrete else None
        return Terms(
            value=value + event * (fall.value if fall else log_gap),
            inc=q.slope + share * odds_slope,
            hazard=-share,
            gap=event * fall.slope if fall else event,
            inc_inc=q.curvature + share * (p.curvature - q.curvature) + spread * odds_slope**2,
            inc_hazard=-spread * odds_slope,
            hazard_hazard=spread,
            gap_gap=event * fall.curvature if fall else None,
        )

    def posterior(self, point: Array) -> Array:
        """Each row's chance of being uncured, given its outcome."""
        p, q = self.link.logs(point[: self.split] @ self.sample.x)
        risk = np.exp(point[self.split : self.size] @ self.sample.z)
        hazard = np.append(0.0, np.cumsum(point[self.size :]))[self.step] * risk
        return self._mix(slice(None), p.value, q.value, hazard)[1]

    def em_step(self, point: Array) -> Array:
        """The E step, then one climbing step in each of the two regressions."""
        sample, share = self.sample, self.posterior(point)
        if self.discrete:
            complete = copy.copy(self)
            complete.shares = share
            return maximise(complete, point, 1, 0.0).point
        binomial = regressions.FractionalBinomial(sample.x, share, sample.weights, self.link)
        partial = regressions.PartialLikelihood(sample, share)
        incidence = maximise(binomial, point[: self.split], 1, 0.0).point
        latency = maximise(partial, point[self.split : self.size], 1, 0.0).point
        return np.concatenate([incidence, latency, partial.jumps(latency)])

    def with_baseline(self, params: Array, passes: int, levels: Array | None = None) -> Array:
        """A starting point: these coefficients, and a baseline from a few EM passes."""
        point = self.point(
            params, regressions.pooled_latency(self.sample)[1] if levels is None else levels
        )
        for _ in range(passes):
            if self.discrete:
                terms, risk, _ = self.state(point)
                exposed = tail_sum(self.by_step(-self.sample.weights * terms.hazard * risk))
                point[self.size :] = self.by_step(self.sample.weights * terms.gap) / exposed
            else:
                partial = regressions.PartialLikelihood(self.sample, self.posterior(point))
                point[self.size :] = partial.jumps(params[self.split :])
        return point


@dataclass(frozen=True)
class CoxMixture(StepEstimator):
    """The estimator. Its baseline is the cumulative hazard of the uncured at mean covariates."""

    link: Link
    zero_tail: bool = True
    discrete: bool = False

    def likelihood(self, sample: Sample) -> MixtureLikelihood:
        return MixtureLikelihood(sample, self.link, self.zero_tail, self.discrete)

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        if settings.method == "pseudo":
            start = start or self.fit(sample, Settings("newton"))
            return pseudo.fit(sample, self.link, start.params, settings)
        likelihood = self.likelihood(sample)
        point, em = self._start(likelihood, start), settings.method == "em"
        limits = settings.maxiter, settings.tol
        best = maximise(likelihood, point, *limits, fallback=likelihood.em_step, only_fallback=em)
        return likelihood.estimate(best)

    def for_refits(self, settings: Settings) -> Settings:
        method = "newton" if settings.method == "em" else settings.method  # the same maximum
        return replace(super().for_refits(settings), method=method)

    def _start(self, likelihood: MixtureLikelihood, start: Estimate | None) -> Array:
        sample = likelihood.sample
        if start is not None:
            levels = start.baseline_on(sample.event_times)
            return likelihood.with_baseline(start.params, 5 if levels is None else 1, levels)
        if (
            len(sample) > 50_000
            and (pilot := sample.take(np.arange(0, len(sample), 16))).event.any()
        ):
            # A sixteenth of the rows gets closer than an EM step on all of them, and sooner.
            rough = self.fit(pilot, Settings("newton", 20, 1e-2))
            if not rough.problem:
                known = np.minimum(rough.nuisance, rough.nuisance[:-1].max(initial=0) + 1)
                levels = np.interp(sample.event_times, rough.times, known)
                return likelihood.with_baseline(rough.params, 1, levels)
        uncured, levels = regressions.pooled_latency(sample)
        params = np.append(
            regressions.incidence_start(sample.x, self.link, uncured), np.zeros(len(sample.z))
        )
        point = likelihood.with_baseline(params, 0, levels)
        return likelihood.em_step(point)

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> CoxCurves:
        parts = CoxCurves.split(estimate.params, covariates)
        return CoxCurves(self.link, *parts, *estimate.steps(), self.zero_tail)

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
