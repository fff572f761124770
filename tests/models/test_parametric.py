import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import curemodels as cm
from curemodels.estimation.parametric.distributions import DISTRIBUTIONS
from tests import common
from tests.reference import cases

KIND = "ParametricCure"


def weibull_survival(params, node4, time, kind):
    latency = np.exp(-((time / np.exp(params[2])) ** np.exp(params[3])))
    predictor = params[0] + params[1] * node4
    return (
        1 - special.expit(predictor) * (1 - latency)
        if kind == "mixture"
        else np.exp(-np.exp(predictor) * (1 - latency))
    )


@pytest.mark.parametrize("kind", ["mixture", "promotion"])
def test_everything_at_once(kind):
    data = cases.load("colon_derived").query("entry <= left").copy()
    exact = (data["status"] == 1) & (data.index % 2 == 0)
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["years"]
    formula = "Surv(entry, left, right, type='interval') ~ 1 | node4"
    res = cm.ParametricCure.from_formula(
        formula, data, weights="w", background="expected", kind=kind
    ).fit()

    def loglike(params):
        def at(time):
            return weibull_survival(params, data["node4"], time, kind)

        density = (at(data["years"] - 1e-5) - at(data["years"] + 1e-5)) / 2e-5 + data[
            "expected"
        ] * at(data["years"])
        interval = at(data["left"]) - at(data["right"]) * np.exp(
            -data["expected"] * (data["right"] - data["left"])
        )
        return data["w"] @ np.log(density.where(exact, interval) / at(data["entry"]))

    assert (data["left"] == 0).any() and (data["entry"] > 0).any()
    assert_allclose(res.llf, loglike(res.params.to_numpy()), rtol=1e-8)
    assert_allclose(common.derivative(loglike, res.params, 1e-3) * res.bse, 0, atol=1e-3)
    assert_allclose(
        res.model.hessian(res.params),
        common.derivative(res.model.score, res.params, 1e-5),
        rtol=1e-5,
        atol=1e-4,
    )


def test_open_ends_and_three_statuses(small):
    early = (small["status"] == 1) & (small.index % 3 == 0)
    data = small.assign(
        left=small["time"].mask(early),
        right=small["time"].where(small["status"] == 1),
        three=small["status"] + early,
    )
    fits = [
        cm.ParametricCure.from_formula(f"Surv({response}) ~ node4", data).fit()
        for response in (
            "left, right, type='interval'",
            "left / 1, right / 1, type='interval'",
            "time, three, type='mixed'",
        )
    ]
    assert [res.nobs for res in fits] == [len(small)] * 3
    assert_allclose([res.params for res in fits], [fits[0].params] * 3)
    with pytest.raises(NotImplementedError, match="interval or left censoring"):
        fits[0].residuals()


@pytest.mark.filterwarnings("ignore:The Gompertz shape is negative")
@pytest.mark.parametrize("dist", DISTRIBUTIONS)
@pytest.mark.filterwarnings("ignore:The gengamma model without cure fits as well")
def test_seconds_years_and_millions(small, dist):
    res = common.fit(KIND, small, dist=dist)
    for unit in (86400, 1 / 365.25):
        other = common.fit(
            KIND, small.assign(time=small["time"] * unit, age=small["age"] * 1e6), dist=dist
        )
        assert_allclose(
            other.get_prediction().summary_frame(), res.get_prediction().summary_frame(), rtol=1e-5
        )
        assert_allclose(other.llf + small["status"].sum() * np.log(unit), res.llf)


