"""Solve for the cyclic steady state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.accuracy.refinement import Request, Tolerance, assessed, refined_until_right
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.accuracy.starts import on_meshes_of, steady_attempt
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.numerics import one_thread
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import (
    ConvergenceError,
    ModelError,
    collected_warnings,
    keep_partial,
    unknown_name,
    warn,
)
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.periodic import Periodic
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import TimeLimitError, watching
from pyomo_rc.solvers import Solver
from pyomo_rc.steady.css import CSS, loaded_periodic, steady_data
from pyomo_rc.steady.scaling import add_scaling, nlp_solver

METHODS = ("shooting", "simultaneous")
_STARTED_ON = 0.1
"""A start that is this near to the orbit, as a share of each state's size, has asked for it."""
_NEUTRAL = 1e-7


@one_thread
def solve_css(
    process: Process,
    *,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    method: str = "shooting",
    solver: Any = "pounce",
    tolerance: Tolerance = None,
    check_grid: bool = True,
    stable: bool | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> CSS:
    """The cyclic steady state for fixed inputs, stable or not.

    Args:
        process: The plant.
        inputs: Values by name, one or one per block; the rest are nominal.
        parameters: Likewise.
        start: The first guess, as in `simulate`. It selects among several steady states.
        method: "shooting" (Newton's method on the cycle map) or "simultaneous" (the periodic
            Pyomo model). Both solve the same equations, and neither imposes bounds on states.
        solver: The NLP solver of the simultaneous method, by name or as an instance.
        tolerance: Refine time and space until each output is this accurate, relative to its scale.
            A dict gives it by output, and leaves the others as they are by default.
        check_grid: Estimate the errors, add time elements where you have not chosen them, and
            warn of an error above 7e-4. False skips all of that.
        stable: True follows the plant from `start` to the stable state that it settles on. By
            default an unstable state warns, unless `start` is near it. False never warns.
        time_limit: In seconds.
        progress: Force the progress bar on or off.

    Raises:
        ConvergenceError: If none is found, time runs out, or the tolerance is out of reach. In the
            last two cases its `partial` holds the result on the finest grid, if there is one.
    """
    if method not in METHODS:
        raise unknown_name(method, "method", METHODS)
    if stable not in (None, True, False):
        raise ModelError(f"stable must be True, False or None, not {stable!r}.")
    request, vector = Request(tolerance, check_grid), system_of(process).vector(inputs, parameters)
    nlp = nlp_solver(solver) if method == "simultaneous" else None
    solve, solved = steady_attempt(vector, start, stable=bool(stable)), list[Steady]()

    def attempt(grid: Process, earlier: Steady | None) -> Steady:
        solved[:] = [solve(grid, earlier)]
        return solved[0]

    try:
        with watching("Steady state", progress, time_limit):
            verdict = refined_until_right(on_meshes_of(process, start), attempt, request)
            solution, data = verdict.solution, steady_data(verdict)
            if nlp is not None:
                cycle = _solve_simultaneous(solution.model, solution.cycle, nlp)
                profiles = solution.model.profiles(cycle)
                data |= {"state": cycle.state, "outputs": cycle.outputs, "profiles": profiles}
    except (TimeLimitError, KeyboardInterrupt) as error:
        if solved:
            with collected_warnings():
                data = steady_data(assessed(solved[0], Request(check=False)))
            keep_partial(error, CSS(data, solved[0].process), "unchecked values on the last grid")
        raise
    css = CSS(data, solution.process)
    if stable is not False:
        _check_stability(css, solution, start, required=bool(stable))
    verdict.conclude("steady state", css)
    return css


def _check_stability(css: CSS, solution: Steady, start: Any, required: bool) -> None:
    largest = abs(css.multipliers[0])
    if (
        largest <= 1 + max(_NEUTRAL, float(css._data["multiplier_error"]))
        or not css._data["isolated"]
    ):
        return
    finding = f"This cyclic steady state is unstable (largest multiplier {largest:.4g})"
    if required:
        error = ConvergenceError(f"{finding}, though long elements hid that. Pass more elements.")
        keep_partial(error, css, "values of the unstable state")
        raise error
    model, cycle = solution.model, solution.cycle
    first = start_state(model, start, cycle.vector, guess=True)
    orbit = model.tables(cycle)[0][0][:, : model.size]
    away = first - np.clip(first, orbit.min(axis=0), orbit.max(axis=0))
    if np.abs(away / model.scale(cycle)).max() > _STARTED_ON:
        warn(
            f"{finding}, so the plant will not stay there without feedback. Pass stable=True for "
            "the state that it settles on, or stable=False to accept this one."
        )


def _solve_simultaneous(model: CycleMap, cycle: Cycle, nlp: Solver) -> Cycle:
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
    gap = np.abs(cycle.following - cycle.state).max() / size
    if gap > 1e-5:
        raise ConvergenceError(
            f"The NLP solution does not repeat when it is simulated (relative gap {gap:.1e}). "
            "Use more elements, or tighten the solver's tolerance."
        )
    return cycle


@one_thread
def periodic_model(
    process: Process,
    *,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    free: Sequence[str] = (),
) -> Any:
    """A new Pyomo model of the cyclic steady state, with no objective, ready for any NLP solver.

    It is a discretized copy of your model, loaded with a shooting solution if there is one. Its
    block `cycle` adds the constraints `periodic` and the expressions `outputs`. It is square,
    except for the inputs and parameters named in `free`; a free Param is replaced by a variable
    in `cycle.parameters`. The other arguments are those of `solve_css`.
    """
    system = system_of(process)
    vector, entries = (
        system.vector(inputs, parameters),
        system.settings.layout.select(free).tolist(),
    )
    try:
        attempt = steady_attempt(vector, start)
        steady = refined_until_right(on_meshes_of(process, start), attempt, Request()).solution
    except ConvergenceError:
        return Periodic(system, vector, entries).model
    return loaded_periodic(steady.model, steady.cycle, entries).model
