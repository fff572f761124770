import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import curemodels as cm
from tests import common
from tests.reference import cases

SCALES = ["hazard", "odds", "normal", "time", "bounded"]
KINDS = ["mixture", "promotion", "standard"]
MODELS = [(s, k) for s in SCALES for k in KINDS if (s, k) != ("bounded", "standard")]
KNOTS = [0.05, 0.7, 1.5, 7.5]
DOUBTS = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")


def build(data, terms, dist, **options):
    return common.build("ParametricCure", data, terms, dist=dist, **options)


def in_years(data):
    return data.assign(time=data["time"] / 365.25)


def powers(x, knots):
    """Royston and Parmar's basis of truncated powers at log times ``x``, and its slopes."""
    first, *inner, last = np.log(knots)

    def bend(knot, power):
        share = (last - knot) / (last - first)
        own, low, high = (np.maximum(x - k, 0) ** power for k in (knot, first, last))
        return own - share * low - (1 - share) * high

    return (
        np.column_stack([x**0, x, *(bend(knot, 3) for knot in inner)]),
        np.column_stack([0 * x, x**0, *(3 * bend(knot, 2) for knot in inner)]),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("scale", "dist"),
    [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal"), ("time", "weibull")],
)
def test_one_degree_of_freedom_is_a_named_family(small, scale, dist, kind):
    spline, named = (
        build(small, "node4 | rx", each, kind=kind).fit(cov_type="nonrobust")
        for each in (cm.Spline(1, scale=scale), dist)
    )
    assert_allclose(spline.aic, named.aic, rtol=1e-10)
    for which in ("survival", "hazard", "rmst"):
        ours, theirs = (r.get_prediction(small[:4], which, [2, 700, 9000]) for r in (spline, named))
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-4, atol=1e-10)


def test_normal_scale_against_truncated_powers(colon):
    data = in_years(colon)
    event, (basis, slopes) = data["status"].to_numpy() == 1, powers(np.log(data["time"]), KNOTS)

    def loglike(params):
        value = basis @ params[1:] + params[0] * data["node4"].to_numpy()
        rate = np.maximum(slopes @ params[1:], 1e-300) / data["time"].to_numpy()
        density = stats.norm.logpdf(value) + np.log(rate)
        return np.where(event, density, special.log_ndtr(-value)).sum()

    best = optimize.minimize(lambda p: -loglike(p), [0, -1, 0.5, 0, 0], jac="3-point")
    res = build(data, "node4", cm.Spline(knots=KNOTS, scale="normal"), kind="standard").fit()
    assert_allclose(res.llf, -best.fun, atol=1e-6)
    # R flexsurv 2.3.2 with method="Nelder-Mead"; its default search stops 0.0076 lower.
    assert_allclose([res.llf, res.params.iloc[0]], [-1219.25212, 0.755825], rtol=0, atol=1e-5)
    at_knots = powers(np.log(KNOTS), KNOTS)[0] @ best.x[1:]
    assert_allclose(res.params, [best.x[0], *at_knots], atol=1e-4)


@pytest.mark.parametrize("scale", SCALES[:4])
def test_parameters_are_the_values_at_the_knots(small, scale):
    data = in_years(small)
    res = build(data, "node4", cm.Spline(knots=KNOTS, scale=scale), kind="standard").fit()
    times, beta, z = np.geomspace(0.01, 40, 9), res.params["latency_node4"], 1.0
    shift = beta * (z - data["node4"].mean()) if scale == "time" else 0.0
    weights = np.linalg.solve(powers(np.log(KNOTS), KNOTS)[0], res.params[1:])
    value = powers(np.log(times) - shift, KNOTS)[0] @ weights + beta * z * (scale != "time")
    law = {"odds": stats.logistic, "normal": stats.norm}.get(scale, stats.gumbel_l)
    assert_allclose(res.predict({"node4": [z]}, "survival", times).iloc[0], law.sf(value))


