"""Matrices in which the indicators of a factor with many levels stay sparse.

A design has one row for each coefficient and one column for each subject. A subject is in one level
of a factor, so that factor's rows hold one entry in each column, however many levels there are.
The functions here take an ordinary array or a `SplitMatrix` alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from curemodels._capabilities import refusal
from curemodels.estimation.core.numerics import Array, numbered

MAX_CELLS = 1_000_000_000  # 8 GB of floats


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """A (p, n) matrix whose ``is_coded`` rows are sparse, with a few of an array's operations.

    ``*`` scales each column. Work that needs more calls ``np.asarray``, which fills the zeros in.
    """

    dense: Array  # (d, n)
    coded: sparse.csc_array  # (p - d, n)
    is_coded: Array  # (p,)

    __array_ufunc__ = None  # so that ``array * matrix`` and ``array @ matrix`` come here

    @property
    def shape(self) -> tuple[int, int]:
        """p and n."""
        return len(self.is_coded), self.dense.shape[1]

    def __len__(self) -> int:
        return len(self.is_coded)

    def merged(self, of_dense: Array, of_coded: Array) -> Array:
        """Values for the dense rows and for the coded ones, in the order of all rows."""
        found = np.empty((len(self), *of_dense.shape[1:]))
        found[~self.is_coded], found[self.is_coded] = of_dense, of_coded
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if len(self) * self.shape[1] > MAX_CELLS:
            raise refusal("dense levels", f"{len(self):,} columns by {self.shape[1]:,} rows")
        return self.merged(self.dense, self.coded.toarray())

    def __iter__(self) -> Iterator[Array]:
        dense, coded = iter(self.dense), sparse.csr_array(self.coded)
        for is_coded, j in zip(self.is_coded, np.cumsum(self.is_coded) - 1, strict=True):
            yield coded[[j]].toarray()[0] if is_coded else next(dense)

    def __getitem__(self, key: Any) -> Any:
        """Some rows, as ``matrix[rows]``; or some columns, as ``matrix[:, columns]``."""
        if isinstance(key, tuple):
            if isinstance(columns := key[1], slice) and columns == slice(0, self.shape[1]):
                return self
            columns = np.arange(self.shape[1])[columns]
            return SplitMatrix(self.dense.take(columns, 1), self.coded[:, columns], self.is_coded)
        if np.ndim(rows := np.arange(len(self))[key]) == 0:
            return np.asarray(self[[key]])[0]
        is_coded = self.is_coded[rows]
        dense = self.dense[np.cumsum(~self.is_coded)[rows[~is_coded]] - 1]
        if not is_coded.any():
            return dense
        coded = self.coded[np.cumsum(self.is_coded)[rows[is_coded]] - 1]
        return SplitMatrix(dense, coded, is_coded)

    def with_entries(self, dense: Array, entries: Array) -> "SplitMatrix":
        """The same pattern of zeros, with other values."""
        own = self.coded
        coded = sparse.csc_array((entries, own.indices, own.indptr), own.shape)
        return SplitMatrix(dense, coded, self.is_coded)

    def __mul__(self, factors: Any) -> "SplitMatrix":
        each = np.repeat(factors, np.diff(self.coded.indptr)) if np.ndim(factors) else factors
        return self.with_entries(self.dense * factors, self.coded.data * each)

    __rmul__ = __mul__

    def __neg__(self) -> "SplitMatrix":
        return self * -1.0

    def __add__(self, other: "SplitMatrix") -> "SplitMatrix":
        return SplitMatrix(self.dense + other.dense, self.coded + other.coded, self.is_coded)

    def __sub__(self, other: "SplitMatrix") -> "SplitMatrix":
        return self + -other

    def __matmul__(self, other: Any) -> Any:
        """An array; or with a sparse matrix, another `SplitMatrix`."""
        dense, coded = self.dense @ other, self.coded @ other
        if sparse.issparse(other):
            return replace(self, dense=np.ascontiguousarray(dense), coded=sparse.csc_array(coded))
        return self.merged(dense, coded)

    def __rmatmul__(self, other: Array) -> Array:
        coded = (self.coded.T @ other[..., self.is_coded].T).T
        return np.asarray(other[..., ~self.is_coded] @ self.dense + coded)

    def sum(self) -> float:
        """Of all entries."""
        return float(self.dense.sum() + self.coded.data.sum())


Matrix = Any  # an array or a SplitMatrix


def as_split(matrix: Matrix) -> SplitMatrix:
    """The matrix, with no coded rows if it is an array."""
    if isinstance(matrix, SplitMatrix):
        return matrix
    return SplitMatrix(matrix, sparse.csc_array((0, matrix.shape[1])), np.zeros(len(matrix), bool))


def is_split(*matrices: Matrix) -> bool:
    """Whether any of them is a `SplitMatrix`."""
    return SplitMatrix in map(type, matrices)


def as_sparse(matrix: Matrix) -> sparse.csr_array:
    """The matrix in one of SciPy's formats."""
    if not is_split(matrix):
        return sparse.csr_array(matrix)
    both = sparse.vstack([sparse.csr_array(matrix.dense), matrix.coded], format="csr")
    return sparse.csr_array(both)[np.argsort(np.argsort(matrix.is_coded, kind="stable"))]


