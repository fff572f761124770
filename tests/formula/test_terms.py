import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import curemodels as cm
from tests import common


def build(terms, data, **options):
    return cm.CoxMixtureCure.from_formula(
        f"Surv(time, status) ~ {terms}", data, eval_env=1, **options
    )


@pytest.mark.parametrize(
    "terms",
    [
        "rx * sex + C(extent)",
        "rx:C(sex) + rx:age",
        "bs(age, df=4):C(sex) + center(nodes)",
        "C(rx, Treatment('Obs')) + C(differ, Sum) + standardize(age)",
        "cr(age, df=3, constraints='center') + Q('nodes') + I((sex == 1) | (surg == 1))",
        "C(rx, levels=['Obs', 'Lev', 'Lev+5FU']) + np.log(age) + center(center(nodes) ** 2)",
        "0 + rx + age",
    ],
)
def test_designs_are_patsys(small, terms):
    model = build(f"1 | {terms}", small)
    expected = patsy.dmatrix(terms, small.astype({"rx": object}))
    assert model.exog_names == [f"incidence_{c}" for c in expected.design_info.column_names]
    assert_allclose(model.exog_incidence, expected, atol=1e-12)


def test_the_bar_and_its_absence(small):
    assert build("age", small).exog_names == ["incidence_Intercept", "incidence_age", "latency_age"]
    assert build("0 + rx | 1", small).exog_names[1:] == [
        "latency_rx[T.Lev+5FU]",
        "latency_rx[T.Obs]",
    ]
    assert common.build("PromotionTimeCure", small, "age").exog_names[-1] == "incidence_age"
    assert (
        "latency_age"
        not in common.build("ParametricCure", small, "age", kind="promotion").exog_names
    )


def test_callers_functions_and_constants(small):
    knot = 60  # noqa: F841 - the formula reads it

    def above(x, limit):
        return np.maximum(x - limit, 0)

    res = build("above(age, knot) | rx", small).fit()
    plain = build("over | rx", small.assign(over=above(small["age"], 60))).fit()
    assert_allclose(res.params, plain.params)
    assert_allclose(res.predict(small, "latency", 500), plain.predict(None, "latency", 500))


def test_transforms_remember_the_fit(small):
    res = build("center(age) | bs(age, df=3) + rx", small).fit()
    assert_allclose(res.predict(small[:1], "survival", 500), res.predict(None, "survival", 500)[:1])
    with pytest.raises(cm.CureDataError, match="outside the range"):
        res.predict(small.assign(age=200))


def test_rows_are_dropped_jointly(colon):
    res = build("center(nodes) | I(differ > 2)", colon).fit()
    complete = colon.dropna()
    assert_series_equal(res.params, build("center(nodes) | I(differ > 2)", complete).fit().params)
    assert res.predict().index.equals(complete.index)
    assert f"Rows dropped: {len(colon) - len(complete)}" in " ".join(str(res.summary()).split())
    with pytest.raises(cm.CureDataError, match="'nodes' \\(18 rows\\)"):
        build("nodes", colon, missing="raise")


def test_a_missing_status_is_not_read_as_censored(small):
    data = small.assign(status=small["status"].where(small.index != 0))
    model = cm.CoxMixtureCure.from_formula("Surv(time, status == 1) ~ age", data)
    assert model.nobs == len(small) - 1


def test_subsets(small):
    mask = small["rx"] != "Lev"
    expected = build("age | rx", small[mask]).fit().params
    for subset in (mask, mask.to_numpy(), mask[::-1], small.index[mask], "rx != 'Lev'"):
        assert_series_equal(
            build("age | rx", small.astype({"rx": "category"}), subset=subset).fit().params,
            expected,
        )


def test_weights_follow_their_labels(small):
    weights = 1 + small["id"] % 4
    expected = build("age", small.assign(w=weights), weights="w").fit().params
    for given in (weights, weights[::-1], weights.to_list()):
        assert_series_equal(build("age", small, weights=given).fit().params, expected)
    zeros = build("age", small, weights=small["sex"]).fit()
    assert_allclose(zeros.params, build("age", small[small["sex"] == 1]).fit().params)


def test_arrays_equal_the_formula(small, name):
    terms = "nodes + age" if name in common.KERNELS else "age | nodes"
    expected = common.build(name, small, terms).fit(cov_type=None)
    arrays = (
        (small[["nodes", "age"]].to_numpy(), None)
        if name in common.KERNELS
        else (small["age"].to_numpy(), np.column_stack([np.ones(len(small)), small["nodes"]]))
    )
    res = getattr(cm, name)(cm.Surv(small["time"], small["status"]), *arrays).fit(cov_type=None)
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(arrays, "survival", 500), expected.predict(small, "survival", 500))
    assert_allclose(res.score((res.model.endog, *arrays)), expected.score())


def test_array_frames_lend_their_names_and_gain_an_intercept(small):
    res = cm.CoxMixtureCure(
        cm.Surv(small["time"], small["status"]), small[["age"]], small[["sex"]]
    ).fit()
    assert_series_equal(res.params, build("age | sex", small).fit().params)
    assert_allclose(res.predict(small), res.predict())


def test_integer_powers_do_not_overflow(small):
    res = build("1 | I(big ** 3)", small.assign(big=small["age"] * 10**6)).fit()
    assert_allclose(res.predict(), build("1 | I(age ** 3)", small).fit().predict())


@pytest.mark.parametrize(
    "column",
    [
        "age at entry",
        "âge",
        "возраст",
        "年龄",
        "age.years",
        "a|b~c",
        "C",
        "I",
        "Surv",
        "Q",
        "class",
    ],
)
def test_awkward_column_names(small, column):
    data = small.rename(columns={"age": column})
    spellings = [f"`{column}`", f'Q("{column}")'] + [column] * (
        column.replace(".", "").isidentifier() and column != "class"
    )
    for written in spellings:
        res = build(f"{written} | C(rx) + I(node4 > 0)", data).fit()
        assert_allclose(res.params, common.fitted("CoxMixtureCure").params)
        assert res.predict(data).notna().all()


def test_rounding_does_not_break_ties(small):
    noisy = small.assign(time=small["time"] * (1 + 1e-13 * np.sin(np.arange(len(small)))))
    assert_allclose(build("age", noisy).fit().llf, build("age", small).fit().llf, rtol=1e-12)


def test_durations_and_dates_are_days(small):
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(small["id"], unit="D")
    length = pd.to_timedelta(small["time"], unit="D")
    expected = common.fitted("ParametricCure")
    for response, data in (
        ("length", {"length": length}),
        ("end - start", {"start": start, "end": start + length}),
        ("end - start", {"start": start.dt.date, "end": (start + length).dt.date}),
    ):
        res = cm.ParametricCure.from_formula(
            f"Surv({response}, status) ~ age | rx + node4", small.assign(**data)
        ).fit()
        assert_allclose(res.params, expected.params)
        assert "Time unit: days" in " ".join(str(res.summary()).split())
    assert_allclose(
        res.predict(small, "survival", [pd.Timedelta(weeks=10)]),
        expected.predict(small, "survival", 70),
    )
