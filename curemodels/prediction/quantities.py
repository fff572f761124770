"""What can be predicted from a subject's curves: the value, and its first-order change."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, Covariates, thin
from curemodels.estimation.core.curves import Curves, LinearForm, Sizes
from curemodels.estimation.core.numerics import TIE_TOLERANCE, times_or_zero
from curemodels.formula.recipe import Needs
from curemodels.inference.intervals import SCALES, wald


@dataclass(frozen=True)
class Quantity:
    """One prediction per subject and entry of ``at``, given no event by time ``given``."""

    at: Array
    given: float | Array | None = None  # one time, or a column of them
    is_rough: bool = False  # whether it need only be right in the mean over many subjects

    undefined = "the chance of being event-free at the given time is zero"
    needs: ClassVar[Needs] = "curves"
    is_time = False  # whether the value is a time, which is infinite if never reached
    may_never_come = False  # whether that is an answer, and not a failure

    def of(self, covariates: Covariates, rows: Any) -> "Quantity":
        """The quantity for some of the subjects, who may each have a given time."""
        given = covariates.extras.get("given")
        return self if given is None else replace(self, given=given[rows, None])

    def for_many(self) -> "Quantity":
        """The same quantity, for a mean over thousands of subjects."""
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
        return curves.scale

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        """The standard error and limits, from the standard deviation of `forms`."""
        return (se, *wald(value, se, z, self.scale(curves), curves.reach))

    def widened(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        """The table's limits, opened where the variance vanishes at an end of the range."""
        return table[2], table[3]

    def bounds(self) -> tuple[Array | float, Array | float]:
        """Limits on the value that its scale does not already enforce."""
        return -np.inf, np.inf

    def width(self, grid: Array) -> int:
        """About how many numbers one subject needs."""
        return 4 * len(self.at)

    @property
    def _start(self) -> Array:
        return np.reshape(-np.inf if self.given is None else self.given, (-1, 1))

    def _later(self, times: Array) -> Array:
        return np.maximum(times, self._start)

    def _from_start(self, times: Array) -> Array:
        return np.stack(np.broadcast_arrays(self._start, times), axis=-1)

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
        return LinearForm(on_cure, self._from_start(times), _pair(-value * on_latency, on_latency))

    def _ceiling(self, curves: Curves, sizes: Sizes, value: Array, alpha: float) -> Array:
        """Clopper and Pearson's upper limit if nobody had stayed free of the event."""
        size = np.where(value == 0, sizes.at_zero, sizes.start) * self._entered(curves)[1]
        return 1 - (alpha / 2) ** (1 / size)


def _pair(first: Array, second: Array) -> Array:
    return np.stack(np.broadcast_arrays(first, second), axis=-1)


