"""The single-index model of Li and Patilea (2015): find the index, then smooth along it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from curemodels.estimation.beran import Points
from curemodels.estimation.estimator import Estimate, Settings
from curemodels.estimation.index_criteria import IndexCriteria
from curemodels.estimation.kernel_models import Nonparametric
from curemodels.estimation.numerics import Array
from curemodels.estimation.sample import Covariates, Sample

MOST_PAIRED_ROWS = 5000  # for work that holds a number for every pair of rows
_STRIDE = 0.1  # the optimiser's first step, in radians: short enough to stay in its basin


@dataclass(frozen=True)
class SingleIndex(Nonparametric):
    """The estimator. Index j has coefficient 1 on column ``anchors[j]`` and 0 on the others.

    An estimate's bandwidth is in standard deviations of its index, so that it suits a replicate
    whose index has another scale.
    """

    anchors: tuple[int, ...]
    index_bandwidth: float | None

    def directions(self, params: Array) -> Array:
        """The coefficients, one column for each index."""
        return params.reshape(len(self.anchors), -1).T

    def spread(self, params: Array, sample: Sample) -> Array:
        """The standard deviation of each index, whose covariates are centred."""
        return np.sqrt(
            np.square(self.directions(params).T @ sample.z) @ sample.weights / sample.weights.sum()
        )

    def points(self, estimate: Estimate, z: Array, sample: Sample) -> Points:
        index = self.directions(estimate.params).T @ z
        return Points(index / self.spread(estimate.params, sample)[:, None], np.zeros(z.shape[1]))

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        points = Points(
            self.directions(estimate.params).T @ covariates.z, np.zeros(covariates.size)
        )
        return points.blocks(len(estimate.nuisance), width)

    def criteria(self, sample: Sample) -> IndexCriteria:
        """The sample's criteria, made once and kept with it for all replicates."""
        size = max(sample.weights.sum(), len(sample))
        bandwidth = self.index_bandwidth or size ** (-1 / (3 + len(self.anchors)))
        if sample.scratch.get("criteria") is None:
            sample.scratch["criteria"] = IndexCriteria(sample, bandwidth)
        return sample.scratch["criteria"]

    def basis(self, criteria: IndexCriteria, params: Array) -> Array:
        """An orthonormal basis of the indices, on the whitened covariates."""
        return np.linalg.qr(np.linalg.solve(criteria.whitening.T, self.directions(params)))[0]

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        criteria = self.criteria(sample)
        basis = (
            _search(criteria, len(self.anchors))
            if start is None
            else self.basis(criteria, start.params)
        )
        found = self._descend(criteria, basis, sample.weights, settings)
        estimate = self._smoothed(sample, found.params, start)
        if self.bandwidth is not None and (start is None or not len(start.bandwidth)):
            estimate = replace(
                estimate, bandwidth=estimate.bandwidth / self.spread(found.params, sample)
            )
        return replace(estimate, iterations=found.iterations, problem=found.problem)

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        criteria = self.criteria(sample)
        found = self._descend(criteria, self.basis(criteria, start.params), weights, settings)
        return replace(start, params=found.params, nuisance=weights, problem=found.problem)

    def for_refits(self, settings: Settings) -> Settings:
        return replace(super().for_refits(settings), tol=max(settings.tol, 1e-8))

    def has_weak_anchor(self, sample: Sample, params: Array, replicates: Array | None) -> bool:
        """Whether the index might as well give its anchors no weight, so that ratios blow up."""
        criteria, directions = self.criteria(sample), self.directions(params)
        if replicates is not None and len(replicates) >= 50:
            # A replicate whose anchor has crossed zero points away from the estimate.
            moments = directions.T @ (sample.z * sample.weights) @ sample.z.T
            crossed = [np.linalg.det(moments @ self.directions(drawn)) < 0 for drawn in replicates]
            return bool(np.mean(crossed) > 0.01)
        standard = np.linalg.qr(directions * criteria.spread[:, None])[0]
        share = np.linalg.svd(standard[list(self.anchors)], compute_uv=False).min()
        return bool(share < 0.35 / np.sqrt(len(standard)))

    def _descend(
        self, criteria: IndexCriteria, basis: Array, outer: Array, settings: Settings
    ) -> Estimate:
        _, basis, iterations, converged = _minimise(criteria, basis, outer, settings)
        directions = criteria.whitening.T @ basis
        top = directions[list(self.anchors)]
        problem = "" if converged else "the search for the index stopped short of a minimum"
        if abs(np.linalg.det(top * criteria.spread[list(self.anchors), None])) < 1e-12:
            return Estimate(directions.T.ravel(), problem="the first term has no part in the index")
        directions = directions @ np.linalg.inv(top)
        directions[list(self.anchors)] = np.eye(len(top))
        return Estimate(directions.T.ravel(), iterations=iterations, problem=problem)


