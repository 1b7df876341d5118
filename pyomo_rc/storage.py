"""The file format of results and checkpoints, and file operations that survive a crash.

A file is one JSON document:

    {"format": "pyomo_rc", "version": 3, "kind": "run", "checksum": 123, "data": {...}}

`kind` says what `data` holds, and `checksum` is the CRC-32 of the JSON text of `data`. An array is
stored as {"array_shape": [...], "array_values": [...]}, with "nan" and "inf" as strings. This
module knows nothing else about `data`: its owner converts older versions.
"""

import contextlib
import json
import math
import os
import re
import stat
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pyomo_rc.errors import DataError
from pyomo_rc.memory import usable_memory

T = TypeVar("T")
FilePath = str | os.PathLike[str]
Json: TypeAlias = "None | bool | int | float | str | np.ndarray | list[Json] | dict[str, Json]"
"""A parsed document: JSON's own types, and arrays of floats."""

VERSION = 3
"""The format that this release writes. It reads all earlier ones."""
_RETRY_DELAYS = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)
"""Seconds between attempts. On Windows, a virus scanner or a reader locks a file for a moment."""
_CHUNK_SIZE = 1 << 20
"""Bytes that are read at a time. A larger file is checked while it is being read."""
_FILE_START = re.compile(r'\s*\{\s*"format"\s*:\s*"pyomo_rc"')
_ZERO_BYTES = bytes(8)
"""No JSON text holds these, in any encoding. A crash or a broken copy leaves such zeros."""


def _encode(item: object) -> object:
    """Convert a NumPy scalar or array to types that `json` can write."""
    if isinstance(item, np.generic):
        return item.item()
    if not isinstance(item, np.ndarray):
        raise TypeError(f"{type(item).__name__} cannot be stored")
    numbers = item.astype(float).ravel().tolist()
    values = [number if math.isfinite(number) else str(number) for number in numbers]
    return {"array_shape": item.shape, "array_values": values}


def _decode(item: dict[str, Json]) -> Json:
    """Turn an object that `_encode` wrote for an array back into that array."""
    if item.keys() != {"array_shape", "array_values"}:
        return item
    return np.array(item["array_values"], float).reshape(np.array(item["array_shape"]).tolist())


def dumps(data: object) -> str:
    """Return the JSON text of data that may hold arrays. Raise `TypeError` for other objects."""
    return json.dumps(data, default=_encode)


def loads(text: bytes | bytearray) -> Json:
    """Parse the text that `dumps` gave."""
    return json.loads(text, object_hook=_decode)


def _checksum(data: Mapping[str, object]) -> int:
    return zlib.crc32(dumps(data).encode())


def retry_while_locked(action: Callable[[], T]) -> T:
    """Return `action()`, and try again for about two seconds while it raises `PermissionError`."""
    for delay in _RETRY_DELAYS:
        try:
            return action()
        except PermissionError:
            time.sleep(delay)
    return action()


@contextlib.contextmanager
def as_data_error(job: str) -> Iterator[None]:
    """Turn an `OSError` into a `DataError` that reads "Cannot <job>: <reason>."."""
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot {job}: {error.strerror}.") from error


def sync_folder(folder: Path) -> None:
    """Flush a folder to disk, so that a new name in it survives a power cut.

    It does nothing on a system that cannot flush folders.
    """
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_permissions(target: Path, temporary: Path) -> None:
    """Give the temporary file the mode and ownership of the file that it will replace, if any."""
    with contextlib.suppress(FileNotFoundError):
        target_stat = target.stat()
        # Only root may change the owner, the group may be forbidden too, and Windows has neither.
        with contextlib.suppress(OSError, AttributeError):
            owner = target_stat.st_uid if os.geteuid() == 0 else -1
            os.chown(temporary, owner, target_stat.st_gid)
        temporary.chmod(stat.S_IMODE(target_stat.st_mode))


def write(path: FilePath, kind: str, data: Mapping[str, object]) -> None:
    """Write a document atomically, or raise `DataError` and leave an existing file as it was."""
    document = {
        "format": "pyomo_rc",
        "version": VERSION,
        "kind": kind,
        "checksum": _checksum(data),
        "data": data,
    }
    text = json.dumps(document, default=_encode, allow_nan=False)
    with as_data_error(f"write {path}"):
        write_atomically(path, text.encode())


def write_atomically(path: FilePath, content: bytes, durable: bool = True) -> None:
    """Replace a file atomically: write a temporary file beside it, and rename that.

    A reader sees either the old content or the new. A `durable` write also survives a power cut,
    and waits if the file is locked. Otherwise the call waits for neither the disk nor a lock.
    """
    target = Path(os.path.realpath(path))  # write through a symbolic link, not over it
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("xb") as file:
            _copy_permissions(target, temporary)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if durable:
            retry_while_locked(lambda: os.replace(temporary, target))
            sync_folder(target.parent)
        else:
            os.replace(temporary, target)
    finally:
        if temporary.exists():
            temporary.unlink()


def read(path: FilePath) -> tuple[str, dict[str, Any], int]:
    """Read and verify a document, and return its kind, its data and its format version.

    The structure of the data depends on the kind and the version, so only the caller can type it.

    Raises:
        DataError: If the file cannot be read, is not a document of this library, or is damaged,
            newer than this release, or too large for the memory.
    """
    try:
        return _verified(_parse_file(path), path)
    except MemoryError:
        raise DataError(f"{path} is too large for the memory that is free.") from None


def _parse_file(path: FilePath) -> Json:
    try:
        return loads(retry_while_locked(lambda: _read_bytes(path)))
    except DataError:  # it is a ValueError too, but has its message already
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise DataError(f"{path} is truncated, damaged or not a pyomo_rc file: {error}.") from error


def _read_bytes(path: FilePath) -> bytes | bytearray:
    """Read a whole file, but give up on a large one as soon as it shows that it cannot load."""
    with Path(path).open("rb") as file:
        chunk = file.read(_CHUNK_SIZE)
        if len(chunk) < _CHUNK_SIZE:
            return chunk
        if not _FILE_START.match(chunk.decode(json.detect_encoding(chunk), "replace")):
            raise DataError(f"{path} is not a pyomo_rc file.")
        # Parsing holds the bytes and their decoded text at once, so a larger file cannot fit.
        size_limit = usable_memory() / 2
        file_size = os.fstat(file.fileno()).st_size
        content = bytearray()
        while chunk:
            if max(file_size, len(content)) > size_limit:  # a pipe reports no size
                raise DataError(
                    f"{path} is above the limit of {size_limit:,.0f} bytes, which is half of the "
                    "memory that this program may use."
                )
            if _ZERO_BYTES in chunk:
                raise DataError(f"{path} is damaged: part of it is blank.")
            content += chunk
            chunk = file.read(_CHUNK_SIZE)
        return content


def _verified(document: Json, path: FilePath) -> tuple[str, dict[str, Json], int]:
    """Check the header and the checksum, and return the kind, the data and the version."""
    if not isinstance(document, dict) or document.get("format") != "pyomo_rc":
        raise DataError(f"{path} is not a pyomo_rc file.")
    version, kind, data = (document.get(key) for key in ("version", "kind", "data"))
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade pyomo_rc."
        )
    if not (
        isinstance(version, int | float)
        and version in range(1, VERSION + 1)
        and isinstance(kind, str)
        and isinstance(data, dict)
    ):
        raise DataError(f"{path} is damaged: its version, kind or data is missing.")
    if document.get("checksum") != _checksum(data):
        raise DataError(f"{path} is damaged or was edited: its checksum does not match.")
    return kind, data, int(version)
