"""`solve_css` and `periodic_model`: the cyclic steady state for given settings.

Both shoot inside the refinement loop of `accuracy`. With a specification, the search of `design`
takes the place of plain shooting. The simultaneous method then solves once more on the final grid.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_rc.accuracy.estimate_errors import estimate
from pyomo_rc.accuracy.first_grid import Start, first_grid, steady_attempt
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request, Tolerance
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import (
    ConvergenceError,
    EndlessPhaseError,
    ModelError,
    attach_partial,
    collected_warnings,
    unknown_name,
    warn,
)
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.periodic.pyomo_model import PeriodicModel
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import TimeLimitError, monitored_job
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.steady.css import CSS, is_unstable, largest_multiplier, loaded_periodic, steady_data
from pyomo_rc.steady.design.goal import Rule
from pyomo_rc.steady.design.square_system import Specification
from pyomo_rc.steady.nlp import METHODS, nlp_solver, solve_simultaneous

_NEAR_ORBIT = 0.1
"""An unstable orbit gives no warning if the start is this near it, in the states' nominal values.
The user is then taken to have asked for it."""


@interruptible_single_threaded
@recorded_in("_data")
def solve_css(
    process: Process,
    *,
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    method: str = "shooting",
    solver: Any = "pounce",
    tolerance: Tolerance = None,
    check_grid: bool = True,
    stable: bool | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    free: Sequence[str] = (),
    subject_to: Rule | None = None,
    bounds: Values = None,
) -> CSS:
    """Find the cyclic steady state, stable or not: for fixed inputs, or to a specification.

    Args:
        process: The plant.
        inputs: Values by name, in the model's units: one, or one per block. The rest are nominal.
        parameters: Values of parameters by name. The rest are nominal.
        start: The first guess: a CSS or a run (on any grid), or values by variable name. It
            selects among several steady states. The default is the model's initial values.
        method: "shooting" (Newton's method on the cycle map) or "simultaneous" (the periodic
            Pyomo model). Both solve the same equations, and neither imposes bounds on states.
        solver: The NLP solver of the simultaneous method, by name or as an instance. Shooting
            ignores it.
        tolerance: Refine time and space until each output is this accurate, relative to its scale.
            A dict gives it by output, and leaves the others as they are by default.
        check_grid: Estimate the errors, add time elements where you have not chosen them, and
            warn of an error above 7e-4. False skips all of that.
        stable: True follows the plant from `start` to the stable state that it settles on. By
            default an unstable state warns, unless `start` is near it. False never warns.
        time_limit: The longest time for the job, in seconds. By default there is none.
        progress: True or False forces the progress bar on or off.
        free: For a specification, the inputs and parameters that are chosen to meet it.
        subject_to: The specification: a function that gives as many equalities as `free` has
            entries, such as `lambda v: v["purity"] == 0.99`. See `optimize_css` for `v`.
        bounds: (lower, upper) by free name. By default the model's bounds hold.

    Returns:
        The steady state, with its outputs, profiles, Floquet multipliers and error estimates.

    Raises:
        ModelError: If a name is unknown, or a setting or another argument is impossible.
        InfeasibleError: If no settings near the given ones meet the specification.
        ConvergenceError: If none is found, time runs out, or the tolerance is out of reach. In the
            last two cases its `partial` holds the result on the finest grid, if there is one.

    Warns:
        ResultWarning: If the steady state is unstable or not isolated, depends on the grid, or
            breaks a bound of the model.

    Examples:
        A tank with dc/dt = feed - c is fed in the first half of each cycle. In the steady state,
        c has the mean of the feed, and ends the cycle at 2 / (1 + e).

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 2))
        >>> m.c, m.feed = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=1)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.c[t])
        >>> tank = rc.Process(
        ...     m,
        ...     rc.Phase(m.t),
        ...     inputs={"feed": rc.Input(m.feed, blocks=2)},
        ...     outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c)},
        ... )
        >>> css = rc.solve_css(tank, inputs={"feed": [2, 0]})
        >>> css.outputs.round(3).to_dict(), css.stable
        ({'mean': 1.0, 'end': 0.538}, True)
    """
    if method not in METHODS:
        raise unknown_name(method, "method", METHODS)
    if stable not in (None, True, False):
        raise ModelError(f"stable must be True, False or None, not {stable!r}.")
    request = Request(tolerance, check_grid)
    settings = system_of(process).vector(inputs, parameters)
    nlp = nlp_solver(solver) if method == "simultaneous" else None
    solve = steady_attempt(settings, start, stable=bool(stable))
    if len(free) or subject_to is not None or bounds is not None:
        solve = Specification(process, settings, start, free, subject_to, bounds).attempt
    latest: SteadySolution | None = None

    def attempt(grid: Process, previous: SteadySolution | None) -> SteadySolution:
        nonlocal latest
        latest = solve(grid, previous)
        return latest

    try:
        with monitored_job("Steady state", progress, time_limit):
            report = solve_adaptively(first_grid(process, settings, start), attempt, request)
            solution, data = report.solution, steady_data(report)
            if nlp is not None:
                cycle = solve_simultaneous(solution.model, solution.cycle, nlp)
                profiles = solution.model.profiles(cycle)
                data |= {"state": cycle.state, "outputs": cycle.outputs, "profiles": profiles}
    except (TimeLimitError, KeyboardInterrupt) as error:
        if latest is not None:
            with collected_warnings():
                data = steady_data(estimate(latest, Request(check=False)))
            attach_partial(error, CSS(data, latest.process), "unchecked values on the last grid")
        raise
    css = CSS(data, solution.process)
    if stable is not False and is_unstable(css):
        _report_instability(css, solution, start, is_error=bool(stable))
    report.conclude("steady state", css)
    return css


def _report_instability(css: CSS, solution: SteadySolution, start: Start, is_error: bool) -> None:
    """Raise if a stable state was required. Otherwise warn, unless the start was near this one."""
    finding = (
        f"This cyclic steady state is unstable (largest multiplier {largest_multiplier(css):.4g})"
    )
    if is_error:
        error = ConvergenceError(f"{finding}, though long elements hid that. Pass more elements.")
        attach_partial(error, css, "values of the unstable state")
        raise error
    model, cycle = solution.model, solution.cycle
    guess = start_state(model, start, cycle.settings, guess=True)
    orbit = model.tables(cycle)[0][0][:, : model.size]  # the states over the first phase
    distance = guess - np.clip(guess, orbit.min(axis=0), orbit.max(axis=0))
    if np.abs(distance / model.state_scale(cycle)).max() > _NEAR_ORBIT:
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
    start: Start = None,
    free: Sequence[str] = (),
) -> Any:
    """Build a Pyomo model of the cyclic steady state, with no objective, for any NLP solver.

    It is a discretized copy of your model. Its block `cycle` adds the constraints `periodic` and
    the expressions `outputs`.

    A phase that ends by itself has a variable in `cycle.durations`, and an equation in `cycle.ends`
    for the level that ended it in the shooting solution. The inequalities `cycle.not_yet` keep its
    levels from being reached earlier.

    Args:
        process: The plant.
        inputs: Values by name, in the model's units: one, or one per block. The rest are nominal.
        parameters: Values of parameters by name. The rest are nominal.
        start: The first guess for shooting, as in `solve_css`.
        free: The inputs and parameters that stay variables. A free Param is replaced by a variable
            in `cycle.parameters`. By default there are none, and the model is square.

    Returns:
        A new `ConcreteModel`. It is loaded with the shooting solution, on the grid that `solve_css`
        would choose. If shooting fails, it has the model's initial values and grid instead.

    Raises:
        ModelError: If a name is unknown, a setting is impossible, or a phase never ends.

    Examples:
        A tank with dc/dt = feed - c has the mean of its feed.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 2))
        >>> m.c, m.feed = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=1)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.c[t])
        >>> tank = rc.Process(
        ...     m,
        ...     rc.Phase(m.t),
        ...     inputs={"feed": rc.Input(m.feed, blocks=2)},
        ...     outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c)},
        ... )
        >>> model = rc.periodic_model(tank, inputs={"feed": [3, 1]})
        >>> round(pyo.value(model.cycle.outputs["mean"]), 6)
        2.0
    """
    system = system_of(process)
    settings = system.vector(inputs, parameters)
    entries = system.settings.layout.select(free).tolist()
    try:
        grid = first_grid(process, settings, start)
        steady = solve_adaptively(grid, steady_attempt(settings, start), Request()).solution
    except EndlessPhaseError:
        raise
    except ConvergenceError:
        return PeriodicModel(system, settings, entries).model
    return loaded_periodic(steady.model, steady.cycle, entries).model
