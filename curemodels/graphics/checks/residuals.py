"""Residual plots."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.nonparametric.smoothers_lowess import lowess

from curemodels.estimation.core import Array, thin
from curemodels.estimation.core.numerics import tail_sum
from curemodels.graphics import style


def cox_snell(residuals: Array, event: Array, weights: Array, whose: str, ax: Any) -> Any:
    """The Nelson-Aalen curve of the residuals, which follows the diagonal if the model is right."""
    ax = style.axes(ax, 5.0, 4.4)
    values, tie = np.unique(residuals, return_inverse=True)
    events = np.bincount(tie, weights * event)
    hazard = np.cumsum(events[events > 0] / tail_sum(np.bincount(tie, weights))[events > 0])
    x, y = (np.append(0.0, thin(v, style.MOST_POINTS)) for v in (values[events > 0], hazard))
    style.curve(ax, x, y[None], 0, steps=True, label="Nelson-Aalen")
    end = max(x[-1], y[-1])
    ax.plot([0, end], [0, end], label="Perfect fit", **style.GUIDE)
    style.legend(ax)
    return style.finish(ax, f"Cox-Snell residual{whose}", "Cumulative hazard of the residuals")


def against(
    residuals: Array, covariate: pd.Series, weights: Array, kind: str, name: str, ax: Any
) -> Any:
    """Residuals along a covariate with a smoother, or by level with their means."""
    ax = style.axes(ax)
    levels = None
    if covariate.dtype == "category" or covariate.dtype.kind == "b" or covariate.nunique() <= 4:
        x, levels = pd.factorize(covariate, sort=True)
    else:
        x = style.as_numbers(covariate)
    shown = thin(np.arange(len(x)), 3000)
    # The golden ratio spreads a level's points evenly, without any random numbers.
    jitter = 0 if levels is None else 0.5 * (np.arange(len(shown)) * 0.618034 % 1 - 0.5)
    dots = {"s": 9, "color": style.colour(0), "alpha": 0.35, "linewidths": 0}
    ax.scatter(x[shown] + jitter, residuals[shown], **dots)
    ax.axhline(0, **style.GUIDE)
    if levels is None:
        style.curve(ax, *_smooth(x, residuals, weights), 1, steps=False, label="Lowess")
    else:
        means = np.bincount(x, residuals * weights) / np.bincount(x, weights)
        ax.plot(np.arange(len(levels)), means, "D", color=style.colour(1), label="Mean")
        style.level_ticks(ax, list(levels))
    above = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "borderaxespad": 0}
    ax.legend(frameon=False, fontsize="small", **above)
    return style.finish(ax, name, f"{kind} residual")


def _smooth(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Lowess through the means of up to 1,000 slices of equal weight, so that all rows count."""
    _, tie = np.unique(x, return_inverse=True)
    y = (np.bincount(tie, y * weights) / np.bincount(tie, weights))[tie]
    order = np.argsort(x)
    x, y, weights = x[order], y[order], weights[order]
    total = np.append(0.0, np.cumsum(weights))
    edges = np.linspace(0, total[-1], min(len(x), 1000) + 1)
    x, y = (
        np.diff(np.interp(edges, total, np.append(0.0, np.cumsum(v * weights)))) / np.diff(edges)
        for v in (x, y)
    )
    with np.errstate(all="ignore"):
        line = lowess(y, x, frac=0.6, it=0)
    return line[:, 0], line[None, :, 1]
