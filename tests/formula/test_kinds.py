"""Labels stay labels, numbers stay numbers, and dates are not mistaken for either."""

import unicodedata
from collections import namedtuple

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import curemodels as cm
from tests.formula.helpers import COLON, build, fit, same

ARMS = fit("rx")


def arms(*names):
    return COLON["rx"].map(dict(zip(["Lev", "Lev+5FU", "Obs"], names, strict=True)))


@pytest.mark.parametrize(
    "codes", [("1.1", "1.10", "1.2"), ("01", "1", "2"), ("1,000", "1000", "2e3"), ("2", "03", "10")]
)
@pytest.mark.parametrize("function", ["C", "factor"])
def test_codes_stay_apart_and_in_order(codes, function):
    res = fit(f"{function}(code)", COLON.assign(code=arms(*codes)))
    same(res.params, ARMS.params)
    assert res.params.index[1] == f"incidence_{function}(code)[T.{codes[1]}]"


def test_a_number_that_may_be_either_of_two_codes_is_refused():
    res = fit("C(code)", COLON.assign(code=arms("1.1", "1.10", "1.2")))
    same(res.predict({"code": [1.2]}), ARMS.predict({"rx": ["Obs"]}))
    with pytest.raises(cm.CureDataError, match=r"'code'.*'1.1', '1.10'"):
        res.predict({"code": [1.1]})


@pytest.mark.parametrize(
    "twin",
    [
        "Lév\u00a05FU",
        "Lév\u202f5FU",
        "Lév  5FU",
        "Lév 5F\u200bU",
        "Lév ５FU",
        unicodedata.normalize("NFD", "Lév 5FU"),
    ],
)
def test_spellings_of_one_label_are_one(twin):
    plain = arms("Lev", "Lév 5FU", "Obs")
    for arm in (plain.mask(COLON["site"] < 9, arms("Lev", twin, "Obs")), arms("Lev", twin, "Obs")):
        for column in (arm, arm.astype("category")):
            res = fit("arm", COLON.assign(arm=column))
            same(res.llf, ARMS.llf)
            same(res.predict({"arm": [twin, "Lév 5FU"]}), ARMS.predict({"rx": ["Lev+5FU"] * 2}))
        same(
            fit("I(arm == 'Lév 5FU')", COLON.assign(arm=arm)).params,
            fit("I(rx == 'Lev+5FU')").params,
        )


@pytest.mark.parametrize(
    "frame",
    [
        lambda d: pl.from_pandas(d).cast({"extent": pl.Categorical}),
        lambda d: pl.from_pandas(d).cast({"extent": pl.Enum(list("1234"))}),
        lambda d: d.astype({"extent": "category"}),
        lambda d: pa.Table.from_pandas(d.astype({"extent": "category"})),
        lambda d: pa.table(
            {**d.to_dict("list"), "extent": pa.array(d["extent"].astype(int)).dictionary_encode()}
        ),
        lambda d: d.assign(
            extent=pd.arrays.ArrowExtensionArray(pa.array(d["extent"].tolist()).dictionary_encode())
        ),
    ],
)
def test_a_categorical_of_digits_is_a_factor(frame):
    same(fit("extent", frame(COLON.astype({"extent": str}))).params, fit("C(extent)").params)


def test_arrow_tables_and_records_are_frames():
    row = namedtuple("Row", COLON.columns)
    table = pa.Table.from_pandas(COLON)
    for data in (
        table,
        table.to_batches()[0],
        COLON.to_dict("records"),
        list(map(row._make, COLON.to_numpy())),
    ):
        same(fit("rx", data).params, ARMS.params)
        same(ARMS.predict(data), ARMS.predict())


def test_a_number_with_a_labelled_value_warns():
    data = COLON.assign(
        score=pd.Categorical(COLON["extent"].astype(object).mask(COLON["site"] == 0, "unknown"))
    )
    with pytest.warns(cm.CureWarning, match="'score'.*'unknown'.*to_numeric"):
        build("score", data)
    assert len(fit("C(score)", data).params) == 5
    mended = data.assign(score=pd.to_numeric(data["score"].astype(object), errors="coerce"))
    same(fit("score", mended).params, fit("extent", COLON[COLON["site"] > 0]).params)


@pytest.mark.parametrize(
    "term", ["I(rx.map(dose))", "I(rx.map(dose) * 1.0)", "I(rx.apply(dose.get))"]
)
@pytest.mark.parametrize("kind", [str, "category"])
def test_a_label_mapped_to_numbers_is_a_number(term, kind):
    dose = {"Obs": 0, "Lev": 1, "Lev+5FU": 3}
    right = fit("given", COLON.assign(given=COLON["rx"].map(dose)))
    res = fit(term, COLON.astype({"rx": kind}))
    same(res.params, right.params)
    same(res.predict({"rx": ["Lev"]}), right.predict({"given": [1]}))


