"""Figures of a fit's curves."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, check_choice
from curemodels._types import Figure
from curemodels.estimation.core import Array, thin
from curemodels.formula import groups
from curemodels.formula.recipe import Needs
from curemodels.graphics import curves, style
from curemodels.graphics.at_risk import read_at_risk
from curemodels.graphics.grouping import groups_by, settings_of
from curemodels.graphics.observed import cause_of, check_bandwidth, observed_curves, own_fit
from curemodels.inference.fit import Fit
from curemodels.prediction.bands import MeanCurves, axis_end, curve_times
from curemodels.prediction.baseline import baseline_answer
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.requests import QUANTITIES, Request, request_for
from curemodels.prediction.smoothed import along_index
from curemodels.prediction.subjects import (
    SubjectAnswer,
    for_subjects,
    mean_over,
    needs_of,
    unseen_rows,
)

_MOST_CURVES = 28  # more cannot be told apart in a legend
_CURE_LABELS = {"cure": "Chance of cure", "uncured": "Chance of ever having the event"}


def curve_label(fit: Fit, which: str) -> str:
    """What an axis calls a curve."""
    check_choice("which", which, [name for name, kind in QUANTITIES.items() if kind.axis])
    kind = QUANTITIES[which]
    if (cause := cause_of(fit)) is not None:
        return f"Cumulative incidence: {cause}" if which == "failure" else f"{kind.axis}: {cause}"
    if "joint" in fit.traits:
        return f"{kind.axis}, all causes"
    return (kind.relative_axis if fit.study.has_background else "") or kind.axis


def _cure_label(fit: Fit, which: str) -> str:
    if "joint" not in fit.traits:
        return _CURE_LABELS[which]
    cause, when = cause_of(fit), "never" if which == "cure" else "ever"
    return f"Chance of {when} failing from {'any cause' if cause is None else cause}"


def figure_times(fit: Fit, times: Any, which: str = "survival") -> tuple[Array, bool]:
    """Where to evaluate a curve, and whether to draw it in steps."""
    at, steps = curve_times(fit, times, fit.some_curves.budget.times, which)
    if steps and "joint" in fit.traits and (times is None or axis_end(fit, times)):
        # A smooth cause goes on rising between the steps of another, and after the last.
        evenly = np.linspace(0, at[-1], 101)
        is_bare = np.diff(np.searchsorted(at, evenly, "right")) == 0
        at = np.union1d(at, evenly[1:][is_bare])
    return at, steps


def named_rows(fit: Fit, data: Any, needs: Needs, most: int) -> tuple[list[str], Array]:
    """The labels and places of the complete rows of ``data``, which a figure must hold."""
    index, rows, _ = fit.study.read(data, needs)
    if not 0 < len(rows) <= most:
        raise CureDataError(
            f"data has {len(rows)} complete rows; give 1 to {most}, or by= in place of data."
        )
    labels, unseen = _row_labels(fit, data, index[rows]), unseen_rows(fit.study.recipe, data, needs)
    episodes = fit.study.recipe.arrangement(fit.study.recipe.table(data))
    places = episodes.last[rows] if episodes else rows
    means = [mean_over([name for name in unseen if unseen[name][i]]) for i in places]
    return [f"{a} ({b})" if b else a for a, b in zip(labels, means, strict=True)], rows


def group_curves(fit: Fit, request: Request, by: str | None, names: list[str]) -> MeanCurves:
    """The mean curves of the groups of ``by``, in the order of ``names``."""
    found = dict(groups_by(fit, by))
    if found.keys() != set(names):
        raise CureDataError(
            f"The fits' rows make different groups by {by!r}. Use a column that they share, with "
            "its groups already cut."
        )
    subjects = [(found[name].covariates, found[name].weights) for name in names]
    return MeanCurves(fit, request, pd.Index(names), subjects)


def _adjusted_curves(fit: Fit, request: Request, by: str, settings: dict[str, Any]) -> MeanCurves:
    values, needs = list(settings.values()), request.quantity.needs
    scenarios, weights = fit.study.scenarios(by, values, None, needs)
    return MeanCurves(fit, request, pd.Index(list(settings)), [(s, weights) for s in scenarios])


def survival_figure(
    predictor: Predictor,
    data: Any = None,
    by: str | None = None,
    times: Any = None,
    which: str = "survival",
    km: bool | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: Any = None,
    at_risk: Any = False,
    adjusted: bool = False,
    bandwidth: float | None = None,
) -> "Figure":
    """Draw fitted curves with their bands."""
    fit = predictor.fit
    study, label = fit.study, curve_label(fit, which)
    at, steps = figure_times(fit, times, which)
    request = request_for(fit, which, at, is_drawn=True)
    check_bandwidth(bandwidth, which == "hazard" and bool(km), "which='hazard' and km=True")
    if which in ("cumhaz", "hazard"):
        km = bool(km)
    if data is None and simultaneous:
        raise ValueError("Mean curves have pointwise bands only; pass data for anything else.")
    if data is not None and by is not None:
        raise ValueError("Give data for a curve per row, or by for a curve per group, not both.")
    if data is not None and adjusted:
        raise ValueError("adjusted=True averages over the rows used, so it takes by, and no data.")
    at_risk, table_times = read_at_risk(at_risk, lambda given: study.times(given, "at_risk"))
    if at_risk:
        fit.require("at_risk")
    if data is not None:
        found = groups_by(fit, None) if at_risk else []
        observed = observed_curves(fit, which, [fit.rows], True, bandwidth) if km else None
        names, rows = named_rows(fit, data, request.quantity.needs, _MOST_CURVES)
        answer = predictor.answer(lambda each: for_subjects(each, request, data))
        table = answer.band(alpha, simultaneous)[:, rows]
    else:
        if adjusted:
            settings = settings_of(fit, by)
            # An arm's Kaplan-Meier curve describes its own subjects, not everyone.
            km, label = bool(km), f"Adjusted {label[0].lower()}{label[1:]}"
            found = groups_by(fit, by) if km or at_risk else []
            question = partial(_adjusted_curves, request=request, by=str(by), settings=settings)
        else:
            found = groups_by(fit, by)
            question = partial(group_curves, request=request, by=by, names=[*dict(found)])
        answer = predictor.answer(question)
        observed = observed_curves(fit, which, [rows for _, rows in found], km, bandwidth)
        names, table = list(answer.index) if by else ["Model"], answer.band(alpha)
    lines = [curves.Line(name, table[:, i]) for i, name in enumerate(names)]
    labels, counted = (study.time_label, label), found if at_risk else None
    end = axis_end(fit, times)
    ax = curves.plot_lines(
        at, lines, steps, labels, by, ax, observed, which, counted, table_times, end
    )
    return ax.figure.figure


def _row_labels(fit: Fit, data: Any, index: pd.Index) -> list[str]:
    """The rows' names if they have any, or else the covariates in which they differ."""
    if index.name is not None and index.name == fit.study.recipe.subject:
        return [label if isinstance(label, str) else f"{index.name} {label}" for label in index]
    columns = fit.study.recipe.read(data)[2]
    differing = {name: c for name, c in columns.items() if len(c) == 1 or c.nunique() > 1}
    if index.dtype.kind not in "iu" or not differing:
        return [str(label) for label in index]
    return [
        ", ".join(f"{name}={groups.shown(c.iloc[i])}" for name, c in differing.items())
        for i in range(len(index))
    ]


