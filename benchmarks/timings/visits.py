"""What events between visits cost."""

import numpy as np
from report import table

import curemodels as cm
from timings.measuring import RATIO_HEADER, ratio_row, seconds
from timings.samples import BOTH, fit, study


def _scans(n):
    """Each subject is seen every 60 to 180 days, on a schedule of its own."""
    data, rng = study(n), np.random.default_rng(1)
    days, gap = 365 * data["time"], rng.integers(60, 181, len(data))
    first = rng.integers(gap)
    left = first + gap * np.floor((days - first) / gap)
    return data.assign(left=left.clip(lower=0), right=(left + gap).where(data["status"] == 1))


def _time(data):
    formula = f"Surv(left, right, type='interval') ~ {BOTH}"
    return seconds(lambda: cm.CoxMixtureCure.from_formula(formula, data).fit().bse)


def visits_time(n=100_000):
    data = _scans(n)
    ours, plain = _time(data), seconds(lambda: fit(cm.CoxMixtureCure, BOTH, data))
    yield table(
        "Events between visits",
        f"A Cox mixture with 5 + 5 covariates and its errors, on {n:,} rows with visits in days.",
        RATIO_HEADER,
        [
            ratio_row("Intervals", ours, "exact times", plain),
            ratio_row("Intervals", ours, "a tenth of the rows", _time(_scans(n // 10))),
        ],
    )
