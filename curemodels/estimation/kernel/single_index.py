"""The single-index model of Li and Patilea (2015): find the index, then smooth along it.

The outcome depends on the covariates z only through B'z. Only the span of B is identified, so the
search minimises one of the `IndexCriteria` over orthonormal bases of the whitened covariates.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from curemodels._progress import watch
from curemodels.estimation.core import Array, Estimate, Sample, Search, Settings
from curemodels.estimation.core.covariance import Linearisation
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.newton import Objective, maximise
from curemodels.estimation.core.numerics import subject_count
from curemodels.estimation.kernel.beran import Points
from curemodels.estimation.kernel.estimators import Nonparametric
from curemodels.estimation.kernel.gaussian import MOST_PAIRED_ROWS
from curemodels.estimation.kernel.index_criteria import IndexCriteria, Whitened

_STRIDE = 0.1  # the unit of a step, in radians: small enough for a search to stay in its basin
_COARSE = 1e-3  # a search with a looser tolerance would stop short, so it takes one step unchecked
_STEP = 1e-3  # of the central differences for the sandwich, in strides
_MOST_CROSSED = 0.01  # the share of replicates whose anchor may change sign before it is weak
_MULTIPLES = 2.0 ** np.arange(-1, 2.5, 0.5)  # of the usual bandwidth, for cross-validation to try


@dataclass(frozen=True)
class SingleIndex(Nonparametric):
    """The estimator. Index j has coefficient 1 on column ``anchors[j]`` and 0 on the others.

    An estimate's bandwidth is in standard deviations of its index, so that it suits a replicate
    whose index has another scale.
    """

    anchors: tuple[int, ...]
    index_bandwidth: float | str | None  # "cv" to cross-validate
    focus: str = "outcome"

    def directions(self, params: Array) -> Array:
        """The coefficients, one column for each index."""
        return params.reshape(len(self.anchors), -1).T

    def spread(self, params: Array, sample: Sample) -> Array:
        """The standard deviation of each index, whose covariates are centred."""
        index = self.directions(params).T @ sample.z
        return np.sqrt(np.square(index) @ sample.weights / sample.weights.sum())

    def points(self, estimate: Estimate, z: Array, sample: Sample) -> Points:
        index = self.directions(estimate.params).T @ z
        return Points(index / self.spread(estimate.params, sample)[:, None], np.zeros(z.shape[1]))

    def _places(self, estimate: Estimate, z: Array) -> Points:
        return Points(self.directions(estimate.params).T @ z, np.zeros(z.shape[1]))

    def criteria(self, sample: Sample) -> IndexCriteria:
        """The sample's criteria, made once and kept with it for all replicates."""

        def make() -> IndexCriteria:
            usual = subject_count(sample.weights) ** (-1 / (3 + len(self.anchors)))
            criteria = IndexCriteria(sample, usual, self.focus)
            if isinstance(self.index_bandwidth, str):
                criteria.bandwidth = _cross_validate(criteria, len(self.anchors))
            elif self.index_bandwidth:
                criteria.bandwidth = self.index_bandwidth
            return criteria

        return sample.cached("criteria", make)

    def whitened(self, sample: Sample) -> Whitened:
        """The covariates on which the search runs."""
        return self.criteria(sample)

    def basis(self, criteria: Whitened, params: Array) -> Array:
        """An orthonormal basis of the indices, on the whitened covariates."""
        return np.linalg.qr(np.linalg.solve(criteria.whitening.T, self.directions(params)))[0]

    def _find(self, sample: Sample, settings: Settings, start: Estimate | None) -> Estimate:
        """The coefficients, and how their search ended."""
        criteria = self.criteria(sample)
        if settings.method == "moments":
            criteria.closeness(np.empty((len(sample), 0)))  # any refusal comes before the search
        count = len(self.anchors)
        basis = _search(criteria, count) if start is None else self.basis(criteria, start.params)
        return self._descend(criteria, basis, sample.weights, settings)

    def fit(self, sample: Sample, settings: Settings, start: Estimate | None = None) -> Estimate:
        found = self._find(sample, settings, start)
        estimate = self._smoothed(sample, found.params, start)
        if self.bandwidth is not None and (start is None or not len(start.bandwidth)):
            bandwidth = estimate.bandwidth / self.spread(found.params, sample)
            estimate = replace(estimate, bandwidth=bandwidth)
        return replace(estimate, search=replace(found.search, method=settings.method))

    def refit(
        self, sample: Sample, weights: Array, settings: Settings, start: Estimate
    ) -> Estimate:
        criteria, key = self.criteria(sample), f"{settings.method} {start.params.tolist()}"
        basis = self.basis(criteria, start.params)
        if key not in sample.scratch and len(basis) > basis.shape[1]:
            local = _NearBasis(criteria, settings.method, basis, sample.weights)
            sample.scratch[key] = local.expand(np.zeros(len(local.reach))).block
        if settings.method == "least_squares":
            # Perturbing only the outer sum, as (IV.7) does, gives this criterion 88% coverage.
            criteria = copy.copy(criteria)
            criteria.weights, criteria.own = weights, criteria.own * weights / sample.weights
        elif len(sample) > MOST_PAIRED_ROWS:
            # The log of this criterion changes by about 1 over a standard error, whatever the size.
            settings = replace(settings, tol=max(settings.tol, 1e-4 * len(sample)))
        found = self._descend(criteria, basis, weights, settings, sample.scratch.get(key))
        estimate = replace(start, params=found.params, nuisance=weights)
        return estimate.with_search(problem=found.problem)

    def for_refits(self, settings: Settings) -> Settings:
        return replace(super().for_refits(settings), tol=max(settings.tol, 1e-4))

    def has_weak_anchor(self, sample: Sample, params: Array, replicates: Array | None) -> bool:
        """Whether the index might as well give its anchors no weight, so that ratios blow up."""
        criteria, directions = self.whitened(sample), self.directions(params)
        if replicates is not None and len(replicates) >= 50:
            # A replicate whose anchor has crossed zero points away from the estimate.
            moments = directions.T @ (sample.z * sample.weights) @ sample.z.T
            crossed = [np.linalg.det(moments @ self.directions(drawn)) < 0 for drawn in replicates]
            return bool(np.mean(crossed) > _MOST_CROSSED)
        standard = np.linalg.qr(directions * criteria.spread[:, None])[0]
        share = np.linalg.svd(standard[list(self.anchors)], compute_uv=False).min()
        return bool(share < 0.35 / np.sqrt(len(standard)))

    def _descend(
        self,
        criteria: IndexCriteria,
        basis: Array,
        outer: Array,
        settings: Settings,
        curvature: Array | None = None,
    ) -> Estimate:
        _, basis, iterations, problem = _minimise(criteria, basis, outer, settings, curvature)
        return self._scaled(criteria, basis, Search(iterations, problem))

    def _scaled(self, criteria: Whitened, basis: Array, search: Search) -> Estimate:
        """The estimate whose indices span ``basis``."""
        params = self._params(criteria, basis)
        if params is None:
            unscaled = (criteria.whitening.T @ basis).T.ravel()
            return Estimate(unscaled, search=Search(0, "the first term has no part in the index"))
        return Estimate(params, search=search)

    def _params(self, criteria: Whitened, basis: Array) -> Array | None:
        """The coefficients of the same indices, with the identity at the anchors."""
        directions, anchors = criteria.whitening.T @ basis, list(self.anchors)
        if abs(np.linalg.det(directions[anchors] * criteria.spread[anchors, None])) < 1e-12:
            return None
        directions = directions @ np.linalg.inv(directions[anchors])
        directions[anchors] = np.eye(len(anchors))
        return directions.T.ravel()

    def linearise(self, sample: Sample, estimate: Estimate) -> Linearisation:
        # By the implicit function theorem, the minimum moves with the weights by -H^-1 dg/dw, where
        # g and H are the criterion's gradient and Hessian in the local coordinates.
        criteria, size, method = self.criteria(sample), len(estimate.params), estimate.search.method
        local = _NearBasis(criteria, method, self.basis(criteria, estimate.params), sample.weights)

        def slope(function: Callable[[Array], Any]) -> Array:
            steps = _STEP * np.eye(len(local.reach))
            changes = [function(local.basis(h)) - function(local.basis(-h)) for h in steps]
            return np.array(changes) / (2 * _STEP)

        def gradient(basis: Array) -> Array:
            return (local.across.T @ criteria.evaluate(method, basis, sample.weights)[1]).ravel()

        influence = np.full((len(sample), size), np.nan if estimate.problem else 0.0)
        if not estimate.problem and len(local.reach):
            scores = slope(lambda basis: criteria.on_weights(method, basis))
            on_params = slope(lambda basis: self._params(criteria, basis))
            influence = -scores.T @ np.linalg.solve(slope(gradient), on_params)
        return Linearisation(size, influence, np.asarray, np.asarray)


