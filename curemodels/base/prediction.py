"""The part of the results that is about subjects: predictions and the baseline."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import warn
from curemodels.base.coefficients import CoefficientResults
from curemodels.base.requests import (
    Prediction,
    Request,
    baseline_frame,
    check_times,
    is_by_row,
    request_for,
)
from curemodels.estimation.numerics import Array
from curemodels.estimation.sample import Covariates
from curemodels.inference.quantities import Baseline


class PredictionResults(CoefficientResults):
    """Predictions for any model, from its curves."""

    def _request(self, which: str, times: Any, given: Any, q: Any) -> Request:
        return request_for(which, times, given, q, self.model._study, self.model._negative_times)

    def _subjects(
        self, data: Any, request: Request, given: Any = None
    ) -> tuple[pd.Index, Array, Covariates]:
        study = self.model._study
        cure_alone = request.name == "cure" and request.quantity.given is None
        index, rows, covariates = study.read(
            data, not (cure_alone and study.recipe.incidence.terms)
        )
        if is_by_row(given):
            times = study.given_by_row(given, data)[rows]
            if (known := ~np.isnan(times)).any():
                check_times(times[known], "given", study, self.model._negative_times)
            rows, covariates = rows[known], covariates.having(given=times).take(known)
        return index, rows, covariates

    def _undefined(self, values: Array, request: Request) -> Array:
        """Find the predictions that do not exist, and say why they do not."""
        unreached = request.quantity.is_time and not request.quantity.may_never_come
        absent = np.isnan(values) | (np.isposinf(values) & unreached)
        if absent.any():
            causes = [request.quantity.undefined]
            if self._fitted.estimator.needs_sample:
                causes.insert(
                    0, "the covariates lie outside the data, with no neighbours to smooth over"
                )
            warn(f"{absent.sum()} of {absent.size} predictions are NaN: {'; or '.join(causes)}.")
        return absent

    def predict(
        self,
        data: Any = None,
        which: str = "cure",
        times: Any = None,
        given: Any = None,
        q: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row of ``data``.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default the rows of the fit. A model built from arrays also takes the pair
            ``(exog, exog_incidence)``. A row with a missing covariate gets NaN.
        which : str
            ``"cure"``
                The chance of never having the event.
            ``"survival"``, ``"cumhaz"``, ``"hazard"``
                Of everyone, cured or not, at ``times``. Only parametric models have a hazard.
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
        times : float or array_like, optional
            In the unit of the fit.
        given : float, str or array_like, optional
            Condition on no event by this time, or by each row's own, as a column or its name.
            All times still count from zero.
        q : float or array_like, optional
            Shares between 0 and 1.

        Returns
        -------
        Series or DataFrame
            Indexed like ``data``; with ``times`` or ``q``, one column for each.
        """
        request = self._request(which, times, given, q)
        index, rows, covariates = self._subjects(data, request, given)
        found = self._fitted.predict(covariates, request.quantity)
        found[self._undefined(found, request)] = np.nan
        values = np.full((len(index), found.shape[1]), np.nan)
        values[rows] = found
        if request.columns is None:
            return pd.Series(values[:, 0], index, name=request.name)
        return pd.DataFrame(values, index, request.columns)

    def get_prediction(
        self,
        data: Any = None,
        which: str = "cure",
        times: Any = None,
        given: Any = None,
        q: Any = None,
        simultaneous: bool = False,
    ) -> Prediction:
        """Predict, with standard errors and intervals.

        The errors count the baseline's uncertainty as well as the coefficients'. Bootstrapped
        results give percentile intervals of their replicates.

        Parameters
        ----------
        data, which, times, given, q
            As in `predict`.
        simultaneous : bool
            Give a band that holds at all of a row's times at once; with one value per row, at
            all rows at once. It needs bootstrapped results.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each row of ``data``, or each (row, time).
        """
        request = self._request(which, times, given, q)
        return Prediction(
            partial(self._table, request, *self._subjects(data, request, given)), simultaneous
        )

    def _table(
        self,
        request: Request,
        index: pd.Index,
        rows: Array,
        covariates: Covariates,
        alpha: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        found = self._fitted.table(covariates, request.quantity, alpha, simultaneous)
        absent = self._undefined(found[0], request)
        if (np.isnan(found[1:]) & ~absent).any():
            warn("Some intervals are NaN: the fit gives no error for those predictions.")
        found[:, absent] = np.nan
        table = np.full((4, len(index), found.shape[2]), np.nan)
        table[:, rows] = found
        return request.frame(index, table)

    def baseline(
        self, times: Any = None, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The baseline, where all covariates are zero.

        It is the cumulative hazard of the uncured in a mixture model, and the distribution
        function of the promotion time in a promotion time model.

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
            after ``cov_type=None``.
        """
        at = (
            self._usual_times()
            if times is None
            else check_times(times, "times", self.model._study, self.model._negative_times)
        )
        zero = self._at_zero()
        if self._fitted.errors is None:
            value = self._fitted.predict(zero, Baseline(at))[0]
            return pd.DataFrame({"estimate": value}, pd.Index(at, name="time"))
        return baseline_frame(at, self._fitted.table(zero, Baseline(at), alpha, simultaneous)[:, 0])

    def _at_zero(self) -> Covariates:
        """The baseline's subject, with a warning if it is too far out to compute with."""
        zero = self.model._study.at_zero()
        latest = self._fitted.predict(zero, Baseline(self._usual_times()[:-1][-1:]))
        if latest.size and not 1e-200 < abs(latest.item()) < 1e200:
            warn(f"The baseline is zero or infinite to rounding: {Baseline.undefined}.")
        return zero

    def _some_curves(self) -> Any:
        """One subject's curves, to learn what kind they are."""
        fitted = self._fitted
        return fitted.estimator.curves(fitted.estimate, self.model._study.at_zero(), fitted.sample)

    def _usual_times(self) -> Array:
        estimate = self._fitted.estimate
        if len(estimate.nuisance):
            return estimate.times
        return np.linspace(0, self.model._study.last_time, 101)[1:]
