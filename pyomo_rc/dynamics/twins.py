"""Cycle maps that threads can run at the same time.

Threads that share a map take turns, as its kernels have one set of buffers. A twin has the same
equations, and kernels and a lock of its own.
"""

import copy
import threading

from pyomo_rc.dynamics.cycle import CycleMap


def twin(model: CycleMap, number: int) -> CycleMap:
    """Twin 0 is the map itself. The others are compiled once, for all meshes."""
    if not number:
        return model
    system, key = copy.copy(model.system), ("twin", number)
    with model.lock:  # compiling adds to the graph, which stays shared
        phases = []
        for phase in system.phases:
            if key not in phase.cache:
                own = copy.copy(phase)
                own.cache = {"lock": threading.RLock()}
                phase.cache[key] = own
            phases.append(phase.cache[key])
        system.phases, system.lock, system.cache = phases, phases[0].cache["lock"], {}
        other = CycleMap(system)
        other.first_state(system.settings.nominal)  # compiles the initial conditions
    return other
