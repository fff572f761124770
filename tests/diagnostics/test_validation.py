"""Scores and calibration, from time zero and from landmarks."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from tests import common

SCORES = ["concordance", "brier", "auc"]
ENTRY = "Surv(entry, time, status) ~ x"
LOANS = "Surv(start, stop, default) ~ jobless + score | secured"
EPISODES = {"subject": "loan", "entry": "seen_from"}
short_rows = pytest.mark.filterwarnings("ignore:cure_auc is NaN")


def cohort(n, seed, late=0.0, follow_up=(0, 20), level=0.5):
    """Those of n subjects who are seen. A high x means less cure and an earlier event."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    onset = rng.exponential(size=n) * np.exp(-0.7 * x)
    onset[rng.random(n) > special.expit(level + x)] = np.inf
    entry = rng.uniform(0, 3, n) * (rng.random(n) < late)
    end = entry + rng.uniform(*follow_up, n)
    rows = {"x": x, "entry": entry, "time": np.minimum(onset, end), "status": onset <= end}
    return pd.DataFrame(rows).assign(w=1 + np.arange(n) % 3)[onset > entry]


@functools.cache
def fitted(kind="ParametricCure"):
    return getattr(cm, kind).from_formula(ENTRY, cohort(1000, 0), weights="w").fit()


@functools.cache
def loan_fit():
    return cm.CoxMixtureCure.from_formula(LOANS, loans(), **EPISODES).fit()


def loans():
    return cm.simulate.loans(1000, history=True)


def points(figure):
    """Each group's predicted and observed chance, and the limits."""
    (ax,) = figure.axes
    limits = np.array(ax.collections[0].get_segments())[:, :, 1]
    return np.column_stack([ax.lines[0].get_xydata(), limits])


def plain_scores(survival, failed):
    """The Brier score and the AUC of rows whose status is known."""
    survival, failed = np.asarray(survival), np.asarray(failed)
    signs = np.sign((survival[~failed] - survival[failed, None]).round(13))
    return [np.mean((survival - ~failed) ** 2), (1 + signs.mean()) / 2]


@short_rows
def test_censoring_by_hand():
    # Kaplan-Meier falls by 1/5 at time 1 and by 4/15 at time 3, which leaves 4/15 for each control.
    # The first case outranks both controls, and the second only one: (3 + 4 / 2) / 7.
    rows = {"time": [1, 2, 3, 5, 6], "status": [1, 0, 1, 0, 0], "x": [2, 9, 0, 1, -1], "entry": 0}
    rows = pd.DataFrame(rows)
    found, s = fitted().score(rows, 4).iloc[0], fitted().predict(rows, "survival", 4)[4]
    assert_allclose(found["auc"], 5 / 7)
    assert_allclose(found["brier"], np.array([3, 0, 4, 4, 4]) / 15 @ (s - [0, 0, 0, 1, 1]) ** 2)


@short_rows
def test_late_entry_by_hand():
    # Three are at risk at time 1 and four at time 3, so the curve falls by 1/3 and by 1/6. The
    # first case outranks all three controls, and the second one: (2 + 1 / 3) / 3. Of the pairs at
    # risk together, the first event wins 2 of 2, and the second 1 of 3.
    rows = {"entry": [0, 0, 0, 2, 2], "time": [1, 3, 5, 6, 7], "status": [1, 1, 0, 0, 0]}
    rows = pd.DataFrame(rows).assign(x=[2, 0, 1, 1.5, -1])
    found, s = fitted().score(rows, 4).iloc[0], fitted().predict(rows, "survival", 4)[4]
    assert_allclose(found[["auc", "concordance"]], [7 / 9, 3 / 5])
    assert_allclose(found["brier"], np.array([2, 1, 1, 1, 1]) / 6 @ (s - [0, 0, 1, 1, 1]) ** 2)


@short_rows
def test_the_last_time_of_follow_up():
    rows = cohort(300, 1, follow_up=(2, 2)).drop(columns="w")
    expected = plain_scores(fitted().predict(rows, "survival", 2)[2], rows["status"])
    assert_allclose(fitted().score(rows, 2)[["brier", "auc"]].iloc[0], expected)
    assert_allclose(points(fitted().plot_calibration(rows, 2, groups=1))[0, 1], rows.status.mean())
    # The sum of these two is after 2 by rounding.
    late = fitted().score(rows, given=0.1 + 0.2, horizon=1.7 + 2e-16)
    assert_allclose(late, fitted().score(rows, 2, given=0.3))


