"""The kernel mixture's coefficients without the bias of smoothing, and their jackknife errors.

Let G(g) be the regression fitted to the chances p(x'g) after the kernel has smoothed them. Then
G(g) - g is what smoothing does to a true g, so the estimate g is corrected to

    2 g - G(g),  with covariance  (2 I - G') V (2 I - G')',

where G' is the Jacobian of G, of shape (p, p). V is the jackknife's covariance of g. It leaves each
subject out of every plateau in turn, and the regression follows by one Newton step. A derivative in
the weights would not do: a plateau often rests on a few subjects, and is far from linear in them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array
from curemodels.estimation.core.covariance import normal_error
from curemodels.estimation.kernel.beran import Beran

_FEW_STAYING = 10  # with more subjects than this left at risk, one of them acts almost linearly


@dataclass(frozen=True)
class Correction:
    """Where the intervals of the standardised coefficients are centred, and its covariance."""

    params: Array
    covariance: Array


@dataclass(frozen=True)
class Undersmoothing:
    """A narrower kernel than the estimate's, whose limits for a plateau have less bias."""

    bandwidth: Array


def jackknife_plateau(beran: Beran) -> Array:
    """What each plateau loses without one subject, per unit of case weight; shape (points, n).

    At an event time with events of weight D, after which a weight s stays at risk, the curve falls
    by the factor s / (s + D). A subject of weight d who leaves takes d from D at its own event, and
    from s at all earlier times. Where s is large, that multiplies the factor by nearly
    exp(-d (1 / s - 1 / (s + D))), which one running sum gives for all subjects.
    """
    sample, events, count = beran.sample, beran.events, len(beran.kernel)
    influence = np.zeros((count, len(sample)))
    if not len(events):
        return influence
    one_subject = (sample.weights / np.maximum(sample.counts, 1))[beran.rows]
    leaving = beran.kernel * one_subject  # d, of shape (points, near rows)
    _, first, time_of = np.unique(beran.times, return_index=True, return_inverse=True)
    last = np.append(first[1:], len(events)) - 1
    staying = beran.staying[:, last]  # s, of shape (points, event times)
    failing = np.add.reduceat(beran.weights[:, events], first, axis=1)  # D
    factors = _share(staying, failing)
    after = events[last] + 1  # the first row that stays on after each time

    matters = (failing > 0) & (staying > 0)
    is_few = matters & (staying < (_FEW_STAYING + 1e-6) * leaving.max(axis=1, keepdims=True))
    rates = np.zeros((count, len(beran.rows) + 1))
    linear = np.divide(1 - factors, staying, out=np.zeros_like(staying), where=matters & ~is_few)
    rates[:, after] = linear
    without = np.exp(-leaving * np.cumsum(rates[:, :-1], axis=1))
    for k in np.flatnonzero(is_few.any(axis=0)):
        points, later = np.flatnonzero(is_few[:, k]), slice(after[k], None)
        left = _less(staying[points, k, None], leaving[points, later])
        factor = left / (left + failing[points, k, None])
        without[points, later] *= factor / factors[points, k, None]

    # The product of the other times' factors needs no division, since a plateau may be zero.
    ones = np.ones((count, 1))
    earlier = np.cumprod(np.hstack([ones, factors]), axis=1)
    remaining = np.cumprod(np.hstack([ones, factors[:, :0:-1]]), axis=1)[:, ::-1]
    plateau, others = earlier[:, -1:], earlier[:, :-1] * remaining
    own = _share(staying[:, time_of], _less(failing[:, time_of], leaving[:, events]))
    of_events = without[:, events] * own * others[:, time_of]
    without *= plateau
    without[:, events] = of_events
    influence[:, beran.rows] = (plateau - without) / one_subject
    return influence


def _less(total: Array, part: Array) -> Array:
    """A sum without one of its terms, with no rounding left over if that was the only one."""
    rest = total - part
    return np.where(rest > 1e-12 * total, rest, 0.0)


def _share(staying: Array, failing: Array) -> Array:
    total = staying + failing
    return np.divide(staying, total, out=np.ones_like(total), where=total > 0)


@dataclass(frozen=True)
class CureErrors:
    """The variances of whatever depends on the incidence alone, from a covariance (p, p)."""

    params: Array

    def variance(self, curves: Any, form: Any) -> Array:
        """Of each subject's quantity, with shape (subjects, columns)."""
        return np.square(form.on_cure) * self.total_variance(curves.cure_slope().T)[:, None]

    def total(self, curves: Any, forms: Any, weights: Array) -> Array:
        """The slopes of a weighted sum over subjects, with shape (p, columns)."""
        slope = curves.cure_slope().T * weights
        return np.hstack([slope @ form.on_cure for form in forms])

    def total_variance(self, totals: Array) -> Array:
        """Of each column of such slopes."""
        return np.asarray((totals * (self.params @ totals)).sum(axis=0))

    def draw(self, estimator: Any, estimate: Any, rng: np.random.Generator) -> Any:
        """The estimate with normal coefficients."""
        return replace(estimate, params=estimate.params + normal_error(self.params, rng))
