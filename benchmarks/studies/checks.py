"""The level and power of the tests, and the errors of the follow-up verdict."""

import warnings

import numpy as np
import pandas as pd
from report import table
from scipy import stats

import curemodels as cm
from studies import censor, model, percent, repeat, unless_cured


def _rejections(pvalues):
    return percent(np.asarray(pvalues) <= 0.05)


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
        (cm.AdditiveMixtureCure, "the paper's design", "true"),
        (cm.AdditiveMixtureCure, "additive hazards", "true"),
        (cm.AdditiveMixtureCure, "proportional hazards", "wrong"),
        (cm.AdditiveMixtureCure, "an omitted square", "wrong"),
        (cm.CoxMixtureCure, "proportional hazards", "true"),
        (cm.CoxMixtureCure, "an omitted square", "wrong"),
        (cm.ParametricCure, "proportional hazards", "true"),
        (cm.ParametricCure, "an omitted square", "wrong"),
    ]
    yield table(
        "latency_test",
        """``latency_test`` asks whether the model for the uncured fits. Each row has 500 samples of
        200 rows, and each test has 500 draws. The paper's design is that of Han et al. (2021). In
        the others z is uniform on [0, 2], and the hazard of the uncured is 2t + z/2 (additive),
        2t exp(z - 1) (proportional) or 2t + 4(z - 1)² (an omitted square). The parametric family is
        Weibull.""",
        ["Model", "Truth", "The model is", "Rejected"],
        [
            [kind.__name__, truth, state, _rejections(repeat(_latency_trial, 500, kind, truth))]
            for kind, truth, state in cases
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
    truths = [
        "one index, the paper's design",
        "one index, in cure",
        "two indices, both in the time",
        "two indices, one in cure and one in the time",
    ]
    focuses = ("outcome", "events")
    yield table(
        "index_test",
        """``index_test`` asks whether one index is enough, which it is in the first two rows. The
        table gives how often it rejects in 500 samples of 200 rows, with 99 draws for each test.
        The paper's design is that of Li and Patilea (2015), and the others have its covariates.""",
        ["Truth", *(f"Focus on {focus}" for focus in focuses)],
        [
            [truth, *(_rejections(repeat(_index_trial, 500, truth, focus)) for focus in focuses)]
            for truth in truths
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
        """``covariate_test`` asks whether cure depends on a covariate, which it does only in the
        last row. There are 1,000 samples of 200 rows, each with all three covariates.""",
        ["Covariate", "Rejected"],
        [
            ["acts on the time alone", _rejections(timing)],
            ["a factor with no effect", _rejections(group)],
            ["acts on cure, with log odds ratio 1", _rejections(cure)],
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
        """This is how often the verdict is "Long enough" in 500 studies of 300 rows; it is right
        only in the last column. A study without cure ends when 60% have failed. The others have 40%
        cured, and end when 75% or 90% of the uncured have failed, or at 1.5 times their 99.9th
        percentile. Under staggered entry, each subject is followed for a uniform share of the
        study's length, from a third to all of it.""",
        ["Uncured", "Entry", *STUDIES],
        rows,
        """A long tail can pass for a plateau. When a tenth of the uncured have yet to fail and
        their times are lognormal, the verdict is wrongly "Long enough" in up to half of the
        studies.""",
    )
    yield table(
        "The checks of follow-up, each alone",
        """This is how often each check speaks for enough follow-up, over all the studies above.
        :doc:`diagnostics` defines the three checks, and how the verdict is reached.""",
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
        """This is how often a Weibull mixture is fitted without any warning, and so claims cure, in
        500 fleets of 2,000 units that will all fail. The units enter in six batches, followed for
        0.5 to 1.5 times the age by which the given number of failures is expected.""",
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


def _visits_trial(rng, visits, truth, size=300):
    x = rng.normal(size=size)
    times = rng.lognormal(-0.4, 1.1, size) if truth == "lognormal" else rng.weibull(1.5, size)
    times = unless_cured(rng, 0.5 + x + 1.2 * (x**2 - 1) * (truth == "square"), times)
    gaps = rng.uniform(0.1, 0.7, (size, 20)) if visits == "irregular" else np.full((size, 20), 0.5)
    seen = gaps.cumsum(axis=1)
    seen[seen > rng.uniform(2, 8, (size, 1))] = np.nan
    left = np.where(seen < times[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= times[:, None], seen, np.inf).min(axis=1)
    data = pd.DataFrame({"left": left, "right": right, "x": x})
    res = cm.ParametricCure.from_formula("Surv(left, right, type='interval') ~ 1 | x", data).fit()
    return res.fit_test(59, rng).pvalue


def fit_test_intervals():
    samples = {"true": 200, "lognormal": 40, "square": 40}
    yield table(
        "The test of fit, with intervals",
        """``fit_test`` of a Weibull mixture, when events are only seen at visits. Each sample has
        300 rows, and each test 59 refits. Irregular visits are 0.1 to 0.7 apart, and regular ones
        0.5; follow-up ends between 2 and 8. The model is true in 200 samples. In 40 the times are
        lognormal with σ = 1.1, and in 40 the log odds have a further 1.2 (x² - 1).""",
        ["Visits", "True model rejected", "Wrong family rejected", "Omitted square rejected"],
        [
            [
                visits,
                *(_rejections(repeat(_visits_trial, n, visits, t)) for t, n in samples.items()),
            ]
            for visits in ("irregular", "regular")
        ],
    )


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
        pvalues, _ = np.transpose(repeat(_fit_trial, samples, kind, 0))
        row, power = [kind.__name__, samples, _rejections(pvalues)], ["", ""]
        if kind is not cm.SingleIndexCure:
            pvalues, named = np.transpose(repeat(_fit_trial, 100, kind, 1.2))
            power = [_rejections(pvalues), percent(named[pvalues <= 0.05])]
        rows.append([*row, *power])
    yield table(
        "fit_test",
        """``fit_test`` asks whether the whole model fits. Each sample has 300 rows, and each test
        has 59 refits. In 100 further samples the model omits a square: the truth adds 1.2 (x² - 1)
        to the log odds of being uncured, where x has variance 1. The last column is how often such
        a rejection names x as the term at fault. The single index has no such samples, since its
        free link absorbs a square.""",
        ["Model", "Samples", "True model rejected", "Omitted square rejected", "Names x"],
        rows,
    )
