"""Find time elements that keep a solution within its bounds.

An element's polynomial undershoots ahead of a front, even where the error of the outputs is small.
So the refinement loop ends by bisecting the elements that do, for as long as that helps.
"""

import numpy as np

from pyomo_rc.accuracy.defects import solved_in_parts
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.domain import bound_violations, negative_base_excursions
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed, system_of

_MIN_CHANGE = 0.1
"""Stop bisecting when two successive bisections change the bound violation by less than this
fraction: it is then no error of the time grid. One bisection may leave it as it was by chance."""
_MAX_BISECTIONS = 8
"""An element is bisected at most this many times."""
_MAX_ADDED = 60
"""A phase gains at most this many elements."""


def meshes_within_bounds(process: Process, cycle: Cycle, allowed: float) -> list[Mesh]:
    """A mesh for each phase on which violations stay below this fraction of the nominal values."""
    return [
        _mesh_within_bounds(process, phase, solution, allowed)
        for phase, solution in enumerate(cycle.phases)
    ]


def _violations(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """For each element, the largest excursion from the domain, relative to the nominal values."""
    outside = np.abs(bound_violations(stepper, solution.elements))
    sizes = stepper.nominal_values(solution.peak_values)
    fractions = [outside / sizes, negative_base_excursions(stepper, solution.elements, sizes)]
    return np.concatenate(fractions, axis=2).max(axis=(1, 2))


def _mesh_within_bounds(
    process: Process, phase: int, solution: PhaseSolution, allowed: float
) -> Mesh:
    """Bisect the elements that overshoot, and keep the edges of the bisections that helped.

    Each element is solved again from the start that it had, so the cycle need not be.
    """
    system = system_of(process)
    meshes = list(system.meshes)
    stepper = cycle_map(process).steppers[phase]
    useful_mesh = stepper.mesh
    max_elements = len(solution.elements) + _MAX_ADDED
    violations = _violations(stepper, solution)
    marked = violations > allowed
    failed_before = np.zeros(len(violations), bool)
    for _ in range(_MAX_BISECTIONS):
        if not 0 < marked.sum() <= max_elements - len(marked):
            break
        mesh = stepper.mesh
        middles = mesh.edges[:-1] + mesh.widths / 2
        meshes[phase] = mesh.with_edges(middles[marked])
        finer = cycle_map(remeshed(process, meshes)).steppers[phase]
        try:
            with system.lock, np.errstate(all="ignore"):
                solution = solved_in_parts(stepper, solution, finer)[0]
        except BreakdownError:
            break
        parents = finer.mesh.parents(mesh)
        fine_violations = _violations(finer, solution)
        by_parent = np.zeros(len(violations))
        np.maximum.at(by_parent, parents, fine_violations)
        helped = marked & (np.abs(by_parent - violations) > _MIN_CHANGE * violations)
        edges = np.array([mesh.edges[:-1], middles, mesh.edges[1:]])
        useful_mesh = useful_mesh.with_edges(edges[:, helped].ravel())
        goes_on = helped | (marked & ~failed_before)
        marked = goes_on[parents] & (fine_violations > allowed)
        failed_before = ~helped[parents]
        stepper, violations = finer, fine_violations
    return useful_mesh
