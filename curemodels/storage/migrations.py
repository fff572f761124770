"""Earlier formats, as plain data, brought up to today's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from curemodels.formula.frames.readings import KINDS
from curemodels.storage.schema import learnt_as_stored


def _callers(entries: Mapping[str, Any]) -> dict[str, Any]:
    def entry(value: Any) -> dict[str, Any]:
        tag = value.get("@") if isinstance(value, dict) else None
        return {"module": value["name"]} if tag == "module" else {} if tag else {"value": value}

    return {name: entry(value) for name, value in entries.items()}


def _recipe(state: dict[str, Any]) -> dict[str, Any]:
    factors = [*state["latency"]["factors"].values(), *state["incidence"]["factors"].values()]
    compared = {name for factor in factors for name in factor["expression"]["as_text"]}
    kinds = {"number": "numbers", "text": "labels", "factor": "unknown"}
    readings: dict[str, Any] = {
        name: {"kind": kinds[kind], "levels": [] if name in compared else None}
        for name, kind in state.pop("expected").items()
    }
    outcome = {"expressions": state["outcome"], "type": "right", "readings": {}}
    return {**state, "readings": readings, "outcome": outcome}


def _untagged(value: Any) -> Any:
    """Format 1 marked each object with its class, under "@"."""
    if isinstance(value, list):
        return [_untagged(item) for item in value]
    if not isinstance(value, dict):
        return value
    state = {key: _untagged(item) for key, item in value.items() if key != "@"}
    match value.get("@"):
        case "Expression":
            state["namespace"] = _callers(value["namespace"])
            state["learnt"] = {key: learnt_as_stored(v) for key, v in value["learnt"].items()}
            state |= {key: list(value[key]) for key in ("as_text", "as_factor")}
        case "Term":
            state["pieces"] = [
                [{"factor": f, "contrast": m} for f, m in p] for p in value["pieces"]
            ]
        case "Recipe":
            return _recipe(state)
        case "range":
            return {"names": [state["name"]], "span": state["range"]}
        case "column" if "codes" in state:
            state["values"] = state.pop("codes")
        case "MarkovCovariance":
            return {"markov": state}
        case "CoefficientsOnly":
            return {"coefficients": state}
    return state


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """What release 0.1 wrote, in format 2."""
    model, options = content["model"], _callers(content["options"])
    study = _untagged(content["study"])
    study["negative_times"] = model == "SingleIndexCure"
    study["threshold"] = content["options"].get("threshold")
    if model in ("CoxMixtureCure", "PromotionTimeCure"):
        options["ties"] = {"value": "breslow"}
    if rows := study.pop("dataset"):
        x, z = content["designs"]
        kept = ("response", "columns", "weights", "background", "index", "positions")
        rows = {**{key: rows[key] for key in kept}, "labelled": True, "x": x, "z": z}
        for name, column in rows["columns"].items():
            _learn_reading(study["recipe"]["readings"][name], column)
    fit = {**_untagged(content["fit"]), **{key: content[key] for key in ("notes", "error_notes")}}
    fit["cure"] = [] if rows else [np.array([[value]]) for value in content["cure"][0.05][:2]]
    return {"model": model, "options": options, "study": study, "rows": rows, "fit": fit}


def _learn_reading(reading: dict[str, Any], column: dict[str, Any]) -> None:
    """Format 1 did not say how a column was read, but the column itself shows it."""
    if "labels" in column:
        reading |= {"kind": "labels", "levels": column["labels"], "ordered": column["ordered"]}
    elif reading["kind"] != "numbers":
        reading["kind"] = KINDS.get(np.asarray(column["values"]).dtype.kind, "unknown")


def doubt_codes(content: dict[str, Any]) -> dict[str, str]:
    """A file's codes. Releases up to 0.2 wrote none, and a refit needs only that of separation."""
    separated = (text for text in content["study"]["doubts"] if text.startswith("Separation: "))
    return dict.fromkeys(separated, "separation") | content.get("codes", {})
