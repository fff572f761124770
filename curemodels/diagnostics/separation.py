"""A mixture whose chance of cure has become a step, although its likelihood has a maximum."""

import numpy as np

from curemodels.estimation.numerics import subject_count
from curemodels.inference.fitted import Fitted
from curemodels.inference.quantities import Cure

_CERTAIN = 1e-6  # a chance this near to 0 or 1
_FEWEST = 5.0  # the binomial information of twenty subjects with even chances


def near_separation(fitted: Fitted) -> list[str]:
    """A warning if many subjects' fates are taken as certain, and few are left to set the slope.

    The likelihood is then far from quadratic, so Wald intervals mislead. A steep effect in a
    large study leaves many subjects in between, and passes.
    """
    if not fitted.estimator.is_mixture or fitted.estimate.problem:
        return []
    rows = fitted.rows
    cure = fitted.predict(rows.covariates, Cure(np.zeros(1)))[:, 0]
    variance = cure * (1 - cure)
    certain = np.average(variance < _CERTAIN, weights=rows.weights)
    information = np.average(variance, weights=rows.weights) * subject_count(rows.weights)
    if certain < 0.1 or information >= _FEWEST or np.ptp(cure) < 0.5:
        return []
    return [
        f"Near separation: the fitted chance of cure is all but 0 or 1 for {certain:.0%} of the "
        "subjects, and few lie in between. The incidence coefficients, cure and their intervals "
        "cannot be trusted; use fewer or coarser incidence terms."
    ]
