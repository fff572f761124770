"""Tables 1 to 4 of Li and Patilea (2015), the choice of focus, and the index by likelihood.

No fit starts at the truth.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from report import table
from scipy import special, stats

import curemodels as cm
from studies import (
    censor,
    mean_and_error,
    model,
    percent,
    repeat,
    statistic_and_error,
    unless_cured,
)

SAMPLES, METHODS, FOCUSES = 500, ("moments", "least_squares"), ("outcome", "events")
INTERVAL_SAMPLES = 300
# (n, censoring): the paper's mean error
CELLS = {(50, 0.4): "0.21", (50, 0.8): "0.30", (200, 0.4): "", (200, 0.8): ""}
# For each coefficient: the paper's coverage and length, at 90% and then at 95%
PAPER_INTERVALS = {
    "β₂": ("88.4%", "0.21", "94.2%", "0.28"),
    "β₃": ("93.4%", "0.20", "97.6%", "0.26"),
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


def _median(values, digits=2):
    return statistic_and_error(np.nanmedian, values, digits)


def _accuracy_table(found):
    rows = []
    for (n, censoring, method, focus), values in found.items():
        errors = np.abs(values[:, :2] - 1).sum(axis=1)
        figures = [*map(_median, values.T[:2]), _median(errors, 3), mean_and_error(errors)]
        rows.append([n, f"{censoring:.0%}", method, focus, *figures, CELLS[n, censoring]])
    figures = ["Median β₂", "Median β₃", "Median error", "Mean error", "Paper's mean error"]
    return table(
        "Single index: Li and Patilea (2015), Table 1",
        f"""Li and Patilea (2015) simulate a time of 5 (x1 + x2 + x3)² plus normal noise, with
        nobody cured. The first coefficient is held at 1, and the other two, β₂ and β₃, are truly 1.
        The error is the sum of their absolute errors. We draw {SAMPLES} samples, as the paper does,
        and include flagged fits. The paper has only n = 50, and its method is nearest to moments
        with the focus on the outcome.""",
        ["n", "Censored", "Method", "Focus", *figures],
        rows,
        """Our mean error is above the paper's in every row that it has. Its figures are reproduced
        only from a start at the true index, which a user does not have. With 50 rows and 80%
        censored there are about ten events, too few to find the index well; a focus on events
        narrows the gap, but does not close it. A coefficient is a ratio, so under heavy censoring a
        few samples dominate the mean error, and the median is the steadier guide.""",
    )


def _coverage_table():
    rows = []
    cases = (200, 0.4, "moments"), (200, 0.4, "least_squares"), (50, 0.8, "moments")
    for (n, censoring, method), focus in itertools.product(cases, FOCUSES):
        found = repeat(_intervals, INTERVAL_SAMPLES, n, censoring, method, focus)
        # Each of these is by coefficient, level and sample.
        covered, lengths, warned = np.array(found, dtype=float).transpose(1, 3, 2, 0)
        for j, name in enumerate(PAPER_INTERVALS):
            pairs = zip(map(percent, covered[j]), map(_median, lengths[j]), strict=True)
            cells = [*itertools.chain(*pairs), "" if j else percent(warned[0, 0])]
            rows.append([n, f"{censoring:.0%}", method, focus, name, *cells])
    rows += [[50, "80%", "paper", "", name, *row, ""] for name, row in PAPER_INTERVALS.items()]
    figures = ["90% coverage", "Length", "95% coverage", "Length", "Warned"]
    return table(
        "Single index: Li and Patilea (2015), Table 2",
        f"""These are the coverage and the median length of the default intervals, from 200 refits
        in each of {INTERVAL_SAMPLES} samples of the same design. The last column is how often the
        fit warned, and those fits are included.""",
        ["n", "Censored", "Method", "Focus", "", *figures],
        rows,
        """With 50 rows and 80% censored, our intervals cover less often than they should and than
        the paper's do, though they are many times as long. With 200 rows and 40% censored, they
        cover more often than they need to.""",
    )


def _curve_table(found):
    columns, header = [], ["True survival"]
    for censoring in (0.4, 0.8):
        for focus in FOCUSES:
            curves = found[50, censoring, "moments", focus][:, 2:]
            columns.append([mean_and_error(values[~np.isnan(values)]) for values in curves.T])
        columns.append([f"{value:.3f}" for value in CURVES[censoring][1]])
        header += [f"{censoring:.0%} censored, {name}" for name in (*FOCUSES, "paper")]
    return table(
        "Single index: Li and Patilea (2015), Tables 3 and 4",
        """This is the mean estimate of one subject's survival, at the times when its true value is
        0.9 to 0.1. The samples are those of Table 1 with n = 50, fitted by moments under each
        focus, with a bandwidth of 0.4.""",
        header,
        list(zip((f"{level:.1f}" for level in LEVELS), *columns, strict=True)),
        """Our curves are too high, and by more than the paper's, because they inherit the error of
        the index. With 80% censored they are far too high.""",
    )


def _focus_table():
    rows = []
    for name, design in CURE_DESIGNS.items():
        censored, *errors = np.array(repeat(_cure_errors, SAMPLES, *design)).T
        rows.append([name, f"{censored.mean():.0%}", *map(_median, errors)])
    return table(
        "Single index: the focus, in studies with cure",
        f"""This is the median of the error of Table 1, by moments, in {SAMPLES} samples of 300 rows
        from designs of our own. The index is the standardised sum of three normal covariates. The
        log odds of being uncured are -2 + 1.5 index, 0.5 + 1.5 index and 0.5 + 0.5 index; the
        latency is exponential. Censoring is uniform on [0, 8], and in the last row it is multiplied
        by exp(index).""",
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


# The index by likelihood

RIVAL_SAMPLES, BOOTSTRAP_SAMPLES = 30, 100
SHAPES = ("Cure peaks in the middle", "Cure and timing pull apart", "Few events")
TRUE_INDEX = np.array([1, 0.5, -1])


def _with_cure(rng, shape, n):
    """A study whose outcome depends on x1 + 0.5 x2 - x3."""
    is_peaked = shape == SHAPES[0]
    x = rng.uniform(-1, 1, (n, 3)) if is_peaked else rng.normal(size=(n, 3))
    score, onset = x @ TRUE_INDEX, rng.weibull(2, n)
    if is_peaked:
        cure = 0.1 + 0.7 * np.exp(-2 * score**2)
    else:
        cure = special.expit((-0.5 if shape == SHAPES[1] else 2) - score)
    if shape == SHAPES[1]:
        onset *= np.exp(score / 3)
    onset, end = np.where(rng.random(n) < cure, np.inf, onset), rng.uniform(2, 6, n)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    data = data.assign(time=np.minimum(onset, end), status=onset <= end)
    data.attrs["formula"] = "Surv(time, status) ~ x1 + x2 + x3"
    return data


def _by_likelihood(rng, design, n, nrep=0):
    """The error, whether the fit converged, which intervals cover, and their lengths."""
    if design in SHAPES:
        data, truth = _with_cure(rng, design, n), TRUE_INDEX[1:]
    else:
        data, truth = cm.simulate.single_index(n, censoring=design, rng=rng), np.ones(2)
    errors = {"cov_type": "bootstrap", "cov_kwds": {"nrep": nrep}} if nrep else {}
    res = model(cm.SingleIndexCure, data, bandwidth=0.4).fit(method="likelihood", **errors)
    lower, upper = res.conf_int(method="normal").to_numpy()[1:].T
    error = np.abs(res.params.iloc[1:] - truth).sum()
    return error, res.converged, *((lower <= truth) & (truth <= upper)), *(upper - lower)


def _rivals(rng, shape):
    data = _with_cure(rng, shape, 300)
    ways = [("likelihood", "outcome"), *itertools.product(METHODS, FOCUSES)]
    fits = (
        model(cm.SingleIndexCure, data, bandwidth=0.4, focus=focus).fit(method=how, cov_type=None)
        for how, focus in ways
    )
    return 1 - data["status"].mean(), *(np.abs(res.params - TRUE_INDEX).sum() for res in fits)


def _likelihood_accuracy(found):
    rows = []
    for censoring, n in list(found)[:-1]:
        (errors, converged), paper = found[censoring, n].T[:2], CELLS[n, censoring]
        figures = _median(errors, 3), mean_and_error(errors), paper, int((converged == 0).sum())
        rows.append([n, f"{censoring:.0%}", *figures])
    return table(
        "Single index by likelihood: the design of Li and Patilea (2015)",
        f"""This is the error of Table 1 above, in the same {SAMPLES} samples, for
        ``method="likelihood"``. Flagged fits are included.""",
        ["n", "Censored", "Median error", "Mean error", "Paper's mean error", "Not converged"],
        rows,
    )


def _likelihood_coverage(found):
    rows = []
    names = {0.4: "Paper's, 40% censored", 0.8: "Paper's, 80% censored"}
    cases = [(*case, "sandwich", values) for case, values in found.items()]
    resampled = np.array(repeat(_by_likelihood, BOOTSTRAP_SAMPLES, 0.4, 200, 50), dtype=float)
    cases.append((0.4, 200, "bootstrap", resampled))
    for design, n, errors, values in cases:
        figures = *map(percent, values.T[2:4]), *(_median(v, 3) for v in values.T[4:])
        rows.append([names.get(design, design), n, errors, *figures])
    return table(
        "Single index by likelihood: intervals",
        f"""These are the coverage and the median length of 95% intervals. The sandwich is the
        default, and has {SAMPLES} samples. The bootstrap has {BOOTSTRAP_SAMPLES} samples, with
        normal limits from 50 refits each. The next table describes the design with a peak.""",
        ["Design", "n", "Errors", "Covers β₂", "Covers β₃", "Length, β₂", "Length, β₃"],
        rows,
    )


def _rivals_table():
    rows = []
    for shape in SHAPES:
        censored, *errors = np.array(repeat(_rivals, RIVAL_SAMPLES, shape)).T
        rows.append([shape, f"{censored.mean():.0%}", *map(_median, errors)])
    others = (f"{method}, {focus}" for method, focus in itertools.product(METHODS, FOCUSES))
    return table(
        "Single index: the methods, in studies with cure",
        f"""This is the median error of each method and focus, in {RIVAL_SAMPLES} samples of 300
        rows from designs of our own. The index u is x1 + 0.5 x2 - x3. In the first design the
        covariates are uniform on [-1, 1], and the chance of cure is 0.1 + 0.7 exp(-2u²). In the
        others they are standard normal, and the log odds of being uncured are 0.5 + u and -2 + u.
        The time of the uncured is Weibull with shape 2. In the second design it is multiplied by
        exp(u / 3), so those who are least often cured have the latest events.
        Censoring is uniform on [2, 6].""",
        ["Design", "Censored", "likelihood", *others],
        rows,
    )


def _stanford_table():
    formula, rows = "Surv(log10(time), status) ~ age + t5", []
    stanford = cm.SingleIndexCure.from_formula(formula, cm.datasets.load_stanford())
    for method in ("likelihood", *METHODS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.CureWarning)
            res = stanford.fit(method=method)
        lower, upper = res.conf_int().loc["index_t5"]
        doubts = [word for word in ("signal is weak", "no signal") if word in str(res.summary())]
        figures = f"{res.params['index_t5']:.2f}", f"{lower:.2f} to {upper:.2f}"
        rows.append([method, *figures, "yes" if doubts else "no"])
    return table(
        "Single index: Li and Patilea (2015), the Stanford heart transplants",
        """The index is age plus a multiple of the T5 mismatch score, for the 157 patients who have
        that score. Each method has its default errors.""",
        ["Method", "Coefficient of T5", "95% interval", "Warns of the signal"],
        [*rows, ["paper", "2.93", "0.30 to 3.08", ""]],
    )


def likelihood_tables():
    cases = [(0.4, 50), (0.8, 50), (0.4, 200), (SHAPES[0], 500)]
    found = {case: np.array(repeat(_by_likelihood, SAMPLES, *case), dtype=float) for case in cases}
    yield _likelihood_accuracy(found)
    yield _likelihood_coverage(found)
    yield _rivals_table()
    yield _stanford_table()
