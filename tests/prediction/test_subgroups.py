"""Averages as they are, by subgroup and over a standard population."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import curemodels as cm
from tests import common

COLON = cm.datasets.load_colon().assign(older=lambda d: np.where(d["age"] > 60, "old", "young"))
ARMS = ["Obs", "Lev+5FU"]


@functools.cache
def saturated(name="CoxMixtureCure"):
    return getattr(cm, name).from_formula("Surv(time, status) ~ 1 | rx * sex", COLON).fit()


@functools.cache
def adjusted():
    formula = "Surv(time, status) ~ age | rx * (sex + older) + node4"
    return cm.ParametricCure.from_formula(formula, COLON, dist="lognormal").fit()


@pytest.mark.parametrize(("which", "times"), [("uncured", None), ("failure", common.TIMES)])
def test_a_complement_mirrors_its_chance(name, which, times):
    res, rows = common.fitted(name), common.small_colon()[:3]
    other = {"uncured": "cure", "failure": "survival"}[which]
    for ask in (
        lambda w: res.get_prediction(rows, w, times),
        lambda w: res.get_prediction(rows, w, times, given=200),
        lambda w: res.get_margeff(None, w, times),
    ):
        own, mirror = ask(which).summary_frame(), ask(other).summary_frame()
        assert_allclose(own["se"], mirror["se"], atol=1e-12)
        turned = 1 - mirror[["predicted", "ci_upper", "ci_lower"]].to_numpy()
        assert_allclose(own.drop(columns="se"), turned, atol=1e-9)


@pytest.mark.parametrize("which", ["survival", "failure", "latency", "cumhaz", "rmst"])
def test_a_horizon_counts_from_each_rows_given_time(name, which):
    res, rows = common.fitted(name), common.small_colon()[:3].assign(seen=[0, 150, 420.5])
    found = res.get_prediction(rows, which, given="seen", horizon=[0, 365]).summary_frame()
    assert found.index.names[-1] == "horizon"
    for i, seen in enumerate(rows["seen"]):
        alone = res.get_prediction(rows[i : i + 1], which, [seen, seen + 365], seen)
        assert_allclose(found.loc[i], alone.summary_frame(), rtol=1e-6, atol=1e-9)
    shared = res.predict(rows, which, given=150, horizon=365)
    assert_allclose(shared, res.predict(rows, which, 515, 150))


def test_a_plain_average_is_the_weighted_mean_of_the_rows():
    res, weights = adjusted(), COLON["age"] + 1
    rows = COLON.assign(seen=COLON["time"] / 10)
    for keywords in ({}, {"given": 365}, {"given": "seen"}):
        each = res.predict(rows, "failure", horizon=[365, 730], **keywords)
        mean = res.get_margeff(
            None, "failure", data=rows, weights=weights, horizon=[365, 730], **keywords
        )
        assert_allclose(mean.predicted, np.average(each, axis=0, weights=weights))
    assert mean.summary_frame().columns.name == "failure, given no event by seen, weighted by age"
    assert_allclose(mean.se, mean.draws(2000).std(), rtol=0.06)


def test_each_subgroup_is_averaged_over_its_own_rows():
    res = adjusted()
    found = res.get_margeff("rx", "survival", common.TIMES, ARMS, by="older")
    assert found.summary_frame().index.names == ["older", "rx", "time"]
    for level, rows in COLON.groupby("older"):
        alone = res.get_margeff("rx", "survival", common.TIMES, ARMS, data=rows)
        assert_allclose(found.summary_frame().loc[level], alone.summary_frame())
        assert_allclose(found.pvalues.loc[level], alone.pvalues)
        assert_allclose(found.draws(5, rng=2)[level], alone.draws(5, rng=2))
    assert list(found.interaction_pvalue.index) == common.TIMES


def test_direct_standardisation_is_a_mix_of_the_levels_means():
    res, shares = adjusted(), {"young": 30, "old": 70}
    cure = res.predict().groupby([COLON["sex"], COLON["older"]]).mean().unstack()
    found = res.get_margeff(None, by="sex", weights={"older": shares})
    assert_allclose(found.predicted, 0.3 * cure["young"] + 0.7 * cure["old"])
    assert found.summary_frame().columns.name == "cure, standardised by older"


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_the_interaction_is_walds_test_by_finite_differences(contrast):
    res = saturated()
    names = [name for name in res.params.index if name.startswith("incidence")]
    arms = [np.eye(3, 2, -1)[arm] for arm in range(3)]

    def gaps(b):
        cure = special.expit(
            [[-np.r_[1, arm, sex, sex * arm] @ b for arm in arms] for sex in (0, 1)]
        )
        cure = np.log(cure) if contrast == "ratio" else cure
        return np.diff(cure[:, 1:] - cure[:, :1], axis=0)[0]

    slopes = common.derivative(gaps, res.params[names], 1e-5)
    gap, covariance = gaps(res.params[names]), res.cov_params().loc[names, names].to_numpy()
    statistic = gap @ np.linalg.solve(slopes.T @ covariance @ slopes, gap)
    found = res.get_margeff("rx", contrast=contrast, by="sex").interaction_pvalue
    assert_allclose(found, stats.chi2.sf(statistic, 2), rtol=1e-6)


def test_replicates_and_imputations_give_nearly_the_same_test():
    res = saturated()
    closed = res.get_margeff("rx", values=ARMS, by="sex").interaction_pvalue
    for other in (res.bootstrap(400), common.pooled_copies(res)):
        pvalue = other.get_margeff("rx", values=ARMS, by="sex").interaction_pvalue
        assert_allclose(stats.norm.isf(pvalue / 2), stats.norm.isf(closed / 2), rtol=0.1)


def test_several_columns_give_their_subgroups_in_turn():
    res = adjusted()
    found = res.get_margeff("rx", values=ARMS, by=["sex", "older"])
    for by in ("sex", "older"):
        alone = res.get_margeff("rx", values=ARMS, by=by)
        assert_allclose(found.summary_frame().loc[by], alone.summary_frame())
        assert_allclose(found.interaction_pvalue[by], alone.interaction_pvalue)
    assert "Interaction" in str(found.summary())
    ax = found.plot().axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()] == [
        *("sex", "0", "1", "older", "old", "young")
    ]
    assert_allclose(ax.lines[1].get_xdata(), found.predicted[found.pvalues.index])
    assert f"interaction p = {found.interaction_pvalue['sex']:.3f}" in [
        text.get_text() for text in ax.texts
    ]


def test_a_model_without_the_interaction_says_that_it_cannot_test_it():
    found = adjusted().get_margeff("rx", values=ARMS, by="node4")
    with pytest.warns(cm.CureWarning, match=r"Fit rx \* node4"):
        assert 0 <= found.interaction_pvalue <= 1
    with pytest.warns(cm.CureWarning, match=r"Fit rx \* obstruct"):
        adjusted().get_margeff("rx", values=ARMS, by="obstruct").summary()


def test_groups_that_are_cut_from_a_term_of_the_interaction_are_tested_quietly():
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ 1 | rx * age", COLON).fit()
    by_groups = res.get_margeff("rx", values=ARMS, by="older").interaction_pvalue
    assert 0 < by_groups < 1


def test_a_standard_may_name_intervals_as_text():
    data = COLON.assign(band=pd.cut(COLON["age"], [0, 60, 100]))
    found = adjusted().get_margeff(
        None, data=data, weights={"band": {"(0, 60]": 1, "(60, 100]": 3}}
    )
    same = adjusted().get_margeff(None, weights={"older": {"young": 1, "old": 3}})
    assert_allclose(found.predicted, same.predicted)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": (COLON["time"] > 3200).rename("late")}, "No event was seen where 'late' is True"),
        ({"by": "nodes"}, "'nodes' is missing in 18"),
        ({"by": "age"}, r"'age' has 62 values.*qcut"),
        ({"weights": {"older": {"old": 1}}}, "no share for older = 'young'"),
        ({"weights": {"sex": {0: 1, 1: 1}}, "by": "sex"}, "No row with sex = 0 has sex = 1"),
        ({"weights": -COLON["age"]}, "not negative"),
        ({"which": "failure", "horizon": -1}, "horizon.*negative"),
    ],
)
def test_bad_input_names_the_column(keywords, message):
    with pytest.raises(cm.CureDataError, match=message):
        adjusted().get_margeff(None, **keywords)


def test_the_users_frame_is_read_by_its_labels():
    shuffled = COLON.sample(frac=1, random_state=0)
    res = adjusted()
    found = res.get_margeff(None, by=COLON["sex"], weights=COLON["age"], data=shuffled)
    pd.testing.assert_frame_equal(
        found.summary_frame(),
        res.get_margeff(None, by="sex", weights="age").summary_frame(),
        rtol=1e-8,
    )


def test_values_without_a_contrast_are_drawn_too():
    for found in (adjusted().get_margeff(None, by="sex"), adjusted().get_prediction(COLON[:2])):
        assert_allclose(found.plot().axes[0].lines[1].get_xdata(), found.predicted)
