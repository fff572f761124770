"""The single index, and the curve of censoring."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common


def test_the_index_is_the_terms_times_the_coefficients(small):
    res, terms = common.fitted("SingleIndexCure"), small[["nodes", "age", "sex"]].to_numpy()
    assert_allclose(res.predict(which="index"), terms @ res.params)
    found = res.get_prediction(small[:3], "index")
    assert_allclose(found.se**2, np.diag(terms[:3] @ res.cov_params().to_numpy() @ terms[:3].T))
    assert_allclose(found.draws(2000).std(), found.se, rtol=0.1)
    with pytest.raises(ValueError, match="no index"):
        common.fitted("CoxMixtureCure").predict(which="index")


@pytest.mark.filterwarnings("ignore:.*predictions are NaN")
def test_cure_is_drawn_against_the_index():
    res = common.fitted("SingleIndexCure")
    x, y = res.plot_cure("index").axes[0].lines[0].get_data()
    assert_allclose(x[[0, -1]], res.predict(which="index").agg(["min", "max"]))
    assert_allclose(y, res.predict({"nodes": x, "age": 0 * x, "sex": 0 * x}))


@pytest.mark.parametrize("model", [cm.NonparametricCure, cm.KernelMixtureCure])
def test_censoring_in_exact_groups_is_the_reverse_kaplan_meier_curve(model):
    data = common.trial(300, 0, follow_up=(0.5, 12))
    res = model.from_formula("Surv(time, status) ~ arm", data).fit(cov_type="robust")
    found = res.get_prediction({"arm": [1]}, "censoring", [3, 8]).summary_frame()
    rows = data[data["arm"] == 1].sort_values("time")
    at_risk, lost = np.arange(len(rows), 0, -1.0), ~rows["status"].to_numpy()
    for time, (value, se) in zip([3, 8], found[["predicted", "se"]].to_numpy(), strict=True):
        n = at_risk[lost & (rows["time"] <= time)]
        assert_allclose([value, se], np.prod(1 - 1 / n) * np.sqrt([1, np.sum(1 / (n * (n - 1)))]))
    later = res.predict({"arm": [1]}, "censoring", 8, given=3)
    assert_allclose(later, found["predicted"].iloc[1] / found["predicted"].iloc[0])


def test_censoring_follows_a_covariate():
    rng = np.random.default_rng(0)
    x, onset = (
        rng.uniform(0, 1, 4000),
        np.where(rng.random(4000) < 0.5, rng.exponential(size=4000), np.inf),
    )
    end = rng.exponential(4 + 8 * x)
    data = {"time": np.minimum(onset, end), "status": onset < end, "x": x}
    res = cm.NonparametricCure.from_formula("Surv(time, status) ~ x", data, bandwidth=0.2).fit()
    found = res.get_prediction({"x": [0.25, 0.75]}, "censoring", 4)
    assert (abs(found.predicted - np.exp(-4 / np.array([6, 10]))) < 3 * found.se).all()


@pytest.mark.parametrize(
    "draw",
    [
        lambda res: res.plot_survival({"arm": [0]}, which="censoring"),
        lambda res: res.plot_survival(by="arm", which="censoring", times=11),
        lambda res: cm.plot_compare(res, by="arm", which="censoring"),
    ],
)
def test_censoring_is_drawn_at_its_own_steps(draw):
    data = common.trial(200, 0, follow_up=(0.5, 12))
    res = cm.NonparametricCure.from_formula("Surv(time, status) ~ arm", data).fit()
    x, y = draw(res).axes[0].lines[0].get_data()
    times = np.linspace(0.1, 11, 300)
    drawn = y[np.searchsorted(x, times, "right") - 1]
    # Thinning may skip one step, of about a hundredth.
    assert_allclose(drawn, res.predict({"arm": [0]}, "censoring", times).iloc[0], atol=0.03)


@pytest.mark.filterwarnings("ignore:.*(plateau|follow-up)")  # an event is put at the very end
@pytest.mark.parametrize("model", [cm.NonparametricCure, cm.KernelMixtureCure])
def test_censoring_at_zero_has_clopper_and_pearsons_limit(model):
    data = common.trial(200, 0, follow_up=(20, 30))
    data.loc[~data["status"], "time"] = 20.0
    data.loc[data.index[data["status"] & (data["arm"] == 1)][0], "time"] = 20.0  # leaves first
    res = model.from_formula("Surv(time, status) ~ arm", data).fit(cov_type="robust")
    found = res.get_prediction({"arm": [1]}, "censoring", [21]).summary_frame().iloc[0]
    count = (~data["status"] & (data["arm"] == 1)).sum()
    assert_allclose(found[["predicted", "ci_lower", "ci_upper"]], [0, 0, 1 - 0.025 ** (1 / count)])
