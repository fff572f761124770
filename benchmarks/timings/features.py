"""What resampling, ties, episodes, life tables and splines add to a plain fit."""

from functools import partial

import numpy as np
import pandas as pd
from report import table

import curemodels as cm
from timings.measuring import (
    RATIO_HEADER,
    in_fresh_process,
    peak_gigabytes,
    ratio_row,
    seconds,
)
from timings.samples import BOTH, CENTRAL, fit, size, study


def resampling():
    whole = partial(fit, cm.CoxMixtureCure, "age | rx + node4", cm.datasets.load_colon())
    rows = [
        ratio_row(
            "1,000 replicates on colon", seconds(whole().bootstrap), "one fit", seconds(whole)
        )
    ]
    rows.append(
        ratio_row("``fit_test`` on colon", seconds(whole().fit_test), "one fit", seconds(whole))
    )
    res = fit(cm.CoxMixtureCure, BOTH, study(10_000))
    res.bootstrap(20, n_jobs=2)
    two, one = (seconds(partial(res.bootstrap, 400, n_jobs=jobs)) for jobs in (2, 1))
    rows.append(ratio_row("400 replicates on 10,000 rows, 2 jobs", two, "1 job", one))
    whole = partial(fit, cm.AdditiveMixtureCure, BOTH, study(600))
    rows.append(
        ratio_row(
            "latency_test, 1,000 draws, 600 rows",
            seconds(whole().latency_test),
            "one additive fit",
            seconds(whole),
        )
    )
    yield table(
        "Resampling",
        """The simulated samples have 5 + 5 covariates. The worker processes are already
        running.""",
        RATIO_HEADER,
        rows,
    )


def ties_and_influence(n=100_000):
    exact, rows = study(n), []
    grouped = exact.assign(time=np.ceil(exact["time"] * 12) / 12)
    for name, kind in CENTRAL.items():
        for label, data in (("exact times", exact), ("times in months", grouped)):
            work = partial(fit, kind, BOTH, data)
            discrete, breslow = (
                seconds(partial(work, model_options={"ties": ties}))
                for ties in ("discrete", "breslow")
            )
            rows.append(ratio_row(f"{name}, discrete, {label}", discrete, "Breslow", breslow))
        whole = partial(fit, kind, BOTH, exact)
        influence = seconds(whole().get_influence)
        rows.append(ratio_row(f"{name}, get_influence", influence, "one fit", seconds(whole)))
    yield table(
        "Tied times and influence",
        f"Each fit has {n:,} rows and 5 + 5 covariates, and runs from the formula to its errors.",
        RATIO_HEADER,
        rows,
    )


