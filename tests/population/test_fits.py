import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests.population.helpers import (
    FORMULA,
    RATES,
    TABLE,
    constant,
    fit,
    fitted,
    hazard_met,
    patients,
    rate_at,
)

FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
SPLINES = [cm.Spline(2, scale=s) for s in ("hazard", "odds", "normal", "time", "bounded")]
# The models here need not suit the data.
unsuited = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")


def assert_same(one, other):
    assert one.converged
    assert_allclose(one.params, other.params, atol=1e-6)
    assert_allclose(one.bse, other.bse, rtol=1e-5)
    assert one.llf == pytest.approx(other.llf)


def with_hazards(data):
    return data.assign(rate=[rate_at(row, row.time) for row in data.itertuples()])


DATA = with_hazards(patients())


def test_the_simulated_registry_is_recovered():
    data = patients(20_000)
    res, truth = fit(data), pd.Series(data.attrs["params"])
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80


@unsuited
def test_a_table_of_zeros_gives_the_ordinary_fit():
    res, plain = fit(background=constant(0)), cm.ParametricCure.from_formula(FORMULA, DATA).fit()
    assert_same(res, plain)
    assert_allclose(res.predict(DATA[:3], "overall", 4), plain.predict(DATA[:3], "survival", 4))
    assert_allclose(res.predict(DATA[:3], "life_expectancy", 9), plain.predict(DATA[:3], "rmst", 9))
    assert_allclose(res.residuals(), plain.residuals(), atol=1e-6)


def test_a_constant_table_gives_the_fit_of_a_constant_column():
    assert_same(fit(background=constant(0.03)), fit(DATA.assign(rate=0.03), background="rate"))


@unsuited
@pytest.mark.parametrize(
    ("dist", "kind"),
    [
        (dist, kind)
        for dist in FAMILIES + SPLINES
        for kind in ("mixture", "promotion", "standard")
        if (dist, kind) != (SPLINES[-1], "standard")
    ],
    ids=lambda value: getattr(value, "scale", value),
)
def test_every_model_meets_the_hazard_at_exit_and_integrates(dist, kind):
    res = fit(DATA, dist=dist, kind=kind)
    column = cm.ParametricCure.from_formula(FORMULA, DATA, background="rate", dist=dist, kind=kind)
    assert res.converged
    assert res.llf == pytest.approx(column.loglike(res.params))
    times = np.linspace(0, 10, 2001)[1::2] ** 2
    expected = np.exp(-hazard_met(DATA.iloc[1], times))
    overall = expected * res.predict(DATA[1:2], "survival", times).to_numpy()[0]
    area = overall @ (0.02 * np.sqrt(times))
    assert res.predict(DATA[1:2], "life_expectancy").item() == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("unit", "year"), [("months", 12), ("weeks", 365.25 / 7), ("days", 365.25)]
)
def test_the_unit_of_time_does_not_matter(unit, year):
    res = fit(DATA.assign(time=DATA["time"] * year), background=TABLE.match(unit=unit))
    assert_allclose(res.predict(), fitted().predict(), rtol=1e-6)
    for which in ("life_expectancy", "years_lost"):
        ours, theirs = (
            one.get_prediction(DATA[:2], which, given=2 * k, discount=0.035).summary_frame() / k
            for one, k in ((res, year), (fitted(), 1))
        )
        assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates,
        lambda dates: dates.dt.tz_localize("UTC"),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
    ],
)
def test_dates_are_decimal_years(form):
    dates = pd.Series(pd.Timestamp("2000-01-01") + pd.to_timedelta(9 * DATA.index, "D"))
    years = dates.dt.year + (dates.dt.day_of_year - 1) / (365 + dates.dt.is_leap_year)
    dated, decimal = DATA.assign(year=form(dates)), DATA.assign(year=years)
    res, other = fit(dated), fit(decimal)
    assert_same(res, other)
    assert_allclose(
        res.predict(dated[:50], "expected", 7), other.predict(decimal[:50], "expected", 7)
    )


def test_ages_and_dates_stay_those_of_time_zero_under_delayed_entry():
    data = DATA.assign(entry=DATA.index % 3 / 2).query("time > entry")
    formula = "Surv(entry, time, status) ~ stage"
    res = fit(data, formula)
    assert_same(res, fit(data, formula, "rate"))
    row = data.query("entry > 0")[:1]
    span = row[["entry", "time"]].to_numpy()[0]
    met = hazard_met(row.iloc[0], span) + res.predict(row, "cumhaz", span).to_numpy()[0]
    assert res.residuals("cox_snell")[row.index[0]] == pytest.approx(met[1] - met[0])


