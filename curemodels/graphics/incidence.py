"""The cumulative incidence of all competing causes at once."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Sample
from curemodels.graphics import curves, style
from curemodels.graphics.comparison import MOST_PANELS, check_panels, figure_legend, new_panels
from curemodels.graphics.grouping import groups_by
from curemodels.graphics.observed import Observed, observed_curves
from curemodels.graphics.predictions import figure_times, group_curves, named_rows
from curemodels.inference.intervals import critical_value
from curemodels.prediction.bands import axis_end
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.requests import request_for
from curemodels.prediction.subjects import for_subjects

_LABEL = "Cumulative incidence"


def incidence_figure(
    predictor: Predictor,
    causes: Sequence[Any],
    data: Any,
    by: str | None,
    times: Any,
    stacked: bool,
    alpha: float,
    ax: Any,
) -> Any:
    """A panel for each group or row, with a curve or a layer for each cause."""
    fit = predictor.fit
    critical_value(alpha)
    if data is not None and by is not None:
        raise ValueError("Give data for a panel per row, or by for a panel per group, not both.")
    samples: list[Sample] = []
    if data is None:
        found = dict(groups_by(fit, by))
        names, samples, rows = list(found), list(found.values()), np.arange(len(found))
    else:
        names, rows = named_rows(fit, data, "curves", MOST_PANELS)
    check_panels(by, len(names))
    if ax is not None and len(names) > 1:
        raise ValueError(
            f"{len(names)} groups or rows need a panel each, so leave out ax. For one cause of "
            f"them all on one axes, use plot_survival(which='failure', cause={causes[0]!r})."
        )

    at, steps = figure_times(fit, times)
    tables, seen = [], []
    for own in map(predictor.of_cause, causes):
        request = request_for(own.fit, "failure", at)
        answer = own.answer(
            partial(group_curves, request=request, by=by, names=names)
            if data is None
            else partial(for_subjects, request=request, data=data)
        )
        tables.append((answer.values()[None] if stacked else answer.band(alpha))[:, rows])
        if observed := observed_curves(own.fit, "failure", samples, None if samples else False):
            seen.append(observed)
    if stacked and samples and not seen:  # the total is observed, though its causes are not
        seen = list(filter(None, [observed_curves(fit, "failure", samples, None)]))

    panels = new_panels(len(names), len(causes)) if ax is None else [style.axes(ax)]
    heights, end = curves.Heights(panels[0], 0.0), axis_end(fit, times)
    for place, (name, panel) in enumerate(zip(names, panels, strict=True)):
        lines = [curves.Line(str(c), t[:, place]) for c, t in zip(causes, tables, strict=True)]
        for table in (_draw_layers if stacked else _draw_lines)(panel, at, lines, steps):
            heights.add(table[0], table[2:])
        for x, values in _draw_observed(panel, seen, place, stacked):
            heights.add(values[:0], values[x <= at[-1]])
        panel.set_xlim(min(at[0], 0), end or at[-1])
        panel.locator_params(axis="x", nbins=5, steps=[1, 2, 5])
        is_left = ax is not None or panel.get_subplotspec().is_first_col()
        ylabel = f"{_LABEL}, stacked" if stacked else _LABEL
        title = style.text(name, 30 if panels[1:] else 56) if by or data is not None else None
        style.finish(panel, fit.study.time_label, ylabel if is_left else "", title)
    heights.apply()
    if panels[1:]:
        figure_legend(panels, min(len(causes) + bool(seen), 3))
    else:
        panels[0].legend(loc="best" if not stacked else "upper left", **style.LEGEND)
    return panels[0].figure.figure


def _draw_lines(ax: Any, at: Array, lines: list[curves.Line], steps: bool) -> list[Array]:
    for number, (label, table) in enumerate(lines):
        style.curve(ax, at, table, number, steps, label)
    return [line.table for line in lines]


def _draw_layers(ax: Any, at: Array, lines: list[curves.Line], steps: bool) -> list[Array]:
    """Each cause on top of those before it."""
    edges = np.cumsum([0 * at, *(line.table[0] for line in lines)], axis=0)
    for number, line in enumerate(lines):
        look = {"color": style.colour(number), "alpha": 0.35, "linewidth": 0}
        step, label = "post" if steps else None, style.text(line.label, 36)
        ax.fill_between(at, edges[number], edges[number + 1], step=step, label=label, **look)
        style.curve(ax, at, edges[None, number + 1], number, steps)
    return [edges[-1:]]


def _draw_observed(
    ax: Any, seen: list[Observed], place: int, stacked: bool
) -> list[tuple[Array, Array]]:
    """One group's curves without a model. Those of its causes have the same times."""
    drawn: list[tuple[Array, Array]] = []
    for number, observed in enumerate(seen):
        times, values = observed.curves[place]
        drawn.append((times, values + drawn[-1][1] if stacked and drawn else values))
        look = {"color": "black", "linestyle": "-"} if stacked else {}
        ax.plot(*drawn[-1], **style.thin_pen(number) | look)
    if seen:
        ax.plot([], [], color="black" if stacked else style.GREY, linewidth=0.8, label=seen[0].name)
    return drawn
