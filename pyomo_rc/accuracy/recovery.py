"""Recover from a breakdown by refining the grid where the solution went wrong.

The failing element is split, and so is the one in which the solution first left its domain. If the
failure stays where it is, and a profile along a bed is rough there, space is refined.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from pyomo_rc.accuracy.space import space_of
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.process import Process, remeshed, respaced

T = TypeVar("T")
Attempt = Callable[[Process, Any], T]
"""Solves on a grid. It gets the solution on the grid before, or None."""

_SPLITS_IN_PLACE = 8
"""Of a failure that does not move on. They narrow its element by a factor of 65,000."""
_SPLITS_AT_FRONT = 2
"""Likewise, before a rough profile is blamed."""
_MOST_SPLITS = 30
_DOUBLINGS_IN_SPACE = 3
_CURE = (
    "A profile along the bed is too sharp for its grid there, so it ripples out of the equation's "
    "domain. Use FiniteVolumes, which does not ripple, or more axial elements"
)


def refine_on_breakdown(
    process: Process, attempt: Attempt[T], earlier: T | None, in_space: bool = True
) -> T:
    """The attempt on this grid, or on a finer one if it breaks down; `in_space` too, if allowed."""
    grids = process._grids
    doublings = _DOUBLINGS_IN_SPACE if in_space and grids.refine is not None else 0
    while True:
        try:
            return _splitting(process, attempt, earlier, doublings > 0)
        except BreakdownError as error:
            if not _is_at_front(process, error):
                raise
            finer = respaced(process, 2 * process._fineness) if doublings else process
            if finer.states == process.states:
                hint = (
                    "" if grids.refine else ", or pass Process(refine=) so that it can be refined"
                )
                error.args = (f"{error} {_CURE}{hint}.",)
                raise
            process, doublings = finer, doublings - 1


def _splitting(process: Process, attempt: Attempt[T], earlier: T | None, can_respace: bool) -> T:
    passed, in_place = (-1, 0.0), 0
    for _ in range(_MOST_SPLITS):
        try:
            return attempt(process, earlier)
        except BreakdownError as error:
            if error.element is None or (finer := _split(process, error)) is process:
                raise
            phase, k = error.element
            begin, end = process._system.meshes[phase].edges[k : k + 2]
            if phase != passed[0] or begin >= passed[1]:
                passed, in_place = (phase, end), 0
            in_place += 1
            at_front = can_respace and _is_at_front(process, error)
            if in_place > (_SPLITS_AT_FRONT if at_front else _SPLITS_IN_PLACE):
                raise
            process = finer
    return attempt(process, earlier)


def _split(process: Process, error: BreakdownError) -> Process:
    old = process._system.meshes
    meshes = list(old)
    if error.edges is not None and error.element is not None:
        phase = error.element[0]
        meshes[phase] = old[phase].with_edges(error.edges)
    for phase, k in filter(None, (error.element, error.astray)):
        if k >= len(old[phase].widths):  # the error is from another mesh
            return process
        meshes[phase] = meshes[phase].with_edges(old[phase].quartered(k).edges)
    return remeshed(process, meshes)


def _is_at_front(process: Process, error: BreakdownError) -> bool:
    if error.element is None or error.reached is None:
        return False
    phase = error.element[0]
    is_own = len(error.reached) == len(process._system.phases[phase].unknowns)
    return is_own and space_of(process._system).ripples(phase, error.reached)
