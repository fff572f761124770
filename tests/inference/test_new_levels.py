"""Levels that a fit did not see: in folds, episodes and forecasts; and the net beside them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import curemodels as cm
from curemodels.inference import regularized
from tests.inference.test_random_effects import Y, centres

DATA = centres(12, 30).assign(x=np.random.default_rng(1).normal(size=360), id=np.arange(360))
DATA = DATA.assign(twin=DATA["arm"], start=0.0)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def build(terms, kind=cm.CoxMixtureCure, data=DATA, **options):
    return kind.from_formula(f"{Y} ~ {terms}", data, **options)


def test_the_ends_of_the_path_are_plain_fits():
    model = build("arm + s(x, k=4) | arm + kind + (1|centre)")
    ends = {0: model.fit(), 9: build("s(x, k=4) | (1|centre)").fit()}
    for alpha, plain in ends.items():
        res = model.fit_regularized(alpha)
        assert_allclose(res.params[plain.params.index], plain.params, atol=1e-6)
        assert_allclose(res.random_sd["estimate"], plain.random_sd["estimate"], rtol=1e-6)


def test_each_coefficient_balances_its_own_penalty():
    model = build("x | arm + twin + kind + (1|centre)", cm.ParametricCure)
    res = model.fit_regularized(0.01, 0.5)
    b, score = res.params, pd.Series(model.score(res.params), res.params.index)
    levels = b.index.str.contains("centre")
    assert_allclose(score[levels], b[levels] / res.random_sd["estimate"].item() ** 2, atol=1e-5)
    sd, own = DATA["arm"].std(ddof=0), b["incidence_arm"]
    assert_allclose(score["incidence_arm"], 360 * 0.005 * sd * (np.sign(own) + own * sd))
    assert_allclose(b["incidence_twin"], own)


def test_held_out_levels_are_whole_and_integrated_out(monkeypatch):
    seen, score = [], regularized._CrossValidation.__call__
    monkeypatch.setattr(regularized, "_RATIO", 0.1)
    monkeypatch.setattr(
        regularized._CrossValidation, "__call__", lambda *both: seen.append(both[0]) or score(*both)
    )
    model = build("1 | arm + (1|centre)", cm.ParametricCure, dist="exponential")
    res = model.fit_regularized("cv", cv=2)
    total, rows = 0.0, DATA.iloc[res._fit.rows.order]
    for net in seen[-1].nets:
        held = ~np.isin(res._fit.rows.order, net.sample.order)
        assert set(rows["centre"][held].value_counts()) == {30}
        fit = res._fit.refitted(net.estimate(), None)
        curves = fit.estimator.curves(fit.estimate, res._fit.rows.covariates.take(held), None)
        time, event = (rows[name].to_numpy()[held, None] for name in ("time", "status"))
        effects = np.linspace(-6, 6, 121)
        shifted = (curves.nudged("incidence", u * net.terms[0].strength ** -0.5) for u in effects)
        logs = np.hstack(
            [np.log(np.where(event, c.density(time), c.survival(time))) for c in shifted]
        )
        by_level = pd.DataFrame(logs).groupby(rows["centre"].to_numpy()[held]).sum()
        total += special.logsumexp(by_level, axis=1, b=0.1 * stats.norm.pdf(effects)).sum()
    # Laplace's error is of the order of 1 / 30 for each of 12 levels.
    assert_allclose(res._fit.path.scores[-1] / -2, total, atol=0.2)
    with pytest.raises(cm.CureDataError, match=r"whole levels of 'centre'.*cv=12, or alpha='bic'"):
        model.fit_regularized("cv", cv=13)


def test_scikit_learn_averages_over_held_out_groups():
    selection = pytest.importorskip("sklearn.model_selection")
    from curemodels.sklearn import CureEstimator

    X, y = DATA[["arm", "centre"]], np.rec.fromarrays([DATA["status"], DATA["time"]])
    estimator, folds = CureEstimator(terms="arm | arm + (1|centre)"), selection.GroupKFold(2)
    found = selection.cross_val_predict(estimator, X, y, groups=X["centre"], cv=folds)
    train, test = next(folds.split(X, y, X["centre"]))
    res = build(estimator.terms, data=DATA.iloc[train]).fit()
    assert_allclose(found[test], res.predict(X.iloc[test][["arm"]], "uncured"))
    scores = selection.cross_val_score(estimator, X, y, groups=X["centre"], cv=folds)
    (event, time), risk = (y[test][name] for name in y.dtype.names), found[test]
    order = np.sign(risk[:, None] - risk)[event[:, None] & (time[:, None] < time)]
    assert_allclose(scores[0], (1 + order.mean()) / 2)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cm.CoxMixtureCure, {}),
        (cm.OddsMixtureCure, {}),
        (cm.ParametricCure, {}),
        pytest.param(cm.ParametricCure, {"kind": "promotion"}, marks=pytest.mark.slow),
    ],
)
def test_episodes_get_the_average_over_effects(kind, options):
    formula = (
        "Surv(start, time, status) ~ x + arm + offset(v) + (1|centre) | offset(u) + (1|centre)"
    )
    res = kind.from_formula(formula, DATA.assign(u=0.0, v=0.0), subject="id", **options).fit()
    path = pd.DataFrame({"start": [0, 0.5], "time": [0.5, 2], "x": 0, "arm": [0, 1], "id": 0})
    path, times = path.assign(u=0.0, v=0.0), [0.3, 1.0]
    # A known level, with offsets that put each pair of nodes in place of its own effects.
    own = res.random_effects["estimate"].xs("c00", level="level").to_numpy()
    u, v = np.meshgrid(*(np.outer(res.random_sd["estimate"], NODES) - own[:, None]))
    grid = pd.DataFrame({"u": u.ravel(), "v": v.ravel(), "id": range(u.size), "centre": "c00"})
    grid = grid.merge(path.drop(columns=["u", "v", "id"]), "cross")
    mean = np.outer(WEIGHTS, WEIGHTS).ravel() @ res.predict(grid, "survival", times)
    assert_allclose(res.predict(path, "survival", times).iloc[0], mean, atol=1e-5)
    # Next to no change is no change, for which errors and hazards take another route.
    still = path.assign(arm=1, x=[1e-9, 0])
    for which in ["survival", "hazard"] if kind is cm.ParametricCure else ["survival"]:
        one, two = (res.get_prediction(d, which, times) for d in (still, still.assign(x=0)))
        assert_allclose(one.summary_frame(), two.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize(("levels", "units"), [(1, 300), (4, 50), (40, 1)])
def test_a_forecast_shares_an_effect_within_a_level(levels, units):
    model = build("offset(v) + (1|centre) | offset(u) + (1|centre)", data=DATA.assign(u=0.0, v=0.0))
    res, rng = model.fit(), np.random.default_rng(0)
    rows = pd.DataFrame({"u": 0.0, "v": 0.0, "centre": [f"new{j}" for j in range(levels)]})
    table = res.forecast(rows, 1, weights=np.full(levels, units)).iloc[0]
    own = res.random_effects["estimate"].xs("c00", level="level").to_numpy()
    u, v = (rng.normal(size=(20_000, 2)) * res.random_sd["estimate"].to_numpy() - own).T
    chances = res.predict({"u": u, "v": v, "centre": ["c00"] * len(u)}, "failure", 1).to_numpy()
    drawn = rng.choice(chances.ravel(), (20_000, levels))
    error = table["se"] / (levels * units * np.mean(chances * (1 - chances)))
    drawn = special.expit(special.logit(drawn) + error * rng.normal(size=(20_000, 1)))
    limits = np.quantile(rng.binomial(units, drawn).sum(axis=1), [0.025, 0.975])
    assert_allclose(table.iloc[2:], limits, atol=1 + 0.03 * np.ptp(limits))
    alone = res.forecast(rows.drop(columns="centre"), 1, weights=np.full(levels, units))
    assert_allclose(alone, res.forecast(rows[:1], 1, weights=[levels * units]))


def test_a_forecast_with_cuts_shares_an_effect_too():
    rows = {"x": [0.0], "arm": [1]}
    terms = "tvc(x, cuts=[0.7]) + arm + (1|centre) | 1", "x + arm + (1|centre) | 1"
    cut, plain = (build(each).fit().forecast(rows, 0.9, weights=[1000]) for each in terms)
    assert_allclose(cut, plain, rtol=0.05)  # x has no effect, and is zero in this row


def test_a_large_factor_that_runs_off_is_offered_a_random_effect():
    data = DATA.assign(status=DATA["status"] & (DATA["number"] > 1))
    with pytest.warns(cm.CureWarning, match=r"write \(1\|number\) in place of C\(number\)\."):
        build("arm | C(number)", data=data).fit()
    assert build("arm | (1|number)", data=data).fit().converged
