"""The additive hazards mixture cure model of Han, He, Sun, Song and Xu (2021)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.additive import errors
from curemodels.estimation.additive.equations import Equations, Misfit
from curemodels.estimation.additive.peaks import highest_so_far, is_scanned
from curemodels.estimation.additive.risk_sets import is_interpolated
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.estimator import Estimate, Estimator, Search, Settings
from curemodels.estimation.core.links import PROBABILITY_LINKS, Certain
from curemodels.estimation.core.newton import maximise
from curemodels.estimation.core.numerics import is_after, steps_before
from curemodels.estimation.core.regressions import incidence_start, pooled_latency
from curemodels.estimation.stepwise.cox_mixture import CoxMixture

_LOGIT = PROBABILITY_LINKS["logit"]
_PILOT = Settings("newton", 20, 1e-2)  # a fit that serves only as a start may be rough
_MANY_ROWS = 20_000  # above this, a fit to every tenth row gets close sooner


@dataclass(frozen=True)
class AdditiveCurves(RegressionCurves):
    """A step baseline plus a straight line. Their sum need not rise, so its peak so far is used."""

    unit: float
    before_nudge: "AdditiveCurves | None" = None

    baseline_scale = "linear"
    nodes = 3
    reach = 2.0  # the error does not vanish as a curve nears 1, as the logit scale supposes

    @property
    def baseline_name(self) -> str:  # type: ignore[override]
        is_standard = isinstance(self.link, Certain)
        return "Cumulative hazard" if is_standard else RegressionCurves.baseline_name

    def cumulative_hazard(self, times: Array) -> Array:
        return self.level(times) + self.location * (np.clip(times, 0, self.grid[-1]) / self.unit)

    def _peak(self, times: Array) -> tuple[Array, Array]:
        """The highest value up to the latest event time, and the event time that it is at."""
        highest = np.append(0.0, np.maximum(self.levels, np.append(0.0, self.levels[:-1])))
        grid = np.append(0.0, self.grid) / self.unit
        place = highest_so_far(grid, highest, self.location, steps_before(self.grid, times))
        return highest[place] + self.location * grid[place], place

    def steps(self, curve: str, times: Array) -> Array:
        current = super().steps(curve, times)
        if curve != "latency":
            return current
        # A peak is reached just after a jump up, or just before a jump down.
        peak, place = self._peak(times)
        step = place - np.append(False, np.diff(self.levels, prepend=0.0) < 0)[place]
        return np.where(peak > np.maximum(self.cumulative_hazard(times), 0), step, current)

    def _repaired(self, times: Array) -> Array:
        return np.maximum(self._peak(times)[0], self.cumulative_hazard(times))

    def latency(self, times: Array) -> Array:
        hazard, before = self._repaired(times), self.before_nudge
        if before is not None:  # a hazard that is held at zero is as uncertain as the raw one
            change = self.cumulative_hazard(times) - before.cumulative_hazard(times)
            hazard = np.where(before._repaired(times) == 0, change, hazard)
        has_zero_tail = not isinstance(self.link, Certain)
        return np.exp(-hazard) * ~(has_zero_tail & is_after(times, self.grid[-1]))

    def nudged(self, what: str, change: Array | float) -> "AdditiveCurves":
        return replace(self, before_nudge=self, **{what: getattr(self, what) + change})


@dataclass(frozen=True)
class AdditiveMixture(Estimator):
    """The estimator. Latency coefficients are per ``unit`` of time, at centred covariates."""

    unit: float

    link = _LOGIT

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        uncured, levels = pooled_latency(sample)
        if start is not None:
            known = start.baseline_on(sample.event_times)
            return self._solve(sample, settings, start.params, levels if known is None else known)
        if len(sample) > _MANY_ROWS and is_interpolated(sample):
            rough = self.fit(sample.take(np.arange(0, len(sample), 10)), _PILOT)
            if not rough.problem and (seen := np.isfinite(rough.nuisance)).any():
                guess = np.interp(sample.event_times, rough.times[seen], rough.nuisance[seen])
                if not (found := self._solve(sample, settings, rough.params, guess)).problem:
                    return found
        # The equations' size has false minima, and the Cox mixture's incidence lies near the root.
        pilot = CoxMixture(_LOGIT).fit(sample, _PILOT)
        starts = [] if pilot.problem else [pilot.params[sample.incidence.place]]
        for incidence in (*starts, incidence_start(sample, _LOGIT, uncured)):
            params = np.append(incidence, np.zeros(sample.latency.size))
            if not (found := self._solve(sample, settings, params, levels)).problem:
                break
        return found

    def _solve(self, sample: Sample, settings: Settings, params: Array, levels: Array) -> Estimate:
        misfit = Misfit(sample, self.unit, np.exp(-levels))
        # Interpolated sums cannot tell steps of under 1e-4 standard errors.
        tol = max(settings.tol, 1e-8) if is_interpolated(sample) else settings.tol
        best = maximise(misfit, params, settings.maxiter, tol)
        last = misfit.last
        if last is None or (last.params != best.point).any():
            last = misfit.solve(best.point)
        levels = -np.log(last.better) if last.is_solved else levels
        problem = best.problem and f"the estimating equations were not solved ({best.problem})"
        search = Search(best.iterations, problem, best.direction)
        return Estimate(best.point, sample.event_times, levels, search=search)

    def curves(
        self, estimate: Estimate, covariates: Covariates, sample: Sample | None
    ) -> AdditiveCurves:
        parts = AdditiveCurves.split(estimate.params, covariates)
        return AdditiveCurves(self.link, *parts, *estimate.steps(), self.unit)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        points = len(estimate.times) if width and is_scanned(len(estimate.times), width) else 0
        return super().blocks(estimate, covariates, width + points)

    def _equations(self, sample: Sample, estimate: Estimate) -> Equations:
        y = np.exp(-estimate.nuisance)
        return Equations(sample, self.unit, estimate.params, y, solve=False)

    def covariance(self, sample: Sample, estimate: Estimate) -> None:
        return None

    def model_based(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return errors.model_based(self._equations(sample, estimate))

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        return errors.empirical(self._equations(sample, estimate))
