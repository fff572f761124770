"""Plots of predicted curves."""

from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array
from curemodels.graphics import style


class Line(NamedTuple):
    """A labelled curve: its values, then any lower and upper limits, as rows."""

    label: str | None
    table: Array


class Observed(NamedTuple):
    """An estimator without a model: its name, and each group's times and values."""

    name: str
    steps: list[tuple[Array, ...]]


def plot_lines(
    x: Array,
    lines: list[Line],
    steps: bool,
    labels: tuple[str, str],
    title: str | None,
    ax: Any,
    observed: Observed | None = None,
) -> Any:
    """Curves with bands, over each group's ``observed`` curve."""
    wide = len(lines) > 5 or max(len(line.label or "") for line in lines) > 28
    ax = style.axes(ax, 8.6 if wide else 6.4)
    for number, line in enumerate(lines):
        style.curve(ax, x, line.table, number, steps, line.label)
    dashed = {"drawstyle": "steps-post", "linewidth": 0.9, "linestyle": (0, (2, 1))}
    for number, curve in enumerate(observed.steps if observed else []):
        ax.plot(*curve, color=style.colour(number), **dashed)
    if observed:
        ax.plot([], [], color=style.GREY, label=observed.name, **dashed)
    if lines[0].label is not None:
        style.legend(ax, title, outside=wide)
    ax.margins(x=0.01)
    style.finish(ax, *labels)
    return ax


def plot_levels(levels: list[Any], table: Array, labels: tuple[str, str], ax: Any) -> Any:
    """A point and an interval for each level of a factor."""
    ax, places = style.axes(ax), np.arange(len(levels))
    ax.plot(places, table[0], "o", color=style.colour(0))
    if len(table) > 1:
        ax.vlines(places, table[-2], table[-1], color=style.colour(0), linewidth=1.6)
    style.level_ticks(ax, levels)
    style.finish(ax, *labels)
    return ax
