"""The figures of residuals, and the overview of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, check_choice, listing
from curemodels._types import Figure
from curemodels.diagnostics.residuals import KINDS, posterior_uncured, residual_table, residuals
from curemodels.estimation.core import thin
from curemodels.formula import groups
from curemodels.graphics import coefficients, style
from curemodels.graphics.checks.residuals import against, cox_snell
from curemodels.graphics.coefficients import forests_of
from curemodels.graphics.predictions import cure_figure, cure_variables, survival_figure
from curemodels.inference.coefficients import coefficient_table
from curemodels.inference.fit import Fit
from curemodels.prediction.predictor import Predictor


def _covariates(fit: Fit) -> list[str]:
    """The columns of the model's terms, in the order of the data's."""
    used = {name for e in fit.study.recipe.expressions("curves") for name in e.columns}
    return [name for name in fit.study.data.columns if name in used]


def residual_figure(
    fit: Fit, kind: str | None = None, variable: str | None = None, ax: Any = None
) -> "Figure":
    """Draw residuals."""
    if not kind:
        is_partly_followed = fit.rows.entry is not None or fit.rows.paths
        kind = "martingale" if variable or is_partly_followed else "cox_snell"
    check_choice("kind", kind, (*KINDS, "schoenfeld"))
    data = fit.study.data
    if kind == "schoenfeld":
        table, event = residual_table(fit, kind), data.response.status == 1
        check_choice("variable", variable := variable or table.columns[0], table.columns)
        time, label = pd.Series(data.response.time[event]), fit.study.time_label
        name = f"{variable}: Schoenfeld"
        return against(table[variable].to_numpy(), time, data.weights[event], name, label, ax)
    rows, most = fit.rows, fit.some_curves.budget.residuals
    if most and rows.covariates.distinct()[0].size > most:
        # So few residuals hide the noise of curves that are smoothed from fewer rows.
        fit = fit.thinned(100_000)
        rows = fit.rows.take(thin(np.arange(len(fit.rows)), most))
    values = residuals(fit, rows, kind, spread=kind in ("cox_snell", "latency"))
    order = np.argsort(rows.order)
    if kind in ("martingale", "deviance"):
        if not (names := _covariates(fit)) and variable is None:
            raise refusal("residual plot")
        variable = variable or next((n for n in names if not data.is_factor(n)), names[0])
        column = data.column(variable, "variable")
        has_many_labels = column.dtype == "category" and column.nunique() > groups.MOST_GROUPS
        if column.dtype.kind == "M" or has_many_labels:
            raise CureDataError(
                f"{variable!r} holds dates or many labels, such as "
                f"{listing(column.head(2))}. Use a number or a few groups."
            )
        order = order[column.notna().to_numpy()[rows.order[order]]]
        column = column.iloc[rows.order[order]]
        return against(values[order], column, rows.weights[order], kind.capitalize(), variable, ax)
    if variable is not None:
        raise ValueError(f"kind={kind!r} is not drawn against a variable; 'martingale' is.")
    fit.require("cox_snell plot", "A Cox-Snell plot")
    if kind == "latency":
        weights = rows.weights * posterior_uncured(fit, rows)
        return cox_snell(values, rows.event, weights, " of the uncured", ax)
    return cox_snell(values, rows.event, rows.weights, "", ax)


def diagnostic_figure(fit: Fit) -> "Figure":
    """Draw one page of the main plots, leaving out those that have no meaning for the fit."""
    study, data, predictor = fit.study, fit.study.data, Predictor((fit,))
    factors = (n for n in _covariates(fit) if data.is_factor(n) and not data.columns[n].hasnans)
    by = next((n for n in factors if data.columns[n].nunique() <= 4 and not data.changes(n)), None)
    panels: list[Any] = [lambda ax: survival_figure(predictor, by=by, ax=ax)]
    terms = study.recipe.expressions(study.cure_needs)
    if (variables := cure_variables(fit)) and not any(e.by_row is False for e in terms):
        variable = next((v for v in variables if v != by), by)
        panels.append(lambda ax: cure_figure(predictor, variable, ax=ax))
    kinds = ["cox_snell"]
    if study.counts.is_plain and fit.estimator.has_cure:
        kinds.append("latency")
    if not fit.traits.refusal("cox_snell plot"):
        kinds += ["martingale"] if _covariates(fit) else []
        panels += [lambda ax, kind=kind: residual_figure(fit, kind, ax=ax) for kind in kinds]
    if study.recipe.population:
        panels.insert(1, lambda ax: survival_figure(predictor, by=by, which="overall", ax=ax))
    by_block = forests_of(fit, coefficient_table(fit), 0.05, False)
    forests = [forest._replace(scale="", level="") for forest in by_block.values()]
    count = len(panels) + bool(forests)
    heights = [3.8] * (-(-count // 2))
    heights[-1] = max(3.8, sum(coefficients.forest_height(forests)) + 0.6 * len(forests))
    figure = style.new_figure(11.5 if count > 1 else 6.4, sum(heights))
    cells = figure.subfigures(len(heights), min(count, 2), False, height_ratios=heights).ravel()
    if forests:
        coefficients.plot_forest(forests, False, cells[count - 1])
    for draw, cell in zip(panels, cells, strict=False):
        draw(cell.add_subplot())
    figure.suptitle(style.text(f"{fit.description.title}: {study.formula or 'from arrays'}", 110))
    return figure
