"""Solve for the cyclic steady state."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_rc.accuracy.first_grid import first_grid, steady_attempt
from pyomo_rc.accuracy.refinement import Request, Tolerance, assessed, refined_until_right
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import (
    ConvergenceError,
    EndlessPhaseError,
    ModelError,
    collected_warnings,
    keep_partial,
    unknown_name,
    warn,
)
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.periodic.pyomo_model import Periodic
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import TimeLimitError, watching
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.steady.css import CSS, largest_multiplier, loaded_periodic, steady_data
from pyomo_rc.steady.design.square_system import Specification
from pyomo_rc.steady.nlp import METHODS, solve_simultaneous
from pyomo_rc.steady.scaling import nlp_solver

_STARTED_ON = 0.1
"""A start that is this near to the orbit, as a share of each state's size, has asked for it."""
_NEUTRAL = 1e-7


@interruptible_single_threaded
@recorded_in("_data")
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
    free: Sequence[str] = (),
    subject_to: Callable[[Any], Any] | None = None,
    bounds: Values = None,
) -> CSS:
    """The cyclic steady state, stable or not: for fixed inputs, or to a specification.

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
        free, subject_to: A specification: these inputs and parameters are chosen so that as many
            equalities hold, such as `lambda v: v["purity"] == 0.99`. See `optimize_css` for `v`.
        bounds: (lower, upper) by free name.

    Raises:
        InfeasibleError: If no settings near the given ones meet the specification.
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
    if len(free) or subject_to is not None or bounds is not None:
        solve = Specification(process, vector, start, free, subject_to, bounds).attempt

    def attempt(grid: Process, earlier: Steady | None) -> Steady:
        solved[:] = [solve(grid, earlier)]
        return solved[0]

    try:
        with watching("Steady state", progress, time_limit):
            verdict = refined_until_right(first_grid(process, vector, start), attempt, request)
            solution, data = verdict.solution, steady_data(verdict)
            if nlp is not None:
                cycle = solve_simultaneous(solution.model, solution.cycle, nlp)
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
    largest = largest_multiplier(css)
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


@interruptible_single_threaded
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

    A phase that ends by itself has a variable in `cycle.durations`, and an equation in `cycle.ends`
    for the level that ended it in the shooting solution. The inequalities `cycle.not_yet` keep its
    levels from being reached earlier.
    """
    system = system_of(process)
    vector, entries = (
        system.vector(inputs, parameters),
        system.settings.layout.select(free).tolist(),
    )
    try:
        attempt = steady_attempt(vector, start)
        grid = first_grid(process, vector, start)
        steady = refined_until_right(grid, attempt, Request()).solution
    except EndlessPhaseError:
        raise
    except ConvergenceError:
        return Periodic(system, vector, entries).model
    return loaded_periodic(steady.model, steady.cycle, entries).model
