import csv
import html
import io
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

import curemodels as cm
from tests import common

COLON = cm.datasets.load_colon().dropna()
ODDS, HAZARDS = (
    "Incidence: odds ratios of being uncured",
    "Latency: hazard ratios among the uncured",
)
ESTIMATE = "Estimate (95% CI)"
AWKWARD = ["=1+1", "<b>", "50%", "a_b & c", "$5", "{=1}", "[x]\\~^#", "≥ 60", "+ age", "#N/A"]


def cox(terms, **options):
    return common.fit("CoxMixtureCure", COLON, terms, **options)


def parametric(terms, **options):
    return common.fit("ParametricCure", COLON, terms, **options)


def ratios(results, **options):
    return cm.summary_table(results, exponentiate=True, **options)


def headings(table):
    return list(table.index.unique(0))


def assert_shows(cell, values):
    """The cell's numbers are these, to the digits that it has."""
    texts = re.findall(r"-?\d+\.\d+", cell.replace("−", "-"))
    assert texts == [f"{v:.{len(t.split('.')[1])}f}" for t, v in zip(texts, values, strict=True)]


def limits(res, name, **options):
    return res.summary_frame(**options).loc[name].filter(["estimate", "ci_lower", "ci_upper"])


def test_two_fits_side_by_side():
    crude, adjusted = cox("rx"), cox("age | age + C(rx, Treatment('Obs'))")
    table = ratios({"Crude": crude, "Adjusted": adjusted})
    assert isinstance(table, pd.DataFrame) and table.map(type).eq(str).all(axis=None)
    assert list(table) == [(name, c) for name in ("Crude", "Adjusted") for c in (ESTIMATE, "P")]
    assert headings(table) == [ODDS, HAZARDS, "Fit"]
    odds = table.loc[ODDS]
    assert list(odds.index) == ["rx: Lev", "rx: Lev+5FU", "rx: Obs", "age"]
    assert (
        odds["Crude", ESTIMATE]["rx: Lev"] == odds["Adjusted", ESTIMATE]["rx: Obs"] == "reference"
    )
    assert odds["Crude", ESTIMATE]["age"] == ""
    assert_shows(odds["Crude", ESTIMATE]["rx: Obs"], np.exp(limits(crude, "incidence_rx[T.Obs]")))
    assert_shows(odds["Adjusted", "P"]["age"], [adjusted.pvalues["incidence_age"]])
    facts = table.loc["Fit"]["Adjusted", ESTIMATE]
    assert list(facts.index) == ["Subjects", "Events", "Average cure fraction", "AIC"]
    assert list(facts[:2]) == [str(len(COLON)), str(COLON["status"].sum())]
    assert_shows(facts["Average cure fraction"].split()[0], [adjusted.predict().mean()])
    assert_shows(facts["AIC"], [adjusted.aic])


@pytest.mark.parametrize("exponentiate", [False, True])
def test_every_class_shows_its_own_numbers(name, exponentiate):
    res = common.fitted(name)
    table = cm.summary_table(res, exponentiate=exponentiate, alpha=0.1)
    cells = table["Model 1", "Estimate (90% CI)"].drop("Fit", level=0)
    cells = cells[cells != "reference"]
    effects = [n for n in res.params.index if "Intercept" not in n and not n.startswith("log_")]
    for ((heading, _), cell), effect in zip(cells.items(), effects, strict=True):
        has_ratio = not effect.startswith("index") and (name, effect[0]) != (common.MODELS[3], "l")
        values = limits(res, effect, alpha=0.1, exponentiate=exponentiate and has_ratio)
        assert_shows(cell, values[:1] if "fixed" in cell else values)
        assert heading.endswith("(not exponentiated)") == (exponentiate and not has_ratio)
        assert (": log " in heading) == (has_ratio and not exponentiate)


def test_ratios_of_different_kinds_have_their_own_headings():
    fits = [cox("sex"), parametric("sex | sex"), parametric("sex | sex", dist=cm.Spline(1))]
    fits += [cox("sex", kind="standard"), parametric("sex", kind="standard", dist=cm.Spline(2))]
    table = ratios([*fits, parametric("1 | sex", link="probit")]).drop("Fit", level=0)
    filled = table.xs(ESTIMATE, axis=1, level=1).ne("").droplevel(1)
    assert {heading: list(np.flatnonzero(row)) for heading, row in filled.iterrows()} == {
        ODDS: [0, 1, 2],
        "Incidence: probit of the chance of being uncured (not exponentiated)": [5],
        HAZARDS: [0, 2],
        "Latency: time ratios among the uncured": [1],
        "Without cure: hazard ratios": [3, 4],
    }


