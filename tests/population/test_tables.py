import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import curemodels as cm
from tests.population.helpers import RATES, TABLE, hazard_met, rates_in


def numbers(low, high):
    return st.floats(low, high) | st.integers(low, high).map(float)


SUBJECT = st.tuples(numbers(0, 120), numbers(1950, 2060), st.sampled_from(["female", "male"]))


@settings(max_examples=40)
@given(st.lists(SUBJECT, min_size=1, max_size=4), st.lists(numbers(0, 150), min_size=1, max_size=4))
def test_cumulative_hazards_match_a_sum_over_pieces(subjects, times):
    frame, match = pd.DataFrame(subjects, columns=["age", "year", "sex"]), TABLE.match()
    ours = match.cumulative(match.keys(frame), np.array([times]))
    assert_allclose(ours, [hazard_met(row, times) for row in frame.itertuples()], atol=1e-9)


def test_the_order_of_rows_does_not_matter():
    table = cm.LifeTable(RATES.sample(frac=1, random_state=0), year="year", by="sex")
    assert_allclose(rates_in(table, **RATES[["age", "year", "sex"]]), RATES["rate"])


def test_a_chance_is_that_of_dying_within_the_band():
    chances = {"age": ["<1", "1-4", "5–9", "10+"], "q": [0.1, 0.2, 0.3, 1]}
    with pytest.warns(cm.CureWarning, match="'q' is 1 at age 10"):
        table = cm.LifeTable(chances, prob="q")
    expected = -np.log([0.9, 0.8, 0.8, 0.7, 0.7]) / [1, 4, 4, 5, 5]
    assert_allclose(rates_in(table, age=[0.5, 1, 4.9, 5, 60]), expected)


KEYS = RATES[["age", "year", "sex"]]
CHANCES = RATES.assign(q=-np.expm1(-RATES["rate"]))
MEN = (RATES["sex"] == "male") & (RATES["year"] == 2003)


@pytest.mark.parametrize("later", [1, 0, np.nan, "absent"])
def test_chances_that_reach_one_before_the_last_age(later):
    beyond = MEN & (RATES["age"] > 104)
    frame = CHANCES.assign(q=CHANCES["q"].mask(MEN & (RATES["age"] == 104), 1))
    frame = frame[~beyond] if later == "absent" else frame.assign(q=frame["q"].mask(beyond, later))
    last_known = RATES["rate"][MEN & (RATES["age"] == 103)].item()
    found = rates_in(cm.LifeTable(frame, year="year", prob="q", by="sex"), **KEYS)
    assert_allclose(found, RATES["rate"].mask(MEN & (RATES["age"] >= 104), last_known))


def test_a_lone_chance_of_one_is_taken_only_among_the_very_old():
    def with_value(age, value):
        frame = CHANCES.assign(q=CHANCES["q"].mask(MEN & (RATES["age"] == age), value))
        return cm.LifeTable(frame, year="year", prob="q", by="sex")

    found = rates_in(with_value(104, 1), age=[104, 105], year=2003, sex="male")
    assert_allclose(found, rates_in(TABLE, age=[103, 105], year=2003, sex="male"))
    with pytest.raises(cm.CureDataError, match="'q' is 1 before the last age, first at 40"):
        with_value(40, 1)
    with pytest.raises(cm.CureDataError, match="'q' is missing in 1 rows"):
        with_value(104, np.nan)


@pytest.mark.parametrize("empty", [np.nan, " "])
def test_empty_rows_are_skipped(empty):
    blank = pd.DataFrame(empty, [0, 1], RATES.columns, dtype=object)
    frame = pd.concat([blank, RATES[:50].astype(object), blank, RATES[50:].astype(object), blank])
    assert_allclose(rates_in(cm.LifeTable(frame, year="year", by="sex"), **KEYS), RATES["rate"])


def test_ages_in_words_and_from_sas():
    words = {"age": ["Under 1 year", "1 to 84 years", "85 and over"], "rate": [0.1, 0.2, 0.3]}
    assert_allclose(rates_in(cm.LifeTable(words), age=[0.5, 84.5, 99]), [0.1, 0.2, 0.3])
    sas = RATES.assign(age=RATES["age"].astype(float).replace(0, 16.0**-65))
    assert_allclose(rates_in(cm.LifeTable(sas, year="year", by="sex"), **KEYS), RATES["rate"])


@pytest.mark.parametrize(
    ("name", "bands", "inside", "right"),
    [
        ("year", ["2010-2012", "2011-2013", "2012-2014"], [2011, 2012, 2013], [1, 2, 3]),
        ("year", ["1950/1955", "1955/1960", "1960/1965"], [1954, 1955, 1960], [1, 2, 3]),
        ("year", ["2004-2009", "2002-2007", "2000-2005"], [2003, 2004, 2006], [3, 2, 1]),
        ("year", [2010, 2011, "2010-2011"], [2010, 2011], [1, 2]),
        ("age", ["0-1", "1-2", "2 and over"], [0, 1, 2], [1, 2, 3]),
        ("age", ["<1", "1-5", "5+"], [0, 4, 5], [1, 2, 3]),
    ],
)
def test_bands_that_overlap_are_named_with_code_that_mends_them(name, bands, inside, right):
    scope = {"data": pd.DataFrame({"age": "0+", "year": 2000, name: bands, "rate": [1, 2, 3]})}
    scope["data"]["rate"] /= 100
    with pytest.raises(cm.CureDataError, match=f"'{name}' has .* that overlap") as caught:
        cm.LifeTable(scope["data"], year="year")
    exec(str(caught.value).split(": ", 1)[1], scope)
    table = cm.LifeTable(scope["data"], year="year")
    assert_allclose(100 * rates_in(table, **{"age": 50, "year": 2000, name: inside}), right)


