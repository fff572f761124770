"""The level and power of the tests, and the errors of the follow-up verdict."""

import warnings

import numpy as np
import pandas as pd
from report import table, verdict
from scipy import stats

import curemodels as cm
from studies import censor, model, percent, repeat, unless_cured


def _rate(pvalues):
    return float(np.mean(np.asarray(pvalues) <= 0.05))


def _row(labels, pvalues, low=None, high=None):
    rate = _rate(pvalues)
    error = np.sqrt(rate * (1 - rate) / len(pvalues))
    target = ["", ""] if low is None else [f"{low:.0%} to {high:.0%}", verdict(low <= rate <= high)]
    return [*labels, len(pvalues), f"{rate:.1%} ({error:.1%})", *target]


def _latency_trial(rng, kind, truth):
    z, draw = rng.uniform(0, 2, 200), rng.exponential(size=200)
    slope = 4 * (z - 1) ** 2 if truth == "an omitted square" else 0.5 * z
    times = np.sqrt(slope**2 / 4 + draw) - slope / 2  # the hazard is 2t + slope
    if truth == "proportional hazards":
        times = np.sqrt(draw * np.exp(1 - z))
    data = censor(rng, unless_cured(rng, 1 - 0.5 * z, times), 5, z=z)
    if truth == "the paper's design":
        data = cm.simulate.additive_mixture(rng=rng)
    return kind.from_formula("Surv(time, status) ~ z", data).fit().latency_test(500, rng).pvalue


def latency_test():
    cases = [
        (cm.AdditiveMixtureCure, "the paper's design", 0.03, 0.08),
        (cm.AdditiveMixtureCure, "additive hazards", 0.03, 0.08),
        (cm.AdditiveMixtureCure, "proportional hazards"),
        (cm.AdditiveMixtureCure, "an omitted square"),
        (cm.CoxMixtureCure, "proportional hazards", 0.03, 0.08),
        (cm.CoxMixtureCure, "an omitted square"),
        (cm.ParametricCure, "proportional hazards", 0.03, 0.08),
        (cm.ParametricCure, "an omitted square"),
    ]
    yield table(
        "latency_test",
        """Rejections at 5%, with n = 200 and 500 draws. Outside the paper's design z is uniform on
        [0, 2], and the hazard of the uncured is 2t + z/2, 2t exp(z - 1) or 2t + 4(z - 1)². Rows
        with a target are true models; the parametric family is Weibull.""",
        ["Model", "Truth", "Samples", "Rejected", "Target", ""],
        [
            _row([kind.__name__, truth], repeat(_latency_trial, 500, kind, truth), *aim)
            for kind, truth, *aim in cases
        ],
    )


def _index_trial(rng, truth, focus):
    data = cm.simulate.single_index(rng=rng)
    first, second = data["x1"] + data["x2"] + data["x3"], data["x1"] - data["x2"]
    if truth == "two indices, both in the time":
        data.update(
            censor(rng, 2 * first**2 + 2 * second**2 + rng.normal(size=200), 25).astype(float)
        )
    elif "cure" in truth:
        times = rng.exponential(size=200) * np.exp(second * truth.startswith("two"))
        data.update(censor(rng, unless_cured(rng, 1 + first, times), 10).astype(float))
    res = model(cm.SingleIndexCure, data, bandwidth=0.4, focus=focus).fit(cov_type=None)
    return res.index_test(99, rng).pvalue


def index_test():
    cases = {
        "one index, the paper's design": (0, 0.09),
        "one index, in cure": (0, 0.09),
        "two indices, both in the time": (0.5, 1),
        "two indices, one in cure and one in the time": (0.5, 1),
    }
    yield table(
        "index_test",
        "Rejections of one index at 5%, with n = 200 and 99 draws.",
        ["Truth", "Focus", "Samples", "Rejected", "Target", ""],
        [
            _row([truth, focus], repeat(_index_trial, 500, truth, focus), *aim)
            for truth, aim in cases.items()
            for focus in ("outcome", "events")
        ],
    )


def _covariate_trial(rng):
    timing, cure, group = *rng.normal(size=(2, 200)), rng.choice(list("abc"), 200)
    times = rng.random(200) * np.exp(np.tanh(timing))
    data = censor(rng, unless_cured(rng, cure, times), 10, timing=timing, group=group, cure=cure)
    return cm.covariate_test("Surv(time, status) ~ timing + group + cure", data, rng=rng)["pvalue"]


def covariate_test():
    timing, group, cure = np.array(repeat(_covariate_trial, 1000)).T
    yield table(
        "covariate_test",
        "Rejections at 5%, with n = 200.",
        ["Covariate", "Samples", "Rejected", "Target", ""],
        [
            _row(["acts on the time alone"], timing, 0.03, 0.07),
            _row(["a factor with no effect"], group, 0.03, 0.07),
            _row(["acts on cure, with log odds ratio 1"], cure),
        ],
    )


LATENCIES = {
    "Weibull, shape 0.8": stats.weibull_min(0.8),
    "Weibull, shape 1.5": stats.weibull_min(1.5),
    "lognormal, σ = 1.2": stats.lognorm(1.2),
}
# name: the share cured, and the quantile of the uncured at which the study ends
STUDIES = {
    "No cure": (0, 0.6),
    "Cut at 75%": (0.4, 0.75),
    "Cut at 90%": (0.4, 0.9),
    "Long": (0.4, 0.999),
}