def test_intervals_have_the_likelihood_of_survival_from_all_causes():
    died = DATA["status"] == 1
    data = DATA.assign(
        left=DATA["time"].mask(died, np.floor(DATA["time"])),
        right=np.ceil(DATA["time"]).where(died, np.inf),
    )
    res = fit(data, "Surv(left, right, type='interval') ~ stage")
    times = np.unique(data["left"].tolist() + list(range(21)))
    overall, expected = (res.predict(data, w, times).to_numpy() for w in ("overall", "expected"))
    rows, left = np.arange(len(data)), np.searchsorted(times, data["left"])
    right = np.searchsorted(times, data["right"].where(died, 0))
    chance = (overall[rows, left] - died * overall[rows, right]) / expected[rows, left]
    assert res.llf == pytest.approx(np.log(chance).sum())


def test_matching_columns_count_among_the_models():
    data = DATA.rename(columns={"sex": "gender"})
    data.loc[0, "age"], data.loc[1, "year"], data.loc[2, "gender"] = np.nan, np.nan, None
    res = fit(data, background=TABLE.match(by={"sex": "gender"}))
    assert_same(res, fit(DATA[3:]))
    assert res.predict(data[:4], "years_lost").isna().tolist() == [True, True, True, False]
    assert res.predict({"stage": ["local"]}, "survival", 5).notna().all(axis=None)
    with pytest.raises(cm.CureDataError, match="'gender'"):
        res.predict(DATA[:4], "overall", 5)
    with pytest.raises(cm.CureDataError, match=r"'gender'.*'F'"):
        res.predict(data[3:4].assign(gender="F"), "overall", 5)
    with pytest.raises(cm.CureDataError, match="'age'"):
        fit(DATA.assign(age=data["age"]), missing="raise")


@pytest.mark.parametrize("remove_data", [False, True])
def test_the_table_is_saved_with_the_fit(tmp_path, remove_data):
    fitted().save(tmp_path / "fit", remove_data=remove_data)
    loaded = cm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fitted().summary())
    ours, theirs = (r.get_prediction(DATA[:3], "years_lost") for r in (loaded, fitted()))
    assert_allclose(ours.summary_frame(), theirs.summary_frame())
    if not remove_data:
        assert_allclose(loaded.residuals(), fitted().residuals())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sex": DATA["sex"].str[0].str.upper()}, "'sex' has 'M', 'F'.*'female'"),
        ({"age": DATA["age"] * 365.25}, "'age'.*days"),
        ({"age": pd.Timestamp("1950-01-01")}, "'age' holds dates"),
        ({"year": DATA["year"] - 2000}, "'year' must hold datetimes or decimal years"),
        ({"year": "03/04/2005"}, "'year'.*dayfirst"),
        ({"time": pd.to_timedelta(DATA["time"] * 365, "D")}, "'time' is in days.*unit='days'"),
    ],
)
def test_mistakes_in_the_data(change, message):
    with pytest.raises(cm.CureDataError, match=message):
        fit(DATA.assign(**change))


def test_mistakes_in_a_call():
    with pytest.raises(cm.CureDataError, match=r"LifeTable\(\.\.\.\)\.match"):
        fit(background=TABLE)
    with pytest.raises(cm.CureDataError, match="names of columns"):
        TABLE.match(age=DATA["age"])
    with pytest.raises(cm.CureDataError, match="date="):
        TABLE.match(date=None)
    with pytest.raises(cm.CureDataError, match="no 'gender'"):
        TABLE.match(by={"gender": "sex"})
    with pytest.raises(ValueError, match="unit"):
        TABLE.match(unit="hours")
    with pytest.raises(ValueError, match="discount"):
        fitted().predict(DATA[:1], "years_lost", discount=3.5)


@pytest.mark.parametrize("call", [fit, cm.net_survival, cm.check_follow_up])
@pytest.mark.parametrize(
    ("data", "background", "message"),
    [
        (DATA.assign(time=12 * DATA["time"]), TABLE.match(), "expects .* deaths.*unit='years'"),
        (DATA, TABLE.match(unit="days"), "longest follow-up is .* days"),
        (DATA, cm.LifeTable(RATES.query("year < 2008"), year="year", by="sex").match(), "beyond"),
    ],
)
def test_signs_of_a_wrong_unit_or_table(call, data, background, message):
    with pytest.warns(cm.CureWarning) as caught:
        call(formula=FORMULA, data=data, background=background)
    assert pd.Series([str(w.message) for w in caught]).str.contains(message).any()
