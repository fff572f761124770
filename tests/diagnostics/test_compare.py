"""Fits are ranked only by likelihoods that share a scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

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


def stratified(data, terms, keeps_rows=True):
    res = common.fit("CoxMixtureCure", data, f"{terms} | node4")
    if not keeps_rows:
        res.remove_data()
    return res


@pytest.mark.parametrize("keeps_rows", [True, False])
@pytest.mark.parametrize("other", ["strata(age > 50)", "strata(age // 35)", "strata(sex)", "1"])
def test_other_groups_are_other_strata(small, other, keeps_rows):
    first = stratified(small, "strata(age > 60)")
    second = stratified(small, f"obstruct + {other}", keeps_rows)
    for compare in (cm.compare, lambda a, b: b.compare_lr_test(a)):
        with pytest.raises(cm.CureDataError, match="different strata"):
            compare(first, second)


@pytest.mark.parametrize("order", [1, -1])
def test_one_name_for_other_groups_is_refused(small, order):
    sets = small.assign(site=small["sex"]), small.assign(site=small["age"] > 60)[::order]
    with pytest.raises(cm.CureDataError, match="different strata"):
        cm.compare(*(stratified(data, "strata(site)") for data in sets))


@pytest.mark.parametrize("keeps_rows", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_the_same_groups_are_the_same_strata_under_any_name(small, order, keeps_rows):
    renamed = small.assign(band=np.where(small["age"] > 60, "late", "young"))[::order]
    restricted = stratified(small, "strata(age > 60)")
    full = stratified(renamed.reset_index(drop=True), "sex + strata(band)", keeps_rows)
    right = stratified(small, "sex + strata(age > 60)").compare_lr_test(restricted)
    assert_allclose(full.compare_lr_test(restricted), right, rtol=1e-6)
    assert len(cm.compare(restricted, full)) == 2


def test_one_stratum_is_no_strata(small):
    fits = (stratified(small.assign(site=1), terms) for terms in ("strata(site)", "1"))
    assert np.ptp(cm.compare(*fits)["aic"]) < 1e-6


@pytest.mark.filterwarnings("ignore:.*ollow-up")
def test_tied_times_cannot_tell_strata_apart_without_the_rows(colon):
    data = colon.assign(time=np.minimum(colon["time"] // 365 + 1, 4 - colon["status"]))
    first, same, cut, other = (
        stratified(data, f"strata({text})", False)
        for text in ("age > 60", "age > 60", "age > 50", "sex")
    )
    assert len(cm.compare(first, same)) == 2
    with pytest.warns(cm.CureWarning, match="cannot be told"):
        cm.compare(first, cut)
    with pytest.raises(cm.CureDataError, match="cannot be told"):
        cm.compare(first, other)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("age", ["incidence_age", "incidence_age:sex", "latency_log(age)"]),
        ("stage", ["incidence_C(stage)[T.True]"]),
        ("C(stage)", ["incidence_C(stage)[T.True]"]),
        ("log( age )", ["latency_log(age)"]),
        ("sex:age", ["incidence_age:sex"]),
        ("incidence_age", ["incidence_age", "incidence_age:sex"]),
        ("latency", ["latency_log(age)", "latency_age_gap"]),
    ],
)
def test_combined_terms_are_matched_whole(small, text, names):
    data = small.assign(stage=small["extent"] > 2, age_gap=small["age"] % 7)
    res = common.fit("CoxMixtureCure", data, "log(age) + age_gap | age * sex + C(stage)")
    found = res.wald_test_terms(combine_terms=[text]).table.iloc[-1]
    right = res.wald_test(np.eye(len(res.params))[res.params.index.get_indexer(names)])
    assert_allclose(found, [right.statistic, right.pvalue, len(names)])


def test_a_piece_of_a_name_is_no_term():
    with pytest.raises(ValueError, match="No term contains 'node'"):
        common.fitted("CoxMixtureCure").wald_test_terms(combine_terms=["node"])


def test_a_dict_names_the_fits_and_every_form_has_akaike_weights(colon):
    dists = ("weibull", "lognormal", "loglogistic")
    fits = {dist: common.fit("ParametricCure", colon, "rx", dist=dist) for dist in dists}
    table, aic = cm.compare(fits), np.array([res.aic for res in fits.values()])
    assert list(table.index) == [dists[i] for i in aic.argsort()]
    assert list(table)[-3:] == ["converged", "delta_aic", "weight"]
    assert_allclose(table["delta_aic"], np.sort(aic) - aic.min())
    assert_allclose(table["weight"], np.sort(softmax(-aic / 2))[::-1])
    assert cm.compare(*fits.values()).rename(index=dict(enumerate(dists))).equals(table)
    assert cm.compare(fits["weibull"]).loc[0, ["delta_aic", "weight"]].tolist() == [0, 1]


def test_the_weights_follow_the_likelihoods_that_are_ranked():
    table = cm.compare({kind: common.fit(kind, terms="1") for kind in STEPWISE})
    assert_allclose(table["weight"], 0.5, atol=1e-6)


def test_a_refusal_gives_the_names_in_a_dict():
    cox, weibull = common.fitted("CoxMixtureCure"), common.fitted("ParametricCure")
    with pytest.raises(cm.CureDataError, match=r"Fit 'Weibull' .* and fit 'Cox'"):
        cm.compare({"Cox": cox, "Weibull": weibull})
    for wrong in ([{}], [{"a": cox.model}], [{"a": cox}, cox]):
        with pytest.raises(TypeError, match="compare takes fitted results"):
            cm.compare(*wrong)
