"""s(), and what every term with a penalty shares."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, special

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.formula.terms.smooth import Smooth

COX = cm.CoxMixtureCure
CLASSES = [COX, cm.OddsMixtureCure, cm.PromotionTimeCure, cm.ParametricCure]
TERMS = "arm + s(x) | arm + s(x, k=6)"


def study(n=500):
    rng = np.random.default_rng(0)
    x, arm, limit = rng.uniform(-1, 1, n), rng.integers(0, 2, n), rng.uniform(0, 10, n)
    event = rng.weibull(1.5, n) * np.exp(-(x**2))
    event[rng.random(n) > special.expit(0.5 + np.sin(3 * x))] = np.inf
    outcome = {"time": np.minimum(event, limit), "status": event <= limit}
    return pd.DataFrame({**outcome, "x": x, "arm": arm, "count": rng.integers(1, 3, n)})


DATA = study()


def build(terms=TERMS, data=DATA, cls=COX, **options):
    return cls.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def res():
    return build().fit()


def band(ax):
    """The x, the estimate, and the standard error that a panel shows."""
    x, y = ax.lines[1].get_data()
    upper = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].max()
    return x, y, (upper.to_numpy() - y) / special.ndtri(0.975)


def test_without_cure_it_is_mgcvs_cox_model(colon):
    """gam(time ~ sex + s(nodes, k=8, bs="cr"), cox.ph(), weights=status).

    mgcv's strength also allows for how the information moves with it, so the two differ a little.
    """
    res = build("sex + s(nodes, k=8)", colon, kind="standard", ties="breslow").fit()
    assert_allclose(res.smooths["edf"], 3.1160737, atol=0.05)
    assert_allclose(res.params["latency_sex"], -0.11513304, atol=0.004)
    assert_allclose(res.bse["latency_sex"], 0.093853718, atol=0.001)
    level = np.log(res.predict({"sex": [0] * 4, "nodes": [1, 4, 10, 20]}, "cumhaz", 1000).values)
    assert_allclose(np.ravel(level[1:] - level[0]), [0.54724153, 1.1910567, 1.5207059], atol=0.015)
    assert_allclose(res.smooths["statistic"], 93.4019189, rtol=0.01)
    x, y, se = band(res.plot_effect("nodes").axes[0])
    found = [np.interp([1, 4, 10, 20], x, values) for values in (y, se)]
    assert_allclose(found[0], [-0.399146144, 0.148095384, 0.791910605, 1.121559709], atol=0.015)
    assert_allclose(found[1], [0.0522181704, 0.0462050587, 0.1049242114, 0.2622594706], rtol=0.02)


def test_the_penalty_is_the_integral_of_the_squared_curvature():
    spline, x = Smooth(), np.random.default_rng(0).lognormal(size=300)
    spline.memorize_chunk(x, 7)
    basis = spline.transform(x)
    assert_allclose(basis.mean(axis=0), 0, atol=1e-12)
    assert_allclose(basis.T @ basis / len(x), np.eye(6), atol=1e-12)
    share = np.linspace(0, 1, 100_001)
    bends = np.diff(spline.transform(x.min() + share * np.ptp(x)), 2, axis=0) / share[1] ** 2
    found = integrate.trapezoid(bends[:, :, None] * bends[:, None], dx=share[1], axis=0)
    scale = np.sqrt(spline.roughness + 1)
    assert_allclose((found - np.diag(spline.roughness)) / np.outer(scale, scale), 0, atol=1e-3)


@pytest.mark.parametrize("cls", CLASSES)
def test_a_very_large_penalty_gives_the_straight_line(cls, monkeypatch):
    line = build("arm + x | arm + x", cls=cls).fit()
    monkeypatch.setattr("curemodels.estimation.penalties.quadratic._FIRST", 1e13)
    monkeypatch.setattr("curemodels.estimation.penalties.quadratic._MOST_ROUNDS", 0)
    res = build(cls=cls).fit()
    assert_allclose(res.smooths["edf"], 1, atol=1e-6)
    assert_allclose([res.llf, res.aic], [line.llf, line.aic], atol=1e-5)
    assert_allclose(res.smooths["pvalue"], line.pvalues[["incidence_x", "latency_x"]], rtol=1e-4)
    ours, theirs = (r.get_prediction(DATA[:5], "survival", 1).summary_frame() for r in (res, line))
    assert_allclose(ours, theirs, atol=1e-6)


def test_a_skewed_variable_can_be_straightened(monkeypatch):
    """Its penalty's eigenvalues span over twelve powers of ten."""
    data = DATA.assign(x=np.random.default_rng(1).lognormal(0, 2, len(DATA)))
    line = build("x | 1", data).fit()
    monkeypatch.setattr("curemodels.estimation.penalties.quadratic._SPENT", np.inf)
    monkeypatch.setattr("curemodels.estimation.penalties.quadratic._FIRST", 1e25)
    res = build("s(x) | 1", data).fit()
    assert_allclose(res.smooths["edf"], 1, atol=1e-3)
    assert_allclose(res.smooths["pvalue"], line.pvalues["latency_x"], rtol=1e-3)


