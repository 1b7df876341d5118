"""The loop of adaptive refinement: solve, estimate the errors, refine the grid, and solve again.

A job supplies an `Attempt`, which solves it on any grid. A grid is a `Process` with other meshes in
time or another fineness in space.
"""

import dataclasses
from typing import TypeVar

from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.estimate_errors import estimate
from pyomo_rc.accuracy.next_grid import Stage, end_time_stage, first_plan, refine
from pyomo_rc.accuracy.recovery import Attempt, refine_on_breakdown
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.errors import BreakdownError, ModelError
from pyomo_rc.modeling.process import Process, system_of

S = TypeVar("S", bound=Solution)


def solve_adaptively(process: Process, attempt: Attempt[S], request: Request) -> ErrorReport[S]:
    """Solve on ever finer grids, until the errors are as requested or no grid helps.

    It does not warn: the caller builds its result first, and then calls the report's `conclude`.
    """
    system = system_of(process)
    request.named_tolerances(system.readout.layout)  # so that a misspelt name costs no solve
    solution = refine_on_breakdown(process, attempt, None)
    report = _adapt(solution, attempt, request) if request.check else estimate(solution, request)
    meshes = zip(system.meshes, report.solution.model.system.meshes, strict=True)
    adapted = any(len(old.widths) != len(new.widths) for old, new in meshes)
    return dataclasses.replace(report, adapted=adapted)


def solve_adaptively_in_time(process: Process, attempt: Attempt[S]) -> S:
    """Solve with the automatic meshes refined to the default target, on the same grid in space."""
    solution = refine_on_breakdown(process, attempt, None, in_space=False)
    return _adapt(solution, attempt, Request(), time_only=True).solution


def _adapt(
    solution: S, attempt: Attempt[S], request: Request, time_only: bool = False
) -> ErrorReport[S]:
    """Alternate `estimate` and `refine`, starting from the solution on the first grid."""
    plan = first_plan(solution, request, time_only)
    report: ErrorReport[S] | None = None
    while True:
        report = estimate(solution, request, plan.sources, previous=report)
        solution = report.solution
        try:
            grid, next_plan = refine(report, plan)
            if grid is not None:
                solution = refine_on_breakdown(grid, attempt, solution, in_space=not time_only)
        except ModelError as error:
            # A mesh that is refused ends its stage. But a breakdown on a finer mesh shows that the
            # coarse solution was an artefact, which must not be returned.
            if isinstance(error, BreakdownError) or not plan.refines_time:
                raise
            next_plan = end_time_stage(report, plan, str(error))
        if next_plan.stage is Stage.DONE:
            return dataclasses.replace(report, stop_reason=next_plan.stop_reason)
        plan = next_plan
