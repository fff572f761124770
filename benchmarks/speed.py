"""Regenerate the manual's Speed page: python benchmarks/speed.py [SECTION ...]

Run it on an idle machine. Peers that are not installed (R's survival, surpyval,
scikit-survival) are left out.
"""

import cProfile
import importlib.metadata
import importlib.util
import json
import os
import platform
import pstats
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from report import run, table, verdict
from scipy import special
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from curemodels.inference.regularized import _folds

X, Z = [f"x{j}" for j in range(5)], [f"z{j}" for j in range(5)]
BOTH = f"{' + '.join(Z)} | {' + '.join(X)}"
CENTRAL = {"Cox mixture": cm.CoxMixtureCure, "Promotion time": cm.PromotionTimeCure}
TIMES = np.linspace(0.02, 2, 100)


def study(n):
    """A Weibull mixture with 5 + 5 covariates, 40% cured, and no tied times."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10, n)).T, columns=X + Z)
    slopes = np.array([0.5, -0.4, 0.3, -0.2, 0.1])
    event = rng.weibull(1.5, n) * np.exp(data[Z].to_numpy() @ slopes / 2)
    event[rng.random(n) > special.expit(0.5 + data[X].to_numpy() @ slopes)] = np.inf
    limit = rng.uniform(0, 20, n)
    data["time"], data["status"] = np.minimum(event, limit), (event <= limit).astype(int)
    return data


def fit(kind, terms, data, model_options=None, **options):
    """From the formula to standard errors."""
    model = kind.from_formula(f"Surv(time, status) ~ {terms}", data, **(model_options or {}))
    res = model.fit(**options)
    assert res.converged and (res.cov_type is None or np.isfinite(res.bse).all())
    return res


def seconds(work):
    """The least time of up to 15 runs: as many as two seconds allow, or three within a minute."""
    times = []
    while len(times) < 15 and sum(times) < (60 if len(times) < 3 else 2):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def coxph_seconds(data, columns):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        script = f"""library(survival); d <- read.csv("data.csv")
            f <- Surv(time, status) ~ {" + ".join(columns)}
            cat(min(replicate(7, system.time(coxph(f, d, ties = "breslow"))[["elapsed"]])))"""
        done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else None


def ratio_row(label, ours, peer, theirs, limit):
    if theirs is None:
        return [label, f"{ours:.3g}", peer, "not installed", "", f"{limit:.3g}", ""]
    ratio = ours / theirs
    return [
        label,
        f"{ours:.3g}",
        peer,
        f"{theirs:.3g}",
        f"{ratio:.3g}",
        f"{limit:.3g}",
        verdict(ratio <= limit),
    ]


RATIO_HEADER = ["", "Seconds", "Peer", "Seconds", "Ratio", "At most", ""]


def machine():
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    name = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    rows = [["Processor", f"{name}, {os.cpu_count()} cores"], ["Python", platform.python_version()]]
    if hasattr(os, "sysconf"):
        rows.insert(
            1,
            [
                "Memory",
                f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB",
            ],
        )
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    rows += [
        [p, installed[p]]
        for p in ("numpy", "scipy", "pandas", "statsmodels", "surpyval")
        if p in installed
    ]
    yield table(
        "Hardware and versions", "All figures on this page come from this machine.", ["", ""], rows
    )


def peers():
    rows, data = [], study(10_000)
    formula = f"time ~ {' + '.join(X + Z)}"
    phreg = seconds(lambda: PHReg.from_formula(formula, data, status=data["status"]).fit().bse)
    coxph = coxph_seconds(data, X + Z)
    for name, kind in CENTRAL.items():
        ours, label = seconds(partial(fit, kind, BOTH, data)), f"{name}, 10,000 rows, 5 + 5"
        rows += [
            ratio_row(label, ours, "PHReg", phreg, 0.1),
            ratio_row(label, ours, "coxph", coxph, 2),
        ]
    data = study(100_000)
    coxph = coxph_seconds(data, X)
    for name, kind in CENTRAL.items():
        ours = seconds(partial(fit, kind, " + ".join(X), data))
        rows.append(ratio_row(f"{name}, 100,000 rows, 5", ours, "coxph", coxph, 1))
    for n in (1000, 10_000, 100_000):
        data = study(n)
        ours = seconds(partial(fit, cm.ParametricCure, BOTH, data))
        rows.append(
            ratio_row(
                f"Weibull mixture, {n:,} rows, 5 + 5",
                ours,
                "surpyval",
                surpyval_seconds(data),
                1 / 3,
            )
        )

    res, points = fit(cm.NonparametricCure, "x0", data), {"x0": np.linspace(-2, 2, 100)}
    outcome = [data[column].to_numpy()[:10_000] for column in ("time", "status")]
    theirs = 100 * seconds(lambda: SurvfuncRight(*outcome))
    rows.append(
        ratio_row(
            "Beran cure at 100 points, 100,000 rows",
            seconds(lambda: res.predict(points)),
            "100 SurvfuncRight on 10,000",
            theirs,
            1,
        )
    )
    yield table(
        "Beside other packages",
        """Fits run from the formula to standard errors; each time is the least of several runs.
        statsmodels' PHReg and R's coxph are ordinary Cox models, with no cure part, on the same
        covariates. "5 + 5" puts different covariates in the two parts; with "5", the Cox mixture
        has the same five in both. surpyval fits the same model, and reaches the same
        likelihood.""",
        RATIO_HEADER,
        rows,
    )


def surpyval_seconds(data):
    try:
        from surpyval import WeibullMixtureCure
    except ImportError:
        return None
    arrays = data["time"].to_numpy(), data[X + Z].to_numpy(), 1 - data["status"].to_numpy()
    work = partial(
        WeibullMixtureCure.fit,
        *arrays,
        covariates={"lfp_p": [0, 1, 2, 3, 4], "alpha": [5, 6, 7, 8, 9]},
    )
    assert abs(work().log_likelihood - fit(cm.ParametricCure, BOTH, data).llf) < 0.01
    return seconds(work)


def resampling():
    whole = partial(fit, cm.CoxMixtureCure, "age | rx + node4", cm.datasets.load_colon())
    rows = [
        ratio_row(
            "1,000 replicates on colon", seconds(whole().bootstrap), "one fit", seconds(whole), 400
        )
    ]
    res = fit(cm.CoxMixtureCure, BOTH, study(10_000))
    res.bootstrap(20, n_jobs=2)
    two, one = (seconds(partial(res.bootstrap, n_jobs=jobs)) for jobs in (2, 1))
    rows.append(ratio_row("1,000 replicates on 10,000 rows, 2 jobs", two, "1 job", one, 1 / 1.5))
    data = study(1000)
    additive, cox = (
        seconds(partial(fit, kind, BOTH, data))
        for kind in (cm.AdditiveMixtureCure, cm.CoxMixtureCure)
    )
    rows.append(ratio_row("Additive mixture, 1,000 rows", additive, "Cox mixture", cox, 20))
    whole = partial(fit, cm.AdditiveMixtureCure, BOTH, study(600))
    rows.append(
        ratio_row(
            "latency_test, 1,000 draws, 600 rows",
            seconds(whole().latency_test),
            "one additive fit",
            seconds(whole),
            100,
        )
    )
    yield table(
        "Beside our own fits", "The worker processes are already running.", RATIO_HEADER, rows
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
            rows.append(ratio_row(f"{name}, discrete, {label}", discrete, "Breslow", breslow, 2))
        whole = partial(fit, kind, BOTH, exact)
        influence = seconds(whole().get_influence)
        rows.append(ratio_row(f"{name}, get_influence", influence, "one fit", seconds(whole), 15))
    yield table(
        "Tied times and influence",
        f"Each fit has {n:,} rows and 5 + 5 covariates, and runs from the formula to its errors.",
        RATIO_HEADER,
        rows,
    )


def _feature_fits(n):
    """By name, the fit of one sample under each feature."""
    data, rng = study(n).assign(start=0.0), np.random.default_rng(1)
    data["id"], data["centre"] = np.arange(n), rng.integers(0, 100, n)
    late = study(2 * n).assign(start=rng.uniform(-0.5, 0.5, 2 * n).clip(0))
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


def life_tables():
    rows, taken = [], []
    for n in (10**5, 10**6):
        data = cm.simulate.registry(n)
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
            ratio_row(f"{name}, 100,000 rows", few, "one Weibull fit", whole, 30),
            ratio_row(f"{name}, 1,000,000 rows", many, "100,000 rows", few, 15),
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
            1,
        )
    )
    peak = float(subprocess.check_output([sys.executable, __file__, "--registry-peak"]))
    yield table(
        "Life tables",
        f"""The data are ``simulate.registry``, and the model is a Weibull mixture by stage. Life
        expectancy is averaged over all rows for each of the two stages. A fresh process that
        simulates, matches and fits 1,000,000 rows peaks at {peak:.2f} GB; under 2 GB:
        {verdict(peak < 2)}.""",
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


def _wide_study(n=600, noise=700):
    """A Weibull mixture with two effects in each part, among columns of noise."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4 + noise))).add_prefix("g")
    event = rng.weibull(1.5, n) * np.exp(-(0.8 * data["g2"] - 0.6 * data["g3"]).to_numpy() / 1.5)
    event[rng.random(n) > special.expit(0.5 + data["g0"] - 0.8 * data["g1"])] = np.inf
    limit = rng.uniform(0, 20, n)
    return data.assign(time=np.minimum(event, limit), status=event <= limit).sort_values("time")


