"""Our fits beside those of other packages."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from report import table
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from timings.measuring import (
    RATIO_HEADER,
    ratio_row,
    seconds,
)
from timings.samples import BOTH, CENTRAL, X, Z, fit, study

PLAIN = f"Surv(time, status) ~ {' + '.join(X)}"


def coxph_seconds(data, loops, formula=PLAIN, runs=7):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        script = f"""library(survival); d <- read.csv("data.csv")
            f <- {formula}
            work <- function() for (i in 1:{loops}) coxph(f, d, ties = "breslow")
            cat(min(replicate({runs}, system.time(work())[["elapsed"]])))"""
        done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    return float(done.stdout) / loops if done.returncode == 0 else None


def _fit_in_a_loop(kind, data, loops):
    for _ in range(loops):
        fit(kind, " + ".join(X), data)


def peers():
    rows = []
    for n, loops in ((1000, 20), (100_000, 1)):  # R's clock counts whole milliseconds
        data = study(n)
        coxph = coxph_seconds(data, loops)
        for name, kind in CENTRAL.items():
            ours = seconds(partial(_fit_in_a_loop, kind, data, loops)) / loops
            rows.append(ratio_row(f"{name}, {n:,} rows, 5", ours, "coxph", coxph))
    data, formula = study(10_000), f"time ~ {' + '.join(X + Z)}"
    phreg = seconds(lambda: PHReg.from_formula(formula, data, status=data["status"]).fit().bse)
    for name, kind in CENTRAL.items():
        ours = seconds(partial(fit, kind, BOTH, data))
        rows.append(ratio_row(f"{name}, 10,000 rows, 5 + 5", ours, "PHReg", phreg))
    for n in (1000, 100_000):
        data = study(n)
        ours = seconds(partial(fit, cm.ParametricCure, BOTH, data))
        rows.append(
            ratio_row(
                f"Weibull mixture, {n:,} rows, 5 + 5", ours, "surpyval", surpyval_seconds(data)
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
        )
    )
    yield table(
        "Beside other packages",
        """Fits run from the formula to standard errors. R's coxph and statsmodels' PHReg are
        ordinary Cox models, with no cure part, on the same rows and covariates. With "5", the Cox
        mixture has the same five covariates in both parts, and "5 + 5" puts different ones in
        each. Beside coxph at 1,000 rows, both sides are timed over loops of 20 fits. surpyval fits
        the same model as ours, and reaches the same likelihood.""",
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
