"""Raise and clear the alarms, from the results of a step's stages.

`check_estimate` runs after a cycle's readings are fitted, and `check_loop` after its plan is made.
`alarms.py` says how to add one. A few alarms are set where their cause is detected, in
`screening.py` and `pipeline.py`.
"""

from collections.abc import Iterable

import numpy as np

from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.controller_state import ControllerState
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.supervisor import SupervisorMode, SupervisorState
from pyomo_rc.errors import listing
from pyomo_rc.estimation.estimator import Estimator

_NAMES_SHOWN = 4
"""The most names that one message lists."""
_EXCURSION_PURPOSES = {
    SupervisorMode.DETOUR: "to reach inputs that meet the set points",
    SupervisorMode.TEST_STEP: "to tell two fits of the data apart",
}


def check_estimate(
    spec: ControlSpec, state: ControllerState, estimator: Estimator, ages: np.ndarray
) -> None:
    """Set the alarms of the sensors, the model and the limits, after a finished cycle's readings.

    `ages` (outputs,) says how many cycles ago each of those readings was due.
    """
    alarms, sensors, noise_model = state.alarms, state.sensors, spec.noise_model
    outputs, tuning = spec.outputs.labels, spec.tuning

    def set_for(alarm: Alarm, entries: Iterable[int], labels: list[str], cause: str) -> None:
        """Raise the alarm with the entries' labels in its cause, or clear it if there are none."""
        names = [labels[k] for k in entries]
        set_alarm(alarms, alarm, cause.format(listing(names, _NAMES_SHOWN)) if names else None)

    if not state.loop.has_rejected_input:  # else screening has raised this alarm, and it stands
        set_for(
            Alarm.BAD_READING,
            np.union1d(np.flatnonzero(state.loop.rejected), estimator.outliers(ages)),
            outputs,
            "Ignoring a measurement of {}, which is far off the prediction. It counts if the next "
            "ones agree.",
        )

    overdue = sensors.overdue(spec.intervals, tuning.screening)
    set_for(
        Alarm.NO_MEASUREMENTS,
        noise_model.measured[overdue[noise_model.measured]],
        outputs,
        "There are no usable readings of {}. The model's prediction stands in for them.",
    )

    set_for(
        Alarm.FROZEN_SENSOR,
        np.flatnonzero(sensors.frozen(noise_model.delays, tuning.screening)),
        outputs,
        "{} stands still, although it should have moved. It is ignored until it changes.",
    )

    set_for(
        Alarm.MODEL_MISMATCH,
        _mismatched_outputs(spec, state),
        outputs,
        "The predictions of {} keep missing. The model, or the stated noise, does not fit.",
    )

    on_bounds = estimator.on_bounds(hysteresis=Alarm.ESTIMATE_ON_BOUND in alarms)
    set_for(
        Alarm.ESTIMATE_ON_BOUND,
        noise_model.estimated.entries[on_bounds],
        spec.system.settings.layout.labels,
        "The data pushes the estimate of {} to a bound.",
    )

    is_raised = Alarm.LIMIT_BROKEN in alarms
    sigmas = tuning.limits.alarm_clear_sigmas if is_raised else tuning.limits.alarm_sigmas
    violated = spec.limits.violated(state.limits, noise_model.noise * sigmas)
    set_for(Alarm.LIMIT_BROKEN, violated, outputs, "{} is beyond its limit.")


def _mismatched_outputs(spec: ControlSpec, state: ControllerState) -> np.ndarray:
    """Return the outputs that have too many large innovations, with hysteresis."""
    tuning = spec.tuning.assessment
    is_large = np.abs(state.estimator.innovation_history) > tuning.large_innovation_sigmas
    counts = np.sum(is_large, axis=0)
    if Alarm.MODEL_MISMATCH in state.alarms:
        return np.flatnonzero(counts > tuning.mismatch_clear_count)
    return np.flatnonzero(counts >= tuning.mismatch_raise_count)


def check_loop(spec: ControlSpec, state: ControllerState) -> None:
    """Set the alarms of the loop as a whole, after a cycle's plan."""
    cause = "The inputs swing to and fro. The plant's gain or delay is not the model's."
    set_alarm(state.alarms, Alarm.OSCILLATION, cause if state.oscillation.alarm_cycles else None)
    if state.target is not None:
        set_alarm(state.alarms, Alarm.DETOUR, _detour_cause(state.target.supervisor))
        set_alarm(state.alarms, Alarm.OFF_TARGET, _off_target_cause(state.target.supervisor))


def _detour_cause(supervisor: SupervisorState) -> str | None:
    if not supervisor.on_excursion:
        return None
    return (
        f"Taking a {supervisor.mode} to inputs {supervisor.destination} for at most "
        f"{supervisor.cycles_left} cycles, {_EXCURSION_PURPOSES[supervisor.mode]}. The outputs may "
        "get worse on the way; detours=False forbids this."
    )


def _off_target_cause(supervisor: SupervisorState) -> str | None:
    if supervisor.off_target:
        return "The set points are out of reach from here. Holding the closest point."
    if supervisor.offset_persists:
        return "The outputs stay off their set points. Is a valve stuck, or the model wrong?"
    return None
