"""The grid that a controller works on. It is refined and checked once, and then never changes."""

import numpy as np

from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.accuracy.stability import parts_for_modes, split_for_modes
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.control.options import Origin
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.modeling.process import Process, remeshed

_TARGET_ERROR = 3e-4
"""Larger than in other jobs: every element costs time in each step, and feedback mends the rest."""
_MIN_GROWTH = 0.01
"""A plant counts as unstable if its largest multiplier is above 1 by this much."""
_MAX_MULTIPLIER = 1e6
"""Feedback that acts once per cycle cannot hold a plant with a larger multiplier, on any grid."""


def choose_controller_grid(
    process: Process, origin: Origin, used: np.ndarray, check: bool
) -> ErrorReport[Solution]:
    """Choose the controller's grid, and estimate its errors where the loop starts.

    Args:
        process: The controller's model.
        origin: The start of the loop. If its state is known, the cycle from there is checked, and
            otherwise the steady state at its settings.
        used: The entries of the outputs that have set points or limits. Only their errors count.
        check: Whether to estimate errors and refine at all.
    """
    request = Request(check=check, target=_TARGET_ERROR)
    if origin.known:
        return solve_adaptively(process, one_cycle(origin.state, origin.settings, used), request)

    def attempt(grid: Process, previous: SteadySolution | None) -> SteadySolution:
        state = previous.cycle.state if previous else origin.state
        return SteadySolution(grid, shoot(cycle_map(grid), state, origin.settings), used, previous)

    report = solve_adaptively(process, attempt, request)
    steady = report.solution
    if not (check and _hides_instability(steady)):
        return report
    if (finer := _grid_for_modes(steady)) is not None:
        report = solve_adaptively(
            finer, lambda grid, previous: attempt(grid, previous or steady), request
        )
    if _hides_instability(report.solution):
        return report.with_remark("The plant is unstable, but elements this long make it stable.")
    return report


def _hides_instability(steady: SteadySolution) -> bool:
    """Whether the cycle map on this grid is stable, although the plant is not."""
    stability = steady.stability
    return bool(abs(stability.on_grid[0]) < 1 < abs(stability.multipliers[0]) - _MIN_GROWTH)


def _grid_for_modes(steady: SteadySolution) -> Process | None:
    """The process on meshes that follow its lasting modes; None if they are barred or useless."""
    system = steady.model.system
    automatic = all(timing.is_adaptive for timing in system.snapshot.timings)
    if not automatic or abs(steady.stability.multipliers[0]) > _MAX_MULTIPLIER:
        return None
    parts = [phase.lasting for phase in parts_for_modes(steady.model, steady.cycle)]
    meshes = split_for_modes(system.meshes, parts)
    return None if meshes is None else remeshed(steady.process, meshes)
