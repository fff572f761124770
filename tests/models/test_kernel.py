import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import curemodels as cm
from tests import common

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")
R = common.reference("survival")


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("1", {}),
        ("rx", {}),
        *(
            ("age + rx", {"bandwidth": 1e9, "kernel": k})
            for k in ("epanechnikov", "biweight", "gaussian")
        ),
    ],
)
def test_kaplan_meier_and_greenwood(colon, terms, options):
    rows = colon if terms == "1" else colon[colon["rx"] == "Obs"]
    expected = SurvfuncRight(rows["time"].to_numpy(), rows["status"].to_numpy())
    res = common.fit("NonparametricCure", colon, terms, **options)
    found = res.get_prediction({"age": 50, "rx": "Obs"}, "survival", expected.surv_times)
    assert_allclose(found.predicted, expected.surv_prob)
    assert_allclose(found.se, expected.surv_prob_se)


def test_weighted_greenwood_and_restricted_mean_are_rs(colon):
    found = common.fit("NonparametricCure", colon, "age", bandwidth=10).get_prediction(
        {"age": 55}, "survival", [365, 1825]
    )
    assert_allclose([found.predicted, found.se], [R["beran_survival"], R["beran_se"]])
    found = common.fit("NonparametricCure", colon, "1").get_prediction(colon[:1], "rmst", 1825)
    assert_allclose([*found.predicted, *found.se], R["km_rmst"])


@pytest.mark.parametrize(
    ("kernel", "weight"),
    [
        ("biweight", lambda u: np.maximum(1 - u * u, 0) ** 2),
        ("gaussian", lambda u: np.exp(-u * u / 2)),
    ],
)
def test_product_kernel(small, kernel, weight):
    res = common.fit(
        "NonparametricCure",
        small,
        "age + nodes + sex",
        bandwidth={"age": 15, "nodes": 4},
        kernel=kernel,
    )
    weights = weight((small["age"] - 60) / 15) * weight((small["nodes"] - 3) / 4) * small["sex"]
    times = np.unique(small["time"])[:, None]
    deaths, at_risk = (
        (m @ weights.to_numpy())
        for m in (
            (small["time"].to_numpy() == times) * small["status"].to_numpy(),
            small["time"].to_numpy() >= times,
        )
    )
    assert_allclose(
        res.predict({"age": 60, "nodes": 3, "sex": 1}),
        np.prod(1 - deaths / np.maximum(at_risk, 1e-300)),
    )


def test_cross_validation_follows_the_signal():
    rng = np.random.default_rng(0)
    wiggly, idle = rng.random((2, 800))
    event = np.where(rng.random(800) < 0.5 + 0.45 * np.sin(12 * wiggly), rng.random(800), np.inf)
    data = {"time": np.minimum(event, 3), "status": event < 3, "wiggly": wiggly, "idle": idle}
    res = common.fit("NonparametricCure", data, "wiggly + idle")
    assert res.bandwidth["wiggly"] < 0.2 < 0.4 < res.bandwidth["idle"]
    assert f"wiggly {res.bandwidth['wiggly']:.4g}" in str(res.summary())


@pytest.mark.parametrize("kind", common.KERNELS)
def test_outside_the_data(small, kind):
    rows = small[:2].assign(age=[60, 500], nodes=[3, 500])
    with pytest.warns(cm.CureWarning, match="outside the data"):
        assert common.fitted(kind).predict(rows, "survival", 500)[500].isna().tolist() == [
            False,
            True,
        ]


@pytest.mark.parametrize("kind", ["NonparametricCure", "SingleIndexCure"])
def test_three_statuses_without_a_two(small, kind):
    formula = f"Surv(time, status, type='mixed') ~ {common.TERMS[kind]}"
    res = getattr(cm, kind).from_formula(formula, small).fit(cov_type=None)
    assert_allclose(res.predict(), common.fitted(kind).predict())


def test_three_statuses():
    # p = 2/3, so the hazards are 1 / (2 + 2p) and 1 / (1 + p).
    data = {"time": [1, 2, 2, 3, 9], "status": [1, 2, 0, 1, 0]}
    res = cm.NonparametricCure.from_formula("Surv(time, status, type='mixed') ~ 1", data).fit()
    assert_allclose(res.predict(data, "survival", [1, 3]).iloc[0], [0.7, 0.7 * 0.4])

    def cure(weights):
        return (
            cm.NonparametricCure.from_formula(
                res.model.formula, data, weights=weights, weight_type="frequency"
            )
            .fit()
            .predict()[0]
        )

    influence = common.derivative(cure, np.ones(5), 1e-5)
    assert_allclose(res.get_prediction().se[0], np.linalg.norm(influence), rtol=1e-6)


def test_kernel_mixture_latency_and_links(colon):
    beran = common.fit("NonparametricCure", colon, "age + sex", bandwidth=10)
    res = common.build("KernelMixtureCure", colon, "age | sex", bandwidth=10, link="probit").fit(
        cov_type=None
    )
    cure = res.predict().to_numpy()[:, None]
    expected = np.clip((beran.predict(None, "survival", common.TIMES) - cure) / (1 - cure), 0, 1)
    assert_allclose(res.predict(None, "latency", common.TIMES), expected)
    assert_allclose(np.sort(np.unique(cure)), np.sort(beran.predict().groupby(colon["sex"]).mean()))


