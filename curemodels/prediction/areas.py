"""Mean times: areas under the curves."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from curemodels.estimation.core.curves import Curves, LinearForm
from curemodels.estimation.core.numerics import Array, discounted, thin
from curemodels.inference.intervals import wald
from curemodels.prediction.quantities import Bounds, Interval, Quantity


class RestrictedMean(Quantity):
    """The discounted area under survival from zero, which is one up to the given time."""

    which, columns, is_chance = "rmst", "finite times", False
    takes_discount = True

    @property
    def _force(self) -> float:
        return float(np.log1p(self.discount) / self.year)

    @property
    def _lived(self) -> Array:
        """The discounted time up to the given one."""
        return discounted(np.minimum(self._times, self._origin), self._force)

    @property
    def _origin(self) -> Array:
        return np.maximum(self._start, 0.0)

    @property
    def _ends(self) -> Array:
        """Each end of an area, as a column of one or of all subjects."""
        return self._times.T[..., None]

    def _nodes(self, curves: Curves, grid: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Panel edges up to the last of ``ends``, with each subject's Gauss nodes and weights.

        The ends are one row that all share, or a column with one for each subject.
        """
        start, last = self._origin.min(), np.maximum(ends.max(axis=1, keepdims=True), self._origin)
        shared = ends[0] if len(ends) == 1 else [ends.max()]
        edges = np.unique(
            np.clip(np.concatenate([[start], grid, shared]), start, max(ends.max(), start))
        )
        points, weights = np.polynomial.legendre.leggauss(curves.nodes)
        own = np.clip(edges, self._origin, last)[..., None]
        half = np.diff(own, axis=1) / 2
        nodes = own[:, :-1] + half * (1 + points)
        if self.discount:  # each panel's weights sum to its discounted length, so steps are exact
            half = np.diff(discounted(own, self._force), axis=1)
            weights = special.softmax(np.log(weights) - self._force * nodes, axis=-1)
        return edges, nodes.reshape(len(own), -1), (half * weights).reshape(len(own), -1)

    def _areas(self, curves: Curves, curve: Callable[[Array], Array], ends: Array) -> Array:
        """The areas under one of the curves from the given time to each of ``ends``."""
        if not isinstance(self.given, np.ndarray) and (
            rule := curves.short_rule(self._origin.item(), ends, self._force)
        ):
            return np.asarray(curve(rule[0][None]) @ rule[1])
        edges, nodes, weights = self._nodes(curves, curves.grid, ends[None])
        area = np.cumsum(curve(nodes) * weights, axis=1)
        area = np.hstack([np.zeros((len(area), 1)), area[:, curves.nodes - 1 :: curves.nodes]])
        return area[:, np.searchsorted(edges, np.maximum(ends, edges[0]))]

    def _coarse_grid(self, curves: Curves) -> Array:
        """Neighbouring steps err alike, so a coarser rule gives the same variance."""
        if not self.is_rough or len(curves.grid) <= 1024:
            return thin(curves.grid, 1024)
        evenly = np.searchsorted(curves.grid, np.linspace(0, curves.grid[-1], 150)[:-1])
        return np.union1d(thin(curves.grid, 150), curves.grid[evenly])

    def for_many(self, count: int) -> Quantity:
        return replace(self, is_rough=count > 5000)

    def value(self, curves: Curves) -> Array:
        if self.is_ahead:
            rules = (self._nodes(curves, curves.grid, end)[1:] for end in self._ends)
            gained = np.column_stack([(curves.survival(t) * w).sum(axis=1) for t, w in rules])
        else:
            gained = self._areas(curves, curves.survival, self.at)
        most = discounted(self._times, self._force)
        return np.minimum(self._lived + gained / self._entered(curves)[1], most)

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
        grid = self._coarse_grid(curves)
        for end in self._ends:
            yield self._area_form(curves, *self._nodes(curves, grid, end)[1:])

    def bounds(self, curves: Curves) -> Bounds:
        # An average knows only the mean given time, whose discounted length is no lower bound.
        is_mean = self.discount and self.is_ahead and not isinstance(self.given, np.ndarray)
        return 0 * self._lived if is_mean else self._lived, discounted(self._times, self._force)

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        low, high = self.bounds(curves)
        span = np.where(high > low, high - low, 1.0)
        lower, upper = wald((value - low) / span, se / span, z, curves.scale, curves.reach)
        return se, np.minimum(low + span * lower, value), np.maximum(low + span * upper, value)

    def width(self, grid: Array) -> int:
        return 3 * len(grid) + 4 * len(self.at)


class Mean(RestrictedMean):
    """The mean time to the event among the uncured."""

    which, title, columns = "mean", "mean of the uncured", ""
    is_lifetime, takes_discount = True, False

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
        area = self._areas(curves, curves.latency, curves.grid[-1:]) + self._beyond(curves)
        return self._origin + area / self._entered(curves)[0]

    def forms(self, curves: Curves, value: Array) -> Iterator[LinearForm]:
        _, nodes, weights = self._nodes(curves, self._coarse_grid(curves), curves.grid[None, -1:])
        latency = self._entered(curves)[0]
        on_start = (self._origin - value) / latency * (self.given is not None)
        yield self._form(np.zeros_like(value), nodes, on_start, weights / latency)

    def bounds(self, curves: Curves) -> Bounds:
        return self._origin, np.inf

    def interval(self, curves: Curves, value: Array, se: Array, z: float) -> Interval:
        lower, upper = self._origin + np.array(wald(value - self._origin, se, z, "log"))
        endless = np.isinf(value)
        lower, upper = np.where(endless, self._origin, lower), np.where(endless, np.inf, upper)
        return np.where(endless, np.inf, se), lower, upper
