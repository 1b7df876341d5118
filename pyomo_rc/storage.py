"""The file format: one JSON document with a kind and a version, written atomically."""

import contextlib
import json
import math
import os
import re
import stat
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pyomo_rc.errors import DataError
from pyomo_rc.memory import most_memory

VERSION = 3
T = TypeVar("T")
FilePath = str | os.PathLike[str]
_WAITS = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)
"""Seconds. On Windows, a virus scanner or a reader locks a file for a moment."""
_CHUNK = 1 << 20
_BEGINNING = re.compile(r'\s*\{\s*"format"\s*:\s*"pyomo_rc"')
_HOLE = bytes(8)
"""No JSON text holds this, in any encoding. A crash or a broken copy leaves such zeros."""


def _encode(item: Any) -> Any:
    if isinstance(item, np.generic):
        return item.item()
    if not isinstance(item, np.ndarray):
        raise TypeError(f"{type(item).__name__} cannot be stored")
    values = [v if math.isfinite(v) else str(v) for v in item.astype(float).ravel().tolist()]
    return {"array_shape": item.shape, "array_values": values}


def _decode(item: dict[str, Any]) -> Any:
    if item.keys() == {"array_shape", "array_values"}:
        return np.array(item["array_values"], float).reshape(item["array_shape"])
    return item


def dumps(data: Any) -> str:
    return json.dumps(data, default=_encode)


def loads(text: bytes | bytearray) -> Any:
    return json.loads(text, object_hook=_decode)


def patiently(action: Callable[[], T]) -> T:
    """Try again for a while if a file is locked."""
    for wait in _WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(wait)
    return action()


@contextlib.contextmanager
def reporting(job: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot {job}: {error.strerror}.") from error


def sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk. Not all systems can tell."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_permissions(target: Path, temporary: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        old = target.stat()
        with contextlib.suppress(OSError, AttributeError):  # not all may, and Windows has no owners
            os.chown(temporary, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
        temporary.chmod(stat.S_IMODE(old.st_mode))


def _checksum(data: dict[str, Any]) -> int:
    return zlib.crc32(dumps(data).encode())


def write(path: FilePath, kind: str, data: dict[str, Any]) -> None:
    head = {"format": "pyomo_rc", "version": VERSION, "kind": kind, "checksum": _checksum(data)}
    text = json.dumps(head | {"data": data}, default=_encode, allow_nan=False)
    with reporting(f"write {path}"):
        write_whole(path, text.encode())


def write_whole(path: FilePath, content: bytes, durable: bool = True) -> None:
    """A reader sees the old file or the new one. Unless `durable`, it waits for no disk or lock."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("xb") as file:
            _copy_permissions(target, temporary)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if not durable:
            return os.replace(temporary, target)
        patiently(lambda: os.replace(temporary, target))
        sync_folder(target.parent)
    finally:
        if temporary.exists():
            temporary.unlink()


def _content(path: FilePath) -> bytes | bytearray:
    """All of a file, unless it shows early that it cannot be loaded."""
    with Path(path).open("rb") as file:
        chunk = file.read(_CHUNK)
        if len(chunk) < _CHUNK:
            return chunk
        if not _BEGINNING.match(chunk.decode(json.detect_encoding(chunk), "replace")):
            raise DataError(f"{path} is not a pyomo_rc file.")
        # Parsing holds the bytes and their text at once, so no release has loaded more than this.
        most = most_memory() / 2
        size, content = os.fstat(file.fileno()).st_size, bytearray()
        while chunk:
            if max(size, len(content)) > most:  # a pipe tells no size
                raise DataError(
                    f"{path} is above the limit of {most:,.0f} bytes, which is half of the memory "
                    "that this program may use."
                )
            if _HOLE in chunk:
                raise DataError(f"{path} is damaged: part of it is blank.")
            content += chunk
            chunk = file.read(_CHUNK)
        return content


def read(path: FilePath) -> tuple[str, dict[str, Any], int]:
    """The kind, the data and its version. Converting older data is the job of its owner."""
    try:
        return _read(path)
    except MemoryError:
        raise DataError(f"{path} is too large for the memory that is free.") from None


def _read(path: FilePath) -> tuple[str, dict[str, Any], int]:
    try:
        document = loads(patiently(lambda: _content(path)))
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise DataError(f"{path} is truncated, damaged or not a pyomo_rc file: {error}.") from error
    if not isinstance(document, dict) or document.get("format") != "pyomo_rc":
        raise DataError(f"{path} is not a pyomo_rc file.")
    version, kind, data = (document.get(key) for key in ("version", "kind", "data"))
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade pyomo_rc."
        )
    if (
        version not in range(1, VERSION + 1)
        or not isinstance(kind, str)
        or not isinstance(data, dict)
    ):
        raise DataError(f"{path} is damaged: its version, kind or data is missing.")
    if document.get("checksum") != _checksum(data):
        raise DataError(f"{path} is damaged or was edited: its checksum does not match.")
    return kind, data, int(version or 0)
