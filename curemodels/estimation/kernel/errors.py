"""Closed-form variances of kernel estimates, from each row's influence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from curemodels.estimation.core import Array, Estimate, Estimator, Sample
from curemodels.estimation.core.curves import LinearForm
from curemodels.estimation.kernel.beran import KernelCurves


@dataclass(frozen=True)
class KernelErrors:
    """The weighted Greenwood variance, and its extension to clusters and to coefficients.

    With u the derivatives of a quantity in the n case weights, its variance is |units @ u| ** 2.
    ``units`` has a row for each independent subject or cluster.
    """

    estimator: Estimator
    sample: Sample
    estimate: Estimate
    units: sparse.csr_array

    @cached_property
    def _on_params(self) -> Array:
        size = len(self.estimate.params)
        if not size:
            return np.empty((len(self.sample), 0))
        return self.estimator.linearise(self.sample, self.estimate).influence(np.eye(size))

    @cached_property
    def params(self) -> Array:
        influence = self.units @ self._on_params
        return np.asarray(influence.T @ influence)

    def _whole(self, direct: Array, slope: Array | None) -> Array:
        return direct if slope is None else direct + slope @ self._on_params.T

    def variance(self, curves: KernelCurves, form: LinearForm) -> Array:
        found = []
        for column in range(form.times.shape[1]):
            direct, slope = curves.influence(form, column)
            if slope is not None and direct.shape[1] == 1:  # through the coefficients alone
                found.append(((slope @ self.params) * slope).sum(axis=1))
            else:
                found.append(self.total_variance(self._whole(direct, slope).T))
        return np.column_stack(found)

    def total(self, curves: KernelCurves, forms: Iterable[LinearForm], weights: Array) -> Array:
        parts = (curves.influence(form, j) for form in forms for j in range(form.times.shape[1]))
        # Stacking long columns as rows copies them several times faster.
        rows = [self._whole(weights @ d, None if s is None else weights @ s) for d, s in parts]
        return np.array(rows).T

    def total_variance(self, totals: Array) -> Array:
        summed = self.units @ totals
        return np.asarray(np.einsum("nm,nm->m", summed, summed))

    def draw(self, estimator: Estimator, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """The curves under positive random weights, with the coefficients' linear response."""
        weights = self.sample.weights
        # A row that stands for w subjects gets a gamma weight with their mean and variance.
        member = (self.units != 0).astype(float)
        count = (member @ weights / self.units.sum(axis=1)) ** 2
        drawn = weights * (member.T @ (rng.standard_gamma(count) / count))
        if not self.sample.incidence.size:  # an index counts as known, as it does in the variance
            return replace(estimate, nuisance=drawn)
        params = estimate.params + (drawn - weights) @ self._on_params
        return replace(estimate, params=params, nuisance=drawn)
