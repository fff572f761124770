"""The data and the fit that are timed."""

import os

import numpy as np
import pandas as pd
from scipy import special

import curemodels as cm

X, Z = [f"x{j}" for j in range(5)], [f"z{j}" for j in range(5)]
BOTH = f"{' + '.join(Z)} | {' + '.join(X)}"
CENTRAL = {"Cox mixture": cm.CoxMixtureCure, "Promotion time": cm.PromotionTimeCure}
TRIAL = "CUREMODELS_SPEED_TRIAL"  # in the environment, so that fresh processes see it


def size(n):
    """So many rows, or a few in a trial run."""
    return min(n, max(n // 200, 400)) if TRIAL in os.environ else n


def study(n, levels=0):
    """A Weibull mixture with 5 + 5 covariates, 40% cured, and no tied times.

    Any ``levels`` of a column ``g`` have effects in both parts, with standard deviation 0.4.
    """
    n, rng = size(n), np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10, n)).T, columns=X + Z)
    slopes = np.array([0.5, -0.4, 0.3, -0.2, 0.1])
    event = rng.weibull(1.5, n) * np.exp(data[Z].to_numpy() @ slopes / 2)
    odds = 0.5 + data[X].to_numpy() @ slopes
    if levels := min(levels, n // 20):
        data["g"] = rng.integers(levels, size=n)
        on_cure, on_hazard = rng.normal(0, 0.4, (2, levels))[:, data["g"]]
        odds, event = odds + on_cure, event * np.exp(-on_hazard / 1.5)
    event[rng.random(n) > special.expit(odds)] = np.inf
    limit = rng.uniform(0, 20, n)
    data["time"], data["status"] = np.minimum(event, limit), (event <= limit).astype(int)
    return data


def fit(kind, terms, data, model_options=None, **options):
    """From the formula to standard errors."""
    model = kind.from_formula(f"Surv(time, status) ~ {terms}", data, **(model_options or {}))
    res = model.fit(**options)
    assert res.converged and (res.cov_type is None or np.isfinite(res.bse).all())
    return res
