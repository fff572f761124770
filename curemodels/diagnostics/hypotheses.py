"""Wald tests of linear hypotheses, through statsmodels."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from curemodels._errors import UnsupportedError
from curemodels.formula.terms.syntax import linear_constraints
from curemodels.inference.coefficients import covariance_of, standard_errors
from curemodels.inference.fit import Fit


def as_arrays(fit: Fit) -> LikelihoodModelResults:
    """Plain results on which statsmodels' own tests can work."""
    if not len(fit.params):
        raise UnsupportedError("There are no coefficients to test. Use get_margeff(variable).")
    names = SimpleNamespace(param_names=fit.names, cov_names=fit.names)
    plain = LikelihoodModelResults(
        SimpleNamespace(data=names), fit.params.to_numpy(), fit.cov_params
    )
    plain.df_resid = fit.study.nobs - len(fit.names)
    return plain


def each_hypothesis(fit: Fit, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    """Test each of some linear hypotheses."""
    return as_arrays(fit).t_test(linear_constraints(r_matrix, fit.names), cov_p, use_t)


def joint_hypothesis(
    fit: Fit,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test linear hypotheses jointly."""
    plain = as_arrays(fit)
    matrix, values = linear_constraints(r_matrix, fit.names)
    if invcov is None:
        # statsmodels takes a rank, which a covariate's units would otherwise decide.
        spread = np.sqrt(np.diag(covariance_of(fit, matrix, None, None, cov_p, None)))
        if not (spread > 0).all():
            raise UnsupportedError(
                "The hypothesis concerns a parameter that is fixed or has no error."
            )
        matrix, values = matrix / spread[:, None], values / spread
    return plain.wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)


def each_term(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]] | None,
    combine_terms: Sequence[str] | None,
    scalar: bool,
) -> WaldTestResults:
    """Test each term of each part, with all of a factor's levels at once."""
    as_arrays(fit)
    terms = np.array(
        [part.prefix + term for part in fit.description.parts for term in part.terms], dtype=str
    )
    free, identity = standard_errors(fit).to_numpy() != 0, np.eye(len(terms))
    tests = [(str(term), identity[(terms == term) & free]) for term in dict.fromkeys(terms)]
    tests = [(name, rows) for name, rows in tests if len(rows) > skip_single]
    for text in combine_terms or []:
        if not (chosen := (np.char.find(terms, text) >= 0) & free).any():
            raise ValueError(f"No term contains {text!r}; the terms are {', '.join(terms)}.")
        tests.append((text, identity[chosen]))
    tests += list(extra_constraints or [])
    found = [joint_hypothesis(fit, rows, scalar=scalar) for _, rows in tests]
    table = pd.DataFrame(
        [(test.statistic, float(test.pvalue), int(test.df_denom)) for test in found],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint"],
    )
    return WaldTestResults(None, "chi2", None, table=table)
