"""Do parametric fits converge from their default starts?"""

import numpy as np
from report import table

import curemodels as cm
from studies import censor, percent, repeat, unless_cured

SAMPLES, N = 1000, 200
DRAWS = {
    "exponential": lambda rng, scale: scale * rng.exponential(size=N),
    "weibull": lambda rng, scale: scale * rng.weibull(1.5, N),
    "lognormal": lambda rng, scale: scale * rng.lognormal(0, 0.8, N),
    "loglogistic": lambda rng, scale: scale * np.exp(rng.logistic(0, 0.5, N)),
    "gamma": lambda rng, scale: scale * rng.gamma(2, 0.5, N),
    "gengamma": lambda rng, scale: scale * rng.gamma(4, 0.25, N) ** 1.6,  # sigma 0.8, Q 0.5
    "gompertz": lambda rng, scale: np.log1p(0.5 * scale * rng.exponential(size=N)) / 0.5,
}


def _trial(rng, dist, kind):
    x, z = rng.normal(size=N), rng.integers(0, 2, N)
    draws = np.array(
        [DRAWS[dist](rng, np.exp(0.3 * z)) for _ in range(1 if kind == "mixture" else 25)]
    )
    if kind == "mixture":
        event = unless_cured(rng, 0.5 + 0.5 * x, draws[0])
    else:  # the first of a Poisson number of causes
        event = np.where(np.arange(25)[:, None] < rng.poisson(np.exp(0.5 * x)), draws, np.inf).min(
            axis=0
        )
    data = censor(rng, event, 12, x=x, z=z)
    res = cm.ParametricCure.from_formula(
        "Surv(time, status) ~ z | x", data, dist=dist, kind=kind
    ).fit()
    sound = (
        np.isfinite(res.bse).all() and np.abs(res.model.score(res.params) * res.bse).max() < 1e-3
    )
    return (
        res.converged,
        res.converged and not sound,
        abs(res.params["incidence_x"] - 0.5) < 1.96 * res.bse["incidence_x"],
    )


def convergence():
    rows = []
    for dist in DRAWS:
        for kind in ("mixture", "promotion"):
            converged, silent, covered = np.transpose(repeat(_trial, SAMPLES, dist, kind))
            rows.append([dist, kind, SAMPLES - converged.sum(), silent.sum(), percent(covered)])
    yield table(
        "Parametric models: convergence",
        f"""Each model is fitted to {SAMPLES:,} samples of {N} rows from its own family, with about
        40% cured. A failed fit says that it did not converge. A silent failure claims convergence,
        but has a standard error that is not finite or a gradient that is not zero. Coverage is of
        the 95% interval for the incidence's slope.""",
        ["Family", "Kind", "Failed fits", "Silent failures", "Coverage"],
        rows,
    )
