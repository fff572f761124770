"""A chance of the event at time 0: the likelihood splits, so each half has its own reference."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import curemodels as cm
from tests.reporting.test_equation import evaluate

pytestmark = pytest.mark.filterwarnings("error")


def study(n=1500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, n), "age": rng.normal(60, 8, n)})
    data["site"], data["count"] = rng.choice(list("abc"), n), rng.integers(1, 4, n)
    onset = rng.weibull(1.5, n) * np.exp(0.3 * data["arm"])
    onset[rng.random(n) < 0.4 + 0.1 * data["arm"]] = np.inf
    onset[rng.random(n) < special.expit(-1.7 + 0.04 * (data["age"] - 60))] = 0
    end = rng.uniform(0, 9, n) * (rng.random(n) > 0.02)  # some are censored at 0
    data = data.assign(time=np.minimum(onset, end), status=onset <= end)
    return data.assign(instant=1 * (data["status"] & (data["time"] == 0)))


DATA, ZERO = study(), "age + site"
REST = DATA[DATA["time"] > 0]
ROWS = pd.DataFrame({"arm": [0, 1], "age": [50, 70], "site": ["a", "c"]})


def build(terms="arm | arm", data=DATA, outcome="time, status", **options):
    return cm.ParametricCure.from_formula(f"Surv({outcome}) ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def res():
    return build(zero=ZERO).fit()


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": "arm", "dist": "lognormal"},
        {"dist": "gompertz"},
        {"kind": "promotion"},
        {"kind": "standard", "terms": "arm"},
        {"terms": "s(age, k=5) | arm"},
        {"terms": "tvc(arm, df=1) | arm", "dist": cm.Spline(2)},
        *({"dist": cm.Spline(2, scale=s)} for s in ("hazard", "odds", "time", "bounded")),
    ],
    ids=str,
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_it_is_a_logistic_regression_and_a_fit_to_the_rest(options, cov_type):
    whole = build(zero=ZERO, **options).fit(cov_type=cov_type)
    rest = build(data=REST, **options).fit(cov_type=cov_type)
    theirs = {"robust": "HC0"}.get(cov_type, cov_type)
    logit = smf.logit(f"instant ~ {ZERO}", DATA).fit(disp=0, cov_type=theirs)
    names = "zero_" + logit.params.index
    assert_allclose(whole.params[names], logit.params, rtol=1e-6)
    assert_allclose(whole.bse[names], logit.bse, rtol=1e-3)
    if "s(" in options.get("terms", ""):  # its basis is learnt from other rows
        return
    # Some splines are reported at the mean covariates, which differ; the predictions check those.
    names = rest.params.index[~rest.params.index.str.startswith("spline")]
    assert_allclose(whole.params[names], rest.params[names], rtol=1e-5, atol=1e-7)
    assert_allclose(whole.bse[names], rest.bse[names], rtol=1e-3)
    assert_allclose(whole.llf, rest.llf + logit.llf)
    later = 1 - logit.predict(ROWS).to_numpy()
    assert_allclose(whole.predict(ROWS), later * rest.predict(ROWS), rtol=1e-5)
    for which, times in (("survival", [0, 1]), ("hazard", 1), ("rmst", 2), ("cure", None)):
        ours = whole.get_prediction(ROWS, which, times, given=0).summary_frame()
        other = rest.get_prediction(ROWS, which, times).summary_frame()
        assert_allclose(ours, other, rtol=1e-3, atol=1e-8)


def by_formula(params, which, rows=ROWS):
    """Each prediction from the definition, with SciPy's Weibull."""
    arm, site = rows["arm"].to_numpy(), rows["site"].to_numpy()
    instant = special.expit(params[5:] @ [arm**0, site == "b", site == "c", rows["age"]])
    later = (1 - instant) * special.expit(params[0] + params[1] * arm)
    law = stats.weibull_min(np.exp(params[4]), scale=np.exp(params[2] + params[3] * arm))
    cure, uncured, grid = 1 - instant - later, instant + later, np.linspace(0.0005, 0.9995, 1000)
    return {
        "cure": lambda: cure,
        "survival": lambda: cure + later * law.sf(1),
        "cumhaz": lambda: -np.log(cure + later * law.sf(1)),
        "latency": lambda: later * law.sf(1) / uncured,
        "hazard": lambda: later * law.pdf(1) / (cure + later * law.sf(1)),
        "rmst": lambda: cure + later * law.sf(grid[:, None]).mean(axis=0),
        "mean": lambda: later * law.mean() / uncured,
        "quantile": lambda: law.isf(0.5 * uncured / later),
        "quantile_all": lambda: law.isf((0.6 - cure) / later),
        "time_to_cure": lambda: law.isf(cure / 19 / later),
    }[which]()


def delta(res, function):
    slopes = approx_fprime(res.params.to_numpy(), function, 1e-6, centered=True)
    slopes = slopes.reshape(-1, len(res.params))
    return np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))


