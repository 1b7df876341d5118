"""Alarms: a stable name for each thing that can be wrong, logged when it begins and ends."""

import enum
import logging

_log = logging.getLogger(__name__)


class Alarm(enum.StrEnum):
    """The values are public, and stored in files."""

    NO_MEASUREMENTS = "no_measurements"
    BAD_READING = "bad_reading"
    FROZEN_SENSOR = "frozen_sensor"
    MODEL_MISMATCH = "model_mismatch"
    ESTIMATE_ON_BOUND = "estimate_on_bound"
    OSCILLATION = "oscillation"
    DETOUR = "detour"
    LIMIT_BROKEN = "limit_broken"
    OFF_TARGET = "off_target"
    STEP_FAILED = "step_failed"


def set_alarm(active: list[str], alarm: Alarm, cause: str | None) -> None:
    """Raise the alarm for this cause, or end it if there is none."""
    if cause and alarm not in active:
        active.append(alarm.value)
        _log.warning("Alarm %s: %s", alarm.value, cause)
    elif not cause and alarm in active:
        active.remove(alarm)
        _log.info("Alarm %s has ended.", alarm.value)


def in_order(active: list[str]) -> tuple[str, ...]:
    return tuple(alarm.value for alarm in Alarm if alarm in active)
