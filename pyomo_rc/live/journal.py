"""An append-only CSV file with a row for each cycle, which survives a crash at any instant.

Its first line gives the format version, and its second the columns. Each row is on disk before
`append` returns, and a row that a crash has cut short is removed when the file is next opened.
"""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from pyomo_rc import storage
from pyomo_rc.errors import DataError

_TITLE = "# pyomo_rc journal: format version "
_TAIL_SIZE = 1 << 20
"""Bytes that are read from the end of the file, so that opening it costs the same at any age."""
_LOOP_COLUMNS = ("cycle", "counter", "timestamp", "status", "alarms")
_READER_KEYWORDS = re.compile(r"(?i)time|date|tag|value|(.*[ ._:])?(quality|status|flag)")
"""Headers that have a special meaning to `read_data`."""
_SPECIAL_FIRST_CHARACTERS = tuple("=+-@'#\"")
"""These begin a formula in a spreadsheet, a comment, or a quotation."""


def column_for(name: str) -> str:
    """Return the header for a model's name, with an apostrophe before one that could be misread."""
    is_ambiguous = (
        name.startswith(_SPECIAL_FIRST_CHARACTERS)
        or name != name.strip()
        or name.lower() in _LOOP_COLUMNS
        or _READER_KEYWORDS.fullmatch(name)
    )
    return f"'{name}" if is_ambiguous else name


class Journal:
    """Opens or creates the file, and appends to it.

    Args:
        path: The file.
        columns: The headers. Those for a model's names come from `column_for`.

    Attributes:
        recent_rows: The rows at the end of the file when it was opened, as texts by column.
        last_row: The last of those, or None if there is none.

    Raises:
        DataError: If the file cannot be used, has other columns, or is damaged or newer.
    """

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path = path
        self._columns = list(columns)
        with storage.as_data_error(f"use {path}"):
            self.recent_rows = storage.retry_while_locked(self._open)
        self.last_row = self.recent_rows[-1] if self.recent_rows else None

    def _open(self) -> list[dict[str, str]]:
        """Create, check or upgrade the file, and return its last rows."""
        header = _csv_line(self._columns)
        preamble = f"{_TITLE}{storage.VERSION}\n".encode() + header
        format_2_header = _csv_line([name.removeprefix("'") for name in self._columns])
        with self._path.open("a+b") as file:
            file.seek(0)
            stored_title = file.readline()
            stored_header = file.read(len(header))
            if stored_header != header and preamble.startswith(stored_title + stored_header):
                # The file is new, or a crash has cut its preamble short.
                file.truncate(0)
                _write_to_disk(file, preamble)
                storage.sync_folder(self._path.parent)
                return []
            version = stored_title.removeprefix(_TITLE.encode()).strip()
            has_our_columns = stored_header == header or stored_header.startswith(format_2_header)
            if not (has_our_columns and version.isdigit() and int(version) <= storage.VERSION):
                raise DataError(f"{self._path} is of another model, or newer. Use another folder.")
            if stored_header == header:
                return self._read_tail(file)
            # Format 2 had no apostrophes, so its rows get the present preamble.
            file.seek(len(stored_title) + len(format_2_header))
            rows = file.read()
        storage.write_atomically(self._path, preamble + rows)
        return self._open()

    def _read_tail(self, file: BinaryIO) -> list[dict[str, str]]:
        """Return the last rows, and remove an incomplete one. The file stands at its first row."""
        first_row = file.tell()
        tail_start = file.seek(max(first_row, self._path.stat().st_size - _TAIL_SIZE))
        complete = file.read().rpartition(b"\n")[0]
        file.truncate(tail_start + (len(complete) + 1 if complete else 0))
        lines = complete.decode(errors="replace").splitlines()
        if tail_start > first_row:
            lines = lines[1:]  # the tail begins in the middle of a row
        if any(len(cells) != len(self._columns) for cells in csv.reader(lines[-1:])):
            raise DataError(f"The last row of {self._path} is damaged. Mend it, or delete it.")
        return [dict(zip(self._columns, cells, strict=False)) for cells in csv.reader(lines)]

    def append(self, row: Mapping[str, object]) -> None:
        """Write a row by column, and flush it. A value that is absent, None or NaN stays blank."""
        cells = [row.get(name) for name in self._columns]
        line = _csv_line(["" if cell is None or cell != cell else cell for cell in cells])
        with (
            storage.as_data_error(f"write {self._path}"),
            storage.retry_while_locked(lambda: self._path.open("ab")) as file,
        ):
            _write_to_disk(file, line)


def _write_to_disk(file: BinaryIO, data: bytes) -> None:
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _csv_line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
