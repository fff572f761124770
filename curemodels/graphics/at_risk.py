"""The table of numbers at risk, under a time axis."""

from typing import Any

import numpy as np

from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Sample
from curemodels.estimation.core.kaplan_meier import at_risk
from curemodels.graphics import style

_LINE = 11.0  # points
_BESIDE = 14  # a longer label goes over its numbers, so that narrow axes keep their width


def check_countable(sample: Sample) -> None:
    """Refuse rows that are not known to be at risk or not."""
    if (sample.status == 2).any():
        raise UnsupportedError(
            "Some events are only known to lie in an interval, so the numbers at risk are not "
            "known. Leave out at_risk."
        )


def add_table(ax: Any, groups: list[tuple[str, Sample]], may_grow: bool) -> None:
    """Write each group's number at risk under the ticks; the figure grows if it may."""
    low, high = ax.get_xlim()
    ax.locator_params(axis="x", nbins=5)
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, x: float, right: float, down: float, **look: Any) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        look |= {"va": "top", "fontsize": "small", "annotation_clip": False}
        ax.annotate(text, (x, 0), (right, -down), **place, **look)

    counts = [[f"{n:.0f}" for n in at_risk(rows, rows.counts, ticks)] for _, rows in groups]
    half = 2.7 * max(len(row[0]) for row in counts)
    is_beside = max(len(label) for label, _ in groups) <= _BESIDE
    right, side = (-half - 10, "right") if is_beside else (-half, "left")
    down = 36 + _LINE * ax.get_xlabel().count("\n")
    write("At risk", ticks[0], right, down, ha=side, fontweight="bold")
    for number, ((label, _), row) in enumerate(zip(groups, counts, strict=True)):
        name, down = style.text(label, 44), down + _LINE + 2
        write(name, ticks[0], right, down, ha=side, color=style.colour(number))
        down += 0 if is_beside else _LINE * (1 + name.count("\n"))
        for tick, count in zip(ticks, row, strict=True):
            write(count, tick, 0, down, ha="center")
    if may_grow:
        ax.figure.set_figheight(ax.figure.get_figheight() + (down - 24) / 72)
    elif engine := (figure := ax.figure.figure).get_layout_engine():
        engine.execute(figure)  # the axes shrink, which the legend must know
