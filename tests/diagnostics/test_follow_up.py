"""Whether the data can show a cure fraction at all."""

import warnings

import numpy as np
import pandas as pd
import pytest

import curemodels as cm
from tests import common
from tests.common import trial

OVERALL = "Surv(time, status) ~ 1"
LATENCIES = {
    "weibull": lambda rng, n: rng.weibull(1.5, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.6, n),
}


def observed(onset, end):
    return pd.DataFrame({"time": np.minimum(onset, end), "status": onset <= end})


def verdict(data, **options):
    return cm.check_follow_up(OVERALL, data, **options)["verdict"].item()


def warnings_of(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    return " ".join(str(warning.message) for warning in caught)


def with_other_deaths(data):
    other = np.random.default_rng(80).exponential(15, len(data))
    died = data["status"] | (other < data["time"])
    return data.assign(time=np.minimum(data["time"], other), status=died, rate=1 / 15)


def test_a_curve_that_keeps_falling_is_not_long_enough():
    rng = np.random.default_rng(4)
    data = observed(5 * rng.lognormal(0.5, 1.2, 3000), rng.lognormal(2.2, 0.35, 3000))
    assert not verdict(data).startswith("Long enough")
    with pytest.warns(cm.CureWarning, match="no plateau"):
        res = common.fit("CoxMixtureCure", data, "1")
    assert "no plateau" in str(res.summary())


@pytest.mark.parametrize("latency", LATENCIES)
@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize(
    ("cured", "seen", "stretch", "enough"),
    [(0.4, 0.99, 3, True), (0.4, 0.75, 1, False), (0.0, 0.6, 1, False)],
    ids=["long", "cut short", "nobody cured"],
)
def test_the_verdict_is_right_and_the_fit_agrees(latency, staggered, cured, seen, stretch, enough):
    rng = np.random.default_rng(0)
    onset = LATENCIES[latency](rng, 600)
    end = stretch * np.quantile(onset, seen) * rng.uniform(0.3 if staggered else 1, 1, 600)
    data = observed(np.where(rng.random(600) < cured, np.inf, onset), end)
    assert verdict(data).startswith("Long enough") == enough
    assert ("no plateau" in warnings_of(common.build("CoxMixtureCure", data, "1"))) != enough


def test_the_colon_trial_is_long_enough_and_quiet(colon):
    assert verdict(colon).startswith("Long enough")
    for kind in common.REGRESSIONS:
        assert not warnings_of(common.build(kind, colon, "rx"))


def test_the_late_rate_by_hand():
    # The cut is the median censoring time, 4. Before it 200 events come in 2,600 units of time,
    # and after it 100 in 2,600: half the rate.
    data = pd.DataFrame({"time": [1, 4, 5, 29], "status": [1, 0, 1, 0]})
    assert "after time 4 is still 50% of" in verdict(data, weights=[200, 400, 100, 100])


def test_deaths_from_other_causes_are_not_a_missing_plateau():
    data = with_other_deaths(trial(3_000, 8, follow_up=(8, 10)))
    assert not warnings_of(common.build("ParametricCure", data, "arm", background="rate"))
    assert not verdict(data).startswith("Long enough")
    net = cm.check_follow_up(OVERALL, data, background="rate").iloc[0]
    assert net["verdict"].startswith("Long enough")
    assert net["ci_lower"] < 0.5 < net["ci_upper"]


def test_a_background_does_not_hide_an_excess_that_goes_on():
    rng = np.random.default_rng(8)
    data = with_other_deaths(observed(rng.exponential(8, 3_000), rng.uniform(8, 10, 3_000)))
    assert not verdict(data, background="rate").startswith("Long enough")
    model = common.build("ParametricCure", data, "1", background="rate")
    assert "no plateau (net of the background" in warnings_of(model)


def test_five_failures_do_not_prove_that_the_rest_never_fail():
    fleet = pd.DataFrame({"time": [18, 35, 49, 61, 30, 55, 65, 70, 75, 80, 88]})
    fleet["status"] = fleet.index < 4
    units = [1, 1, 1, 2, 40, 30, 400, 500, 600, 90, 5]
    said = warnings_of(common.build("ParametricCure", fleet, "1", weights=units))
    assert "model without cure fits as well" in said


@pytest.mark.parametrize("seed", range(5))
def test_rare_events_without_cure_get_a_warning(seed):
    rng = np.random.default_rng(seed)
    data = observed(20 * rng.weibull(1.5, 1_500), rng.uniform(0.5, 1, 1_500))
    assert "cure" in warnings_of(common.build("ParametricCure", data, "1"))


def test_rare_events_that_have_stopped_get_none():
    rng = np.random.default_rng(0)
    onset = np.where(np.arange(1_500) < 25, rng.weibull(1.5, 1_500), np.inf)
    data = observed(onset, rng.uniform(8, 12, 1_500))
    assert not warnings_of(common.build("ParametricCure", data, "1"))


@pytest.mark.parametrize("kind", common.REGRESSIONS)
@pytest.mark.parametrize(
    "errors", [{}, {"cov_type": "robust"}, {"cov_type": "bootstrap", "cov_kwds": {"nrep": 3}}]
)
def test_a_failed_fit_shows_no_interval(kind, errors):
    data = trial(60, 3).assign(status=lambda d: d["status"] & (d["arm"] == 0))
    with pytest.warns(cm.CureWarning, match="did not converge"):
        res = common.build(kind, data, "1 | arm").fit(**errors)
    assert not res.converged
    assert res.conf_int().isna().all(axis=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CureWarning)
        tables = [
            res.get_prediction({"arm": [0, 1]}).summary_frame(),
            res.get_prediction({"arm": [0, 1]}, "survival", [0.5, 2]).summary_frame(),
            res.get_margeff("arm").summary_frame(),
            res.baseline([0.5]),
        ]
    for table in tables:
        assert table[["se", "ci_lower", "ci_upper"]].isna().all(axis=None)


def test_periods_may_be_counted_from_zero_or_from_one(colon):
    years = colon["time"] // 365.25
    short = colon.assign(status=colon["status"] * (years < 3), time=np.minimum(years, 3))
    for data in (colon.assign(time=years), short):
        zero, one = (cm.check_follow_up(f"Surv(time + {k}, status) ~ 1", data) for k in (0, 1))
        assert zero["receus_cure"].item() == pytest.approx(one["receus_cure"].item())
        assert zero["verdict"].item()[:7] == one["verdict"].item()[:7]