def test_late_entry_recovers_the_scores_of_the_whole_population():
    res, measures = fitted(), ["cure_auc", "brier", "auc"]
    truth = res.score(cohort(200_000, 1, follow_up=(200, 200)), 2)[measures].iloc[0]
    seen = [cohort(10_000, seed, late=0.8) for seed in range(2, 22)]
    found = pd.concat([res.score(rows, 2)[measures] for rows in seen])
    # The truth has about the error of the mean, since it has as many subjects.
    margin = 3 * np.sqrt(2) * found.sem()
    assert ((found.mean() - truth).abs() < margin).all()
    naive = pd.concat([res.score(rows.assign(entry=0), 2)[measures] for rows in seen[:5]])
    assert ((naive.mean() - truth).abs() > margin).all()


def test_concordance_counts_the_pairs_at_risk_together():
    rows = cohort(400, 1, late=0.5).round(1).query("time > entry")
    time, entry, x, w = (rows[name].to_numpy() for name in ("time", "entry", "x", "w"))
    event = rows["status"].to_numpy()
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = np.outer(w * event, w) * (outlasts & (entry < time[:, None]))
    expected = (pairs * (1 + np.sign(x[:, None] - x)) / 2).sum() / pairs.sum()
    assert_allclose(fitted().score(rows, 2)["concordance"], expected)


@pytest.mark.parametrize("asked", [{"times": 2}, {"given": "entry", "horizon": 1}])
def test_weights_count_subjects(asked):
    rows = cohort(600, 1, late=0.5)
    repeated = rows.loc[rows.index.repeat(rows["w"])].drop(columns="w").reset_index(drop=True)
    assert_allclose(fitted().score(rows, **asked), fitted().score(repeated, **asked))
    asked = {key.removesuffix("s"): value for key, value in asked.items()}
    assert_allclose(*(points(fitted().plot_calibration(d, **asked)) for d in (rows, repeated)))


@pytest.mark.parametrize("kind", ["ParametricCure", "CoxMixtureCure"])
def test_a_landmark_scores_those_at_risk_by_conditional_predictions(kind):
    res, rows = fitted(kind), cohort(600, 1, late=0.5, follow_up=(30, 30)).drop(columns="w")
    live = rows.query("entry <= 0.5 < time")
    found = res.score(rows, given=0.5, horizon=[1, 2])
    expected = plain_scores(res.predict(live, "survival", 2.5, given=0.5)[2.5], live.time <= 2.5)
    assert_allclose(found.loc[2, ["brier", "auc"]], expected)
    assert found.index.name == "horizon" and list(found) == ["cure_auc", *SCORES]
    assert_allclose(res.score(rows, [1.5, 2.5], 0.5), found)
    assert_allclose(res.score(rows.assign(seen=0.5), given="seen", horizon=[1, 2]), found)
    assert (res.score(rows, given=0.5).index > 0.5).all()

    rows["seen"] = 0.5 * (rows.index % 4)
    live = rows.query("entry <= seen < time")
    curves = res.predict(live, "survival", [1, 1.5, 2, 2.5], given="seen").to_numpy()
    expected = plain_scores(
        curves[np.arange(len(live)), live.index % 4], live.time <= live.seen + 1
    )
    for given in ("seen", rows["seen"][::-1], rows["seen"].to_numpy()):
        assert_allclose(res.score(rows, given=given, horizon=1).loc[1, ["brier", "auc"]], expected)


def test_a_landmark_in_each_model(name, small):
    res, own = common.fitted(name), pd.Series(100.0, small.index)
    assert_allclose(res.score(given=100, horizon=500), res.score(small, given=own, horizon=500))


def test_a_life_table_scores_all_causes_from_each_landmark():
    table = cm.LifeTable(pd.DataFrame({"age": range(110), "rate": 0.001}), age="age", rate="rate")
    rows = cohort(1000, 1, late=0.5, follow_up=(20, 20)).assign(age=50, seen=0.5)
    res = cm.ParametricCure.from_formula(ENTRY, rows, background=table.match(date=None)).fit()
    live = rows.query("entry <= 0.5 < time")
    expected = plain_scores(res.predict(live, "overall", 2.5, given=0.5)[2.5], live.time <= 2.5)
    for data, given in ((None, "seen"), (rows, "seen"), (rows, 0.5)):
        assert_allclose(res.score(data, given=given, horizon=2).loc[2, ["brier", "auc"]], expected)
    with pytest.warns(cm.CureWarning, match="with given="):
        assert res.score(times=2)["cure_auc"].isna().all()


@pytest.mark.parametrize("given", [None, 1.0])
def test_episodes_are_scored_without_a_look_ahead(given):
    res, rows = loan_fit(), loans()
    found = res.score(rows.sample(frac=1, random_state=0), 3, given)
    assert_allclose(res.score(times=3, given=given), found)
    changed = rows.assign(jobless=rows["jobless"].mask(rows["start"] > (given or 0), 5))
    assert_allclose(res.score(changed, 3, given)[SCORES], found[SCORES])
    changed = rows.assign(jobless=rows["jobless"].mask(rows["start"] == 0, 2))
    assert not np.allclose(res.score(changed, 3, given)["brier"], found["brier"])  # the past counts


