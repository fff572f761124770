"""tvc(): effects that change with time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import curemodels as cm
from tests import test_pairs as pairs

COX, CUTS, TIMES = cm.CoxMixtureCure, [0.7, 1.2], [0.4, 0.7, 1.0, 2.0]
DATA, TERM = pairs.DATA, "tvc(age, cuts=[0.7, 1.2])"
KNOTS = [0.05, 1.1, 7.5]


def cut(data):
    """The rows split at the cuts, with a column of age for each period."""
    parts = []
    for j, (start, stop) in enumerate(zip([0, *CUTS], [*CUTS, np.inf], strict=True)):
        rows = data[(data["time"] > start) & (data["start"] < stop)]
        rows = rows.assign(**{f"a{k}": rows["age"] * (j == k) for k in range(3)})
        ends = {"start": rows["start"].clip(lower=start), "time": rows["time"].clip(upper=stop)}
        parts.append(rows.assign(status=rows["status"] & (rows["time"] <= stop), **ends))
    return pd.concat(parts, ignore_index=True).sort_values(["id", "start"])


def for_ever(data):
    return data.assign(
        time=data["time"].mask(data.groupby("id")["time"].rank(ascending=False) == 1, 99)
    )


def fit(terms=f"{TERM} | arm", cls=COX, data=DATA, **options):
    return cls.from_formula(f"Surv(time, status) ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("cls", [COX, cm.OddsMixtureCure])
@pytest.mark.parametrize("kind", ["mixture", "standard"])
@pytest.mark.parametrize("rows", ["plain", "entry", "episodes"])
def test_periods_are_episodes_cut_by_hand(cls, kind, rows):
    data = pairs.EPISODES if rows == "episodes" else DATA.assign(start=0.0)
    start = {"plain": "", "entry": "entry, ", "episodes": "start, "}[rows]
    rest = " + offset(dose) + strata(region) | arm"
    own = {"subject": "id"} if rows == "episodes" else {}
    ours = cls.from_formula(f"Surv({start}time, status) ~ {TERM}{rest}", data, kind=kind, **own)
    own = {"subject": "id", "entry": "entry" if rows == "entry" else None}
    formula = f"Surv(start, time, status) ~ a0 + a1 + a2{rest}"
    ours, theirs = ours.fit(), cls.from_formula(formula, cut(data), kind=kind, **own).fit()
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(ours.residuals().sort_index(), theirs.residuals(), atol=1e-6)
    assert_allclose(ours.ph_test().statistic, theirs.ph_test().statistic, rtol=1e-4)
    # The fit's own rows go on through the periods that they never reached.
    expected = theirs.predict(cut(for_ever(data)), "survival", TIMES)
    for new in (None, data):
        assert_allclose(ours.predict(new, "survival", TIMES).sort_index(), expected, atol=1e-6)
    few = data[data["id"] < 4]
    assert_allclose(
        ours.get_prediction(few, "survival", TIMES).summary_frame().sort_index(),
        theirs.get_prediction(cut(for_ever(few)), "survival", TIMES).summary_frame(),
        atol=1e-5,
    )


def test_averages_scores_and_causes_run_through_all_periods():
    res = fit()
    survival = res.predict(DATA, "survival", 2.0).to_numpy().ravel()
    assert_allclose(
        res.get_margeff(None, "survival", 2.0).summary_frame().iloc[0, 0], survival.mean()
    )
    # Nobody is censored before the horizon, so Brier's score is a plain mean.
    known = DATA[DATA["status"] | (DATA["time"] > 2)]
    errors = ((DATA["time"] > 2) - survival)[known.index]
    assert_allclose(res.score(known, 2.0)["brier"], (errors**2).mean())
    other = cm.ParametricCure.from_formula("Surv(time, died) ~ 1", DATA, kind="standard").fit()
    both = cm.competing({"death": other, "own": res})
    assert_allclose(*(both.predict(d, "failure", 2.0, cause="own") for d in (None, DATA)))
    assert_allclose(*(both.score(d, 2.0, cause="own") for d in (None, DATA)))


def test_the_origin_of_a_covariate_changes_nothing():
    near, far = fit(), fit(data=DATA.assign(age=DATA["age"] + 2000))
    assert_allclose(far.params, near.params, atol=1e-7)
    assert_allclose(*(res.predict(None, "survival", TIMES) for res in (near, far)), atol=1e-7)


def test_an_event_at_a_cut_up_to_rounding_is_in_the_period_that_ends_there():
    at = float(DATA["time"][DATA["status"]].sort_values().iloc[100])
    exact, rounded = (fit(f"tvc(age, cuts=[{c!r}]) | arm") for c in (at, at * (1 - 1e-14)))
    assert_allclose(rounded.params, exact.params)


def test_factors_several_terms_and_the_test(colon):
    terms = "tvc(rx, cuts=[365]) + tvc(node4, cuts=days)"
    res = fit(terms, data=colon, eval_env={"days": [300, 700]})
    plain = fit("rx + node4", data=colon)
    assert list(res.params.index[:4]) == list(plain.params.index[:4])  # the incidence
    test, names = res.tvc_test(), list(res.params.index[-3:])
    by_hand = res.wald_test(f"{names[0]} = {names[1]}, {names[1]} = {names[2]}")
    assert_allclose(test.terms.loc["tvc(node4)", "statistic"], by_hand.statistic)
    assert test.terms["df"].to_dict() == {"tvc(node4)": 2, "tvc(rx)": 2}
    late = (colon["time"] > 700) * colon["node4"]
    assert_allclose(res.model.exog[:, -1], late)
    assert res.compare_lr_test(plain)[2] == 4
    assert "test of no change" in str(res.summary())
    labels = cm.summary_table(res).index.get_level_values(1)
    assert {"node4, time (0, 300]", "node4, time (700, inf)"} <= set(labels)
    assert "tvc(x, cuts" in repr(fit("node4", data=colon, kind="standard").ph_test())


def test_without_rows(tmp_path):
    res = fit()
    expected = res.predict(DATA, "survival", TIMES)
    res.remove_data()
    res.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    assert_allclose(loaded.predict(DATA, "survival", TIMES), expected)
    assert_allclose(loaded.score(DATA, 1.0), fit().score(DATA, 1.0))


def test_a_function_of_the_users_own_is_an_ordinary_term():
    res = fit("tvc(age) | tvc(arm)", eval_env={"tvc": lambda x: x})
    assert_allclose(res.params, fit("age | arm").params)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("tvc(age, cuts=[1, 1.000001])", r"no event in the period \(1, 1.000001\]"),
        ("tvc(age, cuts=[365])", r"no event in the period \(365, inf\)"),
        ("tvc(I(time < 1), cuts=[1])", "compares nobody"),
        *((f"tvc(age, cuts={c})", "increasing order") for c in ([2, 1], [0, 1], [], ["1"], None)),
        ("tvc(age, cuts=nowhere)", "Cannot read cuts="),
        ("tvc(age)", "one of cuts="),
        ("tvc(age, cuts=[1], df=2)", "one of cuts="),
        ("tvc(age, df=0)", "df"),
        ("tvc(age, df=2)", "needs ParametricCure"),
        ("tvc(age + arm, cuts=[1])", "one number or factor"),
        ("tvc(offset(age), cuts=[1])", "a number or a factor"),
        ("tvc(s(age), cuts=[1])", "a number or a factor"),
        (f"age + {TERM}", "Remove the other term"),
        (f"arm | {TERM}", "before the bar"),
        (f"arm * {TERM}", "cannot interact"),
    ],
)
def test_errors(terms, message):
    with pytest.raises(cm.CureDataError, match=message):
        fit(terms)


def spline_fit(colon, scale="hazard", kind="standard", terms=None):
    formula = f"Surv(time / 365.25, status) ~ {terms or f'tvc(node4, knots={KNOTS})'}"
    return cm.ParametricCure.from_formula(
        formula, colon, kind=kind, dist=cm.Spline(knots=KNOTS, scale=scale)
    ).fit()


@pytest.mark.parametrize("scale", ["hazard", "odds", "normal"])
def test_a_spline_on_the_baselines_knots_fits_each_group_by_itself(colon, scale):
    res = spline_fit(colon, scale)
    groups = [spline_fit(colon[colon["node4"] == j], scale, terms="1") for j in (0, 1)]
    assert_allclose(res.llf, groups[0].llf + groups[1].llf)
    for which in ("survival", "hazard", "rmst"):
        for j, own in enumerate(groups):
            tables = (r.get_prediction({"node4": [j]}, which, [0.01, 1, 9]) for r in (res, own))
            assert_allclose(*(table.summary_frame() for table in tables), rtol=1e-4, atol=1e-9)
    assert_allclose(res.llnull, spline_fit(colon, scale, terms="1").llf)
    assert res.compare_lr_test(spline_fit(colon, scale, terms="node4"))[2] == 2
    with pytest.raises(cm.CureDataError, match="not nested"):
        res.compare_lr_test(spline_fit(colon, scale, terms="tvc(node4, knots=[0.1, 2, 5]) - 0"))


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize("kind", ["mixture", "promotion", "standard"])
def test_a_spline_on_other_knots_follows_its_equation(colon, kind):
    knots, times = [0.1, 0.8, 6.0], np.array([0.3, 1.0, 4.0])
    res = spline_fit(colon, kind=kind, terms=f"tvc(node4, knots={knots}) + sex | 1")
    assert "say nothing" not in str(res.summary())
    b = res.params
    effect = b["latency_node4"] + np.append(0, b.filter(like="node4:"))
    base, effect = (
        CubicSpline(np.log(at), values, bc_type="natural")(np.log(times))
        for at, values in ((KNOTS, b.iloc[-3:]), (knots, effect))
    )
    left = np.exp(-np.exp(base + effect + b["latency_sex"]))
    odds = np.exp(b.get("incidence_Intercept", 0))
    expected = {"mixture": (1 + odds * left) / (1 + odds), "promotion": np.exp(odds * (left - 1))}
    found = res.predict({"node4": [1], "sex": [1]}, "survival", times)
    assert_allclose(found.iloc[0], expected.get(kind, left))
    # The curves and the likelihood are computed apart.
    rows, t = colon.head(5), colon["time"].head(5) / 365.25
    hazard, met = (np.diag(res.predict(rows, which, t)) for which in ("hazard", "cumhaz"))
    assert_allclose(res.model.loglikeobs(b)[:5], rows["status"] * np.log(hazard) - met)


def test_the_figure_draws_the_effect_against_time(colon):
    res = fit("tvc(C(rx), cuts=[365]) | 1", data=colon)
    lines = res.plot_effect("rx").axes[0].lines[1:]
    assert_allclose([line.get_ydata()[:2] for line in lines], res.params.values[1:].reshape(2, 2).T)
    assert [line.get_label() for line in lines] == ["rx: Lev+5FU", "rx: Obs"]
    with pytest.raises(cm.CureDataError, match="Name one of"):
        res.plot_effect("age")
    res = spline_fit(colon)
    times, effect = res.plot_effect("node4").axes[0].lines[1].get_data()
    met = res.predict({"node4": [0, 1]}, "cumhaz", times).to_numpy()
    assert_allclose(effect, np.log(met[1] / met[0]))


def test_a_falling_spline_is_held_level_with_a_warning(colon):
    res, times = spline_fit(colon), np.geomspace(0.05, 7.5, 4000)
    b, x = res.params.to_numpy(), 12
    raw = CubicSpline(np.log(KNOTS), b[3:] + x * (b[0] + np.append(0, b[1:3])), bc_type="natural")
    raw = raw(np.log(times))
    assert (np.diff(raw) < 0).any()
    expected = -np.exp(np.maximum.accumulate(raw))
    curves = res._fit.estimator.curves(
        res._fit.estimate, res._fit.study.read({"node4": [x]})[2], None
    )
    assert_allclose(-curves.cumulative_hazard(times[None])[0], expected, rtol=1e-4)
    # An early censored row says nothing against a curve that falls later.
    far = pd.concat([colon, colon.head(1).assign(node4=x, status=0, time=1e-3)])
    with pytest.warns(cm.CureWarning, match="1 of 930 subjects falls"):
        spline_fit(far)