def _minimise(
    criteria: IndexCriteria, basis: Array, outer: Array, settings: Settings
) -> tuple[float, Array, int, bool]:
    """Descend from an orthonormal basis: the value, basis, iterations and whether it settled."""
    iterations, steepest, value = 0, 0.0, 0.0
    # Coordinates that tilt a basis cannot turn it by a right angle, so they are laid anew.
    for _ in range(4 * (len(basis) > basis.shape[1])):
        across = _STRIDE * linalg.null_space(basis.T)

        def loss(tilt: Array, basis: Array = basis, across: Array = across) -> tuple[float, Array]:
            value, slope = criteria.evaluate(
                settings.method, basis + across @ tilt.reshape(-1, basis.shape[1]), outer
            )
            return value, (across.T @ slope).ravel()

        options = {
            "maxiter": settings.maxiter - iterations,
            "ftol": 1e-15,
            "gtol": np.sqrt(settings.tol),
        }
        size = across.shape[1] * basis.shape[1]
        found = optimize.minimize(
            loss,
            np.zeros(size),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-20, 20)] * size,
            options=options,
        )
        basis = np.linalg.qr(basis + across @ found.x.reshape(-1, basis.shape[1]))[0]
        iterations, value, steepest = iterations + found.nit, found.fun, np.abs(found.jac).max()
        if np.abs(found.x).max() < 19 or iterations >= settings.maxiter:
            break
    return value, basis, iterations, bool(steepest <= max(np.sqrt(settings.tol), 1e-5))


def _candidates(criteria: IndexCriteria) -> Array:
    """Directions worth trying, as a set that does not depend on the covariates' order or sign."""
    white, size = criteria.white, len(criteria.white)
    weighted = (criteria.features[:, :-1] * criteria.weights[:, None]).T
    linear = white @ weighted.T
    curved = np.array([(white * feature) @ white.T for feature in weighted])
    moments = (linear @ linear.T, np.einsum("fij,fjk->ik", curved, curved))
    found = [*np.eye(size), *(v for m in moments for v in np.linalg.eigh(m)[1].T[-3:])]
    if size <= 4:
        found += [
            np.array(s)
            for s in itertools.product((1, 0, -1), repeat=size)
            if s > (0,) * size and np.count_nonzero(s) > 1
        ]
    elif size <= 10:
        found += [
            a + sign * b for a, b in itertools.combinations(np.eye(size), 2) for sign in (1, -1)
        ]
    return np.array([direction / np.linalg.norm(direction) for direction in found])


def _search(criteria: IndexCriteria, count: int) -> Array:
    """Add one index at a time, by least squares from the most promising directions."""
    candidates, outer = _candidates(criteria), criteria.weights
    basis, rough = np.empty((candidates.shape[1], 0)), Settings("least_squares", 100, 1e-8)
    for _ in range(count):
        fresh = candidates[np.square(candidates @ basis).sum(axis=1) < 0.99]
        starts = [np.linalg.qr(np.column_stack([basis, direction]))[0] for direction in fresh]
        starts.sort(key=lambda start: criteria.evaluate(rough.method, start, outer, False)[0])
        basis = min(
            (_minimise(criteria, start, outer, rough) for start in starts[:6]), key=lambda f: f[0]
        )[1]
    return basis
