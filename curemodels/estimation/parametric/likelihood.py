"""The parametric log-likelihood, under any censoring, delayed entry and a background hazard.

Let the family have survival S0, p be the chance of being uncured and r the mean number of latent
causes. The population's survival S is 1 - p + p S0 in a mixture (Farewell 1982), exp(-r (1 - S0))
in a promotion time model (Chen, Ibrahim and Sinha 1999), and S0 without cure. With f = -S' and a
background hazard b, which may be zero, a row adds

    log S(t)                                  if censored at t,
    log(f(t) + b S(t))                        for an event at t,
    log(S(l) - S(t) exp(-b (t - l)))          for an event between l and t,
    -log S(e)                                 besides, if it entered at e.

With a chance a of the event at time 0, such an event adds log a alone, and any other row adds
log(1 - a) besides.

Each term is a function of a few `Variable` s, such as the two linear predictors. A `Jet` gives its
derivatives in those, and `accumulate` carries them to the parameters.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import PROBABILITY_LINKS, Link
from curemodels.estimation.core.newton import ModelLikelihood
from curemodels.estimation.core.sample import Covariates
from curemodels.estimation.core.split import products
from curemodels.estimation.parametric.family import Distribution, Point, Variable
from curemodels.estimation.parametric.jet import Jet, apply
from curemodels.estimation.parametric.splines import TimeSpline


class _Standard:
    """A population's log survival and log density, from those of the family. Nobody is cured."""

    def __init__(self, link: Link, predictor: Jet) -> None:
        pass

    def logsf(self, at: Point) -> Any:
        return at.logsf

    def logpdf(self, at: Point) -> Any:
        return at.logpdf()

    def log_fall(self, at: Point, earlier: Point | None) -> Any:
        """The log of the fall in survival between two times."""
        return at.log_fall(earlier)


class _Mixture(_Standard):
    def __init__(self, link: Link, predictor: Jet) -> None:
        logs: list[Any] = [predictor.through(part) for part in link.logs(predictor.value)]
        self.log_p, self.log_q = logs

    def logsf(self, at: Point) -> Any:
        return at.log_mixture(self.log_p, self.log_q)

    def logpdf(self, at: Point) -> Any:
        return self.log_p + at.logpdf()

    def log_fall(self, at: Point, earlier: Point | None) -> Any:
        return self.log_p + at.log_fall(earlier)


class _Promotion(_Standard):
    def __init__(self, link: Link, predictor: Jet) -> None:
        self.rate = apply(link.smooth, predictor)

    def logsf(self, at: Point) -> Any:
        return self.rate * at.minus_cdf()

    def logpdf(self, at: Point) -> Any:
        return np.log(self.rate) + at.logpdf() + self.logsf(at)

    def log_fall(self, at: Point, earlier: Point | None) -> Any:
        fall = np.log(-np.expm1(-self.rate * np.exp(at.log_fall(earlier))))
        return fall if earlier is None else self.logsf(earlier) + fall


_KINDS = {"mixture": _Mixture, "promotion": _Promotion, "standard": _Standard}


def _censored(rows: Sample, kind: _Standard, at: Point) -> Any:
    return kind.logsf(at)


def _entry(rows: Sample, kind: _Standard, at: Point) -> Any:
    return -kind.logsf(at)


def _exact(rows: Sample, kind: _Standard, at: Point) -> Any:
    density = kind.logpdf(at)
    if rows.background is None:
        return density if at.slope is None else density + np.log(at.slope)
    survival = kind.logsf(at)
    if at.slope is None:
        return np.logaddexp(density, np.log(rows.background) + survival)
    # A spline's excess hazard may be negative, as long as the whole hazard is not.
    return survival + np.log(rows.background + at.slope * np.exp(density - survival))


def _interval(rows: Sample, kind: _Standard, at: Point, earlier: Point | None = None) -> Any:
    if rows.background is None:
        return kind.log_fall(at, earlier)
    # The event may also be the background's, whose hazard is taken as constant in the interval.
    start = 0.0 if earlier is None else kind.logsf(earlier)
    others = rows.background * (rows.time - rows.lower)
    return start + np.log(-np.expm1(kind.logsf(at) - start - others))


def _instant(rows: Sample, point: Array) -> tuple[Jet, list[Variable]]:
    """The logistic regression of whether the event came at time 0."""
    variable = Variable.of(rows.covariates.instant, point)
    chance = _Mixture(PROBABILITY_LINKS["logit"], *Jet.variables([variable.value]))
    came = ((rows.time == 0) & (rows.status > 0)) * 1.0
    return chance.log_p * came + chance.log_q * (1 - came), [variable]


