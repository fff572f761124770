"""Tables 1 to 4 of Han, He, Sun, Song and Xu."""

from pathlib import Path

import numpy as np
import pandas as pd
from report import table, verdict

import curemodels as cm
from studies import model, repeat

SAMPLES = 1000
DESIGNS = {1: (3, "logit"), 2: (5, "logit"), 3: (3, "probit"), 4: (5, "probit")}


def _trial(rng, n, setting, follow_up, link):
    data = cm.simulate.additive_mixture(n, setting=setting, follow_up=follow_up, link=link, rng=rng)
    res = model(cm.AdditiveMixtureCure, data).fit()
    return (res.params - pd.Series(data.attrs["params"]), res.bse) if res.converged else None


def paper_tables():
    published = pd.read_csv(Path(__file__).with_name("paper_additive.csv"), comment="#")
    for number, (follow_up, link) in DESIGNS.items():
        rows, note = [], ""
        for (n, setting), paper in published[published["table"] == number].groupby(
            ["n", "setting"]
        ):
            found = [f for f in repeat(_trial, SAMPLES, n, setting, follow_up, link) if f]
            errors, bse = (pd.DataFrame(part) for part in zip(*found, strict=True))
            failed = 1 - len(found) / SAMPLES
            for row in paper.itertuples():
                error, se = errors[row.parameter], bse[row.parameter]
                ours = (error.mean(), error.std(), se.mean(), np.mean(error.abs() < 1.96 * se))
                pairs = (f"{a:.3f} / {b:.3f}" for a, b in zip(ours, row[-4:], strict=True))
                rows.append([n, setting, row.parameter, *pairs, f"{failed:.1%}"])
                if (number, n, setting, row.parameter) == (1, 200, "I", "latency_z"):
                    met = (
                        abs(ours[0]) < 0.05 and abs(ours[2] / ours[1] - 1) < 0.1 and ours[3] >= 0.92
                    )
                    note = f"""The first row's target is a bias under 0.05, a mean error within 10%
                    of the spread, coverage of 0.92 and under 1% flagged:
                    {verdict(met and failed < 0.01)}."""
        wrong = "The fitted link is wrong, so the incidence is biased." if link == "probit" else ""
        yield table(
            f"Additive mixture: Han et al., Table {number}",
            f"""Ours / the paper's, in {SAMPLES:,} samples with a {link} incidence and censoring on
            [0, {follow_up}]. {wrong} The simulation error is 0.03 spreads for a bias, and 0.007 for
            a coverage near 0.95. Flagged fits are left out. {note}""",
            ["n", "Setting", "Parameter", "Bias", "Spread", "Mean error", "Coverage", "Flagged"],
            rows,
        )
