"""What the likelihood needs of a distribution: a few variables for each row, and their formulas."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates


class Variable(NamedTuple):
    """A number for each row, with its derivatives in the parameters at ``places``.

    If it is not linear in them, ``bend`` sums its second derivatives under given weights.
    """

    value: Array
    places: Array
    design: Array
    bend: Callable[[Array], Array] | None = None

    def after(self, count: int) -> "Variable":
        """The same, once so many parameters are put before its own."""
        return self._replace(places=self.places + count)


class Point:
    """A distribution at one time for each row. Its density is ``slope * exp(logpdf)``."""

    def __init__(
        self, logsf: Callable[[], Any], logpdf: Callable[[], Any], slope: Any = None
    ) -> None:
        self._logsf, self.logpdf, self.slope = logsf, logpdf, slope

    @cached_property
    def logsf(self) -> Any:
        """The logarithm of survival."""
        return self._logsf()

    def after(self, hazard: Any) -> "Point":
        """The same, for those who have met this much more hazard before."""
        return Point(lambda: self.logsf - hazard, lambda: self.logpdf() - hazard, self.slope)

    def minus_cdf(self) -> Any:
        """Survival less one."""
        return np.expm1(self.logsf)

    def log_mixture(self, log_p: Any, log_q: Any) -> Any:
        """The logarithm of q + p * survival."""
        return np.logaddexp(log_q, log_p + self.logsf)

    def log_fall(self, earlier: Any) -> Any:
        """The logarithm of the fall in survival since an earlier point, or since the start."""
        start = 0.0 if earlier is None else earlier.logsf
        return start + np.log(-np.expm1(self.logsf - start))


class Distribution:
    """A family with a location, on which latency terms act, and unconstrained shapes.

    Its parameters are the latency coefficients, the shapes, and any terms on the first shape.
    """

    name: str
    shapes: tuple[str, ...] = ()
    special_cases: tuple[str, ...] = ()
    meaning = "Log time ratios. A positive coefficient means later events."
    ratio: str | None = "time ratios"
    breaks: tuple[float, ...] = ()  # times at which the curve is less smooth
    is_flexible = False  # whether it can imitate a plateau
    is_proportional = False  # whether its latency terms multiply the hazard
    is_bounded = False  # whether it ends at a known time

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        """The logarithm of survival."""
        raise NotImplementedError

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        """The logarithm of the density."""
        raise NotImplementedError

    def start(self, mean: float, spread: float) -> list[float]:
        """The location and shapes that roughly give log times this mean and spread."""
        return [mean, *[0.0] * len(self.shapes)]

    def first_point(self, mean: float, spread: float, columns: int) -> Array:
        """The same, with the other latency coefficients, at zero, between them."""
        location, *shapes = self.start(mean, spread)
        return np.concatenate([[location], np.zeros(columns - 1), shapes])

    def shape_units(self, time_unit: float) -> Array:
        """The size of a moderate change in each shape."""
        return np.ones(len(self.shapes))

    def nests(self, other: "Distribution") -> bool:
        """Whether the other is a special case."""
        return other.name in (self.name, *self.special_cases)

    def has_curves(self, shapes: Array) -> bool:
        """Whether these shapes give survival curves."""
        return True

    def shapes_of(self, params: Array, rows: Covariates, units: Array) -> list[Variable]:
        """Each shape, from the parameters that follow the latency coefficients."""
        count, ones = len(units), np.ones((1, rows.size))
        found = [Variable(params[[j]] * u, np.array([j]), ones * u) for j, u in enumerate(units)]
        if rows.shape is not None:
            places = np.append(0, np.arange(count, len(params)))
            design = np.vstack([ones, rows.shape]) * units[0]
            found[0] = Variable(params[places] @ design, places, design)
        return found

    def variables(
        self, params: Array, rows: Covariates, times: list[Array], units: Array, density: bool
    ) -> list[Variable]:
        """What the curve at ``times`` depends on; with ``density``, also that at the first."""
        q = len(rows.z)
        location = Variable(rows.predictor("z", params[:q]), np.arange(q), rows.z)
        shapes = self.shapes_of(params[q:], rows, units)
        return [location, *(shape.after(q) for shape in shapes)]

    def points(self, values: list[Any], times: list[Array]) -> list[Point]:
        """The distribution at each of ``times``, from the `variables` as jets."""
        return [
            Point(partial(self.logsf, time, *values), partial(self.logpdf, time, *values))
            for time in times
        ]
