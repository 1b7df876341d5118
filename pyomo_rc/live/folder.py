"""The folder of a live loop. It has one owner, and is whole after a crash at any instant."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from pyomo_rc import storage
from pyomo_rc.errors import DataError
from pyomo_rc.live.journal import Journal, column_for

_KIND = "live loop"


class Folder:
    """Its files. `inputs` and `outputs` are the model's labels."""

    def __init__(self, path: Path, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        given, measured = ([column_for(label) for label in own] for own in (inputs, outputs))
        self.record = Journal(
            path / "record.csv", ["cycle", "counter", "timestamp", *given, *measured]
        )
        self.advice = Journal(path / "advice.csv", ["cycle", *given, "status", "alarms"])
        self.controller, self.page = path / "controller.json", path / "status.html"
        self._loop = path / "loop.json"

    def read_loop(self) -> dict[str, Any]:
        """What the loop itself remembers; empty in a new folder, or one of format 2."""
        if not self._loop.exists():
            return {}
        kind, data, _ = storage.read(self._loop)
        if kind != _KIND:
            raise DataError(f"{self._loop} holds a {kind}, not a {_KIND}.")
        return data

    def write_loop(self, data: dict[str, Any]) -> None:
        storage.write(self._loop, _KIND, data)


@contextlib.contextmanager
def owning(path: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with a process that is killed."""
    lock = filelock.FileLock(path / "loop.lock", timeout=0)
    with storage.reporting(f"use {path}"):
        path.mkdir(parents=True, exist_ok=True)
        storage.sync_folder(path.resolve().parent)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise DataError(f"Another loop is running in {path}. Stop that one first.") from None
    try:
        yield
    finally:
        lock.release()
