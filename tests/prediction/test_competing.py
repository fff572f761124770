"""Fits of competing causes, joined."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import curemodels as cm
from curemodels.prediction import evaluate
from tests import common

# These samples are small, and the fits' own doubts are not what is tested.
pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")

ROWS, TIMES = pd.DataFrame({"arm": [0, 1], "age": [-0.5, 0.7]}), np.array([0.5, 1.5, 3.0])
KINDS = {
    "cox": (cm.CoxMixtureCure, "age | arm", {}),
    "standard cox": (cm.CoxMixtureCure, "age", {"kind": "standard"}),
    "promotion": (cm.PromotionTimeCure, "age | arm", {}),
    "additive": (cm.AdditiveMixtureCure, "arm | age", {}),
    "beran": (cm.NonparametricCure, "arm", {}),
    "lognormal": (cm.ParametricCure, "age | arm", {"dist": "lognormal"}),
    "weibull": (cm.ParametricCure, "age", {"kind": "standard"}),
}
PAIRS = [
    ("cox", "standard cox"),
    ("cox", "weibull"),
    ("lognormal", "weibull"),
    ("lognormal", "promotion"),
    ("additive", "weibull"),
    ("beran", "standard cox"),
]


def study(n=400, seed=0, step=0.0):
    """Half may relapse, and anyone may die. With a ``step``, times are whole numbers of it."""
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(0, 2, n), rng.normal(size=n)
    relapse = np.where(rng.logistic(size=n) < 0.5 - arm, rng.weibull(1.5, n), np.inf)
    times = np.array([rng.uniform(2, 9, n), relapse, 5 * rng.exponential(size=n) / np.exp(age / 2)])
    time = np.ceil(times.min(axis=0) / step) * step if step else times.min(axis=0)
    cause = np.array(["none", "relapse", "death"])[times.argmin(axis=0)]
    return pd.DataFrame({"time": time, "cause": cause, "arm": arm, "age": age})


def one(kind, cause, data, start="", fit=(), **options):
    model, terms, own = KINDS[kind]
    formula = f"Surv({start}time, cause == '{cause}') ~ {terms}"
    return model.from_formula(formula, data, **own, **options).fit(**dict(fit))


def joined(first, second, data, **options):
    causes = {"relapse": first, "death": second}
    return cm.competing({c: one(kind, c, data, **options) for c, kind in causes.items()})


@functools.cache
def both(first="cox", second="weibull", step=0.0):
    return joined(first, second, study(step=step))


def by_hand(both, rows, cause, grid):
    """Survival and the cumulative incidence on a grid so fine that no cell has two falls."""
    own = {c: res.predict(rows, "survival", grid).to_numpy() for c, res in both.fits.items()}
    falls = {c: 1 - s[:, 1:] / s[:, :-1] for c, s in own.items()}
    free = np.cumprod(np.column_stack([np.ones(len(rows)), 1 - sum(falls.values())]), axis=1)
    return free[:, 1:], np.cumsum(free[:, :-1] * falls[cause], axis=1)


@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_the_incidence_is_the_sum_over_a_fine_grid(pair):
    res = both(*pair)
    grid = np.union1d(np.linspace(0, 3, 60_001), study()["time"].clip(upper=3))
    places = np.searchsorted(grid, TIMES - 1e-12) - 1
    free, failed = (curve[:, places] for curve in by_hand(res, ROWS, "relapse", grid))
    assert_allclose(res.predict(ROWS, "survival", TIMES), free, atol=1e-5)
    assert_allclose(res.predict(ROWS, "failure", TIMES, cause="relapse"), failed, atol=1e-5)
    later = res.predict(ROWS, "failure", given=TIMES[0], horizon=2.5, cause="relapse")
    assert_allclose(later.iloc[:, 0], (failed[:, 2] - failed[:, 0]) / free[:, 0], atol=2e-5)


def test_smooth_causes_agree_with_quadrature_to_infinity():
    res, row = both("lognormal", "weibull"), ROWS[1:]

    def density(t):
        hazard = res.fits["relapse"].predict(row, "hazard", t).to_numpy()[0]
        return hazard * res.predict(row, "survival", t).to_numpy()[0]

    grid = np.geomspace(1e-6, 1e4, 4001)
    ever = integrate.simpson(density(grid) * grid, x=np.log(grid))
    assert_allclose(res.predict(row, "uncured", cause="relapse"), ever, atol=1e-6)
    hazards = sum(each.predict(ROWS, "hazard", TIMES) for each in res.fits.values())
    assert_allclose(res.predict(ROWS, "hazard", TIMES), hazards)


def test_many_steps_share_cells_and_lose_little():
    data = study(6000)
    data.loc[data["time"].between(0.9, 1.0), "time"] = 1.0  # one large tie among them
    res, grid = joined("cox", "standard cox", data), np.union1d(0, data["time"])
    grid = grid[grid <= 3]
    free, failed = by_hand(res, ROWS, "death", grid)
    assert_allclose(res.predict(ROWS, "failure", grid[1:], cause="death"), failed, atol=5e-5)
    assert_allclose(res.predict(ROWS, "survival", grid[1:]), free, atol=5e-5)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 1, 3]), st.sampled_from(PAIRS))
def test_the_chances_sum_to_one_and_never_fall_in_any_order(seed, step, pair):
    res = joined(*pair, study(120, seed, step), fit={"cov_type": None}.items())
    times = np.append(np.linspace(0, 12, 121), [100, np.inf])
    parts = [res.predict(ROWS, "failure", times, cause=c).to_numpy() for c in res.causes]
    free = res.predict(ROWS, "survival", times).to_numpy()
    assert_allclose(sum(parts) + free, 1, atol=1e-7)
    # A parametric fit that runs off to a single point is no smooth curve, and has warned.
    is_smooth = all(each.converged for each in res.fits.values()) or "lognormal" not in pair
    for chance in (*parts, 1 - free):
        assert (chance >= 0).all() and (chance <= 1).all()
        assert not is_smooth or (np.diff(chance) >= -1e-9).all()
    turned = cm.competing(dict(reversed(res.fits.items())))
    assert_allclose(turned.predict(ROWS, "failure", times, cause="relapse"), parts[0], rtol=1e-12)


@pytest.mark.parametrize("kind", ["cox", "lognormal", "additive", "beran"])
def test_a_cause_that_never_happens_leaves_the_other(kind):
    data = study().assign(risk=0.0)
    formula = "Surv(time, cause == 'death') ~ offset(risk)"
    never = cm.CoxMixtureCure.from_formula(formula, data, kind="standard").fit()
    first, rows = one(kind, "relapse", data), ROWS.assign(risk=-60.0)
    res = cm.competing({"relapse": first, "death": never})
    for which, times in [("failure", TIMES), ("cure", None), ("latency", TIMES)]:
        ours = res.get_prediction(rows, which, times, 0.2, cause="relapse").summary_frame()
        own = first.get_prediction(rows, which, times, 0.2).summary_frame()
        assert_allclose(ours[["predicted", "se"]], own[["predicted", "se"]], atol=1e-7)
    for which, times in [("rmst", TIMES), ("quantile", None)]:
        assert_allclose(res.predict(rows, which, times), first.predict(rows, which, times), 1e-6)


QUESTIONS = [
    lambda res: res.get_prediction(ROWS, "failure", TIMES, cause="relapse"),
    lambda res: res.get_prediction(ROWS, "uncured", given=[0.3, 0.6], cause="relapse"),
    lambda res: res.get_prediction(ROWS, "failure", given=[0.3, 0.6], horizon=1, cause="death"),
    lambda res: res.get_prediction(ROWS, "survival", TIMES, given=0.3),
    lambda res: res.get_prediction(ROWS, "rmst", 2),
    lambda res: res.get_prediction(ROWS, "mean", cause="relapse"),
    lambda res: res.get_margeff("arm", "failure", TIMES, cause="relapse"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("pair", "step"), [(PAIRS[0], 0.25), (PAIRS[1], 0), (PAIRS[2], 0.25)])
def test_errors_are_the_derivative_in_the_weights(pair, step):
    """With four clusters, the sandwich is four refits under slightly different weights."""
    data = study(step=step).assign(clinic=np.arange(400) % 4)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}.items()
    options = {"ties": "breslow"} if pair == PAIRS[0] else {}
    res, change = joined(*pair, data, fit=clustered, **options), 1e-4
    nudged = [
        joined(*pair, data.assign(w=1 + change * (data["clinic"] == c)), weights="w", **options)
        for c in range(4)
    ]
    questions = QUESTIONS[:-1]
    questions.append(
        lambda res: res.get_margeff("arm", "failure", TIMES, cause="relapse", data=data)
    )
    if pair == PAIRS[2]:
        questions.append(lambda res: res.get_margeff(None, "hazard", TIMES, data=data))
    for ask in questions:
        slopes = [(ask(each).predicted - ask(res).predicted) / change for each in nudged]
        assert_allclose(ask(res).se, np.linalg.norm(slopes, axis=0), rtol=0.01)


@pytest.mark.parametrize(("pair", "step"), [(PAIRS[1], 0), (PAIRS[0], 0.25), (PAIRS[5], 0)])
def test_draws_have_the_errors(pair, step):
    found = QUESTIONS[0](both(*pair, step))
    assert_allclose(found.draws(800).std(), found.se, rtol=0.12)


def test_discrete_fits_without_terms_have_aalen_and_johansens_error():
    """At the first time, the incidence is a binomial share of everyone."""
    data = study(step=1)
    fits = {
        c: cm.CoxMixtureCure.from_formula(f"Surv(time, cause == '{c}') ~ 1", data, ties="discrete")
        for c in ("relapse", "death")
    }
    res = cm.competing({cause: model.fit() for cause, model in fits.items()})
    for cause, is_own in [("death", data["cause"] == "death"), (None, data["cause"] != "none")]:
        share = (is_own & (data["time"] == 1)).mean()
        found = res.get_prediction(ROWS[:1], "failure", 1, cause=cause).summary_frame().iloc[0, :2]
        assert_allclose(found, [share, np.sqrt(share * (1 - share) / len(data))], rtol=1e-5)


def test_bootstrapped_fits_are_resampled_together():
    res = both("cox", "standard cox", 0.25)
    boot = cm.competing({"relapse": res.fits["relapse"].bootstrap(200), "death": res.fits["death"]})
    assert_allclose(QUESTIONS[3](boot).predicted, QUESTIONS[3](res).predicted)
    assert_allclose(QUESTIONS[3](boot).se, QUESTIONS[3](res).se, rtol=0.25)


def test_kernel_fits_with_ties_are_resampled_together():
    """At the first time, survival in an arm is a binomial share."""
    data = study(step=1)
    arm = data[data["arm"] == 0]
    share = ((arm["time"] == 1) & (arm["cause"] != "none")).mean()
    found = joined("beran", "beran", data).get_prediction(ROWS[:1], "failure", 1)
    assert_allclose(found.predicted, share)
    assert_allclose(found.se, np.sqrt(share * (1 - share) / len(arm)), rtol=0.15)


def test_weights_are_copies_of_rows():
    data = study(step=0.25).assign(count=np.arange(400) % 3 + 1)
    weighted = joined("cox", "weibull", data, weights="count")
    copies = joined("cox", "weibull", data.loc[data.index.repeat(data["count"])])
    for ask in QUESTIONS:
        assert_allclose(ask(weighted).summary_frame(), ask(copies).summary_frame(), rtol=1e-5)


def test_episodes_and_late_entry():
    data = study().assign(id=np.arange(400))
    data["start"] = data["time"] * np.linspace(0, 0.4, 400)
    middle = (data["start"] + data["time"]) / 2
    split = pd.concat([data.assign(time=middle, cause="none"), data.assign(start=middle)])
    whole = joined("cox", "weibull", data, start="start, ")
    episodes = joined("cox", "weibull", split, start="start, ", subject="id")
    for ask in QUESTIONS:
        assert_allclose(ask(episodes).summary_frame(), ask(whole).summary_frame(), rtol=1e-4)
    path = pd.DataFrame({"id": 1, "start": [0, 1], "time": [1, 9], "arm": 1, "age": [0.7, 2.0]})
    grid = np.union1d(np.linspace(0, 3, 30_001), data["time"].clip(upper=3))
    own = {c: res.predict(path, "survival", grid).to_numpy()[0] for c, res in episodes.fits.items()}
    expected = -(own["relapse"][:-1] * np.diff(own["death"])).sum()
    assert_allclose(episodes.predict(path, "failure", 3, cause="death"), expected, atol=1e-5)


def test_a_forecast_counts_one_cause_among_the_live():
    res, data = both(), study()
    live = data[data["cause"] == "none"].assign(seen=lambda d: d["time"] / 10)
    found = res.forecast(live, [0.5, 1], "seen", cause="relapse")
    each = res.predict(live, "failure", given="seen", horizon=[0.5, 1], cause="relapse")
    assert_allclose(found["expected"], each.sum())
    assert found.columns.name == "events after 'seen', crude, from relapse"
    steps = both("cox", "standard cox").forecast(live, 1, "time", cause="relapse")
    assert np.isfinite(steps).all(axis=None)  # though many rows are past the last relapse
    with pytest.raises(cm.CureDataError, match=r"'death'. or .cause == 'relapse'.*no longer live"):
        res.forecast(data[data["cause"] == "death"], 1, "time", cause="relapse")


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_saves(tmp_path, remove_data):
    both().save(tmp_path / "both", remove_data)
    loaded = cm.load(tmp_path / "both")
    assert loaded.causes == ["relapse", "death"]
    for ask in QUESTIONS[:-1]:
        assert_allclose(ask(loaded).summary_frame(), ask(both()).summary_frame())


def test_a_lifetime_that_leans_on_the_end_of_a_step_curve_warns():
    res = both("cox", "standard cox")
    with pytest.warns(cm.CureWarning, match="'death' counts no events after"):
        res.predict(ROWS, cause="death")
    with common.no_warnings():
        res.predict(ROWS, cause="relapse")  # which is over long before
        res.predict(ROWS, "failure", TIMES, cause="death")
        both("cox", "weibull").predict(ROWS, cause="relapse")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[1:], {}, "different rows: 400 and 399"),
        (lambda d: d.assign(time=d["time"] * 12), {}, "different times, in 'time'"),
        (lambda d: d.assign(time=d["time"].to_numpy()[::-1]), {}, "different times"),
        (lambda d: d.assign(w=2), {"weights": "w"}, "different weights"),
        (lambda d: d.replace({"cause": {"relapse": "death"}}), {}, "both have an event in"),
    ],
)
def test_fits_to_other_data_are_refused(change, options, message):
    other = one("weibull", "death", change(study()), **options)
    with pytest.raises(cm.CureDataError, match=message):
        cm.competing({"relapse": both().fits["relapse"], "death": other})


def test_a_cause_must_be_known():
    with pytest.raises(cm.CureDataError, match=r"no cause 'Relapse'.*'death', 'relapse'"):
        both().predict(ROWS, cause="Relapse")
    with pytest.raises(TypeError, match="dict of two or more"):
        cm.competing({"relapse": both().fits["relapse"]})


@functools.cache
def relative():
    rates = pd.DataFrame({"age": range(110), "rate": 1e-4 * 1.1 ** np.arange(110)})
    table = cm.LifeTable(rates, age="age", rate="rate").match("years", date=None)
    data = study().assign(years=50 + np.arange(400) % 20)
    formula = "Surv(time, cause != 'none') ~ arm"
    return cm.ParametricCure.from_formula(formula, data, background=table).fit()


def test_a_relative_fit_from_all_causes():
    res, rows = relative(), ROWS.assign(years=[55.5, 70])
    everything = res.overall()
    ours = everything.get_prediction(rows, "survival", TIMES).summary_frame()
    assert_allclose(
        ours.iloc[:, :2],
        res.get_prediction(rows, "overall", TIMES).summary_frame().iloc[:, :2],
        1e-6,
    )
    assert_allclose(everything.predict(rows, "mean"), res.predict(rows, "life_expectancy"), 1e-4)
    excess = res.predict(rows[:1], "hazard", 1).iloc[0, 0]
    assert_allclose(everything.predict(rows[:1], "hazard", 1), excess + 1e-4 * 1.1**56)
    median = everything.predict(rows[:1], "quantile_all").item()
    assert_allclose(res.predict(rows[:1], "overall", median), 0.5)
    grid = np.linspace(0, 30, 30_001)
    net, others = (res.predict(rows, which, grid).to_numpy() for which in ("survival", "expected"))
    crude = -(np.diff(net) * (others[:, 1:] + others[:, :-1]) / 2).sum(axis=1)
    assert_allclose(everything.predict(rows, "failure", 30, cause="excess")[30], crude, atol=2e-5)
    ever = [everything.get_margeff(None, "uncured", cause=c) for c in everything.causes]
    assert_allclose(sum(each.predicted for each in ever), 1)
    assert_allclose(ever[0].se, ever[1].se, rtol=1e-4)


def test_cox_models_give_the_multi_state_curves_of_r():
    """The values are from survfit of a multi-state coxph, in R's survival 3.5."""
    data, new = cm.datasets.load_melanoma(), {"ulcer": [1], "age": [60]}
    fits = {
        cause: cm.CoxMixtureCure.from_formula(
            f"Surv(time, status == {cause}) ~ ulcer + age", data, kind="standard", ties="breslow"
        ).fit()
        for cause in (1, 3)
    }
    found = [cm.competing(fits).predict(new, "failure", [1000, 3000], cause=c) for c in fits]
    assert_allclose(np.ravel(found), [0.23667181, 0.5472192, 0.03353667, 0.0580225], atol=2e-4)


