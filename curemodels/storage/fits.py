"""A fit to a file, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Covariates, quiet
from curemodels.formula.dataset import CleanData
from curemodels.formula.study import Study
from curemodels.inference.delta import CoefficientsOnly
from curemodels.inference.fit import Fit
from curemodels.inference.profiles import kept_profile
from curemodels.prediction.margins import kept_cure
from curemodels.storage import schema
from curemodels.storage.kinds import Context
from curemodels.storage.migrations import doubt_codes, from_format_1


class Saved(NamedTuple):
    """A file's model class with its options and study, and the fields of its `Fit`."""

    model: Any
    options: dict[str, Any]
    study: Study
    fit: dict[str, Any]


def without_rows(fit: Fit) -> Fit:
    """The fit, less every array that describes single subjects."""
    fit.require("remove_data")
    covariance, groups = fit.covariance, None if fit.groups is None else np.unique(fit.groups)
    if covariance is None and fit.errors not in (None, "bootstrap"):
        covariance = CoefficientsOnly(fit.standardised_covariance())
    study, cure = fit.study.without_rows(), kept_cure(fit)
    fit = replace(fit, profile=kept_profile(fit))
    return replace(fit, study=study, sample=None, covariance=covariance, groups=groups, cure=cure)


def dump_fit(fit: Fit, model: str, options: dict[str, Any]) -> dict[str, Any]:
    """Any model's fit, as plain data."""
    rows = None
    if (data := fit.study.dataset) is not None:
        designs = fit.rows.covariates.take(np.argsort(fit.rows.order))
        others = {name: v for name, v in designs.arrays().items() if name not in ("x", "z")}
        labelled = data.response.index is not None
        rows = {**vars(data), **vars(designs), "others": others, "labelled": labelled}
    doubts = (*fit.study.notes, *fit.study.doubts, *fit.notes, *fit.error_notes)
    codes = {text: code for code, text in doubts if code}
    content = {"codes": codes, "model": model, "options": options, "study": fit.study, "rows": rows}
    return dict(schema.FILE.dump({**content, "fit": replace(fit, cure=kept_cure(fit))}))


def load_fit(
    content: Any, version: int, path: Any, functions: Mapping[str, Any], models: Mapping[str, Any]
) -> Saved:
    """Check and read the plain data of any format."""
    content = from_format_1(content) if version == 1 else content
    context = Context(path, functions, doubt_codes(content))
    found = schema.FILE.load(content, context)
    study, rows, name = found["study"], found["rows"], found["model"]
    if rows is not None:
        designs = {name: rows.pop(name) for name in ("x", "z", "paths")} | rows.pop("others")
        rows["response"].index = rows["index"] if rows.pop("labelled") else None
        rows |= {"dropped": study.counts.dropped, "sampled": study.counts.sampled}
        dataset = CleanData(study.formula, study.recipe, notes=study.notes, **rows)
        study = replace(study, dataset=dataset, sample=dataset.sorted(Covariates(**designs)))
    return Saved(models.get(name) or context.own(name), found["options"], study, found["fit"])


def checked(fit: Fit) -> Fit:
    """The fit, if the sizes that only its model knows are right."""
    estimate, study, replicates, groups = fit.estimate, fit.study, fit.replicates, fit.groups
    count, rows, has_rows = len(estimate.nuisance), study.counts.rows, fit.sample is not None
    smooths = "smoother" in fit.traits  # its nuisance is then one weight for each row
    steps = 0 if smooths else count
    agree = {
        "parameters": len(estimate.params) == len(fit.names),
        "baseline": count in (0, rows if smooths else len(estimate.times)),
        "event times": not (count and has_rows)
        or fit.rows.has_intervals
        or len(fit.rows.starts) == len(estimate.grid),
        "covariates": not has_rows or study.data.columns.keys() == study.recipe.readings.keys(),
        "strata": estimate.strata is None or len(estimate.strata) == steps,
        "covariance": len(getattr(fit.covariance, "early", ())) <= steps,
        "replicates": not replicates or replicates.nuisance.shape[1] in (0, count),
        "cure": len(fit.cure) <= 2 and all(v.shape[-2:] == (1, 1) for v in fit.cure),
        "bandwidths": not fit.undersmoothed
        or len(fit.undersmoothed.estimate.bandwidth) == len(estimate.bandwidth),
        "clusters": groups is None or 0 <= groups.min() <= groups.max() < rows,
        "cluster labels": groups is None or not has_rows or len(groups) == rows,
    }
    if wrong := [name for name, holds in agree.items() if not holds]:
        raise ValueError(f"its {wrong[0]} do not fit the rest")
    quiet(fit.some_curves.survival)(np.zeros((1, 1)))  # whatever else cannot be computed with
    return fit
