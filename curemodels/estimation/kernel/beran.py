"""Beran's estimator: Kaplan-Meier with kernel weights, for a block of nearby points.

With the rows in order of time, and w_i(z) a row's case weight times K((z - z_i) / h),

    S(t | z) = product over events i up to t of  1 - w_i(z) / sum_{j >= i} w_j(z)

(Beran 1981). The chance of cure is the curve's last value (Xu and Peng 2014).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.curves import Budget, Curves, LinearForm, Sizes
from curemodels.estimation.core.numerics import BLOCK_CELLS, combination_key, steps_before, tail_sum

_QUICK_PAIRS = 400_000_000  # of a subject and a row, which are smoothed in a second or two


class Kernel(NamedTuple):
    """A kernel as a function of squared distance, which it may overwrite."""

    weight: Callable[[Array], Array]
    support: float  # in bandwidths; beyond it the weight is zero, or below rounding
    normal_reference: float  # the rule-of-thumb bandwidth, in units of sd * n ** -0.2


def _epanechnikov(squared: Array) -> Array:
    return np.maximum(np.subtract(1.0, squared, out=squared), 0.0, out=squared)


def _biweight(squared: Array) -> Array:
    return np.square(_epanechnikov(squared), out=squared)


def _gaussian(squared: Array) -> Array:
    return np.exp(-0.5 * np.minimum(squared, 73.0)) * (squared < 8.5**2)


KERNELS = {
    "epanechnikov": Kernel(_epanechnikov, 1.0, 2.34),
    "biweight": Kernel(_biweight, 1.0, 2.78),
    "gaussian": Kernel(_gaussian, 8.5, 1.06),
}


@dataclass(frozen=True)
class Points:
    """Places in covariate space: coordinates to smooth over, and a key to match exactly."""

    smooth: Array  # (dimensions, points)
    key: Array

    @classmethod
    def of(cls, matrix: Array, exact: Array) -> "Points":
        """Split a transposed design into smoothed and exactly matched columns."""
        return cls(matrix[~exact], combination_key(matrix[exact], matrix.shape[1]))

    @cached_property
    def ranges(self) -> list[tuple[float, float]]:
        """The least and greatest value of each smoothed coordinate."""
        return [(column.min(), column.max()) for column in self.smooth]

    def take(self, rows: Array) -> "Points":
        """Some of the points."""
        return Points(self.smooth.take(rows, axis=1), self.key.take(rows))

    def blocks(self, rows: int, width: int = 0) -> Iterator[Array]:
        """Groups of neighbours, small enough to weigh against ``rows`` rows at once."""
        order = np.lexsort([*self.smooth[::-1], self.key])
        size = min(128, 300_000 // rows, BLOCK_CELLS // (width + 1))
        return (order[part] for part in chunks(len(order), size))

    def weigh(self, data: "Points", kernel: Kernel, bandwidth: Array) -> Array:
        """The product kernel between these points and ``data``."""
        weights = None
        for here, there, h in zip(self.smooth, data.smooth, bandwidth, strict=True):
            distance = there / h - here[:, None] / h
            factor = kernel.weight(np.square(distance, out=distance))
            weights = factor if weights is None else np.multiply(weights, factor, out=weights)
        if weights is None or (self.key != self.key[0]).any() or (data.key != self.key[0]).any():
            return (self.key[:, None] == data.key) * (1.0 if weights is None else weights)
        return weights


class Beran:
    """The curves at a block of points, from the rows inside the kernel's support.

    Tied events are taken one after another, which gives the same product as taking them together.
    With three statuses the censored count for a share p = H1 / (H1 + H2) of themselves and the
    left-censored leave the risk sets (Li and Patilea 2015, section VII).
    """

    def __init__(
        self,
        points: Points,
        data: Points,
        sample: Sample,
        weights: Array,
        kernel: Kernel,
        bandwidth: Array,
    ) -> None:
        near = np.isin(data.key, np.unique(points.key))
        self.outside = np.zeros(len(points.key), dtype=bool)
        axes = zip(points.smooth, data.smooth, data.ranges, bandwidth, strict=True)
        for here, there, (low, high), h in axes:
            near &= there > here.min() - kernel.support * h
            near &= there < here.max() + kernel.support * h
            margin = min(h, 0.1 * (high - low))
            self.outside |= (here < low - margin) | (here > high + margin)
        self.sample, self.rows = sample, np.flatnonzero(near)
        self.kernel = points.weigh(data.take(self.rows), kernel, bandwidth)
        self.status = sample.status.take(self.rows)
        self.events = np.flatnonzero(self.status == 1)

        self.weights = exposed = self.kernel * weights.take(self.rows)
        self.is_mixed = bool((self.status == 2).any())
        if self.is_mixed:
            self.exact, self.early = (self.weights @ (self.status == s)[:, None] for s in (1, 2))
            self.share = np.where(self.early > 0, self.exact / (self.exact + self.early), 1.0)
            self.outside |= self.share[:, 0] == 0  # only left-censored events: not identified
            exposed = self.weights * np.where(self.status == 0, self.share, self.status == 1)
        # Rows after the last event are at risk throughout, so only their sum matters.
        end = self.events[-1] + 1 if len(self.events) else 0
        later = np.empty((len(exposed), end + 1))
        later[:, 0], later[:, 1:] = exposed[:, end:].sum(axis=1), exposed[:, :end][:, ::-1]
        np.cumsum(later, axis=1, out=later)
        self.outside |= later[:, -1] == 0
        self.staying = later.take(end - 1 - self.events, axis=1)
        at_risk = later.take(end - self.events, axis=1)
        with np.errstate(invalid="ignore"):  # 0 / 0, once no weight is left, becomes 1
            self.factors = np.fmin(np.divide(self.staying, at_risk, out=at_risk), 1.0, out=at_risk)

    @cached_property
    def times(self) -> Array:
        """The times of the events inside the kernel's support."""
        return self.sample.time[self.rows[self.events]]

    @cached_property
    def plateau(self) -> Array:
        """Each curve's last value, as a column."""
        return np.where(self.outside, np.nan, np.prod(self.factors, axis=1))[:, None]

    @cached_property
    def _curve(self) -> Array:
        curve = np.cumprod(np.hstack([np.ones((len(self.factors), 1)), self.factors]), axis=1)
        curve[self.outside] = np.nan
        return curve

    def survival(self, times: Array) -> Array:
        """The curves at ``times``."""
        return np.take_along_axis(self._curve, steps_before(self.times, times), axis=1)

    def sizes(self) -> Sizes:
        """How many equally weighted subjects each point's neighbours are worth."""
        total = self.weights.sum(axis=1, keepdims=True)
        each = self.weights if self.sample.sampled else self.kernel
        subject = (self.weights * each).sum(axis=1, keepdims=True) / total
        time = self.sample.time[self.rows]
        # Not ``event_times``, which misses the censored who stand behind an event in a tie.
        last = self.sample.time[self.sample.status == 1].max(initial=-np.inf)
        followed = self.weights @ (time >= last)[:, None]
        # Peto's size at the step to zero: the number at risk, over the curve before it.
        end = np.append(self.times, np.inf)[(self._curve[:, 1:] > 0).sum(axis=1)][:, None]
        step = np.searchsorted(self.times, end)
        # By place and not by time, since a tied event is not at risk of censoring.
        is_at_risk = np.arange(len(time)) >= np.append(self.events, len(time))[step]
        at_risk = np.maximum((self.weights * is_at_risk).sum(axis=1, keepdims=True), subject)
        before = np.take_along_axis(self._curve, step, axis=1)
        return Sizes(*(w / subject for w in (total, np.minimum(at_risk / before, total), followed)))

    def influence(self, times: Array, coefficients: Array) -> Array:
        """The derivative of ``sum(coefficients * survival(times))`` in each row's case weight.

        It has shape (points, n). ``on_a`` is the derivative in a, as the chain rule goes backwards.
        The sum of its squares is Greenwood's variance, exactly so when kernel weights are equal.
        """
        count, width = self._curve.shape
        cells = steps_before(self.times, times) + width * np.arange(count)[:, None]
        terms = coefficients * self.survival(times)
        placed = np.bincount(cells.ravel(), terms.ravel(), count * width)
        on_factor = tail_sum(placed.reshape(count, width)[:, 1:])
        is_left = self.staying > 0
        own = np.divide(on_factor, self.staying, out=np.zeros_like(on_factor), where=is_left)
        on_risk = np.zeros_like(self.kernel)
        on_risk[:, self.events] = own * (1 - self.factors)
        local = np.cumsum(on_risk, axis=1)
        if self.is_mixed:
            on_share = (local * self.weights) @ (self.status == 0)[:, None]
            on_share = on_share / np.maximum(self.exact + self.early, 1e-150) ** 2
            by_status = [local * self.share, local + on_share * self.early, -on_share * self.exact]
            local = np.choose(self.status, by_status)
        local[:, self.events] -= own
        influence = np.zeros((count, len(self.sample)))
        influence[:, self.rows] = local * self.kernel
        influence[self.outside] = np.nan
        return influence


