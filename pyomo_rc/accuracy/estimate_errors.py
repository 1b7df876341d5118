"""The estimation step of the refinement loop: from a solution to its `ErrorReport`.

Each kind of solution estimates its error in time by itself; see `defects`. The error in space is
bounded from the smoothness of the profiles if that is enough. Otherwise the job is solved again on
a grid with r times the unknowns, and the change is extrapolated with the scheme's order p
(Richardson): error = |change| / (1 - r^-p).
"""

import dataclasses
import enum
from typing import TypeVar

import numpy as np

from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.recovery import refine_on_breakdown
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.accuracy.space import finer_in_space, unknowns_per_point
from pyomo_rc.errors import Error
from pyomo_rc.modeling.process import Process, can_refine_space

_SMOOTH_ENOUGH = 3e-4
"""If the smoothness bound on the error in space is below this, no finer grid is built."""

S = TypeVar("S", bound=Solution)


class Source(enum.Flag):
    """The grids whose errors are estimated. Each estimate costs about as much as a solve."""

    NONE = 0
    TIME = enum.auto()
    SPACE = enum.auto()
    BOTH = TIME | SPACE


def estimate(
    solution: S,
    request: Request,
    sources: Source = Source.BOTH,
    previous: ErrorReport[S] | None = None,
) -> ErrorReport[S]:
    """Estimate the errors of a solution on the grid that it has.

    Args:
        solution: The solution. The report's may be a copy that knows a finer grid's solution too.
        request: The accuracy that is asked for. If it wants no check, all errors stay unknown.
        sources: The errors to estimate.
        previous: The report on the grid before. Unless space is among the `sources`, its errors in
            space are taken over.
    """
    unknown = np.full(len(solution.labels), np.nan)
    report = ErrorReport(solution, request, time=unknown, space=unknown)
    if not request.check:
        return report
    if Source.SPACE in sources:
        report = _with_space_errors(report)
    elif previous is not None:
        report = dataclasses.replace(
            report, space=previous.space, space_unchecked=previous.space_unchecked
        )
    if Source.TIME in sources:
        report = dataclasses.replace(report, time=report.solution.time_errors)
    return report


def _with_space_errors(report: ErrorReport[S]) -> ErrorReport[S]:
    """The report with the errors in space, by the cheapest method that settles them."""
    solution, space = report.solution, report.solution.space
    zeros = np.zeros(len(solution.labels))
    is_refinable = can_refine_space(solution.process)
    if not space.exists and not is_refinable:
        return dataclasses.replace(report, space=zeros)

    tolerances = report.request.tolerances(solution)
    negligible = np.where(np.isinf(tolerances), _SMOOTH_ENOUGH, tolerances / 2)
    if space.is_spectral and solution.is_smooth(np.where(solution.watched, negligible, np.inf)):
        return dataclasses.replace(report, space=_smoothness_bound(solution))

    if is_refinable:
        has_tolerance = bool(np.isfinite(tolerances).any())
        if (compared := _compared_with_finer_grid(report, has_tolerance)) is not None:
            return compared
    if not space.exists:
        return dataclasses.replace(report, space=zeros)
    reason = (
        "Space cannot be checked on a finer grid: pass Process(refine=) a function that builds one."
    )
    if is_refinable:
        reason += " The one that it has gave no finer grid."
    return dataclasses.replace(report, space=_smoothness_bound(solution), space_unchecked=reason)


def _compared_with_finer_grid(report: ErrorReport[S], has_tolerance: bool) -> ErrorReport[S] | None:
    """The report with Richardson's estimate in space; None if the next grid is no finer."""
    solution = report.solution
    members = list(solution.members)

    def compare(grid: Process, _: np.ndarray | None) -> np.ndarray:
        changes = []
        for k, member in enumerate(members):
            # If a later member breaks down, the next try starts this one from its finer solution.
            members[k], change = member.compared_with(grid)
            changes.append(change)
        return solution.combined(changes)

    try:
        finer = finer_in_space(solution.process, limit_size=has_tolerance)
        ratio = unknowns_per_point(finer) / unknowns_per_point(solution.process)
        if ratio <= 1:
            return None
        changes = refine_on_breakdown(finer, compare, None, in_space=False)
        errors, reason = changes / (1 - ratio**-solution.space.order), None
    except Error as error:
        errors = _smoothness_bound(solution)
        reason = f"Space could not be checked on a finer grid: {error}"
        if has_tolerance:  # an unknown error must not pass as one that meets the tolerance
            errors = np.nan_to_num(errors, nan=np.inf)
    return dataclasses.replace(
        report, solution=solution.with_members(members), space=errors, space_unchecked=reason
    )


def _smoothness_bound(solution: Solution) -> np.ndarray:
    """The bound on the errors in space that needs no finer grid; NaN if the scheme has none."""
    if solution.space.is_spectral:
        return solution.smoothness_bound()
    return np.full(len(solution.labels), np.nan)
