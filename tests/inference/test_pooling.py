"""Rubin's rules, on paper and against statsmodels."""

import functools
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.imputation import bayes_mi, mice

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.inference.pooling import rubin
from tests import common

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
