"""Predictions averaged over the sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, warn
from curemodels.estimation.core import Array, Covariates, quiet
from curemodels.inference.fit import Fit
from curemodels.prediction.averages import Averages
from curemodels.prediction.decisions.populations import Population
from curemodels.prediction.evaluate import predict, why_undefined
from curemodels.prediction.predictor import Answer
from curemodels.prediction.quantities import Cure
from curemodels.prediction.requests import Request


@dataclass
class AverageAnswer(Answer):
    """The average under each level of a variable, and then each later one's contrast."""

    averages: Averages

    @cached_property
    def found(self) -> tuple[Array, Array]:
        """The centres of the intervals, and their errors or replicates."""
        return self.averages.with_errors(self.fit.centred_for(self.averages.quantity))

    def values(self) -> Array:
        is_centre = self.fit.centred_for(self.averages.quantity) is self.fit
        return self.found[0] if is_centre and self.fit.errors else self.averages.values(self.fit)

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        self._check_pointwise(simultaneous, "averaged", "Averages")
        table = self.averages.table(self.fit.some_curves, *self.found, alpha)
        return np.array([self.values(), *table[1:]])

    def draws(self, count: int, rng: Any) -> Array:
        return self.averages.draws(self.fit, count, rng)

    def bounds(self) -> Array:
        return self.averages.bounds(self.fit)

    def contrasts(self) -> tuple[Array, str]:
        is_contrast = np.arange(len(self.index)) >= len(self.averages.shares)
        return is_contrast, self.averages.contrast_scale(self.fit.some_curves)

    def pvalues(self) -> Array:
        return self.averages.pvalues(self.fit.some_curves, *self.found)


def average_of(
    fit: Fit, request: Request, population: Population, index: pd.Index, is_ratio: bool = False
) -> AverageAnswer:
    """The population's average under each scenario, and the contrasts; ``index`` names them."""
    quantity, scenarios, weights = request.quantity, population.scenarios, population.weights
    if (given := scenarios[0].given) is not None:  # one time that bounds the average
        start = np.average(given, weights=weights) if quantity.is_ahead else given.min()
        quantity = replace(quantity, given=float(start))
    answer = AverageAnswer(fit, request, index, Averages.of(quantity, scenarios, weights, is_ratio))
    if not np.isnan(answer.values()[: len(scenarios)]).any():
        return answer
    totals = sum(predict(fit, each, quantity).sum(axis=1) for each in scenarios)
    causes = why_undefined(fit, quantity)
    is_set = index.name is not None
    if not (known := ~np.isnan(totals)).any():
        where = f" at those values of {index.name!r}" if is_set else ""
        raise CureDataError(f"No row has a prediction{where}: {causes}.")
    where = f"at some {index.name!r}, " if is_set else ""
    warn(f"{(~known).sum()} rows are left out of the averages: {where}{causes}.")
    scenarios = population.take(known).scenarios
    return replace(answer, averages=Averages.of(quantity, scenarios, weights[known], is_ratio))


@quiet
def _average_cure(fit: Fit, with_errors: bool) -> list[Array]:
    """The mean chance of cure, and if asked its error or its replicates."""
    rows, quantity = fit.rows, Cure(np.zeros(1))
    covariates, weights = rows.covariates, rows.weights
    if most := cure_sample_size(fit):
        covariates, weights = covariates.representatives(weights, most)
    elif fit.some_curves.budget.cure_subjects is None:  # cure depends on the incidence part alone
        z = fit.study.recipe.latency.zeros(covariates.size)
        covariates = Covariates(covariates.x, z, x_offset=covariates.x_offset, zero=covariates.zero)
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


def kept_cure(fit: Fit) -> Sequence[Array]:
    """The average cure fraction; with its error or replicates if it has an incidence model."""
    if not fit.cure and "cure" not in fit.memo:
        with_errors = fit.has_errors and bool(fit.study.recipe.incidence.terms)
        with_errors &= fit.centred is fit
        fit.memo["cure"] = _average_cure(fit, with_errors)
    return fit.cure or fit.memo["cure"]


def average_cure(fit: Fit, alpha: float = 0.05) -> Array:
    """The average cure fraction, and then its error and limits if it has any."""
    value, *errors = kept_cure(fit.centred)
    if errors:
        value = Averages(Cure(np.zeros(1)), []).table(fit.some_curves, value, errors[0], alpha)
    return np.append(kept_cure(fit)[0], value.ravel()[1:])
