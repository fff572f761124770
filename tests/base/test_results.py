import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary import Summary

import curemodels as cm
from tests import common


def test_every_inherited_member_is_right_or_refuses(name, tmp_path):
    res = common.fit(name)
    model, params, size = res.model, res.params, len(res.params)
    last = np.eye(size)[-1:]
    centre = res._fit.centred.params  # the estimates, less any bias of smoothing
    z = centre.iloc[-1] / res.bse.iloc[-1] if size else None

    def close(a, b):
        return np.allclose(a, b, rtol=1e-5, atol=1e-6, equal_nan=True)

    def saved(save):
        save(tmp_path / "fit")
        return res.load(tmp_path / "fit").params.equals(params)

    on_model = {
        "endog_names": lambda v: v == "time",
        "exog_names": lambda v: v == list(params.index),
        "fit": lambda f: close(f(cov_type=None).params, params),
        "from_formula": lambda f: f(model.formula, common.small_colon()).nobs == res.nobs,
        "initialize": lambda f: f() is None,
        "loglike": lambda f: close(f(params), res.llf),
        "nloglike": lambda f: close(f(params), -res.llf),
        "loglikeobs": lambda f: close(f(params).sum(), res.llf),
        "score": lambda f: close(f(params) * res.bse, 0),
        "score_obs": lambda f: close(f(0.99 * params).sum(axis=0), model.score(0.99 * params)),
        "hessian": lambda f: close(np.linalg.inv(-f(params)), res.cov_params()),
        "information": lambda f: close(f(params), -model.hessian(params)),
    }
    on_results = {
        "bse": lambda v: close(v**2, np.diag(res.cov_params())),
        "conf_int": lambda f: close(f(0.1, "normal")[1], centre + stats.norm.isf(0.05) * res.bse),
        "cov_params": lambda f: list(f().columns) == list(params.index),
        "normalized_cov_params": lambda v: close(v, res.cov_params()),
        "tvalues": lambda v: not size or close(v.iloc[-1], z),
        "pvalues": lambda v: not size or close(v.iloc[-1], 2 * stats.norm.sf(abs(z))),
        "t_test": lambda f: close(f(last).tvalue, z),
        "wald_test": lambda f: close(f(last).statistic, z**2),
        "f_test": lambda f: close(f(last).fvalue, z**2),
        "wald_test_terms": lambda f: close(f().table["statistic"].iloc[-1], z**2),
        "llf": lambda v: close(v, model.loglike(params)),
        "use_t": lambda v: v is False,
        "predict": lambda f: f().between(0, 1).all(),
        "summary": lambda f: isinstance(f(), Summary),
        "save": saved,
        "load": lambda f: saved(res.save),
        "remove_data": lambda f: f() is None,
    }
    assert isinstance(model, GenericLikelihoodModel)
    for target, parent, checks in (
        (model, GenericLikelihoodModel, on_model),
        (res, LikelihoodModelResults, on_results),
    ):
        for member in sorted((m for m in dir(parent) if m[0] != "_"), key="remove_data".__eq__):
            try:
                value = getattr(target, member)
                assert (
                    checks[member](value) if member in checks else value(params) is NotImplemented
                ), member
            except NotImplementedError as refusal:
                assert len(str(refusal)) > 30, member
                assert inspect.getdoc(getattr(type(target), member))


def test_wald_terms_and_likelihood_ratio(small):
    full = common.fit(
        "CoxMixtureCure", small.assign(age=small["age"] * 1e9), "age + rx | rx + node4"
    )
    restricted = common.fit("CoxMixtureCure", small, "age | node4")
    table = full.wald_test_terms(combine_terms=["rx"]).table
    assert table["df_constraint"].to_dict() == {
        "incidence_Intercept": 1,
        "incidence_rx": 2,
        "incidence_node4": 1,
        "latency_rx": 2,
        "latency_age": 1,
        "rx": 4,
    }
    statistic, pvalue, df = full.compare_lr_test(restricted)
    assert_allclose(
        [statistic, pvalue, df], [2 * (full.llf - restricted.llf), stats.chi2.sf(statistic, 4), 4]
    )
    assert table.loc["rx", "statistic"] == pytest.approx(statistic, rel=0.15)
    assert full.wald_test("latency_age = 0, incidence_node4 = 0").df_denom == 2
    assert_allclose([full.aic, full.bic], -2 * full.llf + 7 * np.array([2, np.log(len(small))]))
    assert (
        common.fit("CoxMixtureCure", small, "bs(age, df=3) | node4").compare_lr_test(restricted)[2]
        == 2
    )
    for other, message in (
        (common.fit("CoxMixtureCure", small[1:], "1"), "different rows"),
        (common.fit("CoxMixtureCure", small, "sex"), "not nested"),
    ):
        with pytest.raises(cm.CureDataError, match=message):
            full.compare_lr_test(other)


def test_estimates_alone(name):
    res = common.build(name).fit(cov_type=None)
    assert list(res.summary_frame()) == ["estimate"]
    assert "Standard errors: none" in " ".join(str(res.summary()).split())
    for ask in (lambda: res.bse, res.get_prediction):
        with pytest.raises(NotImplementedError, match="estimates alone"):
            ask()


def test_a_refused_ratio_test_gives_its_own_reason(small):
    def fit(terms, model="CoxMixtureCure", **options):
        return (
            getattr(cm, model).from_formula(f"Surv(time, status) ~ {terms}", small, **options).fit()
        )

    full, parametric = fit("node4 + age"), fit("node4", "ParametricCure")
    for larger, smaller, reason in (
        (full, fit("node4 + age", kind="standard"), "only one has cure.*check_follow_up"),
        (parametric, fit("node4", "ParametricCure", kind="standard"), "edge.*cure_test"),
        (full, parametric, "parametric.*score"),
        (full, fit("node4", link="probit"), "link"),
        (full, fit("sex"), "terms"),
        (fit("node4"), full, "Swap them"),
        (fit("sex"), full, "no fewer parameters"),
    ):
        with pytest.raises(cm.CureDataError, match=reason):
            larger.compare_lr_test(smaller)


def test_plot_compare_takes_the_dict_of_compare():
    fits = {"a": common.fitted("CoxMixtureCure"), "b": common.fitted("ParametricCure")}
    for labels, shown in ((None, ["a", "b"]), (["c", "d"], ["c", "d"])):
        ax = cm.plot_compare(fits, labels=labels).axes[0]
        assert ax.get_legend_handles_labels()[1][:2] == shown


@pytest.mark.parametrize("which", ["cure", "uncured"])
def test_cure_at_a_time_points_to_failure(which):
    with pytest.raises(ValueError, match="which='failure'"):
        common.fitted("CoxMixtureCure").predict(which=which, times=5)
