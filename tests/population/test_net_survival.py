import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from tests.population.helpers import FORMULA, TABLE, constant, hazard_met, patients, rate_at

TIMES = [0.5, 3, 7.25, 12]
EVERYONE = "Surv(time, status) ~ 1"


def direct(data, sampled=False):
    """Pohar Perme's estimate and its error, from a matrix of all subjects by all times."""
    times = np.unique([0, *data["time"], *data["entry"], *TIMES])
    time, entry, weight = (data[[name]].to_numpy() for name in ("time", "entry", "w"))
    inverse = np.exp([hazard_met(row, times) for row in data.itertuples()])
    at_risk = weight * ((entry < times) & (times <= time))[:, 1:]
    before, after = ((at_risk * part).sum(axis=0) for part in (inverse[:, :-1], inverse[:, 1:]))
    dying = (data[["status"]].to_numpy() * (time == times) * inverse)[:, 1:]
    survival = np.cumprod((1 - (weight * dying).sum(axis=0) / after) * after / before)
    variance = np.cumsum((weight ** (1 + sampled) * dying**2).sum(axis=0) / after**2)
    return np.column_stack([survival, survival * np.sqrt(variance)])[np.isin(times[1:], TIMES)]


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
@pytest.mark.parametrize("late", [0, 1.5])
def test_against_a_direct_computation(weight_type, late):
    data = patients(300).assign(w=lambda d: 1 + d.index % 3, entry=lambda d: late * (d.index % 2))
    data = data.assign(time=np.ceil(data["time"] * 12) / 12).query("time > entry")
    formula = f"Surv({'entry, ' * bool(late)}time, status) ~ stage"
    ours = cm.net_survival(
        formula, data, TABLE.match(), TIMES, weights="w", weight_type=weight_type
    )
    for stage, rows in data.groupby("stage"):
        theirs = direct(rows, weight_type == "sampling")
        assert_allclose(ours.loc[stage, ["estimate", "se"]], theirs, rtol=1e-9)


def test_interpolated_weights_are_close_to_exact_ones():
    data = patients(6000).assign(time=lambda d: np.ceil(d["time"] * 25) / 25, w=1, entry=0)
    ours = cm.net_survival(EVERYONE, data, TABLE.match(), TIMES)
    assert_allclose(ours[["estimate", "se"]], direct(data), rtol=1e-4)


@pytest.mark.parametrize("rate", [0, 0.03])
def test_a_constant_table_divides_kaplan_meier_by_expected_survival(rate):
    data = patients(200)
    curve = SurvfuncRight(data["time"], data["status"])
    ours = cm.net_survival(EVERYONE, data, constant(rate), curve.surv_times)
    assert_allclose(ours["estimate"], curve.surv_prob * np.exp(rate * curve.surv_times))


def test_default_times_are_whole_years_in_any_unit():
    data = patients(200)
    years = cm.net_survival(EVERYONE, data, TABLE.match())
    days = cm.net_survival("Surv(time * 365.25, status) ~ 1", data, TABLE.match(unit="days"))
    assert years.loc["All"].index.tolist() == list(range(1, int(data["time"].max()) + 1))
    assert_allclose(days, years)


def test_times_at_and_beyond_the_ends():
    with pytest.warns(cm.CureWarning, match="ends before"):
        table = cm.net_survival(EVERYONE, patients(100), TABLE.match(), [25, 0])
    assert_allclose(table, [[np.nan] * 4, [1, 0, 1, 1]])


def test_a_time_with_nobody_at_risk_gets_a_warning():
    data = pd.DataFrame({"entry": [0, 0, 3, 3], "time": [1, 2, 5, 6], "status": [1, 0, 1, 0]})
    call = "Surv(entry, time, status) ~ 1", data.assign(age=50), constant(0)
    assert cm.net_survival(*call, [2])["estimate"].item() == 0.5
    with pytest.warns(cm.CureWarning, match="nobody is at risk"):
        cm.net_survival(*call, [5])


def test_refusals():
    data = patients(100)
    with pytest.raises(cm.CureDataError, match=r"table\.match"):
        cm.net_survival(FORMULA, data, "age")
    with pytest.raises(cm.CureDataError, match="known times"):
        cm.net_survival("Surv(time, time + 1, type='interval') ~ 1", data, TABLE.match())
    with pytest.raises(cm.CureDataError, match="times"):
        cm.net_survival(FORMULA, data, TABLE.match(), [-1])


def test_the_plateau_is_net_survival():
    data = patients(4000)
    table = cm.check_follow_up(FORMULA, data, background=TABLE.match())
    assert table["verdict"].str.startswith("Long enough").all()
    assert (abs(table["plateau"] - [0.731, 0.269]) < table["ci_upper"] - table["ci_lower"]).all()
    local = data.query("stage == 'local'")
    end = local.query("status == 0")["time"].quantile(0.75, interpolation="higher")
    net = cm.net_survival(EVERYONE, local, TABLE.match(), [end])
    limits = ["ci_lower", "ci_upper"]
    ours = table.loc[["local"], ["plateau", *limits]]
    assert_allclose(ours, net[["estimate", *limits]], rtol=2e-3)


def test_no_plateau_from_varying_hazards_at_exit_or_from_a_handful():
    data = patients(300)
    data["rate"] = [rate_at(row, row.time) for row in data.itertuples()]
    for rows, background in (data, "rate"), (data[:9], TABLE.match()):
        table = cm.check_follow_up(EVERYONE, rows, background=background)
        assert table[["plateau", "ci_lower", "ci_upper"]].isna().all(axis=None)


def test_a_constant_column_checks_as_a_constant_table():
    data = patients(300).assign(rate=0.03)
    tables = (cm.check_follow_up(FORMULA, data, background=b) for b in ("rate", constant(0.03)))
    column, table = (t[["plateau", "receus_cure", "verdict"]] for t in tables)
    pd.testing.assert_frame_equal(column, table)


def test_the_late_excess_rate_by_hand():
    # The cut is 4. Before it, 2,600 years at 0.01 leave 174 of 200 deaths. After it, 200 years at
    # 0.01 and 2,300 at 0.02 leave 52 of 100.
    table = cm.LifeTable({"age": ["0-54", "55+"], "rate": [0.01, 0.02]})
    data = pd.DataFrame({"time": [1, 4, 5, 28], "status": [1, 0, 1, 0], "age": 50})
    rows = {"weights": [200, 400, 100, 100], "background": table.match()}
    verdict = cm.check_follow_up(EVERYONE, data, **rows).loc["All", "verdict"]
    assert f"after time 4 is still {(52 / 2500) / (174 / 2600):.0%} of" in verdict
    with pytest.warns(cm.CureWarning, match=r"no plateau \(net of the background.*still 31% of"):
        cm.ParametricCure.from_formula(
            EVERYONE,
            data,
            **{**rows, "weights": 10_000 * np.array(rows["weights"])},
            dist="exponential",
        ).fit()
