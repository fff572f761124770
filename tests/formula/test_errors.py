"""Bad input gets a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import curemodels as cm
from tests import common

stray = np.arange(len(common.small_colon()))


def first(column, value):
    return lambda d: d.assign(**{column: [value, *d[column][1:]]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(status=0), "no events.*'status'"),
        (lambda d: d.assign(status=1), "no censoring.*'status'"),
        (first("time", -1), "'time' is negative"),
        (first("time", np.inf), "'time' is infinite"),
        (first("time", "lost"), "'time'.*'lost'"),
        (lambda d: d.assign(status=d["status"] + 1), r"holds 1, 2.*Surv\(time, status == "),
        (first("status", 2), r"holds 0, 1, 2.*Surv\(time, status == "),
        (first("status", 0.5), "holds 0, 0.5, 1"),
        (
            lambda d: d.assign(status=np.where(d["status"], "dead", "alive")),
            "'alive', 'dead'.*status == ",
        ),
        (lambda d: d.assign(time=d["status"], status=d["time"]), r"swapped.*Surv\(status, time\)"),
        (first("age", "<5"), "'age'.*'<5'.*to_numeric"),
        (first("age", "unknown"), "'age'.*'unknown'"),
        (first("age", "1,234"), "'age'.*'1,234'.*ambiguous"),
        (first("age", np.inf), "age is infinite"),
        (lambda d: d.assign(age=pd.to_datetime(d["age"], unit="D")), "age holds dates"),
        (lambda d: d.assign(age=pd.to_datetime(d["age"], unit="D").astype(str)), "age holds dates"),
        (lambda d: d.assign(time=pd.to_datetime(d["time"], unit="D")), r"Surv\(end - start"),
        (lambda d: d.assign(age=7), "age is constant"),
        (lambda d: d.assign(rx="Obs"), "rx is constant"),
        (
            lambda d: d.rename(columns={"age": "Age"}),
            "'age' is not in the data. Did you mean 'Age'",
        ),
        (lambda d: d.rename(columns={"sex": "age"}), "2 columns named 'age'"),
        (lambda d: d.set_index("age"), "reset_index"),
        (lambda d: d.assign(age=np.nan), "No rows are left.*'age'"),
        (lambda d: d[:0], "No rows are left"),
        (lambda d: d.assign(rx=d["id"].map("P{}".format)), "rx has 296 levels"),
        (lambda d: d.to_numpy(), "must be a pandas or polars DataFrame"),
    ],
)
@pytest.mark.parametrize("kind", [cm.CoxMixtureCure, cm.PromotionTimeCure])
def test_bad_data(small, kind, change, message):
    with pytest.raises(cm.CureDataError, match=message):
        kind.from_formula(common.FORMULA, change(small))


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_collinear_columns_are_named(small, kind):
    data = small.assign(node4=3 * (small["rx"] == "Obs"))
    with pytest.raises(cm.CureDataError, match=r"node4 is collinear with rx\[T.Obs\]") as caught:
        common.fit(kind, data, "age | rx + node4")
    assert ("fit_regularized" in str(caught.value)) == (kind != "AdditiveMixtureCure")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ age | rx | sex", "2 bars"),
        ("Surv(time, status) ~ age |", "blank"),
        ("Surv(time, status) ~ age | 0", "incidence part is empty"),
        ("time ~ age", "left side must be Surv"),
        ("Surv(time, status)", "exactly one ~"),
        ("Surv(time) ~ age", r"takes \(time, event\)"),
        ("Surv(time, status, kind='x') ~ age", "no more"),
        ("Surv(time, status, type='left') ~ age", "type must be"),
        ("Surv(time, status) ~ log(age", "not closed"),
        ("Surv(time, status) ~ age at entry", "backticks"),
        ("Surv(time, status) ~ node5", "Did you mean 'node"),
        ("Surv(time, status) ~ stray", "'stray' is not in the data"),
        ("Surv(time, status) ~ I(age * stray)", "'stray' is not in the data"),
        ("Surv(time, status) ~ type", "'type' is not in the data"),
        ("Surv(time, status) ~ spline(age)", "function 'spline'"),
        ("Surv(time, status) ~ np.log(sex)", r"np.log\(sex\) is infinite.*'sex' is 0"),
        ("Surv(time, status) ~ np.log(rx)", "'rx' holds labels"),
        ("Surv(time, status) ~ C(rx, Treatment('none'))", "Cannot code"),
        ("Surv(time, status) ~ C(id % 50):C(id % 49):C(id % 47)", "limit is 2,000 columns"),
        ("Surv(time, time + 1, type='interval') ~ age", "There is no censoring"),
        ("Surv(time, status, type='mixed') ~ age", "three-status data. Use NonparametricCure"),
    ],
)
def test_bad_formulas(small, formula, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.CoxMixtureCure.from_formula(formula, small)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-np.ones(296), "not negative"), ([1, 2], "2 values"), ("wt", "'wt' is not in")],
)
def test_bad_weights(small, weights, message):
    with pytest.raises(cm.CureDataError, match=message):
        common.build("CoxMixtureCure", small, weights=weights)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (first("rx", "New"), "rx has the level 'New'"),
        (first("age", "old"), "'age'.*'old'"),
        (lambda d: d.drop(columns="rx"), "'rx' is not in"),
    ],
)
def test_bad_rows_to_predict(small, change, message):
    with pytest.raises(cm.CureDataError, match=message):
        common.fitted("CoxMixtureCure").predict(change(small), "survival", 100)


def test_unknown_keywords_and_options(name):
    with pytest.raises(TypeError, match="lnik"):
        common.build(name, lnik="logit")
    model = common.build(name)
    with pytest.raises(TypeError, match="verbose"):
        model.fit(verbose=0)
    with pytest.raises(TypeError, match="nreps"):
        model.fit(cov_type="bootstrap", cov_kwds={"nreps": 5})
    for wrong in (
        {"method": "simplex"},
        {"cov_type": "HC3"},
        {"maxiter": -1},
        {"start_params": [0] * 30},
    ):
        with pytest.raises(ValueError, match=r"must be|Give \d+ finite"):
            model.fit(**wrong)


@pytest.mark.parametrize("kind", ["mixture", "standard"])
def test_blank_event_dates_need_a_cutoff(kind):
    rng = np.random.default_rng(0)
    signup = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 200), "D")
    purchase = signup + pd.to_timedelta(rng.integers(1, 90, 200), "D")
    data = pd.DataFrame({"signup": signup, "purchase": purchase.where(rng.random(200) < 0.5)})
    data["cutoff"] = pd.Timestamp("2022-01-01")
    formula = "Surv({} - signup, purchase.notna()) ~ 1"
    with pytest.raises(cm.CureDataError, match=r"purchase\.fillna\(cutoff\)"):
        cm.ParametricCure.from_formula(formula.format("purchase"), data, kind=kind)
    mended = formula.format("purchase.fillna(cutoff)")
    assert len(cm.ParametricCure.from_formula(mended, data, kind=kind).endog) == 200
