"""Copies of a cycle map that threads can run at the same time.

Threads that share a map take turns, because its kernels have one set of buffers. A copy has the
same equations, but separate kernels and a separate lock.
"""

import copy
import threading
from functools import partial

from pyomo_rc.cache import Cache, CacheKey
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.modeling.compiling.equations import Equations

_EQUATIONS_COPY = CacheKey[Equations]()
_LOCK: "CacheKey[threading.RLock]" = CacheKey()


def _with_empty_cache(phase: Equations) -> Equations:
    other = copy.copy(phase)
    other.cache = Cache()
    return other


def copy_for_thread(model: CycleMap, thread: int) -> CycleMap:
    """Return the copy of a map for the thread with this number. Thread 0 gets the map itself.

    Each thread's kernels are compiled once, and then serve on all meshes.
    """
    if not thread:
        return model
    system = copy.copy(model.system)
    with model.lock:  # compiling adds to the graph, which stays shared
        system.phases = [
            phase.cache.get(_EQUATIONS_COPY, partial(_with_empty_cache, phase), thread)
            for phase in system.phases
        ]
        system.lock = system.phases[0].cache.get(_LOCK, threading.RLock)
        system.cache = Cache()
        other = CycleMap(system)
        other.initial_state(system.settings.nominal)  # compiles the initial conditions
    return other
