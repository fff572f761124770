"""Firth's penalty, against its formula and the case that can be solved on paper."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.estimation.penalties import firth
from tests import common

MODELS = ["CoxMixtureCure", "OddsMixtureCure", "PromotionTimeCure", "ParametricCure"]


def promoted(predictor):
    return -np.expm1(-np.exp(predictor))


# The model, its options, the chance of being uncured, and the sign of a latency term's risk.
KINDS = [
    ("CoxMixtureCure", {}, special.expit, 1),
    ("CoxMixtureCure", {"link": "probit", "weights": "count"}, special.ndtr, 1),
    ("OddsMixtureCure", {"link": "cloglog"}, promoted, 1),
    ("PromotionTimeCure", {}, promoted, 1),
    ("PromotionTimeCure", {"link": "softplus"}, special.expit, 1),
    ("ParametricCure", {"weights": "count"}, special.expit, -1),
    ("ParametricCure", {"dist": "lognormal", "kind": "promotion"}, promoted, -1),
    ("ParametricCure", {"dist": cm.Spline(1)}, special.expit, 1),
]


def penalised(model, data, uncured, sign):
    """The penalised log-likelihood of "arm + age | arm", as the manual writes it."""
    x, z = np.column_stack([np.ones(len(data)), data["arm"]]), data[["arm", "age"]].to_numpy()

    def height(params):
        named = pd.Series(params, model.exog_names)
        p = uncured(x @ named[["incidence_Intercept", "incidence_arm"]].to_numpy())
        risk = np.exp(sign * z @ named[["latency_arm", "latency_age"]].to_numpy())
        incidence = x.T @ np.diag(model.weights * p * (1 - p)) @ x
        latency = np.cov(z.T, aweights=model.weights * risk, ddof=0)
        return model.loglike(params) + np.log(np.linalg.det(incidence) * np.linalg.det(latency)) / 2

    return height


@pytest.mark.parametrize(("name", "options", "uncured", "sign"), KINDS)
def test_estimates_and_errors_are_those_of_the_formula(name, options, uncured, sign):
    data = common.trial(50, 1).assign(count=np.arange(50) % 2 + 1)
    model = common.build(name, data, "arm + age | arm", **options)
    res, height = model.fit(penalty="firth"), penalised(model, data, uncured, sign)
    assert_allclose(common.derivative(height, res.params, 1e-4), 0, atol=1e-5)
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-7)
    # Along the columns of a root of the covariance, and their sum, the curvature is known.
    root, params = np.linalg.cholesky(res.cov_params()), res.params.to_numpy()
    steps = 1e-2 * np.vstack([root.T, root.sum(axis=1) / np.sqrt(len(root))])
    bends = [height(params + h) + height(params - h) - 2 * height(params) for h in steps]
    assert_allclose(bends, -1e-4, rtol=1e-3)


def test_limits_are_by_profile_of_the_penalised_likelihood():
    data = common.trial(40, 2, on_cure=50)
    model = common.build("CoxMixtureCure", data, "arm + age | arm")
    res, height = model.fit(penalty="firth"), penalised(model, data, special.expit, 1)
    for limit in res.conf_int().loc["incidence_arm"]:
        best = optimize.minimize(
            lambda rest, limit=limit: -height(np.insert(rest, 1, limit)),
            np.delete(res.params.to_numpy(), 1),
            options={"gtol": 1e-3},
        )
        fall = 2 * (height(res.params.to_numpy()) + best.fun)
        assert fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_with_every_fate_known_it_adds_a_half_to_each_cell():
    data = common.trial(40, 3, follow_up=(50, 60), on_cure=50)
    res = common.build("CoxMixtureCure", data, "1 | arm").fit(penalty="firth")
    arms = data.groupby("arm")["status"]
    assert_allclose(1 - res.predict({"arm": [0, 1]}), (arms.sum() + 0.5) / (arms.size() + 1))


@pytest.mark.parametrize("name", MODELS)
def test_the_warning_of_separation_points_to_a_remedy_that_works(name):
    model = common.build(name, common.trial(50, 4, on_cure=-50), "age | arm")
    with pytest.warns(cm.CureWarning, match=r"fit\(penalty='firth'\)"):
        model.fit()
    res = model.fit(penalty="firth")
    assert res.converged and np.isfinite(res.summary_frame()).all(axis=None)
    assert res.conf_int().loc["incidence_arm", 1] < 0
    assert "Firth" in str(res.summary()) and "by profile" in str(res.summary())


@pytest.mark.parametrize("name", MODELS)
def test_a_limit_is_zero_at_the_level_of_its_pvalue(name):
    res = common.build(name, common.trial(50, 5, on_cure=1.5), "age | arm").fit(penalty="firth")
    term = ["incidence_arm", "latency_age"][MODELS.index(name) % 2]
    assert res.conf_int(res.pvalues[term]).loc[term].abs().min() == pytest.approx(0, abs=1e-5)


def test_other_errors_bring_their_own_limits():
    res = common.build("CoxMixtureCure").fit(penalty="firth", cov_type="robust")
    assert_allclose(res.conf_int()[1], res.params + stats.norm.ppf(0.975) * res.bse)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(res.tvalues.abs()))


@pytest.mark.parametrize("errors", ["robust", "cluster", "bootstrap", "later", "sampling"])
def test_errors_that_separation_makes_too_small_warn(errors):
    few = cm.datasets.load_colon()[:30].assign(pair=np.arange(30) // 2)
    weights = {"weights": "age", "weight_type": "sampling"} if errors == "sampling" else {}
    model = common.build("CoxMixtureCure", few, "age | node4", **weights)
    keywords = {"cluster": {"groups": "pair"}, "bootstrap": {"nrep": 20}}.get(errors)
    with pytest.warns(cm.CureWarning, match="only the penalty holds incidence_node4") as caught:
        res = (
            model.fit(penalty="firth").bootstrap(20)
            if errors == "later"
            else model.fit(
                penalty="firth", cov_type="robust" if weights else errors, cov_kwds=keywords
            )
        )
    assert "The data are separated" in str(res.summary())
    assert ("cov_type='nonrobust'" in str(caught[0].message)) == (not weights)
    if not weights:
        remedy = model.fit(penalty="firth", cov_type="nonrobust")
        wide, narrow = (np.ptp(r.conf_int().loc["incidence_node4"]) for r in (remedy, res))
        assert wide > 2 * narrow


@pytest.mark.parametrize("name", [name for name in MODELS if name != "PromotionTimeCure"])
def test_separation_by_a_continuous_term_is_seen_too(name):
    data = common.trial(40, 1, follow_up=(50, 60))
    data["marker"] = data["status"] + np.linspace(0, 0.9, 40)
    model = common.build(name, data, "age | marker")
    with pytest.warns(cm.CureWarning, match="only the penalty holds incidence_"):
        model.fit(penalty="firth", cov_type="robust")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("term", ["arm", "I(1 - arm)", "C(arm, Sum)"])
@pytest.mark.slow
def test_a_latency_term_for_a_group_without_events_warns_of_that_alone(name, term):
    data = common.trial(50, 4, on_cure=-50)
    with pytest.warns(cm.CureWarning) as caught:
        res = common.build(name, data, f"age + {term} | arm").fit(penalty="firth")
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("The data say nothing about latency_") and "_age" not in message
    assert f"Take {term} out of the latency" in message
    assert "The data say nothing" in str(res.summary())
    assert "Warning" not in str(
        common.build(name, data, "age | arm").fit(penalty="firth").summary()
    )


def test_a_cell_without_events_is_seen_too():
    data = common.trial(120, 4).eval("old = age > 0")
    data = data.assign(status=data["status"] & ~(data["old"] & (data["arm"] == 1)))
    with pytest.warns(cm.CureWarning, match="say nothing about latency_arm:old"):
        common.build("CoxMixtureCure", data, "arm * old | arm * old").fit(penalty="firth")


def test_without_cure_a_group_without_events_has_a_limit_and_no_warning():
    data = common.trial(50, 4, on_cure=-50)
    res = common.build("ParametricCure", data, "arm", kind="standard").fit(penalty="firth")
    assert res.conf_int().loc["latency_arm", 0] > 0


def test_the_model_without_cure_is_compared_with_the_plain_likelihood():
    model = common.build("ParametricCure", common.trial(40, 4, on_cure=-50), "age | arm")
    with pytest.warns(cm.CureWarning, match="without cure fits as well") as caught:
        model.fit(penalty="firth")
    # In the limit, the arm without events adds nothing to either likelihood.
    controls = common.trial(40, 4, on_cure=-50).query("arm == 0")
    with pytest.warns(cm.CureWarning):
        statistic = common.fit("ParametricCure", controls, "age | 1").cure_test().statistic
    assert f"statistic {statistic:.2g})" in str(caught[0].message)
    assert "conf_int" not in str(caught[0].message)


def test_a_shape_that_runs_off_is_named_as_beyond_the_penalty():
    model = common.build("ParametricCure", common.trial(50, 4, on_cure=-50), "arm", shape="arm")
    with pytest.warns(cm.CureWarning, match="take the term out of shape=.*arm = 1.*no events"):
        assert not model.fit(penalty="firth").converged


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        *(({n: "firth"}, "fit(penalty='firth')") for n in ("method", "start_params", "cov_type")),
        ({"penalty": "ridge"}, "fit_regularized(alpha='cv', L1_wt=0)"),
        ({"penalty": "L1"}, "fit_regularized(alpha='cv', L1_wt=1)"),
        ({"method": "elastic_net"}, "fit_regularized(alpha='cv', L1_wt=0.5)"),
    ],
)
def test_a_penalty_in_the_wrong_place_is_redirected(arguments, remedy):
    model = common.build("CoxMixtureCure", common.small_colon()[::3], "1 | node4")
    with pytest.raises(ValueError, match=re.escape(remedy)):
        model.fit(**arguments)
    assert eval(f"model.{remedy}", {"model": model}).converged
    with pytest.raises(UnsupportedError, match="needs a likelihood"):
        common.build("AdditiveMixtureCure").fit(**arguments)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_keeps_the_profiles(tmp_path, remove_data):
    data = common.trial(40, 2, on_cure=50)
    res = common.build("CoxMixtureCure", data, "age | arm").fit(penalty="firth")
    res.save(tmp_path / "fit", remove_data)
    loaded = cm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    first, second = (each.get_prediction(data[:3], "survival", 1).se for each in (res, loaded))
    assert_allclose(first, second)


def test_refusals():
    model = common.build("CoxMixtureCure")
    res, smaller = model.fit(penalty="firth"), common.fit("CoxMixtureCure", terms="1 | rx")
    for ask in (
        lambda: res.aic,
        lambda: res.bic,
        lambda: res.compare_lr_test(smaller),
        lambda: cm.compare(res, smaller),
    ):
        with pytest.raises(UnsupportedError, match="penalty='firth'"):
            ask()
    with pytest.raises(ValueError, match=r"penalty.*firth"):
        model.fit(penalty="lasso")
    for name in ["AdditiveMixtureCure", *common.KERNELS]:
        with pytest.raises(UnsupportedError, match=f"needs a likelihood, which {name}"):
            common.build(name).fit(penalty="firth")


@pytest.mark.parametrize("term", ["C(g)", "C(g, Sum)"])
def test_the_sparse_products_of_a_factor_agree_with_dense_ones(term, monkeypatch):
    data = common.trial(600, 6).assign(g=np.arange(600) % 25, count=np.arange(600) % 2 + 1)
    model = common.build("CoxMixtureCure", data, f"age + {term} | arm + {term}", weights="count")
    sparse = model.fit(penalty="firth")
    monkeypatch.setattr(firth, "_SPARSE", np.inf)
    dense = model.fit(penalty="firth")
    assert_allclose(sparse.params, dense.params, rtol=0, atol=1e-8)
    assert_allclose(sparse.bse, dense.bse, rtol=1e-8)
