"""Proportional odds among the uncured."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import curemodels as cm
from tests import common
from tests.models.dense import TIES, assert_agrees, assert_derivatives, assert_same_fit

NAME = "OddsMixtureCure"
TERMS = "age + node4 | rx + node4"


def test_colon_agrees_with_a_dense_solution():
    params = {
        "incidence_Intercept": 0.00409502182,
        "incidence_rx[T.Lev+5FU]": -0.699561614,
        "incidence_rx[T.Obs]": 0.0568203696,
        "incidence_node4": 1.19219761,
        "latency_age": -0.00164654154,
        "latency_node4": 0.928241525,
    }
    bse = [0.133748605, 0.176288322, 0.175121786, 0.170442563, 0.0065394867, 0.173700964]
    assert_agrees(NAME, "colon", f"Surv(time, status) ~ {TERMS}", params, bse, -3322.559177)


def test_melanoma_agrees_with_a_dense_solution():
    params = {
        "incidence_Intercept": -1.27230616,
        "incidence_ulcer": 1.55344473,
        "latency_thickness": 0.174290269,
        "latency_ulcer": 0.61866268,
    }
    formula = "Surv(time, status == 1) ~ thickness + ulcer | ulcer"
    bse = [0.323711359, 0.425240371, 0.0579151857, 0.485255502]
    assert_agrees(NAME, "melanoma", formula, params, bse, -323.5427, rate=0.5)


@pytest.mark.parametrize("ties", TIES)
@settings(max_examples=3)
@given(days=st.integers(1, 200), link=st.sampled_from(["logit", "probit", "cloglog"]))
def test_rate_zero_is_the_cox_mixture_and_its_limit(ties, days, link):
    data = common.small_colon()
    data["time"] = np.ceil(data["time"] / days)
    cox = common.fit("CoxMixtureCure", data, TERMS, ties=ties, link=link)
    for rate in (0, 1e-10):
        assert_same_fit(common.fit(NAME, data, TERMS, ties=ties, link=link, rate=rate), cox)


@pytest.mark.parametrize(("rate", "ties"), [(2, "breslow"), (0.3, "discrete")])
def test_derivatives_and_em(small, rate, ties):
    model = common.build(NAME, small, TERMS, rate=rate, ties=ties, weights=1 + small["sex"])
    assert_derivatives(model)
    assert_same_fit(model.fit(method="em"), model.fit(), 1e-4)


def test_the_odds_of_the_uncured_keep_their_ratio(small):
    res = common.fit(NAME, small, TERMS)
    left = res.predict({"age": [60, 60], "rx": ["Obs"] * 2, "node4": [0, 1]}, "latency", [99, 999])
    assert_allclose(np.diff(special.logit(1 - left), axis=0), res.params["latency_node4"])
    assert "odds ratios of the event" in str(res.summary())


def test_without_latency_terms_the_discrete_fit_is_the_same_at_any_rate(small):
    found, cox = (common.fit(NAME, small, "1 | node4", ties="discrete", rate=r) for r in (2, 0))
    assert_same_fit(found, cox)


def test_rates_are_compared_by_their_discrete_likelihoods(small):
    breslow, discrete = (
        [common.fit(NAME, small, TERMS, rate=rate, ties=ties) for rate in (0.5, 2)] for ties in TIES
    )
    table = cm.compare(*breslow)
    assert table["model"].str.endswith("by its discrete likelihood").all()
    assert_allclose(table["aic"], sorted(res.aic for res in discrete))
    nested = [breslow[0], common.fit(NAME, small, "node4", rate=0.5, ties="breslow")]
    assert_allclose(cm.compare(*nested)["aic"], sorted(res.aic for res in nested))


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_its_rate(small, tmp_path, remove_data):
    res = common.fit(NAME, small, TERMS, rate=0.5)
    res.save(tmp_path / "fit", remove_data=remove_data)
    assert_frame_equal(
        *(
            r.get_prediction(small[:3], "survival", common.TIMES).summary_frame()
            for r in (cm.load(tmp_path / "fit"), res)
        )
    )


@pytest.mark.parametrize("rate", [-1, np.nan, np.inf, "1", None])
def test_a_bad_rate_is_refused(small, rate):
    with pytest.raises(ValueError, match="rate must be a number of at least 0"):
        common.build(NAME, small, TERMS, rate=rate)
