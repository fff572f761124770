"""Each short cut of a fit or a refit, beside the work that it saves."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.estimation.core import Estimator, Settings
from curemodels.estimation.stepwise import estimator as stepwise
from curemodels.estimation.stepwise.cox_mixture import CoxCurves, CoxMixture

FORMULA = "Surv(time, status) ~ age | rx + node4"
CLASSES = [cm.CoxMixtureCure, cm.OddsMixtureCure, cm.PromotionTimeCure]


@pytest.mark.parametrize("zero_tail", [True, False])
def test_the_logit_links_own_terms_are_the_general_ones(colon, zero_tail):
    colon["entry"] = colon["time"] * (colon.index % 3 == 0) / 4
    formula = FORMULA.replace("time", "entry, time")
    fit = cm.CoxMixtureCure.from_formula(formula, colon, zero_tail=zero_tail).fit()._fit
    own, general = fit.estimator.likelihood(fit.rows), fit.estimator.likelihood(fit.rows)
    general.is_logistic = False
    point = own.point(1.3 * fit.estimate.params, 0.8 * fit.estimate.nuisance)
    with np.errstate(all="ignore"):
        assert_allclose(own.posterior(point), general.posterior(point), atol=1e-14)
        ours, theirs = own.expand(point), general.expand(point)
    for name in ("value", "gradient", "block", "border", "correction"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA, {"ties": "discrete", "link": "probit"}),
        (FORMULA.replace("time", "time / 4 * (age > 65), time"), {"zero_tail": False}),
        ("Surv(time, status) ~ 1 | rx + offset(node4)", {"weights": "extent"}),
        ("Surv(time, status) ~ age + offset(node4)", {"kind": "standard"}),
        ("Surv(time, status) ~ 1", {"kind": "standard", "ties": "discrete"}),
    ],
)
@pytest.mark.parametrize("kind", CLASSES[:2])
def test_refits_together_are_those_made_one_by_one(colon, kind, formula, options):
    fit = kind.from_formula(formula, colon, **options).fit()._fit
    weights = np.random.default_rng(0).standard_gamma(fit.rows.weights, (6, len(fit.rows)))
    with np.errstate(all="ignore"):
        together = fit.estimator.refit_together(fit.rows, weights, fit.estimate)
        assert any(together)  # the hard ones are left to the usual refit
        for found, own in zip(together, weights, strict=True):
            alone = fit.estimator.refit(fit.rows, own, Settings("newton", tol=1e-20), fit.estimate)
            if found is not None:
                assert_allclose(found.params, alone.params, rtol=0, atol=1e-8)
                assert_allclose(found.nuisance, alone.nuisance, rtol=1e-6)


def test_replicates_that_run_off_are_counted_alike(colon, monkeypatch):
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx + node4", colon[:45])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CureWarning)
        quick = model.fit().bootstrap(60)
        monkeypatch.setattr(CoxMixture, "refit_together", Estimator.refit_together)
        assert_allclose(quick.bse, model.fit().bootstrap(60).bse, rtol=1e-4)


@pytest.mark.parametrize("kind", CLASSES)
def test_a_large_fit_may_skip_its_last_pass(colon, kind, monkeypatch):
    exact = kind.from_formula(FORMULA, colon).fit()
    monkeypatch.setattr(stepwise, "PILOT_ROWS", 0)
    quick = kind.from_formula(FORMULA, colon).fit()
    assert_allclose([quick.llf, *quick.params], [exact.llf, *exact.params], rtol=0, atol=1e-8)
    assert_allclose(quick.bse, exact.bse, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"zero_tail": False}, {"ties": "discrete"}])
@pytest.mark.parametrize("kind", CLASSES[:2])
def test_outcomes_that_are_drawn_without_a_search_are_the_same(colon, kind, options, monkeypatch):
    res = kind.from_formula(FORMULA, colon, **options).fit()
    quick = cm.simulate.from_fit(res, rng=1)
    monkeypatch.setattr(CoxCurves, "first_step_below", lambda self, level: None)
    assert quick.equals(cm.simulate.from_fit(res, rng=1))