def test_a_background_makes_other_ratios():
    data = COLON.assign(expected=2e-5)
    net = common.fit("ParametricCure", data, "1 | sex", background="expected")
    assert headings(ratios([cox("1 | sex"), net]))[:2] == [ODDS, ODDS + ", net of the background"]


def test_levels_without_a_reference_are_no_ratios():
    res = parametric("1 | 0 + rx")
    table = ratios(res)
    assert "intercept of each level" in headings(table)[0]
    assert_shows(table.iloc[0, 0], limits(res, "incidence_rx[Lev]"))


@pytest.mark.parametrize(
    ("terms", "rows"),
    [
        ("sex * age + nodes", ["sex (at age = 0)", "age (at sex = 0)", "sex × age", "nodes"]),
        (
            "C(sex) * age",
            ["sex: 0", "sex: 1 (at age = 0)", "age (at sex = 0)", "sex: 1 × age"],
        ),
        (
            "C(sex, Sum) * age",
            ["sex[S.0] (at age = 0)", "age (mean over sex)", "sex[S.0]:age"],
        ),
        ("C(sex):age", ["sex: 0 × age (within sex)", "sex: 1 × age (within sex)"]),
        ("age + I(age ** 2)", ["age", "age ** 2"]),
    ],
)
def test_rows_say_where_they_hold(terms, rows):
    table = ratios(cox(f"age | {terms}"))
    assert list(table.loc[ODDS].index) == rows
    assert list(table.loc[HAZARDS].index) == ["age"]


def test_a_conditional_effect_shares_no_row_with_a_plain_one():
    table = ratios([cox("1 | sex"), cox("1 | sex * node4")]).loc[ODDS].xs(ESTIMATE, axis=1, level=1)
    assert table[:2].ne("").to_numpy().tolist() == [[True, False], [False, True]]


def test_other_kinds_of_fit(tmp_path):
    model = common.build("CoxMixtureCure", terms="1 | node4 + age")
    rng, data = np.random.default_rng(0), common.small_colon()
    noisy = [data.assign(age=data["age"] + rng.normal(size=len(data))) for _ in range(3)]
    fits = {
        "Firth": model.fit(penalty="firth"),
        "Lasso": model.fit_regularized(0.01),
        "Bare": model.fit(cov_type=None),
        "Bootstrap": model.fit().bootstrap(20),
        "Pooled": cm.pool(common.fit("CoxMixtureCure", d, "1 | node4 + age") for d in noisy),
    }
    table = ratios(fits)
    for name, res in fits.items():
        assert list(table[name]) == (["Estimate"] if name in ("Lasso", "Bare") else [ESTIMATE, "P"])
        assert_shows(table[name].iloc[0, 0], limits(res, "incidence_node4", exponentiate=True))
    facts = table.loc["Fit"].drop(columns="P", level=1)
    assert list(facts.loc["Penalty"]) == ["Firth", "elastic net", "", "", ""]
    assert list(facts.loc["AIC"] != "") == [False, False, True, True, False]
    assert facts.loc["Imputations"].iloc[-1] == "3"
    for name, res in fits.items():
        res.save(tmp_path / name, remove_data=True)
    assert ratios({name: cm.load(tmp_path / name) for name in fits}).equals(table)


def test_aics_that_cannot_be_compared_say_so():
    fewer = common.fit("CoxMixtureCure", COLON[::2], "sex")
    promotion = common.fit("PromotionTimeCure", COLON, "sex | sex")
    for other in (fewer, parametric("sex"), promotion, cox("sex", kind="standard")):
        assert "AIC (not comparable)" in ratios([cox("sex"), other]).loc["Fit"].index
    both = [parametric("sex"), parametric("sex", kind="standard", dist="lognormal")]
    assert "AIC" in ratios(both).loc["Fit"].index


def test_a_doubtful_fit_is_marked():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stopped = common.build("CoxMixtureCure", COLON, "sex").fit(maxiter=1)
    marks = ratios([cox("sex"), stopped]).loc["Fit"].loc["Warnings"]
    assert marks.iloc[0] == "" and marks["Model 2"].iloc[0].startswith("not converged")


