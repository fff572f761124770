"""The user's table: find its columns, explain the ones that are absent, and pick its rows."""

import difflib
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing
from curemodels.formula.cleaning import as_series


def _key(name: Any) -> str:
    # Python normalises identifiers in this way, so the header must be read likewise.
    return unicodedata.normalize("NFKC", str(name)).strip("\ufeff").strip()


class Table:
    """Read-only access by name to a pandas or polars frame, or to a dict of arrays."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.Series):
            data = data.to_frame().T
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            lengths = {len(v) for v in data.values() if np.ndim(v) > 0}
            if len(lengths) > 1:
                raise CureDataError(
                    f"The arrays in data differ in length: {listing(sorted(lengths))}. "
                    "Give each one a value for every row."
                )
            self.names, rows = list(data), max(lengths, default=1)
        elif hasattr(data, "shape") and hasattr(data, "columns"):
            self.names, rows = list(data.columns), data.shape[0]
        else:
            raise CureDataError(
                "data must be a pandas or polars DataFrame or a dict of arrays, not "
                f"{type(data).__name__}."
            )
        self.data = data
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(rows)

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
        return [values] * len(self) if np.isscalar(values) or values is None else values

    def _matches(self, name: object) -> list[Any]:
        exact = [c for c in self.names if c == name]
        return exact or [c for c in self.names if _key(c) == _key(name)]

    def absent(self, name: str) -> CureDataError:
        """The error for a column that is not there, with the likeliest cause."""
        names = [str(c) for c in self.names]
        start = f"Column {name!r} is not in the data."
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
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            labelled = values.index.is_unique and self.index.isin(values.index).all()
            if labelled and isinstance(self.data, pd.DataFrame):
                return values.loc[self.index]
        column = as_series(values, name)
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
