"""The promotion time cure model of Portier, El Ghouch and Van Keilegom (2017).

Survival is exp(-θ F(t)), where the rate θ is the link's function of x'γ and F is a distribution
function with a mass at each event time. Without latency terms, the best masses for a given γ are

    m_k = d_k / (R_k - λ),    R_k = Σ_{i at risk at t_k} w_i θ_i,

where the Lagrange multiplier λ makes them sum to 1. Numbered equations are the paper's.

The baseline is kept as -log(1 - F), which is infinite at the last event time.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Sample, Settings, chunks
from curemodels.estimation.core.covariance import MarkovCovariance
from curemodels.estimation.core.curves import Curves, PromotionCurves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Derivatives, Link
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.newton import Objective, maximise
from curemodels.estimation.core.numerics import tail_sum
from curemodels.estimation.core.regressions import incidence_start, nelson_aalen
from curemodels.estimation.core.split import sums_by
from curemodels.estimation.penalties.firth import promotion_logs
from curemodels.estimation.stepwise.estimator import PILOT_ROWS, StepCurves, StepEstimator
from curemodels.estimation.stepwise.likelihood import CHUNK_ROWS, StepLikelihood
from curemodels.estimation.stepwise.terms import RowLikelihood, log_expm1
from curemodels.estimation.stepwise.visits.likelihood import LeftToFail


@dataclass(frozen=True)
class StepPromotionCurves(PromotionCurves, StepCurves):
    """Proportional hazards on a step promotion time distribution."""


class _Profiled(NamedTuple):
    rate: Derivatives
    at_risk: Array  # the paper's R, times n
    masses: Array  # the jumps of F, equation (7)
    exposure: Array  # each row's weight times F at its time


class ProfileLikelihood(Objective):
    """Equation (6): the likelihood without latency terms, with F maximised out."""

    def __init__(self, sample: Sample, link: Link) -> None:
        self.sample, self.link = sample, link
        self.reach, self.unit = sample.reach[sample.incidence.place], float(sample.weights.mean())
        self.events = sample.weights * sample.event

    def solve(self, point: Array) -> _Profiled:
        """Find the multiplier of equation (5), which makes the jumps sum to one."""
        sample, deaths = self.sample, self.sample.deaths
        rate = self.link.smooth(sample.incidence.predictor(point))
        parts = sample.by_step(sample.weights * rate.value)
        excess = np.append(tail_sum(parts[:-1]), 0.0)
        last = max(parts[-1], deaths[-1])  # R_K - λ; ``excess`` is R_k - R_K
        for _ in range(100):  # Newton on the sum's reciprocal, which is concave and nearly linear
            masses = deaths / (excess + last)
            total = masses.sum()
            if not abs(total - 1) > 1e-14:
                break
            last = max(last + total * (total - 1) / (masses @ (masses / deaths)), deaths[-1])
        exposure = sample.weights * np.append(0.0, np.cumsum(masses))[sample.step]
        return _Profiled(rate, excess + parts[-1], masses, exposure)

    def _information(self, at: _Profiled, curvature: Array, weights: Array) -> Array:
        """The design's second moments less the part that F explains, by the centred sums D - c."""
        sample, design = self.sample, self.sample.incidence
        sums, slope = np.empty((design.size, len(weights))), sample.weights * at.rate.slope
        for row, column in zip(sums, design.columns, strict=True):  # one at a time stays in cache
            row[:] = sample.at_risk(column * slope)
        sums -= (sums @ weights / weights.sum())[:, None]
        return _moments(design.columns, curvature) - _moments(sums, weights)

    def expand(self, point: Array) -> Expansion:
        found, deaths = self.solve(point), self.sample.deaths
        total = deaths @ np.log(found.masses)
        slope, curvature = np.empty((2, len(self.sample)))
        for rows in chunks(len(curvature), CHUNK_ROWS):
            rate = Derivatives(*(part[rows] for part in found.rate))
            log_rate, events, exposure = rate.log(), self.events[rows], found.exposure[rows]
            total += events @ log_rate.value - exposure @ rate.value
            slope[rows] = events * log_rate.slope - exposure * rate.slope
            curvature[rows] = exposure * rate.curvature - events * log_rate.curvature
        information = self._information(found, curvature, found.masses**2 / deaths)
        return Expansion(float(total), self.sample.incidence.sums(slope), information)

    def levels(self, point: Array) -> Array:
        """The baseline -log(1 - F)."""
        masses = self.solve(point).masses
        return np.cumsum(np.log1p(masses / np.append(tail_sum(masses)[1:], 0.0)))

    def information_bound(self, point: Array) -> MarkovCovariance:
        """The inverse of equation (11), with the matching covariance of the baseline.

        F's noise is a Brownian bridge, tied down at the last event, whose steps have the variances
        m_k / R_k. Its inverse covariance is tridiagonal, and 1 - F rescales it to the baseline's.
        """
        found, sample = self.solve(point), self.sample
        design, precision = sample.incidence, found.at_risk / found.masses
        block = design.products(design, found.exposure * found.rate.slope**2 / found.rate.value)
        on_rows = design.scaled(sample.weights * found.rate.slope)
        left = tail_sum(found.masses)[1:]
        border = sums_by(on_rows, sample.step, len(left) + 2)[:, 1:-1] * left
        diagonal = (precision[:-1] + precision[1:]) * left**2
        band = diagonal, 0 * diagonal, -precision[1:-1] * left[:-1] * left[1:]
        return factorise(Expansion(0.0, point, block, border, *band)).covariance()


