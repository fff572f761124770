"""Kaplan-Meier curves by group."""

from typing import TYPE_CHECKING, Any

import numpy as np

from curemodels._types import ColumnLike, Data, Namespace
from curemodels.estimation.core import Array, Sample, thin
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.formula.groups import formula_groups, read_right_censored, split
from curemodels.graphics import style
from curemodels.inference.intervals import critical_value, wald

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def steps(sample: Sample) -> tuple[Array, Array, Array]:
    """The times, values and errors of a curve, from the start of follow-up to its end."""
    curve = kaplan_meier(sample)
    kept = thin(np.arange(len(curve.times)), style.MOST_POINTS)
    survival, se = np.append(1.0, curve.survival[kept]), np.append(0.0, curve.se[kept])
    times = np.concatenate([[min(sample.time[0], 0.0)], curve.times[kept], sample.time[-1:]])
    return times, np.append(survival, survival[-1]), np.append(se, se[-1])


def plot_km(
    formula: str,
    data: Data,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
    *,
    at_risk: bool = True,
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    eval_env: Namespace = 0,
    weight_type: str = "frequency",
) -> "Figure":
    """Draw Kaplan-Meier curves with bands, censoring marks, the plateau and numbers at risk.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ groups"``, or ``~ 1`` for everyone.
    data : DataFrame or dict
        The table.
    alpha : float
        One minus the confidence level of the pointwise bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    at_risk : bool
        Print the numbers at risk below the axis.
    subset, weights, eval_env, weight_type
        As in ``from_formula``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    z = critical_value(alpha)
    dataset = read_right_censored(
        "plot_km", formula, data, subset=subset, weights=weights, eval_env=eval_env
    ).weighted_as(weight_type)
    everyone, columns = dataset.sorted(), formula_groups(dataset)
    groups = split(everyone, columns)
    lines = sum(style.text(label, 28).count("\n") + 1 for label, _ in groups)
    wide = max(len(label) for label, _ in groups) > 12 or len(groups) > 5
    ax = style.axes(ax, 9.5 if wide else 6.8, 4.2 + (0.3 + 0.19 * lines) * at_risk)
    for number, (label, sample) in enumerate(groups):
        times, survival, se = steps(sample)
        table = np.array([survival, *wald(survival, se, z, "loglog")])
        style.curve(
            ax, times, table, number, steps=True, label=f"{label} (plateau {survival[-1]:.2f})"
        )
        colour, marks = style.colour(number), thin(np.unique(sample.time[sample.status == 0]), 300)
        ax.plot(
            marks, kaplan_meier(sample)(marks), "|", color=colour, markersize=6, markeredgewidth=0.7
        )
        ax.hlines(survival[-1], 0, everyone.time[-1], color=colour, linestyle=":", linewidth=1)
    ax.set(xlim=(0, 1.02 * everyone.time[-1] or 1), ylim=(0, 1.02))
    style.legend(ax, ", ".join(columns) if len(columns) == 1 else None, outside=wide)
    if at_risk:
        _numbers_at_risk(ax, groups)
    return style.finish(
        ax, dataset.response.names[0] + " (days)" * dataset.response.in_days, "Survival"
    )


def _numbers_at_risk(ax: Any, groups: list[tuple[str, Sample]]) -> None:
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    ax.set_xticks(ticks)

    def write(text: str, x: float, right: float, down: float, **look: Any) -> None:
        place = {
            "xycoords": ("data", "axes fraction"),
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        ax.annotate(text, (x, 0), (right, -down), va="top", fontsize="small", **place, **look)

    margin = -12 - 3 * max(len(f"{sample.counts.sum():.0f}") for _, sample in groups)
    write("At risk", 0, margin, 34, ha="right", fontweight="bold")
    down = 48.0
    for number, (label, sample) in enumerate(groups):
        name, colour = style.text(label, 28), style.colour(number)
        write(name, 0, margin, down, ha="right", color=colour)
        for tick in ticks:
            count = sample.counts[sample.time >= tick].sum()
            write(f"{count:.0f}", tick, 0, down, ha="center", color=colour)
        down += 13 + 10 * name.count("\n")
