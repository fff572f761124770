"""The part of the results that draws: it gathers the numbers, and `graphics` puts them on axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, check_choice, listing
from curemodels.base.bands import BandResults
from curemodels.diagnostics.residuals import KINDS, posterior_uncured, residuals
from curemodels.estimation.numerics import thin
from curemodels.formula import groups
from curemodels.graphics import coefficients, curves, style
from curemodels.graphics.residuals import against, cox_snell
from curemodels.inference.quantities import Baseline, Cure, Survival

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_YLABELS = {
    "survival": "Survival",
    "latency": "Survival of the uncured",
    "cumhaz": "Cumulative hazard",
    "hazard": "Hazard",
}


class PlottingResults(BandResults):
    """Figures for any model. They are returned, never shown."""

    def plot_survival(
        self,
        data: Any = None,
        by: str | None = None,
        times: Any = None,
        which: str = "survival",
        km: bool | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw fitted curves with their bands.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Draw a curve for each of these rows. By default, the mean curve of the rows used.
        by : str, optional
            A column; draw the mean curve of the rows used in each of its groups.
        times : array_like, optional
            By default, all of follow-up.
        which : {"survival", "latency", "cumhaz", "hazard"}
            With ``data``, the curve to draw.
        km : bool, optional
            Add the Kaplan-Meier curve of each group. By default it is added to mean curves
            wherever the outcomes are right-censored.
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            With ``data``, draw simultaneous bands of bootstrapped results.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("which", which, _YLABELS)
        study, observed = self.model._study, None
        at, steps = self._curve_times(times, 120 if self._fitted.estimator.needs_sample else 400)
        if data is None and (which != "survival" or simultaneous):
            raise ValueError(
                "Mean curves show pointwise survival only; pass data for anything else."
            )
        if data is not None and by is not None:
            raise ValueError(
                "Give data for a curve per row, or by for a curve per group, not both."
            )
        if km or (km is None and data is None and study.is_plain):
            observed = [self._fitted.plain_rows("A Kaplan-Meier curve")]
        if data is None:
            found = groups.split(
                self._fitted.rows, {} if by is None else {by: study.data.groups(by)}
            )
            observed = observed and [rows for _, rows in found]
            lines = [
                curves.Line(
                    name if by else "Model",
                    self._mean_band(rows.covariates, rows.weights, Survival(at), alpha)[:, 0],
                )
                for name, rows in found
            ]
        else:
            request = self._request(which, at, None, None)
            index, rows, covariates = self._subjects(data, request)
            if not 0 < len(rows) <= 28:
                raise CureDataError(
                    f"data has {len(rows)} complete rows; give 1 to 28, or by= in place of data."
                )
            table = self._bands(covariates, request.quantity, alpha, simultaneous)
            self._undefined(table[0], request)
            lines = [
                curves.Line(label, table[:, i])
                for i, label in enumerate(self._row_labels(data, index[rows]))
            ]
        ax = curves.plot_lines(
            at, lines, steps, (study.time_label, _YLABELS[which]), by, ax, observed
        )
        ax.set_ylim(0, 1.02 if which in ("survival", "latency") else None)
        return ax.figure.figure

    def _row_labels(self, data: Any, index: pd.Index) -> list[str]:
        """The rows' names if they have any, or else the covariates in which they differ."""
        columns = self.model._study.recipe.read(data)[2]
        differing = {name: c for name, c in columns.items() if len(c) == 1 or c.nunique() > 1}
        if index.dtype.kind not in "iu" or not differing:
            return [str(label) for label in index]
        return [
            ", ".join(f"{name}={groups.shown(c.iloc[i])}" for name, c in differing.items())
            for i in range(len(index))
        ]

    def plot_cure(
        self,
        variable: str | None = None,
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Draw the chance of cure against one covariate, with a band.

        Parameters
        ----------
        variable : str, optional
            By default the first covariate on which cure depends.
        at : dict, optional
            Values of the other covariates. By default each is at its median, or its most common
            level.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        study, data = self.model._study, self.model._study.data
        relevant = self._cure_variables()
        if variable is None and not relevant:
            raise UnsupportedError(
                "Cure depends on no covariate in this model; summary() gives its value."
            )
        variable = relevant[0] if variable is None else variable
        column = data.covariate(variable)
        if is_factor := data.is_factor(variable):
            x: Any = data.levels(variable)
        else:
            x = (
                np.linspace(column.min(), column.max(), 100)
                if column.dtype.kind in "if"
                else pd.Series(thin(np.unique(column.dropna()), 100))
            )
        for name in at or {}:
            data.covariate(name)
        others = {**{name: data.typical(name) for name in data.columns}, **(at or {})}
        frame = {**{name: [value] * len(x) for name, value in others.items()}, variable: x}
        subjects = study.read(frame, not study.recipe.incidence.terms)[2]
        table = self._bands(subjects, Cure(np.zeros(1)), alpha)[..., 0]
        labels = (variable, "Chance of cure")
        if is_factor:
            ax = curves.plot_levels(x, table, labels, ax)
        else:
            x = style.as_numbers(x) if getattr(x.dtype, "kind", "") == "m" else x
            ax = curves.plot_lines(x, [curves.Line(None, table)], False, labels, None, ax)
        if held := [
            f"{name} = {groups.shown(others[name])}" for name in relevant if name != variable
        ]:
            ax.set_title(style.text("At " + ", ".join(held), 60), loc="left", fontsize="small")
        ax.set_ylim(0, 1)
        return ax.figure.figure

    def _cure_variables(self) -> list[str]:
        recipe = self.model._study.recipe
        return (recipe.incidence if recipe.incidence.terms else recipe.latency).variables

    def _forests(self, alpha: float, exponentiate: bool) -> dict[str, coefficients.Forest]:
        table = self.summary_frame(alpha, exponentiate)
        found: dict[str, coefficients.Forest] = {}
        for part in self.model._parts():
            rows = table.loc[part.names].set_axis(part.columns)
            rows = rows.drop("Intercept", errors="ignore") if len(rows) > 1 or found else rows
            if part.prefix and len(rows):
                label = (
                    (part.ratio or "exp(coefficient)").capitalize()
                    if exponentiate
                    else part.meaning
                )
                found[part.prefix[:-1]] = coefficients.Forest(part.title, label, rows)
        return found

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        exponentiate: bool = False,
        part: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw a forest plot, with a panel for each part and without intercepts.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show ratios, on a logarithmic axis.
        part : str, optional
            Draw only "incidence", "latency" or "index".
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several parts then share its scale.

        Returns
        -------
        matplotlib.figure.Figure
        """
        forests = self._forests(alpha, exponentiate)
        if not forests:
            raise UnsupportedError("This model has no coefficients to draw. Use plot_cure().")
        check_choice("part", part, (*forests, None))
        chosen = list(forests.values()) if part is None else [forests[part]]
        if ax is None:
            return coefficients.plot_forest(chosen, exponentiate)
        if len(chosen) > 1:
            table = pd.concat(
                [f.table.rename(index=f"{name}: {{}}".format) for name, f in forests.items()]
            )
            chosen = [coefficients.Forest("", "Ratio" if exponentiate else "Coefficient", table)]
        return coefficients.draw_part(chosen[0], exponentiate, ax)

    def plot_baseline(
        self, times: Any = None, alpha: float = 0.05, simultaneous: bool = False, ax: Any = None
    ) -> "Figure":
        """Draw `baseline` with its band.

        Parameters
        ----------
        times, alpha, simultaneous
            As in `baseline`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        at, steps = self._curve_times(times, 500)
        table = self._bands(self._at_zero(), Baseline(at), alpha, simultaneous)[:, 0]
        labels = (
            self.model._study.time_label,
            f"{self._some_curves().baseline_name}\nat covariates zero",
        )
        return curves.plot_lines(
            at, [curves.Line(None, table)], steps, labels, None, ax
        ).figure.figure

    def plot_residuals(
        self, kind: str | None = None, variable: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw residuals.

        Parameters
        ----------
        kind : {"cox_snell", "latency", "martingale", "deviance", "schoenfeld"}, optional
            The first two draw the residuals' cumulative hazard against the diagonal, for
            everyone or weighted for the uncured. The next two draw the residuals against
            ``variable``, with a smoother, and the last draws those of the latency column
            ``variable`` against time. By default "martingale" if there is a variable, and
            "cox_snell" if not.
        variable : str, optional
            Any column of the data; by default the first covariate.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        kind = kind or ("martingale" if variable else "cox_snell")
        check_choice("kind", kind, (*KINDS, "schoenfeld"))
        fitted, data = self._fitted, self.model._study.data
        if kind == "schoenfeld":
            table, event = self.residuals(kind), data.response.status == 1
            check_choice("variable", variable := variable or table.columns[0], table.columns)
            time, label = pd.Series(data.response.time[event]), self.model._study.time_label
            name = f"{variable}: Schoenfeld"
            return against(table[variable].to_numpy(), time, data.weights[event], name, label, ax)
        rows, most = fitted.rows, max(1000, 100_000_000 // len(fitted.rows))
        if fitted.estimator.needs_sample and rows.covariates.distinct()[0].size > most:
            # So few residuals hide the noise of curves that are smoothed from fewer rows.
            fitted = fitted.thinned(100_000)
            rows = fitted.rows.take(thin(np.arange(len(fitted.rows)), most))
        values, order = (
            residuals(fitted, rows, kind, kind in ("cox_snell", "latency")),
            np.argsort(rows.order),
        )
        if kind in ("martingale", "deviance"):
            if variable is None and not data.columns:
                raise UnsupportedError(
                    "The model has no covariate to draw against; name a variable."
                )
            variable = variable or next(
                (n for n in data.columns if not data.is_factor(n)), next(iter(data.columns))
            )
            column = data.column(variable, "variable")
            if column.dtype.kind == "M" or (
                column.dtype == "category" and column.nunique() > groups.MOST_GROUPS
            ):
                raise CureDataError(
                    f"{variable!r} holds dates or many labels, such as "
                    f"{listing(column.head(2))}. Use a number or a few groups."
                )
            order = order[column.notna().to_numpy()[rows.order[order]]]
            column = column.iloc[rows.order[order]]
            return against(
                values[order], column, rows.weights[order], kind.capitalize(), variable, ax
            )
        if variable is not None:
            raise ValueError(f"kind={kind!r} is not drawn against a variable; 'martingale' is.")
        fitted.plain_rows("A Cox-Snell plot")
        if kind == "latency":
            weights = rows.weights * posterior_uncured(fitted, rows)
            return cox_snell(values, rows.event, weights, " of the uncured", ax)
        return cox_snell(values, rows.event, rows.weights, "", ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw one page of the main plots, leaving out those that have no meaning for the fit.

        Returns
        -------
        matplotlib.figure.Figure
        """
        study, data = self.model._study, self.model._study.data
        complete = {name: column for name, column in data.columns.items() if not column.hasnans}
        by = next((n for n, c in complete.items() if data.is_factor(n) and c.nunique() <= 4), None)
        panels: list[Any] = [lambda ax: self.plot_survival(by=by, ax=ax)]
        terms = study.recipe.expressions(not study.recipe.incidence.terms)
        if (variables := self._cure_variables()) and not any(e.by_row is False for e in terms):
            panels.append(
                lambda ax: self.plot_cure(next((v for v in variables if v != by), by), ax=ax)
            )
        if study.is_plain:
            panels += [
                lambda ax, kind=kind: self.plot_residuals(kind, ax=ax)
                for kind in ("cox_snell", "latency", "martingale")[: 2 + bool(data.columns)]
            ]
        forests = [forest._replace(xlabel="") for forest in self._forests(0.05, False).values()]
        count = len(panels) + bool(forests)
        heights = [3.8] * (-(-count // 2))
        heights[-1] = max(3.8, sum(coefficients.forest_height(forests)) + 0.6 * len(forests))
        figure = style.new_figure(11.5 if count > 1 else 6.4, sum(heights))
        cells = figure.subfigures(len(heights), min(count, 2), False, height_ratios=heights).ravel()
        if forests:
            coefficients.plot_forest(forests, False, cells[count - 1])
        for draw, cell in zip(panels, cells, strict=False):
            draw(cell.add_subplot())
        figure.suptitle(style.text(f"{self.model._title}: {study.formula or 'from arrays'}", 110))
        return figure
