"""Summaries of a column, such as its mean or its quartiles, as plain data and back.

In ``I(age - age.mean())``, new rows must be centred on the mean of the fit, and not on their own.
So the expression keeps that mean, packed in types that a saved file can hold: ``pack((1, 2))`` is
``{"tuple": [1, 2]}``, and `unpack` gives the tuple back.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

_MOST_VALUES = 2_000  # more than this is a copy of the data, and no summary
_COLLECTIONS = (list, tuple, set, dict, np.ndarray, pd.Series, pd.Index, ExtensionArray)


def pack(value: Any) -> Any:
    """The value as numbers, text, lists and arrays. It is a TypeError if it cannot be."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    if isinstance(value, pd.Timestamp):
        return {"date": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return {"duration": value.isoformat()}
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        if value.size <= _MOST_VALUES:
            return np.array(value)  # so that a number keeps its NumPy type and methods
    elif isinstance(value, str | int | float):
        return value
    elif isinstance(value, _COLLECTIONS) and len(value) <= _MOST_VALUES:
        return _pack_many(value)
    raise TypeError(f"A {type(value).__name__} is not a summary that can be kept.")


def _pack_many(value: Any) -> Any:
    if isinstance(value, pd.Series | dict):
        kind = "series" if isinstance(value, pd.Series) else "dict"
        return {kind: [[pack(name), pack(item)] for name, item in value.items()]}
    kind = type(value).__name__ if type(value) in (list, tuple, set) else "index"
    return {kind: [pack(item) for item in value]}


def unpack(value: Any) -> Any:
    """What `pack` was given."""
    if isinstance(value, np.ndarray):
        return value.copy()[()]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("date", "duration"):
        return pd.Timestamp(content) if kind == "date" else pd.Timedelta(content)
    if kind in ("series", "dict"):
        pairs = {unpack(name): unpack(item) for name, item in content}
        return pd.Series(pairs) if kind == "series" else pairs
    kinds: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "index": pd.Index}
    return kinds[kind]([unpack(item) for item in content])
