"""Recover from a breakdown by refining the grid where the solution went wrong.

The failing element is split, and so is the one in which the solution first left its domain. If the
failure stays where it is, and a profile along a bed ripples there, space is refined. Every solve of
the refinement loop goes through `refine_on_breakdown`.
"""

from collections.abc import Callable
from typing import TypeVar

from pyomo_rc.accuracy.space import space_of
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.process import (
    Process,
    can_refine_space,
    fineness_of,
    remeshed,
    respaced,
    system_of,
)

T = TypeVar("T")
Attempt = Callable[[Process, T | None], T]
"""Solves a job on a grid. Its second argument is the solution on the grid before, or None."""

_MAX_SPLITS_IN_PLACE = 8
"""The splits of a failure that does not move on. They narrow its element by a factor of 65,000."""
_MAX_SPLITS_AT_FRONT = 2
"""The same where a profile ripples, so that the grid in space is the likelier cause."""
_MAX_SPLITS = 30
"""The splits on one grid in space, wherever the failures are."""
_MAX_DOUBLINGS_IN_SPACE = 3
_RIPPLE_ADVICE = (
    "A profile along the bed is too sharp for its grid there, so it ripples out of the equation's "
    "domain. Use FiniteVolumes, which does not ripple, or more axial elements"
)


def refine_on_breakdown(
    process: Process, attempt: Attempt[T], previous: T | None, in_space: bool = True
) -> T:
    """Make the attempt on this grid, or on a finer one if it breaks down.

    Args:
        process: The process on the first grid to try.
        attempt: The job.
        previous: What the attempt gets as the solution on the grid before.
        in_space: Whether the grid in space may be refined too.

    Raises:
        BreakdownError: If no finer grid helps.
    """
    is_refinable = can_refine_space(process)
    doublings_left = _MAX_DOUBLINGS_IN_SPACE if in_space and is_refinable else 0
    while True:
        try:
            return _with_splitting(process, attempt, previous, may_respace=doublings_left > 0)
        except BreakdownError as error:
            if not _is_at_rippling_front(process, error):
                raise
            finer = respaced(process, 2 * fineness_of(process)) if doublings_left else process
            if finer.states == process.states:
                hint = (
                    "" if is_refinable else ", or pass Process(refine=) so that it can be refined"
                )
                error.args = (f"{error} {_RIPPLE_ADVICE}{hint}.",)
                raise
            process = finer
            doublings_left -= 1


def _with_splitting(
    process: Process, attempt: Attempt[T], previous: T | None, may_respace: bool
) -> T:
    """Repeat the attempt with the failing elements split, while the failure moves on in time."""
    stuck_phase, stuck_until = -1, 0.0
    splits_in_place = 0
    for _ in range(_MAX_SPLITS):
        try:
            return attempt(process, previous)
        except BreakdownError as error:
            if error.element is None or (finer := _split(process, error)) is process:
                raise
            phase, element = error.element
            begin, end = system_of(process).meshes[phase].edges[element : element + 2]
            if phase != stuck_phase or begin >= stuck_until:
                stuck_phase, stuck_until = phase, end
                splits_in_place = 0
            splits_in_place += 1
            at_front = may_respace and _is_at_rippling_front(process, error)
            if splits_in_place > (_MAX_SPLITS_AT_FRONT if at_front else _MAX_SPLITS_IN_PLACE):
                raise
            process = finer
    return attempt(process, previous)


def _split(process: Process, error: BreakdownError) -> Process:
    """The process with the elements that the error names quartered; itself if that cannot be."""
    old = system_of(process).meshes
    meshes = list(old)
    if error.required_edges is not None and error.element is not None:
        phase = error.element[0]
        meshes[phase] = old[phase].with_edges(error.required_edges)
    for phase, element in filter(None, (error.element, error.domain_exit_element)):
        if element >= len(old[phase].widths):  # the error is from another mesh
            return process
        meshes[phase] = meshes[phase].with_edges(old[phase].quartered(element).edges)
    return remeshed(process, meshes)


def _is_at_rippling_front(process: Process, error: BreakdownError) -> bool:
    """Whether a profile of high order ripples in the last values before the breakdown."""
    if error.element is None or error.last_values is None:
        return False
    system, phase = system_of(process), error.element[0]
    is_from_this_grid = len(error.last_values) == len(system.phases[phase].unknowns)
    return is_from_this_grid and space_of(system).ripples(phase, error.last_values)
