"""Solve the periodic Pyomo model with an NLP solver, and confirm its answer on the cycle map."""

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.modeling.periodic.pyomo_model import Periodic
from pyomo_rc.solvers import Solver
from pyomo_rc.steady.css import loaded_periodic
from pyomo_rc.steady.scaling import add_scaling

METHODS = ("shooting", "simultaneous")
_REPEATS = 1e-5
"""A solution stands if its simulation agrees to this share, in the states and in the durations."""


def solve_simultaneous(model: CycleMap, cycle: Cycle, nlp: Solver) -> Cycle:
    periodic = loaded_periodic(model, cycle)
    add_scaling(periodic, model, cycle)
    for variable in periodic.model.component_data_objects(pyo.Var):
        variable.domain, variable.bounds = pyo.Reals, (None, None)
    for row in periodic.model.component_data_objects(pyo.Constraint, active=True):
        if not row.equality:
            row.deactivate()
    periodic.block.objective = pyo.Objective(expr=0)
    nlp.solve(periodic.model)
    return confirm(model, periodic, cycle.vector, cycle)


def confirm(model: CycleMap, periodic: Periodic, vector: np.ndarray, first: Cycle) -> Cycle:
    """The cycle from an NLP solution's first state, which must close on itself.

    The NLP was scaled by the `first` cycle, so its accuracy counts against that one's size too.
    """
    cycle = model(periodic.state(), vector)
    size = max(model.scale(cycle).max(), model.scale(first).max())
    gap = np.abs(cycle.next_state - cycle.state).max() / size
    if gap > _REPEATS:
        raise ConvergenceError(
            f"The NLP solution does not repeat when it is simulated (relative gap {gap:.1e}). "
            "Use more elements, or tighten the solver's tolerance."
        )
    durations = model.system.durations(vector, cycle.outputs)
    for k, variable in zip(model.searches, periodic.durations, strict=True):
        if abs(variable.value - durations[k]) > _REPEATS * durations.sum():
            raise ConvergenceError(
                f"The NLP solution ends phase {variable.index()} after {variable.value:.6g}, but "
                f"the plant would after {durations[k]:.6g}. Use the shooting method."
            )
    return cycle
