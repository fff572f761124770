"""The likelihood of a mixture whose uncured have proportional hazards, or proportional odds.

A row is uncured with chance p, and q = 1 - p. The uncured survive with S = exp(-G(H)), where H is
the ``hazard`` of `terms` and G is `transformed` (Zeng and Lin 2006). The log-likelihood is

    censored   log(q + p S)
    event      log(p S) + log(G'(H) ΔH), or log(p S) + log(exp(ΔG) - 1) if time is discrete,

where Δ is the jump at the row's time. The derivatives of log(q + p S) are a mean and a variance
over the two branches, under the posterior chance ``share`` = p S / (q + p S) (Louis 1982).
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from curemodels.estimation.core import Array, Sample, chunks, regressions
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.stepwise.likelihood import CHUNK_ROWS, StepLikelihood
from curemodels.estimation.stepwise.terms import RowLikelihood, log_expm1


def transformed(hazard: Array, rate: float) -> Array:
    """G(H) = log(1 + rate * H) / rate, or H at rate 0: minus the log survival of the uncured."""
    return np.log1p(rate * hazard) / rate if rate else hazard


def _logistic(x: Array) -> tuple[Array, Array]:
    """log(1 + exp(-|x|)), which is log(1 + exp(x)) less max(x, 0); and the logistic function."""
    odds = np.exp(-np.abs(x))
    return np.log1p(odds), np.maximum(odds, x > 0) / (1 + odds)


class MixtureLikelihood(StepLikelihood):
    """The observed-data likelihood, and the EM step that climbs it.

    The uncured survive a hazard H with chance (1 + rate * H) ** (-1 / rate): exp(-H) at rate 0.
    """

    def __init__(
        self, sample: Sample, link: Link, zero_tail: bool, discrete: bool, rate: float
    ) -> None:
        super().__init__(sample, ends_at_zero=discrete and self._ends_at_zero(sample, zero_tail))
        self.link, self.discrete, self.rate, visits = link, discrete, rate, self.visits
        self.has_plain_steps = sample.is_simple and not discrete and not rate
        # An event rules out cure, and the zero tail rules out being uncured.
        self.may_be_cured = np.where(visits.event, -np.inf, 0.0)
        is_cured = (visits.ended & ~visits.event) | (visits.beyond & zero_tail)
        self.may_be_uncured = np.where(is_cured, -np.inf, 0.0)
        self.is_logistic = link.name == "logit" and not discrete and not rate
        self.shares: Array | None = None  # if given, this is the E step's likelihood

    def _ends_at_zero(self, sample: Sample, zero_tail: bool) -> bool | Array:
        """Whether the discrete curve of the uncured falls to zero at the last event."""
        return zero_tail

    def _mix(self, rows: slice, log_p: Array, log_q: Array, cumhaz: Array) -> tuple[Array, Array]:
        """The log of the two branches' sum, and the uncured branch's share of it."""
        uncured = log_p - cumhaz + self.may_be_uncured[rows]
        cured = log_q + self.may_be_cured[rows]
        odds = np.exp(-np.abs(uncured - cured))  # of the smaller branch
        total, top = 1 + odds, np.maximum(uncured, cured)
        return top + np.log(total), np.maximum(odds, uncured > cured) / total

    def _logistic_terms(
        self, rows: slice, inc: Array, hazard: Array, log_gap: Array
    ) -> RowLikelihood:
        """`terms` in half the passes: under the logit link, the share's log odds are inc - H."""
        left, event = inc - hazard, self.jumping[rows]
        (own, p), (rest, share) = _logistic(inc), _logistic(left + self._known[rows])
        value = rest + left * (share > 0.5) - own - np.maximum(inc, 0) + event * log_gap
        variance = share * (1 - share)
        first = value, share - p, -share, event
        return RowLikelihood(*first, variance - p * (1 - p), -variance, variance)

    @cached_property
    def _known(self) -> Array:
        """What the outcome adds to the log odds of being uncured: 0, or an infinity."""
        return self.may_be_uncured - self.may_be_cured

    def terms(self, rows: slice, inc: Array, hazard: Array, log_gap: Array) -> RowLikelihood:
        if self.is_logistic and self.shares is None:
            return self._logistic_terms(rows, inc, hazard, log_gap)
        (p, q), cumhaz = self.link.logs(inc), transformed(hazard, self.rate)
        value, share = self._mix(rows, p.value, q.value, cumhaz)
        variance = share * (1 - share)
        if self.shares is not None:  # an entry keeps its own term
            is_exit = self.visits.sign[rows] > 0
            share, variance = np.where(is_exit, self.shares[rows], share), variance * ~is_exit
            value = np.where(is_exit, q.value + share * (p.value - q.value - cumhaz), value)
        odds_slope, event = p.slope - q.slope, self.jumping[rows]
        inc_slope = q.slope + share * odds_slope
        inc_inc = q.curvature + share * (p.curvature - q.curvature) + variance * odds_slope**2
        inc_hazard = -variance * odds_slope
        if self.rate:
            u = 1 / (1 + self.rate * hazard)  # G'(H)
            added, slope, gap, curvature, gap_gap, mixed = self._odds_event(event, u, log_gap)
            first = value + added, inc_slope, slope - share * u, gap
            second = inc_inc, inc_hazard * u, (variance + self.rate * share) * u * u + curvature
            return RowLikelihood(*first, *second, gap_gap=gap_gap, hazard_gap=mixed)
        added, gap, gap_gap = event * log_gap, event, None
        if self.discrete:
            added, gap, gap_gap = (event * part for part in log_expm1(log_gap))
        first = value + added, inc_slope, -share, gap
        return RowLikelihood(*first, inc_inc, inc_hazard, hazard_hazard=variance, gap_gap=gap_gap)

    def _odds_event(self, event: Array, u: Array, log_gap: Array) -> tuple[Any, ...]:
        """What an event adds to log(p S) under proportional odds, where u is G'(H).

        With H for the hazard and g for the gap: its value, and derivatives in H, g, HH, gg and Hg.
        """
        rate = self.rate
        if not self.discrete:
            slope = event * rate * u
            return event * (log_gap + np.log(u)), -slope, event, slope**2, None, None
        jump = np.where(event, np.exp(log_gap), 0.5 / (rate * u))  # anything valid serves the rest
        v = u / (1 - rate * jump * u)  # G' before the jump
        rise = np.log1p(rate * jump * v) / rate  # ΔG
        on_hazard, on_gap = -rate * jump * u * v / rise, jump * v / rise  # derivatives of log ΔG
        value, slope, curvature = (event * part for part in log_expm1(np.log(rise)))
        excess = curvature - slope
        hazard_hazard = excess * on_hazard**2 - slope * on_hazard * rate * (u + v)
        gap_gap = excess * on_gap**2 + slope * on_gap * (1 + rate * jump * v)
        hazard_gap = excess * on_hazard * on_gap - slope * on_gap * rate * v
        return value, slope * on_hazard, slope * on_gap, hazard_hazard, gap_gap, hazard_gap

    def posterior(self, point: Array) -> Array:
        """Each row's chance of being uncured, given its outcome."""
        if self.has_plain_steps:
            inc = self.sample.incidence.predictor(point)
            risk = np.exp(self.sample.latency.predictor(point))
            hazard = np.append(0.0, np.cumsum(point[self.size :]))[self.visits.slot] * risk
        else:
            chain = self.chain(point)
            inc, hazard = chain.inc, chain.hazard
        if self.is_logistic:
            return np.asarray(special.expit(inc - hazard + self._known))
        shares, cumhaz = np.empty(len(inc)), transformed(hazard, self.rate)
        for rows in chunks(len(inc), CHUNK_ROWS):
            p, q = self.link.logs(inc[rows])
            shares[rows] = self._mix(rows, p.value, q.value, cumhaz[rows])[1]
        return shares

    def em_step(self, point: Array) -> Array:
        """The E step, then one climbing step in each regression (Sy and Taylor 2000)."""
        sample, share = self.sample, self.posterior(point)
        if self.penalty or not self.has_plain_steps or sample.covariates.has_codes:
            complete = copy.copy(self)
            complete.shares = share
            return maximise(complete, point, 1, 0.0).point
        binomial = regressions.FractionalBinomial(sample.x, share, sample.weights, self.link)
        partial = regressions.PartialLikelihood(sample, share)
        incidence = maximise(binomial, point[sample.incidence.place], 1, 0.0).point
        latency = maximise(partial, point[sample.latency.place], 1, 0.0).point
        return np.concatenate([incidence, latency, partial.jumps(latency)])

    def with_baseline(self, params: Array, passes: int, levels: Array | None = None) -> Array:
        """A starting point: these coefficients, and a baseline from a few EM passes."""
        if levels is None:
            levels = self.timeline.pooled(lambda rows: regressions.pooled_latency(rows)[1])
        point, free = self.point(params, levels), self.timeline.free
        for _ in range(passes):
            if self.has_plain_steps:
                sample = self.sample
                exposed = sample.weights * np.exp(sample.latency.predictor(point))
                point[self.size :] = sample.deaths / sample.at_risk(exposed * self.posterior(point))
                continue
            chain = self.chain(point)
            events = chain.by_slot((self.visits.weights * chain.terms.gap)[None])[0, free]
            jumps = -events / chain.exposed(np.ones((1, 1)))[0, free]
            if self.sample.entry is not None:  # entries are taken off the sum, which may vanish
                before = point[self.size :]
                jumps = np.where(jumps > 0, jumps, np.inf).clip(before / 3, before * 3)
            point[self.size :] = np.where(jumps > 0, jumps, point[self.size :])
        return point
