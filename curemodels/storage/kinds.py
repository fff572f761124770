"""The kinds of value that a schema is made of. Each writes a value, and checks and reads it.

A `Kind` is a pair of functions: ``dump`` makes plain data of a value, and ``load`` checks plain
data and makes the value again. Kinds are built from smaller ones, so that

    record(Point, name=TEXT, place=array("f", "axes"))

stores a ``Point`` as ``{"name": ..., "place": ...}``, and refuses a file whose place is not a
vector of floats as long as every other axis called "axes".
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from curemodels._errors import CureDataError, listing
from curemodels.storage import archive

# A file may name only these modules, so loading imports and runs nothing.
_MODULES = {module.__name__: module for module in (math, np, pd, scipy, scipy.special)}
_REQUIRED: Any = object()


@dataclass
class Context:
    """One reading of a file: the caller's objects, and the sizes that have been seen."""

    path: str | os.PathLike[str]
    functions: Mapping[str, Any]
    codes: Mapping[str, str]  # of the doubts, by their texts
    sizes: dict[str, int] = field(default_factory=dict)

    def agree(self, name: str, size: int) -> None:
        """Check a size against all others of the same name."""
        if name != "_" and self.sizes.setdefault(name, size) != size:
            raise ValueError(
                f"it has {self.sizes[name]} {name} in one place, and {size} in another"
            )

    def own(self, name: str) -> Any:
        """An object of the caller's, which no file can hold."""
        if name not in self.functions:
            raise CureDataError(
                f"This fit uses your own {name!r}, and a file holds no code. Pass it again: "
                f"curemodels.load(path, functions={{{name!r}: ...}})."
            )
        return self.functions[name]


class Kind(NamedTuple):
    """How a value becomes plain data, and back; and what it is made of, so that keys can be listed.

    A kind that is built on another gives that as ``stored_as``, or as ``items`` if it holds many.
    """

    dump: Callable[[Any], Any]
    load: Callable[[Any, Context], Any]
    stored_as: "Kind | None" = None
    items: "Kind | None" = None
    entries: "Mapping[str, Key] | None" = None


def _same(value: Any) -> Any:
    return value


def _expect(value: Any, *types: type) -> Any:
    if not isinstance(value, types):
        raise TypeError(f"a {type(value).__name__} stands in place of a {types[0].__name__}")
    return value


def plain(*types: type) -> Kind:
    """A value that JSON holds as it is."""
    return Kind(_same, lambda value, _: _expect(value, *types))


def choice(*values: Any) -> Kind:
    """One of a few values."""
    return Kind(_same, lambda value, _: values[values.index(value)])


def array(kinds: str, *axes: str) -> Kind:
    """An array of some of NumPy's kinds. Axes of the same name, but for "_", have one length."""

    def load(value: Any, context: Context) -> np.ndarray:
        if _expect(value, np.ndarray).dtype.kind not in kinds or value.ndim != len(axes):
            raise TypeError(f"an array of {axes} is {value.dtype} with the shape {value.shape}")
        for name, size in zip(axes, value.shape, strict=True):
            context.agree(name, size)
        return np.asarray(value)

    return Kind(_same, load)


def sized(kind: Kind, name: str, size: Callable[[Any], int] = len) -> Kind:
    """A value whose size must agree with others of that name."""

    def load(value: Any, context: Context) -> Any:
        context.agree(name, size(found := kind.load(value, context)))
        return found

    return Kind(kind.dump, load, kind)


def converted(kind: Kind, dump: Callable[[Any], Any], load: Callable[[Any], Any]) -> Kind:
    """A value that is stored as another."""
    return Kind(lambda v: kind.dump(dump(v)), lambda v, context: load(kind.load(v, context)), kind)


def optional(kind: Kind) -> Kind:
    """A value, or None."""
    return Kind(
        lambda v: None if v is None else kind.dump(v),
        lambda v, context: None if v is None else kind.load(v, context),
        kind,
    )


def many(kind: Kind) -> Kind:
    """A list."""
    return Kind(
        lambda values: [kind.dump(v) for v in values],
        lambda values, context: [kind.load(v, context) for v in _expect(values, list, tuple)],
        items=kind,
    )