def _coxnet(data, folds, **options):
    """scikit-survival's coefficients at the best cross-validated likelihood of the sorted rows."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    x = data.drop(columns=["time", "status"]).to_numpy()
    y = data[["status", "time"]].to_records(index=False)

    def likelihood(rows, slopes):
        risk = x[rows] @ slopes
        return y["status"][rows] @ (risk - np.logaddexp.accumulate(risk[::-1])[::-1])

    whole = CoxnetSurvivalAnalysis(l1_ratio=1.0, **options).fit(x, y)
    scores = np.zeros(len(whole.alphas_))
    for train in (folds != fold for fold in np.unique(folds)):
        net = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=whole.alphas_).fit(x[train], y[train])
        reached = len(net.alphas_)  # a path may stop early
        scores[:reached] += likelihood(slice(None), net.coef_) - likelihood(train, net.coef_)
        scores[reached:] = -np.inf
    return whole.coef_[:, scores.argmax()]


def _elastic_net():
    data = _wide_study()

    def work():
        return cm.CoxMixtureCure.from_formula("Surv(time, status) ~ .", data).fit_regularized("cv")

    res, ours, folds = work(), seconds(work), np.empty(len(data), int)
    folds[res._fit.rows.order] = _folds(res._fit.rows, 5, 0)
    true = res.params[["incidence_g0", "incidence_g1", "latency_g2", "latency_g3"]]
    found = [("Cox mixture", ours, res.params[1:], true)]
    alphas = res.path.index
    paths = {
        "a path as long as ours": {
            "n_alphas": len(alphas),
            "alpha_min_ratio": alphas[-1] / alphas[0],
        },
        "its default path": {},
    }
    for name, options in paths.items() if importlib.util.find_spec("sksurv") else ():
        peer = partial(_coxnet, data, folds, **options)
        slopes = peer()
        found.append((f"Coxnet, {name}", seconds(peer), slopes, slopes[:4]))
    return table(
        "The elastic net",
        """The data have 600 rows, four true effects and 700 columns of noise. The Cox mixture runs
        from ``Surv(time, status) ~ .`` to the lasso with ``alpha="cv"``, and has every column in
        both parts. scikit-survival's ``CoxnetSurvivalAnalysis`` has no cure part. It uses the same
        five folds and the same kind of score.""",
        ["", "Seconds", "Ours over it", "Coefficients kept", "True effects kept"],
        [
            [name, f"{taken:.3g}", f"{ours / taken:.3g}", *map(np.count_nonzero, kept)]
            for name, taken, *kept in found
        ],
    )


def _fit_and_profile(model):
    return model.fit().conf_int(method="profile")


def penalties():
    yield _elastic_net()
    rows = []
    for name, kind in {**CENTRAL, "Weibull mixture": cm.ParametricCure}.items():
        for n in (200, 10_000):
            model = kind.from_formula(f"Surv(time, status) ~ {BOTH}", study(n))
            one, firth = (seconds(partial(model.fit, penalty=p)) for p in (None, "firth"))
            each = (seconds(partial(_fit_and_profile, model)) - one) / len(model.exog_names)
            rows.append([name, f"{n:,}", *(f"{x:.3g}" for x in (one, each / one, firth / one))])
    yield table(
        "Profile limits and Firth's penalty",
        """Each model has 5 + 5 covariates, and is already built. The last two columns count plain
        fits: for both limits of one coefficient, and for a Firth fit without its profiles.""",
        ["", "Rows", "One fit, seconds", "Profile limits", "Firth"],
        rows,
    )


def profile():
    stages = {
        "Reading and cleaning the frame": ("reading.py", "from_formula"),
        "Designs, checks and sorting": ("model.py", "_prepare"),
        "Likelihood and derivatives": ("stepwise.py", "expand"),
        "Banded solves": ("information.py", "__init__"),
    }
    data, columns = study(10**6), []
    for kind in (cm.CoxMixtureCure, cm.PromotionTimeCure):
        profiler = cProfile.Profile()
        profiler.runcall(fit, kind, BOTH, data)
        stats = pstats.Stats(profiler)
        spent = {(Path(file).name, name): v[3] for (file, _, name), v in stats.stats.items()}
        shares = [spent[stage] / stats.total_tt for stage in stages.values()]
        columns.append([f"{share:.0%}" for share in (*shares, 1 - sum(shares))])
    yield table(
        "Where the time goes",
        """Shares of one fit with 1,000,000 rows and 5 + 5 covariates, by cProfile. The likelihood
        is evaluated once for each of about five Newton steps, in chunks that fit the cache. Most of
        that is NumPy making one pass for each operation, which only compiled code would avoid.""",
        ["", "Cox mixture", "Promotion time"],
        zip([*stages, "Starting values and the rest"], *columns, strict=True),
    )


def _intervals(data):
    fit(cm.CoxMixtureCure, BOTH, data).get_prediction(data[:1000], "survival", TIMES)


def _robust_intervals(data):
    res = fit(cm.CoxMixtureCure, BOTH, data, cov_type="robust")
    res.get_prediction(data[:1000], "survival", TIMES)


def _plots(data):
    fit(cm.CoxMixtureCure, BOTH, data).plot_diagnostics().canvas.draw()


DECADES = [10**k for k in range(3, 8)]
THREE = "x0 + x1 + x2"
# name: the work, its sizes, and the most gigabytes at any size that has a target
WORK = {
    "Cox mixture": (partial(fit, cm.CoxMixtureCure, BOTH), DECADES, {10**6: 1.5, 10**7: 24}),
    "Promotion time": (partial(fit, cm.PromotionTimeCure, BOTH), DECADES, {10**6: 1.5, 10**7: 24}),
    "Weibull mixture": (partial(fit, cm.ParametricCure, BOTH), DECADES, {}),
    "Additive mixture": (
        partial(fit, cm.AdditiveMixtureCure, BOTH),
        [1000, 10_000, 20_000, 50_000],
        {20_000: 1},
    ),
    "Nonparametric, cure at 100 points": (
        lambda d: fit(cm.NonparametricCure, "x0", d).predict({"x0": TIMES}),
        DECADES[:4],
        {},
    ),
    "Kernel mixture, one fit": (
        partial(fit, cm.KernelMixtureCure, "x0", cov_type=None),
        [1000, 10_000, 20_000, 50_000],
        {20_000: 1},
    ),
    "Single index, moments, one fit": (
        partial(fit, cm.SingleIndexCure, THREE, cov_type=None),
        [1000, 5000],
        {},
    ),
    "Single index, least squares, one fit": (
        partial(fit, cm.SingleIndexCure, THREE, method="least_squares", cov_type=None),
        [1000, 10_000, 50_000],
        {},
    ),
    "Cox fit, then 1,000 × 100 intervals": (_intervals, [100_000], {100_000: 1}),
    "The same, robust": (_robust_intervals, [100_000], {100_000: 1}),
    "Cox fit, then plot_diagnostics": (_plots, [10**6], {}),
}


def measure(name, n):
    """Print the time and the process's peak memory; this runs in a process of its own."""
    taken = seconds(partial(WORK[name][0], study(n)))
    print(json.dumps([taken, peak_gigabytes()]))


