"""The first stage of a step: decide which readings, and which reported inputs, can be believed.

It rejects what is wrong whatever the estimate is: fault codes, spikes of a meter, frozen sensors.
A reading that is possible but far from its prediction is left to the estimator's gate.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.controller_state import ControllerState
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.errors import listing
from pyomo_rc.estimation.estimator import Estimator


@dataclass(frozen=True)
class ScreenedReadings:
    """What the estimator is to be given.

    Attributes:
        readings: (outputs,), NaN where there is nothing new to believe.
        ages: (outputs,). How many cycles ago each of them was due.
        retracted: By output, the number of past cycles whose readings have turned out stale.
    """

    readings: np.ndarray
    ages: np.ndarray
    retracted: dict[int, int]


def screen_readings(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    readings: np.ndarray,
    sample_ages: np.ndarray,
) -> ScreenedReadings:
    """Drop the readings that are not in `measure`, repeated, impossible, too old or stale.

    Both arrays are (outputs,). `sample_ages` is NaN for a reading that has no date.
    """
    loop, sensors = state.loop, state.sensors
    is_measured = np.isin(np.arange(len(readings)), spec.noise_model.measured)
    is_awaited = is_measured & (loop.received == 0)
    state.samples.add(np.where(is_measured, readings, np.nan), sample_ages)
    dated, ages = state.samples.pop_due(spec.noise_model.delays, is_awaited)
    readings = np.where(is_awaited & np.isnan(sample_ages) & np.isnan(dated), readings, dated)
    loop.received = np.where(np.isnan(readings), loop.received, 1.0)

    def reject(mask: np.ndarray, reason: str) -> None:
        readings[mask] = np.nan
        loop.rejected[mask] = 1.0
        names = listing((spec.outputs.labels[k] for k in np.flatnonzero(mask)), 4)
        set_alarm(state.alarms, Alarm.BAD_READING, f"Ignoring a measurement of {names}: {reason}")

    if (impossible := spec.plausible.excludes(readings, estimator.outputs)).any():
        reject(impossible, f"{readings[impossible][0]:g} is outside what it can be.")
    if (too_old := ages >= estimator.open_cycles()).any():
        reject(too_old, "it was sampled before the window. Raise window= or delays=.")
    stale, newly_stale = sensors.update(readings, spec.noise_model.noise, spec.tuning.screening)
    retracted = {int(k): int(sensors.cycles_unchanged[k]) - 1 for k in np.flatnonzero(newly_stale)}
    return ScreenedReadings(np.where(stale, np.nan, readings), ages, retracted)


def screen_inputs(spec: ControlSpec, state: ControllerState, reported: np.ndarray) -> np.ndarray:
    """Return the `reported` settings, with any fault code replaced by the value that was ordered.

    A fault code is over one typical size beyond the setting's bounds, or very far from the order.
    """
    settings, ordered = spec.system.settings, state.loop.settings
    size = settings.scales(np.where(ordered == 0, settings.nominal, ordered))
    larger_size = np.maximum(size, settings.scales(settings.nominal))
    is_fault = (reported < settings.lower - size) | (reported > settings.upper + size)
    is_fault |= np.abs(reported - ordered) > spec.tuning.screening.fault_code_sizes * larger_size
    if is_fault.any():
        k = int(is_fault.argmax())
        label = settings.layout.labels[k]
        _reject_input(state, f"Ignoring that {label} was {reported[k]:g}. It cannot be.")
    return np.where(is_fault, ordered, reported)


def screen_meters(
    spec: ControlSpec, state: ControllerState, metered: np.ndarray | None
) -> np.ndarray:
    """Return the settings for the estimator: the meters' readings, and else the set points.

    The set point plus the meter's lasting offset stands in for a reading that is NaN, and for a
    spike: a reading far from both the set point and the meter's last reading. So a real step counts
    from its second sample on, and a stuck or sluggish valve at once.
    """
    setpoints, history, tuning = state.loop.settings, state.estimator, spec.tuning.screening
    if metered is None and not history.meter_offsets:
        return setpoints
    settings, labels = spec.system.settings, spec.system.settings.layout.labels
    expected = setpoints + history.meter_offset
    metered = expected if metered is None else np.where(np.isnan(metered), expected, metered)
    metered = np.clip(screen_inputs(spec, state, metered), settings.lower, settings.upper)
    old_offsets = history.meter_offsets or [np.zeros_like(setpoints)] * tuning.meter_memory
    history.meter_offsets = [*old_offsets[1:], metered - setpoints]

    sizes = np.maximum(np.abs(setpoints), settings.scales(settings.nominal))
    tolerance = tuning.meter_tolerance * sizes
    deviating = [
        f"{labels[k]} reads {metered[k]:g}, not {setpoints[k]:g}"
        for k in np.flatnonzero(np.abs(history.meter_offset) > tolerance)
    ]
    cause = f"The meter of {listing(deviating, 3)}. Is a valve stuck?" if deviating else None
    set_alarm(state.alarms, Alarm.INPUT_NOT_FOLLOWING, cause)

    last_offset = old_offsets[-1]
    credible = [setpoints, expected, setpoints + last_offset, state.loop.last + last_offset]
    nearest_credible = np.clip(metered, np.min(credible, axis=0), np.max(credible, axis=0))
    is_spike = np.abs(metered - nearest_credible) > tolerance
    if is_spike.any():
        k = int(is_spike.argmax())
        _reject_input(
            state,
            f"Ignoring the meter of {labels[k]}, which reads {metered[k]:g} for a set point of "
            f"{setpoints[k]:g}. It counts if the next reading agrees.",
        )
    metered = np.where(is_spike, np.clip(expected, settings.lower, settings.upper), metered)
    return setpoints if spec.system.problems(metered) else metered


def _reject_input(state: ControllerState, cause: str) -> None:
    state.loop.has_rejected_input = True
    set_alarm(state.alarms, Alarm.BAD_READING, cause)
