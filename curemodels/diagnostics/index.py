"""The test of the index assumption (Li and Patilea 2015, (IV.6))."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from curemodels._errors import UnsupportedError, check_count
from curemodels._progress import watch
from curemodels.diagnostics.result import Finding, resampling_pvalue, warn_unless_converged
from curemodels.estimation.core import Array, quiet
from curemodels.estimation.kernel.gaussian import (
    MOST_PAIRED_ROWS,
    gaussian_matrix,
    gaussian_smoother,
)
from curemodels.estimation.kernel.index_criteria import IndexCriteria
from curemodels.estimation.kernel.single_index import SingleIndex
from curemodels.inference.fit import Fit


class _Statistic:
    """(IV.6) as a function of the outcome features.

    As printed, its null law is far from normal: smoothing bias pushes it up, and estimating the
    index pulls it down. Both are projected out here, so that a wild bootstrap can calibrate it.
    """

    def __init__(self, criteria: IndexCriteria, basis: Array) -> None:
        self.criteria, self.ones = criteria, np.ones((len(criteria.weights), 1))
        index = basis.T @ criteria.white / criteria.bandwidth
        across = linalg.null_space(basis.T).T @ criteria.white
        self.smooth, narrow = gaussian_smoother(index), gaussian_smoother(2 * index)
        self.centre = narrow(criteria.features[:, :-1]) / narrow(self.ones)

        # The paper's G times phi, less whatever is a smooth function of the index.
        self.pairs = gaussian_matrix(np.vstack([index / 4, across / 1.5]))
        density = self.smooth(self.ones)
        for _ in range(2):
            self.pairs = (self.pairs - self.smooth(self.pairs / density)).T
        np.fill_diagonal(self.pairs, 0.0)

        tilted = (index + 1e-4 * np.outer(a, b) for a in np.eye(len(index)) for b in across)
        tilts = np.array([self._moments(gaussian_smoother(t), self.centre) for t in tilted])
        tilts -= self._moments(self.smooth, self.centre)
        seen = (tilts + self.pairs @ tilts).reshape(len(tilts), -1)
        self.tilts = tilts.reshape(len(tilts), -1)
        self.regression = np.linalg.pinv(seen @ self.tilts.T) @ seen

    def _moments(self, smooth: Callable[[Array], Array], values: Array) -> Array:
        density = self.criteria.sums(smooth, self.ones)
        return density * values - self.criteria.sums(smooth, values)

    def __call__(self, values: Array) -> float:
        moments = self._moments(self.smooth, values)
        moments -= (self.regression @ moments.ravel() @ self.tilts).reshape(moments.shape)
        products = moments @ moments.T
        products *= self.pairs
        return float(products.sum() / np.sqrt(2 * np.vdot(products, products) + 1e-300))


@quiet
def index_test(fit: Fit, nrep: int, rng: Any) -> Finding:
    """Compare the studentised statistic with its wild bootstrap draws."""
    fit.require("index_test")
    check_count("nrep", nrep, 2)
    warn_unless_converged(fit)
    sample, estimator = fit.rows, fit.estimator
    assert isinstance(estimator, SingleIndex)
    if len(sample) > MOST_PAIRED_ROWS:
        raise UnsupportedError(
            f"index_test takes at most {MOST_PAIRED_ROWS:,} rows. Use fit_test()."
        )
    if (sample.weights != 1).any():
        raise UnsupportedError(
            "index_test compares pairs of separate subjects, so it takes no weights. With whole "
            "frequency weights use fit_test(); with others, plot_residuals()."
        )
    criteria = estimator.criteria(sample)
    basis = estimator.basis(criteria, fit.estimate.params)
    count = basis.shape[1]
    if len(basis) == count:
        raise UnsupportedError("With as many indices as terms, the model assumes nothing to test.")
    statistic, features = _Statistic(criteria, basis), criteria.features[:, :-1]
    generator, centre = np.random.default_rng(rng), statistic.centre
    signs = (generator.choice([-1.0, 1.0], size=(len(sample), 1)) for _ in range(nrep))
    draws = (centre + sign * (features - centre) for sign in watch(signs, "index_test", nrep))
    simulated = np.array([statistic(draw) for draw in draws])
    observed = statistic(features)
    pvalue = float(resampling_pvalue(observed, simulated))
    hypothesis = f"the covariates act through {count} {'index' if count == 1 else 'indices'} alone"
    return Finding(observed, pvalue, hypothesis, f"{nrep} wild bootstrap draws")
