"""Tables 1 to 4 of Patilea and Van Keilegom."""

from pathlib import Path

import numpy as np
import pandas as pd
from report import table

import curemodels as cm
from studies import mean_and_error, model, repeat

SAMPLES, METHODS = 5000, ("2", "3", "4", "cv", "cox")
TARGETS, LEVELS = ["intercept", "slope", "q25", "q50", "q75"], 1 - np.array([0.25, 0.5, 0.75])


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
    rows = {number: [] for number in (1, 2, 3, 4)}
    misses, flagged = [], 0.0
    for (cure, n, gamma2), paper in published.groupby(["cure", "n", "gamma2"]):
        errors = np.array(repeat(_trial, SAMPLES, cure, n, gamma2))
        flagged = max(flagged, np.isnan(errors).mean(axis=0).max())
        for _, row in paper.iterrows():
            column, cells = TARGETS.index(row["target"]), []
            number = 1 + (cure == 0.3) + 2 * (column > 1)
            for method, error in zip(METHODS, errors[:, :, column].T, strict=True):
                mse, theirs = np.nanmean(error**2), row[f"{method}_mse"]
                missed = method != "cox" and mse > 1.2 * theirs
                if missed:
                    ours = mean_and_error(error[~np.isnan(error)] ** 2)
                    cell = [number, n, gamma2, row["target"], method]
                    misses.append([*cell, ours, f"{theirs:.3f}", f"{mse / theirs - 1:.0%}"])
                shown = f"**{mse:.3f}**" if missed else f"{mse:.3f}"
                cells.append(
                    f"{np.nanmean(error):.2f}, {shown} / {row[f'{method}_bias']:.2f}, {theirs:.3f}"
                )
            rows[number].append([n, gamma2, row["target"], *cells])
    for number, body in rows.items():
        what = (
            "coefficients"
            if number < 3
            else """times at x = 0.25 when 25%, 50% and 75% of the uncured are still event-free,
            as relative errors. The paper states neither this order nor a scale, but this reading
            reproduces its Cox mixture column"""
        )
        yield table(
            f"Kernel mixture: Patilea and Van Keilegom, Table {number}",
            f"""Our bias, MSE / the paper's, with {20 if number % 2 else 30}% cured, for the {what}.
            There are {SAMPLES:,} samples, and the paper has 500. The bandwidth is c n :sup:`-2/7`
            or cross-validated. At most {flagged:.1%} of a cell's fits did not converge and are left
            out. Bold marks a kernel cell whose MSE is over 20% above the paper's.""",
            ["n", "γ₂", "", "c = 2", "c = 3", "c = 4", "Cross-validated", "Cox mixture"],
            body,
        )
    yield table(
        "Kernel mixture: the cells that miss",
        f"""The target is an MSE at most 20% above the paper's, and {len(misses)} of
        {4 * len(published)} kernel cells miss it. The paper's simulation errors are about three
        times ours.""",
        ["Table", "n", "γ₂", "", "c", "Our MSE", "The paper's", "Excess"],
        sorted(misses),
    )
