"""The alarms of a live loop, and the list of recent events that its status page shows."""

import datetime
import enum
import logging
from collections.abc import Mapping, Sequence
from typing import TypedDict

_log = logging.getLogger(__name__)

_MAX_EVENTS = 30
"""Older events are dropped, so that the page and the stored state stay small."""


class LoopAlarm(enum.StrEnum):
    """The alarms that a live loop adds to the controller's. The values are public, and stored."""

    INPUT_NOT_FOLLOWING = "input_not_following"
    WRITE_REFUSED = "write_refused"
    HALF_MOVE = "half_move"
    LATE_STEP = "late_step"
    CONNECTION_LOST = "connection_lost"
    COUNTER_FAULT = "counter_fault"
    BAD_TARGET = "bad_target"
    BAD_MODE = "bad_mode"


class ActiveAlarm(TypedDict):
    """When an alarm began, as a `timestamp`, and what caused it then."""

    since: str
    cause: str


class Event(TypedDict):
    """One line of the event list, with its `timestamp`."""

    time: str
    text: str


class StoredAlarms(TypedDict):
    """An `AlarmLog` in the loop's file."""

    active: dict[str, ActiveAlarm]
    events: list[Event]


def timestamp() -> str:
    """Return the present time in UTC, as ISO 8601 text to the second."""
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


class AlarmLog:
    """Latches alarms: each lasts until the end of the first cycle in which nothing raises it.

    Attributes:
        active: The alarms that stand now, by name.
        events: The latest events, oldest first. The list is replaced and never changed in place,
            so a reference to it serves as a snapshot.
    """

    def __init__(
        self, active: Mapping[str, ActiveAlarm] | None = None, events: Sequence[Event] = ()
    ) -> None:
        self.active = dict(active or {})
        self.events = list(events)
        # A cycle that a restart has interrupted keeps the alarms that the loop had raised in it.
        self._raised_this_cycle = self.active.keys() & set(LoopAlarm)

    def add_event(self, text: str) -> None:
        self.events = [*self.events, Event(time=timestamp(), text=text)][-_MAX_EVENTS:]

    def raise_alarm(self, alarm: str, cause: str, is_logged: bool = False) -> None:
        """Begin an alarm, or keep it standing. `is_logged` says that its source has logged it."""
        name = str(alarm)
        if name not in self.active:
            self.active[name] = ActiveAlarm(since=timestamp(), cause=cause)
            self.add_event(f"Alarm {name} began. {cause}")
            if not is_logged:
                _log.warning("Alarm %s: %s", name, cause)
        self._raised_this_cycle.add(name)

    def end_cycle(self) -> None:
        """Clear the alarms that were not raised in this cycle."""
        for name in self.active.keys() - self._raised_this_cycle:
            del self.active[name]
            self.add_event(f"Alarm {name} ended.")
            if name in list(LoopAlarm):  # the controller logs its own
                _log.info("Alarm %s has ended.", name)
        self._raised_this_cycle = set()

    def to_stored(self) -> StoredAlarms:
        return StoredAlarms(active=self.active, events=self.events)
