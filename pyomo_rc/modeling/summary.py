"""What a process was understood to be, in words."""

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import listing
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.compiling.structure import oscillating_state
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.names import families
from pyomo_rc.modeling.system import System

_MOST = 12


def _values(system: System, layout: Layout) -> list[str]:
    values = system.settings.layout.unpack(system.settings.nominal)
    return [
        f"{name} = {np.array2string(np.asarray(values[name]), precision=6, threshold=8)} "
        f"{system.units[name]}".rstrip()
        for name in layout.sizes
    ]


def _length(phase: Equations, duration: float) -> str:
    if (ending := phase.ending) is None:
        return f"duration {duration:g}"
    longest = [] if ending.longest is None else [f"{pyo.value(ending.longest):g} has passed"]
    ends = " or ".join(ending.conditions + longest)
    ends = ends or f"{phase.states[oscillating_state(phase)].name} peaks"
    return f"{'oscillates, ' * ending.is_autonomous}until {ends} (first guess {duration:g})"


def _phases(system: System) -> list[str]:
    lines = []
    durations = system.durations(system.settings.nominal)
    parts = zip(system.phases, system.meshes, system.declared.timings, durations, strict=True)
    for phase, mesh, timing, duration in parts:
        time = system.tracks.times[phase.phase]
        jumps = [
            f"{time.first() + j * (time.last() - time.first()):g}" for j in timing.features.jumps
        ]
        groups = families([state.name for state in phase.states])
        states = (
            name + (f" ({len(own)} points)" if len(own) > 1 else "")
            for name, (own, _) in groups.items()
        )
        lines += [
            f"Phase {phase.name}: {_length(phase, duration)}, {len(mesh.widths)} elements"
            + (" or more" if timing.automatic else "")
            + (f", jumps at t = {listing(jumps)}" if jumps else ""),
            f"  {len(phase.states)} states: {listing(states, _MOST)}",
            f"  {len(phase.algebraics) + len(phase.derived)} algebraic variables",
        ]
    return lines


def _ignored(system: System) -> list[str]:
    found = [f"the objective {name}" for name in system.declared.objectives]
    for phase in system.phases:
        found += [
            f"{name} (the carry starts that phase)" for name in phase.start.names if phase.phase
        ]
        found += [
            f"the fixed {data.name} (no state depends on it)"
            for data in phase.start.conditions.idle
        ]
    labels = system.settings.layout.labels
    found += [f"{labels[k]} ({cause})" for k, cause in system.without_effect.items()]
    rows = (t for t in system.tracks.by_key.values() if t.kind is pyo.Constraint)
    taken = {t for point in system.declared.first_points for t in (*point.equations, *point.limits)}
    return found + [
        f"{track.name} (deactivated)"
        for track in rows
        if track.inactive >= track.data.keys() and track not in taken
    ]


def summary(system: System) -> str:
    names = [name for phase in system.phases for name in phase.limits.of_states]
    lists = {
        "Inputs": _values(system, system.settings.inputs),
        "Parameters": _values(system, system.settings.parameters),
        "Outputs": list(system.readout.layout.sizes),
        "Initial conditions (a steady state replaces them)": system.phases[0].start.names,
        "Limits on inputs and parameters": list(dict.fromkeys(system.limit_names)),
        "Limits that hold in optimize_css, and warn elsewhere": list(dict.fromkeys(names)),
        "Ignored": _ignored(system),
    }
    return "\n".join(
        [
            *_phases(system),
            *(
                f"{k}: {listing(v, 40 if k in ('Ignored', 'Outputs', 'Parameters') else _MOST)}"
                for k, v in lists.items()
            ),
        ]
    )
