"""Describe in words what a process was understood to be. This is what `print(process)` shows."""

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import listing
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.compiling.structure import oscillating_state
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.names import families
from pyomo_rc.modeling.reading.rules import time_at
from pyomo_rc.modeling.system import System

_SHORT_LIST, _LONG_LIST = 12, 40
"""How many items are printed before the rest is only counted."""


def summary(system: System) -> str:
    """Return a few lines for each phase, and then one for each kind of declaration."""
    path_limits = [name for phase in system.phases for name in phase.limits.path_names]
    initial_conditions = system.phases[0].initial_conditions.names
    sections = [
        ("Inputs", _nominal_values(system, system.settings.inputs), _SHORT_LIST),
        ("Parameters", _nominal_values(system, system.settings.parameters), _LONG_LIST),
        ("Outputs", list(system.readout.layout.sizes), _LONG_LIST),
        ("Initial conditions (a steady state replaces them)", initial_conditions, _SHORT_LIST),
        ("Limits on inputs and parameters", _unique(system.limit_names), _SHORT_LIST),
        ("Limits that hold in optimize_css, and warn elsewhere", _unique(path_limits), _SHORT_LIST),
        ("Ignored", _ignored(system), _LONG_LIST),
    ]
    durations = system.durations(system.settings.nominal)
    lines = []
    for phase, duration in zip(system.phases, durations, strict=True):
        lines += _describe_phase(system, phase, duration)
    lines += [f"{title}: {listing(items, most)}" for title, items, most in sections]
    return "\n".join(lines)


def _unique(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _nominal_values(system: System, layout: Layout) -> list[str]:
    values = system.settings.layout.unpack(system.settings.nominal)
    descriptions = []
    for name in layout.sizes:
        value = np.array2string(np.asarray(values[name]), precision=6, threshold=8)
        descriptions.append(f"{name} = {value} {system.units[name]}".rstrip())
    return descriptions


def _describe_phase(system: System, phase: Equations, duration: float) -> list[str]:
    timing, time_set = system.snapshot.timings[phase.phase], system.tracks.times[phase.phase]
    elements = len(system.meshes[phase.phase].widths)
    heading = f"Phase {phase.name}: {_describe_duration(phase, duration)}, {elements} elements"
    if timing.is_adaptive:
        heading += " or more"
    if jumps := [f"{time_at(time_set, jump):g}" for jump in timing.features.jumps]:
        heading += f", jumps at t = {listing(jumps)}"
    states = [
        f"{name} ({len(family.entries)} points)" if len(family.entries) > 1 else name
        for name, family in families([state.name for state in phase.states]).items()
    ]
    return [
        heading,
        f"  {len(phase.states)} states: {listing(states, _SHORT_LIST)}",
        f"  {len(phase.algebraics) + len(phase.eliminated)} algebraic variables",
    ]


def _describe_duration(phase: Equations, duration: float) -> str:
    if (ending := phase.ending) is None:
        return f"duration {duration:g}"
    conditions = list(ending.conditions)
    if ending.longest is not None:
        conditions.append(f"{pyo.value(ending.longest):g} has passed")
    if not conditions:
        conditions.append(f"{phase.states[oscillating_state(phase)].name} peaks")
    prefix = "oscillates, " if ending.is_autonomous else ""
    return f"{prefix}until {' or '.join(conditions)} (first guess {duration:g})"


def _ignored(system: System) -> list[str]:
    """List what is in the model or its declaration, but has no effect."""
    ignored = [f"the objective {name}" for name in system.snapshot.objectives]
    for phase in system.phases:
        if phase.phase > 0:
            ignored += [
                f"{name} (the carry starts that phase)" for name in phase.initial_conditions.names
            ]
        idle = phase.initial_conditions.conditions.idle
        ignored += [f"the fixed {member.name} (no state depends on it)" for member in idle]
    labels = system.settings.layout.labels
    ignored += [f"{labels[k]} ({cause})" for k, cause in system.without_effect.items()]
    # A constraint on a first point may be marked inactive, and is in force all the same.
    on_first_points = {
        track
        for point in system.snapshot.first_points
        for track in (*point.equations, *point.special_limits)
    }
    for track in system.tracks.by_key.values():
        is_deactivated = track.kind is pyo.Constraint and track.inactive >= track.data.keys()
        if is_deactivated and track not in on_first_points:
            ignored.append(f"{track.name} (deactivated)")
    return ignored
