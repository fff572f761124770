"""Where a curve that is fitted to intervals falls, at times that the data do not show."""

from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Estimate, Estimator, Sample, quiet
from curemodels.estimation.stepwise.visits.innermost import innermost

_SUBJECTS = 200  # who stand for each stratum


class Undetermined(NamedTuple):
    """The intervals (left, right], and by how much their stratum's mean survival falls in each."""

    stratum: Array
    left: Array
    right: Array
    fall: Array


@quiet
def undetermined(estimator: Estimator, estimate: Estimate, sample: Sample) -> Undetermined:
    """The innermost intervals that have some width, and some fall."""
    left, right, strata = innermost(sample)
    fall = np.zeros(len(right))
    for code in np.unique(strata):
        rows, own = sample.covariates.strata == code, strata == code
        subjects = sample.covariates.take(rows)
        subjects, weights = subjects.representatives(sample.weights[rows], _SUBJECTS)
        survival = estimator.curves(estimate, subjects, sample).survival(right[None, own])
        fall[own] = -np.diff(np.average(survival, 0, weights), prepend=1.0)
    is_open = (left < right) & (fall > 0)
    return Undetermined(*(part[is_open] for part in (strata, left, right, fall)))
