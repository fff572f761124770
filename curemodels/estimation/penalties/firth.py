"""A penalty after Firth (1993), which keeps the coefficients finite under separation.

For the incidence it is ½ log det(X' diag(w p (1 - p)) X), with p the chance of being uncured. For
the latency it is ½ log det of the covariance of z over the rows, under the weights w exp(z'β).
Both fall without bound as a coefficient grows, and neither involves the baseline.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Link, Smooth
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample


def _half_log_det(columns: Array, design: Array, weights: Array, log: Smooth) -> Expansion:
    """Half the log determinant of the columns' products under ``weights * exp(log)``.

    ``log`` is a function of the predictor that ``design`` gives.
    """
    top = np.max(log.value)
    scaled = columns * np.sqrt(weights * np.exp(log.value - top))
    try:
        factor = linalg.cholesky(scaled @ scaled.T, lower=True)
    except (linalg.LinAlgError, ValueError):
        return Expansion(-np.inf, np.zeros(len(design)), np.zeros((len(design),) * 2))
    whitened = np.linalg.inv(factor) @ scaled
    leverage, moves = np.einsum("pn,pn->n", whitened, whitened), design * log.slope
    changes = np.array([(whitened * move) @ whitened.T for move in moves]).reshape(len(design), -1)
    direct = (design * (leverage * (log.curvature + log.slope**2))) @ design.T
    value = np.log(np.diag(factor)).sum() + len(factor) * top / 2
    return Expansion(float(value), moves @ leverage / 2, (changes @ changes.T - direct) / 2)


def promotion_logs(link: Link) -> Callable[[Array], tuple[Smooth, Smooth]]:
    """The logarithms of the chances of being uncured and cured, if ``link`` gives a rate."""

    def logs(predictor: Array) -> tuple[Smooth, Smooth]:
        rate = link.smooth(predictor)
        odds = 1 / np.expm1(rate.value)
        curvature = rate.curvature * odds - rate.slope**2 * odds * (1 + odds)
        uncured = Smooth(np.log(-np.expm1(-rate.value)), rate.slope * odds, curvature)
        return uncured, Smooth(-rate.value, -rate.slope, -rate.curvature)

    return logs


class Firth:
    """The penalty on the incidence and latency coefficients.

    ``sign`` is -1 where a positive latency coefficient means less risk.
    """

    def __init__(
        self, sample: Sample, logs: Callable[[Array], tuple[Smooth, Smooth]], sign: float = 1.0
    ) -> None:
        self.sample, self.logs, self.x = sample, logs, np.asarray(sample.x)
        z, self.weights = np.asarray(sample.z), sample.weights
        if sample.paths is not None:  # the earlier episodes count too
            changes = sample.covariates.changes()
            z = np.hstack([z, changes.covariates.z[:, changes.sign > 0]])
            self.weights = np.append(self.weights, self.weights[changes.owner[changes.sign > 0]])
        self.first = int(len(z) > 0 and (z[0] == 1).all())  # an intercept has no penalty
        self.z = np.vstack([np.ones(z.shape[1]), sign * z[self.first :]])

    def __call__(self, point: Array) -> Expansion:
        sample, z = self.sample, self.z[1:]
        incidence, latency = sample.incidence, sample.latency
        size, parts = latency.place.stop, []
        if incidence.size:
            variance = Smooth(*map(np.add, *self.logs(incidence.predictor(point))))  # log p(1 - p)
            part = _half_log_det(self.x, self.x, sample.weights, variance)
            parts.append((incidence.place, 1.0, part))
        if len(z):  # a covariance is the products with a constant, over a power of the total
            place = slice(latency.place.start + self.first, size)
            risk = Smooth(point[place] @ z, np.ones(1), np.zeros(1))
            parts.append((place, 1.0, _half_log_det(self.z, z, self.weights, risk)))
            parts.append((place, -len(self.z), _half_log_det(self.z[:1], z, self.weights, risk)))
        total = Expansion(0.0, np.zeros(size), np.zeros((size, size)))
        for place, factor, part in parts:
            total.value += factor * part.value
            total.gradient[place] += factor * part.gradient
            total.block[place, place] += factor * part.block
        return total