def _feature_fits(n):
    """By name, the fit of one sample under each feature."""
    data, late, rng = study(n).assign(start=0.0), study(2 * n), np.random.default_rng(1)
    n = len(data)
    data["id"], data["centre"] = np.arange(n), rng.integers(0, min(100, n // 100), n)
    late = late.assign(start=rng.uniform(-0.5, 0.5, len(late)).clip(0))
    late = late[late["time"] > late["start"]][:n]
    cut = rng.exponential(1.4, n)
    changes = data["time"] > cut
    before = data.assign(time=np.minimum(data["time"], cut), status=data["status"] * ~changes)
    after = data.assign(start=cut, z4=rng.normal(size=n))[changes]

    def entered(rows, **options):
        formula = f"Surv(start, time, status) ~ {BOTH}"
        res = cm.CoxMixtureCure.from_formula(formula, rows, **options).fit()
        assert res.converged and np.isfinite(res.bse).all()

    return {
        "Plain Cox mixture": partial(fit, cm.CoxMixtureCure, BOTH, data),
        "Late entry": partial(entered, late),
        "Episodes": partial(entered, pd.concat([before, after], ignore_index=True), subject="id"),
        "100 strata": partial(fit, cm.CoxMixtureCure, f"strata(centre) + {BOTH}", data),
        "Proportional odds": partial(fit, cm.OddsMixtureCure, BOTH, data),
    }


def episodes():
    small, large = (
        {name: seconds(work) for name, work in _feature_fits(n).items()} for n in (10**4, 10**5)
    )
    plain = large["Plain Cox mixture"]
    yield table(
        "Late entry, episodes, strata and proportional odds",
        """Each fit has 100,000 subjects and 5 + 5 covariates, and runs from the formula to its
        errors. About half enter late. Episodes are about 1.6 rows a subject, with one covariate
        that changes. Growth is the time over that for 10,000 subjects.""",
        ["", "Seconds", "Over the plain fit", "Growth"],
        [
            [name, *(f"{x:.3g}" for x in (taken, taken / plain, taken / small[name]))]
            for name, taken in large.items()
        ],
    )


def _registry_fit(data):
    background = cm.LifeTable(cm.simulate.population_rates(), year="year", by="sex").match()
    return fit(cm.ParametricCure, "stage", data, {"background": background}), background


def _registry_peak():
    _registry_fit(cm.simulate.registry(size(10**6)))
    return peak_gigabytes()


def life_tables():
    rows, taken = [], []
    for n in (10**5, 10**6):
        data = cm.simulate.registry(size(n))
        (res, background), times = _registry_fit(data), np.linspace(0.75, 15, 20)
        works = [
            partial(_registry_fit, data),
            partial(cm.net_survival, data.attrs["formula"], data, background, times),
            partial(res.get_margeff, "stage", "life_expectancy"),
        ]
        taken.append([seconds(work) for work in works])
    (whole, *small), (_, *large) = taken
    names = ["Net survival at 20 times", "Average life expectancy, with intervals"]
    for name, few, many in zip(names, small, large, strict=True):
        rows += [
            ratio_row(f"{name}, 100,000 rows", few, "one Weibull fit", whole),
            ratio_row(f"{name}, 1,000,000 rows", many, "100,000 rows", few),
        ]
    build = partial(
        cm.ParametricCure.from_formula, data.attrs["formula"], data, background=background
    )
    rows.append(
        ratio_row(
            "Reading and matching 1,000,000 rows",
            seconds(build),
            "their fit",
            seconds(res.model.fit),
        )
    )
    peak = in_fresh_process(_registry_peak)
    yield table(
        "Life tables",
        f"""The data are ``simulate.registry``, and the model is a Weibull mixture by stage. Life
        expectancy is averaged over all rows for each of the two stages. A fresh process that
        simulates, matches and fits 1,000,000 rows peaks at {peak:.2f} GB.""",
        RATIO_HEADER,
        rows,
    )


def splines(n=100_000):
    data, rows = study(n), []
    for kind in ("mixture", "promotion"):
        work = partial(fit, cm.ParametricCure, BOTH, data)
        weibull = seconds(partial(work, {"kind": kind}))
        for scale in ("hazard", "odds", "normal", "bounded", "time"):
            taken = seconds(partial(work, {"kind": kind, "dist": cm.Spline(4, scale=scale)}))
            rows.append([kind, scale, *(f"{x:.3g}" for x in (taken, weibull, taken / weibull))])
    yield table(
        "Splines",
        f"""Each spline has 4 degrees of freedom. Each fit has {n:,} rows and 5 + 5 covariates, and
        runs from the formula to its default errors, which on the time scale are the sandwich.""",
        ["Kind", "Scale", "Seconds", "Weibull, seconds", "Ratio"],
        rows,
    )


def index_speed():
    terms, rows = "x1 + x2 + x3", []
    for n in (10**4, 10**5):
        data = cm.simulate.single_index(size(n))
        data["time"] += 10  # a Cox mixture takes no negative times
        rng = np.random.default_rng(0)
        cured = rng.random(len(data)) < 0.3
        data.loc[cured, ["time", "status"]] = data["time"].max() + 1, 0
        ours = seconds(partial(fit, cm.SingleIndexCure, terms, data, method="likelihood"))
        cox = seconds(partial(fit, cm.CoxMixtureCure, terms, data))
        rows.append(ratio_row(f"{n:,} rows", ours, "one Cox mixture fit", cox))
    yield table(
        "Single index by likelihood",
        """The data are ``simulate.single_index``, with three covariates, and 30% of the rows made
        cured. Each fit runs from the formula to its default errors, which for the index are robust.
        The index's time includes the cross-validation of its curves' bandwidth.""",
        RATIO_HEADER,
        rows,
    )
