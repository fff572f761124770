"""Tables 1 to 4 of Han, He, Sun, Song and Xu (2021)."""

from pathlib import Path

import numpy as np
import pandas as pd
from report import table

import curemodels as cm
from studies import mean_and_error, model, percent, repeat, statistic_and_error

SAMPLES = 1000
DESIGNS = {1: (3, "logit"), 2: (5, "logit"), 3: (3, "probit"), 4: (5, "probit")}
DESIGN = f"""Han et al. (2021) simulate two groups, z = 0 and 1, whose uncured have the hazard
    2t + 0.5 z. The log odds of being uncured are 1 - z in setting I and 1 - 0.5 z in setting II,
    and censoring is uniform on [0, 3]. Each cell is ours / the paper's, and both have {SAMPLES:,}
    samples. "Spread" is the standard deviation of the estimates, "Standard error" is the mean of
    those that the fits report, and coverage is of 95% intervals. Fits that did not converge are
    counted in the last column, and left out of the others."""
METHODS = {
    1: DESIGN,
    2: "This is the design of Table 1, with censoring uniform on [0, 5].",
    3: """This is the design of Table 1, but the true incidence has a probit link. The fitted link
        is still the logit, so the incidence is biased, here as in the paper.""",
    4: "This is the design of Table 3, with censoring uniform on [0, 5].",
}
NOTES = {
    3: """At n = 200 our bias in the incidence is larger than the paper's, and our interval for the
        intercept covers less often than theirs. At n = 400 the two studies agree."""
}

# Lin and Ying's model in Tables 1 and 2. By table, n and setting: bias, spread, error, coverage.
WITHOUT_CURE = {
    (1, 200, "I"): (-0.665, 0.101, 0.101, 0.000),
    (1, 200, "II"): (-0.509, 0.111, 0.110, 0.004),
    (1, 400, "I"): (-0.664, 0.099, 0.101, 0.000),
    (1, 400, "II"): (-0.509, 0.111, 0.110, 0.011),
    (2, 200, "I"): (-0.654, 0.080, 0.078, 0.000),
    (2, 200, "II"): (-0.503, 0.087, 0.086, 0.000),
    (2, 400, "I"): (-0.655, 0.075, 0.079, 0.000),
    (2, 400, "II"): (-0.529, 0.089, 0.086, 0.000),
}


def _trial(rng, n, setting, follow_up, link):
    data = cm.simulate.additive_mixture(n, setting=setting, follow_up=follow_up, link=link, rng=rng)
    res = model(cm.AdditiveMixtureCure, data).fit()
    return (res.params - pd.Series(data.attrs["params"]), res.bse) if res.converged else None


def _spread(values):
    return values.std(ddof=1)


def _cells(errors, bse, bias, spread, error, coverage):
    """Each of our four figures beside the paper's."""
    return [
        f"{mean_and_error(errors)} / {bias:.3f}",
        f"{statistic_and_error(_spread, errors)} / {spread:.3f}",
        f"{mean_and_error(bse)} / {error:.3f}",
        f"{percent(abs(errors) < 1.96 * bse)} / {coverage:.1%}",
    ]


def paper_tables():
    published = pd.read_csv(Path(__file__).with_name("paper_additive.csv"), comment="#")
    for number, (follow_up, link) in DESIGNS.items():
        rows = []
        for (n, setting), paper in published[published["table"] == number].groupby(
            ["n", "setting"]
        ):
            found = [f for f in repeat(_trial, SAMPLES, n, setting, follow_up, link) if f]
            errors, bse = (pd.DataFrame(part) for part in zip(*found, strict=True))
            for row in paper.itertuples():
                theirs = row.bias, row.spread, row.error, row.coverage
                cells = _cells(errors[row.parameter], bse[row.parameter], *theirs)
                rows.append([n, setting, row.parameter, *cells, SAMPLES - len(found)])
        yield table(
            f"Additive mixture: Han et al. (2021), Table {number}",
            METHODS[number],
            ["n", "Setting", "Parameter", "Bias", "Spread", "Standard error", "Coverage", "Failed"],
            rows,
            NOTES.get(number, ""),
        )


def _trial_without_cure(rng, n, setting, follow_up):
    data = cm.simulate.additive_mixture(n, setting=setting, follow_up=follow_up, rng=rng)
    res = cm.AdditiveMixtureCure.from_formula(data.attrs["formula"], data, kind="standard").fit()
    return res.params.item() - data.attrs["params"]["latency_z"], res.bse.item()


def without_cure():
    rows = []
    for (number, n, setting), theirs in WITHOUT_CURE.items():
        found = np.array(repeat(_trial_without_cure, SAMPLES, n, setting, DESIGNS[number][0]))
        rows.append([number, n, setting, *_cells(*found.T, *theirs)])
    yield table(
        "Additive hazards without cure: Han et al. (2021), Tables 1 and 2",
        f"""Han et al. (2021) also fit Lin and Ying's model, ``kind="standard"``, to the designs of
        their Tables 1 and 2, although some subjects are cured. Bias and coverage refer to 0.5, the
        hazard difference among the uncured. Each cell is ours / the paper's, and both have
        {SAMPLES:,} samples.""",
        ["Table", "n", "Setting", "Bias", "Spread", "Standard error", "Coverage"],
        rows,
        """Both studies find a negative hazard difference on average, where that of the uncured is
        0.5. They differ in two ways. The paper's spreads and errors at n = 400 are those of n =
        200, where they should be smaller by a factor of √2, as ours are; those rows seem to come
        from samples of 200. And its bias of -0.503, in setting II of Table 2, is far from our
        -0.538. Integrating the design's true curves gives a large-sample bias of -0.533 there,
        which our figures and the paper's other row support. We cannot explain the -0.503.""",
    )
