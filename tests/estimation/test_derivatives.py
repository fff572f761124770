import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from curemodels.estimation.additive.equations import Misfit
from curemodels.estimation.core import links
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.jet import Jet
from curemodels.estimation.parametric.special import log_gamma_tail
from curemodels.estimation.stepwise import pseudo
from tests import common

LIKELIHOODS = [
    *(("CoxMixtureCure", None, {"link": link}) for link in ("logit", "probit", "cloglog")),
    ("CoxMixtureCure", None, {"zero_tail": False}),
    *(
        ("PromotionTimeCure", terms, {"link": link})
        for terms in (None, "rx + age")
        for link in ("exp", "softplus")
    ),
    *(
        ("ParametricCure", None, {"dist": dist, "kind": kind})
        for dist in distributions.DISTRIBUTIONS
        for kind in ("mixture", "promotion")
    ),
]


@pytest.mark.filterwarnings("ignore:The Gompertz shape is negative")
@pytest.mark.parametrize(("kind", "terms", "options"), LIKELIHOODS, ids=str)
def test_loglike_score_and_hessian_agree(small, kind, terms, options):
    model = common.build(kind, small, terms, weights=1 + small["sex"], **options)
    res = model.fit()
    se = res.bse.to_numpy()
    point = res.params.to_numpy() + 0.3 * se * np.cos(np.arange(len(se)))
    assert_allclose(model.loglike(res.params), res.llf, rtol=1e-12)
    assert_allclose(model.score(res.params) * se, 0, atol=1e-4)
    assert_allclose(
        model.score(point) * se, common.derivative(model.loglike, point, 1e-4 * se) * se, atol=1e-4
    )
    scale = np.outer(se, se)
    assert_allclose(
        model.hessian(point) * scale,
        common.derivative(model.score, point, 1e-4 * se) * scale,
        atol=1e-4,
        rtol=1e-4,
    )
    if terms is None or options["link"] == "exp":  # otherwise the errors are the information bound
        assert_allclose(
            np.linalg.inv(model.information(res.params) * scale),
            res.cov_params() / scale,
            atol=1e-5,
        )


def test_pseudo_gradient():
    res = common.fitted("CoxMixtureCure")._fit

    def criterion(params):
        with np.errstate(all="ignore"):
            return pseudo._Pseudo(res.sample, links.PROBABILITY_LINKS["probit"], params).criterion()

    point = res.estimate.params
    assert_allclose(
        criterion(point)[1],
        common.derivative(lambda p: criterion(p)[0], point, 1e-5),
        rtol=1e-4,
        atol=1e-4,
    )


def test_additive_jacobian():
    res = common.fitted("AdditiveMixtureCure")._fit
    misfit = Misfit(res.sample, res.estimator.unit, np.exp(-res.estimate.nuisance))
    misfit.solve(res.estimate.params)

    def equations(params):
        misfit.solve(params)
        return misfit.solve(params).row_scores.sum(axis=1)

    numeric = common.derivative(equations, res.estimate.params, 1e-5).T
    assert_allclose(misfit.solve(res.estimate.params).jacobian, numeric, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("method", ["moments", "least_squares"])
@pytest.mark.parametrize("count", [1, 2])
def test_index_gradients(method, count):
    res = common.fitted("SingleIndexCure")._fit
    criteria, rng = res.estimator.criteria(res.sample), np.random.default_rng(0)
    basis, outer = rng.normal(size=(3, count)), rng.exponential(size=len(res.sample))
    numeric = common.derivative(
        lambda b: criteria.evaluate(method, b.reshape(3, count), outer)[0], basis.ravel(), 1e-5
    )
    assert_allclose(criteria.evaluate(method, basis, outer)[1].ravel(), numeric, atol=1e-6)


FAMILIES = [
    ("exponential", [], stats.expon(scale=2)),
    ("weibull", [np.log(1.5)], stats.weibull_min(1.5, scale=2)),
    ("lognormal", [np.log(0.7)], stats.lognorm(0.7, scale=2)),
    ("loglogistic", [np.log(3)], stats.fisk(3, scale=2)),
    ("gamma", [np.log(2.5)], stats.gamma(2.5, scale=2)),
    ("gompertz", [0.4], stats.gompertz(2 / 0.4, scale=1 / 0.4)),
    ("gompertz", [0.0], stats.expon(scale=0.5)),
    ("gengamma", [np.log(0.7), 0.0], stats.lognorm(0.7, scale=2)),
    *(
        (
            "gengamma",
            [np.log(0.7), q],
            stats.gengamma(q**-2, q / 0.7, scale=2 * (q * q) ** (0.7 / q)),
        )
        for q in (1.3, 0.15, -0.6)
    ),
]


@pytest.mark.parametrize(("family", "shapes", "expected"), FAMILIES)
def test_families_are_scipys(family, shapes, expected):
    dist, time = distributions.DISTRIBUTIONS[family], np.array([0.2, 1.0, 2.5, 6.0])
    point = np.array([np.log(2), *shapes])
    for method in ("logsf", "logpdf"):

        def jet(values, method=method):
            return getattr(dist, method)(time, *Jet.variables([np.full(4, values[0]), *values[1:]]))

        assert_allclose(
            getattr(dist, method)(time, *point),
            getattr(expected, method)(time),
            rtol=1e-8,
            atol=1e-12,
        )
        assert_allclose(
            jet(point).gradient,
            common.derivative(lambda p: jet(p).value, point, 1e-4),
            rtol=1e-5,
            atol=1e-6,
        )
        assert_allclose(
            jet(point).hessian,
            common.derivative(lambda p: jet(p).gradient, point, 3e-4),
            rtol=1e-3,
            atol=1e-3,
        )


def test_gamma_tails_do_not_underflow():
    with np.errstate(all="ignore"):
        x = np.array([5.0, 900.0, 1e6])
        assert_allclose(log_gamma_tail(np.array(2.0), np.log(x), True), np.log1p(x) - x, rtol=1e-8)
        assert_allclose(
            log_gamma_tail(np.array(3.0), np.array([-900.0]), False), -2700 - special.gammaln(4)
        )
