"""How near the rows rebuilt from a noisy figure come to the true ones."""

import runpy

import numpy as np
from report import ROOT, table

SEEDS = 5


def shipped_arms():
    made = runpy.run_path(ROOT / "tests" / "digitised.py")
    rows = []
    for name, arm in made["arms"]().items():
        for style in made["STYLES"]:
            alone, told = (
                np.max([made["errors"](arm, style, seed, total) for seed in range(SEEDS)], axis=0)
                for total in (False, True)
            )
            cells = [f"{e[1]:.3f}|{e[2]:.1%}|{e[3]:.3f}".split("|") for e in (alone, told)]
            both = map(" / ".join, zip(*cells, strict=True))
            rows.append([name, style, f"{max(alone[0], told[0]):.0f}", *both])
    yield table(
        "Rows rebuilt from a figure",
        f"""Each arm's Kaplan-Meier curve is read at both corners of its steps, at the lower corners
        alone with no point on the plateau, or at 250 evenly spaced times. The heights get normal
        noise with a standard deviation of {made["NOISE"]}, and the numbers at risk are yearly.
        Each cell is the largest error against the true rows in {SEEDS} seeds, without and then
        with the total of events. The curve is judged wherever twenty are at risk, and cure is
        that of a Weibull mixture.""",
        ["Arm", "Points", "At risk", "Curve", "Events", "Cure"],
        rows,
    )
