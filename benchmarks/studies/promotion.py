"""Table 1 of Portier, El Ghouch and Van Keilegom (2017)."""

import numpy as np
from report import table

import curemodels as cm
from studies import mean_and_error, model, percent, repeat, statistic_and_error

SAMPLES, REPLICATES = 1000, 1000
# coverage, length, bias, variance
PAPER = {
    "Intercept": (0.93, 1.974, 0.038, 0.308),
    "z1": (0.94, 1.333, -0.050, 0.132),
    "z2": (0.96, 0.755, 0.008, 0.036),
}


def _trial(rng):
    data = cm.simulate.promotion_time(rng=rng)
    res = model(cm.PromotionTimeCure, data).fit()
    truth = np.array(list(data.attrs["params"].values()))
    lower, upper = res.bootstrap(REPLICATES, rng=rng).conf_int(method="basic").to_numpy().T
    return (
        (lower <= truth) & (truth <= upper),
        upper - lower,
        res.params - truth,
        2 * 1.96 * res.bse,
    )


def paper_table():
    found, rows = np.array(repeat(_trial, SAMPLES), dtype=float), []
    for j, (name, (coverage, length, bias, variance)) in enumerate(PAPER.items()):
        covered, lengths, errors, closed_form = found[:, :, j].T
        rows.append(
            [
                name,
                f"{mean_and_error(errors)} / {bias:.3f}",
                f"{statistic_and_error(np.var, errors)} / {variance:.3f}",
                f"{percent(covered)} / {coverage:.0%}",
                f"{mean_and_error(lengths)} / {length:.3f}",
                mean_and_error(closed_form),
            ]
        )
    yield table(
        "Promotion time: Portier et al. (2017), Table 1",
        f"""Portier, El Ghouch and Van Keilegom (2017) simulate a uniform covariate z1 and a binary
        z2. This is their case of 200 rows, with 20% cured and 40% censored. Each cell is ours / the
        paper's, and both have {SAMPLES:,} samples. Coverage and mean length are those of basic 95%
        intervals from {REPLICATES:,} replicates of the Bayesian bootstrap. The last column is the
        mean length of the default interval, which needs no bootstrap.""",
        ["Coefficient", "Bias", "Variance", "Coverage", "Length", "Default length"],
        rows,
    )
