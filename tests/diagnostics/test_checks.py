import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from curemodels.diagnostics import latency
from tests import common

R = common.reference("survival")
MIXTURES = ["CoxMixtureCure", "AdditiveMixtureCure", "ParametricCure"]


def test_residuals_follow_from_predictions(name, small):
    res = common.fitted(name)
    own = {
        which: np.diag(res.predict(None, which, small["time"])) for which in ("survival", "latency")
    }
    found = {
        kind: res.residuals(kind) for kind in ("cox_snell", "martingale", "deviance", "latency")
    }
    assert all(r.index.equals(small.index) and np.isfinite(r).all() for r in found.values())
    for kind, curve in (("cox_snell", own["survival"]), ("latency", own["latency"])):
        assert_allclose(np.exp(-found[kind][curve > 0]), curve[curve > 0])
    assert_allclose(found["martingale"], small["status"] - found["cox_snell"])
    assert (np.sign(found["deviance"]) == np.sign(found["martingale"])).all()
    censored = small["status"] == 0
    assert_allclose(
        res.posterior_uncured[censored],
        1 - res.predict()[censored] / own["survival"][censored],
        atol=1e-12,
    )
    assert (res.posterior_uncured[~censored] == 1).all()


def test_residuals_and_concordance_are_rs(colon):
    res = common.fit("PromotionTimeCure", colon, "rx + age + node4")
    for kind in ("martingale", "deviance"):
        assert_allclose(res.residuals(kind)[:5], R[kind], rtol=1e-6)
    assert_allclose(res.score(times=1000)["concordance"], R["concordance"])


def test_scores_are_scikit_survivals(colon):
    expected = common.reference("scores")
    colon["time"] -= 0.5 * colon["status"]
    found = common.fit("CoxMixtureCure", colon[::2]).score(colon[1::2], expected["times"])
    for measure in ("brier", "concordance", "auc"):
        assert_allclose(found[measure], expected[measure], rtol=1e-7)


def test_scores_of_each_model(name, small):
    res = common.fitted(name)
    found, cure, uncured = (
        res.score(),
        res.predict().round(12).to_numpy(),
        res.posterior_uncured.to_numpy(),
    )
    pairs = np.outer(1 - uncured, uncured)
    assert_allclose(
        found["cure_auc"],
        (pairs * (1 + np.sign(cure[:, None] - cure)) / 2).sum() / pairs.sum(),
        rtol=1e-5,
    )
    assert_allclose(res.score(small[::-1]), found)
    with pytest.raises(cm.CureDataError, match="before the end of follow-up"):
        res.score(times=1e5)


def marked(slope, level, end, seed):
    """A marker's effect on cure, with events that are nearly all over by time 12."""
    rng = np.random.default_rng(seed)
    marker = rng.normal(size=5000)
    uncured = rng.random(5000) < special.expit(level + slope * marker)
    onset = np.where(uncured, 5 * rng.weibull(2, 5000), np.inf)
    return {"time": np.minimum(onset, end), "status": onset <= end, "marker": marker}


@pytest.mark.parametrize(("slope", "level", "end"), [(1, -1, 3), (1, 2, 7), (3, 0, 8)])
def test_a_cure_auc_does_not_take_the_models_word(slope, level, end):
    res = common.fit("CoxMixtureCure", marked(slope, level, 20, 0), "1 | marker")
    with pytest.warns(cm.CureWarning, match="end before the plateau"):
        early = res.score(marked(0, level, end, 1), 2)
    assert early["cure_auc"].isna().all() and early[["concordance", "brier"]].notna().all(axis=None)
    assert res.score(marked(0, level, 14, 1), 2)["cure_auc"].item() == pytest.approx(0.5, abs=0.04)
    assert res.score(marked(slope, level, 14, 1), 2)["cure_auc"].item() > 0.7


def test_equal_chances_of_cure_score_a_half_however_short_the_rows():
    res = common.fit("CoxMixtureCure", marked(1, 0, 20, 0), "marker | 1")
    assert res.score(marked(1, 0, 3, 1), 2)["cure_auc"].item() == pytest.approx(0.5)


def test_scores_count_weights(small):
    counts = 1 + small["id"] % 3
    repeated = common.fit("CoxMixtureCure", small.loc[small.index.repeat(counts)])
    assert_allclose(common.fit("CoxMixtureCure", small, weights=counts).score(), repeated.score())


def curved(incidence=0.0, latency=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1.7, 1.7, (2, 400))
    uncured = rng.random(400) < special.expit(0.5 + 0.5 * z + incidence * (x**2 - 1))
    event, limit = (
        np.where(uncured, rng.exponential(size=400) / (2 + latency * z**2), np.inf),
        rng.uniform(0, 8, 400),
    )
    return pd.DataFrame({"time": np.minimum(event, limit), "status": event < limit, "x": x, "z": z})


@pytest.mark.parametrize("kind", [*common.REGRESSIONS, "KernelMixtureCure"])
@pytest.mark.slow
def test_fit_test_names_an_omitted_square(kind):
    test = common.fit(kind, curved(incidence=1.5), "z | x + z").fit_test(39)
    assert test.pvalue == 1 / 40
    assert test.terms.index[0] == "x"
    assert "clearest in: x" in repr(test)
    assert (
        common.fit(kind, curved(incidence=1.5), "z | x + I(x**2) + z").fit_test(39).pvalue > 1 / 40
    )


