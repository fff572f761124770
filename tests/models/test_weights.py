"""Sampling weights, under which a row is one subject whatever its weight."""

import functools
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import curemodels as cm
from tests import common
from tests.common import ties_line, trial, yearly

LIKELIHOODS = ["CoxMixtureCure", "PromotionTimeCure", "ParametricCure"]
SAMPLING = {"weights": "w", "weight_type": "sampling"}
STUDIES = {
    "sound": trial(150, 1),
    "short": trial(150, 1, follow_up=(0.3, 1)),
    "yearly": yearly(trial(150, 1)),
}


def weighted(data, scale=1.0):
    return data.assign(w=scale * np.random.default_rng(0).uniform(0.5, 3, len(data)))


def report(name, study, scale):
    """The numbers and the warnings of a fit."""
    data = weighted(STUDIES[study], scale)
    model = common.build(name, data, "arm + age" if name in common.KERNELS else "arm", **SAMPLING)
    resampled = name in common.RESAMPLED
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(cov_kwds={"nrep": 3} if resampled else None)
        table = res.get_prediction(data[:3], "survival", 0.5).summary_frame()
    numbers = np.r_[res.nobs, res.params, res.bse, table.to_numpy().ravel()]
    return numbers, [str(warning.message) for warning in caught]


unscaled = functools.cache(functools.partial(report, scale=1.0))


@pytest.mark.parametrize(
    ("kind", "study"),
    [(kind, "sound") for kind in common.MODELS]
    + [(kind, study) for kind in common.REGRESSIONS for study in ("short", "yearly")],
)
@settings(max_examples=2)
@given(power=st.floats(-6, 6).filter(lambda power: abs(power) > 0.1))
@example(power=-4.0)
def test_scaling_changes_no_estimate_error_or_warning(kind, study, power):
    (found, said), (right, expected) = report(kind, study, 10**power), unscaled(kind, study)
    assert_allclose(found, right, rtol=1e-5, atol=1e-8)
    assert said == expected
    assert said or study != "short"


@settings(max_examples=5)
@given(power=st.floats(-6, 6))
def test_scaling_changes_no_check_of_follow_up(power):
    first, second = (
        cm.check_follow_up("Surv(time, status) ~ arm", weighted(STUDIES["sound"], s), **SAMPLING)
        for s in (1.0, 10**power)
    )
    assert_frame_equal(first, second)
    assert first["subjects"].sum() == 150


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_survey_weights_do_not_count_as_subjects(kind):
    data = trial(300, 6).assign(w=150.0)
    res = common.fit(kind, data, "arm", **SAMPLING)
    plain = common.build(kind, data, "arm").fit(cov_type="robust")
    assert (res.nobs, res.cov_type) == (300, "robust")
    assert_allclose(res.params, plain.params, rtol=1e-6)
    assert_allclose(res.bse, plain.bse, rtol=1e-6)
    assert "sampling" in str(res.summary())


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_a_weighted_row_is_a_cluster_of_its_copies(kind):
    data = trial(300, 6).assign(w=np.arange(300) % 3 + 1, subject=range(300))
    copies = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    res = common.fit(kind, data, "arm", **SAMPLING)
    right = common.build(kind, copies, "arm").fit(
        cov_type="cluster", cov_kwds={"groups": "subject"}
    )
    assert_allclose(res.params, right.params, rtol=1e-6)
    assert_allclose(res.cov_params(), right.cov_params(), rtol=1e-5)
    assert_frame_equal(
        *(r.get_prediction(data[:3], "survival", 1).summary_frame() for r in (res, right))
    )


def test_the_bootstrap_draws_rows_and_not_units_of_weight():
    res = common.fit("CoxMixtureCure", weighted(trial(300, 6), 100), "arm", **SAMPLING)
    assert_allclose(res.bootstrap(100).bse, res.bse, rtol=0.25)


def test_a_heavy_row_is_not_tied_with_itself():
    data = trial(60, 1).assign(w=50)
    assert "breslow" in ties_line(common.fit("CoxMixtureCure", data, "1", **SAMPLING))
    assert "discrete" in ties_line(common.fit("CoxMixtureCure", data, "1", weights="w"))


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_what_needs_a_true_likelihood_is_refused(kind):
    data = weighted(trial(300, 6))
    res, null = (common.fit(kind, data, terms, **SAMPLING) for terms in ("arm | 1", "1"))
    asks = [
        lambda: res.aic,
        lambda: res.bic,
        lambda: res.compare_lr_test(null),
        lambda: cm.compare(res, null),
        *([res.cure_test] if kind == "ParametricCure" else []),
    ]
    for ask in asks:
        with pytest.raises(NotImplementedError, match="sampling weights"):
            ask()
    assert "AIC" not in str(res.summary())
    assert res.wald_test("latency_arm = 0").pvalue == pytest.approx(res.pvalues["latency_arm"])


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_errors_that_trust_the_weights_are_refused(kind):
    model = common.build(kind, weighted(trial(100, 6)), "arm", **SAMPLING)
    with pytest.raises(ValueError, match=r"sampling weights.*robust"):
        model.fit(cov_type="nonrobust")


def test_an_unknown_kind_of_weight_is_refused(name, small):
    with pytest.raises(ValueError, match=r"weight_type.*sampling"):
        common.build(name, weighted(small), weights="w", weight_type="survey")


def test_a_saved_fit_keeps_its_kind_of_weights(tmp_path):
    res = common.fit("CoxMixtureCure", weighted(trial(300, 6), 100), "arm", **SAMPLING)
    res.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    assert_allclose(loaded.model.fit().bse, res.bse)
    with pytest.raises(NotImplementedError, match="sampling weights"):
        cm.compare(loaded)


def test_new_rows_bring_their_weights_or_warn(small):
    data = small.assign(w=1 + 3.0 * small["node4"])
    res = common.fit("CoxMixtureCure", data, weights=data["w"], weight_type="sampling")
    assert_allclose(res.get_margeff("rx", data=data).predicted, res.get_margeff("rx").predicted)
    res = common.fit("CoxMixtureCure", data, weights=data["w"].to_numpy(), weight_type="sampling")
    with pytest.warns(cm.CureWarning, match="count equally"):
        res.get_margeff("rx", data=data)
