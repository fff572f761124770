"""The two criteria that estimate an index, with their gradients (Li and Patilea 2015).

The printed criterion (IV.5) falls to zero as the index or its bandwidth grows. So the index is held
at unit variance, and each row's moment is divided by its kernel density. The two criteria then
differ only in which residuals they multiply: a row's own, or those of rows with like covariates.

With r_i the row's `outcome_features` less their leave-one-out kernel mean along the index,

    least_squares    log sum_i w_i r_i'r_i
    moments          log sum_ij w_i w_j omega(z_i - z_j) r_i'r_j,

where omega is a Gaussian kernel in all the covariates.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from curemodels.estimation.core import Array, Sample
from curemodels.estimation.kernel.features import outcome_features
from curemodels.estimation.kernel.gaussian import (
    MOST_PAIRED_ROWS,
    LowRank,
    Smoother,
    gaussian_smoother,
)

_CLOSENESS = 0.8  # the width of omega, in standard deviations
_PRIOR_WEIGHT = 0.01  # pulls the estimate at a row without neighbours to the overall mean


class Whitened:
    """A sample's covariates, made uncorrelated and of unit variance."""

    def __init__(self, sample: Sample) -> None:
        share = sample.weights / sample.weights.sum()
        centred = sample.z - (sample.z @ share)[:, None]
        self.spread = np.sqrt(np.square(centred) @ share)
        self.standard = centred / self.spread[:, None]
        values, vectors = np.linalg.eigh((self.standard * share) @ self.standard.T)
        # The symmetric root treats all columns alike, whatever their order.
        self.whitening = (vectors / np.sqrt(values)) @ vectors.T / self.spread
        self.white = self.whitening @ centred


class IndexCriteria(Whitened):
    """A sample's whitened covariates and outcome features."""

    def __init__(self, sample: Sample, bandwidth: float, focus: str) -> None:
        super().__init__(sample)
        self.weights, self.bandwidth = sample.weights, bandwidth
        self.own = sample.weights / np.maximum(sample.counts, 1)  # the copy that is left out
        features = outcome_features(sample.time, sample.status, sample.weights, focus)
        self.features = np.column_stack([features, np.ones(len(sample))])

    @cached_property
    def closeness(self) -> Smoother:
        """The paper's omega."""
        kind = LowRank if len(self.own) > MOST_PAIRED_ROWS else Smoother
        return kind(self.standard / _CLOSENESS)

    def sums(self, smooth: Callable[[Array], Array], values: Array) -> Array:
        """Each row's kernel-weighted sum of ``values`` over the other rows."""
        return smooth(values * self.weights[:, None]) - values * self.own[:, None]

    def _criterion(self, method: str, sums: Array, outer: Array) -> tuple[float, Array, Array]:
        """The log criterion, and its derivatives in the kernel sums and in ``outer``."""
        density = sums[:, -1:] + _PRIOR_WEIGHT * self.own.mean()
        fit = sums[:, :-1] / density
        residuals = self.features[:, :-1] - fit  # (IV.4), over the row's kernel density
        weighted = residuals * outer[:, None]
        partner = self.closeness(weighted) if method == "moments" else residuals
        value = np.vdot(weighted, partner) + 1e-12 * outer.sum()
        on_sums = -2 * partner * outer[:, None] / (density * value)
        appearances = 2 if method == "moments" else 1  # of a row's weight in each term
        on_outer = np.einsum("ij,ij->i", residuals, partner) * appearances / value
        return np.log(value), np.column_stack([on_sums, -(on_sums * fit).sum(axis=1)]), on_outer

    def on_weights(self, method: str, basis: Array) -> Array:
        """The log criterion's derivative in each case weight, wherever that weight enters."""
        smooth = gaussian_smoother(np.linalg.qr(basis)[0].T @ self.white / self.bandwidth)
        sums = self.sums(smooth, self.features)
        _, on_sums, on_outer = self._criterion(method, sums, self.weights)
        others = smooth(on_sums) - on_sums * (self.own / self.weights)[:, None]
        return on_outer + np.einsum("ij,ij->i", others, self.features)

    def evaluate(
        self, method: str, basis: Array, outer: Array, gradient: bool = True
    ) -> tuple[float, Array]:
        """The log criterion for the span of ``basis``, and its gradient in ``basis``.

        ``outer`` weighs the rows' own terms: the case weights, or perturbed ones as in (IV.7).
        """
        orthonormal, triangle = np.linalg.qr(basis)
        index = orthonormal.T @ self.white / self.bandwidth
        smooth = gaussian_smoother(index)
        value, on_sums, _ = self._criterion(method, self.sums(smooth, self.features), outer)
        if not gradient:
            return float(value), np.empty(0)
        # A pair's kernel weight enters the criterion with the factor left[i] @ right[k].
        weighted = self.features * self.weights[:, None]
        left, right = np.hstack([on_sums, weighted]), np.hstack([weighted, on_sums])
        slope = self.white @ smooth.slopes(left, right).T / self.bandwidth
        slope -= orthonormal @ (orthonormal.T @ slope)
        return float(value), np.linalg.solve(triangle, slope.T).T
