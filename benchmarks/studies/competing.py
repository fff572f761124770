"""Do the intervals of competing causes cover?"""

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import percent, repeat

SAMPLES, N, TIME, CLINICS = 1000, 600, 1.0, 100
SETTINGS = ("Exact times", "Times in months", "Clusters")
_FRAILTIES = np.array([-0.7, 0.7])  # of a clinic's log hazard of death and log odds of relapse


def _rates(arm, frailty):
    """The chance of ever relapsing, and the hazard of death."""
    return special.expit(0.5 - arm + frailty), 0.2 * np.exp(0.3 * arm + frailty)


def _truth(setting):
    """The incidence of relapse by TIME and for ever in arm 1, and the contrast at TIME."""
    times = np.linspace(0, 20, 200_001)
    frailties = _FRAILTIES if setting == "Clusters" else [0.0]
    found = []
    for arm in (0, 1):
        curves = [
            np.cumsum(uncured * -np.diff(np.exp(-(times**1.5))) * np.exp(-rate * times[1:]))
            for uncured, rate in (_rates(arm, frailty) for frailty in frailties)
        ]
        found.append(np.mean(curves, axis=0)[[np.searchsorted(times[1:], TIME), -1]])
    return np.array([*found[1], found[1][0] - found[0][0]])


def _trial(rng, setting):
    clinic = np.arange(N) % CLINICS
    arm, frailty = rng.integers(0, 2, N), np.zeros(N)
    if setting == "Clusters":
        arm, frailty = clinic % 2, rng.choice(_FRAILTIES, CLINICS)[clinic]
    uncured, rate = _rates(arm, frailty)
    relapse = np.where(rng.random(N) < uncured, rng.weibull(1.5, N), np.inf)
    times = np.array([rng.integers(48, 108, N) / 12, relapse, rng.exponential(1 / rate)])
    time = times.min(axis=0)
    time = np.ceil(12 * time - 1e-9) / 12 if setting == "Times in months" else time
    data = pd.DataFrame({"time": time, "cause": times.argmin(axis=0), "arm": arm, "clinic": clinic})
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    fits = {
        cause: cm.CoxMixtureCure.from_formula(f"Surv(time, cause == {code}) ~ arm", data, kind=kind)
        for cause, code, kind in (("relapse", 1, "mixture"), ("death", 2, "standard"))
    }
    both = cm.competing(
        {c: m.fit(**errors if setting == "Clusters" else {}) for c, m in fits.items()}
    )
    limits = both.get_margeff("arm", "failure", [TIME, np.inf], cause="relapse").conf_int()
    return limits.to_numpy()[[2, 3, 4]]


def intervals():
    rows = []
    for setting in SETTINGS:
        lower, upper = np.transpose(repeat(_trial, SAMPLES, setting))
        truth = _truth(setting)[:, None]
        rows.append([setting, *map(percent, (lower <= truth) & (truth <= upper))])
    yield table(
        "Competing causes",
        f"""This is the coverage of 95% intervals for relapse in {SAMPLES:,} trials of {N} patients,
        with a Cox mixture for relapse and Cox's model for death. The incidence at {TIME:g} year and
        the lifetime chance are those of the treated, and the contrast is the arms' difference at
        that time. With clusters, {CLINICS} clinics are randomised, each has a high or a low risk of
        both events, and the truth is the mean over clinics.""",
        ["", "Incidence", "Lifetime chance", "Contrast"],
        rows,
    )