@pytest.mark.parametrize(
    "which", ["cure", "survival", "cumhaz", "latency", "hazard", "rmst", "mean"]
)
def test_predictions_and_errors_follow_the_definition(res, which):
    found = res.get_prediction(ROWS, which, None if which in ("cure", "mean") else 1)
    table = found.summary_frame()
    assert_allclose(table["predicted"], by_formula(res.params.to_numpy(), which), rtol=1e-6)
    assert_allclose(table["se"], delta(res, lambda p: by_formula(p, which)), rtol=1e-4)


def test_quantiles_count_the_mass(res):
    for which, q in (("quantile", 0.5), ("quantile_all", 0.4), ("time_to_cure", 0.95)):
        found = res.predict(ROWS, which, q=q).to_numpy().ravel()
        assert_allclose(found, by_formula(res.params.to_numpy(), which), rtol=1e-6)
    for which in ("quantile", "quantile_all"):  # well within the mass, the limits too are 0
        assert not res.get_prediction(ROWS, which, q=0.01).summary_frame().to_numpy().any()
    assert res.predict(ROWS, "quantile_all", q=0.05, given=0).to_numpy().all()


def test_a_variable_that_is_only_in_zero_moves_cure(res):
    def means(params):
        each = [by_formula(params, "cure", DATA.assign(age=age)).mean() for age in (50, 70)]
        return np.array([*each, each[1] - each[0]])

    table = res.get_margeff("age", values=[50, 70]).summary_frame().to_numpy()
    assert_allclose(table[:, 0], means(res.params.to_numpy()))
    assert_allclose(table[:, 1], delta(res, means), rtol=1e-4)
    assert f"{res.predict().mean():.4f} (95% interval" in str(res.summary())
    with pytest.raises(cm.CureDataError, match="age"):
        res.predict(ROWS.drop(columns="age"))


def test_forecasts_and_posteriors(res):
    chance = res.predict(ROWS, "failure", 1).to_numpy().sum()
    assert_allclose(res.forecast(ROWS, 1)["expected"], chance)
    assert res.forecast(ROWS, 1, given=0)["expected"].item() < chance
    rest = build(data=REST).fit()
    assert_allclose(res.posterior_uncured[REST.index], rest.posterior_uncured, atol=1e-6)
    assert (res.posterior_uncured[DATA["instant"] == 1] == 1).all()
    assert_allclose(res.baseline([1]), rest.baseline([1]), rtol=1e-4)
    drawn = cm.simulate.from_fit(res)
    count = (drawn["status"] & (drawn["time"] == 0)).sum()
    assert abs(count - DATA["instant"].sum()) < 4 * np.sqrt(count)


def test_weights_missing_rows_and_intervals():
    weighted = build(zero="age", weights="count").fit()
    copies = build(zero="age", data=DATA.loc[DATA.index.repeat(DATA["count"])]).fit()
    assert_allclose(weighted.summary_frame(), copies.summary_frame(), rtol=1e-5, atol=1e-9)
    gaps = DATA.assign(age=DATA["age"].where(DATA.index > 9))
    assert build(zero="np.log(age)", data=gaps).fit().nobs == len(DATA) - 10

    right = (np.ceil(4 * DATA["time"]) / 4).where(DATA["status"])
    data = DATA.assign(right=right, left=(right - 0.25).clip(0).fillna(DATA["time"]))
    outcome = "left, right, type='interval'"
    whole = build(data=data, outcome=outcome, zero="1").fit()
    rest = build(data=data.loc[REST.index], outcome=outcome).fit()
    assert_allclose(whole.params, [*rest.params, special.logit(DATA["instant"].mean())], 1e-5)
    assert "Intervals from 0" in str(whole.summary())


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize("kind", ["mixture", "promotion", "standard"])
@pytest.mark.parametrize("dist", ["weibull", cm.Spline(2)], ids=str)
def test_the_equation_gives_the_predictions(kind, dist):
    res, times = build("arm", zero=ZERO, kind=kind, dist=dist).fit(), [0.0, 0.5, 3.0]
    rows = [(name, str(content)) for name, content in res.equation().cells["content"].items()]
    inputs = {f"x_{name}": value for name, value in ROWS.iloc[1].items()}
    cells = [evaluate(rows, {**inputs, "t": np.float64(t)}) for t in times]
    assert_allclose([c["survival"] for c in cells], res.predict(ROWS, "survival", times).iloc[1])
    assert_allclose(cells[0].get("cure", 0), res.predict(ROWS)[1])


def test_the_null_model_and_the_residuals(res):
    assert_allclose(res.llnull, build("1", zero="1").fit().llf)
    # Within the mass, an event has met on average only part of its hazard.
    chance = res.predict(None, "failure", 0).to_numpy().ravel()
    met = 1 + (1 - chance) * np.log1p(-chance) / chance
    is_instant = DATA["instant"] == 1
    assert_allclose(res.residuals("cox_snell")[is_instant], met[is_instant])