def test_points_between_thousands_are_not_decimals():
    days = COLON["time"].astype(int).map("{:,}".format).str.replace(",", ".")
    with pytest.raises(cm.CureDataError, match=r"'days'.*thousands='\.'"):
        fit("node4", COLON.assign(days=days), "days, status")
    with pytest.warns(cm.CureWarning, match=r"'days'.*thousands='\.'"):
        build("node4", COLON.assign(days=days.astype(float)), "days, status")
    with pytest.warns(cm.CureWarning, match=r"'pay'.*thousands='\.'"):
        build("pay", COLON.assign(pay=COLON["age"].map("{:.0f}.500".format)))


@pytest.mark.parametrize(
    ("mark", "dropped"), [(".", True), ("n/a", True), ("?", False), ("Unknown", False)]
)
def test_a_mark_among_outcomes_is_not_a_survivor(mark, dropped):
    data = COLON.assign(
        state=COLON["status"].map({1: "dead", 0: "alive"}).mask(COLON["site"] == 0, mark)
    )
    with pytest.warns(cm.CureWarning, match="'state'"):
        assert build("node4", data, "time, state == 'dead'").nobs == len(data) - 31 * dropped
    res = fit("node4", data, "time, state == 'dead'", subset=f"state not in {[mark]}")
    same(res.params, fit("node4", COLON[31:]).params)


@pytest.mark.parametrize("flag", ["CNSR", "censored", "os_cens", "isCensored", "PFSCNSR"])
def test_a_censoring_flag_is_not_taken_for_the_event(flag):
    data = COLON.assign(**{flag: 1 - COLON["status"]})
    with pytest.warns(cm.CureWarning, match=f"{flag} == 0"):
        build("node4", data, f"time, {flag}")
    with pytest.warns(cm.CureWarning, match=f"{flag} == 0"):
        cm.Surv(data["time"], data[flag])
    same(fit("node4", data, f"time, {flag} == 0").params, fit("node4").params)


@pytest.mark.parametrize("event", ["uncensored", "not_censored", "FAILCENS", "license"])
def test_other_names_of_events_pass(event):
    assert build("1", COLON.rename(columns={"status": event}), f"time, {event}").nobs == len(COLON)


DATED = COLON.assign(start=pd.Timestamp("1985-01-01") + pd.to_timedelta(COLON.index, unit="D"))
DATED["end"] = DATED["start"] + pd.to_timedelta(DATED["time"], unit="D")


def days(a, b):
    return a - b


def as_integers(form):
    return DATED.assign(**{n: DATED[n].dt.strftime(form).astype(int) for n in ("start", "end")})


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m", "%d%m%Y"])
@pytest.mark.parametrize(
    ("term", "time"),
    [
        ("age", "end - start"),
        ("age", "(end - start) // 30"),
        ("age", "days(end, start) / 365.25"),
        ("age", "end - 19850101"),
        ("age", "end"),
        ("I(end.sub(start))", "time"),
    ],
)
def test_dates_written_as_integers_are_not_subtracted(form, term, time):
    with pytest.raises(cm.CureDataError, match=f"calendar dates.*format='{form}'"):
        fit(term, as_integers(form), f"{time}, status")


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y"])
def test_the_remedy_for_integer_dates_works(form):
    data = as_integers(form)
    with pytest.raises(cm.CureDataError) as caught:
        fit("age", data, "end - start, status")
    remedy = str(caught.value).split("each with ")[1].split(", and subtract")[0]
    scope = {"data": data, "pd": pd}
    data = data.assign(
        **{n: eval(remedy.replace("'end'", repr(n)), scope) for n in ("start", "end")}
    )
    same(fit("age", data, "end - start, status").llf, fit("age").llf)


def test_the_year_of_an_integer_date_is_a_number():
    year = DATED.assign(year=DATED["start"].dt.year)
    same(fit("I(start // 10000)", as_integers("%Y%m%d")).llf, fit("year", year).llf)


@pytest.mark.parametrize(
    ("time", "in_days"),
    [
        ("end - start", True),
        ("(end - start).dt.days", True),
        ("(end - start) / pd.Timedelta(days=1)", True),
        ("pd.to_timedelta(time, unit='D')", True),
        ("(end - start) / 365.25", False),
        ("(end - start).dt.days / 7", False),
        ("(end - start).dt.total_seconds()", False),
        ("time", False),
    ],
)
def test_a_unit_is_named_and_used_only_if_it_is_sure(time, in_days):
    res, year = fit("node4", DATED, f"{time}, status"), pd.Timedelta(days=365)
    assert ("Time unit" in str(res.summary())) == in_days
    for keywords, right in (
        ({"which": "survival", "times": year}, {"which": "survival", "times": 365}),
        ({"given": year}, {"given": 365}),
    ):
        if in_days:
            same(res.predict(DATED[:3], **keywords), fit("node4").predict(DATED[:3], **right))
        else:
            with pytest.raises(cm.CureDataError, match=r"(times|given) is a duration"):
                res.predict(DATED[:3], **keywords)
