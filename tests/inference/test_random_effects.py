"""Random intercepts: against mgcv, against integrals by hand, and their errors and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import curemodels as cm
from curemodels._errors import UnsupportedError

Y, TIMES = "Surv(time, status)", [0.3, 1.0]
BOTH = "arm + kind + (1|centre) | arm + kind + (1|centre)"
MODELS = {
    "cox": (cm.CoxMixtureCure, {}),
    "odds": (cm.OddsMixtureCure, {}),
    "promotion": (cm.PromotionTimeCure, {}),
    "weibull": (cm.ParametricCure, {}),
    "weibull promotion": (cm.ParametricCure, {"kind": "promotion"}),
    "spline": (cm.ParametricCure, {"dist": cm.Spline(2)}),
}
each_model = pytest.mark.parametrize("name", MODELS)


def centres(count=25, size=30, sds=(0.7, 0.5)):
    """``arm`` varies within centres, and ``kind`` between them."""
    rng, centre, n = np.random.default_rng(0), np.repeat(np.arange(count), size), count * size
    u, v = (sd * rng.standard_normal(count)[centre] for sd in sds)
    arm, kind, limit = rng.integers(0, 2, n), centre % 2, rng.uniform(0, 12, n)
    time = (rng.exponential(size=n) * np.exp(-0.4 * arm - v)) ** 0.5
    time[rng.random(n) > special.expit(0.8 - 0.6 * arm + 0.3 * kind + u)] = np.inf
    columns = {"time": np.minimum(time, limit), "status": time <= limit, "arm": arm, "kind": kind}
    return pd.DataFrame(columns).assign(
        centre=[f"c{c:02d}" for c in centre], number=centre, nurse=np.arange(n) % 12
    )


DATA = centres()


def fit(terms=BOTH, name="cox", data=DATA, **keywords):
    kind, options = MODELS[name]
    return kind.from_formula(f"{Y} ~ {terms}", data, **options).fit(**keywords)


def test_without_cure_it_is_mgcv():
    # gam(time ~ arm + s(centre, bs="re"), family=cox.ph, weights=status, optimizer="efs",
    #     control=gam.control(efs.tol=1e-6))
    formula = f"{Y} ~ arm + (1|centre)"
    res = cm.CoxMixtureCure.from_formula(formula, DATA, kind="standard").fit()
    first = res.random_effects.loc["latency", "centre", "c00"]
    found = res.params.iloc[0], res.bse.iloc[0], res.random_sd["estimate"].item(), *first
    assert_allclose(found, [-0.084672, 0.095148, 0.386768, 0.177956, 0.197160], atol=1e-5)
    # With method="REML", gam.vcomp has limits. They are Wald's, so they agree only roughly.
    assert_allclose(res.random_sd.iloc[0, 1:], [0.26143, 0.57903], rtol=0.1)


@each_model
def test_an_unseen_level_gets_the_average_over_effects(name):
    res = fit("arm + (1|centre) | arm + (1|centre)", name)
    # The same model, with the effects as offsets that new rows can set.
    effects = res.random_effects["estimate"]
    u, v = (DATA["centre"].map(effects[part]["centre"]) for part in ("incidence", "latency"))
    plain = fit("arm + offset(v) | arm + offset(u)", name, DATA.assign(u=u, v=v))
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    u, v = np.meshgrid(*(sd * nodes for sd in res.random_sd["estimate"]))
    grid = {"arm": np.ones(u.size), "u": u.ravel(), "v": v.ravel()}
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    rows = pd.DataFrame({"arm": 1, "centre": ["new", "c03"]})
    known = {"arm": [1], "u": [effects.iloc[3]], "v": [effects.iloc[28]]}
    for asked in [("cure",), ("survival", TIMES)]:
        found = res.predict(rows, *asked).to_numpy()
        assert_allclose(found[0], weights @ plain.predict(grid, *asked), atol=1e-5)
        assert_allclose(found[1:], plain.predict(known, *asked), atol=1e-5)
        assert_allclose(res.predict({"arm": [1]}, *asked), found[:1], atol=1e-9)
    se = res.get_prediction(rows, "survival", TIMES).se
    drawn = res.get_prediction(rows, "survival", TIMES).draws(400)
    assert_allclose(np.ravel(se), np.ravel(np.std(np.asarray(drawn), axis=0)), rtol=0.2)


@pytest.mark.parametrize("name", ["weibull", "weibull promotion"])
def test_the_average_has_a_hazard_an_area_and_quantiles(name):
    res, row, times = fit(name=name), {"arm": [1], "kind": [0]}, np.array(TIMES)
    up, down = (res.predict(row, "cumhaz", times + h).to_numpy() for h in (1e-5, -1e-5))
    assert_allclose(res.predict(row, "hazard", times), (up - down) / 2e-5, rtol=1e-5)
    assert (res.get_prediction(row, "hazard", times).se > 0).all()
    grid = np.linspace(0, 1, 201)
    area = integrate.simpson(res.predict(row, "survival", grid).to_numpy()[0], x=grid)
    assert_allclose(res.predict(row, "rmst", 1), area, rtol=1e-5)
    time = res.predict(row, "quantile_all", q=0.2).to_numpy().item()
    assert_allclose(res.predict(row, "survival", time), 0.8)


def test_numbers_serve_as_levels_and_a_gap_gives_no_prediction():
    named, numbered = fit(), fit(BOTH.replace("centre", "number"))
    rows = pd.DataFrame({"arm": 1, "kind": 1, "centre": ["c03", "x", None]})
    rows["number"] = [3, 99, np.nan]
    assert_allclose(found := named.predict(rows), numbered.predict(rows))
    assert list(found.isna()) == [False, False, True]


@each_model
def test_sandwich_and_bootstrap_agree_with_the_model_when_it_holds(name):
    data = centres(60, 20)
    rows = {"arm": [1, 1], "kind": [1, 1], "centre": ["c03", "new"]}

    def errors(res):
        fixed = res.bse.filter(regex="arm|kind|Intercept")
        curves = res.get_prediction(rows, "survival", 1.0).se
        return np.concatenate([fixed, [res.random_effects["se"].mean()], np.ravel(curves)])

    res, robust = fit(name=name, data=data), fit(name=name, data=data, cov_type="robust")
    assert "60 clusters" in str(robust.summary())
    assert_allclose(errors(robust), errors(res), rtol=0.25)
    if name in ("cox", "weibull"):
        assert_allclose(errors(res.bootstrap(150)), errors(robust), rtol=0.25)


def test_clusters_must_hold_whole_levels():
    with pytest.raises(UnsupportedError, match="'centre' lies in several clusters"):
        fit(cov_type="cluster", cov_kwds={"groups": "nurse"})
    crossed = "arm + (1|centre) + (1|nurse) | (1|centre)"
    with pytest.raises(UnsupportedError, match="nonrobust"):
        fit(crossed, cov_type="robust")
    assert list(fit(crossed, cov_type="nonrobust").random_sd.index) == [
        ("incidence", "centre"),
        ("latency", "centre"),
        ("latency", "nurse"),
    ]
    with pytest.raises(UnsupportedError, match="weights='bayesian'"):
        fit().bootstrap(5, "multinomial")


@each_model
def test_a_variance_of_zero_is_the_model_without_the_term(name):
    data = pd.concat([DATA[:150].assign(centre=label) for label in "abcd"], ignore_index=True)
    res, plain = (
        fit("arm + (1|centre) | arm + (1|centre)", name, data),
        fit("arm | arm", name, data),
    )
    assert res.converged and not res.random_effects.to_numpy().any()
    assert not res.random_sd[["estimate", "ci_lower"]].to_numpy().any()
    assert res.random_sd["ci_upper"].between(0.05, 1).all()
    assert_allclose(res.bse[plain.params.index], plain.bse, rtol=1e-5)
    assert_allclose(res.predict({"arm": [0, 1]}), plain.predict({"arm": [0, 1]}), atol=1e-6)
    assert "sd 0 (95% interval 0 to" in str(res.summary())


def test_small_groups_are_pointed_to_cluster_errors():
    with pytest.warns(cm.CureWarning, match="understated.*'groups': 'centre'"):
        fit("arm | arm + (1|centre)", data=centres(100, 4))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(arm|centre)", "random slope"),
        ("(1 + arm|centre)", "random slope"),
        ("(1 + arm|number)", "random slope"),
        ("(arm + 1|centre)", "random slope"),
        ("(1|centre + nurse)", "must stand alone"),
        ("arm:(1|centre)", "random slope"),
        ("(1|one)", "has one group"),
        ("(1|time)", "750 levels in 750 rows"),
        ("(1|number/nurse)", "must be one column"),
        ("(1|centre:nurse)", "must be one column"),
        ("(1|center)", "center"),
        ("centre + (1|centre)", "Remove one of the two"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, message):
    with pytest.raises(cm.CureDataError, match=message):
        fit(f"{terms} | arm", data=DATA.assign(one="a"))


def test_results_survive_a_file_without_the_rows(tmp_path):
    res, row = fit(), {"arm": [1], "kind": [0]}
    res.save(tmp_path / "fit", remove_data=True)
    loaded = cm.load(tmp_path / "fit")
    assert loaded.random_sd.equals(res.random_sd)
    assert loaded.random_effects.equals(res.random_effects)
    assert_allclose(*(r.get_prediction(row, "survival", TIMES).se for r in (res, loaded)))


def test_the_figure_shows_each_level_in_order():
    res = fit()
    for ax, part in zip(res.plot_random_effects().axes, ["incidence", "latency"], strict=True):
        effects = res.random_effects["estimate"][part]["centre"].sort_values()
        assert [label.get_text() for label in ax.get_yticklabels()] == list(effects.index)
        assert_allclose(ax.lines[-1].get_xdata(), effects)
    with pytest.raises(UnsupportedError, match=r"\(1\|centre\)"):
        fit("arm").plot_random_effects()
