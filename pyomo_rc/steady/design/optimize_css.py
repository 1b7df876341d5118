"""Optimize the cyclic steady state."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_rc import progress as progress_
from pyomo_rc.accuracy.first_grid import first_grid
from pyomo_rc.accuracy.refinement import Request, Tolerance
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import ConvergenceError, collected_warnings, keep_partial, whole_number
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.steady.design import multistart
from pyomo_rc.steady.design.designer import Designer
from pyomo_rc.steady.design.optimum import Optimum, optima_data
from pyomo_rc.steady.design.problem import DEFAULT_SOLVER, Scenarios, make_brief
from pyomo_rc.steady.design.starting_points import nearest_possible, spread
from pyomo_rc.steady.design.verification import checked_optimum, unfinished, warn_of_runaway

_MOST_STARTS = 10_000


@interruptible_single_threaded
@recorded_in("_data")
def optimize_css(
    process: Process,
    *,
    free: Sequence[str],
    minimize: Callable[[Any], Any] | None = None,
    maximize: Callable[[Any], Any] | None = None,
    subject_to: Callable[[Any], Any] | None = None,
    bounds: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    solver: Any = DEFAULT_SOLVER,
    check_grid: bool = True,
    tolerance: Tolerance = None,
    method: str | None = None,
    scenarios: Scenarios = None,
    starts: int = 1,
    seed: int = 0,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Optimum:
    """A local optimum of the cyclic steady state. The start need not meet the constraints.

    The functions get `v`, which holds outputs, inputs and parameters by name as Pyomo expressions
    (arrays as lists). `v.profile("T")` lists a variable at every point along the cycle. The
    model's own bounds and inequalities hold too.

    Args:
        process: The plant.
        free: The inputs and parameters to choose, or single entries such as "feed[0]".
        minimize, maximize: The objective; give one.
        subject_to: Gives a list of constraints, or a dict that names them.
        bounds: (lower, upper) by free name; None leaves a side open.
        inputs, parameters: Starting values of the free ones, and values of the rest.
        start: The first guess of the state, as in `solve_css`.
        solver: An NLP solver, by name or as an instance. Naming one selects "simultaneous".
        check_grid, tolerance: As in `solve_css`. An optimizer seeks out the errors of a grid, so
            the check is made at the optimum, which is found again on any finer grid.
        method: "shooting" searches over steady-state solves, and "simultaneous" hands the periodic
            Pyomo model to the solver. By default one is picked, and the other is its fallback.
        scenarios: Other values of parameters, as a list of dicts or from `Fit.draw`. The
            constraints hold in each of them too. The objective is the nominal plant's.
        starts, seed: Search from this many starts: yours, and a seeded spread within the bounds.
            The best optimum is returned, and its `optima` lists all.
        workers: The processes that share the starts. By default one per core, if that pays. They
            need a process that has `refine=`, to build it again.
        time_limit: In seconds.
        progress: Force the progress bar on or off.

    Raises:
        InfeasibleError: If no point was found that meets the constraints. It names them.
        ConvergenceError: If the search fails or runs out of time. Then, and after Ctrl-C, the
            exception's `partial` holds the best feasible point, if there was one.
    """
    system, request = system_of(process), Request(tolerance, check_grid)
    first, rules = system.vector(inputs, parameters), (minimize, maximize, subject_to)
    brief = make_brief(system, first, free, rules, bounds, scenarios, method, solver)
    count = whole_number(starts, "starts", most=_MOST_STARTS)
    workers = None if workers is None else whole_number(workers, "workers")
    vector, optima = nearest_possible(system, brief, first), list[list[multistart.Reached]]()
    designer, process = Designer(brief), first_grid(process, vector, start)
    try:
        with progress_.watching("Design", progress, time_limit):
            if count > 1:
                others = spread(system, brief, vector, count - 1, whole_number(seed, "seed", 0))
                results = multistart.reached(designer, process, [vector, *others], start, workers)
                optima = multistart.distinct(
                    [*filter(None, results)], system.settings.scales(first)
                )
            if optima:
                vector, start = optima[0][0].vector, optima[0][0].state
            best, found = checked_optimum(
                designer,
                process,
                lambda grid: designer.from_start(grid, vector, start, True),
                request,
                lambda grid: designer.feasible_start(grid, vector, start),
            )
    except (ConvergenceError, KeyboardInterrupt) as error:
        if getattr(error, "partial", None) is None:
            _keep_best(error, designer)
        raise
    warn_of_runaway(found, first)
    if optima:
        sign, own = found.problem.goal.sign, best._data["optima"][0]
        rows = [[sign * g[0].cost, len(g), *g[0].vector[brief.free]] for g in optima]
        rows[0] = [own[0], len(optima[0]), *own[2:]]
        best._data |= optima_data(np.array(rows), best._data["optima_columns"][2:])
    return best


def _keep_best(error: BaseException, designer: Designer) -> None:
    vars(error)["partial"] = None
    with collected_warnings():
        if (point := unfinished(designer.best)) is not None:
            keep_partial(error, point, "values of the best feasible point")
