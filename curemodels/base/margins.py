"""The part of the results that averages predictions over the sample."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, warn
from curemodels.base.prediction import PredictionResults
from curemodels.base.requests import Prediction, Request
from curemodels.estimation.numerics import Array, quiet
from curemodels.estimation.sample import Covariates
from curemodels.inference import intervals
from curemodels.inference.quantities import QUANTITIES, Cure, Quantity


class MarginResults(PredictionResults):
    """Averaged predictions for any model."""

    def get_margeff(
        self, variable: str, which: str = "cure", times: Any = None, values: Any = None
    ) -> Prediction:
        """The average prediction if everyone had each level of ``variable``, and the differences.

        The other covariates keep their values, and count as fixed: the intervals are for these
        subjects, not for a population that they were drawn from.

        Parameters
        ----------
        variable : str
            A column that the formula uses, such as the treatment arm.
        which : {"cure", "survival", "latency", "cumhaz", "rmst", "hazard"}
            As in `predict`.
        times : float or array_like, optional
            As in `predict`.
        values : array_like, optional
            The levels, with the reference first. Needed for a number with over 20 values.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each level, then one such as ``"B - A"`` for
            each difference from the first; with ``times``, for each (row, time).
        """
        if which in QUANTITIES and QUANTITIES[which].is_time:
            raise UnsupportedError(f"An average of which={which!r} describes nobody. Use 'rmst'.")
        request, study = self._request(which, times, None, None), self.model._study
        levels = study.data.levels(variable) if values is None else list(values)
        scenarios = [study.with_value(variable, level) for level in levels]
        each = np.eye(len(levels))
        weights, contrasts = study.data.weights, np.vstack([each, each[1:] - each[0]])
        if self._fitted.estimator.needs_sample:
            totals = sum(self._fitted.predict(s, request.quantity).sum(axis=1) for s in scenarios)
            if not (known := ~np.isnan(totals)).any():
                raise CureDataError(f"Those values of {variable!r} lie outside the data.")
            if not known.all():
                warn(
                    f"{(~known).sum()} rows are left out of the averages: at some level of "
                    f"{variable!r} they lie outside the data."
                )
                scenarios, weights = [s.take(known) for s in scenarios], weights[known]
        found = self._fitted.averages(scenarios, weights, request.quantity, contrasts)
        self._undefined(found[0], request)
        labels = [*levels, *(f"{level} - {levels[0]}" for level in levels[1:])]
        index = pd.Index(labels, name=variable, dtype=object)
        return Prediction(partial(self._margins, request, index, len(levels), *found))

    def _margins(
        self,
        request: Request,
        index: pd.Index,
        count: int,
        value: Array,
        errors: Array,
        alpha: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        if simultaneous:
            raise UnsupportedError("Averages have pointwise intervals only.")
        return request.frame(index, self._limits(request.quantity, count, value, errors, alpha))

    @quiet
    def _limits(
        self, quantity: Quantity, count: int, value: Array, errors: Array, alpha: float
    ) -> Array:
        """Intervals for ``count`` averages, and then for differences between them."""
        if errors.ndim > value.ndim:
            return np.array(
                [
                    value,
                    intervals.spread(errors),
                    *intervals.from_replicates(value, errors, alpha, "percentile"),
                ]
            )
        curves, z = self._some_curves(), intervals.critical_value(alpha)
        levels = quantity.interval(curves, value[:count], errors[:count], z)[1:]
        scale = "linear" if quantity.scale(curves) == "log" else "difference"
        differences = intervals.wald(value[count:], errors[count:], z, scale)
        return np.array([value, errors, *np.concatenate([levels, differences], axis=1)])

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
        return list(self._fitted.averages([covariates], weights, quantity, np.eye(1)))

    @cached_property
    def _cure_sample_size(self) -> int | None:
        """How many rows stand for all, where smoothing at each would make the summary wait."""
        study = self.model._study
        if study.recipe.incidence.terms or study.rows <= 5000:
            return None
        most = self._fitted.affordable(2000)
        return most if self._fitted.rows.covariates.distinct()[0].size > most else None
