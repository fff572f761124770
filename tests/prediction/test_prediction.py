import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import curemodels as cm
from tests import common

REQUESTS = [
    ("cure", {}),
    *((which, {"times": common.TIMES}) for which in ("survival", "latency", "cumhaz", "rmst")),
    ("quantile", {"q": [0.25, 0.5]}),
    ("time_to_cure", {"q": 0.8}),
]


def test_predictions_agree_with_each_other(name, small):
    res, rows, times = common.fitted(name), small[:6], common.TIMES

    def predict(which, *args, **options):
        return res.predict(rows, which, *args, **options).to_numpy().reshape(len(rows), -1)

    cure, survival, entered = predict("cure"), predict("survival", times), predict("survival", 200)
    assert_allclose(survival, cure + (1 - cure) * predict("latency", times))
    assert_allclose(predict("cumhaz", times), -np.log(survival))
    assert_allclose(predict("survival", [0, np.inf]), np.hstack([np.ones_like(cure), cure]))
    assert_allclose(predict("cure", given=200), cure / entered)
    assert_allclose(
        predict("survival", [100, *times], given=200), np.hstack([entered, survival]) / entered
    )
    assert_allclose(
        predict("latency", times, given=200), predict("latency", times) / predict("latency", 200)
    )
    for given in (None, 200):
        area = predict("survival", np.arange(0.25, 1500, 0.5), given=given).sum(axis=1) / 2
        assert_allclose(predict("rmst", 1500, given=given)[:, 0], area, rtol=1e-5)
        for i, time in enumerate(predict("quantile", q=0.3, given=given)[:, 0]):
            before, after = predict("latency", [time - 0.01, time + 0.01], given=given)[i]
            assert before > 0.7 >= after
    for i, time in enumerate(predict("time_to_cure", q=0.9)[:, 0]):
        before, after = cure[i] / predict("survival", [time - 0.01, time + 0.01])[i]
        assert before < 0.9 <= after
    assert (predict("time_to_cure", q=0.01) == 0).all()


@pytest.mark.parametrize("given", [None, 200])
@pytest.mark.parametrize(("which", "options"), REQUESTS)
def test_intervals_hold_the_prediction(name, small, which, options, given):
    res = common.fitted(name)
    found = res.get_prediction(small[:6], which, given=given, **options)
    table, narrow = found.summary_frame(), found.summary_frame(0.5)
    assert list(table) == ["predicted", "se", "ci_lower", "ci_upper"]
    assert_allclose(
        table["predicted"], res.predict(small[:6], which, given=given, **options).to_numpy().ravel()
    )
    assert np.isfinite(table).all(axis=None)
    assert (table["ci_lower"] >= 0).all() and (table["ci_lower"] <= narrow["ci_lower"]).all()
    assert (narrow["ci_upper"] <= table["ci_upper"]).all()
    if res.cov_type != "bootstrap":  # percentile intervals need not hold the estimate
        assert table["predicted"].between(table["ci_lower"], table["ci_upper"]).all()
    if which in ("cure", "survival", "latency"):
        assert (table["ci_upper"] <= 1).all()


def test_rows_keep_their_places(name, small):
    rows = small[:4].set_axis(["a", "a", "b", "a"]).assign(age=[50, np.nan, 60, 70])
    res = common.fitted(name)
    found = res.predict(rows)
    assert found.index.equals(rows.index)
    assert_allclose(found, [res.predict(rows[i : i + 1]).item() for i in range(4)])
    assert found.isna().tolist() == [False, True, False, False]
    table = res.get_prediction(rows, "survival", common.TIMES).summary_frame()
    assert table.index.tolist() == [(label, time) for label in rows.index for time in common.TIMES]
    assert table.isna().all(axis=1).tolist() == np.repeat(found.isna(), 2).tolist()
    assert res.get_prediction(rows[:0]).summary_frame().shape == (0, 4)


def test_cure_needs_only_the_incidence_columns(small):
    res = common.fitted("CoxMixtureCure")
    assert_allclose(res.predict(small[["rx", "node4"]]), res.predict())
    with pytest.raises(cm.CureDataError, match="'age'"):
        res.predict(small[["rx", "node4"]], given=100)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"which": "risk"}, "which must be"),
        ({"which": "survival"}, "needs times"),
        ({"times": 5}, "takes no times"),
        ({"q": 0.5}, "takes no q"),
        ({"which": "quantile", "q": 50}, "between 0 and 1"),
        ({"which": "survival", "times": -1}, "negative"),
        ({"which": "survival", "times": [1, np.nan]}, "missing"),
        ({"given": [1, 2]}, "2 values but the data has"),
        ({"which": "hazard", "times": 5}, "ParametricCure"),
    ],
)
def test_bad_requests(request_, message):
    with pytest.raises(ValueError, match=message):
        common.fitted("CoxMixtureCure").predict(**request_)


@pytest.mark.filterwarnings("ignore:.*outside the data")
def test_margins_are_means_over_the_sample(name, small):
    res, variable = common.fitted(name), "node4"
    if name == "SingleIndexCure":
        variable = "sex"
        with pytest.warns(cm.CureWarning, match="2 rows are left out of the averages"):
            res.get_margeff(variable)
        small = small[res.predict(small.assign(sex=1 - small["sex"])).notna()]
    table = res.get_margeff(variable, "survival", common.TIMES).summary_frame()
    means = [
        res.predict(small.assign(**{variable: v}), "survival", common.TIMES).mean() for v in (0, 1)
    ]
    assert table.index.tolist() == [(label, t) for label in (0, 1, "1 - 0") for t in common.TIMES]
    assert_allclose(table["predicted"], np.ravel([*means, means[1] - means[0]]))
    assert (table["ci_lower"] < table["ci_upper"]).all()


def test_margins_of_independent_groups(small):
    res = common.fit("NonparametricCure", small, "C(rx, levels=['Obs', 'Lev', 'Lev+5FU'])")
    table, each = res.get_margeff("rx").summary_frame(), res.get_prediction({"rx": ["Obs", "Lev"]})
    assert table.index[3] == "Lev - Obs"
    assert_allclose(table[:2], each.summary_frame())
    assert_allclose(table["se"].iloc[3], np.hypot(*each.se))
    with pytest.raises(cm.CureDataError, match="values="):
        common.fitted("CoxMixtureCure").get_margeff("age")


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_baseline_is_the_curve_at_zero(kind):
    res = common.fit(kind, terms="node4 | node4")
    baseline, zero = res.baseline(common.TIMES), {"node4": 0}
    if kind == "PromotionTimeCure":
        expected = res.predict(zero, "cumhaz", common.TIMES) / -np.log(res.predict(zero).item())
    elif kind == "OddsMixtureCure":
        expected = 1 / res.predict(zero, "latency", common.TIMES) - 1
    else:
        expected = -np.log(res.predict(zero, "latency", common.TIMES))
    # The additive model predicts from the running peak of its baseline.
    assert_allclose(
        baseline["estimate"], expected.iloc[0], rtol=0.02 if kind == "AdditiveMixtureCure" else 1e-9
    )
    assert (
        baseline["estimate"]
        .between(baseline["ci_lower"], baseline["ci_upper"], inclusive="neither")
        .all()
    )
    if kind != "ParametricCure":
        assert_frame_equal(res.baseline().iloc[:5], res.baseline(res.baseline().index[:5]))


def test_a_baseline_far_from_the_data_warns(small):
    with pytest.warns(cm.CureWarning, match="centre them"):
        common.fit("CoxMixtureCure", small.assign(age=small["age"] + 1e7)).baseline()