def test_only_covered_terms_are_nested(res):
    smaller, other = (build(zero=terms).fit() for terms in ("age", "arm"))
    logits = [smf.logit(f"instant ~ {terms}", DATA).fit(disp=0).llf for terms in (ZERO, "age")]
    assert_allclose(res.compare_lr_test(smaller)[0], 2 * np.subtract(*logits))
    with pytest.raises(cm.CureDataError, match="compare"):
        res.compare_lr_test(other)
    assert len(cm.compare(res, smaller)) == 2
    rest = build("arm | 1", data=REST).fit()
    assert_allclose(
        build("arm | 1", zero=ZERO).fit().cure_test().statistic, rest.cure_test().statistic
    )


def test_the_error_offers_zero_first_unless_rounding_explains_them():
    rng, n = np.random.default_rng(0), 20_000
    onset = np.where(rng.random(n) < 0.2, (rng.random(n) > 0.05) * 20 * rng.weibull(0.8, n), np.inf)
    end = rng.uniform(0, 182, n)
    data = pd.DataFrame({"time": np.minimum(onset, end), "status": onset <= end})
    with pytest.raises(cm.CureDataError, match=r"add zero=.*interval") as caught:
        build("1", data)
    terms = re.search("zero='(.*?)'", str(caught.value))[1]
    table = build("1", data, zero=terms).fit().get_prediction({}).summary_frame()
    assert abs(table["predicted"].item() - 0.8) < 3 * table["se"].item() < 0.011
    with pytest.raises(cm.CureDataError, match="event at time 0") as caught:
        build("1", data.round())
    assert "zero=" not in str(caught.value)


def test_a_group_without_instant_events_diverges_and_a_prior_holds_it():
    model = build(data=DATA[(DATA["site"] != "b") | (DATA["instant"] == 0)], zero="site")
    with pytest.warns(cm.CureWarning, match=r"infinity.*zero_site\[T.b\]"):
        assert not model.fit().converged
    assert model.fit(prior={"zero_site[T.b]": stats.norm(0, 2)}).converged
    with pytest.raises(ValueError, match="'cure' takes no prior"):
        build("1", zero="1").fit(prior={"cure": 0.4})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": REST}, "no event at time 0"),
        ({"outcome": "time, instant"}, "no event after time 0"),
        ({"zero": "0 + age"}, "always has an intercept"),
        ({"zero": True}, "zero takes terms as text"),
        ({"zero": "age + I(2 * age)"}, "zero term .* is collinear"),
        ({"zero": "offset(age)"}, "zero= takes no offset"),
        ({"zero": "s(age)"}, "as in zero="),
        ({"zero": "tvc(age, df=1)"}, "plain term in zero="),
        ({"zero": "(1|site)"}, "random|zero"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cm.CureDataError, match=message):
        build(**{"zero": "1"} | options).fit()


def conversions(n=6000):
    rng = np.random.default_rng(0)
    arm = rng.integers(0, 2, n)
    onset = 20 * rng.weibull(0.8, n) * (rng.random(n) > 0.3 + 0.2 * arm)
    onset[rng.random(n) > 0.2] = np.inf
    end = rng.uniform(0, 180, n)
    return pd.DataFrame({"time": np.minimum(onset, end), "status": onset <= end, "arm": arm})


def test_a_term_that_zero_lacks_warns():
    with pytest.warns(cm.CureWarning, match="Add arm to zero="):
        build(data=conversions(), zero="1").fit()
    build(data=conversions(), zero="arm").fit()


def test_the_check_of_follow_up_gives_the_mass_its_own_chance():
    table = cm.check_follow_up("Surv(time, status) ~ 1", conversions())
    cure = build("1", conversions(), zero="1").fit().predict({})
    assert_allclose(table["receus_cure"], cure, rtol=1e-6)
    assert table["verdict"].str.startswith("Long enough").all()


def test_a_floor_is_refused_since_it_would_lose_the_mass(res):
    table = cm.LifeTable({"age": ["0-59", "60+"], "rate": [0.01, 0.1]}).match(age=50)
    with pytest.raises(NotImplementedError, match="zero="):
        res.overall(table)


def test_instant_events_that_are_stamped_late_warn_and_the_remedy_works():
    data = conversions()
    seconds = np.random.default_rng(1).uniform(5, 120, len(data)) / 86_400
    late = data.assign(time=data["time"].mask(data["time"] == 0, seconds))
    with pytest.warns(cm.CureWarning, match="far sooner than the rest") as said:
        build("1", late).fit()
    outcome = re.search(r"write Surv\((.*?status)\)", " ".join(str(w.message) for w in said))[1]
    mended, truth = build("1", late, outcome, zero="1").fit(), build("1", data, zero="1").fit()
    assert_allclose(mended.predict({}), truth.predict({}), atol=1e-3)
