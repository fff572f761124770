"""A penalty after Firth (1993), which keeps the coefficients finite under separation.

For the incidence it is ½ log det(X' diag(w p (1 - p)) X), with p the chance of being uncured. For
the latency it is ½ log det of the covariance of z over the rows, under the weights w exp(z'β).
Both fall without bound as a coefficient grows, and neither involves the baseline.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Derivatives, Link
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample

_SPARSE = 8  # pairs are kept if they are this much fewer than p², and no more than this times p


class _Determinant:
    """Half the log determinant of some columns' products, under weights that change.

    A factor's columns are mostly at one value, and a multiple of the intercept can be taken off
    without changing the determinant. Few pairs of columns then have a product in any one row.
    """

    def __init__(self, columns: Array, design: Array, weights: Array) -> None:
        self.columns, self.design, self.weights, self.pairs = columns, design, weights, None
        if (size := len(columns)) <= _SPARSE:
            return
        usual = np.append(0.0, np.median(columns[1:], axis=1)) * (columns[0] == 1).all()
        shifted = columns - usual[:, None]
        if np.mean(np.count_nonzero(shifted, axis=0) ** 2) <= size * min(size / _SPARSE, _SPARSE):
            kept, self.upper = sparse.csr_array(shifted), np.triu_indices(size)
            pairs = [kept[j:] @ sparse.diags(column) for j, column in enumerate(shifted)]
            self.pairs = sparse.csr_array(sparse.vstack(pairs))  # a row for each entry of ``upper``

    def _products(self, weights: Array) -> Array:
        if self.pairs is None:
            return np.asarray((self.columns * weights) @ self.columns.T)
        found = np.empty((len(self.columns),) * 2)
        found[self.upper] = found.T[self.upper] = self.pairs @ weights
        return found

    def expand(self, log: Derivatives, curved: bool) -> Expansion:
        """Under ``weights * exp(log)``, where ``log`` is a function of the design's predictor.

        Unless ``curved``, the information is left at zero: each row of it costs half a gradient.
        """
        design, top, block = self.design, np.max(log.value), np.zeros((len(self.design),) * 2)
        weights = self.weights * np.exp(log.value - top)
        try:
            factor = linalg.cholesky(self._products(weights), lower=True)
        except (linalg.LinAlgError, ValueError):
            return Expansion(-np.inf, np.zeros(len(design)), block)
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        if self.pairs is None:
            leverage = weights * np.square(root @ self.columns).sum(axis=0)
        else:
            counted = root.T @ root * (2 - np.eye(len(root)))
            leverage = weights * (counted[self.upper] @ self.pairs)
        if curved:
            moves = design * (weights * log.slope)
            changes = np.array([(root @ self._products(move) @ root.T).ravel() for move in moves])
            direct = (design * (leverage * (log.curvature + log.slope**2))) @ design.T
            block = (changes @ changes.T - direct) / 2
        value = np.log(np.diag(factor)).sum() + len(factor) * top / 2
        return Expansion(float(value), design @ (log.slope * leverage) / 2, block)


def promotion_logs(link: Link) -> Callable[[Array], tuple[Derivatives, Derivatives]]:
    """The logarithms of the chances of being uncured and cured, if ``link`` gives a rate."""

    def logs(predictor: Array) -> tuple[Derivatives, Derivatives]:
        rate = link.smooth(predictor)
        odds = 1 / np.expm1(rate.value)
        curvature = rate.curvature * odds - rate.slope**2 * odds * (1 + odds)
        uncured = Derivatives(np.log(-np.expm1(-rate.value)), rate.slope * odds, curvature)
        return uncured, Derivatives(-rate.value, -rate.slope, -rate.curvature)

    return logs


class Firth:
    """The penalty on the incidence and latency coefficients.

    ``sign`` is -1 where a positive latency coefficient means less risk.
    """

    def __init__(
        self,
        sample: Sample,
        logs: Callable[[Array], tuple[Derivatives, Derivatives]],
        sign: float = 1.0,
    ) -> None:
        self.sample, self.logs = sample, logs
        x, z, weights = np.asarray(sample.x), np.asarray(sample.z), sample.weights
        if sample.paths is not None:  # the earlier episodes count too
            changes = sample.covariates.changes()
            z = np.hstack([z, changes.covariates.z[:, changes.sign > 0]])
            weights = np.append(weights, weights[changes.owner[changes.sign > 0]])
        self.first = int(len(z) > 0 and (z[0] == 1).all())  # an intercept has no penalty
        z = np.vstack([np.ones(z.shape[1]), sign * z[self.first :]])
        self.incidence = _Determinant(x, x, sample.weights)
        self.latency, self.total = (_Determinant(own, z[1:], weights) for own in (z, z[:1]))

    def __call__(self, point: Array, curved: bool = True) -> Expansion:
        sample, z = self.sample, self.latency.design
        incidence, latency = sample.incidence, sample.latency
        size, parts = latency.place.stop, []
        if incidence.size:
            logs = self.logs(incidence.predictor(point))
            variance = Derivatives(*map(np.add, *logs))  # log p(1 - p)
            parts.append((incidence.place, 1.0, self.incidence.expand(variance, curved)))
        if len(z):  # a covariance is the products with a constant, over a power of the total
            place = slice(latency.place.start + self.first, size)
            risk = Derivatives(point[place] @ z, np.ones(1), np.zeros(1))
            parts.append((place, 1.0, self.latency.expand(risk, curved)))
            parts.append((place, -1.0 - len(z), self.total.expand(risk, curved)))
        total = Expansion.zero(size)
        for place, factor, part in parts:
            total.value += factor * part.value
            total.gradient[place] += factor * part.gradient
            total.block[place, place] += factor * part.block
        return total
