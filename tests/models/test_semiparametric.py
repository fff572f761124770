"""The Cox mixture, promotion time and additive models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import curemodels as cm
from tests import common

TINY = {"time": [1, 2, 3, 4, 5], "status": [1, 1, 0, 0, 0]}


def words(res):
    return " ".join(str(res.summary()).split())


def test_tiny_cox_mixture():
    # The three rows after the last event are cured, so p = 2/5 with logit variance 1/2 + 1/3. Only
    # the two events are at risk, so the jumps are 1/2 and 1, with variances 1/4 and 1.
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ 1", TINY).fit()
    assert_allclose(res.params, np.log(2 / 3))
    assert_allclose(res.bse, np.sqrt(5 / 6))
    assert_allclose(
        res.baseline()[["estimate", "se"]], [[0.5, 0.5], [1.5, np.sqrt(1.25)]], rtol=1e-6
    )
    assert_allclose(res.llf, 2 * np.log(0.4) + 3 * np.log(0.6) + np.log(0.5) - 2)


def test_tiny_promotion_time():
    # This is Nelson-Aalen: theta = 1/5 + 1/4, with variance 1/25 + 1/16.
    res = cm.PromotionTimeCure.from_formula("Surv(time, status) ~ 1", TINY).fit()
    assert_allclose(np.exp(res.params), 0.45)
    assert_allclose(res.bse, np.sqrt(1 / 25 + 1 / 16) / 0.45)
    assert_allclose(res.baseline()["estimate"], [4 / 9, 1])
    assert_allclose(res.llf, -np.log(20) - 2)


@pytest.mark.parametrize(
    "options", [{}, {"link": "probit"}, {"link": "cloglog"}, {"zero_tail": False}]
)
@pytest.mark.slow
def test_newton_equals_em(colon, options):
    model = common.build("CoxMixtureCure", colon, **options)
    newton, em = model.fit(), model.fit(method="em")
    assert em.mle_retvals["iterations"] > newton.mle_retvals["iterations"]
    assert_allclose(em.summary_frame(), newton.summary_frame(), atol=1e-6)
    assert_allclose(em.baseline(), newton.baseline(), rtol=1e-5)


def test_zero_tail_switch(colon):
    on, off = (common.fit("CoxMixtureCure", colon, zero_tail=z) for z in (True, False))
    assert (on.predict(colon, "latency", 2696) == 0).all(axis=None)
    assert (off.predict(colon, "latency", 2696) > 0).all(axis=None)
    assert off.llf > on.llf
    with pytest.warns(cm.CureWarning, match="never falls that far"):
        assert off.predict(colon[:1], "quantile", q=0.9999).isna().all(axis=None)


@pytest.mark.parametrize("kind", common.REGRESSIONS)
def test_start_and_maxiter(kind):
    model, res = common.build(kind), common.fitted(kind)
    assert_allclose(model.fit(start_params=res.params[::-1] * 0.8).params, res.params, rtol=1e-5)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        short = model.fit(maxiter=1)
    assert not short.converged
    assert "Converged: NO" in words(short)


@pytest.mark.parametrize("kind", [*common.REGRESSIONS, "KernelMixtureCure"])
@pytest.mark.parametrize("outcome", [0, 1])
def test_separation_names_the_term(small, kind, outcome):
    data = small.assign(
        clinic=np.where((small["status"] == outcome) & (small.index % 8 == 0), "small", "large")
    )
    with pytest.warns(cm.CureWarning, match="clinic") as caught:
        res = common.fit(kind, data, "1 | clinic + node4")
    assert "clinic = 'small'" in words(res)
    if not (kind == "PromotionTimeCure" and outcome):  # its maximum is finite there
        assert not res.converged
        assert issubclass(caught[-1].category, ConvergenceWarning)
        assert "concerns incidence_clinic[T.small]." in words(res)


def test_separation_by_a_continuous_term(small):
    data = small.assign(score=small["status"] * 100 + small["age"])
    with pytest.warns(ConvergenceWarning, match="incidence_score"):
        assert not common.fit("CoxMixtureCure", data, "1 | score").converged


def test_near_separation_warns_although_the_fit_converges():
    # A fifth are cured and the true slope is 2; this sample's maximum has 7% and 72.
    data = cm.simulate.kernel_mixture(150, rng=np.random.default_rng([1, 3900]))
    with pytest.warns(cm.CureWarning, match="Near separation"):
        res = common.fit("CoxMixtureCure", data, "x")
    assert res.converged
    assert "Near separation" in words(res)


@pytest.mark.parametrize("kind", ["CoxMixtureCure", "ParametricCure"])
def test_a_steep_effect_in_a_large_study_is_no_separation(kind):
    rng = np.random.default_rng(0)
    x, limit = rng.normal(size=2000), rng.uniform(0, 20, 2000)
    event = np.where(rng.logistic(size=2000) < 15 * x, rng.exponential(size=2000), np.inf)
    data = {"time": np.minimum(event, limit), "status": event < limit, "x": x}
    res = common.fit(kind, data, "1 | x")
    assert (res.predict() < 1e-6).mean() > 0.1
    assert abs(res.params["incidence_x"] - 15) < 3 * res.bse["incidence_x"]
    assert "separation" not in words(res)


@pytest.mark.parametrize("kind", ["CoxMixtureCure", "PromotionTimeCure"])
def test_short_follow_up_warns(colon, kind):
    cut = colon.assign(
        status=colon["status"] * (colon["time"] < 400), time=colon["time"].clip(upper=400)
    )
    with pytest.warns(cm.CureWarning, match="no plateau.*poorly determined"):
        assert "no plateau" in words(common.fit(kind, cut))


def test_threshold(colon):
    res = common.fit("PromotionTimeCure", colon, threshold=3000)
    assert_allclose(res.params, common.fit("PromotionTimeCure", colon).params)
    assert f"3000 ({(colon['time'] > 3000).sum()} rows" in words(res)
    recoded = colon.assign(status=colon["status"] * (colon["time"] <= 2000))
    early = common.fit("PromotionTimeCure", colon, threshold=2000)
    assert_allclose(early.params, common.fit("PromotionTimeCure", recoded).params)


@pytest.mark.parametrize(
    ("kind", "named", "own"),
    [
        ("PromotionTimeCure", "exp", links.Log()),
        ("PromotionTimeCure", "softplus", lambda x: np.log1p(np.exp(x))),
        ("CoxMixtureCure", "probit", links.Probit),
    ],
)
def test_link_objects(kind, named, own):
    assert_allclose(
        common.fit(kind, link=own).summary_frame(),
        common.fit(kind, link=named).summary_frame(),
        atol=1e-5,
    )
    with pytest.raises(ValueError, match="must increase"):
        common.build(kind, link=lambda x: np.exp(-x))


@pytest.mark.parametrize("method", ["em", "pseudo"])
@pytest.mark.filterwarnings("ignore:The pseudo baseline", "ignore:Follow-up ends")
def test_two_baselines_solve_the_papers_equations(method):
    data = cm.simulate.cox_mixture(150).round({"time": 2})
    model = cm.CoxMixtureCure.from_formula(data.attrs["formula"], data)
    found = model.baseline(data.attrs["params"], method).dropna()
    time, event, group = (data[c].to_numpy() for c in ("time", "status", "group"))
    grid, level = found.index.to_numpy(), found["estimate"].to_numpy()
    risk, odds, jumps = np.sqrt(0.5) ** group, 0.5 - 0.5 * group, np.diff(level, prepend=0)
    at_risk, deaths = time >= grid[:, None], (time == grid[:, None]) @ event
    step = np.searchsorted(grid, time, side="right")
    if method == "em":  # (2), and the inverse of a dense information
        share = np.where(event, 1, special.expit(odds - risk * np.append(0, level)[step]))
        differences = np.eye(len(grid)) - np.eye(len(grid), k=-1)
        convex = np.bincount(step, risk**2 * share * (1 - share))[1:]
        variance = np.diag(
            np.linalg.inv(differences.T * (deaths / jumps**2) @ differences - np.diag(convex))
        )
    else:  # (1) and (12)
        share = special.expit(odds - risk * level[:, None])
        total = (at_risk * share) @ risk
        growth = np.cumsum(2 * (at_risk * share * (1 - share)) @ risk**2 * jumps / total)
        variance = np.exp(growth) * np.cumsum(np.exp(-growth) * jumps / total)
    assert_allclose(jumps * ((at_risk * share) @ risk), deaths, rtol=1e-7)
    assert_allclose(found["se"] ** 2, variance, rtol=1e-6)


def test_pseudo_baseline_stops_where_it_has_no_root():
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ 1", TINY)
    with pytest.warns(cm.CureWarning, match="no root at time 2"):
        assert model.baseline([0.0], "pseudo")["estimate"].isna().tolist() == [False, True]


@pytest.mark.slow
def test_pseudo_fit_that_runs_off_is_flagged(colon):
    with pytest.warns(cm.CureWarning) as caught:
        res = common.build("CoxMixtureCure", colon, "rx + node4").fit(method="pseudo")
    assert any(
        issubclass(w.category, ConvergenceWarning) and "method='newton'" in str(w.message)
        for w in caught
    )
    assert not res.converged
    assert "AIC" not in words(res)


def test_pseudo_fit_is_near_the_truth():
    rng = np.random.default_rng(0)
    x, limit = rng.normal(size=1000), rng.uniform(0, 10, 1000)
    uncured = rng.random(1000) < special.expit(0.5 + x)
    event = np.where(uncured, rng.exponential(size=1000) / np.exp(0.5 * x), np.inf)
    data = pd.DataFrame({"time": np.minimum(event, limit), "status": event < limit, "x": x})
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ x", data)
    res = model.fit(method="pseudo", cov_type=None)
    assert res.converged
    assert_allclose(res.params, [0.5, 1, 0.5], atol=0.6)


@pytest.mark.filterwarnings("ignore:.*bootstrap replicates failed")
@pytest.mark.slow
def test_pseudo_fit_takes_its_errors_from_the_bootstrap():
    model = common.build("CoxMixtureCure", terms="age")
    res = model.fit(method="pseudo", cov_kwds={"nrep": 5})
    assert res.cov_type == "bootstrap" and (res.bse > 0).all()
    with pytest.raises(ValueError, match="cov_type must be one of 'bootstrap'"):
        model.fit(method="pseudo", cov_type="robust")


def test_additive_equations_hold(small):
    res = common.fit("AdditiveMixtureCure", small, "age + node4 | node4")
    time, event, grid = (
        small["time"].to_numpy(),
        small["status"].to_numpy(),
        res.baseline().index.to_numpy(),
    )
    z, x = small[["age", "node4"]].to_numpy(), res.model.exog_incidence
    odds, beta = x @ res.params[:2], res.params[2:].to_numpy()
    centred = np.append(0, res.baseline()["estimate"] + z.mean(axis=0) @ beta * grid)

    def log_odds(t):
        return (
            odds - centred[np.searchsorted(grid, t, side="right")] - (z - z.mean(axis=0)) @ beta * t
        )

    def martingale(t, remaining):
        return event * (time <= t) - np.logaddexp(0, odds) + np.logaddexp(0, remaining)

    finite = grid[np.isfinite(centred[1:])]
    assert_allclose(
        [martingale(t, log_odds(np.minimum(time, t))).sum() for t in finite], 0, atol=1e-6
    )
    own = np.where(time > grid[-1], -np.inf, log_odds(time))
    assert_allclose(martingale(np.inf, own) @ (z - z.mean(axis=0)), 0, atol=1e-4)
    assert_allclose(
        (np.where(event, 1, special.expit(own)) - special.expit(odds)) @ x, 0, atol=1e-5
    )


def test_additive_curves_never_rise_and_errors_are_steady():
    melanoma = cm.datasets.load_melanoma()
    model = cm.AdditiveMixtureCure.from_formula(
        "Surv(time, status == 1) ~ thickness | ulcer", melanoma
    )
    res = model.fit()
    curves = res.predict(
        {"thickness": [-5, 0.1, 20], "ulcer": 1}, "survival", np.arange(4000)
    ).to_numpy()
    assert (np.diff(curves) <= 0).all() and (curves >= 0).all() and (curves <= 1).all()
    assert_allclose(res.bse, model.fit(cov_type="robust").bse, rtol=0.2)
    assert "Hazard differences per unit of time" in words(res)
    assert f"{res.params['latency_thickness']:.6f}" in words(res)
    assert "AIC" not in words(res)


def test_a_large_fit_starts_from_a_pilot_and_ends_the_same():
    data = cm.simulate.cox_mixture(60_000, follow_up=20)
    model = cm.CoxMixtureCure.from_formula(data.attrs["formula"], data)
    assert_allclose(model.fit().params, model.fit(start_params=[0, 0, 0]).params, rtol=1e-7)


def test_a_pilot_also_shortens_the_search_under_late_entry():
    data = cm.simulate.cox_mixture(70_000, follow_up=20)
    data["entry"] = np.random.default_rng(0).uniform(-0.3, 0.3, len(data)).clip(0)
    formula = data.attrs["formula"].replace("Surv(", "Surv(entry, ")
    model = cm.CoxMixtureCure.from_formula(formula, data[data["time"] > data["entry"]])
    res = model.fit(maxiter=7)
    assert res.converged
    assert_allclose(res.params, model.fit(start_params=[0, 0, 0]).params, rtol=1e-6)


def test_an_additive_band_stays_near_a_curve_that_has_barely_left_one():
    formula = "Surv(time, status == 1) ~ ulcer | ulcer + log(thickness)"
    res = cm.AdditiveMixtureCure.from_formula(formula, cm.datasets.load_melanoma()).fit()
    subject = {"ulcer": 0, "thickness": 1.0}
    table = res.get_prediction(subject, "survival", np.arange(700, 900, 5)).summary_frame()
    assert table["predicted"].iloc[0] == 1 > table["predicted"].iloc[-1]
    assert table["ci_lower"].between(0.9, 0.995).all()
    # Held at 1, survival errs by the share uncured times the baseline's own error.
    uncured = 1 - res.predict(subject).item()
    assert_allclose(table["se"].iloc[0], uncured * res.baseline(700)["se"].item(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
@pytest.mark.parametrize("terms", ["nodes", "age + nodes + hormon", "hormon | nodes"])
def test_the_additive_root_is_found_with_a_strong_skewed_covariate(terms):
    formula, gbsg = f"Surv(rfstime, status) ~ {terms}", cm.datasets.load_gbsg()
    res = cm.AdditiveMixtureCure.from_formula(formula, gbsg).fit()
    cox = cm.CoxMixtureCure.from_formula(formula, gbsg).fit()
    name = "incidence_nodes"
    assert res.converged and abs(res.params[name] - cox.params[name]) < 2 * cox.bse[name]


def test_a_pseudo_jump_that_shrinks_to_zero_has_no_root():
    data = common.trial(400, 0, on_cure=0.8, on_hazard=0.0).eval("time = time ** 0.7")
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | arm", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CureWarning)  # this criterion often runs off
        assert np.isfinite(model.fit(method="pseudo", cov_type=None).params).all()
