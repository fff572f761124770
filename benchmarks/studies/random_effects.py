"""Intervals and standard deviations with a random effect of centre in each part."""

import numpy as np
import pandas as pd
from report import table

import curemodels as cm
from studies import censor, mean_and_error, percent, repeat, unless_cured

SAMPLES, CENTRES, SIZE, SDS = 400, 25, 25, (0.6, 0.4)
TERMS = "within + between + (1|centre)"
TRUTH = pd.Series(
    {
        "incidence_within": -0.6,
        "latency_within": 0.4,
        "incidence_between": 0.5,
        "latency_between": -0.3,
    }
)


def _trial(rng):
    centre, n = np.repeat(np.arange(CENTRES), SIZE), CENTRES * SIZE
    u, v = (sd * rng.standard_normal(CENTRES) for sd in SDS)
    within, between = rng.integers(0, 2, n), centre % 2
    times = rng.exponential(size=n) * np.exp(-0.4 * within + 0.3 * between - v[centre])
    onset = unless_cured(rng, 0.6 - 0.6 * within + 0.5 * between + u[centre], times)
    data = censor(rng, onset, 25, within=within, between=between, centre=centre)
    model = cm.CoxMixtureCure.from_formula(f"Surv(time, status) ~ {TERMS} | {TERMS}", data)
    found = {}
    for cov_type in ("nonrobust", "robust"):
        res = model.fit(cov_type=cov_type)
        lower, upper = res.conf_int().loc[TRUTH.index].to_numpy().T
        found[cov_type] = (lower < TRUTH.to_numpy()) & (TRUTH.to_numpy() < upper)
        effects, se = res.random_effects.to_numpy().T
        found[f"{cov_type} levels"] = np.mean(np.abs(effects - np.append(u, v)) < 1.96 * se)
    sd, lower, upper = res.random_sd.to_numpy().T
    return found | {"sd": sd, "sd covered": (lower <= SDS) & (upper >= SDS)}


def _mean_percent(shares):
    return f"{shares.mean():.1%} ({shares.std() / np.sqrt(len(shares)):.1%})"


def intervals():
    trials = repeat(_trial, SAMPLES)
    found = {key: np.array([trial[key] for trial in trials]) for key in trials[0]}
    kinds = ("nonrobust", "robust")
    rows = [
        [
            name.capitalize().replace("_", ", ") + " centres",
            *(percent(found[k][:, j]) for k in kinds),
        ]
        for j, name in enumerate(TRUTH.index)
    ]
    rows.append(["A centre's effect", *(_mean_percent(found[f"{k} levels"]) for k in kinds)])
    yield table(
        "Intervals with random effects",
        f"""The percent of 95% intervals that cover, in {SAMPLES} trials of {CENTRES} centres of
        {SIZE}. A Cox mixture has a random effect in each part. One treatment is assigned within
        centres, and another to whole centres.""",
        ["Effect", "Default errors", "Sandwich by centre"],
        rows,
    )
    yield table(
        "Standard deviations of random effects",
        "The same trials.",
        ["Part", "True", "Mean estimate", "Percent covered"],
        [
            [part, SDS[j], mean_and_error(found["sd"][:, j]), percent(found["sd covered"][:, j])]
            for j, part in enumerate(("Incidence", "Latency"))
        ],
    )
