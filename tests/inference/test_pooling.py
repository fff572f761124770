"""Rubin's rules, on paper and against statsmodels."""

import ast
import functools
import inspect
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.imputation import bayes_mi, mice
from statsmodels.iolib.summary2 import summary_col

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.inference.pooling import joint_test, rubin
from tests import common
from tests.population import helpers as population

TERMS, NEW = "age | arm + age", {"arm": [0, 1], "age": [0.5, -1]}
FORMULA = f"Surv(time, status) ~ {TERMS}"


def completed(seed):
    data = common.trial(150, 0, on_cure=1.0)
    return data.assign(age=data["age"].where(data.index > 50, common.trial(150, seed + 1)["age"]))


@functools.cache
def fits(name="CoxMixtureCure"):
    return [common.fit(name, completed(seed), TERMS) for seed in range(4)]


def by_hand(values, errors, complete=146):
    """The estimate, error, degrees of freedom and 95% limits, as Barnard and Rubin write them."""
    m, mean = len(values), np.mean(values, axis=0)
    between = (1 + 1 / m) * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    old = (m - 1) * (total / between) ** 2
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df = old * observed / (old + observed)
    return mean, np.sqrt(total), df, np.array(stats.t.interval(0.95, df, mean, np.sqrt(total)))


def test_a_case_on_paper():
    # Within 4, between 1, total 16/3 and share 1/4; so 32 and 165/26 degrees of freedom combine.
    found, df = rubin(np.array([1.0, 2, 3]), np.full(3, 2.0), 10), 32 * 165 / (32 * 26 + 165)
    assert_allclose(found, [2, np.sqrt(16 / 3), df, (1 / 3 + 2 / (df + 3)) / (4 / 3)])


@pytest.mark.parametrize("name", ["CoxMixtureCure", "PromotionTimeCure", "ParametricCure"])
def test_coefficients(name):
    each = fits(name)
    pooled, complete = cm.pool(iter(each)), 150 - len(each[0].params)
    mean, se, df, limits = by_hand([r.params for r in each], [r.bse for r in each], complete)
    assert_allclose([pooled.params, pooled.bse, pooled.summary_frame()["df"]], [mean, se, df])
    assert_allclose(pooled.conf_int().T, limits)
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(np.abs(mean / se), df))
    assert_allclose(np.diag(pooled.cov_params()), se**2)
    assert_allclose(pooled.summary_frame(exponentiate=True)["ci_upper"], np.exp(limits[1]))
    assert "Rubin" in str(pooled.summary()) and "fmi" in pooled._repr_html_()


def test_identical_fits_keep_their_errors():
    with pytest.warns(cm.CureWarning, match="identical"):
        pooled = cm.pool([fits()[0]] * 3)
    assert "Fits are identical" in str(pooled.summary())
    assert_allclose(pooled.cov_params(), fits()[0].cov_params(), atol=1e-14)
    assert_allclose(pooled.summary_frame()["df"], 146 * 147 / 149)


@pytest.mark.parametrize(
    ("name", "terms"), [("CoxMixtureCure", TERMS), ("NonparametricCure", "age")]
)
def test_only_fits_to_one_data_set_are_called_identical(name, terms):
    first, other = (common.fit(name, completed(seed), terms) for seed in range(2))
    assert "Warning" not in str(cm.pool([first, other]).summary())
    for each in ([first, common.fit(name, completed(0)[::-1], terms)], [first, other, first]):
        with pytest.warns(cm.CureWarning, match="identical"):
            cm.pool(each)


def test_rows_that_are_still_dropped_are_a_doubt_unless_their_weight_is_zero():
    def each(**options):
        sets = (completed(seed).assign(kept=np.arange(150) < 140) for seed in range(2))
        sets = (data.assign(gappy=data["arm"].where(data["kept"])) for data in sets)
        return [common.fit("CoxMixtureCure", data, **options) for data in sets]

    with pytest.warns(cm.CureWarning, match="still dropped 10 rows"):
        pooled = cm.pool(each(terms="age | gappy"))
    assert "still dropped 10 rows" in str(pooled.summary())
    assert_allclose(cm.pool(each(terms="age | arm", weights="kept")).params, pooled.params)


@pytest.mark.parametrize(("which", "times"), [("cure", None), ("survival", [0.5, 2])])
def test_chances_pool_as_logits(which, times):
    each = [res.get_prediction(NEW, which, times) for res in fits()]
    p, se = np.array([one.predicted for one in each]), np.array([one.se for one in each])
    mean, _, _, limits = by_hand(special.logit(p), se / (p * (1 - p)))
    table = cm.pool(fits()).get_prediction(NEW, which, times).summary_frame()
    assert_allclose(table[["predicted", "ci_lower", "ci_upper"]].T, special.expit([mean, *limits]))


