"""Figures of competing causes."""

import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import curemodels as cm

DATA = cm.datasets.load_melanoma().assign(
    w=lambda d: 1 + np.arange(len(d)) % 3, entry=lambda d: d["time"] // 4 * (d.index % 2)
)
TIMES, CODES = [500.0, 2000.0, 4000.0], {"tumour": 1, "other": 3}
ROWS = pd.DataFrame({"ulcer": [0, 1, 1], "age": [40, np.nan, 70]})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def fitted(formula, model=cm.ParametricCure, **options):
    with warnings.catch_warnings():  # the fits' own doubts are not what is tested
        warnings.simplefilter("ignore", cm.CureWarning)
        return model.from_formula(formula, DATA, **options).fit()


@functools.cache
def melanoma(model=cm.ParametricCure, entry="", weights=None):
    """The causes are not in alphabetical order, as those of the joint fit are."""
    tumour = fitted(f"Surv({entry}time, status == 1) ~ 1 | ulcer", model, weights=weights)
    other = fitted(f"Surv({entry}time, status == 3) ~ age", kind="standard", weights=weights)
    return cm.competing({"tumour": tumour, "other": other})


@functools.cache
def overall():
    rates = pd.DataFrame({"age": range(110), "rate": 3e-5 * 1.09 ** np.arange(110)})
    table = cm.LifeTable(rates, age="age", rate="rate").match("age", date=None)
    return fitted("Surv(time / 365.25, status != 2) ~ 1 | ulcer", background=table).overall()


def heights(line, times=TIMES):
    x, y = line.get_data()
    return y[np.searchsorted(x, times, "right") - 1]


def mean(both, cause, ulcer):
    rows = DATA[DATA["ulcer"] == ulcer]
    return both.predict(rows, "failure", TIMES, cause=cause).mean()


def observed(cause, ulcer, entry="", weights=None):
    formula = f"Surv({entry}time, status) ~ ulcer"
    table = cm.cumulative_incidence(formula, DATA, 2, TIMES, weights=weights)
    return table.loc[(f"ulcer = {ulcer}", CODES[cause]), "estimate"].to_numpy()


def legend(figure):
    return [text.get_text() for text in (figure.axes[0].get_legend() or figure.legends[0]).texts]


@pytest.mark.parametrize("cause", CODES)
def test_one_cause_by_group(cause):
    both = melanoma()
    figure = both.plot_survival(which="failure", cause=cause, by="ulcer", times=TIMES)
    (ax,) = figure.axes
    assert ax.get_ylabel() == f"Cumulative incidence: {cause}"
    assert legend(figure)[-1] == "Aalen-Johansen"
    assert len(ax.collections) == 2
    for ulcer in (0, 1):
        assert_allclose(heights(ax.lines[ulcer]), mean(both, cause, ulcer))
        assert_allclose(heights(ax.lines[2 + ulcer]), observed(cause, ulcer))


def test_the_observed_curve_has_the_weights_and_entries():
    both = melanoma(entry="entry, ", weights="w")
    ax = both.plot_survival(which="failure", cause="tumour", by="ulcer", times=TIMES).axes[0]
    assert_allclose(heights(ax.lines[3]), observed("tumour", 1, "entry, ", "w"))


@pytest.mark.parametrize("stacked", [False, True])
def test_all_causes_by_group(stacked):
    both = melanoma(cm.CoxMixtureCure)
    figure = both.plot_incidence(by="ulcer", times=TIMES, stacked=stacked)
    assert legend(figure) == ["tumour", "other", "Aalen-Johansen"]
    for ulcer, ax in enumerate(figure.axes):
        assert ax.get_title("left") == f"ulcer = {ulcer}"
        wanted = np.array(
            [[mean(both, c, ulcer) for c in CODES], [observed(c, ulcer) for c in CODES]]
        )
        wanted = wanted.cumsum(axis=1) if stacked else wanted
        assert_allclose([heights(line) for line in ax.lines[:4]], wanted.reshape(4, -1))


