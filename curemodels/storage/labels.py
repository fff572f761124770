"""Single labels of pandas and Python as plain data, each under the name of its type."""

import contextlib
import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from curemodels.storage import archive, zones


def _pack_instant(value: Any) -> list[Any]:
    stamp = pd.Timestamp(value)
    zone = None if stamp.tz is None else zones.name_of(stamp.tz)
    return [int(stamp.asm8.view("i8")), stamp.unit, zone]


def _instant(count: int, unit: Any, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(count, unit))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zones.zone_of(zone))


def _pack_duration(value: Any) -> list[Any]:
    span = pd.Timedelta(value)
    return [int(span.asm8.view("i8")), span.unit]


# By the file's name for it: a label's classes, its parts, and how they make it again. The first
# that fits is taken, since NaT is a datetime and a datetime is a date.
_TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "na": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "instant": (datetime.datetime, _pack_instant, _instant),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "clock": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        _pack_duration,
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "tuple": (tuple, list, lambda *parts: parts),
}


def pack(label: Any) -> Any:
    """The label as plain data. One of an unknown type becomes its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    if not isinstance(label, dict) and archive.is_plain(label):
        return label
    for name, (classes, parts, _) in _TYPES.items():
        if isinstance(label, classes):
            with contextlib.suppress(OverflowError, ValueError):  # beyond the range of pandas
                return {name: list(map(pack, parts(label)))}
    return str(label)


def unpack(stored: Any) -> Any:
    """What `pack` was given."""
    if not isinstance(stored, dict):
        return stored
    ((name, parts),) = stored.items()
    return _TYPES[name][2](*map(unpack, parts))