def test_labels():
    res = cox("1 | rx + C(sex) * C(node4) + np.log(age)")
    labels = {"rx": "I(arm)", "Obs": "None", ("sex", 0): "F", "np.log(age)": "Log age"}
    rows = set(ratios(res, labels=labels).loc[ODDS].index)
    assert {"I(arm): None", "sex: F", "node4: 0", "node4: 1 (at sex = F)", "Log age"} <= rows
    with pytest.warns(cm.CureWarning, match="'Rx' match no variable.*'rx'"):
        ratios(res, labels={"Rx": "Arm"})
    with pytest.raises(cm.CureDataError, match="both be called 'rx: Obs'"):
        ratios(res, labels={"Lev+5FU": "Obs"})
    for wrong in ({"sex": {0: "F"}}, ["Sex"]):
        with pytest.raises(TypeError, match="labels must be a dict"):
            ratios(res, labels=wrong)


def test_bad_input():
    res = common.fitted("CoxMixtureCure")
    for wrong in ([], {}, res.model, "fit", {"a": res, "b": None}, res.summary_frame()):
        with pytest.raises(TypeError, match="takes fitted or pooled results"):
            cm.summary_table(wrong)
    with pytest.raises(ValueError, match="read the same"):
        cm.summary_table({1: res, "1": res})
    with pytest.raises(ValueError, match="alpha"):
        cm.summary_table(res, alpha=95)


@pytest.fixture(scope="module")
def awkward():
    """Each awkward text is a level and the name of a fit, and one is a variable."""
    data = COLON.assign(group=np.resize(AWKWARD, len(COLON)))
    res = common.fit("CoxMixtureCure", data, "1 | group + age")
    return cm.summary_table(dict.fromkeys(AWKWARD, res), labels={"age": "=A1"})


TEXTS = {*AWKWARD, *(f"group: {level}" for level in AWKWARD), "=A1"}


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("styled", [False, True])
def test_excel_gets_text(awkward, engine, styled, tmp_path):
    openpyxl, _, _ = map(pytest.importorskip, ("openpyxl", engine, "jinja2"))
    source = awkward.style if styled else awkward.iloc[:-1].copy()
    source.to_excel(tmp_path / "alone.xlsx", engine=engine)
    with pd.ExcelWriter(tmp_path / "shared.xlsx", engine=engine) as writer:
        pd.DataFrame(["=2+2"]).to_excel(writer, startrow=40)
        source.to_excel(writer)
    for file, formulas in (("alone", []), ("shared", ["=2+2"])):
        sheet = openpyxl.load_workbook(tmp_path / f"{file}.xlsx").active
        cells = [cell for row in sheet.iter_rows() for cell in row]
        assert {cell.value for cell in cells if cell.data_type == "s"} >= TEXTS
        assert [cell.value for cell in cells if cell.data_type == "f"] == formulas


def test_html_gets_text(awkward):
    pytest.importorskip("jinja2")
    styler = awkward.style
    styler.to_latex()  # which must leave no trace
    for page in (awkward.to_html(), styler.to_html(), styler._repr_html_()):
        assert set(map(html.unescape, re.findall(r">([^<>]*)</th>", page))) >= TEXTS
    assert "vertical-align" in styler.to_html() and "vertical-align" not in styler.to_latex()
    assert "mathjax_ignore" in awkward._repr_html_()


def test_csv_holds_no_formula(awkward):
    cells = {cell for row in csv.reader(io.StringIO(awkward.to_csv())) for cell in row}
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert {cell.removeprefix("'") for cell in cells} >= TEXTS


def test_latex_gets_text(awkward):
    pytest.importorskip("jinja2")
    expected = [r"group: a\_b \& c", r"50\%", r"\$5", r"\textless{}b\textgreater{}", r"95\% CI"]
    for text in (awkward.to_latex(), awkward.to_latex(escape=True), awkward.style.to_latex()):
        assert all(each in text for each in expected) and text.isascii()
    assert "a_b & c" in awkward.to_latex(escape=False)
    assert r"95\% CI" in awkward.to_latex(columns=[("50%", ESTIMATE)])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    pytest.importorskip("jinja2")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(start + awkward.to_latex() + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
