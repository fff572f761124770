"""The manual's table of models against features says what the test of pairs has shown."""

import csv
import re
from pathlib import Path

import pytest

from tests import test_pairs as pairs

PAGE = Path(__file__).parents[1] / "docs" / "choosing.rst"
CLASSES = {
    "Cox": "CoxMixtureCure",
    "Odds": "OddsMixtureCure",
    "Promotion time": "PromotionTimeCure",
    "Additive": "AdditiveMixtureCure",
    "Parametric": "ParametricCure",
    "Kernel": "KernelMixtureCure",
    "Single index": "SingleIndexCure",
    "Nonparametric": "NonparametricCure",
}
# Each row, and the options or uses in the test of pairs that it stands for.
FEATURES = {
    "Late entry": ["entry"],
    "Covariates that change": ["episodes"],
    "Strata": ["strata"],
    "Offsets": ["offset"],
    "Tied or grouped times": ["ties"],
    "Times known to an interval": ["intervals"],
    "Life tables": ["life table"],
    "Weights": ["weights", "sampling"],
    "A threshold for cure": ["threshold"],
    "Clustered errors": ["cluster"],
    "Bootstrap": ["bootstrap"],
    "Profile intervals": ["profile"],
    "Firth's penalty": ["firth"],
    "Elastic net": ["elastic net"],
    "Pooling imputations": ["pool"],
    "Cure and survival": ["curves"],
    "Smooth hazard": ["hazard"],
    "Ranking by AIC": ["compare"],
    "Test of fit": ["fit_test"],
    "Test for changing effects": ["ph_test"],
}
FAMILIES = [*pairs.SPLINES, "own distribution"]


@pytest.fixture(scope="module")
def table():
    """The cells by feature and class, without the rows that only head a section."""
    body = PAGE.read_text(encoding="utf-8").split(".. csv-table::")[1].split("\n\n")[1]
    (_, *heads), *rows = csv.reader(body.splitlines(), skipinitialspace=True)
    names = [CLASSES[head] for head in heads]
    return {
        re.search("`(.+) <", link)[1]: dict(zip(names, cells, strict=True))
        for link, *cells in rows
        if cells
    }


def cell(name, feature):
    if name not in pairs.ACCEPTS[feature]:
        return "–"
    own = [family for family in FAMILIES if name in pairs.ACCEPTS[family]]
    return "some" if any(pairs.causes(name, family, feature) for family in own) else "yes"


def test_every_row_is_checked(table):
    assert table.keys() == {*FEATURES, "Extrapolation"}


@pytest.mark.parametrize("row", FEATURES)
def test_row_agrees_with_the_test_of_pairs(table, row):
    for feature in FEATURES[row]:
        assert table[row] == {name: cell(name, feature) for name in pairs.MODELS}


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize("name", pairs.MODELS)
def test_only_a_model_that_extrapolates_has_events_after_the_last_one_seen(table, name):
    last = pairs.DATA["time"][pairs.DATA["status"] == 1].max()
    soon, late = pairs.at(pairs.fitted(name), "survival", [1.01 * last, 2 * last], row=0)[0]
    assert table["Extrapolation"][name] == ("yes" if late < soon else "–")