class Cure(Quantity):
    """The chance of never having the event."""

    def value(self, curves: Curves) -> Array:
        return curves.cure if self.given is None else curves.cure / curves.survival(self._start)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        if self.given is None:
            yield LinearForm(np.ones_like(value), np.empty((1, 1, 0)), np.empty((1, 1, 0)))
            return
        latency, survival = self._entered(curves)
        on_latency = -value * curves.uncured / survival
        yield LinearForm(latency / survival**2, self._start[..., None], on_latency[..., None])

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        return (se, *wald(value, se, z, curves.scale))

    def widened(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        value, _, lower, upper = table
        if self.given is None:
            size = np.where(value == 1, sizes.followed, sizes.start)
            lower = np.minimum(lower, (alpha / 2) ** (1 / size))
        return lower, np.maximum(upper, self._ceiling(curves, sizes, value, alpha))


class Survival(Quantity):
    """The chance of being event-free, cured or not."""

    def value(self, curves: Curves) -> Array:
        return curves.survival(self._later(self.at[None])) / self._entered(curves)[1]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        yield self._survival_form(curves, self._later(self.at[None]), value)

    def widened(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        return table[2], np.maximum(table[3], self._ceiling(curves, sizes, table[0], alpha))


class CumulativeHazard(Survival):
    """Minus the logarithm of survival."""

    def value(self, curves: Curves) -> Array:
        return 0.0 - np.log(super().value(curves))

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        for form in super().forms(curves, np.exp(-value)):
            factor = -np.exp(value)
            yield LinearForm(form.on_cure * factor, form.times, form.on_curve * factor[..., None])

    def parts(self) -> list[Quantity]:
        return [Survival(self.at)]

    def combine(self, means: Array) -> tuple[Array, list[Array]]:
        return 0.0 - np.log(means[0]), [-1 / means[0]]

    def scale(self, curves: Curves) -> str:
        return "log"

    def widened(
        self, curves: Curves, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        least = -np.log(self._ceiling(curves, sizes, np.exp(-table[0]), alpha))
        return np.minimum(table[2], least), table[3]

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        se = np.where(np.isinf(value), np.inf, se)
        lower, upper = wald(
            np.exp(-value), times_or_zero(np.exp(-value), se), z, curves.scale, curves.reach
        )
        return se, np.minimum(0.0 - np.log(upper), value), np.maximum(-np.log(lower), value)


class Latency(Quantity):
    """The survival of the uncured."""

    undefined = "nobody uncured is left there, or the fitted chance of being uncured is zero"

    def value(self, curves: Curves) -> Array:
        return curves.latency(self._later(self.at[None])) / self._entered(curves)[0]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        times = self._later(self.at[None])
        moving = (times > self._start) / self._entered(curves)[0]
        yield LinearForm(
            np.zeros_like(value), self._from_start(times), _pair(-value * moving, moving)
        )


class Hazard(Quantity):
    """The hazard of everyone; zero before the given time."""

    undefined = "the distribution cannot be evaluated there"
    curve = "hazard"

    def value(self, curves: Curves) -> Array:
        return np.where(self.at >= self._start, getattr(curves, self.curve)(self.at[None]), 0.0)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        moving = (value > 0) & np.isfinite(value)
        yield LinearForm(
            np.zeros_like(value), self.at[None, :, None], moving[..., None] * 1.0, self.curve
        )

    def parts(self) -> list[Quantity]:
        return [_Density(self.at), Survival(self.at)]

    def combine(self, means: Array) -> tuple[Array, list[Array]]:
        density, survival = means
        return density / survival, [1 / survival, -density / survival**2]

    def scale(self, curves: Curves) -> str:
        return "log"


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

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        lower, upper = wald(value, se, z, self.scale(curves))
        unbounded = np.isinf(value)
        return np.where(unbounded, np.inf, se), np.where(unbounded, 0.0, lower), upper


class RestrictedMean(Quantity):
    """The area under survival from zero, which is one up to the given time."""

    @property
    def _origin(self) -> Array:
        return np.maximum(self._start, 0.0)

    def _nodes(self, curves: Curves, grid: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Panel edges up to the last of ``ends``, with each subject's Gauss nodes and weights."""
        if curves.grid[0] < 0:
            raise UnsupportedError("The times include negative ones, so no mean from zero exists.")
        start = self._origin.min()
        edges = np.unique(
            np.clip(np.concatenate([[start], grid, ends]), start, max(ends.max(), start))
        )
        points, weights = np.polynomial.legendre.leggauss(curves.nodes)
        own = np.maximum(edges, self._origin)[..., None]
        half = np.diff(own, axis=1) / 2
        nodes = own[:, :-1] + half * (1 + points)
        return edges, nodes.reshape(len(own), -1), (half * weights).reshape(len(own), -1)

    def value(self, curves: Curves) -> Array:
        edges, nodes, weights = self._nodes(curves, curves.grid, self.at)
        area = np.cumsum(curves.survival(nodes) * weights, axis=1)
        area = np.hstack([np.zeros((len(area), 1)), area[:, curves.nodes - 1 :: curves.nodes]])
        gained = area[:, np.searchsorted(edges, np.maximum(self.at, edges[0]))]
        return np.minimum(self.bounds()[0] + gained / self._entered(curves)[1], self.at)

    def _form(self, on_cure: Array, nodes: Array, on_start: Array, on_nodes: Array) -> LinearForm:
        times = np.hstack([np.broadcast_to(self._start, (len(nodes), 1)), nodes])
        on_latency = np.hstack([on_start, np.broadcast_to(on_nodes, (len(on_start), len(nodes.T)))])
        return LinearForm(on_cure, times[:, None], on_latency[:, None])

    def _area_form(self, curves: Curves, nodes: Array, weights: Array) -> LinearForm:
        """The change in a weighted sum of survival at ``nodes``, given the start."""
        latency, survival = self._entered(curves)
        share = curves.uncured / survival
        failed = ((1 - curves.latency(nodes)) * weights).sum(axis=1, keepdims=True)
        gained = weights.sum(axis=1, keepdims=True) / survival - share * failed
        on_cure = (failed - gained * (1 - latency)) / survival
        return self._form(on_cure, nodes, -gained * share, weights * share)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        # Neighbouring steps err alike, so a coarser rule gives the same variance.
        grid = thin(curves.grid, 1024)
        for j in range(len(self.at)):
            yield self._area_form(curves, *self._nodes(curves, grid, self.at[j : j + 1])[1:])

    def bounds(self) -> tuple[Array | float, Array | float]:
        return np.minimum(self.at, self._origin), self.at

    def scale(self, curves: Curves) -> str:
        return "log"

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        low, high = self.bounds()
        span = np.where(high > low, high - low, 1.0)
        lower, upper = wald((value - low) / span, se / span, z, curves.scale, curves.reach)
        return se, np.minimum(low + span * lower, value), np.maximum(low + span * upper, value)

    def width(self, grid: Array) -> int:
        return 3 * len(grid) + 4 * len(self.at)


class Mean(RestrictedMean):
    """The mean time to the event among the uncured."""

    undefined = "the curve of the uncured does not reach zero, or nobody uncured is left"

    def _beyond(self, curves: Curves) -> Array:
        """The area after the grid. So far out, a curve falls as a power of time or faster."""
        end = curves.grid[-1]
        before, left = curves.latency(end * np.array([[0.5, 1 + 1e-6]])).T[..., None]
        if curves.nodes < 4:
            return np.where(left > 0, np.nan, 0.0)
        power = np.log2(before / left)
        return np.where(left > 0, np.where(power > 1, end * left / (power - 1), np.inf), 0.0)

    def value(self, curves: Curves) -> Array:
        _, nodes, weights = self._nodes(curves, curves.grid, curves.grid[-1:])
        area = (curves.latency(nodes) * weights).sum(axis=1, keepdims=True) + self._beyond(curves)
        return self._origin + area / self._entered(curves)[0]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        _, nodes, weights = self._nodes(curves, thin(curves.grid, 1024), curves.grid[-1:])
        latency = self._entered(curves)[0]
        on_start = (self._origin - value) / latency * (self.given is not None)
        yield self._form(np.zeros_like(value), nodes, on_start, weights / latency)

    def bounds(self) -> tuple[Array | float, Array | float]:
        return self._origin, np.inf

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        lower, upper = self._origin + np.array(wald(value - self._origin, se, z, "log"))
        endless = np.isinf(value)
        lower, upper = np.where(endless, self._origin, lower), np.where(endless, np.inf, upper)
        return np.where(endless, np.inf, se), lower, upper


class Quantile(Quantity):
    """The first time by which a share ``at`` of the uncured have had the event."""

    undefined = "the curve of the uncured never falls that far, or nobody uncured is left"
    is_time = True
    share_scale = "loglog"  # of one minus the share

    def _level(self, curves: Curves, share: Array) -> Array:
        """The latency at which ``share`` is reached."""
        return (1 - share) * self._entered(curves)[0]

    def _time(self, curves: Curves, share: Array) -> Array:
        level = self._level(curves, share) * np.ones_like(curves.cure)
        time = self._later(first_time_below(curves, level))
        return np.where(level > 0, time, np.nan)

    def value(self, curves: Curves) -> Array:
        return self._time(curves, self.at[None])

    def _change(self, curves: Curves, times: Array) -> LinearForm:
        """The change in the share reached at ``times``."""
        entered = self._entered(curves)[0]
        left = curves.latency(times) / entered
        return LinearForm(
            np.zeros_like(left), self._from_start(times), _pair(left / entered, -1 / entered)
        )

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        times = self._later(np.where(np.isfinite(value), value, curves.grid[-1]))
        # Where a step takes the curve to zero it has no variance; the step before tells more.
        for _ in range(2):
            previous = curves.grid[np.maximum(np.searchsorted(curves.grid, times) - 1, 0)]
            times = np.where(curves.latency(times) > 0, times, self._later(previous))
        yield self._change(curves, times)

    def _delay(self, half_widths: Array) -> Array:
        """How far the late limit lies from the share, on its scale, given one width per form."""
        return half_widths[:, 0]

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        """Woodruff's interval: the times at which the share's own limits are reached."""
        mapping = SCALES[self.share_scale]
        errors = se.reshape(len(se), -1, len(self.at)) * mapping.slope(1 - self.at)

        def limits(z: float) -> list[Array]:
            centre = mapping.forward(1 - self.at)
            left = (centre + z * errors[:, 0], centre - self._delay(z * errors))
            return [
                self._time(curves, 1 - np.clip(mapping.backward(v), 1e-15, 1 - 1e-15)) for v in left
            ]

        lower, upper = limits(1.96)
        width = np.where(
            np.isfinite(upper - lower), upper - lower, 2 * np.fmin(value - lower, upper - value)
        )
        lower, upper = limits(z)
        return width / 3.92, lower, upper

    def scale(self, curves: Curves) -> str:
        return "log" if curves.grid[0] > 0 else "linear"


class QuantileOfAll(Quantile):
    """The first time by which a share ``at`` of everyone has had the event."""

    undefined = Quantity.undefined
    may_never_come = True

    def _time(self, curves: Curves, share: Array) -> Array:
        above = (1 - share) * self._entered(curves)[1] - curves.cure
        time = self._later(first_time_below(curves, np.maximum(above, 0.0) / curves.uncured))
        return np.where(above < -1e-14, np.inf, time)

    def _change(self, curves: Curves, times: Array) -> LinearForm:
        return self._survival_form(curves, times, curves.survival(times) / self._entered(curves)[1])

    def interval(
        self, curves: Curves, value: Array, se: Array, z: float
    ) -> tuple[Array, Array, Array]:
        width, lower, upper = super().interval(curves, value, se, z)
        return np.where(np.isinf(value), np.inf, width), lower, upper


class TimeToCure(Quantile):
    """The first time at which a subject who is still event-free is cured with chance ``at``."""

    undefined = "the chance of being cured never gets that high"
    share_scale = "logit"
    # The error grows fast in the tail, so it is also taken this much later, in log odds of cure.
    probes = (0.0, 0.5, 1.0, 2.0, 4.0)

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        for probe in self.probes:
            later = self._time(curves, special.expit(special.logit(self.at[None]) + probe))
            yield from super().forms(curves, later)

    def _delay(self, half_widths: Array) -> Array:
        """The first point whose own interval no longer reaches back to the share."""
        delay, slack = half_widths[:, -1], half_widths - np.array(self.probes)[:, None]
        for k in reversed(range(len(self.probes) - 1)):
            here, there = slack[:, k], slack[:, k + 1]
            crossing = self.probes[k] + np.diff(self.probes)[k] * here / (here - there)
            delay = np.where(there <= 0, crossing, delay)
        return delay

    def _level(self, curves: Curves, share: Array) -> Array:
        return curves.cure * (1 - share) / (curves.uncured * share)

    def _change(self, curves: Curves, times: Array) -> LinearForm:
        latency, survival = curves.latency(times), curves.survival(times)
        share = curves.cure / survival
        # On the logit scale the change hardly depends on how far a step overshoots the target.
        factor = np.nan_to_num(self.at * (1 - self.at) / (share * (1 - share)), posinf=0.0)
        on_latency = -factor * share * curves.uncured / survival
        return LinearForm(factor * latency / survival**2, times[..., None], on_latency[..., None])


def first_time_below(curves: Curves, level: Array) -> Array:
    """The first time at which each subject's latency is at most ``level``; infinite if never."""
    grid, slack = curves.grid, level * (1 + 1e-12)
    origin = 0.0 if grid[0] >= 0 else -np.inf
    # The extra point catches a curve that drops to zero just after the last event.
    probes = np.append(grid, grid[-1] + 4 * TIE_TOLERANCE * abs(grid[-1]) + 1e-300)
    low, high = np.zeros(level.shape, dtype=int), np.full(level.shape, len(probes))
    while (low < high).any():
        middle = np.minimum((low + high) // 2, len(probes) - 1)
        reached = curves.latency(probes[middle]) <= slack
        high = np.where(reached, np.minimum(middle, high), high)
        low = np.where(reached, low, np.minimum(middle + 1, high))
    time = np.append(grid, [grid[-1], np.inf])[high]
    if curves.nodes == 1:  # a stratum's curve ends at its own last event
        time = np.where(np.isinf(time), time, np.minimum(time, curves.end))
    else:
        inside = np.minimum(high, len(grid) - 1)
        left, right = np.append(origin, grid)[inside], grid[inside]
        for _ in range(50):
            middle = (left + right) / 2
            reached = curves.latency(middle) <= slack
            left, right = np.where(reached, left, middle), np.where(reached, middle, right)
        time = np.where((high < len(grid)) & (right < time * (1 - 2 * TIE_TOLERANCE)), right, time)
    time = np.where(np.isnan(curves.latency(grid[None, :1])), np.nan, time)
    return np.where(slack >= 1, origin, time)


QUANTITIES: dict[str, type[Quantity]] = {
    "cure": Cure,
    "survival": Survival,
    "latency": Latency,
    "cumhaz": CumulativeHazard,
    "rmst": RestrictedMean,
    "quantile": Quantile,
    "time_to_cure": TimeToCure,
    "hazard": Hazard,
    "quantile_all": QuantileOfAll,
    "mean": Mean,
}
