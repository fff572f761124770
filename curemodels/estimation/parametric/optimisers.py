"""SciPy's general optimisers, for those who ask for one by name."""

import numpy as np
from scipy import optimize

from curemodels.estimation.core import Array, Settings
from curemodels.estimation.parametric.likelihood import Likelihood

# By their names in statsmodels.
SCIPY_METHODS = {
    "bfgs": "BFGS",
    "lbfgs": "L-BFGS-B",
    "cg": "CG",
    "ncg": "Newton-CG",
    "nm": "Nelder-Mead",
    "powell": "Powell",
}
_WITHOUT_GRADIENT = ("nm", "powell")
_IMPOSSIBLE = 1e10  # the loss where the likelihood is not finite; a search backs away from it


def search(likelihood: Likelihood, start: Array, settings: Settings, total: float) -> Array:
    """Where the optimiser ends. ``total`` is the sum of the weights, which scales the loss."""

    def loss(point: Array) -> tuple[float, Array]:
        found = likelihood.expand(point)
        if not found.is_finite:
            return _IMPOSSIBLE, np.zeros(len(point))
        return -found.value / total, -found.gradient / total

    has_gradient = settings.method not in _WITHOUT_GRADIENT
    found = optimize.minimize(
        loss if has_gradient else lambda point: loss(point)[0],
        start,
        jac=has_gradient or None,
        method=SCIPY_METHODS[settings.method],
        options={"maxiter": settings.maxiter},
    )
    return np.asarray(found.x)
