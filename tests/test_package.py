import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common
from tests.reference import cases


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
@pytest.mark.parametrize("case", cases.CASES, ids=lambda c: f"{c['model']}-{c['data']}")
def test_reference_values(case):
    for label, ours, theirs in cases.compare(case):
        assert abs(ours - theirs) <= case["tolerance"] * max(1, abs(theirs)), label


@pytest.mark.parametrize(
    ("data", "shape"),
    [("colon", (929, 14)), ("melanoma", (205, 7)), ("gbsg", (686, 11)), ("stanford", (184, 5))],
)
def test_datasets_are_documented(data, shape):
    loader = getattr(cm.datasets, f"load_{data}")
    assert loader().shape == shape
    assert all(f"``{column}``" in loader.__doc__ for column in loader())


@pytest.mark.parametrize(
    ("design", "options", "censored"),
    [
        ("promotion_time", {}, 0.4),
        ("kernel_mixture", {}, 0.4),
        ("kernel_mixture", {"cure": 0.3}, 0.5),
        ("single_index", {}, 0.4),
        ("single_index", {"censoring": 0.8}, 0.8),
    ],
)
def test_designs_censor_as_their_papers_say(design, options, censored):
    data = getattr(cm.simulate, design)(20_000, **options)
    assert 1 - data["status"].mean() == pytest.approx(censored, abs=0.03)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (cm.PromotionTimeCure, cm.simulate.promotion_time(5000, baseline="uniform")),
        (cm.CoxMixtureCure, cm.simulate.cox_mixture(5000, follow_up=15)),
        (cm.AdditiveMixtureCure, cm.simulate.additive_mixture(3000, follow_up=5)),
    ],
)
def test_fits_recover_the_designs(kind, data):
    res = kind.from_formula(data.attrs["formula"], data).fit()
    assert (abs(res.params - list(data.attrs["params"].values())) < 3.5 * res.bse).all()


def test_draws_from_a_fit_recover_it(colon):
    res = common.fit("CoxMixtureCure", colon)
    draws = [cm.simulate.from_fit(res, rng=seed) for seed in range(30)]
    assert_allclose(
        np.mean([d["status"].mean() for d in draws]), colon["status"].mean(), atol=0.012
    )
    assert draws[0].index.equals(colon.index)


def test_global_state_is_left_as_it_was():
    code = """
import sys, warnings, numpy as np, statsmodels.base.model
filters, errors, state = list(warnings.filters), np.geterr(), np.random.get_state()[1].copy()
import curemodels as cm
colon = cm.datasets.load_colon()
res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx", colon).fit()
res.bootstrap(5).summary(), res.fit_test(5)
assert "matplotlib" not in sys.modules
assert filters == warnings.filters and errors == np.geterr()
assert (state == np.random.get_state()[1]).all() and colon.equals(cm.datasets.load_colon())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
