"""Parametric mixture and promotion time models, under any censoring and delayed entry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.covariance import Linearisation
from curemodels.estimation.curves import PromotionCurves, RegressionCurves
from curemodels.estimation.distributions import Distribution
from curemodels.estimation.estimator import Estimate, Estimator, Settings
from curemodels.estimation.information import Expansion, Factorisation
from curemodels.estimation.jet import Jet, apply
from curemodels.estimation.kaplan_meier import kaplan_meier
from curemodels.estimation.links import PROBABILITY_LINKS, Link
from curemodels.estimation.newton import Objective, Optimum, maximise
from curemodels.estimation.numerics import Array, chunks
from curemodels.estimation.regressions import FractionalBinomial, incidence_start
from curemodels.estimation.sample import Covariates, Sample


class _Uncured:
    """A population's log survival and log density, from those of the family. Nobody is cured."""

    def __init__(self, link: Link, predictor: Jet) -> None:
        pass

    def logsf(self, logsf: Any) -> Any:
        return logsf

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return logpdf

    def log_between(self, earlier: Any, later: Any) -> Any:
        """The log of the fall in survival between two times."""
        return earlier + np.log(-np.expm1(later - earlier))


class _Mixture(_Uncured):
    def __init__(self, link: Link, predictor: Jet) -> None:
        logs: list[Any] = [predictor.through(part) for part in link.logs(predictor.value)]
        self.log_p, self.log_q = logs

    def logsf(self, logsf: Any) -> Any:
        return np.logaddexp(self.log_q, self.log_p + logsf)

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return self.log_p + logpdf

    def log_between(self, earlier: Any, later: Any) -> Any:
        return self.log_p + super().log_between(earlier, later)


class _Promotion(_Uncured):
    def __init__(self, link: Link, predictor: Jet) -> None:
        self.rate = apply(link.smooth, predictor)

    def logsf(self, logsf: Any) -> Any:
        return self.rate * np.expm1(logsf)

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return np.log(self.rate) + logpdf + self.logsf(logsf())

    def log_between(self, earlier: Any, later: Any) -> Any:
        fall = self.rate * np.exp(super().log_between(earlier, later))
        return self.logsf(earlier) + np.log(-np.expm1(-fall))


_KINDS = {"mixture": _Mixture, "promotion": _Promotion, "uncured": _Uncured}


