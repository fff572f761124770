"""Numbers and shares in place of columns, discounts, and predictions past the table."""

import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.estimation.stepwise import areas
from tests.population.helpers import RATES, TABLE, fit, hazard_met, patients, rate_at

DATA, SHARES = patients(), {"male": 0.55, "female": 0.45}
ALONE = "Surv(time, status) ~ 1"


def cohort(smr=1.0, table=TABLE, date=2010.25):
    return table.match(age=62.5, date=date, by={"sex": SHARES}, smr=smr)


def by_hand(times, smr, age=62.5):
    """The cohort's survival and density."""
    rows = {s: SimpleNamespace(age=age, year=2010.25, sex=sex) for sex, s in SHARES.items()}
    alive = {s: s * np.exp(-smr * hazard_met(row, times)) for s, row in rows.items()}
    return sum(alive.values()), sum(alive[s] * smr * rate_at(rows[s], times) for s in rows)


def test_a_mixture_and_its_hazard():
    match, times = (
        TABLE.match(date=2010.25, by={"sex": SHARES}, smr=1.5),
        np.array([0.1, 7.1, 30.1]),
    )
    keys = match.keys(pd.DataFrame({"age": [62.5, 40.0]}))
    for row, age in enumerate([62.5, 40.0]):
        alive, density = by_hand(times, 1.5, age)
        assert_allclose(match.cumulative(keys, times[None])[row], -np.log(alive))
        assert_allclose(match.hazard(keys[..., None], times[None])[row], density / alive)
        assert_allclose(match.hazard(keys, times[:2])[row], (density / alive)[row])


@pytest.mark.parametrize("smr", [0.5, 1.5])
def test_a_cohort_without_columns(smr, tmp_path):
    fit(DATA[["time", "status"]], ALONE, cohort(smr)).save(tmp_path / "fit")
    res, times = cm.load(tmp_path / "fit"), np.arange(0.005, 100, 0.01)
    general, overall = by_hand(times, 1)[0], by_hand(times, smr)[0]
    overall = overall * res.predict({}, "survival", times).iloc[0]
    assert_allclose(res.predict({}, "expected", times).iloc[0], general, atol=1e-12)
    assert_allclose(res.predict({}, "overall", times).iloc[0], overall, atol=1e-12)
    assert_allclose(
        res.overall().predict({}, "survival", times[::999]).iloc[0], overall[::999], atol=1e-9
    )
    life = res.get_prediction({}, "life_expectancy").summary_frame().iloc[0]
    lost = res.get_prediction({}, "years_lost").summary_frame().iloc[0]
    assert_allclose(life["predicted"], overall.sum() / 100, rtol=1e-4)
    assert_allclose(lost["predicted"], (general - overall).sum() / 100, rtol=1e-4)
    assert_allclose(lost["se"], life["se"])
    assert_allclose(res.get_margeff(None, "years_lost").summary_frame().iloc[0], lost)
    assert "55% male" in str(res.summary())


