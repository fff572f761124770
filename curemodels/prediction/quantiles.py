"""The times at which the curves reach a level."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from curemodels.estimation.core.curves import Curves, LinearForm
from curemodels.estimation.core.numerics import TIE_TOLERANCE, Array
from curemodels.inference.intervals import SCALES
from curemodels.prediction.quantities import Bounds, Interval, Quantity, pair


class Quantile(Quantity):
    """The first time by which a share ``at`` of the uncured have had the event."""

    which, title, q_title = "quantile", "median of the uncured", "quantile of the uncured"
    columns, is_chance, can_average = "q", False, False

    undefined = "the curve of the uncured never falls that far, or nobody uncured is left"
    is_time = is_lifetime = True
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
            np.zeros_like(left), self._from_start(times), pair(left / entered, -1 / entered)
        )

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        times = self._later(np.where(np.isfinite(value), value, curves.grid[-1]))
        # Where a step takes the curve to zero it has no variance; the step before tells more.
        for _ in range(2):
            previous = curves.grid[np.maximum(np.searchsorted(curves.grid, times) - 1, 0)]
            times = np.where(curves.latency(times) > 0, times, self._later(previous))
        yield self._change(curves, times)

    def _after_mass(self, curves: Curves) -> Array | float:
        """One minus the share that is reached at time 0."""
        return curves.latency(np.zeros((1, 1))) / self._entered(curves)[0]

    def _delay(self, half_widths: Array) -> Array:
        """How far the late limit lies from the share, on its scale, given one width per form."""
        return half_widths[:, 0]

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        """Woodruff's interval: the times at which the share's own limits are reached."""
        mapping = SCALES[self.share_scale]
        # Within a mass at time 0, the error is that of the whole mass, and is scaled there.
        reached = np.fmin(1 - self.at[None], self._after_mass(curves) if curves.nodes > 1 else 1.0)
        errors = se.reshape(len(se), -1, len(self.at)) * mapping.slope(reached)[:, None]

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

    def bounds(self, curves: Curves) -> Bounds:
        return np.maximum(self._start, 0.0 if curves.grid[0] >= 0 else -np.inf), np.inf


class QuantileOfAll(Quantile):
    """The first time by which a share ``at`` of everyone has had the event."""

    which, title, q_title = "quantile_all", "median", "quantile"

    undefined = Quantity.undefined
    may_never_come, is_lifetime = True, False

    def _time(self, curves: Curves, share: Array) -> Array:
        above = (1 - share) * self._entered(curves)[1] - curves.cure
        time = self._later(first_time_below(curves, np.maximum(above, 0.0) / curves.uncured))
        return np.where(above < -1e-14, np.inf, time)

    def _after_mass(self, curves: Curves) -> Array | float:
        return curves.survival(np.zeros((1, 1))) / self._entered(curves)[1]

    def _change(self, curves: Curves, times: Array) -> LinearForm:
        return self._survival_form(curves, times, curves.survival(times) / self._entered(curves)[1])

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        width, lower, upper = super().interval(curves, value, se, z)
        return np.where(np.isinf(value), np.inf, width), lower, upper


class TimeToCure(Quantile):
    """The first time at which a subject who is still event-free is cured with chance ``at``."""

    which, title, q_title, default_q = "time_to_cure", "", "chance of being cured", 0.95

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

    def _after_mass(self, curves: Curves) -> Array | float:
        return 1.0  # `_change` has scaled the error already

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
        time = np.where(curves.latency(np.array([[origin]])) <= slack, origin, time)  # a mass there
    time = np.where(np.isnan(curves.latency(grid[None, :1])), np.nan, time)
    return np.where(slack >= 1, origin, time)