@short_rows
def test_an_episode_that_starts_at_the_landmark_is_known_then():
    rows = {"loan": [1, 1, 2, 2, 3], "start": [0, 1, 0, 1.5, 0], "stop": [1, 2, 1.5, 4, 4]}
    rows = pd.DataFrame(rows).assign(jobless=[0, 1, 0, 1, 0], default=[0, 1, 0, 0, 0])
    rows = rows.assign(score=0, secured=0, seen_from=0)
    known = rows.assign(jobless=[0, 1, 0, 0, 0])
    expected = plain_scores(
        loan_fit().predict(known, "survival", 3, given=1)[3], [True, False, False]
    )
    assert_allclose(loan_fit().score(rows, 3, given=1)[["brier", "auc"]].iloc[0], expected)


def test_subjects_with_a_gap_are_left_out_whole(tmp_path):
    rows = loans()
    loan_fit().save(tmp_path / "fit")
    res, lost = cm.load(tmp_path / "fit"), rows.index[rows["jobless"] == 1][:30]
    expected = loan_fit().score(rows[~rows["loan"].isin(rows["loan"][lost])], 3)
    for column in ("default", "score", "seen_from"):
        gaps = rows.assign(**{column: rows[column].mask(rows.index.isin(lost))})
        assert_allclose(res.score(gaps, 3), expected)


@short_rows
def test_episodes_need_their_subject_and_entry():
    res, rows = cm.CoxMixtureCure.from_formula(LOANS, loans(), **EPISODES).fit(), loans()
    with pytest.raises(cm.CureDataError, match="entry='seen_from'"):
        res.score(rows.drop(columns="seen_from"), 3)
    with pytest.raises(cm.CureDataError, match="an event before its last episode"):
        res.score(rows.assign(default=1), 3)
    with pytest.warns(cm.CureWarning, match="look like episodes"):
        res.score(rows.drop(columns="loan"), 3)
    res.remove_data()
    with pytest.warns(cm.CureWarning, match="name of any entry="):
        res.score(rows, 3)


def test_pooled_fits_score_their_pooled_predictions():
    rows = cohort(500, 1, follow_up=(30, 30))
    noise = np.random.default_rng(0).normal(0, 0.5, (2, len(rows)))
    fits = [cm.CoxMixtureCure.from_formula(ENTRY, rows.assign(x=rows.x + e)).fit() for e in noise]
    pooled = cm.pool(fits)
    for data in (None, rows):
        expected = plain_scores(pooled.predict(data, "survival", 2)[2], rows["time"] <= 2)
        assert_allclose(pooled.score(data, 2)[["brier", "auc"]].iloc[0], expected)
    asked = {"data": rows, "given": rows["entry"] + 0.5, "horizon": 1}
    assert_allclose(pooled.score(**asked), fits[0].score(**asked), atol=0.01)
    assert len(points(pooled.plot_calibration(**asked))) == 10


@short_rows
def test_too_few_at_risk_before_others_enter():
    rows = cohort(2000, 1, late=1).query("entry > 1")
    with pytest.warns(cm.CureWarning, match="at risk just before time 1.0"):
        fitted().score(rows, 3)
    with pytest.warns(cm.CureWarning, match="at risk just before time 1.0"):
        cm.check_follow_up("Surv(entry, time, status) ~ 1", rows)
    rows.loc[-1] = {"x": 0, "entry": 0, "time": 0.5, "status": True, "w": 1}
    with pytest.raises(cm.CureDataError, match="falls to zero"):
        fitted().score(rows, 3)
    with pytest.warns(cm.CureWarning, match="few or none are at risk"):
        table = cm.check_follow_up("Surv(entry, time, status) ~ 1", rows)
    assert table["plateau"].isna().all() and table["verdict"].item().startswith("Unclear")
    for given in (2, "entry"):  # the remedies
        assert fitted().score(rows, given=given, horizon=1)[SCORES].notna().all(axis=None)


@pytest.mark.parametrize(
    ("asked", "error", "words"),
    [
        ({"times": 1, "horizon": 1}, ValueError, "not both"),
        ({"times": 1, "given": "entry"}, ValueError, "use horizon="),
        ({"times": 1, "given": 2}, cm.CureDataError, "greater than given, 2"),
        ({"horizon": 0, "given": 2}, cm.CureDataError, "horizon must be greater than 0"),
        ({"horizon": -1, "given": 2}, cm.CureDataError, "horizon must not be negative"),
        ({"horizon": 19, "given": 2}, cm.CureDataError, "end of follow-up .* after given"),
        ({"horizon": 1, "given": "time"}, cm.CureDataError, "No row is at risk"),
        ({"horizon": 1, "given": "seen"}, cm.CureDataError, "'seen'"),
        ({"horizon": 1, "given": -1}, cm.CureDataError, "given must not be negative"),
    ],
)
def test_bad_times_are_refused(asked, error, words):
    with pytest.raises(error, match=words):
        fitted().score(cohort(300, 1), **asked)


