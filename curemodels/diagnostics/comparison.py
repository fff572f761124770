"""Comparisons between fits: by information criteria, and by likelihood ratios."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from curemodels._errors import CureDataError, warn
from curemodels.estimation.core import quiet, thin
from curemodels.inference.coefficients import check_likelihood, criteria
from curemodels.inference.fit import Fit
from curemodels.prediction.margins import average_cure


def _check_strata(*fits: Fit) -> None:
    strata = (fit.study.recipe.strata for fit in fits)
    if len({frozenset(s.expression.columns if s else ()) for s in strata}) > 1:
        raise CureDataError(
            "The fits have different strata(), and so different baselines, whose likelihoods "
            "cannot be compared. Give them the same strata, or use results.score()."
        )


def _check_rivals(fits: Sequence[Fit]) -> None:
    first = fits[0]
    for place, fit in enumerate(fits):
        name, kind = f"Fit {place} ({fit.description.model})", fit.description.likelihood
        if fit.estimate.llf is None:
            raise CureDataError(
                f"{name} has no likelihood to compare. Use results.score() instead."
            )
        check_likelihood(fit, "compare")
        if kind != first.description.likelihood:
            raise CureDataError(
                f"{name} has a {kind} likelihood and fit 0 a {first.description.likelihood} one, "
                "which cannot be compared. Use results.score() instead."
            )
        _check_strata(fit, first)
        if not fit.study.has_same_outcomes(first.study):
            raise CureDataError(
                f"{name} and fit 0 were fitted to different rows or outcomes ({fit.study.nobs:g} "
                f"and {first.study.nobs:g} subjects). Drop incomplete rows first, and use the "
                "same time unit, weights, threshold and background."
            )


def ranking(fits: Sequence[Fit]) -> pd.DataFrame:
    """The fits by their AIC, on one scale."""
    _check_rivals(fits)
    scales, rows = {fit.estimator.scale for fit in fits}, []
    for fit in fits:
        name, ranked = fit.description.label, fit
        if len(scales) > 1 and not fit.estimator.discrete:
            if fit.sample is None:
                raise CureDataError(
                    "Fits of different classes or rates are ranked by their discrete likelihoods, "
                    "which needs the rows that remove_data() dropped. Fit both with "
                    "ties='discrete'."
                )
            ranked = fit.refitted(quiet(fit.estimator.comparable)(fit.rows, fit.estimate), fit.rows)
            name += ", by its discrete likelihood"
        converged = not (fit.estimate.problem or ranked.estimate.problem)
        measures = len(fit.names), ranked.llf, *criteria(ranked), average_cure(ranked)[0]
        rows.append((name, fit.study.formula, *measures, converged))
    columns = ["model", "formula", "parameters", "llf", "aic", "bic", "cure", "converged"]
    table = pd.DataFrame(rows, columns=columns).sort_values("aic", kind="stable")
    return table.rename_axis(columns="discrete likelihoods") if len(scales) > 1 else table


def lr_test(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """The likelihood-ratio test against a special case."""
    for each in (fit, restricted):
        check_likelihood(each, "A likelihood-ratio test")
    statistic = 2 * (fit.llf - restricted.llf)
    alike = fit.description.model == restricted.description.model
    if alike and fit.estimator.discrete != restricted.estimator.discrete:
        raise CureDataError(
            "The two fits treat ties differently, so their likelihoods are on different "
            "scales. Give both the same ties=."
        )
    if not fit.study.has_same_outcomes(restricted.study):
        raise CureDataError(
            "The two fits use different rows or outcomes, so their likelihoods cannot be "
            "compared. Drop the incomplete rows first, and fit both to what is left, with the same "
            "weights and background."
        )
    _check_strata(fit, restricted)
    df = len(fit.params) - len(restricted.params)
    if df < 1 or not (fit.estimator.nests(restricted.estimator) and _spans(fit, restricted)):
        raise CureDataError(
            "The restricted fit is not nested in this one. Call the larger model's "
            "compare_lr_test, or use curemodels.compare for models that are not nested."
        )
    if fit.estimate.problem or restricted.estimate.problem or statistic < -1e-6:
        warn("One of the two fits is not at its maximum, so the test cannot be trusted.")
    if fit.groups is not None:
        warn("A likelihood-ratio test ignores clusters. Use wald_test instead.")
    statistic = max(statistic, 0.0)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _spans(fit: Fit, other: Fit) -> bool:
    """Whether the other's columns are combinations of these, as age is of bs(age)."""
    offsets = [
        {n: d.columns for n, d in f.study.recipe.others.items() if "offset" in n}
        for f in (fit, other)
    ]
    if set(other.names) <= set(fit.names) and offsets[0] == offsets[1]:
        return True
    rows = thin(np.arange(fit.study.rows), 5000)
    mine, theirs = (r.rows.covariates.take(rows) for r in (fit, other))
    none = np.empty((0, len(rows)))
    shapes = mine.extras.get("shape", none), theirs.extras.get("shape", none)
    pairs = [shapes]
    for name, large, small in zip(("x_offset", "z_offset"), mine, theirs, strict=True):
        gap = np.subtract(*(c.extras.get(name, np.zeros(len(rows))) for c in (mine, theirs)))
        pairs.append((large, np.vstack([small, gap])))
    for large, small in pairs:
        basis = np.vstack([np.ones(len(rows)), large]).T
        fitted = basis @ np.linalg.lstsq(basis, small.T, rcond=None)[0] if small.size else small.T
        if (np.abs(small.T - fitted) > 1e-6).any():
            return False
    return True
