"""The additive hazards mixture cure model of Han, He, Sun, Song and Xu (2021)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.additive import errors
from curemodels.estimation.additive.equations import Equations, Misfit
from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, Sample, Settings
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.links import PROBABILITY_LINKS
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import is_after, steps_before
from curemodels.estimation.core.regressions import incidence_start, pooled_latency
from curemodels.estimation.stepwise.cox_mixture import CoxMixture

_LOGIT = PROBABILITY_LINKS["logit"]


@dataclass(frozen=True)
class AdditiveCurves(RegressionCurves):
    """A step baseline plus a straight line. Their sum need not rise, so its peak so far is used."""

    unit: float
    before_nudge: "AdditiveCurves | None" = None

    baseline_scale = "linear"
    nodes = 3
    reach = 2.0  # the error does not vanish as a curve nears 1, as the logit scale supposes

    def cumulative_hazard(self, times: Array) -> Array:
        return self.level(times) + self.location * (np.clip(times, 0, self.grid[-1]) / self.unit)

    @cached_property
    def _peaks(self) -> Array:
        highest = np.maximum(self.levels, np.append(0.0, self.levels[:-1]))
        values = np.append(0.0, highest) + self.location * (np.append(0.0, self.grid) / self.unit)
        return np.maximum.accumulate(values, axis=1)

    def steps(self, curve: str, times: Array) -> Array:
        current = super().steps(curve, times)
        if curve != "latency":
            return current
        # A peak is reached just after a jump up, or just before a jump down.
        source = np.arange(1, len(self.grid) + 1) - (np.diff(self.levels, prepend=0.0) < 0)
        records = np.append(0, source) * (np.diff(self._peaks, axis=1, prepend=0.0) > 0)
        peak, step = (
            np.take_along_axis(a, current, axis=1)
            for a in (self._peaks, np.maximum.accumulate(records, axis=1))
        )
        return np.where(peak > np.maximum(self.cumulative_hazard(times), 0), step, current)

    def _repaired(self, times: Array) -> Array:
        peak = np.take_along_axis(self._peaks, steps_before(self.grid, times), axis=1)
        return np.maximum(peak, self.cumulative_hazard(times))

    def latency(self, times: Array) -> Array:
        hazard, before = self._repaired(times), self.before_nudge
        if before is not None:  # a hazard that is held at zero is as uncertain as the raw one
            change = self.cumulative_hazard(times) - before.cumulative_hazard(times)
            hazard = np.where(before._repaired(times) == 0, change, hazard)
        return np.exp(-hazard) * ~is_after(times, self.grid[-1])

    def nudged(self, what: str, change: Array | float) -> "AdditiveCurves":
        return replace(self, before_nudge=self, **{what: getattr(self, what) + change})


@dataclass(frozen=True)
class AdditiveMixture(Estimator):
    """The estimator. Latency coefficients are per ``unit`` of time, at centred covariates."""

    unit: float

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        uncured, levels = pooled_latency(sample)
        if start is not None:
            known = start.baseline_on(sample.event_times)
            return self._solve(sample, settings, start.params, levels if known is None else known)
        # The equations' size has false minima, and the Cox mixture's incidence lies near the root.
        pilot = CoxMixture(_LOGIT).fit(sample, Settings("newton", 20, 1e-2))
        starts = [] if pilot.problem else [pilot.params[: len(sample.x)]]
        for incidence in (*starts, incidence_start(sample, _LOGIT, uncured)):
            params = np.append(incidence, np.zeros(len(sample.z)))
            if not (found := self._solve(sample, settings, params, levels)).problem:
                break
        return found

    def _solve(self, sample: Sample, settings: Settings, params: Array, levels: Array) -> Estimate:
        misfit = Misfit(sample, self.unit, np.exp(-levels))
        best = maximise(misfit, params, settings.maxiter, settings.tol)
        last = misfit.last
        if last is None or (last.params != best.point).any():
            last = misfit.solve(best.point)
        return Estimate(
            best.point,
            sample.event_times,
            -np.log(last.better) if last.is_solved else levels,
            iterations=best.iterations,
            problem=best.problem and f"the estimating equations were not solved ({best.problem})",
            loose=best.loose,
        )

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> AdditiveCurves:
        parts = AdditiveCurves.split(estimate.params, covariates)
        return AdditiveCurves(_LOGIT, *parts, *estimate.steps(), self.unit)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        return super().blocks(estimate, covariates, width + len(estimate.times))

    def _equations(self, sample: Sample, estimate: Estimate) -> Equations:
        return Equations(
            sample, self.unit, estimate.params, np.exp(-estimate.nuisance), solve=False
        )

    def covariance(self, sample: Sample, estimate: Estimate) -> None:
        return None

    def model_based(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return errors.model_based(self._equations(sample, estimate))

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return errors.empirical(self._equations(sample, estimate))
