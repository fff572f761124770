"""What the estimators with a step baseline and a likelihood share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, Sample, Settings
from curemodels.estimation.core.covariance import Linearisation, MarkovCovariance
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Derivatives, Link
from curemodels.estimation.core.newton import ModelLikelihood, maximise
from curemodels.estimation.core.numerics import TIE_TOLERANCE, steps_before, stratified
from curemodels.estimation.core.regressions import incidence_start
from curemodels.estimation.penalties.firth import Firth
from curemodels.estimation.penalties.quadratic import combined
from curemodels.estimation.stepwise import areas
from curemodels.estimation.stepwise.likelihood import StepLikelihood
from curemodels.estimation.stepwise.visits.likelihood import IntervalLikelihood, LeftToFail

PILOT_ROWS = 50_000  # with more, a fit to a sixteenth gets closer than an EM step, and sooner


@dataclass(frozen=True)
class StepCurves(RegressionCurves):
    """A risk times a step baseline. ``keys`` has the time of each level, and any stratum."""

    keys: Array

    @staticmethod
    def parts(estimate: Estimate, covariates: Covariates) -> tuple[Any, ...]:
        """The arguments that follow from the estimate."""
        keys, levels = estimate.steps()
        grid = keys if estimate.strata is None else estimate.grid
        return (*StepCurves.split(estimate.params, covariates), grid, levels, keys)

    def _last_step(self, times: Array) -> Array:
        """How many levels lie up to each subject's latest, or 0 if it has had none."""
        if self.keys.dtype.kind != "c":
            return steps_before(self.keys, times)
        stratum = self.covariates.strata[:, None]
        keys = stratified(stratum, times * (1 + TIE_TOLERANCE))
        found = np.searchsorted(self.keys, keys, "right")
        return np.asarray(found * (self.keys.real[found - 1] == stratum))

    @cached_property
    def end(self) -> Array:
        times = self.keys.imag if self.keys.dtype.kind == "c" else self.keys
        return np.asarray(np.append(-np.inf, times)[self._last_step(np.full((1, 1), np.inf))])

    def steps(self, curve: str, times: Array) -> Array:
        finite = np.isfinite(self.levels)
        return np.asarray(np.append(0, np.cumsum(finite) * finite)[self._last_step(times)])

    def short_rule(
        self, start: float, ends: Array, force: float = 0.0
    ) -> tuple[Array, Array] | None:
        strata = np.unique(self.covariates.strata)
        if len(self.grid) <= areas.MOST_EXACT_STEPS or len(strata) != 1:
            return None
        if self.keys.dtype.kind != "c":
            return areas.short_rule(self.keys, self.levels, start, ends, force)
        own = self.keys.real == strata[0]
        times, levels = self.keys.imag[own], self.levels[own]
        return areas.short_rule(times, levels, start, ends, force) if own.any() else None

    def exposure(self, times: Array) -> Array:
        level = np.append(0.0, self.levels)[self._last_step(times)]
        # A risk that rounds to 0 or infinity must leave a level of infinity or 0 as it is.
        return np.asarray(level * np.exp(np.clip(self.location, -700, 700)))

    def cumulative_hazard(self, times: Array) -> Array:
        return self.exposure(times)


