"""Time zones by name. Instants are stored in UTC, so a zone only says how to show them."""

import datetime
import importlib
import re

import pandas as pd

from curemodels._errors import warn

# What str() gives for the zones that have no name of their own.
_ZONE_FILE = re.compile(r"tz(?:file|win)\(['\"](?:.*zoneinfo[^/]*/)?(.*)['\"]\)")
_DATEUTIL_OFFSET = re.compile(r"tzoffset\(.*, (-?[\d.]+)\)")
_PYTZ_OFFSET = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")
_OFFSET = re.compile(r"UTC([+-])(\d\d:\d\d)(:[\d.]+)?")


def name_of(zone: datetime.tzinfo) -> str:
    """The text from which `zone_of` makes the zone again."""
    if isinstance(zone, datetime.timezone):  # its own name may be anything, even another zone's
        return str(datetime.timezone(zone.utcoffset(None)))
    return _without_path(str(zone))


def zone_of(name: str) -> datetime.tzinfo:
    """The zone of that name, or UTC if this computer knows none."""
    try:
        return _known(_without_path(name))
    except (LookupError, ValueError, TypeError, OSError):
        warn(
            f"The file's time zone {name!r} is not known here, so its dates are the same instants "
            "in UTC. Terms that read their hour or day may differ from the fit's."
        )
        return datetime.timezone.utc


def _without_path(name: str) -> str:
    found = _ZONE_FILE.fullmatch(name)
    return f"dateutil/{found[1]}" if found else name


def _known(name: str) -> datetime.tzinfo:
    # pandas takes one offset from two libraries for two zones, so each keeps its library.
    if name == "tzutc()":
        return importlib.import_module("dateutil.tz").tzutc()
    if found := _DATEUTIL_OFFSET.fullmatch(name):
        return importlib.import_module("dateutil.tz").tzoffset(None, float(found[1]))
    if found := _PYTZ_OFFSET.fullmatch(name):
        try:
            return importlib.import_module("pytz").FixedOffset(int(found[1]))
        except ImportError:
            return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := _OFFSET.fullmatch(name):
        offset = pd.Timedelta(found[2] + (found[3] or ":00")).to_pytimedelta()
        return datetime.timezone(-offset if found[1] == "-" else offset)
    zone: datetime.tzinfo | None = pd.Timestamp(0, tz=name).tz
    if zone is None:  # dateutil's answer to a name that it lacks
        raise LookupError(name)
    return zone
