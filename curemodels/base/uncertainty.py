"""Attach the kind of errors that the user asked for to a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.base.study import Study
from curemodels.estimation.covariance import MarkovCovariance
from curemodels.estimation.numerics import Array
from curemodels.inference.bootstrap import Replicates, bootstrap
from curemodels.inference.fitted import Fitted

ERROR_NAMES = {
    "nonrobust": "observed information",
    "robust": "sandwich",
    "cluster": "sandwich",
}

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
    fitted: Fitted,
    study: Study,
    cov_type: str | None,
    keywords: dict[str, Any],
    curve_errors: str | None = None,
) -> tuple[Fitted, list[str]]:
    """The fit with its errors, and any doubts about them."""
    groups, notes = fitted.groups, []
    if keywords.get("groups") is not None:
        groups = _group_codes(study, keywords["groups"])
    if groups is not None and (count := groups.max() + 1) < max(
        10, len(fitted.estimate.params) + 1
    ):
        notes.append(f"There are only {count} clusters, so the errors may be much too small.")

    stored, replicates = None, None
    if cov_type == "bootstrap":
        replicates = _replicates(fitted, {**keywords, "groups": groups}, notes)
        if curve_errors and groups is None:
            cov_type = curve_errors
    elif cov_type == "nonrobust" and fitted.estimator.has_information:
        with np.errstate(all="ignore"):
            found = fitted.estimator.covariance(fitted.rows, fitted.estimate)
        stored = found if isinstance(found, MarkovCovariance) else None
    return replace(
        fitted,
        errors=cov_type,
        stored=stored,
        groups=groups,
        replicates=replicates,
    ), notes


def _replicates(fitted: Fitted, keywords: dict[str, Any], notes: list[str]) -> Replicates:
    estimate = fitted.estimate
    if estimate.problem:
        notes.append("The fit did not converge, so it was not bootstrapped and has no errors.")
        return Replicates(np.empty((0, len(estimate.params))), np.empty((0, 0)), 0, "no")
    found = bootstrap(fitted.estimator, fitted.rows, estimate, fitted.settings, **keywords)
    if found.failed > 0.05 * keywords["nrep"]:
        notes.append(
            f"{found.failed} of {keywords['nrep']} bootstrap replicates failed and were "
            "left out, so the "
            "intervals may be too narrow. Simplify the model"
            + ("." if found.scheme == "bayesian" else ", or use bootstrap(weights='bayesian').")
        )
    return found


def _group_codes(study: Study, groups: Any) -> Array:
    codes, labels = pd.factorize(study.data.groups(groups))
    if len(labels) < 2:
        raise CureDataError("groups puts every row in one cluster; at least two are needed.")
    return np.asarray(codes[study.sorted_rows.order])
