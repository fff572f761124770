"""Reasons to distrust a kernel model."""

import numpy as np
import pandas as pd

from curemodels._errors import Doubt, doubted
from curemodels.diagnostics.doubts.delay import rounded_down
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.numerics import weighted_quantiles
from curemodels.estimation.core.plateau import short_follow_up
from curemodels.estimation.kernel.index_likelihood import LikelihoodIndex
from curemodels.estimation.kernel.single_index import SingleIndex
from curemodels.formula.dataset import CleanData
from curemodels.formula.groups import shown
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units

_FAR = 5.0  # how many standard errors away an index is probed
_WIDEST = np.pi / 6  # beyond this angle any criterion levels off, and the errors are wide anyway
_FAINT = 0.001  # a p-value; the search over directions makes chance look stronger than it is


@quiet
def flat_index(estimator: SingleIndex, fit: Fit) -> list[str]:
    """The coefficients along which an index fits about as well far outside its Wald region.

    A weak signal leaves the criterion rough, and the errors then measure one narrow dip. If they
    are right, then k errors away the criterion has risen by k / 2 times the standard error of that
    rise. A coefficient is named if the rise is under half of that, on either side.
    """
    rows, params, method = fit.rows, fit.estimate.params, fit.estimate.search.method
    criteria, units = estimator.criteria(rows), independent_units(rows, fit.groups)
    basis, covariance = estimator.basis(criteria, params), fit.standardised_covariance()

    def white(coefficients: Array) -> Array:
        return np.linalg.solve(criteria.whitening.T, estimator.directions(coefficients))

    def height(at: Array) -> tuple[float, Array]:
        value = criteria.evaluate(method, at, rows.weights, False)[0]
        return value, criteria.on_weights(method, at)

    def is_flat(at: Array) -> bool:
        value, influence = height(at)
        change = influence - own
        noise = np.linalg.norm(units @ (change - np.average(change, weights=rows.weights)))
        return bool(value - lowest < _FAR / 4 * noise)

    (lowest, own), found = height(basis), []
    for j in np.flatnonzero(np.diag(covariance) > 0):
        # The index turns by an angle, since a ratio to the first term is far from linear in it.
        step = white(_FAR * covariance[j] / np.sqrt(covariance[j, j]))
        step = step @ np.linalg.inv(basis.T @ white(params))
        across, angles, turn = np.linalg.svd(step - basis @ (basis.T @ step), full_matrices=False)
        tilt = (across * np.tan(angles)) @ turn
        if angles[0] < _WIDEST and (is_flat(basis + tilt) or is_flat(basis - tilt)):
            found.append(fit.names[j])
    return found


@quiet
def faint_link(fit: Fit) -> list[Doubt]:
    """A warning if an index by likelihood may be chance, since a flat link has no direction."""
    assert isinstance(fit.estimator, LikelihoodIndex)
    if len(fit.estimate.params) == 1 or not fit.has_errors:
        return []
    if fit.estimator.signal_pvalue(fit.rows, fit.estimate.params) < _FAINT:
        return []
    return doubted(
        "weak signal",
        "The signal is weak: the index predicts the events little better than the best of chance "
        "directions would, so the errors may be far too small. Drop the weakest terms, or use "
        "CoxMixtureCure.",
    )


def _neighbourhoods(dataset: CleanData) -> dict[tuple[str, ...], Array]:
    """By covariates, a code for each row: its level, its tenth of the rows, or its cell."""
    found: dict[tuple[str, ...], Array] = {}
    size = len(dataset)
    for name, column in dataset.columns.items():
        codes = pd.factorize(column, sort=True, use_na_sentinel=False)[0]
        if not dataset.is_factor(name) and codes.max() >= 10:
            shares = np.linspace(0, 1, np.clip(size // 30, 2, 10) + 1)[1:-1]
            codes = np.searchsorted(weighted_quantiles(codes, dataset.weights, shares), codes)
        found[(name,)] = codes
    factors = tuple(name for name in dataset.columns if dataset.is_factor(name))
    if len(factors) > 1:
        cells = np.unique([found[(name,)] for name in factors], axis=1, return_inverse=True)[1]
        found[factors] = cells.ravel()
    return {names: codes for names, codes in found.items() if codes.max() < 200}


def unequal_follow_up(dataset: CleanData, sample: Sample) -> list[Doubt]:
    """A warning if a covariate predicts shorter follow-up, which a kernel model takes for cure."""
    found = [
        (short[1], len(names), short[2], names, codes == short[0])
        for names, codes in _neighbourhoods(dataset).items()
        if (short := short_follow_up(sample, codes[sample.order]))
    ]
    if not found:
        return []
    end = min(item[0] for item in found)
    _, _, missed, names, rows = min(found, key=lambda item: (item[1], item[0]))
    ranges = {name: dataset.columns[name][rows].sort_values().iloc[[0, -1]] for name in names}
    where = " and ".join(
        f"{name} is {' to '.join(dict.fromkeys(map(shown, ends)))}" for name, ends in ranges.items()
    )
    return doubted(
        "unequal follow-up",
        f"Follow-up is shorter where {where}: {missed:.0%} of all events come after it ends. A "
        "kernel model reads cure where each curve ends, so it finds too many cured there. Compare "
        f"everyone at one time with threshold={rounded_down(end, 3):.3g}, or use "
        "CoxMixtureCure.",
    )