def test_splines_are_smoothed_through_their_variable(small):
    res = common.build("KernelMixtureCure", small, "bs(age, df=3) + I(age**2):sex").fit(
        cov_type=None
    )
    assert list(res.bandwidth.index) == ["age"]


def test_kernel_mixture_bootstraps_200_by_default():
    res = common.build("KernelMixtureCure").fit()
    assert len(res.replicates) == 200
    assert_allclose(res.bse, res.model.fit(cov_type="robust").bse, rtol=0.2)


def test_refusals():
    with pytest.raises(cm.CureDataError, match="continuous term"):
        common.build("SingleIndexCure", terms="sex + rx")
    with pytest.raises(ValueError, match="bandwidth must be"):
        common.build("NonparametricCure", bandwidth=-1)


def test_many_rows_with_few_covariate_values_are_smoothed_once_each():
    data = cm.simulate.kernel_mixture(200_000, cure=0.3).assign(arm=lambda d: d["x"] > 0)
    res = cm.NonparametricCure.from_formula("Surv(time, status) ~ arm", data).fit()
    curves = [SurvfuncRight(rows["time"], rows["status"]) for _, rows in data.groupby("arm")]
    cure = np.array([curve.surv_prob[-1] for curve in curves])[data["arm"].astype(int)]
    assert_allclose(res.predict(), cure)
    assert f"{cure.mean():.4f}" in str(res.summary())
    late = data["time"] > data.loc[data["status"] == 1, "time"].max()
    assert_allclose(res.residuals("cox_snell")[late], -np.log(cure[late]))


@pytest.mark.slow
def test_smoothing_at_too_many_points_is_refused():
    data = cm.simulate.kernel_mixture(200_000)
    res = cm.NonparametricCure.from_formula("Surv(time, status) ~ x", data, bandwidth=0.1).fit()
    with pytest.raises(cm.CureDataError, match=r"200,000 points.*round"):
        res.predict()
    assert "over 2,000 evenly spread rows" in str(res.summary())


@pytest.mark.parametrize("copies", [1, 3])
def test_a_cure_of_zero_or_one_gets_the_exact_binomial_limit(copies):
    groups = {
        "all": ([1, 2, 3, 3, 4], 1),
        "none": ([5] * 8, 0),
        "some": ([1, 2, 5, 5], [1, 1, 0, 0]),
    }
    data = pd.concat(
        pd.DataFrame({"g": g, "time": time, "status": status, "w": copies})
        for g, (time, status) in groups.items()
    )
    res = cm.NonparametricCure.from_formula("Surv(time, status) ~ g", data, weights="w").fit()
    upper = stats.binomtest(0, 5 * copies).proportion_ci().high
    lower = stats.binomtest(8 * copies, 8 * copies).proportion_ci().low
    for fit in (res, res.bootstrap(20)):
        limits = fit.get_prediction({"g": ["all", "none"]}).conf_int()
        assert_allclose(limits, [[0, upper], [lower, 1]])
    assert_allclose(res.get_prediction({"g": "all"}, "survival", 4.5).conf_int(), [[0, upper]])
    hazard = res.get_prediction({"g": "all"}, "cumhaz", 4.5).conf_int()
    assert_allclose(hazard, [[-np.log(upper), np.inf]])


def test_the_mixture_regresses_at_a_narrower_bandwidth_than_its_curves_have(small):
    formula, subject = "Surv(time, status) ~ age", {"age": 60}
    res = cm.KernelMixtureCure.from_formula(formula, small).fit(cov_type="robust")
    beran = cm.NonparametricCure.from_formula(formula, small).fit()
    assert res.bandwidth["age"] < beran.bandwidth["age"]
    assert f"age {beran.bandwidth['age']:.4g}" in str(res.summary())
    fixed = cm.KernelMixtureCure.from_formula(formula, small, bandwidth=res.bandwidth["age"])
    assert_allclose(fixed.fit(cov_type="robust").summary_frame(), res.summary_frame())
    assert_allclose(res.predict(subject, "survival", 300), beran.predict(subject, "survival", 300))


@pytest.mark.slow
def test_the_mixtures_curves_go_below_the_rule_of_thumb_only_for_a_real_effect():
    rng = np.random.default_rng(0)

    def is_narrow(frequency):
        x = rng.random(300)
        event = rng.exponential(np.exp(1.5 * np.sin(frequency * x)))
        event[rng.random(300) < 0.3] = np.inf
        data = {"time": np.minimum(event, 40), "status": event < 40, "x": x}
        res = common.build("KernelMixtureCure", data, "x").fit(cov_type=None)
        return res._fit.estimate.bandwidth < 0.999 * 2.34 * x.std() * 300**-0.2

    regression, curves = np.mean([is_narrow(frequency=2) for _ in range(60)], axis=0)
    assert curves < regression / 2
    assert np.mean([is_narrow(frequency=25)[1] for _ in range(30)]) >= 0.9
