"""The promotion time cure model of Portier, El Ghouch and Van Keilegom (2017).

The baseline is kept as -log(1 - F), which is infinite at the last event time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curemodels.estimation.covariance import Linearisation, MarkovCovariance
from curemodels.estimation.curves import PromotionCurves
from curemodels.estimation.estimator import Estimate, Estimator, Settings
from curemodels.estimation.information import Expansion, Factorisation
from curemodels.estimation.links import Link, Smooth
from curemodels.estimation.newton import Objective, maximise
from curemodels.estimation.numerics import Array, chunks, tail_sum
from curemodels.estimation.regressions import incidence_start
from curemodels.estimation.sample import Covariates, Sample
from curemodels.estimation.stepwise import CHUNK_ROWS, RowTerms, StepLikelihood


@dataclass(frozen=True)
class StepPromotionCurves(PromotionCurves):
    """Proportional hazards on a step promotion time distribution."""

    def cumulative_hazard(self, times: Array) -> Array:
        level = self.level(times)
        return np.where((level == 0) | np.isinf(level), level, level * np.exp(self.location))


class _Profiled(NamedTuple):
    rate: Smooth
    at_risk: Array  # the paper's R, times n
    masses: Array  # the jumps of F, equation (7)
    exposure: Array  # each row's weight times F at its time


class ProfileLikelihood(Objective):
    """Equation (6): the likelihood without latency terms, with F maximised out."""

    def __init__(self, sample: Sample, link: Link) -> None:
        self.sample, self.link = sample, link
        self.reach, self.unit = sample.reach[: len(sample.x)], float(sample.weights.mean())
        self.events = sample.weights * sample.event

    def solve(self, point: Array) -> _Profiled:
        """Find the multiplier of equation (5), which makes the jumps sum to one."""
        sample, deaths = self.sample, self.sample.deaths
        rate = self.link.smooth(point @ sample.x)
        parts = sample.by_step(sample.weights * rate.value)
        excess = np.append(tail_sum(parts[:-1]), 0.0)
        gap = max(parts[-1], deaths[-1])
        for _ in range(100):  # Newton on the sum's reciprocal, which is concave and nearly linear
            masses = deaths / (excess + gap)
            total = masses.sum()
            if not abs(total - 1) > 1e-14:
                break
            gap = max(gap + total * (total - 1) / (masses @ (masses / deaths)), deaths[-1])
        exposure = sample.weights * np.append(0.0, np.cumsum(masses))[sample.step]
        return _Profiled(rate, excess + parts[-1], masses, exposure)

    def _information(
        self, found: _Profiled, curvature: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The design's second moments less the part that F explains, and the centred sums D - c."""
        sample, x = self.sample, self.sample.x
        sums = sample.at_risk(x * (sample.weights * found.rate.slope))
        sums -= (sums @ weights / weights.sum())[:, None]
        return _moments(x, curvature) - _moments(sums, weights), sums

    def expand(self, point: Array) -> Expansion:
        found, deaths = self.solve(point), self.sample.deaths
        rate, log_rate = found.rate, found.rate.log()
        value, slope, curvature = (
            self.events * a - found.exposure * b for a, b in zip(log_rate, rate, strict=True)
        )
        information, _ = self._information(found, -curvature, found.masses**2 / deaths)
        total = value.sum() + deaths @ np.log(found.masses)
        return Expansion(float(total), self.sample.x @ slope, information)

    def levels(self, point: Array) -> Array:
        """The baseline -log(1 - F)."""
        masses = self.solve(point).masses
        return np.cumsum(np.log1p(masses / np.append(tail_sum(masses)[1:], 0.0)))

    def information_bound(self, point: Array) -> MarkovCovariance:
        """The inverse of equation (11), with the matching covariance of the baseline."""
        found = self.solve(point)
        weights = found.masses / found.at_risk
        curvature = found.exposure * found.rate.slope**2 / found.rate.value
        information, sums = self._information(found, curvature, weights)
        params = Factorisation(Expansion(0.0, point, information)).covariance().params
        # F's noise is a bridge, tied down at the last event; 1 / (1 - F) rescales it.
        left = tail_sum(found.masses)[1:]
        early, late = np.cumsum(weights)[:-1], tail_sum(weights)[1:] / weights.sum()
        slope = -np.cumsum(sums * weights, axis=1)[:, :-1] / left
        return MarkovCovariance(params, slope.T, early / left, late / left)


