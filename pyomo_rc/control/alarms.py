"""Alarms: a stable name for each thing that can be wrong, logged when it begins and ends.

To add an alarm:

1. Add a member at the end of `Alarm`, and a sentence for the operator to `ALARM_MEANINGS`.
2. Call `set_alarm(state.alarms, Alarm.YOURS, cause)` in every cycle, with a cause of None while
   all is well. The place for that is `monitoring.py`: `check_estimate` after a cycle's readings,
   or `check_loop` after its plan.
3. Put any threshold in `tuning.py`. If the alarm needs a memory, add a field with a default to a
   class in `controller_state.py` (a counter belongs in `LoopState`). List it in `stored_names.py`,
   and in `ADDED_KEYS` of `tests/control/test_stored_names.py`.
4. Add a test to `tests/control/test_alarms.py`, and a row to the table in `docs/real-plant.md`.

`Controller.alarms`, checkpoints, the records of closed loops and the live loop then show it.
"""

import enum
import logging

_log = logging.getLogger(__name__)


class Alarm(enum.StrEnum):
    """The alarms of a controller. The values are public and stored in files, so are fixed."""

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


ALARM_MEANINGS = {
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
"""What each alarm means, for an operator. The log gives the specific cause each time."""


def set_alarm(active: list[str], alarm: Alarm, cause: str | None) -> None:
    """Add the alarm to the `active` ones if it has a cause, else remove it. Log only a change."""
    if cause and alarm not in active:
        active.append(alarm.value)
        _log.warning("Alarm %s: %s", alarm.value, cause)
    elif not cause and alarm in active:
        active.remove(alarm)
        _log.info("Alarm %s has ended.", alarm.value)


def in_order(active: list[str]) -> tuple[str, ...]:
    """Return the active alarms in the order of `Alarm`, whichever began first."""
    return tuple(alarm.value for alarm in Alarm if alarm in active)
