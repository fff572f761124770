"""A spline's likelihood can have several maxima, or be as high without cure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import curemodels as cm
from curemodels.estimation.parametric import estimator
from tests import common

MELANOMA = "Surv(time, status == 1) ~ ulcer | ulcer + np.log(thickness)"


def _messages(model):
    with pytest.warns(cm.CureWarning) as caught:
        res = model.fit()
    return res, " ".join(str(warning.message) for warning in caught)


# Each height is the best that 20 random starts reach; the first default start stops below it.
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize(
    ("kind", "scale", "df", "height"),
    [
        ("mixture", "odds", 5, -541.370),
        ("promotion", "time", 3, -538.373),
        ("standard", "time", 5, -537.369),
    ],
)
def test_few_events_get_the_highest_maximum(kind, scale, df, height):
    res = cm.ParametricCure.from_formula(
        MELANOMA, cm.datasets.load_melanoma(), dist=cm.Spline(df, scale=scale), kind=kind
    ).fit()
    assert res.converged
    assert res.llf == pytest.approx(height, abs=1e-3)


def test_a_cure_that_rests_on_the_tail_points_to_bounded():
    model = cm.ParametricCure.from_formula(
        "Surv(time, status) ~ node4 | rx + node4", cm.datasets.load_colon(), dist=cm.Spline(3)
    )
    res, text = _messages(model)
    assert res.converged
    assert "bounded" in text


def test_a_higher_limit_in_one_group_is_reported():
    model = cm.ParametricCure.from_formula(
        "Surv(time / 365.25, status) ~ node4 | node4",
        cm.datasets.load_colon(),
        dist=cm.Spline(knots=[0.05, 1.1, 7.5]),
    )
    _, text = _messages(model)
    assert "higher" in text
    assert "bounded" in text


def test_a_search_that_stops_early_points_to_bounded():
    data = cm.simulate.cox_mixture(600, follow_up=12)
    model = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", data, dist=cm.Spline(3))
    with pytest.warns(ConvergenceWarning, match="bounded"):
        assert not model.fit(maxiter=1).converged


@pytest.mark.parametrize("df", [2, 5])
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_a_start_from_fewer_rows_leads_sooner_to_the_same_top(df, monkeypatch):
    data = common.trial(8000, 1, on_cure=0.8).assign(count=np.arange(8000) % 2 + 1)
    options = {"kind": "standard", "dist": cm.Spline(df, scale="time"), "weights": "count"}
    model = common.build("ParametricCure", data, "age + arm", **options)
    quick = model.fit()
    monkeypatch.setattr(estimator, "_THINNED", len(data))
    plain = model.fit()
    assert quick.mle_retvals["iterations"] <= plain.mle_retvals["iterations"] / 2
    assert_allclose(quick.params, plain.params, rtol=0, atol=1e-8)
    assert_allclose(quick.bse, plain.bse, rtol=1e-4)
