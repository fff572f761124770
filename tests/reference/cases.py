"""Values from other software on the shipped data. Each case in cases.json names its source."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import curemodels as cm

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases.json").read_text())


def load(name):
    if name == "colon_derived":
        return pd.read_csv(HERE / "colon_derived.csv")
    return getattr(cm.datasets, f"load_{name}")()


def compare(case):
    """Yield a label, our value and the reference value."""
    data, options = load(case["data"]), dict(case["options"])
    if isinstance(options.get("dist"), dict):
        options["dist"] = cm.Spline(**options["dist"])
    model = getattr(cm, case["model"]).from_formula(
        case["formula"], data, eval_env={"np": np}, **options
    )
    errors = "robust" if case["options"].get("weight_type") == "sampling" else "nonrobust"
    with warnings.catch_warnings():
        if "warning" in case:
            warnings.filterwarnings("ignore", f".*{case['warning']}")
        res = model.fit(cov_type=errors if "bse" in case else None)
    for member in ("params", "bse"):
        for name, value in case.get(member, {}).items():
            yield f"{member} {name}", getattr(res, member)[name], value
    if "llf" in case:
        yield "llf", res.llf - case["llf"], 0.0
    for point in case.get("baseline", []):
        ours = res.baseline(point["time"]).iloc[0]
        yield from ((f"baseline {key}", ours[key], point[key]) for key in ("estimate", "se"))
    if "cure" in case:
        ours = res.predict(case["cure"]["at"])
        yield from (("cure", *pair) for pair in zip(ours, case["cure"]["values"], strict=True))
    for point in case.get("predictions", []):
        ours = res.predict(data.iloc[[point["row"]]], point["which"], point["times"]).iloc[0]
        yield from ((point["which"], *pair) for pair in zip(ours, point["values"], strict=True))