def test_a_certain_chance_stays_certain():
    table = cm.pool(fits()).get_prediction(NEW, "latency", [0, 100]).summary_frame()
    assert_allclose(table.T, np.outer([1, 0, 1, 1], [1, 0, 1, 0]), atol=1e-12)


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_contrasts_pool_on_the_scale_of_their_intervals(contrast):
    each = [res.get_margeff("arm", contrast=contrast) for res in fits()]
    value, se = np.array([(one.predicted.iloc[-1], one.se.iloc[-1]) for one in each]).T
    if contrast == "ratio":
        back, (mean, error, df, limits) = np.exp, by_hand(np.log(value), se / value)
    else:
        back, (mean, error, df, limits) = np.tanh, by_hand(np.arctanh(value), se / (1 - value**2))
    pooled = cm.pool(fits()).get_margeff("arm", contrast=contrast)
    assert_allclose(pooled.summary_frame().iloc[-1, [0, 2, 3]], back([mean, *limits]))
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(mean / error), df))


@pytest.fixture
def gaps():
    """Rows with gaps. statsmodels' imputers draw from NumPy's global state."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    data = common.trial(150, 0).astype(float)
    yield data.assign(age=data["age"].where(data.index > 40))
    np.random.set_state(state)  # noqa: NPY002


def seed_for(imputer):
    return (
        {"rng": np.random.default_rng(0)} if "rng" in inspect.signature(imputer).parameters else {}
    )


@pytest.mark.parametrize("kind", [cm.CoxMixtureCure, cm.PromotionTimeCure, cm.ParametricCure])
def test_statsmodels_mice(gaps, kind):
    chain = mice.MICE(FORMULA, kind, mice.MICEData(gaps, **seed_for(mice.MICEData)), n_skip=0)
    theirs, ours = chain.fit(1, 3), cm.pool(chain.results_list)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert "incidence_age" in str(theirs.summary())


def test_statsmodels_mi(gaps):
    def outcomes_as_recorded(filled):
        return [gaps.assign(age=np.asarray(filled)[:, 3])]

    count = "nrep" if "nrep" in inspect.signature(bayes_mi.MI).parameters else "rep"
    imputer = bayes_mi.BayesGaussMI(gaps.copy(), **seed_for(bayes_mi.BayesGaussMI))
    options = {"formula": FORMULA, "burn": 2, "skip": 0, count: 3}
    theirs = bayes_mi.MI(imputer, cm.CoxMixtureCure, outcomes_as_recorded, **options).fit(
        results_cb=lambda res: res
    )
    ours = cm.pool(theirs.results)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert "incidence_age" in str(theirs.summary())


def test_refusals():
    first, data = fits()[0], completed(1)
    model = common.build("CoxMixtureCure", data, TERMS)
    others = {
        "different terms": common.fit("CoxMixtureCure", data, "age | arm"),
        "different models": common.fit("CoxMixtureCure", data, TERMS, link="probit"),
        "the same options": model.fit(penalty="firth"),
        "different rows": common.fit("CoxMixtureCure", data[1:], TERMS),
        "or outcomes": common.fit("CoxMixtureCure", data.assign(time=data["time"] * 2), TERMS),
        "no errors": model.fit(cov_type=None),
        "fit_regularized": model.fit_regularized(0.1),
    }
    with pytest.warns(cm.CureWarning):
        others["Fit 1 did not converge"] = model.fit(maxiter=0)
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            cm.pool([first, other])
    with pytest.raises(cm.CureDataError, match="at least two"):
        cm.pool(first)
    with pytest.raises(TypeError, match="fitted results"):
        cm.pool([model, model])
    with pytest.raises(UnsupportedError, match="pointwise"):
        cm.pool(fits()).get_prediction(NEW).summary_frame(simultaneous=True)


def test_separated_fits_pool_under_the_penalty_that_is_advised():
    data = common.trial(60, 3, on_cure=-50)
    models = [
        common.build("CoxMixtureCure", data.assign(age=data["age"] ** k), TERMS) for k in (1, 3)
    ]
    with pytest.warns(cm.CureWarning), pytest.raises(cm.CureDataError, match="penalty='firth'"):
        cm.pool(model.fit() for model in models)
    pooled = cm.pool(model.fit(penalty="firth") for model in models)
    assert np.isfinite(pooled.summary_frame()).all(axis=None)
    assert "Firth" in str(pooled.summary()) and "Wald's" in str(pooled.summary())


def test_a_scale_that_differs_between_the_data_sets_is_a_doubt():
    each = [common.fit("CoxMixtureCure", completed(seed), "scale(age) | arm") for seed in range(2)]
    with pytest.warns(cm.CureWarning, match=r"scale\(age\).*differ between the data sets"):
        cm.pool(each)


def pair(name, terms, options=({}, {})):
    terms = [terms] * 2 if isinstance(terms, str) else terms
    sets = (completed(seed).assign(w=np.arange(150) % 2 + 1, rate=0.01) for seed in range(2))
    return [common.fit(name, *one, **o) for *one, o in zip(sets, terms, options, strict=True)]


class Stretched:
    """Weibull times of a fixed shape."""

    def __init__(self, power):
        self.power = power

    def logsf(self, time, location):
        return -((time * np.exp(-location)) ** self.power)

    def logpdf(self, time, location):
        cumulative = -self.logsf(time, location)
        return np.log(self.power * cumulative / time) - cumulative


@pytest.mark.parametrize(
    ("name", "first", "second", "what"),
    [
        ("CoxMixtureCure", {}, {"threshold": 4}, "threshold"),
        ("CoxMixtureCure", {}, {"ties": "discrete"}, "ties"),
        ("PromotionTimeCure", {}, {"link": "softplus"}, "link"),
        ("CoxMixtureCure", {"weights": "w"}, {"weights": "w", "weight_type": "sampling"}, "type"),
        ("OddsMixtureCure", {}, {"rate": 0.5}, "rate"),
        ("ParametricCure", {}, {"dist": "loglogistic"}, "terms|dist"),
        ("ParametricCure", {"dist": Stretched(1)}, {"dist": Stretched(1.2)}, "dist"),
        (
            "ParametricCure",
            {"link": special.ndtr},
            {"link": lambda v: special.expit(2 * v)},
            "link",
        ),
        ("ParametricCure", {}, {"background": "rate"}, "background"),
        (
            "ParametricCure",
            {"background": np.full(150, 0.02)},
            {"background": "rate"},
            "background",
        ),
        ("CoxMixtureCure", {}, {"weights": "w"}, "to all the fits or to none"),
    ],
)
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_other_options_are_other_models(name, first, second, what):
    with pytest.raises(cm.CureDataError, match=what):
        cm.pool(pair(name, "age | arm", (first, second)))


@pytest.mark.parametrize(
    ("terms", "what"),
    [
        (["offset(0.1 * age) | arm", "1 | arm + offset(0.1 * age)"], "offset"),
        (["age + strata(arm) | 1", "age + strata(w) | 1"], "strata"),
    ],
)
def test_other_terms_without_coefficients_are_other_models(terms, what):
    with pytest.raises(cm.CureDataError, match=what):
        cm.pool(pair("CoxMixtureCure", terms))


def test_other_constants_and_reference_levels_are_other_models():
    with pytest.raises(cm.CureDataError, match="constants in"):
        cm.pool(
            pair("CoxMixtureCure", "I(age > cut)", [{"eval_env": {"cut": c}} for c in (0, 0.5)])
        )
    sets = (completed(0).assign(g=lambda d, n=name: np.where(d["arm"], "z", n)) for name in "ab")
    with pytest.raises(cm.CureDataError, match="coding of g"):
        cm.pool(common.fit("CoxMixtureCure", data, "g") for data in sets)


def test_one_model_written_in_two_ways_pools():
    assert cm.pool(pair("ParametricCure", "age | arm", [{}, {"link": "logit"}])).nobs == 150
    assert cm.pool(pair("ParametricCure", "age | arm", [{"dist": Stretched(1)} for _ in "ab"]))


def weighted(name, seed, data=None, **options):
    data = completed(seed) if data is None else data
    weights = 1 + np.exp(data["age"] * (0.5 - data["arm"]))
    return common.fit(name, data, "arm", weights=weights, weight_type="sampling", **options)


@pytest.mark.parametrize("keeps_rows", [True, False])
@pytest.mark.parametrize("name", ["CoxMixtureCure", "ParametricCure"])
def test_weights_may_be_made_in_each_data_set(name, keeps_rows):
    each = [weighted(name, seed) for seed in range(2)]
    other = weighted(name, 1, completed(1).assign(time=lambda d: d["time"] * 1.01))
    for res in [] if keeps_rows else [*each, other]:
        res.remove_data()
    pooled = cm.pool(each)
    assert_allclose(pooled.params, (each[0].params + each[1].params) / 2)
    with pytest.raises(cm.CureDataError, match="or outcomes"):
        cm.pool([each[0], other])


def test_weights_of_zero_may_fall_on_other_rows():
    sets = (completed(seed).assign(kept=lambda d: 1 * (d["age"] < 1)) for seed in range(2))
    each = [common.fit("CoxMixtureCure", data, "arm", weights="kept") for data in sets]
    assert cm.pool(each).nobs == (each[0].nobs + each[1].nobs) / 2
    assert "The weights differ" in str(cm.pool(each).summary())


def test_knots_that_follow_the_weights_are_refused_with_knots_that_serve():
    def each(**spline):
        dist = cm.Spline(**spline, scale="bounded")
        return [weighted("ParametricCure", s, dist=dist, kind="promotion") for s in range(2)]

    with pytest.raises(cm.CureDataError, match="their knots") as error:
        cm.pool(each(df=2))
    knots = ast.literal_eval(str(error.value).split("knots=")[1].rstrip("."))
    assert np.isfinite(cm.pool(each(knots=knots)).bse).all()


@functools.cache
def relative_fits():
    data = population.patients(300)
    sets = (data.assign(age=data["age"].where(data.index > 90, 60 + 5 * k)) for k in range(2))
    return [population.fit(one) for one in sets]


def test_ages_may_differ_but_not_the_life_table():
    each = relative_fits()
    assert_allclose(cm.pool(each).params, (each[0].params + each[1].params) / 2)
    table = cm.LifeTable(
        population.RATES.assign(rate=lambda d: 1.1 * d["rate"]), year="year", by="sex"
    )
    with pytest.raises(cm.CureDataError, match="life table"):
        cm.pool([each[0], population.fit(population.patients(300), background=table.match())])


def assert_between(prediction, low, high):
    table = prediction.summary_frame(alpha=1e-9)
    ordered = [low, table["ci_lower"], table["predicted"], table["ci_upper"], high]
    for smaller, larger in itertools.pairwise(ordered):
        assert (np.asarray(smaller) <= np.asarray(larger) + 1e-9).all()


@pytest.mark.parametrize("given", [None, 0.4, [0.2, 0.9]])
@pytest.mark.parametrize("name", ["CoxMixtureCure", "ParametricCure"])
def test_limits_are_possible(name, given):
    pooled, times = cm.pool(fits(name)), np.array([0.01, 0.1, 0.5, 1])
    start = np.broadcast_to(0 if given is None else given, 2)
    found = pooled.get_prediction(NEW, "rmst", times, given)
    assert_between(found, np.minimum.outer(start, times).ravel(), np.tile(times, 2))
    for which in ("survival", "latency", "cumhaz"):
        high = np.inf if which == "cumhaz" else 1
        assert_between(pooled.get_prediction(NEW, which, times, given), 0, high)
    for which, q in (
        ("mean", None),
        ("quantile", 0.05),
        ("quantile_all", 0.02),
        ("time_to_cure", 0.8),
    ):
        assert_between(pooled.get_prediction(NEW, which, given=given, q=q), start, np.inf)


def test_a_restricted_mean_pools_as_the_logit_of_its_share():
    each = [res.get_prediction(NEW, "rmst", 2, given=0.5) for res in fits()]
    p, se = np.array([(one.predicted - 0.5, one.se) for one in each]).swapaxes(0, 1) / 1.5
    mean, _, _, limits = by_hand(special.logit(p), se / (p * (1 - p)))
    table = cm.pool(fits()).get_prediction(NEW, "rmst", 2, given=0.5).summary_frame()
    assert_allclose(table.iloc[:, [0, 2, 3]].T, 0.5 + 1.5 * special.expit([mean, *limits]))


def test_limits_of_averages_are_possible():
    found = cm.pool(fits()).get_margeff("arm", "rmst", [0.1, 1])
    assert_between(found, [0, 0, 0, 0, -0.1, -1], [0.1, 1] * 3)


def test_a_time_that_never_comes_has_limits():
    table = cm.pool(fits()).get_prediction(NEW, "quantile_all", q=0.9).summary_frame()
    assert np.isposinf(table[["predicted", "ci_upper"]]).all(axis=None)
    assert (table["ci_lower"] > 0).all()


@pytest.mark.parametrize("given", [None, 3])
def test_limits_under_a_life_table_are_possible(given):
    each, rows = relative_fits(), population.patients(300)[-2:]
    pooled, lived = cm.pool(each), given or 0
    expected = each[0].predict(rows, "expected", 4, given).to_numpy().ravel()
    assert_between(pooled.get_prediction(rows, "overall", 4, given), 0, expected)
    for times in (4, None):
        areas = (each[0].predict(rows, w, times, given) for w in ("life_expectancy", "years_lost"))
        whole = sum(area.to_numpy().ravel() for area in areas)
        assert_between(pooled.get_prediction(rows, "life_expectancy", times, given), lived, whole)
        assert_between(pooled.get_prediction(rows, "years_lost", times, given), 0, whole - lived)


def test_the_joint_test_agrees_with_mitml():
    """The values are from D1 in R's mitml 0.4-4."""
    values = np.array([[1, 0.5], [1.4, 0.1], [0.7, 0.9], [1.2, 0.3], [0.9, 0.8]])
    covariances = np.multiply.outer(1 + np.arange(1, 6) / 10, [[0.3, 0.1], [0.1, 0.2]])
    assert_allclose(joint_test(values, covariances, 40), [0.9052994069, 2, 11.6051645766])
    assert_allclose(joint_test(values[:3], covariances[:3], 1e15), [0.7285839161, 2, 10.7621595544])
    assert 0 < joint_test(values, covariances, 5)[2] < 5


