"""The refinement step of the loop: from an `ErrorReport` to the next grid.

Checking space is costly, and means little while the time elements are far too long. So refinement
goes through stages, and an immutable `Plan` says which one it is in:

    COARSE_TIME -> SPACE -> TIME -> BOUNDS -> FINAL_ESTIMATE -> DONE

If SPACE refines its grid, COARSE_TIME follows again. If TIME has changed the solution noticeably,
SPACE follows again, because long elements smooth a front and so hide how badly space resolves it.
"""

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np

from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.estimate_errors import Source
from pyomo_rc.accuracy.request import WARNS_ABOVE, Request
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.accuracy.space import finer_in_space
from pyomo_rc.modeling.declarations import MOST_ELEMENTS
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed

_COARSE_TARGET = 1e-2
"""Space is first checked when the error in time is below this."""
_SHARE_OF_SPACE = 0.7
"""Space may use this fraction of a tolerance. Time gets the rest, as its elements are cheaper."""
_NEGLIGIBLE = 4
"""An error in time is negligible once it is this many times smaller than the one in space, or than
the tolerance."""
_MAX_STALLED_ROUNDS = 3
"""Refining a grid stops once more than this many rounds in a row fail to halve the error."""
_ROUNDING = 1e-12
"""A smaller relative error is rounding, which more elements do not reduce."""
_BOUND_ROUNDS = 3
"""The rounds of splitting elements that overshoot a bound. Each changes the solution a little."""
_OVERSHOOT = WARNS_ABOVE / 2
"""The overshoot of a bound that is accepted, as a fraction of the variable's nominal value."""
_OVERSHOOT_IN_CELLS = 1e-9
"""The same for finite volumes. They promise no overshoot, and a steady state is no more exact."""
_MAX_AUTOMATIC_ELEMENTS, _MAX_AUTOMATIC_WORK = 2000, 40_000
"""Without a tolerance, a phase gets at most these elements, and these elements times unknowns."""


class Stage(enum.Enum):
    """What the loop is working on."""

    COARSE_TIME = enum.auto()
    """Refine time just enough for a check of space."""
    SPACE = enum.auto()
    """Check space, and refine it if a tolerance needs that."""
    TIME = enum.auto()
    """Refine time to what space leaves of the tolerances, or else to the request's target."""
    BOUNDS = enum.auto()
    """Split the time elements that overshoot a bound."""
    FINAL_ESTIMATE = enum.auto()
    """Estimate the errors in time on the last grid."""
    TIME_ONLY = enum.auto()
    """Refine time to the request's target, and do nothing else."""
    DONE = enum.auto()


_TIME_STAGES = Stage.COARSE_TIME, Stage.TIME, Stage.TIME_ONLY


@dataclass(frozen=True)
class _Progress:
    """Counts the rounds since the ratio of the error to its target was last halved."""

    best_ratio: float = np.inf
    stalled_rounds: int = 0

    def after(self, ratio: float) -> "_Progress":
        if ratio < self.best_ratio / 2:
            return _Progress(ratio, 0)
        return _Progress(self.best_ratio, self.stalled_rounds + 1)

    @property
    def has_stalled(self) -> bool:
        return self.stalled_rounds > _MAX_STALLED_ROUNDS


@dataclass(frozen=True)
class Plan:
    """All that one round of the loop leaves to the next, besides the solution and its report.

    Attributes:
        stage: What the next round works on.
        has_tolerance: Whether any output has one. Only then are grids refined that the user chose.
        sources: The errors that the next round must estimate.
        target: In a time stage, the allowed errors in time. In BOUNDS, the allowed overshoot.
        rounds_left: In TIME, how often the stage is run again. In BOUNDS, the splits that remain.
        time_progress: The progress within the present time stage.
        space_progress: The progress over all refinements in space.
        space_checked: The solution whose errors in space were estimated last.
        stop_reason: What last ended a stage short of its target.
    """

    stage: Stage
    has_tolerance: bool
    sources: Source = Source.NONE
    target: np.ndarray | float = np.inf
    rounds_left: int = 0
    time_progress: _Progress = _Progress()
    space_progress: _Progress = _Progress()
    space_checked: Solution | None = None
    stop_reason: str | None = None

    @property
    def refines_time(self) -> bool:
        """Whether the stage is one of those that reduce the error in time."""
        return self.stage in _TIME_STAGES


