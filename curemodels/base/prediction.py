"""The part of the results that is about subjects: predictions and the baseline."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from curemodels._capabilities import refusal
from curemodels._types import ColumnLike, Data, Seed, Times
from curemodels.base.predicted import Prediction, labelled
from curemodels.prediction.baseline import baseline_table
from curemodels.prediction.decisions.forecast import forecast_table
from curemodels.prediction.decisions.subgroups import Margins
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.requests import QUANTITIES, request_for
from curemodels.prediction.subjects import average_notes, for_subjects, needs_of


def _either(data: Data | None, exog: Data | None) -> Data | None:
    if data is not None and exog is not None:
        raise TypeError("exog is another name for data. Give one of the two.")
    return exog if data is None else data


class Predictions:
    """Predictions for any fit, or combination of fits."""

    _predictor: Predictor

    def predict(
        self,
        data: Data | None = None,
        which: str = "cure",
        times: Times | None = None,
        given: Times | ColumnLike | None = None,
        q: ArrayLike | None = None,
        *,
        discount: float = 0.0,
        exog: Data | None = None,
        horizon: Times | None = None,
        cause: Hashable = None,
        unit: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row of ``data``.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default the rows of the fit. A model built from arrays also takes the pair
            ``(exog, exog_incidence)``. A row with a missing covariate gets NaN. After a fit to
            episodes, rows that have the subject and both times are paths, with one prediction for
            each subject; other rows are subjects whose covariates stay as they are.
        which : str
            ``"cure"``, ``"uncured"``
                The chance of never having the event, and that of ever having it.
            ``"survival"``, ``"cumhaz"``, ``"hazard"``
                Of everyone, cured or not, at ``times``. Only parametric models have a hazard.
            ``"failure"``
                The chance of the event by ``times``, which is one minus survival.
            ``"latency"``
                The survival of the uncured at ``times``.
            ``"rmst"``
                The mean event-free time from zero up to ``times``.
            ``"quantile"``
                The time by which a share ``q`` of the uncured have the event; by default half.
            ``"quantile_all"``
                The same for a share of everyone. It is infinite if too many are cured.
            ``"mean"``
                The mean time to the event among the uncured.
            ``"time_to_cure"``
                When the chance of being cured first reaches ``q``, by default 0.95.
            ``"expected"``, ``"overall"``
                With a life table, where the curves above are relative: the general population's
                survival, and survival from all causes.
            ``"life_expectancy"``, ``"years_lost"``
                The area under ``"overall"``, up to ``times`` if given, and its shortfall from that
                under ``"expected"``. Both are in the unit of the fit's time.
            ``"index"``
                The single index of `SingleIndexCure`, or a column for each of several.
            ``"censoring"``
                For a kernel model, the chance of still being followed at ``times``.
        times : float or array_like, optional
            In the unit of the fit.
        given : float, str or array_like, optional
            Condition on no event by this time, or by each row's own, as a column or its name.
            All times still count from zero.
        q : float or array_like, optional
            Shares between 0 and 1.
        discount : float
            For those two areas and ``"rmst"``, a yearly rate: 0.035 weighs the time t years after
            zero by ``1.035 ** -t``.
        exog : DataFrame or dict, optional
            statsmodels' name for ``data``.
        horizon : float or array_like, optional
            In place of ``times``, how long after each row's ``given``. So ``"failure"`` with
            ``given="age"`` and ``horizon=12`` is the chance of the event in the next 12.
        cause : optional
            After `competing` or `CureResults.overall`, one of the causes. ``"failure"`` is then its
            cumulative incidence, and ``"cure"`` the chance of never having it. By default, the
            event is that of any cause.
        unit : {"years", "months", "weeks", "days"}, optional
            The unit of the fit's time, which ``discount`` needs unless a life table or durations
            have told it. It converts nothing.

        Returns
        -------
        Series or DataFrame
            Indexed like ``data``; with ``times``, ``horizon`` or ``q``, one column for each.
        """
        predictor = self._predictor.of_cause(cause, given).for_which(which)
        request = request_for(predictor.fit, which, times, given, q, discount, horizon, unit)
        data = _either(data, exog)
        answer = predictor.answer(lambda fit: for_subjects(fit, request, data, given))
        if request.columns is None:
            return pd.Series(answer.values()[:, 0], answer.index, name=request.name)
        return pd.DataFrame(answer.values(), answer.index, request.columns)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's chance of cure, as `predict` gives it without arguments."""
        return self.predict()

    def get_prediction(
        self,
        data: Data | None = None,
        which: str = "cure",
        times: Times | None = None,
        given: Times | ColumnLike | None = None,
        q: ArrayLike | None = None,
        simultaneous: bool = False,
        *,
        discount: float = 0.0,
        exog: Data | None = None,
        horizon: Times | None = None,
        cause: Hashable = None,
        unit: str | None = None,
    ) -> Prediction:
        """Predict, with standard errors and intervals.

        The errors count the baseline's uncertainty as well as the coefficients'. Bootstrapped
        results give percentile intervals of their replicates. For an unseen or absent level of a
        random intercept, the interval is for the mean over levels, and not for one new level.

        Parameters
        ----------
        data, which, times, given, q, discount, exog, horizon, cause, unit
            As in `predict`.
        simultaneous : bool
            Give a band that holds at all of a row's times at once; with one value per row, at
            all rows at once. It needs bootstrapped results.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each row of ``data``, or each (row, time).
        """
        data = _either(data, exog)
        predictor = self._predictor.of_cause(cause, given).for_which(which)
        request = request_for(predictor.fit, which, times, given, q, discount, horizon, unit)
        answer = predictor.answer(lambda fit: for_subjects(fit, request, data, given))
        return labelled(answer, simultaneous)

    def baseline(
        self, times: Times | None = None, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The baseline, where all covariates are zero.

        It is the cumulative hazard of the uncured in a mixture model, their odds of the event in
        the odds mixture, and the distribution function of the promotion time in such a model.
        With ``kind="standard"`` it is the cumulative hazard, or the odds, of everyone.

        Parameters
        ----------
        times : array_like, optional
            By default the event times; for a parametric model, 100 times across follow-up.
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Give a band that holds at all times at once. It needs bootstrapped results.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, by time; only the first
            after ``cov_type=None``. With strata, by stratum and time.
        """
        return baseline_table(self._predictor, times, alpha, simultaneous)

    def get_margeff(
        self,
        variable: str | None,
        which: str = "cure",
        times: Times | None = None,
        values: ArrayLike | None = None,
        *,
        contrast: str = "difference",
        data: Data | None = None,
        discount: float = 0.0,
        by: ColumnLike | list[str] | None = None,
        weights: ColumnLike | Mapping[str, Any] | None = None,
        given: Times | ColumnLike | None = None,
        horizon: Times | None = None,
        cause: Hashable = None,
        unit: str | None = None,
    ) -> Prediction:
        """The average prediction, or that if everyone had each level of ``variable``.

        The other covariates keep their values, and count as fixed: the intervals are for these
        subjects, not for a population that they were drawn from. So do the levels of a random
        intercept; for the mean over all levels, pass ``data`` without that column.

        Parameters
        ----------
        variable : str or None
            A column that the formula uses, such as the treatment arm, whose levels are also
            contrasted. With None, the rows are averaged as they are.
        which : str
            As in `predict`, but not a quantile. The hazard and the cumulative hazard are those of
            the average survival. The curve and mean of the uncured are plain averages of each
            subject's own, whatever their chances of cure.
        times : float or array_like, optional
            As in `predict`.
        values : array_like, optional
            The levels, with the reference first. Needed for a number with over 20 values.
        contrast : {"difference", "ratio"}
            How each level is compared with the first.
        data : DataFrame or dict, optional
            Another population to average over, weighted if it has the fit's column of weights;
            the table then says so.
        discount : float
            As in `predict`.
        by : str, array_like or list of str, optional
            A column or its name. Each of its levels gets a table, averaged over its own rows. A
            list of names gives the subgroups of each column in turn, as a trial reports them.
        weights : str, array_like or dict, optional
            Each row's weight in the average, in place of any that the fit has. Or the shares of a
            standard population, as in ``{"age_group": {"young": 0.4, "old": 0.6}}``, to which
            everyone, or each subgroup, is standardised directly.
        given, horizon, cause, unit : optional
            As in `predict`. Each row's prediction is conditional, and every row counts in the
            average, whatever its own outcome.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each level, then one such as ``"B - A"`` or
            ``"B / A"`` for each contrast; with ``times``, for each (row, time). Its ``pvalues``
            test the contrasts. With ``by``, the levels lead the index, ``interaction_pvalue``
            tests whether the contrasts differ between them, and ``plot()`` draws a forest.
        """
        if which in QUANTITIES and not QUANTITIES[which].can_average:
            raise refusal("average of times", f"which={which!r}")
        predictor = self._predictor.of_cause(cause, given).for_which(which)
        request = request_for(predictor.fit, which, times, given, None, discount, horizon, unit)
        recipe, needs = predictor.fit.study.recipe, needs_of(predictor.fit, request)
        request = replace(request, remarks=average_notes(recipe, data, needs, variable, values))
        margins = Margins(variable, values, contrast, data, by, weights, given)
        return labelled(predictor.answer(lambda fit: margins.answer(fit, request)))

    def forecast(
        self,
        data: Data | None,
        horizon: Times,
        given: Times | ColumnLike | None = None,
        weights: ColumnLike | None = None,
        alpha: float = 0.05,
        rng: Seed = 0,
        *,
        amounts: ColumnLike | float | None = None,
        until: Times | ColumnLike | None = None,
        cause: Hashable = None,
    ) -> pd.DataFrame:
        """Forecast the number of events among rows that are still live.

        The interval is for the number that will be seen, so it holds chance as well as the fit's
        error. Rows fail independently. None leaves for another reason, unless `competing` has
        joined a fit of it.

        Parameters
        ----------
        data : DataFrame or dict
            The live rows, or their paths, as in `predict`. A row whose own outcome shows the event
            by its given time is an error, and so is an incomplete one.
        horizon : float or array_like
            How far ahead to count, from each row's given time. Each count includes the earlier.
        given : float, str or array_like, optional
            How long each row has lasted so far. By default all are new, and start at time 0.
        weights : str or array_like, optional
            How many units each row holds, which fail one by one. By default 1, or the fit's column
            of frequency weights if ``data`` has it. Weights that are not whole numbers are money,
            which is lost whole with its row.
        alpha : float
            One minus the level of the interval.
        rng : int or numpy.random.Generator
            The seed of the simulation behind the interval.
        amounts : float, str or array_like, optional
            What the event of one unit costs, such as a loan's balance. The total is then money.
        until : float, str or array_like, optional
            The time, counted from zero, after which a row's event no longer counts: the end of its
            warranty or term.
        cause : optional
            As in `predict`. Rows may then leave by the other causes.

        Returns
        -------
        DataFrame
            By horizon: ``expected``, its standard error ``se``, and the prediction interval
            ``pi_lower`` to ``pi_upper``, both included. The header says what was counted.
        """
        asked = data, horizon, given, weights, amounts, until, alpha, rng
        return forecast_table(self._predictor.of_cause(cause, given), *asked)
