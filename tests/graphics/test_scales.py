"""The data beside the fit on every scale, and axes that suit them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from tests import common
from tests import test_pairs as pairs

SCALES = {
    "failure": lambda survival: 1 - survival,
    "cumhaz": lambda survival: -np.log(survival),
    "loglog": lambda survival: np.log(-np.log(survival)),
}
PARAMETRIC, BY_ARM = cm.ParametricCure.from_formula, "Surv(time, status) ~ rx"


def drawn(figure, line=0):
    return figure.axes[0].lines[line].get_xydata().T


def curve_of(rows, **options):
    return SurvfuncRight(rows["time"].to_numpy(), rows["status"].to_numpy(), **options)


@pytest.fixture(scope="module")
def units():
    rng, n = np.random.default_rng(0), 40_000
    line, end = rng.choice(["A", "B"], n), rng.uniform(1, 48, n)
    has_defect = rng.random(n) < np.where(line == "A", 0.004, 0.007)
    life = np.where(has_defect, 12 * rng.weibull(1.8, n), np.inf)
    return pd.DataFrame({"time": np.minimum(life, end), "status": life <= end, "line": line})


@pytest.mark.parametrize("which", SCALES)
def test_plot_km_on_each_scale(colon, which):
    figure, expected = cm.plot_km(BY_ARM, colon, which=which), curve_of(colon.query("rx == 'Lev'"))
    times, values = drawn(figure)[:, int(which != "loglog") : -1]
    assert_allclose([times, values], [expected.surv_times, SCALES[which](expected.surv_prob)])
    assert figure.axes[0].get_xscale() == ("log" if which == "loglog" else "linear")
    survival = expected.surv_prob[-1]
    half = 1.959964 * expected.surv_prob_se[-1] / (survival * np.log(survival))
    outline = figure.axes[0].collections[0].get_paths()[0].vertices
    assert_allclose(outline[:, 1].max(), SCALES[which](survival ** np.exp(-half)), rtol=1e-6)


@pytest.mark.parametrize("which", ["failure", "cumhaz"])
def test_fits_lie_over_the_data_on_their_scale(colon, which):
    res, expected = PARAMETRIC(BY_ARM, colon).fit(), curve_of(colon)
    for figure in (res.plot_survival(which=which, km=True), cm.plot_compare(res, which=which)):
        times, values = drawn(figure)
        assert_allclose(
            values, SCALES[which](res.predict(colon, "survival", times).mean()), atol=1e-12
        )
        assert_allclose(drawn(figure, 1)[1, 1:-1], SCALES[which](expected.surv_prob))
    assert len(res.plot_survival(which=which).axes[0].lines) == (3 if which == "failure" else 1)


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_a_relative_fit_lies_over_the_net_curve():
    res = pairs.fitted("ParametricCure", "life table")
    figure = res.plot_survival(which="cumhaz", km=True)
    assert figure.axes[0].lines[-1].get_label() == "−log Pohar Perme"
    assert_allclose(drawn(figure, 1)[1], -np.log(drawn(res.plot_survival(), 1)[1]))
    with pytest.raises(NotImplementedError, match="leave out km"):
        res.plot_survival(which="hazard", km=True)


def test_axes_fit_rare_events_and_legends_keep_clear(units):
    formula = "Surv(time, status) ~ line"
    res = PARAMETRIC("Surv(time, status) ~ 1 | line", units).fit()
    figures = [res.plot_cure(which=which) for which in ("cure", "uncured")]
    for which in ("survival", "failure"):
        figures += [res.plot_survival(by="line", which=which), cm.plot_compare(res, which=which)]
        figures.append(cm.plot_km(formula, units, which=which))
    for figure in figures:
        figure.canvas.draw()
        ax = figure.axes[0]
        (low, high), values = ax.get_ylim(), ax.lines[0].get_ydata()
        assert high - low < 0.012 and low <= values.min() and values.max() <= high
        assert not ax.yaxis.get_offset_text().get_text()
        if legend := ax.get_legend():
            paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
            box = legend.get_window_extent()
            assert not any(len(path) and path.intersects_bbox(box, filled=False) for path in paths)
    last = 1 - curve_of(units.query("line == 'A'")).surv_prob[-1]
    assert ax.lines[0].get_label() == f"A (ends at {last:.4f})"
    assert len(ax.lines[1].get_xdata()) <= 50 and np.diff(ax.lines[1].get_xdata()).max() < 2


def test_common_events_keep_the_whole_axis(colon, units):
    res, (_, ax) = PARAMETRIC(BY_ARM, colon).fit(), pyplot.subplots()
    assert res.plot_cure().axes[0].get_ylim() == (0, 1)
    assert res.plot_survival(which="failure", ax=ax).axes[0].get_ylim() == (0, 1.02)
    cm.plot_km("Surv(time, status) ~ 1", units, ax=ax, which="failure")
    assert ax.get_ylim() == (0, 1.02)  # the earlier curve stays in view


def test_one_last_event_does_not_flatten_a_rare_curve(units):
    data = units.assign(status=units["status"] | (units["time"] == units["time"].max()))
    assert cm.plot_km("Surv(time, status) ~ 1", data).axes[0].get_ylim()[0] > 0.98


def test_plot_km_with_late_entry_and_episodes():
    data, ticks = pairs.DATA, [0, 0.5, 1, 3]
    episodes = pairs.EPISODES
    seen = episodes[episodes["time"] > episodes["entry"]]
    figures = [
        cm.plot_km("Surv(entry, time, status) ~ 1", data, at_risk=ticks),
        cm.plot_km("Surv(entry, time, status) ~ 1", seen, at_risk=ticks),
        cm.plot_km(
            "Surv(start, time, status) ~ 1",
            episodes,
            at_risk=ticks,
            subject="id",
            entry="seen_from",
        ),
    ]
    expected = curve_of(data, entry=data["entry"].to_numpy())
    counts = [((data["entry"] < max(t, 1e-9)) & (data["time"] >= t)).sum() for t in ticks]
    for figure in figures:
        assert_allclose(drawn(figure)[:, 1:-1], [expected.surv_times, expected.surv_prob])
        assert_allclose(drawn(figure, 1)[0], np.unique(data["time"][~data["status"]]))
        assert [int(text.get_text()) for text in figure.axes[0].texts[2:]] == counts


def test_plot_km_says_what_it_cannot_draw():
    rows = {"a": [0, 2, 2, 2], "b": [1, 3, 4, 5], "d": [1, 1, 0, 0], "id": [0, 1, 2, 3]}
    with pytest.warns(cm.CureWarning, match="at risk at time 1 had the event"):
        cm.plot_km("Surv(a, b, d) ~ 1", rows)
    cm.plot_km("Surv(a, b, d) ~ 1", rows, subset="b > 1")
    moving = "Surv(start, time, status) ~ I(age > 0)"
    with pytest.raises(cm.CureDataError, match=r"'age' changes.*leave out subject="):
        cm.plot_km(moving, pairs.EPISODES, subject="id")
    cm.plot_km(moving, pairs.EPISODES)
    with pytest.raises(cm.CureDataError, match="Use which='cumhaz'"):
        cm.plot_km("Surv(left, right, type='interval') ~ 1", pairs.DATA, which="hazard")
    with pytest.raises(cm.CureDataError, match="no events after time 0"):
        cm.plot_km("Surv(b, d) ~ 1", rows, subset="d == 0", which="loglog")
    with pytest.raises(ValueError, match="loglog"):
        cm.plot_km("Surv(b, d) ~ 1", rows, which="latency")


def test_cure_by_a_second_covariate(colon):
    res = PARAMETRIC("Surv(time, status) ~ 1 | rx * sex + age", colon).fit()
    figure = res.plot_cure("age", by="rx", at={"sex": 0}, which="uncured")
    for line in figure.axes[0].lines:
        rows = {"age": line.get_xdata(), "rx": line.get_label(), "sex": 0}
        assert_allclose(line.get_ydata(), 1 - res.predict(rows))
    assert len(figure.axes[0].lines) == 3 and figure.axes[0].get_title("left") == "At sex = 0"

    ax = res.plot_cure("rx", by="sex", at={"age": 50}).axes[0]
    arms = [label.get_text() for label in ax.get_xticklabels()]
    for sex in (0, 1):
        table = res.get_prediction({"rx": arms, "sex": sex, "age": 50}).summary_frame()
        assert_allclose(ax.lines[sex].get_ydata(), table["predicted"])
        limits = [segment[:, 1] for segment in ax.collections[sex].get_segments()]
        assert_allclose(limits, table[["ci_lower", "ci_upper"]])
    assert len(res.plot_cure(by="age").axes[0].lines) == 4
    assert res.plot_cure(by="rx").axes[0].get_xlabel() == "sex"

    for options, message in (
        ({"by": "age"}, "'age' is on the horizontal axis"),
        ({"by": "sex", "at": {"sex": 1}}, "Leave it out of at"),
        ({"by": "node4"}, "'node4' is not a covariate"),
        ({"which": "failure"}, "uncured"),
    ):
        with pytest.raises(ValueError, match=message):
            res.plot_cure("age", **options)


@pytest.mark.parametrize(
    ("terms", "first"),
    [
        ("age * C(sex)", ["sex: 0", "sex: 1\nat age = 0", "age\nat sex = 0", "age × sex: 1"]),
        ("age * C(sex, Sum)", [..., "age\nmean over sex", ...]),
        ("I(age - 60) * node4", ["age - 60\nat node4 = 0", "node4\nat age - 60 = 0", ...]),
        ("age + age:sex + age:node4", ["age\nat sex = 0, node4 = 0", "age × sex", "age × node4"]),
    ],
)
def test_a_forest_says_where_a_row_holds(colon, terms, first):
    incidence, latency = (
        PARAMETRIC(f"Surv(time, status) ~ age | {terms}", colon).fit().plot_coefficients().axes
    )
    for label, expected in zip(incidence.get_yticklabels(), first, strict=True):
        assert expected in (..., label.get_text())
    assert [label.get_text() for label in latency.get_yticklabels()] == ["age"]


@pytest.mark.parametrize(
    ("dist", "kind", "paper"),
    [
        ("weibull", "mixture", lambda chance: np.log(-np.log(1 - chance))),
        ("lognormal", "promotion", special.ndtri),
        ("loglogistic", "standard", special.logit),
    ],
)
def test_probability_paper_makes_the_family_straight(colon, dist, kind, paper):
    res = PARAMETRIC(BY_ARM, colon, dist=dist, kind=kind).fit()
    figure, arm = res.plot_probability(by="rx"), colon.query("rx == 'Lev+5FU'")
    times, line = drawn(figure, 2)
    shape = np.exp(res.params.iloc[-1])
    assert_allclose(
        np.diff(line) / np.diff(np.log(times)), 1 / shape if dist == "lognormal" else shape
    )

    cure, expected = res.predict(arm[:1]).item(), curve_of(arm)
    middles = (expected.surv_prob + np.append(1, expected.surv_prob[:-1])) / 2
    chance = np.log(middles) / np.log(cure) if kind == "promotion" else (1 - middles) / (1 - cure)
    assert_allclose(drawn(figure, 3), [expected.surv_times[chance < 1], paper(chance[chance < 1])])
    ax = figure.axes[0]
    percents = np.array([float(label.get_text()) for label in ax.get_yticklabels()])
    assert_allclose(ax.get_yticks(), paper(percents / 100))


def test_points_bend_with_the_line_under_covariates():
    data = common.trial(20_000, 0, on_cure=1.0, on_hazard=2.5)
    figure = PARAMETRIC("Surv(time, status) ~ arm", data).fit().plot_probability()
    (times, line), (at, points) = drawn(figure), drawn(figure, 1)
    middle = np.abs(points + 1) < 2
    assert_allclose(points[middle], np.interp(at[middle], times, line), atol=0.15)
    slopes = np.diff(line) / np.diff(np.log(times))
    assert slopes[0] > 0.9 and np.nanmin(slopes) < 0.6


def test_the_remedy_for_a_family_without_paper(colon):
    res = PARAMETRIC(BY_ARM, colon, dist="gamma").fit()
    with pytest.raises(NotImplementedError, match="which='cumhaz', km=True"):
        res.plot_probability()
    res.plot_survival(which="cumhaz", km=True)
