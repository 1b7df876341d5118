"""Find time elements that keep a solution within its bounds.

An element's polynomial undershoots ahead of a front, even where the error of the outputs is small.
"""

import numpy as np

from pyomo_rc.accuracy.defects import solved_in_parts
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.domain import below_zero, beyond_bounds
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed

_SETTLED = 0.1
"""An overshoot that two splits in a row change by less than this share is not the element's doing.
One split may leave it as it was by chance."""
_GENERATIONS, _MOST_ADDED = 8, 60
"""An element is split at most this often, and a phase gains at most so many elements in all."""


def _overshoots(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """For each element, the largest share of its size by which anything leaves its domain."""
    outside = np.abs(beyond_bounds(stepper, solution.elements))
    sizes = stepper.magnitudes(solution.sizes)
    shares = [outside / sizes, below_zero(stepper, solution.elements, sizes)]
    return np.concatenate(shares, axis=2).max(axis=(1, 2))


def _mesh_within_bounds(
    process: Process, phase: int, solution: PhaseSolution, allowed: float
) -> Mesh:
    """Halve the elements that overshoot, and solve only those again, for as long as it helps."""
    meshes, stepper = list(process._system.meshes), cycle_map(process).steppers[phase]
    own, most = _overshoots(stepper, solution), len(solution.elements) + _MOST_ADDED
    useful, marked = stepper.mesh, own > allowed
    on_trial = np.zeros(len(own), bool)
    for _ in range(_GENERATIONS):
        if not 0 < marked.sum() <= most - len(marked):
            break
        mesh = stepper.mesh
        middles = mesh.edges[:-1] + mesh.widths / 2
        meshes[phase] = mesh.with_edges(middles[marked])
        finer = cycle_map(remeshed(process, meshes)).steppers[phase]
        try:
            with process._system.lock, np.errstate(all="ignore"):
                solution = solved_in_parts(stepper, solution, finer)[0]
        except BreakdownError:
            break
        parents, parts = finer.mesh.parents(mesh), _overshoots(finer, solution)
        largest = np.zeros(len(own))
        np.maximum.at(largest, parents, parts)
        helped = marked & (np.abs(largest - own) > _SETTLED * own)
        useful = useful.with_edges(
            np.array([mesh.edges[:-1], middles, mesh.edges[1:]])[:, helped].ravel()
        )
        marked, on_trial = (helped | marked & ~on_trial)[parents], ~helped[parents]
        stepper, own, marked = finer, parts, marked & (parts > allowed)
    return useful


def meshes_within_bounds(process: Process, cycle: Cycle, allowed: float) -> list[Mesh]:
    """`allowed` is a share of each variable's size."""
    return [_mesh_within_bounds(process, *pair, allowed) for pair in enumerate(cycle.phases)]
