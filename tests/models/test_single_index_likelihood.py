import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import curemodels as cm
from curemodels._errors import UnsupportedError
from curemodels.estimation.kernel import index_likelihood as module
from tests import common

pytestmark = pytest.mark.filterwarnings("ignore:Follow-up ends with no plateau")

TERMS = "x1 + x2 + x3"


def peaked(n=300, seed=0):
    """Cure peaks in the middle of x1 + 0.5 x2 - x3. The times are tied."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["x1", "x2", "x3"])
    cure = 0.1 + 0.7 * np.exp(-2 * (data @ [1, 0.5, -1]) ** 2)
    onset = np.where(rng.random(n) < cure, np.inf, rng.weibull(2, n))
    end = rng.uniform(1, 6, n)
    return data.assign(time=np.ceil(8 * np.minimum(onset, end)) / 8, status=onset <= end)


def build(data, terms=TERMS, **options):
    return common.build("SingleIndexCure", data, terms, **{"bandwidth": 0.5, **options})


def fit(data, terms=TERMS, **options):
    return build(data, terms, **options).fit(method="likelihood")


@pytest.fixture(scope="module")
def res():
    return fit(peaked())


@pytest.fixture(scope="module")
def weighted():
    """Tied rows under frequency weights, and a design for them."""
    rng = np.random.default_rng(1)
    rows = build(peaked(60), weights=rng.integers(1, 4, 60))._study.sorted_rows
    return rows, rows.z, np.array([1.0, -2, 0.5])


def test_the_link_is_a_natural_spline_whose_coefficients_are_its_curvatures():
    link, index = np.random.default_rng(0).normal(size=module._TERMS), np.linspace(-3.2, 3.2, 50)
    spline = CubicSpline(module._KNOTS, link @ module.link_basis(module._KNOTS), bc_type="natural")
    assert_allclose(link @ module.link_basis(index), spline(index), atol=1e-10)
    assert_allclose(link @ module.link_basis(index, 1), spline(index, 1), atol=1e-10)
    assert_allclose(spline(module._KNOTS[1:-1], 2), link[1:], atol=1e-10)


def test_risk_sets_agree_with_statsmodels(weighted):
    rows, design, slopes = weighted
    copies = np.repeat(np.arange(len(rows)), rows.weights.astype(int))
    cox = PHReg(rows.time[copies], design.T[copies], rows.status[copies], ties="breslow")
    risk = module._RiskSets(rows, slopes @ design)
    assert_allclose(risk.value, cox.loglike(slopes))
    assert_allclose(design @ risk.residuals, cox.score(slopes))
    assert_allclose(risk.information(design), -cox.hessian(slopes))
    leverages = risk.leverages(design, np.linalg.inv(risk.information(design)))
    assert_allclose(rows.weights @ leverages, 3)


def test_derivatives_agree_with_differences(weighted):
    rows, white, direction = weighted
    direction = direction / np.linalg.norm(direction)
    point = np.append(np.random.default_rng(0).normal(size=module._TERMS), direction)
    objective = module.PartialLikelihood(rows, 2 * white, 2.0)
    free = np.eye(len(point))
    free[-3:, -3:] -= np.outer(direction, direction)

    def value(step):
        return objective.expand(objective.move(point, free @ step)).value

    def slope(step):
        return common.derivative(value, step, 1e-3)

    found, zero = objective.expand(point), np.zeros(len(point))
    assert_allclose(found.gradient, slope(zero), rtol=1e-4, atol=1e-4)
    hessian = common.derivative(slope, zero, 1e-3)
    assert_allclose(free @ found.block @ free, -hessian, rtol=1e-3, atol=1e-3)


def test_deletions_are_those_of_one_subject(weighted):
    rows, design, slopes = weighted
    assert len(rows.starts) <= module._LAST_TIMES

    def gradient(weights):
        return design @ module._RiskSets(rows.reweighted(weights), slopes @ design).residuals

    lost = [gradient(rows.weights) - gradient(rows.weights - one) for one in np.eye(len(rows))]
    found = module._RiskSets(rows, slopes @ design).deletions(design)
    assert_allclose(found.T, lost, atol=1e-9)


def test_cluster_errors_are_near_the_derivative_in_the_weights():
    # With 2,000 rows the corrections for leverage are about 1%.
    groups, nudges, step = np.arange(2000) % 10, iter(np.eye(10)), 0.01
    model = build(peaked(2000))
    res = model.fit(method="likelihood", cov_type="cluster", cov_kwds={"groups": groups})

    def weights(rng, n):
        return 1 + step * (next(nudges) - 0.1) if n == 10 else rng.exponential(size=n)

    nudged = res.bootstrap(10, weights, groups=groups)
    assert_allclose(nudged.bse * 3 / step, res.bse, rtol=0.03)
    assert (abs(res.params - [1, 0.5, -1]) <= 4 * res.bse).all()


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial"])
def test_the_bootstrap_agrees_with_the_sandwich(scheme):
    res = fit(peaked(2000))  # the two agree only where a ratio to the first term is near normal
    assert res.cov_type == "robust"
    assert_allclose(res.bootstrap(100, scheme).bse, res.bse, rtol=0.3)


def test_order_units_and_the_scale_of_time_do_not_matter(res):
    data = peaked().sample(frac=1, random_state=0)
    other = fit(data.assign(x2=-1000 * data["x2"], time=np.log(data["time"])), "x1 + x3 + x2")
    names, units = res.params.index, np.array([1, -1000, 1])
    assert_allclose(other.params[names] * units, res.params, rtol=1e-6)
    assert_allclose(other.bse[names] * abs(units), res.bse, rtol=1e-4)
    turned = fit(data, "x3 + x2 + x1").params[names]
    assert_allclose(turned / turned["index_x1"], res.params, rtol=1e-6)


def test_frequency_weights_are_repeated_rows():
    data, counts = peaked(), np.random.default_rng(0).integers(1, 4, 300)
    ours, theirs = fit(data, weights=counts), fit(data.loc[data.index.repeat(counts)])
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-4, atol=1e-8)


def test_sampling_weights_have_no_unit_and_undo_a_biased_sample():
    data = peaked(4000)
    chance = np.where(data["status"] & (data["x2"] > 0), 0.25, 1.0)
    kept = np.random.default_rng(1).random(4000) < chance
    ours, scaled = (
        fit(data[kept], weights=unit / chance[kept], weight_type="sampling") for unit in (1, 100)
    )
    assert_allclose(ours.bse, scaled.bse, rtol=1e-6)
    assert (abs(ours.params - [1, 0.5, -1]) <= 3 * ours.bse).all()
    assert_allclose(ours.bootstrap(50).bse, ours.bse, rtol=0.35)


def test_a_threshold_ignores_later_events():
    data = peaked()
    censored = data.assign(status=data["status"] & (data["time"] <= 1.3))
    assert_allclose(fit(data, threshold=1.3).params, fit(censored).params, rtol=1e-6)


def test_it_beats_the_paper_on_its_design():
    def error(seed):
        model = build(cm.simulate.single_index(50, rng=seed))
        return abs(model.fit(method="likelihood", cov_type=None).params - 1).sum()

    assert np.mean([error(seed) for seed in range(12)]) < 0.15


def test_it_has_no_likelihood_to_compare(res):
    assert "likelihood" not in res._fit.traits
    with pytest.raises(UnsupportedError, match="no likelihood"):
        _ = res.aic
    with pytest.raises(cm.CureDataError, match="no likelihood to compare"):
        cm.compare(res)
    with pytest.raises(UnsupportedError, match="needs a likelihood"):
        res.model.fit(method="likelihood", penalty="firth")


@pytest.mark.parametrize("options", [{"n_indices": 2}, {"focus": "events"}, {"index_bandwidth": 1}])
def test_what_it_cannot_do_is_refused_and_the_remedy_works(options):
    model = build(peaked(), **options)
    with pytest.raises(UnsupportedError, match="use method='least_squares'"):
        model.fit(method="likelihood")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The first term")
        assert model.fit(method="least_squares", cov_type=None).converged


def test_three_statuses_are_refused():
    data = peaked().assign(code=np.arange(300) % 3)
    model = cm.SingleIndexCure.from_formula(f"Surv(time, code, type='mixed') ~ {TERMS}", data)
    with pytest.raises(UnsupportedError, match="three statuses"):
        model.fit(method="likelihood")


def test_a_saved_fit_has_the_same_errors_and_refits(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.bootstrap(3).replicates, res.bootstrap(3).replicates, rtol=1e-5)
    assert_allclose(*(each.get_prediction(peaked(3)).summary_frame() for each in (loaded, res)))


def test_tests_influence_and_pooling_work(res):
    assert res.index_test(49).pvalue > 0.02
    assert 0 < res.fit_test(nrep=3).pvalue <= 1
    assert np.isfinite(res.get_influence().summary_frame()).all(axis=None)
    other = fit(peaked().assign(x3=lambda rows: rows["x3"].round(1)))
    assert_allclose(cm.pool([res, other]).params, (res.params + other.params) / 2)


def test_one_term_is_its_own_index():
    res = fit(peaked(), "x1")
    assert res.params.tolist() == [1] and res.bootstrap(2).bse.tolist() == [0]


def test_noise_warns():
    data = peaked().assign(**peaked(seed=1)[["time", "status"]])
    with pytest.warns(cm.CureWarning) as caught:
        fit(data)
    assert any("signal is weak" in str(each.message) for each in caught)


def test_a_search_cut_short_warns():
    with pytest.warns(ConvergenceWarning):
        assert not build(peaked()).fit(method="likelihood", maxiter=0).converged


@pytest.mark.slow
def test_it_is_the_remedy_for_too_many_rows():
    model = build(peaked(50_001))
    with pytest.raises(cm.CureDataError, match=r"fit\(method='likelihood'\)"):
        model.fit()
    assert_allclose(model.fit(method="likelihood").params, [1, 0.5, -1], atol=0.04)