def test_it_finds_the_curves_and_draws_them(res):
    assert list(res.smooths.index) == ["incidence_s(x, k=6)", "latency_s(x)"]
    assert (res.smooths["edf"] > 2).all() and (res.smooths["pvalue"] < 0.001).all()
    truths = (lambda x: np.sin(3 * x), lambda x: 1.5 * x**2)
    for ax, truth in zip(res.plot_effect("x").axes, truths, strict=True):
        x, y, se = band(ax)
        assert (np.abs(y - truth(x) + truth(DATA["x"]).mean()) < 4 * se).all()
        assert_allclose(ax.lines[2].get_xdata()[[0, -1]], x[[0, -1]])  # the rug
    x, y, _ = band(res.plot_effect("x", part="incidence", ax=pyplot.subplots()[1]).axes[0])
    odds = special.logit(res.predict({"x": x, "arm": 0 * x}, "uncured"))
    assert_allclose(odds, res.params["incidence_Intercept"] + y, atol=1e-9)
    with pytest.raises(ValueError, match=r"plot_effect\('s\(x, k=6\)', part='incidence'\)"):
        res.plot_effect("x", ax=pyplot.subplots()[1])
    with pytest.raises(cm.CureDataError, match=r"'arm'.*Name one of 'x'"):
        res.plot_effect("arm")


def test_new_rows_are_straight_beyond_the_knots(res):
    end = DATA["x"].max()
    rows = pd.DataFrame({"x": [end - 1e-6, end, end + 1, end + 2, np.nan], "arm": 0})
    odds = special.logit(res.predict(rows, "uncured")).to_numpy()
    slopes = np.diff(odds[:4]) / np.diff(rows["x"][:4])
    assert_allclose(slopes, slopes[0], rtol=1e-5)
    assert np.isnan(odds[4])
    assert_allclose(res.predict(DATA[7:8]), res.predict()[7:8])


def test_units_change_nothing_and_weights_are_repeated_rows(res):
    moved = build(data=DATA.assign(x=1e9 - 1e6 * DATA["x"])).fit()
    assert_allclose(moved.smooths, res.smooths, rtol=1e-5)
    weighted = build(weights="count").fit()
    repeated = build(data=DATA.loc[DATA.index.repeat(DATA["count"])]).fit()
    assert_allclose(weighted.smooths.iloc[:, :2], repeated.smooths.iloc[:, :2], rtol=0.01)


def test_tables_give_a_term_one_line(res):
    assert len(res.params) == 3 + 5 + 9 == len(res.summary_frame())
    assert_allclose(res.aic, 2 * (3 + res.smooths["edf"].sum() - res.llf))
    ticks = [t.get_text() for ax in res.plot_coefficients().axes for t in ax.get_yticklabels()]
    assert ticks == ["arm", "s(x, k=6)", "arm", "s(x)"]
    for table in (res.summary(), cm.summary_table({"fit": res})):
        assert "s(x)" in str(table) and "s(x)[" not in str(table)
    tests = res.wald_test_terms().table.loc[res.smooths.index]
    assert_allclose(tests["pvalue"], res.smooths["pvalue"])
    assert build("x").fit().smooths.empty
    bare = build("s(x) | 1").fit(cov_type=None)
    assert bare.smooths["pvalue"].isna().all() and "edf" in str(bare.summary())
    assert not bare.plot_effect("x").axes[0].collections and bare.plot_coefficients()


