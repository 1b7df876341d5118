"""The simultaneous method: solve the periodic Pyomo model with an NLP solver.

The solver starts from a shooting solution, and its answer is confirmed on the cycle map.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.modeling.periodic.pyomo_model import PeriodicModel
from pyomo_rc.solvers import Solver
from pyomo_rc.steady.css import loaded_periodic
from pyomo_rc.steady.scaling import add_scaling

METHODS = ("shooting", "simultaneous")
_AGREEMENT = 1e-5
"""A solution stands if its simulation agrees to this fraction, in the states and the durations."""
_INTERIOR_POINT_OPTIONS = {
    "nlp_scaling_method": "user-scaling",
    "tol": 1e-8,
    "max_iter": 500,
    # The start is a solution of the equations, so the solver must not push it far from its bounds.
    "mu_init": 1e-3,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_relax_factor": 0.0,
}


def nlp_solver(solver: Any) -> Solver:
    """Wrap a Pyomo solver or its name. Pounce and Ipopt, given by name, get our options."""
    return Solver(solver, dict.fromkeys(("pounce", "ipopt"), _INTERIOR_POINT_OPTIONS))


def solve_simultaneous(model: CycleMap, guess: Cycle, solver: Solver) -> Cycle:
    """Solve the square periodic model. Like shooting, it ignores bounds and inequalities."""
    periodic = loaded_periodic(model, guess)
    add_scaling(periodic, model, guess)
    for variable in periodic.model.component_data_objects(pyo.Var):
        variable.domain = pyo.Reals
        variable.bounds = None, None
    for constraint in periodic.model.component_data_objects(pyo.Constraint, active=True):
        if not constraint.equality:
            constraint.deactivate()
    periodic.block.objective = pyo.Objective(expr=0)
    solver.solve(periodic.model)
    return confirmed_cycle(model, periodic, guess.settings, guess)


def confirmed_cycle(
    model: CycleMap, periodic: PeriodicModel, settings: np.ndarray, guess: Cycle
) -> Cycle:
    """Simulate one cycle with these settings, from the first state of an NLP solution.

    The NLP was scaled by its `guess`, so its accuracy counts against that cycle's size too.

    Raises:
        ConvergenceError: If the cycle does not close, or a phase ends at another time.
    """
    cycle = model(periodic.state(), settings)
    size = max(model.state_scale(cycle).max(), model.state_scale(guess).max())
    gap = np.abs(cycle.next_state - cycle.state).max() / size
    if gap > _AGREEMENT:
        raise ConvergenceError(
            f"The NLP solution does not repeat when it is simulated (relative gap {gap:.1e}). "
            "Use more elements, or tighten the solver's tolerance."
        )
    durations = model.system.durations(settings, cycle.outputs)
    for k, variable in zip(model.level_searches, periodic.durations, strict=True):
        if abs(variable.value - durations[k]) > _AGREEMENT * durations.sum():
            raise ConvergenceError(
                f"The NLP solution ends phase {variable.index()} after {variable.value:.6g}, but "
                f"the plant would after {durations[k]:.6g}. Use the shooting method."
            )
    return cycle
