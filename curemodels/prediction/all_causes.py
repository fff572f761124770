"""Predictions that join a fit's relative survival to a life table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.curves import Curves, LinearForm
from curemodels.formula.recipe import Needs
from curemodels.prediction.areas import RestrictedMean
from curemodels.prediction.quantities import Bounds, Interval, Quantity

_HORIZON = 150.0  # years
_COMMON = np.concatenate(
    [4.0 ** np.arange(-5, 1), [2, 4, 7], np.arange(10, 40, 5), [40, 50, 60, 70, 85, 100, 120]]
)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class Expected(Quantity):
    """The survival of the general population, for people of the same age, date and kind."""

    keys: Array | None = None  # the subjects' places in the life table

    which, axis = "expected", "Expected survival"
    relative_title = "expected survival of the general population"

    needs: ClassVar[Needs] = "all"

    def of(self, covariates: Covariates, rows: Any) -> "Expected":
        own = super().of(covariates, rows)
        return replace(self, given=own.given, keys=covariates.population[:, rows])

    def _expected(self, times: Array, table: Any = None) -> Array:
        start = np.maximum(self._start, 0.0)
        times = np.maximum(times, start)
        both = np.hstack([np.broadcast_to(start, (len(times), 1)), times])
        hazard = (table or self.population).cumulative(self.keys, both)
        return np.exp(hazard[:, :1] - hazard[:, 1:])

    def value(self, curves: Curves) -> Array:
        return self._expected(self._times, self.population.general)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        yield LinearForm(np.zeros_like(value), *np.empty((2, 1, len(self.at), 0)))


class Overall(Expected):
    """Survival from all causes."""

    which, relative_title, axis = "overall", "survival from all causes", "Survival from all causes"

    def value(self, curves: Curves) -> Array:
        return self._expected(self._times) * self._as_survival.value(curves)

    def bounds(self, curves: Curves) -> Bounds:
        return 0.0, self._expected(self._times)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        relative, factor = self._as_survival, self._expected(self._times)
        for form in relative.forms(curves, relative.value(curves)):
            yield form.scaled(factor)


class LifeExpectancy(Expected, RestrictedMean):
    """The discounted area under survival from all causes, which is one up to the given time."""

    which, relative_title = "life_expectancy", "life expectancy in {}, from all causes"
    axis, columns = "", "any times"

    def _rule(self, edges: Array, table: Any = None) -> tuple[Array, Array]:
        """Gauss nodes between these edges, with weights that hold all but relative survival."""
        end = min(self._times.max(), _HORIZON * self.population.year)
        parts = edges, self._times, np.append([0.0, end], _COMMON * self.population.year)[None]
        rows = max(map(len, parts))
        edges = np.sort(np.hstack([np.broadcast_to(p, (rows, p.shape[1])) for p in parts]), axis=1)
        edges = np.minimum(edges[:, : (edges.min(axis=0) < end).sum() + 1], end)
        edges = np.maximum(edges, self._origin)
        half = np.diff(edges)[..., None] / 2
        nodes = (edges[:, :-1, None] + half * (1 + _POINTS)).reshape(len(edges), -1)
        weights = (half * _WEIGHTS).reshape(len(edges), -1) * np.exp(-self._force * nodes)
        return nodes, weights * self._expected(nodes, table)

    def _lifetimes(self, curves: Curves, table: Any = None) -> Array:
        """The areas after the given time under survival from all causes, and under the expected."""
        year, edges = self.population.year, np.empty((1, 0))
        if not self.is_rough:
            fine = np.append(curves.grid[curves.grid > 1e-7 * year], np.arange(40, 150, 5) * year)
            breaks = self.population.rates.breaks(self.keys) * year
            edges = np.hstack([breaks, np.tile(fine[fine < _HORIZON * year], (len(breaks), 1))])
        nodes, weights = self._rule(edges, table)
        parts = weights * curves.survival(nodes) / self._entered(curves)[1], weights
        areas = [[(part * (nodes < end)).sum(axis=1) for end in self._ends] for part in parts]
        return np.swapaxes(areas, 1, 2)

    def value(self, curves: Curves) -> Array:
        return np.asarray(self._lived + self._lifetimes(curves)[0])

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        nodes, weights = self._rule(np.empty((1, 0)))
        for end in self._ends:
            yield self._area_form(curves, nodes, weights * (nodes < end))

    def for_many(self, count: int) -> Quantity:
        # The errors that birthdays cause in common panels cancel in a mean.
        return replace(self, is_rough=count > 1000)

    def bounds(self, curves: Curves) -> Bounds:
        return self._lived, self._lived + self._lifetimes(curves)[1]

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        _, lower, upper = Quantity.interval(self, curves, value, se, z)
        return se, lower, np.minimum(upper, self._times)

    def width(self, grid: Array) -> int:
        return (600 if self.is_rough else 6000) + 4 * len(self.at)


class YearsLost(LifeExpectancy):
    """The shortfall of that area from the general population's."""

    which, relative_title = "years_lost", "{} of life lost"

    def _three_areas(self, curves: Curves) -> tuple[Array, Array, Array]:
        """The areas of these subjects, of the cured, and of the general population."""
        lived, cured = self._lifetimes(curves)
        if self.population.smr == 1:
            return lived, cured, cured
        return lived, cured, self._lifetimes(curves, self.population.general)[1]

    def value(self, curves: Curves) -> Array:
        lived, cured, general = self._three_areas(curves)
        return np.asarray(general - np.minimum(lived, cured))

    def bounds(self, curves: Curves) -> Bounds:
        _, cured, general = self._three_areas(curves)
        return general - cured, general

    def scale(self, curves: Curves) -> str:
        return "log" if self.population.smr >= 1 else "linear"  # the healthy may gain years

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        for form in super().forms(curves, value):
            yield form.scaled(-1.0)
