"""A block's design as estimators see it, and the scaling that hides a covariate's units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.split import Matrix, SplitMatrix, products


class DesignMatrix(NamedTuple):
    """One block's standardised columns for n subjects, and the place of its p coefficients.

    Likelihoods use a design through these products alone, so it need not be stored as columns.
    """

    columns: Matrix  # (p, n)
    place: slice  # in the vector of all parameters
    offset: Array | None = None  # (n,)

    @property
    def size(self) -> int:
        """The number of coefficients, p."""
        return self.place.stop - self.place.start

    def alone(self) -> "DesignMatrix":
        """This block, for a regression whose parameters are its coefficients and no others."""
        return self._replace(place=slice(0, self.size))

    def predictor(self, params: Array) -> Array:
        """X b + offset, of shape (n,), where b is this block's part of all ``params``."""
        value = params[self.place] @ self.columns
        return value if self.offset is None else value + self.offset

    def sums(self, values: Array) -> Array:
        """X' v, of shape (p,)."""
        return np.asarray(self.columns @ values)

    def products(self, other: "DesignMatrix", weights: Array) -> Array:
        """X' diag(w) Y, of shape (p, p of ``other``)."""
        return products(self.columns * weights, other.columns)

    def scaled(self, values: Array) -> Matrix:
        """X' diag(v), of shape (p, n)."""
        return self.columns * values


@dataclass(frozen=True)
class Scaling:
    """The map from a design's columns to standard ones, and from their coefficients back.

    The columns of a factor that is kept as codes are not centred, which would fill their zeros.
    """

    center: Array
    scale: Array
    intercept: bool = False

    @classmethod
    def of(cls, matrix: Matrix, weights: Array, intercept: bool, center: bool = True) -> "Scaling":
        """Weighted means and spreads of the rows of a transposed design."""
        share = weights / weights.sum()
        if isinstance(matrix, SplitMatrix):
            dense, coded = cls.of(matrix.dense, weights, intercept, center), matrix.coded
            spreads = np.sqrt(coded.power(2) @ share - center * (coded @ share) ** 2)
            means = matrix.merged(dense.center, 0 * spreads)
            return cls(means, matrix.merged(dense.scale, spreads), intercept)
        means = matrix @ share if center else np.zeros(len(matrix))
        spreads = np.sqrt(
            [np.square(row - m) @ share for row, m in zip(matrix, means, strict=True)]
        )
        if intercept:
            means[0], spreads[0] = 0.0, 1.0
        return cls(means, spreads, intercept)

    def apply(self, matrix: Matrix) -> Matrix:
        """Standardise a transposed design, in place."""
        if isinstance(matrix, SplitMatrix):
            is_coded, coded = matrix.is_coded, matrix.coded
            Scaling(self.center[~is_coded], self.scale[~is_coded]).apply(matrix.dense)
            coded.data /= self.scale[is_coded][coded.indices]
            return matrix
        matrix -= self.center[:, None]
        matrix /= self.scale[:, None]
        return matrix

    def coefficients(self) -> Array:
        """The matrix that takes coefficients of standard columns to those of the user's."""
        matrix = np.diag(1 / self.scale)
        if self.intercept:
            matrix[0] -= self.center / self.scale
        return matrix
