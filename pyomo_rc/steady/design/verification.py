"""Refine the grid around an optimum, build its result, and warn if it is not to be trusted.

An optimizer seeks out the errors of a grid. So they are estimated at the optimum, which is found
again on each finer grid of the refinement loop.
"""

from collections.abc import Callable

import numpy as np

from pyomo_rc.accuracy.error_report import ErrorReport
from pyomo_rc.accuracy.estimate_errors import estimate
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.solutions import Solution, SolutionGroup
from pyomo_rc.accuracy.steady_solution import SteadySolution, steady_members, steady_solutions
from pyomo_rc.errors import listing, warn
from pyomo_rc.modeling.process import Process
from pyomo_rc.steady.css import largest_multiplier, steady_data
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.optimum import Optimum, optima_data

_GRID_EFFECT = 5e-3
"""A finer grid may move the objective or a constraint by this fraction without a warning."""
_RUNAWAY = 1e5
"""A setting that has moved by this many typical sizes, towards an open side, has run off."""


def checked_optimum(
    designer: Designer,
    process: Process,
    solve_anew: Callable[[Process], DesignPoint],
    request: Request,
    feasible_start: Callable[[Process], DesignPoint | None] = lambda _: None,
) -> tuple[Optimum, DesignPoint]:
    """Find the optimum on a grid that is fine enough for it.

    Args:
        designer: It carries the optimum from one grid to the next.
        process: The process on the first grid.
        solve_anew: Finds an optimum on a grid, without one from another grid.
        request: The accuracy that is asked for.
        feasible_start: Gives the user's start on a grid, if it is feasible there. The errors of a
            coarse grid may lead to a poor optimum, so the search begins anew if that is better.

    Returns:
        The result, and the point that it was made from.
    """
    points: list[DesignPoint] = []

    def attempt(grid: Process, previous: Solution | None) -> Solution:
        if previous is None:
            points.append(solve_anew(grid))
        else:
            states = [member.state_for(grid) for member in steady_members(previous)]
            points.append(
                designer.solve_from_point(grid, points[-1], previous.cycle.settings, states)
            )
            if (start := feasible_start(grid)) is not None and start.cost < points[-1].cost:
                points.append(solve_anew(grid))
        cases = steady_solutions(grid, points[-1].cycles, previous)
        places = ["In the nominal case", *(f"In scenario {k}" for k in range(len(cases) - 1))]
        return SolutionGroup(grid, cases, places) if len(cases) > 1 else cases[0]

    report = solve_adaptively(process, attempt, request)
    point = next(p for p in reversed(points) if p.cycles[0] is report.solution.cycle)
    cases = steady_members(report.solution)
    # The result shows the nominal case, with the worst errors of all.
    optimum = _as_optimum(point, report.for_member(cases[0]))
    _warn_if_unstable(optimum, point)
    for number, case in enumerate(cases if request.check else ()):
        if effects := _grid_effects(point, number, case):
            report = report.with_remark(f"On a finer one, {listing(effects)}.")
            break
    report.conclude("optimum", optimum)
    return optimum, point


def unchecked_result(point: DesignPoint) -> Optimum:
    """The result for a point that a search has passed, without error estimates or prices."""
    steady = SteadySolution(point.process, point.cycles[0])
    return _as_optimum(point, estimate(steady, Request(check=False)))


def warn_of_runaway(point: DesignPoint, start_vector: np.ndarray) -> None:
    """Warn of each setting that has run off from its starting value, to a side without a bound."""
    settings, setting_values = point.reduced.model.system.settings, point.cycles[0].settings
    lower, upper = point.reduced.bounds
    is_far = np.abs(setting_values - start_vector) > _RUNAWAY * settings.scales(start_vector)
    is_open = np.isinf(np.where(setting_values > start_vector, upper, lower))
    for k in np.flatnonzero(is_far & is_open):
        warn(
            f"{settings.layout.labels[k]} ran off to {setting_values[k]:.3g}: the design may be "
            "unbounded. Give it bounds."
        )


def _warn_if_unstable(optimum: Optimum, point: DesignPoint) -> None:
    scenarios = point.iterate.solution[1:]
    if not optimum.stable:
        warn(
            "The optimum is not a stable cyclic steady state (largest multiplier "
            f"{largest_multiplier(optimum):.5g}), so the plant will not stay there without "
            "feedback."
        )
    elif unstable := [k for k, case in enumerate(scenarios) if not case.point.stable]:
        warn(f"The optimum is not a stable cyclic steady state in scenario {listing(unstable)}.")


def _as_optimum(point: DesignPoint, report: ErrorReport[SteadySolution]) -> Optimum:
    """The result. The constraints that share a name get the sum of their prices."""
    reduced, goal, nominal = point.reduced, point.reduced.goal, point.iterate.solution[0]
    active = reduced.active(point.iterate)
    prices = {name: 0.0 for name, _ in goal.rows}
    by_row = goal.sign * point.prices * goal.orientations(nominal.entries, reduced.free)
    for (name, _), price in zip(goal.rows, by_row, strict=True):
        if name in active:
            prices[name] += price
    objective = goal.sign * point.cost
    labels = reduced.model.system.settings.layout.labels
    row = [objective, 1, *nominal.point.cycle.settings[reduced.free]]
    data = {
        **steady_data(report),
        **optima_data([row], [labels[k] for k in reduced.free]),
        "objective": objective,
        "active": active,
        "constraints": list(prices),
        "shadow_prices": np.array([*prices.values()], float),
    }
    return Optimum(data, point.process)


def _grid_effects(point: DesignPoint, number: int, steady: SteadySolution) -> list[str]:
    """Clauses on what a finer grid would change in the objective and constraints of one case."""
    goal, sizes = point.reduced.goal, point.reduced.function_sizes
    case, outputs = point.iterate.solution[number], len(steady.cycle.outputs)
    entries = case.entries.copy()
    entries[:outputs] += steady.correction[:outputs]
    coarse, fine = case.functions, goal.evaluate(entries)[0]
    effects = []
    if number == 0 and abs(fine[0] - coarse[0]) > _GRID_EFFECT * max(abs(coarse[0]), sizes[0]):
        effects.append(
            f"the objective is {goal.sign * fine[0]:.6g}, not {goal.sign * coarse[0]:.6g}"
        )
    lower, upper = goal.sides()
    violations = np.where(
        coarse[1:] == fine[1:], 0.0, np.maximum(lower - fine[1:], fine[1:] - upper)
    )
    for (name, _), violation, value, size in zip(
        goal.rows, violations, coarse[1:], sizes[1:], strict=True
    ):
        # A violation is measured against the constraint's value, unless that is about 0.
        is_about_zero = not abs(value) > 2 * violation + _GRID_EFFECT * size
        if violation > _GRID_EFFECT * (size if is_about_zero else abs(value)):
            effects.append(f"{name} is broken by {violation:.3g}")
    return effects
