"""Several fits over the curve that needs no model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels.diagnostics.comparison import check_whole_background, differ_in_background
from curemodels.estimation.core import Array
from curemodels.formula.study import checksum
from curemodels.graphics import style
from curemodels.graphics.curves import Heights, height_origin
from curemodels.graphics.grouping import groups_by
from curemodels.graphics.observed import check_bandwidth, draw_boxes, ends_in_cause, observed_curves
from curemodels.graphics.predictions import curve_label, group_curves
from curemodels.inference.fit import Fit
from curemodels.prediction.bands import axis_end, curve_times, times_until
from curemodels.prediction.joint.fit import JointPredictor, as_fitted, from_all_causes
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.requests import request_for

MOST_PANELS = len(style.MARKERS)


def comparison_figure(
    predictors: Sequence[Predictor],
    by: str | None,
    times: Any,
    which: str,
    labels: Any,
    ax: Any,
    bandwidth: float | None,
) -> Any:
    """A panel for each group, with a line for each fit."""
    if differ_in_background(predictor.fit for predictor in predictors):
        predictors = [_of_all_causes(each, place) for place, each in enumerate(predictors)]
    fits = [predictor.fit for predictor in predictors]
    joined = next((fit for fit in fits if as_fitted(fit) is not fit), None)
    which = "survival" if joined and which == "overall" else which
    first, names = fits[0], _names(fits, labels)
    predictors = [each.for_which(which) for each in predictors]
    for place, fit in enumerate(fits):
        if not _have_same_outcomes(fit, first):
            is_joint = "joint" in fit.traits or "joint" in first.traits
            joint = (
                " Joined causes go only with other fits of all those causes." if is_joint else ""
            )
            raise CureDataError(
                f"Fit {place} and fit 0 were fitted to different rows or outcomes. Drop incomplete "
                f"rows first, and use the same time unit, weights, threshold and background.{joint}"
            )
    ylabel, found = curve_label(joined or first, which), groups_by(first, by)
    check_panels(by, len(found))
    check_bandwidth(bandwidth, which == "hazard", "which='hazard'")
    observed = observed_curves(first, which, [rows for _, rows in found], None, bandwidth)
    panels = new_panels(len(found), len(fits)) if ax is None else [ax] * len(found)
    is_shared = ax is not None and len(found) > 1
    heights = Heights(panels[0], height_origin(which))
    for number, (predictor, name) in enumerate(zip(predictors, names, strict=True)):
        at, steps = _times(predictor.fit, times, which)
        request = request_for(predictor.fit, which, at, is_drawn=True)
        question = partial(group_curves, request=request, by=by, names=[*dict(found)])
        lines = predictor.answer(question).values()
        heights.add(lines)
        for place, (line, panel) in enumerate(zip(lines, panels, strict=True)):
            style.curve(panel, at, line[None], number, steps, None if place or is_shared else name)
            if is_shared:  # dashes tell the fits apart, and colours and marks the groups
                panel.lines[-1].set(**_group_look(place), markevery=(0.07 * number, 0.25))
        if is_shared:
            ax.plot([], [], **style.pen(number) | {"color": "black"}, label=style.text(name, 36))
    for place, ((group, rows), panel) in enumerate(zip(found, panels, strict=True)):
        if observed:
            colour = style.colour(place) if is_shared else "black"
            look = style.thin_pen(0, observed.drawstyle) | {"color": colour, "zorder": 3}
            seen, values = observed.curves[place]
            panel.plot(seen, values, **look, label=None if place else observed.name)
            if observed.boxes:
                draw_boxes(panel, observed.boxes[place], colour, not place)
            heights.add(values[:0], values[seen <= at[-1]])
        if ax is None or not place:
            last = rows.time[-1] if ax is None else first.study.time.last
            _mark_extrapolation(panel, last, at[-1])
        if is_shared:
            ax.plot([], [], linestyle="", label=style.text(group, 36), **_group_look(place))
        panel.set_xlim(min(at[0], 0), at[-1])
        panel.locator_params(axis="x", nbins=5, steps=[1, 2, 5])
        title = style.text(group, 30) if by and ax is None else None
        is_left = ax is not None or panel.get_subplotspec().is_first_col()
        style.finish(panel, first.study.time_label, ylabel if is_left else "", title)
    heights.apply()
    if ax is None and by:
        figure_legend(panels, 2)
    else:
        style.legend(panels[0])
    return panels[0].figure.figure


def _of_all_causes(predictor: Predictor, place: int) -> Predictor:
    """A relative fit joined to its life table; any other as it is."""
    check_whole_background(fit := predictor.fit, f"Fit {place}")
    is_relative = "life table" in fit.traits and len(predictor.fits) == 1
    return JointPredictor((from_all_causes(fit),)) if is_relative else predictor


def _have_same_outcomes(fit: Fit, other: Fit) -> bool:
    """Whether both describe the same events: those of any cause, and of the one that is drawn."""
    if "joint" not in fit.traits and "joint" not in other.traits:
        return fit.study.has_same_outcomes(other.study)

    def sums(each: Fit) -> Array:
        rows, is_cause = each.rows, ends_in_cause(each)
        own = rows if is_cause is None else replace(rows, status=1 * is_cause[rows.order])
        return np.append(checksum(rows), checksum(own))

    return bool(np.allclose(sums(fit), sums(other), rtol=1e-10, atol=0))


def _group_look(place: int) -> dict[str, Any]:
    return {"color": style.colour(place), "marker": style.marker(place), "markersize": 4}


def _names(fits: Sequence[Fit], labels: Any) -> list[str]:
    """The user's labels, or the least that tells the fits apart."""
    if labels is not None:
        if isinstance(labels, str) or len(set(labels)) != len(fits):
            raise ValueError(f"labels must be {len(fits)} different names, one for each fit.")
        return [str(label) for label in labels]
    models = [_plain_name(as_fitted(fit)) + _table_note(fit) for fit in fits]
    options = [as_fitted(fit).description.label + _table_note(fit) for fit in fits]
    terms = [(fit.study.formula or "").partition("~")[2].strip() for fit in fits]
    both = [f"{model}: {part}" for model, part in zip(models, terms, strict=True)]
    numbered = [f"{model} ({place})" for place, model in enumerate(models, 1)]
    return next(each for each in (models, both, options, numbered) if len(set(each)) == len(fits))


