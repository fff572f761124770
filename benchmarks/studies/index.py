"""Tables 1 to 4 of Li and Patilea. No fit starts from the true index."""

import numpy as np
from report import table, verdict
from scipy import stats

import curemodels as cm
from studies import mean_and_error, model, repeat

SAMPLES, METHODS = 500, ("moments", "least_squares")
# (n, censoring): the paper's error, and the targets for the two methods
CELLS = {
    (50, 0.4): (0.21, 0.82, 0.42),
    (50, 0.8): (0.30, None, None),
    (200, 0.4): ("", 0.20, 0.12),
    (200, 0.8): ("", 1.39, 0.58),
}
LEVELS = np.arange(9, 0, -1) / 10
CURVES = {
    0.8: ((-0.5, -0.5, 1), (0.921, 0.838, 0.757, 0.670, 0.587, 0.497, 0.400, 0.301, 0.180)),
    0.4: ((0.1, -0.3, 0), (0.906, 0.819, 0.729, 0.631, 0.544, 0.455, 0.361, 0.261, 0.153)),
}


def _model(rng, n, censoring):
    return model(
        cm.SingleIndexCure, cm.simulate.single_index(n, censoring=censoring, rng=rng), bandwidth=0.4
    )


def _accuracy(rng, n, censoring, method):
    res, point = _model(rng, n, censoring).fit(method=method, cov_type=None), CURVES[censoring][0]
    times = 5 * sum(point) ** 2 + stats.norm.isf(LEVELS)
    curve = res.predict(dict(zip(("x1", "x2", "x3"), point, strict=True)), "survival", times)
    return *res.params.iloc[1:], res.converged, *curve.iloc[0]


def _intervals(rng, n, censoring, method):
    res = _model(rng, n, censoring).fit(method=method)
    limits = np.array([res.conf_int(alpha).to_numpy()[1:] for alpha in (0.1, 0.05)])
    return (limits[..., 0] <= 1) & (limits[..., 1] >= 1), limits[..., 1] - limits[..., 0]


def paper_tables():
    rows, curves = [], []
    for (n, censoring), (paper, *targets) in CELLS.items():
        for method, target in zip(METHODS, targets, strict=True):
            found = np.array(repeat(_accuracy, SAMPLES, n, censoring, method))
            errors = np.abs(found[:, :2] - 1).sum(axis=1)
            medians = " / ".join(f"{m:.2f}" for m in np.median(found[:, :2], axis=0))
            aim = (
                ["", ""]
                if target is None
                else [f"{target:.2f}", verdict(round(errors.mean(), 2) <= target)]
            )
            rows.append(
                [
                    n,
                    f"{censoring:.0%}",
                    method,
                    medians,
                    mean_and_error(errors),
                    f"{np.median(errors):.3f}",
                    paper,
                    f"{1 - found[:, 2].mean():.1%}",
                    *aim,
                ]
            )
            if n == 50 and method == "moments":
                curves.append(
                    [
                        f"{censoring:.0%}",
                        "ours",
                        *(f"{v:.3f}" for v in np.nanmean(found[:, 3:], axis=0)),
                    ]
                )
                curves.append(
                    [f"{censoring:.0%}", "paper", *(f"{v:.3f}" for v in CURVES[censoring][1])]
                )
    yield table(
        "Single index: Li and Patilea, Table 1",
        f"""The absolute error, summed over the two free coefficients, in {SAMPLES} samples with
        flagged fits included; simulation errors are in brackets. The paper's figures are reproduced
        only from a start at the true index, which a user does not have. A coefficient is a ratio,
        so a few samples dominate a mean error. The targets are stretch goals; at n = 200 and 40%
        censoring, the requirement is 0.22 for moments and 0.14 for least squares.""",
        [
            "n",
            "Censored",
            "Method",
            "Median β₂ / β₃",
            "Mean error",
            "Median error",
            "Paper",
            "Flagged",
            "Target",
            "",
        ],
        rows,
    )
    rows = []
    for n, censoring, method in (
        (200, 0.4, "moments"),
        (200, 0.4, "least_squares"),
        (50, 0.8, "moments"),
    ):
        found = np.array(repeat(_intervals, 300, n, censoring, method), dtype=float)
        covered, lengths = 100 * found[:, 0].mean(axis=0), np.nanmedian(found[:, 1], axis=0)
        cells = [
            f"{a:.{d}f} / {b:.{d}f}"
            for pair in zip(covered, lengths, strict=True)
            for (a, b), d in zip(pair, (1, 2), strict=True)
        ]
        rows.append(
            [
                n,
                f"{censoring:.0%}",
                method,
                *cells,
                verdict(covered[1].min() >= 90) if n == 200 else "",
            ]
        )
    rows.append(
        [50, "80%", "paper", "88.4 / 93.4", "0.21 / 0.20", "94.2 / 97.6", "0.28 / 0.26", ""]
    )
    yield table(
        "Single index: Li and Patilea, Table 2",
        """Coverage in percent and median length, for β₂ / β₃, in 300 samples of 200 replicates; the
        simulation error is 1.3 to 1.7. The target is 90% for 95% intervals at n = 200.""",
        ["n", "Censored", "Method", "90% covers", "Length", "95% covers", "Length", ""],
        rows,
    )
    yield table(
        "Single index: Li and Patilea, Tables 3 and 4",
        "The mean estimate of survival where its true value heads the column; n = 50, "
        "bandwidth 0.4.",
        ["Censored", "", *(f"{level:.1f}" for level in LEVELS)],
        curves,
    )
