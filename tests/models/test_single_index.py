import copy
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import curemodels as cm
from curemodels.estimation.kernel.features import outcome_features
from curemodels.estimation.kernel.gaussian import gaussian_matrix, gaussian_smoother
from tests import common

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")


def test_linear_time_gaussian_sums():
    index, values = np.random.default_rng(0).normal(size=(2, 200)) * [[5], [1]]
    values = values[:, None]
    assert_allclose(
        gaussian_smoother(index[None])(values), gaussian_matrix(index[None]) @ values, atol=1e-6
    )


@pytest.mark.parametrize("focus", ["outcome", "events"])
@pytest.mark.parametrize("method", ["moments", "least_squares"])
def test_index_is_found_in_any_order_and_units(method, focus):
    data = cm.simulate.single_index(400)
    res, other = (
        common.build("SingleIndexCure", rows, terms, focus=focus).fit(method=method, cov_type=None)
        for rows, terms in (
            (data, "x1 + x2 + x3"),
            (data.assign(x1=-1000 * data["x1"]), "x3 + x2 | x1"),
        )
    )
    assert_allclose(res.params, 1, atol=0.3)
    assert other.params["index_x2"] == 1
    assert_allclose(
        other.params[res.params.index] * [-1000, 1, 1],
        res.params / res.params["index_x2"],
        rtol=1e-5,
    )
    assert_allclose(other.predict(None, "survival", 2), res.predict(None, "survival", 2), atol=1e-5)


def test_stanford():
    res = cm.SingleIndexCure.from_formula(
        "Surv(np.log10(time), status) ~ age + t5", cm.datasets.load_stanford()
    ).fit(cov_type=None)
    assert res.nobs == 157
    assert res.params["index_t5"] == pytest.approx(2.93, abs=0.5)  # Li and Patilea, section VI.2


def test_index_curves_are_berans_with_the_index_known(small):
    res = common.fitted("SingleIndexCure")
    data = small.assign(score=small[["nodes", "age", "sex"]] @ res.params.to_numpy())
    ours = res.get_prediction(data[:5]).summary_frame()
    whole, half = (
        common.fit("NonparametricCure", data, "score", bandwidth=width, kernel="biweight")
        .get_prediction(data[:5])
        .summary_frame()
        for width in res.bandwidth["index"] / np.array([1, 2])
    )
    assert_allclose(ours[["predicted", "se"]], whole[["predicted", "se"]])
    # A cross-validated bandwidth is halved for the limits, which still hold the estimate.
    assert_allclose(ours["ci_lower"], np.minimum(half["ci_lower"], ours["predicted"]))
    assert_allclose(ours["ci_upper"], np.maximum(half["ci_upper"], ours["predicted"]))
    assert "fixed" in str(res.summary())


def two_indices(n):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, n))
    event, limit = (
        (a + c) ** 2 + 3 * np.sin(b - c) + 0.3 * rng.normal(size=n),
        rng.uniform(0, 15, n),
    )
    return pd.DataFrame(
        {"time": np.minimum(event, limit), "status": event < limit, "a": a, "b": b, "c": c}
    )


def test_two_indices_and_the_index_test():
    data = two_indices(400)
    res = common.build("SingleIndexCure", data, "a + b + c", n_indices=2).fit(cov_kwds={"nrep": 5})
    assert list(res.params.index[3:]) == ["index2_a", "index2_b", "index2_c"]
    assert_allclose(res.params, [1, 0, 1, 0, 1, -1], atol=0.25)
    assert res.index_test(99).pvalue > 0.01
    assert (
        common.build("SingleIndexCure", data, "c + a + b").fit(cov_type=None).index_test(99).pvalue
        == 0.01
    )


@pytest.mark.parametrize("options", [{"cov_type": None}, {"cov_kwds": {"nrep": 100}}])
def test_a_first_term_without_signal_warns(options):
    data = cm.simulate.single_index(200).assign(noise=np.random.default_rng(1).normal(size=200))
    with pytest.warns(cm.CureWarning, match="noise, carries little or no signal"):
        common.build("SingleIndexCure", data, "noise + x1 + x2 + x3").fit(**options)


WEAK = "np.log2(nodes) + extent + age"


