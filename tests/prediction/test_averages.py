"""Predictions at each row's own time, summaries of a curve, and averages over a population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import curemodels as cm
from tests import common

RISKS = pd.DataFrame({"node4": [0, 1]})


def averages(res, *args, **options):
    return res.get_margeff("node4", *args, **options).summary_frame()["predicted"].to_numpy()


def delta_errors(res, function):
    """Errors of a function of a parametric fit, by differences in its parameters."""

    def at(params):
        # A fit that takes no step stays at its start, and warns of that.
        with pytest.warns(cm.CureWarning):
            return function(res.model.fit(params, maxiter=0))

    slopes = common.derivative(at, res.params, 1e-3 * res.bse.to_numpy())
    return np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))


@pytest.mark.parametrize(("which", "times"), [("cure", None), ("survival", [1200, 2000])])
def test_each_row_is_given_its_own_time(name, small, which, times):
    res, rows = common.fitted(name), small.loc[[7, 2, 5]].assign(seen=[900, 0, 250])
    right = pd.concat(
        res.get_prediction(rows.loc[[i]], which, times, seen).summary_frame()
        for i, seen in rows["seen"].items()
    )
    assert_frame_equal(res.get_prediction(rows, which, times, "seen").summary_frame(), right)
    for given in (rows["seen"].tolist(), rows["seen"].sort_index()):
        assert_allclose(np.ravel(res.predict(rows, which, times, given)), right["predicted"])


def test_equal_covariates_keep_their_own_times_and_a_gap_its_place():
    res = common.fit("CoxMixtureCure", terms="node4")
    rows = pd.DataFrame({"node4": 1, "seen": [200, np.nan, 900]})
    first, last = res.predict(rows[:1]).item() / res.predict(rows, "survival", [200, 900]).iloc[0]
    assert_allclose(res.predict(rows, given="seen"), [first, np.nan, last])


@pytest.mark.parametrize("given", ["absent", [100, 200], [100, -1, 200]])
def test_bad_times_by_row_are_refused(given, small):
    with pytest.raises(ValueError, match=r"given|absent"):
        common.fitted("CoxMixtureCure").predict(small[:3], given=given)


def test_the_median_of_everyone_may_never_come(colon):
    res = common.fit("ParametricCure", colon, "node4")
    low_risk, high_risk = res.predict(RISKS, "quantile_all").to_numpy().ravel()
    assert low_risk == np.inf
    assert_allclose(res.predict(RISKS[1:], "survival", high_risk), 0.5, atol=1e-6)


def test_a_quantile_of_everyone_is_where_survival_crosses_it(name, small):
    res, row = common.fitted(name), small[:1]
    time, never = res.predict(row, "quantile_all", q=[0.2, 0.99]).iloc[0]
    before, after = res.predict(row, "survival", [time - 1e-3, time + 1e-3]).iloc[0]
    assert before > 0.8 >= after
    assert never == np.inf


def test_a_quantile_of_everyone_has_woodruffs_interval(small):
    res, row = common.fitted("ParametricCure"), small[:1]
    time = res.get_prediction(row, "quantile_all", q=0.2).summary_frame().iloc[0]
    level = res.get_prediction(row, "survival", time["predicted"]).summary_frame().iloc[0]
    reached = res.predict(row, "survival", [time["ci_lower"], time["ci_upper"]]).iloc[0]
    half = stats.norm.ppf(0.975) * level["se"] / (0.8 * np.log(0.8))  # on the log(-log) scale
    assert_allclose(reached, 0.8 ** np.exp([half, -half]), rtol=1e-5)


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic"])
def test_a_parametric_mean_is_the_area_under_the_latency(dist):
    res = common.fit("ParametricCure", terms="node4", dist=dist)
    logs = np.linspace(-15, 60, 1_001)
    latency = res.predict(RISKS, "latency", np.exp(logs))
    area = integrate.trapezoid(latency * np.exp(logs), logs)
    assert_allclose(np.ravel(res.predict(RISKS, "mean")), area, rtol=1e-4)


@pytest.mark.parametrize("kind", ["CoxMixtureCure", "PromotionTimeCure", *common.KERNELS])
def test_the_mean_of_a_step_curve_is_the_area_under_it(kind, small):
    res, grid = common.fitted(kind), np.unique(np.r_[0, small.query("status == 1")["time"]])
    area = res.predict(small[:3], "latency", grid[:-1]) @ np.diff(grid)
    assert_allclose(np.ravel(res.predict(small[:3], "mean")), area, rtol=1e-6)


@pytest.mark.parametrize(
    "ask",
    [
        lambda res, rows: res.get_prediction(rows, "mean"),
        lambda res, rows: res.get_margeff("node4", contrast="ratio", data=rows),
        lambda res, rows: res.get_margeff("node4", "hazard", 700),
        lambda res, rows: res.get_margeff("node4", "cumhaz", 700, contrast="ratio"),
    ],
    ids=["mean", "ratio", "hazard", "cumhaz"],
)
def test_errors_follow_from_differences(ask, small):
    res = common.fit("ParametricCure", terms="age | node4")
    right = delta_errors(res, lambda fit: ask(fit, small[:3]).summary_frame()["predicted"])
    assert_allclose(ask(res, small[:3]).summary_frame()["se"], right, rtol=1e-4)


def test_the_average_hazard_belongs_to_the_average_survival():
    res = common.fitted("ParametricCure")
    before, after = (averages(res, "survival", time)[:2] for time in (699.5, 700.5))
    assert_allclose(averages(res, "hazard", 700)[:2], np.log(before / after), rtol=1e-5)


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_the_average_cumulative_hazard_belongs_to_the_average_survival(kind):
    survival, cumhaz = (
        common.fitted(kind).get_margeff("node4", which, 700).summary_frame()[:2]
        for which in ("survival", "cumhaz")
    )
    assert_allclose(cumhaz["predicted"], -np.log(survival["predicted"]))
    assert_allclose(cumhaz["se"], survival["se"] / survival["predicted"], rtol=1e-5)


def test_arms_are_compared_by_ratio_and_p_value(colon):
    res = common.fit("CoxMixtureCure", colon, "1 | node4")
    ratio, difference = res.get_margeff("node4", contrast="ratio"), res.get_margeff("node4")
    low, high, quotient = ratio.summary_frame()["predicted"]
    assert quotient == pytest.approx(high / low)
    assert list(ratio.pvalues.index) == ["1 / 0"]
    estimate, se = ratio.summary_frame().loc["1 / 0", ["predicted", "se"]]
    assert_allclose(ratio.pvalues, 2 * stats.norm.sf(abs(np.log(estimate)) * estimate / se))
    assert difference.pvalues.item() < 1e-6


@pytest.mark.parametrize("which", ["survival", "cumhaz", "rmst"])
@pytest.mark.parametrize(("contrast", "null"), [("difference", 0), ("ratio", 1)])
def test_at_its_p_value_a_contrasts_interval_ends_at_no_effect(which, contrast, null):
    res = common.fitted("CoxMixtureCure")
    found = res.get_margeff("rx", which, common.TIMES, contrast=contrast)
    assert found.pvalues.index.equals(found.summary_frame().index[6:])
    for label, pvalue in found.pvalues.items():
        limits = found.summary_frame(alpha=pvalue).loc[[label], ["ci_lower", "ci_upper"]]
        assert np.abs(limits.to_numpy() - null).min() < 1e-8


def test_an_average_over_another_population(small):
    small["w"] = np.arange(len(small)) % 3 + 1
    res = common.fit("CoxMixtureCure", small, weights="w")
    old = small.query("age > 70")[["age", "rx", "node4", "w"]]
    each = np.array([res.predict(old.assign(node4=level), "survival", 700) for level in (0, 1)])
    for population, weights in ((old, old["w"]), (old.drop(columns="w"), None)):
        low, high = np.average(each.squeeze(), axis=1, weights=weights)
        assert_allclose(averages(res, "survival", 700, data=population), [low, high, high - low])
    assert_frame_equal(
        *(res.get_margeff("rx", data=d).summary_frame() for d in (small, None)), check_names=False
    )


def test_averages_that_mean_nothing_are_refused():
    res = common.fitted("CoxMixtureCure")
    with pytest.raises(NotImplementedError, match="rmst"):
        res.get_margeff("rx", "quantile_all")
    with pytest.raises(ValueError, match=r"contrast.*ratio"):
        res.get_margeff("rx", contrast="odds")
