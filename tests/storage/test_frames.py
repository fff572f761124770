"""Whatever index and columns a fit had, its file opens and gives them back."""

import datetime
import decimal
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import curemodels as cm
from curemodels.storage import labels, zones
from tests.saved import features, frozen

DATA = features.study()
N, HOUR = len(DATA), datetime.timedelta(hours=1)
COUNT = np.arange(N)
# The clocks go forward among these. They have no `freq`, which a file does not keep.
DAYS = pd.DatetimeIndex(pd.date_range("2020-03-01", periods=N), freq=None)
ZONES = {
    "name": lambda: "Europe/London",
    "utc": lambda: "UTC",
    "dateutil": lambda: "dateutil/America/Argentina/Salta",
    "dateutil with summer time": lambda: tz.gettz("Europe/London"),
    "dateutil's file of utc": lambda: "dateutil/UTC",
    "dateutil's utc": tz.tzutc,
    "dateutil's offset": lambda: tz.tzoffset("BRT, winter", -10800),
    "local": tz.tzlocal,
    "offset": lambda: datetime.timezone(-3.5 * HOUR),
    "offset with seconds": lambda: datetime.timezone(datetime.timedelta(seconds=1172)),
    "offset with a name": lambda: datetime.timezone(5.5 * HOUR, "India"),
    "offset with another zone's name": lambda: datetime.timezone(HOUR, "CET"),
    "pytz": lambda: pytest.importorskip("pytz").timezone("Europe/London"),
    "pytz's offset": lambda: pytest.importorskip("pytz").FixedOffset(-330),
}


def with_gap(values, dtype):
    return pd.array([None, *values[1:]], dtype=dtype)


