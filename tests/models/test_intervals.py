"""Events between visits, under a step baseline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import curemodels as cm

OUTCOME = "Surv(left, right, type='interval')"
MODELS = [
    (cm.CoxMixtureCure, {}),
    (cm.OddsMixtureCure, {}),
    (cm.PromotionTimeCure, {}),
    (cm.CoxMixtureCure, {"kind": "standard"}),
    (cm.OddsMixtureCure, {"kind": "standard"}),
]


def study(n=200, seed=0, grid=None):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.integers(0, 2, n)
    onset = rng.weibull(1.5, n) * np.exp(-0.3 * x)
    onset[rng.random(n) > special.expit(0.5 + 0.5 * x)] = np.inf
    gaps = np.full((n, 40), grid) if grid else rng.uniform(0.2, 0.8, (n, 40)).round(1)
    seen = np.column_stack([np.zeros(n), gaps.cumsum(axis=1).round(6)])
    seen[seen > rng.uniform(5, 8, (n, 1))] = np.inf
    after = (seen < onset[:, None]).sum(axis=1)
    left, right = seen[np.arange(n), after - 1], seen[np.arange(n), after]
    frame = pd.DataFrame({"left": left, "right": right, "x": x, "g": g, "w": 1 + g})
    return frame.assign(time=np.where(np.isinf(right), left, right), status=np.isfinite(right))


def fit(terms="x", data=None, kind=cm.CoxMixtureCure, **options):
    data = study() if data is None else data
    return kind.from_formula(f"{OUTCOME} ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("terms", ["x", "x + strata(g)", "x + offset(g / 4)"])
@pytest.mark.parametrize(("kind", "options"), MODELS)
def test_a_common_grid_is_discrete_ties(kind, options, terms):
    data = study(grid=0.5)
    models = (
        kind.from_formula(f"{OUTCOME} ~ {terms}", data, weights="w", **options),
        kind.from_formula(
            f"Surv(time, status) ~ {terms}", data, weights="w", ties="discrete", **options
        ),
    )
    for cov_type in ("nonrobust", "robust"):
        ours, tied = (model.fit(cov_type=cov_type) for model in models)
        assert_allclose([ours.llf, *ours.params], [tied.llf, *tied.params], atol=1e-6)
        assert_allclose(ours.bse, tied.bse, rtol=1e-5)
        both = (r.get_prediction(data[:3], "survival", [0.5, 1.5]) for r in (ours, tied))
        assert_allclose(*(each.summary_frame() for each in both), atol=1e-6)


def test_without_terms_it_is_the_self_consistent_curve():
    data = study(80)
    data.loc[data.index[data["status"]][:8], "left"] = data["right"]  # some exact times
    ends = np.append(np.unique(data["right"][data["status"]]), np.inf)
    left, right = data[["left", "right"]].to_numpy().T[..., None]
    holds = (ends <= right) & ((ends > left) | (left == right) & (ends == right))
    holds[~data["status"], -1] = True
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(20_000):  # Turnbull's iteration
        mass *= (holds / (holds @ mass)[:, None]).mean(axis=0)
    res = fit("1", data)
    assert_allclose(res.llf, np.log(holds @ mass).sum(), atol=1e-4)
    assert_allclose(res.predict(data[:1]), mass[-1], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP, in older SciPy
def test_the_fit_is_the_maximum_that_a_general_optimiser_finds():
    data, res = study(), fit()
    ends = np.unique(data["right"][data["status"]])
    ends = ends[ends <= res.baseline().index[-1]]
    a, b = (np.searchsorted(ends, data[side], "right") for side in ("left", "right"))

    def loss(v):
        levels = np.concatenate([[0], np.cumsum(v[3:]), [np.inf]])
        p, risk = special.expit(v[0] + v[1] * data["x"]), np.exp(v[2] * data["x"])
        mass = p * (np.exp(-levels[a] * risk) - np.exp(-levels[b] * risk))
        return -np.log(mass + (1 - p) * ~data["status"] + 1e-300).sum()

    bounds = [(None, None)] * 3 + [(1e-12, 30)] * (len(ends) - 1)
    start = np.append([0, 0, 0], np.full(len(ends) - 1, 0.1))
    found = optimize.minimize(loss, start, method="SLSQP", bounds=bounds, tol=1e-10)
    assert_allclose(res.llf, -found.fun, atol=1e-4)
    assert_allclose(res.params, found.x[:3], atol=2e-3)


def test_errors_are_the_curvature_of_the_profile():
    res = fit()
    assert_allclose(res.conf_int(method="profile"), res.conf_int(), atol=0.15 * res.bse.max())
    assert_allclose(res.bootstrap(60).bse, res.bse, rtol=0.3)


def test_it_says_where_the_curve_is_not_determined():
    data = study(grid=0.5)
    res = fit(data=data)
    table = res.undetermined()
    assert_allclose(table["right"] - table["left"], 0.5)
    assert_allclose(table["fall"].sum(), 1 - res.predict().mean(), atol=1e-9)
    assert "undetermined()" in str(res.summary())
    res.predict(data[:1], "survival", [0.5, 1])
    with pytest.warns(cm.CureWarning, match=r"not determined at time 0.7: .* \(0.5, 1\]"):
        res.predict(data[:1], "survival", 0.7)
    with pytest.warns(cm.CureWarning, match="up to 0.5 sooner"):
        res.get_margeff(None, "rmst", 5)
    assert set(fit("x + strata(g)", data).undetermined().index) == {0, 1}


def test_too_few_visits_are_refused_and_the_remedies_work():
    data = study().assign(left=lambda d: 6.0 * ~d["status"])
    data["right"] = np.where(data["status"], 6, np.inf)
    with pytest.raises(cm.CureDataError, match=r"'left' to 'right' are too few.*threshold=6"):
        fit("1 | x", data)
    assert_allclose(fit("1", data, threshold=6).predict(data[:1]), 1 - data["status"].mean())
    assert cm.CoxMixtureCure.from_formula(f"{OUTCOME} ~ x", data, kind="standard").fit().converged


def test_an_interval_beyond_all_visits_is_refused():
    data = study()
    data.loc[0, ["left", "right"]] = 9, 12
    with pytest.raises(cm.CureDataError, match=r"too wide.*\(9, 12\]"):
        fit(data=data)
    assert_allclose(
        fit(data=data, threshold=8).params,
        fit(data=data.assign(right=data["right"].mask(data.index == 0))).params,
        atol=1e-6,
    )


def test_a_left_end_after_its_right_is_refused():
    with pytest.raises(cm.CureDataError, match="'left' is above the right end 'right'"):
        fit(data=study().assign(left=lambda d: d["left"] + 1))


def test_an_infinite_estimate_is_reported_and_firth_holds_it():
    data = study().assign(g=lambda d: (d.index < 30) & ~d["status"])
    with pytest.warns(cm.CureWarning, match="runs off to infinity"):
        assert not fit("x | g", data).converged
    model = cm.CoxMixtureCure.from_formula(f"{OUTCOME} ~ x | g", data)
    assert np.abs(model.fit(penalty="firth").params).max() < 6
