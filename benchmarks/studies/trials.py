"""The power that a planned trial is said to have, against trials simulated from it."""

import numpy as np
from report import table
from statsmodels.duration.survfunc import survdiff

import curemodels as cm
from studies import percent, repeat

SAMPLES, POWER = 2000, 0.85
USUAL = {"cure": (0.3, 0.45), "median": 1, "accrual": 2, "follow_up": 5}
DESIGNS = [
    {},
    {"allocation": 2},
    {"allocation": 0.5, "dropout": 0.05},
    {"dropout": 0.15},
    {"hazard_ratio": 0.75},
    {"hazard_ratio": 0.7, "allocation": 2, "dropout": 0.05, "follow_up": 7},
    {"hazard_ratio": 1.3},
    {"hazard_ratio": 1.25, "allocation": 1.5, "dropout": 0.1},
    {"cure": (0.1, 0.2), "hazard_ratio": 0.8, "shape": 1.5, "follow_up": 3},
    {"cure": (0.6, 0.75), "shape": 0.8, "follow_up": 8},
    {"cure": (0.5, 0.35), "hazard_ratio": 0.85, "shape": 1.3},
    {"cure": (0.2, 0.35), "shape": 2, "allocation": 3, "accrual": 4, "follow_up": 1.5},
]


def _rejects(rng, design, test, size):
    data = cm.Trial(**design).simulate(size, rng)
    if test == "logrank":
        return survdiff(data["time"], data["status"], data["arm"])[1] < 0.05
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ arm", data).fit()
    return res.converged and res.get_margeff("arm").pvalues.item() < 0.05


def power():
    rows = []
    for changes in DESIGNS:
        design = USUAL | changes
        rows.append([", ".join(f"{name}={value}" for name, value in changes.items()) or "None"])
        for test in ("logrank", "cure"):
            size = cm.Trial(**design).sample_size(POWER, test=test)
            rows[-1] += [
                f"{size:,}",
                percent(np.array(repeat(_rejects, SAMPLES, design, test, size))),
            ]
    yield table(
        "The power of planned trials",
        f"""Each size is that of ``sample_size({POWER})``, and each power comes from {SAMPLES:,}
        simulated trials. The designs change ``Trial(cure=(0.3, 0.45), median=1, accrual=2,
        follow_up=5)``. A fit that does not converge counts as not significant.""",
        ["Changes", "Size, log-rank", "Power", "Size, test of cure", "Power"],
        rows,
    )
