"""Cox's model, proportional odds and Lin and Ying's model: the classes without their cure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import curemodels as cm
from tests import common
from tests.models import dense

CLASSES = [cm.CoxMixtureCure, cm.OddsMixtureCure, cm.AdditiveMixtureCure]


def standard(model, terms, data, outcome="time, status", **options):
    return model.from_formula(f"Surv({outcome}) ~ {terms}", data, kind="standard", **options)


def test_cox_agrees_with_r(colon):
    res = standard(cm.CoxMixtureCure, "node4 + age", colon, ties="breslow").fit()
    # R's survival 3.5: coxph(..., ties = "breslow")
    assert_allclose(res.params, [0.87675011, -0.0038137934], rtol=1e-6)
    assert_allclose(res.bse, [0.095968664, 0.003900896], rtol=1e-6)
    assert res.df_model == 2 and not res.predict().any()
    assert "Cox model" in str(res.summary()) and "uncured" not in str(res.summary())


@pytest.mark.parametrize(
    ("cov_type", "errors"),
    [("robust", [0.09837508445, 0.00407961258]), ("cluster", [0.10406087117, 0.00456319509])],
)
def test_coxs_sandwiches_agree_with_r(colon, cov_type, errors):
    """R's survival 3.5.3: coxph(..., ties = "breslow") with robust = TRUE or cluster = id %% 50."""
    cov_kwds = {"groups": colon["id"] % 50} if cov_type == "cluster" else None
    model = standard(cm.CoxMixtureCure, "node4 + age", colon, ties="breslow")
    assert_allclose(model.fit(cov_type=cov_type, cov_kwds=cov_kwds).bse, errors, rtol=1e-6)


def test_coxs_baseline_and_curves_agree_with_r(colon):
    """R's survival 3.5.3: survfit of that coxph, at zero and for a patient of 60 with node4."""
    res = standard(cm.CoxMixtureCure, "node4 + age", colon, ties="breslow").fit()
    times = [365, 1095, 2500]
    baseline = res.baseline(times)
    assert_allclose(baseline["estimate"], [0.257810865, 0.568026930, 0.708897734], rtol=1e-6)
    assert_allclose(baseline["se"], [0.0634497088, 0.1375498306, 0.1711233355], rtol=1e-6)
    curve = res.get_prediction({"node4": [1], "age": [60]}, "survival", times).summary_frame()
    assert_allclose(curve["predicted"], [0.610899794, 0.337624604, 0.257920367], rtol=1e-6)
    assert_allclose(curve["se"], [0.0262809938, 0.0286259537, 0.0271241304], rtol=1e-6)


def test_coxs_ph_test_agrees_with_r(colon):
    """R's survival 3.5.3: cox.zph of that coxph, with the events' midranks as the transform."""
    test = standard(cm.CoxMixtureCure, "node4 + age", colon, ties="breslow").fit().ph_test()
    assert_allclose(test.statistic, 11.1535918176, rtol=1e-6)
    assert_allclose(test.terms["statistic"], [11.1167533024, 0.0250528617], rtol=1e-6)


def test_cox_agrees_with_statsmodels_under_entry_strata_and_offsets():
    data = dense.loans(400, regions=2, layoffs=0)
    terms = "score + strata(region) + offset(secured / 2)"
    res = standard(cm.CoxMixtureCure, terms, data, "start, stop, default", ties="breslow").fit()
    known = {"entry": data["start"], "strata": data["region"], "offset": data["secured"] / 2}
    known = {name: column.to_numpy() for name, column in known.items()}
    theirs = PHReg(data["stop"], data[["score"]], data["default"], **known).fit()
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-5)


@pytest.mark.parametrize("ties", dense.TIES)
@pytest.mark.parametrize("model", CLASSES[:2])
def test_derivatives_with_episodes(model, ties):
    dense.assert_derivatives(
        standard(
            model,
            "jobless + score",
            dense.loans(step=0.25),
            "start, stop, default",
            subject="loan",
            ties=ties,
        )
    )


@pytest.mark.parametrize("model", CLASSES[:2])
def test_without_terms_it_is_kaplan_meier_down_to_zero(model):
    data = {"time": [1, 2, 2, 3, 4, 5], "status": [1, 1, 0, 1, 0, 1]}
    res = standard(model, "1", data, ties="discrete").fit()
    assert_allclose(res.predict({}, "survival", [1, 2, 3, 5]).iloc[0], [5 / 6, 4 / 6, 4 / 9, 0])