def _moments(columns: Array, weights: Array) -> Array:
    total = np.zeros((len(columns), len(columns)))
    for part in chunks(len(weights), CHUNK_ROWS):
        total += (columns[:, part] * weights[part]) @ columns[:, part].T
    return total


class LatencyLikelihood(StepLikelihood):
    """The likelihood with latency terms. The last jump is infinite, so it is not free."""

    def __init__(self, sample: Sample, link: Link) -> None:
        count = len(sample.starts) - 1
        super().__init__(sample, np.minimum(sample.step, count), count)
        self.link, self.ended = link, sample.step > count

    def terms(self, rows: slice, inc: Array, lat: Array, level: Array, jump: Array) -> RowTerms:
        event, ended = self.sample.event[rows], self.ended[rows]
        rate, risk = self.link.smooth(inc), np.exp(lat)
        log_rate, hazard = rate.log(), level * risk
        left = np.where(ended, 0.0, np.exp(-hazard))
        on_hazard = -rate.value * left - event  # its own derivative is rate * left
        lat_level = risk * (on_hazard + rate.value * left * hazard)
        # An event before the last adds log(exp(gap) - 1), where gap is its hazard's jump.
        inner = event & ~ended
        gap = np.where(inner, jump * risk, 1.0)
        mass = -np.expm1(-gap)
        on_gap = inner / mass
        gap_gap = -on_gap * (1 - mass) / mass
        lat_gap = on_gap + gap_gap * gap
        return RowTerms(
            value=event * (log_rate.value - hazard)
            - rate.value * (1 - left)
            + inner * (gap + np.log(mass)),
            inc=event * log_rate.slope - rate.slope * (1 - left),
            lat=on_hazard * hazard + on_gap * gap,
            level=on_hazard * risk,
            jump=on_gap * risk,
            inc_inc=event * log_rate.curvature - rate.curvature * (1 - left),
            inc_lat=-rate.slope * left * hazard,
            lat_lat=lat_level * level + lat_gap * gap,
            inc_level=-rate.slope * left * risk,
            lat_level=lat_level,
            level_level=rate.value * left * risk**2,
            jump_jump=gap_gap * risk**2,
            lat_jump=lat_gap * risk,
        )


@dataclass(frozen=True)
class PromotionTime(Estimator):
    """The estimator."""

    link: Link

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        profile, p = ProfileLikelihood(sample, self.link), len(sample.x)
        if start is None:
            rate = (sample.deaths / sample.at_risk(sample.weights)).sum()
            params = np.append(incidence_start(sample.x, self.link, rate), np.zeros(len(sample.z)))
        else:
            params = start.params
        if not len(sample.z):
            best = maximise(profile, params, settings.maxiter, settings.tol)
            return Estimate.at(best, best.point, sample.event_times, profile.levels(best.point))
        if start is None:
            params[:p] = maximise(profile, params[:p], 1, 0.0).point
        likelihood = LatencyLikelihood(sample, self.link)
        best = maximise(
            likelihood, _point(params, profile.levels(params[:p])), settings.maxiter, settings.tol
        )
        params, jumps = np.split(best.point, [likelihood.size])
        return Estimate.at(best, params, sample.event_times, np.append(np.cumsum(jumps), np.inf))

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> StepPromotionCurves:
        parts = StepPromotionCurves.split(estimate.params, covariates)
        return StepPromotionCurves(self.link, *parts, *estimate.steps())

    def covariance(self, sample: Sample, estimate: Estimate) -> MarkovCovariance | Linearisation:
        if len(sample.z):
            return super().covariance(sample, estimate)
        return ProfileLikelihood(sample, self.link).information_bound(estimate.params)

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return LatencyLikelihood(sample, self.link).linearise(
            _point(estimate.params, estimate.nuisance)
        )

    def profile(self, sample: Sample, params: Array) -> Expansion:
        profile = ProfileLikelihood(sample, self.link)
        if not len(sample.z):
            return profile.expand(params)
        start = _point(params, profile.levels(params[: len(sample.x)]))
        return LatencyLikelihood(sample, self.link).profile(start)[0]


def _point(params: Array, levels: Array) -> Array:
    return np.append(params, np.diff(levels[:-1], prepend=0.0))
