"""Cure defined as being event-free at a given time."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common
from tests.common import STEPWISE, trial

WITH_THRESHOLD = [name for name in common.MODELS if name != "ParametricCure"]


def estimates(kind, data, terms=None, **options):
    return common.build(kind, data, terms, **options).fit(cov_type=None)


def cut_short(data, rows):
    """The study if those rows had been followed for only 0.5 to 1.5."""
    end = np.where(rows, np.random.default_rng(5).uniform(0.5, 1.5, len(data)), np.inf)
    return data.assign(
        time=np.minimum(data["time"], end), status=data["status"] & (data["time"] <= end)
    )


@pytest.mark.parametrize("kind", WITH_THRESHOLD)
def test_a_later_event_counts_as_censored_and_cured(kind, small, tmp_path):
    late = small["time"] > 1000
    before = small.copy()
    res = estimates(kind, small, threshold=1000)
    right = estimates(kind, small.assign(status=small["status"].mask(late, 0)))
    assert small.equals(before)
    assert f"{small['status'][late].sum()} of them with a later event" in str(res.summary())
    res.save(tmp_path / "fit")
    for twin in (res, cm.load(tmp_path / "fit").model.fit(cov_type=None)):
        assert_allclose(twin.params, right.params, rtol=1e-6)
        assert_allclose(twin.predict(), right.predict(), rtol=1e-6)
    assert_allclose(res.predict(which="survival", times=1000).squeeze(), res.predict(), atol=1e-9)
    assert_allclose(res.posterior_uncured[late], 0, atol=1e-9)


@pytest.mark.parametrize("kind", STEPWISE)
def test_without_terms_cure_is_kaplan_meier_at_the_threshold(kind):
    data = trial(300, 1, follow_up=(0.2, 3))
    curve = sm.SurvfuncRight(data["time"], data["status"])
    # An event at the threshold itself counts.
    res = common.fit(kind, data, "1", threshold=curve.surv_times[90], ties="discrete")
    cure = res.get_prediction(data[:1]).summary_frame().iloc[0]
    assert cure["predicted"] == pytest.approx(curve.surv_prob[90], rel=1e-6)
    assert cure["se"] == pytest.approx(curve.surv_prob_se[90], rel=1e-5)


def test_with_everyone_followed_to_the_threshold_the_incidence_is_a_logistic_regression():
    data = trial(300, 2, on_cure=1)
    early = data["status"] & (data["time"] <= 1)
    logit = sm.Logit(early, sm.add_constant(data[["arm", "age"]])).fit(disp=False)
    res = common.fit("CoxMixtureCure", data, "arm | arm + age", threshold=1)
    assert_allclose(res.params[:3], logit.params, rtol=1e-6)
    assert_allclose(res.bse[:3], logit.bse, rtol=1e-6)


@pytest.mark.parametrize("kind", STEPWISE)
def test_a_threshold_after_the_last_event_changes_nothing(kind):
    assert_allclose(common.fit(kind, threshold=3000).params, common.fitted(kind).params)


@pytest.mark.parametrize("kind", STEPWISE)
def test_a_threshold_needs_no_plateau_if_follow_up_reaches_it(kind):
    data = trial(400, 3, follow_up=(0.3, 1))
    assert "Warning" not in str(common.fit(kind, data, "arm", threshold=0.6).summary())
    for threshold in (None, 5):
        with pytest.warns(cm.CureWarning, match="no plateau"):
            common.fit(kind, data, "1", threshold=threshold)


def test_new_rows_are_scored_under_the_threshold(small):
    res = common.fit("CoxMixtureCure", small, threshold=1000)
    assert_allclose(res.score(small, [300, 900]), res.score(times=[300, 900]))


@pytest.mark.parametrize("kind", WITH_THRESHOLD)
@pytest.mark.parametrize("threshold", [-1, 1, np.nan, [500, 1000]])
def test_a_threshold_is_one_time_after_the_first_event(kind, threshold, small):
    with pytest.raises(cm.CureDataError, match="threshold must be one time"):
        common.build(kind, small, threshold=threshold)


def test_models_that_cannot_end_at_a_threshold_refuse_one():
    with pytest.raises((TypeError, ValueError), match="threshold"):
        common.build("ParametricCure", threshold=1000)
    with pytest.raises(ValueError, match="zero_tail=True"):
        common.build("CoxMixtureCure", threshold=1000, zero_tail=False)


def test_shorter_follow_up_in_one_arm_is_not_more_cure():
    data = trial(1_500, 5, on_hazard=0)
    data = cut_short(data, data["arm"] == 1)
    with pytest.warns(cm.CureWarning, match="Follow-up is shorter where arm is 1") as caught:
        res = estimates("KernelMixtureCure", data, "arm")
    assert "Follow-up is shorter" in str(res.summary())
    offered = float(re.search(r"threshold=([\d.]+)", str(caught[0].message))[1])
    mended = common.fit("KernelMixtureCure", data, "arm", threshold=offered)
    assert mended.pvalues["incidence_arm"] > 0.05
    for arm, rows in data.groupby("arm"):
        curve = sm.SurvfuncRight(rows["time"], rows["status"])
        right = curve.surv_prob[curve.surv_times <= offered][-1]
        assert mended.predict({"arm": [arm]}).item() == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize("kind", common.KERNELS)
def test_kernel_models_name_the_covariate_that_predicts_follow_up(kind):
    data = trial(400, 5, on_hazard=0)
    with pytest.warns(cm.CureWarning, match=r"shorter where age is .*threshold="):
        estimates(kind, cut_short(data, data["age"] > 0), "age + arm")


@pytest.mark.parametrize("seed", range(5))
def test_equal_follow_up_raises_no_alarm(seed):
    data = trial(400, seed, follow_up=(0.5, 12), on_cure=1.5)
    assert "Warning" not in str(estimates("NonparametricCure", data, "age + arm").summary())


def test_a_score_after_the_threshold_warns(colon):
    res = common.fit("CoxMixtureCure", colon, threshold=1000)
    assert len(res.score(colon, [1000])) == 1
    with pytest.warns(cm.CureWarning, match="at most 1000"):
        res.score(colon, [1500])