class _NearBasis(Objective):
    """Minus a criterion near a basis B, as a function of A in B + across @ A.

    B has shape (columns, indices), and ``across`` spans its orthogonal complement. The curvature C
    starts from differences. A step s that lowers the gradient by y then updates it by damped BFGS
    (Nocedal and Wright 2006, procedure 18.2), to C + y y' / s'y - C s s'C / s'C s.
    """

    def __init__(
        self,
        criteria: IndexCriteria,
        method: str,
        basis: Array,
        outer: Array,
        curvature: Array | None = None,
    ) -> None:
        self.criteria, self.method, self.start, self.outer = criteria, method, basis, outer
        self.across = _STRIDE * linalg.null_space(basis.T)
        self.reach = np.full(self.across.shape[1] * basis.shape[1], _STRIDE)
        self.curvature = curvature
        self.last: tuple[Array, Array] | None = None

    def basis(self, point: Array) -> Array:
        return self.start + self.across @ point.reshape(-1, self.start.shape[1])

    def _height(self, point: Array) -> tuple[float, Array]:
        value, slope = self.criteria.evaluate(self.method, self.basis(point), self.outer)
        return -len(self.outer) * value, -len(self.outer) * (self.across.T @ slope).ravel()

    def expand(self, point: Array) -> Expansion:
        value, gradient = self._height(point)
        if self.curvature is None:
            steps = 0.01 * np.eye(len(point))
            changes = np.array([gradient - self._height(point + h)[1] for h in steps])
            values, vectors = np.linalg.eigh(50 * (changes + changes.T))
            self.curvature = (vectors * np.maximum(np.abs(values), 0.01)) @ vectors.T
        elif self.last is not None:
            step, change = point - self.last[0], self.last[1] - gradient
            expected = self.curvature @ step
            # Powell's damping keeps the curvature positive where the criterion is not convex.
            if step @ change < 0.2 * step @ expected:
                gap = change - expected
                change = expected + gap * 0.8 * (step @ expected) / (step @ -gap)
            if step @ change > 1e-18:
                learnt = self.curvature + np.outer(change, change) / (step @ change)
                self.curvature = learnt - np.outer(expected, expected) / (step @ expected)
        self.last = point, gradient
        return Expansion(value, gradient, self.curvature)


