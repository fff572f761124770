"""Plots of predicted curves."""

from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample
from curemodels.graphics import style
from curemodels.graphics.at_risk import add_table
from curemodels.graphics.observed import Observed, draw_boxes
from curemodels.prediction.requests import QUANTITIES

_RARE = 0.2  # a chance that moves less than this would look flat on an axis from 0 to 1


class Line(NamedTuple):
    """A labelled curve: its values, then any lower and upper limits, as rows."""

    label: str | None
    table: Array


class Heights:
    """What is drawn on a vertical axis, from which its limits follow.

    ``origin`` is the value of a chance while nobody has the event, and None for a rate.
    """

    def __init__(self, ax: Any, origin: float | None, top: float = 1.02) -> None:
        self._ax, self._origin, self._top = ax, origin, top
        self._earlier = ax.get_ylim() if ax.lines else ()
        self._curves, self._others = [np.empty(0)], [np.empty(0)]

    def add(self, curve: Array, *others: Array) -> None:
        """Note a curve, which must be in view, and limits or rough curves, which may leave it."""
        self._curves.append(np.ravel(curve))
        self._others += map(np.ravel, others)

    def apply(self) -> None:
        """Set the limits: 0 to 1 for a chance, unless events are rare."""
        origin, sign = self._origin or 0.0, -1 if self._origin else 1
        curves, others = (sign * (np.concatenate(v) - origin) for v in (self._curves, self._others))
        reach, others = curves[np.isfinite(curves)].max(initial=0.0), others[np.isfinite(others)]
        if reach == 0 or (self._origin is not None and reach > _RARE):
            self._ax.set_ylim(0, None if self._origin is None else self._top)
            return
        far = 1.05 * np.clip(others.max(initial=0.0), reach, 2 * reach)
        # Net survival can pass 1; and a curve along the top of the axes needs room for its line.
        near = np.clip(others.min(initial=0.0), -reach, -0.02 * far * origin)
        ends = (origin + sign * near, origin + sign * far, *self._earlier)
        self._ax.set_ylim(min(ends), max(ends))
        if hasattr(formatter := self._ax.yaxis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)


def height_origin(which: str) -> float | None:
    """The ``origin`` of `Heights` for a kind of prediction."""
    return float(which not in ("failure", "uncured")) if QUANTITIES[which].is_chance else None


def plot_lines(
    x: Array,
    lines: list[Line],
    steps: bool,
    labels: tuple[str, str],
    title: str | None,
    ax: Any,
    observed: Observed | None = None,
    which: str | None = None,
    counted: list[tuple[str, Sample]] | None = None,
    table_times: Array | None = None,
    end: float | None = None,
) -> Any:
    """Curves with bands, over each group's ``observed`` curve and the numbers ``counted``.

    The axis stops at ``end``, however far the observed curves and the table's times reach.
    The vertical axis suits ``which``.
    """
    is_new = ax is None
    ax = style.axes(ax, *size_for([line.label or "" for line in lines]))
    heights = _heights(ax, which) if which else None
    for number, line in enumerate(lines):
        style.curve(ax, x, line.table, number, steps, line.label)
    seen = []
    if observed:
        for number, (times, values) in enumerate(observed.curves):
            ax.plot(times, values, **style.thin_pen(number, observed.drawstyle))
            seen.append(values if end is None else values[times <= end])
        ax.plot([], [], color=style.GREY, linewidth=0.8, label=observed.name)
        for number, boxes in enumerate(observed.boxes):
            draw_boxes(ax, boxes, style.colour(number), not number)
    ax.margins(x=0.01)
    if heights:
        tables = np.hstack([line.table for line in lines])
        heights.add(tables[0], tables[2:], *seen)
        heights.apply()
    style.finish(ax, *labels)
    if counted:
        add_table(ax, counted, is_new, table_times)
    if end is not None:
        ax.set_xlim(x[0] - 0.01 * (end - x[0]), end)
    if lines[0].label is not None:
        style.legend(ax, title)
    return ax


def _heights(ax: Any, which: str) -> Heights:
    return Heights(ax, height_origin(which), 1.02 if QUANTITIES[which].axis else 1.0)


def size_for(labels: list[str]) -> tuple[float, float]:
    """The inches of a figure whose legend has these labels."""
    if len(labels) >= style.MOST_IN_LEGEND:
        return 8.6, 4.2
    return 6.4, 4.2 + 0.25 * len(labels) * (max(map(len, labels)) > 28)


def plot_levels(
    levels: list[Any],
    lines: list[Line],
    labels: tuple[str, str],
    title: str | None,
    ax: Any,
    which: str,
) -> Any:
    """A point and an interval for each level of a factor, with the lines' points side by side."""
    ax = style.axes(ax, *size_for([line.label or "" for line in lines]))
    heights, gap = _heights(ax, which), min(0.15, 0.7 / len(lines))
    for number, (label, table) in enumerate(lines):
        places = np.arange(len(levels)) + gap * (number - (len(lines) - 1) / 2)
        colour, name = style.colour(number), None if label is None else style.text(label, 36)
        ax.plot(places, table[0], style.marker(number), color=colour, label=name)
        if len(table) > 1:
            ax.vlines(places, table[-2], table[-1], color=colour, linewidth=1.6)
        heights.add(table[0], table[2:])
    heights.apply()
    style.level_ticks(ax, levels)
    style.finish(ax, *labels)
    if lines[0].label is not None:
        style.legend(ax, title, outside=True)  # within the axes it could hide an interval
    return ax
