"""The shipped studies as a reader of their figures has them. A benchmark uses this too."""

import warnings

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm

NOISE = 0.0015
STYLES = ("both corners", "lower corners", "traced")


def arms():
    colon, gbsg, skin = (
        cm.datasets.load_colon(),
        cm.datasets.load_gbsg(),
        cm.datasets.load_melanoma(),
    )
    found = {f"colon, {k}": rows for k, rows in colon.groupby("rx")}
    found |= {f"gbsg, hormon {k}": g.assign(time=g["rfstime"]) for k, g in gbsg.groupby("hormon")}
    found |= {f"melanoma, ulcer {k}": g for k, g in skin.groupby("ulcer")}
    found["stanford"] = cm.datasets.load_stanford()
    return {
        name: pd.DataFrame({"time": rows["time"] / 365.25, "status": 1 * (rows["status"] == 1)})
        for name, rows in found.items()
    }


def survival(rows, times):
    curve = SurvfuncRight(rows["time"], rows["status"])
    return np.append(1, curve.surv_prob)[np.searchsorted(curve.surv_times, times, "right")]


def at_risk(rows, times):
    return pd.Series([(rows["time"] >= t).sum() for t in times], times)


def digitise(rows, style, rng):
    """Shuffled points with noisy heights, and the yearly numbers at risk."""
    end, time = rows["time"].max(), np.unique(rows["time"][rows["status"] == 1])
    if style == "traced":
        time = np.linspace(0, end, 250)
    elif style == "both corners":
        time = np.concatenate([time - 1e-9, time, [0, end]])
    height = survival(rows, time) + rng.normal(0, NOISE, len(time))
    curve = pd.DataFrame({"time": time, "survival": height}).sample(frac=1, random_state=rng)
    return curve, at_risk(rows, np.arange(np.ceil(end) + (style == "lower corners")))


def cure(rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CureWarning)  # some arms have no plateau
        res = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", rows).fit()
        return np.ravel(res.predict(rows[:1], which="cure"))[0]


def errors(rows, style, seed, has_total):
    """The errors in the numbers at risk, the curve, the share of events and the cure."""
    curve, counts = digitise(rows, style, np.random.default_rng(seed))
    total = rows["status"].sum()
    made = cm.reconstruct(curve, counts, total if has_total else None)
    times = np.linspace(0, np.sort(rows["time"])[-20], 2000)
    return np.abs(
        [
            np.abs(at_risk(made, counts.index) - counts).max(),
            np.abs(survival(made, times) - survival(rows, times)).max(),
            made["status"].sum() / total - 1,
            cure(made) - cure(rows),
        ]
    )