def _follow_up_trial(rng, latency, cured, end, staggered):
    event = np.where(rng.random(300) < cured, np.inf, LATENCIES[latency].ppf(rng.random(300)))
    limit = end * (rng.uniform(1 / 3, 1, 300) if staggered else 1)
    data = {"time": np.minimum(event, limit), "status": event <= limit}
    row = cm.check_follow_up("Surv(time, status) ~ 1", data).iloc[0]
    return (
        row["verdict"].startswith("Long enough"),
        row["maller_zhou"] < 0.05,
        row["shen"] < 0.05,
        row["receus_cure"] > 0.025 and row["receus_ratio"] < 0.05,
    )


def follow_up():
    rows, alone = [], {study: [] for study in STUDIES}
    for latency, family in LATENCIES.items():
        for staggered in (False, True):
            rows.append([latency, "staggered" if staggered else "all at once"])
            for study, (cured, share) in STUDIES.items():
                end = family.ppf(share) * (1.5 if study == "Long" else 1)
                found = repeat(_follow_up_trial, 500, latency, cured, end, staggered)
                rows[-1].append(percent([passed[0] for passed in found]))
                alone[study] += found
    yield table(
        "check_follow_up",
        """How often the verdict is "Long enough" in 500 studies of 300 rows; it is right only in
        the last column. A study without cure ends when 60% have failed. The others have 40% cured,
        and end when 75% or 90% of the uncured have failed, or at 1.5 times their 99.9th percentile.
        Under staggered entry, each subject is followed for a uniform share of the study's length,
        from a third to all of it.""",
        ["Uncured", "Entry", *STUDIES],
        rows,
    )
    yield table(
        "The checks of follow-up, each alone",
        "How often each check speaks for enough follow-up, over all the studies above.",
        ["Study", "Verdict", "Maller-Zhou", "Shen", "RECeUS"],
        [[study, *map(percent, np.transpose(found))] for study, found in alone.items()],
    )


def _rare_trial(rng, latency, expected):
    family, size = LATENCIES[latency], 2000
    event = family.ppf(rng.random(size))
    limit = family.ppf(expected / size) * rng.choice(np.linspace(0.5, 1.5, 6), size)
    units = pd.DataFrame({"time": np.minimum(event, limit), "status": event <= limit})
    data = units.value_counts().reset_index(name="count")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = cm.ParametricCure.from_formula(
                "Surv(time, status) ~ 1", data, weights="count"
            ).fit()
        except cm.CureDataError:  # too few events to fit, which claims nothing
            return False
    return not any(issubclass(w.category, cm.CureWarning) for w in caught) and res.converged


def rare_events():
    yield table(
        "Rare events without cure",
        """How often a Weibull mixture is fitted without any warning, and so claims cure, in 500
        fleets of 2,000 units that will all fail. The units enter in six batches, followed for 0.5
        to 1.5 times the age by which the given number of failures is expected.""",
        ["Lifetime", "5 failures", "30 failures"],
        [
            [latency, *(percent(repeat(_rare_trial, 500, latency, count)) for count in (5, 30))]
            for latency in ("Weibull, shape 1.5", "lognormal, σ = 1.2")
        ],
    )


def _fit_trial(rng, kind, square):
    x, z = rng.uniform(-1.7, 1.7, 300), rng.integers(0, 2, 300)
    predictor, draw = 0.5 * x + 0.5 * z + square * (x**2 - 1), rng.exponential(size=300)
    if kind is cm.PromotionTimeCure:
        event = draw / np.exp(0.6 * predictor)
        event[event > 1] = np.inf
    else:  # z acts on an exponential latency, which is proportional, additive and Weibull at once
        event = unless_cured(
            rng, 0.5 + predictor, draw / (2 + z * (kind is not cm.SingleIndexCure))
        )
    data = censor(rng, event, 6, x=x, z=z)
    terms = "x + z" if kind is cm.PromotionTimeCure else "z | x + z"
    res = kind.from_formula(f"Surv(time, status) ~ {terms}", data).fit(cov_type=None)
    test = res.fit_test(59, rng)
    return test.pvalue, test.terms.index[0] == "x"


def fit_test():
    rows = []
    kinds = {
        cm.PromotionTimeCure: 400,
        cm.CoxMixtureCure: 400,
        cm.ParametricCure: 400,
        cm.AdditiveMixtureCure: 400,
        cm.KernelMixtureCure: 800,
        cm.SingleIndexCure: 150,
    }
    for kind, samples in kinds.items():
        rows.append(
            [
                *_row(
                    [kind.__name__, "true"],
                    [p for p, _ in repeat(_fit_trial, samples, kind, 0)],
                    0.03,
                    0.08,
                ),
                "",
            ]
        )
        if kind is not cm.SingleIndexCure:
            pvalues, named = np.array(repeat(_fit_trial, 100, kind, 1.2)).T
            rows.append(
                [
                    *_row([kind.__name__, "omitted square"], pvalues, 0.8, 1),
                    f"{named[pvalues <= 0.05].mean():.0%}",
                ]
            )
    yield table(
        "fit_test",
        """Rejections at 5%, with n = 300 and 59 refits. The omitted square adds 1.2 (x² - 1) to the
        log odds of being uncured, where x has variance 1. The last column is how often a rejection
        names x. The single index has no such row, since its free link absorbs a square.""",
        ["Model", "Truth", "Samples", "Rejected", "Target", "", "Names x"],
        rows,
    )
