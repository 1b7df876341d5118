"""The checkpoint of a sweep: an append-only file with the rows that are finished.

The file is in JSON Lines. Its first line is a header with the format version. Each further line
holds one case and its row of results, and is on disk before the sweep goes on.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from pyomo_rc import storage
from pyomo_rc.errors import DataError, warn

_HEADER = {"format": "pyomo_rc", "kind": "sweep"}


class SweepCheckpoint:
    """Looks up the rows that earlier sweeps have finished, and appends new ones.

    Raises:
        DataError: If the file cannot be opened or created, or is not the checkpoint of a sweep.
    """

    def __init__(self, path: storage.FilePath) -> None:
        self._path = Path(path)
        self._rows_by_key: dict[str, dict[str, object]] = {}
        with storage.as_data_error(f"use {path}"), self._path.open("a+b") as file:
            file.seek(0)
            content = file.read()
            if not content:
                file.write(f"{json.dumps(_HEADER | {'version': storage.VERSION})}\n".encode())
                return
            # A crash may have cut the last line short.
            complete_lines = content.rpartition(b"\n")[0]
            try:
                self._rows_by_key = _parse(complete_lines.splitlines())
            except (ValueError, TypeError):
                raise DataError(
                    f"{self._path} is no sweep's checkpoint, or is damaged or newer."
                ) from None
            file.truncate(len(complete_lines) + 1)

    def row(self, case: Mapping[str, object]) -> dict[str, object] | None:
        """Return the stored row of a case, or None if it has none."""
        return self._rows_by_key.get(_key(case))

    def add(self, case: Mapping[str, object], row: Mapping[str, object]) -> None:
        """Append a row and flush it to disk. A row that JSON cannot hold gives a warning."""
        try:
            line = storage.dumps({"case": _key(case), "row": row})
        except TypeError as error:
            warn(f"A result is not in the checkpoint, so its case would run again: {error}.")
            return
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
            file.flush()
            os.fsync(file.fileno())


def _key(case: Mapping[str, object]) -> str:
    """Identify a case by its JSON text, whatever the order of its arguments."""
    try:
        return storage.dumps(dict(sorted(case.items())))
    except TypeError as error:
        raise DataError(f"With checkpoint=, cases hold numbers and texts only: {error}.") from None


def _parse(lines: list[bytes]) -> dict[str, dict[str, object]]:
    """Return the rows by the keys of their cases. Raise `ValueError` for any other content."""
    header, *entries = map(storage.loads, lines)
    version = header.pop("version", None) if isinstance(header, dict) else None
    if header != _HEADER or not isinstance(version, int | float) or version > storage.VERSION:
        raise ValueError("unknown header")
    rows: dict[str, dict[str, object]] = {}
    for entry in entries:
        match entry:
            case {"case": str(key), "row": dict(row)}:
                rows[key] = dict(row)
            case _:
                raise ValueError("unknown entry")
    return rows