INDEXES = {
    "periods": lambda: DAYS.to_period("W"),
    "periods with a gap": lambda: with_gap(DAYS.to_period("Q"), "period[Q-DEC]"),
    "intervals": lambda: pd.interval_range(0, N, closed="left"),
    "intervals of dates": lambda: pd.interval_range(DAYS.tz_localize(tz.tzutc())[0], periods=N),
    "durations": lambda: DAYS - DAYS[0],
    "seconds": lambda: DAYS.as_unit("s"),
    "nullable": lambda: pd.array(COUNT, "UInt8"),
    "large integers with a gap": lambda: with_gap([2**60 + i for i in range(N)], "Int64"),
    "flags with a gap": lambda: with_gap(COUNT % 2 == 0, "boolean"),
    "text with a gap": lambda: with_gap(COUNT.astype(str), "string"),
    "arrow integers": lambda: with_gap(COUNT, "int64[pyarrow]"),
    "arrow dates": lambda: pd.array(DAYS.date, "date32[pyarrow]"),
    "arrow instants": lambda: pd.array(DAYS.tz_localize("UTC"), "timestamp[us, tz=UTC][pyarrow]"),
    "dates": lambda: DAYS.date,
    "decimals": lambda: [decimal.Decimal(i) / 4 for i in range(N)],
    "objects": lambda: pd.Index((features.OBJECTS * N)[:N], dtype=object),
    "numbers as objects": lambda: pd.Index([None, 0.5, *range(2, N)], dtype=object),
    "tuples": lambda: pd.Index([(i, "a") for i in range(N)], tupleize_cols=False),
    "bins": lambda: pd.cut(COUNT, 3),
    "categories of dates": lambda: pd.Categorical(DAYS.tz_localize("dateutil/Asia/Tokyo")),
    "categories of tuples": lambda: pd.Series([(i % 3, "a") for i in range(N)], dtype="category"),
    "categories alike as text": lambda: pd.Categorical([DAYS[0].date(), "2020-03-01"] * (N // 2)),
    "levels": lambda: pd.MultiIndex.from_arrays(
        [DAYS.to_period("M"), DAYS.tz_localize(tz.tzutc()), with_gap(COUNT, "Int64")]
    ),
    "levels named by numbers": lambda: pd.MultiIndex.from_arrays([COUNT, DAYS], names=[1, 0]),
    "one level": lambda: pd.MultiIndex.from_arrays([COUNT], names=["id"]),
    "a tuple as name": lambda: pd.Index(COUNT * 2, name=("a", 1)),
}
COLUMNS = {
    "bins": (pd.cut(DATA["age"], 2), "x"),
    "periods": (DAYS.to_period("M"), "C(x)"),
    "dates as labels": (DAYS.to_period("M").to_timestamp(), "C(x)"),
    "categories of dates": (pd.Categorical(DAYS.to_period("M").to_timestamp()), "x"),
    "dates as objects": (DAYS.to_period("M").to_timestamp().date, "C(x)"),
    "durations": (DAYS - DAYS[0], "I(x.dt.days)"),
    "durations as labels": (pd.to_timedelta(COUNT % 2, unit="D"), "C(x)"),
    "flags with a gap": (pd.array([True, False, None] * (N // 3)), "I(x.fillna(False))"),
    "integers with a gap": (pd.array([1, 2, None] * (N // 3)), "I(x.fillna(0))"),
    "decimals": ([decimal.Decimal(i) / 4 for i in range(N)], "x"),
    "bytes": ([b"a", b"b"] * (N // 2), "x"),
}


@pytest.fixture
def twins(tmp_path):
    def fit_and_load(data, terms="1"):
        res = features.build(cm.ParametricCure, f"{terms} | arm", data=data).fit()
        res.save(tmp_path / "fit")
        return res, cm.load(tmp_path / "fit")

    return fit_and_load


def assert_same_on_own_rows(res, loaded):
    assert_series_equal(loaded.predict(), res.predict(), check_freq=False)
    margins = (each.get_margeff("arm", "survival", 1).summary_frame() for each in (loaded, res))
    assert_frame_equal(*margins)


@pytest.mark.parametrize("zone", ZONES)
def test_any_time_zone(twins, zone):
    days = DAYS.tz_localize("UTC").tz_convert(ZONES[zone]())
    data = DATA.assign(x=days + pd.to_timedelta(COUNT % 24, unit="h")).set_axis(days)
    res, loaded = twins(data, "I(x.dt.hour)")
    assert loaded.predict().index.equals(days)
    assert_same_on_own_rows(res, loaded)


@pytest.mark.parametrize("index", INDEXES)
def test_any_index(twins, index):
    res, loaded = twins(DATA.set_axis(INDEXES[index]()))
    assert_index_equal(loaded.predict().index, res.predict().index, exact=True)


@pytest.mark.parametrize("column", COLUMNS)
def test_any_column(twins, column):
    values, term = COLUMNS[column]
    data = DATA.assign(x=values)
    res, loaded = twins(data, term)
    assert_same_on_own_rows(res, loaded)
    assert_frame_equal(*(each.predict(data, "survival", [1, 2]) for each in (loaded, res)))


def test_labels_of_an_unknown_type_come_back_as_text(twins):
    class Patient:
        def __str__(self):
            return "anonymous"

    _, loaded = twins(DATA.set_axis(pd.Categorical([Patient() for _ in range(N)])))
    assert list(loaded.predict().index) == ["anonymous"] * N


@pytest.mark.parametrize(
    "path",
    [p for p in frozen.FILES if p.stem.startswith(("zone-", "index-"))],
    ids=lambda p: p.stem,
)
def test_a_frozen_index(path):
    assert cm.load(path).predict().index.equals(features.FITS[path.stem]().predict().index)


@pytest.mark.parametrize(
    ("written", "hours"),
    [
        ("tzfile('/another/computer/zoneinfo.default/Asia/Tokyo')", 9),
        ("tzfile('Asia/Tokyo')", 9),
        ("tzutc()", 0),
        ("tzoffset(None, -5400)", -1.5),
        ("pytz.FixedOffset(-330)", -5.5),
        ("UTC-00:30", -0.5),
    ],
)
def test_zones_as_earlier_releases_wrote_them(written, hours):
    assert pd.Timestamp("2020", tz=zones.zone_of(written)).utcoffset() == hours * HOUR


@pytest.mark.parametrize("zone", ["India", "Mars/Olympus", "tzfile('/lost/zone')", "dateutil/Mars"])
def test_an_unknown_zone_keeps_the_instants(tmp_path, zone):
    path = features.SAVED / "release-0.2" / "zone-named.curemodel"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "fit", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'"Europe/London"', json.dumps(zone).encode())
            )
    with pytest.warns(cm.CureWarning, match="same instants in UTC"):
        loaded = cm.load(tmp_path / "fit")
    assert loaded.predict().index.equals(cm.load(path).predict().index.tz_convert("UTC"))
    with pytest.raises(cm.CureWarning):  # where warnings are errors, the file is not called damaged
        cm.load(tmp_path / "fit")


def test_every_type_of_label_is_in_a_frozen_file():
    indexes = (frozen.content(p)["rows"]["index"] for p in frozen.FILES if "objects" in p.stem)
    stored = [label for index in indexes for label in index["levels"][0]["values"]]
    assert {name for label in stored if isinstance(label, dict) for name in label} == {
        *labels._TYPES
    }