def test_linear_hypotheses():
    pooled, text = cm.pool(fits()), "incidence_age - latency_age = 0.1"
    each = [res.t_test(text) for res in fits()]
    mean, se, df, limits = by_hand([t.effect.item() for t in each], [t.sd.item() for t in each])
    found, pvalue = pooled.t_test(text), 2 * stats.t.sf(abs(mean - 0.1) / se, df)
    assert_allclose(found.conf_int(), [limits])
    assert_allclose([found.pvalue.item(), pooled.wald_test(text).pvalue], pvalue)
    singly = pooled.t_test(np.eye(4))
    assert_allclose([singly.tvalue, singly.pvalue], [pooled.tvalues, pooled.pvalues])
    assert "P>|t|" in str(singly)


def test_terms_are_tested_jointly():
    pooled, names = cm.pool(fits()), ["incidence_age", "latency_age"]
    within = sum(res.cov_params(column=names) for res in fits()) / 4
    total, mean = pooled.cov_params().loc[names, names], pooled.params[names]
    statistic = mean @ np.linalg.solve(within, mean) / np.trace(np.linalg.solve(within, total))
    repeated = pooled.wald_test("incidence_age, latency_age, incidence_age + latency_age")
    assert_allclose([repeated.statistic, repeated.df_num], [statistic, 2])
    terms = pooled.wald_test_terms(combine_terms=["age"])
    assert_allclose(terms.table["pvalue"], [*pooled.pvalues, repeated.pvalue])
    assert "P>F" in str(terms) and "F test" in str(repeated)