def cure_figure(
    predictor: Predictor,
    variable: str | None = None,
    at: dict[str, Any] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
    which: str = "cure",
    by: str | None = None,
) -> "Figure":
    """Draw the chance of cure against one covariate, with a band, for each value of ``by``."""
    check_choice("which", which, _CURE_LABELS)
    predictor.fit.require("cure figure", "plot_cure()")
    data, relevant = predictor.fit.study.data, cure_variables(predictor.fit)
    if variable == "index" and variable not in data.columns:
        return _index_figure(predictor, at or by, alpha, ax, which)
    if variable is None and not relevant:
        raise refusal("cure plot")
    if variable is None:
        variable = next((name for name in relevant if name != by), relevant[0])
    settings = _settings_by(predictor.fit, by, variable, at or {})
    column = data.covariate(variable)
    if is_factor := data.is_factor(variable):
        x: Any = data.levels(variable)
    elif column.dtype.kind in "if":
        x = np.linspace(column.min(), column.max(), 100)
    else:
        x = pd.Series(thin(np.unique(column.dropna()), 100))
    for name in at or {}:
        data.covariate(name)
    others = {**{name: data.typical(name) for name in data.columns}, **(at or {})}
    request = request_for(predictor.fit, which)

    def band(setting: dict[str, Any]) -> Array:
        frame = {name: [value] * len(x) for name, value in (others | setting).items()}
        question = partial(for_subjects, request=request, data=frame | {variable: x})
        return predictor.answer(question).band(alpha)[..., 0]

    lines = [curves.Line(label, band(setting)) for label, setting in settings.items()]
    labels = (variable, _cure_label(predictor.fit, which))
    if is_factor:
        ax = curves.plot_levels(x, lines, labels, by, ax, which)
    else:
        x = style.as_numbers(x) if getattr(x.dtype, "kind", "") == "m" else x
        ax = curves.plot_lines(x, lines, False, labels, by, ax, which=which)
    short = {n: style.rounded(v, data.covariate(n)) for n, v in others.items()} | (at or {})
    held = {n: [others[n]] for n in relevant if n not in (variable, by)}
    if held:
        unseen = unseen_rows(predictor.fit.study.recipe, held, needs_of(predictor.fit, request))
        title = "At " + ", ".join(f"{n} = {groups.shown(short[n])}" for n in held)
        title += f" ({mean})" if (mean := mean_over([n for n in unseen if n in held])) else ""
        title = style.text(title, int(14 * style.inches(ax)))
        ax.set_title(title, loc="left", fontsize="small", pad=style.room_for_legend(ax))
    return ax.figure.figure


