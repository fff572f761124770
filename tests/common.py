"""Data and fits that many tests share."""

import functools
import json
from pathlib import Path

import numpy as np

import curemodels as cm

FORMULA = "Surv(time, status) ~ age | rx + node4"
TERMS = {
    "PromotionTimeCure": "age | rx + node4",
    "CoxMixtureCure": "age | rx + node4",
    "AdditiveMixtureCure": "node4 | rx + age + node4",
    "ParametricCure": "age | rx + node4",
    "KernelMixtureCure": "age + node4",
    "SingleIndexCure": "nodes + age + sex",
    "NonparametricCure": "age + node4",
}
MODELS = list(TERMS)
REGRESSIONS, KERNELS = MODELS[:4], MODELS[4:]
TIMES = [300, 1500]


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def small_colon():
    return cm.datasets.load_colon().dropna().iloc[::3].reset_index(drop=True)


def build(name, data=None, terms=None, **options):
    formula = f"Surv(time, status) ~ {terms or TERMS[name]}"
    return getattr(cm, name).from_formula(
        formula, small_colon() if data is None else data, **options
    )


def fit(name, data=None, terms=None, **options):
    """The default fit, with a shorter bootstrap where that is the default."""
    resampled = name in ("KernelMixtureCure", "SingleIndexCure")
    return build(name, data, terms, **options).fit(cov_kwds={"nrep": 20} if resampled else None)


@functools.cache
def fitted(name):
    """One fit of each model, for tests that do not change it."""
    return fit(name)


def derivative(function, point, steps):
    """Central differences; the first axis runs over the entries of ``point``."""
    point, steps = np.asarray(point, dtype=float), np.broadcast_to(steps, len(point))
    return np.array(
        [
            (np.asarray(function(point + h)) - np.asarray(function(point - h))) / (2 * h.sum())
            for h in np.diag(steps)
        ]
    )
