"""A baseline and a zero tail for each level."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common
from tests.models.dense import (
    OUTCOME,
    TERMS,
    TIES,
    assert_agrees,
    assert_derivatives,
    assert_matches_dense,
    assert_same_fit,
    loans,
)

# Late loans were never jobless before entry, so the past that a fit assumes is the true one.
pytestmark = pytest.mark.filterwarnings("ignore:.*no episode from time 0")

KINDS = [cm.CoxMixtureCure, cm.OddsMixtureCure, cm.PromotionTimeCure]
STRATIFIED = "score + strata(region) | secured"


def regions(**design):
    return loans(300, **{"regions": 2, "late": 0, "layoffs": 0, **design})


def fit(data, terms=STRATIFIED, kind=cm.CoxMixtureCure, **options):
    return kind.from_formula(f"Surv(stop, default) ~ {terms}", data, **options).fit()


def test_the_cox_mixture_agrees_with_a_dense_solution():
    params = {
        "incidence_Intercept": 0.0148197953,
        "incidence_rx[T.Lev+5FU]": -0.696144647,
        "incidence_rx[T.Obs]": 0.0636383064,
        "incidence_node4": 1.16588335,
        "latency_age": -0.00465397975,
    }
    formula = "Surv(time, status) ~ age + strata(node4) + offset(0.2 * extent) | rx + node4"
    bse = [0.1368402, 0.176322328, 0.175779331, 0.175959455, 0.00457160495]
    assert_agrees("CoxMixtureCure", "colon", formula, params, bse, -3076.614958)


def test_promotion_time_agrees_with_coxph():
    """The values are from R's survival 3.5."""
    params = {
        "incidence_rx[T.Lev+5FU]": -0.481133664,
        "incidence_rx[T.Obs]": 0.0285766696,
        "incidence_age": -0.00349606761,
    }
    formula = "Surv(time, status) ~ rx + age + strata(node4) + offset(0.2 * extent)"
    bse = [0.119389207, 0.107106751, 0.0039095948]
    assert_agrees("PromotionTimeCure", "colon", formula, params, bse)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize(("rate", "late"), [(0, 0), (0.5, 0.4)])
def test_fits_match_a_dense_likelihood(rate, late, ties):
    data = loans(160, step=0.5, regions=2, late=late)
    if not late:  # fixed covariates take the banded solve
        data = data.drop_duplicates("loan", keep="last").assign(start=0.0)
        data["jobless"] = data["loan"] % 2
    assert_matches_dense(data, f"strata(region) + {TERMS}", rate, ties)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", [cm.CoxMixtureCure, cm.PromotionTimeCure])
def test_score_and_hessian(kind, ties):
    data = regions(step=0.25, late=0.4)
    assert_derivatives(kind.from_formula(OUTCOME + STRATIFIED, data, ties=ties))


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2)
@given(label=st.sampled_from([7, "north", True]), step=st.sampled_from([None, 0.25]))
def test_one_stratum_is_the_plain_fit(kind, ties, label, step):
    data = regions(regions=1, step=step).assign(region=label)
    plain = fit(data, "score | secured", kind, ties=ties)
    assert_same_fit(fit(data, kind=kind, ties=ties), plain)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", KINDS)
def test_strata_that_share_nothing_are_separate_fits(kind, ties):
    data = regions(step=0.25)
    incidence = "1" if kind is cm.PromotionTimeCure else "C(region)"
    res = fit(data, f"C(region):score + strata(region) | {incidence}", kind, ties=ties)
    total, times = 0.0, [1, 3, 6, 12]
    for region, rows in data.groupby("region"):
        alone = fit(rows, "score | 1", kind, ties=ties)
        total += alone.llf
        found, expected = (r.get_prediction(rows[:2], "survival", times) for r in (res, alone))
        assert_allclose(found.summary_frame(), expected.summary_frame(), atol=1e-5)
        assert_allclose(res.baseline([1, 2]).loc[region], alone.baseline([1, 2]), rtol=1e-4)
    assert_allclose(res.llf, total)


