"""The part of the results that averages predictions over the sample."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, check_choice, warn
from curemodels.base.prediction import PredictionResults
from curemodels.base.requests import Prediction, Request
from curemodels.estimation.numerics import Array, quiet
from curemodels.estimation.sample import Covariates
from curemodels.inference.averages import Averages
from curemodels.inference.quantities import QUANTITIES, Cure


class MarginResults(PredictionResults):
    """Averaged predictions for any model."""

    def get_margeff(
        self,
        variable: str,
        which: str = "cure",
        times: Any = None,
        values: Any = None,
        *,
        contrast: str = "difference",
        data: Any = None,
    ) -> Prediction:
        """The average prediction if everyone had each level of ``variable``, and the contrasts.

        The other covariates keep their values, and count as fixed: the intervals are for these
        subjects, not for a population that they were drawn from.

        Parameters
        ----------
        variable : str
            A column that the formula uses, such as the treatment arm.
        which : str
            As in `predict`, but not a quantile. The hazard and the cumulative hazard are those of
            the average survival.
        times : float or array_like, optional
            As in `predict`.
        values : array_like, optional
            The levels, with the reference first. Needed for a number with over 20 values.
        contrast : {"difference", "ratio"}
            How each level is compared with the first.
        data : DataFrame or dict, optional
            Another population to average over, weighted if it has the fit's column of weights.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each level, then one such as ``"B - A"`` or
            ``"B / A"`` for each contrast; with ``times``, for each (row, time). Its ``pvalues``
            test the contrasts.
        """
        check_choice("contrast", contrast, ("difference", "ratio"))
        if which in QUANTITIES and QUANTITIES[which].is_time:
            raise UnsupportedError(
                f"An average of which={which!r} describes nobody. Use which='rmst', with times."
            )
        request, study, fitted = (
            self._request(which, times, None, None),
            self.model._study,
            self._fitted,
        )
        levels = (
            study.levels(variable)
            if values is None
            else list(np.atleast_1d(np.array(values, object)))
        )
        scenarios, weights = study.scenarios(variable, levels, data)
        if fitted.estimator.needs_sample:
            totals = sum(fitted.predict(s, request.quantity).sum(axis=1) for s in scenarios)
            if not (known := ~np.isnan(totals)).any():
                raise CureDataError(f"Those values of {variable!r} lie outside the data.")
            if not known.all():
                warn(
                    f"{(~known).sum()} rows are left out of the averages: at some level of "
                    f"{variable!r} they lie outside the data."
                )
                scenarios, weights = [s.take(known) for s in scenarios], weights[known]
        averages = Averages.of(request.quantity, scenarios, weights, contrast == "ratio")
        found, curves = averages.with_errors(fitted), self._some_curves()
        self._undefined(found[0][: len(levels)], request)
        sign = "/" if averages.is_ratio else "-"
        labels = [*levels, *(f"{level} {sign} {levels[0]}" for level in levels[1:])]
        index = pd.Index(labels, name=variable, dtype=object)
        tested = request.index(index[len(levels) :])
        pvalues = pd.Series(averages.pvalues(curves, *found).ravel(), tested, name="pvalue")
        table = partial(_margins, request, index, partial(averages.table, curves, *found))
        return Prediction(table, pvalues=pvalues)

    @quiet
    def _average_cure(self, with_errors: bool) -> list[Array]:
        """The mean chance of cure, and if asked its error or its replicates."""
        rows, quantity = self._fitted.rows, Cure(np.zeros(1))
        covariates, weights = rows.covariates, rows.weights
        if self._cure_sample_size:
            covariates, weights = covariates.representatives(weights, self._cure_sample_size)
        elif len(covariates.x):  # cure depends on the incidence part alone
            covariates = Covariates(
                covariates.x, np.broadcast_to(covariates.z[:, :1], covariates.z.shape)
            )
        if not with_errors:
            cure = self._fitted.predict(covariates, quantity)[:, 0]
            known = ~np.isnan(cure)
            return [np.array([[cure[known] @ weights[known] / weights[known].sum()]])]
        return list(Averages.of(quantity, [covariates], weights).with_errors(self._fitted))

    @cached_property
    def _cure_sample_size(self) -> int | None:
        """How many rows stand for all, where smoothing at each would make the summary wait."""
        study = self.model._study
        if study.recipe.incidence.terms or study.rows <= 5000:
            return None
        most = self._fitted.affordable(2000)
        return most if self._fitted.rows.covariates.distinct()[0].size > most else None


def _margins(
    request: Request, index: pd.Index, table: Any, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    if simultaneous:
        raise UnsupportedError("Averages have pointwise intervals only.")
    return request.frame(index, table(alpha))
