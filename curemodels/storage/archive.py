"""One zip file of JSON and NumPy arrays: nested plain data in, the same out, and no pickle.

``{"a": np.zeros(3), "b": (1, 2)}`` is written to results.json as ``{"a": {"$array": 0, "shape":
[3]}, "b": {"$tuple": [1, 2]}}``, beside the member 0.npy. What the data means is left to `schema`.
"""

import contextlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from curemodels._errors import CureDataError, CureWarning, brief
from curemodels._version import __version__

FORMAT_VERSION = 2
_HEADER = "results.json"
_MOST_SHRINKAGE = 1040  # what deflate can achieve


def write(content: Any, path: str | os.PathLike[str]) -> None:
    """Write ``content``, replacing the file in one step."""
    arrays: list[np.ndarray] = []
    header = {
        "format": "curemodels",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "content": _encode(content, arrays),
    }
    with (
        _replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A draft that, once complete, takes the place of the file to which ``path`` leads."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        with open(path, "wb") as stream:  # a pipe or a device is written to, and never replaced
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    # Until it has the old file's permissions, the draft is its owner's alone.
    opener = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as file:
            if old is not None:
                _inherit(draft, target, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: Path, target: Path, old: os.stat_result) -> None:
    """Copy the group, the permissions and the owner, as far as the user and the disk allow."""
    chown = getattr(os, "chown", lambda *_: None)  # Windows has none
    for step in (
        partial(chown, draft, -1, old.st_gid),
        partial(shutil.copystat, target, draft),  # with any access control list
        partial(chown, draft, old.st_uid, -1),
    ):
        with contextlib.suppress(OSError):
            step()


def read(path: str | os.PathLike[str]) -> tuple[int, Any]:
    """The format's version, and what `write` wrote."""
    with open(path, "rb") as file, understood(path), zipfile.ZipFile(file) as archive:
        declared = sum(member.file_size for member in archive.infolist())
        if declared > _MOST_SHRINKAGE * os.path.getsize(path):
            raise ValueError("it declares more data than it can hold")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != "curemodels" or not header["version"] >= 1:
            raise ValueError("it has another format")
        if header["version"] > FORMAT_VERSION:
            release = header.get("written_by")
            raise newer(path, f"file format {header['version']}, from curemodels {release}")
        arrays = cache(partial(_array, archive))
        return header["version"], _decode(header["content"], arrays)


def newer(path: str | os.PathLike[str], what: str) -> CureDataError:
    """The error for a file that holds what this release does not know."""
    return CureDataError(
        f"{path} has {what}, which is newer than this release. Upgrade curemodels to open it."
    )


@contextlib.contextmanager
def understood(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong with a file's content is the file's fault."""
    try:
        yield
    except (CureDataError, CureWarning):  # a warning may have been made an error
        raise
    except Exception as error:
        raise CureDataError(
            f"{path} is truncated or damaged, or is not a file from results.save() "
            f"({type(error).__name__}: {brief(str(error), 200)}). Copy it again, or save the fit "
            "again."
        ) from None


def is_plain(value: Any) -> bool:
    """Whether `write` can store the value."""
    try:
        _encode(value, [])
    except TypeError:
        return False
    return True


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"$array": len(arrays) - 1, "shape": list(value.shape)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple | set):
        items = sorted(value, key=str) if isinstance(value, set) else value
        return {"$set" if isinstance(value, set) else "$tuple": _encode(list(items), arrays)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$pairs": [_encode(list(pair), arrays) for pair in value.items()]}
    raise TypeError(f"A {type(value).__name__} cannot be saved as plain data.")


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    name, form = f"{number}.npy", np.lib.format
    with archive.open(name) as member:
        is_first = form.read_magic(member) == (1, 0)
        read_header = form.read_array_header_1_0 if is_first else form.read_array_header_2_0
        shape, _, dtype = read_header(member)
        size = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * max(dtype.itemsize, 1) != size:
            raise ValueError(f"{name} declares the shape {shape}, but has {size} bytes")
        member.seek(0)
        array = form.read_array(member, allow_pickle=False)
        member.read()  # reaching the end checks the member's checksum
    return np.asarray(array)


def _decode(value: Any, arrays: Callable[[int], np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        array = arrays(value["$array"])
        if list(array.shape) != list(value.get("shape", array.shape)):
            raise ValueError(f"an array has the shape {array.shape}, not {value['shape']}")
        return array
    for tag, kind in (("$float", float), ("$set", set), ("$tuple", tuple), ("$pairs", dict)):
        if tag in value:
            return kind(_decode(value[tag], arrays))
    return {key: _decode(item, arrays) for key, item in value.items()}