def test_fit_test_finds_the_wrong_family_and_counts_weights(small):
    assert (
        common.fit("ParametricCure", cm.datasets.load_colon(), "1", dist="exponential")
        .fit_test(39)
        .terms.loc["(time)", "pvalue"]
        == 1 / 40
    )
    counts = 1 + small["sex"]
    weighted = common.fit("CoxMixtureCure", small, weights=counts).fit_test(5)
    repeated = common.fit("CoxMixtureCure", small.loc[small.index.repeat(counts)]).fit_test(5)
    assert_allclose(
        weighted.terms["statistic"].sort_index(),
        repeated.terms["statistic"].sort_index(),
        rtol=1e-6,
    )


@pytest.mark.parametrize("kind", MIXTURES)
def test_latency_test(kind):
    res = common.fit(kind, curved(latency=6), "z")
    test = res.latency_test(200)
    assert test.pvalue < 0.02
    true_models = [common.fit(kind, curved(seed=seed), "z") for seed in range(12)]
    assert 0.25 < np.mean([fit.latency_test(50).pvalue for fit in true_models]) < 0.75  # 3 errors
    assert test.pvalue == res.latency_test(200).pvalue
    assert test.paths["Latency"].simulated.shape == (50, len(test.paths["Latency"].x))
    assert test.statistic == np.abs(test.paths["Latency"].observed).max()


@pytest.mark.parametrize("kind", MIXTURES)
def test_multiplier_paths_are_derivatives_of_the_process(kind):
    res = common.fitted(kind)._fit
    sample, change = res.sample, np.random.default_rng(0).normal(size=(len(res.sample), 1))
    with np.errstate(all="ignore"):
        process = latency._Process(res, sample)

        def refitted(step):
            rows = sample.reweighted(1 + step * change[:, 0])
            other = latency._Process(
                res.refitted(res.estimator.fit(rows, res.settings), rows), rows
            )
            other.below = process.below
            return other.paths(rows.weights[:, None], refitted=False) * np.sqrt(rows.weights.mean())

        assert_allclose(
            process.paths(change, refitted=True),
            common.derivative(refitted, [0], 1e-3)[0],
            atol=1e-4,
        )


def test_refusals_say_why():
    for kind, test, reason in (
        ("PromotionTimeCure", "latency_test", "only the Cox"),
        ("KernelMixtureCure", "latency_test", "only the Cox"),
        ("NonparametricCure", "fit_test", "assumes nothing"),
        ("CoxMixtureCure", "index_test", "no index"),
    ):
        with pytest.raises(NotImplementedError, match=reason):
            getattr(common.fitted(kind), test)()
    assert 0 < common.fitted("SingleIndexCure").fit_test(9).pvalue <= 1


def test_covariate_test(colon):
    table = cm.covariate_test("Surv(time, status) ~ age + node4 + rx", colon)
    assert table.loc["node4", "pvalue"] < 0.01 < 0.1 < table.loc["age", "pvalue"]
    # Its definition, with 1 - G(t*) from the reversed Kaplan-Meier curve.
    time, last = colon["time"].to_numpy(), colon.query("status == 1")["time"].max()
    censored = time[colon["status"] == 0]
    followed = np.prod(
        [
            1 - (censored == t).sum() / ((time > t).sum() + (censored == t).sum())
            for t in np.unique(censored[censored <= last])
        ]
    )
    eta, age = (time > last) / followed, colon["age"].to_numpy()
    assert_allclose(
        table.loc["age", "statistic"],
        np.square((age <= age[:, None]) @ (eta - eta.mean()) / len(age)).sum(),
    )
    renamed = colon.assign(rx=colon["rx"].replace("Lev", "Z"))
    assert_allclose(
        cm.covariate_test("Surv(time, status) ~ rx", renamed)["statistic"],
        table.loc["rx", "statistic"],
    )
    with pytest.raises(cm.CureDataError, match="longer follow-up"):
        cm.covariate_test("Surv(time, status) ~ age", colon[colon["time"] <= last])


def test_follow_up_by_hand():
    # t* = 6 and the end is 10. Maller and Zhou count events in (2, 6]. For Shen, w = 0.4 and
    # tau = 8.4, so the window is [5.04, 6].
    data = {"time": [1, 2, 3, 6, 7, 8, 9, 10], "status": [1, 1, 1, 1, 0, 0, 0, 0]}
    row = cm.check_follow_up("Surv(time, status) ~ 1", data).iloc[0]
    columns = [
        "events",
        "last_event",
        "end_of_follow_up",
        "plateau",
        "on_plateau",
        "maller_zhou",
        "shen",
    ]
    assert_allclose(row[columns].astype(float), [4, 6, 10, 0.5, 4, (6 / 8) ** 8, (7 / 8) ** 8])


def test_follow_up_verdicts(colon):
    table = cm.check_follow_up("Surv(time, status) ~ rx", colon)
    assert table["verdict"].str.startswith("Long enough").all()
    km = (
        common.fit("NonparametricCure", colon, "rx")
        .get_prediction({"rx": table.index})
        .summary_frame()
    )
    assert_allclose(
        table[["plateau", "ci_lower", "ci_upper"]], km[["predicted", "ci_lower", "ci_upper"]]
    )
    weibull = common.fit("ParametricCure", colon[colon["rx"] == "Obs"], "1")
    assert_allclose(table.loc["Obs", "receus_cure"], weibull.predict().iloc[0])
    cut = colon.assign(
        status=colon["status"] * (colon["time"] < 500) * (colon["rx"] != "Lev"),
        time=colon["time"].clip(upper=500),
    )
    assert cm.check_follow_up("Surv(time, status) ~ rx", cut)["verdict"].str[:7].tolist() == [
        "Unclear",
        "Too sho",
        "Too sho",
    ]
    with pytest.raises(cm.CureDataError, match="Cut age into a few"):
        cm.check_follow_up("Surv(time, status) ~ age", colon)
