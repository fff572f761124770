"""A factor that is kept as codes gives what its dense columns give, in far less memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from curemodels.diagnostics import latency, result
from curemodels.estimation.core import split
from curemodels.formula.terms import sizes

COX, ODDS, PROMOTION = cm.CoxMixtureCure, cm.OddsMixtureCure, cm.PromotionTimeCure


def regions(n, levels, seed=0):
    rng = np.random.default_rng(seed)
    region, x = np.arange(n) % levels, rng.normal(size=n)
    on_cure, on_time = rng.normal(0, 0.5, (2, levels))[:, region]
    onset = rng.weibull(1.5, n) * np.exp(0.3 * x - on_time / 1.5)
    onset[rng.random(n) > special.expit(0.4 + 0.5 * x + on_cure)] = np.inf
    limit = rng.uniform(6, 25, n)
    time = np.minimum(onset, limit)
    columns = {"time": time, "status": onset <= limit, "x": x, "region": region, "id": np.arange(n)}
    others = {"arm": rng.integers(0, 2, n), "entry": time * rng.uniform(0, 0.2, n)}
    return pd.DataFrame(columns | others | {"month": np.ceil(4 * time) / 4})


DATA = regions(900, 6)
_FIRST = DATA.assign(start=0.0, time=DATA["time"] / 2, status=False)
PANEL = pd.concat([_FIRST, DATA.assign(start=_FIRST["time"], x=DATA["x"] + 0.5)], ignore_index=True)
BOTH = "x + C(region) | x + C(region)"
CASES = {
    "cox": (COX, f"Surv(time, status) ~ {BOTH}", {}),
    "odds, discrete": (ODDS, f"Surv(month, status) ~ {BOTH}", {}),
    "entry, strata": (COX, "Surv(entry, time, status) ~ x:C(region) + strata(arm) | C(region)", {}),
    "random": (COX, "Surv(time, status) ~ x + (1|region) | x + (1|region)", {}),
    "episodes": (COX, "Surv(start, time, status) ~ x + C(region) | C(region)", {"subject": "id"}),
    "promotion": (PROMOTION, "Surv(time, status) ~ x + C(region)", {}),
    "promotion, strata": (PROMOTION, "Surv(time, status) ~ x + strata(region)", {}),
    "weibull": (cm.ParametricCure, f"Surv(time, status) ~ {BOTH}", {}),
}


def said(case, cov_type, tmp_path):
    kind, formula, options = CASES[case]
    data = PANEL if "subject" in options else DATA
    fitted = kind.from_formula(formula, data, **options).fit(cov_type=cov_type)
    fitted.save(tmp_path / "fit")
    res, rows = cm.load(tmp_path / "fit"), DATA[["x", "region", "arm"]][:7]
    own = res.get_prediction(DATA[["x", "region", "arm"]], "cure", given=DATA["time"] / 2)
    return [
        [res.llf],
        res.params,
        res.bse,
        res.get_prediction(rows, "survival", [0.5, 2]).summary_frame(),
        res.get_prediction(rows, "rmst", [3]).summary_frame(),
        own.se,
        res.get_margeff(
            "arm" if "arm" in formula else "x", "survival", [1], values=[0, 1]
        ).summary_frame(),
        res.residuals(),
    ]


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:There are only 6 clusters")
def test_codes_give_what_columns_give(case, cov_type, monkeypatch, tmp_path):
    dense = said(case, cov_type, tmp_path)
    monkeypatch.setattr(sizes, "MANY_LEVELS", 4)
    for mine, theirs in zip(said(case, cov_type, tmp_path), dense, strict=True):
        # The choice of a variance stops within a tolerance.
        close = 1e-4 if case == "random" else 1e-6
        assert_allclose(mine, theirs, rtol=close, atol=close / 10)


def test_intervals_and_draws_outlive_the_rows(monkeypatch):
    dense = COX.from_formula(CASES["cox"][1], DATA).fit()
    monkeypatch.setattr(sizes, "MANY_LEVELS", 4)
    res = COX.from_formula(CASES["cox"][1], DATA).fit()
    res.remove_data()
    asked = DATA[:3], "survival", [0.5, 2]
    se = np.ravel(dense.get_prediction(*asked).se)
    assert_allclose(np.ravel(res.get_prediction(*asked).se), se, rtol=1e-6)
    spread = np.asarray(res.get_prediction(*asked).draws(400, rng=0)).std(axis=0)
    assert_allclose(spread, se, rtol=0.15)  # four errors of a standard deviation


@pytest.mark.slow
@pytest.mark.parametrize("kind", [COX, PROMOTION, cm.ParametricCure])
def test_no_array_has_rows_by_levels(kind):
    data = regions(120_000, 200)
    tracemalloc.start()
    res = kind.from_formula("Surv(time, status) ~ x | x + C(region)", data).fit()
    res.summary(), res.predict(data), res.get_prediction(data[:5000], "survival", [1])
    res.get_margeff("x", values=[0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.converged and peak < 8 * 120_000 * 200


def test_the_limits_on_levels(monkeypatch):
    data = regions(12_000, 5001)
    for term in ("C(region)", "(1|region)"):
        with pytest.raises(cm.CureDataError, match=r"5,001 levels.*limit is 5,000"):
            COX.from_formula(f"Surv(time, status) ~ x | {term}", data)
    data["region"] %= 2100
    with pytest.raises(cm.CureDataError, match="limit is 2,000 columns"):
        cm.AdditiveMixtureCure.from_formula("Surv(time, status) ~ x | C(region)", data)
    model = COX.from_formula("Surv(time, status) ~ x | C(region)", data)
    monkeypatch.setattr(split, "MAX_CELLS", 10**6)
    with pytest.raises(cm.CureDataError, match="2,100 columns by 12,000 rows"):
        model.fit(penalty="firth")


@pytest.mark.parametrize("check", ["get_influence", "ph_test", "latency_test", "residuals"])
def test_checks_refuse_too_many_cells_at_once(monkeypatch, check):
    monkeypatch.setattr(sizes, "MANY_LEVELS", 4)
    monkeypatch.setattr(result, "_MOST_CELLS", 6000)
    formula = "Surv(time, status) ~ x + C(region) | x"
    arguments = {"residuals": ["schoenfeld"], "latency_test": [5]}.get(check, [])
    with pytest.raises(cm.CureDataError, match=r"8 columns by 900 rows.*sample of the rows"):
        getattr(COX.from_formula(formula, DATA).fit(), check)(*arguments)
    getattr(COX.from_formula(formula, DATA[:700]).fit(), check)(*arguments)


@pytest.mark.parametrize("model", [COX, cm.ParametricCure])
def test_latency_paths_with_codes_are_derivatives_of_the_process(monkeypatch, model):
    monkeypatch.setattr(sizes, "MANY_LEVELS", 4)
    strata = " + strata(arm)" if model is COX else ""
    fit = model.from_formula(f"Surv(time, status) ~ x + C(region){strata} | x", DATA).fit()._fit
    sample, change = fit.rows, np.random.default_rng(0).normal(size=(len(DATA), 1))
    with np.errstate(all="ignore"):
        process, moved = latency._Process(fit, sample), []
        for step in (1e-4, -1e-4):
            rows = sample.reweighted(1 + step * change[:, 0])
            refit = fit.refitted(fit.estimator.fit(rows, fit.settings), rows)
            other = latency._Process(refit, rows)
            other.below = process.below
            moved.append(other.paths(rows.weights[:, None], False) * np.sqrt(rows.weights.mean()))
        assert_allclose(process.paths(change, True), (moved[0] - moved[1]) / 2e-4, atol=1e-4)


def test_a_collinear_factor_is_named(monkeypatch):
    monkeypatch.setattr(sizes, "MANY_LEVELS", 4)
    data = DATA.assign(north=(DATA["region"] == 0) * 1.0)
    with pytest.raises(cm.CureDataError, match="latency term north is collinear"):
        COX.from_formula("Surv(time, status) ~ C(region) + north | 1", data).fit()