@pytest.mark.parametrize("method", ["moments", "least_squares"])
def test_errors_of_a_rough_criterion_warn_and_the_remedy_widens_them(colon, method):
    data = colon.query("nodes >= 1")
    model = common.build("SingleIndexCure", data, WEAK, bandwidth=1)
    with pytest.warns(cm.CureWarning, match="signal is weak.*index_extent") as caught:
        res = model.fit(method=method, cov_type="robust")
    assert "The signal is weak" in str(res.summary())
    assert "fit(method='likelihood')" in str(caught[0].message)
    width = float(re.search(r"index_bandwidth=([\d.]+),", str(caught[0].message))[1])
    smooth = common.build("SingleIndexCure", data, WEAK, bandwidth=1, index_bandwidth=width)
    wider = smooth.fit(method=method, cov_type="robust")
    assert wider.bse["index_extent"] > 2 * res.bse["index_extent"]


def test_a_later_bootstrap_is_checked_too(colon):
    model = common.build("SingleIndexCure", colon.query("nodes >= 1"), WEAK, bandwidth=1)
    res = model.fit(method="least_squares", cov_type=None)
    with pytest.warns(cm.CureWarning, match="signal is weak"):
        assert "The signal is weak" in str(res.bootstrap(200).summary())


def test_the_intervals_that_warn_are_those_that_miss_and_the_remedy_covers():
    def study(seed, **options):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "c"])
        uncured = rng.logistic(size=400) < 0.5 + 1.5 * data.sum(axis=1) / np.sqrt(3)
        onset, end = np.where(uncured, rng.exponential(size=400), np.inf), rng.uniform(0, 8, 400)
        data = data.assign(time=np.minimum(onset, end), status=onset <= end)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.CureWarning)
            model = common.build("SingleIndexCure", data, "a + b + c", bandwidth=1, **options)
            res = model.fit(method="least_squares", cov_type="robust")
        covered = ((res.params - 1).abs() < 1.96 * res.bse).iloc[1:].mean()
        return "signal is weak" in str(res._fit.error_notes), covered

    warned, covered = np.array([study(seed) for seed in range(20)]).T
    assert covered[warned == 1].mean() < 0.7 < covered[warned == 0].mean()
    warned, covered = np.array([study(seed, index_bandwidth=0.67) for seed in range(20)]).T
    assert warned.mean() <= 0.1 and covered.mean() >= 0.8


@pytest.mark.parametrize("method", ["moments", "least_squares"])
@pytest.mark.parametrize(("censoring", "focus"), [(0.4, "outcome"), (0.8, "events")])
def test_the_errors_of_the_papers_design_are_not_doubted(method, censoring, focus):
    data = cm.simulate.single_index(censoring=censoring)
    model = common.build("SingleIndexCure", data, "x1 + x2 + x3", bandwidth=0.4, focus=focus)
    for cov_type in ("robust", "default"):
        assert "signal" not in str(model.fit(method=method, cov_type=cov_type).summary())


def test_the_errors_of_two_strong_indices_are_not_doubted():
    model = common.build("SingleIndexCure", two_indices(400), "a + b + c", n_indices=2)
    assert "signal" not in str(model.fit(cov_type="robust").summary())


@pytest.mark.parametrize("method", ["moments", "least_squares"])
def test_index_influence_is_the_derivative_in_the_weights(method):
    model = common.build("SingleIndexCure", cm.simulate.single_index(), "x1 + x2 + x3")
    groups = np.arange(200) % 10
    res = model.fit(method=method, cov_type="cluster", cov_kwds={"groups": groups})
    fitted, estimator = res._fit, res._fit.estimator

    def refit(weights):
        criteria = copy.copy(estimator.criteria(fitted.sample))
        criteria.weights = criteria.own = weights[groups[fitted.sample.order]]
        basis = estimator.basis(criteria, fitted.estimate.params)
        return estimator._descend(criteria, basis, criteria.weights, fitted.settings).params

    assert_allclose(
        res.bse, np.linalg.norm(common.derivative(refit, np.ones(10), 1e-2), axis=0), rtol=0.01
    )


