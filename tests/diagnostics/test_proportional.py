"""Schoenfeld residuals, and the test that hazard ratios are constant."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm
from tests import common
from tests.common import STEPWISE, trial, yearly

TERMS = "arm + age | arm"


def crossing(n, seed):
    """A trial whose treated have a rising hazard, and whose controls have a constant one."""
    data = trial(n, seed, on_hazard=0)
    treated = data["status"] & (data["arm"] == 1)
    return data.assign(time=data["time"].mask(treated, data["time"] ** 0.4))


def statistics(kind, data, **options):
    test = common.fit(kind, data, TERMS, **options).ph_test()
    return [test.statistic, *test.terms["statistic"].sort_index()]


def test_schoenfeld_residuals_by_hand():
    data = trial(200, 1, follow_up=(0.5, 12)).rename(index="subject {}".format)
    data["age"] = 60 + 10 * data["age"]
    res = common.fit("CoxMixtureCure", data, TERMS)
    z, events = data[["arm", "age"]], data[data["status"]]
    risk = res.posterior_uncured * np.exp(z @ res.params[["latency_arm", "latency_age"]].to_numpy())
    means = [np.average(z, axis=0, weights=risk * (data["time"] >= t)) for t in events["time"]]
    found = res.residuals("schoenfeld")
    assert found.index.equals(events.index)
    assert list(found) == ["arm", "age"]
    assert_allclose(found, z.loc[events.index] - np.array(means), atol=1e-8)


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("ties", ["breslow", "discrete"])
def test_schoenfeld_residuals_sum_to_zero(kind, ties):
    data = trial(300, 2).assign(w=np.arange(300) % 3 + 1)
    found = common.fit(kind, data, TERMS, ties=ties, weights="w").residuals("schoenfeld")
    assert (found.std() > 0.1).all()
    assert_allclose(data["w"][found.index] @ found, 0, atol=1e-5)


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("ties", ["breslow", "discrete"])
def test_crossing_hazards_are_found_and_named(kind, ties):
    data = crossing(600, 3)
    if ties == "discrete":
        data = yearly(data.assign(time=4 * data["time"]))
    res = common.fit(kind, data, TERMS, ties=ties)
    test, residuals = res.ph_test(), res.residuals("schoenfeld")["arm"]
    assert max(test.pvalue, test.terms.loc["arm", "pvalue"]) < 1e-3
    assert test.terms.loc["age", "pvalue"] > 0.01
    assert stats.spearmanr(data["time"][residuals.index], residuals).statistic > 0.1


@pytest.mark.parametrize("record", [None, yearly])
def test_a_true_model_has_uniform_pvalues(record):
    studies = (trial(300, seed) for seed in range(25))
    recorded = (record(data) if record else data for data in studies)
    pvalues = [common.fit(STEPWISE[0], data, TERMS).ph_test().pvalue for data in recorded]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("kind", STEPWISE)
@pytest.mark.parametrize("ties", ["breslow", "discrete"])
def test_the_test_ignores_units_order_and_the_scale_of_time(kind, ties):
    data = trial(200, 4)
    other = data[::-1].assign(
        age=lambda d: 60 - 10 * d["age"], arm=lambda d: 1 - d["arm"], time=lambda d: d["time"] ** 2
    )
    assert_allclose(statistics(kind, other, ties=ties), statistics(kind, data, ties=ties), 1e-5)


@pytest.mark.parametrize("kind", STEPWISE)
def test_the_test_counts_weights_and_clusters(kind):
    data = trial(300, 5).assign(w=np.arange(300) % 3 + 1, subject=range(300))
    copies = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    assert_allclose(statistics(kind, data, weights="w"), statistics(kind, copies), rtol=1e-5)
    sampled = statistics(kind, data.assign(w=data["w"] / 7), weights="w", weight_type="sampling")
    clustered = common.build(kind, copies, TERMS).fit(
        cov_type="cluster", cov_kwds={"groups": "subject"}
    )
    assert sampled[0] == pytest.approx(clustered.ph_test().statistic, rel=1e-5)


def test_a_factor_is_tested_as_a_whole(small):
    first, second = (
        common.fit("CoxMixtureCure", small, f"{factor} | 1").ph_test()
        for factor in ("rx", "C(rx, Sum)")
    )
    assert first.terms["df"].to_dict() == {"rx": 2}
    assert first.pvalue == pytest.approx(first.terms["pvalue"].item())
    assert first.pvalue == pytest.approx(second.pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [("CoxMixtureCure", "1 | age"), ("AdditiveMixtureCure", "node4"), ("NonparametricCure", "age")],
)
def test_a_proportional_latency_is_needed(kind, terms):
    res = common.fit(kind, terms=terms)
    for ask in (res.ph_test, lambda: res.residuals("schoenfeld")):
        with pytest.raises(NotImplementedError, match="CoxMixtureCure"):
            ask()


def promotion(data, terms, outcome="time, status", **options):
    return cm.PromotionTimeCure.from_formula(f"Surv({outcome}) ~ {terms}", data, **options).fit()


def test_promotion_time_without_a_bar_agrees_with_cox_zph(colon):
    """The values are from R's survival 3.5, with the events' midranks as the transform."""
    res = promotion(colon, "node4 + age + rx", ties="breslow")
    test = res.ph_test()
    assert_allclose(test.statistic, 10.5428059973, rtol=1e-6)
    assert_allclose(test.terms["statistic"], [10.3516193, 0.0400410848, 0.1518024935], rtol=1e-6)
    assert test.terms["df"].to_dict() == {"node4": 1, "age": 1, "rx": 2}
    dummies = promotion(colon, "0 + rx + node4 + age", ties="breslow").ph_test()
    assert_allclose(dummies.terms, test.terms, rtol=1e-6)


def test_so_it_does_with_strata_weights_entry_and_an_offset(colon):
    place = np.arange(len(colon))
    data = colon.assign(w=place % 3 + 1, entry=place % 2 * (colon["time"] // 3))
    terms = "node4 + age + rx + strata(sex) + offset(0.2 * extent)"
    test = promotion(data, terms, "entry, time, status", weights="w", ties="breslow").ph_test()
    assert list(test.terms.index) == ["node4", "rx", "age"]
    assert_allclose(test.terms["statistic"], [23.708100, 3.767611, 0.334524], atol=1e-6)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_schoenfeld_residuals_of_promotion_time_by_hand(link):
    data = trial(200, 1).assign(site=np.arange(200) % 2, age=lambda d: 60 + 10 * d["age"])
    data["entry"] = data["time"] * (np.arange(200) % 3) / 4
    res = promotion(data, "arm + age + strata(site)", "entry, time, status", link=link)
    x, events, rate = data[["arm", "age"]], data[data["status"]], -np.log(res.predict())
    means = [
        np.average(x, 0, rate * (data.site == s) * (data.entry < t) * (data.time >= t))
        for s, t in zip(events["site"], events["time"], strict=True)
    ]
    found = res.residuals("schoenfeld")
    assert list(found) == ["arm", "age"]
    assert_allclose(found, x.loc[events.index] - np.array(means), atol=1e-8)
    assert "age" in res.plot_residuals("schoenfeld", "age").axes[0].get_ylabel()


def test_under_discrete_ties_it_is_a_score_test_on_person_periods():
    data = yearly(trial(300, 2)).assign(time=lambda d: np.minimum(d["time"], 4 - d["status"]))
    res = promotion(data, "arm + age", ties="discrete")
    rows = data.loc[data.index.repeat(data["time"].clip(upper=3).astype(int))]
    period = rows.groupby(level=0).cumcount().to_numpy()
    y = (rows["status"] & (rows["time"] == period + 1)).to_numpy(float)
    deaths, x = np.bincount(period, y), rows[["arm", "age"]].to_numpy()
    design = np.hstack([np.eye(3)[period], x, x * (deaths.cumsum() - deaths / 2)[period, None]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    null = np.append(sm.GLM(y, design[:, :5], family).fit(tol=1e-13).params, [0, 0])
    full = sm.GLM(y, design, family)
    score, information = full.score(null), -full.hessian(null, observed=True)
    assert_allclose(res.ph_test().statistic, score @ np.linalg.solve(information, score), 1e-5)
    assert_allclose(res.residuals("schoenfeld").sum(), 0, atol=1e-5)


@pytest.mark.parametrize("ties", ["breslow", "discrete"])
def test_promotion_time_counts_sampling_weights_as_clusters(ties):
    data = trial(200, 5).assign(w=np.arange(200) % 3 + 1, subject=range(200))
    copies = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    sampled = promotion(data, "arm + age", ties=ties, weights="w", weight_type="sampling").ph_test()
    clustered = common.build("PromotionTimeCure", copies, "arm + age", ties=ties).fit(
        cov_type="cluster", cov_kwds={"groups": "subject"}
    )
    assert "robust" in sampled.method
    assert sampled.statistic == pytest.approx(clustered.ph_test().statistic, rel=1e-5)


@pytest.mark.parametrize("options", [{"link": "softplus"}, {"weight_type": "sampling"}])
def test_promotion_time_keeps_its_level_and_finds_a_fading_ratio(options):
    studies = (trial(300, seed, on_hazard=0).assign(w=np.arange(300) % 2 + 1) for seed in range(25))
    options = {"weights": "w", **options} if "weight_type" in options else options
    pvalues = [promotion(data, "arm + age", **options).ph_test().pvalue for data in studies]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    hastened = trial(600, 3, on_hazard=1.5).assign(w=1)  # earlier events, and the same cure
    assert promotion(hastened, "arm", **options).ph_test().pvalue < 1e-3


@pytest.mark.parametrize("terms", ["1", "strata(sex)"])
def test_promotion_time_needs_a_term_to_test(small, terms):
    with pytest.raises(NotImplementedError, match="PromotionTimeCure"):
        promotion(small, terms).ph_test()