@dataclass
class KernelCurves(Curves):
    """Beran's curves, split at their plateau into cure and latency."""

    smoother: Callable[..., Beran]
    grid: Array
    rows: int  # of the fit, all of which each curve may read

    @property
    def budget(self) -> Budget:
        subjects = max(200, _QUICK_PAIRS // self.rows)
        residuals = max(1000, _QUICK_PAIRS // 4 // self.rows)
        return Budget(120, 200, min(subjects, 4000) // 20, 0.2, min(subjects, 2000), residuals)

    @cached_property
    def beran(self) -> Beran:
        """The smoother, run on first use."""
        return self.smoother()

    @cached_property
    def _of_censoring(self) -> Beran:
        return self.smoother(of_censoring=True)

    def censoring(self, times: Array) -> Array:
        """The chance of still being followed at ``times`` (Li and Patilea 2015, (III.6))."""
        return self._of_censoring.survival(times)

    def censoring_sizes(self) -> Sizes:
        """The numbers of subjects behind `censoring`."""
        return self._of_censoring.sizes()

    @property
    def cure(self) -> Array:
        return self.beran.plateau

    def survival(self, times: Array) -> Array:
        return self.beran.survival(times)

    def latency(self, times: Array) -> Array:
        survival = self.beran.survival(times)
        latency = np.clip((survival - self.cure) / self.uncured, 0.0, 1.0)
        return np.where(self.uncured > 0, np.where(survival == 1, 1.0, latency), np.nan)

    def sizes(self) -> Sizes | None:
        return self.beran.sizes()

    def cure_slope(self) -> Array | None:
        """The derivative of cure in the coefficients; None if cure is the curve's plateau."""
        return None

    def influence(self, form: LinearForm, column: int) -> tuple[Array, Array | None]:
        """One quantity's derivatives in the case weights, and in the coefficients if any."""
        times, on_latency = form.times[:, column], form.on_curve[:, column]
        if form.curve == "censoring":
            return self._of_censoring.influence(times, on_latency), None
        on_cure = np.nan_to_num(form.on_cure[:, column : column + 1])
        slope = self.cure_slope()
        if slope is not None and not times.size:
            return np.zeros((len(slope), 1)), on_cure * slope
        latency = np.nan_to_num(self.latency(times))
        on_survival = np.where(latency > 0, on_latency / self.uncured, 0.0)
        on_cure = on_cure - (on_survival * (1 - latency)).sum(axis=1, keepdims=True)
        if slope is not None:
            return self.beran.influence(times, on_survival), on_cure * slope
        times = np.hstack([times, np.full((len(times), 1), np.inf)])
        return self.beran.influence(times, np.hstack([on_survival, on_cure])), None