def test_a_step_curve_that_ends_is_doubted_without_the_rows_too():
    data = cm.datasets.load_melanoma()
    tumour = cm.CoxMixtureCure.from_formula("Surv(time, status == 1) ~ sex", data, kind="standard")
    other = cm.ParametricCure.from_formula("Surv(time, status == 3) ~ 1", data, kind="standard")
    fits = {"tumour": tumour.fit(), "other": other.fit()}
    for _ in range(2):
        with pytest.warns(cm.CureWarning, match="59% are still free of every cause"):
            cm.competing(fits).predict({"sex": [1]}, "uncured", cause="tumour")
        for each in fits.values():
            each.remove_data()


def test_a_pass_for_each_of_too_many_subjects_is_refused(monkeypatch):
    data = cm.datasets.load_melanoma()
    formulas = {cause: f"Surv(time, status == {cause}) ~ age" for cause in (1, 3)}
    models = {
        c: cm.CoxMixtureCure.from_formula(f, data, kind="standard") for c, f in formulas.items()
    }
    both = cm.competing({c: model.fit(cov_type="robust") for c, model in models.items()})
    monkeypatch.setattr(evaluate, "_WIDE", 100)
    monkeypatch.setattr(evaluate, "_MOST_STEPS", 30_000)
    asked = {"which": "failure", "horizon": 100, "given": "time", "cause": 1}
    with pytest.raises(cm.CureDataError, match="Give fewer subjects"):
        both.get_prediction(data, **asked).summary_frame()
    assert both.get_prediction(data[:9], **asked).summary_frame()["se"].notna().all()