def test_a_smooth_cause_rises_after_the_last_step():
    both = melanoma(cm.CoxMixtureCure)
    line = both.plot_incidence(ROWS[2:], stacked=True).axes[0].lines[1]
    times = np.linspace(3500, 5500, 9)
    exact = both.predict(ROWS[2:], "failure", times).iloc[0]
    assert_allclose(heights(line, times), exact, atol=0.005)


def test_rows_have_panels_and_no_observed_curve():
    both = melanoma()
    figure = both.plot_incidence(ROWS, times=TIMES)
    assert legend(figure) == ["tumour", "other"]
    wanted = both.predict(ROWS.dropna(), "failure", TIMES, cause="other")
    assert_allclose([heights(ax.lines[1]) for ax in figure.axes], wanted)


def test_a_life_table_has_no_observed_cause():
    both, times = overall(), [2, 5, 10]
    assert legend(both.plot_incidence(times=times)) == ["excess", "expected"]
    assert legend(both.plot_incidence(times=times, stacked=True))[-1] == "1 − Kaplan-Meier"
    assert legend(both.plot_survival(times=times)) == ["Model", "Kaplan-Meier"]
    for cause in both.causes:
        assert legend(both.plot_survival(times=times, which="failure", cause=cause)) == ["Model"]
    with pytest.raises(NotImplementedError, match="leave out km"):
        both.plot_survival(which="failure", cause="excess", km=True)


def test_cure_from_one_cause():
    both = melanoma()
    ax = both.plot_cure(cause="tumour", at={"age": 60}).axes[0]
    assert ax.get_xlabel() == "ulcer"
    assert ax.get_ylabel() == "Chance of never failing from tumour"
    wanted = both.predict({"ulcer": [0, 1], "age": [60, 60]}, "cure", cause="tumour")
    assert_allclose(ax.lines[0].get_ydata(), wanted)


def test_comparisons_are_of_the_same_events():
    both, rival = melanoma(), melanoma(cm.CoxMixtureCure)
    figure = cm.plot_compare(both, rival, which="failure", cause="other", by="ulcer", times=TIMES)
    assert_allclose(heights(figure.axes[1].lines[1]), mean(rival, "other", 1))
    assert_allclose(heights(figure.axes[1].lines[2]), observed("other", 1))
    assert "Kaplan-Meier" in legend(cm.plot_compare(both, fitted("Surv(time, status != 2) ~ 1")))
    for own in both.fits.values():
        with pytest.raises(cm.CureDataError, match="Joined causes"):
            cm.plot_compare(both, own)
    swapped = cm.competing(dict(zip(["other", "tumour"], both.fits.values(), strict=True)))
    with pytest.raises(cm.CureDataError, match="different rows or outcomes"):
        cm.plot_compare(both, swapped, which="failure", cause="other")


def test_refusals_have_remedies():
    both = melanoma()
    for results in (both, overall()):
        with pytest.raises(NotImplementedError, match="own coefficients") as caught:
            results.plot_coefficients()
        assert eval(re.search(r"results.*\(\)", str(caught.value))[0]).axes
    with pytest.raises(NotImplementedError, match="own fit"):
        both.plot_baseline()
    with pytest.raises(NotImplementedError, match="which='failure'"):
        both.plot_survival(cause="tumour")
    with pytest.raises(NotImplementedError, match="competing"):
        both.fits["tumour"].plot_cure(cause="tumour")
    with pytest.raises(cm.CureDataError, match="no cause 'x'"):
        both.plot_survival(which="failure", cause="x")
    with pytest.raises(ValueError, match="not both"):
        both.plot_incidence(ROWS, by="ulcer")
    ax = pyplot.figure().add_subplot()
    with pytest.raises(ValueError, match="leave out ax"):
        both.plot_incidence(by="ulcer", ax=ax)
    assert both.plot_incidence(times=TIMES, ax=ax) is ax.figure
