"""The Aalen-Johansen estimate."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm

_I = np.arange(90)
_TIME = (1 + _I * 7 % 23) / 4
_CAUSES = np.array(["none", "relapse", "death", "relapse", "none", "death", "relapse"])
DATA = pd.DataFrame(
    {
        "time": _TIME,
        "entry": np.where(_I % 2, np.floor(_TIME * (_I % 5) * 0.8) / 4, 0),
        "cause": _CAUSES[_I * _I % 11 % 7],
        "w": 0.5 + _I % 7 / 3,
        "k": 1 + _I % 3,
        "arm": np.where(_I % 4 < 2, "a", "b"),
    }
)
CODES = DATA["cause"].map({"none": 0, "death": 1, "relapse": 2})
TIMES, SAMPLING = [1, 2.5, 4], {"weights": "w", "weight_type": "sampling"}
# pstate and std.err of survfit(Surv([entry,] time, factor(cause)) ~ 1, id=, weights=w), in R's
# survival 3.5.3. For frequency weights, each row was repeated k times.
SURVFIT = [
    (
        "",
        {},
        [0.0350020119, 0.1453862993, 0.2997680514, 0.0690892079, 0.1809951933, 0.2929711641],
        [0.0198678679, 0.0388385155, 0.0527005272, 0.0272331984, 0.0424291248, 0.0518657690],
    ),
    (
        "",
        SAMPLING,
        [0.0321152716, 0.1303255407, 0.2854790984, 0.0675073873, 0.1918664063, 0.3113145586],
        [0.0209332672, 0.0396105797, 0.0563947080, 0.0298593761, 0.0490692419, 0.0587503799],
    ),
    (
        "entry, ",
        {},
        [0.0451886476, 0.1643277586, 0.3263641706, 0.0938689543, 0.2149243199, 0.3334342986],
        [0.0257476478, 0.0434742411, 0.0556979740, 0.0367495538, 0.0499139321, 0.0572299392],
    ),
    (
        "entry, ",
        SAMPLING,
        [0.0453719314, 0.1515910132, 0.3125426685, 0.0886558299, 0.2233808741, 0.3479036533],
        [0.0312249510, 0.0467755662, 0.0604640633, 0.0378272244, 0.0560612181, 0.0632672861],
    ),
    (
        "entry, ",
        {"weights": "k"},
        [0.0291007070, 0.1603548508, 0.3038411562, 0.1169455544, 0.2360661214, 0.3575532497],
        [0.0144893204, 0.0300202947, 0.0387853234, 0.0287007088, 0.0366813953, 0.0415979030],
    ),
]


def estimate(data=DATA, censored="none", cause="cause", terms="1", times=TIMES, **options):
    formula = f"Surv(time, {cause}) ~ {terms}"
    return cm.cumulative_incidence(formula, data, censored, times, **options)


@pytest.mark.parametrize(("entry", "options", "values", "errors"), SURVFIT)
def test_agrees_with_survfit(entry, options, values, errors):
    table = cm.cumulative_incidence(f"Surv({entry}time, cause) ~ 1", DATA, "none", TIMES, **options)
    assert_allclose(table[["estimate", "se"]].T, [values, errors], atol=1e-9, rtol=0)
    assert (table["ci_lower"] < table["estimate"]).all()
    assert (table["estimate"] < table["ci_upper"]).all()


def test_groups_are_subsets():
    table = estimate(terms="arm")
    assert table.index.names == ["group", "cause", "time"]
    assert table.index[0] == ("a", "death", 1)
    assert_allclose(table.loc["b"], estimate(subset="arm == 'b'"))
    assert_allclose(table.loc["b"], estimate(DATA[DATA["arm"] == "b"][::-1]))


@pytest.mark.parametrize(
    ("column", "censored", "causes"),
    [
        (CODES, 0, [1, 2]),
        (CODES.astype(float), 0, [1, 2]),
        (CODES.astype("Int64"), 0.0, [1, 2]),
        (CODES.astype(str), "0", [1, 2]),
        (CODES.astype("category"), 0, [1, 2]),
        (CODES.astype(str).astype("category"), 0, ["1", "2"]),
        (pd.Categorical(DATA["cause"], ["x", "death", "none", "relapse"]), "none", None),
    ],
)
def test_labels_codes_and_categories(column, censored, causes):
    table = estimate(DATA.assign(cause=column), censored)
    assert_allclose(table, estimate())
    assert list(table.index.unique("cause")) == (causes or ["death", "relapse"])


def test_without_censoring_it_is_a_share():
    events = DATA[DATA["cause"] != "none"]
    table = estimate(events, None, times=None)
    assert_allclose(table, estimate(subset="cause != 'none'", times=None))
    share = np.array(
        [((events["cause"] == c) & (events["time"] <= t)).mean() for _, c, t in table.index]
    )
    assert_allclose(table["estimate"], share)
    assert_allclose(table["se"] ** 2, share * (1 - share) / len(events), atol=1e-15)


def test_ends_of_the_range():
    data = {"time": [1, 2, 3, 4, 4], "cause": [1, 1, 1, 0, 0], "arm": list("aaabb")}
    with pytest.warns(cm.CureWarning, match="Follow-up in 'a' ends"):
        table = estimate(data, 0, terms="arm", times=[0, 3, 4])
    assert_allclose(table.loc["a"], [[0] * 4, [1, 0, 1, 1], [np.nan] * 4])
    assert (table.loc["b"] == 0).all(axis=None)
    assert_allclose(
        estimate(cause="cause != 'none'", censored=False),
        estimate(cause="(cause != 'none') * 1", censored=0),
    )


@pytest.mark.parametrize(("column", "censored"), [(DATA["cause"], "none"), (CODES, 0)])
def test_missing_causes(column, censored):
    data = DATA.assign(cause=column.mask((CODES == 0) & (DATA["arm"] == "a")))
    with pytest.warns(cm.CureWarning, match="dropped because 'cause' is missing") as caught:
        dropped = estimate(data, censored)
    filled, subset = re.search('write (.*) as the.*subset="(.*)"', str(caught[0].message)).groups()
    assert_allclose(estimate(data, censored, filled), estimate())
    assert_allclose(estimate(data, censored, subset=subset), dropped)
    assert_allclose(estimate(data.dropna(), censored), dropped)
    data = DATA.assign(cause=column.mask(CODES == 0))
    with pytest.raises(cm.CureDataError, match=r"write cause.fillna\(0\)"):
        estimate(data, 0)
    assert_allclose(estimate(data, 0, "cause.fillna(0)"), estimate())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, cause) ~ 1", {"censored": 0}, "0 is not a value of 'cause'.*'none'"),
        ("Surv(time, k) ~ 1", {"censored": 0}, "0 is not a value of 'k', which holds 1, 2, 3"),
        ("Surv(time, cause) ~ 1", {"censored": ["none"]}, "Name the one"),
        ("Surv(time, cause) ~ 1", {"subset": "cause == 'none'"}, "no events: 'cause'"),
        ("Surv(time, cause) ~ 1", {"times": [-1]}, "none negative"),
        ("Surv(-time, cause) ~ 1", {}, "negative"),
        ("Surv(time, time, cause) ~ 1", {}, "at or after the exit"),
        ("Surv(k, time + w) ~ 1", {}, "no list of causes"),
        ("Surv(entry, time, type='interval') ~ 1", {}, "needs known times"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.cumulative_incidence(formula, DATA, **{"censored": "none", **options})


@pytest.mark.parametrize(("first", "message"), [(0, "nobody is at risk"), (1, "at time 1 failed")])
def test_an_empty_risk_set_is_named(first, message):
    data = {"entry": [0, 2, 2, 2], "time": [1, 3, 4, 5], "cause": [first, 1, 2, 0]}
    with pytest.warns(cm.CureWarning, match=message):
        cm.cumulative_incidence("Surv(entry, time, cause) ~ 1", data)
    table = cm.cumulative_incidence("Surv(entry, time, cause) ~ 1", data, subset="entry > 1")
    assert_allclose(table.loc[("All", 1, 5), "estimate"], 1 / 3)


def test_several_outcomes_point_here():
    data = cm.datasets.load_melanoma()
    with pytest.raises(cm.CureDataError, match=r"curemodels.competing\(") as caught:
        cm.ParametricCure.from_formula("Surv(time, status) ~ 1", data)
    call = re.search(r"curemodels.cumulative_incidence\(.*\.\.\.\)", str(caught.value))[0]
    table = eval(call.replace("...", "2"), {"curemodels": cm, "data": data})
    assert list(table.index.unique("cause")) == [1, 3]
    fits = {
        cause: cm.ParametricCure.from_formula(
            f"Surv(time, status == {cause}) ~ 1", data, kind="standard"
        ).fit()
        for cause in (1, 3)
    }
    assert "competing()" in str(fits[1].summary())
    assert cm.competing(fits).causes == [1, 3]
