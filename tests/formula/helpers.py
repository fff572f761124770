"""The colon trial with a few extra columns, and short ways to fit it."""

import numpy as np
from numpy.testing import assert_allclose

import curemodels as cm

COLON = cm.datasets.load_colon()[["time", "status", "rx", "age", "nodes", "node4", "extent", "sex"]]
COLON = COLON.assign(rx=COLON["rx"].astype(str), site=np.arange(len(COLON)) // 31)
SHUFFLED = COLON.sample(frac=1, random_state=1)


def build(terms, data=COLON, response="time, status", **options):
    options.setdefault("eval_env", 1)
    return cm.CoxMixtureCure.from_formula(f"Surv({response}) ~ 1 | {terms}", data, **options)


def fit(terms, data=COLON, response="time, status", **options):
    return build(terms, data, response, **{"eval_env": 2, **options}).fit()


def same(found, right):
    assert_allclose(np.ravel(found).astype(float), np.ravel(right).astype(float), atol=1e-7)