def _moments(columns: Array, weights: Array) -> Array:
    total = np.zeros((len(columns), len(columns)))
    for part in chunks(len(weights), CHUNK_ROWS):
        total += (columns[:, part] * weights[part]) @ columns[:, part].T
    return total


class FullLikelihood(StepLikelihood):
    """The likelihood of the coefficients and F together, which reaches 1 at the last event."""

    def __init__(self, sample: Sample, link: Link, discrete: bool) -> None:
        super().__init__(sample, ends_at_zero=True)
        self.link, self.discrete = link, discrete

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> RowLikelihood:
        event, inner = self.event[rows], self.jumping[rows]
        rate, fall = self.link.smooth(inc), log_expm1(log_gap)
        log_rate, left = rate.log(), np.where(self.visits.ended[rows], 0.0, np.exp(-hazard))
        # The log of the rate times the mass of F at an event: Breslow's term as it stands.
        mass, on_gap = log_rate.value - hazard + inner * fall.value, inner * fall.slope
        chance = log_expm1(mass) if self.discrete else None
        # An event's term is φ(mass): the identity, or log(exp(exp(mass)) - 1) in discrete time.
        slope, second = (event * chance.slope, event * chance.curvature) if chance else (event, 0.0)
        event_curvature = slope * log_rate.curvature + second * log_rate.slope**2
        return RowLikelihood(
            value=event * (chance.value if chance else mass) - rate.value * (1 - left),
            inc=slope * log_rate.slope - rate.slope * (1 - left),
            hazard=-slope - rate.value * left,
            gap=slope * on_gap,
            inc_inc=event_curvature - rate.curvature * (1 - left),
            inc_hazard=-second * log_rate.slope - rate.slope * left,
            hazard_hazard=second + rate.value * left,
            gap_gap=slope * inner * fall.curvature + second * on_gap**2,
            inc_gap=second * log_rate.slope * on_gap if chance else None,
            hazard_gap=-second * on_gap if chance else None,
        )


