"""One fit for each cause, as one estimator whose numbers are theirs laid end to end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.competing.cells import Cells, just_beside
from curemodels.estimation.competing.curves import CompetingCurves, LifeTableCurves, Timeline
from curemodels.estimation.competing.floor import Excess
from curemodels.estimation.core import (
    Array,
    Covariates,
    Estimate,
    Estimator,
    Sample,
    Settings,
    quiet,
    thin,
)
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.estimator import Search
from curemodels.estimation.core.paths import PathCurves
from curemodels.inference.fit import Fit, mean_subject

# The most steps that each have a cell, and about how many cells serve for more than that.
_CELLS, _ERROR_CELLS = (2048, 128), (256, 48)
_FAR = np.exp([-30.0, -24, -20, -16, -14, -12, 20, 24, 30, 40, 60])  # times the typical time


def _steps_of(fit: Fit) -> Array:
    """The times at which a fit's curves may step, with those where a zero tail drops."""
    estimate = fit.estimate
    if not len(estimate.nuisance):
        return np.empty(0)
    strata = np.zeros(len(estimate.times)) if estimate.strata is None else estimate.strata
    last = estimate.times[np.append(np.diff(strata) != 0, True)]
    return np.union1d(estimate.grid, just_beside(last, 1))


def _falls(fit: Fit, steps: Array) -> Array:
    """How far the mean subject's latency falls at each step, with no incidence predictor."""
    subject = mean_subject(fit.study)
    subject = replace(subject, x=0 * subject.x)
    curve = fit.estimator.curves(fit.estimate, subject, fit.sample).latency(steps[None])[0]
    return np.nan_to_num(-np.diff(curve, prepend=1.0)).clip(0)


@quiet
def timeline_of(fits: Sequence[Fit], table: Any, typical: float) -> Timeline:
    """Where to cut time for these causes, and for any life table beside them."""
    own = [_steps_of(fit) for fit in fits]
    steps = np.unique(np.concatenate(own))
    falls = np.sum([_falls(fit, steps) for fit in fits if len(fit.estimate.nuisance)], axis=0)
    smooth = [fit for fit in fits if fit.some_curves.nodes > 1]
    panels = np.unique(np.concatenate([[], *(fit.estimate.grid for fit in smooth)]))
    ages = np.arange(2, 150, 2) * table.year if table else np.empty(0)
    is_curved = len(smooth) + bool(table) > 1

    def cut(most: int, coarse: int) -> Cells:
        near = panels[(panels > typical * _FAR[5]) & (panels < typical * _FAR[6])]
        edges = np.concatenate([thin(near, coarse), typical * _FAR, thin(ages, coarse // 2)])
        return Cells.of(
            steps, falls, (edges if is_curved else edges[:0]) if smooth else None, most, coarse
        )

    grid = np.unique(np.concatenate([steps, panels, ages]))
    nodes = max(fit.some_curves.nodes for fit in fits)
    has_ties = (np.diff(np.sort(np.concatenate(own))) <= 1e-8 * typical).any()
    # An excess that comes to an end changes its share of the hazard fast.
    for_errors = (
        (_CELLS[0], 4 * _CELLS[1]) if isinstance(fits[0].estimator, Excess) else _ERROR_CELLS
    )
    return Timeline(grid, nodes, cut(*_CELLS), cut(*for_errors), bool(has_ties), is_curved)


@dataclass(frozen=True)
class Competing(Estimator):
    """The fits of competing causes. A life table is one more, which comes last."""

    fits: tuple[Fit, ...]
    causes: tuple[Any, ...]  # their names
    timeline: Timeline
    table: Any = None
    cause: int | None = None
    given: float | None = None
    variances: Any = None  # the `ClosedForm` of all the fits

    @property
    def undefined(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(text for fit in self.fits for text in fit.estimator.undefined))

    def joined(self, estimates: Sequence[Estimate]) -> Estimate:
        """The causes' estimates as one."""
        params = np.concatenate([each.params for each in estimates])
        nuisance = np.concatenate([each.nuisance for each in estimates])
        problem = next((each.problem for each in estimates if each.problem), "")
        return Estimate(params, self.timeline.grid, nuisance, search=Search(problem=problem))

    def split(self, estimate: Estimate) -> list[Estimate]:
        """Each cause's part of an estimate."""
        own = [fit.estimate for fit in self.fits]
        params = np.split(estimate.params, np.cumsum([len(each.params) for each in own]))
        nuisance = np.split(estimate.nuisance, np.cumsum([len(each.nuisance) for each in own]))
        # Keep an unchanged estimate itself, since estimators remember what they derive from it.
        return [
            each
            if np.array_equal(p, each.params) and np.array_equal(n, each.nuisance)
            else replace(each, params=p, nuisance=n)
            for each, p, n in zip(own, params, nuisance, strict=False)
        ]

    def curves(self, estimate: Estimate, covariates: Any, sample: Sample | None) -> Curves:
        causes: list[Curves] = [
            PathCurves(fit.estimator, own, part)
            if part.paths
            else fit.estimator.curves(own, part, fit.sample)
            for fit, own, part in zip(
                self.fits, self.split(estimate), covariates.parts, strict=True
            )
        ]
        if self.table:
            causes.append(LifeTableCurves(self.table, covariates.parts[0].population))
        given = self.given if covariates.given is None else covariates.given
        start = None if given is None else np.reshape(given, (-1, 1))
        return CompetingCurves(causes, covariates.size, self.timeline, self.cause, start)

    def blocks(self, estimate: Estimate, covariates: Any, width: int) -> Iterator[Any]:
        # Small blocks stay in the processor's cache over the many passes that a cell takes.
        width = 8 * (2 * width + len(self.timeline.cells.edges)) * len(self.fits)
        for fit, part in zip(self.fits, covariates.parts, strict=True):
            if "smoother" in fit.traits:  # it has limits of its own
                return fit.estimator.blocks(fit.estimate, part, width)
        return super().blocks(estimate, covariates, width)

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        return covariates.distinct()

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        """Refit every cause under the same weights."""
        by_row, found = sample.unsort(weights), []
        for fit in self.fits:
            rows, quick = fit.rows, fit.estimator.for_refits(fit.settings)
            found.append(fit.estimator.refit(rows, by_row[rows.order], quick, fit.estimate))
        return self.joined(found)
