"""Data and fits that many tests share."""

import contextlib
import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import curemodels as cm

FORMULA = "Surv(time, status) ~ age | rx + node4"
TERMS = {
    "PromotionTimeCure": "age | rx + node4",
    "CoxMixtureCure": "age | rx + node4",
    "OddsMixtureCure": "age | rx + node4",
    "AdditiveMixtureCure": "node4 | rx + age + node4",
    "ParametricCure": "age | rx + node4",
    "KernelMixtureCure": "age + node4",
    "SingleIndexCure": "nodes + age + sex",
    "NonparametricCure": "age + node4",
}
MODELS = list(TERMS)
REGRESSIONS, KERNELS = MODELS[:5], MODELS[5:]
RESAMPLED = ["KernelMixtureCure", "SingleIndexCure"]  # their default errors are by bootstrap
STEPWISE = ["CoxMixtureCure", "PromotionTimeCure"]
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
    resampled = name in RESAMPLED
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


def trial(n, seed, follow_up=(5, 12), on_cure=0.0, on_hazard=0.7):
    """Two arms. Half of the controls are cured; the others' times are exponential, with mean 1."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, n)
    uncured = rng.logistic(size=n) < on_cure * arm
    onset = np.where(uncured, rng.exponential(size=n) / np.exp(on_hazard * arm), np.inf)
    end = rng.uniform(*follow_up, n)
    time, age = np.minimum(onset, end), rng.normal(size=n)
    return pd.DataFrame({"time": time, "status": onset <= end, "arm": arm, "age": age})


def yearly(data):
    """Events count at the end of their year, and the censored at the last year they completed."""
    return data.assign(time=np.where(data["status"], np.ceil(data["time"]), np.floor(data["time"])))


def ties_line(res):
    (line,) = (line for line in str(res.summary()).splitlines() if line.startswith("Ties"))
    return line


def pooled_copies(res):
    """A fit pooled with itself, which leaves its errors as they are."""
    with pytest.warns(cm.CureWarning, match="identical"):
        return cm.pool([res, res, res])


@contextlib.contextmanager
def no_warnings():
    """Make warnings errors again, in a test that ignores some."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield
