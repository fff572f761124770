"""Likelihood-ratio tests against the same model without terms, and without cure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels._errors import UnsupportedError, warn
from curemodels.diagnostics.result import IGNORES_CLUSTERS, NOT_AT_MAXIMUM, Finding
from curemodels.estimation.core import Sample, Settings, quiet
from curemodels.estimation.core.split import adds_to_earlier, stacked
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.inference.fit import Fit


class NullFit(NamedTuple):
    """Its log-likelihood, and how many fewer parameters it has."""

    llf: float
    df: int


def _without_terms(fit: Fit) -> Sample:
    sample, x = fit.rows, fit.rows.x
    if incidence := fit.blocks.get("incidence"):  # promotion time keeps its strata's heights
        x = x[~incidence.penalised]
        x = x if fit.study.recipe.incidence.has_intercept else stacked(np.ones((1, len(sample))), x)
    intercept = ~fit.blocks["latency"].penalised
    paths = sample.paths and replace(sample.paths, z=sample.paths.z[intercept])
    zero = None if sample.covariates.zero is None else sample.covariates.zero[:1]
    return sample.having(x=x, z=sample.z[intercept], paths=paths, shape=None, zero=zero)


@quiet
def null_fit(fit: Fit) -> NullFit:
    """Fit the model with intercepts, offsets and strata alone."""
    fit.require("lr_test", "The test against the model without terms")
    fit.require("llnull", "The model without terms")
    if "null" not in fit.memo:
        fit.memo["null"] = fit.estimator.fit(_without_terms(fit), Settings("newton"))
    null = fit.memo["null"]
    if null.problem:
        warn(f"The model without terms did not converge: {null.problem}.")
    return NullFit(null.llf, len(fit.estimate.params) - len(null.params))


def null_test(fit: Fit) -> tuple[float, float]:
    """The likelihood-ratio statistic of all terms, and its p-value."""
    null, x = null_fit(fit), fit.rows.x
    lacks_intercept = fit.estimator.has_cure and not fit.study.recipe.incidence.has_intercept
    if lacks_intercept and adds_to_earlier(stacked(x, np.ones((1, x.shape[1]))))[-1]:
        raise UnsupportedError(
            "Without an incidence intercept, the model without terms is no special case of "
            "this one. Use wald_test_terms()."
        )
    if fit.groups is not None:
        warn(IGNORES_CLUSTERS)
    statistic = max(2 * (fit.llf - null.llf), 0.0)
    return statistic, float(special.chdtrc(null.df, statistic)) if null.df else np.nan


@quiet
def cure_test(fit: Fit) -> Finding:
    """The likelihood-ratio test that nobody is cured."""
    fit.require("cure_test")
    sample, estimator = fit.rows, fit.estimator
    assert isinstance(estimator, Parametric)
    null = estimator.without_cure(sample, fit.estimate)
    gain = 2 * ((fit.estimate.llf or 0.0) - (null.llf or 0.0))
    if null.problem or (fit.estimate.problem and not abs(gain) < 1e-4):
        warn(NOT_AT_MAXIMUM)
    statistic = gain if gain > 1e-6 else 0.0
    pvalue = 0.5 * special.chdtrc(1, statistic) if statistic else 1.0
    method = "likelihood ratio, against an equal mixture of 0 and chi-squared(1)"
    return Finding(float(statistic), float(pvalue), "nobody is cured", method)
