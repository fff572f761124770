import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm

RICH = cm.Trial((0.25, 0.45), 1.5, 1.2, 1.4, accrual=3, follow_up=4, dropout=0.06, allocation=2)


def test_the_size_is_that_of_npsurvss():
    trial = cm.Trial((0.1, 0.2), np.log(2) / 0.5, 0.8, accrual=3, follow_up=4)
    assert_allclose(trial.sample_size(0.9), 368.69, rtol=0.015)  # R's size_two_arm
    assert_allclose(trial.events(370, [7]), 285.43, rtol=1e-4)
    size = trial.sample_size(0.8, 0.01)
    assert trial.power(size - 1, 0.01) < 0.8 <= trial.power(size, 0.01)


@pytest.mark.parametrize("allocation", [1, 2])
def test_without_cure_the_events_are_schoenfelds(allocation):
    trial = cm.Trial((0, 0), hazard_ratio=0.99, shape=0.6, dropout=0.1, allocation=allocation)
    z, balance = stats.norm.ppf([0.975, 0.9]).sum(), allocation / (1 + allocation) ** 2
    needed = z**2 / (balance * np.log(0.99) ** 2)
    assert_allclose(trial.events(trial.sample_size(0.9)), needed, rtol=0.01)


def test_events_on_paper():
    trial = cm.Trial((0.2, 0.4), np.log(2), accrual=2, follow_up=1)
    by_time = [0, np.exp(-1) / 2, 1 - (np.exp(-1) - np.exp(-3)) / 2, 1]
    assert_allclose(trial.events(100, [0, 1, 3, np.inf]), 70 * np.array(by_time), rtol=1e-8)
    at_once = cm.Trial((0.2, 0.4), np.log(2), accrual=0, follow_up=1, dropout=1 - np.exp(-1))
    assert_allclose(at_once.events(100), 35 * -np.expm1(-2), rtol=1e-8)


def test_a_large_simulated_trial_has_the_planned_events_and_information():
    data = RICH.simulate(30_000, rng=0)
    assert data["arm"].sum() == 20_000
    seen = [((data["enrolled"] + data["time"] <= t) * data["status"]).sum() for t in (2, 4, 7)]
    assert_allclose(seen, RICH.events(30_000, [2, 4, 7]), atol=4 * np.sqrt(30_000) / 2)
    res = cm.ParametricCure.from_formula("Surv(time, status) ~ arm", data).fit()
    planned = (
        0.2 * np.sqrt(RICH.sample_size(test="cure") / 30_000) / stats.norm.ppf([0.975, 0.9]).sum()
    )
    assert_allclose(res.get_margeff("arm").se.iloc[-1], planned, rtol=0.02)


def test_the_unit_of_time_does_not_matter():
    months = RICH.assumptions | {
        "median": 18,
        "accrual": 36,
        "follow_up": 48,
        "dropout": 1 - 0.94 ** (1 / 12),
    }
    for test in ("logrank", "cure"):
        assert_allclose(
            cm.Trial(**months).power([200, 400], test=test), RICH.power([200, 400], test=test)
        )


def test_events_that_are_never_reached():
    assert_allclose(RICH.events(400, RICH.time_to_events(400, 150)), 150)
    with pytest.raises(cm.CureDataError, match="never be reached") as error:
        RICH.time_to_events(400, 300)
    enough = int(re.search(r"enrol (\d+)", str(error.value))[1])
    assert RICH.events(enough).item() >= 300
    with pytest.warns(cm.CureWarning, match="chance that 215 events are never reached"):
        RICH.time_to_events(400, 215)


