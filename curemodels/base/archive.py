"""One zip file of JSON and NumPy arrays: nested plain data in, the same out, and no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels._version import __version__

FORMAT_VERSION = 1
_HEADER = "results.json"


def write(content: Any, path: str | os.PathLike[str]) -> None:
    """Write ``content``, replacing the file in one step."""
    arrays: list[np.ndarray] = []
    header = {
        "format": "curemodels",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "content": _encode(content, arrays),
    }
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    """Read what `write` wrote."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] == "curemodels" and header["version"] <= FORMAT_VERSION:
                    return _decode(header["content"], archive)
                version, writer = header["version"], header.get("written_by")
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from None
    raise CureDataError(
        f"{path} has file format {version}, from curemodels {writer}, which is newer than this "
        f"release's format {FORMAT_VERSION}. Upgrade curemodels to open it."
    )


def damaged(path: str | os.PathLike[str], error: Exception) -> CureDataError:
    """The error for a file that cannot be understood."""
    return CureDataError(
        f"{path} is truncated or damaged, or is not a file from results.save() "
        f"({type(error).__name__}: {error}). Copy it again, or save the fit again."
    )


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
        return {"$array": len(arrays) - 1}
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


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        with archive.open(f"{value['$array']}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # reaching the end checks the member's checksum
            return array
    for tag, kind in (("$float", float), ("$set", set), ("$tuple", tuple), ("$pairs", dict)):
        if tag in value:
            return kind(_decode(value[tag], archive))
    return {key: _decode(item, archive) for key, item in value.items()}
