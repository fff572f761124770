"""Scores and calibration of competing causes, against sums over rows and pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.diagnostics.validation.tables import calibration_table
from tests.prediction import test_competing as cases
from tests.reporting.test_competing_summary import quietly

SCORES = ["concordance", "brier", "auc"]


def fitted(data, **options):
    return quietly(cases.joined, "cox", "weibull", data, **options)


def seen(rows, time):
    """The chance of being under observation at a time: the weight at risk over survival."""
    t, w, entry, failed = rows

    def at_risk(times):
        return ((t >= times[:, None]) & (entry < times[:, None])) @ w

    events = np.unique(t[failed & (t < time)])
    falls = 1 - (failed & (t == events[:, None])) @ w / at_risk(events)
    return at_risk(np.array([time]))[0] / np.prod(falls)


def by_pairs(data, risk, cause, time, seen=seen):
    """Wolbers' concordance, the Brier score and the AUC, by inverse weights."""
    t, risk = data["time"].to_numpy(), np.ravel(risk)
    w, entry = (np.broadcast_to(data.get(n, v), len(t)) for n, v in (("w", 1), ("entry", 0)))
    failed = (data["cause"] != "none").to_numpy()
    own = (data["cause"] == cause).to_numpy()
    rows = t, w, entry, failed
    weight = np.array([1 / seen(rows, s) if s <= time else 0 for s in t])
    case, other = (w * weight * (t <= time) * which for which in (own, failed & ~own))
    control = other + w * (t > time) * (entry <= time) / seen(rows, time + 1e-9)
    higher = (np.sign(np.round(risk[:, None] - risk, 13)) + 1) / 2
    outlasts = ((t > t[:, None]) | ((t == t[:, None]) & ~failed)) & (entry < t[:, None])
    pairs = case[:, None] * (outlasts * w * weight[:, None] + (t <= t[:, None]) * other)
    brier = (case @ (1 - risk) ** 2 + control @ risk**2) / (case + control).sum()
    auc = case @ higher @ control / (case.sum() * control.sum())
    return [(pairs * higher).sum() / pairs.sum(), brier, auc]


@pytest.mark.parametrize("cause", ["relapse", "death"])
@pytest.mark.parametrize("step", [0, 0.25])
def test_weighted_scores_are_sums_over_pairs(cause, step):
    data, new = (cases.study(200, seed, step).assign(w=1 + np.arange(200) % 3) for seed in (0, 1))
    res = fitted(data, weights="w")
    for rows, asked in ((data, None), (new, new)):
        risk = res.predict(rows, "failure", 4, cause=cause)
        found = res.score(asked, 4, cause=cause)
        assert_allclose(found[SCORES].iloc[0], by_pairs(rows, risk, cause, 4))
        assert found["cure_auc"].isna().all()


def test_without_censoring_they_are_the_plain_definitions():
    res, new = quietly(cases.both), cases.study(200, 1).query("cause != 'none'")
    risk = res.predict(new, "failure", 1.5, cause="relapse").iloc[:, 0]
    found = res.score(new, 1.5, cause="relapse").iloc[0]
    assert_allclose(found[SCORES], by_pairs(new, risk, "relapse", 1.5, lambda *_: 1.0))
    is_case = (new["cause"] == "relapse") & (new["time"] <= 1.5)
    assert_allclose(found["brier"], np.mean((is_case - risk) ** 2))


def test_late_entry_and_landmarks():
    data = cases.study(300).assign(entry=np.arange(300) % 4 * 0.2).query("time > entry")
    res = fitted(data, start="entry, ")
    risk = res.predict(data, "failure", 3, cause="death")
    for asked in (None, data):
        found = res.score(asked, 3, cause="death")
        assert_allclose(found[SCORES].iloc[0], by_pairs(data, risk, "death", 3))
    for given in (0.5, "entry"):
        start = data.get(given, given)
        live = data[(data["time"] > start) & (data["entry"] <= start)]
        risk = res.predict(live, "failure", given=given, horizon=2.5, cause="death")
        since = live.assign(time=live["time"] - start, entry=0)
        found = res.score(data, given=given, horizon=2.5, cause="death")
        assert_allclose(found[SCORES].iloc[0], by_pairs(since, risk, "death", 2.5))


