"""The files of a live loop, the layout of its own state among them, and the lock on its folder."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypedDict

import filelock

from pyomo_rc import storage
from pyomo_rc.errors import DataError
from pyomo_rc.live.alarm_log import AlarmLog
from pyomo_rc.live.journal import Journal, column_for
from pyomo_rc.live.operating_state import CycleTiming, OperatingState, PendingMove
from pyomo_rc.live.targets import StoredTargets

_KIND = "live loop"


class StepArguments(TypedDict, total=False):
    """The arguments of the last step that the record lacks. It is empty before the first cycle.

    The record has one column for each input, so it cannot hold both a set point and a meter.

    Attributes:
        cycle: The cycle that they belong to.
        applied: The set points, by input label.
        metered: The meters' readings, by input label.
        sampled: The cycles in which the outputs were sampled, by output label.
    """

    cycle: int
    applied: dict[str, float]
    metered: dict[str, float]
    sampled: dict[str, float]


@dataclass(frozen=True)
class SavedLoop:
    """The content of `loop.json`. Of the `state`, it holds the alarms, the timing and the move."""

    step_arguments: StepArguments = field(default_factory=lambda: StepArguments())
    state: OperatingState = field(default_factory=OperatingState)
    targets: StoredTargets | None = None


class Folder:
    """Opens the journals of a loop, for a model with these labels of inputs and outputs.

    Attributes:
        record: What the plant did in each cycle.
        advice: What the controller ordered after each cycle, with its status and alarms.
        controller_path: The controller's checkpoint.
        page_path: The status page.
    """

    def __init__(self, path: Path, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        input_columns = [column_for(label) for label in inputs]
        output_columns = [column_for(label) for label in outputs]
        self.record = Journal(
            path / "record.csv", ["cycle", "counter", "timestamp", *input_columns, *output_columns]
        )
        self.advice = Journal(path / "advice.csv", ["cycle", *input_columns, "status", "alarms"])
        self.controller_path = path / "controller.json"
        self.page_path = path / "status.html"
        self._loop_path = path / "loop.json"

    def read_loop(self) -> SavedLoop:
        """Read the loop's own state. A new folder, or one of format 2, gives the defaults."""
        if not self._loop_path.exists():
            return SavedLoop()
        kind, data, _ = storage.read(self._loop_path)
        if kind != _KIND:
            raise DataError(f"{self._loop_path} holds a {kind}, not a {_KIND}.")
        state = OperatingState(
            alarms=AlarmLog(**data.get("alarms", {})),
            timing=CycleTiming(**data.get("clock", {})),
            move=PendingMove(**data.get("move", {})),
        )
        return SavedLoop(data.get("told", {}), state, data.get("targets"))

    def write_loop(self, loop: SavedLoop) -> None:
        data = {
            "told": loop.step_arguments,
            "alarms": loop.state.alarms.to_stored(),
            "clock": asdict(loop.state.timing),
            "targets": loop.targets,
            "move": asdict(loop.state.move),
        }
        storage.write(self._loop_path, _KIND, data)


@contextlib.contextmanager
def locked_folder(path: Path) -> Iterator[None]:
    """Create the folder if need be, and lock it against other loops, or raise `DataError`.

    The operating system holds the lock, so it is released even if the process is killed.
    """
    lock = filelock.FileLock(path / "loop.lock", timeout=0)
    with storage.as_data_error(f"use {path}"):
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
