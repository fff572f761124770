"""The variance of a quantity that depends on several fits.

The likelihood of competing causes is a product, so their estimates are independent. Tied times and
clusters break that, so the fits' influences are then summed within each subject or cluster.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from curemodels.estimation.competing.curves import CompetingCurves
from curemodels.estimation.core import Array, Estimate, Sample, quiet
from curemodels.estimation.core.covariance import Gradient, Linearisation
from curemodels.estimation.core.curves import LinearForm
from curemodels.inference.delta import as_gradient, gradient_of, scaled_columns, total_of
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import Sandwich, independent_units


@dataclass(frozen=True)
class Totals:
    """Each fit's columns, as its `ClosedForm` writes them, which add and scale together."""

    parts: list[Any]

    def __add__(self, other: Any) -> "Totals":
        if not isinstance(other, Totals):  # the zero with which a sum starts
            return self
        return Totals([a + b for a, b in zip(self.parts, other.parts, strict=True)])

    __radd__ = __add__

    def __sub__(self, other: "Totals") -> "Totals":
        return Totals([a - b for a, b in zip(self.parts, other.parts, strict=True)])

    def __mul__(self, factors: Array) -> "Totals":
        return Totals([scaled_columns(part, factors) for part in self.parts])


@dataclass(frozen=True)
class Independent:
    """The sum of the variances that each fit gives by its own kind of errors."""

    fits: tuple[Fit, ...]

    @property
    def params(self) -> Array:
        return np.asarray(linalg.block_diag(*(fit.closed_form.params for fit in self.fits)))

    def _pairs(self, curves: CompetingCurves, form: LinearForm) -> Iterable[Any]:
        return zip(self.fits, curves.causes, curves.by_cause(form, len(self.fits)), strict=False)

    def variance(self, curves: CompetingCurves, form: LinearForm) -> Array:
        each = self._pairs(curves, form)
        return np.asarray(sum(fit.closed_form.variance(own, part) for fit, own, part in each))

    def _total(self, fit: Fit, curves: Any, forms: list[LinearForm], weights: Array) -> Any:
        return fit.closed_form.total(curves, forms, weights)

    def total(self, curves: CompetingCurves, forms: Iterable[LinearForm], weights: Array) -> Any:
        found: Any = 0
        for summand in zip(*map(curves.summands, forms), strict=True):
            by_cause = zip(*(curves.by_cause(f, len(self.fits)) for f in summand), strict=True)
            each = zip(self.fits, curves.causes, by_cause, strict=False)
            found += Totals([self._total(fit, own, [*part], weights) for fit, own, part in each])
        return found

    def total_variance(self, totals: Totals) -> Array:
        each = zip(self.fits, totals.parts, strict=True)
        return np.asarray(sum(fit.closed_form.total_variance(part) for fit, part in each))

    def _drawn(self, rng: np.random.Generator) -> list[Estimate | None]:
        return [fit.closed_form.draw(fit.estimator, fit.estimate, rng) for fit in self.fits]

    def draw(self, estimator: Any, estimate: Estimate, rng: np.random.Generator) -> Estimate | None:
        drawn = self._drawn(rng)
        return None if any(each is None for each in drawn) else estimator.joined(drawn)


@dataclass(frozen=True)
class Stacked(Independent):
    """One sandwich for all fits. Its unknowns are every coefficient, and then every baseline."""

    rows: Sample
    groups: Array | None

    @cached_property
    @quiet
    def _parts(self) -> list[tuple[Linearisation, Array, Array]]:
        """Each fit's influence functions, its places among the unknowns, and its rows' places."""
        found = [fit.estimator.linearise(fit.rows, fit.estimate) for fit in self.fits]
        sizes = [each.size for each in found] + [e.scores.shape[1] - e.size for e in found]
        places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        joint = np.argsort(self.rows.order)
        return [
            (each, np.append(places[j], places[len(found) + j]), joint[fit.rows.order])
            for j, (each, fit) in enumerate(zip(found, self.fits, strict=True))
        ]

    @cached_property
    def _sandwich(self) -> Sandwich:
        shape = len(self.rows), sum(len(places) for _, places, _ in self._parts)

        def influence(gradients: Array) -> Array:
            found = np.zeros((shape[0], gradients.shape[1]))
            for own, places, rows in self._parts:
                found[rows] += own.influence(gradients[places])
            return found

        def response(changes: Array) -> Array:
            found = np.empty((shape[1], changes.shape[1]))
            for own, places, rows in self._parts:
                found[places] = own.response(changes[rows])
            return found

        ways = {"matvec": influence, "matmat": influence, "rmatvec": response, "rmatmat": response}
        scores, size = LinearOperator(shape, dtype=float, **ways), len(self._params_of_all)
        joint = Linearisation(size, scores, lambda v: v, lambda v: v)
        return Sandwich(joint, independent_units(self.rows, self.groups))

    @property
    def _params_of_all(self) -> Array:
        return np.concatenate([fit.estimate.params for fit in self.fits])

    @property
    def params(self) -> Array:
        return self._sandwich.params

    def _variance(self, gradients: list[Gradient]) -> Array:
        steps, before = [], 0
        for gradient, (own, places, _) in zip(gradients, self._parts, strict=True):
            free = len(places) - own.size  # any later step is fixed
            is_free = (gradient.steps > 0) & (gradient.steps <= free)
            steps.append(np.where(is_free, gradient.steps + before, 0))
            before += free
        params, _, slopes = (np.hstack(parts) for parts in zip(*gradients, strict=True))
        return self._sandwich.variance(Gradient(params, np.hstack(steps), slopes))

    def variance(self, curves: CompetingCurves, form: LinearForm) -> Array:
        gradients = [gradient_of(own, part) for _, own, part in self._pairs(curves, form)]
        return self._variance(gradients).reshape(curves.size, -1)

    def _total(self, fit: Fit, curves: Any, forms: list[LinearForm], weights: Array) -> Any:
        return total_of(curves, forms, weights)

    def total_variance(self, totals: Totals) -> Array:
        each = zip(totals.parts, self._parts, strict=True)
        return self._variance([as_gradient(total, own.size) for total, (own, _, _) in each])

    def _drawn(self, rng: np.random.Generator) -> list[Estimate | None]:
        change, each = self._sandwich.draw(rng), zip(self.fits, self._parts, strict=True)
        return [fit.estimator.moved(fit.estimate, change[places]) for fit, (_, places, _) in each]
