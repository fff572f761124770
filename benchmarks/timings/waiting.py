"""The work that people wait for longest, in plain Cox mixture fits of 100,000 rows."""

from functools import partial

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from timings.measuring import figure, in_fresh_process, peak_gigabytes, seconds
from timings.peers import coxph_seconds
from timings.samples import BOTH, X, Z, fit, size, study

EPISODES = f"Surv(start, time, status) ~ {BOTH}"


def panel(loans):
    """A row for each loan and month, about 27 a loan, in which two covariates change monthly."""
    loans, rng, months = size(loans), np.random.default_rng(0), np.arange(60)
    book = pd.DataFrame(rng.normal(size=(loans, 8)), columns=X + Z[:3])
    z3, z4 = rng.normal(size=(2, loans, 60)).cumsum(axis=-1) / 5
    risk = np.exp((book[Z[:3]].to_numpy() @ [0.3, -0.2, 0.1])[:, None] + 0.3 * z3 - 0.2 * z4)
    fails = rng.random((loans, 60)) < -np.expm1(-0.02 * (months + 1) ** 0.7 * risk)
    fails &= (
        rng.random(loans) < special.expit(book[X] @ [0.5, -0.4, 0.3, -0.2, 0.1] - 0.8)
    ).to_numpy()[:, None]
    is_seen = (months < rng.integers(12, 61, (loans, 1))) & (fails.cumsum(axis=1) - fails == 0)
    loan, month = np.nonzero(is_seen)
    rows = {"id": loan, "start": month, "time": month + 1, "status": fails[is_seen] * 1}
    return book.iloc[loan].reset_index(drop=True).assign(**rows, z3=z3[is_seen], z4=z4[is_seen])


def fit_episodes(rows):
    res = cm.CoxMixtureCure.from_formula(EPISODES, rows, subject="id").fit()
    assert res.converged and np.isfinite(res.bse).all()
    return res


def long_panel(loans=40_000):
    return partial(fit_episodes, panel(loans))


def cure_so_far(n=40_000):
    data = study(n)
    groups = np.arange(len(data)) // 4
    res = fit(cm.CoxMixtureCure, BOTH, data, cov_type="cluster", cov_kwds={"groups": groups})
    return lambda: res.get_prediction(data, "cure", given="time").summary_frame()


def episodes(n):
    """Subjects of whom some change one covariate, each at a time of its own."""
    data, rng = study(n), np.random.default_rng(1)
    data = data.assign(start=0.0, id=np.arange(len(data)))
    cut = rng.exponential(1.4, len(data))
    changes = data["time"] > cut
    before = data.assign(time=np.minimum(data["time"], cut), status=data["status"] * ~changes)
    after = data.assign(start=cut, z4=rng.normal(size=len(data)))[changes]
    return pd.concat([before, after], ignore_index=True)


def survival_of_each(n=10_000):
    res = fit_episodes(rows := episodes(n))
    return lambda: res.get_prediction(rows, "survival", 2).summary_frame()


def average_by_level(n=15_000):
    res = fit(cm.CoxMixtureCure, f"{BOTH} + C(g)", study(n, 250))
    return lambda: res.get_margeff("g").summary_frame()


def firth_summary(n=4000):
    data = study(n, 50)
    return lambda: fit(cm.CoxMixtureCure, f"{BOTH} + C(g)", data, penalty="firth").summary()


def standard_fit(dist, n=100_000):
    options = {"kind": "standard", "dist": dist}
    return partial(fit, cm.ParametricCure, " + ".join(Z), study(n), options)


def _measured(prepare, *arguments):
    return seconds(prepare(*arguments)), peak_gigabytes()


def waiting():
    unit = seconds(partial(fit, cm.CoxMixtureCure, BOTH, study(100_000)))
    works = {
        "A monthly panel of 40,000 loans, with errors": (long_panel,),
        "The same for 180,000 loans": (long_panel, 180_000),
        "Cure given each row's own time, with cluster errors, 40,000 rows": (cure_so_far,),
        "Survival intervals for each of 10,000 subjects with episodes": (survival_of_each,),
        "``get_margeff`` over 250 levels, 15,000 rows": (average_by_level,),
        "A Firth fit and its summary, with 50 levels and 4,000 rows": (firth_summary,),
        "A standard spline on the time scale": (standard_fit, cm.Spline(4, scale="time")),
        "A standard Weibull fit": (standard_fit, "weibull"),
    }
    found = {name: in_fresh_process(_measured, *work) for name, work in works.items()}
    taken, rows = [each[0] for each in found.values()], panel(40_000)
    coxph = coxph_seconds(rows, 1, f"Surv(start, time, status) ~ {' + '.join(X + Z)}", 2)
    beside = f" It takes {taken[0] / coxph:.2f} of the time of R's ``coxph``." if coxph else ""
    yield table(
        "Long panels, many intervals and many levels",
        f"""A fit is a Cox mixture of 100,000 rows with 5 + 5 covariates, which took {unit:.3g}
        seconds. The first panel has {len(rows):,} rows, and two covariates that change monthly.
        {beside} The standard models have 100,000 rows with cure, and the spline takes
        {taken[-2] / taken[-1]:.1f} times the Weibull. A peak includes Python and the data.""",
        ["", "Seconds", "Fits", "Peak GB"],
        [[name, figure(t), figure(t / unit), f"{peak:.2f}"] for name, (t, peak) in found.items()],
    )
