"""Profile limits, against outside values and a general-purpose optimiser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.inference import profiles
from tests import common

MODELS = ["CoxMixtureCure", "OddsMixtureCure", "PromotionTimeCure", "ParametricCure"]
CASES = [case for case in common.reference("penalties") if "profile" in case]


@pytest.mark.parametrize("case", CASES, ids=["plain", "firth"])
def test_reference_values(case):
    data = getattr(cm.datasets, f"load_{case['data']}")()
    model = getattr(cm, case["model"]).from_formula(case["formula"], data, **case["options"])
    res = model.fit(**case.get("fit", {}))
    found = {"params": res.params, "bse": res.bse, "profile": res.conf_int(method="profile")}
    for member, ours in found.items():
        for name, value in case[member].items():
            assert_allclose(ours.loc[name], value, rtol=0, atol=case["tolerance"])
    if "llf" in case:
        assert res.llf == pytest.approx(case["llf"], abs=case["tolerance"])


def highest(model, start, place, value):
    """The likelihood's maximum with one coefficient held, by BFGS."""

    def loss(rest):
        params = np.insert(rest, place, value)
        return -model.loglike(params), -np.delete(model.score(params), place)

    rest = np.delete(np.asarray(start), place)
    return -optimize.minimize(loss, rest, jac=True, options={"gtol": 1e-3}).fun


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_falls_by_the_critical_value_at_each_limit(name):
    model = common.build(name, common.trial(70, 1), "age | arm")
    res = model.fit()
    for place, limits in enumerate(res.conf_int(0.1, "profile").to_numpy()):
        assert limits[0] < res.params.iloc[place] < limits[1]
        falls = [2 * (res.llf - highest(model, res.params, place, limit)) for limit in limits]
        assert_allclose(falls, stats.chi2.ppf(0.9, 1), atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_limit_is_zero_at_the_level_of_the_likelihood_ratio_test(name):
    data = common.trial(120, 2, on_cure=1.0)
    res, without = (common.fit(name, data, terms) for terms in ("age | arm", "age | 1"))
    limits = res.conf_int(res.compare_lr_test(without)[1], "profile")
    assert limits.loc["incidence_arm", 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "cured", "side"),
    [("CoxMixtureCure", False, 1), ("OddsMixtureCure", True, 0), ("ParametricCure", True, 0)],
)
@pytest.mark.slow
def test_separation_leaves_one_limit_infinite(name, cured, side):
    data = common.trial(60, 3, on_cure=-50 if cured else 50, on_hazard=0)
    model = common.build(name, data, "1 | arm")
    with pytest.warns(cm.CureWarning, match=r"conf_int\(method='profile'\)"):
        res = model.fit()
    limits = res.conf_int(method="profile")
    assert np.isfinite(limits.loc["incidence_Intercept"]).all()
    assert limits.loc["incidence_arm", side] == (np.inf if side else -np.inf)
    finite = highest(model, np.zeros(len(limits)), 1, limits.loc["incidence_arm", 1 - side])
    assert 2 * (res.llf - finite) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_limits_follow_the_units_and_count_weights_as_rows():
    data = common.trial(60, 4).assign(count=np.arange(60) % 3 + 1)
    weighted = common.fit("CoxMixtureCure", data, "age | arm", weights="count", ties="breslow")
    rows = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    scaled = common.fit("CoxMixtureCure", rows, "I(50 - 1000 * age) | arm", ties="breslow")
    first, second = (res.conf_int(method="profile").to_numpy() for res in (weighted, scaled))
    assert_allclose(second[:2], first[:2], atol=1e-5)
    assert_allclose(-1000 * second[2, ::-1], first[2], atol=1e-5)


def test_a_method_in_the_place_of_alpha_is_explained():
    res = common.fitted("CoxMixtureCure")
    for ask in (res.conf_int, res.summary, res.summary_frame):
        with pytest.raises(ValueError, match=r"not 'profile'.*conf_int\(method='profile'\)"):
            ask("profile")


def test_refusals_and_doubts(small):
    with pytest.raises(UnsupportedError, match="not fitted by maximum likelihood"):
        common.fitted("AdditiveMixtureCure").conf_int(method="profile")
    sampled = common.fit("CoxMixtureCure", weights="age", weight_type="sampling")
    with pytest.raises(UnsupportedError, match="sampling weights"):
        sampled.conf_int(method="profile")
    model = common.build("CoxMixtureCure", terms="1 | node4")
    with pytest.warns(cm.CureWarning, match="ignore clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "age"}).conf_int(method="profile")
    with pytest.warns(cm.CureWarning, match="did not converge"):
        unfinished = model.fit(maxiter=0)
    with pytest.warns(cm.CureWarning, match="no profile limits"):
        assert unfinished.conf_int(method="profile").isna().all(axis=None)
    res = model.fit()
    res.remove_data()
    with pytest.raises(UnsupportedError, match="remove_data"):
        res.conf_int(method="profile")


def with_levels(n, levels, seed):
    rng = np.random.default_rng(seed)
    data = common.trial(n, seed, on_cure=0.8).assign(g=np.arange(n) % levels)
    late = data["time"] * rng.random(n) * (rng.random(n) < 0.2)
    return data.assign(count=rng.integers(1, 4, n), late=late, shift=rng.normal(0, 0.2, n))


@pytest.mark.parametrize("penalty", [None, "firth"])
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        *((name, "age + arm | arm + C(g)", {}) for name in MODELS),
        ("CoxMixtureCure", "age + strata(g) + offset(shift) | arm", {"weights": "count"}),
        ("CoxMixtureCure", "Surv(late, time, status) ~ age | arm", {}),
        ("CoxMixtureCure", "age | arm", {"ties": "discrete"}),
        ("CoxMixtureCure", "Surv(start, time, status) ~ age | arm", {"subject": "id"}),
    ],
)
def test_the_direct_iteration_agrees_with_a_search_over_fits(
    name, terms, options, penalty, monkeypatch
):
    data = with_levels(500, 3, 5)
    data = common.yearly(data) if "ties" in options else data
    if "subject" in options:  # those who last beyond time 1 grow older then
        data = data.assign(id=np.arange(len(data)), start=0.0)
        later = data.query("time > 1").assign(start=1.0).eval("age = 1.5 * age")
        data = data.assign(
            status=data["status"] * (data["time"] <= 1), time=data["time"].clip(0, 1)
        )
        data = pd.concat([data, later], ignore_index=True)
    formula = terms if "~" in terms else f"Surv(time, status) ~ {terms}"
    model = getattr(cm, name).from_formula(formula, data, **options)

    def answers(without, stand_in):
        with monkeypatch.context() as patch:
            patch.setattr(profiles._Profile, without, stand_in)
            res = model.fit(penalty=penalty)
            return res.conf_int(method="profile"), np.log(res.pvalues)

    direct, searched = answers("at", None), answers("direct", lambda *_: None)
    assert_allclose(direct[0], searched[0], rtol=0, atol=1e-6)  # the search's own precision
    assert_allclose(direct[1], searched[1], rtol=0, atol=1e-5)


def test_too_many_coefficients_are_refused(colon, monkeypatch):
    monkeypatch.setattr(profiles, "_MOST_COEFFICIENTS", 4)
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ rx", colon).fit()
    with pytest.raises(cm.CureDataError, match="Each of 5 coefficients"):
        res.conf_int(method="profile")
    assert res.conf_int(method="normal").equals(res.conf_int())
