"""What can be predicted from a subject's curves: the value, and its first-order change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from curemodels._errors import Doubt
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.curves import Curves, LinearForm, Sizes
from curemodels.estimation.core.numerics import times_or_zero
from curemodels.formula.recipe import Needs
from curemodels.inference.intervals import wald

Interval = tuple[Array, Array, Array]  # the standard error, and the lower and upper limits
Bounds = tuple[Array | float, Array | float]  # the least and the greatest possible value


@dataclass(frozen=True)
class Quantity:
    """One prediction per subject and entry of ``at``, given no event by time ``given``.

    Each value of ``which`` is a subclass, which holds all that is known of it.
    """

    at: Array  # (m,), times or shares
    given: float | Array | None = None  # one time, or a column of them
    population: Any = None  # the fit's life table
    discount: float = 0.0  # a yearly rate
    is_rough: bool = False  # whether it need only be right in the mean over many subjects
    is_ahead: bool = False  # whether ``at`` counts from the given time, as a horizon does
    end: Array | None = None  # a column of times at which each subject's prediction stops
    year: float = 1.0  # its length, for the discount
    table: Any = None  # the life table that the prediction reads, if it reads one

    which = ""  # its name in predict()
    title = ""  # what a table calls it, if not ``which``
    relative_title = ""  # and beside a life table, where {} is the unit of time
    axis = ""  # what a figure's axis calls it, if it is a curve
    relative_axis = ""  # and beside a background hazard, if that differs
    is_chance = True
    columns = "times"  # what it is asked at: "times", "finite times", "any times", "q" or ""
    default_q, q_title = 0.5, ""
    takes_discount = False
    can_average = True  # whether a mean over subjects describes a population
    needs: ClassVar[Needs] = "curves"
    is_lifetime = False  # whether it reads the curves to their end, whatever it is asked at
    is_time = False  # whether the value is a time, which is infinite if never reached
    may_never_come = False  # whether that is an answer, and not a failure
    undefined = "the chance of being event-free at the given time is zero"

    def of(self, covariates: Covariates, rows: Any) -> "Quantity":
        """The quantity for some of the subjects, who may each have a given time."""
        given, end = covariates.given, covariates.end
        own = self if given is None else replace(self, given=given[rows, None])
        return own if end is None else replace(own, end=end[rows, None])

    def read_from(self, covariates: Covariates) -> Covariates:
        """The subjects without what this quantity ignores, so that more of them are alike."""
        return covariates if self.needs == "all" else replace(covariates, population=None)

    def table_doubts(
        self, covariates: Covariates, shares: Array | None = None, ends: Array | None = None
    ) -> list[Doubt]:
        """Signs that the subjects' predictions, or their mean, lean on the life table's edge."""
        places = (each.population for each in (covariates, *getattr(covariates, "parts", ())))
        keys = next((keys for keys in places if keys is not None), None)
        if self.table is None or keys is None or not covariates.size:
            return []
        start, times = self.of(covariates, slice(None)).span
        ends = np.fmax.reduce(times if ends is None else ends, axis=1, initial=0.0)
        return list(self.table.overreach(keys, np.maximum(start[:, 0], 0.0), ends, shares))

    @property
    def span(self) -> tuple[Array, Array]:
        """The times from which, and up to which, the curves may be read."""
        return self._start, np.full((1, 1), np.inf) if self.columns in ("", "q") else self._times

    def for_many(self, count: int) -> "Quantity":
        """The same quantity, for a mean over so many distinct subjects."""
        return self

    def parts(self) -> list["Quantity"]:
        """What is averaged over subjects to give this quantity for a population."""
        return [self]

    def combine(self, means: Array) -> tuple[Array, list[Array]]:
        """The population's value from the means of the `parts`, and its slope in each."""
        return means[0], [np.ones_like(means[0])]

    def value(self, curves: Curves) -> Array:
        """The predictions, of shape (subjects, len(at))."""
        raise NotImplementedError

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        """The predictions' first-order changes, for consecutive groups of columns."""
        raise NotImplementedError

    def scale(self, curves: Curves) -> str:
        """The scale on which intervals are built."""
        return curves.scale if self.is_chance else "log"

    def reach(self, curves: Curves) -> float:
        """How many normal half-widths a lower limit may lie below the value; see `wald`."""
        return curves.reach

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        """The standard error and limits, from the standard deviation of `forms`."""
        return (se, *wald(value, se, z, self.scale(curves), self.reach(curves)))

    def limits_at_boundary(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        """The table's limits, opened where the variance vanishes at an end of the range."""
        return table[2], table[3]

    def bounds(self, curves: Curves) -> Bounds:
        """The least and the greatest value that is possible."""
        return 0.0, 1.0 if self.is_chance else np.inf

    def width(self, grid: Array) -> int:
        """About how many numbers one subject needs; 0 if it reads no latency."""
        return 4 * len(self.at)

    @property
    def _start(self) -> Array:
        return np.reshape(-np.inf if self.given is None else self.given, (-1, 1))

    @property
    def _times(self) -> Array:
        """The times from zero, of shape (1 or subjects, m)."""
        times = self.at[None] + self._start if self.is_ahead else self.at[None]
        return times if self.end is None else np.minimum(times, self.end)

    @property
    def _as_survival(self) -> "Survival":
        return Survival(self.at, self.given, is_ahead=self.is_ahead)

    def _later(self, times: Array) -> Array:
        return np.maximum(times, self._start)

    def _from_start(self, times: Array) -> Array:
        return pair(self._start, times)

    def _entered(self, curves: Curves) -> tuple[Array, Array]:
        """Latency and survival at the given time."""
        if self.given is None:
            return np.ones((1, 1)), np.ones((1, 1))
        return curves.latency(self._start), curves.survival(self._start)

    def _survival_form(self, curves: Curves, times: Array, value: Array) -> LinearForm:
        """The change in ``value``, the survival at ``times`` of those who reach the given time."""
        latency, survival = self._entered(curves)
        moving = (times > self._start) / survival
        on_cure = (1 - curves.latency(times) - value * (1 - latency)) * moving
        on_latency = curves.uncured * moving
        return LinearForm(on_cure, self._from_start(times), pair(-value * on_latency, on_latency))

    def _upper_limit_at_zero(
        self, curves: Curves, sizes: Sizes, value: Array, alpha: float
    ) -> Array:
        """Clopper and Pearson's upper limit if nobody had stayed free of the event."""
        size = np.where(value == 0, sizes.at_zero, sizes.start) * self._entered(curves)[1]
        return 1 - (alpha / 2) ** (1 / size)


def pair(first: Array, second: Array) -> Array:
    """Two arrays along a new last axis."""
    return np.stack(np.broadcast_arrays(first, second), axis=-1)


class Cure(Quantity):
    """The chance of never having the event."""

    which = relative_title = "cure"
    columns, is_lifetime = "", True

    def width(self, grid: Array) -> int:
        return 0 if self.given is None else 4

    def value(self, curves: Curves) -> Array:
        return curves.cure if self.given is None else curves.cure / curves.survival(self._start)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        if self.given is None:
            yield LinearForm(np.ones_like(value), np.empty((1, 1, 0)), np.empty((1, 1, 0)))
            return
        latency, survival = self._entered(curves)
        on_latency = -value * curves.uncured / survival
        yield LinearForm(latency / survival**2, self._start[..., None], on_latency[..., None])

    def reach(self, curves: Curves) -> float:
        return np.inf

    def limits_at_boundary(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        value, _, lower, upper = table
        if self.given is None:
            size = np.where(value == 1, sizes.followed, sizes.start)
            lower = np.minimum(lower, (alpha / 2) ** (1 / size))
        return lower, np.maximum(upper, self._upper_limit_at_zero(curves, sizes, value, alpha))


class Survival(Quantity):
    """The chance of being event-free, cured or not."""

    which, relative_title = "survival", "relative survival"
    axis, relative_axis = "Survival", "Relative survival"

    def value(self, curves: Curves) -> Array:
        return curves.survival(self._later(self._times)) / self._entered(curves)[1]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        yield self._survival_form(curves, self._later(self._times), value)

    def limits_at_boundary(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        return table[2], np.maximum(
            table[3], self._upper_limit_at_zero(curves, sizes, table[0], alpha)
        )


class _Complement(Quantity):
    """One minus the chance that the next base class gives, with the mirror image of its limits."""

    def value(self, curves: Curves) -> Array:
        return 1 - super().value(curves)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        return (form.scaled(-1.0) for form in super().forms(curves, 1 - value))

    def scale(self, curves: Curves) -> str:
        return "cloglog" if curves.scale == "loglog" else curves.scale

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        lower, upper = wald(1 - value, se, z, curves.scale, self.reach(curves))
        return se, np.minimum(1 - upper, value), np.maximum(1 - lower, value)

    def limits_at_boundary(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        value, se, lower, upper = table
        mirrored = np.array([1 - value, se, 1 - upper, 1 - lower])
        lower, upper = super().limits_at_boundary(curves, sizes, mirrored, alpha)
        return np.minimum(1 - upper, value), np.maximum(1 - lower, value)


class Uncured(_Complement, Cure):
    """The chance of ever having the event."""

    which = relative_title = "uncured"


class Failure(_Complement, Survival):
    """The chance of the event by each time."""

    which, relative_title = "failure", "net chance of the event"
    axis, relative_axis = "Chance of the event", "Net chance of the event"


class CumulativeHazard(Survival):
    """Minus the logarithm of survival."""

    which, relative_title = "cumhaz", "cumulative excess hazard"
    axis, relative_axis = "Cumulative hazard", "Cumulative excess hazard"
    is_chance = False

    def value(self, curves: Curves) -> Array:
        return 0.0 - np.log(super().value(curves))

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        for form in super().forms(curves, np.exp(-value)):
            yield form.scaled(-np.exp(value))

    def parts(self) -> list[Quantity]:
        return [self._as_survival]

    def combine(self, means: Array) -> tuple[Array, list[Array]]:
        return 0.0 - np.log(means[0]), [-1 / means[0]]

    def limits_at_boundary(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        least = -np.log(self._upper_limit_at_zero(curves, sizes, np.exp(-table[0]), alpha))
        return np.minimum(table[2], least), table[3]

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        se = np.where(np.isinf(value), np.inf, se)
        lower, upper = wald(
            np.exp(-value), times_or_zero(np.exp(-value), se), z, curves.scale, curves.reach
        )
        return se, np.minimum(0.0 - np.log(upper), value), np.maximum(-np.log(lower), value)


class Latency(Quantity):
    """The survival of the uncured."""

    which, relative_title = "latency", "relative survival of the uncured"
    axis, relative_axis = "Survival of the uncured", "Relative survival of the uncured"

    is_lifetime = True
    undefined = "nobody uncured is left there, or the fitted chance of being uncured is zero"

    def value(self, curves: Curves) -> Array:
        return curves.latency(self._later(self._times)) / self._entered(curves)[0]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        times = self._later(self._times)
        moving = (times > self._start) / self._entered(curves)[0]
        yield LinearForm(
            np.zeros_like(value), self._from_start(times), pair(-value * moving, moving)
        )


class Hazard(Quantity):
    """The hazard of everyone; zero before the given time."""

    which, relative_title = "hazard", "excess hazard"
    axis, relative_axis = "Hazard", "Excess hazard"
    is_chance, columns = False, "finite times"

    undefined = "the distribution cannot be evaluated there"
    curve = "hazard"

    def value(self, curves: Curves) -> Array:
        return np.where(self._times >= self._start, getattr(curves, self.curve)(self._times), 0.0)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        moving = (value > 0) & np.isfinite(value)
        yield LinearForm(
            np.zeros_like(value), self._times[..., None], moving[..., None] * 1.0, self.curve
        )

    def parts(self) -> list[Quantity]:
        return [_Density(self.at), Survival(self.at)]

    def combine(self, means: Array) -> tuple[Array, list[Array]]:
        density, survival = means
        return density / survival, [1 / survival, -density / survival**2]


class _Density(Hazard):
    curve = "density"


class Baseline(Quantity):
    """The model's baseline."""

    undefined = "covariates of zero lie too far from the data; centre them in the formula"

    def value(self, curves: Curves) -> Array:
        return curves.baseline(self.at[None])

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        moving = np.isfinite(value)[..., None] * 1.0
        yield LinearForm(np.zeros_like(value), self.at[None, :, None], moving, "baseline")

    def scale(self, curves: Curves) -> str:
        return str(getattr(curves, "baseline_scale", "log"))

    def bounds(self, curves: Curves) -> Bounds:
        scale = self.scale(curves)
        return -np.inf if scale == "linear" else 0.0, 1.0 if scale == "logit" else np.inf

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        lower, upper = wald(value, se, z, self.scale(curves))
        unbounded = np.isinf(value)
        return np.where(unbounded, np.inf, se), np.where(unbounded, 0.0, lower), upper
