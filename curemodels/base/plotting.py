"""The part of the results that draws: it gathers the numbers, and `graphics` puts them on axes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from curemodels._types import Axes, Data, Figure, Times
from curemodels.graphics.checks.changing import effect_figure
from curemodels.graphics.checks.influence import influence_figure
from curemodels.graphics.checks.overview import diagnostic_figure, residual_figure
from curemodels.graphics.checks.probability import probability_figure
from curemodels.graphics.coefficients import coefficient_figure
from curemodels.graphics.comparison import comparison_figure
from curemodels.graphics.incidence import incidence_figure
from curemodels.graphics.predictions import baseline_figure, cure_figure, survival_figure
from curemodels.graphics.regularized import path_figure
from curemodels.inference.fit import Fit
from curemodels.prediction.predictor import Predictor


class Figures:
    """Figures for any fit, or combination of fits. They are returned, never shown."""

    _predictor: Predictor
    summary_frame: Callable[..., Any]

    def plot_survival(
        self,
        data: Data | None = None,
        by: str | None = None,
        times: Times | None = None,
        which: str = "survival",
        km: bool | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
        *,
        at_risk: bool | Times = False,
        adjusted: bool = False,
        bandwidth: float | None = None,
        cause: Any = None,
    ) -> "Figure":
        """Draw fitted curves with their bands.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Draw a curve for each of these rows. By default, the mean curve of the rows used.
        by : str, optional
            A column; draw the mean curve of the rows used in each of its groups. A number
            with over five values is cut at its quartiles, unless the model has it as a factor.
        times : float or array_like, optional
            The end of the axis, or all the times to draw. By default, all of follow-up.
        which : str
            The curve to draw, as in `predict`: "survival", "failure", "latency", "cumhaz",
            "hazard", "expected" or "overall"; or, for a kernel model, "censoring".
        km : bool, optional
            Add the Kaplan-Meier curve of each group, on the scale of ``which``; for a hazard, the
            smoothed one of `plot_km`. Relative survival gets Pohar Perme's curve instead. By
            default it is added to mean curves of chances, wherever there is one. Events in
            intervals get Turnbull's curve, with a box wherever it is not determined.
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            With ``data``, draw simultaneous bands of bootstrapped results.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        at_risk : bool or array_like
            Add the numbers at risk under the ticks, which they follow; or at these times.
        adjusted : bool
            For each value of the covariate ``by``, draw the mean curve if everyone had that value,
            as `get_margeff` does. A continuous covariate takes the median of each quarter.
        bandwidth : float, optional
            That of the smoothed hazard, as in `plot_km`.
        cause : optional
            For `competing` causes or `CureResults.overall`, the one to draw. With
            ``which="failure"`` that is its cumulative incidence, and ``km`` adds Aalen and
            Johansen's curve if the rows' causes are known.

        Returns
        -------
        matplotlib.figure.Figure
        """
        asked = data, by, times, which, km, alpha, simultaneous, ax, at_risk, adjusted, bandwidth
        return survival_figure(self._predictor.of_cause(cause).for_which(which), *asked)

    def plot_cure(
        self,
        variable: str | None = None,
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        which: str = "cure",
        by: str | None = None,
        cause: Any = None,
    ) -> "Figure":
        """Draw the chance of cure against one covariate, with a band.

        Parameters
        ----------
        variable : str, optional
            By default the first covariate on which cure depends. For `SingleIndexCure`,
            ``"index"`` is its index.
        at : dict, optional
            Values of the other covariates. By default each is at its median, or its most common
            level.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        which : {"cure", "uncured"}
            The chance of never having the event, or of ever having it.
        by : str, optional
            Another covariate; draw a curve, or a set of points, for each of its values. A
            continuous one takes the median of each quarter.
        cause : optional
            For `competing` causes or `CureResults.overall`, the one to draw. Cure is then the
            chance of never failing from it, while the other causes act too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return cure_figure(self._predictor.of_cause(cause), variable, at, alpha, ax, which, by)

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        exponentiate: bool = False,
        part: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a forest plot, with a panel for each part and without intercepts.

        Each estimate and interval is also written out, and reference levels have their own rows.
        A term that is also part of an interaction says where it holds, as in "at age = 0".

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
        self._predictor.fit.require("coefficient plot")
        table = self.summary_frame(alpha, exponentiate)
        return coefficient_figure(self._predictor.fit, table, alpha, exponentiate, part, ax)

    def plot_baseline(
        self,
        times: Times | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `baseline` with its band.

        Parameters
        ----------
        times : float or array_like, optional
            The end of the axis, or all the times to draw. By default, all of follow-up.
        alpha, simultaneous
            As in `baseline`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return baseline_figure(self._predictor, times, alpha, simultaneous, ax)


class IncidenceFigures:
    """Figures of all competing causes at once."""

    _predictor: Predictor
    _causes: list[Any]

    def plot_incidence(
        self,
        data: Data | None = None,
        by: str | None = None,
        times: Times | None = None,
        stacked: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the cumulative incidence of every cause, with a panel for each group or row.

        Mean curves lie over those of `cumulative_incidence`. Beside a life table no row's cause is
        known, so only the top of a stack has an observed curve: one minus Kaplan-Meier's. For the
        groups of one cause in one panel, use ``plot_survival(which="failure", cause=...)``.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Draw a panel for each of these rows. By default, the mean curves of the rows used.
        by : str, optional
            A column; draw a panel for each of its groups, as `plot_survival` makes them.
        times : float or array_like, optional
            The end of the axis, or all the times to draw. By default, all of follow-up.
        stacked : bool
            Lay each cause on those before it, without bands. The space above them is the chance
            of being free of all.
        alpha : float
            One minus the confidence level of the pointwise bands.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return incidence_figure(self._predictor, self._causes, data, by, times, stacked, alpha, ax)


class CheckFigures:
    """Figures that check one fit."""

    _fit: Fit

    def plot_residuals(
        self, kind: str | None = None, variable: str | None = None, ax: "Axes | None" = None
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
        return residual_figure(self._fit, kind, variable, ax)

    def plot_probability(
        self, *, by: str | None = None, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the data and a parametric fit on the axes where its family is a straight line.

        The points are the middles of Kaplan-Meier's steps, and the line is the mean fitted curve.
        For events in intervals they are Turnbull's curve, at the end of each fall.
        The fitted share of cured is taken out of both. The line is straight if the subjects of a
        group have the same covariates; otherwise it bends as the points should.

        Parameters
        ----------
        by : str, optional
            A column; draw each of its groups, as `plot_survival` makes them.
        alpha : float
            One minus the confidence level of the pointwise band around the points.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return probability_figure(self._fit, by, alpha, ax)

    def plot_influence(self, parameter: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw each row's influence against its time, and name the rows that have the most.

        Parameters
        ----------
        parameter : str, optional
            Draw the estimate of this parameter less that without the row, in standard errors. By
            default, Cook's distance over all parameters. Both are those of `get_influence`.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return influence_figure(self._fit, parameter, ax)

    def plot_effect(
        self, variable: str, alpha: float = 0.05, part: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a variable's smooth effect with its pointwise band, in a panel for each part.

        The curve is on the scale of the part's coefficients, and averages zero over the rows. For a
        variable in ``tvc()``, it is the effect against time; ``part="incidence"`` then gives any
        smooth term there.

        Parameters
        ----------
        variable : str
            A column that is inside ``s()`` or ``tvc()``, or the term itself.
        alpha : float
            One minus the confidence level.
        part : {"incidence", "latency"}, optional
            Draw only this part.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_figure(self._fit, variable, alpha, part, ax)  # type: ignore[no-any-return]

    def plot_path(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the coefficients of `CureModel.fit_regularized` against alpha, with any criterion.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the coefficients, without the criterion.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return path_figure(self._fit, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw one page of the main plots, leaving out those that have no meaning for the fit.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostic_figure(self._fit)


def plot_compare(
    *results: Figures | Mapping[Any, Figures],
    by: str | None = None,
    times: Times | None = None,
    which: str = "survival",
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    bandwidth: float | None = None,
    cause: Any = None,
) -> "Figure":
    """Draw the mean curves of several fits over Kaplan-Meier's, and shade the extrapolation.

    Parameters
    ----------
    *results : CureResults, or one dict of them by name
        Fits of any models to the same rows.
    by : str, optional
        A column; draw a panel for each of its groups, as `CureResults.plot_survival` makes them.
    times : float or array_like, optional
        The last time to draw, or all the times. By default, half as far again as follow-up.
    which : str
        The curve to draw, as in `CureResults.plot_survival`. Relative survival is drawn over Pohar
        Perme's curve, and a hazard from all causes over the smoothed one of `plot_km`.
    labels : sequence of str, optional
        A name for each fit. By default its key in the dict, or the name of its model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. All groups then share it.
    bandwidth : float, optional
        That of the smoothed hazard, as in `plot_km`.
    cause : optional
        For results of `competing`, the cause whose cumulative incidence ``which="failure"`` draws,
        over Aalen and Johansen's curve.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits: list[Any] = list(results)
    if len(results) == 1 and isinstance(named := results[0], Mapping):
        fits, labels = list(named.values()), list(named) if labels is None else labels
    if not fits or not all(isinstance(each, Figures) for each in fits):
        raise TypeError(
            "plot_compare takes fitted results, as in plot_compare(first, second), "
            "plot_compare(*fits) or plot_compare({'Weibull': first, 'Spline': second})."
        )
    predictors = [each._predictor.of_cause(cause) for each in fits]
    return comparison_figure(predictors, by, times, which, labels, ax, bandwidth)
