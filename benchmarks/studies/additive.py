"""Tables 1 to 4 of Han, He, Sun, Song and Xu (2021)."""

from pathlib import Path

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


def _trial(rng, n, setting, follow_up, link):
    data = cm.simulate.additive_mixture(n, setting=setting, follow_up=follow_up, link=link, rng=rng)
    res = model(cm.AdditiveMixtureCure, data).fit()
    return (res.params - pd.Series(data.attrs["params"]), res.bse) if res.converged else None


def _spread(values):
    return values.std(ddof=1)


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
                error, se = errors[row.parameter], bse[row.parameter]
                cells = [
                    f"{mean_and_error(error)} / {row.bias:.3f}",
                    f"{statistic_and_error(_spread, error)} / {row.spread:.3f}",
                    f"{mean_and_error(se)} / {row.error:.3f}",
                    f"{percent(error.abs() < 1.96 * se)} / {row.coverage:.1%}",
                ]
                rows.append([n, setting, row.parameter, *cells, SAMPLES - len(found)])
        yield table(
            f"Additive mixture: Han et al. (2021), Table {number}",
            METHODS[number],
            ["n", "Setting", "Parameter", "Bias", "Spread", "Standard error", "Coverage", "Failed"],
            rows,
            NOTES.get(number, ""),
        )
