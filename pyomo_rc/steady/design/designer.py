"""Find one local optimum on one grid, by the methods that the brief allows."""

import contextlib
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc import progress
from pyomo_rc.accuracy.first_grid import steady_attempt
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.linearization import DENSE_STATES
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import BreakdownError, ConvergenceError, Error, InfeasibleError
from pyomo_rc.modeling.process import Process
from pyomo_rc.steady.design.path_rows import revised_allowances
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.steady.design.reduced import ReducedProblem
from pyomo_rc.steady.design.simultaneous import PeriodicProblem
from pyomo_rc.steady.design.sqp import Ending, Search, Trial
from pyomo_rc.steady.design.starting_points import spread
from pyomo_rc.steady.scaling import nlp_solver

_log = logging.getLogger(__name__)

_NEUTRAL = 1e-7
"""A multiplier this near 1 leaves the steady state open, so the states become variables."""
_RESCALED = 30.0
"""If the objective's size has changed by this factor, the search goes on with new scales."""
_SCOUTS, _RESCUES = 24, 3
"""If the start leads nowhere, this many others are rated, and the best few are searched from."""


@dataclass(frozen=True)
class DesignPoint:
    """A point of a design. `prices` are as in `ReducedProblem`, and NaN unless it is an optimum."""

    process: Process
    problem: ReducedProblem
    trial: Trial
    prices: np.ndarray

    @property
    def cycles(self) -> list[Cycle]:
        return [case.point.cycle for case in self.trial.solution]

    @property
    def cost(self) -> float:
        """The objective, signed so that less is better."""
        return float(self.trial.solution[0].parts[0])


