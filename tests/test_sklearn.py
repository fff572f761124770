"""The scikit-learn estimator."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import curemodels as cm
from curemodels.sklearn import CureEstimator
from tests import common

DATA = common.small_colon()
X = DATA[["age", "node4", "extent"]]
Y = np.rec.fromarrays([DATA["status"] == 1, DATA["time"]])


@pytest.mark.parametrize("alpha", [0.0, (0.02, 0.05)])
@pytest.mark.parametrize(
    ("name", "options"),
    [("CoxMixtureCure", {}), ("PromotionTimeCure", {}), ("ParametricCure", {"dist": "lognormal"})],
)
def test_it_is_the_fit_of_the_formula(name, options, alpha):
    model = common.build(name, DATA, "age + node4 + extent", weights="extent", **options)
    res = model.fit_regularized(alpha, 0.5) if alpha else model.fit()
    fitted = CureEstimator(getattr(cm, name), alpha, 0.5, options).fit(X, Y, DATA["extent"])
    assert_allclose(fitted.predict(X), 1 - res.predict())
    assert_allclose(
        fitted.predict_survival(X, common.TIMES), res.predict(X, "survival", common.TIMES)
    )


def test_the_score_counts_concordant_pairs():
    fitted, time, event = CureEstimator().fit(X, Y), DATA["time"].to_numpy(), Y["f0"]
    risk = fitted.predict(X)
    earlier = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    agrees = (1 + np.sign(risk[:, None] - risk)) / 2
    assert fitted.score(X, Y) == pytest.approx(agrees[earlier].mean())


def test_without_cure_the_risk_is_that_of_the_event():
    fitted = CureEstimator(cm.ParametricCure, options={"kind": "standard"}).fit(X, Y)
    res = common.fit("ParametricCure", DATA, "age + node4 + extent", kind="standard")
    assert fitted.horizon_ == pytest.approx(DATA["time"][Y["f0"]].mean())
    assert_allclose(1 - fitted.predict(X), np.ravel(res.predict(X, "survival", fitted.horizon_)))
    assert_allclose(res.score()["concordance"], fitted.score(X, Y))
    assert fitted.score(X, Y) > 0.55


def test_the_results_score_the_latency_too():
    fitted = CureEstimator(alpha=(10, 0)).fit(X, Y)
    assert fitted.score(X, Y) == pytest.approx(0.5)
    table = fitted.results_.score((cm.Surv(DATA["time"], DATA["status"]), X, None))
    assert table["concordance"].min() > 0.55


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "cox"}, r"not 'cox'. Write CureEstimator\(curemodels.CoxMixtureCure\)"),
        ({"model": common.build("ParametricCure")}, r"built model.*curemodels.ParametricCure\)"),
        ({"model": StandardScaler}, "must be a model class"),
        ({"options": "lognormal"}, "must be a dict"),
        ({"options": {"penalty": "firth"}}, "no Firth fit.*alpha=0.01, l1_ratio=0"),
        *(({"alpha": alpha}, "alpha must") for alpha in (None, False, True)),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CureEstimator(**arguments).fit(X, Y)


def test_rows_without_a_prediction_are_not_ranked():
    young, weights = (X["age"] < 55).to_numpy(), DATA["extent"].to_numpy()
    fitted = CureEstimator(cm.NonparametricCure).fit(X[["age"]][young], Y[young])
    with pytest.warns(cm.CureWarning):
        known = ~np.isnan(fitted.predict(X[["age"]]))
    with pytest.warns(cm.CureWarning) as said:
        found = fitted.score(X[["age"]], Y, weights)
    assert f"{(~known).sum()} rows" in str(said[-1].message) and "scored" in str(said[-1].message)
    assert found == pytest.approx(fitted.score(X[["age"]][known], Y[known], weights[known]))
    with pytest.warns(cm.CureWarning), pytest.raises(cm.CureDataError, match="All the rows"):
        fitted.score(X[["age"]][~known], Y[~known])


def test_coefficients_line_up_with_the_columns():
    rows = X.assign(one=1.0)[["age", "one", "node4", "extent"]].rename(columns={"age": "age (y)"})
    params = common.fit("CoxMixtureCure", DATA, "age + node4 + extent").params
    expected = [
        [params.get(f"{part}_{name}", 0) for name in ("age", "one", "node4", "extent")]
        for part in ("incidence", "latency")
    ]
    for given in (rows, rows.to_numpy()):
        assert_allclose(CureEstimator().fit(given, Y).coef_, expected)
    assert CureEstimator(cm.ParametricCure, options={"kind": "standard"}).fit(X, Y).coef_.shape == (
        1,
        3,
    )
    chosen = SelectFromModel(CureEstimator(), max_features=1).fit(X, Y)
    assert chosen.get_feature_names_out().tolist() == ["node4"]


def test_some_fits_have_no_coefficient_for_each_column():
    assert not hasattr(CureEstimator(), "coef_")
    assert not hasattr(CureEstimator(cm.NonparametricCure).fit(X[["age"]], Y), "coef_")
    with pytest.raises(AttributeError, match="OneHotEncoder"):
        _ = CureEstimator().fit(DATA[["rx"]], Y).coef_
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    assert make_pipeline(encoder, CureEstimator()).fit(DATA[["rx"]], Y)[-1].coef_.shape == (2, 2)


@pytest.mark.parametrize("model", [cm.CoxMixtureCure, cm.ParametricCure])
def test_survival_functions_are_the_predictions(model):
    fitted, times = CureEstimator(model).fit(X, Y), np.array([900.5, 0, 300, 9000])
    functions, expected = (
        fitted.predict_survival_function(X[:3]),
        fitted.predict_survival(X[:3], times),
    )
    assert_allclose([function(times) for function in functions], expected)
    assert np.ndim(functions[1](300)) == 0 and functions[1](300) == pytest.approx(expected[1, 2])
    assert_allclose(functions[2].x, np.unique(DATA["time"]))
    assert_allclose(
        [function.y for function in functions],
        fitted.predict_survival_function(X[:3], return_array=True),
    )


def test_the_scorers_of_scikit_survival_prefer_the_better_fit():
    metrics, times = pytest.importorskip("sksurv.metrics"), [300, 700, 1500]
    for scorer in (
        metrics.as_integrated_brier_score_scorer(CureEstimator(), times),
        metrics.as_cumulative_dynamic_auc_scorer(CureEstimator(), times),
        metrics.as_concordance_index_ipcw_scorer(CureEstimator(), tau=1500),
    ):
        empty, full = (
            scorer.set_params(estimator__alpha=alpha).fit(X, Y).score(X, Y) for alpha in (10, 0)
        )
        assert full > empty


def test_a_light_ridge_keeps_separated_data_finite():
    data = common.trial(50, 4, on_cure=-50)
    fitted = CureEstimator(alpha=0.01, l1_ratio=0).fit(data[["arm"]], data[["status", "time"]])
    assert fitted.results_.converged and fitted.results_.params.abs().max() < 10


@pytest.mark.parametrize("rows", [X, X.to_numpy()], ids=["frame", "array"])
def test_pipelines_searches_clones_and_pickles(rows):
    folds = KFold(3)
    by_hand = [
        CureEstimator(alpha=0.08).fit(X.iloc[train], Y[train]).score(X.iloc[test], Y[test])
        for train, test in folds.split(X)
    ]
    pipeline = make_pipeline(StandardScaler(), CureEstimator(alpha=0.08))
    assert_allclose(cross_val_score(pipeline, rows, Y, cv=folds), by_hand)
    search = GridSearchCV(pipeline, {"cureestimator__alpha": [10, 0.08]}, cv=3).fit(rows, Y)
    assert_allclose(search.cv_results_["mean_test_score"], [0.5, np.mean(by_hand)])
    best = search.best_estimator_
    for copy in (pickle.loads(pickle.dumps(best)), clone(best).fit(rows, Y)):
        assert_allclose(copy.predict(rows), search.predict(rows))


def test_labels_stay_factors_and_constant_columns_are_left_out():
    rows = DATA[["rx", "age"]].assign(one=1).set_axis(DATA.index[::-1])
    fitted = CureEstimator().fit(rows, DATA[["status", "time"]])
    assert_allclose(
        fitted.predict(rows), 1 - common.fit("CoxMixtureCure", DATA, "rx + age").predict()
    )


@pytest.mark.parametrize(
    ("rows", "target", "message"),
    [
        (X, DATA["time"], "structured array"),
        (X, Y[1:], "for each of the"),
        (X, DATA[["time", "status"]], "must be the event"),
        (DATA[["rx"]].assign(age=DATA["age"].shift()), Y, "'age' of X has NaN"),
    ],
)
def test_bad_input(rows, target, message):
    with pytest.raises(cm.CureDataError, match=message):
        CureEstimator().fit(rows, target)


class ForAnyTarget(CureEstimator):
    """The checks pass numbers as the target. Here the least are cured, and the rest are times."""

    @staticmethod
    def _survival(y):
        if y is None:
            return None
        y = np.asarray(y).real.astype(float).ravel()
        is_cured = (y == y.min()) & (y < y.max())
        return np.rec.fromarrays([~is_cured, 1 + np.where(is_cured, y.max() + 1, y) - y.min()])

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._survival(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._survival(y), sample_weight)


ANY_TARGET = ForAnyTarget(alpha=0.2, l1_ratio=0.5, options={"ties": "breslow"})


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")  # the checks' data have no plateau
@pytest.mark.parametrize(("estimator", "check"), list(estimator_checks_generator(ANY_TARGET)))
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_the_package_imports_without_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import curemodels; print('imported')\n"
    command = [sys.executable, "-c", code + "import curemodels.sklearn"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.strip() == "imported" and "pip install 'scikit-learn" in done.stderr
