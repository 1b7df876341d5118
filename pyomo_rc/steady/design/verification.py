"""Refine the grid around an optimum, and say what it is and how far to trust it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_rc.accuracy.refinement import ErrorReport, Request, assessed, refined_until_right
from pyomo_rc.accuracy.solutions import Several, Solution, Steady
from pyomo_rc.errors import listing, warn
from pyomo_rc.modeling.process import Process
from pyomo_rc.steady.css import largest_multiplier, steady_data
from pyomo_rc.steady.design.designer import Designer, DesignPoint, states_for
from pyomo_rc.steady.design.optimum import Optimum, optima_data

_GRID = 5e-3
"""A finer grid may move the objective or a constraint by this share without a word."""
_RUNAWAY = 1e5


def checked_optimum(
    designer: Designer,
    process: Process,
    first: Callable[[Process], DesignPoint],
    request: Request,
    start: Callable[[Process], DesignPoint | None] = lambda _: None,
) -> tuple[Optimum, DesignPoint]:
    """`first` finds the optimum on a grid. It is found again on each finer one.

    The errors of a coarse grid may lead it to a poor optimum. So `start` gives the starting point
    on a finer grid, if it is feasible there, and the search begins anew if that is better.
    """
    found: list[DesignPoint] = []

    def attempt(grid: Process, earlier: Solution | None) -> Solution:
        if earlier is None:
            found.append(first(grid))
        else:
            states = states_for(grid, earlier)
            found.append(designer.from_found(grid, found[-1], earlier.cycle.vector, states))
            if (rival := start(grid)) is not None and rival.cost < found[-1].cost:
                found.append(first(grid))
        cycles = found[-1].cycles
        return Several(grid, cycles) if len(cycles) > 1 else Steady(grid, cycles[0])

    verdict: ErrorReport[Any] = refined_until_right(process, attempt, request)
    last = next(own for own in found[::-1] if own.cycles[0] is verdict.solution.cycle)
    members = getattr(verdict.solution, "members", [verdict.solution])
    best = _optimum(last, dataclasses.replace(verdict, solution=members[0]))
    if not best.stable:
        warn(
            f"The optimum is not a stable cyclic steady state (largest multiplier "
            f"{largest_multiplier(best):.5g}), so the plant will not stay there without feedback."
        )
    elif unstable := [k for k, case in enumerate(last.trial.solution[1:]) if not case.point.stable]:
        warn(f"The optimum is not a stable cyclic steady state in scenario {listing(unstable)}.")
    moved = (_moved_by(last, k, member) for k, member in enumerate(members))
    if remarks := next(filter(None, moved), None):
        verdict.remarks.append(f"On a finer one, {listing(remarks)}.")
    verdict.conclude("optimum", best)
    return best, last


def unfinished(found: DesignPoint | None) -> Optimum | None:
    """A point that a search has passed, unchecked and without prices."""
    if found is None:
        return None
    return _optimum(found, assessed(Steady(found.process, found.cycles[0]), Request(check=False)))


def warn_of_runaway(found: DesignPoint, first: np.ndarray) -> None:
    settings, vector = found.problem.model.system.settings, found.cycles[0].vector
    lower, upper = found.problem.limits
    far = np.abs(vector - first) > _RUNAWAY * settings.scales(first)
    for k in np.flatnonzero(far & np.isinf(np.where(vector > first, upper, lower))):
        warn(
            f"{settings.layout.labels[k]} ran off to {vector[k]:.3g}: the design may be unbounded. "
            "Give it bounds."
        )


def _optimum(found: DesignPoint, verdict: ErrorReport[Steady]) -> Optimum:
    problem, goal, case = found.problem, found.problem.goal, found.trial.solution[0]
    active, prices = problem.active(found.trial), {name: 0.0 for name, _ in goal.rows}
    signed = goal.sign * found.prices * goal.orientations(case.entries, problem.free)
    for (name, _), price in zip(goal.rows, signed, strict=True):
        prices[name] += price if name in active else 0.0
    objective, labels = goal.sign * found.cost, problem.model.system.settings.layout.labels
    own = [objective, 1, *case.point.cycle.vector[problem.free]]
    data = steady_data(verdict) | optima_data([own], [labels[k] for k in problem.free])
    data |= {"objective": objective, "active": active, "constraints": list(prices)}
    return Optimum(data | {"shadow_prices": np.array([*prices.values()], float)}, found.process)


def _moved_by(found: DesignPoint, number: int, steady: Steady) -> list[str]:
    """What a finer grid would change in the objective and the constraints of one case."""
    goal, sizes, case = found.problem.goal, found.problem.part_sizes, found.trial.solution[number]
    entries, count = case.entries.copy(), len(steady.cycle.outputs)
    entries[:count] += steady.corrections.sum(axis=0)[:count]
    own, other, remarks = case.parts, goal.evaluate(entries)[0], []
    if not number and abs(other[0] - own[0]) > _GRID * max(abs(own[0]), sizes[0]):
        remarks.append(f"the objective is {goal.sign * other[0]:.6g}, not {goal.sign * own[0]:.6g}")
    lower, upper = goal.sides()
    broken = np.where(own[1:] == other[1:], 0.0, np.maximum(lower - other[1:], other[1:] - upper))
    for (name, _), amount, value, size in zip(goal.rows, broken, own[1:], sizes[1:], strict=True):
        if amount > _GRID * (abs(value) if abs(value) > 2 * amount + _GRID * size else size):
            remarks.append(f"{name} is broken by {amount:.3g}")
    return remarks