def products(first: Matrix, second: Matrix) -> Array:
    """``first @ second.T``, as an array."""
    if not (len(first) and len(second)):
        return np.zeros((len(first), len(second)))
    if not is_split(second):
        return np.asarray(first @ second.T)
    if not is_split(first):
        return products(second, first).T
    with_coded = first.merged(
        (second.coded @ first.dense.T).T, (first.coded @ second.coded.T).toarray()
    )
    return second.merged((first @ second.dense.T).T, with_coded.T).T


def sums_by(matrix: Matrix, index: Array, size: int) -> Matrix:
    """The sums of the columns that share a value of ``index``, of shape (p, size)."""
    if not is_split(matrix):
        return np.array([np.bincount(index, row, size) for row in matrix]).reshape(-1, size)
    own = matrix.coded
    cells = own.indices, np.repeat(index, np.diff(own.indptr))
    coded = sparse.csc_array((own.data, cells), (own.shape[0], size))
    return SplitMatrix(sums_by(matrix.dense, index, size), coded, matrix.is_coded)


def side_by_side(*matrices: Matrix) -> Matrix:
    """The subjects of several designs with the same coefficients."""
    if not is_split(*matrices):
        return np.hstack(matrices)
    coded = sparse.csc_array(sparse.hstack([m.coded for m in matrices], format="csc"))
    return SplitMatrix(np.hstack([m.dense for m in matrices]), coded, matrices[0].is_coded)


def stacked(*matrices: Matrix) -> Matrix:
    """The coefficients of several designs with the same subjects."""
    if not is_split(*matrices):
        return np.vstack(matrices)
    parts = [as_split(matrix) for matrix in matrices]
    coded = sparse.csc_array(sparse.vstack([m.coded for m in parts if m.coded.shape[0]]))
    is_coded = np.concatenate([m.is_coded for m in parts])
    return SplitMatrix(np.vstack([m.dense for m in parts]), coded, is_coded)


def with_columns(matrix: Matrix, is_changed: Array, columns: Matrix) -> Matrix:
    """The matrix with some columns replaced. An array is changed in place."""
    if not is_split(matrix):
        matrix[:, is_changed] = columns
        return matrix
    size = len(is_changed)
    source = np.where(is_changed, size + np.cumsum(is_changed) - 1, np.arange(size))
    return side_by_side(matrix, columns)[:, source]


def ranges(matrix: Matrix) -> tuple[Array, Array]:
    """The least and the greatest value of each row."""
    if not is_split(matrix):
        return matrix.min(axis=1, initial=np.inf), matrix.max(axis=1, initial=-np.inf)
    coded, (low, high) = sparse.csr_array(matrix.coded), ranges(matrix.dense)
    least, most = (np.ravel(ends.toarray()) for ends in (coded.min(axis=1), coded.max(axis=1)))
    return matrix.merged(low, least), matrix.merged(high, most)


def keys_of(matrix: Matrix) -> Array:
    """A few rows, in all of which two columns agree only if they are equal."""
    if not is_split(matrix):
        return np.atleast_2d(matrix)
    coded = matrix.coded.sorted_indices()
    counts = np.diff(coded.indptr)
    subject, place = numbered(counts)
    found = np.zeros((2, counts.max(initial=0), len(counts)))  # each entry's row, and its value
    found[:, place, subject] = coded.indices + 1, coded.data
    return np.vstack([matrix.dense, *found])


def shifted(matrix: Matrix, amounts: Array) -> Matrix:
    """The matrix with an amount added to each row, which must be 0 for a coded one."""
    if not is_split(matrix):
        return matrix + amounts[:, None]
    return replace(matrix, dense=shifted(matrix.dense, amounts[~matrix.is_coded]))


def adds_to_earlier(matrix: Matrix) -> Array:
    """For each row of a standardised design, whether it is no combination of those before it."""
    gram = products(matrix, matrix) / matrix.shape[1]
    # A ridge lets Cholesky's method pass the dependent rows, and leaves them tiny pivots.
    return np.asarray(np.linalg.cholesky(gram + 1e-11 * np.eye(len(gram))).diagonal() > 1e-3)
