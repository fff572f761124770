"""Attach the kind of errors that the user asked for to a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, Doubt, doubted, listing, warn_of
from curemodels.estimation.core import Array, quiet
from curemodels.estimation.kernel.correction import Correction, Undersmoothing
from curemodels.estimation.kernel.estimators import Nonparametric
from curemodels.formula.study import Study
from curemodels.inference.bootstrap import Replicates, bootstrap
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units

Check = Callable[[Fit], list[Doubt]]
ERROR_NAMES = {"nonrobust": "observed information", "robust": "sandwich", "cluster": "sandwich"}

_KEYWORDS = {
    "cluster": {"groups"},
    "bootstrap": {"nrep", "weights", "groups", "rng", "n_jobs", "progress"},
}


def check_cov_kwds(
    cov_type: str | None, given: Mapping[str, Any] | None, nrep: int
) -> dict[str, Any]:
    """The keywords of this kind of errors, refusing any that it does not take."""
    keywords = dict(given or {})
    allowed = _KEYWORDS.get(str(cov_type), set())
    if unknown := keywords.keys() - allowed:
        raise TypeError(
            f"cov_kwds has {listing(sorted(unknown))}, but cov_type={cov_type!r} takes "
            f"{listing(sorted(allowed)) or 'no keywords'}."
        )
    if cov_type == "cluster" and keywords.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or array}.")
    return {"nrep": nrep, **keywords} if cov_type == "bootstrap" else keywords


def with_errors(
    fit: Fit,
    cov_type: str | None,
    keywords: dict[str, Any],
    own_doubts: Check,
    curve_errors: str | None = None,
) -> Fit:
    """The fit with its errors, and any doubts about them."""
    groups, notes = fit.groups, []
    if keywords.get("groups") is not None:
        groups = _group_codes(fit.study, keywords["groups"])
    size = fit.df if fit.settings.strengths else len(fit.estimate.params)
    if cov_type not in (None, "nonrobust") and (levels := fit.levels):
        groups = levels.clusters(groups)
        size -= sum(fit.settings.term_df[term.number] for term in levels.terms)
    if groups is not None:
        notes += _cluster_doubts(fit, groups, size)

    if fit.settings.penalty == "firth" and cov_type not in (None, "nonrobust"):
        notes += _held_by_the_penalty(fit, str(cov_type), groups is not None)

    covariance, replicates = None, None
    if cov_type == "bootstrap":
        replicates = _replicates(fit, {**keywords, "groups": groups}, notes)
        if curve_errors and groups is None:
            cov_type = curve_errors
    elif cov_type == "nonrobust":
        covariance = quiet(fit.estimator.covariance)(fit.rows, fit.estimate)
    correction = _correction(fit, groups) if cov_type else None
    fit = replace(fit, errors=cov_type, covariance=covariance, replicates=replicates)
    fit = replace(fit, groups=groups, error_notes=notes, cure=(), correction=correction)
    found = own_doubts(fit)
    return replace(fit, error_notes=notes + found) if found else fit


@quiet
def _correction(fit: Fit, groups: Array | None) -> Correction | Undersmoothing | None:
    """What allows for the bias of smoothing, if the fit has any."""
    if not isinstance(fit.estimator, Nonparametric):
        return None
    return fit.estimator.correction(fit.rows, fit.estimate, independent_units(fit.rows, groups))


def bootstrapped(fit: Fit, keywords: dict[str, Any], own_doubts: Check) -> Fit:
    """The fit with replicates, after a warning of any doubts about them."""
    fit.require("bootstrap", "The bootstrap")
    fit = with_errors(fit, "bootstrap", keywords, own_doubts)
    warn_of(fit.error_notes)
    return fit


def _held_by_the_penalty(fit: Fit, cov_type: str, is_clustered: bool) -> list[Doubt]:
    """A warning if only Firth's penalty keeps an estimate finite.

    No reweighting of the rows undoes separation, so such an estimate hardly varies with the
    weights, and sandwiches and bootstraps take that for precision.
    """
    direction = None if fit.estimate.problem else fit.unpenalised().search.direction
    if direction is None or not len(direction):
        return []
    remedy = "drop the term or merge the group with another."
    if not fit.study.counts.sampled:
        limits = "are by profile but ignore clusters" if is_clustered else "are by profile"
        refit = "fit(penalty='firth', cov_type='nonrobust')"
        remedy = f"use {refit}, whose limits {limits}; or {remedy}"
    names = ", ".join(fit.diverging_parameters(direction)[:8])
    return doubted(
        "held by the penalty",
        f"The data are separated: only the penalty holds {names}. The "
        f"{cov_type} errors do not see that, so intervals can be far too narrow. "
        f"Instead, {remedy}",
    )


def _replicates(fit: Fit, keywords: dict[str, Any], notes: list[Doubt]) -> Replicates:
    estimate = fit.estimate
    if estimate.problem:
        text = "The fit did not converge, so it was not bootstrapped and has no errors."
        notes.append(Doubt("not bootstrapped", text))
        return Replicates(np.empty((0, len(estimate.params))), np.empty((0, 0)), 0, "no")
    found = bootstrap(
        fit.estimator, fit.rows, estimate, fit.settings, levels=fit.levels, **keywords
    )
    if found.failed > 0.05 * keywords["nrep"]:
        notes += doubted(
            "failed replicates",
            f"{found.failed} of {keywords['nrep']} bootstrap replicates failed and were left out, "
            "so the intervals may be too narrow. Simplify the model"
            + ("." if found.scheme == "bayesian" else ", or use bootstrap(weights='bayesian')."),
        )
    return found


def _cluster_doubts(fit: Fit, groups: Array, size: float) -> list[Doubt]:
    texts = []
    if (count := groups.max() + 1) < max(10, size + 1):
        texts.append(f"There are only {count} clusters, so the errors may be much too small.")
    if term := _within_clusters(fit, groups):
        texts.append(
            f"Most levels of {term} lie within one cluster, so cluster errors of their effects, "
            "and of predictions for them, are far too small. Leave out the clusters, or the term; "
            "or make it a random effect, as in (1|centre)."
        )
    return [Doubt("few clusters", " ".join(texts))] if texts else []


def _within_clusters(fit: Fit, groups: Array) -> str | None:
    """A fixed factor whose levels each have a single cluster, whose score is then zero."""
    study = fit.study
    for name, factor in study.recipe.factors("curves").items():
        if factor.levels and not factor.groups and factor is not study.recipe.strata:
            codes = factor.values(study.data.columns)[study.sorted_rows.order]
            pairs = pd.unique(groups * len(factor.levels) + codes)
            if np.mean(np.bincount(pairs % len(factor.levels)) == 1) > 0.5:
                return name
    return None


def _group_codes(study: Study, groups: Any) -> Array:
    codes, labels = pd.factorize(study.data.groups(groups))
    if len(labels) < 2:
        raise CureDataError("groups puts every row in one cluster; at least two are needed.")
    return np.asarray(codes[study.sorted_rows.order])
