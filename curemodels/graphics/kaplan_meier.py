"""Kaplan-Meier curves by group."""

from typing import Any

import numpy as np

from curemodels._capabilities import Traits
from curemodels._errors import CureDataError, check_choice, warn
from curemodels._types import UNSTATED, Axes, ColumnLike, Data, Figure, Namespace, Times
from curemodels.diagnostics.without_model import checked_rows
from curemodels.estimation.core import Array, Sample
from curemodels.estimation.core.kaplan_meier import at_risk as count_at_risk
from curemodels.estimation.smooth_hazard import FEWEST_AT_RISK, FEWEST_EVENTS, smooth_hazard
from curemodels.estimation.stepwise.visits.turnbull import turnbull
from curemodels.formula import reading
from curemodels.formula.groups import formula_groups, split
from curemodels.formula.threshold import read_times
from curemodels.graphics import style
from curemodels.graphics.at_risk import add_table, read_at_risk
from curemodels.graphics.curves import Heights, height_origin, size_for
from curemodels.graphics.labels import bare_name
from curemodels.graphics.observed import (
    boxes_on_scale,
    check_bandwidth,
    draw_boxes,
    on_scale,
    steps,
)
from curemodels.inference.intervals import critical_value, wald
from curemodels.prediction.requests import QUANTITIES

_LABELS = {which: QUANTITIES[which].axis for which in ("survival", "failure", "cumhaz", "hazard")}
_LABELS["loglog"] = "log(−log survival)"
_MOST_MARKS = 200  # more would merge into a bar
_THINNED_MARKS = 50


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
    which: str = "survival",
    bandwidth: float | None = None,
    subject: ColumnLike | None = None,
    entry: ColumnLike | None = None,
) -> "Figure":
    """Draw Kaplan-Meier curves with bands, censoring marks, their last level and numbers at risk.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ groups"``, or ``~ 1`` for everyone. With late entry or episodes,
        ``Surv(start, stop, event)``; each row is then at risk in its own group from its start.
        ``Surv(left, right, type="interval")`` gives Turnbull's curve, hatched wherever it is
        not determined. Such data have no numbers at risk, and no smoothed hazard.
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
    which : {"survival", "failure", "cumhaz", "loglog", "hazard"}
        The curve; one minus it; minus its logarithm; the logarithm of that, against log time; or
        a smoothed hazard, from the first event for as long as ten subjects are at risk.
    bandwidth : float, optional
        Half the width of the hazard's window, in the unit of the time axis. By default it follows
        the spread and number of each group's events. A window widens where it holds few events.
    subject, entry : str or array_like, optional
        As in ``from_formula``. Episodes need them only if they start before the subject came into
        view.

    Returns
    -------
    matplotlib.figure.Figure
    """
    z = critical_value(alpha)
    check_choice("which", which, _LABELS)
    check_bandwidth(bandwidth, which == "hazard", "which='hazard'")
    rows_of: dict[str, Any] = {"subset": subset, "weights": weights, "eval_env": eval_env}
    dataset = reading.from_formula(formula, data, "single", subject=subject, entry=entry, **rows_of)
    dataset = checked_rows(dataset, weight_type, "plot_km")
    if changing := dataset.changing:
        raise CureDataError(
            f"{changing[0]!r} changes between episodes, so it makes no groups of subjects. Use a "
            "column that is fixed from the start; or leave out subject= and entry=, and give only "
            "the time at risk, so that each episode counts in its own group."
        )
    response = dataset.response
    has_table, table_times = read_at_risk(
        at_risk, lambda times: read_times(times, "at_risk", response.names[-2], response.in_days)
    )
    everyone, columns = dataset.sorted(), formula_groups(dataset)
    if everyone.has_intervals:
        if table_times is not None and has_table:
            Traits("plot_km", frozenset({"inexact times"})).require("at_risk")
        if which == "hazard":
            raise CureDataError(
                "A smoothed hazard needs the time of each event, and some are only known to lie "
                "in an interval. Use which='cumhaz', whose slope is the hazard."
            )
        has_table = False
    events = everyone.time[(everyone.status > 0) & (everyone.time > 0)]
    plain = {bare_name(name): column for name, column in columns.items()}
    columns = plain if len(plain) == len(columns) else columns
    groups = split(everyone, columns)
    is_new, size = ax is None, size_for([f"{label} (ends at 0.00)" for label, _ in groups])
    end = 1.02 * everyone.time[-1] or 1
    if which == "hazard":
        ax = _draw_hazards(groups, bandwidth, z, response.names[-1], ax, size)
    elif which == "loglog" and not len(events):
        raise CureDataError(
            f"{response.names[-1]!r} has no events after time 0, so there is no curve against log "
            "time. Use which='survival'."
        )
    else:
        _draw_steps(groups, which, z, everyone.time[-1], ax := style.axes(ax, *size))
    if which == "loglog":
        style.log_time(ax, events[0] / 1.1, 1.1 * end)
    else:
        ax.set_xlim(0, end)
    unit = " (days)" if response.in_days else ""
    name = "Time" if response.type == "interval" else response.names[-2]
    figure = style.finish(ax, name + unit, _LABELS[which])
    if has_table:
        add_table(ax, groups, is_new, table_times)
    # Over rising curves lie the dotted levels, which matplotlib does not see as in the way.
    place = "lower right" if which == "failure" else "best"
    style.legend(ax, ", ".join(columns) if len(columns) == 1 else None, loc=place)
    return figure