def first_plan(solution: Solution, request: Request, time_only: bool = False) -> Plan:
    """The plan for the solution on the first grid."""
    has_tolerance = bool(np.isfinite(request.tolerances(solution)).any())
    plan = Plan(Stage.SPACE, has_tolerance, Source.SPACE)
    if time_only:
        return _begin_time_stage(plan, Stage.TIME_ONLY, solution, request.target)
    if solution.space.exists:
        target = max(request.common_tolerance or 0.0, _COARSE_TARGET)
        return _begin_time_stage(plan, Stage.COARSE_TIME, solution, target)
    return plan


def refine(report: ErrorReport[Solution], plan: Plan) -> tuple[Process | None, Plan]:
    """Choose the next grid from the grid of the report's solution and its errors.

    Returns:
        The process on that grid, or None if this stage keeps the grid; and the next round's plan.

    Raises:
        ModelError: If the grid cannot be built, as when it is too large.
    """
    if plan.refines_time:
        return _refine_time(report, plan)
    if plan.stage is Stage.SPACE:
        return _refine_space(report, plan)
    if plan.stage is Stage.BOUNDS:
        return _refine_overshoots(report.solution, plan)
    return None, dataclasses.replace(plan, stage=Stage.DONE)


def _refine_time(report: ErrorReport[Solution], plan: Plan) -> tuple[Process | None, Plan]:
    solution = report.solution
    if Source.TIME not in plan.sources:  # the user has chosen all meshes
        return None, end_time_stage(report, plan)
    allowed = np.where(solution.watched, plan.target, np.inf)
    ratio = solution.worst(report.time / np.where(solution.watched, allowed, 1.0))
    if ratio <= 1:
        return None, end_time_stage(report, plan)
    progress = plan.time_progress.after(ratio)
    if progress.has_stalled or solution.worst(report.time) < _ROUNDING:
        reason = "More time elements do not help: rounding or instability limits it."
        return None, end_time_stage(report, plan, reason)
    grid = _within_size_limits(solution, solution.refined_meshes(allowed), plan)
    if grid is None:
        reason = "The time elements have reached their limit in number or width."
        return None, end_time_stage(report, plan, reason)
    return grid, dataclasses.replace(plan, time_progress=progress)


def _refine_space(report: ErrorReport[Solution], plan: Plan) -> tuple[Process | None, Plan]:
    solution, request = report.solution, report.request
    ratio = solution.worst(np.nan_to_num(report.space) / request.tolerances(solution))
    if not report.space_unchecked and ratio > _SHARE_OF_SPACE:
        plan = dataclasses.replace(plan, space_progress=plan.space_progress.after(ratio))
        if not plan.space_progress.has_stalled:
            grid = finer_in_space(solution.process, limit_size=plan.has_tolerance)
            target = min(solution.worst(report.space), _COARSE_TARGET)
            target = max(request.common_tolerance or 0.0, target)
            return grid, _begin_time_stage(plan, Stage.COARSE_TIME, solution, target)
        plan = dataclasses.replace(plan, stop_reason="Finer grids in space do not help.")
    # A tolerance refers to scales that settle with the grid, so TIME is then run a second time.
    plan = dataclasses.replace(plan, space_checked=solution, rounds_left=int(plan.has_tolerance))
    return None, _begin_time_stage(plan, Stage.TIME, solution, _time_target(report, solution))


def _refine_overshoots(solution: Solution, plan: Plan) -> tuple[Process | None, Plan]:
    if plan.rounds_left:
        meshes = solution.meshes_within_bounds(float(plan.target))
        if (grid := _within_size_limits(solution, meshes, plan)) is not None:
            return grid, dataclasses.replace(plan, rounds_left=plan.rounds_left - 1)
    return None, dataclasses.replace(plan, stage=Stage.FINAL_ESTIMATE, sources=Source.TIME)


