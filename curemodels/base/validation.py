"""The part of the results that judges predictions against outcomes."""

from typing import Any

import pandas as pd

from curemodels._types import Axes, ColumnLike, Data, Figure, Times
from curemodels.diagnostics.validation.tables import calibration_table, score_table
from curemodels.graphics.checks.calibration import calibration_figure
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.requests import is_by_row


class Validation:
    """Scores and calibration for any fit, or combination of fits."""

    _predictor: Predictor

    def score(
        self,
        data: Data | None = None,
        times: Times | None = None,
        given: Times | ColumnLike | None = None,
        horizon: Times | None = None,
        *,
        cause: Any = None,
    ) -> pd.DataFrame:
        """Measure how well the predictions match the outcomes.

        Censoring and late entry are taken to be independent of the event and the covariates. With
        episodes, each subject's covariates are held as they were at ``given``, or at time 0.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows with outcomes and covariates; by default those of the fit. They are weighted if
            they have the fit's column of weights. A model built from
            arrays takes ``(endog, exog, exog_incidence)``.
        times : array_like, optional
            Up to the end of follow-up. By default the quartiles of the event times.
        given : float, str or array_like, optional
            A landmark: one time, or each row's own as a column or its name. Only the rows at risk
            then are scored, by predictions that are conditional on no event so far.
        horizon : array_like, optional
            In place of ``times``, counted from ``given``. Each row's own ``given`` takes no
            ``times``.
        cause : optional
            For `competing` fits, score the cumulative incidence of this cause, and take the default
            ``times`` from its events. Without it, the event is that of any cause.

        Returns
        -------
        DataFrame
            By time or horizon:

            ``cure_auc``
                The same at all times. A censored row counts as uncured by its posterior chance.
                It is NaN, with a warning, where so many rows end before the plateau that it would
                rest on the model's own word about who is cured. For competing causes and for
                ``overall()`` it is always NaN, without a warning.
            ``concordance``
                Harrell's, ranking by survival at that time. With ``cause`` it is Wolbers', weighted
                for censoring: each event of that cause up to the time is paired with the rows that
                outlast it, and with those that had failed from another cause.
            ``brier``
                The squared error of survival, or of the cause's incidence, weighted for censoring
                and late entry.
            ``auc``
                Uno's: the chance that a subject with the event by then has a lower predicted
                survival than one without it, under the same weights. With ``cause``, those who
                failed from another count as without it, as Blanche and others proposed.
        """
        return score_table(self._predictor, data, times, given, horizon, cause)

    def plot_calibration(
        self,
        data: Data | None = None,
        time: Times | None = None,
        *,
        given: Times | ColumnLike | None = None,
        horizon: Times | None = None,
        groups: int = 10,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        cause: Any = None,
    ) -> "Figure":
        """Draw the observed chance of the event against the predicted, in groups that are alike.

        Parameters
        ----------
        data, given
            As in `score`.
        time : float
            The time by which the event counts.
        horizon : float, optional
            In place of ``time``, counted from ``given``.
        groups : int
            The most groups, of about equal size. Equal predictions stay in one group.
        alpha : float
            One minus the confidence level of each group's Kaplan-Meier estimate.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        cause : optional
            For `competing` fits, draw this cause's incidence against Aalen and Johansen's estimate.

        Returns
        -------
        matplotlib.figure.Figure
        """
        asked = data, time, given, horizon, groups, alpha, cause
        table, when = calibration_table(self._predictor, *asked)
        study = self._predictor.fit.study
        event = "Death from any cause" if study.recipe.population else "The event"
        if "joint" in self._predictor.fit.traits:
            event = f"Failure from {'any cause' if cause is None else cause}"
        title = f"{event} {when}"
        if given is not None and is_by_row(given):
            title += f", if at risk at {given if isinstance(given, str) else 'its given time'}"
        elif given is not None:
            title += f", if at risk at {study.times(given, 'given').iloc[0]:g}"
        source = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
        return calibration_figure(table, title, source, alpha, ax)
