"""The first stage of a step: which of the readings, and of the applied inputs, can be believed."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState
from pyomo_rc.errors import listing


@dataclass(frozen=True)
class Screened:
    """
    Attributes:
        measured: (outputs,), NaN where there is nothing new to believe.
        retracted: By output, the number of past cycles whose readings have turned out stale.
    """

    measured: np.ndarray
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


def screen_readings(
    spec: ControlSpec, state: ControllerState, measured: np.ndarray, expected: np.ndarray
) -> Screened:
    """Leave out what is not to be measured, was given already, is impossible or is stale."""
    loop, sensors = state.loop, state.sensors
    wanted = np.isin(np.arange(len(measured)), spec.assumed.measured) & (loop.taken == 0)
    measured = np.where(wanted, measured, np.nan)
    loop.taken = np.where(np.isnan(measured), loop.taken, 1.0)
    impossible = spec.plausible.excludes(measured, expected)
    if impossible.any():
        loop.impossible[impossible] = 1.0
        names = listing((spec.outputs.labels[k] for k in np.flatnonzero(impossible)), 4)
        value = measured[impossible][0]
        cause = f"Ignoring a measurement of {names}: {value:g} is outside what it can be."
        set_alarm(state.alarms, Alarm.BAD_READING, cause)
    measured = np.where(impossible, np.nan, measured)
    stale, newly = sensors.take(measured, spec.assumed.noise, spec.tuning.screen)
    retracted = {int(k): int(sensors.unchanged[k]) - 1 for k in np.flatnonzero(newly)}
    return Screened(np.where(stale, np.nan, measured), retracted)