def peak_gigabytes():
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) / 1e6 for x in lines if x.startswith("VmHWM")), float("nan"))


def growth():
    rows = []
    for name, (_, sizes, memory) in WORK.items():
        previous = None
        for n in sizes:
            taken, peak = json.loads(
                subprocess.check_output([sys.executable, __file__, "--measure", name, str(n)])
            )
            factor = taken / previous if previous else None
            aims = [f"under {memory[n]} GB: {verdict(peak < memory[n])}"] if n in memory else []
            if name in ("Cox mixture", "Promotion time") and factor:
                aims.append(f"growth 12: {verdict(factor <= 12)}")
            rows.append(
                [
                    name if previous is None else "",
                    f"{n:,}",
                    f"{taken:.3g}",
                    f"{factor:.1f}" if factor else "",
                    f"{peak:.2f}",
                    "; ".join(aims),
                ]
            )
            previous = taken
    yield table(
        "Growth and memory",
        """Each line runs in a fresh process, whose peak includes Python and the data frame. Growth
        is the time over that of the line above. Regression models have 5 + 5 covariates and their
        default errors. Kernel models include the cross-validation; their default bootstrap adds
        200 refits. The additive model's limit would be about 180,000 of these rows.""",
        ["", "Rows", "Seconds", "Growth", "Peak GB", "Target"],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CureWarning)
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    elif sys.argv[1:2] == ["--registry-peak"]:
        _registry_fit(cm.simulate.registry(10**6))
        print(peak_gigabytes())
    else:
        sections = (
            machine,
            peers,
            resampling,
            ties_and_influence,
            episodes,
            life_tables,
            splines,
            penalties,
            growth,
            profile,
        )
        run({f.__name__: f for f in sections}, sys.argv[1:])
