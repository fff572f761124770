"""Intervals for an extrapolated mean, from an average of families and from the best by AIC."""

import numpy as np
import pandas as pd
from report import table
from scipy import integrate, stats

import curemodels as cm
from studies import percent, repeat

SAMPLES, SIZE, CURE, YEARS = 400, 300, 0.3, 30
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
TRUTHS = {
    "Weibull": stats.weibull_min(1.3, scale=1.6),
    "Lognormal": stats.lognorm(0.8, scale=1.2),
    "Log-logistic": stats.fisk(2.2, scale=1.2),
}


def _trial(rng, name):
    law = TRUTHS[name]
    onset = np.where(rng.random(SIZE) < CURE, np.inf, law.rvs(SIZE, random_state=rng))
    limit = rng.uniform(4, 7, SIZE)
    data = pd.DataFrame({"time": np.minimum(onset, limit), "status": onset <= limit})
    formula = "Surv(time, status) ~ 1"
    mean = cm.average(
        [cm.ParametricCure.from_formula(formula, data, dist=d).fit() for d in FAMILIES]
    )
    truth = CURE * YEARS + (1 - CURE) * integrate.quad(law.sf, 0, YEARS)[0]
    found = []
    for res in (mean, mean.fits[mean.weights.idxmax()]):
        lower, upper = res.get_prediction(data[:1], "rmst", YEARS).conf_int().to_numpy()[0]
        found += [lower < truth < upper, upper - lower]
    return found


def intervals():
    rows = []
    for name in TRUTHS:
        covered, width, best_covered, best_width = np.array(repeat(_trial, SAMPLES, name)).T
        cells = (
            percent(covered),
            f"{width.mean():.2f}",
            percent(best_covered),
            f"{best_width.mean():.2f}",
        )
        rows.append([name, *cells])
    yield table(
        "Averaging over families",
        f"""95% intervals for the {YEARS}-year restricted mean, in {SAMPLES} samples of {SIZE} with
        {CURE:.0%} cured and 4 to 7 years of follow-up. Mixtures of the seven named families are
        averaged by AIC, or the best of them is taken. Widths are in years.""",
        ["True family", "Average covers", "Width", "Best covers", "Width"],
        rows,
    )