class Likelihood(Objective):
    """The log-likelihood, as a sum over pieces: blocks of rows with the same kind of term."""

    def __init__(self, model: "Parametric", sample: Sample) -> None:
        self.model, self.unit = model, float(sample.weights.mean())
        self.reach = np.append(sample.reach, np.ones(len(model.dist.shapes)))
        zeros = np.zeros(len(sample))
        entry = zeros if sample.entry is None else sample.entry
        lower = np.maximum(entry, zeros if sample.lower is None else sample.lower)
        sample = replace(sample, entry=entry, lower=lower)
        groups = {
            self._censored: (sample.status == 0) & (sample.time > 0),
            self._exact: sample.status == 1,
            self._interval: (sample.status == 2) & (lower > 0),
            self._left: (sample.status == 2) & (lower == 0),
            self._entry: entry > 0,
        }
        self.pieces = [
            (term, rows[part], sample.take(rows[part]))
            for term, mask in groups.items()
            for rows in [np.flatnonzero(mask)]
            for part in chunks(len(rows), 4096)
        ]

    def _logsf(self, time: Any, family: list[Jet]) -> Any:
        return self.model.dist.logsf(time, *family)

    def _censored(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return kind.logsf(self._logsf(rows.time, family))

    def _entry(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return -kind.logsf(self._logsf(rows.entry, family))

    def _exact(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        density = kind.logpdf(
            self.model.dist.logpdf(rows.time, *family), lambda: self._logsf(rows.time, family)
        )
        if rows.background is None:
            return density
        return np.logaddexp(density, np.log(rows.background) + self._censored(rows, kind, family))

    def _left(self, rows: Sample, kind: _Uncured, family: list[Jet], earlier: Any = 0.0) -> Jet:
        later = self._logsf(rows.time, family)
        chance = kind.log_between(earlier, later)
        if rows.background is None:
            return chance
        # The event may also be the background's, whose hazard is taken as constant in the interval.
        other = np.log(-np.expm1(-rows.background * (rows.time - rows.lower)))
        return np.logaddexp(chance, other + kind.logsf(later))

    def _interval(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return self._left(rows, kind, family, self._logsf(rows.lower, family))

    def _terms(self, point: Array) -> Iterator[tuple[Array, Sample, Jet, list[Array]]]:
        """Each piece's rows, its log-likelihood, and the design of each variable in it."""
        for term, positions, rows in self.pieces:
            _, incidence, location, shapes = RegressionCurves.split(point, rows.covariates)
            predictor, place, *others = Jet.variables([incidence[:, 0], location[:, 0], *shapes])
            family = [place, *(s * unit for s, unit in zip(others, self.model.units, strict=True))]
            found = term(rows, _KINDS[self.model.kind](self.model.link, predictor), family)
            yield positions, rows, found, [rows.x, rows.z, *[np.ones((1, len(rows)))] * len(shapes)]

    def expand(self, point: Array) -> Expansion:
        value, gradient, block = 0.0, np.zeros(len(point)), np.zeros((len(point), len(point)))
        for _, rows, term, designs in self._terms(point):
            variable = np.repeat(np.arange(len(designs)), [len(design) for design in designs])
            weighted = np.vstack(designs) * rows.weights
            value += rows.weights @ term.value
            gradient += (weighted * term.gradient[variable]).sum(axis=1)
            block -= np.vstack(
                [d @ (weighted * h[variable]).T for d, h in zip(designs, term.hessian, strict=True)]
            )
        return Expansion(float(value), gradient, (block + block.T) / 2)

    def by_row(self, point: Array, count: int) -> tuple[Array, Array]:
        """Each row's log-likelihood and score, before weighting."""
        values, scores = np.zeros(count), np.zeros((count, len(point)))
        for positions, _, term, designs in self._terms(point):
            values[positions] += term.value
            scores[positions] += np.vstack(
                [d * g for d, g in zip(designs, term.gradient, strict=True)]
            ).T
        return values, scores


@dataclass(frozen=True)
class MixtureCurves(RegressionCurves):
    """The curves of a parametric mixture."""

    dist: Distribution
    units: Array

    nodes = 6

    def _family(self, method: str, times: Array) -> Array:
        times = np.clip(times, 1e-300, 1e300)
        return np.asarray(
            getattr(self.dist, method)(times, self.location, *(self.shapes * self.units))
        )

    def cumulative_hazard(self, times: Array) -> Array:
        return np.where(times > 0, -self._family("logsf", times), 0.0)

    def hazard(self, times: Array) -> Array:
        hazard = self._hazard(times)
        if (times == 0).any():  # the limit there is zero, a constant or infinite
            trend = self._family("logpdf", np.zeros((1, 1))) - self._family(
                "logpdf", np.full((1, 1), 1e-200)
            )
            hazard = np.where(
                (times == 0) & (np.abs(trend) > 1e-6), np.where(trend > 0, np.inf, 0.0), hazard
            )
        return hazard

    def _hazard(self, times: Array) -> Array:
        log_survival = np.logaddexp(
            np.log(self.cure / self.uncured), -self.cumulative_hazard(times)
        )
        return np.exp(self._family("logpdf", times) - log_survival)


@dataclass(frozen=True)
class ParametricPromotionCurves(PromotionCurves, MixtureCurves):
    """The curves of a parametric promotion time model."""

    def _hazard(self, times: Array) -> Array:
        return self.rate * np.exp(self._family("logpdf", times))


def _height(found: Optimum) -> float:
    """The log-likelihood, by which a proper maximum wins a tie."""
    return float(np.nan_to_num(found.expansion.value, nan=-1e300)) - 1e-6 * bool(found.problem)


@dataclass(frozen=True)
class Parametric(Estimator):
    """The estimator. Shapes are in units of `units`, so that no unit of time is special."""

    dist: Distribution
    kind: str
    link: Link
    time_unit: float

    @property
    def is_mixture(self) -> bool:  # type: ignore[override]
        return self.kind == "mixture"

    @property
    def units(self) -> Array:
        """What the shape parameters are multiples of."""
        return self.dist.shape_units(self.time_unit)

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        events = sample.status > 0
        lower = np.zeros(len(sample)) if sample.lower is None else sample.lower
        logs = np.log(np.where(sample.status == 2, (lower + sample.time) / 2, sample.time)[events])
        mean = np.average(logs, weights=sample.weights[events])
        spread = np.sqrt(np.average((logs - mean) ** 2, weights=sample.weights[events]))
        spread = spread if spread > 1e-6 else 1.0

        likelihood = Likelihood(self, sample)
        tried: list[Optimum] = []
        for point in self._starts(sample, mean, spread) if start is None else [start.params]:
            tried.append(maximise(likelihood, point, settings.maxiter, settings.tol))
            if not (best := max(tried, key=_height)).problem:
                break
        rival = None
        if start is None and not best.problem:
            others = (
                maximise(likelihood, point, min(settings.maxiter, 30), settings.tol)
                for point in self._other_starts(sample, best.point)
            )
            peaks = [best]
            for found in others:
                if not found.problem and all(
                    abs(_height(found) - _height(p)) > 1e-3 for p in peaks
                ):
                    peaks.append(found)
            best, *lower_peaks = sorted(peaks, key=_height, reverse=True)
            rival = lower_peaks[0].expansion.value if lower_peaks else None
        # Panels for integration and for bracketing quantiles: fine where the events are.
        steps = np.concatenate([np.arange(-30, 60, 0.5), spread * np.arange(-8, 8, 0.25)])
        grid = np.unique(np.exp(mean + steps.clip(-300, 300)))
        return replace(Estimate.at(best, best.point, grid, np.empty(0)), rival=rival)

    def _other_starts(self, sample: Sample, point: Array) -> Iterator[Array]:
        """Starts that give the covariates' whole effect to the incidence.

        With few events, "less cure" and "earlier events" can be separate maxima.
        """
        p, q, events = len(sample.x), len(sample.z), sample.status > 0
        if p < 2 or q < 2 or events.sum() > 1000:
            return
        crude = FractionalBinomial(
            sample.x, events * 1.0, sample.weights, PROBABILITY_LINKS["logit"]
        )
        slopes = maximise(crude, np.zeros(p), 3, 0.0).point[1:]
        for strength in (1, 3):
            start = point.copy()
            start[1:p], start[p + 1 : p + q] = strength * slopes, 0.0
            yield start

    def _starts(self, sample: Sample, mean: float, spread: float) -> Iterator[Array]:
        """First the plateau and the observed events; then, should that fail, later events."""
        failed = float(np.clip(1 - kaplan_meier(sample).plateau, 1e-5, 0.9))
        for uncured, shift, widening in (
            (failed, 0, 1),
            ((1 + failed) / 2, spread, 1.5),
            (0.7 * failed, 0, 3),
        ):
            level = -np.log1p(-uncured) if self.kind == "promotion" else uncured
            incidence = (
                incidence_start(sample.x, self.link, level) if len(sample.x) else np.empty(0)
            )
            location, *shapes = self.dist.start(mean + shift, spread * widening)
            yield np.concatenate(
                [incidence, [location], np.zeros(len(sample.z) - 1), shapes / self.units]
            )

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> MixtureCurves:
        kind = MixtureCurves if self.is_mixture else ParametricPromotionCurves
        parts = kind.split(estimate.params, covariates)
        return kind(self.link, *parts, estimate.times, np.empty(0), self.dist, self.units)

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        likelihood = Likelihood(self, sample)
        solve = Factorisation(likelihood.expand(estimate.params)).solve
        return Linearisation(
            len(estimate.params), likelihood.by_row(estimate.params, len(sample))[1], solve, solve
        )

    def profile(self, sample: Sample, params: Array) -> Expansion:
        return Likelihood(self, sample).expand(params)

    def mean_cure(self, sample: Sample, estimate: Estimate) -> tuple[float, float]:
        """The mean chance of cure, and its model-based error."""
        curves, share = (
            self.curves(estimate, sample.covariates, None),
            sample.weights / sample.weights.sum(),
        )
        slope = (curves.nudged("incidence", 1e-6).cure - curves.cure)[:, 0] / 1e-6
        gradient, size = sample.x @ (share * slope), len(sample.x)
        covariance = self.covariance(sample, estimate).params[:size, :size]  # type: ignore[union-attr]
        return float(share @ curves.cure[:, 0]), float(np.sqrt(gradient @ covariance @ gradient))

    def without_cure(self, sample: Sample, estimate: Estimate, all_terms: bool = False) -> Estimate:
        """The best fit of this family in which nobody is cured, with the latency terms or all."""
        z = sample.z
        for column in sample.x if all_terms else []:
            if np.std(column - np.linalg.lstsq(z.T, column, rcond=None)[0] @ z) > 1e-6:
                z = np.vstack([z, column])
        own = np.insert(
            estimate.params[len(sample.x) :], len(sample.z), [0] * (len(z) - len(sample.z))
        )
        model, rows = replace(self, kind="uncured"), replace(sample, x=sample.x[:0], z=z)
        fits = [model.fit(rows, Settings("newton"), start) for start in (None, Estimate(own))]
        return max(
            fits,
            key=lambda fit: np.nan_to_num(fit.llf or 0.0, nan=-np.inf) - 1e-6 * bool(fit.problem),
        )