@pytest.mark.parametrize("kind", ["mixture", "promotion"])
@pytest.mark.parametrize("dist", ["weibull", "lognormal", "gengamma"])
@pytest.mark.filterwarnings("ignore:The gengamma model without cure fits as well")
def test_predictions_follow_from_survival(small, kind, dist):
    res, row = common.fit(KIND, small, dist=dist, kind=kind), small[:1]

    def survival(time):
        return res.predict(row, "survival", time).iloc[0, 0]

    assert_allclose(
        res.predict(row, "hazard", 500),
        (survival(499.9) - survival(500.1)) / 0.2 / survival(500),
        rtol=1e-6,
    )
    assert_allclose(
        res.predict(row, "rmst", 9000),
        integrate.quad(survival, 0, 9000, points=[300, 2000])[0],
        rtol=1e-7,
    )
    median = res.predict(row, "quantile")
    assert median.name == "median of the uncured"
    assert_allclose(res.predict(row, "latency", median), 0.5)
    far = res.get_prediction(row, "survival", 100 * small["time"].max()).summary_frame()
    assert_allclose(far, res.get_prediction(row).summary_frame(), atol=1e-3)
    hazard = res.get_prediction(row, "hazard", [500, 9000]).summary_frame()
    assert ((hazard["ci_lower"] > 0) & (hazard["ci_lower"] < hazard["ci_upper"])).all()


def test_median_with_most_cured():
    rng = np.random.default_rng(0)
    event = np.where(rng.random(3000) < 0.6, np.inf, rng.exponential(size=3000))
    res = common.fit(KIND, {"time": np.minimum(event, 12), "status": event < 12}, "1")
    median = res.predict(None, "quantile", q=0.5)
    assert median.columns.name == "quantile of the uncured"
    assert median.iloc[0, 0] == pytest.approx(np.log(2), rel=0.1)


def test_field_failures():
    failures = 100 * np.random.default_rng(0).weibull(1.2, 30)
    res = common.fit(
        KIND, {"time": [*failures, 5000], "status": [1] * 30 + [0]}, "1", weights=[1] * 30 + [3970]
    )
    found = res.get_prediction().summary_frame().iloc[0]
    assert_allclose(
        [1 - found["predicted"], found["se"]], [0.0075, np.sqrt(0.0075 * 0.9925 / 4000)], rtol=1e-4
    )
    assert np.isfinite(res.bse).all()
    assert res.cure_test().pvalue < 1e-10
    text = " ".join(str(res.summary()).split())
    assert f"0.9925 (95% interval {found['ci_lower']:.4f} to {found['ci_upper']:.4f})" in text
    assert f"shape {np.exp(res.params['log_shape']):.4f}" in text


@pytest.mark.filterwarnings("ignore:Follow-up ends")
@pytest.mark.parametrize("seed", range(6))
def test_nobody_cured(seed):
    rng = np.random.default_rng(seed)
    event, limit = rng.weibull(1.5, 300), rng.uniform(0, 5, 300)
    data = {"time": np.minimum(event, limit), "status": event < limit}
    with pytest.warns(cm.CureWarning, match="boundary"):
        res = common.fit(KIND, data, "1")
    observed = stats.CensoredData.right_censored(data["time"], ~data["status"])
    null = stats.weibull_min(*stats.weibull_min.fit(observed, floc=0))
    llf = np.where(data["status"], null.logpdf(data["time"]), null.logsf(data["time"])).sum()
    test = res.cure_test()
    assert test.statistic == pytest.approx(2 * (res.llf - llf), abs=1e-3)
    assert test.pvalue == pytest.approx(
        stats.chi2.sf(test.statistic, 1) / 2 if res.converged else 1
    )


def test_cure_test_refusals():
    with pytest.raises(NotImplementedError, match="incidence is a constant"):
        common.fitted(KIND).cure_test()
    with pytest.raises(NotImplementedError, match="parametric mixture"):
        common.fitted("CoxMixtureCure").cure_test()