def _table_note(fit: Fit) -> str:
    """What a life table does to the curve."""
    if (own := as_fitted(fit)) is fit:
        return ""
    return " + life table" if own.study.has_background else ", floored"


def _plain_name(fit: Fit) -> str:
    """The model in words, where its label would name its class."""
    about = fit.description
    if "joint" in fit.traits:
        return about.title
    name = about.title.replace(" cure model", "") if about.model in about.label else about.label
    return name[0].upper() + name[1:] + ("" if fit.estimator.has_cure else " (no cure)")


def figure_legend(panels: list[Any], columns: int) -> None:
    """One legend under all the panels."""
    entries: dict[str, Any] = {}
    for panel in panels:
        entries |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    look = {**style.LEGEND, "loc": "outside lower center", "ncols": columns}
    panels[0].figure.legend(entries.values(), entries.keys(), **look)


def check_panels(by: str | None, count: int) -> None:
    """Refuse more groups than a figure has panels for."""
    if count > MOST_PANELS:
        raise CureDataError(
            f"{by!r} has {count} levels, and a figure holds {MOST_PANELS}. Merge some."
        )


def new_panels(count: int, fits: int) -> list[Any]:
    """Axes that share their height, with room below for a legend of so many lines."""
    if count == 1:
        return [style.axes(None)]
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = style.new_figure(0.6 + 2.7 * columns, 3.2 * rows + 0.25 * (2 + fits // 2))
    panels = list(figure.subplots(rows, columns, sharey=True).ravel())
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _times(fit: Fit, times: Any, which: str) -> tuple[Array, bool]:
    """The times given, or enough for a curve up to one horizon."""
    end = 1.5 * fit.study.time.last if times is None else axis_end(fit, times)
    if end is None:
        return curve_times(fit, times, 0)
    at, steps = times_until(fit, end, fit.some_curves.budget.times, which)
    # Marks and dashes need points along the flat stretches too.
    return np.union1d(at, np.linspace(0, end, fit.some_curves.budget.times // 2 + 1)), steps


def _mark_extrapolation(ax: Any, last: float, end: float) -> None:
    if end > last:
        ax.axvspan(last, end, color="#EEEEEE", zorder=0, label="Extrapolation")
        ax.axvline(last, color=style.GREY, linewidth=0.8)