def test_where_strata_go_without_a_bar():
    data = regions()
    assert_same_fit(
        fit(data, "score + strata(region)"), fit(data, "score + strata(region) | score")
    )
    names = fit(data, "score + strata(region)", cm.PromotionTimeCure).params.index
    assert set(names) == {"incidence_Intercept", "incidence_score", "incidence_strata(region)[T.2]"}


def test_several_columns_make_a_stratum_of_each_combination():
    data = loans(1000, regions=2, late=0, layoffs=0).eval("cell = 2 * region + secured")
    expected = fit(data, "score + strata(cell) | 1")
    for terms in ("strata(region, secured)", "strata(region) + strata(secured)"):
        assert_same_fit(fit(data, f"score + {terms} | 1"), expected)


def test_a_stratum_without_events_is_named():
    data = regions()
    data["region"] = np.where((data["default"] == 0) & (data["loan"] < 30), 9, data["region"])
    with pytest.raises(cm.CureDataError, match="the stratum 9 has no events"):
        fit(data)


def test_a_short_stratum_is_named_and_the_remedy_works():
    data = regions()
    cut = (data["region"] == 2) & (data["stop"] > 2)
    data.loc[cut, ["stop", "default"]] = 2, 0
    with pytest.warns(cm.CureWarning, match=r"stratum 2 is too short .* use C\(region\) as"):
        assert "too short" in str(fit(data).summary())
    assert fit(data, "score + C(region) | secured").converged


def test_a_stratum_that_starts_late_is_named():
    data = loans(900, regions=2, late=0.7, layoffs=0).query("region == 1 or start > 1.5")
    with pytest.warns(cm.CureWarning, match="Too few are at risk .* in the stratum 2 "):
        cm.CoxMixtureCure.from_formula(OUTCOME + STRATIFIED, data).fit()


def test_new_rows_need_a_known_stratum():
    data = regions()
    res = fit(data)
    with pytest.raises(cm.CureDataError, match=r"region.*9|9.*region"):
        res.predict(data[:1].assign(region=9), "survival", 1)
    assert res.predict(data[:1].assign(region=np.nan), "survival", 1).isna().all(axis=None)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("kind", [cm.CoxMixtureCure, cm.PromotionTimeCure])
def test_a_saved_fit_keeps_entry_strata_and_offsets(tmp_path, kind, remove_data):
    data, terms = regions(late=0.4), "strata(region) + offset(-0.4 * score) | secured"
    res = kind.from_formula(OUTCOME + terms, data).fit()
    res.save(tmp_path / "fit", remove_data=remove_data)
    found, expected = (
        r.get_prediction(data[:9], "survival", [1, 3]).summary_frame()
        for r in (cm.load(tmp_path / "fit"), res)
    )
    assert_allclose(found, expected)


def test_the_baseline_plot_has_a_curve_for_each_stratum():
    (ax,) = fit(regions()).plot_baseline().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["1", "2"]


@pytest.mark.parametrize("kind", ["ParametricCure", "AdditiveMixtureCure", *common.KERNELS])
def test_other_models_refuse_strata(kind):
    with pytest.raises(cm.CureDataError, match=rf"{kind} has no free baseline .* C\(region\)"):
        fit(regions(), kind=getattr(cm, kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_latency_term_that_is_constant_within_strata_is_refused(kind):
    data = regions().eval("rent = 0.3 * region")
    with pytest.raises(cm.CureDataError, match=r"rent.* is constant within each of strata\(region"):
        fit(data, "score + rent + strata(region) | secured", kind=kind)


def test_refusals():
    data = regions()
    with pytest.raises(cm.CureDataError, match="belongs before the bar"):
        fit(data, "score | strata(region)")
    with pytest.raises(cm.CureDataError, match="different strata"):
        cm.compare(fit(data), fit(data, "score | secured"))
    with pytest.raises(UnsupportedError, match="strata"):
        fit(data).model.fit(method="pseudo")
