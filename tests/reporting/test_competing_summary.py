"""The summary and tables of competing causes."""

import warnings

import pytest
from pandas.testing import assert_frame_equal

import curemodels as cm
from curemodels.reporting import competing
from tests.prediction import test_competing as cases


def quietly(function, *arguments, **options):
    """The fits of these small samples have doubts. The summary itself must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CureWarning)
        return function(*arguments, **options)


def lifetime(summary, kind):
    """By cause, the numbers in a row of the lifetime chances."""
    (row,) = (row for row in summary.tables[1].data if row[0] == kind)
    return [[float(x.strip("(,)")) for x in cell.split() if x[-2:-1].isdigit()] for cell in row[1:]]


def mean_chance(res, alpha=0.05, **options):
    table = quietly(lambda: res.get_margeff(None, "uncured", **options).summary_frame(alpha))
    return pytest.approx(table.iloc[0, [0, 2, 3]].tolist(), abs=6e-5)


@pytest.mark.parametrize("pair", cases.PAIRS, ids=str)
def test_crude_chances_are_the_averages(pair):
    res = quietly(cases.both, *pair)
    expected = [mean_chance(res, 0.1, cause=cause) for cause in res.causes]
    assert lifetime(res.summary(0.1), "Crude") == expected


def test_it_has_counts_net_chances_coefficients_and_doubts():
    res = quietly(cases.both, "cox", "standard cox")
    summary = res.summary(exponentiate=True)
    facts, text = dict(summary.tables[0].data), str(summary)
    assert facts["Events of death"] == str((cases.study()["cause"] == "death").sum())
    assert facts["Errors of crude chances"] == "from independent fits"
    assert lifetime(summary, "Net")[0] == mean_chance(res.fits["relapse"])
    ratio = res.fits["death"].summary_frame(exponentiate=True).loc["latency_age", "estimate"]
    assert summary.tables[-1].data[-1][2].startswith(f"{ratio:.2f} (")
    assert "1 (no cure)" in text and "Warning: The step curve of 'death'" in text
    assert "Lifetime chance" in res._repr_html_()


@pytest.mark.parametrize(
    ("step", "fit", "words"),
    [
        (0.25, {}, "because of tied times"),
        (0, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}, "because of 40 clusters"),
        (0, {"cov_type": None}, "none"),
    ],
)
def test_it_names_the_kind_of_errors(step, fit, words):
    data = cases.study(step=step).assign(site=lambda frame: frame.index % 40)
    summary = quietly(cases.joined, "cox", "weibull", data, fit=fit).summary()
    assert dict(summary.tables[0].data)["Errors of crude chances"].endswith(words)
    assert len(lifetime(summary, "Crude")[0]) == (1 if words == "none" else 3)


def test_resampled_fits():
    fits = quietly(cases.both).fits
    res = quietly(cm.competing, {c: quietly(fit.bootstrap, 20) for c, fit in fits.items()})
    assert "resampled together (20 replicates" in str(res.summary())
    assert lifetime(res.summary(), "Crude")[0] == mean_chance(res, cause="relapse")


def test_a_few_rows_give_the_error_of_all(monkeypatch):
    monkeypatch.setattr(competing, "_ERRORS_FROM", 100)
    res = quietly(cases.joined, "cox", "weibull", cases.study())
    found, exact = lifetime(res.summary(), "Crude")[0], mean_chance(res, cause="relapse").expected
    assert found[0] == pytest.approx(exact[0], abs=6e-5)
    assert found[2] - found[1] == pytest.approx(exact[2] - exact[1], rel=0.02)


def test_without_rows(tmp_path):
    res = quietly(cases.both)
    res.save(tmp_path / "both", remove_data=True)
    bare = cm.load(tmp_path / "both")
    assert lifetime(bare.summary(), "Net") == lifetime(res.summary(), "Net")
    assert "needs the rows" in str(bare.summary())
    crude = lifetime(res.summary(), "Crude")[0]
    assert crude == mean_chance(bare, data=cases.study(), cause="relapse")


def test_a_relative_fit_from_all_causes():
    res = quietly(cases.relative).overall()
    assert lifetime(res.summary(), "Crude") == [mean_chance(res, cause=c) for c in res.causes]
    assert "Events of" not in str(res.summary())
    assert set(res.summary_frame().index.get_level_values("cause")) == {"excess"}


def test_tables_have_each_cause():
    res = quietly(cases.both)
    for cause, fit in res.fits.items():
        own = fit.summary_frame(0.1, True)
        assert_frame_equal(res.summary_frame(0.1, True).loc[cause], own, check_names=False)
    table = cm.summary_table(res)
    assert_frame_equal(
        table.reset_index(drop=True), cm.summary_table(res.fits).reset_index(drop=True)
    )
    assert ("Fit", "Average cure fraction (net)") in table.index
    assert cm.summary_table({"A": res}).columns[0][0] == "A: relapse"


def test_a_cause_without_a_fit_is_named_as_censored():
    data = cases.study()
    data.loc[(data["cause"] == "death") & (data["age"] > 1), "cause"] = "transplant"
    assert "'none', 'transplant' are censored" in str(
        cases.joined("cox", "weibull", data).summary()
    )
    assert "are censored" not in str(cases.joined("cox", "weibull", cases.study()).summary())
