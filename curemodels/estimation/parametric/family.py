"""What the likelihood needs of a distribution: a few variables for each row, and their formulas."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.split import stacked


class Variable(NamedTuple):
    """A number v for each of n rows, with its derivatives in k of the parameters.

    If v is not linear in them, ``curvature(w)`` is the (k, k) sum of its Hessians under weights w.
    """

    value: Array  # (n,), or (1,) if all rows share it
    places: Array  # (k,), in the vector of all parameters
    design: Array  # (k, n), the first derivatives
    curvature: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, block: DesignMatrix, params: Array) -> "Variable":
        """A block's linear predictor."""
        return cls(block.predictor(params), np.arange(len(params))[block.place], block.columns)

    def plus(self, terms: "Variable") -> "Variable":
        """The sum with a variable of earlier parameters, if both are linear."""
        places, design = np.append(terms.places, self.places), stacked(terms.design, self.design)
        return Variable(self.value + terms.value, places, design)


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
    effects: tuple[Any, ...] = ()  # the latency terms whose effects change with time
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
        """`start` as parameters: ``columns`` latency coefficients, and then the shapes."""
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

    def shapes_of(self, params: Array, at: slice, rows: Covariates, units: Array) -> list[Variable]:
        """Each shape. ``params[at]`` holds the shapes in ``units``, then any terms on the first."""
        own, ones = np.arange(len(params))[at], np.ones((1, rows.size))
        found = [Variable(params[own[[j]]] * u, own[[j]], ones * u) for j, u in enumerate(units)]
        if rows.shape is not None:
            places = np.append(own[0], own[len(units) :])
            design = np.vstack([ones, rows.shape]) * units[0]
            found[0] = Variable(params[places] @ design, places, design)
        return found

    def variables(
        self, params: Array, rows: Covariates, times: list[Array], units: Array, density: bool
    ) -> list[Variable]:
        """What survival at ``times`` depends on, and with ``density``, the density at the first.

        ``params`` is the vector of all parameters, and each of ``times`` has shape (n,).
        """
        shapes = self.shapes_of(params, rows.family, rows, units)
        return [Variable.of(rows.latency, params), *shapes]

    def points(self, values: list[Any], times: list[Array]) -> list[Point]:
        """The distribution at each of ``times``, from the `variables` as jets."""
        return [
            Point(partial(self.logsf, time, *values), partial(self.logpdf, time, *values))
            for time in times
        ]
