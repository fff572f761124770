"""Tables 1 to 4 of Li and Patilea, and the choice of focus. No fit starts from the true index."""

import itertools
import warnings

import numpy as np
from report import table, verdict
from scipy import stats

import curemodels as cm
from studies import censor, mean_and_error, model, repeat, unless_cured

SAMPLES, METHODS, FOCUSES = 500, ("moments", "least_squares"), ("outcome", "events")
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
# The log odds of being uncured, as intercept and slope; the index's effect on log follow-up
CURE_DESIGNS = {
    "Few events": (-2, 1.5, 0),
    "Many events": (0.5, 1.5, 0),
    "The index acts mainly on follow-up": (0.5, 0.5, 1),
}


def _fit(rng, n, censoring, method, focus, **options):
    """A fit, and whether it warned of anything but the design's lack of a plateau."""
    data = cm.simulate.single_index(n, censoring=censoring, rng=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Follow-up ends")
        index = model(cm.SingleIndexCure, data, bandwidth=0.4, focus=focus)
        return index.fit(method=method, **options), bool(caught)


def _accuracy(rng, n, censoring, method, focus):
    res, _ = _fit(rng, n, censoring, method, focus, cov_type=None)
    point = CURVES[censoring][0]
    times = 5 * sum(point) ** 2 + stats.norm.isf(LEVELS)
    curve = res.predict(dict(zip(("x1", "x2", "x3"), point, strict=True)), "survival", times)
    return *res.params.iloc[1:], *curve.iloc[0]


def _intervals(rng, *setting):
    res, warned = _fit(rng, *setting)
    limits = np.array([res.conf_int(alpha).to_numpy()[1:] for alpha in (0.1, 0.05)])
    covered = (limits[..., 0] <= 1) & (limits[..., 1] >= 1)
    return covered, limits[..., 1] - limits[..., 0], np.full((2, 2), warned)


def _cure_errors(rng, intercept, slope, follow_up):
    x = dict(zip(("x1", "x2", "x3"), rng.normal(size=(3, 300)), strict=True))
    index = sum(x.values()) / np.sqrt(3)
    event = unless_cured(rng, intercept + slope * index, rng.exponential(size=300))
    data = censor(rng, event, 8 * np.exp(follow_up * index), **x)
    data.attrs["formula"] = "Surv(time, status) ~ x1 + x2 + x3"
    models = (model(cm.SingleIndexCure, data, bandwidth=0.4, focus=focus) for focus in FOCUSES)
    errors = [np.abs(m.fit(cov_type=None).params - 1).sum() for m in models]
    return 1 - data["status"].mean(), *errors


def _accuracy_table(found):
    rows = []
    for (n, censoring, method, focus), values in found.items():
        paper, *targets = CELLS[n, censoring]
        errors, target = np.abs(values[:, :2] - 1).sum(axis=1), targets[METHODS.index(method)]
        medians = " / ".join(f"{m:.2f}" for m in np.median(values[:, :2], axis=0))
        aim = [f"{target:.2f}", verdict(errors.mean() <= target)] if target else ["", ""]
        figures = [medians, mean_and_error(errors), f"{np.median(errors):.3f}", paper]
        rows.append([n, f"{censoring:.0%}", method, focus, *figures, *aim])
    figures = ["Median β₂ / β₃", "Mean error", "Median error", "Paper"]
    return table(
        "Single index: Li and Patilea, Table 1",
        f"""The absolute error, summed over the two free coefficients, in {SAMPLES} samples with
        flagged fits included. The paper's figures are reproduced only from a start at the true
        index, which a user does not have. A coefficient is a ratio, so a few samples dominate a
        mean error. The targets are stretch goals; at n = 200 and 40% censoring, the requirement is
        0.22 for moments and 0.14 for least squares.""",
        ["n", "Censored", "Method", "Focus", *figures, "Target", ""],
        rows,
    )


def _coverage_table():
    rows = []
    cases = (200, 0.4, "moments"), (200, 0.4, "least_squares"), (50, 0.8, "moments")
    for (n, censoring, method), focus in itertools.product(cases, FOCUSES):
        found = np.array(repeat(_intervals, 300, n, censoring, method, focus), dtype=float)
        covered, lengths = 100 * found[:, 0].mean(axis=0), np.nanmedian(found[:, 1], axis=0)
        cells = [
            f"{a:.{d}f} / {b:.{d}f}"
            for pair in zip(covered, lengths, strict=True)
            for (a, b), d in zip(pair, (1, 2), strict=True)
        ]
        met = verdict(covered[1].min() >= 90) if n == 200 else ""
        rows.append(
            [n, f"{censoring:.0%}", method, focus, *cells, f"{found[:, 2].mean():.0%}", met]
        )
    paper = ["88.4 / 93.4", "0.21 / 0.20", "94.2 / 97.6", "0.28 / 0.26"]
    figures = ["90% covers", "Length", "95% covers", "Length", "Warned"]
    return table(
        "Single index: Li and Patilea, Table 2",
        """Coverage in percent and median length, for β₂ / β₃, in 300 samples of 200 replicates; the
        simulation error is 1.3 to 1.7. Fits that warned are included. The target is 90% for 95%
        intervals at n = 200.""",
        ["n", "Censored", "Method", "Focus", *figures, ""],
        [*rows, [50, "80%", "paper", "", *paper, "", ""]],
    )


def _curve_table(found):
    rows = []
    for censoring in (0.4, 0.8):
        curves = {
            f"focus on {focus}": np.nanmean(found[50, censoring, "moments", focus][:, 2:], axis=0)
            for focus in FOCUSES
        }
        for label, curve in {**curves, "paper": CURVES[censoring][1]}.items():
            rows.append([f"{censoring:.0%}", label, *(f"{value:.3f}" for value in curve)])
    return table(
        "Single index: Li and Patilea, Tables 3 and 4",
        """The mean estimate of survival where its true value heads the column; n = 50, moments,
        bandwidth 0.4.""",
        ["Censored", "", *(f"{level:.1f}" for level in LEVELS)],
        rows,
    )


def _focus_table():
    rows = []
    for name, design in CURE_DESIGNS.items():
        censored, *errors = np.array(repeat(_cure_errors, SAMPLES, *design)).T
        rows.append([name, f"{censored.mean():.0%}", *(f"{np.median(e):.2f}" for e in errors)])
    return table(
        "Single index: the focus, in studies with cure",
        f"""The median of the same error, by moments, in {SAMPLES} samples of 300 rows. The index is
        the standardised sum of three normal covariates. The log odds of being uncured are -2 + 1.5
        index, 0.5 + 1.5 index and 0.5 + 0.5 index; the latency is exponential. Censoring is uniform
        on [0, 8], and in the last row it is multiplied by exp(index).""",
        ["Design", "Censored", *(f"Focus on {focus}" for focus in FOCUSES)],
        rows,
    )


def paper_tables():
    settings = [(*cell, *way) for cell in CELLS for way in itertools.product(METHODS, FOCUSES)]
    found = {setting: np.array(repeat(_accuracy, SAMPLES, *setting)) for setting in settings}
    yield _accuracy_table(found)
    yield _coverage_table()
    yield _curve_table(found)
    yield _focus_table()