def test_pooled_results_go_into_tables():
    pooled = cm.pool(fits())
    text = str(summary_col([pooled, fits()[0]], info_dict={"N": lambda res: f"{res.nobs:g}"}))
    assert f"({pooled.bse['latency_age']:.4f})" in text and "150" in text
    assert "Table 2" in str(pooled.summary(title="Table 2"))


def test_pooled_results_predict_draw_and_save_as_a_fit_does(tmp_path):
    data = common.trial(200, 0, on_cure=0.8)
    noise = np.random.default_rng(0).normal(size=(3, 200)) * (np.arange(200) % 3 == 0)
    formula, new = "Surv(time, status) ~ age | arm + age", {"arm": [0, 1], "age": [0, 0]}
    fits = [
        cm.CoxMixtureCure.from_formula(formula, data.assign(age=data["age"] + e)).fit()
        for e in noise
    ]
    cm.pool(fits).save(tmp_path / "pool")
    pooled = cm.load(tmp_path / "pool")
    assert str(pooled.summary()) == str(cm.pool(fits).summary())
    odds = np.mean([special.logit(fit.predict(new, "survival", [1, 2])) for fit in fits], axis=0)
    assert_allclose(pooled.predict(new, "survival", [1, 2]), special.expit(odds))
    assert_allclose(pooled.get_prediction(new).predicted, pooled.predict(new))
    logs = np.mean([np.log(fit.baseline([1, 2])["estimate"]) for fit in fits], axis=0)
    assert_allclose(pooled.baseline([1, 2])["estimate"], np.exp(logs))
    line = pooled.plot_survival(by="arm", times=[1, 2], adjusted=True).axes[0].lines[0]
    margin = pooled.get_margeff("arm", "survival", [1, 2])
    assert_allclose(line.get_ydata(), margin.predicted.loc[0])
    assert "survival" in str(margin.summary())
    for draw in (pooled.plot_cure, pooled.plot_coefficients, pooled.plot_baseline):
        assert draw().axes[0].has_data()
    assert cm.plot_compare(pooled, fits[0], by="arm").axes[1].has_data()
