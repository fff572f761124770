"""Curves and their bands at a cost that suits a figure, of shape (1 or 4, curves, times)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels.estimation.core import Array, Covariates, thin
from curemodels.inference.fit import Fit
from curemodels.prediction.averages import Averages
from curemodels.prediction.evaluate import predict, predict_with_limits
from curemodels.prediction.predictor import Answer
from curemodels.prediction.quantities import Quantity
from curemodels.prediction.requests import check_times
from curemodels.prediction.smoothed import Censoring


def axis_end(fit: Fit, times: Any) -> float | None:
    """The end of the time axis, if ``times`` is one number."""
    if times is None or len(given := check_times(times, "times", fit.study)) > 1:
        return None
    if not _start(fit) < given[0] < np.inf:
        raise CureDataError(
            "One number as times is the end of the axis, so it must be finite and after "
            f"{_start(fit):g}, not {given[0]:g}."
        )
    return float(given[0])


def curve_times(fit: Fit, times: Any, most: int, which: str = "") -> tuple[Array, bool]:
    """Where to evaluate a curve, and whether it is a step function."""
    end = fit.study.time.last if times is None else axis_end(fit, times)
    if end is None:
        return np.sort(check_times(times, "times", fit.study)), fit.some_curves.nodes == 1
    return times_until(fit, end, most, which)


def times_until(fit: Fit, end: float, most: int, which: str) -> tuple[Array, bool]:
    """Enough times for a curve up to ``end``, with about ``most`` of its steps; as above."""
    last = min(fit.study.time.last, end)
    later = np.linspace(last, end, fit.some_curves.budget.times // 2 + 1)
    if not len(fit.estimate.nuisance):
        return np.union1d(np.linspace(0, last, 201), later), fit.some_curves.nodes == 1
    grid = _step_times(fit, which)
    # The point just past the last event shows where a zero tail takes the curve.
    times: list[Any] = [[_start(fit), min(grid[-1] + 1e-6 * abs(grid[-1]), end)], later]
    if len(grid := grid[grid <= end]):
        # Late events are far apart, so skipping some would hold the curve too high for long.
        evenly = grid[np.searchsorted(grid, np.linspace(grid[0], grid[-1], most // 2)[:-1])]
        times += [thin(grid, most), evenly]
    return np.unique(np.concatenate(times)), True


def _step_times(fit: Fit, which: str) -> Array:
    """Where a step curve may move: at the events, or for the curve of censoring at the others."""
    if which != Censoring.which:
        return fit.estimate.grid
    fit.require(which, f"which={which!r}")
    return np.unique(fit.rows.time[fit.rows.status == 0])


def _start(fit: Fit) -> float:
    """Zero, or just before the first event where times may be negative."""
    if not len(fit.estimate.nuisance) or (first := fit.estimate.grid.min(initial=0)) >= 0:
        return 0.0
    return float(first - 0.01 * (fit.study.time.last - first))


def subject_bands(
    fit: Fit, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool = False
) -> Array:
    """A curve for each subject."""
    table = partial(predict_with_limits, fit, covariates, alpha=alpha, simultaneous=simultaneous)
    return _along(fit, quantity, covariates.size, partial(predict, fit, covariates), table)


def _mean_band(
    fit: Fit, covariates: Covariates, weights: Array, quantity: Quantity, alpha: float
) -> Array:
    """The average curve of some subjects, of whom a large number is thinned."""
    budget = fit.some_curves.budget
    points, share = _stand_ins(fit, covariates, weights, quantity, budget.subjects)
    # The band's width needs fewer subjects than its place does.
    most = 200 if fit.errors == "bootstrap" else budget.error_subjects
    few, few_share = _stand_ins(fit, covariates, weights, quantity, most)

    def values(q: Quantity) -> Array:
        return Averages.of(q, [points], share).values(fit)

    def table(q: Quantity) -> Array:
        averages = Averages.of(q, [few], few_share)
        rough, errors = averages.with_errors(fit)
        value = rough if few.size == points.size else values(q)
        return averages.table(fit.some_curves, value, errors, alpha)

    return _along(fit, quantity, few.size, values, table)


@dataclass
class MeanCurves(Answer):
    """The average curve of each of some groups of subjects, for a figure."""

    groups: list[tuple[Covariates, Array]]  # the subjects and their weights

    def _averages(self) -> Iterator[Averages]:
        quantity, most = self.request.quantity, self.fit.some_curves.budget.subjects
        for group in self.groups:
            points, share = _stand_ins(self.fit, *group, quantity, most)
            yield Averages.of(quantity, [points], share)

    def values(self) -> Array:
        return np.vstack([each.values(self.fit) for each in self._averages()])

    def bounds(self) -> Array:
        return np.hstack([each.bounds(self.fit) for each in self._averages()])

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        quantity = self.request.quantity
        return np.hstack([_mean_band(self.fit, *group, quantity, alpha) for group in self.groups])


def _stand_ins(
    fit: Fit, covariates: Covariates, weights: Array, quantity: Quantity, most: int
) -> tuple[Covariates, Array]:
    """So many subjects, and their weights, to stand for all."""
    covariates = quantity.read_from(covariates)
    if not fit.some_curves.has_predictors:  # to order the subjects would cost a curve for each
        return covariates.representatives(weights, most)
    # Slices in the order of the curves' height leave little to chance.
    height = predict(fit, covariates, replace(quantity, at=thin(quantity.at, 5)))
    return covariates.representatives(weights, most, height.sum(axis=1))


def _along(
    fit: Fit,
    quantity: Quantity,
    subjects: int,
    values: Callable[[Quantity], Array],
    table: Callable[[Quantity], Array],
) -> Array:
    """Where each error costs a pass over many rows, interpolate the narrow band's width."""
    columns = np.arange(len(quantity.at))
    if not fit.has_errors:
        return values(quantity)[None]
    if fit.covariance is not None or fit.sample is None or fit.errors == "bootstrap":
        return table(quantity)
    passes = max(subjects * fit.some_curves.budget.error_passes, 1)
    known = thin(columns, max(12, int(2e7 / (len(fit.rows) * passes))))
    known = thin(known, fit.some_curves.budget.error_times or len(known))
    if len(known) == len(columns):
        return table(quantity)
    # The band opens at the first step, and a zero tail may close it at the last.
    known = np.union1d(known, columns[[1, -3, -2]])
    value, exact = values(quantity), table(replace(quantity, at=quantity.at[known]))
    with np.errstate(invalid="ignore"):
        gaps = exact[1], exact[2] - exact[0], exact[3] - exact[0]
    se, below, above = (np.array([np.interp(columns, known, r) for r in gap]) for gap in gaps)
    lower = np.maximum(value + below, exact[2].min(axis=1, keepdims=True))
    upper = np.minimum(value + above, exact[3].max(axis=1, keepdims=True))
    return np.array([value, se, np.minimum(lower, value), np.maximum(upper, value)])
