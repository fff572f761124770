"""Robust and cluster covariances from influence functions.

An exact variance takes a solve, which is a pass over the rows. Where many quantities read many
steps of the baseline, the error e of the coefficients and the steps is split in two instead:

    e = E(e | e at the coefficients and at some knots) + rest.

The first part's covariance is exact, from one solve for each knot (Nyström's method). The knots are
so close that the rest has a hundredth or so of a variance, and random probes measure it well
enough. A quantity that leans more on the rest, such as the hazard of a short stretch, gets closer
knots, and failing that its own solve.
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
_PROBES = 160  # which measure the rest's variance to about 11%
_MOST_REST = 0.03  # so with this share of a variance, they move an error by about 0.2%
_KNOT_GAPS = 0.06, 0.015  # shares of new variance between knots; the rest has up to a quarter
_NEGLIGIBLE = 0.003  # a share of a variance that the probes may miss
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


def _squares(probes: Array) -> Array:
    return np.asarray(np.einsum("km,km->k", probes, probes, dtype=float))


def _knots(probes: Array, gap: float, needed: Array) -> tuple[Array, Array]:
    """Which steps are knots, and a number for each one's stratum, from random errors of the steps.

    A step is a knot if its error differs from the last knot's by a share ``gap`` of its variance.
    So knots are dense at both ends of a baseline, and at heavy weights.
    """
    whole, knot, reach = _squares(probes), 0, 8
    is_knot = np.isin(np.arange(len(probes)), needed)
    while knot < len(probes):
        is_knot[knot], ahead = True, slice(knot, knot + reach)
        change = _squares(probes[ahead] - probes[knot])
        if len(far := np.flatnonzero(~(change[1:] <= gap * whole[ahead][1:]))):
            knot, reach = knot + far[0] + 1, 2 * far[0] + 8
        elif ahead.stop >= len(probes):
            break
        else:
            reach *= 2
    # The variance collapses where another baseline starts. A false start costs only a knot.
    return is_knot, np.append(0, np.cumsum(whole[:-1] > 10 * whole[1:]))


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
        self._knots: dict[float, tuple[Array, Array]] = {}
        self._roots: dict[float, _Root] = {}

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
        basis = np.zeros((self.size + self.steps, len(entries)))
        basis[entries, np.arange(len(entries))] = 1.0
        return basis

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
    def _probes(self) -> Array:
        """Random errors of the coefficients and the steps, as columns."""
        rng, count = np.random.default_rng(0), self.units.shape[0] + len(self.root)
        probes = np.empty((self.size + self.steps, _PROBES), dtype=np.float32)
        for part in chunks(_PROBES, self._block):
            signs = rng.integers(2, size=(part.stop - part.start, count)).T * 2.0 - 1
            probes[:, part] = self._response(signs) / np.sqrt(_PROBES)
        return probes

    @cached_property
    def _unseen(self) -> Array:
        """The steps at both ends of each jump whose variance the probes miss.

        The probes come from scores. Where a lone subject at risk fails, its score is zero, but the
        inverse information has a large variance. A few solves estimate that (Hutchinson's method).
        """
        if not self.linearisation.is_inverse:
            return np.empty(0, dtype=np.intp)
        levels = self._probes[self.size :]
        seen = _squares(np.diff(levels, axis=0, prepend=levels[:1] * 0))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.steps, 16))
        on_jumps = signs / np.sqrt(1.25 * seen + _NEGLIGIBLE * _squares(levels) + 1e-100)[:, None]
        on_levels = np.pad(-np.diff(on_jumps, axis=0, append=0), [(self.size, 0), (0, 0)])
        jumps = np.diff(self._times(on_levels)[self.size :], axis=0, prepend=0)
        missed = np.flatnonzero((on_jumps * jumps).mean(axis=1) > 1)
        return np.append(missed, np.maximum(missed - 1, 0))

    def _root_for(self, steps: Array, gap: float, most_knots: float) -> _Root | None:
        """A root for the strata that have these steps, unless it needs too many knots."""
        if gap not in self._knots:
            self._knots[gap] = _knots(self._probes[self.size :], gap, self._unseen)
        is_knot, stratum = self._knots[gap]
        used = np.flatnonzero(np.isin(stratum, stratum[steps - 1]))
        entries = np.append(np.arange(self.size), self.size + used)
        knots = np.flatnonzero(np.append(np.ones(self.size), is_knot[used]))
        if len(knots) > min(most_knots, _MOST_KNOTS):
            return None
        if gap not in self._roots or not np.array_equal(self._roots[gap].entries, entries):
            self._roots[gap] = self._root(entries, knots)
        return self._roots[gap]

    def _root(self, entries: Array, knots: Array) -> _Root:
        probes, width = self._probes, len(knots)
        factor = np.empty((len(entries), width + _PROBES), dtype=np.float32)
        among = np.empty((width, width))
        for part in watch(chunks(width, self._block), "errors"):
            found = self._times(self._basis(entries[knots[part]]))[entries]
            factor[:, part], among[:, part] = found, found[knots]
        spread = np.sqrt(np.where(among.diagonal() > 0, among.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(np.nan_to_num(among / spread / spread[:, None]))
        # Few clusters or fixed values leave directions without variance, which are dropped.
        whiten = vectors / spread[:, None] / np.sqrt(np.where(values > 1e-7, values, np.inf))
        whiten = whiten.astype(np.float32)
        at_knots = whiten.T @ probes[entries[knots]]
        for rows in chunks(len(entries), BLOCK_CELLS / width):
            known = factor[rows, :width] @ whiten
            factor[rows] = np.hstack([known, probes[entries[rows]] - known @ at_knots])
        return _Root(entries, factor)

    def variance(self, gradient: Gradient) -> Array:
        """The delta-method variance of each quantity."""
        is_uncertain = (gradient.steps <= self.steps) & (gradient.baseline != 0)
        gradient = gradient._replace(steps=np.where(is_uncertain, gradient.steps, 0))
        variance, left = np.empty(len(gradient.steps)), np.arange(len(gradient.steps))
        for gap in _KNOT_GAPS:
            steps = np.setdiff1d(gradient.steps, 0)
            if len(steps) <= MOST_EXACT_STEPS or len(left) <= _FEW_QUANTITIES:
                break
            # A knot costs about two exact variances. The first root serves later blocks as well.
            saved = max(len(left), len(steps)) if gap == _KNOT_GAPS[0] else len(left)
            if (root := self._root_for(steps, gap, saved / 2)) is None:
                break
            variance[left], is_rough = root.variance(gradient)
            left, gradient = left[is_rough], Gradient(*(part[is_rough] for part in gradient))
        if len(left):
            variance[left] = self._exact(gradient)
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
