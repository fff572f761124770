import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm
from tests import common


def fit(data, terms="node4", **options):
    return common.fit("ParametricCure", data, terms, **options)


@pytest.mark.filterwarnings("ignore:The Gompertz shape is negative")
@pytest.mark.parametrize(
    ("dist", "name"),
    [
        *[(dist, "log_shape") for dist in ("weibull", "loglogistic", "gamma")],
        ("lognormal", "log_sigma"),
        ("gompertz", "shape"),
    ],
)
def test_a_group_in_every_part_is_a_fit_to_each_group(dist, name):
    data = common.trial(400, 1)
    data["time"] **= np.where(data["arm"], 0.7, 0.9)
    both = fit(data, "arm", dist=dist, shape="arm")
    first, second = (fit(rows, "1", dist=dist) for _, rows in data.groupby("arm"))
    assert_allclose(both.llf, first.llf + second.llf)
    assert_allclose(both.params[name], first.params[name], atol=1e-5)
    assert_allclose(both.params[f"{name}_arm"], second.params[name] - first.params[name], atol=1e-5)
    assert_allclose(both.bse[f"{name}_arm"], np.hypot(first.bse[name], second.bse[name]), rtol=1e-4)
    for which, times in [("survival", [0.5, 2]), ("hazard", 1), ("rmst", 3), ("quantile", None)]:
        ours, theirs = (r.get_prediction({"arm": [1]}, which, times) for r in (both, second))
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-3)


def test_missing_rows_are_dropped_and_predict_nothing(colon):
    res, complete = (fit(data, shape="nodes") for data in (colon, colon.dropna(subset="nodes")))
    assert res.nobs == colon["nodes"].count() < len(colon)
    assert_allclose(res.summary_frame(), complete.summary_frame())
    found = res.predict(colon, "survival", 500).iloc[:, 0]
    assert found.isna().equals(colon["nodes"].isna())


def test_new_rows_use_the_levels_and_centre_of_the_fit(small):
    res = fit(small, "1", shape="rx + center(age)")
    p = res.params
    log_shape = p["log_shape"] + p["log_shape_rx[T.Obs]"]
    log_shape += p["log_shape_center(age)"] * (80 - small["age"].mean())
    expected = stats.weibull_min.sf(200, np.exp(log_shape), scale=np.exp(p["latency_Intercept"]))
    assert_allclose(res.predict({"rx": ["Obs"], "age": [80]}, "latency", 200), [[expected]])
    with pytest.raises(cm.CureDataError, match="age"):
        res.predict({"rx": ["Obs"]}, "latency", 200)
    with pytest.raises(cm.CureDataError, match="Placebo"):
        res.predict({"rx": ["Placebo"], "age": [80]}, "latency", 200)


def test_margins_of_a_variable_that_is_only_on_the_shape(small):
    res = fit(small, shape="sex")
    table = res.get_margeff("sex", "survival", 200).summary_frame()

    def contrast(params):
        incidence, location = (params[i] + params[i + 1] * small["node4"] for i in (0, 2))
        first, second = (
            stats.logistic.cdf(incidence)
            * stats.weibull_min.sf(200, np.exp(params[4] + params[5] * sex), scale=np.exp(location))
            for sex in (0, 1)
        )
        return np.mean(second - first)

    slope = common.derivative(contrast, res.params, 1e-5)
    expected = contrast(res.params.to_numpy()), np.sqrt(slope @ res.cov_params() @ slope)
    assert_allclose(table.iloc[-1, :2], expected, rtol=1e-5)


def test_tests_of_shape_terms(small):
    res, plain = fit(small, shape="rx"), fit(small)
    names = ["log_shape_rx[T.Lev+5FU]", "log_shape_rx[T.Obs]"]
    wald = res.params[names] @ np.linalg.solve(
        res.cov_params().loc[names, names], res.params[names]
    )
    row = res.wald_test_terms().table.loc["log_shape_rx"]
    assert_allclose(row[["statistic", "df_constraint"]].astype(float), [wald, 2])
    gain = 2 * (res.llf - plain.llf)
    assert_allclose(res.compare_lr_test(plain), [gain, stats.chi2.sf(gain, 2), 2])
    with pytest.raises(cm.CureDataError, match="not nested"):
        res.compare_lr_test(fit(small, shape="age"))


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(small, tmp_path, remove_data):
    res = fit(small, dist="lognormal", shape="rx + center(age)")
    res.save(tmp_path / "fit", remove_data=remove_data)
    loaded = cm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    ours, theirs = (r.get_prediction(small[:3], "survival", 200) for r in (loaded, res))
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dist": "exponential", "shape": "sex"}, "has no shape"),
        ({"shape": "weight"}, "weight"),
        ({"shape": "sex + I(1 - sex)"}, "sex"),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises(cm.CureDataError, match=message):
        fit(small, **options)


def test_arrays_take_no_terms(small):
    with pytest.raises(cm.CureDataError, match="from_formula"):
        cm.ParametricCure(cm.Surv(small["time"], small["status"]), shape="sex")
