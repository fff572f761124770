"""Averages over many levels from one design, against a design for each level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.prediction import averages
from curemodels.prediction.decisions import scenarios
from tests.test_linear_time import study

pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
DATA = study(3000).assign(g=[f"g{i % 25}" for i in range(3000)], w=np.arange(3000) % 3 + 1)
GAPS = DATA[:200].drop(columns="g").assign(a=DATA["a"].mask(DATA.index < 3))
SURVIVAL = {"which": "survival", "times": [1, 2]}


def fitted(terms, kind=cm.CoxMixtureCure, data=DATA, **options):
    return kind.from_formula(f"Surv(time, status) ~ {terms}", data).fit(**options)


def is_shifted(res, name="g", levels=None, data=None):
    study = res._fit.study
    found = scenarios.set_to(study, name, levels or study.levels(name), data, "curves")[0]
    return isinstance(found, scenarios.Shifted)


def agree(res, monkeypatch, requests, name="g"):
    found = [res.get_margeff(name, **each).summary_frame() for each in requests]
    monkeypatch.setattr(scenarios, "MANY_LEVELS", np.inf)
    for table, each in zip(found, requests, strict=True):
        assert_allclose(table, res.get_margeff(name, **each).summary_frame(), 1e-7, 1e-10)


@pytest.mark.parametrize(
    ("terms", "kind"),
    [
        ("a | b + g", cm.CoxMixtureCure),
        ("a + C(g, Sum) + strata(arm) | b", cm.CoxMixtureCure),
        ("a + (1|g) | b + g", cm.CoxMixtureCure),
        ("a + g + offset(c / 9) | b + g", cm.ParametricCure),
    ],
)
def test_shifted_designs_are_those_of_each_level(terms, kind, monkeypatch):
    res = fitted(terms, kind)
    assert res.converged and is_shifted(res) and is_shifted(res, data=GAPS)
    own_times = {**SURVIVAL, "data": GAPS, "given": "time", "weights": "w"}
    agree(res, monkeypatch, [{}, {**SURVIVAL, "contrast": "ratio", "by": "arm"}, own_times])


def test_a_factor_that_is_kept_as_codes(monkeypatch):
    data = study(8000).assign(g=np.arange(8000) % 110)
    res = fitted("a + C(g) | b + C(g)", data=data, cov_type="robust")
    assert res._fit.rows.covariates.has_codes and is_shifted(res)
    rough = res.get_margeff("g", **SURVIVAL).summary_frame()
    monkeypatch.setattr(averages, "MOST_EXACT_SUBJECTS", np.inf)
    exact = res.get_margeff("g", **SURVIVAL).summary_frame()
    assert_allclose(rough.iloc[:, 0], exact.iloc[:, 0], 1e-8)
    assert_allclose(rough["se"], exact["se"], 0.01)
    agree(res, monkeypatch, [{"values": list(range(109, 80, -1)), **SURVIVAL}])


def test_many_values_of_a_number(monkeypatch):
    res, values = fitted("center(a) + I(a**2) | b + a"), list(np.linspace(-2, 2, 30))
    assert is_shifted(res, "a", values)
    agree(res, monkeypatch, [{"values": values, **SURVIVAL}], "a")


@pytest.mark.parametrize(
    "terms", ["a * b | b", "I(a * b) | b", "offset(a) | a", "tvc(a, cuts=[1])"]
)
def test_other_terms_get_a_design_for_each_level(terms):
    assert not is_shifted(fitted(terms), "a", list(np.linspace(-2, 2, 30)))


def test_levels_that_the_fit_did_not_see(monkeypatch):
    values = [*DATA["g"].unique(), "new"]
    with pytest.raises(cm.CureDataError, match="new"):
        fitted("a | b + g").get_margeff("g", values=values)
    agree(fitted("a + (1|g) | b"), monkeypatch, [{"values": values, "data": GAPS, **SURVIVAL}])
