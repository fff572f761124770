"""The part of the results that gives curves and their bands at a cost that suits a figure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from curemodels.base.checking import CheckingResults
from curemodels.base.requests import check_times
from curemodels.estimation.numerics import Array, thin
from curemodels.estimation.sample import Covariates
from curemodels.inference.averages import Averages
from curemodels.inference.quantities import Quantity


class BandResults(CheckingResults):
    """Values and, if the fit has errors, limits: arrays of shape (1 or 4, curves, times)."""

    def _curve_times(self, times: Any, most: int) -> tuple[Array, bool]:
        """Where to evaluate a curve, and whether it is a step function."""
        steps, last = self._some_curves().nodes == 1, self.model._study.last_time
        if times is not None:
            return np.sort(
                check_times(times, "times", self.model._study, self.model._negative_times)
            ), steps
        if not len(self._fitted.estimate.nuisance):
            return np.linspace(0, last, 201), steps
        grid = self._fitted.estimate.times
        start = 0.0 if grid[0] >= 0 else grid[0] - 0.01 * (last - grid[0])
        # The point just past the last event shows where a zero tail takes the curve.
        beyond = min(grid[-1] + 1e-6 * abs(grid[-1]), last)
        return np.unique(np.concatenate([[start], thin(grid, most), [beyond, last]])), True

    def _bands(
        self, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool = False
    ) -> Array:
        """A curve for each subject."""
        return self._along(
            quantity,
            covariates.size,
            lambda q: self._fitted.predict(covariates, q),
            lambda q: self._fitted.table(covariates, q, alpha, simultaneous),
        )

    def _mean_band(
        self, covariates: Covariates, weights: Array, quantity: Quantity, alpha: float
    ) -> Array:
        """The mean survival of some subjects, of whom a large number is thinned."""
        fitted = self._fitted
        if fitted.estimator.needs_sample:
            points, share = covariates.representatives(weights, 200)
        else:
            # Slices in the order of the curves' height leave little to chance.
            height = fitted.predict(covariates, replace(quantity, at=thin(quantity.at, 5)))
            most = 200 if fitted.errors == "bootstrap" else 1000
            points, share = covariates.representatives(weights, most, height.sum(axis=1))
        few, few_share = points, share
        if fitted.estimator.needs_sample and fitted.errors != "bootstrap":
            # The band's width needs fewer subjects than its place does.
            few, few_share = points.representatives(share, fitted.affordable(4000) // 20)

        def values(q: Quantity) -> Array:
            return np.average(fitted.predict(points, q), axis=0, weights=share)[None]

        def table(q: Quantity) -> Array:
            averages = Averages.of(q, [few], few_share)
            rough, errors = averages.with_errors(fitted)
            value = rough if few.size == points.size else values(q)
            return averages.table(self._some_curves(), value, errors, alpha)

        return self._along(quantity, few.size, values, table)

    def _along(
        self,
        quantity: Quantity,
        subjects: int,
        values: Callable[[Quantity], Array],
        table: Callable[[Quantity], Array],
    ) -> Array:
        """Where each error costs a pass over many rows, interpolate the narrow band's width."""
        fitted, columns = self._fitted, np.arange(len(quantity.at))
        if not self._has_errors:
            return values(quantity)[None]
        if fitted.stored is not None or fitted.errors == "bootstrap":
            return table(quantity)
        passes = max(subjects / 5, 1) if fitted.estimator.needs_sample else 1
        known = thin(columns, max(12, int(2e7 / (len(fitted.rows) * passes))))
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
