"""The quick routes for long panels, each against a plainer one."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import curemodels as cm
from curemodels.estimation.stepwise import chain, cox_mixture
from curemodels.formula.episodes import Arrangement
from tests import common

pytestmark = pytest.mark.filterwarnings("ignore:.*(no episode from time 0|plateau)")


def panel(loans=400, months=12):
    """A row for each loan and month, in which ``rate`` and ``branch`` change."""
    rng = np.random.default_rng(0)
    size, score = rng.normal(size=(2, loans))
    rate = rng.normal(size=(loans, months))
    fails = rng.random(rate.shape) < -np.expm1(-6 / months * np.exp(0.3 * (rate + size[:, None])))
    fails &= (rng.logistic(size=loans) < score)[:, None]
    fails[:, -2:] = False  # a plateau
    is_seen = np.arange(months) < rng.integers(months // 2, 2 * months, (loans, 1))
    is_seen &= fails.cumsum(axis=1) == fails
    loan, month = np.nonzero(is_seen)
    rows = {"loan": loan, "start": month, "stop": month + 1, "default": fails[is_seen] * 1}
    fixed = {"size": size[loan], "score": score[loan], "region": loan % 3, "town": loan % 60}
    changing = {"rate": rate[is_seen], "branch": rng.integers(0, 60, len(loan))}
    return pd.DataFrame(rows | fixed | changing)


def build(data, terms="rate + size", kind=cm.CoxMixtureCure, **options):
    formula = f"Surv(start, stop, default) ~ {terms} | score"
    return kind.from_formula(formula, data, subject="loan", **options)


def assert_same(found, expected):
    assert found.converged and expected.converged
    assert_allclose(found.params, expected.params, atol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("rate + size", {}),
        ("size + rate + strata(region) + offset(0.1 * rate * size)", {"ties": "breslow"}),
        ("rate + size", {"kind": cm.OddsMixtureCure}),
        ("rate + C(town)", {}),
        ("size + C(branch)", {}),
    ],
    ids=["plain", "strata", "odds", "fixed codes", "changing codes"],
)
def test_both_forms_of_the_information_are_the_gradient_s_derivative(monkeypatch, terms, options):
    data = panel(600)
    monkeypatch.setattr(chain, "BLOCK_CELLS", 8000)  # so that the rows come in several parts
    model = build(data[data["start"] >= data["loan"] % 3], terms, **options)
    likelihood = model._estimator.likelihood(model._study.sorted_rows)
    size, steps = likelihood.size, likelihood.timeline
    assert likelihood.sample.covariates.has_codes == ("C(" in terms)
    jumps = np.full(steps.size - len(steps.zeros), 0.2)
    point = np.append(0.1 * np.cos(np.arange(size)), jumps)

    def expand(step):
        with np.errstate(all="ignore"):
            return likelihood.expand(point + np.append(step[:size], steps.jumps(step[size:])))

    zero = np.zeros(len(point))
    here = expand(zero)
    assert isinstance(here.coupled, np.ndarray)
    slope = common.derivative(lambda s: expand(s).value, zero, 1e-5)
    assert_allclose(here.gradient, slope, rtol=1e-6, atol=1e-5)
    border = np.asarray(here.border)
    whole = np.block([[here.block, border], [border.T, here.coupled]])
    assert_allclose(whole, -common.derivative(lambda s: expand(s).gradient, zero, 1e-6), atol=1e-4)
    with np.errstate(all="ignore"):
        at = likelihood.chain(point)
        assert_allclose(at.slope()[1], here.gradient[:size], atol=1e-9)
        assert_allclose(likelihood.sample.weights @ at.scores(), here.gradient, atol=1e-9)
    monkeypatch.setattr(chain, "MOST_DENSE_STEPS", 0)
    assert_allclose(expand(zero).coupled(np.eye(len(jumps))), here.coupled, atol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_dense_block_and_a_pilot_change_no_fit(monkeypatch, cov_type):
    data = panel(3000)
    monkeypatch.setattr(cox_mixture, "PILOT_ROWS", 5000)
    quick = build(data).fit(cov_type=cov_type, tol=1e-16)
    monkeypatch.setattr(cox_mixture, "PILOT_ROWS", np.inf)
    monkeypatch.setattr(chain, "MOST_DENSE_STEPS", 0)
    assert_same(quick, build(data).fit(cov_type=cov_type, tol=1e-16))


def test_the_order_of_rows_and_the_kind_of_id_change_nothing():
    data = panel()
    other = data.assign(loan="L" + data["loan"].astype(str)).sample(frac=1, random_state=0)
    assert_same(*(build(rows, "rate + C(region)").fit() for rows in (data, other)))


@pytest.mark.parametrize("shortest", [0.5, 1e-18])
def test_episodes_are_ordered_however_near_their_starts(shortest):
    cuts = np.array([0, shortest, 2 * shortest, 3, 4])
    order = np.random.default_rng(0).permutation(200)
    subjects, start, stop = np.arange(200) // 4, np.tile(cuts[:-1], 50), np.tile(cuts[1:], 50)
    response = cm.Surv(start[order], stop[order], np.zeros(200, dtype=bool))
    found = Arrangement(pd.Series(subjects[order], name="id"), response)
    assert_array_equal(found.stop, np.tile(cuts[1:-1], 50))
    assert_array_equal(subjects[order][found.early], found.index[found.owner])


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_model_keeps_its_own_copy_of_every_episode(is_shuffled):
    data = panel().assign(region=lambda d: d["region"].map(dict(enumerate("abc"))))
    data.loc[data["loan"].duplicated(keep="last").idxmax(), "size"] += 1  # one change in all
    data = data.sample(frac=1, random_state=0) if is_shuffled else data
    kept, given = build(data, "rate + size + region")._study.data, data.copy()
    data.loc[:, ["rate", "size", "score"]] = 0.0
    assert kept.changing == ["rate", "size"]
    for name, column in kept.earlier.columns.items():
        assert list(column) == list(given[name].iloc[kept.earlier.positions])


def test_a_long_panel_needs_few_copies_of_its_columns():
    data = panel(8000, 60)
    tracemalloc.start()
    assert np.isfinite(build(data).fit().bse).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    copied = data.shape[1] * (int(pd.__version__.split(".")[0]) < 3)  # without copy on write
    assert peak / (8 * len(data)) < 30 + copied
