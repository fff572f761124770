"""Events between irregular visits: coverage, and the bias of taking one time for each interval."""

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import percent, repeat, unless_cured

SAMPLES, RESAMPLED, REPLICATES = 1000, 30, 50
TERMS, ROW = "arm + age", {"arm": [1], "age": [0.0]}
NAMES = ["Intercept", "Incidence, arm", "Incidence, age", "Latency, arm", "Latency, age", "Cure"]
NAMES += ["Survival at 1"]
CURE = special.expit(0.2)
TRUTH = np.array([0.6, -0.8, 0.5, -0.4, 0.5, CURE, CURE + (1 - CURE) * np.exp(-np.exp(-0.4))])


def scans(rng, n):
    """Controls are seen about every half a unit of time, and the treated half as often."""
    arm, age = rng.integers(0, 2, n), rng.normal(size=n)
    onset = (rng.exponential(size=n) * np.exp(0.4 * arm - 0.5 * age)) ** (1 / 1.5)
    onset = unless_cured(rng, 0.6 - 0.8 * arm + 0.5 * age, onset)
    seen = np.ceil(365 * rng.uniform(0.2, 0.8, (n, 50)).cumsum(axis=1) * (1 + arm[:, None])) / 365
    seen[seen > rng.uniform(5, 9, (n, 1))] = np.inf
    seen, rows = np.column_stack([np.zeros(n), seen]), np.arange(n)
    after = (seen < onset[:, None]).sum(axis=1)
    ends = {"left": seen[rows, after - 1], "right": seen[rows, after]}
    return pd.DataFrame({**ends, "arm": arm, "age": age})


def fitted(data):
    return cm.CoxMixtureCure.from_formula(
        f"Surv(left, right, type='interval') ~ {TERMS}", data
    ).fit()


def _trial(rng, n):
    data = scans(rng, n)
    failed, fits = np.isfinite(data["right"]), [fitted(data)]
    for time in (data["right"], (data["left"] + data["right"]) / 2):
        rows = data.assign(time=time.where(failed, data["left"]), status=failed)
        fits.append(cm.CoxMixtureCure.from_formula(f"Surv(time, status) ~ {TERMS}", rows).fit())
    found = fits[0], fits[0].get_prediction(ROW), fits[0].get_prediction(ROW, "survival", 1)
    lower, upper = np.vstack([each.conf_int() for each in found]).T
    estimates = (
        [*f.params, f.predict(ROW).item(), *f.predict(ROW, "survival", [1]).iloc[0]] for f in fits
    )
    return [(lower < TRUTH) & (upper > TRUTH), *(each - TRUTH for each in estimates)]


def _other_widths(rng):
    res = fitted(scans(rng, 200))
    resampled = res.bootstrap(REPLICATES).conf_int(method="normal")
    widths = np.diff([res.conf_int(), res.conf_int(method="profile"), resampled])[..., 0]
    return widths[1:] / widths[0]


def intervals():
    rows = []
    for n in (200, 1000):
        covered, *errors = np.array(repeat(_trial, SAMPLES, n)).transpose(1, 2, 0)
        for j, name in enumerate(NAMES):
            rows.append(
                [f"{n:,}", name, percent(covered[j]), *(f"{e[j].mean():.3f}" for e in errors)]
            )
    yield table(
        "Events between visits",
        f"""A Cox mixture in {SAMPLES:,} samples. Visits are irregular, and half as frequent in the
        treated arm. Cure and survival are those of a treated subject of mean age.
        The last two columns take the
        right end, or the middle, of each interval as the time of its event.""",
        ["n", "", "Covered", "Bias", "Bias, right ends", "Bias, midpoints"],
        rows,
    )
    ratios = np.mean(repeat(_other_widths, RESAMPLED), axis=0)
    yield table(
        "Other errors for intervals",
        f"""The mean width of a 95% interval, over that from the observed information, in
        {RESAMPLED} of those samples of 200. The bootstrap has {REPLICATES} replicates.""",
        ["", "Profile", "Bootstrap"],
        [[name, *(f"{r:.2f}" for r in own)] for name, own in zip(NAMES, ratios.T, strict=False)],
    )
