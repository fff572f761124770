import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common

COX, PARAMETRIC = cm.CoxMixtureCure, cm.ParametricCure
CLASSES = [COX, cm.OddsMixtureCure, cm.PromotionTimeCure, PARAMETRIC]
DATA = common.trial(300, 0, on_cure=0.8, on_hazard=0.3)
DATA = DATA.assign(years=60 + 10 * DATA["age"], clinic=np.arange(300) % 30, id=np.arange(300))
LINKS = [
    *((COX, {"link": link}) for link in ("logit", "probit", "cloglog", stats.t(5).cdf)),
    *((cm.PromotionTimeCure, {"link": link}) for link in ("exp", "softplus")),
    (PARAMETRIC, {"link": "probit"}),
    (PARAMETRIC, {"kind": "promotion"}),
]


def build(cls, terms="years + arm | years + arm", data=DATA, **options):
    return cls.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


def survival(res, data=DATA):
    return res.get_prediction(data[:3], "survival", [0.5, 2]).summary_frame()


@pytest.mark.parametrize("cls", CLASSES)
def test_a_wide_prior_changes_nothing(cls):
    plain = build(cls).fit()
    res = build(cls).fit(prior={name: stats.norm(1, 1e6) for name in plain.params.index})
    assert_allclose(res.summary_frame(), plain.summary_frame(), atol=1e-6)
    assert_allclose(survival(res), survival(plain), atol=1e-6)


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("nonrobust", {}),
        ("robust", {}),
        ("cluster", {"groups": "clinic"}),
        ("bootstrap", {"nrep": 5}),
    ],
)
def test_a_fixed_value_equals_its_offset(cls, cov_type, keywords):
    errors = {"cov_type": cov_type, "cov_kwds": keywords}
    prior = {"latency_arm": 0.3, "incidence_years": 0.01}
    res = build(cls).fit(prior=prior, **errors)
    other = build(cls, "years + offset(0.3 * arm) | arm + offset(0.01 * years)").fit(**errors)
    assert_allclose(res.summary_frame().drop([*prior]), other.summary_frame(), atol=1e-4)
    assert_allclose(survival(res), survival(other), atol=1e-5)
    assert_allclose([res.aic, res.bic, res.df_resid], [other.aic, other.bic, other.df_resid])
    assert res.params[[*prior]].to_dict() == prior
    assert (res.bse[[*prior]] == 0).all() and res.pvalues[[*prior]].isna().all()
    assert_allclose(res.conf_int().loc["latency_arm"], 0.3, rtol=1e-15)


@pytest.mark.parametrize("cls", [COX, PARAMETRIC])
def test_a_fixed_intercept_is_that_of_the_users_columns(cls):
    res = build(cls, "arm | years").fit(prior={"incidence_Intercept": -0.5})
    other = build(cls, "arm | 0 + years + offset(0 * years - 0.5)").fit()
    assert_allclose(res.summary_frame()[1:], other.summary_frame(), atol=1e-6)
    at_zero = res.get_prediction({"arm": [0], "years": [0]}).summary_frame()
    assert_allclose(at_zero.iloc[0], special.expit(0.5) * np.array([1, 0, 1, 1]), atol=1e-7)
    assert (res.get_influence().summary_frame()["dfb_incidence_Intercept"] == 0).all()


def test_a_weibull_of_fixed_shape_is_the_exponential():
    res, other = (
        build(PARAMETRIC).fit(prior={"log_shape": 0}),
        build(PARAMETRIC, dist="exponential"),
    )
    other, free = other.fit(), build(PARAMETRIC).fit()
    assert_allclose(res.summary_frame()[:-1], other.summary_frame(), atol=1e-6)
    assert_allclose(free.compare_lr_test(res), free.compare_lr_test(other))


def test_normal_priors_give_the_mode_and_curvature_in_the_users_units():
    model = build(PARAMETRIC, "years | years")
    means, sds = np.array([0.5, 0, 1, 0.01, 0.2]), np.array([0.5, 0.01, 0.3, 0.005, 0.05])
    names = model.fit().params.index
    res = model.fit(prior=dict(zip(names, map(stats.norm, means, sds), strict=True)))
    assert_allclose(model.score(res.params), (res.params - means) / sds**2, rtol=1e-5)
    precision = model.information(res.params) + np.diag(sds**-2.0)
    assert_allclose(res.cov_params(), np.linalg.inv(precision), rtol=1e-6)
    assert_allclose(res.llf, model.loglike(res.params))


@pytest.mark.parametrize(("cls", "options"), LINKS)
def test_cure_is_fixed_under_every_link(cls, options):
    res = build(cls, "arm | 1", **options).fit(prior={"cure": 0.4})
    found = res.get_prediction(DATA[:1])
    assert_allclose(found.summary_frame().iloc[0], [0.4, 0, 0.4, 0.4], rtol=1e-12)
    assert_allclose(found.draws(5, 0), 0.4, rtol=1e-12)
    assert_allclose(res.bootstrap(3).get_prediction(DATA[:1]).draws(3, 0), 0.4, rtol=1e-12)
    assert "0.4000 (fixed)" in str(res.summary())


