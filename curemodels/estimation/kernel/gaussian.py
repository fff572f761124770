"""Products with a Gaussian kernel between all pairs of rows, if possible without forming it."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from curemodels._errors import CureDataError
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import chunks, thin

MOST_PAIRED_ROWS = 5000  # for work that holds a number for every pair of rows
_MOST_RANK = 2000  # of a low-rank factor, which holds this many numbers for each row
_CLOSE = 2e-3  # a factor is complete once no row has more of its unit diagonal left
_TOO_FAR = 0.02  # with a larger mean left, the factor no longer stands for the kernel


def gaussian_matrix(coordinates: Array, others: Array | None = None) -> Array:
    """exp(-distance ** 2 / 2) between all columns, or between those and others."""
    matrix = cdist(coordinates.T, (coordinates if others is None else others).T, "sqeuclidean")
    matrix *= -0.5
    return np.exp(np.maximum(matrix, -60, out=matrix), out=matrix)


class Smoother:
    """Multiplication by `gaussian_matrix`."""

    def __init__(self, coordinates: Array) -> None:
        self.coordinates, self.matrix = coordinates, gaussian_matrix(coordinates)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.matrix @ values)

    def slopes(self, left: Array, right: Array) -> Array:
        """The derivatives of each ``left[i] @ self(right)[i]`` in row i's own coordinates."""
        total = np.einsum("ij,ij->i", left, self(right))
        moments = [np.einsum("ij,ij->i", left, self(right * s[:, None])) for s in self.coordinates]
        return np.array(moments) - total * self.coordinates


class _LineSmoother(Smoother):
    """The same for one coordinate, in linear time.

    A Gaussian is the convolution of two narrower ones, and the trapezoid rule at this spacing
    gives that integral to 1e-8.
    """

    def __init__(self, coordinates: Array) -> None:
        self.coordinates, (index,) = coordinates, coordinates
        self.nodes = np.unique(np.unique(np.floor(2 * index))[:, None] + np.arange(-9, 11)) / 2
        # Neighbours along the index reach the same few nodes.
        order, self.blocks = np.argsort(index), []
        for rows in (order[part] for part in chunks(len(index), 256)):
            near = slice(*np.searchsorted(self.nodes, index[rows[[0, -1]]] + [-4.6, 4.6]))
            distance = index[rows, None] - self.nodes[near]
            self.blocks.append((rows, near, distance, np.exp(-np.minimum(distance**2, 60.0))))

    def _at_nodes(self, values: Array) -> Array:
        found = np.zeros((len(self.nodes), values.shape[1]))
        for rows, near, _, half in self.blocks:
            found[near] += half.T @ values.take(rows, axis=0)
        return found / np.sqrt(2 * np.pi)

    def __call__(self, values: Array) -> Array:
        found, at_nodes = np.empty(values.shape), self._at_nodes(values)
        for rows, near, _, half in self.blocks:
            found[rows] = half @ at_nodes[near]
        return found

    def slopes(self, left: Array, right: Array) -> Array:
        if len(left) <= MOST_PAIRED_ROWS:  # the rule's own derivative is quicker, but loses a digit
            return super().slopes(left, right)
        found, at_nodes = np.empty((1, len(left))), self._at_nodes(right)
        for rows, near, distance, half in self.blocks:
            on_half = left.take(rows, axis=0) @ at_nodes[near].T
            found[0, rows] = -2 * np.einsum("ij,ij->i", on_half, half * distance)
        return found


def gaussian_smoother(coordinates: Array) -> Smoother:
    """The fastest exact smoother."""
    return (Smoother if len(coordinates) > 1 else _LineSmoother)(coordinates)


class LowRank(Smoother):
    """A wide kernel in a few coordinates: a pivoted Cholesky factor, and the diagonal left.

    The kernel is about ``factor.T @ factor + diag(left)``, with a factor of shape (rank, n).
    """

    def __init__(self, coordinates: Array) -> None:
        size = coordinates.shape[1]
        self.factor, self.left = np.empty((0, size)), np.ones(size)
        while self.left.max() > _CLOSE and len(self.factor) < _MOST_RANK:
            worst = np.argsort(-self.left, kind="stable")[: max(1500, (self.left > _CLOSE).sum())]
            tried = thin(worst, 1500)
            known = self.factor[:, tried]
            rest = gaussian_matrix(coordinates[:, tried]) - known.T @ known
            lower, order, rank, _ = linalg.lapack.dpstrf(rest, tol=1e-3, lower=True)
            rank = min(rank, _MOST_RANK - len(self.factor))
            pivots = tried[order[:rank] - 1]
            new = gaussian_matrix(coordinates[:, pivots], coordinates)
            new -= self.factor[:, pivots].T @ self.factor
            new = linalg.solve_triangular(lower[:rank, :rank], new, lower=True, overwrite_b=True)
            self.factor = np.vstack([self.factor, new])
            self.left -= np.einsum("rn,rn->n", new, new)
        if self.left.mean() > _TOO_FAR:
            raise CureDataError(
                f"With {len(coordinates)} columns, method='moments' takes at most "
                f"{MOST_PAIRED_ROWS:,} rows. Use method='least_squares', or fewer terms."
            )

    def __call__(self, values: Array) -> Array:
        through_factor = ((values.T @ self.factor.T) @ self.factor).T
        return np.asarray(through_factor + self.left[:, None] * values)
