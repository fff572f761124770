"""Kaplan-Meier curves by group."""

from typing import TYPE_CHECKING

import numpy as np

from curemodels._errors import warn
from curemodels._types import UNSTATED, ColumnLike, Data, Namespace, Times
from curemodels.estimation.core import Array, Sample, thin
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.formula.groups import formula_groups, read_right_censored, split
from curemodels.formula.threshold import read_times
from curemodels.graphics import style
from curemodels.graphics.at_risk import add_table, read_at_risk
from curemodels.graphics.curves import size_for
from curemodels.graphics.labels import bare_name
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
    at_risk: bool | Times = True,
    subset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    eval_env: Namespace = 0,
    weight_type: str = UNSTATED,
) -> "Figure":
    """Draw Kaplan-Meier curves with bands, censoring marks, their last level and numbers at risk.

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
    at_risk : bool or array_like
        Print the numbers at risk under the ticks, which they follow; or at these times.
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
    for doubt in dataset.weight_doubts(weight_type):
        warn(doubt)
    response = dataset.response
    has_table, table_times = read_at_risk(
        at_risk, lambda times: read_times(times, "at_risk", response.names[-2], response.in_days)
    )
    everyone, columns = dataset.sorted(), formula_groups(dataset)
    plain = {bare_name(name): column for name, column in columns.items()}
    columns = plain if len(plain) == len(columns) else columns
    groups = split(everyone, columns)
    is_new = ax is None
    ax = style.axes(ax, *size_for([f"{label} (ends at 0.00)" for label, _ in groups]))
    for number, (label, sample) in enumerate(groups):
        times, survival, se = steps(sample)
        table = np.array([survival, *wald(survival, se, z, "loglog")])
        style.curve(ax, times, table, number, True, f"{label} (ends at {survival[-1]:.2f})")
        colour, marks = style.colour(number), thin(np.unique(sample.time[sample.status == 0]), 300)
        heights = kaplan_meier(sample)(marks)
        ax.plot(marks, heights, "|", color=colour, markersize=6, markeredgewidth=0.7)
        ax.hlines(survival[-1], 0, everyone.time[-1], color=colour, linestyle=":", linewidth=0.7)
    ax.set(xlim=(0, 1.02 * everyone.time[-1] or 1), ylim=(0, 1.02))
    unit = " (days)" if response.in_days else ""
    figure = style.finish(ax, response.names[-2] + unit, "Survival")
    if has_table:
        add_table(ax, groups, is_new, table_times)
    style.legend(ax, ", ".join(columns) if len(columns) == 1 else None)
    return figure
