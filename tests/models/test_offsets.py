"""Terms whose coefficient is 1."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common
from tests.models.dense import TIES, assert_derivatives, assert_same_fit, loans

STEPS = ["CoxMixtureCure", "OddsMixtureCure", "PromotionTimeCure"]
LIKELIHOODS = [
    *((kind, {"ties": ties}) for kind in STEPS for ties in TIES),
    *(("ParametricCure", {"kind": kind}) for kind in ("mixture", "promotion")),
    ("ParametricCure", {"dist": cm.Spline(1, scale="hazard")}),
]


def sample(step=None):
    return loans(200, step=step, late=0, layoffs=0)


def build(model, terms, data, /, **options):
    return getattr(cm, model).from_formula(f"Surv(stop, default) ~ {terms}", data, **options)


@functools.cache
def with_free_slopes(model, /, **options):
    data = sample(0.25 if "ties" in options else None)
    return build(model, "score + secured | score + secured", data, **options).fit()


@pytest.mark.parametrize("part", ["incidence", "latency"])
@pytest.mark.parametrize(("model", "options"), LIKELIHOODS, ids=str)
@settings(max_examples=2)
@given(shift=st.floats(100, 500) | st.floats(-500, -100))
def test_an_offset_at_the_fitted_slope_leaves_the_rest(model, options, part, shift):
    """A constant in the offset, however large, moves only the intercept or the baseline."""
    data, both = sample(0.25 if "ties" in options else None), "score + secured"
    full = with_free_slopes(model, **options)
    data["known"] = full.params[f"{part}_score"] * data["score"] + shift
    held = "offset(known) + secured"
    terms = f"{held} | {both}" if part == "latency" else f"{both} | {held}"
    res = build(model, terms, data, **options).fit()
    expected = full.params.drop(f"{part}_score")
    absorbs = "|".join([f"{part}_Intercept", *["spline"] * (part == "latency")])
    expected[expected.index.str.contains(absorbs)] -= shift
    assert_allclose(res.params, expected, atol=1e-5)
    assert_allclose(res.llf, full.llf, atol=1e-7)
    for request in (("cure",), ("survival", [1, 2])):
        assert_allclose(
            res.predict(data[:5], *request), full.predict(data[:5], *request), atol=1e-6
        )
    # Knowing the slope takes its row and column out of the information.
    kept = full.params.index != f"{part}_score"
    information = np.linalg.inv(full.cov_params())[np.ix_(kept, kept)]
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-4)


@pytest.mark.parametrize("model", [*STEPS, "ParametricCure"])
def test_score_and_hessian(model):
    terms = "secured + offset(0.3 * score) | secured + offset(-0.1 * score)"
    assert_derivatives(build(model, terms, sample()))


@pytest.mark.parametrize("model", [*STEPS, "ParametricCure"])
def test_without_a_bar_an_offset_goes_where_the_terms_go(model):
    terms, data = "secured + offset(0.2 * score)", sample()
    latency = "1" if model == "PromotionTimeCure" else terms
    assert_same_fit(
        build(model, terms, data).fit(), build(model, f"{latency} | {terms}", data).fit()
    )


def test_offsets_add_up():
    two, one = (
        build("CoxMixtureCure", f"{terms} | secured", sample()).fit()
        for terms in ("offset(-0.4 * score) + offset(secured)", "offset(secured - 0.4 * score)")
    )
    assert_same_fit(two, one)


def test_new_rows_need_the_offset():
    res = build("CoxMixtureCure", "1 | secured + offset(0.1 * score)", sample()).fit()
    with pytest.raises(cm.CureDataError, match="score"):
        res.predict({"secured": [1]})
    assert res.predict({"secured": [1, 1], "score": [0, np.nan]}).isna().tolist() == [False, True]


@pytest.mark.parametrize("model", ["AdditiveMixtureCure", *common.KERNELS])
def test_models_without_a_likelihood_refuse_offsets(model):
    with pytest.raises(cm.CureDataError, match=f"needs a likelihood, which {model} lacks"):
        build(model, "secured + offset(score)", sample())


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("secured:offset(score)", {}, "cannot interact"),
        ("secured", {"shape": "offset(score)"}, "shape= takes no offset"),
        ("secured - offset(score)", {}, r"write \+ offset\(-x\)"),
        ("secured | secured -offset (score)", {}, "A minus removes a term"),
        ("offset(name)", {}, "name"),
    ],
)
def test_misplaced_offsets_are_refused(terms, options, message):
    data = sample()
    data["name"] = np.where(data["secured"], "house", "card")
    with pytest.raises(cm.CureDataError, match=message):
        build("ParametricCure", terms, data, **options)
