"""Table 1 of Sugimoto and Hamasaki."""

import numpy as np
from report import table

import curemodels as cm
from studies import mean_and_error, model, repeat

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
        (0.64, -0.477, 0.0319, "blank"),
        (0.61, -0.325, 0.0198, "blank"),
        (0.61, -0.254, 0.0126, "blank"),
        (0.54, -0.184, 0.0070, "blank"),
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
            bias = max(np.mean(curves, axis=0), key=abs)
            ours = (
                mean_and_error(largest, 2),
                f"{bias:.3f}",
                mean_and_error(squared, 4),
                mean_and_error(covered, 1),
            )
            rows.append(
                [
                    method,
                    n,
                    *(cell for pair in zip(ours, paper, strict=True) for cell in pair),
                    f"{np.mean(rootless):.0%}",
                ]
            )
    yield table(
        "Cox mixture: Sugimoto and Hamasaki, Table 1",
        f"""The two baselines at the true coefficients, in {SAMPLES:,} samples; simulation errors
        are in brackets. Bias 1 is the mean largest error and MSE the mean squared error, both
        over the event times. Bias 2 is the largest mean error on [0, 4]. Coverage is of 90%
        intervals, in percent. The pseudo baseline is measured up to the first jump that has no
        root, and held constant after it for Bias 2; the paper does not say what it did there, so
        its pseudo rows are not expected to match. The last column is how often that happens.""",
        [
            "Method",
            "n",
            "Bias 1",
            "Paper",
            "Bias 2",
            "Paper",
            "MSE",
            "Paper",
            "Coverage",
            "Paper",
            "No root",
        ],
        rows,
    )