def _minimise(
    criteria: IndexCriteria,
    basis: Array,
    outer: Array,
    settings: Settings,
    curvature: Array | None = None,
) -> tuple[float, Array, int, str]:
    """Descend from an orthonormal basis: the value, the basis, the iterations and any problem."""
    if len(basis) == basis.shape[1]:
        return 0.0, basis, 0, ""
    iterations = 0
    while True:  # local coordinates cannot reach a right angle, so a long search lays them anew
        known = None if iterations else curvature
        local = _NearBasis(criteria, settings.method, basis, outer, known)
        most = min(25, settings.maxiter - iterations)
        best = maximise(local, np.zeros(len(local.reach)), most, settings.tol)
        point = best.point
        if settings.tol > _COARSE and best.factorisation and not best.problem:
            point = point + best.factorisation.solve(best.expansion.gradient)
        basis, iterations = np.linalg.qr(local.basis(point))[0], iterations + best.iterations
        if not best.problem or not best.iterations or iterations >= settings.maxiter:
            return -best.expansion.value, basis, iterations, best.problem


def lattice(size: int, finest: int = 2) -> list[Array]:
    """The axes, and then directions between them: fewer for each, the more axes there are."""
    found = [*np.eye(size)]
    if size <= 4:
        steps = range(finest, -finest - 1, -1) if size <= 3 else (1, 0, -1)
        points = (s for s in itertools.product(steps, repeat=size) if s > (0,) * size)
        found += [np.array(s) for s in points if np.count_nonzero(s) > 1 and math.gcd(*s) == 1]
    elif size <= 10:
        pairs = itertools.combinations(np.eye(size), 2)
        found += [a + sign * b for a, b in pairs for sign in (1, -1)]
    return found


def _candidates(criteria: IndexCriteria) -> Array:
    """Directions worth trying, as a set that does not depend on the covariates' order or sign."""
    white, size = criteria.white, len(criteria.white)
    weighted = (criteria.features[:, :-1] * criteria.weights[:, None]).T
    linear = white @ weighted.T
    curved = np.array([(white * feature) @ white.T for feature in weighted])
    moments = (linear @ linear.T, np.einsum("fij,fjk->ik", curved, curved))
    found = lattice(size)
    found[size:size] = [v for m in moments for v in np.linalg.eigh(m)[1].T[-3:]]
    return np.array([direction / np.linalg.norm(direction) for direction in found])


def _search(criteria: IndexCriteria, count: int) -> Array:
    """Add one index at a time, by least squares from the most promising directions.

    A wider kernel smooths away false minima, so it picks the basin.
    """
    criteria = copy.copy(criteria)
    criteria.bandwidth = max(criteria.bandwidth, 1.5 * len(criteria.own) ** (-1 / (3 + count)))
    candidates, outer = _candidates(criteria), criteria.weights
    basis, rough = np.empty((candidates.shape[1], 0)), Settings("least_squares", 50, 1e-4)
    for _ in range(count):
        fresh = candidates[np.square(candidates @ basis).sum(axis=1) < 0.99]
        starts = [np.linalg.qr(np.column_stack([basis, direction]))[0] for direction in fresh]
        starts.sort(key=lambda start: criteria.evaluate(rough.method, start, outer, False)[0])
        ends = [_minimise(criteria, b, outer, rough) for b in watch(starts[:5], "starts", 5)]
        basis = min(ends, key=lambda end: end[0])[1]
    return basis


def _cross_validate(criteria: IndexCriteria, count: int) -> float:
    """The multiple of the criteria's bandwidth with the least leave-one-out squared error.

    The error is that of one pilot index, found at a wide kernel. Were the index fitted anew at
    each bandwidth, the narrowest would win by finding a chance dip.
    """
    basis, trial, errors = _search(criteria, count), copy.copy(criteria), []
    for multiple in _MULTIPLES:
        trial.bandwidth = multiple * criteria.bandwidth
        errors.append(trial.evaluate("least_squares", basis, criteria.weights, False)[0])
    return float(_MULTIPLES[np.argmin(errors)] * criteria.bandwidth)
