"""Do intervals cover under late entry, episodes, strata, offsets and proportional odds?"""

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import percent, repeat

SAMPLES, N, TIME = 1000, 500, 1.5
PLAIN = {"late": 0.0, "layoffs": 0.0, "regions": 1}
# name: the arguments of simulate.loans, and any terms in place of its own
SETTINGS = {
    "Late entry": ({**PLAIN, "late": 0.4}, None),
    "Episodes": ({**PLAIN, "layoffs": 0.2}, None),
    "Strata": ({**PLAIN, "regions": 3}, None),
    "Offsets": (PLAIN, "score + offset(-0.2 * score) | secured + offset(-0.5 * secured)"),
    "Proportional odds": ({**PLAIN, "rate": 1.0}, None),
    "Entry, episodes and strata": ({}, None),
}
NAMES = ["incidence_Intercept", "incidence_secured", "latency_score", "latency_jobless"]
PATH = pd.DataFrame({"loan": 1, "start": [0, 0.5], "stop": [0.5, 9], "jobless": [0, 1]}).assign(
    score=0.5, secured=1, region=1
)


def _truth(changes, rate):
    """The cure and survival of PATH, in which the layoff counts only if covariates change."""
    before, cure = np.expm1(0.5 / 2), special.expit(0.5)
    hazard = np.exp(-0.4 * 0.5) * (before + (np.expm1(TIME / 2) - before) * np.exp(0.7 * changes))
    uncured = (1 + rate * hazard) ** (-1 / rate) if rate else np.exp(-hazard)
    return cure, cure + (1 - cure) * uncured


def _trial(rng, design, terms):
    data = cm.simulate.loans(N, rng=rng, **design)
    formula, true = data.attrs["formula"], pd.Series(data.attrs["params"])
    if terms:
        formula = f"Surv(stop, default) ~ {terms}"
        true[["incidence_secured", "latency_score"]] /= 2  # the offsets hold the other half
    changes, rate = "latency_jobless" in true, design.get("rate", 0.0)
    options = {"subject": "loan"} if changes else {}
    kind = cm.OddsMixtureCure if rate else cm.CoxMixtureCure
    res = kind.from_formula(formula, data, **options).fit()
    new = PATH if changes else PATH[:1]
    predictions = res.get_prediction(new), res.get_prediction(new, "survival", TIME)
    limits = [res.conf_int().reindex(NAMES), *(p.summary_frame().iloc[:, 2:] for p in predictions)]
    (lower, upper), truth = np.vstack(limits).T, [*true.reindex(NAMES), *_truth(changes, rate)]
    return np.append(
        np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper)), res.converged
    )


def intervals():
    rows = []
    for name, setting in SETTINGS.items():
        *covered, converged = np.transpose(repeat(_trial, SAMPLES, *setting))
        shares = ["" if np.isnan(flags).all() else percent(flags) for flags in covered]
        rows.append([name, *shares, int(SAMPLES - converged.sum())])
    yield table(
        "Late entry, episodes, strata, offsets and proportional odds",
        f"""This is the coverage of 95% intervals in {SAMPLES:,} samples of {N} simulated loans from
        ``simulate.loans``, fitted by the Cox or odds mixture. Late entry is for 40% of the loans
        made, episodes are about 1.5 rows a loan, and there are three strata. The offsets hold half
        of one slope in each part. Cure and survival at {TIME} years are for a secured loan with a
        score of 0.5; with episodes, its borrower is jobless from half a year on. A fit that fails
        counts as a miss.""",
        ["", "Intercept", "Secured", "Score", "Jobless", "Cure", "Survival", "Failed fits"],
        rows,
    )
