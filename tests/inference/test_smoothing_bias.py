"""Intervals of the kernel models that allow for the bias of smoothing."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import curemodels as cm
from curemodels.estimation.kernel import correction, estimators

pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
PLACES = {"x": [-0.5, 0.0, 0.5]}


def fitted(data, cov_type="robust", cov_kwds=None, **options):
    model = cm.KernelMixtureCure.from_formula("Surv(time, status) ~ x", data, **options)
    return model.fit(cov_type=cov_type, cov_kwds=cov_kwds)


@pytest.fixture(scope="module")
def data():
    rows = cm.simulate.kernel_mixture(120, cure=0.3, rng=0)
    return rows.assign(time=rows["time"].round(1) + 0.1)  # with ties


@pytest.fixture(scope="module")
def res(data):
    return fitted(data, "default", {"nrep": 30}, bandwidth=0.6)


@pytest.mark.parametrize(("few", "tolerance"), [(1e9, 1e-12), (correction._FEW_STAYING, 2e-3)])
def test_the_jackknife_leaves_each_subject_out(data, monkeypatch, few, tolerance):
    monkeypatch.setattr(correction, "_FEW_STAYING", few)
    late = data.copy()
    late.loc[late.query("status == 1")["x"].idxmax(), "time"] = 99  # which takes curves to zero
    fit = fitted(late, None, bandwidth=0.6)._fit

    def beran(weights):
        return fit.estimator.beran(replace(fit.estimate, nuisance=weights), fit.rows.z, fit.rows)

    whole = beran(fit.rows.weights)
    without = np.hstack([beran(weights).plateau for weights in 1 - np.eye(len(fit.rows))])
    assert (whole.plateau == 0).any()
    assert_allclose(correction.jackknife_plateau(whole), whole.plateau - without, atol=tolerance)


def test_limits_and_tests_are_centred_on_the_corrected_estimate(data, res):
    x, design = data["x"].to_numpy(), sm.add_constant(data["x"].to_numpy())
    kernel = np.maximum(1 - ((x[:, None] - x) / 0.6) ** 2, 0)
    smoothed = kernel @ special.expit(design @ res.params.to_numpy()) / kernel.sum(axis=1)
    centre = 2 * res.params - sm.GLM(smoothed, design, sm.families.Binomial()).fit().params
    assert_allclose(res.params, fitted(data, None, bandwidth=0.6).params)
    half = stats.norm.isf(0.025) * res.bse
    assert_allclose(res.conf_int().T, [centre - half, centre + half], rtol=1e-6)
    assert_allclose(res.conf_int(res.pvalues.iloc[1]).iloc[1, 0], 0, atol=1e-8)
    assert_allclose(res.wald_test_terms().table["pvalue"], res.pvalues)
    assert "bias of smoothing" in str(res.summary())

    pooled = cm.pool([res, res])
    assert_allclose(pooled.params, res.params)
    assert_allclose(pooled.conf_int().mean(axis=1), centre, rtol=1e-6)
    assert_allclose(pooled.t_test("incidence_x = 0").pvalue, pooled.pvalues.iloc[1])


def test_cure_follows_the_coefficients(res):
    found = res.get_prediction(PLACES).summary_frame()
    assert_allclose(found["predicted"], res.predict(PLACES))
    assert_allclose(found.iloc[1, 2:], special.expit(-res.conf_int().iloc[0, ::-1]))
    averages = res.get_margeff("x", values=PLACES["x"]).summary_frame()
    assert_allclose(averages.iloc[:3, :4], found)
    band = res.get_prediction(PLACES, simultaneous=True).conf_int().to_numpy()
    assert (band[:, 0] <= found["ci_lower"]).all()
    assert (band[:, 1] >= found["ci_upper"]).all()
    assert f"{res.predict().mean():.4f} (95% interval" in str(res.summary())


def test_a_weight_counts_subjects_and_clusters_share_their_changes(data, res):
    twice = data.loc[data.index.repeat(2)]
    weighted = fitted(data, bandwidth=0.6, weights=np.full(len(data), 2))
    assert_allclose(weighted.conf_int(), fitted(twice, bandwidth=0.6).conf_int())
    pairs = fitted(twice, "cluster", {"groups": twice.index.to_numpy()}, bandwidth=0.6)
    assert_allclose(pairs.bse, np.sqrt(2) * weighted.bse)


def test_the_grid_gives_the_same_correction(monkeypatch):
    rows = cm.simulate.kernel_mixture(1500, cure=0.3, rng=0)
    exact = fitted(rows, bandwidth=0.4)
    monkeypatch.setattr(estimators, "MOST_EXACT_PAIRS", 0)
    binned = fitted(rows, bandwidth=0.4)
    assert "Approximation" in str(binned.summary())
    shifts = [each.conf_int().mean(axis=1) - each.params for each in (binned, exact)]
    assert_allclose(*shifts, rtol=0.05)


@pytest.mark.parametrize("cov_type", ["nonrobust", "bootstrap"])
def test_limits_of_a_plateau_use_half_a_chosen_bandwidth(data, tmp_path, cov_type):
    def fit(bandwidth):
        formula, keywords = (
            "Surv(time, status) ~ x",
            {"nrep": 20} if cov_type == "bootstrap" else {},
        )
        model = cm.NonparametricCure.from_formula(formula, data, bandwidth=bandwidth)
        return model.fit(cov_type=cov_type, cov_kwds=keywords)

    chosen = fit("cv")
    chosen.save(tmp_path / "fit")
    fits = chosen, cm.load(tmp_path / "fit"), *(fit(chosen.bandwidth.item() / k) for k in (1, 2))
    found, loaded, same, half = (each.get_prediction(PLACES).summary_frame() for each in fits)
    assert found.equals(loaded)
    assert_allclose(found[["predicted", "se"]], same[["predicted", "se"]])
    assert_allclose(found["ci_lower"], np.minimum(half["ci_lower"], same["predicted"]))
    assert_allclose(found["ci_upper"], np.maximum(half["ci_upper"], same["predicted"]))