def test_negative_gompertz_shape():
    rng = np.random.default_rng(0)
    event, limit = (
        np.where(rng.random(2000) < 0.7, rng.weibull(0.7, 2000), np.inf),
        rng.uniform(0, 40, 2000),
    )
    with pytest.warns(cm.CureWarning, match="negative.*plateau of its own"):
        common.fit(
            KIND, {"time": np.minimum(event, limit), "status": event < limit}, "1", dist="gompertz"
        )


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("a - 1, status", "event at time 0"),
        ("b, a, status", "entry time 'b' is at or after the exit 'a'"),
        ("b, a, type='interval'", "left end 'b' is above the right end 'a'"),
    ],
)
def test_impossible_times(response, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.ParametricCure.from_formula(
            f"Surv({response}) ~ 1", pd.DataFrame({"a": [1, 2], "b": [2, 3], "status": [1, 0]})
        )


class OwnLogNormal:
    shapes = ("log_sigma",)

    def logsf(self, time, location, log_sigma):
        return stats.lognorm.logsf(time, np.exp(log_sigma), scale=np.exp(location))

    def logpdf(self, time, location, log_sigma):
        return stats.lognorm.logpdf(time, np.exp(log_sigma), scale=np.exp(location))


def test_own_distribution(tmp_path):
    own, ours = common.fit(KIND, dist=OwnLogNormal()), common.fit(KIND, dist="lognormal")
    assert_allclose(own.summary_frame(), ours.summary_frame(), rtol=1e-4, atol=1e-6)
    own.save(tmp_path / "fit")
    with pytest.raises(cm.CureDataError, match="'dist'"):
        cm.load(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit", {"dist": OwnLogNormal})
    assert_allclose(
        loaded.predict(None, "hazard", 500), ours.predict(None, "hazard", 500), rtol=1e-5
    )


def test_compare(small):
    fits = [
        common.fit(KIND, small, dist=dist) for dist in ("exponential", "loglogistic", "weibull")
    ]
    table = cm.compare(*fits)
    assert table["aic"].is_monotonic_increasing
    assert_allclose(
        table.sort_index()[["llf", "aic", "bic", "cure"]],
        [[f.llf, f.aic, f.bic, f.predict().mean()] for f in fits],
    )
    assert fits[2].compare_lr_test(fits[0])[2] == 1
    assert len(cm.compare(common.fitted("CoxMixtureCure"), common.fitted("PromotionTimeCure"))) == 2
    for other, message in (
        (common.fit(KIND, small[1:]), "different rows"),
        (common.fitted("CoxMixtureCure"), "cannot be compared"),
        (common.fitted("AdditiveMixtureCure"), "no likelihood"),
    ):
        with pytest.raises(cm.CureDataError, match=message):
            cm.compare(fits[0], other)


def test_hazard_at_time_zero(small):
    assert (
        common.fitted(KIND).predict(small[:1], "hazard", 0).iloc[0, 0] == 0
    )  # its shape is above 1
    found = common.fit(KIND, dist="exponential").predict(small[:1], "hazard", [0, 1e-9])
    assert_allclose(found[0], found[1e-9])


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
def test_the_higher_of_two_maxima_is_found_and_the_other_is_mentioned():
    model = cm.ParametricCure.from_formula(
        "Surv(rfstime, status) ~ nodes | nodes",
        cm.datasets.load_gbsg(),
        dist="gamma",
        kind="promotion",
    )
    lower = model.fit(start_params=[0.1, 0.02, 6.9, -0.04, 0.7])
    with pytest.warns(cm.CureWarning, match="second maximum"):
        res = model.fit()
    assert lower.converged and res.converged and res.llf > lower.llf + 1
    assert "second maximum" in str(res.summary())


def test_the_latest_time_to_cure_is_where_the_lower_limit_of_cure_arrives():
    melanoma = cm.datasets.load_melanoma()
    res = cm.ParametricCure.from_formula("Surv(time, status == 1) ~ 1", melanoma).fit()
    latest = res.get_prediction(melanoma[:1], "time_to_cure", q=0.8).conf_int().iloc[0, 1]
    lower = res.get_prediction(melanoma[:1], given=latest).conf_int().iloc[0, 0]
    assert_allclose(lower, 0.8, atol=0.01)
