"""The likelihood of a mixture whose uncured have proportional hazards, or proportional odds."""

import copy

import numpy as np

from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.regressions import (
    FractionalBinomial,
    PartialLikelihood,
    pooled_latency,
)
from curemodels.estimation.stepwise.likelihood import CHUNK_ROWS, StepLikelihood
from curemodels.estimation.stepwise.terms import Terms, log_expm1


class MixtureLikelihood(StepLikelihood):
    """The observed-data likelihood, and the EM step that climbs it.

    The uncured survive a hazard H with chance (1 + rate * H) ** (-1 / rate): exp(-H) at rate 0.
    """

    def __init__(
        self, sample: Sample, link: Link, zero_tail: bool, discrete: bool, rate: float
    ) -> None:
        super().__init__(sample, closes=discrete and zero_tail)
        self.link, self.discrete, self.rate, visits = link, discrete, rate, self.visits
        self.has_plain_steps = sample.is_simple and not discrete and not rate
        # An event rules out cure, and the zero tail rules out being uncured.
        self.may_be_cured = np.where(visits.event, -np.inf, 0.0)
        is_cured = (visits.ended & ~visits.event) | (visits.beyond & zero_tail)
        self.may_be_uncured = np.where(is_cured, -np.inf, 0.0)
        self.shares: Array | None = None  # if given, this is the E step's likelihood

    def _mix(self, rows: slice, log_p: Array, log_q: Array, spent: Array) -> tuple[Array, Array]:
        """The log of the two branches' sum, and the uncured branch's share of it."""
        uncured = log_p - spent + self.may_be_uncured[rows]
        cured = log_q + self.may_be_cured[rows]
        odds = np.exp(-np.abs(uncured - cured))  # of the smaller branch
        total, top = 1 + odds, np.maximum(uncured, cured)
        return top + np.log(total), np.maximum(odds, uncured > cured) / total

    def _spent(self, hazard: Array) -> Array:
        """Minus the log survival of the uncured."""
        return np.log1p(self.rate * hazard) / self.rate if self.rate else hazard

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> Terms:
        (p, q), spent = self.link.logs(inc), self._spent(hazard)
        value, share = self._mix(rows, p.value, q.value, spent)
        spread = share * (1 - share)
        if self.shares is not None:  # an entry keeps its own term
            is_exit = self.visits.sign[rows] > 0
            share, spread = np.where(is_exit, self.shares[rows], share), spread * ~is_exit
            value = np.where(is_exit, q.value + share * (p.value - q.value - spent), value)
        odds_slope, event = p.slope - q.slope, self.jumping[rows]
        inc_slope = q.slope + share * odds_slope
        inc_inc = q.curvature + share * (p.curvature - q.curvature) + spread * odds_slope**2
        if self.rate:
            u = 1 / (1 + self.rate * hazard)  # the slope of ``spent``
            own = self._odds_event(event, u, log_gap)
            bend = (spread + self.rate * share) * u * u + own.hazard_hazard
            return own._replace(
                value=value + own.value,
                inc=inc_slope,
                hazard=own.hazard - share * u,
                inc_inc=inc_inc,
                inc_hazard=-spread * odds_slope * u,
                hazard_hazard=bend,
            )
        fall = log_expm1(log_gap) if self.discrete else None
        return Terms(
            value=value + event * (fall.value if fall else log_gap),
            inc=inc_slope,
            hazard=-share,
            gap=event * fall.slope if fall else event,
            inc_inc=inc_inc,
            inc_hazard=-spread * odds_slope,
            hazard_hazard=spread,
            gap_gap=event * fall.curvature if fall else None,
        )

    def _odds_event(self, event: Array, u: Array, log_gap: Array) -> Terms:
        """What an event adds to the log survival at its time, under proportional odds."""
        rate, none = self.rate, np.empty(0)
        if not self.discrete:
            slope = event * rate * u
            return Terms(event * (log_gap + np.log(u)), none, -slope, event, none, none, slope**2)
        gap = np.where(event, np.exp(log_gap), 0.5 / (rate * u))  # anything valid serves the rest
        v = u / (1 - rate * gap * u)  # the slope of ``spent`` before the jump
        rise = np.log1p(rate * gap * v) / rate
        on_hazard, on_gap = -rate * gap * u * v / rise, gap * v / rise  # of the log of the rise
        value, slope, curvature = (event * part for part in log_expm1(np.log(rise)))
        bend = curvature - slope
        return Terms(
            value,
            none,
            slope * on_hazard,
            slope * on_gap,
            none,
            none,
            hazard_hazard=bend * on_hazard**2 - slope * on_hazard * rate * (u + v),
            gap_gap=bend * on_gap**2 + slope * on_gap * (1 + rate * gap * v),
            hazard_gap=bend * on_hazard * on_gap - slope * on_gap * rate * v,
        )

    def posterior(self, point: Array) -> Array:
        """Each row's chance of being uncured, given its outcome."""
        if self.has_plain_steps:
            inc, risk = (
                point[: self.split] @ self.sample.x,
                point[self.split : self.size] @ self.sample.z,
            )
            hazard = np.append(0.0, np.cumsum(point[self.size :]))[self.visits.slot] * np.exp(risk)
        else:
            chain = self.chain(point)
            inc, hazard = chain.inc, chain.hazard
        shares = np.empty(len(inc))
        for rows in chunks(len(inc), CHUNK_ROWS):
            p, q = self.link.logs(inc[rows])
            shares[rows] = self._mix(rows, p.value, q.value, self._spent(hazard[rows]))[1]
        return shares

    def em_step(self, point: Array) -> Array:
        """The E step, then one climbing step in each of the two regressions."""
        sample, share = self.sample, self.posterior(point)
        if self.penalty or not self.has_plain_steps:
            complete = copy.copy(self)
            complete.shares = share
            return maximise(complete, point, 1, 0.0).point
        binomial = FractionalBinomial(sample.x, share, sample.weights, self.link)
        partial = PartialLikelihood(sample, share)
        incidence = maximise(binomial, point[: self.split], 1, 0.0).point
        latency = maximise(partial, point[self.split : self.size], 1, 0.0).point
        return np.concatenate([incidence, latency, partial.jumps(latency)])

    def with_baseline(self, params: Array, passes: int, levels: Array | None = None) -> Array:
        """A starting point: these coefficients, and a baseline from a few EM passes."""
        if levels is None:
            levels = self.timeline.pooled(lambda rows: pooled_latency(rows)[1])
        point, free = self.point(params, levels), self.timeline.free
        for _ in range(passes):
            if self.has_plain_steps:
                partial = PartialLikelihood(self.sample, self.posterior(point))
                point[self.size :] = partial.jumps(params[self.split :])
                continue
            chain = self.chain(point)
            events = chain.by_slot((self.visits.weights * chain.terms.gap)[None])[0, free]
            jumps = -events / chain.exposed(np.ones((1, 1)))[0, free]
            if self.sample.entry is not None:  # entries are taken off the sum, which may vanish
                jumps = np.where(jumps > 0, jumps, np.inf).clip(
                    point[self.size :] / 3, point[self.size :] * 3
                )
            point[self.size :] = np.where(jumps > 0, jumps, point[self.size :])
        return point
