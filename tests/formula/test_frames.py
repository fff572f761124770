"""Frames as people have them give the fit of the clean frame."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import curemodels as cm
from tests import common

FORMULA = "Surv(time, status) ~ age | rx + node4"
CLEAN = common.small_colon()[["time", "status", "age", "rx", "node4"]].assign(
    age=lambda d: d["age"] + 0.25
)
EXPECTED = cm.CoxMixtureCure.from_formula(FORMULA, CLEAN).fit()


def fit(data):
    return cm.CoxMixtureCure.from_formula(FORMULA, data).fit()


def status(yes, no):
    return lambda d: d.assign(status=np.where(d["status"] == 1, yes, no))


FRAMES = {
    "padded with NUL": lambda d: d.assign(rx=[f"{v}\0" for v in d["rx"]]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "float32": lambda d: d.astype({"time": "float32", "age": "float32"}),
    "small integers": lambda d: d.astype({"time": "int16", "status": "uint8", "node4": "int8"}),
    "boolean": lambda d: d.astype({"status": bool, "node4": "boolean"}),
    "categorical": lambda d: d.astype({"rx": "category", "status": "category", "time": "category"}),
    "unused level": lambda d: d.assign(
        rx=pd.Categorical(d["rx"], ["A", "Lev", "Lev+5FU", "Obs", "Z"])
    ),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars categorical": lambda d: pl.DataFrame(d.to_dict("list")).cast({"rx": pl.Categorical}),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "multi-level index": lambda d: d.set_index(["rx", "node4"], drop=False),
    "text": lambda d: d.astype(str),
    "padded text": lambda d: d.astype(str).map(" {}\u00a0".format),
    "padded header": lambda d: d.rename(columns=" {} ".format),
    "decimal comma": lambda d: d.assign(age=d["age"].astype(str).str.replace(".", ",")),
    "thousands": lambda d: d.assign(time=d["time"].map("{:,.1f}".format)),
    "some labels padded": lambda d: d.assign(rx=d["rx"].where(d.index % 2 == 0, d["rx"] + " ")),
    "unused junk": lambda d: d.assign(junk=[[1]] * len(d), gap=np.nan),
    "1.0/0.0": status(1.0, 0.0),
    "yes/no": status("Yes", "NO"),
    "true/false": status("TRUE", "false"),
}


@pytest.mark.parametrize("form", FRAMES)
def test_same_fit_and_predictions(form):
    data = FRAMES[form](CLEAN)
    res = fit(data)
    assert_allclose(res.params, EXPECTED.params, rtol=1e-9)
    for results in (res, EXPECTED):
        assert_allclose(
            results.predict(data, "survival", 500), EXPECTED.predict(None, "survival", 500)
        )
    if isinstance(data, pd.DataFrame):
        assert_frame_equal(data, FRAMES[form](CLEAN))
        assert res.predict(data).index.equals(data.index)


@pytest.mark.parametrize("blank", ["", "NA", "n/a", ".", None, pd.NA])
def test_missing_text_in_a_number(blank):
    data = CLEAN.astype(str).astype(object)
    data.loc[3, "age"], data.loc[5, "status"], data.loc[7, "time"] = blank, blank, blank
    res = fit(data)
    assert_series_equal(res.params, fit(CLEAN.drop([3, 5, 7])).params)
    assert res.predict(data).isna().tolist() == (CLEAN.index == 3).tolist()


@pytest.mark.parametrize("form", ["nullable", "arrow", "object", "polars", "boolean"])
def test_wholly_empty_rows(form):
    data = CLEAN.convert_dtypes().reindex([-1, *CLEAN.index, -2])
    if form == "polars":
        data = data.astype(object).where(data.notna(), None)
    elif form == "boolean":
        data = data.astype({"status": "boolean"})
    assert_allclose(fit(data if form == "boolean" else FRAMES[form](data)).params, EXPECTED.params)


def test_later_edits_to_the_frame_do_not_reach_the_fit():
    data = CLEAN.copy()
    res = fit(data)
    data.loc[:, ["age", "time"]] = 1
    assert_frame_equal(
        res.get_margeff("rx", "survival", 500).summary_frame(),
        EXPECTED.get_margeff("rx", "survival", 500).summary_frame(),
    )


CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("\ufeff" + CSV, {}),
        (GERMAN, {"sep": ";"}),
        (CSV.replace("\n", "\n,,,,\n", 3) + "\n\n", {}),
        (CSV.replace(",", " , "), {}),
        (CSV.replace("\n", "\r\n"), {}),
    ],
    ids=["byte-order mark", "decimal commas", "empty rows", "stray spaces", "windows"],
)
def test_files_that_read_well(text, options):
    assert_series_equal(
        fit(pd.read_csv(io.BytesIO(text.encode()), **options)).params, EXPECTED.params
    )


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (GERMAN, "sep=';'"),
        (CSV.replace(",", "\t"), r"sep='\\t'"),
        ("Colon trial,,,,\n" + CSV, "title row.*header=1"),
        ("Colon trial\n" + CSV, "title row.*header=1"),
        ("Colon trial, 1990\n\n" + CSV, "title row.*header=1"),
    ],
    ids=["semicolons", "tabs", "title with commas", "bare title", "title and blank"],
)
def test_files_that_were_read_wrongly(text, remedy):
    with pytest.raises(cm.CureDataError, match=remedy):
        fit(pd.read_csv(io.StringIO(text)))


def test_labels_that_differ_in_case_warn():
    with pytest.warns(cm.CureWarning, match="'rx'.*case.*'OBS', 'Obs'"):
        fit(
            CLEAN.assign(
                rx=CLEAN["rx"].where(CLEAN.index % 2 == 0, CLEAN["rx"].replace("Obs", "OBS"))
            )
        )


def test_dropping_over_a_fifth_warns_by_column():
    with pytest.warns(cm.CureWarning, match=r"fifth.*'age' \(99 rows\)"):
        res = fit(CLEAN.assign(age=CLEAN["age"].where(CLEAN.index % 3 > 0)))
    assert "more than a fifth" in " ".join(str(res.summary()).split())


def test_text_that_is_compared_or_coded_stays_text():
    data = CLEAN.assign(
        status=CLEAN["status"].astype(str), stage=np.array(["1", "2", "3a"])[CLEAN.index % 3]
    )
    res = cm.CoxMixtureCure.from_formula("Surv(time, status == '1') ~ 1 | C(stage)", data).fit()
    assert "incidence_C(stage)[T.3a]" in res.params
    assert res.predict({"stage": [2, "2"]}).nunique() == 1


def test_labels_keep_their_spelling_order_and_gaps():
    codes = np.array(["01", "02", "B"])[CLEAN.index % 3]
    data = CLEAN.assign(code=codes, grade=pd.Categorical(codes, ["B", "02", "01"], ordered=True))
    res = cm.CoxMixtureCure.from_formula(
        "Surv(time, status) ~ I(grade > '02') | C(code)", data
    ).fit()
    assert_allclose(res.model.exog[:, 0], codes == "01")
    assert_allclose(res.predict({"code": ["01"]}), res.predict()[0])
    assert fit(CLEAN.assign(rx=CLEAN["rx"].mask(CLEAN.index < 4, " NA "))).nobs == len(CLEAN) - 4
