"""The state that a live loop and its `OpcUaPlant` share, besides inputs and outputs.

The fields of `CycleTiming` and `PendingMove` are keys in the loop's file, so their names are fixed.
"""

import enum
import logging
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.live.alarm_log import AlarmLog

_log = logging.getLogger(__name__)

SETPOINT_RTOL = 1e-6
"""A set point equals a value within this relative tolerance, which allows for single precision."""
_MIN_TIMED_CYCLES = 3
"""The fewest periods whose median is safe from one outlier."""


class Mode(enum.StrEnum):
    """Whether the loop writes inputs: it does, the operator has taken over, or it never may."""

    AUTO = "auto"
    MANUAL = "manual"
    ADVISORY = "advisory"


@dataclass
class CycleTiming:
    """What has been observed of the plant's cycles in real time, and of their counter.

    Attributes:
        periods: The durations of the latest cycles, in seconds.
        last_end: When the last cycle ended, in seconds since 1970, which holds across a restart.
        wrap: The counter's values [before, after] its last wrap; empty if none has been seen.
    """

    periods: list[float] = field(default_factory=list)
    last_end: float | None = None
    wrap: list[float] = field(default_factory=list)

    def expected_cycles(self, since: float | None) -> float | None:
        """Return the time `since` then in median periods, or None if that is not known."""
        if len(self.periods) < _MIN_TIMED_CYCLES or since is None or time.time() < since:
            return None
        return (time.time() - since) / float(np.median(self.periods))


@dataclass
class PendingMove:
    """A move of which it is not yet known that it was either completed or rolled back.

    Attributes:
        old: The set points before the move, by input name.
        new: The set points after it.
        is_half: Whether the server is known to have accepted only a part. Then only that part is
            listed, and it has to be rolled back.
    """

    old: dict[str, np.ndarray] = field(default_factory=dict)
    new: dict[str, np.ndarray] = field(default_factory=dict)
    is_half: bool = False

    def accepted_only(self, names: Collection[str]) -> "PendingMove":
        """Return the half move that is in force if only these inputs have their new values."""
        return PendingMove(
            old={name: self.old[name] for name in names},
            new={name: self.new[name] for name in names},
            is_half=bool(names),
        )


@dataclass
class OperatingState:
    """`run_live` lends its own to an `OpcUaPlant`. Outside a loop, the plant has a default one.

    Attributes:
        alarms: The alarms and the events.
        timing: The observed periods.
        move: The move that is being written, or that was left half done.
        mode: As the plant last read it.
        status: The controller's status after its last step.
        targets: What the operator's nodes hold: by output label, and then by "setpoint", "lower"
            or "upper".
        max_move: Shape (inputs,), or one number for all. No write moves a set point further.
        on_poll: The loop's callback for each poll, while the plant waits for a cycle to end.
        persist: Writes this state to disk. It is called before a move is sent, so that `move`
            survives a crash.
    """

    alarms: AlarmLog = field(default_factory=AlarmLog)
    timing: CycleTiming = field(default_factory=CycleTiming)
    move: PendingMove = field(default_factory=PendingMove)
    mode: Mode = Mode.AUTO
    status: str = "ok"
    targets: dict[str, dict[str, float]] = field(default_factory=dict)
    max_move: np.ndarray | float = np.inf
    on_poll: Callable[[], None] | None = None
    persist: Callable[[], None] = lambda: None

    @property
    def has_loop(self) -> bool:
        """Whether a loop drives the plant. It must go on, so a refused move is only an alarm."""
        return self.on_poll is not None

    def move_limits(self, setting_count: int) -> np.ndarray:
        """Return `max_move` in the shape (settings,), with infinity for the parameters."""
        limits = np.full(setting_count, np.inf)
        limits[: np.size(self.max_move)] = self.max_move
        return limits

    def set_mode(self, mode: Mode) -> None:
        """Set the mode, and log it if that is a change."""
        if mode is not self.mode:
            self.mode = mode
            self.alarms.add_event(f"The mode is {mode}.")
            _log.info("The mode is %s.", mode)
