"""The hazard without a model, by local likelihood.

Events d and time at risk y are summed in narrow bins with middles s. At each time t, the hazard is
exp(a), where (a, b, c) maximise the Poisson likelihood of nearby bins, under a biweight kernel K:

    sum K((s - t) / w) * (d * eta - y * exp(eta)),    eta = a + b * (s - t) / w + c * log(s / t).

A window that is cut off by an end of follow-up simply holds less time at risk, so the ends need no
correction. The term in log time follows a hazard that starts from zero or infinity, as Weibull's.
"""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import at_risk

FEWEST_AT_RISK = 10
FEWEST_EVENTS = 5
_FEWEST_IN_WINDOW = 8.0  # events, as the kernel weighs them
_BINS, _POINTS = 300, 200
# Precisions of normal priors on (a, b, c). They keep the slopes finite where events are few.
_RIDGE = np.array([0.0, 0.05, 1.0])


class SmoothHazard(NamedTuple):
    """A hazard and the standard error of its logarithm, both NaN where too few are at risk."""

    times: Array
    hazard: Array
    log_se: Array


@quiet
def smooth_hazard(sample: Sample, bandwidth: float | None = None) -> SmoothHazard:
    """The curve from the first event on, or an empty one if there are too few events.

    ``bandwidth`` is the half-width w, which grows wherever the window would hold few events.
    """
    followed = sample.time[at_risk(sample, sample.counts, sample.time) >= FEWEST_AT_RISK - 1e-9]
    end = followed.max(initial=0.0)
    # An event at time zero is a mass, and has no rate.
    events = sample.take(np.flatnonzero(sample.event & (sample.time > 0) & (sample.time <= end)))
    if (count := events.counts.sum()) < FEWEST_EVENTS:
        return SmoothHazard(*np.empty((3, 0)))
    start = 0.0 if sample.entry is None else sample.entry.min()
    unit = _recording_unit(events, start)
    in_window = min(_FEWEST_IN_WINDOW, count / 2)
    if bandwidth is None:
        bandwidth, in_window = _default_bandwidth(events), max(np.sqrt(count), in_window)
    bandwidth = max(bandwidth, 2 * unit)

    # Bins and points are closest at the start, where a hazard changes fastest.
    shares = np.union1d(np.linspace(0, 1, _BINS + 1), np.geomspace(1e-9, 1, _BINS))
    edges = np.unique(start + (end - start) * shares)
    first = max(events.time[0] - unit / 2, min(bandwidth, np.median(events.time)) / 20)
    times = first + (end - first) * np.linspace(0, 1, _POINTS) ** 1.5
    times[-1] = end
    middles = (edges[1:] + edges[:-1]) / 2
    deaths, squares, counts = (
        _in_bins(events.time, values, edges, unit)
        for values in (events.weights, events.squares, events.counts)
    )
    distance = middles - times[:, None]
    scaled = distance / _widths(distance, counts, in_window, bandwidth)[:, None]
    kernel = _biweight(scaled)
    design = np.stack([np.ones_like(scaled), scaled, np.log(middles / times[:, None])], axis=-1)
    # Under sampling weights, this brings the likelihood to the size of the information in it.
    kernel *= (kernel @ deaths / (kernel @ squares))[:, None]
    design[kernel == 0] = 0.0
    exposure = _time_at_risk(sample, edges)
    params, expected, inverse = _maximise(design, kernel * deaths, kernel * exposure)

    inflation = (kernel @ squares / (kernel @ deaths))[:, None]
    middle = _information(design, inflation * kernel * expected)
    variance = (inverse @ middle @ inverse)[:, 0, 0]
    is_shown = at_risk(sample, sample.counts, times) >= FEWEST_AT_RISK - 1e-9
    return SmoothHazard(
        times, *np.where(is_shown, [np.exp(params[:, 0]), np.sqrt(variance)], np.nan)
    )