def test_other_errors_count_what_the_penalty_hides(res):
    """Without that, the errors of the wiggliest columns would be a small part of the model's.

    Those of 200 replicates vary by 5%, and the bound is about four times that.
    """
    names = ["incidence_s(x, k=6)[4]", "latency_s(x)[7]", "latency_s(x)[8]"]
    for other in (res.model.fit(cov_type="robust"), res.bootstrap(200)):
        assert_allclose(other.bse[names], res.bse[names], rtol=0.2)
        assert (other.smooths["pvalue"] < 0.01).all()


def test_a_fixed_value_equals_its_offset():
    fixed = build().fit(prior={"latency_arm": 0.3})
    offset = build("offset(0.3 * arm) + s(x) | arm + s(x, k=6)").fit()
    assert_allclose(fixed.smooths, offset.smooths, rtol=1e-3)


def test_a_file_keeps_the_curves_without_the_rows(tmp_path):
    res = build().fit()
    before = res.smooths, band(res.plot_effect("x").axes[1])
    res.remove_data()
    res.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    assert_allclose(loaded.smooths, before[0])
    assert_allclose(band(loaded.plot_effect("x").axes[1]), before[1])


def test_a_function_of_the_users_keeps_its_name(tmp_path):
    def s(x):
        return x**2

    own = build("s(x) * arm | 1", eval_env={"s": s}).fit()
    own.save(tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit", {"s": s}).predict(DATA), own.predict())
    with pytest.raises(Exception, match="functions="):
        cm.load(tmp_path / "fit").predict(DATA, "survival", 1)
    assert own.smooths.empty
    assert_allclose(own.params, build("I(x**2) * arm | 1").fit().params)


@pytest.mark.parametrize("term", ["s(s)", "s (s, 10)", "s(`my x`)", "s(2 * x)", "s(x=x)", "s(a.b)"])
def test_spellings(term):
    data = DATA.assign(**dict.fromkeys(["s", "my x", "a.b"], DATA["x"]))
    res = build(f"{term} | 1", data, eval_env={"s": 3}).fit()
    assert_allclose(res.smooths, build("s(x) | 1").fit().smooths, rtol=1e-6)
    (column,) = res._fit.study.recipe.readings
    assert res.plot_effect(column)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(arm)", r"s\(arm\).*2 distinct values.*without s\(\)"),
        ("s(few)", r"s\(few\).*5 distinct values.*k=5 or less"),
        ("s(x, k=2)", "k must be a whole number from 3 to 100"),
        ("s(x, by=arm)", r"no by=.*C\(g\) \* ns\(x, df=3\).* g \* ns\(x, df=3\)"),
        ("s(x, by=text)", "no by="),
        ("s(x, bs='cr', m=2)", r"s\(x, k=10\); leave out bs=, m="),
        ("s(x, arm)", r"one variable.*s\(x, k=10\).*s\(x\) \+ s\(z\)"),
        ("s(x, arm, 5)", r"s\(x\) \+ s\(z\)"),
        ("s(text)", "'text' holds labels"),
        ("s(outlier)", "correct any outliers, or take logs"),
        ("s(x) * arm", r"term by itself.*s\(x\):arm.*ns\(x, df=3\)"),
        ("I(2 * s(x))", "term by itself"),
        ("arm + offset(s(x))", "term by itself"),
        ("x + s(x)", "collinear with x.*Remove one"),
    ],
)
def test_errors(terms, message):
    data = DATA.assign(few=(2 * DATA["x"]).round(), text=np.where(DATA["arm"], "a", "b"))
    data["outlier"] = DATA["x"].where(DATA.index > 0, 1e12)
    with pytest.raises(cm.CureDataError, match=message):
        build(terms, data).fit()


def test_remedies_work_and_a_shape_takes_no_smooth():
    assert all(build(f"{g} * ns(x, df=3)").fit().converged for g in ("C(arm)", "arm"))
    build("s(few, k=5)", DATA.assign(few=(2 * DATA["x"]).round())).fit()
    build("ns(x, df=3) * arm | 1").fit().ph_test()
    with pytest.raises(cm.CureDataError, match="not as in shape="):
        build("x", cls=cm.ParametricCure, shape="s(x)")
    with pytest.raises(UnsupportedError, match="cure_test does not allow for the penalty"):
        build("s(x) | 1", cls=cm.ParametricCure).fit().cure_test()


def test_only_free_columns_can_be_collinear():
    assert build("I(x**2) + s(x, k=5) + I(x > 0) | 1").fit().converged
    few = DATA.assign(x=(2 * DATA["x"]).round())
    assert build("I(x**2) + s(x, k=5) | 1", few).fit().converged