@pytest.mark.slow
def test_numbers_are_constant_columns_and_smr_is_a_higher_table():
    data = DATA.assign(age=62.5, year=2010.0, sex="male")
    higher = cm.LifeTable(RATES.assign(rate=1.5 * RATES["rate"]), year="year", by="sex").match()
    one = TABLE.match(62.5, datetime.date(2010, 1, 1), by={"sex": "male"}, smr=1.5)
    ours, theirs = fit(DATA[["time", "status"]], ALONE, one), fit(data, ALONE, higher)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.residuals(), theirs.residuals())
    assert_allclose(cm.net_survival(ALONE, DATA, one), cm.net_survival(ALONE, data, higher))
    mixed = fit(DATA[["time", "status"]], ALONE, cohort(1.5))
    for which in ("survival", "overall"):
        assert mixed.plot_survival(which=which).axes[0].lines
    cm.check_follow_up(ALONE, DATA[["time", "status"]], background=cohort())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 22000}, "age in years"),
        ({"date": 20}, "a year like"),
        ({"smr": 0}, "above 0"),
        ({"by": {"sex": {"male": 55, "female": 45}}}, "0.55 for 55%"),
        ({"by": {"sex": {"male": 0.55}}}, "sum to 0.55"),
        ({"by": {"sex": {"M": 1}}}, "no sex 'M'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(cm.CureDataError, match=message):
        TABLE.match(**options)


def test_a_level_that_is_also_a_column():
    data = DATA.assign(male=1)
    with pytest.raises(cm.CureDataError, match="both a level"):
        fit(data, background=TABLE.match(by={"sex": "male"}))
    fit(data, background=TABLE.match(by={"sex": {"male": 1}}))


def test_predictions_past_the_table():
    short = RATES[RATES["age"] <= 80]
    res = fit(DATA, ALONE, cohort(table=cm.LifeTable(short, year="year", by="sex")))
    for ask in (
        lambda: res.predict({}, "life_expectancy"),
        lambda: res.get_margeff(None, "years_lost"),
        lambda: res.overall().predict({}, "rmst", 40),
    ):
        with pytest.warns(cm.CureWarning, match="ages that the life table") as caught:
            ask()
        assert [each.message.code for each in caught] == ["beyond life table"]
    res.predict({}, "life_expectancy", 15), res.predict({}, "rmst", 40)
    res.overall().predict({}, "quantile_all")
    opened = short.assign(age=short["age"].astype(str).replace("80", "80+"))
    for rates in (opened, RATES[RATES["age"] < 100]):
        table = cm.LifeTable(rates, year="year", by="sex")
        fit(DATA, ALONE, cohort(table=table)).predict({}, "life_expectancy")
    res, new = fit(), {"stage": "local", "sex": "male", "age": 62}
    res.predict({**new, "year": 2027}, "life_expectancy")
    with pytest.warns(cm.CureWarning, match="15 years outside"):
        res.predict({**new, "year": 2045}, "life_expectancy")


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize("model", [cm.ParametricCure, cm.CoxMixtureCure, cm.NonparametricCure])
@pytest.mark.parametrize("given", [None, 12.0])
def test_a_discounted_mean(model, given):
    data = DATA.assign(time=np.ceil(12 * DATA["time"]))
    res = model.from_formula("Surv(time, status) ~ stage", data).fit()
    new, edges = data[:3], np.linspace(0, 360, 7201)
    weights = -np.diff(1.1 ** (-edges / 12)) * 12 / np.log(1.1)
    wanted = res.predict(new, "survival", edges[1:] - 0.025, given) @ weights
    asked = {"which": "rmst", "times": 360, "given": given, "discount": 0.1, "unit": "months"}
    table = res.get_prediction(new, **asked).summary_frame()
    assert_allclose(table["predicted"], wanted, rtol=1e-5)
    assert table.columns.name == "rmst, discounted at 10% a year"
    assert (table["ci_lower"] < table["predicted"]).all() and table[
        "ci_upper"
    ].max() < weights.sum()
    assert_allclose(
        res.get_margeff(None, data=new, **asked).summary_frame()["predicted"],
        wanted.mean(),
        rtol=1e-5,
    )
    if model is not cm.NonparametricCure:
        assert_allclose(
            np.std(res.get_prediction(new, **asked).draws(300), axis=0), table["se"], rtol=0.15
        )


def test_discounts_from_each_rows_own_time_and_over_many_steps(monkeypatch):
    with pytest.warns(cm.CureWarning, match="plateau"):
        res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ stage", DATA).fit()
    new, asked = DATA[:2].assign(since=[0.0, 12.0]), {"discount": 0.2, "unit": "years"}
    each = [
        res.predict(new[i : i + 1], "rmst", g + 1, g, **asked).iloc[0, 0]
        for i, g in enumerate([0, 12])
    ]
    mean = res.get_margeff(None, "rmst", data=new, given="since", horizon=1, **asked)
    value, _, lower, upper = mean.summary_frame().iloc[0]
    assert lower < value < upper and value == pytest.approx(np.mean(each))
    exact = res.predict(new, "rmst", [3, 30], **asked)
    monkeypatch.setattr(areas, "MOST_EXACT_STEPS", 10)
    assert_allclose(res.predict(new, "rmst", [3, 30], **asked), exact, rtol=1e-7)
    with pytest.raises(ValueError, match="Add unit='years'"):
        res.predict(new, "rmst", 5, discount=0.035)


def test_a_fit_that_knows_its_unit():
    res = fit(DATA, ALONE, cohort())
    assert_allclose(
        res.overall().predict({}, "rmst", 30, discount=0.035),
        res.predict({}, "life_expectancy", 30, discount=0.035, unit="years"),
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="in years, not months"):
        res.overall().predict({}, "rmst", 30, discount=0.035, unit="months")
