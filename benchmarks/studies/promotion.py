"""Tables 1 and 2 of Portier, El Ghouch and Van Keilegom (2017)."""

from pathlib import Path

import numpy as np
import pandas as pd
from report import table
from scipy import optimize

import curemodels as cm
from studies import mean_and_error, model, percent, repeat, statistic_and_error

SAMPLES, REPLICATES = 1000, 1000
BOUNDED_SAMPLES, BOUNDED_REPLICATES = 500, 4
LEAST_RATE = 1e-6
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


def _bounded_design(cured, censored):
    """The simulator's options that give these shares, which are all that the paper states."""
    midpoints = (np.arange(1000) + 0.5) / 1000

    def theta(alpha):
        return np.exp(3 - 2 * (alpha + midpoints) + np.array([[0], [1]]))

    def excess_censored(rate):
        total = theta(alpha) + rate  # the hazard of leaving, by either way, until time 1
        return 1 - np.mean(theta(alpha) / total * -np.expm1(-total)) - censored

    alpha = optimize.brentq(lambda alpha: np.exp(-theta(alpha)).mean() - cured, -2, 5)
    rate = optimize.brentq(excess_censored, 0, 100) if censored > cured else LEAST_RATE
    return {"alpha": alpha, "censoring_rate": rate, "baseline": "uniform"}


def _bounded_trial(rng, n, design):
    data = cm.simulate.promotion_time(n, **design, rng=rng)
    res = model(cm.PromotionTimeCure, data).fit()
    errors = res.params - pd.Series(data.attrs["params"])
    return errors, res.bse, res.bootstrap(BOUNDED_REPLICATES, rng=rng).bse ** 2


def bounded_table():
    published = pd.read_csv(Path(__file__).with_name("paper_promotion.csv"), comment="#")
    rows = []
    for (n, cured, censored), paper in published.groupby(["n", "cured", "censored"]):
        design = _bounded_design(cured / 100, censored / 100)
        found = np.array(repeat(_bounded_trial, BOUNDED_SAMPLES, n, design))
        for row, (errors, se, resampled) in zip(paper.itertuples(), found.T, strict=True):
            cells = [
                f"{mean_and_error(errors)} / {row.bias:.3f}",
                f"{statistic_and_error(np.var, errors)} / {row.variance:.3f}",
                f"{mean_and_error(resampled)} / {row.bootstrap_variance:.3f}",
                f"{percent(np.abs(errors) < 1.96 * se)} / {row.coverage:.0%}",
                f"{mean_and_error(2 * 1.96 * se)} / {row.length:.3f}",
            ]
            rows.append([n, f"{cured}%", f"{censored}%", row.parameter, *cells])
    measures = ["Bias", "Variance", "Bootstrap variance", "Coverage", "Length"]
    yield table(
        "Promotion time: Portier et al. (2017), Table 2",
        f"""This is the design of Table 1, with promotion times that are uniform on [0, 1]. The
        paper gives only the shares cured and censored, so we solve for the range of z1 and the rate
        of censoring; where the shares are equal, only the cured are censored. Each cell is ours,
        from {BOUNDED_SAMPLES:,} samples, / the paper's, from 1,000. The variance of the Bayesian
        bootstrap is a mean over the samples, with {BOUNDED_REPLICATES} replicates of each here and
        1,000 in the paper. So few give that mean without bias, but no interval. Our coverage and
        length are therefore those of the default 95% interval, and the paper's are those of its
        basic bootstrap interval.""",
        ["n", "Cured", "Censored", "Coefficient", *measures],
        rows,
        """Allowing for the simulation errors of both studies, every bias is within two errors of
        the paper's, and every variance within two and a half. The designs share their seeds, so
        rows of one n tend to err in the same direction. The default intervals cover 92 to 97%, and
        are up to 9% longer than the paper's bootstrap intervals; Table 1 shows such a gap between
        our own two kinds. It is widest for the intercept when few are cured and many censored. At n
        = 200 the default then covers 96%, and the paper's interval 92 to 93%.""",
    )