def test_scores_that_cannot_be_had_are_said():
    rows = cohort(300, 1)
    with pytest.warns(cm.CureWarning, match="no pair"):
        assert fitted().score(rows, 1e-9)["auc"].isna().all()
    with pytest.warns(cm.CureWarning, match="10 rows have no value of 'seen'"):
        found = fitted().score(rows.assign(seen=rows["entry"][10:]), given="seen", horizon=1)
    assert_allclose(found, fitted().score(rows[10:], 1))


def test_calibration_is_kaplan_meier_in_groups(colon):
    res = common.fit("CoxMixtureCure", colon, "1 | rx")
    found = points(res.plot_calibration(time=1000, alpha=0.1))
    arms = colon.drop_duplicates("rx")
    risk = res.predict(arms, "failure", 1000)[1000].to_numpy()
    curves = common.fit("NonparametricCure", colon, "rx").get_prediction(arms, "failure", 1000)
    observed = curves.summary_frame(0.1)[["predicted", "ci_lower", "ci_upper"]]
    assert_allclose(found, np.column_stack([risk, observed])[np.argsort(risk)])


def test_a_true_model_is_calibrated_under_late_entry():
    res = cm.ParametricCure.from_formula(ENTRY, cohort(100_000, 1)).fit()
    for groups in (1, 5):
        figure = res.plot_calibration(cohort(20_000, 2, late=0.8), 2, groups=groups, alpha=0.001)
        predicted, _, lower, upper = points(figure).T
        assert len(predicted) == groups and ((lower < predicted) & (predicted < upper)).all()


def test_calibration_of_rare_events():
    rows = cohort(10_000, 1, level=-6, follow_up=(30, 30))
    figure = cm.CoxMixtureCure.from_formula(ENTRY, rows).fit().plot_calibration(time=2)
    found, (ax,) = points(figure), figure.axes
    assert ax.get_xlim() == ax.get_ylim() and found.max() < ax.get_xlim()[1] < 1.1 * found.max()
    assert_allclose(found[0, 1:], [0, 0, 1 - 0.025 ** (1 / 1000)])


def test_calibration_leaves_out_a_group_that_ends_early():
    rows = cohort(500, 1).query("x < 0 or time < 1")
    with pytest.warns(cm.CureWarning, match="1 of 2 groups"):
        rows = rows.assign(x=np.sign(rows["x"]), status=rows["status"] & (rows["time"] < 0.5))
        assert len(points(fitted().plot_calibration(rows, 2))) == 1
    for asked in ({}, {"time": [1, 2]}, {"time": 1, "groups": 0}, {"time": 1, "alpha": 5}):
        with pytest.raises(ValueError, match=r"one time|groups|alpha"):
            fitted().plot_calibration(rows, **asked)


def test_follow_up_under_late_entry():
    outcome, rows = "Surv(entry, time, status) ~ 1", cohort(5000, 1, late=0.8, follow_up=(0, 60))
    found = cm.check_follow_up(outcome, rows, alpha=0.001).iloc[0]
    cured = special.expit(-0.5 - special.ndtri(np.arange(0.5, 1000) / 1000)).mean()
    assert found["ci_lower"] < cured < found["ci_upper"] < 1 - rows["status"].mean()
    assert found["verdict"].startswith("Long enough")
    assert_allclose(
        found["receus_cure"], cm.ParametricCure.from_formula(outcome, rows).fit().predict()
    )
    short = cohort(5000, 1, late=0.5, follow_up=(0, 60)).query("entry < 0.5")
    short = short.assign(status=short.status & (short.time < 0.5), time=short.time.clip(upper=0.5))
    assert not cm.check_follow_up(outcome, short)["verdict"].item().startswith("Long")


def test_follow_up_of_episodes_is_that_of_their_subjects():
    formula, rows = "Surv(start, stop, default) ~ secured", loans()
    whole = rows.drop_duplicates("loan", keep="last").assign(start=lambda d: d["seen_from"])
    expected = cm.check_follow_up(formula, whole)
    pd.testing.assert_frame_equal(cm.check_follow_up(formula, rows, **EPISODES), expected)
    rows = cm.simulate.loans(1000)
    pd.testing.assert_frame_equal(cm.check_follow_up(formula, rows, subject="loan"), expected)
    with pytest.warns(cm.CureWarning, match="subject='loan'"):
        cm.check_follow_up(formula, rows)
    with pytest.raises(cm.CureDataError, match="'jobless' changes between episodes"):
        cm.check_follow_up(formula.replace("secured", "jobless"), rows, subject="loan")
