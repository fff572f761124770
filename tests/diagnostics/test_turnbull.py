"""Turnbull's curve in figures, in the checks of follow-up, and in the test of fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.diagnostics.overall import _interval_residuals
from curemodels.estimation.stepwise.visits.turnbull import missing_plateau

OUTCOME = "Surv(left, right, type='interval') ~ "


def visits(seed=0, size=300, end=6.0, grid=False, sigma=None):
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=size)
    times = rng.lognormal(-0.4, sigma, size) if sigma else rng.weibull(1.5, size)
    times[rng.random(size) < 0.3 + 0.2 * arm] = np.inf
    seen = (np.full((size, 40), 0.25) if grid else rng.uniform(0.1, 0.7, (size, 40))).cumsum(axis=1)
    seen[seen > end * rng.uniform(0.6, 1.1, (size, 1))] = np.nan
    left = np.where(seen < times[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= times[:, None], seen, np.inf).min(axis=1)
    data = pd.DataFrame({"left": left, "right": right, "arm": arm, "w": rng.integers(1, 4, size)})
    return data.assign(status=right < np.inf, time=np.where(right < np.inf, right, left))


def reason_for(data, outcome=OUTCOME):
    return missing_plateau(cm.ParametricCure.from_formula(outcome + "1", data)._study.sample)


def boxes(ax):
    return next(each for each in ax.collections if each.get_label() == "Not determined")


def test_the_curve_is_the_limit_of_self_consistency():
    data = visits(size=60).round(1).query("left < right")
    grid = np.unique([*data["left"], *data["right"]])
    inside = (data[["left"]].to_numpy() < grid) & (grid <= data[["right"]].to_numpy())
    mass, w = np.full(len(grid), 1 / len(grid)), data["w"].to_numpy()
    for _ in range(20_000):
        mass *= (w / (inside @ mass)) @ inside / w.sum()
    ax = cm.plot_km(OUTCOME + "1", data, weights="w", weight_type="frequency").axes[0]
    times, values = ax.lines[0].get_data()
    assert_allclose(values, 1 - (grid <= times[:, None]) @ mass, atol=1e-5)
    assert ax.get_xlabel() == "Time"
    for path in boxes(ax).get_paths():
        (left, _), (right, _) = path.vertices[:2]
        assert left in set(data["left"]) and not ((left < grid) & (grid < right)).any()


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
@pytest.mark.parametrize("end", [1.2, 2.5, 6])
def test_a_common_grid_is_checked_as_periods(end, weight_type):
    data, options = visits(end=end, grid=True), {"weights": "w", "weight_type": weight_type}
    found = cm.check_follow_up(OUTCOME + "arm", data, **options)
    expected = cm.check_follow_up("Surv(time, status) ~ arm", data, **options)
    # Under sampling weights the limits are a sandwich's, and Kaplan-Meier's have a sum over steps.
    limits = ["ci_lower", "ci_upper"] if weight_type == "sampling" else []
    assert_allclose(found[limits], expected[limits], atol=0.01)
    found, expected = (table.iloc[:, :10].drop(columns=limits) for table in (found, expected))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
    reason, same = str(reason_for(data)), str(reason_for(data, "Surv(time, status) ~ "))
    assert reason.replace("Turnbull", "Kaplan-Meier") == same


@pytest.mark.parametrize("right", [5.5, 100])
def test_wide_intervals_raise_no_alarm(right):
    data = visits()
    data.loc[data.index[data["status"]][:15], "right"] = right
    assert reason_for(data) is None
    row = cm.check_follow_up(OUTCOME + "1", data).iloc[0]
    assert row["verdict"].startswith("Long enough") and row["ci_lower"] < 0.4 < row["ci_upper"]


def test_many_exact_times_are_grouped():
    data = visits(size=3000)
    data["left"] = data["right"].where(data["status"], data["left"])
    expected = cm.check_follow_up("Surv(time, status) ~ 1", data)
    data.loc[data["time"].idxmin(), "left"] = 0.0
    found = cm.check_follow_up(OUTCOME + "1", data)
    assert_allclose(found["plateau"], expected["plateau"], atol=0.002)


def test_short_follow_up_mostly_shows_no_plateau():
    assert sum(bool(reason_for(visits(seed, end=1.2))) for seed in range(20)) >= 15


@pytest.mark.parametrize("kind", [cm.ParametricCure, cm.CoxMixtureCure])
def test_every_figure_of_a_fit_has_the_curve(kind):
    res = kind.from_formula(OUTCOME + "1 | arm", data := visits()).fit()
    expected = cm.plot_km(OUTCOME + "arm", data).axes[0].lines[0].get_xydata()
    assert_allclose(res.plot_survival(by="arm").axes[0].lines[2].get_xydata(), expected)
    figures = [cm.plot_compare(res), res.plot_survival(which="cumhaz", km=True)]
    figures += [res.plot_diagnostics()]
    figures += [res.plot_probability()] if kind is cm.ParametricCure else []
    for figure in figures:
        ax = next(ax for ax in figure.axes if ax.get_xlabel() == "Time")
        assert any("Turnbull" in line.get_label() for line in ax.lines) and boxes(ax)


@pytest.mark.parametrize("which", ["survival", "failure", "cumhaz", "loglog"])
def test_groups_without_events_or_without_censoring(which):
    left, right = [0, 1, 2, 3, 0, 1, 1, 2, 0], [2, 3, np.inf, np.inf, 1, 2, 1, 4, 3]
    data = {"left": left, "right": right, "g": list("aabbccccd")}
    cm.plot_km(OUTCOME + "g", data, which=which).canvas.draw()
    assert list(cm.check_follow_up(OUTCOME + "g", data)["plateau"]) == [0, 1, 0, 0]
    with pytest.raises(NotImplementedError, match="Leave out at_risk"):
        cm.plot_km(OUTCOME + "g", data, at_risk=[1, 2])


def test_residuals_of_intervals_vanish_at_turnbulls_curve():
    res = cm.CoxMixtureCure.from_formula(OUTCOME + "1", visits(), kind="standard").fit()
    assert_allclose(_interval_residuals(res._fit, np.linspace(0, 5, 30)).sum(axis=0), 0, atol=1e-4)


@pytest.mark.parametrize("dist", ["weibull", "lognormal"])
def test_the_fit_test_tells_the_families_apart(dist):
    data = visits(size=2000, end=12, sigma=1.0)
    test = cm.ParametricCure.from_formula(OUTCOME + "1 | arm", data, dist=dist).fit().fit_test(39)
    assert (test.pvalue < 0.05) == (dist == "weibull")
    test.plot()