def _settings_by(
    fit: Fit, by: str | None, variable: str, at: dict[str, Any]
) -> dict[str | None, dict[str, Any]]:
    """By the label of each curve, the value that it gives to ``by``."""
    if by is None:
        return {None: {}}
    fit.study.data.covariate(by)
    if by == variable:
        raise CureDataError(
            f"{by!r} is on the horizontal axis, so it cannot also be by. Name another covariate "
            "as one of them, or leave out by."
        )
    if by in at:
        raise CureDataError(f"by gives {by!r} each of its values in turn. Leave it out of at.")
    if len(settings := settings_of(fit, by)) > _MOST_CURVES:
        raise CureDataError(
            f"{by!r} has {len(settings)} levels, and a figure holds {_MOST_CURVES}. Draw one at a "
            f"time, with at={{{by!r}: ...}} in place of by."
        )
    return {label: {by: value} for label, value in settings.items()}


def _index_figure(predictor: Predictor, held: Any, alpha: float, ax: Any, which: str) -> "Figure":
    """Draw the chance of cure against the single index, over a rug of the rows."""
    fit = predictor.fit
    fit.require("index", "plot_cure('index')")
    if held or len(fit.blocks) > 1:
        raise ValueError(
            "plot_cure('index') draws one index, on which alone cure depends, and so takes no at= "
            "or by=. With several indices, draw a covariate."
        )
    seen = np.sort(for_subjects(fit, request_for(fit, "index"), None).values()[:, 0])
    x, request = np.linspace(seen[0], seen[-1], 100), request_for(fit, which)
    rows = pd.RangeIndex(len(x)), np.arange(len(x))
    answer = predictor.answer(
        lambda each: SubjectAnswer(each, request, *rows, along_index(each, x))
    )
    first = fit.blocks["index"].columns[np.flatnonzero(fit.estimate.params == 1)[0]]
    labels = f"Index, in units of {first}", _CURE_LABELS[which]
    lines = [curves.Line(None, answer.band(alpha)[..., 0])]
    ax = curves.plot_lines(x, lines, False, labels, None, ax, which=which)
    rug, along = thin(seen, 300), ax.get_xaxis_transform()
    look = {"color": style.GREY, "markeredgewidth": 0.6, "transform": along}
    ax.plot(rug, np.full(len(rug), 0.015), "|", **look)
    return ax.figure.figure


def cure_variables(fit: Fit) -> list[str]:
    """The covariates on which cure depends."""
    terms = fit.study.recipe.expressions(fit.study.cure_needs) if fit.estimator.has_cure else []
    if terms and (own := own_fit(fit)):  # every cause's terms count, but the cause's own lead
        terms = [*own.study.recipe.expressions(own.study.cure_needs), *terms]
    return list(dict.fromkeys(name for expression in terms for name in expression.columns))


def baseline_figure(
    predictor: Predictor, times: Any, alpha: float, simultaneous: bool, ax: Any
) -> "Figure":
    """Draw `baseline` with its band."""
    fit = predictor.fit
    fit.require("baseline")
    (at, steps), strata = curve_times(fit, times, 500), fit.study.recipe.strata
    names = [groups.shown(level) for level in strata.levels or []] if strata else [None]
    answer = predictor.answer(lambda each: baseline_answer(each, at, np.arange(len(names))))
    table = answer.band(alpha, simultaneous)
    labels = fit.study.time_label, f"{fit.some_curves.baseline_name}\nat covariates zero"
    is_named, title = len(names) <= _MOST_CURVES, strata.name if strata else None
    lines = [curves.Line(name if is_named else None, table[:, i]) for i, name in enumerate(names)]
    ax = curves.plot_lines(at, lines, steps, labels, title, ax, end=axis_end(fit, times))
    return ax.figure.figure
