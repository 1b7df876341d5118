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
    INPUT_NOT_FOLLOWING = "input_not_following"


MEANINGS = {
    Alarm.NO_MEASUREMENTS: "A sensor gives nothing usable, so the model stands in for it.",
    Alarm.BAD_READING: "A reading is impossible or far off, and is ignored.",
    Alarm.FROZEN_SENSOR: "A reading stands still although it should move.",
    Alarm.MODEL_MISMATCH: "The predictions keep missing.",
    Alarm.ESTIMATE_ON_BOUND: "An estimated parameter is at its bound.",
    Alarm.OSCILLATION: "The inputs swing to and fro.",
    Alarm.DETOUR: "The controller leaves the best nearby point on purpose, for a bounded time.",
    Alarm.LIMIT_BROKEN: "An output is beyond its limit.",
    Alarm.OFF_TARGET: "The outputs do not reach their set points.",
    Alarm.STEP_FAILED: "A solve failed, so the inputs stay as they were.",
    Alarm.INPUT_NOT_FOLLOWING: "A meter stays away from its set point.",
}
"""For an operator. The log has the cause of each case."""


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
