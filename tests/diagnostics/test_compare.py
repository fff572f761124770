"""Fits are ranked only by likelihoods that share a scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common
from tests.common import STEPWISE, trial, yearly


def test_one_curve_under_two_names_has_one_aic(colon):
    fits = [common.fit(kind, colon, "1") for kind in STEPWISE]
    assert abs(fits[0].aic - fits[1].aic) > 1
    assert np.ptp(cm.compare(*fits)["aic"]) < 1e-6


def test_classes_are_ranked_by_their_discrete_likelihoods():
    fits = [common.fitted(kind) for kind in STEPWISE]
    before = [str(res.summary()) for res in fits]
    table = cm.compare(*fits)
    assert "discrete likelihood" in str(table)
    assert table["aic"].is_monotonic_increasing
    for place, kind in enumerate(STEPWISE):
        res = common.fit(kind, ties="discrete")
        found = table.loc[place, ["llf", "aic", "bic"]].astype(float)
        assert_allclose(found, [res.llf, res.aic, res.bic], atol=1e-6, rtol=0)
    assert [str(res.summary()) for res in fits] == before


def test_compare_finds_the_true_class():
    def winner(data):
        fits = (common.build(kind, data, "1 | arm").fit(cov_type=None) for kind in STEPWISE)
        return cm.compare(*fits).index[0]

    wrong = [winner(trial(400, seed, on_cure=1.5, on_hazard=0)) for seed in range(40)]
    assert np.mean(wrong) <= 0.4


@pytest.mark.parametrize("kind", STEPWISE)
def test_one_model_under_two_kinds_of_ties_has_one_aic(kind):
    data = yearly(trial(300, 1))
    fits = [common.fit(kind, data, "arm", ties=ties) for ties in ("breslow", "discrete")]
    assert_allclose(cm.compare(*fits)["aic"], fits[1].aic, atol=1e-6, rtol=0)
    with pytest.raises(cm.CureDataError):
        fits[1].compare_lr_test(common.fit(kind, data, "1", ties="breslow"))


def test_fits_of_one_class_keep_their_own_likelihoods():
    fits = common.fitted("CoxMixtureCure"), common.fit("CoxMixtureCure", terms="1", link="probit")
    table = cm.compare(*fits)
    assert_allclose(table["aic"].sort_index(), [res.aic for res in fits])
    assert "discrete" not in str(table)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("ParametricCure", {}, "cannot be compared"),
        ("AdditiveMixtureCure", {}, "no likelihood"),
        ("PromotionTimeCure", {"threshold": 1000}, "threshold"),
    ],
)
def test_likelihoods_on_different_scales_are_refused(kind, options, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.compare(common.fitted("CoxMixtureCure"), common.fit(kind, **options))


def test_without_their_rows_only_discrete_fits_can_be_ranked():
    def bare(kind, ties):
        res = common.fit(kind, ties=ties)
        res.remove_data()
        return res

    with pytest.raises(cm.CureDataError, match="ties='discrete'"):
        cm.compare(*(bare(kind, "breslow") for kind in STEPWISE))
    right = cm.compare(*map(common.fitted, STEPWISE))
    assert_allclose(cm.compare(*(bare(kind, "discrete") for kind in STEPWISE))["aic"], right["aic"])


def test_a_row_describes_the_fit_that_was_ranked(colon):
    data = colon.assign(time=colon["time"] // 365.25 + 1)
    kinds = ("CoxMixtureCure", "PromotionTimeCure")
    fits = [common.fit(kind, data, "1", ties="breslow") for kind in kinds]
    plateau = cm.check_follow_up("Surv(time, status) ~ 1", data)["plateau"].item()
    assert cm.compare(*fits)["cure"].tolist() == pytest.approx([plateau] * 2)
    assert "biases cure" in common.ties_line(fits[0])
