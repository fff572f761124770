"""Delayed entry under a free baseline."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common
from tests.models.dense import (
    OUTCOME,
    SEEDS,
    TIES,
    assert_agrees,
    assert_derivatives,
    assert_same_fit,
    loans,
)

KINDS = [cm.CoxMixtureCure, cm.OddsMixtureCure, cm.PromotionTimeCure]
FORMULA = OUTCOME + "score | secured"


def test_the_cox_mixture_agrees_with_a_dense_solution():
    """R's curephEM 0.3.0 differs from these values by at most 0.001."""
    params = {"incidence_Intercept": -0.11789511, "incidence_node4": 1.14911937}
    assert_agrees(
        "CoxMixtureCure",
        "colon_derived",
        "Surv(entry, years, status) ~ node4 | node4",
        params | {"latency_node4": 0.535893972},
        [0.0871262064, 0.165440684, 0.11181347],
        -3301.246962,
    )


def test_promotion_time_agrees_with_coxph():
    """The values are from R's survival 3.5."""
    formula, params = "Surv(entry, years, status) ~ node4", {"incidence_node4": 0.865549021}
    assert_agrees("PromotionTimeCure", "colon_derived", formula, params, [0.0956903992])


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2)
@given(seed=SEEDS)
def test_entry_before_the_first_event_changes_nothing(kind, ties, seed):
    data = loans(step=0.25, late=0, layoffs=0)
    plain = kind.from_formula("Surv(stop, default) ~ score | secured", data, ties=ties).fit()
    early = np.random.default_rng(seed).choice([0, 0, 0.1, 0.2], len(data))
    for start in (0.0, early):
        assert_same_fit(
            kind.from_formula(FORMULA, data.assign(start=start), ties=ties).fit(), plain
        )


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", KINDS)
def test_score_and_hessian(kind, ties):
    assert_derivatives(kind.from_formula(FORMULA, loans(step=0.25, layoffs=0), ties=ties))


@pytest.mark.parametrize("kind", KINDS)
def test_without_terms_the_discrete_fit_is_the_product_limit(kind):
    data = loans(step=0.25, layoffs=0)
    res = kind.from_formula(OUTCOME + "1", data, ties="discrete").fit()
    # There, a row is at risk at its entry time; here, only after it.
    expected = SurvfuncRight(data["stop"], data["default"], entry=data["start"] + 0.01)
    found = res.get_prediction(data[:1], "survival", expected.surv_times).summary_frame()
    assert_allclose(found["predicted"], expected.surv_prob, rtol=1e-6)
    assert_allclose(found["se"], expected.surv_prob_se, rtol=1e-4)


def test_a_plot_overlays_the_curve_that_allows_for_entry():
    data = loans(layoffs=0)
    (ax,) = cm.CoxMixtureCure.from_formula(FORMULA, data).fit().plot_survival().axes
    plateau = SurvfuncRight(data["stop"], data["default"], entry=data["start"]).surv_prob[-1]
    assert any(
        np.isclose(line.get_ydata()[-1], plateau) for line in ax.lines if len(line.get_ydata())
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_thin_start_warns_and_its_remedy_works(kind):
    data = loans(600, late=1, layoffs=0).query("start > 0.7")
    with pytest.warns(cm.CureWarning, match="Too few are at risk before time") as caught:
        res = kind.from_formula(OUTCOME + "1", data, ties="discrete").fit()
    assert "Too few are at risk" in str(res.summary())
    pattern = r"given=([\d.]+); .* with (Surv\(.*\)) and subset='(.*)'"
    start, outcome, subset = re.search(pattern, str(caught[0].message)).groups()
    later = kind.from_formula(f"{outcome} ~ 1", data, subset=subset, ties="discrete").fit()
    assert_allclose(later.predict(data[:1]), res.predict(data[:1], given=float(start)), rtol=1e-6)


def test_a_large_study_warns_of_a_short_time_that_nobody_saw():
    """It makes the cure fraction too high by about four standard errors."""
    data = loans(5000, late=1, layoffs=0)
    assert cm.CoxMixtureCure.from_formula(FORMULA, data).fit().converged
    with pytest.warns(cm.CureWarning, match="Too few are at risk before time 0.3"):
        cm.CoxMixtureCure.from_formula(FORMULA, data, subset="start > 0.3").fit()


@pytest.mark.parametrize("step", [None, 1 / 365, 1 / 12, 1])
@pytest.mark.parametrize("n", [200, 1500])
def test_ordinary_late_entry_is_quiet(n, step):
    data = loans(n, step=step, late=0.6, layoffs=0)
    data["branch"] = data["loan"] % (n // 3)
    for rows in (data, data.sort_values("stop")):
        assert cm.CoxMixtureCure.from_formula(FORMULA, rows).fit().converged


def test_a_few_entry_times_that_meet_censored_rows_are_quiet():
    data = loans(late=0, layoffs=0)
    censored = data.index[data["default"] == 0]
    data.loc[censored[:3], "stop"] = [1, 2, 3]
    data.loc[censored[3:30], "start"] = np.floor(data["stop"]).clip(0, 3)
    assert cm.CoxMixtureCure.from_formula(FORMULA, data).fit().converged


@pytest.mark.parametrize("kind", ["AdditiveMixtureCure", *common.KERNELS])
def test_other_models_refuse_entry(kind):
    with pytest.raises(cm.CureDataError, match="delayed entry"):
        getattr(cm, kind).from_formula(FORMULA, loans(layoffs=0))


def test_checks_from_time_zero_refuse_entry():
    data = loans(layoffs=0)
    res = cm.CoxMixtureCure.from_formula(FORMULA, data).fit()
    for check in (
        res.fit_test,
        res.latency_test,
        lambda: res.plot_residuals("cox_snell"),
        lambda: res.model.fit(method="pseudo"),
        lambda: res.model.baseline(res.params),
        lambda: cm.simulate.from_fit(res),
    ):
        with pytest.raises(UnsupportedError, match="delayed entry"):
            check()
