"""Forecasts of the events among live rows."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm
from curemodels.prediction.decisions.counts import Book
from tests import common

DATA = common.trial(2000, 0)
LIVE = DATA[~DATA["status"]].assign(seen=lambda d: d["time"] / 10)
HORIZONS = [0.5, 2.0]


@functools.cache
def fitted(name="ParametricCure"):
    return getattr(cm, name).from_formula("Surv(time, status) ~ arm | age", DATA).fit()


def test_the_expected_count_is_the_sum_of_conditional_chances(name):
    res, rows = common.fitted(name), common.small_colon().query("time > 400")[:40]
    found = res.forecast(rows, [100, 365], given=rows["age"] * 3)
    survival = [
        res.predict(rows[i : i + 1], "survival", age * 3 + np.array([0, 100, 365])).to_numpy()[0]
        for i, age in enumerate(rows["age"])
    ]
    assert_allclose(found["expected"], sum(1 - s[1:] / s[0] for s in survival))
    assert list(found) == ["expected", "se", "pi_lower", "pi_upper"]
    assert (found["pi_lower"] <= found["expected"]).all()
    assert (found["expected"] < found["pi_upper"]).all() and (found["se"] > 0).all()


@pytest.mark.parametrize("name", ["ParametricCure", "CoxMixtureCure"])
@pytest.mark.parametrize("is_money", [False, True])
def test_the_interval_is_that_of_drawing_the_fit_and_then_each_row(name, is_money):
    res, rng = fitted(name), np.random.default_rng(1)
    rows = LIVE[:400].assign(balance=rng.lognormal(0, 1, 400))
    weights = rows["balance"].to_numpy() if is_money else np.ones(len(rows))
    found = res.forecast(rows, 1.0, "seen", "balance" if is_money else None).iloc[0]
    chances = res.get_prediction(rows, "failure", given="seen", horizon=1.0).draws(1500).to_numpy()
    totals = (rng.random((10, *chances.shape)) < chances) @ weights
    assert_allclose(found["se"], (chances @ weights).std(), rtol=0.06)
    limits = np.quantile(totals, [0.025, 0.975])
    assert_allclose(found[["pi_lower", "pi_upper"]], limits, atol=0.15 * totals.std())


@pytest.mark.parametrize(("units", "chance"), [(30, 0.1), (500, 0.5), (100_000, 1e-4)])
def test_without_error_the_limits_are_the_binomials_mid_p_limits(units, chance):
    law, counts = stats.binom(units, chance), np.arange(units + 1)
    middle = law.cdf(counts) - law.pmf(counts) / 2
    inside = counts[(middle > 0.025) & (middle < 0.975)]
    limits = Book.of(np.array([float(units)]), np.ones(1)).limits(np.array([chance]), 0.0, 0.05, 0)
    assert_allclose(limits, inside[[0, -1]], atol=0.05 * law.std())


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(1, 300))
def test_classes_of_amounts_keep_the_mean_and_variance(seed, size):
    rng = np.random.default_rng(seed)
    amounts, chances = rng.lognormal(0, 2, size), rng.beta(0.5, 1, size)
    trials, chance, cost = Book.of(np.ones(size), amounts).classes(chances)
    assert_allclose((trials * chance) @ cost, amounts @ chances)
    variance = amounts**2 @ (chances * (1 - chances))
    assert_allclose((trials * chance * (1 - chance)) @ cost**2, variance)


def test_units_are_so_many_rows_and_amounts_scale():
    res, rows = fitted(), LIVE[:50].assign(count=np.arange(50) % 7)
    repeated = rows.loc[rows.index.repeat(rows["count"])]
    by_weight = res.forecast(rows, HORIZONS, "seen", "count")
    assert_allclose(by_weight, res.forecast(repeated, HORIZONS, "seen"))
    money = functools.partial(res.forecast, rows, HORIZONS, "seen")
    assert_allclose(money(amounts=1000 * rows["count"]), 1000 * money(amounts="count"))
    assert (money(amounts="count")["pi_upper"] > by_weight["pi_upper"]).all()
    assert_allclose(money("count", amounts=250), 250 * by_weight)


def test_units_of_different_cost_are_so_many_rows():
    rows = LIVE[:30].assign(count=40, cost=np.arange(30) * 10.0)
    repeated = rows.loc[rows.index.repeat(rows["count"])]
    found = fitted().forecast(rows, 2, "seen", "count", amounts="cost")
    assert_allclose(found, fitted().forecast(repeated, 2, "seen", amounts="cost"), rtol=0.01)


def test_a_cost_does_not_silently_replace_the_fits_counts():
    data = DATA.assign(units=3, cost=250, seen=0.1)
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ arm", data, weights="units").fit()
    live = data[~data["status"]][:20]
    with pytest.warns(cm.CureWarning, match="takes the place of 'units'.*amounts='cost'"):
        res.forecast(live, 1, "seen", "cost")
    assert_allclose(
        res.forecast(live, 1, "seen", amounts="cost"), 250 * res.forecast(live, 1, "seen")
    )


@pytest.mark.parametrize("name", ["ParametricCure", "CoxMixtureCure"])
def test_each_row_stops_at_the_end_of_its_term(name):
    res, rows = fitted(name), LIVE[:3].assign(seen=[0.2, 0.5, 1.0], term=[3.0, 0.9, 0.8])
    found = res.forecast(rows, [1, 50], "seen", until="term")
    first = res.predict(rows[:1], "failure", [1.2, 3], 0.2).to_numpy()[0]
    assert_allclose(
        found["expected"], first + res.predict(rows[1:2], "failure", 0.9, 0.5).iloc[0, 0]
    )
    alone = res.get_prediction(rows[1:2], "failure", 0.9, 0.5)
    assert_allclose(res.forecast(rows[1:], 1, "seen", until=0.9)["se"], alone.se)


def test_whole_balances_are_not_silently_counted_as_units():
    rows = LIVE.assign(balance=5000)
    with pytest.warns(cm.CureWarning, match="'balance'.*amounts='balance'"):
        units = fitted().forecast(rows, 1, "seen", "balance")
    stated = fitted().forecast(rows, 1, "seen", "balance", amounts=1)
    assert_allclose(units, stated)


def test_a_large_books_error_is_that_of_all_its_rows():
    rng = np.random.default_rng(0)
    rows = common.trial(30_000, 1)[["arm", "age"]].assign(seen=rng.uniform(0, 2, 30_000))
    res = fitted("CoxMixtureCure")
    mean = res.get_margeff(None, "failure", data=rows, given="seen", horizon=HORIZONS)
    found = res.forecast(rows, HORIZONS, "seen")
    assert_allclose(found["expected"], len(rows) * mean.predicted)
    assert_allclose(found["se"], len(rows) * mean.se, rtol=0.01)


def test_paths_make_scenarios():
    loans = cm.simulate.loans(1500, rng=0, regions=1, late=0)
    res = cm.CoxMixtureCure.from_formula(loans.attrs["formula"], loans, subject="loan").fit()
    path = pd.DataFrame({"loan": 1, "start": [0, 1], "stop": [1, 3], "score": 0.0, "secured": 0})
    totals = []
    for later in (0, 1):
        scenario = path.assign(jobless=[0, later], default=[0, np.nan])
        totals.append(res.forecast(scenario, 1, 1, [100, 100])["expected"].item())
        assert_allclose(totals[-1], 100 * res.predict(scenario, "failure", 2, 1).iloc[0, 0])
    assert totals[1] > totals[0]
    with pytest.warns(cm.CureWarning, match="as in a scenario"):
        res.forecast(scenario, 0.1, "stop")
    with pytest.warns(cm.CureWarning, match="no column 'loan'"):
        res.forecast(scenario.drop(columns="loan"), 0.1, "stop")
    with pytest.raises(cm.CureDataError, match="no longer live"):
        res.forecast(path.assign(jobless=0, default=[1, 0]), 1, 1)


def test_pooled_and_bootstrapped_fits_forecast():
    res = fitted()
    plain = res.forecast(LIVE, HORIZONS, "seen")
    assert_allclose(common.pooled_copies(res).forecast(LIVE, HORIZONS, "seen"), plain)
    boot = res.bootstrap(50)
    totals = boot.get_prediction(LIVE, "failure", given="seen", horizon=2).draws(50).sum(axis=1)
    assert_allclose(boot.forecast(LIVE, 2, "seen")["se"], totals.std())


def test_a_step_curve_says_where_it_stops():
    with pytest.warns(cm.CureWarning, match="past the last event.*counts nothing there"):
        found = fitted("CoxMixtureCure").forecast(LIVE, [20, 30], "seen")
    assert_allclose(found.loc[20], found.loc[30])
    lifetime = fitted("CoxMixtureCure").forecast(LIVE, np.inf, "seen")
    assert_allclose(lifetime["expected"], found["expected"][20])


def test_a_fit_without_errors_gives_the_expected_count_alone():
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ arm | age", DATA).fit(cov_type=None)
    with pytest.warns(cm.CureWarning, match="no interval"):
        found = res.forecast(LIVE, 1, "seen")
    assert_allclose(found["expected"], fitted().forecast(LIVE, 1, "seen")["expected"])
    assert found.iloc[:, 1:].isna().all(axis=None)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (DATA, {"given": "time"}, "by their 'time', as 'status' shows, so they are no longer live"),
        (None, {"given": 1}, "no longer live"),
        (LIVE, {"horizon": [1, -1]}, "horizon.*negative"),
        (LIVE.assign(seen=-1.0), {"given": "seen"}, "seen must not be negative"),
        (LIVE.assign(age=LIVE["age"].where(LIVE["age"] < 2)), {}, "rows lack 'age'"),
        (LIVE.assign(seen=LIVE["seen"].where(LIVE["age"] < 2)), {"given": "seen"}, "lack 'seen'"),
        (LIVE.assign(n=np.where(LIVE["age"] < 2, 1, np.nan)), {"weights": "n"}, "lack 'n'"),
        (LIVE, {"weights": "seen", "amounts": 5}, "'seen' counts units"),
        (LIVE, {"horizon": np.minimum(LIVE["seen"], 1)}, "until="),
    ],
)
def test_bad_input_names_the_column(data, keywords, message):
    with pytest.raises(cm.CureDataError, match=message):
        fitted().forecast(data, **{"horizon": 1, **keywords})


def test_an_end_that_every_row_has_passed_warns(colon):
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", colon).fit()
    with pytest.warns(cm.CureWarning, match="already past until"):
        assert not res.forecast({"age": [100, 200]}, 730, given="age", until=24)["expected"].any()