def _draw_steps(
    groups: list[tuple[str, Sample]], which: str, z: float, end: float, ax: Any
) -> None:
    """Kaplan-Meier's or Turnbull's curves on the scale of ``which``."""
    heights = None if which == "loglog" else Heights(ax, height_origin(which))
    for number, (label, sample) in enumerate(groups):
        times, survival, se = steps(sample, for_log_time=which == "loglog")
        if sample.entry is not None:
            _warn_of_early_end(label, sample, times[survival == 0])
        lower, upper = wald(survival, se, z, "loglog")
        # Between two close falls the limits flare, but survival cannot rise.
        if sample.has_intervals:
            lower, upper = np.fmax.accumulate(lower[::-1])[::-1], np.fmin.accumulate(upper)
        table = on_scale(which, np.array([survival, lower, upper]))
        colour, last = style.colour(number), table[0, -1]
        is_chance = which in ("survival", "failure")
        name = f"{label} (ends at {last:.{_decimals(survival[-1])}f})" if is_chance else label
        shown = (times > 0) | (which != "loglog")
        style.curve(ax, times[shown], table[:, shown], number, True, name)
        if sample.has_intervals:
            draw_boxes(ax, boxes_on_scale(which, sample), colour, number == len(groups) - 1)
        marks = _censoring_marks(sample, end)
        levels = on_scale(which, turnbull(sample)(marks))
        ax.plot(marks, levels, "|", color=colour, markersize=6, markeredgewidth=0.7)
        if is_chance:
            ax.hlines(last, 0, end, color=colour, linestyle=":", linewidth=0.7)
        if heights:  # one event among the last few must not flatten the rest of a rare curve
            counts = count_at_risk(sample, sample.counts, times)
            is_firm = counts >= min(FEWEST_AT_RISK, counts.max() / 100)
            heights.add(table[0, is_firm], table)
    if heights:
        heights.apply()


def _decimals(survival: float) -> int:
    """Enough to show two digits of a small chance of the event."""
    return 2 if survival == 1 else max(2, 1 - int(np.floor(np.log10(1 - survival) + 1e-9)))


def _warn_of_early_end(label: str, sample: Sample, times_at_zero: Array) -> None:
    if len(times_at_zero) and times_at_zero[0] < sample.time[-1]:
        time = np.format_float_positional(times_at_zero[0], trim="-")
        warn(
            f"In the group {label!r}, all who were at risk at time {time} had the event, so the "
            "curve stays at zero survival whatever became of later entrants. Start it later: keep "
            "the rows that stop after that time, and raise earlier starts to it."
        )


def _censoring_marks(sample: Sample, end: float) -> Array:
    """The times of censoring; if there are many, the first in each slice of the time axis."""
    times, leaving = np.unique(sample.time[sample.status == 0], return_counts=True)
    if sample.entry is not None:  # an episode that another continues ends in no censoring
        entries = np.sort(sample.entry)
        times = times[
            leaving > np.searchsorted(entries, times, "right") - entries.searchsorted(times)
        ]
    if len(times) <= _MOST_MARKS:
        return times
    return times[np.unique(np.ceil(times / end * _THINNED_MARKS), return_index=True)[1]]


def _draw_hazards(
    groups: list[tuple[str, Sample]],
    bandwidth: float | None,
    z: float,
    event: str,
    ax: Any,
    size: tuple[float, float],
) -> Any:
    """Smoothed hazards, with bands that are symmetric in the logarithm."""
    found = [smooth_hazard(sample, bandwidth) for _, sample in groups]
    if not any(len(curve.times) for curve in found):
        raise CureDataError(
            f"{event!r} has too few events to smooth: a group needs {FEWEST_EVENTS}, while "
            f"{FEWEST_AT_RISK} or more subjects are at risk. Use which='cumhaz'."
        )
    heights = Heights(ax := style.axes(ax, *size), None)
    for number, ((label, _), (times, hazard, se)) in enumerate(zip(groups, found, strict=True)):
        table = hazard * np.exp(np.outer([0, -z, z], se))
        name = label if len(times) else f"{label} (too few events)"
        style.curve(ax, times, table, number, False, name)
        heights.add(hazard, table)
    heights.apply()
    return ax