class Designer:
    """`best` is the best feasible point that any of its searches has passed."""

    def __init__(self, brief: DesignProblem) -> None:
        self.brief = brief
        self.best: DesignPoint | None = None
        self._hessian: np.ndarray | None = None
        """Of the last search, in the units of the settings and the objective."""
        self._least_scale: np.ndarray | float = 0.0
        """A setting that has come near 0 keeps a share of the scale that it had at the start."""
        self._allowances: dict[str, float] = {}
        """What its searches have found out about bounds; see `PathRows`."""
        self._nlp = nlp_solver(brief.solver) if brief.methods[0] == "simultaneous" else None

    def from_start(
        self, process: Process, vector: np.ndarray, start: Any, rescue: bool
    ) -> DesignPoint:
        """With `rescue`, other starts are tried if this one leads to no feasible point."""
        self._least_scale = process._system.settings.scales(vector)[self.brief.free] / _RESCALED
        try:
            return self._solve(process, self._first_problem(process, vector, start))
        except (InfeasibleError, ConvergenceError) as error:
            failed_element = isinstance(error, BreakdownError) and error.element is not None
            hopeless = not isinstance(error, InfeasibleError) and self.best is not None
            if not rescue or failed_element or hopeless:
                raise
            _log.info("Trying other starts. %s", error)
            for problem in self._scouted(process, vector, start)[:_RESCUES]:
                with contextlib.suppress(InfeasibleError, ConvergenceError):
                    return self._solve(process, problem, ("shooting",), self.brief.methods)
            raise

    def from_found(
        self, process: Process, found: DesignPoint, vector: np.ndarray, states: Any
    ) -> DesignPoint:
        """Carry on from an optimum on another grid, or of a like brief."""
        model, unclosed = cycle_map(process), found.problem.unclosed
        pairs = zip(states, self.brief.cases(vector), strict=True)
        cycles = [model(*pair) if unclosed else shoot(model, *pair) for pair in pairs]
        return self._solve(process, self._problem(process, cycles, unclosed), warm=True)

    def feasible_start(
        self, process: Process, vector: np.ndarray, start: Any
    ) -> DesignPoint | None:
        """The start on this grid, if it meets the constraints there."""
        try:
            problem = self._first_problem(process, vector, start)
        except Error:
            return None
        found = DesignPoint(process, problem, problem.first, np.empty(0))
        revised = (
            revised_allowances(process, problem.path, cycle, not problem.unclosed)
            for cycle in found.cycles
        )
        is_feasible = problem.meets_rows(problem.first) and all(all(r.values()) for r in revised)
        return found if is_feasible else None

    def _problem(self, process: Process, cycles: list[Cycle], unclosed: bool) -> ReducedProblem:
        model, brief = cycle_map(process), self.brief
        goal = brief.goal(model.system)
        problem = ReducedProblem(
            model,
            cycles,
            goal,
            brief.free,
            brief.limits,
            unclosed,
            self._least_scale,
            self._allowances,
        )
        problem.seen = lambda trial: self._see(process, problem, trial)
        problem.seen(problem.first)
        return problem

    def _see(self, process: Process, problem: ReducedProblem, trial: Trial) -> None:
        found = DesignPoint(process, problem, trial, np.full(len(problem.goal.rows), np.nan))
        if problem.is_feasible(trial) and (self.best is None or found.cost < self.best.cost):
            self.best = found
        best = self.best
        progress.step(f"best {problem.goal.sign * best.cost:.6g}" if best else "none feasible yet")

    def _first_problem(self, process: Process, vector: np.ndarray, start: Any) -> ReducedProblem:
        model, others = cycle_map(process), self.brief.cases(vector)[1:]
        try:
            cycles = [steady_attempt(vector, start)(process, None).cycle]
            cycles += [shoot(model, cycles[0].state, other, cycles[0]) for other in others]
        except BreakdownError as error:
            if error.element is not None:
                raise
            state = start_state(model, start, vector, guess=True)
            return self._problem(process, [model(state, own) for own in (vector, *others)], True)
        problem = self._problem(process, cycles, False)
        local = problem.first.solution[0].point.linearization
        if local.matrix is not None and np.abs(multipliers(local) - 1).min() < _NEUTRAL:
            return self._problem(process, cycles, True)
        return problem

    def _scouted(self, process: Process, vector: np.ndarray, start: Any) -> list[ReducedProblem]:
        """Problems at other starts, the nearest to feasible first."""
        found = []
        for other in spread(process._system, self.brief, vector, _SCOUTS, seed=0):
            with contextlib.suppress(Error):
                found.append(self._first_problem(process, other, start))
        return sorted(found, key=lambda problem: problem.shortfall(found[0].part_sizes))

    def _solve(
        self,
        process: Process,
        problem: ReducedProblem,
        methods: tuple[str, ...] | None = None,
        finally_by: tuple[str, ...] = (),
        warm: bool = False,
    ) -> DesignPoint:
        failures = []
        for method in methods or self.brief.methods:
            try:
                if method == "simultaneous":
                    return self._simultaneous(process, problem)
                found = self._shooting(process, problem, warm)
                if finally_by == ("simultaneous",):
                    again = self._problem(process, found.cycles, problem.unclosed)
                    return self._simultaneous(process, again)
                return found
            except ConvergenceError as error:
                _log.info("The %s method failed: %s", method, error)
                failures.append(error)
            except InfeasibleError:
                if self.best is None or not failures:
                    raise
        raise failures[0]

    def _shooting(self, process: Process, problem: ReducedProblem, warm: bool) -> DesignPoint:
        if problem.unclosed and problem.model.size > DENSE_STATES:
            raise ConvergenceError("Shooting needs a start with an isolated steady state here.")
        if not warm:
            problem = self._with_room_for_dips(process, problem)
        search, ending = self._search(problem, warm)
        found = DesignPoint(process, problem, search.trial, np.empty(0))
        if ending in (Ending.STALLED, Ending.TOO_LONG):  # the scales of the start may not fit here
            self._least_scale = 0.0
            problem = self._problem(process, found.cycles, problem.unclosed)
            search, ending = self._search(problem, warm=False)
            found = DesignPoint(process, problem, search.trial, np.empty(0))
        for cycle in found.cycles:
            if revised := revised_allowances(process, problem.path, cycle, not problem.unclosed):
                self._allowances |= revised
                again = self._problem(process, found.cycles, problem.unclosed)
                return self._shooting(process, again, warm=True)
        if ending is Ending.OPTIMAL:
            again = self._problem(process, found.cycles, problem.unclosed)
            if again.part_sizes[0] * _RESCALED < problem.part_sizes[0]:
                again.part_sizes[0] = max(again.part_sizes[0], problem.part_sizes[0] / _RESCALED**2)
                again.first = again.trial_of(found.cycles)
                onward, closer = self._search(again, warm=True)
                problem, search = (again, onward) if closer is ending else (problem, search)
            prices = problem.prices(search.trial, search.multipliers)
            return DesignPoint(process, problem, search.trial, prices)
        if ending is Ending.INFEASIBLE:
            raise problem.infeasible(search.trial)
        raise ConvergenceError(f"The search found no optimum, as {ending.value}.")

    def _with_room_for_dips(self, process: Process, problem: ReducedProblem) -> ReducedProblem:
        """A search would leave a start that only the grid makes infeasible, maybe for the worse."""
        cycles = DesignPoint(process, problem, problem.first, np.empty(0)).cycles
        for cycle in cycles:
            if not problem.path.widened(cycle):
                continue
            revised = revised_allowances(process, problem.path, cycle, not problem.unclosed)
            if wider := {name: share for name, share in revised.items() if share}:
                self._allowances |= wider
                again = self._problem(process, cycles, problem.unclosed)
                return self._with_room_for_dips(process, again)
        return problem

    def _search(self, problem: ReducedProblem, warm: bool) -> tuple[Search, Ending]:
        scales, known = (
            np.outer(problem.scale, problem.scale) / problem.part_sizes[0],
            self._hessian,
        )
        warm = warm and known is not None and known.shape == scales.shape
        search = Search(problem, problem.first, known * scales if warm else None)
        ending = search.run(probe=not warm)
        self._hessian = search.hessian / scales if ending is Ending.OPTIMAL else None
        return search, ending

    def _simultaneous(self, process: Process, problem: ReducedProblem) -> DesignPoint:
        self._nlp = self._nlp or nlp_solver(self.brief.solver)
        cycle = PeriodicProblem(problem).solve(self._nlp)
        final = self._problem(process, [cycle], problem.unclosed)
        multipliers = Search(final, final.first).multipliers_here()
        return DesignPoint(process, final, final.first, final.prices(final.first, multipliers))


def states_for(process: Process, solution: Any) -> list[np.ndarray]:
    """The first states that a `Steady`, or each of `Several`, has for another grid."""
    members: list[Steady] = getattr(solution, "members", [solution])
    return [member.state_for(process) for member in members]
