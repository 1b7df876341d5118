"""The grid that a controller works on: fitted and checked once, and then frozen."""

import numpy as np

from pyomo_rc.accuracy.refinement import ErrorReport, Request, refined_until_right
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.accuracy.stability import parts_for_modes, split_for_modes
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.control.options import Origin
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.modeling.process import Process, remeshed

_AIM = 3e-4
"""Every element costs time in every step, and feedback mends a small error."""
_MOST_GROWTH = 1e6
"""Per cycle. No feedback once a cycle holds a plant beyond this, on any grid."""


def checked_model(process: Process, origin: Origin, used: np.ndarray, check: bool) -> ErrorReport:
    """At the start of the loop, and for the outputs that are `used`: with set points or limits."""
    request = Request(check=check, aim=_AIM)
    if origin.known:
        return refined_until_right(process, one_cycle(origin.state, origin.vector, used), request)

    def attempt(grid: Process, earlier: Steady | None) -> Steady:
        state = earlier.cycle.state if earlier else origin.state
        return Steady(grid, shoot(cycle_map(grid), state, origin.vector), used)

    verdict = refined_until_right(process, attempt, request)
    if check and _hides_growth(steady := verdict.solution):
        if (finer := _resolving(steady)) is not None:
            verdict = refined_until_right(
                finer, lambda grid, e: attempt(grid, e or steady), request
            )
        if _hides_growth(verdict.solution):
            verdict.remarks.append("The plant is unstable, but elements this long make it stable.")
    return verdict


def _hides_growth(steady: Steady) -> bool:
    return bool(abs(steady.stability.on_grid[0]) < 1 < abs(steady.stability.multipliers[0]) - 0.01)


def _resolving(steady: Steady) -> Process | None:
    system = steady.model.system
    automatic = all(timing.automatic for timing in system.declared.timings)
    if not automatic or abs(steady.stability.multipliers[0]) > _MOST_GROWTH:
        return None
    parts = [both[0] for both in parts_for_modes(steady.model, steady.cycle)]
    meshes = split_for_modes(system.meshes, parts)
    return None if meshes is None else remeshed(steady.process, meshes)
