"""What all figures share. Nothing here touches matplotlib's settings."""

import sys
import textwrap
import traceback
from functools import partial
from typing import Any

import numpy as np

from curemodels.estimation.core import Array

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES: list[Any] = ["-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)), (0, (9, 2))]
_DASHES += [(0, (5, 1.2, 1, 1.2, 1, 1.2)), (0, (2.5, 2.5))]
MARKERS = "os^Dv<>PX*ph"
_INLINE = "matplotlib_inline.backend_inline"
GREY = "#666666"
GUIDE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}  # a line to judge by
MOST_POINTS = 2000
MOST_IN_LEGEND = 6
LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "handlelength": 3,
}


def colour(number: int) -> str:
    """The colour of a group."""
    return _COLOURS[number % len(_COLOURS)]


def marker(number: int) -> str:
    """The mark of a group."""
    return MARKERS[number % len(MARKERS)]


def pen(number: int) -> dict[str, Any]:
    """The line of a group, which its dashes set apart in greyscale too."""
    dashes = _DASHES[(number + number // len(_COLOURS)) % len(_DASHES)]  # no pair comes twice
    return {"color": colour(number), "linestyle": dashes, "linewidth": 1.7}


def thin_pen(number: int, drawstyle: str = "steps-post") -> dict[str, Any]:
    """The line of a group's curve without a model."""
    return {**pen(number), "linewidth": 0.8, "drawstyle": drawstyle}


def rounded(value: Any, column: Any) -> Any:
    """A decimal number, without the digits that are tiny beside its column's spread."""
    if not isinstance(value, float) or not (spread := column.std()) > 0:
        return value
    return round(float(value), 2 - int(np.floor(np.log10(spread)))) + 0.0


def text(label: Any, width: int = 44) -> str:
    """A label that is wrapped, and that matplotlib will neither read as mathematics nor hide."""
    lines = [part for line in str(label).split("\n") for part in textwrap.wrap(line, width)]
    wrapped = "\n".join(lines).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def show_once(figure: Any) -> None:
    """Keep a notebook from showing the figure twice. Outside a notebook it is left as it is.

    The inline backend shows a cell's new figures when the cell ends, and IPython also shows the
    cell's value. The value gives way, so that several figures keep their order.
    """
    if _INLINE in sys.modules:
        vars(figure).setdefault("_ipython_display_", partial(_display, figure))


def _display(figure: Any) -> None:
    from matplotlib import pyplot

    show = getattr(sys.modules.get(_INLINE), "show", None)
    is_queued = figure in getattr(show, "_to_draw", ()) and pyplot.fignum_exists(figure.number)
    # A call of display(figure) must show it there and then.
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    if not (is_queued and "compute_format_data" in callers):
        raise NotImplementedError  # IPython's signal to display it in the usual way


def new_figure(width: float = 6.4, height: float = 4.2) -> Any:
    """An empty figure."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    show_once(figure)
    return figure


def axes(ax: Any, width: float = 6.4, height: float = 4.2) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return new_figure(width, height).add_subplot()
    show_once(ax.figure.figure)
    return ax


def finish(ax: Any, xlabel: str, ylabel: str, title: str | None = None) -> Any:
    """Label the axes, and return their figure."""
    ax.set_xlabel(text(xlabel, 44))
    ax.set_ylabel(text(ylabel, 36))
    if title:
        ax.set_title(text(title, 56), loc="left", fontsize="medium")
    show_once(ax.figure.figure)
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure


def inches(ax: Any) -> float:
    """The width of the axes."""
    return float(ax.get_window_extent().width / ax.figure.figure.dpi)


def legend(ax: Any, title: str | None = None, outside: bool = False, loc: str = "best") -> None:
    """A legend where it covers no curve: within the axes, over them, or if long beside them."""
    labels = ax.get_legend_handles_labels()[1]
    title = None if not title or text(title) in labels[0] else text(title, 24)
    look = {**LEGEND, "title": title}
    if outside or (len(labels) > MOST_IN_LEGEND and inches(ax) > 4.5):
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), ncols=1 + len(labels) // 18, **look)
        return
    longest = max(map(len, labels))
    if longest <= 28:
        box = ax.legend(loc=loc, **look).get_window_extent()
        paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
        if not any(len(path) and path.intersects_bbox(box, filled=False) for path in paths):
            return
    columns = max(1, int(inches(ax) / (0.7 + 0.06 * min(longest, 36))))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=columns, **look)


def room_for_legend(ax: Any) -> float | None:
    """The points by which a title must be raised over a legend that lies above the axes."""
    if (box := ax.get_legend()) is None:
        return None
    above = box.get_window_extent().y1 - ax.get_window_extent().y1
    return 4 + 72 * above / ax.figure.figure.dpi if above > 0 else None


def curve(
    ax: Any, x: Array, table: Array, number: int, steps: bool, label: str | None = None
) -> None:
    """A line, with a band if ``table`` has lower and upper limits after the estimate."""
    table = np.where(np.isfinite(table), table, np.nan)
    name = {} if label is None else {"label": text(label, 36)}
    ax.plot(x, table[0], drawstyle="steps-post" if steps else "default", **pen(number), **name)
    if len(table) > 1:
        limits = table[-2:]
        if steps:  # matplotlib's own steps would drop the one before an infinite value
            x, limits = np.repeat(x, 2)[1:], np.repeat(limits, 2, axis=1)[:, :-1]
        ax.fill_between(x, *limits, color=colour(number), alpha=0.16, linewidth=0)


def log_time(ax: Any, first: float, last: float) -> None:
    """Make the time axis logarithmic, with plain numbers at its ticks."""
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.set_xlim(first, last)
    decades = np.log10(last / first)
    rounds = (1,) if decades > 3.5 else (1, 3) if decades > 2 else (1, 2, 5)
    locator = ticker.LogLocator(subs=rounds, numticks=9) if decades > 1 else ticker.MaxNLocator(5)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def level_ticks(ax: Any, levels: list[Any]) -> None:
    """Name the positions 0, 1, ... of the horizontal axis."""
    crowded = len(levels) > 6
    labels = [text(level, 24 if crowded else 54 // max(len(levels), 3)) for level in levels]
    rotation, size = (90, "small") if crowded else (0, None)
    ax.set_xticks(range(len(levels)), labels, rotation=rotation, fontsize=size)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def as_numbers(column: Any) -> Array:
    """A numeric column as floats; durations in days."""
    if column.dtype.kind == "m":
        column = column / np.timedelta64(1, "D")
    return np.asarray(column.to_numpy(dtype=float))