def test_bounded_spline_ends_flat_and_takes_a_power(small):
    data, knots = in_years(small), [0.05, 0.7, 1.5, 4, 9]
    res = build(data, "node4", cm.Spline(knots=knots, scale="bounded")).fit()
    rows = {"node4": [data["node4"].mean(), 0, 1]}
    logs = np.log1p(-res.predict(rows, "latency", knots[:3]).to_numpy())
    assert_allclose(logs[0], res.params.filter(like="spline"))
    assert_allclose(logs[2], logs[1] * np.exp(-res.params["latency_node4"]))
    assert_allclose(res.predict(rows, "latency", [9, 50]), 0, atol=1e-12)
    assert_allclose(res.predict(rows, "hazard", [8.9999, 50]), 0, atol=1e-6)


def test_default_knots_and_errors(small):
    events = np.log(small.query("status == 1")["time"])
    knots = np.exp(np.quantile(events, [0, 1 / 3, 2 / 3, 1]))
    for scale, errors in [("hazard", "nonrobust"), ("time", "robust")]:
        default, own = (
            build(small, "node4", cm.Spline(**how, scale=scale), kind="standard").fit()
            for how in ({"df": 3}, {"knots": knots})
        )
        assert_allclose(default.params, own.params, atol=1e-7)
        assert default.cov_type == errors


@DOUBTS
@pytest.mark.parametrize(
    ("dist", "kind", "shape"),
    [(cm.Spline(2, scale=scale), kind, None) for scale, kind in MODELS]
    + [(d, k, "node4 + w") for d in ("weibull", "gengamma", "gompertz") for k in KINDS],
    ids=lambda value: getattr(value, "scale", None),
)
def test_derivatives_with_every_kind_of_row(dist, kind, shape):
    data = cases.load("colon_derived").query("entry <= left")[::4].copy()
    exact = (data["status"] == 1) & (np.arange(len(data)) % 2 == 0)
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["years"]
    model = cm.ParametricCure.from_formula(
        "Surv(entry, left, right, type='interval') ~ node4 + w | node4",
        data,
        **{"weights": "w", "background": "expected", "dist": dist, "kind": kind, "shape": shape},
    )
    point = model.fit(maxiter=1, cov_type=None).params.to_numpy() * 0.98  # not at the maximum
    score, hessian = model.score(point), model.hessian(point)
    assert np.isfinite(hessian).all() and np.abs(score).max() > 0.1
    assert_allclose(score, common.derivative(model.loglike, point, 1e-5), rtol=1e-5, atol=1e-4)
    assert_allclose(hessian, common.derivative(model.score, point, 1e-4), rtol=1e-3, atol=1e-2)
    assert_allclose(model.score_obs(point).sum(axis=0), score, atol=1e-6)


def answers(scale, kind, unit=1.0, origin=0.0):
    """What must not depend on the unit of time or the origin of age."""
    data = common.trial(400, 3, on_cure=0.5)
    data = data.assign(time=data["time"] * unit, age=data["age"] + origin)
    res = build(data, "age + arm | arm", cm.Spline(2, scale=scale), kind=kind).fit()
    assert res.converged
    curve = res.get_prediction(data[:3], "survival", np.array([0.1, 2, 30]) * unit)
    llf = res.llf + data["status"].sum() * np.log(unit)
    return np.hstack([llf, res.summary_frame().loc["latency_age"], curve.predicted, curve.se])


original_answers = functools.cache(answers)


