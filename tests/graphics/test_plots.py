import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from tests import common


def drawn(figure, line=0):
    assert isinstance(figure, Figure)
    return figure.axes[0].lines[line].get_xydata().T


def band(figure):
    heights = np.concatenate([p.vertices[:, 1] for p in figure.axes[0].collections[0].get_paths()])
    return heights.min(), heights.max()


def test_every_plot_draws_the_models_numbers(name, small, monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    settings, res, row = dict(matplotlib.rcParams), common.fitted(name), small[:1]

    for which in ("survival", "latency", "cumhaz"):
        figure = res.plot_survival(row, which=which)
        times, values = drawn(figure)
        table = res.get_prediction(row, which, times).summary_frame()
        assert_allclose(values, table["predicted"])
        assert_allclose(band(figure), [table["ci_lower"].min(), table["ci_upper"].max()])
    assert figure.axes[0].get_xlabel() == "time"
    assert figure.axes[0].lines[0].get_drawstyle() == (
        "default" if name == "ParametricCure" else "steps-post"
    )

    figure = res.plot_survival(by="rx")
    arm = small[small["rx"] == "Lev"]
    times, values = drawn(figure)
    assert_allclose(values, res.predict(arm, "survival", times).mean())
    assert_allclose(
        drawn(figure, 3)[1, 1:-1],
        SurvfuncRight(arm["time"].to_numpy(), arm["status"].to_numpy()).surv_prob,
    )

    at = {
        column: 1 if column != "rx" else "Obs"
        for column in ("rx", "node4", "nodes", "sex")
        if column in common.TERMS[name]
    }
    ages, values = drawn(res.plot_cure("age", at))
    assert_allclose(values, res.predict({**at, "age": ages}))

    if name in common.KERNELS:
        with pytest.raises(NotImplementedError, match="no baseline, since"):
            res.plot_baseline()
    else:
        times, values = drawn(res.plot_baseline())
        assert_allclose(values, res.baseline(times)["estimate"].replace(np.inf, np.nan))

    if name == "NonparametricCure":
        with pytest.raises(NotImplementedError, match="no coefficients"):
            res.plot_coefficients()
    else:
        panels = res.plot_coefficients().axes
        table = res.summary_frame().filter(regex="^(incidence|latency|index)_(?!Intercept)", axis=0)
        assert_allclose(
            np.concatenate([ax.lines[1].get_xdata() for ax in panels]), table["estimate"]
        )
        assert_allclose(
            [s[:, 0] for ax in panels for s in ax.collections[0].get_segments()],
            table[["ci_lower", "ci_upper"]],
        )

    event = small["status"].to_numpy() == 1
    for kind, weights in (
        ("cox_snell", np.ones(len(small))),
        ("latency", res.posterior_uncured.to_numpy()),
    ):
        x, hazard = drawn(res.plot_residuals(kind))
        values = res.residuals(kind).to_numpy()
        assert_allclose(x[1:], np.unique(values[event]))
        assert_allclose(hazard[-1], (1 / ((values >= values[event, None]) @ weights)).sum())
    for kind in ("martingale", "deviance"):
        points = res.plot_residuals(kind, "age").axes[0].collections[0].get_offsets()
        assert_allclose(points, np.column_stack([small["age"], res.residuals(kind)]))
    assert_allclose(
        drawn(res.plot_residuals(variable="rx"), 1)[1],
        res.residuals().groupby(small["rx"]).mean(),
        atol=1e-12,
    )

    page = res.plot_diagnostics()
    page.savefig(io.BytesIO(), dpi=30)
    assert len(page.axes) >= 5
    assert dict(matplotlib.rcParams) == settings


def test_plot_km(colon):
    figure = cm.plot_km("Surv(time, status) ~ rx", colon)
    arm, ax = colon[colon["rx"] == "Lev"], figure.axes[0]
    expected = SurvfuncRight(arm["time"].to_numpy(), arm["status"].to_numpy())
    assert_allclose(drawn(figure)[:, 1:-1], [expected.surv_times, expected.surv_prob])
    assert_allclose(drawn(figure, 1)[0], np.unique(arm.query("status == 0")["time"]))
    assert_allclose(ax.collections[1].get_segments()[0][:, 1], expected.surv_prob[-1])
    ticks = ax.get_xticks()
    assert [t.get_text() for t in ax.texts[1 : 2 + len(ticks)]] == [
        "Lev",
        *(str((arm["time"] >= t).sum()) for t in ticks),
    ]


def test_a_tests_paths():
    res = common.fitted("CoxMixtureCure")
    for test, term in (
        (res.latency_test(60), "Latency"),
        (res.fit_test(10), "age"),
        (res.fit_test(10), "node4"),
    ):
        paths = test.paths[term]
        assert_allclose(drawn(test.plot(term), -1), [paths.x, paths.observed])
        assert_allclose(drawn(test.plot(term))[1], paths.simulated[0])


def test_single_panels_take_axes(small):
    res, (figure, panels) = common.fitted("CoxMixtureCure"), pyplot.subplots(2, 3)
    plots = [
        res.plot_survival,
        res.plot_cure,
        res.plot_baseline,
        res.plot_residuals,
        res.plot_coefficients,
        lambda ax: cm.plot_km("Surv(time, status) ~ 1", small, ax=ax),
    ]
    for plot, ax in zip(plots, panels.flat, strict=True):
        assert plot(ax=ax) is figure
        assert ax.lines
    assert len(pyplot.get_fignums()) == 1


def test_long_labels_and_dollars_stay_text_inside_the_figure(small):
    labels = {
        "Obs": r"$\nonsense$ as a label",
        "Lev": "_" + "a very long name " * 4,
        "Lev+5FU": "$5 to $10",
    }
    data = small.assign(rx=small["rx"].map(labels))
    res = common.fit("CoxMixtureCure", data)
    for figure in (
        cm.plot_km("Surv(time, status) ~ rx", data),
        res.plot_survival(by="rx"),
        res.plot_cure("rx"),
        res.plot_coefficients(exponentiate=True),
        res.plot_diagnostics(),
    ):
        figure.canvas.draw()
        box = figure.get_tightbbox()
        assert (box.min >= -0.02).all() and (box.max <= figure.get_size_inches() + 0.02).all()
    assert len(res.plot_survival(by="rx").axes[0].get_legend().get_texts()) == 4


@pytest.mark.parametrize(
    ("name", "options"), [("CoxMixtureCure", {"cov_type": "robust"}), ("NonparametricCure", {})]
)
def test_an_interpolated_band_is_close_to_the_exact_one(name, options):
    data = cm.simulate.kernel_mixture(200_000, cure=0.3)
    res = getattr(cm, name).from_formula("Surv(time, status) ~ x", data).fit(**options)
    figure = res.plot_survival({"x": [0.0]})
    times = drawn(figure)[0][15:-20:20]
    exact = res.get_prediction({"x": [0.0]}, "survival", times).summary_frame()
    assert_allclose(drawn(figure)[1][15:-20:20], exact["predicted"])
    # At a step the outline has the limits of both sides; those after it are the lower ones.
    outline = figure.axes[0].collections[0].get_paths()[0].vertices
    lower = np.array([outline[outline[:, 0] == time, 1].min() for time in times])
    assert_allclose(exact["predicted"] - lower, exact["predicted"] - exact["ci_lower"], rtol=0.1)


def test_a_thinned_mean_curve_is_close_to_the_mean_of_all():
    data = cm.simulate.promotion_time(20_000, baseline="uniform")
    res = common.fit("PromotionTimeCure", data, "z1 + z2")
    times, curve = drawn(res.plot_survival(times=[0.1, 0.5, 0.9], km=False))
    assert_allclose(curve, res.predict(which="survival", times=times).mean(), atol=1e-3)


def test_a_thinned_curve_keeps_the_late_steps():
    data = common.trial(30_000, 0, follow_up=(1, 20))
    res = common.fit("CoxMixtureCure", data, "1")
    times, curve = drawn(res.plot_survival(km=False))
    late = np.linspace(3, 15, 50)
    shown = curve[np.searchsorted(times, late, "right") - 1]
    assert_allclose(shown, res.predict(data[:1], "survival", late).iloc[0], atol=6e-4)


def test_large_data_are_thinned():
    data = cm.simulate.promotion_time(60_000, baseline="uniform")
    res = common.fit("PromotionTimeCure", data, "z1 + z2")
    for figure in (
        res.plot_diagnostics(),
        res.plot_baseline(),
        cm.plot_km("Surv(time, status) ~ z2", data),
    ):
        assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) < 2100
        assert all(len(c.get_offsets()) <= 3000 for ax in figure.axes for c in ax.collections)


@pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
def test_thinned_kernel_residuals_are_close_to_those_of_the_whole_fit():
    data = cm.simulate.kernel_mixture(250_000)
    res = common.fit("NonparametricCure", data, "x")
    points = np.vstack(
        [c.get_offsets() for c in res.plot_residuals("martingale").axes[0].collections]
    )
    assert len(points) == 1000
    for x, shown in points[::25]:
        row = data[data["x"] == x]
        survival = res.predict(row, "survival", row["time"].item()).iloc[0, 0]
        assert_allclose(np.exp(shown - row["status"].item()), survival, atol=0.02)
