"""Numbers at risk that keep up with their axis. It imports matplotlib, so it is loaded late."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import Bbox

from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.kaplan_meier import at_risk


def _in_view(axis: Any, times: Any) -> Array:
    """The times between the limits of an axis."""
    low, high = sorted(axis.get_view_interval())
    # A tick at 3 * 0.1 must count those who leave at 0.3.
    times, slack = np.array([float(f"{time:.14g}") for time in times]), 1e-10 * (high - low)
    return np.asarray(times[(low - slack <= times) & (times <= high + slack)])


class FewTicks(AutoLocator):
    """Round times within the limits, far enough apart for the numbers under them."""

    def __init__(self) -> None:
        super().__init__()
        self.set_params(nbins=5)

    def __call__(self) -> Any:
        """The ticks."""
        return _in_view(self.axis, super().__call__())


def write(ax: Any, text: str, right: float, down: float, **look: Any) -> Any:
    """Small text, so many points from the lower left corner of the axes."""
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "annotation_clip": False}
    return ax.annotate(text, (0, 0), (right, -down), va="top", fontsize="small", **place | look)


class RiskRow(Artist):
    """One group's numbers at risk, at the given times or else under the ticks.

    matplotlib announces no change of ticks, so the row looks at them whenever it is measured or
    drawn. Its cells are ordinary texts of the axes, which the user can restyle.
    """

    zorder = 0  # before the texts, so that they are up to date when their turn comes

    def __init__(self, ax: Any, rows: Sample, times: Array | None, down: float) -> None:
        super().__init__()
        self._ax, self._rows, self._times, self._down = ax, rows, times, down
        self._cells: list[Any] = []
        self._counted: Array | None = None
        ax.add_artist(self)
        self.set_clip_on(False)
        self._refresh()

    def _refresh(self) -> list[Any]:
        """Bring the cells up to date, and return those that had to be added."""
        axis, rows, before = self._ax.xaxis, self._rows, len(self._cells)
        times = _in_view(axis, axis.get_majorticklocs() if self._times is None else self._times)
        if rows.time[0] >= 0:
            times = times[times >= 0]
        if self._counted is not None and np.array_equal(times, self._counted):
            return []
        self._counted = times
        look = {"xycoords": ("data", "axes fraction"), "ha": "center", "in_layout": False}
        for _ in range(before, len(times)):
            self._cells.append(write(self._ax, "", 0, self._down, **look))
            self._cells[-1].update_from(self._cells[0])
        counts = at_risk(rows, rows.counts, times)
        for cell, time, count in zip(self._cells, times, counts, strict=False):
            cell.xy = (time, 0)
            cell.set(text=f"{count:.0f}", visible=True)
        for spare in self._cells[len(times) :]:
            spare.set(text="", visible=False)
        return self._cells[before:]

    def get_tightbbox(self, renderer: Any = None) -> Bbox | None:
        """The room that the layout must leave."""
        self._refresh()
        boxes = [cell.get_window_extent(renderer) for cell in self._cells if cell.get_visible()]
        return Bbox.union(boxes) if boxes else None

    def draw(self, renderer: Any) -> None:
        """Draw the new cells. The axes listed their texts before these were made."""
        for cell in self._refresh():
            cell.draw(renderer)
