"""Robust and cluster covariances from influence functions."""

from functools import cached_property

import numpy as np
from scipy import sparse

from curemodels._progress import watch
from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.covariance import Gradient, Linearisation, normal_error, variances
from curemodels.estimation.core.numerics import BLOCK_CELLS


def independent_units(sample: Sample, groups: Array | None) -> sparse.csr_array:
    """The matrix that sums the rows' influences into independent units.

    A row with frequency weight w stands for w subjects: independent ones, or all in its cluster.
    """
    rows = np.arange(len(sample))
    if groups is None:
        return sparse.csr_array((np.sqrt(sample.squares), (rows, rows)))
    return sparse.csr_array((sample.weights, (groups, rows)))


class Sandwich:
    """The covariance of coefficients and baseline, from sums over independent units, or solves.

    ``root`` is R, where R' R is the penalty of any shrunk terms. Its rows count as further units,
    which makes the covariance V (M + R' R) V. That allows for the bias of shrinking as the model's
    own V does, and equals V where the scores' variance M is the information.
    """

    def __init__(
        self, linearisation: Linearisation, units: sparse.csr_array, root: Array | None = None
    ) -> None:
        self.linearisation, self.units = linearisation, units
        self.size = linearisation.size
        self.root = np.empty((0, self.size)) if root is None else root
        self.steps = linearisation.scores.shape[1] - self.size
        self._block = max(8, 4 * BLOCK_CELLS // units.shape[1])
        self._known: tuple[Array, Array] | None = None

    @cached_property
    def params(self) -> Array:
        """The covariance of the coefficients."""
        if self.size <= self._block and not self.linearisation.is_inverse:  # one solve will do
            influence = self._influence(np.eye(self.size + self.steps, self.size))
            return influence.T @ influence
        found = self._among(np.arange(self.size))
        return (found + found.T) / 2

    def _among(self, entries: Array) -> Array:
        """The covariance of some of the coefficients and steps, a few columns at a time."""
        found = np.empty((len(entries), len(entries)))
        for part in watch(chunks(len(entries), self._block), "errors"):
            basis = np.arange(self.size + self.steps)[:, None] == entries[part]
            found[:, part] = self._times(basis.astype(float))[entries]
        return found

    def _times(self, gradients: Array) -> Array:
        """The covariance times some columns."""
        if self.linearisation.is_inverse:
            return self.linearisation.solve(gradients)
        return self._response(self._influence(gradients))

    def _variances(self, gradients: Array) -> Array:
        if self.linearisation.is_inverse:
            return np.asarray(np.einsum("km,km->m", gradients, self._times(gradients)))
        influence = self._influence(gradients)
        return np.asarray(np.einsum("nm,nm->m", influence, influence))

    def _influence(self, gradients: Array) -> Array:
        found = np.asarray(self.units @ self.linearisation.influence(gradients))
        if not len(self.root):
            return found
        solved = self.linearisation.solve_transposed(gradients)
        return np.vstack([found, self.root @ solved[: self.size]])

    def _response(self, changes: Array) -> Array:
        """How everything moves with changes in the weights of the units, and then of R's rows."""
        of_units, of_root = np.split(changes, [self.units.shape[0]])
        found = self.linearisation.response(self.units.T @ of_units)
        if not len(self.root):
            return found
        pull = np.pad(self.root.T @ of_root, [(0, self.steps), (0, 0)])
        return found + self.linearisation.solve(pull)

    def draw(self, rng: np.random.Generator) -> Array:
        """A normal error of the coefficients and the baseline."""
        if not self.steps:
            return normal_error(self.params, rng)
        changes = rng.standard_normal((self.units.shape[0] + len(self.root), 1))
        error = self._response(changes)[:, 0]
        # With an inverse information, the scores serve for the baseline's own noise alone.
        if self.linearisation.is_inverse:
            gap = self._precision @ (normal_error(self.params, rng) - error[: self.size])
            error += self._times(np.pad(gap, (0, self.steps))[:, None])[:, 0]
        return error

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.pinv(self.params, 1e-13, hermitian=True)  # some may be fixed

    def _joint(self, knots: Array) -> tuple[Array, Array]:
        """The covariance of the coefficients and the baseline at ``knots``, or at more steps."""
        if self._known is None or not np.isin(knots, self._known[0]).all():
            entries = np.append(np.arange(self.size), self.size - 1 + knots[1:])
            self._known = knots, self._among(entries)
        return self._known

    def variance(self, gradient: Gradient) -> Array:
        """The delta-method variance of each quantity."""
        is_uncertain = (gradient.steps <= self.steps) & (gradient.baseline != 0)
        steps = np.where(is_uncertain, gradient.steps, 0)
        knots, count = np.union1d(0, steps), len(steps)
        if len(knots) == 1:
            return variances(gradient.params, self.params)
        variance = np.empty(count)
        if count <= 2 * len(knots) or len(knots) > 3000:
            for rows in watch(chunks(count, self._block), "errors"):
                variance[rows] = self._variances(gradient.dense(rows, steps, self.steps))
            return variance
        # Many quantities share few times, so their joint covariance serves all.
        knots, joint = self._joint(knots)
        steps = np.searchsorted(knots, steps)
        for rows in chunks(count, BLOCK_CELLS / len(joint)):
            dense = gradient.dense(rows, steps, len(knots) - 1)
            variance[rows] = (dense * (joint @ dense)).sum(axis=0)
        return variance
