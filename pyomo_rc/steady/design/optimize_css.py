"""`optimize_css`: search from one start or many, and verify the best optimum."""

from collections.abc import Sequence
from typing import Any

from pyomo_rc.accuracy.first_grid import Start, first_grid
from pyomo_rc.accuracy.request import Request, Tolerance
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import ConvergenceError, attach_partial, collected_warnings, whole_number
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import monitored_job
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.goal import Rule
from pyomo_rc.steady.design.multistart import LocalOptimum, group_optima, search_from_each
from pyomo_rc.steady.design.optimum import Optimum, with_optima
from pyomo_rc.steady.design.problem import Rules, Scenarios, design_problem
from pyomo_rc.steady.design.starting_points import nearest_possible, sample_starts
from pyomo_rc.steady.design.verification import checked_optimum, unchecked_result, warn_of_runaway

_MAX_STARTS = 10_000


@interruptible_single_threaded
@recorded_in("_data")
def optimize_css(
    process: Process,
    *,
    free: Sequence[str],
    minimize: Rule | None = None,
    maximize: Rule | None = None,
    subject_to: Rule | None = None,
    bounds: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    solver: Any = None,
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
    """Find a local optimum of the cyclic steady state. The start need not meet the constraints.

    The functions get `v`, which holds outputs, inputs and parameters by name as Pyomo expressions
    (arrays as lists). `v.profile("T")` lists a variable at every point along the cycle. The
    model's bounds and inequalities hold too.

    Args:
        process: The plant.
        free: The inputs and parameters to choose, or single entries such as "feed[0]".
        minimize: A function of `v` that gives the objective to minimize.
        maximize: A function of `v` that gives the objective to maximize. Give one of the two.
        subject_to: A function of `v` that gives a constraint, a list of them, or a dict that names
            them.
        bounds: (lower, upper) by free name, in the model's units. None leaves a side as it is.
        inputs: Values by name: where the free ones start, and what the others are. The rest are
            nominal.
        parameters: Values of parameters by name, likewise.
        start: The first guess of the state, as in `solve_css`.
        solver: An NLP solver, by name or as an instance. Giving one selects the simultaneous
            method. By default the method stays open, and the simultaneous one uses "pounce".
        check_grid: As in `solve_css`. An optimizer seeks out the errors of a grid, so the check is
            made at the optimum, which is found again on any finer grid.
        tolerance: The relative accuracy of the outputs at the optimum, as in `solve_css`.
        method: "shooting" searches over steady-state solves, and "simultaneous" hands the periodic
            Pyomo model to the solver. By default one is picked, and the other is its fallback.
        scenarios: Other values of parameters, as a list of dicts or from `Fit.draw`. The
            constraints hold in each of them too. The objective is the nominal plant's.
        starts: Search from this many starts: yours, and a quasi-random sample within the bounds.
            The best optimum is returned, and its `optima` lists all.
        seed: The seed of that sample.
        workers: The processes that share the starts. By default one per core, if that pays. They
            need a process that has `refine=`, to build it again.
        time_limit: The longest time for the job, in seconds. By default there is none.
        progress: True or False forces the progress bar on or off.

    Returns:
        The optimal steady state, with its objective, active constraints and shadow prices.

    Raises:
        ModelError: If a name is unknown, a function gives no Pyomo expression, or the arguments do
            not go together.
        InfeasibleError: If no point was found that meets the constraints. It names them.
        ConvergenceError: If the search fails or runs out of time. Then, and after Ctrl-C, the
            exception's `partial` holds the best feasible point, if there was one. Also if the
            tolerance is out of reach; `partial` is then the optimum on the finest grid.

    Warns:
        ResultWarning: If the optimum is not stable or depends on the grid, or a setting runs off.

    Examples:
        A tank with dc/dt = feed - c has the mean of its feed. So a mean of 2 takes the least sum of
        squares at a constant feed. That sum is 2 * mean^2, and its slope is the shadow price.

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
        >>> best = rc.optimize_css(
        ...     tank,
        ...     free=["feed"],
        ...     minimize=lambda v: v["feed"][0] ** 2 + v["feed"][1] ** 2,
        ...     subject_to=lambda v: {"demand": v["mean"] >= 2},
        ... )
        >>> best.inputs["feed"].round(3).tolist(), best.shadow_prices.round(3).to_dict()
        ([2.0, 2.0], {'demand': 8.0})
    """
    system = system_of(process)
    request = Request(tolerance, check_grid)
    given = system.vector(inputs, parameters)
    rules = Rules(minimize, maximize, subject_to)
    problem = design_problem(system, given, free, rules, bounds, scenarios, method, solver)
    starts = whole_number(starts, "starts", most=_MAX_STARTS)
    workers = None if workers is None else whole_number(workers, "workers")
    settings = nearest_possible(system, problem, given)
    designer = Designer(problem)
    process = first_grid(process, settings, start)
    groups: list[list[LocalOptimum]] = []
    try:
        with monitored_job("Design", progress, time_limit):
            if starts > 1:
                seed = whole_number(seed, "seed", least=0)
                vectors = [settings, *sample_starts(system, problem, settings, starts - 1, seed)]
                optima = filter(None, search_from_each(designer, process, vectors, start, workers))
                groups = group_optima(list(optima), system.settings.scales(given))
            if groups:
                settings, start = groups[0][0].settings, groups[0][0].state
            optimum, point = checked_optimum(
                designer,
                process,
                lambda grid: designer.solve_from_start(grid, settings, start, try_others=True),
                request,
                lambda grid: designer.feasible_start(grid, settings, start),
            )
    except (ConvergenceError, KeyboardInterrupt) as error:
        if getattr(error, "partial", None) is None:
            _keep_best(error, designer)
        raise
    warn_of_runaway(point, given)
    return with_optima(optimum, _optima_rows(point, groups)) if groups else optimum


def _optima_rows(best: DesignPoint, groups: list[list[LocalOptimum]]) -> list[list[float]]:
    """A row for each distinct optimum. Only the first has been found again on the final grid."""
    sign, free = best.reduced.goal.sign, best.reduced.free
    rows = [[sign * best.cost, len(groups[0]), *best.cycles[0].settings[free]]]
    rows += [[sign * group[0].cost, len(group), *group[0].settings[free]] for group in groups[1:]]
    return rows


def _keep_best(error: BaseException, designer: Designer) -> None:
    """Give the error the best feasible point as its `partial`, or None if there was none."""
    vars(error)["partial"] = None
    if designer.best is not None:
        with collected_warnings():
            result = unchecked_result(designer.best)
        attach_partial(error, result, "values of the best feasible point")
