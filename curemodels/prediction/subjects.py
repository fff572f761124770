"""Predictions for rows of data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels._errors import warn
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.covariance import normal_error
from curemodels.formula.study import Study
from curemodels.inference.draws import drawn_values
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import critical_value, wald
from curemodels.prediction.bands import subject_bands
from curemodels.prediction.evaluate import bounds_of, predict, predict_with_limits
from curemodels.prediction.predictor import Answer
from curemodels.prediction.requests import (
    Request,
    check_times,
    is_by_row,
    unseen_start,
)
from curemodels.prediction.smoothed import Index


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


class IndexAnswer(SubjectAnswer):
    """Each subject's index, whose errors are those of the coefficients."""

    @property
    def _terms(self) -> Array:
        return self.covariates.z + self.fit.study.scalings.latency.center[:, None]

    def _indices(self, params: Array) -> Array:
        return np.column_stack([params[b.place] @ self._terms for b in self.fit.blocks.values()])

    def _predict(self, fit: Fit) -> Array:
        return self._indices(fit.estimate.params)

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        self.fit.check_errors()
        if simultaneous:
            self.fit.traits.plus(["averaged"]).require("band", "Indices")
        z, value, covariance = self._terms, self._predict(self.fit), self.fit.cov_params
        blocks = (covariance[block.place, block.place] for block in self.fit.blocks.values())
        se = np.sqrt([np.einsum("pn,pn->n", z, own @ z) for own in blocks]).T
        return self._in_place(
            np.array([value, se, *wald(value, se, critical_value(alpha), "linear")])
        )

    def draws(self, count: int, rng: Any) -> Array:
        generator, params = np.random.default_rng(rng), self.fit.estimate.params
        drawn = (params + normal_error(self.fit.cov_params, generator) for _ in range(count))
        return np.array([self._in_place(self._indices(each)).ravel() for each in drawn])

    def bounds(self) -> Array:
        return np.multiply.outer(
            [-np.inf, np.inf], np.ones((len(self.index), len(self.fit.blocks)))
        )


def given_times(study: Study, given: Any, data: Any, rows: Array) -> Array:
    """Each row's own given time, or NaN. Those at ``rows`` are checked."""
    start = study.given_by_row(given, data)
    if len(known := start[rows][~np.isnan(start[rows])]):
        check_times(known, given if isinstance(given, str) else "given", study)
        for doubt in unseen_start(study, known.min()):
            warn(doubt)
    return start


def for_subjects(fit: Fit, request: Request, data: Any, given: Any = None) -> SubjectAnswer:
    """The answer for each row of ``data``, or of those used. ``given`` may name a column."""
    study, quantity = fit.study, request.quantity
    cure_alone = not quantity.width(fit.estimate.grid)
    index, rows, covariates = study.read(data, study.cure_needs if cure_alone else quantity.needs)
    start: Any = quantity.given or 0.0
    if is_by_row(given):
        start = given_times(study, given, data, rows)
        covariates = replace(covariates, given=start[rows])
        if not (known := ~np.isnan(start[rows])).all():
            rows, covariates = rows[known], covariates.take(known)
    if not cure_alone:  # without cure, the hazard before the given time cancels
        study.warn_of_assumed_pasts(data, 0.0 if fit.estimator.has_cure else start)
    kind = IndexAnswer if isinstance(quantity, Index) else SubjectAnswer
    return kind(fit, request, index, rows, covariates)
