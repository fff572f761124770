"""Table 1 of Portier, El Ghouch and Van Keilegom."""

import numpy as np
from report import table, verdict

import curemodels as cm
from studies import mean_and_error, model, repeat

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
        covered, lengths, errors, bound = found[:, :, j].T
        # Both studies have simulation error, so a difference has 1.41 times ours.
        gaps = [
            abs(v.mean() - theirs) / (v.std() * np.sqrt(2 / SAMPLES))
            for v, theirs in ((covered, coverage), (lengths, length))
        ]
        rows.append(
            [
                name,
                mean_and_error(covered),
                coverage,
                mean_and_error(lengths),
                length,
                mean_and_error(errors),
                bias,
                f"{errors.var():.3f}",
                variance,
                f"{bound.mean():.3f}",
                verdict(max(gaps) < 2.6),
            ]
        )
    yield table(
        "Promotion time: Portier et al., Table 1",
        f"""20% cured, 40% censored, n = 200; {SAMPLES:,} samples of {REPLICATES:,} Bayesian
        replicates, with basic 95% intervals. Simulation errors are in brackets. The target is
        coverage and length within 2.6 errors of a difference between two such studies. "Bound" is
        the mean length of the closed-form interval.""",
        [
            "",
            "Coverage",
            "Paper",
            "Length",
            "Paper",
            "Bias",
            "Paper",
            "Variance",
            "Paper",
            "Bound",
            "",
        ],
        rows,
    )