def test_the_warnings_and_their_remedies():
    delay = cm.Trial((0.3, 0.35), hazard_ratio=0.6)
    with pytest.warns(cm.CureWarning, match="Longer follow-up lowers.* of 1.5 needs"):
        size = delay.sample_size()
    assert cm.Trial(**delay.assumptions | {"follow_up": 1.5}).sample_size() < 0.95 * size
    with pytest.warns(cm.CureWarning, match="cure from delay.*follow_up=5.3"):
        delay.power(2000, test="cure")
    assert cm.Trial(**delay.assumptions | {"follow_up": 5.3}).power(2000, test="cure") > 0.05
    with pytest.warns(cm.CureWarning, match="too few for the normal"):
        RICH.power(20)


def test_it_prints_and_draws():
    text = " ".join(str(cm.Trial(accrual=0, hazard_ratio=0.5)).split())
    assert "12.5% of the controls and 35.4% of the treated are still event-free" in text
    assert "cure from delay" in text and "Note" not in str(RICH)
    assert len(RICH.plot().axes) == 4


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        ({"cure": (0.3, 0.3)}, {}, "arms are equal"),
        ({"cure": (0.3, 0.3), "hazard_ratio": 0.7}, {"test": "cure"}, "equal cure"),
        ({"cure": (0, 0.3)}, {"test": "cure"}, "has none"),
        ({"cure": (30, 45)}, {}, "not a percentage"),
        ({"cure": (0.3, 1)}, {}, "share in"),
        ({"cure": 0.3}, {}, "the controls' share and the treated's"),
        ({"dropout": -0.1}, {}, "dropout must be"),
        ({"median": np.nan}, {}, "median must be"),
        ({"accrual": 0, "follow_up": 0}, {}, "follow_up must be a finite positive"),
        ({}, {"power": 0.04}, "above the level"),
        ({}, {"power": 90}, "power must be a share"),
    ],
)
def test_bad_designs(options, asked, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.Trial(**options).sample_size(**asked)


MONTHS = {"cure": (0.27, 0.4), "median": 13, "accrual": 24, "follow_up": 48, "allocation": 2}


@pytest.mark.parametrize("shape", [0.05, 0.1, 1, 100])
def test_all_events_are_those_of_quadrature_at_any_shape(shape):
    trial = cm.Trial(**MONTHS, shape=shape, dropout=0.004)
    times = 13 * (-np.log2((np.arange(200_000) + 0.5) / 200_000)) ** (1 / shape)
    expected = (250 * 0.73 + 500 * 0.6) * np.mean(0.996**times)
    assert_allclose(trial.events(750, np.inf), expected, rtol=1e-4)
    assert trial.events(750, [0, 72, 1000, np.inf]).round(6).is_monotonic_increasing


def test_no_follow_up_is_advised_that_turns_the_finding_round():
    cm.Trial(**MONTHS, shape=1.22, hazard_ratio=2).sample_size()
    short = cm.Trial(**MONTHS | {"follow_up": 6}, shape=1.22, hazard_ratio=2)
    with pytest.warns(cm.CureWarning) as said:
        size = short.sample_size()
    assert "favours the controls, of whom fewer are cured" in str(said[0].message)
    events = short.simulate(size).groupby("arm")["status"].mean()
    assert events[1] > events[0]


def test_the_date_of_a_target_has_its_quantiles():
    trial = cm.Trial(**MONTHS)
    frames = (trial.simulate(750, seed).query("status == 1") for seed in range(400))
    dates = [np.sort(frame["time"] + frame["enrolled"])[349] for frame in frames]
    found = [trial.time_to_events(750, 350, q) for q in (0.05, 0.95)]
    assert_allclose(found, np.quantile(dates, [0.05, 0.95]), rtol=0.025)


def test_the_protocol_has_the_size_and_a_trial_does_not_change():
    trial = cm.Trial(**MONTHS)
    text = " ".join(trial.protocol(780, unit="months").split())
    assert "520 treated and 260 controls" in text and "a period of 24 months" in text
    assert f"{100 * trial.power(780):.1f}% power, in favour of the treated" in text
    with pytest.raises(AttributeError, match="assumptions"):
        trial.follow_up = 12
