import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import curemodels as cm
from tests import digitised

ARMS = digitised.arms()
TRUE = ARMS["colon, Lev+5FU"]
CURVE, COUNTS = digitised.digitise(TRUE, "both corners", np.random.default_rng(0))
ROWS = cm.reconstruct(CURVE, COUNTS)
BLURRED = "A trace cannot tell where between two points the curve fell."
MISSES = {
    ("gbsg, hormon 1", "traced"): BLURRED,
    ("stanford", "traced"): BLURRED,
    ("stanford", "both corners"): "Without a plateau, cure has a standard error of 0.135.",
}


@pytest.mark.slow
@pytest.mark.parametrize("style", digitised.STYLES)
@pytest.mark.parametrize("arm", ARMS)
def test_shipped_arms(arm, style):
    counts, curve, events, cure = digitised.errors(ARMS[arm], style, 0, has_total=True)
    assert counts == 0
    assert events < 0.04
    if (arm, style) in MISSES and (curve >= 0.02 or cure >= 0.015):
        pytest.xfail(MISSES[arm, style])
    assert curve < 0.02
    assert cure < 0.015


def test_exact_points_give_the_rows_back():
    rows = cm.reconstruct({"time": [1, 3, 3.5, 9], "survival": [0.8, 0.4, 0.4, 0.4]}, 5, 3)
    assert rows.to_numpy().tolist() == [[1, 1], [3, 1], [3, 1], [9, 0], [9, 0]]


def _headerless(**options):
    return io.StringIO(CURVE.to_csv(header=False, index=False, **options))


@pytest.mark.parametrize(
    "curve",
    [
        pd.concat([CURVE, CURVE[:40]]),
        CURVE * [1, 100],
        CURVE[["survival", "time"]].assign(arm="A"),
        CURVE.to_numpy(),
        CURVE.set_index("time")["survival"],
        pd.read_csv(_headerless(), header=None),
        pd.read_csv(_headerless()),
        pd.read_csv(_headerless(sep=";", decimal=","), sep=";", header=None),
    ],
)
def test_forms_of_the_points(curve):
    assert_allclose(cm.reconstruct(curve, COUNTS[::-1].to_dict()), ROWS)


def test_corners_that_miss_their_times():
    curve = CURVE.assign(time=CURVE["time"] + np.random.default_rng(1).normal(0, 0.009, len(CURVE)))
    times = np.linspace(0, 7, 500)
    rebuilt = digitised.survival(cm.reconstruct(curve, COUNTS), times)
    assert_allclose(rebuilt, digitised.survival(TRUE, times), atol=0.02)


def test_only_the_number_at_the_start():
    assert cm.reconstruct(CURVE, len(TRUE), 119)["status"].sum() == 119
    with pytest.warns(cm.CureWarning, match="too narrow"):
        assert len(cm.reconstruct(CURVE, len(TRUE))) == len(TRUE)


def test_follow_up_beyond_the_points_or_the_counts():
    corners = digitised.digitise(TRUE, "lower corners", np.random.default_rng(0))[0]
    assert cm.reconstruct(corners, COUNTS)["time"].max() == COUNTS.index[-1]
    assert cm.reconstruct(CURVE, COUNTS.loc[:5])["time"].max() == pytest.approx(TRUE["time"].max())
    with pytest.warns(cm.CureWarning, match="add the point where the curve ends"):
        cm.reconstruct(corners, COUNTS.loc[:6])
    end = pd.DataFrame({"time": [9], "survival": corners["survival"].min()})
    assert cm.reconstruct(pd.concat([corners, end]), COUNTS.loc[:6])["time"].max() == 9


@pytest.mark.parametrize(
    ("curve", "counts", "message"),
    [
        (CURVE, {0: 304, 1: 200, 2: 210}, "rises from 200 to 210 at time 2"),
        (CURVE, {0: 304, 2: 280}, "280 at risk at time 2"),
        (CURVE, {0: 304, 1: 0}, "Nobody is at risk at time 1"),
        (CURVE, COUNTS.rename(lambda t: 12 * t), "same unit of time"),
        (CURVE, COUNTS.iloc[1:], "begin at time 0"),
        (CURVE, {0: 304, 1: 0.8}, "0.8 at time 1"),
        (CURVE, [304, 250], "numbers by time"),
        (CURVE.assign(survival=1 - CURVE["survival"]), COUNTS, "at time .* cumulative incidence"),
        (np.vstack([CURVE, [4.5, 0.9]]), COUNTS, "90.0% at time 4.5.* stray"),
        (np.vstack([CURVE, [4.5, np.nan]]), COUNTS, "lacks"),
        (CURVE.to_numpy()[:, ::-1], COUNTS, "first column"),
        (CURVE[:0], COUNTS, "no point"),
        ("curve.csv", COUNTS, "read_csv"),
    ],
)
def test_errors(curve, counts, message):
    with pytest.raises(cm.CureDataError, match=message):
        cm.reconstruct(curve, counts)


def test_a_total_that_cannot_be_met():
    with pytest.raises(cm.CureDataError, match="this arm alone"):
        cm.reconstruct(CURVE, COUNTS, 468)
    with pytest.warns(cm.CureWarning, match="events, not 170"):
        cm.reconstruct(CURVE, COUNTS, 170)


def test_the_rows_are_a_frame_with_a_report():
    both = pd.concat([ROWS.assign(arm=0), ROWS.assign(arm=1)])
    assert {type(f) for f in (both, pd.concat([ROWS, ROWS]), ROWS[:5])} == {pd.DataFrame}
    report = pickle.loads(pickle.dumps(ROWS)).summary().set_index("quantity")
    assert_allclose(report.loc["at risk", "rebuilt"], COUNTS)
    assert report.loc["events", "rebuilt"] == ROWS["status"].sum()
    assert 0 < abs(report.loc["survival", "difference"]) < 0.01
    points, line = ROWS.plot_fit(Figure().add_subplot()).axes[0].lines
    assert len(points.get_xdata()) == len(CURVE)
    assert line.get_ydata()[-1] == pytest.approx(digitised.survival(ROWS, 99))
