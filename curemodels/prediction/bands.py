"""Curves and their bands at a cost that suits a figure, of shape (1 or 4, curves, times)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, thin
from curemodels.inference.fit import Fit
from curemodels.prediction.averages import Averages
from curemodels.prediction.evaluate import predict, predict_with_limits
from curemodels.prediction.quantities import Quantity
from curemodels.prediction.requests import check_times


def curve_times(fit: Fit, times: Any, most: int) -> tuple[Array, bool]:
    """Where to evaluate a curve, and whether it is a step function."""
    steps, last = fit.some_curves.nodes == 1, fit.study.last_time
    if times is not None:
        return np.sort(check_times(times, "times", fit.study)), steps
    if not len(fit.estimate.nuisance):
        return np.linspace(0, last, 201), steps
    grid = fit.estimate.grid
    start = 0.0 if grid[0] >= 0 else grid[0] - 0.01 * (last - grid[0])
    # The point just past the last event shows where a zero tail takes the curve.
    beyond = min(grid[-1] + 1e-6 * abs(grid[-1]), last)
    # Late events are far apart, so skipping some would hold the curve too high for long.
    evenly = grid[np.searchsorted(grid, np.linspace(grid[0], grid[-1], most // 2)[:-1])]
    return np.unique(np.concatenate([[start], thin(grid, most), evenly, [beyond, last]])), True


def subject_bands(
    fit: Fit, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool = False
) -> Array:
    """A curve for each subject."""
    table = partial(predict_with_limits, fit, covariates, alpha=alpha, simultaneous=simultaneous)
    return _along(fit, quantity, covariates.size, partial(predict, fit, covariates), table)


def mean_band(
    fit: Fit, covariates: Covariates, weights: Array, quantity: Quantity, alpha: float
) -> Array:
    """The average curve of some subjects, of whom a large number is thinned."""
    points, share = _stand_ins(fit, covariates, weights, quantity, 5000)
    # The band's width needs fewer subjects than its place does.
    if fit.errors == "bootstrap":
        few, few_share = _stand_ins(fit, covariates, weights, quantity, 200)
    elif fit.work:
        few, few_share = points.representatives(share, fit.affordable(4000) // 20)
    else:
        few, few_share = _stand_ins(fit, covariates, weights, quantity, 1000)

    def values(q: Quantity) -> Array:
        return Averages.of(q, [points], share).values(fit)

    def table(q: Quantity) -> Array:
        averages = Averages.of(q, [few], few_share)
        rough, errors = averages.with_errors(fit)
        value = rough if few.size == points.size else values(q)
        return averages.table(fit.some_curves, value, errors, alpha)

    return _along(fit, quantity, few.size, values, table)


def mean_curve(fit: Fit, covariates: Covariates, weights: Array, quantity: Quantity) -> Array:
    """The same average, without a band."""
    points, share = _stand_ins(fit, covariates, weights, quantity, 5000)
    return Averages.of(quantity, [points], share).values(fit)


def _stand_ins(
    fit: Fit, covariates: Covariates, weights: Array, quantity: Quantity, most: int
) -> tuple[Covariates, Array]:
    """So many subjects, and their weights, to stand for all."""
    covariates = covariates.without("" if quantity.needs == "all" else "population")
    if fit.work:
        return covariates.representatives(weights, 200)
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
    if fit.stored is not None or fit.errors == "bootstrap":
        return table(quantity)
    passes = max(subjects / 5, 1) if fit.work else 1
    known = thin(columns, max(12, int(2e7 / (len(fit.rows) * passes))))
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
