"""A CSV file that grows by a row per cycle, and survives a crash at any instant."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from pyomo_rc import storage
from pyomo_rc.errors import DataError

_TITLE = "# pyomo_rc journal: format version "
_TAIL = 1 << 20
"""Bytes that are read to find the last rows."""
_OWN_COLUMNS = ("cycle", "counter", "timestamp", "status", "alarms")
_READERS_WORDS = re.compile(r"(?i)time|date|tag|value|(.*[ ._:])?(quality|status|flag)")
"""`read_data` gives these a meaning of their own."""


def column_for(name: str) -> str:
    """A model's name as a header. An apostrophe keeps it text, and apart from our own columns."""
    is_plain = not name.lstrip().startswith(tuple("=+-@'#\"")) and name.lower() not in _OWN_COLUMNS
    return (
        name
        if is_plain and name == name.strip() and not _READERS_WORDS.fullmatch(name)
        else f"'{name}"
    )


class Journal:
    """Its `columns` are our own, and `column_for` the model's names.

    Attributes:
        recent: The rows at the end of the file when it was opened, as texts by column.
        last: The newest row then; None if there is none.
    """

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._columns = path, list(columns)
        with storage.reporting(f"use {path}"):
            self.recent = storage.patiently(self._open)
        self.last = self.recent[-1] if self.recent else None

    def _open(self) -> list[dict[str, str]]:
        head = f"{_TITLE}{storage.VERSION}\n".encode() + (header := _line(self._columns))
        bare = _line([name.removeprefix("'") for name in self._columns])  # as in format 2
        with self._path.open("a+b") as file:
            file.seek(0)
            title, names = file.readline(), file.read(len(header))
            if head.startswith(title + names) and names != header:  # new, or cut short by a crash
                file.truncate(0)
                _write_through(file, head)
                storage.sync_folder(self._path.parent)
                return []
            version = title.removeprefix(_TITLE.encode()).strip()
            fits = names == header or names.startswith(bare)
            if not (fits and version.isdigit() and int(version) <= storage.VERSION):
                raise DataError(f"{self._path} is of another model, or newer. Use another folder.")
            if names == header:
                return self._last_rows(file)
            file.seek(len(title) + len(bare))
            rows = file.read()
        storage.write_whole(self._path, head + rows)
        return self._open()

    def _last_rows(self, file: BinaryIO) -> list[dict[str, str]]:
        first = file.tell()
        begin = file.seek(max(first, self._path.stat().st_size - _TAIL))
        whole = file.read().rpartition(b"\n")[0]
        file.truncate(begin + len(whole) + bool(whole))  # a crash may have cut a row short
        lines = whole.decode(errors="replace").splitlines()[begin > first :]
        if any(len(cells) != len(self._columns) for cells in csv.reader(lines[-1:])):
            raise DataError(f"The last row of {self._path} is damaged. Mend it, or delete it.")
        return [dict(zip(self._columns, cells, strict=False)) for cells in csv.reader(lines)]

    def append(self, row: Mapping[str, Any]) -> None:
        cells = [row.get(name) for name in self._columns]
        line = _line(["" if cell is None or cell != cell else cell for cell in cells])
        with storage.reporting(f"write {self._path}"):
            opened = storage.patiently(lambda: self._path.open("ab"))
            with opened as file:
                _write_through(file, line)


def _write_through(file: BinaryIO, data: bytes) -> None:
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
