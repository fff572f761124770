"""Comparisons between fits: by information criteria, and against a model without cure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from curemodels._errors import CureDataError, UnsupportedError, warn
from curemodels.diagnostics.result import HypothesisTest
from curemodels.estimation.numerics import quiet
from curemodels.estimation.parametric import Parametric
from curemodels.inference.fitted import Fitted

if TYPE_CHECKING:
    from curemodels.base.results import CureResults


def compare(*results: "CureResults") -> pd.DataFrame:
    """Rank fits to the same rows by AIC.

    Parameters
    ----------
    *results : CureResults
        All parametric; or all from `CoxMixtureCure` and `PromotionTimeCure`. Breslow's
        likelihoods of two classes are on different scales, so if the classes or their ties
        differ, each model is refitted by its discrete likelihood, and the table says so.

    Returns
    -------
    DataFrame
        Best first, with the ``model``, ``formula``, number of ``parameters``, ``llf``, ``aic``,
        ``bic``, average ``cure`` and ``converged``. The index is each fit's place in the call.

    Raises
    ------
    CureDataError
        If the rows differ, or the likelihoods cannot be compared.
    """
    if not results or not all(hasattr(fit, "_fitted") for fit in results):
        raise TypeError(
            "compare takes fitted results, as in compare(first, second) or compare(*fits)."
        )
    first = results[0].model
    for place, fit in enumerate(results):
        name = f"Fit {place} ({type(fit.model).__name__})"
        if fit._fitted.estimate.llf is None:
            raise CureDataError(
                f"{name} has no likelihood to compare. Use results.score() instead."
            )
        fit._check_likelihood("compare")
        if fit.model._likelihood != first._likelihood:
            raise CureDataError(
                f"{name} has a {fit.model._likelihood} likelihood and fit 0 a {first._likelihood} "
                "one, which cannot be compared. Use results.score() instead."
            )
        if not fit.model._study.has_same_outcomes(first._study):
            raise CureDataError(
                f"{name} and fit 0 were fitted to different rows or outcomes ({fit.nobs:g} and "
                f"{first.nobs:g} subjects). Drop incomplete rows first, and use the same time "
                "unit, weights, threshold and background."
            )
    scales = {(type(fit._fitted.estimator), fit._fitted.estimator.discrete) for fit in results}
    rows = []
    for fit in results:
        fitted, name, size = fit._fitted, fit.model._description(), len(fit.params)
        estimate = fitted.estimate
        if len(scales) > 1 and not fitted.estimator.discrete:
            if fitted.sample is None:
                raise CureDataError(
                    "Fits of different classes are ranked by their discrete likelihoods, which "
                    "needs the rows that remove_data() dropped. Fit both with ties='discrete'."
                )
            estimate = quiet(fitted.estimator.comparable)(fitted.sample, estimate)
            name += ", by its discrete likelihood"
        llf = estimate.llf or 0.0
        rows.append(
            {
                "model": name,
                "formula": fit.model.formula,
                "parameters": size,
                "llf": llf,
                "aic": 2 * size - 2 * llf,
                "bic": np.log(fit.nobs) * size - 2 * llf,
                "cure": fit._cure_summary()[0],
                "converged": fit.converged and not estimate.problem,
            }
        )
    table = pd.DataFrame(rows).sort_values("aic", kind="stable")
    return table.rename_axis(columns="discrete likelihoods") if len(scales) > 1 else table


@quiet
def cure_test(estimator: Parametric, fitted: Fitted) -> HypothesisTest:
    """The likelihood-ratio test that nobody is cured."""
    sample = fitted.rows
    if not estimator.is_mixture or len(sample.x) != 1 or (sample.x != 1).any():
        raise UnsupportedError(
            "cure_test needs a mixture whose incidence is a constant, since only then is its null "
            "law known. Fit kind='mixture' with a formula that ends in | 1."
        )
    if sample.sampled:
        raise UnsupportedError(
            "cure_test is a likelihood-ratio test, which does not hold under sampling weights. See "
            "the interval of the cure fraction in summary()."
        )
    null = estimator.without_cure(sample, fitted.estimate)
    gain = 2 * ((fitted.estimate.llf or 0.0) - (null.llf or 0.0))
    if null.problem or (fitted.estimate.problem and not abs(gain) < 1e-4):
        warn("One of the two fits is not at its maximum, so the test cannot be trusted.")
    statistic = gain if gain > 1e-6 else 0.0
    pvalue = 0.5 * stats.chi2.sf(statistic, 1) if statistic else 1.0
    method = "likelihood ratio, against an equal mixture of 0 and chi-squared(1)"
    return HypothesisTest(float(statistic), float(pvalue), "nobody is cured", method)
