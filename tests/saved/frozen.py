"""The frozen files of every folder, and which keys of the schema they hold."""

import functools
from pathlib import Path

import numpy as np

from curemodels.storage import archive, schema
from curemodels.storage.migrations import from_format_1

FILES = sorted(Path(__file__).parent.glob("*/*.curemodel"))


@functools.cache
def content(path):
    """A file's plain data, in today's format."""
    version, found = archive.read(path)
    return from_format_1(found) if version == 1 else found


def keys(kind=schema.FILE):
    """By dotted name, each key's table of entries and its name in that table.

    A record that stands in several places is listed at the first.
    """
    found = {}

    def visit(kind, prefix):
        if inner := kind.stored_as or kind.items:
            visit(inner, prefix)
        for name, key in (kind.entries or {}).items():
            found.setdefault((id(kind.entries), name), (prefix + name, (kind.entries, name)))
            visit(key.kind, f"{prefix}{name}.")

    visit(kind, "")
    return dict(found.values())


def _written(kind, value):
    if value is None or isinstance(value, np.ndarray):
        return
    if kind.stored_as:
        yield from _written(kind.stored_as, value)
    if kind.items:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _written(kind.items, item)
    for name, key in (kind.entries or {}).items():
        if value.get(name) is not None:  # a null would leave the key's reader untried
            yield id(kind.entries), name
            yield from _written(key.kind, value[name])


def holders(kind=schema.FILE):
    """By dotted name of each key, the frozen files that give it a value."""
    written = {path: set(_written(kind, content(path))) for path in FILES}
    return {
        label: [path for path in FILES if (id(entries), name) in written[path]]
        for label, (entries, name) in keys(kind).items()
    }
