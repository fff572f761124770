"""Plots of predicted curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Sample
from curemodels.graphics import style
from curemodels.graphics.at_risk import add_table


class Line(NamedTuple):
    """A labelled curve: its values, then any lower and upper limits, as rows."""

    label: str | None
    table: Array


class Observed(NamedTuple):
    """An estimator without a model: its name, and each group's times and values."""

    name: str
    steps: Sequence[tuple[Array, ...]]


def plot_lines(
    x: Array,
    lines: list[Line],
    steps: bool,
    labels: tuple[str, str],
    title: str | None,
    ax: Any,
    observed: Observed | None = None,
    limits: tuple[float, float | None] | None = None,
    counted: list[tuple[str, Sample]] | None = None,
    table_times: Array | None = None,
    end: float | None = None,
) -> Any:
    """Curves with bands, over each group's ``observed`` curve and the numbers ``counted``.

    The axis stops at ``end``, however far the observed curves and the table's times reach.
    """
    is_new = ax is None
    ax = style.axes(ax, *size_for([line.label or "" for line in lines]))
    for number, line in enumerate(lines):
        style.curve(ax, x, line.table, number, steps, line.label)
    if observed:
        for number, curve in enumerate(observed.steps):
            ax.plot(*curve, **style.thin_pen(number))
        ax.plot([], [], color=style.GREY, linewidth=0.8, label=observed.name)
    ax.margins(x=0.01)
    if limits:
        ax.set_ylim(*limits)
    style.finish(ax, *labels)
    if counted:
        add_table(ax, counted, is_new, table_times)
    if end is not None:
        ax.set_xlim(x[0] - 0.01 * (end - x[0]), end)
    if lines[0].label is not None:
        style.legend(ax, title)
    return ax


def size_for(labels: list[str]) -> tuple[float, float]:
    """The inches of a figure whose legend has these labels."""
    if len(labels) >= style.MOST_IN_LEGEND:
        return 8.6, 4.2
    return 6.4, 4.2 + 0.25 * len(labels) * (max(map(len, labels)) > 28)


def plot_levels(levels: list[Any], table: Array, labels: tuple[str, str], ax: Any) -> Any:
    """A point and an interval for each level of a factor."""
    ax, places = style.axes(ax), np.arange(len(levels))
    ax.plot(places, table[0], "o", color=style.colour(0))
    if len(table) > 1:
        ax.vlines(places, table[-2], table[-1], color=style.colour(0), linewidth=1.6)
    style.level_ticks(ax, levels)
    style.finish(ax, *labels)
    return ax
