"""Cycle maps that threads can run at the same time.

Threads that share a map take turns, as its kernels have one set of buffers. A twin has the same
equations, and kernels and a lock of its own.
"""

import copy
import threading
from functools import partial

from pyomo_rc.cache import Cache, CacheKey
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.modeling.compiling.equations import Equations

_COPY = CacheKey[Equations]()
_LOCK: "CacheKey[threading.RLock]" = CacheKey()


def _with_empty_cache(phase: Equations) -> Equations:
    other = copy.copy(phase)
    other.cache = Cache()
    return other


def twin(model: CycleMap, number: int) -> CycleMap:
    """Twin 0 is the map itself. The others are compiled once, for all meshes."""
    if not number:
        return model
    system = copy.copy(model.system)
    with model.lock:  # compiling adds to the graph, which stays shared
        system.phases = [
            phase.cache.get(_COPY, partial(_with_empty_cache, phase), number)
            for phase in system.phases
        ]
        system.lock = system.phases[0].cache.get(_LOCK, threading.RLock)
        system.cache = Cache()
        other = CycleMap(system)
        other.first_state(system.settings.nominal)  # compiles the initial conditions
    return other
