"""Do a forecast's intervals cover, and does the test of interaction hold its level?"""

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import censor, percent, repeat, unless_cured

BOOKS, TRIALS = 1000, 1000
MODELS = {"Cox mixture": cm.CoxMixtureCure, "Weibull mixture": cm.ParametricCure}


def _loans(rng, n):
    score, secured = rng.normal(size=n), rng.integers(0, 2, n)
    onset = rng.weibull(1.5, n) * np.exp(0.3 * score)
    return unless_cured(rng, 0.2 - 0.8 * secured, onset), {"score": score, "secured": secured}


def _book(rng, fitted, live):
    default, covariates = _loans(rng, fitted)
    past = censor(rng, default, 8, **covariates)
    default, covariates = _loans(rng, live)
    book = pd.DataFrame({**covariates, "age": rng.uniform(0, 1.5, live), "default": default})
    book = book.assign(balance=rng.lognormal(0, 1, live)).query("default > age")
    defaults, covered = book["default"] <= book["age"] + 1, []
    for model in MODELS.values():
        res = model.from_formula("Surv(time, status) ~ score | secured", past).fit()
        for weights, total in ((None, defaults.sum()), ("balance", book["balance"] @ defaults)):
            found = res.forecast(book, 1, "age", weights, rng=rng).iloc[0]
            covered.append(found["pi_lower"] <= total <= found["pi_upper"])
    return covered


def forecasts():
    sizes = [(300, 40), (3000, 40), (300, 3000), (3000, 3000)]
    rows = [
        [
            f"{fitted:,}",
            f"{live:,}",
            *map(percent, np.transpose(repeat(_book, BOOKS, fitted, live))),
        ]
        for fitted, live in sizes
    ]
    yield table(
        "Forecasts",
        f"""This is how often the 95% prediction interval held the next year's defaults, and the
        balance lost with them, in {BOOKS:,} books each. The model is fitted to other loans from the
        same Weibull mixture. The book's loans were made up to 1.5 years ago, about a fifth have
        already defaulted and are left out, and balances are lognormal.""",
        ["Loans fitted", "Loans made", *(f"{m}, {w}" for m in MODELS for w in ("count", "money"))],
        rows,
    )


def _subgroups(rng, n):
    arm, group = rng.integers(0, 2, n), rng.integers(0, 3, n)
    onset = rng.weibull(1.5, n) * np.exp(0.3 * arm)
    base, rejected = np.array([0.4, 0.5, 0.7])[group], []
    for contrast, uncured in (("difference", base - 0.15 * arm), ("ratio", base * 0.7**arm)):
        event = unless_cured(rng, special.logit(uncured), onset)
        data = censor(rng, event, 10, arm=arm, group=group)
        for model in MODELS.values():
            res = model.from_formula("Surv(time, status) ~ arm | arm * C(group)", data).fit()
            found = res.get_margeff("arm", "uncured", contrast=contrast, by="group")
            rejected.append(found.interaction_pvalue < 0.05)
    return rejected


def interaction():
    rows = [
        [f"{n:,}", *map(percent, np.transpose(repeat(_subgroups, TRIALS, n)))] for n in (400, 1200)
    ]
    yield table(
        "The test of interaction",
        f"""This is how often the test rejected at 5% in {TRIALS:,} trials each. In three subgroups,
        40%, 50% and 70% of the controls are uncured. Treatment lowers that by 15 points in all of
        them for the test of differences, and by 30% for the test of ratios.""",
        ["Patients", *(f"{m}, {c}" for c in ("difference", "ratio") for m in MODELS)],
        rows,
    )
