"""What the step after the fit costs."""

from functools import partial

import numpy as np
from report import table

import curemodels as cm
from timings.measuring import RATIO_HEADER, in_fresh_process, peak_gigabytes, ratio_row, seconds
from timings.samples import BOTH, X, Z, fit, study


def _forecast(name, n):
    data, rng = study(n), np.random.default_rng(1)
    whole = partial(fit, getattr(cm, name), BOTH, data)
    one_fit, res = seconds(whole), whole()
    book = data[X + Z].assign(
        age=rng.uniform(0, 2, len(data)), balance=rng.lognormal(size=len(data))
    )
    work = partial(res.forecast, book, np.arange(1, 13) / 12, "age", "balance")
    return seconds(work), one_fit, peak_gigabytes()


def forecast_time(n=1_000_000):
    rows = []
    for name in ("CoxMixtureCure", "ParametricCure"):
        ours, one_fit, peak = in_fresh_process(_forecast, name, n)
        rows.append([*ratio_row(name, ours, "one fit", one_fit), f"{peak:.2f}"])
    yield table(
        "A forecast",
        f"""The book has {n:,} rows with 5 + 5 covariates, each with its own age and balance, and
        the forecast is at 12 horizons. The peak of memory includes the data and the fit.""",
        [*RATIO_HEADER, "Peak GB"],
        rows,
    )