@pytest.mark.parametrize(("cls", "options"), LINKS)
def test_a_beta_prior_gives_the_mode_of_the_logit_of_cure_under_every_link(cls, options):
    model = build(cls, "arm | 1", **options)
    found = model.fit(prior={"cure": stats.beta(60, 20)}).get_prediction(DATA[:1]).summary_frame()

    def loss(c):
        return -model.fit(prior={"cure": c}).llf - 60 * np.log(c) - 20 * np.log1p(-c)

    cure, se = found.iloc[0, :2]
    below, at, above = (loss(cure + h) for h in (-1e-3, 0, 1e-3))
    curvature = (below - 2 * at + above) / 1e-6
    assert abs(above - below) / 2e-3 / curvature < 1e-5
    assert_allclose(se, curvature**-0.5, rtol=1e-3)


@pytest.mark.parametrize(("cls", "method"), [(COX, "em"), (PARAMETRIC, "bfgs"), (PARAMETRIC, "nm")])
def test_other_methods_reach_the_same_mode(cls, method):
    model, prior = build(cls, "years + arm | 1"), {"cure": 0.5, "latency_arm": stats.norm(0, 0.1)}
    res, other = model.fit(prior=prior), model.fit(method=method, prior=prior)
    assert_allclose(other.summary_frame(), res.summary_frame(), atol=1e-5)


def test_draws_under_episodes_keep_a_fixed_value():
    first = DATA.assign(start=0.0, time=DATA["time"] / 2, status=False)
    rows = pd.concat([first, DATA.assign(start=DATA["time"] / 2, age=DATA["age"] + 1)])
    model = COX.from_formula("Surv(start, time, status) ~ age | 1", rows, subject="id")
    res = model.fit(prior={"cure": 0.4})
    assert_allclose(res.get_prediction(DATA[:1]).draws(5, 0), 0.4, rtol=1e-12)
    found = res.get_prediction(DATA[:1], "survival", 1)
    assert_allclose(found.draws(400, 0).std(ddof=0), np.ravel(found.se), rtol=0.15)


@pytest.mark.parametrize("cls", CLASSES)
def test_fixed_cure_draws_no_warning_of_a_plateau(cls):
    model = build(cls, "arm | 1", common.trial(300, 0, follow_up=(0.3, 0.8)))
    with pytest.warns(cm.CureWarning) as caught:
        model.fit()
    assert any("no plateau" in str(each.message) for each in caught)
    assert model.fit(prior={"cure": 0.4}).converged


@pytest.mark.parametrize("cls", [COX, PARAMETRIC])
def test_priors_work_beside_a_smooth_term(cls):
    data = DATA.assign(time=DATA["time"] * np.exp(0.5 * np.cos(2 * DATA["age"])))
    model = build(cls, "s(age, k=6) + arm | 1", data)
    plain, wide = model.fit(), model.fit(prior={"latency_arm": stats.norm(0, 1e6)})
    assert_allclose(survival(wide), survival(plain), atol=1e-6)
    res = model.fit(prior={"latency_arm": 0.3})
    other = build(cls, "s(age, k=6) + offset(0.3 * arm) | 1", data).fit()
    assert_allclose(survival(res), survival(other), atol=1e-4)
    assert_allclose(res.aic, other.aic, atol=1e-2)
    assert (res.bootstrap(3).replicates["latency_arm"] == 0.3).all()
    assert "Beta(20, 30)" in str(model.fit(prior={"cure": stats.beta(20, 30)}).summary())
    with pytest.raises(ValueError, match="has a prior of its own"):
        model.fit(prior={next(n for n in plain.params.index if "s(age" in n): 0})


def test_a_default_sandwich_is_refused_with_a_remedy():
    model = build(PARAMETRIC, "arm | 1", dist=cm.Spline(1, scale="time"))
    prior = {"latency_arm": stats.norm(0, 1)}
    with pytest.raises(UnsupportedError, match="cov_type='nonrobust'"):
        model.fit(prior=prior)
    assert model.fit(prior=prior, cov_type="nonrobust").converged


def test_everything_may_be_fixed():
    model = build(PARAMETRIC, "arm | 1")
    plain = model.fit()
    res = model.fit(prior=plain.params)
    assert_allclose([res.aic, *res.bse], [-2 * plain.llf, 0, 0, 0, 0])
    assert "fixed" in str(res.summary())


