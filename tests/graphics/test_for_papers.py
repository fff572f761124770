"""Numbers at risk, adjusted curves, comparisons, forests and influence."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from tests import common

TIMES = [200.0, 700.0, 1500.0]
ARMS = ["Lev", "Lev+5FU", "Obs"]


def heights(ax):
    return [line.get_ydata() for line in ax.lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def counts(ax):
    """The table of numbers at risk, with a row for each group."""
    cells = [int(text.get_text()) for text in ax.texts if text.get_ha() == "center"]
    return np.reshape(cells, (-1, len(ax.get_xticks())))


def test_numbers_at_risk_are_counted_from_the_data(name, small):
    ax = common.fitted(name).plot_survival(by="rx", at_risk=True).axes[0]
    expected = [(small["time"] >= t).groupby(small["rx"]).sum() for t in ax.get_xticks()]
    assert_allclose(counts(ax), np.transpose(expected))


def test_numbers_at_risk_count_frequencies_and_wait_for_entry(small):
    rng = np.random.default_rng(0)
    late = rng.random(len(small)) < 0.3
    data = small.assign(entry=late * small["time"] / 2 + 0.5, n=rng.integers(1, 4, len(small)))
    data.loc[~late, "entry"] = 0
    model = cm.CoxMixtureCure.from_formula("Surv(entry, time, status) ~ 1 | rx", data, weights="n")
    ax = model.fit().plot_survival(at_risk=True).axes[0]
    ticks = ax.get_xticks()
    expected = [data["n"][(data["entry"] < t) & (data["time"] >= t)].sum() for t in ticks[1:]]
    assert_allclose(counts(ax)[0], [data["n"][~late].sum(), *expected])


def test_interval_censoring_has_no_numbers_at_risk(small):
    data = small.assign(
        left=small["time"] - 5, right=np.where(small["status"], small["time"], np.inf)
    )
    res = cm.ParametricCure.from_formula("Surv(left, right, type='interval') ~ 1", data).fit()
    with pytest.raises(NotImplementedError, match="Leave out at_risk"):
        res.plot_survival(at_risk=True)


@pytest.mark.parametrize(
    ("name", "which"),
    [
        *((name, "survival") for name in common.REGRESSIONS),
        ("CoxMixtureCure", "cumhaz"),
        ("CoxMixtureCure", "latency"),
        ("ParametricCure", "hazard"),
    ],
)
def test_adjusted_curves_and_bands_are_those_of_get_margeff(name, which):
    res = common.fitted(name)
    ax = res.plot_survival(by="rx", adjusted=True, times=TIMES, which=which).axes[0]
    table = res.get_margeff("rx", which, TIMES, ARMS).summary_frame()
    assert legend(ax) == ARMS
    for arm, curve, band in zip(ARMS, heights(ax), ax.collections, strict=True):
        assert_allclose(curve, table.loc[arm, "predicted"])
        outline = band.get_paths()[0].vertices
        assert np.isclose(outline[:, 1], table.loc[arm, "ci_lower"].iloc[1], rtol=1e-5).any()


def test_adjusting_removes_the_confounding_that_plain_groups_keep(small):
    data = small.assign(arm=np.where(small["node4"] + (small.index % 4 == 0), "a", "b"))
    res = common.fit("CoxMixtureCure", data, "1 | arm + node4")
    for adjusted in (False, True):
        ax = res.plot_survival(by="arm", adjusted=adjusted, times=TIMES, km=False).axes[0]
        for arm, curve in zip("ab", heights(ax), strict=True):
            rows = data.assign(arm=arm) if adjusted else data[data["arm"] == arm]
            assert_allclose(curve, res.predict(rows, "survival", TIMES).mean())


@pytest.mark.parametrize("options", [{}, {"by": "sex"}])
def test_adjusting_needs_a_covariate_of_the_model(options):
    with pytest.raises(cm.CureDataError, match=r"one of the model's.*rx"):
        common.fitted("CoxMixtureCure").plot_survival(adjusted=True, **options)


@pytest.mark.parametrize("column", ["age", "nodes", "skewed", "mostly_zero"])
def test_a_continuous_column_gives_the_groups_that_its_labels_name(small, column):
    data = small.assign(
        skewed=np.exp(small["age"] / 3) * 1e-9, mostly_zero=np.maximum(small["age"] - 72.0, 0)
    )
    res = common.fit("CoxMixtureCure", data)
    ax = res.plot_survival(by=column, times=TIMES, km=False).axes[0]
    groups = [data.query(label.replace("≤", "<=").replace("\n", " ")) for label in legend(ax)]
    assert 2 <= len(groups) <= 5
    assert sum(map(len, groups)) == len(data)
    for rows, curve in zip(groups, heights(ax), strict=True):
        assert_allclose(curve, res.predict(rows, "survival", TIMES).mean())


def test_a_groups_hazard_is_that_of_its_mean_survival(small):
    res, arm = common.fitted("ParametricCure"), small[small["rx"] == "Lev"]

    def cumhaz(times):
        return -np.log(res.predict(arm, "survival", times).mean().to_numpy())

    slope = (cumhaz(np.add(TIMES, 0.01)) - cumhaz(np.subtract(TIMES, 0.01))) / 0.02
    for which, expected in (("cumhaz", cumhaz(TIMES)), ("hazard", slope)):
        ax = res.plot_survival(by="rx", which=which, times=TIMES).axes[0]
        assert_allclose(heights(ax)[0], expected, rtol=1e-6)


def test_axes_carry_a_known_unit(small):
    res = common.fit("CoxMixtureCure", small.assign(time=pd.to_timedelta(small["time"], "D")))
    for figure in (res.plot_survival(), res.plot_influence(), cm.plot_compare(res)):
        assert figure.axes[0].get_xlabel() == "time (days)"


def test_a_comparison_has_each_fit_the_data_and_the_end_of_follow_up(small):
    fits = [common.fitted(name) for name in ("CoxMixtureCure", "ParametricCure")]
    figure = cm.plot_compare(*fits, by="rx", times=6000)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "Cox mixture",
        "Weibull mixture",
        "Kaplan-Meier",
        "Extrapolation",
    ]
    for ax, (arm, rows) in zip(figure.axes, small.groupby("rx"), strict=True):
        assert ax.get_title("left") == arm
        for res, line in zip(fits, ax.lines, strict=False):
            times, curve = line.get_xydata().T
            assert times[-1] == 6000
            assert_allclose(curve, res.predict(rows, "survival", times).mean())
        observed = SurvfuncRight(rows["time"].to_numpy(), rows["status"].to_numpy())
        assert_allclose(heights(ax)[2][1:-1], observed.surv_prob)
        assert ax.lines[3].get_xdata()[0] == rows["time"].max()


def test_a_comparison_tells_fits_apart_and_refuses_other_rows(small):
    full, null = common.fitted("CoxMixtureCure"), common.fit("CoxMixtureCure", terms="1")
    assert legend(cm.plot_compare(full, null).axes[0])[1] == "Cox mixture: 1"
    assert legend(cm.plot_compare(full, null, labels=["a", "b"]).axes[0])[:2] == ["a", "b"]
    with pytest.raises(cm.CureDataError, match="different rows"):
        cm.plot_compare(full, common.fit("CoxMixtureCure", small[5:]))
    with pytest.raises(ValueError, match="one for each fit"):
        cm.plot_compare(full, null, labels=["a"])
    with pytest.raises(TypeError, match="fitted results"):
        cm.plot_compare([full, null])


def test_groups_on_one_axes_have_their_own_marks(small):
    fits, ax = [common.fitted(name) for name in ("CoxMixtureCure", "ParametricCure")], pyplot.gca()
    cm.plot_compare(*fits, by="rx", ax=ax)
    marks = {line.get_label(): line.get_marker() for line in ax.lines}
    curves = [line for line in ax.lines if len(line.get_xdata()) and line.get_marker() != "None"]
    for res, own in zip(fits, (curves[:3], curves[3:]), strict=True):
        for line, (arm, rows) in zip(own, small.groupby("rx"), strict=True):
            assert line.get_marker() == marks[arm]
            assert_allclose(
                line.get_ydata(), res.predict(rows, "survival", line.get_xdata()).mean()
            )


def test_a_forest_on_one_axes_heads_each_part_with_its_scale():
    ax = pyplot.gca()
    common.fitted("CoxMixtureCure").plot_coefficients(exponentiate=True, ax=ax)
    labels = [label.get_text().replace("\n", " ") for label in ax.get_yticklabels()]
    assert labels[0] == "Odds ratios of being uncured"
    assert labels[-2:] == ["Hazard ratios among the uncured", "age"]
    assert ax.get_xlabel() == "Ratio (95% CI)"


def test_a_forest_names_levels_and_writes_out_each_interval():
    res = common.fit("CoxMixtureCure", terms="1 | C(rx, Treatment('Obs')) * node4")
    ax = res.plot_coefficients(exponentiate=True).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        *("rx: Obs", "rx: Lev\nat node4 = 0", "rx: Lev+5FU\nat node4 = 0", "node4\nat rx = Obs"),
        *("rx: Lev × node4", "rx: Lev+5FU × node4"),
    ]
    ratios = np.exp(np.column_stack([res.params, res.conf_int()]))[1:]
    assert [text.get_text() for text in ax.texts] == [
        "reference",
        *("{:.2f} ({:.2f}, {:.2f})".format(*row) for row in ratios),
    ]


@pytest.mark.parametrize("parameter", [None, "incidence_node4"])
def test_the_influence_plot_names_the_row_that_matters_most(small, parameter):
    data = small.sample(frac=1, random_state=0).rename(index="id{}".format)
    res = common.fit("CoxMixtureCure", data)
    values = res.get_influence().summary_frame()[f"dfb_{parameter}" if parameter else "cooks_d"]
    ax, most = res.plot_influence(parameter).axes[0], values.abs().idxmax()
    assert ax.texts[0].get_text() == most
    assert_allclose(ax.texts[0].xy, [data.loc[most, "time"], values[most]])
    assert_allclose(np.sort(heights(ax)[1]), np.sort(values[data["status"] == 1]))


def test_groups_differ_without_colour():
    lines = common.fitted("CoxMixtureCure").plot_survival(by="age", km=False).axes[0].lines
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == len(lines) == 4


@pytest.mark.parametrize("suffix", ["", " given weekly after surgical resection"])
def test_figures_fit_a_journals_column(small, suffix):
    res = common.fit("CoxMixtureCure", small.assign(rx=small["rx"] + suffix))
    for plot in (
        lambda ax: res.plot_survival(by="rx", at_risk=True, ax=ax),
        lambda ax: res.plot_coefficients(exponentiate=True, part="incidence", ax=ax),
        lambda ax: cm.plot_compare(res, ax=ax),
        lambda ax: res.plot_influence(ax=ax),
    ):
        figure, ax = pyplot.subplots(figsize=(3.4, 4.6), layout="constrained")
        plot(ax).canvas.draw()
        box = figure.get_tightbbox()
        assert (box.min >= -0.02).all() and (box.max <= figure.get_size_inches() + 0.02).all()


def table_of(figure):
    """The numbers at risk that are drawn, as a list for each time."""
    figure.canvas.draw()
    table = {}
    for text in figure.axes[0].texts:
        if text.get_visible() and text.get_text().isdigit():
            table.setdefault(text.xy[0], []).append(int(text.get_text()))
    return table


def counted(data, times):
    return {t: (data["time"] >= t).groupby(data["rx"]).sum().tolist() for t in times}


@pytest.fixture(params=["plot_km", "plot_survival"])
def plot_by_arm(request, small):
    if request.param == "plot_km":
        return partial(cm.plot_km, "Surv(time, status) ~ rx", small)
    return partial(common.fitted("CoxMixtureCure").plot_survival, by="rx")


def test_numbers_at_risk_follow_later_ticks_and_limits(plot_by_arm, small):
    figure = plot_by_arm(at_risk=True)
    ax = figure.axes[0]
    ax.set_xlim(0, 400)
    assert len(ax.get_xticks()) > 3 and table_of(figure) == counted(small, ax.get_xticks())
    ax.set_xticks(range(0, 3000, 250))
    assert table_of(figure) == counted(small, range(0, 3000, 250))
    ax.set_xlim(400, 1100)
    assert table_of(figure) == counted(small, [500, 750, 1000])
    copy = pickle.loads(pickle.dumps(figure))
    copy.axes[0].set_xticks([600, 700])
    assert table_of(copy) == counted(small, [600, 700])


def test_the_first_drawing_has_new_numbers_even_without_a_layout(plot_by_arm):
    figure, ax = pyplot.subplots(gridspec_kw={"bottom": 0.4})
    plot_by_arm(at_risk=True, ax=ax)
    ax.set_xticks(range(0, 3000, 250))
    images = []
    for _ in range(2):
        figure.canvas.draw()
        images.append(np.array(figure.canvas.buffer_rgba()))
    assert np.array_equal(*images)


def test_at_risk_takes_times(plot_by_arm, small):
    figure = plot_by_arm(at_risk=np.array([365, 0, 1825]))
    assert figure.axes[0].get_xticks().tolist() == [0, 365, 1825]
    assert table_of(figure) == counted(small, [0, 365, 1825])
    figure.axes[0].set(xticks=[0, 500], xlim=(0, 1000))
    assert table_of(figure) == counted(small, [0, 365])
    assert len(table_of(plot_by_arm(at_risk=1))) > 2 and not table_of(plot_by_arm(at_risk=0))
    for bad in ([0, np.nan], [-1, 5], [np.inf]):
        with pytest.raises(cm.CureDataError, match="at_risk must"):
            plot_by_arm(at_risk=bad)


@pytest.mark.parametrize("end", [400, 5000])
def test_one_time_is_the_end_of_the_axis(name, end):
    res = common.fitted(name)
    figures = [res.plot_survival(times=end), cm.plot_compare(res, times=end)]
    if name in common.REGRESSIONS:
        figures.append(res.plot_baseline(end))
    for figure in figures:
        times = figure.axes[0].lines[0].get_xdata()
        assert len(times) > 20 and (times[0], times[-1]) == (0, end)
        assert figure.axes[0].get_xlim()[1] == end


def test_an_axis_cannot_end_at_its_start():
    with pytest.raises(cm.CureDataError, match="end of the axis"):
        common.fitted("ParametricCure").plot_survival(times=0)