class Likelihood(ModelLikelihood):
    """The log-likelihood, as a sum over pieces: blocks of rows with the same kind of term."""

    def __init__(
        self, dist: Distribution, kind: str, link: Link, units: Array, sample: Sample
    ) -> None:
        self.dist, self.kind, self.link, self.units = dist, kind, link, units
        self.unit = float(sample.weights.mean())
        others = sample.covariates.shape, sample.covariates.zero
        reaches = (np.abs(design).max(axis=1) for design in others if design is not None)
        self.reach = np.concatenate([sample.reach, np.ones(len(units)), *reaches])
        zeros = np.zeros(len(sample))
        entry = zeros if sample.entry is None else sample.entry
        lower = np.maximum(entry, zeros if sample.lower is None else sample.lower)
        sample = replace(sample, entry=entry, lower=lower)
        status = np.where(sample.time > 0, sample.status, -1)
        groups: list[tuple[Any, Array, list[Array]]] = [
            (_censored, status == 0, [sample.time]),
            (_exact, status == 1, [sample.time]),
            (_interval, (status == 2) & (lower > 0), [sample.time, lower]),
            (_interval, (status == 2) & (lower == 0), [sample.time]),
            (_entry, entry > 0, [entry]),
            (_instant, np.full(len(sample), sample.covariates.zero is not None), []),
        ]
        self.pieces = [
            (term, rows[part], sample.take(rows[part]), [time[rows[part]] for time in times])
            for term, mask, times in groups
            for rows in [np.flatnonzero(mask)]
            for part in chunks(len(rows), max(4096, len(self.reach) ** 2 // 16))
        ]

    def _terms(self, point: Array) -> Iterator[tuple[Array, Sample, Jet, list[Variable]]]:
        """Each piece's rows, its log-likelihood, and the variables in it."""
        for term, positions, rows, times in self.pieces:
            if term is _instant:
                value, variables = _instant(rows, point)
                yield positions, rows, value, variables
                continue
            covariates = rows.covariates
            if term is _entry:
                covariates = covariates.until(times[0])
            own = self.dist.variables(point, covariates, times, self.units, term is _exact)
            variables = [Variable.of(covariates.incidence, point), *own]
            if covariates.paths:
                variables.append(self._carried(point, covariates))
            predictor, *values = Jet.variables([variable.value for variable in variables])
            points = self.dist.points(values[: len(own)], times)
            if covariates.paths:
                points = [at.after(values[-1]) for at in points]
            population = _KINDS[self.kind](self.link, predictor)
            yield positions, rows, term(rows, population, *points), variables

    def _carried(self, point: Array, rows: Covariates) -> Variable:
        """The hazard of the earlier episodes, beyond what the last one's covariates would give."""
        own = slice(rows.latency.place.start, None)  # the incidence has no part in it
        changes = rows.changes()
        owner, times = changes.owner, [changes.time]
        variables = self.dist.variables(point, changes.covariates, times, self.units, False)
        values = Jet.variables([variable.value for variable in variables])
        hazard = self.dist.points(values, times)[0].logsf * -changes.sign

        def curvature(weights: Array) -> Array:
            total = Expansion.zero(len(point))
            accumulate(total, hazard, variables, weights[owner])
            return -total.block[own, own]

        slopes = jacobian(hazard, variables, len(point))[own]
        value, *design = (np.bincount(owner, v, rows.size) for v in (hazard.value, *slopes))
        return Variable(value, np.arange(len(point))[own], np.array(design), curvature)

    def slope(self, point: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(point))
        for _, rows, term, variables in self._terms(point):
            value += rows.weights @ term.value
            for variable, slope in zip(variables, term.gradient, strict=True):
                gradient[variable.places] += variable.design @ (rows.weights * slope)
        return float(value), gradient

    def _falls_at_an_event(self, point: Array) -> bool:
        return isinstance(dist := self.dist, TimeSpline) and any(
            dist.slopes(point, rows).min() < 0
            for term, _, rows, _ in reversed(self.pieces)
            if term is _exact and rows.background is None
        )

    def expand_plain(self, point: Array) -> Expansion:
        total = Expansion.zero(len(point))
        if self._falls_at_an_event(point):  # as in many trial steps, and quickly seen
            return Expansion(np.nan, total.gradient + np.nan, total.block + np.nan)
        for _, rows, term, variables in self._terms(point):
            accumulate(total, term, variables, rows.weights)
        return total

    def by_row(self, point: Array, count: int) -> tuple[Array, Array]:
        """Each row's log-likelihood (count,) and score (count, parameters), before weighting."""
        values, scores = np.zeros(count), np.zeros((count, len(point)))
        for positions, _, term, variables in self._terms(point):
            values[positions] += term.value
            scores[positions] += jacobian(term, variables, len(point)).T
        return values, scores


def jacobian(term: Jet, variables: list[Variable], size: int) -> Array:
    """Each row's derivatives in the parameters, of shape (size, n)."""
    found = np.zeros((size, len(term.value)))
    for variable, slope in zip(variables, term.gradient, strict=True):
        found[variable.places] += np.asarray(variable.design) * slope
    return found


def accumulate(total: Expansion, term: Jet, variables: list[Variable], weights: Array) -> None:
    """Add a weighted sum of rows' terms to ``total``, by the chain rule.

    Write l_a and l_ab for a term's derivatives in the variables, and D_a and H_a for the gradient
    and Hessian of variable a in the parameters. Summed over rows with weights w,

        score       = sum_a w l_a D_a
        information = -sum_ab w l_ab D_a D_b' - sum_a w l_a H_a.
    """
    total.value += float(weights @ term.value)
    for a, first in enumerate(variables):
        weighted_slope = weights * term.gradient[a]
        total.gradient[first.places] += first.design @ weighted_slope
        if first.curvature:
            total.block[first.places[:, None], first.places] -= first.curvature(weighted_slope)
        for b, second in enumerate(variables[: a + 1]):
            part = products(first.design, second.design * (weights * term.hessian[a, b]))
            total.block[first.places[:, None], second.places] -= part
            if b < a:
                total.block[second.places[:, None], first.places] -= part.T
