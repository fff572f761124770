"""Predicted chances of the event against those observed."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._types import Figure
from curemodels.graphics import style
from curemodels.inference.intervals import confidence


def calibration_figure(
    table: pd.DataFrame, title: str, source: str, alpha: float, ax: Any
) -> "Figure":
    """Draw each group's point and interval, beside the diagonal. ``source`` estimated them."""
    ax, colour = style.axes(ax, 4.8, 4.8), style.colour(0)
    predicted, observed, lower, upper = table.to_numpy().T
    label = f"{source}, with {confidence(alpha)} interval"
    ax.plot(predicted, observed, "o", color=colour, markersize=5, label=label, clip_on=False)
    ax.vlines(predicted, lower, upper, color=colour, linewidth=1.2)
    # Both axes span the same chances, and only those that occur, so that rare events fill them.
    low, high = table.min(axis=None), table.max(axis=None)
    limits = np.clip(np.array([low, high]) + np.array([-0.06, 0.06]) * (high - low), 0, 1)
    ax.plot(limits, limits, label="Perfect calibration", zorder=1, **style.GUIDE)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.locator_params(nbins=6)
    ax.legend(loc="upper left" if _is_clear(table, limits) else "lower right", **style.LEGEND)
    return style.finish(ax, "Mean predicted chance", "Observed chance", title)


def _is_clear(table: pd.DataFrame, limits: np.ndarray) -> bool:
    """Whether the intervals leave more room above the diagonal than below it."""
    x, _, lower, upper = ((table - limits[0]) / np.ptp(limits)).to_numpy().T
    return bool(upper[x < 0.75].max(initial=0) <= max(1 - lower[x > 0.25].min(initial=1), 0.85))