@dataclass(frozen=True)
class PromotionTime(StepEstimator):
    """The estimator."""

    link: Link
    discrete: bool = False
    firth: bool = False
    penalties: tuple[Any, ...] = ()

    def exact_likelihood(self, sample: Sample) -> FullLikelihood:
        return FullLikelihood(sample, self.link, self.discrete)

    def cure_logs(self, inc: Array) -> tuple[Derivatives, Derivatives]:
        return promotion_logs(self.link)(inc)

    def link_mean_for(self, uncured: float) -> float:
        return float(-np.log1p(-uncured))

    def split_survival(self, inc: Array, hazard: Array) -> tuple[Derivatives, LeftToFail]:
        rate, to_come = self.link.smooth(inc), np.exp(-hazard)

        def survival(failed: Array | float) -> Derivatives:
            value, slope = np.exp(-rate.value * failed), -rate.slope * failed
            return Derivatives(value, value * slope, value * (slope**2 - rate.curvature * failed))

        cure, now, pending = survival(1.0), survival(1 - to_come), rate.value * to_come
        return cure, LeftToFail(
            value=-now.value * np.expm1(-pending),
            inc=now.slope - cure.slope,
            hazard=-pending * now.value,
            inc_inc=now.curvature - cure.curvature,
            inc_hazard=-rate.slope * to_come * now.value - pending * now.slope,
            hazard_hazard=pending * (1 + pending) * now.value,
        )

    def _has_closed_form(self, sample: Sample) -> bool:
        is_penalised = self.firth or self.penalties
        return sample.is_simple and not (sample.latency.size or self.discrete or is_penalised)

    def fit_exact(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        profile, incidence = ProfileLikelihood(sample, self.link), sample.incidence.place
        if start is None:
            first = incidence_start(sample, self.link, nelson_aalen(sample)[-1])
            params = np.append(first, np.zeros(sample.latency.size))
        else:
            params = start.params
        has_codes = sample.covariates.has_codes  # the profile's sums would be dense
        if self._has_closed_form(sample) and not has_codes:
            best = maximise(profile, params, settings.maxiter, settings.tol)
            return Estimate.at(best, best.point, sample.event_times, profile.levels(best.point))
        if start is None and len(sample) > PILOT_ROWS and (rough := self.pilot(sample)):
            params = rough.params
        elif start is None and sample.is_simple and not (self.firth or self.penalties or has_codes):
            params[incidence] = maximise(profile, params[incidence], 1, 0.0).point
        likelihood = self.likelihood(sample)
        levels = start.baseline_on(likelihood.timeline.keys) if start else None
        levels = self._levels(likelihood, params) if levels is None else levels
        return self.estimate_from(likelihood, likelihood.point(params, levels), settings, start)

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        if sample.is_simple and not self.discrete:
            # New weights move every jump, so the closed form is nearer than the old baseline.
            start = replace(start, nuisance=np.full_like(start.nuisance, np.nan))
        return super().refit(sample, weights, settings, start)

    def _levels(self, likelihood: FullLikelihood, params: Array) -> Array:
        """A baseline to start from."""
        sample = likelihood.sample
        if sample.is_simple:
            return ProfileLikelihood(sample, self.link).levels(params)
        distribution = likelihood.timeline.pooled(lambda rows: (h := nelson_aalen(rows)) / h[-1])
        return -np.log1p(-distribution)

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Sample | None) -> Curves:
        return StepPromotionCurves(self.link, *StepCurves.parts(estimate, covariates))

    def covariance(self, sample: Sample, estimate: Estimate) -> MarkovCovariance | None:
        if not self._has_closed_form(sample):
            return super().covariance(sample, estimate)
        return ProfileLikelihood(sample, self.link).information_bound(estimate.params)

    def profile(self, sample: Sample, params: Array) -> Expansion:
        if sample.has_intervals:
            return super().profile(sample, params)
        profile, likelihood = ProfileLikelihood(sample, self.link), self.likelihood(sample)
        if self._has_closed_form(sample) and not sample.covariates.has_codes:
            return profile.expand(params)
        return likelihood.profile(likelihood.point(params, self._levels(likelihood, params)))[0]