def _default_bandwidth(events: Sample) -> float:
    """Silverman's rule for the event times, widened for a fit that has slopes."""
    shares = np.cumsum(events.counts) / events.counts.sum()
    low, high = events.time[np.searchsorted(shares, [0.25, 0.75])]
    return float(4 * (high - low) / 1.349 * events.counts.sum() ** -0.2)


def _recording_unit(events: Sample, start: float) -> float:
    """The usual gap between event times if they are rounded, as to whole months; or else zero."""
    distinct = np.unique(events.time)
    if 2 * len(distinct) > events.counts.sum():
        return 0.0
    return float(np.median(np.diff(distinct, prepend=start)))


def _in_bins(time: Array, values: Array, edges: Array, unit: float) -> Array:
    """Sums by bin. A rounded time is spread over the unit that it ends."""
    if not unit:
        return np.bincount(np.searchsorted(edges[1:-1], time), values, len(edges) - 1)
    distinct, which = np.unique(time, return_inverse=True)
    begins = np.maximum(distinct - unit, np.append(edges[0], distinct[:-1]))
    total = np.append(0.0, np.cumsum(np.bincount(which, values)))
    knots = np.column_stack([begins, distinct]).ravel()
    return np.diff(np.interp(edges, knots, np.repeat(total, 2)[1:-1]))


def _time_at_risk(sample: Sample, edges: Array) -> Array:
    """The weighted time at risk in each bin."""

    def before(time: Array) -> Array:
        """How much of each bin lies before the rows' times."""
        time = time.clip(edges[0], edges[-1])
        place = np.searchsorted(edges[1:-1], time)
        ending = np.bincount(place, sample.weights, len(edges))
        partial = np.bincount(place, sample.weights * (time - edges[place]), len(edges) - 1)
        return np.asarray(partial + np.diff(edges) * np.cumsum(ending[::-1])[-2::-1])

    waiting = 0.0 if sample.entry is None else before(sample.entry)
    return np.asarray(np.maximum(before(sample.time) - waiting, 0.0))


def _biweight(scaled: Array) -> Array:
    return np.asarray(np.maximum(1 - scaled**2, 0.0) ** 2)


def _widths(distance: Array, counts: Array, wanted: float, bandwidth: float) -> Array:
    """At each time, the least width from ``bandwidth`` up that holds enough events."""
    # A window of a few bins at least; and one of twice the range gives each event over half weight.
    span = np.abs(distance).max()
    low = np.maximum(bandwidth, np.partition(np.abs(distance), 4)[:, 4])
    high = np.maximum(low, 2 * span)
    for _ in range(20):
        middle = np.sqrt(low * high)
        is_enough = _biweight(distance / middle[:, None]) @ counts >= wanted
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.asarray(high)


def _information(design: Array, weights: Array) -> Array:
    return np.asarray((design * weights[..., None]).transpose(0, 2, 1) @ design + np.diag(_RIDGE))


def _maximise(design: Array, deaths: Array, exposure: Array) -> tuple[Array, Array, Array]:
    """Newton's method at all times at once: parameters, expected events and inverse information.

    The design has the shape (times, bins, 3), and the other two are weighted by the kernel.
    """

    def evaluate(params: Array) -> tuple[Array, Array]:
        eta = (design @ params[..., None])[..., 0]
        expected = exposure * np.exp(eta)
        return (deaths * eta - expected).sum(axis=1) - params**2 @ _RIDGE / 2, expected

    params = np.zeros((len(design), 3))
    params[:, 0] = np.log(deaths.sum(axis=1) / exposure.sum(axis=1))
    (value, expected), size = evaluate(params), np.ones(len(design))
    for _ in range(200):
        inverse = np.linalg.inv(_information(design, expected))
        score = ((deaths - expected)[:, None] @ design)[:, 0] - _RIDGE * params
        step = (inverse @ score[..., None])[..., 0]
        if (score * step).sum(axis=1).max() < 1e-6:
            break
        trial = params + size[:, None] * step
        new_value, new_expected = evaluate(trial)
        up = new_value >= value
        params[up], value[up], expected[up] = trial[up], new_value[up], new_expected[up]
        size = np.where(up, 1.0, size / 2)
    return params, expected, inverse
