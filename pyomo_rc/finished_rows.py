"""The finished rows of a sweep, in a file that grows by a line for each."""

import json
import os
from pathlib import Path
from typing import Any

from pyomo_rc import storage
from pyomo_rc.errors import DataError, warn

_HEAD = {"format": "pyomo_rc", "kind": "sweep"}


class Checkpoint:
    def __init__(self, path: storage.FilePath) -> None:
        self._path, self._rows = Path(path), dict[str, dict[str, Any]]()
        try:
            with self._path.open("a+b") as file:
                file.seek(0)
                content = file.read()
                if not content:
                    file.write(f"{json.dumps(_HEAD | {'version': storage.VERSION})}\n".encode())
                    return
                whole = content.rpartition(b"\n")[0]
                self._read(whole.splitlines())
                file.truncate(len(whole) + 1)  # a crash may have cut a line short
        except OSError as error:
            raise DataError(f"Cannot use {path}: {error.strerror}.") from error

    def _read(self, lines: list[bytes]) -> None:
        try:
            head, *rows = map(storage.loads, lines)
            if head.pop("version") <= storage.VERSION and head == _HEAD:
                self._rows = {row["case"]: row["row"] for row in rows}
                return
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise DataError(f"{self._path} is no sweep's checkpoint, or is damaged or newer.")

    @staticmethod
    def key(case: dict[str, Any]) -> str:
        try:
            return storage.dumps(dict(sorted(case.items())))
        except TypeError as error:
            raise DataError(
                f"With checkpoint=, cases hold numbers and texts only: {error}."
            ) from None

    def row(self, case: dict[str, Any]) -> dict[str, Any] | None:
        return self._rows.get(self.key(case))

    def add(self, case: dict[str, Any], row: dict[str, Any]) -> None:
        try:
            line = storage.dumps({"case": self.key(case), "row": row})
        except TypeError as error:
            warn(f"A result is not in the checkpoint, so its case would run again: {error}.")
            return
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
            file.flush()
            os.fsync(file.fileno())
