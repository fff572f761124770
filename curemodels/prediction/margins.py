"""Predictions averaged over the sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, check_choice, warn
from curemodels.estimation.core import Array, Covariates, quiet
from curemodels.inference.fit import Fit
from curemodels.prediction.averages import Averages
from curemodels.prediction.evaluate import predict
from curemodels.prediction.quantities import Cure
from curemodels.prediction.requests import QUANTITIES, Prediction, Request, request_for


def margins_of(
    fit: Fit,
    variable: str,
    which: str,
    times: Any,
    values: Any,
    contrast: str,
    data: Any,
    discount: float,
) -> Prediction:
    """The average prediction if everyone had each level of ``variable``, and the contrasts."""
    check_choice("contrast", contrast, ("difference", "ratio"))
    if which in QUANTITIES and QUANTITIES[which].is_time:
        raise UnsupportedError(
            f"An average of which={which!r} describes nobody. Use which='rmst', with times."
        )
    request, study = request_for(which, times, None, None, fit.study, discount), fit.study
    levels = (
        study.levels(variable) if values is None else list(np.atleast_1d(np.array(values, object)))
    )
    scenarios, weights = study.scenarios(variable, levels, data, request.quantity.needs)
    if which != "cure":
        study.warn_of_assumed_pasts(data, 0.0, but=variable)
    if data is not None and study.recipe.weights in study.recipe.table(data):
        request = replace(request, weights=study.recipe.weights)
    averages = Averages.of(request.quantity, scenarios, weights, contrast == "ratio")
    found, curves = averages.with_errors(fit), fit.some_curves
    if np.isnan(found[0][: len(levels)]).any():
        totals = sum(predict(fit, s, request.quantity).sum(axis=1) for s in scenarios)
        causes = "; or ".join([*fit.estimator.undefined, request.quantity.undefined])
        if not (known := ~np.isnan(totals)).any():
            raise CureDataError(
                f"No row has a prediction at those values of {variable!r}: {causes}."
            )
        warn(f"{(~known).sum()} rows are left out of the averages: at some {variable!r}, {causes}.")
        scenarios, weights = [s.take(known) for s in scenarios], weights[known]
        averages = Averages.of(request.quantity, scenarios, weights, averages.is_ratio)
        found = averages.with_errors(fit)
    sign = "/" if averages.is_ratio else "-"
    labels = [*levels, *(f"{level} {sign} {levels[0]}" for level in levels[1:])]
    index = pd.Index(labels, name=variable, dtype=object)
    tested = request.index(index[len(levels) :])
    pvalues = pd.Series(averages.pvalues(curves, *found).ravel(), tested, name="pvalue")
    table = partial(_margins, request, index, partial(averages.table, curves, *found))
    return Prediction(table, partial(averages.draws, fit), pvalues=pvalues, name=request.name)


@quiet
def _average_cure(fit: Fit, with_errors: bool) -> list[Array]:
    """The mean chance of cure, and if asked its error or its replicates."""
    rows, quantity = fit.rows, Cure(np.zeros(1))
    covariates, weights = rows.covariates, rows.weights
    if most := cure_sample_size(fit):
        covariates, weights = covariates.representatives(weights, most)
    elif fit.some_curves.budget.cure_subjects is None:  # cure depends on the incidence part alone
        z = np.broadcast_to(covariates.z[:, :1], covariates.z.shape)
        covariates = Covariates(covariates.x, z, x_offset=covariates.x_offset)
    if not with_errors:
        cure = predict(fit, covariates, quantity)[:, 0]
        known = ~np.isnan(cure)
        return [np.array([[cure[known] @ weights[known] / weights[known].sum()]])]
    return list(Averages.of(quantity, [covariates], weights).with_errors(fit))


def cure_sample_size(fit: Fit) -> int | None:
    """How many rows stand for all, where smoothing at each would make the summary wait."""
    most = fit.some_curves.budget.cure_subjects
    if most is None or fit.study.counts.rows <= 5000:
        return None
    return most if fit.rows.covariates.distinct()[0].size > most else None


def _margins(
    request: Request, index: pd.Index, table: Any, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    if simultaneous:
        raise UnsupportedError("Averages have pointwise intervals only.")
    return request.frame(index, table(alpha))


def kept_cure(fit: Fit) -> Sequence[Array]:
    """The average cure fraction; with its error or replicates if it has an incidence model."""
    if not fit.cure and "cure" not in fit.memo:
        fit.memo["cure"] = _average_cure(
            fit, fit.has_errors and bool(fit.study.recipe.incidence.terms)
        )
    return fit.cure or fit.memo["cure"]


def average_cure(fit: Fit, alpha: float = 0.05) -> Array:
    """The average cure fraction, and then its error and limits if it has any."""
    value, *errors = kept_cure(fit)
    if errors:
        value = Averages(Cure(np.zeros(1)), []).table(fit.some_curves, value, errors[0], alpha)
    return value.ravel()