class StepEstimator(Estimator):
    """An estimator with a step baseline, under Breslow's likelihood or the discrete one."""

    link: Link
    discrete: bool
    firth: bool
    penalties: tuple[Any, ...]  # of smooth terms, random effects and priors

    def exact_likelihood(self, sample: Sample) -> StepLikelihood:
        """The likelihood when every event's time is known."""
        raise NotImplementedError

    def fit_exact(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        """The fit to such rows."""
        raise NotImplementedError

    def split_survival(self, inc: Array, hazard: Array) -> tuple[Derivatives, LeftToFail]:
        """The chance of cure, and survival less that, from which intervals get their likelihood."""
        raise NotImplementedError

    @property
    def ends_at_zero(self) -> bool | None:
        """Whether the curve of the uncured ends at the last step; None if the data are to say."""
        return True

    def cure_logs(self, inc: Array) -> tuple[Derivatives, Derivatives]:
        """The logs of the chances of being uncured and cured."""
        return self.link.logs(inc)

    def link_mean_for(self, uncured: float) -> float:
        """The link's mean that leaves this share uncured."""
        return uncured

    def likelihood(self, sample: Sample) -> Any:
        """The likelihood of the coefficients and the baseline together."""
        found: ModelLikelihood
        if sample.has_intervals:
            found = IntervalLikelihood(sample, self.split_survival, self.ends_at_zero)
        else:
            found = self.exact_likelihood(sample)
        firth = Firth(sample, self.cure_logs) if self.firth else None
        found.penalty = combined(firth, self.penalties, sample)
        return found

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        if not sample.has_intervals:
            return self.fit_exact(sample, settings, start)
        likelihood = self.likelihood(sample)
        point = self._interval_start(likelihood, start)
        return self.estimate_from(likelihood, point, settings, start)

    @staticmethod
    def estimate_from(
        likelihood: Any, point: Array, settings: Settings, start: Estimate | None, **steps: Any
    ) -> Estimate:
        """The estimate from this point on. With no iterations, the start gets its best baseline."""
        if start is not None and not settings.maxiter:
            point = likelihood.profiled(point)
        # In a large sample, the pass that would only confirm the last step is worth saving.
        sure = 1e-4 * settings.tol * (len(likelihood.sample) > PILOT_ROWS)
        if not likelihood.sample.has_intervals:  # whose steps may meet a bound at any time
            steps["foreseen"] = max(settings.foreseen, sure)
        best = maximise(likelihood, point, settings.maxiter, settings.tol, **steps)
        return likelihood.estimate(best)  # type: ignore[no-any-return]

    def _interval_start(self, likelihood: IntervalLikelihood, start: Estimate | None) -> Array:
        sample = likelihood.sample
        failed = float(np.clip(np.average(sample.status > 0, weights=sample.weights), 1e-5, 0.9))
        params = np.zeros(likelihood.size) if start is None else start.params
        if start is None and sample.incidence.size:
            mean = self.link_mean_for(failed)
            params[sample.incidence.place] = incidence_start(sample, self.link, mean)
        levels = None if start is None else start.baseline_on(likelihood.timeline.keys)
        return likelihood.start(params, levels, 1.0 if self.has_cure else failed)

    def profile(self, sample: Sample, params: Array) -> Expansion:
        likelihood = self.likelihood(sample)
        return likelihood.profile(self._interval_start(likelihood, Estimate(params)))[0]  # type: ignore[no-any-return]

    def pilot(self, sample: Sample) -> Estimate | None:
        """A rough fit to a sixteenth of the rows. They are too few for a factor's many levels."""
        rows, estimator = sample.take(np.arange(0, len(sample), 16)), self
        is_kept = ~sample.covariates.is_coded
        if not (rows.event.any() and is_kept[0]):
            return None
        if not is_kept.all():  # strata whose heights are left out must share a baseline
            rows = rows.with_columns(is_kept).having(stratum=None)
            estimator = replace(self, penalties=())  # type: ignore[type-var]
        rough, params = estimator.fit(rows, Settings("newton", 20, 1e-2)), np.zeros(len(is_kept))
        params[is_kept] = rough.params
        return None if rough.problem else replace(rough, params=params)

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        likelihood = self.likelihood(sample)
        return likelihood.linearise(likelihood.point(estimate.params, estimate.nuisance))

    def covariance(self, sample: Sample, estimate: Estimate) -> MarkovCovariance | None:
        if sample.paths is None and not sample.has_intervals:
            return super().covariance(sample, estimate)
        if estimate.problem:
            return super().covariance(sample, estimate.with_search(factorisation=None))
        return None  # the information is not banded, so errors are solved for from the rows

    def has_short_rule(self, estimate: Estimate) -> bool:
        return len(estimate.grid) > areas.MOST_EXACT_STEPS

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        stratum, blocks = covariates.stratum, super().blocks
        if stratum is None or not self.has_short_rule(estimate):
            return blocks(estimate, covariates, width)
        order = np.argsort(stratum, kind="stable")  # a short rule is for one stratum
        groups = np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)
        return (g[part] for g in groups for part in blocks(estimate, covariates.take(g), width))

    def model_based(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return replace(self.linearise(sample, estimate), is_inverse=True)

    def moved(self, estimate: Estimate, change: Array) -> Estimate | None:
        moved, levels = super().moved(estimate, change), estimate.nuisance
        assert moved is not None
        # A sum of a few jumps is near normal in its cube root; sorting keeps the curve rising.
        root = np.maximum(1 + np.nan_to_num(moved.nuisance / levels - 1) / 3, 1e-3)
        levels, strata = levels * root**3, [] if estimate.strata is None else [estimate.strata]
        return replace(moved, nuisance=levels[np.lexsort([levels, *strata])])

    @property
    def scale(self) -> Any:
        return type(self), self.discrete, getattr(self, "rate", None)

    def comparable(self, sample: Sample, estimate: Estimate) -> Estimate:
        """The maximum of the discrete likelihood, which has one scale in all classes."""
        rival = replace(self, discrete=True)  # type: ignore[type-var]
        return rival.fit(sample, Settings("newton"), None if estimate.problem else estimate)
