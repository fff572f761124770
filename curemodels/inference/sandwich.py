"""Robust and cluster covariances from influence functions.

An exact variance takes a solve, which is a pass over the rows. Where many quantities read many steps
of the baseline, the error e of the coefficients and the steps is split in two instead:

    e = E(e | e at the coefficients and at some knots) + rest.

The first part's covariance is exact, from one solve for each knot (Nyström's method). The knots are
so close that the rest has a hundredth or so of a variance, and random probes measure it well enough.
A quantity that leans more on the rest, such as the hazard of a short stretch, is solved for exactly.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from curemodels._progress import watch
from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.covariance import Gradient, Linearisation, normal_error, variances
from curemodels.estimation.core.numerics import BLOCK_CELLS

MOST_EXACT_STEPS = 1000  # variances that read no more steps than this are all exact
_FEW_QUANTITIES = 100  # and so are those of this few quantities
_PROBES = 100  # which measure the rest's variance to about 14%
_MOST_REST = 0.03  # so with this share of a variance, they move an error by about 0.2%
_KNOT_GAP = 0.06  # the share of new variance between knots; the rest has up to a quarter of it
_MOST_KNOTS = 3000  # whose covariance is held whole


class _Root(NamedTuple):
    """F, where F F' is nearly the covariance. The last `_PROBES` columns are the rest's."""

    entries: Array  # the coefficients and steps that its rows stand for
    factor: Array  # in single precision, since it has hundreds of numbers for each step

    def variance(self, gradient: Gradient) -> tuple[Array, Array]:
        """Each quantity's variance, and whether that is too rough to use."""
        (count, size), width = gradient.params.shape, self.factor.shape[1]
        whole, rest, on_params = np.empty(count), np.empty(count), self.factor[:size].astype(float)
        for rows in chunks(count, BLOCK_CELLS / (width + gradient.steps.shape[1])):
            row, column = np.nonzero(gradient.steps[rows])
            steps, place = np.unique(gradient.steps[rows][row, column], return_inverse=True)
            terms = gradient.params[rows] @ on_params
            slopes = gradient.baseline[rows][row, column], (row, place)
            on_steps = self.factor[np.searchsorted(self.entries, size - 1 + steps)].astype(float)
            terms += sparse.csr_array(slopes, (len(terms), len(steps))) @ on_steps
            terms *= terms
            whole[rows], rest[rows] = terms.sum(axis=1), terms[:, -_PROBES:].sum(axis=1)
        return whole, rest > _MOST_REST * whole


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
        self._last_root: _Root | None = None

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
            found[:, part] = self._times(self._basis(entries[part]))[entries]
        return found

    def _basis(self, entries: Array) -> Array:
        return np.asarray(np.arange(self.size + self.steps)[:, None] == entries, dtype=float)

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

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """Random errors, as columns; and each step's own variance, as a share of its level's."""
        rng, count = np.random.default_rng(0), self.units.shape[0] + len(self.root)
        probes = np.empty((self.size + self.steps, _PROBES), dtype=np.float32)
        for part in chunks(_PROBES, self._block):
            signs = rng.integers(2, size=(part.stop - part.start, count)).T * 2.0 - 1
            probes[:, part] = self._response(signs) / np.sqrt(_PROBES)
        levels = probes[self.size :]
        jumps = np.diff(levels, axis=0, prepend=np.zeros_like(levels[:1]))
        own, whole = (np.einsum("km,km->k", each, each, dtype=float) for each in (jumps, levels))
        return probes, own / np.maximum(whole, 1e-100)

    def _root_for(self, steps: Array, count: int) -> _Root | None:
        """A root for the strata that have these steps; None if exact solves are cheaper."""
        probes, shares = self._probes
        stratum = np.cumsum(shares > 10)  # the variance collapses where another baseline starts
        used = np.flatnonzero(np.isin(stratum, stratum[steps - 1]))
        entries = np.append(np.arange(self.size), self.size + used)
        clock = np.cumsum(np.minimum(shares[used], 1.0)) // _KNOT_GAP
        knots = np.flatnonzero(np.append(np.ones(self.size), np.diff(clock, prepend=-1.0)))
        if not np.isfinite(clock[-1]) or len(knots) > min(max(count, len(steps)) / 2, _MOST_KNOTS):
            return None
        if self._last_root is not None and np.array_equal(self._last_root.entries, entries):
            return self._last_root
        self._last_root, width = None, len(knots)
        factor = np.empty((len(entries), width + _PROBES), dtype=np.float32)
        among = np.empty((width, width))
        for part in watch(chunks(width, self._block), "errors"):
            found = self._times(self._basis(entries[knots[part]]))[entries]
            factor[:, part], among[:, part] = found, found[knots]
        spread = np.sqrt(np.where(among.diagonal() > 0, among.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(among / spread / spread[:, None])
        # Few clusters or fixed values leave directions without variance, which are dropped.
        whiten = vectors / spread[:, None] / np.sqrt(np.where(values > 1e-7, values, np.inf))
        at_knots = whiten.T @ probes[entries[knots]]
        for rows in chunks(len(entries), BLOCK_CELLS / width):
            known = factor[rows, :width] @ whiten
            factor[rows] = np.hstack([known, probes[entries[rows]] - known @ at_knots])
        self._last_root = _Root(entries, factor)
        return self._last_root

    def variance(self, gradient: Gradient) -> Array:
        """The delta-method variance of each quantity."""
        is_uncertain = (gradient.steps <= self.steps) & (gradient.baseline != 0)
        gradient = gradient._replace(steps=np.where(is_uncertain, gradient.steps, 0))
        steps, count = np.setdiff1d(gradient.steps, 0), len(gradient.steps)
        is_large = len(steps) > MOST_EXACT_STEPS and count > _FEW_QUANTITIES
        if not is_large or (root := self._root_for(steps, count)) is None:
            return self._exact(gradient)
        variance, is_rough = root.variance(gradient)
        if is_rough.any():
            variance[is_rough] = self._exact(Gradient(*(part[is_rough] for part in gradient)))
        return variance

    def _exact(self, gradient: Gradient) -> Array:
        """Variances by a solve for each quantity, or for each step that they read."""
        steps = gradient.steps
        knots, count = np.union1d(0, steps), len(steps)
        if len(knots) == 1:
            return variances(gradient.params, self.params)
        variance = np.empty(count)
        if count <= 2 * len(knots) or len(knots) > _MOST_KNOTS:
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
