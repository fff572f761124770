"""Episodes before a late entry: a known history, or an assumed one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from tests.models.dense import assert_derivatives, assert_same_fit, build, loans

FORMULA = "Surv(start, stop, d) ~ x | 1"
MODELS = [cm.CoxMixtureCure, cm.OddsMixtureCure, cm.ParametricCure]


def book(n, seed=0):
    """Quarters of loans under a swinging index with the log hazard ratio 0.5; 40% are uncured."""
    rng, edges = np.random.default_rng(seed), np.arange(25.0)
    x = 1.5 * np.sin(rng.uniform(0, 7, (n, 1)) + edges[1:] / 3)
    hazard = np.cumsum(np.exp(0.5 * x), axis=1) / 4
    level = np.where(rng.random(n) < 0.4, rng.exponential(size=n), np.inf)
    end = np.array([np.interp(v, np.r_[0, h], edges) for v, h in zip(level, hazard, strict=True)])
    seen_from = rng.uniform(0, 8, n) * (rng.random(n) < 0.7)
    rows = pd.DataFrame({"loan": np.arange(n).repeat(24), "start": np.tile(edges[:-1], n)})
    rows = rows.assign(x=x.ravel(), end=end.repeat(24), seen_from=seen_from.repeat(24))
    rows = rows.query("start < end and seen_from < end")
    stop = np.minimum(rows["start"] + 1, rows["end"])
    return rows.assign(stop=stop, d=(stop == rows["end"]) & (stop < 24))


def with_history(rows, model=cm.CoxMixtureCure, **options):
    return model.from_formula(FORMULA, rows, subject="loan", entry="seen_from", **options)


@pytest.mark.slow
def test_a_history_removes_the_bias_that_is_warned_of():
    rows = book(15_000)
    seen = rows.query("stop > seen_from")
    seen = seen.assign(start=np.maximum(seen["start"], seen["seen_from"]))
    with pytest.warns(cm.CureWarning, match="values of 'x' before entry.*entry="):
        assumed = cm.CoxMixtureCure.from_formula(FORMULA, seen, subject="loan").fit()
    known = with_history(rows).fit()
    truth = [special.logit(0.4), 0.5]
    assert (np.abs(known.params - truth) < 2.5 * known.bse).all()
    assert assumed.params["latency_x"] < 0.5 - 3 * assumed.bse["latency_x"]
    assert "before entry" in str(assumed.summary())


def test_the_likelihood_divides_by_survival_along_the_history():
    rows = book(150)
    model = with_history(rows, cm.ParametricCure, dist="exponential")
    rate, p = np.exp(-1.2 + 0.3 * rows["x"]), special.expit(-0.2)

    def survival(until):
        exposure = rate * (np.minimum(rows["stop"], until) - rows["start"]).clip(0)
        return 1 - p + p * np.exp(-exposure.groupby(rows["loan"]).sum())

    left, event = survival(np.inf), rows.groupby("loan")["d"].last()
    own = np.where(event, (left - 1 + p) * rate.groupby(rows["loan"]).last(), left)
    expected = np.log(own / survival(rows["seen_from"])).sum()
    assert_allclose(model.loglike([-0.2, 1.2, -0.3]), expected, rtol=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_and_files(model, tmp_path):
    built = with_history(book(200), model)
    assert_derivatives(built)
    res = built.fit(cov_type="robust")
    res.save(tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit").residuals(), res.residuals())


@pytest.mark.parametrize("model", MODELS)
def test_a_steady_history_is_the_assumed_one(model):
    with pytest.warns(cm.CureWarning, match="'jobless' before entry"):
        assumed = build(loans(300), kind=model).fit()
    assert_same_fit(build(loans(300, history=True), kind=model, entry="seen_from").fit(), assumed)


def test_a_model_without_cure_needs_no_history():
    rows = book(300)
    seen = rows.query("stop > seen_from")
    seen = seen.assign(start=np.maximum(seen["start"], seen["seen_from"]))
    res = cm.ParametricCure.from_formula(FORMULA, seen, subject="loan", kind="standard").fit()
    assert_same_fit(res, with_history(rows, cm.ParametricCure, kind="standard").fit())
    late, whole = rows.query("start >= 10"), rows[rows["loan"].isin(rows.query("start >= 10").loan)]
    assert_allclose(*(res.predict(part, "survival", 15, given=10) for part in (late, whole)))


def test_a_path_without_its_past_warns():
    rows = book(400)
    res, late = with_history(rows).fit(), rows.query("start >= 10")
    with pytest.warns(cm.CureWarning, match="'x' before then.*from time 0"):
        res.predict(late, "survival", 15, given=10)
    assert res.predict(rows, "survival", 15, given=10).notna().all(axis=None)
    assert res.predict(late).notna().all()  # cure at time 0 reads no path


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seen_from": lambda d: d["start"]}, "'seen_from' that changes"),
        ({"seen_from": 30.0}, "at or after its exit"),
        ({"seen_from": -1.0}, "before its first episode"),
    ],
)
def test_impossible_entries(change, words):
    with pytest.raises(cm.CureDataError, match=words):
        with_history(book(50).assign(**change))


def test_entry_needs_episodes():
    with pytest.raises(cm.CureDataError, match=r"needs subject=.*Surv\(entry, time, event\)"):
        cm.CoxMixtureCure.from_formula("Surv(stop, d) ~ x", book(50), entry="seen_from")
    with pytest.raises(cm.CureDataError, match="entry="):
        cm.PromotionTimeCure.from_formula(FORMULA, book(50), entry="seen_from")