def named(kind: Kind) -> Kind:
    """A dict whose keys are the user's names."""
    return Kind(
        lambda values: {name: kind.dump(v) for name, v in values.items()},
        lambda given, context: {n: kind.load(v, context) for n, v in _expect(given, dict).items()},
        items=kind,
    )


class Key(NamedTuple):
    """An entry of a `record`: its kind, its field if that has another name, and any default.

    An entry that holds its default is not written. So a key can be added without a new format,
    and an earlier release refuses only the files that use it.
    """

    kind: Kind
    attribute: str | None = None
    default: Any = _REQUIRED

    def is_default(self, value: Any) -> bool:
        """Whether the value is the default, in type too: 0 is not False."""
        return type(value) is type(self.default) and bool(value == self.default)


def if_any(kind: Kind) -> Key:
    """An entry that is written only if it is not None."""
    return Key(optional(kind), default=None)


def record(build: Callable[..., Any], /, **keys: Kind | Key) -> Kind:
    """An object with named entries, which ``build`` takes as keywords."""
    entries = {name: key if isinstance(key, Key) else Key(key) for name, key in keys.items()}

    def dump(value: Any) -> dict[str, Any]:
        get = value.get if isinstance(value, dict) else lambda name: attrgetter(name)(value)
        found = {name: key.kind.dump(get(key.attribute or name)) for name, key in entries.items()}
        return {name: v for name, v in found.items() if not entries[name].is_default(v)}

    def load(value: Any, context: Context) -> Any:
        if missing := [n for n, k in entries.items() if k.default is _REQUIRED and n not in value]:
            raise ValueError(f"it lacks {listing(missing)}")
        if unknown := _expect(value, dict).keys() - entries.keys():
            raise archive.newer(context.path, f"the entry {listing(sorted(unknown))}")
        found = {n: k.kind.load(value.get(n, k.default), context) for n, k in entries.items()}
        return build(**{entries[name].attribute or name: v for name, v in found.items()})

    return Kind(dump, load, entries=entries)


def nested(build: Callable[..., Any], **parts: Callable[..., Any]) -> Callable[..., Any]:
    """A `record`'s builder that first makes its ``parts``, of attributes such as "time.name"."""

    def whole(**values: Any) -> Any:
        for part, make in parts.items():
            own = [name for name in values if name.startswith(f"{part}.")]
            values[part] = make(**{name.partition(".")[2]: values.pop(name) for name in own})
        return build(**values)

    return whole


def one_of(**kinds: tuple[type, Kind]) -> Kind:
    """A value of one of several classes, under the name of its own."""
    entries = {name: Key(kind) for name, (_, kind) in kinds.items()}

    def dump(value: Any) -> dict[str, Any]:
        name = next(name for name, (cls, _) in kinds.items() if isinstance(value, cls))
        return {name: entries[name].kind.dump(value)}

    def load(value: Any, context: Context) -> Any:
        ((name, content),) = _expect(value, dict).items()
        return entries[name].kind.load(content, context)

    return Kind(dump, load, entries=entries)


def callers(**kinds: tuple[type, Kind]) -> Kind:
    """The caller's objects by name: values as they are, and code as a request for it."""
    known, classes = one_of(**kinds), tuple(cls for cls, _ in kinds.values())

    def dump(value: Any) -> dict[str, Any]:
        if isinstance(value, ModuleType) and value.__name__ in _MODULES:
            return {"module": value.__name__}
        if isinstance(value, classes):
            return dict(known.dump(value))
        return {"value": value} if archive.is_plain(value) else {}

    def load(name: str, entry: Any, context: Context) -> Any:
        if not _expect(entry, dict):
            return context.own(name)
        if "module" in entry:
            return _MODULES[entry["module"]]
        return entry["value"] if "value" in entry else known.load(entry, context)

    return Kind(
        lambda values: {name: dump(v) for name, v in values.items()},
        lambda values, context: {name: load(name, v, context) for name, v in values.items()},
        items=known,
    )


TEXT, FLAG, WHOLE = plain(str), plain(bool), plain(int)
NUMBER, ANY = plain(float, int), plain(object)
TEXTS = many(TEXT)
