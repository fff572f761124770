"""Predictions for rows of data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels._errors import warn
from curemodels.estimation.core import Array, Covariates
from curemodels.inference.draws import drawn_values
from curemodels.inference.fit import Fit
from curemodels.prediction.bands import subject_bands
from curemodels.prediction.evaluate import bounds_of, predict, predict_with_limits
from curemodels.prediction.predictor import Answer
from curemodels.prediction.requests import (
    Request,
    check_times,
    is_by_row,
    unseen_start,
)


@dataclass
class SubjectAnswer(Answer):
    """A prediction for each row of ``index``. Only those at ``rows`` are complete."""

    rows: Array
    covariates: Covariates

    def _in_place(self, found: Array) -> Array:
        """Numbers for the complete rows, among NaN for the others."""
        whole = np.full((*found.shape[:-2], len(self.index), found.shape[-1]), np.nan)
        whole[..., self.rows, :] = found
        return whole

    def _without_undefined(self, table: Array) -> Array:
        """Make NaN of the predictions that do not exist, and say why they do not."""
        quantity = self.request.quantity
        is_unreached = quantity.is_time and not quantity.may_never_come
        absent = np.isnan(table[0]) | (np.isposinf(table[0]) & is_unreached)
        if absent.any():
            causes = [*self.fit.estimator.undefined, quantity.undefined]
            warn(f"{absent.sum()} of {absent.size} predictions are NaN: {'; or '.join(causes)}.")
        table[:, absent] = np.nan
        return table

    def _predict(self, fit: Fit) -> Array:
        return predict(fit, self.covariates, self.request.quantity)

    def values(self) -> Array:
        return self._in_place(self._without_undefined(self._predict(self.fit)[None])[0])

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        asked = self.fit, self.covariates, self.request.quantity
        found = self._without_undefined(predict_with_limits(*asked, alpha, simultaneous))
        if (np.isnan(found[1:]) & ~np.isnan(found[0])).any():
            warn("Some intervals are NaN: the fit gives no error for those predictions.")
        return self._in_place(found)

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        asked = self.fit, self.covariates, self.request.quantity
        return self._in_place(self._without_undefined(subject_bands(*asked, alpha, simultaneous)))

    def draws(self, count: int, rng: Any) -> Array:
        return drawn_values(self.fit, lambda fit: self._in_place(self._predict(fit)), count, rng)

    def bounds(self) -> Array:
        return self._in_place(bounds_of(self.fit, self.covariates, self.request.quantity))


def for_subjects(fit: Fit, request: Request, data: Any, given: Any = None) -> SubjectAnswer:
    """The answer for each row of ``data``, or of those used. ``given`` may name a column."""
    study, quantity = fit.study, request.quantity
    cure_alone = not quantity.width(fit.estimate.grid)
    index, rows, covariates = study.read(data, study.cure_needs if cure_alone else quantity.needs)
    start: Any = quantity.given or 0.0
    if is_by_row(given):
        start = study.given_by_row(given, data)
        times = start[rows]
        if (known := ~np.isnan(times)).any():
            check_times(times[known], "given", study)
            for doubt in unseen_start(study, times[known].min()):
                warn(doubt)
        rows, covariates = rows[known], replace(covariates, given=times).take(known)
    if not cure_alone:  # without cure, the hazard before the given time cancels
        study.warn_of_assumed_pasts(data, 0.0 if fit.estimator.has_cure else start)
    return SubjectAnswer(fit, request, index, rows, covariates)
