"""A design in a file: an array, or the parts of a `SplitMatrix`."""

from typing import Any

import numpy as np
from scipy import sparse

from curemodels.estimation.core.split import SplitMatrix
from curemodels.storage.kinds import Context, Kind, array, record


def _split(
    dense: np.ndarray,
    is_coded: np.ndarray,
    entries: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
) -> SplitMatrix:
    coded = sparse.csc_array((entries, rows, starts), (is_coded.sum(), dense.shape[1]))
    coded.check_format(full_check=True)
    if len(dense) != (~is_coded).sum():
        raise ValueError("the dense columns of a design do not fit the rest")
    return SplitMatrix(dense, coded, is_coded)


def matrix(rows: str, columns: str) -> Kind:
    """A matrix of floats whose axes have these names."""
    whole = array("f", rows, columns)
    parts = record(
        _split,
        dense=array("f", "_", columns),
        is_coded=array("b", rows),
        entries=array("f", "_"),
        rows=array("i", "_"),
        starts=array("i", "_"),
    )

    def dump(value: Any) -> Any:
        if not isinstance(value, SplitMatrix):
            return value
        coded = value.coded
        own = {"entries": coded.data, "rows": coded.indices, "starts": coded.indptr}
        return parts.dump({**vars(value), **own})

    def load(value: Any, context: Context) -> Any:
        return (parts if isinstance(value, dict) else whole).load(value, context)

    return Kind(dump, load, parts)
