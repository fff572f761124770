"""The user's table: find its columns, explain the ones that are absent, and pick its rows.

`UserTable` hides whether the data is a pandas, polars or Arrow table, a dict or a list of records.
``table["age"]`` gives the column as the user had it, for `cleaning` to read.
"""

import copy
import difflib
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, brief, listing
from curemodels.formula.frames.alignment import align, aligned
from curemodels.formula.frames.cleaning import as_series

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _key(name: Any) -> str:
    # Python normalises identifiers in this way, so the header must be read likewise.
    return unicodedata.normalize("NFKC", str(name)).strip("\ufeff").strip()


def _as_frame(data: Any) -> Any:
    """Rows, records and Arrow tables as a frame or a dict; anything else as it is."""
    if isinstance(data, pd.Series):
        return data.to_frame().T
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, list | tuple) and data:
        records = [row._asdict() if hasattr(row, "_fields") else row for row in data]
        if all(isinstance(row, Mapping) for row in records):
            return pd.DataFrame(records)
    if hasattr(data, "column_names") and hasattr(data, "schema"):
        if data.schema.pandas_metadata:  # it knows the index and the order of the levels
            return data.to_pandas()
        columns = [as_series(column, "data") for column in data.columns]
        return pd.concat(columns, axis=1, keys=data.column_names)
    return data


class UserTable:
    """Read-only access by name to a frame, a dict of arrays or a list of records.

    ``labels`` is the index if the user gave one, and None if rows have positions alone. A table
    that ``keeps`` its data is not reached by later changes to the user's.
    """

    def __init__(self, data: Any, keeps: bool = False) -> None:
        given, data = data, _as_frame(data)
        self.labels = data.index if isinstance(given, pd.DataFrame | pd.Series) else None
        if isinstance(data, Mapping):
            lengths = {len(v) for v in data.values() if pd.api.types.is_list_like(v)}
            if len(lengths) > 1:
                raise CureDataError(
                    f"The arrays in data differ in length: {listing(sorted(lengths))}. "
                    "Give each one a value for every row."
                )
            data, self.labels = align(data)
            self.names, rows = list(data), max(lengths, default=1)
        elif hasattr(data, "shape") and hasattr(data, "columns"):
            self.names, rows = list(data.columns), data.shape[0]
            if isinstance(data, pd.DataFrame) and not data.index.equals(pd.RangeIndex(rows)):
                self.labels = data.index
        else:
            raise CureDataError(
                "data must be a pandas or polars DataFrame, an Arrow table, a dict of arrays or a "
                f"list of records, not {type(data).__name__}."
            )
        self.data = _copy(data) if keeps else data
        self.index = pd.RangeIndex(rows) if self.labels is None else self.labels.copy()

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(name))

    def __getitem__(self, name: str) -> Any:
        found = self._matches(name)
        if not found:
            raise self.absent(name)
        if len(found) > 1:
            raise CureDataError(f"The data has {len(found)} columns named {name!r}. Rename one.")
        values = self.data[found[0]]
        return values if pd.api.types.is_list_like(values) else [values] * len(self)

    @cached_property
    def _by_key(self) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for name in self.names:
            found.setdefault(_key(name), []).append(name)
        return found

    def _matches(self, name: object) -> list[Any]:
        alike = self._by_key.get(_key(name), [])
        return [c for c in alike if c == name] or alike

    def labelled(self, index: pd.Index | None) -> "UserTable":
        """This table with other labels, or with none."""
        self.labels, self.index = index, self.index if index is None else index.copy()
        return self

    def others(self, names: list[str]) -> list[str]:
        """The names of all other columns."""
        taken = set(map(_key, names))
        return [name for name in self._by_key if name not in taken]

    def absent(self, name: str) -> CureDataError:
        """The error for a column that is not there, with the likeliest cause."""
        names = [str(c) for c in self.names]
        start = f"Column {brief(name)!r} is not in the data."
        for mark in ";\t|,":
            if len(names) <= 2 and any(mark in c for c in names):
                extra = ", and decimal=',' if numbers have a decimal comma" if mark == ";" else ""
                what = "semicolons" if mark == ";" else repr(mark)
                if name in "".join(names) or not self._header_row(name):
                    return CureDataError(
                        f"{start} Its header was read as one column that holds {what}, "
                        f"{names[0][:60]!r}. Use pd.read_csv(..., sep={mark!r}){extra}."
                    )
        if row := self._header_row(name):
            return CureDataError(
                f"{start} It stands in row {row}, so a title row was taken as the header. Use "
                f"pd.read_csv(..., header={row}), or skiprows= with the number of lines above it."
            )
        if name in self.index.names:
            return CureDataError(f"{start} It is in the index; use data.reset_index().")
        folded = {c.casefold(): c for c in names}
        near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.6)
        if near:
            found = folded[near[0]]
            how = "" if found.isidentifier() else f" Write it as `{found}`, in backticks."
            return CureDataError(f"{start} Did you mean {found!r}?{how}")
        return CureDataError(f"{start} Its columns are {listing(names, 15)}.")

    def _header_row(self, name: str) -> int | None:
        """The number of the first row that holds ``name`` as a cell or a field."""
        if not isinstance(self.data, pd.DataFrame):
            return None
        top = self.data.head(8)
        for i, (label, cells) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
            parts = [*(label if isinstance(label, tuple) else [label]), *cells]
            fields = ";".join(p for p in parts if isinstance(p, str)).split(";")
            if name in {field.strip(' "') for field in fields}:
                return i + 1
        return None

    def per_row(self, values: Any, name: str) -> Any:
        """A column given by its name or as an array; a Series is matched on its index."""
        if isinstance(values, str):
            return self[values]
        column = as_series(aligned(values, self.labels, name), name)
        if len(column) != len(self):
            raise CureDataError(
                f"{name} has {len(column)} values but the data has {len(self)} rows. "
                "Give one value for each row, or a column name."
            )
        return column

    def select(self, subset: Any) -> np.ndarray:
        """The mask of the rows picked by booleans or by index labels."""
        picked = as_series(subset, "subset")
        if pd.api.types.infer_dtype(picked) == "boolean":
            mask = pd.Series(self.per_row(subset, "subset")).astype("boolean")
            return np.asarray(mask.to_numpy(dtype=bool, na_value=False))
        unknown = picked[~picked.isin(self.index)]
        if len(unknown):
            raise CureDataError(
                f"subset names rows that are not in the index: {listing(unknown)}. "
                "Give booleans, index labels or a condition such as 'age > 50'."
            )
        if picked.duplicated().any() and self.index.is_unique:
            raise CureDataError(
                "subset repeats index labels. Give booleans to pick rows, and weights to "
                "repeat them."
            )
        return np.asarray(self.index.isin(picked))


def _copy(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy(deep=not _COPIES_ON_WRITE)
    if isinstance(data, dict):
        return {name: _copy(values) for name, values in data.items()}
    return data.copy() if isinstance(data, pd.api.extensions.ExtensionArray) else copy.copy(data)