@pytest.mark.parametrize("statuses", [2, 3])
@pytest.mark.parametrize("focus", ["outcome", "events"])
def test_features_keep_the_distances_of_the_indicators(focus, statuses):
    # So few distinct times that the quantiles are exact and no component is dropped.
    time = np.concatenate([np.repeat([1.0, 2, 3, 4], 6), *[[1.0, 2, 3, 4]] * (statuses - 1)])
    status = np.repeat([0, 1, 2], [24, 4, 4])[: len(time)]
    indicators = ((time[:, None] <= time) & (status[:, None] == status)) / np.sqrt(len(time))
    censoring, events = (indicators[:, s].var(axis=0).sum() for s in (status == 0, status > 0))
    assert censoring > events
    if focus == "events":
        indicators[:, status == 0] *= np.sqrt(0.5 * events / censoring)
    features = outcome_features(time, status, np.ones(len(time)), focus)
    assert_allclose(pdist(features), pdist(indicators), atol=1e-12)


def test_a_focus_on_events_finds_the_index_under_heavy_censoring():
    def error(seed, focus):
        data = cm.simulate.single_index(censoring=0.8, rng=seed)
        model = common.build("SingleIndexCure", data, "x1 + x2 + x3", bandwidth=0.4, focus=focus)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The first term")
            return np.abs(model.fit(method="least_squares", cov_type=None).params - 1).sum()

    outcome, events = (np.mean([error(s, f) for s in range(20)]) for f in ("outcome", "events"))
    assert events < min(outcome, 0.35)


def test_a_focus_on_events_leaves_light_censoring_alone():
    data = two_indices(200).assign(status=np.arange(200) % 10 > 0)
    first, second = (
        common.build("SingleIndexCure", data, "c + a + b", focus=focus).fit(cov_type=None)
        for focus in ("outcome", "events")
    )
    assert_allclose(first.params, second.params)


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_a_focus_on_events_counts_weights_as_repeated_rows(seed):
    data = cm.simulate.single_index(censoring=0.8)
    counts = np.random.default_rng(seed).integers(1, 4, len(data))
    weighted, repeated = (
        common.build("SingleIndexCure", rows, "x1 + x2 + x3", weights=weights, focus="events")
        .fit(cov_type=None)
        .params
        for rows, weights in ((data, counts), (data.loc[data.index.repeat(counts)], None))
    )
    assert_allclose(weighted, repeated, rtol=1e-5)


def test_the_focus_is_shown_saved_and_checked(tmp_path):
    data = cm.simulate.single_index(censoring=0.8)
    res = common.build("SingleIndexCure", data, "x1 + x2 + x3", focus="events").fit(cov_type=None)
    assert re.search(r"Focus:? +events", str(res.summary()))
    res.save(tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit").bootstrap(3).replicates, res.bootstrap(3).replicates)
    with pytest.raises(ValueError, match=r"focus.*outcome.*events"):
        common.build("SingleIndexCure", focus="cure")


def test_an_unstable_fit_under_heavy_censoring_suggests_the_focus():
    data = cm.simulate.single_index(censoring=0.8)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    with pytest.warns(cm.CureWarning, match=r"\d+% censored, focus='events'"):
        common.build("SingleIndexCure", data, "noise + x1 + x2 + x3").fit(cov_kwds={"nrep": 50})


def test_the_index_bandwidth_can_be_cross_validated(colon, tmp_path):
    def fit(data, terms, width):
        model = common.build("SingleIndexCure", data, terms, bandwidth=1, index_bandwidth=width)
        return model.fit(method="least_squares", cov_type=None)

    def chosen(res):
        return res._fit.estimator.criteria(res._fit.rows).bandwidth

    data, weak = cm.simulate.single_index(), colon.query("nodes >= 1")
    res = fit(data, "x1 + x2 + x3", "cv")
    assert chosen(res) < 200**-0.25 and chosen(fit(weak, WEAK, "cv")) > len(weak) ** -0.25
    assert_allclose(res.params, fit(data, "x1 + x2 + x3", chosen(res)).params)
    assert re.search(rf"Index bandwidth:? +{chosen(res):.3g} \(cross", str(res.summary()))
    res.save(tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit").bootstrap(3).replicates, res.bootstrap(3).replicates)


@pytest.mark.parametrize("width", ["auto", [0.3], 0, np.nan])
def test_a_bad_index_bandwidth_is_named(width):
    with pytest.raises(ValueError, match=r"index_bandwidth must be at least 0.005, or 'cv'"):
        common.build("SingleIndexCure", index_bandwidth=width)