@DOUBTS
@pytest.mark.parametrize("scale", SCALES)
@settings(max_examples=3)
@given(st.data(), st.floats(1, 15) | st.floats(-15, -1), st.floats(10, 1e4))
def test_no_unit_or_origin_is_special(scale, data, log_unit, origin):
    kind = data.draw(st.sampled_from([kind for kind in KINDS if (scale, kind) in MODELS]))
    moved = answers(scale, kind, np.exp(log_unit), origin)
    assert_allclose(moved, original_answers(scale, kind), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [10, 300, 300, 2000]}, "coincide"),
        ({"knots": [10, 900, 300, 2000]}, "out of order"),
        ({"knots": [-1, 2, 7]}, "not their logarithms"),
        ({"knots": [10, np.nan, 2000]}, "finite"),
        ({"knots": [10]}, "at least 2 numbers"),
        ({"knots": ["10", "900"]}, "at least 2 numbers"),
        ({"knots": [10, 3000], "scale": "bounded"}, "at least 3 numbers"),
        ({"knots": KNOTS}, "outside the events.*unit of 'time'"),
        ({"knots": [10, 300, 1000], "scale": "bounded"}, "no event from its last knot"),
        ({"df": 400}, r"401 knots.*only \d+ distinct event times"),
        ({"df": 0}, "df"),
        ({"scale": "log"}, "'bounded'"),
    ],
)
def test_unusable_knots(small, options, message):
    with pytest.raises(ValueError, match=message):
        build(small, "1", cm.Spline(**options))


def test_default_knots_that_coincide():
    data = pd.DataFrame({"time": [1] * 30 + [2, 3, 4, 5, 6, 9], "status": [1] * 35 + [0]})
    with pytest.raises(cm.CureDataError, match=r"share a value of 'time'.*smaller df"):
        build(data, "1", cm.Spline(3))


def test_a_spline_that_imitates_the_plateau_points_to_bounded(colon):
    with pytest.warns(cm.CureWarning) as caught:
        res = build(colon, "node4", cm.Spline(3)).fit()
    for text in (" ".join(str(w.message) for w in caught), " ".join(str(res.summary()).split())):
        assert "not identified" in text and "scale='bounded'" in text
    cure = build(colon, "1", cm.Spline(scale="bounded")).fit().predict(colon[:1])
    assert_allclose(cure, cm.check_follow_up("Surv(time, status) ~ 1", colon)["plateau"], atol=0.03)


def test_a_bounded_spline_ends_soon_after_a_straggling_last_event(colon):
    data = colon.assign(time=colon["time"] * np.where(colon["time"] > 2300, 10, 1))
    last = data["time"][data["status"] == 1].max()
    res = build(data, "1", cm.Spline(scale="bounded")).fit()
    survival = res.predict(data[:1], "survival", 1.11 * last).iloc[0]
    assert_allclose(survival, res.predict(data[:1]), 1e-12)


def test_a_falling_spline_is_reported_and_held_level():
    times = np.append(np.linspace(1, 2, 60), np.linspace(30, 40, 60))
    data = pd.DataFrame({"time": times, "status": 1})
    with pytest.warns(cm.CureWarning, match="spline falls between"):
        res = build(data, "1", cm.Spline(knots=[1, 1.5, 33, 40]), kind="standard").fit()
    assert "spline falls" in " ".join(str(res.summary()).split())
    grid = np.geomspace(0.5, 60, 400)
    survival, hazard = (
        res.predict(data[:1], w, grid).to_numpy()[0] for w in ("survival", "hazard")
    )
    level = (hazard[1:] == 0) & (hazard[:-1] == 0)
    assert level.any() and (np.diff(survival)[level] == 0).all()
    assert (np.diff(survival) <= 0).all() and (hazard >= 0).all()


def test_nested_splines(small):
    def fit(dist):
        return build(in_years(small), "node4", dist, kind="standard").fit()

    large, weibull = fit(cm.Spline(knots=KNOTS)), fit("weibull")
    assert_allclose(large.compare_lr_test(weibull)[::2], [2 * (large.llf - weibull.llf), 2])
    assert large.compare_lr_test(fit(cm.Spline(knots=[0.05, 1.5, 7.5])))[2] == 1
    for other in ("lognormal", cm.Spline(knots=[0.05, 1.1, 7.5])):
        with pytest.raises(cm.CureDataError, match="not nested"):
            large.compare_lr_test(fit(other))