def test_proportional_odds_finds_a_log_logistic_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    data = {"time": np.exp(rng.logistic(size=3000) - 0.8 * x), "status": np.ones(3000), "x": x}
    res = standard(cm.OddsMixtureCure, "x", data).fit()
    assert abs(res.params.item() - 0.8) < 2.5 * res.bse.item()
    odds = 1 / res.predict({"x": [0, 1]}, "survival", [0.5, 2]) - 1
    assert_allclose(odds.iloc[1] / odds.iloc[0], np.exp(res.params.item()))


def test_lin_and_ying_on_paper():
    """At risk are z = (0, 1, 0, 1), then (1, 0, 1), then (0, 1), each for one unit of time."""
    data = {"time": [1, 2, 3, 4], "status": [1, 1, 0, 1], "z": [0, 1, 0, 1]}
    res = standard(cm.AdditiveMixtureCure, "z", data).fit()
    information, scores = 1 + 2 / 3 + 1 / 2, np.array([-1 / 2, 1 / 3])
    slope = scores.sum() / information
    assert_allclose(
        [res.params.item(), res.bse.item()], [slope, np.linalg.norm(scores) / information]
    )
    assert_allclose(res.baseline([2])["estimate"], 1 / 4 + 1 / 3 - slope * (1 / 2 + 2 / 3))


def test_lin_and_yings_cluster_errors_are_derivatives_in_the_weights(small):
    groups = small.index.to_numpy() % 10

    def fitted(weights, **how):
        options = {"weights": weights[groups], "weight_type": "frequency"}
        return standard(cm.AdditiveMixtureCure, "node4 + sex", small, **options).fit(**how)

    def values(weights):
        res = fitted(weights)
        return np.append(res.params, res.baseline(res.baseline().index[[40, 100]])["estimate"])

    res = fitted(np.ones(10), cov_type="cluster", cov_kwds={"groups": groups})
    slopes = common.derivative(values, np.ones(10), 1e-4)
    assert_allclose(
        np.append(res.bse, res.baseline().iloc[[40, 100]]["se"]),
        np.linalg.norm(slopes, axis=0),
        rtol=1e-4,
    )


@pytest.mark.parametrize("model", CLASSES)
def test_no_plateau_is_no_doubt_and_files_keep_the_kind(model, tmp_path):
    res = standard(model, "hormon | age", cm.datasets.load_gbsg(), "rfstime, status").fit()
    res.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    assert list(res.params.index) == ["latency_hormon", "latency_age"]
    assert str(loaded.summary()) == str(res.summary())
    assert (loaded.predict(which="survival", times=1e5) > 0).all(axis=None)
    with pytest.raises(cm.CureDataError, match="nobody is cured"):
        standard(model, "age", cm.datasets.load_gbsg(), "rfstime, status", threshold=1000)


def test_a_cox_model_ties_with_promotion_time_which_is_the_same_model(small):
    cox = standard(cm.CoxMixtureCure, "node4", small).fit()
    table = cm.compare(
        cox,
        common.fit("PromotionTimeCure", terms="node4"),
        common.fit("CoxMixtureCure", terms="node4"),
    )
    assert_allclose(
        *(table.loc[i, ["parameters", "llf", "aic", "bic"]].astype(float) for i in (0, 1))
    )
    assert table.loc[0, "cure"] == 0 and "discrete" in table.loc[2, "model"]
    bare = cm.compare(
        standard(cm.CoxMixtureCure, "1", small).fit(), common.fit("CoxMixtureCure", terms="1")
    )
    assert_allclose(*bare["aic"])  # both are Kaplan-Meier's curve


@pytest.mark.parametrize("model", [*CLASSES, cm.ParametricCure])
def test_nobody_is_said_to_be_cured(model, small):
    res = standard(model, "node4", small).fit()
    assert "nobody is cured, by assumption" in str(res.summary())
    for variable in (None, "node4"):
        with pytest.raises(NotImplementedError, match="has no cure"):
            res.plot_cure(variable)
    released = " of the uncured" * (model is cm.ParametricCure)
    rows = {"node4": [1]}
    assert res.predict(rows, "quantile").name == "median" + released
    assert res.predict(rows, "quantile", q=[0.1, 0.2]).columns.name == "quantile" + released


def test_the_full_likelihood_is_the_partial_one_less_the_events():
    data = common.trial(200, 0)
    partial = PHReg(data["time"], data[["arm"]], data["status"]).fit().llf
    assert_allclose(
        standard(cm.CoxMixtureCure, "arm", data).fit().llf, partial - data["status"].sum()
    )
