"""The same model without terms, and the likelihood-ratio test against it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels._errors import UnsupportedError, warn
from curemodels.estimation.core import Sample, Settings, quiet
from curemodels.inference.coefficients import check_likelihood
from curemodels.inference.fit import Fit, no_likelihood


class NullFit(NamedTuple):
    """Its log-likelihood, and how many fewer parameters it has."""

    llf: float
    df: int


def _without_terms(fit: Fit) -> Sample:
    sample, recipe = fit.rows, fit.study.recipe
    x = sample.x[:0]
    if len(sample.x):  # promotion time keeps the height of each stratum's baseline
        heights = [
            term == getattr(recipe.strata, "name", None) for term in recipe.incidence.column_terms
        ]
        x = np.vstack([np.ones(len(sample)), sample.x[heights]])
    intercept = slice(int(recipe.latency.has_intercept))
    paths = sample.paths and replace(sample.paths, z=sample.paths.z[intercept])
    extras = {name: values for name, values in sample.extras.items() if name != "shape"}
    return replace(sample, x=x, z=sample.z[intercept], paths=paths, extras=extras)


@quiet
def null_fit(fit: Fit) -> NullFit:
    """Fit the model with intercepts, offsets and strata alone."""
    if fit.estimate.llf is None:
        raise no_likelihood(fit.description.model)
    check_likelihood(fit, "The test against the model without terms")
    if "null" not in fit.memo:
        fit.memo["null"] = fit.estimator.fit(_without_terms(fit), Settings("newton"))
    null = fit.memo["null"]
    if null.problem:
        warn(f"The model without terms did not converge: {null.problem}.")
    return NullFit(null.llf, len(fit.estimate.params) - len(null.params))


def null_test(fit: Fit) -> tuple[float, float]:
    """The likelihood-ratio statistic of all terms, and its p-value."""
    null, x = null_fit(fit), fit.rows.x
    if len(x) and not fit.study.recipe.incidence.has_intercept:
        ones = np.ones(x.shape[1])
        if not np.allclose(np.linalg.lstsq(x.T, ones, rcond=None)[0] @ x, ones):
            raise UnsupportedError(
                "Without an incidence intercept, the model without terms is no special case of "
                "this one. Use wald_test_terms()."
            )
    if fit.groups is not None:
        warn("A likelihood-ratio test ignores clusters. Use wald_test instead.")
    statistic = max(2 * (fit.llf - null.llf), 0.0)
    return statistic, float(special.chdtrc(null.df, statistic)) if null.df else np.nan
