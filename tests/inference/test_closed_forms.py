from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.estimation.core.covariance import Gradient
from tests import common

R = common.reference("survival")


def test_promotion_time_is_rs_cox_model(colon):
    model = common.build("PromotionTimeCure", colon, "rx + age + node4")
    assert_allclose(model.fit(cov_type="robust").bse[1:], R["robust_se"])
    assert_allclose(
        model.fit(cov_type="cluster", cov_kwds={"groups": colon["id"] % 50}).bse[1:],
        R["cluster_se"],
    )
    found = model.fit().get_prediction(
        {"rx": "Obs", "age": 60, "node4": 1}, "survival", [365, 1825]
    )
    assert_allclose(
        [found.predicted, found.se], [R["cox_survival"], R["cox_survival_se"]], rtol=1e-6
    )


@pytest.mark.parametrize("kind", [n for n in common.MODELS if n != "SingleIndexCure"])
def test_cluster_errors_are_derivatives_in_the_weights(small, kind):
    """Refit with each cluster's weight nudged: the squared changes sum to the variance."""
    groups, rows = small.index.to_numpy() % 10, small[:2]
    options = {"bandwidth": 15} if kind in common.KERNELS else {}
    terms = (
        "1 | rx + node4" if kind == "AdditiveMixtureCure" else None
    )  # its centring follows weights
    requests = [
        {"given": 400},
        *(
            {"which": w, "times": common.TIMES, "given": g}
            for w in ("survival", "latency", "cumhaz", "rmst")
            for g in (None, 200)
        ),
    ]

    def everything(weights):
        counted = {"weights": weights[groups], "weight_type": "frequency"}
        res = common.build(kind, small, terms, **counted, **options).fit(cov_type=None)
        arms = [res.predict(small.assign(node4=v), "survival", 900).mean().item() for v in (0, 1)]
        return np.concatenate(
            [res.params, *(np.ravel(res.predict(rows, **r)) for r in requests), arms, np.diff(arms)]
        )

    res = common.build(kind, small, terms, **options).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    # The kernel mixture reports a jackknife's errors, and this sandwich serves its curves.
    sandwich = replace(res._fit, correction=None).cov_params
    errors = [
        np.sqrt(np.diag(sandwich)) if kind == "KernelMixtureCure" else res.bse,
        *(res.get_prediction(rows, **r).se for r in requests),
        res.get_margeff("node4", "survival", 900).se,
    ]
    assert_allclose(
        np.concatenate(errors),
        np.linalg.norm(common.derivative(everything, np.ones(10), 1e-3), axis=0),
        rtol=5e-4,
        atol=1e-7,
    )


def test_additive_influence_with_latency_terms(small):
    res = common.fitted("AdditiveMixtureCure")._fit
    sample, groups = res.sample, np.arange(len(small)) % 4

    def refit(weights):
        found = res.estimator.fit(sample.reweighted(weights[groups]), res.settings, res.estimate)
        return np.append(found.params, found.nuisance[:-1])

    with np.errstate(all="ignore"):
        linear, numeric = (
            res.estimator.linearise(sample, res.estimate),
            common.derivative(refit, np.ones(4), 1e-3),
        )
    changes = np.eye(4)[groups]
    forward = linear.response(changes)
    assert_allclose(forward[: numeric.shape[1]], numeric.T, rtol=1e-3, atol=1e-4)
    assert_allclose(linear.influence(np.eye(len(forward))).T @ changes, forward, atol=1e-8)


def test_compact_covariance_is_the_dense_inverse():
    res = common.fitted("CoxMixtureCure")._fit
    likelihood = res.estimator.likelihood(res.sample)
    size, start = likelihood.size, np.append(res.estimate.params, res.estimate.nuisance)

    def gradient(point):
        return likelihood.expand(np.append(point[:size], np.diff(point[size:], prepend=0))).gradient

    dense = np.linalg.inv(-common.derivative(gradient, start, 1e-7))
    forms = np.random.default_rng(0).normal(size=(5, len(start)))
    steps = np.tile(np.arange(1, len(start) - size + 1), (5, 1))
    assert_allclose(
        res.covariance.variance(Gradient(forms[:, :size], steps, forms[:, size:])),
        np.diag(forms @ dense @ forms.T),
        rtol=1e-4,
    )


def test_sandwich_for_many_rows_equals_one_at_a_time(small):
    res = common.build("CoxMixtureCure").fit(cov_type="robust")
    together = res.get_prediction(small, "survival", common.TIMES, given=100).summary_frame()
    assert_allclose(
        together[:2],
        res.get_prediction(small[:1], "survival", common.TIMES, given=100).summary_frame(),
    )


def test_clusters(small):
    twice = small.loc[small.index.repeat(2)]
    clustered = common.build("ParametricCure", twice).fit(
        cov_type="cluster", cov_kwds={"groups": "id"}
    )
    assert_allclose(clustered.bse, common.build("ParametricCure").fit(cov_type="robust").bse)
    model = common.build("CoxMixtureCure", small.assign(gap=np.nan, one=1))
    with pytest.warns(cm.CureWarning, match="only 3 clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "rx"})
    for groups, message in (("gap", "missing"), ("one", "one cluster"), ([1, 2], "2 values")):
        with pytest.raises(cm.CureDataError, match=message):
            model.fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_groups_are_cut_to_the_rows_used(colon):
    groups = colon["id"] % 30
    model = common.build("CoxMixtureCure", colon.assign(g=groups), "nodes")
    found = [
        model.fit(cov_type="cluster", cov_kwds={"groups": g}).bse
        for g in ("g", groups, groups[::-1], groups[colon["nodes"].notna()].to_numpy())
    ]
    assert_allclose(found, [found[0]] * 4)


def test_a_factor_whose_levels_are_the_clusters_warns(colon):
    colon["site"] = "site " + (colon["id"] % 12).astype(str)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ site | rx", colon)
    with pytest.warns(cm.CureWarning, match="Most levels of site lie within one cluster"):
        narrow = model.fit(**clustered)
    assert (narrow.bse / model.fit().bse).filter(like="site").max() < 0.3
    cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx", colon).fit(**clustered)
