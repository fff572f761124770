"""What a user asks of a spline, and where its knots go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from curemodels._errors import CureDataError, check_choice, check_count, listing
from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.numerics import subject_count

_LATEST_END = 1.1  # of a bounded spline, over the last event: no data shape it beyond that


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline in log time, as the ``dist`` of `ParametricCure`.

    Parameters
    ----------
    df : int
        The degrees of freedom. The knots are the first and last event times, and ``df - 1`` evenly
        spaced quantiles between them. A bounded spline has one more, at the 95th percentile, and
        ends at most a tenth later than the last event.
    knots : sequence of float, optional
        Your own knots, as times, with both ends. They take the place of ``df``.
    scale : {"hazard", "odds", "normal", "time", "bounded"}
        What the spline describes: the log cumulative hazard, the log odds of failure, or its normal
        quantile; the log cumulative hazard on a clock that the latency terms slow down; or the log
        of a distribution function that reaches 1 at the last knot.

    References
    ----------
    Royston and Parmar (2002). Flexible parametric proportional-hazards and proportional-odds models
    for censored survival data. Statistics in Medicine 21, 2175-2197.

    Andersson, Dickman, Eloranta and Lambert (2011). Estimating and modelling cure in
    population-based cancer studies within the framework of flexible parametric survival models.
    BMC Medical Research Methodology 11, 96.
    """

    df: int = 3
    knots: Sequence[float] | None = None
    scale: str = "hazard"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("hazard", "odds", "normal", "time", "bounded"))
        check_count("df", self.df, 1)
        if self.knots is None:
            return
        knots, least = np.asarray(self.knots), 2 + (self.scale == "bounded")
        if knots.dtype.kind not in "iuf" or knots.ndim != 1 or len(knots) < least:
            raise CureDataError(
                f"knots must be at least {least} numbers: times in the unit of the fit, with both "
                f"ends included. They are {self.knots!r}."
            )
        if not (np.isfinite(knots) & (knots > 0)).all():
            raise CureDataError(
                f"knots must be positive, finite times, not their logarithms: {listing(knots, 9)}."
            )
        if (gaps := np.diff(np.log(knots))).min() < 1e-6:
            fault = "coincide" if gaps.min() > -1e-6 else "are out of order"
            raise CureDataError(
                f"The knots {listing(knots, 9)} {fault}. Give each time once, in increasing order."
            )
        vars(self).update(knots=tuple(knots.astype(float).tolist()), df=len(knots) + 1 - least)


def event_times(sample: Sample) -> tuple[Array, Array]:
    """The times of the events in order, or the middles of their intervals, and their weights."""
    seen = (sample.status > 0) & (sample.time > 0)  # those at 0 are no part of the curve
    lower = 0.0 if sample.lower is None else sample.lower
    times = np.where(sample.status == 2, (lower + sample.time) / 2, sample.time)[seen]
    order = np.argsort(times, kind="stable")
    return times[order], sample.weights[seen][order]


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """As NumPy's, of sorted values that are each repeated by their weight."""
    total = np.cumsum(weights) * (subject_count(weights) / weights.sum())
    rank = levels * (total[-1] - 1)
    places = np.searchsorted(total, np.floor(rank) + np.array([[0], [1]]) + 1e-9)
    low, high = values[np.minimum(places, len(values) - 1)]
    return np.asarray(low + rank % 1 * (high - low))


def placed(spline: Spline, sample: Sample, name: str) -> Spline:
    """The spline with its knots, checked against the event times in the column ``name``."""
    (times, weights), bounded = event_times(sample), spline.scale == "bounded"
    last, distinct = sample.time[sample.status > 0].max(), len(np.unique(times))
    if (count := spline.df + 1 + bounded) > distinct:
        raise CureDataError(
            f"The spline has {count} knots, but {name!r} has only {distinct} distinct event times. "
            "Use fewer knots, with a smaller df, or dist='exponential'."
        )
    if spline.knots is None:
        levels = np.arange(1, spline.df) / spline.df
        if bounded:
            levels = np.append(levels, max(0.95, 1 - 0.5 / spline.df))
        inner = np.exp(_quantiles(np.log(times), weights, levels))
        end = times[-1]
        if bounded:  # no event can lie on its last knot, where the density is zero
            end = last * min(max(last / inner[-1], 1.1) ** 0.5, _LATEST_END)
        knots = [times[0], *inner, end]
        if np.diff(np.log(knots)).min() < 1e-6:
            raise CureDataError(
                f"So many events share a value of {name!r} that the knots coincide: "
                f"{listing(knots, 9)}. Use a smaller df, or give knots=[...]."
            )
        return replace(spline, knots=knots)
    if outside := [knot for knot in spline.knots[1:-1] if not times[0] < knot < last]:
        raise CureDataError(
            f"The inner knots {listing(outside)} lie outside the events, which run from "
            f"{times[0]:g} to {last:g}. Move them between those, in the unit of {name!r}."
        )
    earliest = sample.time if sample.lower is None else np.minimum(sample.lower, sample.time)
    latest = earliest[sample.status > 0].max()
    if bounded and sample.background is None and latest >= spline.knots[-1]:
        raise CureDataError(
            f"A bounded spline allows no event from its last knot on, {spline.knots[-1]:g}, but "
            f"{name!r} has one at {latest:g}. Move that knot later, as to {1.1 * latest:.3g}."
        )
    return spline
