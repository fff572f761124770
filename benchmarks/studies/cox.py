"""Table 1 of Sugimoto and Hamasaki (2006)."""

import numpy as np
from report import table

import curemodels as cm
from studies import mean_and_error, model, percent, repeat

SAMPLES, SIZES = 1000, (100, 300, 500, 1000, 2000)
GRID = np.linspace(0, 4, 401)
# For each size: the two biases, MSE, and coverage at 90%
PAPER = {
    "pseudo": [
        (1.30, -0.107, 0.2075, 92.2),
        (1.07, -0.012, 0.0621, 91.9),
        (0.98, 0.157, 0.0396, 91.8),
        (0.82, 0.088, 0.0201, 91.2),
        (0.65, 0.036, 0.0095, 90.4),
    ],
    "em": [
        (0.69, -0.637, 0.0697, 89.6),
        (0.64, -0.477, 0.0319, None),
        (0.61, -0.325, 0.0198, None),
        (0.61, -0.254, 0.0126, None),
        (0.54, -0.184, 0.0070, None),
    ],
}


def _trial(rng, n, method):
    data = cm.simulate.cox_mixture(n, rng=rng)
    whole = model(cm.CoxMixtureCure, data).baseline(data.attrs["params"], method, alpha=0.1)
    found = whole.dropna()
    truth = found.index.to_numpy()  # the true cumulative hazard is the time
    errors = found["estimate"].to_numpy() - truth
    covered = (found["ci_lower"] <= truth) & (truth <= found["ci_upper"])
    curve = np.append(0, found["estimate"])[np.searchsorted(truth, GRID, side="right")] - GRID
    return (
        np.abs(errors).max(),
        np.mean(errors**2),
        100 * covered.mean(),
        len(found) < len(whole),
        curve,
    )


def paper_table():
    rows = []
    for method, published in PAPER.items():
        for n, paper in zip(SIZES, published, strict=True):
            largest, squared, covered, rootless, curves = zip(
                *repeat(_trial, SAMPLES, n, method), strict=True
            )
            worst = np.abs(np.mean(curves, axis=0)).argmax()
            cells = [
                f"{mean_and_error(largest, 2)} / {paper[0]:.2f}",
                f"{mean_and_error(np.array(curves)[:, worst])} / {paper[1]:.3f}",
                f"{mean_and_error(squared, 4)} / {paper[2]:.4f}",
                mean_and_error(covered, 1) + (f" / {paper[3]}" if paper[3] else ""),
            ]
            rows.append([method, n, *cells, percent(rootless) if method == "pseudo" else ""])
    yield table(
        "Cox mixture: Sugimoto and Hamasaki (2006), Table 1",
        f"""Sugimoto and Hamasaki (2006) simulate two equal groups with 38% and 50% cured, and
        estimate the cumulative baseline hazard with the coefficients known. "em" maximises the
        likelihood, and "pseudo" solves for one jump at a time. Each cell is ours, from {SAMPLES:,}
        samples, / the paper's where it has one. Bias 1 is the mean of the largest error and MSE is
        the mean squared error, both over the event times. The paper defines its MSE as an integral
        over time, but its figures are near this mean. Bias 2 is the mean error at the time in [0,
        4] where that is largest. Coverage is of 90% intervals. The pseudo baseline is measured up
        to the first jump whose equation has no root, and held constant after it for Bias 2; the
        last column is how often that happens. The paper does not say what it did there.""",
        ["Method", "n", "Bias 1", "Bias 2", "MSE", "Coverage, %", "No root"],
        rows,
    )
