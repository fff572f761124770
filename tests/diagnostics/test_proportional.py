"""Schoenfeld residuals, and the test that latency effects are constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