def _begin_time_stage(
    plan: Plan, stage: Stage, solution: Solution, target: np.ndarray | float
) -> Plan:
    """Errors in time are estimated for the stage only if some mesh may be refined."""
    timings = solution.model.system.snapshot.timings
    may_refine = plan.has_tolerance or any(timing.is_adaptive for timing in timings)
    sources = Source.TIME if may_refine else Source.NONE
    return dataclasses.replace(
        plan, stage=stage, sources=sources, target=target, time_progress=_Progress()
    )


def end_time_stage(report: ErrorReport[Solution], plan: Plan, reason: str | None = None) -> Plan:
    """The plan that follows a time stage. A `reason` says why its target was not reached."""
    if reason is not None:
        plan = dataclasses.replace(plan, stop_reason=reason)
    if plan.stage is Stage.TIME_ONLY:
        return dataclasses.replace(plan, stage=Stage.DONE)
    if plan.stage is Stage.TIME:
        checked = plan.space_checked
        assert checked is not None
        if plan.rounds_left:
            plan = dataclasses.replace(plan, rounds_left=plan.rounds_left - 1)
            target = _time_target(report, checked)
            return _begin_time_stage(plan, Stage.TIME, report.solution, target)
        if _space_check_holds(report, checked):
            return _begin_bounds_stage(report, plan)
    return dataclasses.replace(plan, stage=Stage.SPACE, sources=Source.SPACE)


def _begin_bounds_stage(report: ErrorReport[Solution], plan: Plan) -> Plan:
    """Plan the splitting of the time elements that overshoot a bound.

    A scheme of high order in space ripples on any mesh in time, so it gets no rounds.
    """
    space = report.solution.space
    if space.is_monotone:
        allowed = _OVERSHOOT_IN_CELLS
    else:
        allowed = min(_OVERSHOOT, (report.request.common_tolerance or np.inf) / 2)
    rounds = _BOUND_ROUNDS if space.is_monotone or not space.exists else 0
    return dataclasses.replace(
        plan, stage=Stage.BOUNDS, sources=Source.NONE, target=allowed, rounds_left=rounds
    )


def _time_target(report: ErrorReport[Solution], checked: Solution) -> np.ndarray:
    """The allowed errors in time, given the errors in space of the `checked` solution."""
    space = np.nan_to_num(report.space)
    tolerances = report.request.tolerances(report.solution)
    remainder = np.maximum(tolerances - space, np.maximum(space, tolerances) / _NEGLIGIBLE)
    negligible = 0.0 if report.space_unchecked else checked.worst(report.space) / _NEGLIGIBLE
    return np.where(np.isfinite(tolerances), remainder, max(report.request.target, negligible))


def _space_check_holds(report: ErrorReport[Solution], checked: Solution) -> bool:
    """Whether the `checked` solution was accurate enough in time to tell the errors in space."""
    if report.solution is checked:
        return True
    tolerances = report.request.tolerances(checked)
    noticeable = np.where(
        np.isfinite(tolerances),
        np.maximum(tolerances, np.nan_to_num(report.space)),
        max(WARNS_ABOVE, checked.worst(report.space)),
    )
    return checked.worst(checked.time_errors / noticeable) <= 1


def _within_size_limits(solution: Solution, meshes: list[Mesh], plan: Plan) -> Process | None:
    """The process on those of the `meshes` that are permitted; None if that changes nothing."""
    system = solution.model.system
    permitted = []
    for new, old, timing, phase in zip(
        meshes, system.meshes, system.snapshot.timings, system.phases, strict=True
    ):
        if plan.has_tolerance:
            max_elements = MOST_ELEMENTS
        elif timing.is_adaptive:
            max_elements = min(_MAX_AUTOMATIC_ELEMENTS, _MAX_AUTOMATIC_WORK // len(phase.unknowns))
        else:
            max_elements = 0
        permitted.append(new if len(new.widths) <= max_elements else old)
    grid = remeshed(solution.process, permitted)
    return None if grid is solution.process else grid
