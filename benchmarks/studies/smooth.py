"""Do a smooth term's intervals cover, and does its test keep its level?"""

import numpy as np
from report import table

import curemodels as cm
from studies import censor, mean_and_error, percent, repeat, unless_cured

SAMPLES, N, FIFTHS = 400, 600, 5
FORMULA = "Surv(time, status) ~ s(x) + s(noise) | s(x) + s(noise)"
# The class, and its latency coefficient for a log hazard ratio of 1.
MODELS = {"Cox mixture": (cm.CoxMixtureCure, 1.0), "Weibull mixture": (cm.ParametricCure, -1 / 1.5)}
PARTS = ("incidence", "latency")


def _trial(rng, name):
    """For each part: the coverage in each fifth of x's range, and the p-value of the noise."""
    kind, unit = MODELS[name]
    x, noise = rng.uniform(-1, 1, (2, N))
    odds, hazard = np.sin(3 * x), x**2
    event = unless_cured(rng, 0.5 + odds, rng.weibull(1.5, N) * np.exp(-hazard / 1.5))
    res = kind.from_formula(FORMULA, censor(rng, event, 8, x=x, noise=noise)).fit()
    if not res.converged:
        return None
    found, fifth = [], ((x + 1) * FIFTHS / 2).astype(int)
    designs = res.model.exog_incidence, res.model.exog
    for part, design, truth in zip(PARTS, designs, (odds, unit * hazard), strict=True):
        names = res.params.index[res.params.index.str.startswith(part)]
        basis = design * names.str.contains("s(x)", regex=False)
        se = np.sqrt((basis @ res.cov_params(column=names).to_numpy() * basis).sum(axis=1))
        covers = np.abs(basis @ res.params[names] - truth + truth.mean()) < 1.96 * se
        by_fifth = np.bincount(fifth, covers) / np.bincount(fifth)
        found.append([*by_fifth, res.smooths.loc[f"{part}_s(noise)", "pvalue"]])
    return found


def intervals():
    rows, failed = [], 0
    for name in MODELS:
        found = np.array([each for each in repeat(_trial, SAMPLES, name) if each is not None])
        failed += SAMPLES - len(found)
        for part, own in zip(PARTS, found.transpose(1, 0, 2), strict=True):
            covered = 100 * own[:, :-1]
            spread = f"{covered.mean(axis=0).min():.1f} to {covered.mean(axis=0).max():.1f}"
            whole = mean_and_error(covered.mean(axis=1), 1)
            rows.append([f"{name}, {part}", whole, spread, percent(own[:, -1] < 0.05)])
    yield table(
        "Smooth terms",
        f"""Each of {SAMPLES} samples has {N} subjects. A uniform x on (−1, 1) adds sin(3x) to the
        log odds of being uncured, and x² to the log hazard of the uncured. Both parts have
        ``s(x) + s(noise)``. The coverage is that of the 95% band of ``plot_effect``, averaged over
        x, and over each fifth of its range. The level is how often ``s(noise)`` is significant at
        5%. {failed} fits did not converge.""",
        ["", "Coverage, %", "By fifth, %", "Level"],
        rows,
    )