def test_episodes_are_scored_as_they_stood_at_the_landmark():
    data = cases.study(200).assign(id=range(200), start=0.0)
    long = data[data["time"] > 1]
    first = data.assign(
        time=data["time"].clip(upper=1), cause=data["cause"].where(data["time"] <= 1, "none")
    )
    rows = pd.concat([first, long.assign(start=1.0, age=long["age"] + 1)], ignore_index=True)
    res = fitted(rows, start="start, ", subject="id")
    live = data[data["time"] > 0.5]
    risk = res.predict(live[["arm", "age"]], "failure", 3, given=0.5, cause="death")
    for asked in (None, rows):
        found = res.score(asked, 3, given=0.5, cause="death")
        assert_allclose(found[SCORES].iloc[0], by_pairs(live, risk, "death", 3), rtol=1e-5)


def test_without_a_cause_every_cause_is_the_event():
    res, new = quietly(cases.both), cases.study(200, 1)
    new.loc[3, "arm"] = np.nan  # which only one fit reads
    kept = new.dropna()
    merged = kept.assign(cause=kept["cause"].where(kept["cause"] == "none", "any"))
    expected = by_pairs(merged, res.predict(kept, "failure", 3), "any", 3)
    assert_allclose(res.score(new, 3)[SCORES[1:]].iloc[0], expected[1:])
    assert_allclose(res.score(cases.study()), res.score())


def test_calibration_is_against_aalen_johansen():
    data = cases.study(step=0.25)
    res = quietly(
        cm.competing, {c: quietly(cases.one, "beran", c, data) for c in ("relapse", "death")}
    )
    table, _ = calibration_table(res._predictor, data, 3, None, None, 2, 0.05, "relapse")
    observed = cm.cumulative_incidence("Surv(time, cause) ~ arm", data, censored="none", times=[3])
    expected = observed.xs("relapse", level="cause").sort_values("estimate")
    assert_allclose(table.iloc[:, 1:], expected[["estimate", "ci_lower", "ci_upper"]])
    ax = res.plot_calibration(time=3, cause="relapse").axes[0]
    assert ax.get_legend().get_texts()[0].get_text().startswith("Aalen-Johansen")


def test_a_relative_fit_scores_all_causes_only():
    res = quietly(cases.relative)
    new = cases.study(200, 1).assign(years=60)
    for data in (None, new):
        assert_allclose(res.overall().score(data)[SCORES], quietly(res.score, data)[SCORES], 1e-6)
    with pytest.raises(UnsupportedError, match="Leave out cause"):
        res.overall().score(cause="excess")


def test_refusals():
    res, data = quietly(cases.both), cases.study()
    with pytest.raises(cm.CureDataError, match="no cause 'Relapse'"):
        res.score(cause="Relapse")
    with pytest.raises(UnsupportedError, match="One fit has one event"):
        res.fits["death"].score(cause="death")
    with pytest.raises(cm.CureDataError, match="no events of that cause"):
        res.score(data.query("cause != 'death'"), cause="death")
    data = data.assign(a=data["cause"] == "relapse", b=data["cause"] == "death", t=data["time"])
    formulas = {"a": "Surv(time, a) ~ age", "b": "Surv(t, b) ~ age"}
    models = {
        c: cm.ParametricCure.from_formula(f, data, kind="standard") for c, f in formulas.items()
    }
    res = cm.competing({c: quietly(model.fit) for c, model in models.items()})
    with pytest.raises(cm.CureDataError, match="more than one cause"):
        res.score(data.assign(b=True))
    with pytest.raises(cm.CureDataError, match="different times"):
        res.score(data.assign(t=data["t"] + 1))