def test_the_summary_names_each_prior_and_how_far_it_moved():
    model = build(COX, "years + arm | 1")
    prior = {
        "latency_arm": stats.norm(scale=0.1),
        "cure": stats.beta(a=60, b=20),
        "latency_years": 0,
    }
    res, plain = model.fit(prior=prior), model.fit()
    rows = [line.split() for line in str(res.summary()).splitlines()]
    for start, pair in {
        ("cure", "Beta(60,", "20)"): [each.predict().iloc[0] for each in (res, plain)],
        ("latency_arm", "Normal(0,", "0.1)"): [each.params["latency_arm"] for each in (res, plain)],
    }.items():
        row = next(row for row in rows if tuple(row[:3]) == start and len(row) == 6)
        assert_allclose(np.array(row[3:], float), [*pair, pair[0] - pair[1]], atol=1e-4)
    assert "latency_years fixed at 0" in cm.summary_table(res).iloc[:, 0]["Fit"]["Priors"]


def test_a_prior_holds_a_separated_coefficient():
    model = build(PARAMETRIC, "1 | arm", DATA.assign(status=DATA["status"] & (DATA["arm"] == 0)))
    with pytest.warns(cm.CureWarning, match="Separation"):
        res = model.fit(prior={"incidence_arm": stats.norm(0, 2.5)})
    assert res.converged and "the fit does not converge" in " ".join(str(res.summary()).split())


def test_tests_and_pools_with_fixed_values():
    model = build(COX, "years + arm | 1")
    res, other = model.fit(prior={"cure": 0.4}), model.fit(prior={"cure": 0.5})
    smaller = build(COX, "years | 1").fit(prior={"cure": 0.4})
    assert_allclose(res.compare_lr_test(smaller)[::2], [2 * (res.llf - smaller.llf), 1])
    assert model.fit().compare_lr_test(smaller)[2] == 2
    with pytest.raises(cm.CureDataError, match="must fix the same values"):
        other.compare_lr_test(smaller)
    with pytest.raises(cm.CureDataError, match="prior"):
        cm.pool([res, other])
    with pytest.warns(cm.CureWarning, match="identical"):
        pooled = cm.pool([res, res])
    assert "cure fixed at 0.4" in str(pooled.summary())
    assert_allclose(pooled.summary_frame().iloc[:, :2], res.summary_frame().iloc[:, :2])
    assert_allclose(pooled.get_prediction(DATA[:1]).summary_frame()["ci_lower"], 0.4)
    with pytest.raises(UnsupportedError, match="is fixed"):
        res.t_test("incidence_Intercept = 0")


@pytest.mark.parametrize(
    ("terms", "prior", "message"),
    [
        ("arm | 1", {"arm": 1}, "no parameter. Use 'incidence_Intercept', 'latency_arm', 'cure'"),
        ("arm | 1", {"latency_arm": stats.t(3)}, "cannot be the family 't'. Use .*norm"),
        ("arm | 1", {"latency_arm": (0, 1)}, "cannot be a tuple"),
        ("arm | 1", {"latency_arm": stats.norm(0, 0)}, "positive standard deviation"),
        ("arm | 1", {"latency_arm": stats.norm([0, 1])}, "one finite mean"),
        ("arm | 1", {"latency_arm": np.nan}, "must be finite"),
        ("arm | 1", {"cure": stats.norm(0.4, 0.1)}, "cannot be the family 'norm'. Use .*beta"),
        ("arm | 1", {"cure": stats.beta(2, 3, scale=0.5)}, "no loc or scale"),
        ("arm | 1", {"cure": 40}, "between 0 and 1"),
        ("arm | 1", {"cure": 0.4, "incidence_Intercept": 0}, "one parameter"),
        ("arm | arm", {"cure": 0.4}, "one chance of cure for everyone"),
        ("arm | offset(age)", {"cure": 0.4}, "one chance of cure for everyone"),
    ],
)
def test_bad_priors_are_refused(terms, prior, message):
    with pytest.raises(ValueError, match=message):
        build(COX, terms).fit(prior=prior)


def test_priors_need_a_dict_and_cure_needs_a_cure_model():
    with pytest.raises(TypeError, match="must be a dict"):
        build(COX).fit(prior=stats.norm())
    with pytest.raises(ValueError, match="nobody is cured"):
        build(COX, "arm", kind="standard").fit(prior={"cure": 0.4})


def test_a_contrast_or_test_of_an_assumed_effect_says_so():
    model = build(COX, "tvc(arm, cuts=[1]) | arm + years")
    res = model.fit(prior={"incidence_arm": 0.5, model.exog_names[-1]: 0})
    with pytest.warns(cm.CureWarning, match="'incidence_arm'.* is fixed"):
        assert res.get_margeff("arm").summary_frame().columns.name == "cure, given prior="
    res.get_margeff("years", values=[50, 60])
    with pytest.raises(cm.CureDataError, match="not on the data alone"):
        res.tvc_test()
    assert "test of no change" not in str(res.summary())
