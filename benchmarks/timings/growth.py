"""How time and memory grow with the rows, and where the time goes."""

from functools import partial

import numpy as np
from report import table

import curemodels as cm
from timings.measuring import (
    figure,
    in_fresh_process,
    peak_gigabytes,
    seconds,
    time_shares,
)
from timings.samples import BOTH, CENTRAL, fit, study

TIMES = np.linspace(0.02, 2, 100)
THREE = "x0 + x1 + x2"


def _intervals(data):
    fit(cm.CoxMixtureCure, BOTH, data).get_prediction(data[:1000], "survival", TIMES)


def _robust_intervals(data):
    res = fit(cm.CoxMixtureCure, BOTH, data, cov_type="robust")
    res.get_prediction(data[:1000], "survival", TIMES)


def _plots(data):
    fit(cm.CoxMixtureCure, BOTH, data).plot_diagnostics().canvas.draw()


def _restricted_mean(data):
    res = fit(cm.CoxMixtureCure, BOTH, data)
    assert np.isfinite(res.get_margeff("z0", "rmst", 5, [0, 1]).summary_frame()["se"]).all()


LARGE = [10**4, 10**5, 10**6]
# name: the work, and its sizes in the table of growth
WORK = {
    "Cox mixture": (partial(fit, cm.CoxMixtureCure, BOTH), LARGE),
    "Promotion time": (partial(fit, cm.PromotionTimeCure, BOTH), LARGE),
    "Weibull mixture": (partial(fit, cm.ParametricCure, BOTH), LARGE),
    "Additive mixture": (partial(fit, cm.AdditiveMixtureCure, BOTH), []),  # see LINEAR
    "Nonparametric, cure at 100 points": (
        lambda d: fit(cm.NonparametricCure, "x0", d).predict({"x0": TIMES}),
        LARGE[1:],
    ),
    "Kernel mixture, one fit": (partial(fit, cm.KernelMixtureCure, "x0", cov_type=None), LARGE[1:]),
    "Single index, moments, one fit": (
        partial(fit, cm.SingleIndexCure, THREE, cov_type=None),
        [5000, 50_000],
    ),
    "Cox fit, then 1,000 × 100 intervals": (_intervals, [100_000]),
    "The same, robust": (_robust_intervals, [100_000]),
    "Cox fit, then plot_diagnostics": (_plots, [10**6]),
}

# name: the work, its rows, and the functions that take most of its time
LINEAR = {
    "Additive mixture, 5 + 5 covariates": (
        WORK["Additive mixture"][0],
        100_000,
        {"Sums over the risk sets": "estimation.additive.risk_sets.RiskSets.sums"},
    ),
    "Kernel mixture, one covariate, 200 replicates": (
        partial(fit, cm.KernelMixtureCure, "x0"),
        100_000,
        {
            "Smoothing on the grid": "estimation.kernel.binned.Binned.plateau",
            "Smoothing lone rows": "estimation.kernel.estimators.KernelMixture._regression",
            "Binary regressions": "estimation.kernel.estimators.maximise",
        },
    ),
    "Single index, three covariates, 200 replicates": (
        partial(fit, cm.SingleIndexCure, THREE),
        10_000,
        {
            "Products with the low-rank kernel": "estimation.kernel.gaussian.LowRank.__call__",
            "Smoothing along the index": "estimation.kernel.index_criteria.IndexCriteria.evaluate",
        },
    ),
    "Cox mixture, then get_margeff of the restricted mean": (
        _restricted_mean,
        100_000,
        {
            "The fit": "base.model.CureModel.fit",
            "Each subject's area": "prediction.areas.RestrictedMean.value",
            "Errors of the averages": "prediction.averages._total",
        },
    ),
}


def measure(name, sizes):
    """For each of the rising sizes, the time and the process's peak memory so far."""
    return [(seconds(partial(WORK[name][0], study(n))), peak_gigabytes()) for n in sizes]


def growth():
    rows = []
    for name, (_, sizes) in WORK.items():
        found, previous = in_fresh_process(measure, name, sizes) if sizes else [], None
        for n, (taken, peak) in zip(sizes, found, strict=True):
            label, factor = ("", f"{taken / previous:.1f}") if previous else (name, "")
            rows.append([label, f"{n:,}", figure(taken), factor, f"{peak:.2f}"])
            previous = taken
    yield table(
        "Growth and memory",
        """Each kind of work runs in a fresh process, whose peak includes Python and the data frame.
        Growth is the time over that of the line above. Regression models have 5 + 5 covariates and
        their default errors. The kernel models have one covariate and the single index three; they
        include the choice of a bandwidth, but no errors.""",
        ["", "Rows", "Seconds", "Growth", "Peak GB"],
        rows,
    )


def _measure_linear(name):
    work, n, stages = LINEAR[name]
    tenth, data = seconds(partial(work, study(n // 10))), study(n)
    with time_shares(stages) as shares:
        taken = seconds(partial(work, data))
    return taken, taken / tenth, peak_gigabytes(), shares


def linear():
    ((unit, _),), rows, stages = in_fresh_process(measure, "Cox mixture", [100_000]), [], []
    for name, (_, n, _) in LINEAR.items():
        taken, factor, peak, shares = in_fresh_process(_measure_linear, name)
        rows.append(
            [name, f"{n:,}", figure(taken), figure(taken / unit), f"{factor:.1f}", f"{peak:.2f}"]
        )
        for i, (stage, share) in enumerate(shares.items()):
            stages.append(["" if i else name, stage, f"{share:.0%}"])
    yield table(
        "The approximated paths",
        f"""Each path runs from the formula, with its default options and default errors, in a fresh
        process. The unit is one Cox mixture fit of 100,000 rows and 5 + 5 covariates, which took
        {figure(unit)} seconds in the same run. Growth is the time over that for a tenth of the
        rows. The peak includes Python and the data frame.""",
        ["", "Rows", "Seconds", "Units", "Growth", "Peak GB"],
        rows,
    )
    yield table(
        "Where their time goes",
        "The shares are of the runs in the table above, from a clock around each stage.",
        ["", "Stage", "Share"],
        stages,
    )


def profile():
    stages = {
        "Designs, checks and sorting": "base.model.CureModel._prepare",
        "Likelihood and derivatives": [
            "estimation.core.newton.ModelLikelihood.expand",
            "estimation.stepwise.promotion.ProfileLikelihood.expand",
        ],
        "Banded solves": "estimation.core.information.Factorisation.__init__",
        "Starting values and errors": "base.model.CureModel.fit",
    }
    columns = {}
    for n in (1000, 10**6):
        data = study(n)
        for name, kind in CENTRAL.items():
            with time_shares(stages) as shares:
                seconds(partial(fit, kind, BOTH, data))
            columns[f"{name}, {n:,} rows"] = [f"{share:.0%}" for share in shares.values()]
    yield table(
        "Where the time of a Cox fit goes",
        """These are shares of a fit with 5 + 5 covariates, from a clock around each stage. The
        likelihood is evaluated once for each Newton step, in chunks that fit the cache. Most of
        that is NumPy making one pass for each operation, which only compiled code would avoid.""",
        ["", *columns],
        zip([*stages, "Reading the formula and the frame"], *columns.values(), strict=True),
    )
