"""Results as plain data, and back.

The field names of the dataclasses below are part of the file format. Changing one needs a new
``FORMAT_VERSION`` and a migration here.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from curemodels._errors import CureDataError
from curemodels.base import archive
from curemodels.base.study import Study
from curemodels.estimation.covariance import MarkovCovariance
from curemodels.estimation.estimator import Estimate, Settings
from curemodels.estimation.sample import Covariates
from curemodels.estimation.scaling import Scaling
from curemodels.formula.dataset import Dataset, Recipe
from curemodels.formula.frames.numerals import Marks
from curemodels.formula.frames.readings import Reading
from curemodels.formula.outcome import Outcome
from curemodels.formula.response import Surv
from curemodels.formula.terms.design import Design, Factor, Term
from curemodels.formula.terms.expression import Expression
from curemodels.inference.bootstrap import Replicates
from curemodels.inference.delta import CoefficientsOnly
from curemodels.inference.fitted import Fitted

if TYPE_CHECKING:
    from curemodels.base.model import CureModel
    from curemodels.base.results import CureResults

MODELS: dict[str, type["CureModel"]] = {}

# A file may name only these classes and modules, so loading imports and runs nothing.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Study, Scaling, Dataset, Recipe, Design, Factor, Term, Expression, Outcome, Reading),
        *(Estimate, Settings, Replicates, MarkovCovariance, CoefficientsOnly),
    )
}
_MODULES = {module.__name__: module for module in (math, np, pd, scipy, scipy.special)}
_DERIVED = {"sample", "table", "factorisation", "rival"}


def write(results: "CureResults", path: str | os.PathLike[str]) -> None:
    """Save any model's results."""
    model, fitted, rows = results.model, results._fitted, results._fitted.sample
    name = next(c.__name__ for c in type(model).__mro__ if MODELS.get(c.__name__) is c)
    results._cure_summary()
    content = {
        "model": name,
        "options": _callers(model._options),
        "study": model._study,
        # Stored, not rebuilt: rebuilding would evaluate the formula while loading.
        "designs": None
        if rows is None
        else [m[:, np.argsort(rows.order)] for m in rows.covariates],
        "fit": {
            key: getattr(fitted, key)
            for key in ("estimate", "settings", "errors", "stored", "groups", "replicates")
        },
        "notes": results._notes,
        "error_notes": results._error_notes,
        "cure": results._cure,
    }
    archive.write(_flatten(content), path)


def read(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> tuple[Any, ...]:
    """The arguments of the saved results, then their average cure fraction."""
    stored = archive.read(path)
    try:
        content = _restore(stored, functions)
        study = content["study"]
        if (dataset := study.dataset) is not None:
            labelled = vars(dataset.response).get("index", True)
            dataset.response.index = dataset.index if labelled else None
            for name, column in dataset.columns.items():
                if study.recipe.readings[name].kind in ("labels", "unknown"):
                    study.recipe.readings[name] = Reading.of(column, column, name)
            dataset.recipe = study.recipe
            study = replace(study, sample=dataset.sorted(Covariates(*content["designs"])))
        if content["model"] in ("CoxMixtureCure", "PromotionTimeCure"):
            content["options"].setdefault("ties", "breslow")
        model = MODELS[content["model"]](study, None, None, None, **content["options"])
        fitted = Fitted(
            model._estimator_for(content["fit"]["settings"].method),
            sample=study.sample,
            **content["fit"],
        )
        cure = content["cure"]
        if isinstance(cure, dict):
            cure = [] if study.dataset else [np.array([[v]]) for v in cure[0.05][:2]]
        return model, fitted, content["notes"], content["error_notes"], cure
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from None


def _callers(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects: values as they are, and code as a request for it by name."""

    def entry(name: str, value: Any) -> Any:
        if isinstance(value, ModuleType) and value.__name__ in _MODULES:
            return {"@": "module", "name": value.__name__}
        return value if archive.is_plain(value) else {"@": "ask", "name": name}

    return {name: entry(name, value) for name, value in namespace.items()}


def _flatten(value: Any) -> Any:
    kind = type(value).__name__
    if _RECORDS.get(kind) is type(value):
        state = {f.name: getattr(value, f.name) for f in fields(value) if f.name not in _DERIVED}
        if isinstance(value, Expression):
            state["namespace"] = _callers(value.namespace)
        return {"@": kind, **_flatten(state)}
    if isinstance(value, Surv):
        return {"@": "Surv", **vars(value), "index": value.index is not None}
    if isinstance(value, pd.RangeIndex):
        return {
            "@": "range",
            "range": [value.start, value.stop, value.step],
            "name": _label(value.name),
        }
    if isinstance(value, pd.Index):
        levels = [_flatten(pd.Series(value.get_level_values(i))) for i in range(value.nlevels)]
        return {"@": "index", "levels": levels, "names": list(map(_label, value.names))}
    if isinstance(value, pd.Series):
        return {"@": "column", **_flatten_column(value)}
    if isinstance(value, dict):
        return {key: _flatten(item) for key, item in value.items()}
    return [_flatten(item) for item in value] if isinstance(value, list) else value


def _label(value: Any) -> Any:
    return value if archive.is_plain(value) else str(value)


def _flatten_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {
            "codes": column.cat.codes.to_numpy(),
            "ordered": bool(column.cat.ordered),
            "labels": list(map(_label, column.cat.categories)),
        }
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(column.dt.tz)}
    values = column.to_numpy()
    return {"values": list(map(_label, values)) if values.dtype.hasobject else values}


def _restore(value: Any, functions: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_restore(item, functions) for item in value]
    if not isinstance(value, dict):
        return value
    state = {key: _restore(item, functions) for key, item in value.items() if key != "@"}
    match value.get("@"):
        case None:
            return state
        case "module":
            return _MODULES[state["name"]]
        case "ask" if state["name"] in functions:
            return functions[state["name"]]
        case "ask":
            raise CureDataError(
                f"This fit uses your own {state['name']!r}, and a file holds no code. Pass it "
                f"again: curemodels.load(path, functions={{{state['name']!r}: ...}})."
            )
        case "Surv":
            response = Surv.__new__(Surv)
            vars(response).update(state)
            return response
        case "range":
            return pd.RangeIndex(*state["range"], name=state["name"])
        case "index" if len(state["levels"]) > 1:
            return pd.MultiIndex.from_arrays(state["levels"], names=state["names"])
        case "index":
            return pd.Index(state["levels"][0], name=state["names"][0])
        case "column" if "codes" in state:
            return pd.Series(
                pd.Categorical.from_codes(
                    state["codes"], pd.Index(state["labels"], dtype=object), state["ordered"]
                )
            )
        case "column":
            column = pd.Series(state["values"])
            return (
                column.dt.tz_localize("UTC").dt.tz_convert(state["zone"])
                if "zone" in state
                else column
            )
        case "Reading":
            return Reading(**{**state, "marks": Marks(*state["marks"])})
        case "Recipe" if "expected" in state:
            factors = [*state["latency"].factors.values(), *state["incidence"].factors.values()]
            compared = {name for factor in factors for name in factor.expression.as_text}
            kinds = {"number": "numbers", "text": "labels", "factor": "unknown"}
            readings = {
                name: Reading(kinds[kind], levels=[] if name in compared else None)
                for name, kind in state.pop("expected").items()
            }
            return Recipe(**{**state, "readings": readings, "outcome": Outcome(state["outcome"])})
        case kind:
            return _RECORDS[kind](**state)
