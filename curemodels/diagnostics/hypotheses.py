"""Wald tests of linear hypotheses, for one fit and for pooled fits, in statsmodels' classes."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from curemodels._capabilities import refusal
from curemodels._errors import UnsupportedError
from curemodels.estimation.core import Array, quiet
from curemodels.formula.terms.syntax import linear_constraints
from curemodels.inference.blocks import Block
from curemodels.inference.coefficients import covariance_of, standard_errors
from curemodels.inference.fit import Fit
from curemodels.inference.pooling import centres, complete_df, joint_test, rubin
from curemodels.inference.shrunk import shrunk_tests

Named = list[tuple[str, Any]]  # hypotheses, each after its name
_COLUMNS = ["statistic", "pvalue", "df_constraint"]


def _check_spread(spread: Array) -> None:
    if not (spread > 0).all():
        raise UnsupportedError("The hypothesis concerns a parameter that is fixed or has no error.")


def as_arrays(fit: Fit) -> LikelihoodModelResults:
    """Plain results on which statsmodels' own tests can work."""
    fit.require("wald_test")
    model = SimpleNamespace(data=SimpleNamespace(param_names=fit.names, cov_names=fit.names))
    plain = LikelihoodModelResults(model, fit.centred.params.to_numpy(), fit.cov_params)
    plain.df_resid = fit.df_resid
    return plain


def each_hypothesis(fit: Fit, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    """Test each of some linear hypotheses."""
    plain, (matrix, values) = as_arrays(fit), linear_constraints(r_matrix, fit.names)
    if fit.fixed and fit.has_errors:  # statsmodels would give it a p-value of 1
        _check_spread(np.diag(covariance_of(fit, matrix, None, None, cov_p, None)))
    return plain.t_test((matrix, values), cov_p, use_t)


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
        _check_spread(spread)
        matrix, values = matrix / spread[:, None], values / spread
    return plain.wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)


def _compact(text: str) -> str:
    return "".join(text.split())


def _words_by_term(fit: Fit) -> dict[str, set[str]]:
    """For each term of the formula, its factors and the columns that those read."""
    found: dict[str, set[str]] = {}
    for design in fit.study.recipe.designs().values():
        for term in design.terms:
            factors = (design.factors[name] for piece in term.pieces for name, _ in piece)
            words = (word for f in factors for word in (f.name, *f.expression.columns))
            found.setdefault(term.name, set()).update(map(_compact, words))
    return found


def _columns_named(fit: Fit, text: str) -> Array:
    """Which parameters an entry of ``combine_terms`` means.

    It is read as a variable, factor or term; failing that, as one of those after a part's prefix;
    and failing that, as a whole part.
    """
    words, wanted = _words_by_term(fit), _compact(text)

    def anywhere(part: Block, term: str, name: str = wanted) -> bool:
        own = words.get(term, set())
        return name == _compact(term) or name in own or set(name.split(":")) <= own

    def in_one_part(part: Block, term: str) -> bool:
        name = wanted.removeprefix(part.prefix)
        return name != wanted and anywhere(part, term, name)

    def whole_part(part: Block, term: str) -> bool:
        return wanted.removesuffix("_") == (part.prefix.removesuffix("_") or part.title.lower())

    columns = [(part, term) for part in fit.blocks.values() for term in part.terms]
    readings = np.array([[f(*c) for c in columns] for f in (anywhere, in_one_part, whole_part)])
    return np.asarray(readings[readings.any(axis=1).argmax()])


def term_hypotheses(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]] | None,
    combine_terms: Sequence[str] | None,
) -> Named:
    """The name and hypothesis of each row of ``wald_test_terms``; None for a shrunk term."""
    fit.require("wald_test")
    terms = np.array([b.prefix + term for b in fit.blocks.values() for term in b.terms], dtype=str)
    free, identity = standard_errors(fit).to_numpy() != 0, np.eye(len(terms))
    tests: Named = [(str(term), identity[(terms == term) & free]) for term in dict.fromkeys(terms)]
    shrunk = [block.prefix + term.name for block, term, _ in fit.blocks.shrunk_terms]
    tests = [(n, None if n in shrunk else rows) for n, rows in tests if len(rows) > skip_single]
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
        if not (chosen := _columns_named(fit, text) & free).any():
            raise ValueError(
                f"No term contains {text!r} as a whole variable or factor; the terms are "
                f"{', '.join(dict.fromkeys(terms))}."
            )
        if np.isin(terms[chosen], shrunk).any():
            raise refusal("combined terms", repr(text))
        tests.append((text, identity[chosen]))
    return tests + list(extra_constraints or [])


def each_term(fit: Fit, tests: Named, scalar: bool) -> WaldTestResults:
    """Test each of the `term_hypotheses`."""
    shrunk, values = shrunk_tests(fit), []
    for name, rows in tests:
        if rows is None:
            values.append(tuple(shrunk.loc[name, ["statistic", "pvalue", "df"]]))
        else:
            test = joint_hypothesis(fit, rows, scalar=scalar)
            values.append((test.statistic, float(test.pvalue), int(test.df_denom)))
    table = pd.DataFrame(values, [name for name, _ in tests], _COLUMNS)
    return WaldTestResults(None, "chi2", None, table=table)


def _contrasts(fits: Sequence[Fit], r_matrix: Any) -> tuple[Array, Array, Array]:
    """For the hypothesis R params = q: each fit's R params and its covariance, and q."""
    fits[0].require("wald_test")
    matrix, values = linear_constraints(r_matrix, fits[0].names)
    effects = centres(fits) @ matrix.T
    return effects, np.array([matrix @ fit.cov_params @ matrix.T for fit in fits]), values


@quiet
def each_pooled_hypothesis(fits: Sequence[Fit], r_matrix: Any) -> ContrastResults:
    """Test each of some linear hypotheses by Rubin's rules."""
    effects, covariances, values = _contrasts(fits, r_matrix)
    found = rubin(effects, np.sqrt(covariances.diagonal(0, 1, 2)), complete_df(fits))
    t = found.statistics(values)
    return ContrastResults(t=t, sd=found.se, effect=found.value, df_denom=found.df)


def joint_pooled_hypothesis(fits: Sequence[Fit], r_matrix: Any, scalar: bool) -> ContrastResults:
    """Test linear hypotheses jointly, over imputed data sets."""
    effects, covariances, values = _contrasts(fits, r_matrix)
    _check_spread(covariances.mean(axis=0).diagonal())
    statistic, count, df = joint_test(effects - values, covariances, complete_df(fits))
    shaped = statistic if scalar else np.array([[statistic]])
    return ContrastResults(F=shaped, df_num=count, df_denom=df)


def each_pooled_term(fits: Sequence[Fit], tests: Named, scalar: bool) -> WaldTestResults:
    """Test each of the `term_hypotheses`, over imputed data sets."""
    found = [joint_pooled_hypothesis(fits, rows, scalar) for _, rows in tests]
    values = [(t.statistic, np.asarray(t.pvalue).item(), t.df_num, t.df_denom) for t in found]
    table = pd.DataFrame(values, [name for name, _ in tests], [*_COLUMNS, "df_denom"])
    return WaldTestResults(None, "F", None, table=table)