def test_several_columns_and_bands_of_years():
    rows = [(s, r, y) for s in (1, 2) for r in "NS" for y in ("1990-1994", "1995-1999")]
    frame = pd.DataFrame(rows, columns=["sex", "region", "year"])
    frame = frame.assign(age="0+", rate=np.arange(8) / 100)
    table = cm.LifeTable(frame, year="year", by=["sex", "region"])
    found = rates_in(table, age=50, sex=[2.0, 1.0], region=["N", "S"], year=[1994.9, 1995])
    assert_allclose(found, [0.04, 0.03])
    partial = cm.LifeTable(frame[:6], year="year", by=["sex", "region"])
    with pytest.raises(cm.CureDataError, match="no rows for 'sex' = 2, 'region' = 'S'"):
        rates_in(partial, age=[50], sex=2, region="S", year=1995)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (RATES.drop(index=1410), {}, "gap.*'sex' = 'female', 'age' = 70, 'year' = 2010"),
        (pd.concat([RATES, RATES[1410:1411]]), {}, "more than one row.*'age' = 70"),
        (RATES.assign(sex=["Female", *RATES["sex"][1:]]), {}, "misspelt.*'Female', 'female'"),
        (RATES, {"by": None}, "tells them apart.*'sex'"),
        (RATES.assign(rate=RATES["rate"] * 1e5), {}, "'rate'.*per 100,000"),
        (RATES.assign(rate=-RATES["rate"]), {}, "'rate' must be finite and not negative"),
        (RATES.assign(rate=RATES["rate"].mask(RATES["age"] == 3)), {}, "'rate' is missing in 40"),
        (RATES.assign(age=RATES["age"] * 365), {}, "'age'.*days"),
        (RATES.assign(age=RATES["age"] + 0.5), {}, "'age'.*whole"),
        (RATES.assign(p=np.exp(-RATES["rate"])), {"prob": "p"}, "'p'.*chances of surviving"),
        (RATES, {"prob": "rate", "rate": "rate"}, "not both"),
        (RATES, {"rate": "mx"}, "'mx'"),
        (RATES[:0], {}, "no rows"),
    ],
)
def test_mistakes_in_a_table(frame, options, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.LifeTable(frame, **{"year": "year", "by": "sex", **options})


def test_daily_rates_get_a_warning():
    daily = RATES.query("age < 100").assign(rate=lambda d: d["rate"] / 365.25)
    with pytest.warns(cm.CureWarning, match="'rate'.*daily"):
        cm.LifeTable(daily, year="year", by="sex")


def hmd(rows, title="Utopia, Life tables (period 1x1), Males"):
    lines = [title, "", "  Year      Age       mx       qx    ax      lx"]
    return "\n".join(lines + [f"  {y}  {a:>7}  {m:>8}  0.5  0.50  1000" for y, a, m in rows]) + "\n"


def single_years(scale=1.0):
    ages = [*range(110), "110+"]
    return [
        (y, a, f"{scale * (i + 1 + y - 2000) / 1000:.5f}")
        for y in (2000, 2001)
        for i, a in enumerate(ages)
    ]


@pytest.fixture
def read(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return cm.LifeTable.read_hmd(tmp_path / "table.txt")

    return written


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_hmd_files_as_they_are_saved(read, encoding, end):
    table = read(hmd(single_years(), "Île, Life tables (period 1x1)").replace("\n", end), encoding)
    assert repr(table) == "<LifeTable: ages 0 to 110+, years 2000 to 2001>"
    found = rates_in(table, age=[0, 70.5, 118], year=[2000, 2001.5, 2030])
    assert_allclose(found, [0.001, 0.072, 0.112])


def test_an_hmd_file_for_each_sex(tmp_path):
    paths = {"M": tmp_path / "m.txt", "F": str(tmp_path / "f.txt")}
    (tmp_path / "m.txt").write_text(hmd(single_years(2)))
    (tmp_path / "f.txt").write_text(hmd(single_years()))
    table = cm.LifeTable.read_hmd(paths, by="gender")
    assert_allclose(rates_in(table, age=9, year=2000, gender=["F", "M"]), [0.01, 0.02])


def test_hmd_bands_and_dots_at_the_oldest_ages(read):
    ages = ["0", "1-4", "5-109", "110+"]
    rates = {"1990-1994": [0.1, 0.2, 0.3, "."], "1995-1999": [0.4, 0.5, 0.6, 0.7]}
    table = read(hmd([(y, *row) for y in rates for row in zip(ages, rates[y], strict=True)]))
    found = rates_in(table, age=[4.5, 112, 112], year=[1994, 1994, 1995])
    assert_allclose(found, [0.2, 0.3, 0.7])


def test_hmd_years_of_war_and_of_new_borders(read):
    rates = {"1913": 0.1, "1914": ".", "1915-": 0.2, "1915+": 0.3, "1916": 0.4}
    with pytest.warns(cm.CureWarning, match="only 1915 to 1916"):
        table = read(hmd([(year, "0+", rate) for year, rate in rates.items()]))
    assert_allclose(rates_in(table, age=1, year=[1915, 1916]), [0.3, 0.4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html>Please log in</html>", "Year Age mx"),
        (hmd(single_years(), "Utopia, Life tables (cohort 1x1)"), "year of birth"),
        (hmd(single_years())[:-12], "broken line"),
        (hmd([(2000, 0, 0.1), (2000, 1, "."), (2000, 2, 0.1)]), "'mx' is missing"),
    ],
    ids=["page", "cohort", "cut", "gap"],
)
def test_files_that_are_no_period_table(read, text, message):
    with pytest.raises(cm.CureDataError, match=message):
        read(text)
