"""The first stage of a step: which of the readings, and of the applied inputs, can be believed."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState
from pyomo_rc.errors import listing
from pyomo_rc.estimation.estimator import Estimator


@dataclass(frozen=True)
class Screened:
    """
    Attributes:
        measured: (outputs,), NaN where there is nothing new to believe.
        ages: (outputs,). How many cycles ago each of them was due.
        retracted: By output, the number of past cycles whose readings have turned out stale.
    """

    measured: np.ndarray
    ages: np.ndarray
    retracted: dict[int, int]


def screen_inputs(spec: ControlSpec, state: ControllerState, applied: np.ndarray) -> np.ndarray:
    """The settings that the plant is said to have had, with the orders for any fault code."""
    settings, ordered = spec.system.settings, state.loop.settings
    size = settings.scales(np.where(ordered == 0, settings.nominal, ordered))
    farthest = spec.tuning.screen.wild_input * np.maximum(size, settings.scales(settings.nominal))
    wild = (applied < settings.lower - size) | (applied > settings.upper + size)
    wild |= np.abs(applied - ordered) > farthest
    if wild.any():
        state.loop.has_wild_input, k = True, int(wild.argmax())
        cause = f"Ignoring that {settings.layout.labels[k]} was {applied[k]:g}. It cannot be."
        set_alarm(state.alarms, Alarm.BAD_READING, cause)
    return np.where(wild, ordered, applied)


def screen_meters(
    spec: ControlSpec, state: ControllerState, metered: np.ndarray | None
) -> np.ndarray:
    """The settings for the estimator: the meters' readings, and else the set points.

    `metered` is NaN where there is no reading. A meter's lasting offset stands in for it then,
    and for a spike: a reading far from both the set point and the meter's last reading. So a real
    step counts from its second sample on, and a stuck or sluggish valve at once.
    """
    held, estimator, tuning = state.loop.settings, state.estimator, spec.tuning.screen
    if metered is None and not estimator.meter_offsets:
        return held
    settings, expected = spec.system.settings, held + estimator.meter_offset
    metered = expected if metered is None else np.where(np.isnan(metered), expected, metered)
    metered = np.clip(screen_inputs(spec, state, metered), settings.lower, settings.upper)
    earlier = estimator.meter_offsets or [0 * held] * tuning.meter_memory
    estimator.meter_offsets = [*earlier[1:], metered - held]
    margin = tuning.not_following * np.maximum(np.abs(held), settings.scales(settings.nominal))
    off = np.flatnonzero(np.abs(estimator.meter_offset) > margin)
    texts = (f"{settings.layout.labels[k]} reads {metered[k]:g}, not {held[k]:g}" for k in off)
    cause = f"The meter of {listing(texts, 3)}. Is a valve stuck?" if len(off) else None
    set_alarm(state.alarms, Alarm.INPUT_NOT_FOLLOWING, cause)
    credible = [held, expected, held + earlier[-1], state.loop.last + earlier[-1]]
    spike = np.abs(metered - np.clip(metered, np.min(credible, 0), np.max(credible, 0))) > margin
    if spike.any():
        state.loop.has_wild_input, k = True, int(spike.argmax())
        cause = (
            f"Ignoring the meter of {settings.layout.labels[k]}, which reads {metered[k]:g} for a "
            f"set point of {held[k]:g}. It counts if the next reading agrees."
        )
        set_alarm(state.alarms, Alarm.BAD_READING, cause)
    metered = np.where(spike, np.clip(expected, settings.lower, settings.upper), metered)
    return held if spec.system.problems(metered) else metered


def screen_readings(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    measured: np.ndarray,
    sample_ages: np.ndarray,
) -> Screened:
    """Leave out what is not to be measured, was given already, is impossible, too old or stale."""
    loop, sensors = state.loop, state.sensors
    used = np.isin(np.arange(len(measured)), spec.assumed.measured)
    wanted = used & (loop.taken == 0)
    state.samples.add(np.where(used, measured, np.nan), sample_ages)
    dated, ages = state.samples.take(spec.assumed.delays, wanted)
    measured = np.where(wanted & np.isnan(sample_ages) & np.isnan(dated), measured, dated)
    loop.taken = np.where(np.isnan(measured), loop.taken, 1.0)

    def refuse(bad: np.ndarray, cause: str) -> np.ndarray:
        loop.impossible[bad] = 1.0
        names = listing((spec.outputs.labels[k] for k in np.flatnonzero(bad)), 4)
        set_alarm(state.alarms, Alarm.BAD_READING, f"Ignoring a measurement of {names}: {cause}")
        return np.where(bad, np.nan, measured)

    if (impossible := spec.plausible.excludes(measured, estimator.outputs)).any():
        measured = refuse(impossible, f"{measured[impossible][0]:g} is outside what it can be.")
    if (old := ages >= estimator.cycles_in_reach()).any():
        measured = refuse(old, "it was sampled before the window. Raise window= or delays=.")
    stale, newly = sensors.take(measured, spec.assumed.noise, spec.tuning.screen)
    retracted = {int(k): int(sensors.unchanged[k]) - 1 for k in np.flatnonzero(newly)}
    return Screened(np.where(stale, np.nan, measured), ages, retracted)
