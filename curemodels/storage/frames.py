"""pandas' columns and indexes as plain data.

`COLUMN` and `INDEX` are the kinds (see `kinds`) that the schema uses for them. A categorical, for
one, is stored as ``{"values": codes, "labels": ["a", "b"], "ordered": False}``.
"""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from curemodels.storage import archive, kinds
from curemodels.storage.kinds import ANY, FLAG, TEXT, WHOLE, Key, if_any, many, record
from curemodels.storage.labels import pack, unpack
from curemodels.storage.zones import name_of, zone_of


def _is_text(values: pd.Series | pd.Index) -> bool:
    """Whether the values are text in the type that pandas gives it unasked."""
    return str(values.dtype) in ("object", "str") and types.infer_dtype(values) == "string"


def _flatten(column: pd.Series) -> dict[str, Any]:
    """``dtype`` is left out where the values tell it, so that earlier releases open the file."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        packed, codes = list(map(pack, dtype.categories)), column.cat.codes.to_numpy()
        is_plain = not any(isinstance(label, dict) for label in packed)
        found = {"values": codes, "labels": packed, "ordered": bool(dtype.ordered)}
        return found if is_plain else {**found, "dtype": str(dtype.categories.dtype)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": name_of(dtype.tz)}
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.PeriodDtype):
        return {"values": column.array.asi8, "dtype": str(dtype)}
    packed = list(map(pack, column.astype(object)))
    if _is_text(column) and not any(isinstance(label, dict) for label in packed):
        return {"values": packed}
    return {"values": packed, "dtype": str(dtype)}


def _typed(stored: Any, dtype: str) -> pd.Series:
    """The values in that type; or as they are, if it needs a library that is not installed."""
    if isinstance(stored, np.ndarray):
        return pd.Series(pd.arrays.PeriodArray(stored, dtype=types.pandas_dtype(dtype)))
    values = list(map(unpack, stored))
    if not dtype.startswith(("datetime64", "interval[datetime64")):  # their zones are the values'
        with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
            return pd.Series(values, dtype=dtype)
    return pd.Series(values)


def _categorical(codes: Any, labels: list[Any], ordered: bool, dtype: str | None) -> pd.Series:
    distinct = pd.Series(labels, dtype=object) if dtype is None else _typed(labels, dtype)
    if not distinct.is_unique:  # labels that were saved as their text may have had the same
        merged, distinct = pd.factorize(distinct)
        codes = np.append(merged, -1)[codes]
    categories = pd.Index(distinct, dtype=distinct.dtype, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered))


def _column(
    values: Any, labels: Any, ordered: Any, zone: str | None, dtype: str | None
) -> pd.Series:
    if labels is not None:
        return _categorical(values, labels, ordered, dtype)
    column = pd.Series(values) if dtype is None else _typed(values, dtype)
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone_of(zone))


def _flatten_index(index: pd.Index) -> dict[str, Any]:
    names = [name if archive.is_plain(name) else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "span": [index.start, index.stop, index.step], "nested": False}
    unnamed = index.set_names([None] * len(names))  # or a number would be read as a level's name
    indexes = map(unnamed.get_level_values, range(len(names)))
    levels = [pd.Series(level, dtype=level.dtype) for level in indexes]
    nested = isinstance(index, pd.MultiIndex) and len(names) == 1
    return {"names": names, "levels": levels, "nested": nested}


def _index(
    names: list[Any], span: list[int] | None, levels: list[pd.Series], nested: bool
) -> pd.Index:
    if span is not None:
        return pd.RangeIndex(*span, name=names[0])
    indexes = [pd.Index(level, dtype=level.dtype, tupleize_cols=False) for level in levels]
    if nested or len(levels) > 1:
        return pd.MultiIndex.from_arrays(indexes, names=names)
    return indexes[0].set_names(names)


_COLUMN = record(
    _column,
    values=kinds.plain(np.ndarray, list),
    labels=if_any(many(ANY)),
    ordered=if_any(FLAG),
    zone=if_any(TEXT),
    dtype=if_any(TEXT),  # of the values, or of a categorical's labels
)
COLUMN = kinds.converted(_COLUMN, _flatten, lambda column: column)
_INDEX = record(
    _index,
    names=many(ANY),
    span=if_any(many(WHOLE)),
    levels=if_any(many(COLUMN)),
    nested=Key(FLAG, default=False),  # a MultiIndex, though it has one level
)
INDEX = kinds.converted(_INDEX, _flatten_index, lambda index: index)
