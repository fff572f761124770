"""Centre and scale design columns, so that no estimator sees a covariate's units."""

from dataclasses import dataclass

import numpy as np

from curemodels.estimation.core.numerics import Array


@dataclass(frozen=True)
class Scaling:
    """The map from a design's columns to standard ones, and from their coefficients back."""

    center: Array
    scale: Array
    intercept: bool = False

    @classmethod
    def of(cls, matrix: Array, weights: Array, intercept: bool, center: bool = True) -> "Scaling":
        """Weighted means and spreads of the rows of a transposed design."""
        share = weights / weights.sum()
        means = matrix @ share if center else np.zeros(len(matrix))
        spreads = np.sqrt(
            [np.square(row - m) @ share for row, m in zip(matrix, means, strict=True)]
        )
        if intercept:
            means[0], spreads[0] = 0.0, 1.0
        return cls(means, spreads, intercept)

    def apply(self, matrix: Array) -> Array:
        """Standardise a transposed design, in place."""
        matrix -= self.center[:, None]
        matrix /= self.scale[:, None]
        return matrix

    def coefficients(self) -> Array:
        """The matrix that takes coefficients of standard columns to those of the user's."""
        matrix = np.diag(1 / self.scale)
        if self.intercept:
            matrix[0] -= self.center / self.scale
        return matrix
