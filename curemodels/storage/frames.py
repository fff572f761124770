"""pandas' columns and indexes as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels.storage import archive
from curemodels.storage.kinds import (
    ANY,
    FLAG,
    TEXT,
    WHOLE,
    Key,
    converted,
    many,
    optional,
    plain,
    record,
)


def _label(value: Any) -> Any:
    return value if archive.is_plain(value) else str(value)


def _flatten(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels, codes = list(map(_label, column.cat.categories)), column.cat.codes.to_numpy()
        return {"values": codes, "labels": labels, "ordered": bool(column.cat.ordered)}
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(column.dt.tz)}
    values = column.to_numpy()
    return {"values": list(map(_label, values)) if values.dtype.hasobject else values}


def _column(values: Any, labels: Any, ordered: bool | None, zone: str | None) -> pd.Series:
    if labels is not None:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(labels, dtype=object), ordered))
    column = pd.Series(values)
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)


def _flatten_index(index: pd.Index) -> dict[str, Any]:
    names = list(map(_label, index.names))
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "span": [index.start, index.stop, index.step]}
    return {
        "names": names,
        "levels": [pd.Series(index.get_level_values(i)) for i in range(len(names))],
    }


def _index(names: list[Any], span: list[int] | None, levels: list[pd.Series]) -> pd.Index:
    if span is not None:
        return pd.RangeIndex(*span, name=names[0])
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0])


_COLUMN = record(
    _column,
    values=plain(np.ndarray, list),
    labels=Key(optional(many(ANY)), default=None),
    ordered=Key(optional(FLAG), default=None),
    zone=Key(optional(TEXT), default=None),
)
COLUMN = converted(_COLUMN, _flatten, lambda column: column)
_INDEX = record(
    _index,
    names=many(ANY),
    span=Key(optional(many(WHOLE)), default=None),
    levels=Key(optional(many(COLUMN)), default=None),
)
INDEX = converted(_INDEX, _flatten_index, lambda index: index)
