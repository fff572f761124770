"""Times recorded in whole periods."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from tests import common
from tests.common import STEPWISE, ties_line, trial, yearly


@pytest.fixture
def years(small):
    return small.assign(time=np.ceil(small["time"] / 365.25))


def test_whole_years_give_the_true_hazard_ratio():
    data = yearly(trial(20_000, 1))
    auto, breslow = (common.fit(STEPWISE[0], data, "arm", ties=t) for t in ("auto", "breslow"))
    assert auto.params["latency_arm"] == pytest.approx(0.7, abs=0.08)
    assert breslow.params["latency_arm"] < 0.5


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("record", [yearly, pd.DataFrame.copy])
def test_without_terms_the_discrete_fit_is_kaplan_meier(kind, record):
    data = record(trial(500, 2, follow_up=(1, 12)))
    curve = sm.SurvfuncRight(data["time"], data["status"])
    res = common.fit(kind, data, "1", ties="discrete")
    table = res.get_prediction(data[:1], "survival", curve.surv_times).summary_frame()
    assert_allclose(table["predicted"], curve.surv_prob, rtol=1e-6)
    assert_allclose(table["se"], curve.surv_prob_se, rtol=1e-5)
    assert_allclose(res.predict(), curve.surv_prob[-1], rtol=1e-6)


@pytest.mark.parametrize("kind", STEPWISE)
def test_by_default_cure_is_the_plateau_of_whole_years(kind):
    data = yearly(trial(5_000, 2))
    plateau = cm.check_follow_up("Surv(time, status) ~ 1", data)["plateau"].item()
    assert_allclose(common.fit(kind, data, "1").predict(), plateau, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
@pytest.mark.parametrize("kind", STEPWISE)
def test_survivors_of_a_life_test_are_not_all_doomed(kind):
    test = pd.DataFrame({"time": [3, 7, 9, 18, 18], "status": [1, 1, 1, 1, 0]})
    res = common.fit(kind, test, "1", weights=[1, 8, 6, 9, 80])
    assert_allclose(res.predict(), 80 / 104, atol=1e-6)


def test_promotion_time_is_a_cloglog_regression_on_person_periods(years):
    periods = years.merge(
        pd.DataFrame({"period": years.query("status == 1")["time"].unique()}), how="cross"
    ).query("period <= time")
    periods["failed"] = periods["status"] * (periods["period"] == periods["time"])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.GLM.from_formula("failed ~ 0 + C(period) + age + node4", periods, family=family)
    # Newton's method reports the observed information, and IRLS the expected.
    glm = glm.fit(glm.fit(tol=1e-12).params, method="newton")
    res = common.fit("PromotionTimeCure", years, "age + node4")
    assert_allclose(res.params[1:], glm.params[-2:], rtol=1e-6)
    assert_allclose(res.bse[1:], glm.bse[-2:], rtol=1e-5)
    assert res.params.iloc[0] == pytest.approx(special.logsumexp(glm.params[:-2]), abs=1e-6)
    assert res.llf == pytest.approx(glm.llf, abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "link", "survival"),
    [
        ("CoxMixtureCure", "logit", lambda eta, failed: 1 - special.expit(eta) * failed),
        ("CoxMixtureCure", "probit", lambda eta, failed: 1 - special.ndtr(eta) * failed),
        ("PromotionTimeCure", "exp", lambda eta, failed: np.exp(-np.exp(eta) * failed)),
    ],
)
def test_the_discrete_likelihood_and_its_errors(kind, link, survival):
    data = yearly(trial(400, 3, follow_up=(0.5, 12), on_cure=0.8))
    time, event, arm, age = (data[c].to_numpy() for c in ("time", "status", "arm", "age"))
    grid = np.unique(time[event])
    step = np.searchsorted(grid, time, side="right")

    def curve(point, step, arm, age):
        levels = np.r_[0, np.cumsum(np.exp(point[4:])), np.inf]
        failed = -np.expm1(-levels[step] * np.exp(point[2] * arm + point[3] * age))
        return survival(point[0] + point[1] * arm, failed)

    def rows(point):
        before, after = (curve(point, k, arm, age) for k in (step - event, step))
        return np.log(np.where(event, before - after, after))

    def scores(point):
        return common.derivative(rows, point, 1e-4)

    def prediction(point):
        return curve(point, np.array([1, 2, len(grid)]), 1, 0.5)

    model = common.build(kind, data, "arm + age | arm", link=link)
    res = model.fit()
    levels = -np.log(res.predict({"arm": [0], "age": [0]}, "latency", grid[:-1]).iloc[0])
    if kind == "PromotionTimeCure":
        levels = -np.log1p(-res.baseline(grid[:-1])["estimate"])
    point = np.r_[res.params, np.log(np.diff(levels, prepend=0))]
    assert res.llf == pytest.approx(rows(point).sum(), abs=1e-8)
    assert_allclose(scores(point).sum(axis=1), 0, atol=1e-5)

    inverse = np.linalg.inv(-common.derivative(lambda p: scores(p).sum(axis=1), point, 1e-4))
    sandwich = inverse @ scores(point) @ scores(point).T @ inverse
    slopes = common.derivative(prediction, point, 1e-5)
    for fit, covariance in ((res, inverse), (model.fit(cov_type="robust"), sandwich)):
        assert_allclose(fit.cov_params(), covariance[:4, :4], rtol=1e-4, atol=1e-8)
        found = fit.get_prediction({"arm": [1], "age": [0.5]}, "survival", grid[[0, 1, -1]])
        table = found.summary_frame()
        assert_allclose(table["predicted"], prediction(point), rtol=1e-8)
        assert_allclose(table["se"] ** 2, np.diag(slopes.T @ covariance @ slopes), rtol=1e-4)


def test_em_reaches_the_discrete_maximum(years):
    model = common.build("CoxMixtureCure", years)
    assert_allclose(model.fit(method="em").params, model.fit().params, atol=1e-5)


@pytest.mark.parametrize("kind", STEPWISE)
def test_the_summary_shows_the_choice(kind, small, years):
    assert "breslow" in ties_line(common.fit(kind, small))
    assert "discrete" in ties_line(common.fit(kind, years))
    assert "breslow" in ties_line(common.fit(kind, years, ties="breslow"))
    with pytest.raises(ValueError, match=r"ties.*discrete"):
        common.build(kind, ties="efron")


@pytest.mark.parametrize(("tied", "choice"), [(10, "breslow"), (11, "discrete")])
def test_auto_turns_discrete_when_a_hundredth_of_the_pairs_are_tied(tied, choice):
    # Of the 4,950 pairs of 100 events, 10 at one time tie 45, and 11 tie 55.
    time = np.r_[np.ones(tied), np.arange(2, 102 - tied), np.full(50, 500)]
    data = pd.DataFrame({"time": time, "status": time < 500})
    assert choice in ties_line(common.fit("CoxMixtureCure", data, "1"))


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
def test_auto_turns_discrete_when_the_study_stops_at_its_last_event():
    time = np.r_[1:101, np.full(50, 100)]
    data = pd.DataFrame({"time": time, "status": np.arange(150) < 100})
    assert_allclose(common.fit("CoxMixtureCure", data, "1").predict(), 1 / 3, rtol=1e-6)


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("ties", ["auto", "breslow"])
def test_refits_and_saved_fits_keep_the_ties(kind, ties, years, tmp_path):
    res = common.fit(kind, years, ties=ties)
    res.save(tmp_path / "fit")
    for twin in (res, cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert ties_line(twin) == ties_line(res)
        assert twin.model.fit().llf == pytest.approx(res.llf, abs=1e-8)
        assert_allclose(twin.residuals(), res.residuals())


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("ties", ["discrete", "breslow"])
def test_the_bootstrap_keeps_the_ties(kind, ties):
    res = common.fit(kind, yearly(trial(2_000, 4, on_cure=1)), "arm", ties=ties)
    shift = (res.bootstrap(16).replicates.mean() - res.params) / res.bse
    assert shift.abs().max() < 1  # four standard errors of a mean of 16


def test_a_file_of_the_first_format_stays_breslow(small):
    saved = cm.load(Path(common.__file__).parent / "saved/format1-variants/yearly.curemodel")
    data, refit = small.assign(time=small["time"] // 365 * 365 + 365), saved.model.fit()
    assert "discrete" in ties_line(common.fit("CoxMixtureCure", data))
    assert refit.llf == pytest.approx(common.fit("CoxMixtureCure", data, ties="breslow").llf)
    assert "breslow" in ties_line(refit)


@pytest.mark.parametrize("kind", ["AdditiveMixtureCure", "ParametricCure"])
def test_models_of_continuous_time_warn_of_whole_years(kind):
    with pytest.warns(cm.CureWarning, match="pairs of events are tied"):
        res = common.fit(kind, yearly(trial(1_000, 2)), "arm")
    assert "tied" in str(res.summary())


def choice_for(data):
    model = common.build("CoxMixtureCure", data, "strata(site) | 1")
    return model._study.facts["Ties"]


def test_one_site_that_records_whole_years_makes_the_fit_discrete():
    exact, rounded = trial(3000, 1).assign(site=0), yearly(trial(200, 2)).assign(site=1)
    data = pd.concat([exact, rounded], ignore_index=True)
    assert ties_line(common.fit("CoxMixtureCure", data, "1")).split()[1] == "breslow"
    res = common.fit("CoxMixtureCure", data, "strata(site) | C(site)")
    alone = common.fit("CoxMixtureCure", rounded, "1")
    assert "discrete" in ties_line(res)
    assert_allclose(*(r.predict({"site": [1]}, "survival", 1) for r in (res, alone)), rtol=1e-6)


@pytest.mark.parametrize("size", [4, 10, 40])
def test_small_strata_are_not_heavily_tied_by_chance(size):
    for seed in range(10):
        data = trial(1000, seed, on_hazard=0).assign(site=np.arange(1000) // size)
        data["time"] = np.ceil(data["time"] * 80)  # 0.6% of the pairs of events are tied
        assert choice_for(data[data.groupby("site")["status"].transform("any")]) == "breslow"


def test_many_small_strata_of_whole_years_count_together():
    exact = trial(3000, 1).assign(site=-1)
    rounded = yearly(trial(300, 2)).assign(site=np.arange(300) // 10)
    assert "discrete" in choice_for(pd.concat([exact, rounded], ignore_index=True))


def test_ties_between_strata_are_no_ties():
    copies = [trial(60, 1).assign(site=site) for site in range(8)]
    assert choice_for(pd.concat(copies, ignore_index=True)) == "breslow"


def test_a_stratum_that_stops_at_its_last_event_makes_the_fit_discrete():
    stopped = pd.DataFrame({"time": np.r_[1:101, np.full(50, 100)] / 100, "site": 1})
    stopped["status"] = np.arange(150) < 100
    data = pd.concat([trial(300, 1).assign(site=0), stopped], ignore_index=True)
    assert "stratum's last event" in choice_for(data)
