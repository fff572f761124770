"""The manual's table of models against features is generated from the package's table.

``python -m tests.test_manual_table`` writes it into the page, where it is plain text that also
reads well on a code host.
"""

import re
from pathlib import Path

import pytest

from curemodels import _capabilities
from tests import test_pairs as pairs

PAGE = Path(__file__).parents[1] / "docs" / "choosing.rst"
TABLE = re.compile(r"^\.\. csv-table::\n.*\n\n(?:   .*\n)+", re.MULTILINE)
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
# Each row's link, and the options or uses in the test of pairs that it stands for.
SECTIONS = {
    "Your data": {
        ":ref:`Late entry <late-entry>`": ["entry"],
        ":ref:`Covariates that change <changing-covariates>`": ["episodes", "episodes with entry"],
        ":ref:`Strata <strata>`": ["strata"],
        ":ref:`Offsets <offsets>`": ["offset"],
        ":doc:`Tied or grouped times <models/cox_mixture>`": ["ties"],
        ":ref:`Times known to an interval <visits>`": ["intervals"],
        ":ref:`Competing events <competing>`": ["competing"],
        ":doc:`Events at time zero <models/parametric>`": ["zero"],
        ":doc:`Life tables <life_tables>`": ["life table"],
        ":doc:`Weights <data>`": ["weights", "sampling"],
        ":ref:`A threshold for cure <threshold>`": ["threshold"],
    },
    "Fitting": {
        ":ref:`The same model without cure <standard>`": ["standard"],
        ":ref:`Smooth terms <smooth-terms>`": ["smooth"],
        ":ref:`Random effects <random-effects>`": ["random effects"],
        ":ref:`Effects by period <changing-effects>`": ["tvc cuts"],
        ":ref:`Effects that change smoothly <changing-effects>`": ["tvc spline"],
        ":doc:`Clustered errors <uncertainty>`": ["cluster"],
        ":doc:`Bootstrap <uncertainty>`": ["bootstrap"],
        ":ref:`Profile intervals <small-data>`": ["profile"],
        ":ref:`Firth's penalty <small-data>`": ["firth"],
        ":ref:`Priors and fixed values <priors>`": ["prior", "fixed value"],
        ":ref:`Elastic net <many-columns>`": ["elastic net"],
        ":ref:`Pooling imputations <missing>`": ["pool"],
    },
    "Results": {
        ":doc:`Cure and survival <predictions>`": ["curves"],
        ":ref:`Averages and subgroups <averages>`": ["margeff", "subgroups"],
        ":ref:`Forecasts <forecasts>`": ["forecast"],
        ":ref:`Draws for a cost model <draws>`": ["draws"],
        ":doc:`Smooth hazard <models/parametric>`": ["hazard"],
        ":doc:`Extrapolation <models/parametric>`": ["hazard"],  # a test below shows the link
        ":doc:`Ranking by AIC <diagnostics>`": ["compare"],
        ":doc:`Test of fit <diagnostics>`": ["fit_test"],
        ":doc:`Test for changing effects <diagnostics>`": ["ph_test"],
        ":doc:`Scores and calibration <diagnostics>`": ["score", "calibration_plot"],
        ":doc:`Tables and saved files <reporting>`": ["summary_table", "save"],
    },
}
FAMILIES = [name for name, option in pairs.OPTIONS.items() if option.settings.keys() == {"dist"}]


def cell(name, choice):
    if pairs.refusals(name, choice):
        return "–"
    if choice in pairs.OPTIONS and "dist" in pairs.OPTIONS[choice].settings:
        return "some"  # it needs a family of its own
    own = [family for family in FAMILIES if not pairs.refusals(name, family)]
    return "some" if any(pairs.refusals(name, family, choice) for family in own) else "yes"


def generated():
    lines = [":header-rows: 1", "", ", ".join(["Feature", *CLASSES])]
    for section, rows in SECTIONS.items():
        lines.append(f"**{section}**")
        for link, choices in rows.items():
            # The options that share a row must agree.
            (cells,) = {tuple(cell(name, each) for name in CLASSES.values()) for each in choices}
            lines.append(", ".join([link, *cells]))
    return ".. csv-table::\n" + "".join(f"   {line}".rstrip() + "\n" for line in lines)


def test_every_class_has_a_column():
    assert {*CLASSES.values()} == {*pairs.MODELS} == {*_capabilities.CLASSES}


def test_the_page_holds_the_generated_table():
    found = TABLE.findall(PAGE.read_text(encoding="utf-8"))
    assert found == [generated()], "Run python -m tests.test_manual_table"


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.parametrize("name", pairs.MODELS)
def test_only_a_model_that_extrapolates_has_events_after_the_last_one_seen(name):
    last = pairs.DATA["time"][pairs.DATA["status"] == 1].max()
    soon, late = pairs.at(pairs.fitted(name), "survival", [1.01 * last, 2 * last], row=0)[0]
    assert cell(name, "hazard") == ("yes" if late < soon else "–")


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(generated(), PAGE.read_text(encoding="utf-8")), encoding="utf-8")
