"""Parametric mixture and promotion time models, under any censoring and delayed entry.

Newton's method maximises the `Likelihood`, from a start at the Kaplan-Meier plateau. Small samples
and splines can have several maxima, so they are searched again from other starts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, Sample, Settings
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion, Factorisation
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.estimation.core.links import PROBABILITY_LINKS, Certain, Link
from curemodels.estimation.core.newton import DIVERGED, EXHAUSTED, Optimum, maximise
from curemodels.estimation.core.numerics import numbered
from curemodels.estimation.core.regressions import FractionalBinomial, incidence_start
from curemodels.estimation.core.split import adds_to_earlier, stacked
from curemodels.estimation.parametric import optimisers
from curemodels.estimation.parametric.changing import ChangingSpline, covers
from curemodels.estimation.parametric.curves import (
    MixtureCurves,
    ParametricPromotionCurves,
    ZeroCurves,
)
from curemodels.estimation.parametric.family import Distribution
from curemodels.estimation.parametric.knots import event_times
from curemodels.estimation.parametric.likelihood import Likelihood
from curemodels.estimation.parametric.splines import SplineFamily, TimeSpline
from curemodels.estimation.penalties.firth import Firth, promotion_logs
from curemodels.estimation.penalties.quadratic import combined

# Numbers of events up to which a likelihood is searched for other maxima, and searched widely.
_FEW, _VERY_FEW = 1000, 200
_SAME_HEIGHT = 1e-3  # log-likelihoods this close belong to one maximum
_CLEAR_GAIN = 2.0  # in log-likelihood: about what a likelihood ratio test needs at the 5% level
_TRIAL_STEPS = 30  # a further start gets more only if it leads by then
_THINNED, _NEAREST = 1000, 200  # events in a thinned sample, and those added to it in each round
_ROUNDS = 8  # three are usual
_VAGUE_VARIANCE = 0.01  # of the incidence's intercept, above which less cure may fit as well


def _crude_slopes(design: Array, sample: Sample) -> Array:
    """Roughly, the log odds ratios of an observed event. The first column is the intercept."""
    events, logit = (sample.status > 0) * 1.0, PROBABILITY_LINKS["logit"]
    crude = FractionalBinomial(design, events, sample.weights, logit)
    return maximise(crude, np.zeros(len(design)), 3, 0.0).point[1:]


def _merit(llf: float | None, problem: str) -> float:
    """The log-likelihood, less a little so that a proper maximum wins a tie with a failure."""
    return float(np.nan_to_num(llf or 0.0, nan=-1e300)) - (1e-6 if problem else 0.0)


def _height(found: Optimum) -> float:
    return _merit(found.expansion.value, found.problem)


def _remainder(whole: Expansion, part: Expansion, centre: Array) -> Callable[[Array], Expansion]:
    """The quadratic by which two expansions about ``centre`` differ, less its constant."""
    gradient, block = whole.gradient - part.gradient, whole.block - part.block

    def expand(point: Array) -> Expansion:
        fall = block @ (point - centre)
        return Expansion((gradient - fall / 2) @ (point - centre), gradient - fall, block)

    return expand


@dataclass(frozen=True)
class Parametric(Estimator):
    """The estimator. Shapes are in units of `units`, so that no unit of time is special."""

    dist: Distribution
    kind: str
    link: Link
    time_unit: float
    firth: bool = False
    penalties: tuple[Any, ...] = ()  # of smooth terms, random effects and priors
    zero: tuple[str, ...] = ()  # the columns of any chance of the event at time 0

    @property
    def is_mixture(self) -> bool:
        """Whether the uncured have the distribution, and not the promotion time."""
        return self.kind == "mixture"

    @property
    def has_cure(self) -> bool:  # type: ignore[override]
        return self.kind != "standard"

    @property
    def can_imitate_cure(self) -> bool:
        """Whether the curve is a spline with inner knots, which can level off as cure does."""
        return self.dist.is_flexible and len(self.dist.breaks) > 2

    @property
    def units(self) -> Array:
        """What the shape parameters are multiples of."""
        return self.dist.shape_units(self.time_unit)

    def likelihood(self, sample: Sample) -> Likelihood:
        found = Likelihood(self.dist, self.kind, self.link, self.units, sample)
        if self.firth:
            logs = self.link.logs if self.is_mixture else promotion_logs(self.link)
            found.penalty = Firth(sample, logs, -1.0 if self.dist.ratio == "time ratios" else 1.0)
        found.penalty = combined(found.penalty, self.penalties, sample)
        return found

    def nests(self, other: Estimator) -> bool:
        if not isinstance(other, Parametric) or (self.kind, self.link) != (other.kind, other.link):
            return False
        if not set(other.zero) <= set(self.zero):
            return False
        return self.dist.nests(other.dist) and covers(self.dist.effects, other.dist.effects)

    def shapes(self, estimate: Estimate) -> Array:
        """The estimates of a family that has no terms on its shape."""
        end = len(estimate.params) - len(self.zero)
        return estimate.params[end - len(self.units) : end] * self.units

    def moved(self, estimate: Estimate, change: Array) -> Estimate | None:
        moved = replace(estimate, params=estimate.params + change)
        return moved if self.dist.has_curves(self.shapes(moved)) else None

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        times, weights = event_times(sample)
        if start is not None and not len(times):
            return start.with_search(problem="the resample has no events after time 0")
        mean = np.average(np.log(times), weights=weights)
        spread = np.sqrt(np.average((np.log(times) - mean) ** 2, weights=weights))
        spread = spread if spread > 1e-6 else 1.0

        likelihood = self.likelihood(sample)
        tried: list[Optimum] = []
        starts = self._starts(sample, mean, spread) if start is None else iter([start.params])
        if start is None and settings.maxiter and not self.has_cure:
            first = next(starts)
            starts = chain(self._from_fewer_rows(sample, first), [first], starts)
        for point in starts:
            if settings.method != "newton" and settings.maxiter:
                point = optimisers.search(likelihood, point, settings, sample.weights.sum())
            tried.append(maximise(likelihood, point, settings.maxiter, settings.tol))
            if not (best := max(tried, key=_height)).problem:
                break
        rival = None
        if start is None and (self.can_imitate_cure or not best.problem):
            points = [*self._other_starts(sample, best.point)]
            if self.can_imitate_cure:
                points += self._spline_starts(sample, best, mean, spread)
            best, rival = self._highest(sample, best, points, settings)
        # Panels for integration and for bracketing quantiles: fine where the events are.
        steps = np.concatenate([np.arange(-30, 60, 0.5), spread * np.arange(-8, 8, 0.25)])
        grid = np.union1d(np.exp(mean + steps.clip(-300, 300)), self.dist.breaks)
        return Estimate.at(best, best.point, grid, np.empty(0)).with_search(rival=rival)

    def _from_fewer_rows(self, sample: Sample, start: Array) -> Iterator[Array]:
        """For a spline on the time scale and many events: a point near the top, if one is found.

        Where the curve levels off, a few late events keep it from falling, and Newton's method
        creeps along that wall in many halved steps. Here it creeps on fewer rows: the events
        nearest the wall, and an even spread of the others with the weight of all. In the end, a
        quadratic stands for what those miss of the whole likelihood.
        """
        events, dist = np.flatnonzero((sample.status == 1) & (sample.time > 0)), self.dist
        every = len(events) // _THINNED
        if every < 3 or not isinstance(dist, TimeSpline) or sample.background is not None:
            return
        rows, counts = sample.take(events), every * (np.arange(len(sample)) % every == every // 2)
        point, slopes, is_near = start, -rows.time, False
        for _ in range(_ROUNDS):
            counts[events[np.argsort(slopes)[:_NEAREST]]] = 1
            fewer = self.likelihood(sample.reweighted(sample.weights * counts).take(counts > 0))
            if is_near:
                whole = self.likelihood(sample).expand(point)
                fewer.penalty = _remainder(whole, fewer.expand_plain(point), point)
            found = maximise(fewer, point, 100, 0.1)
            if found.problem in (DIVERGED, EXHAUSTED):
                return
            slopes = dist.slopes(found.point, rows)
            if is_near and slopes.min() > 0 and not found.problem:
                yield found.point
                return
            # Go back until the spline rises at every event.
            for share in (1.0, 0.99, 0.97, 0.9, 0.7, 0.4, 0.0)[bool(found.problem) :]:
                point = start + share * (found.point - start)
                if dist.slopes(point, rows).min() > 0:
                    break
            is_near |= share >= 0.99

    def for_refits(self, settings: Settings) -> Settings:
        return replace(super().for_refits(settings), method="newton")  # the same maximum

    def _highest(
        self, sample: Sample, first: Optimum, points: list[Array], settings: Settings
    ) -> tuple[Optimum, float | None]:
        """The best of a first search and those from ``points``, and the next highest maximum."""
        likelihood, peaks = self.likelihood(sample), [first]
        for point in points:
            found = maximise(likelihood, point, min(settings.maxiter, _TRIAL_STEPS), settings.tol)
            # A spline's likelihood may pass every maximum on its way to no cure.
            highest = max(map(_height, peaks))
            leads = self.can_imitate_cure and _height(found) > highest + _SAME_HEIGHT
            if leads and found.problem == EXHAUSTED and not self._falls(sample, found):
                found = maximise(likelihood, found.point, settings.maxiter, settings.tol)
            if leads and found.problem and not (best := max(peaks, key=_height)).problem:
                # If only some lose their cure, and for little gain, a warning will do.
                is_clear = _height(found) > _height(best) + _CLEAR_GAIN
                leads = is_clear or self._cures_nobody(sample, found)
            is_new = all(abs(_height(found) - _height(peak)) > _SAME_HEIGHT for peak in peaks)
            if is_new and (leads or not found.problem) and not self._falls(sample, found):
                peaks.append(found)
        best, *lower = sorted(peaks, key=_height, reverse=True)
        return best, next((peak.expansion.value for peak in lower if not peak.problem), None)

    def _cures_nobody(self, sample: Sample, found: Optimum) -> bool:
        return bool(self.curves(Estimate(found.point), sample.covariates, None).cure.max() < 0.01)

    def _falls(self, sample: Sample, found: Optimum) -> bool:
        """Whether a spline gains its likelihood by being no distribution."""
        dist = self.dist
        return isinstance(dist, SplineFamily) and bool(
            dist.decreasing_span(found.point[sample.covariates.family])
        )

    def with_less_cure(self, sample: Sample, point: Array) -> Array:
        """A spline's parameters for much the same survival curve, but with hardly any cure."""
        assert isinstance(self.dist, SplineFamily)
        start, shapes = point.copy(), sample.covariates.family
        if (sample.x[0] == 1).all():
            level = float(self.link.mean(point[:1])[0])
            higher = 1 - (1 - level) / 30 if self.is_mixture else 30 * level
            start[0] = self.link.start(higher)
            start[shapes] = self.dist.with_failure_scaled(point[shapes], level / higher)
        return start

    def _spline_starts(
        self, sample: Sample, best: Optimum, mean: float, spread: float
    ) -> Iterator[Array]:
        """The same curve with hardly any cure; and with few events, other latency effects."""
        events = (sample.status > 0).sum()
        if sample.incidence.size and not best.problem and best.factorisation is not None:
            is_vague = best.factorisation.inverse[0, 0] * sample.weights.mean() > _VAGUE_VARIANCE
            if is_vague or events <= _FEW:
                yield self.with_less_cure(sample, best.point)
        if not sample.latency.size or events > _VERY_FEW:
            return
        slopes = _crude_slopes(stacked(np.ones((1, len(sample))), sample.z), sample)
        for start in self._starts(sample, mean, spread):
            for strength in (-1.5, -0.75, 0.75, 1.5):
                start[sample.latency.place] = strength * slopes
                yield start.copy()

    def _other_starts(self, sample: Sample, point: Array) -> Iterator[Array]:
        """Starts that give the covariates' whole effect to the incidence.

        With few events, "less cure" and "earlier events" can be separate maxima.
        """
        incidence, latency = sample.incidence, sample.latency
        first = int(latency.size > 0 and (sample.z[0] == 1).all())  # after any intercept
        if incidence.size < 2 or latency.size <= first or (sample.status > 0).sum() > _FEW:
            return
        slopes = _crude_slopes(sample.x, sample)
        for strength in (1, 3):
            start = point.copy()
            start[incidence.place][1:], start[latency.place][first:] = strength * slopes, 0.0
            yield start

    def _starts(self, sample: Sample, mean: float, spread: float) -> Iterator[Array]:
        """First the plateau and the observed events; then, should that fail, later events.

        ``mean`` and ``spread`` are the mean and standard deviation of the events' log times.
        """
        failed = float(np.clip(1 - kaplan_meier(sample.after_zero).plateau, 1e-5, 0.9))
        tries = [(failed, 0.0, 1.0), ((1 + failed) / 2, spread, 1.5), (0.7 * failed, 0.0, 3.0)]
        latency, terms, zero = sample.latency, sample.covariates.shape, sample.covariates.zero
        last = np.zeros(sum(len(design) for design in (terms, zero) if design is not None))
        if zero is not None:
            came = np.average((sample.time == 0) & (sample.status > 0), weights=sample.weights)
            last[-len(zero)] = PROBABILITY_LINKS["logit"].start(max(came, 1e-10))
        for uncured, shift, widening in tries:
            level = -np.log1p(-uncured) if self.kind == "promotion" else uncured
            has_terms = sample.incidence.size > 0
            incidence = incidence_start(sample, self.link, level) if has_terms else np.empty(0)
            own = self.dist.first_point(mean + shift, spread * widening, latency.size)
            start = np.concatenate([incidence, own, last])
            start[sample.covariates.family][: len(self.units)] /= self.units
            if latency.offset is not None:  # the intercept takes it up, or else a spline's values
                intercept = sample.covariates.family if self.dist.breaks else latency.place.start
                start[intercept] -= np.average(latency.offset, weights=sample.weights)
            yield start

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> MixtureCurves | ZeroCurves:
        kind = ParametricPromotionCurves if self.kind == "promotion" else MixtureCurves
        parts = kind.split(estimate.params, covariates)
        plain = kind(self.link, *parts, estimate.times, np.empty(0), self.dist, self.units)
        if isinstance(self.dist, ChangingSpline):
            plain = self.dist.curves(plain, estimate.params)
        if covariates.zero is None:
            return plain
        return ZeroCurves.of(plain, estimate.params[covariates.instant.place])

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        likelihood = self.likelihood(sample)
        solve = Factorisation(likelihood.expand(estimate.params)).solve
        _, scores = likelihood.by_row(estimate.params, len(sample))
        return Linearisation(len(estimate.params), scores, solve, solve)

    def profile(self, sample: Sample, params: Array) -> Expansion:
        return self.likelihood(sample).expand(params)

    def mean_cure(self, sample: Sample, estimate: Estimate) -> tuple[float, float]:
        """The mean chance of cure, and its model-based error."""
        curves = self.curves(estimate, sample.covariates, None)
        share = sample.weights / sample.weights.sum()
        slope = (curves.nudged("incidence", 1e-6).cure - curves.cure)[:, 0] / 1e-6
        gradient, place = sample.incidence.sums(share * slope), sample.incidence.place
        covariance = self.covariance(sample, estimate).params[place, place]  # type: ignore[union-attr]
        return float(share @ curves.cure[:, 0]), float(np.sqrt(gradient @ covariance @ gradient))

    def without_cure(
        self,
        sample: Sample,
        estimate: Estimate,
        all_terms: bool = False,
        penalties: tuple[Any, ...] = (),
    ) -> Estimate:
        """The best fit of this family in which nobody is cured, with the latency terms or all.

        Any ``penalties`` are placed among that fit's own coefficients.
        """
        z, own, paths = sample.z, estimate.params[sample.latency.place], sample.paths
        if all_terms:
            ones = np.ones((1, len(sample)))
            is_new = adds_to_earlier(stacked(ones, z, sample.x))[1 + len(z) :]
            z, own = stacked(z, sample.x[is_new]), np.pad(own, (0, is_new.sum()))
            if paths is not None:  # the earlier episodes get their subjects' new columns too
                (subject, place), owner = numbered(paths.count), np.zeros(len(paths.stop), int)
                owner[paths.first[subject] + place] = subject
                paths = replace(paths, z=stacked(paths.z, sample.x[is_new][:, owner]))
        own = np.append(own, estimate.params[sample.latency.place.stop :])
        model = replace(self, kind="standard", link=Certain(), firth=False, penalties=penalties)
        rows = sample.having(x=sample.x[:0], z=z, paths=paths)
        fits = [model.fit(rows, Settings("newton"), start) for start in (None, Estimate(own))]
        return max(fits, key=lambda fit: _merit(fit.llf, fit.problem))
