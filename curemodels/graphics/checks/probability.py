"""Probability paper: the axes on which a family's distribution function is a straight line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from curemodels._capabilities import refusal
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.graphics import style
from curemodels.graphics.curves import size_for
from curemodels.graphics.grouping import groups_by
from curemodels.graphics.observed import draw_boxes, net_or_crude, open_boxes
from curemodels.graphics.predictions import group_curves
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value, wald
from curemodels.prediction.requests import request_for

_MOST_POINTS = 150
# Percentages for the ticks, with the roundest first, since those that crowd others are left out.
_TICKS = [50, 10, 90, 1, 99, 0.1, 99.9, 0.01, 99.99, 1e-3, 1e-4, 1e-5, 25, 75, 5, 2, 0.5, 0.2]
_TICKS += [0.05, 0.02, 0.005, 0.002]


class Paper(NamedTuple):
    """A family's name, and the height at which it draws a chance."""

    name: str
    height: Callable[[Array], Array]


_WEIBULL = Paper("Weibull", lambda chance: np.log(-np.log1p(-chance)))
_PAPERS = {
    distributions.Exponential: _WEIBULL,
    distributions.Weibull: _WEIBULL,
    distributions.LogNormal: Paper("Lognormal", special.ndtri),
    distributions.LogLogistic: Paper("Log-logistic", special.logit),
}


def probability_figure(fit: Fit, by: str | None, alpha: float, ax: Any) -> Any:
    """Draw each group's observed curve and mean fitted curve on the family's paper."""
    fit.require("probability plot", "plot_probability()")
    model, z = fit.estimator, critical_value(alpha)
    assert isinstance(model, Parametric)
    # A spline takes the paper on which it would be straight without inner knots.
    paper = _PAPERS.get(type(getattr(model.dist, "line", model.dist)))
    if paper is None or model.dist.is_bounded:
        raise refusal("probability paper")
    found = groups_by(fit, by)
    names = [name for name, _ in found]
    is_inexact = fit.rows.has_intervals
    if is_inexact and (fit.rows.entry is not None or fit.study.has_background):
        raise refusal("km")
    events = fit.rows.time[(fit.rows.status > 0) & (fit.rows.time > 0)]
    times = np.geomspace(events[0] / 1.1, events[-1] * 1.1, 100)
    entries = [0.0 if rows.entry is None else rows.entry.min() for _, rows in found]
    request = request_for(fit, "survival", np.concatenate([times, entries, [np.inf]]))
    fitted = group_curves(fit, request, by, names).values()

    def height(survival: Array, cure: float) -> Array:
        return _height(paper, model.kind, survival, cure)

    ax, drawn, bands = style.axes(ax, *size_for(names)), [], []
    for number, ((name, rows), curve) in enumerate(zip(found, fitted, strict=True)):
        line = height(curve[: len(times)], curve[-1])
        style.curve(ax, times, line[None], number, False, name if by else "Model")
        at, table = _observed(fit, rows, z)
        # The data say nothing of the time before the first entry, so the fit fills it in.
        points, *limits = height(table * curve[len(times) + number], curve[-1])
        is_shown = np.isfinite(points)
        look = {"color": style.colour(number), "markersize": 3, "markerfacecolor": "none"}
        ax.plot(at[is_shown], points[is_shown], style.marker(number), markeredgewidth=0.7, **look)
        drawn += [points[is_shown], line[np.isfinite(line) & (times <= at.max(initial=0))]]
        bands.append((at, limits))
        if is_inexact:
            boxes = open_boxes(rows)
            boxes[2:] = height(boxes[2:], curve[-1])
            draw_boxes(ax, boxes, style.colour(number), number == len(found) - 1)
    heights = np.concatenate(drawn)
    low, high = heights.min() - 0.3, heights.max() + 0.3
    for number, (at, limits) in enumerate(bands):  # a limit that is off the paper runs to its edge
        edges = np.clip(limits, low, high)
        ax.fill_between(at, *edges, color=style.colour(number), alpha=0.12, linewidth=0)
    is_net = fit.study.has_background
    estimator = "Pohar Perme" if is_net else "Turnbull" if is_inexact else "Kaplan-Meier"
    ax.plot([], [], "o", **look | {"color": style.GREY}, label=estimator)
    style.log_time(ax, times[0], times[-1])
    _percent_ticks(ax, paper, low, high)
    whose = {"mixture": " if uncured", "promotion": " per cause"}.get(model.kind, "")
    label = f"{'Net chance' if is_net else 'Chance'} of the event{whose} (%)"
    figure = style.finish(ax, fit.study.time_label, label, f"{paper.name} paper")
    style.legend(ax, by)
    return figure


@quiet
def _height(paper: Paper, kind: str, survival: Array, cure: float) -> Array:
    """Where survival lies on the paper once cure is taken out; infinite if it is off the paper."""
    chance = np.log(survival) / np.log(cure) if kind == "promotion" else (1 - survival) / (1 - cure)
    return paper.height(chance.clip(0, 1))


def _observed(fit: Fit, rows: Sample, z: float) -> tuple[Array, Array]:
    """Some event times, and there the middle of the curve's step and its limits."""
    curve, times = net_or_crude(fit, rows), rows.event_times
    times = times if curve.opens is None else curve.times
    if len(times) > _MOST_POINTS:  # the paper stretches both tails
        ranks = special.expit(np.linspace(-1, 1, _MOST_POINTS) * np.log(len(times))) * len(times)
        times = times[np.unique([0, *ranks.astype(int), len(times) - 1])]
    after, se = curve(times), curve.se[np.searchsorted(curve.times, times)]
    limits = wald(after, se, z, "log" if fit.study.has_background else "loglog")
    middle = (curve.before(times) + after) / 2
    if curve.opens is not None:  # after a fall within an interval, only the level reached is known
        middle = np.where(curve.opens[np.searchsorted(curve.times, times)] < times, after, middle)
    return times, np.array([middle, *limits])


def _percent_ticks(ax: Any, paper: Paper, low: float, high: float) -> None:
    ticks: dict[float, str] = {}
    for percent, height in zip(_TICKS, paper.height(np.array(_TICKS) / 100), strict=True):
        if low <= height <= high and all(abs(height - t) > (high - low) / 16 for t in ticks):
            ticks[height] = np.format_float_positional(percent, trim="-")
    ax.set_yticks(sorted(ticks), [ticks[height] for height in sorted(ticks)])
    ax.set_ylim(low, high)
    ax.grid(color="#E5E5E5", linewidth=0.6)
    ax.set_axisbelow(True)
