"""Scores of rows that enter late and are censored, against those of the whole population."""

import numpy as np
import pandas as pd
from report import table

import curemodels as cm
from studies import mean_and_error, repeat, unless_cured

SAMPLES, BORN, TIME = 300, 2000, 2.0
MEASURES = {"auc": "AUC", "brier": "Brier score", "cure_auc": "Cure AUC"}


def _population(rng, n):
    x = rng.normal(size=n)
    onset = unless_cured(rng, 0.5 + x, rng.exponential(size=n) * np.exp(-0.7 * x))
    return pd.DataFrame({"x": x, "onset": onset, "entry": 0.0})


def _followed(rows, end):
    return rows.assign(time=np.minimum(rows["onset"], end), status=rows["onset"] <= end)


def _trial(rng, res, late, ignores_entry):
    rows = _population(rng, BORN)
    entry = rng.uniform(0, 3, BORN) * (rng.random(BORN) < late)
    rows = _followed(rows, entry + rng.uniform(0, 20, BORN))
    rows = rows.assign(entry=0.0 if ignores_entry else entry)[rows["onset"] > entry]
    return res.score(rows, TIME).iloc[0][list(MEASURES)]


def late_entry():
    rng, formula = np.random.default_rng(0), "Surv(entry, time, status) ~ x"
    res = cm.ParametricCure.from_formula(formula, _followed(_population(rng, BORN), 20)).fit()
    truth = res.score(_followed(_population(rng, 1_000_000), 200), TIME).iloc[0]
    rows = [["All, fully followed", *(f"{truth[name]:.3f}" for name in MEASURES)]]
    designs = {
        "Censored": (0.0, False),
        "Half enter late": (0.5, False),
        "Nine in ten enter late": (0.9, False),
        "The same, with entry ignored": (0.9, True),
    }
    for label, design in designs.items():
        found = pd.DataFrame(repeat(_trial, SAMPLES, res, *design))
        rows.append([label, *(mean_and_error(found[name]) for name in MEASURES)])
    yield table(
        "Scores under late entry",
        f"""One Weibull mixture is scored at time {TIME:g}. A standard normal x raises the log odds
        of being uncured, 0.5 + x, and the log hazard of the uncured, 0.7 x. The first row is a
        million subjects who are seen from time 0 to their events. The others are means of {SAMPLES}
        cohorts of {BORN:,}, where late entry is uniform up to time 3 and hides those with an
        earlier event. Follow-up from entry is uniform up to 20.""",
        ["Rows scored", *MEASURES.values()],
        rows,
    )
