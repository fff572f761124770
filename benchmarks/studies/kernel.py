"""The tables of Patilea and Van Keilegom (2017 preprint), and the kernel models' intervals."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import censor, mean_and_error, model, percent, repeat

SAMPLES, METHODS = 5000, ("2", "3", "4", "cv", "cox")
FIGURES, LEVELS = ["intercept", "slope", "q25", "q50", "q75"], 1 - np.array([0.25, 0.5, 0.75])
DESIGNS = {
    1: f"""Patilea and Van Keilegom (2017 preprint) simulate one uniform covariate x, and a logistic
        incidence with 20% cured. The uncured follow a Cox model when γ₂ = 0, and depart further
        from it as γ₂ grows. The table gives the bias and the mean squared error (MSE) of the
        incidence's two coefficients. Each cell is ours / the paper's. We draw {SAMPLES:,} samples
        and the paper 500, so its simulation errors are about three times ours. The kernel's
        bandwidth is c n :sup:`-2/7` or cross-validated, and the last column is a Cox mixture fitted
        to the same samples.""",
    2: "This is the design of Table 1, with 30% cured.",
    3: """In the samples of Table 1, these are the times by which 25%, 50% and 75% of the uncured
        are still event-free (q25, q50 and q75), at x = 0.25. Their errors are relative to the true
        times. The paper states neither this order nor a scale, but this reading reproduces its Cox
        mixture column.""",
    4: "These are the times of Table 3, in the samples of Table 2.",
}


def _trial(rng, cure, n, gamma2):
    data = cm.simulate.kernel_mixture(n, cure=cure, gamma2=gamma2, rng=rng)
    quartiles = -np.log1p(-LEVELS) * np.exp(-0.625 - gamma2 / 1.125)
    widths = [c * n ** (-2 / 7) for c in (2, 3, 4)]
    models = [model(cm.KernelMixtureCure, data, bandwidth=h) for h in (*widths, "cv")]
    errors = []
    for res in (m.fit(cov_type=None) for m in (*models, model(cm.CoxMixtureCure, data))):
        found = res.predict({"x": 0.25}, "quantile", q=LEVELS).iloc[0].to_numpy()
        coefficients = res.params.to_numpy()[:2] - list(data.attrs["params"].values())
        error = np.append(coefficients, found / quartiles - 1)
        errors.append(error * (1 if res.converged else np.nan))
    return errors


def paper_tables():
    published = pd.read_csv(Path(__file__).with_name("paper_kernel.csv"), comment="#")
    rows, failed = {number: [] for number in DESIGNS}, dict.fromkeys(DESIGNS, 0)
    for (cure, n, gamma2), paper in published.groupby(["cure", "n", "gamma2"]):
        errors = np.array(repeat(_trial, SAMPLES, cure, n, gamma2))
        for _, row in paper.iterrows():
            column = FIGURES.index(row["target"])
            number = 1 + (cure == 0.3) + 2 * (column > 1)
            found = [error[~np.isnan(error)] for error in errors[:, :, column].T]
            failed[number] = max(failed[number], SAMPLES - min(map(len, found)))
            for measure, power in (("Bias", 1), ("MSE", 2)):
                cells = [
                    f"{mean_and_error(error**power)} / {row[f'{method}_{measure.lower()}']:.3f}"
                    for method, error in zip(METHODS, found, strict=True)
                ]
                rows[number].append([n, gamma2, row["target"], measure, *cells])
    for number, design in DESIGNS.items():
        left_out = f" Fits that did not converge, at most {failed[number]} in a cell, are left out."
        yield table(
            f"Kernel mixture: Patilea and Van Keilegom (2017), Table {number}",
            design + (left_out if failed[number] else ""),
            [
                "n",
                "γ₂",
                "Estimate",
                "",
                "c = 2",
                "c = 3",
                "c = 4",
                "Cross-validated",
                "Cox mixture",
            ],
            rows[number],
        )


INTERVAL_SAMPLES, PLACES = {150: 2000, 400: 1500, 1000: 400}, np.array([-0.5, 0.0, 0.5])


def _covers(limits, truth):
    lower, upper = np.asarray(limits).T
    return (lower <= truth) & (truth <= upper)


def _interval_trial(rng, n, gamma2):
    data = cm.simulate.kernel_mixture(n, cure=0.3, gamma2=gamma2, rng=rng)
    truth = np.array(list(data.attrs["params"].values()))
    # These intervals do not depend on the replicates, so two serve as well as 200.
    res = model(cm.KernelMixtureCure, data).fit(cov_kwds={"nrep": 2})
    cure = special.expit(-truth[0] - truth[1] * PLACES)
    limits = res.get_prediction({"x": PLACES}).conf_int()
    return [*_covers(res.conf_int(), truth), *_covers(limits, cure)]


def intervals():
    rows = []
    for n, samples in INTERVAL_SAMPLES.items():
        for gamma2, hazards in ((0, "Proportional"), (2, "Not proportional")):
            found = np.transpose(repeat(_interval_trial, samples, n, gamma2))
            rows.append([n, hazards, samples, *map(percent, found)])
    yield table(
        "Coverage of the kernel mixture's 95% intervals",
        """The design is that of Patilea and Van Keilegom (2017 preprint), with one covariate x,
        uniform on [-1, 1], and 30% cured. The hazards of the uncured are proportional with their
        γ₂ = 0, and not with γ₂ = 2. The bandwidth is cross-validated in each sample, and flagged
        fits are included.""",
        ["n", "Hazards", "Samples", "Intercept", "Slope", *(f"Cure at {x:g}" for x in PLACES)],
        rows,
    )


PEAK_SAMPLES, PEAK_PLACES = 120, np.array([0.0, 0.4, 0.8])
SHAPES = {
    "Peak": lambda x: 0.15 + 0.5 * np.exp(-((x / 0.45) ** 2)),
    "Slope": lambda x: special.expit(-0.5 - x),
}


def _peak_trial(rng, kind, terms, shape):
    (x, noise), cure = rng.uniform(-1, 1, (2, 400)), SHAPES[shape]
    event = np.where(rng.random(400) < cure(x), np.inf, np.minimum(rng.exponential(size=400), 3))
    data = censor(rng, event, 8, x=x, noise=noise)
    res = kind.from_formula(f"Surv(time, status) ~ {terms}", data).fit(cov_type="robust")
    whole = cm.CureResults(res.model, replace(res._fit, correction=None))
    both = (each.get_prediction({"x": PEAK_PLACES, "noise": 0}).conf_int() for each in (whole, res))
    return [[*_covers(each, cure(PEAK_PLACES)), np.diff(each).mean()] for each in both]


def peaks():
    rows = []
    models = {"Nonparametric": (cm.NonparametricCure, "x")}
    models["Single index"] = cm.SingleIndexCure, "x + noise"
    for name, how in models.items():
        for shape in SHAPES:
            found = np.transpose(repeat(_peak_trial, PEAK_SAMPLES, *how, shape), (1, 2, 0))
            for limits, (*flags, width) in zip(("Whole", "Half"), found, strict=True):
                rows.append([name, shape, limits, *map(percent, flags), f"{np.nanmean(width):.2f}"])
    yield table(
        "Coverage of 95% intervals for a smoothed chance of cure",
        f"""There are {PEAK_SAMPLES} samples of 400 rows, with x uniform on [-1, 1]. Cure peaks at
        65% for x = 0 and falls to 15% on either side, or it slopes from 62% to 18%. The single
        index also has a covariate with no effect. The limits use the whole of the cross-validated
        bandwidth, or half of it as they do by default. Flagged fits are included.""",
        ["Model", "Cure", "Bandwidth", *(f"At {x:g}" for x in PEAK_PLACES), "Mean width"],
        rows,
    )
