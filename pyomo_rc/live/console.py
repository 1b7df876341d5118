"""What a live loop and its plant tell each other, and the operator, beside inputs and outputs."""

import datetime
import enum
import logging
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_log = logging.getLogger(__name__)
_KEPT_EVENTS = 30


class LoopAlarm(enum.StrEnum):
    """Beside those of the controller. The values are public, and stored in files."""

    INPUT_NOT_FOLLOWING = "input_not_following"
    WRITE_REFUSED = "write_refused"
    HALF_MOVE = "half_move"
    LATE_STEP = "late_step"
    CONNECTION_LOST = "connection_lost"
    COUNTER_FAULT = "counter_fault"
    BAD_TARGET = "bad_target"
    BAD_MODE = "bad_mode"


class Mode(enum.StrEnum):
    AUTO = "auto"
    MANUAL = "manual"
    ADVISORY = "advisory"


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


@dataclass
class AlarmLog:
    """An alarm lasts until the end of the first cycle in which nothing raises it.

    Attributes:
        active: By name, its `cause` and the time `since` which it has stood.
        events: The latest, oldest first, each with its `time` and `text`.
    """

    active: dict[str, dict[str, str]] = field(default_factory=dict)
    events: list[dict[str, str]] = field(default_factory=list)
    _raised: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        """The cycle that a restart interrupts keeps the alarms that the loop had raised."""
        self._raised |= self.active.keys() & set(LoopAlarm)

    def note(self, text: str) -> None:
        self.events = [*self.events, {"time": now(), "text": text}][-_KEPT_EVENTS:]

    def raise_(self, alarm: str, cause: str, is_logged: bool = False) -> None:
        """`is_logged` says that the controller has logged it already."""
        name = str(alarm)
        if name not in self.active:
            self.active[name] = {"since": now(), "cause": cause}
            self.note(f"Alarm {name} began. {cause}")
            if not is_logged:
                _log.warning("Alarm %s: %s", name, cause)
        self._raised.add(name)

    def end_cycle(self) -> None:
        for name in self.active.keys() - self._raised:
            del self.active[name]
            self.note(f"Alarm {name} ended.")
            if name in list(LoopAlarm):
                _log.info("Alarm %s has ended.", name)
        self._raised = set()


@dataclass
class CycleClock:
    """The plant's cycles in real time, as far as they have been seen.

    Attributes:
        periods: The latest, in seconds.
        last_end: In seconds since 1970, so that it holds across a restart.
        wrap: The counter's value before and after it last began anew.
    """

    periods: list[float] = field(default_factory=list)
    last_end: float | None = None
    wrap: list[float] = field(default_factory=list)

    def expected_cycles(self, since: float | None) -> float | None:
        """How many have ended since that time; None until three have been timed."""
        if len(self.periods) < 3 or since is None or time.time() < since:
            return None
        return (time.time() - since) / float(np.median(self.periods))


@dataclass
class OpenMove:
    """A move that is not yet known to be whole, or taken back.

    Attributes:
        old, new: By the input's name, its set point before the move and after it.
        is_half: Whether the server is known to have taken only a part. Only that part is listed.
    """

    old: dict[str, np.ndarray] = field(default_factory=dict)
    new: dict[str, np.ndarray] = field(default_factory=dict)
    is_half: bool = False

    def part(self, names: Collection[str]) -> "OpenMove":
        """What is to be taken back, if only these are in force."""
        old, new = ({name: own[name] for name in names} for own in (self.old, self.new))
        return OpenMove(old, new, is_half=bool(names))


@dataclass
class Console:
    """A loop hands its own to an `OpcUaPlant`, which has a bare one otherwise.

    Attributes:
        targets: What the operator's nodes hold: by label and then "setpoint", "lower" or "upper".
        max_move: (inputs,). No write moves a set point further.
        on_poll: Is called while the plant waits. With it, a refused write is only an alarm.
        store: Puts the console on disk. Is called before a move is sent, so `move` outlives a kill.
    """

    alarms: AlarmLog = field(default_factory=AlarmLog)
    clock: CycleClock = field(default_factory=CycleClock)
    move: OpenMove = field(default_factory=OpenMove)
    mode: Mode = Mode.AUTO
    status: str = "ok"
    targets: dict[str, dict[str, float]] = field(default_factory=dict)
    max_move: np.ndarray | float = np.inf
    on_poll: Callable[[], Any] | None = None
    store: Callable[[], None] = lambda: None

    def move_limits(self, settings: int) -> np.ndarray:
        """`max_move`, for all settings."""
        limits = np.full(settings, np.inf)
        limits[: np.size(self.max_move)] = self.max_move
        return limits

    def set_mode(self, mode: Mode) -> None:
        if mode is not self.mode:
            self.mode = mode
            self.alarms.note(f"The mode is {mode}.")
            _log.info("The mode is %s.", mode)
