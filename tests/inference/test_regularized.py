"""The elastic net, against outside values and the conditions that define its solution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.inference import regularized
from tests import common

MODELS = ["CoxMixtureCure", "OddsMixtureCure", "PromotionTimeCure", "ParametricCure"]
TERMS = "age + node4 + sex | age + node4 + extent + obstruct"
CASES = [case for case in common.reference("penalties") if "method" in case]


def wide(n, columns, seed=0):
    """A trial in which the arm matters, beside columns of noise."""
    noise = pd.DataFrame(np.random.default_rng([seed, 1]).normal(size=(n, columns)))
    return common.trial(n, seed, on_cure=2.5, on_hazard=1.2).join(noise.add_prefix("x"))


def assert_optimal(res, data, l1, shares=(1, 1), weights=None, spreads=()):
    """At each alpha, the score balances the penalty, or is too weak to move a zero."""
    model, scale, share = res.model, [], []
    for name in res.params.index:
        part, _, column = name.partition("_")
        is_term = column in data
        scale.append(np.sqrt(np.cov(data[column], aweights=weights, ddof=0)) if is_term else 1)
        scale[-1] = dict(spreads).get(name, scale[-1])
        share.append(shares[int(part == "latency")] * is_term)
    scale, share = np.array(scale), np.array(share)
    assert len(res.path) > 1 and not res.path.iloc[0][share > 0].any()
    assert res.path.iloc[1][share > 0].any() or not l1
    for alpha, params in zip(res.path.index, res.path.to_numpy(), strict=True):
        b, pull = params * scale, model.score(params) / scale / model.nobs
        pull -= alpha * share * ((1 - l1) * b + l1 * np.sign(b))
        assert (np.abs(pull) < alpha * share * l1 * (b == 0) + 2e-5).all(), alpha


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["data"])
def test_reference_values(case):
    data = getattr(cm.datasets, f"load_{case['data']}")()
    model = getattr(cm, case["model"]).from_formula(case["formula"], data, **case["options"])
    params, wanted = model.fit_regularized(**case["fit"]).params, pd.Series(case["params"])
    assert_allclose(params[wanted.index], wanted, rtol=0, atol=case["tolerance"])
    assert ((params[wanted.index] == 0) == (wanted == 0)).all()


@pytest.fixture
def long_steps(monkeypatch):
    monkeypatch.setattr(regularized, "_RATIO", 0.6)


@pytest.mark.usefixtures("long_steps")
@pytest.mark.parametrize(("l1", "weights"), [(1.0, None), (0.4, "count")])
@pytest.mark.parametrize("name", MODELS)
def test_the_whole_path_is_optimal(small, name, l1, weights):
    data = small.assign(count=np.arange(len(small)) % 3 + 1)
    res = common.build(name, data, TERMS, weights=weights).fit_regularized(0.01, l1)
    assert res.alpha == 0.01 and res.llf == pytest.approx(res.model.loglike(res.params))
    assert_optimal(res, data, l1, weights=data.get(weights))


@pytest.mark.parametrize("pair", [(0.01, 0.03), (0.02, 0)])
def test_each_part_may_have_its_own_alpha(small, pair):
    res = common.build("CoxMixtureCure", small, TERMS).fit_regularized(pair)
    assert_optimal(res, small, 1, np.array(pair) / max(pair))
    assert res.alpha == pair and res.path.index[-1] == max(pair)
    assert_allclose(res.model.fit_regularized(res.alpha).params, res.params)


@pytest.mark.usefixtures("long_steps")
@pytest.mark.parametrize(
    ("name", "layoffs", "regions"),
    [
        *((name, 0, 3) for name in MODELS[:3]),
        *((name, 0.2, 3) for name in MODELS[:2]),
        ("ParametricCure", 0.2, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no episode from time 0")
def test_the_path_is_optimal_with_entry_episodes_and_strata(name, layoffs, regions):
    data = cm.simulate.loans(150, layoffs=layoffs, regions=regions, rng=1)
    options = {"subject": "loan"} if layoffs else {}
    options |= {"dist": cm.Spline(1)} if name == "ParametricCure" else {}
    model = getattr(cm, name).from_formula(data.attrs["formula"], data, **options)
    # A covariate that changes is standardised over each loan's time since it was made.
    lengths = data["stop"] - data["start"] * data.duplicated("loan")
    mean = (data["jobless"] * lengths / data.groupby("loan")["stop"].transform("max")).sum() / 150
    spreads = {"latency_jobless": np.sqrt(mean * (1 - mean))}
    assert_optimal(model.fit_regularized(0.03), data.drop_duplicates("loan"), 1, spreads=spreads)


@pytest.mark.parametrize("name", MODELS)
def test_without_a_penalty_it_is_the_plain_fit(small, monkeypatch, name):
    monkeypatch.setattr(regularized, "_RATIO", 0.3)  # a short path
    model = common.build(name, small, TERMS)
    plain, none, slight = model.fit(), model.fit_regularized(0), model.fit_regularized(1e-10)
    for res in (none, slight):
        assert_allclose(res.params, plain.params, atol=1e-6)
        curves = (each.predict(small[:5], "survival", common.TIMES) for each in (res, plain))
        assert_allclose(*curves, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_more_columns_than_rows(name):
    data = wide(80, 100)
    model = common.build(name, data, ". | .")
    with pytest.raises(cm.CureDataError, match=r"fit_regularized\(alpha='cv'\)"):
        model.fit()
    res = model.fit_regularized(alpha="cv", cv=3)
    assert res.converged and res.params[["incidence_arm", "latency_arm"]].any()
    assert np.count_nonzero(res.params) < 40
    assert_optimal(res, data, 1)


@pytest.mark.parametrize("dist", ["weibull", "lognormal"])
def test_a_shape_that_closes_in_on_the_event_times_is_no_solution(dist):
    data = wide(40, 50)
    model = common.build("ParametricCure", data, ".", dist=dist)
    with pytest.warns(cm.CureWarning, match="every event time exactly.*larger alpha"):
        assert not model.fit_regularized(0.02).converged
    res = model.fit_regularized("bic")
    assert res.converged and np.count_nonzero(res.params) < data["status"].sum()
    assert_optimal(res, data, 1)


def test_folds_that_fit_exactly_at_every_alpha_are_refused():
    model = common.build("ParametricCure", wide(80, 100), ".", dist="lognormal")
    with pytest.raises(cm.CureDataError, match="of a fold exactly"):
        model.fit_regularized("cv", 0.5)


def test_collinear_columns_share_an_effect(small):
    data = small.assign(twin=2 * small["node4"])
    model = common.build("CoxMixtureCure", data, "node4 + twin + age")
    for refused in (model.fit, lambda: model.fit_regularized(0)):
        with pytest.raises(cm.CureDataError, match=r"twin.*fit_regularized"):
            refused()
    alone = common.build("CoxMixtureCure", data, "node4 + age").fit_regularized(0.02)
    assert_allclose(model.fit_regularized(0.02).predict(), alone.predict(), atol=1e-6)
    shared = model.fit_regularized(0.02, 0.5).params
    assert shared["incidence_node4"] == pytest.approx(2 * shared["incidence_twin"], rel=1e-6)
    assert shared["incidence_node4"] > 0.1


def test_the_ridge_keeps_every_term():
    data = wide(50, 60)
    res = common.build("CoxMixtureCure", data, ".").fit_regularized(0.5, L1_wt=0)
    spreads = data.std(ddof=0)[[name.split("_")[1] for name in res.params.index[1:]]].to_numpy()
    pull = res.model.score(res.params) / 50
    assert_allclose(pull, np.append(0, 0.5 * res.params[1:] * spreads**2), atol=1e-7)
    assert res.params.all()


def test_bic_chooses_the_least_on_the_path():
    model = common.build("CoxMixtureCure", wide(200, 10), ".")
    res = model.fit_regularized("bic")
    bic = res.path.apply(lambda b: np.log(200) * (b != 0).sum() - 2 * model.loglike(b), axis=1)
    assert res.alpha == bic.idxmin()
    assert_allclose(res.params, res.path.loc[res.alpha])
    assert res.params["incidence_arm"] > 0 and "BIC" in str(res.summary())


@pytest.fixture
def folds(monkeypatch):
    """Each sample that is dealt into folds, with its folds."""
    seen, deal = [], regularized._folds

    def spy(sample, *arguments):
        seen.append((sample, deal(sample, *arguments)))
        return seen[-1][1]

    monkeypatch.setattr(regularized, "_folds", spy)
    return seen


def test_folds_balance_events_keep_subjects_whole_and_follow_the_seed(folds, monkeypatch):
    monkeypatch.setattr(regularized, "_SPAN", 0.8)  # a short path
    data = cm.simulate.loans(150, regions=1, late=0)
    model = cm.CoxMixtureCure.from_formula(data.attrs["formula"], data, subject="loan")
    first, again, _ = (model.fit_regularized("cv", cv=3, rng=seed) for seed in (1, 1, 2))
    (sample, dealt), (_, same), (_, other) = folds
    assert len(dealt) == 150 < len(data)
    assert np.ptp(np.bincount(dealt)) <= 1 and np.ptp(np.bincount(dealt, sample.status > 0)) <= 1
    assert (dealt == same).all() and (dealt != other).any() and first.params.equals(again.params)


@pytest.mark.parametrize("name", ["CoxMixtureCure", "ParametricCure"])
@pytest.mark.slow
def test_the_plotted_deviance_is_that_of_fits_to_the_training_rows(folds, monkeypatch, name):
    monkeypatch.setattr(regularized, "_SPAN", 0.15)
    # Columns of plus and minus one have nearly the same spread in every fold.
    data = wide(300, 3).sort_values("time", ignore_index=True)
    data[["age", "x0", "x1", "x2"]] = np.sign(data[["age", "x0", "x1", "x2"]])
    model = common.build(name, data, ".")
    res = model.fit_regularized("cv", cv=3)
    ((sample, dealt),), deviance = folds, 0.0
    for fold in range(3):
        part = common.build(name, data.iloc[sample.order[dealt != fold]], ".")
        trained = part.fit_regularized(res.alpha)
        deviance -= 2 * (model.loglike(trained.params) - trained.llf)
    alphas, plotted = res.plot_path().axes[1].lines[0].get_data()
    assert alphas[np.argmin(plotted)] == res.alpha
    assert plotted.min() == pytest.approx(deviance, abs=0.1)


@pytest.mark.usefixtures("long_steps")
@pytest.mark.parametrize("name", MODELS)
def test_results_predict_score_and_save(small, tmp_path, name):
    res = common.build(name, small, TERMS).fit_regularized(0.03, 0.5)
    for remove_data in (False, True):
        res.save(tmp_path / "fit", remove_data)
        loaded = cm.load(tmp_path / "fit")
        assert loaded.path.equals(res.path) and str(loaded.summary()) == str(res.summary())
        assert_allclose(loaded.score(small), res.score())
        with pytest.raises(UnsupportedError, match="fit_regularized"):
            loaded.conf_int()


def test_errors_and_tests_are_refused_by_name(small):
    res = common.build("CoxMixtureCure").fit_regularized(0.02)
    plain = common.fitted("CoxMixtureCure")
    for member in ("bse", "pvalues", "tvalues", "aic", "bic"):
        with pytest.raises(UnsupportedError, match="after fit_regularized"):
            getattr(res, member)
    for ask in (
        *(res.cov_params, res.conf_int, res.bootstrap, res.wald_test_terms, res.ph_test),
        *(res.fit_test, res.latency_test, res.get_influence),
        lambda: res.conf_int(method="profile"),
        lambda: res.t_test("latency_age = 0"),
        lambda: res.get_prediction(small[:1]).se,
        lambda: plain.compare_lr_test(res),
        lambda: cm.compare(res, plain),
    ):
        with pytest.raises(UnsupportedError, match="after fit_regularized"):
            ask()
    with pytest.raises(UnsupportedError, match="fit_regularized"):
        plain.plot_path()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"alpha": a}, "alpha must") for a in (-1, np.nan, np.inf, "aic", None, (1, 2, 3))),
        *(({"alpha": a}, "alpha must") for a in (True, False, (0.1, True), np.array(True))),
        *(({"alpha": 0.1, "L1_wt": l1}, "L1_wt must") for l1 in (2, True)),
        ({"alpha": "cv", "cv": 1}, "cv"),
        ({"alpha": "cv", "cv": 100}, "too few for cv=100"),
        ({"alpha": "bic", "L1_wt": 0}, "Use alpha='cv'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        common.build("CoxMixtureCure").fit_regularized(**arguments)


def test_models_with_nothing_to_penalise():
    with pytest.raises(cm.CureDataError, match="no terms to penalise"):
        common.build("CoxMixtureCure", terms="1").fit_regularized("cv")
    for name in ["AdditiveMixtureCure", *common.KERNELS]:
        with pytest.raises(UnsupportedError, match=f"needs a likelihood, which {name}"):
            common.build(name).fit_regularized(0.1)
