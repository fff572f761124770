"""Each row's influence, against fits without the row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import curemodels as cm
from tests import common
from tests.common import trial, yearly


def moved(res, data, row, **options):
    """How far the estimates move when the row is really left out."""
    model = type(res.model).from_formula(res.model.formula, data.drop(row), **options)
    return res.params - model.fit(cov_type=None).params


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
def test_the_last_event_shows_its_influence():
    data = trial(200, 7)
    last = data["time"].idxmax()
    data.loc[last, ["time", "status"]] = 11.0, True
    res = common.fit("CoxMixtureCure", data, "arm")
    table, change = res.get_influence().summary_frame(), moved(res, data, last)
    assert list(table) == [*(f"dfb_{name}" for name in res.params.index), "cooks_d"]
    assert table["cooks_d"].idxmax() == last
    assert_allclose(table.loc[last][:-1], change / res.bse, atol=1e-4)
    distance = change @ np.linalg.solve(res.cov_params(), change) / len(change)
    assert table.loc[last, "cooks_d"] == pytest.approx(distance, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "record", "options"),
    [
        *((kind, None, {}) for kind in common.REGRESSIONS),
        ("CoxMixtureCure", yearly, {}),
        ("PromotionTimeCure", yearly, {}),
        ("CoxMixtureCure", None, {"threshold": 1.5}),
        ("CoxMixtureCure", None, {"weights": "w"}),
        ("CoxMixtureCure", None, {"weights": "w", "weight_type": "sampling"}),
    ],
)
def test_influence_agrees_with_refits(kind, record, options):
    data = trial(400, 1).assign(w=np.arange(400) % 2 + 1)
    data = record(data) if record else data
    res = common.fit(kind, data, "arm | age", **options)
    table = res.get_influence().summary_frame()
    # The most influential row is refitted, and an ordinary one takes a Newton step.
    for row, tolerance in ((table["cooks_d"].idxmax(), 1e-3), *((i, 0.1) for i in range(4))):
        right = moved(res, data, row, **options) / res.bse
        assert_allclose(table.loc[row][:-1], right, atol=tolerance * right.abs().max())


def test_influence_follows_the_labels_and_not_the_units_or_the_order():
    data = trial(200, 2).rename(index="subject {}".format)
    data.loc["subject 3", "age"] = np.nan
    other = data[::-1].assign(age=lambda d: 50 * d["age"], time=lambda d: 365 * d["time"])
    first, second = (
        common.fit("CoxMixtureCure", rows, "age + arm").get_influence().summary_frame()
        for rows in (data, other)
    )
    assert first.index.equals(data.index.drop("subject 3"))
    assert_frame_equal(first, second[::-1], atol=1e-5)


def test_a_row_on_which_the_fit_rests_is_named():
    data = trial(100, 3)
    only = data[data["status"] & (data["arm"] == 1)]["time"].idxmin()
    data["status"] &= (data["arm"] == 0) | (data.index == only)
    res = common.fit("CoxMixtureCure", data, "1 | arm")
    with pytest.warns(cm.CureWarning, match=rf"rows \[{only}\] the fit does not converge"):
        res.get_influence()


def test_influence_needs_coefficients():
    with pytest.raises(NotImplementedError, match="has none"):
        common.fitted("NonparametricCure").get_influence()
