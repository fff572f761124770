import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common


def fit(data, terms="node4", **options):
    return common.fit("ParametricCure", data, terms, kind="standard", **options)


def test_exponential_is_events_over_time_at_risk(small):
    res, events = fit(small, "1", dist="exponential"), small["status"].sum()
    mean = small["time"].sum() / events
    assert_allclose([*res.params, *res.bse], [np.log(mean), events**-0.5])
    assert_allclose(res.predict(small[:1], "mean"), mean, rtol=1e-6)
    assert_allclose(res.predict(small[:1], "quantile_all"), mean * np.log(2), rtol=1e-6)


def test_lognormal_without_censoring_is_least_squares(small):
    data = small.query("status == 1")
    res = fit(data, "age + node4", dist="lognormal")
    ols = smf.ols("np.log(time) ~ age + node4", data).fit()
    assert_allclose(res.params, [*ols.params, np.log(ols.ssr / ols.nobs) / 2], atol=1e-7)
    assert_allclose(res.bse[:3], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-6)
    assert_allclose(res.llf, ols.llf - np.log(data["time"]).sum())


def test_nobody_is_cured_and_nothing_warns(small):
    res = fit(small)
    assert (res.get_prediction(small[:3]).summary_frame() == 0).all(axis=None)
    assert (res.posterior_uncured == 1).all()
    assert_allclose(*(res.predict(small, which, common.TIMES) for which in ("survival", "latency")))
    assert "Incidence" not in str(res.summary())


def test_both_sides_of_a_bar_act_on_the_latency(small):
    barred, plain = fit(small, "age + node4 | rx + node4"), fit(small, "rx + age + node4")
    assert_allclose(barred.params.sort_index(), plain.params.sort_index(), atol=1e-7)


def test_comparison_with_a_cure_model(small):
    standard, mixture = fit(small), common.fit("ParametricCure", small, "node4 | 1")
    table = cm.compare(standard, mixture)
    assert list(table["model"]) == ["weibull mixture", "weibull standard"]
    assert_allclose(table.loc[0, ["aic", "cure"]].astype(float), [6 - 2 * standard.llf, 0])
    assert_allclose(mixture.cure_test().statistic, 2 * (mixture.llf - standard.llf))
    with pytest.raises(cm.CureDataError, match="not nested"):  # no cure is on the boundary
        mixture.compare_lr_test(standard)


def test_a_negative_gompertz_shape_levels_off(small):
    with pytest.warns(cm.CureWarning, match="levels off by itself") as caught:
        res = fit(small, "1", dist="gompertz")
    plateau = np.exp(np.exp(res.params["latency_Intercept"]) / res.params["shape"])
    assert f"{plateau:.1%} never have the event" in str(caught[0].message)
    assert_allclose(res.predict(small[:1], "survival", 1e6), plateau)
    assert np.isinf(res.predict(small[:1], "mean")).all()
    assert np.isinf(res.predict(small[:1], "quantile_all", q=1.01 - plateau)).all(axis=None)


def test_refusals(small):
    with pytest.raises(ValueError, match="no link"):
        fit(small, link="probit")
    with pytest.raises(UnsupportedError, match="kind='mixture'"):
        fit(small).cure_test()
