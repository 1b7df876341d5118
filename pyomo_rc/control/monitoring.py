"""The last stage of a step: raise and end the alarms, from what the other stages have found."""

from collections.abc import Iterable

import numpy as np

from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState
from pyomo_rc.control.supervisor import Mode, Progress
from pyomo_rc.errors import listing
from pyomo_rc.estimation.estimator import Estimator

_PURPOSES = {
    Mode.DETOUR: "to reach inputs that meet the set points",
    Mode.TEST_STEP: "to tell two fits of the data apart",
}


def watch_cycle(
    spec: ControlSpec, state: ControllerState, estimator: Estimator, ages: np.ndarray
) -> None:
    """After the readings of a finished cycle: the alarms of sensors, the model and the limits.

    `ages` are those of `Screened`.
    """
    alarms, assumed, tuning, sensors = state.alarms, spec.assumed, spec.tuning, state.sensors

    def report(alarm: Alarm, entries: Iterable[int], cause: str, labels: list[str]) -> None:
        names = [labels[k] for k in entries]
        set_alarm(alarms, alarm, cause.format(listing(names, 4)) if names else None)

    outputs = spec.outputs.labels
    if not state.loop.has_wild_input:
        report(
            Alarm.BAD_READING,
            np.union1d(np.flatnonzero(state.loop.impossible), estimator.outliers(ages)),
            "Ignoring a measurement of {}, which is far off the prediction. It counts if the next "
            "ones agree.",
            outputs,
        )
    report(
        Alarm.NO_MEASUREMENTS,
        assumed.measured[sensors.overdue(spec.intervals, tuning.screen)[assumed.measured]],
        "There are no usable readings of {}. The model's prediction stands in for them.",
        outputs,
    )
    report(
        Alarm.FROZEN_SENSOR,
        np.flatnonzero(sensors.frozen(assumed.delays, tuning.screen)),
        "{} stands still, although it should have moved. It is ignored until it changes.",
        outputs,
    )
    begins, ends = tuning.assess.mismatch
    surprises = np.sum(np.abs(state.estimator.innovations) > tuning.assess.surprising, axis=0)
    report(
        Alarm.MODEL_MISMATCH,
        np.flatnonzero(surprises > ends if Alarm.MODEL_MISMATCH in alarms else surprises >= begins),
        "The predictions of {} keep missing. The model, or the stated noise, does not fit.",
        outputs,
    )
    report(
        Alarm.ESTIMATE_ON_BOUND,
        assumed.estimated.entries[estimator.on_bounds(Alarm.ESTIMATE_ON_BOUND in alarms)],
        "The data pushes the estimate of {} to a bound.",
        spec.system.settings.layout.labels,
    )
    margin = assumed.noise * (1.0 if Alarm.LIMIT_BROKEN in alarms else tuning.limits.broken)
    broken = spec.limits.broken(state.limits, margin)
    report(Alarm.LIMIT_BROKEN, broken, "{} is beyond its limit.", outputs)


def watch_moves(state: ControllerState) -> None:
    """After a cycle's plan: the alarms of the loop as a whole."""
    cause = "The inputs swing to and fro. The plant's gain or delay is not the model's."
    set_alarm(state.alarms, Alarm.OSCILLATION, cause if state.oscillation.alarmed else None)
    if state.target is not None:
        set_alarm(state.alarms, Alarm.DETOUR, _excursion(state.target.progress))
        set_alarm(state.alarms, Alarm.OFF_TARGET, _off_target(state.target.progress))


def _excursion(progress: Progress) -> str | None:
    if not progress.travelling:
        return None
    return (
        f"Taking a {progress.mode} to inputs {progress.destination} for at most "
        f"{progress.cycles_left} cycles, {_PURPOSES[progress.mode]}. The outputs may get worse on "
        "the way; detours=False forbids this."
    )


def _off_target(progress: Progress) -> str | None:
    if progress.off_target:
        return "The set points are out of reach from here. Holding the closest point."
    if progress.lingers:
        return "The outputs stay off their set points. Is a valve stuck, or the model wrong?"
    return None
