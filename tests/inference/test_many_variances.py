"""Variances from knots and probes, against a solve for each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.estimation.core.information import Factorisation
from curemodels.inference import sandwich
from tests.test_linear_time import study

pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
ROWS = np.arange(3000)


def data():
    rng = np.random.default_rng(1)
    return study(len(ROWS)).assign(w=rng.lognormal(size=len(ROWS)), centre=ROWS % 30, id=ROWS)


def fitted(terms="a + b | a", kind=cm.CoxMixtureCure, groups=None, **options):
    model = kind.from_formula(f"Surv(time, status) ~ {terms}", rows := data(), **options)
    if groups is None:
        return model.fit(cov_type="robust"), rows
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}), rows


def with_episodes():
    rows = data().assign(start=0.0)
    changes = rows["time"] > (cut := np.random.default_rng(2).exponential(size=len(rows)))
    before = rows.assign(time=np.minimum(rows["time"], cut), status=rows["status"] & ~changes)
    rows = pd.concat([before, rows.assign(start=cut, b=rows["c"])[changes]], ignore_index=True)
    formula = "Surv(start, time, status) ~ a + b | a"
    return cm.CoxMixtureCure.from_formula(formula, rows, subject="id").fit(), rows


def with_a_lone_subject():
    """The last event has nobody else at risk, so its score is zero but its variance is not."""
    rows = with_episodes()[1]
    last = rows["time"].idxmax()
    rows.loc[last, "status"] = True
    formula = "Surv(start, time, status) ~ a + b"
    model = cm.CoxMixtureCure.from_formula(formula, rows, subject="id", kind="standard")
    return model.fit(), rows


FITS = {
    "small clusters": lambda: fitted(groups=ROWS // 4),
    "five clusters": lambda: fitted(groups=ROWS % 5),
    "uneven clusters": lambda: fitted(groups=np.where(ROWS < 1500, ROWS % 6, ROWS)),
    "clusters of like times": lambda: fitted(groups=data()["time"].rank() // 10),
    "sampling weights": lambda: fitted(weights="w", weight_type="sampling"),
    "strata": lambda: fitted("a + strata(centre < 6) | a"),
    "random intercepts": lambda: fitted("a + (1|centre) | a"),
    "promotion time": lambda: fitted("a + b", cm.PromotionTimeCure),
    "additive": lambda: fitted("c | a", cm.AdditiveMixtureCure),
    "episodes": with_episodes,
    "a lone subject": with_a_lone_subject,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if n == "additive" else []) for n in FITS]
)
def test_many_errors_are_within_a_hundredth(name, monkeypatch):
    res, rows = FITS[name]()

    def errors():
        asked = {"which": "failure", "given": "time", "horizon": 0.3}, {"which": "survival"}
        asked[1]["times"] = 2 if "start" in rows else [1, 2]
        tables = [res.get_prediction(rows, **each).summary_frame() for each in asked]
        return np.concatenate([table["se"] for table in [*tables, res.baseline()]])

    rough = errors()
    monkeypatch.setattr(sandwich, "MOST_EXACT_STEPS", np.inf)
    exact = errors()
    assert not np.array_equal(rough, exact, equal_nan=True)
    assert_allclose(rough, exact, rtol=0.01)


def test_a_quantiles_limits_move_to_a_near_event_at_most(monkeypatch):
    res, rows = fitted(groups=ROWS // 4)
    rough = res.get_prediction(rows, "quantile").summary_frame()
    monkeypatch.setattr(sandwich, "MOST_EXACT_STEPS", np.inf)
    exact = res.get_prediction(rows, "quantile").summary_frame()
    times, limits = res.baseline().index.to_numpy(), ["ci_lower", "ci_upper"]
    moved = np.searchsorted(times, rough[limits]) - np.searchsorted(times, exact[limits])
    assert np.abs(moved).max() <= 1 and (moved != 0).mean() < 0.05


def test_errors_do_not_depend_on_earlier_questions():
    (res, rows), fresh = fitted(), fitted()[0]
    res.get_prediction(rows, "failure", given="time", horizon=0.1)
    pd.testing.assert_frame_equal(res.baseline(), fresh.baseline(), check_exact=True)
    early = res.baseline().index[:50]
    pd.testing.assert_frame_equal(res.baseline(early), fitted()[0].baseline(early))


def test_competing_causes(monkeypatch):
    rows = data().assign(cause=lambda d: d["status"] * (1 + ROWS % 2))
    formulas = {k: f"Surv(time, cause == {k}) ~ a | b" for k in (1, 2)}
    both = cm.competing(
        {
            k: cm.CoxMixtureCure.from_formula(f, rows).fit(cov_type="robust")
            for k, f in formulas.items()
        }
    )
    asked = {"data": rows[:2], "which": "survival", "times": np.unique(rows["time"])}
    rough = both.get_prediction(**asked).se
    monkeypatch.setattr(sandwich, "MOST_EXACT_STEPS", np.inf)
    exact = both.get_prediction(**asked).se
    assert not np.array_equal(rough, exact, equal_nan=True)
    assert_allclose(rough, exact, rtol=0.01)


def test_ten_times_the_rows_take_under_fifteen_times_the_work(monkeypatch):
    cells, solve = [0], Factorisation.solve

    def counted(self, vectors):
        cells[-1] += vectors.size
        return solve(self, vectors)

    formula = "Surv(time, status) ~ a | b"
    models = (cm.CoxMixtureCure.from_formula(formula, study(n)) for n in (5000, 50_000))
    monkeypatch.setattr(Factorisation, "solve", counted)  # first, since a fit keeps its solver
    fits = [model.fit(cov_type="robust") for model in models]
    for res in fits:
        cells.append(0)
        res.baseline()
    assert cells[2] < 15 * cells[1]
