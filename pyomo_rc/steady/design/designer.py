"""Find one local optimum on one grid, by the methods that the design allows.

Around the bare solvers, a `Designer` falls back on the other method, tries other starts, scales a
search anew, and revises the relaxations of bounds. It carries what it learns to the next grid.
"""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc import progress
from pyomo_rc.accuracy.first_grid import Start, steady_attempt
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.linearization import DENSE_STATES
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import BreakdownError, ConvergenceError, Error, InfeasibleError
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.css import NEUTRAL
from pyomo_rc.steady.design.margins import revised_relaxations
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.steady.design.reduced import Case, DesignIterate, ReducedProblem, cycles_of
from pyomo_rc.steady.design.simultaneous import SimultaneousProblem
from pyomo_rc.steady.design.sqp import SqpSearch, Termination
from pyomo_rc.steady.design.starting_points import sample_starts
from pyomo_rc.steady.nlp import nlp_solver

_log = logging.getLogger(__name__)

_SCALE_RATIO = 30.0
"""A setting's scale may fall by this factor from that at the start. If the objective's size has
fallen by more at an optimum, the search goes on with the new size."""
_SAMPLED_STARTS, _RESTARTS = 24, 3
"""If the start leads nowhere, this many others are rated, and the best few are searched from."""


@dataclass(frozen=True)
class DesignPoint:
    """A point of a design on one grid.

    Attributes:
        process: The process on that grid.
        reduced: The problem that the point belongs to.
        iterate: Its variables and its cases.
        prices: Those of `ReducedProblem.prices` at an optimum, and NaN at any other point.
    """

    process: Process
    reduced: ReducedProblem
    iterate: DesignIterate
    prices: np.ndarray

    @classmethod
    def unpriced(
        cls, process: Process, reduced: ReducedProblem, iterate: DesignIterate
    ) -> "DesignPoint":
        """A point that is not known to be an optimum."""
        return cls(process, reduced, iterate, np.full(len(reduced.goal.rows), np.nan))

    @property
    def cycles(self) -> list[Cycle]:
        """The nominal cycle, and then that of each scenario."""
        return cycles_of(self.iterate)

    @property
    def cost(self) -> float:
        """The objective, signed so that less is better."""
        return float(self.iterate.solution[0].functions[0])


class Designer:
    """Solves one design problem, from any start and on any grid.

    Attributes:
        problem: What is asked for.
        best: The best feasible point that any of its searches has passed.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        self.best: DesignPoint | None = None
        self._hessian: np.ndarray | None = None
        """That of the last search, in the units of the settings and the objective."""
        self._min_scale: np.ndarray | float = 0.0
        """A setting that has come near 0 keeps a fraction of the scale that it had at the start."""
        self._relaxations: dict[str, float] = {}
        """What the searches have learnt about bounds; see `PathMargins`."""
        self._solver = nlp_solver(problem.solver) if problem.methods[0] == "simultaneous" else None

    def solve_from_start(
        self, process: Process, settings: np.ndarray, start: Start, try_others: bool
    ) -> DesignPoint:
        """An optimum from these settings, with `start` as the guess for their steady state.

        With `try_others`, other settings are tried if these lead to no feasible point.

        Raises:
            InfeasibleError: If the constraints cannot be met.
            ConvergenceError: If all methods fail.
        """
        scales = system_of(process).settings.scales(settings)
        self._min_scale = scales[self.problem.free] / _SCALE_RATIO
        try:
            return self._solve(process, self._first_reduced(process, settings, start))
        except (InfeasibleError, ConvergenceError) as error:
            # A failed element is for a finer grid to mend. And if a feasible point has been seen,
            # it was not the start that made the search fail.
            needs_finer_grid = isinstance(error, BreakdownError) and error.element is not None
            start_was_good = not isinstance(error, InfeasibleError) and self.best is not None
            if not try_others or needs_finer_grid or start_was_good:
                raise
            _log.info("Trying other starts. %s", error)
            for reduced in self._other_starts(process, settings, start)[:_RESTARTS]:
                with contextlib.suppress(InfeasibleError, ConvergenceError):
                    return self._restart(process, reduced)
            raise

    def solve_from_point(
        self,
        process: Process,
        point: DesignPoint,
        setting_values: np.ndarray,
        states: Sequence[np.ndarray],
    ) -> DesignPoint:
        """An optimum by a warm start from one on another grid, or of a similar problem.

        It begins at `setting_values`, with a guess of the first state for each case.
        """
        model, free_states = cycle_map(process), point.reduced.free_states
        cycles = [
            model(state, settings) if free_states else shoot(model, state, settings)
            for state, settings in zip(
                states, self.problem.case_settings(setting_values), strict=True
            )
        ]
        return self._solve(process, self._reduced(process, cycles, free_states), warm=True)

    def feasible_start(
        self, process: Process, settings: np.ndarray, start: Start
    ) -> DesignPoint | None:
        """The start on this grid, if it meets the constraints there."""
        try:
            reduced = self._first_reduced(process, settings, start)
        except Error:
            return None
        if not reduced.meets_relaxed_constraints(reduced.first):
            return None
        for cycle in cycles_of(reduced.first):
            # A relaxation of 0 marks a bound that the plant itself crosses.
            if not all(_revised_relaxations(process, reduced, cycle).values()):
                return None
        return DesignPoint.unpriced(process, reduced, reduced.first)

    def _reduced(self, process: Process, cycles: list[Cycle], free_states: bool) -> ReducedProblem:
        """The reduced problem with its start at these cycles, and its scales from there."""
        reduced = ReducedProblem(
            cycle_map(process),
            cycles,
            self.problem,
            free_states,
            self._min_scale,
            self._relaxations,
        )
        reduced.on_iterate = lambda iterate: self._record(process, reduced, iterate)
        reduced.on_iterate(reduced.first)
        return reduced

    def _record(self, process: Process, reduced: ReducedProblem, iterate: DesignIterate) -> None:
        """Keep the best feasible point, and show it in the progress bar."""
        point = DesignPoint.unpriced(process, reduced, iterate)
        if reduced.is_feasible(iterate) and (self.best is None or point.cost < self.best.cost):
            self.best = point
        best = self.best
        progress.step(f"best {reduced.goal.sign * best.cost:.6g}" if best else "none feasible yet")

    def _first_reduced(
        self, process: Process, settings: np.ndarray, start: Start
    ) -> ReducedProblem:
        """The problem at a start. Without an isolated steady state there, its states are free."""
        model = cycle_map(process)
        cases = self.problem.case_settings(settings)
        try:
            nominal = steady_attempt(settings, start)(process, None).cycle
            cycles = [nominal, *(shoot(model, nominal.state, case, nominal) for case in cases[1:])]
        except BreakdownError as error:
            if error.element is not None:
                raise
            state = start_state(model, start, settings, guess=True)
            return self._reduced(process, [model(state, case) for case in cases], free_states=True)
        reduced = self._reduced(process, cycles, free_states=False)
        linear = reduced.first.solution[0].point.linearization
        if linear.matrix is not None and np.abs(multipliers(linear) - 1).min() < NEUTRAL:
            return self._reduced(process, cycles, free_states=True)
        return reduced

    def _other_starts(
        self, process: Process, settings: np.ndarray, start: Start
    ) -> list[ReducedProblem]:
        """The problems at a sample of other settings, the nearest to feasible first."""
        problems = []
        for other in sample_starts(system_of(process), self.problem, settings, _SAMPLED_STARTS, 0):
            with contextlib.suppress(Error):
                problems.append(self._first_reduced(process, other, start))
        return sorted(problems, key=lambda p: p.first_violation(problems[0].function_sizes))

    def _restart(self, process: Process, reduced: ReducedProblem) -> DesignPoint:
        """Shoot from another start. If the simultaneous method was asked for, that finishes."""
        point = self._by_shooting(process, reduced, warm=False)
        if self.problem.methods == ("simultaneous",):
            at_optimum = self._reduced(process, point.cycles, reduced.free_states)
            return self._simultaneously(process, at_optimum)
        return point

    def _solve(self, process: Process, reduced: ReducedProblem, warm: bool = False) -> DesignPoint:
        """Try the methods in their order. If all fail, raise the error of the first."""
        failures = []
        for method in self.problem.methods:
            try:
                if method == "simultaneous":
                    return self._simultaneously(process, reduced)
                return self._by_shooting(process, reduced, warm)
            except ConvergenceError as error:
                _log.info("The %s method failed: %s", method, error)
                failures.append(error)
            except InfeasibleError:
                # A fallback's claim is wrong if the first method has passed a feasible point.
                if self.best is None or not failures:
                    raise
        raise failures[0]

    def _by_shooting(self, process: Process, reduced: ReducedProblem, warm: bool) -> DesignPoint:
        """Search in reduced space. A `warm` start is near the optimum, and reuses the Hessian."""
        free_states = reduced.free_states
        if free_states and reduced.model.size > DENSE_STATES:
            raise ConvergenceError("Shooting needs a start with an isolated steady state here.")
        if not warm:
            reduced = self._relaxed_to_hold_start(process, reduced)
        search, termination = self._search(reduced, warm)
        if termination in (Termination.STALLED, Termination.ITERATION_LIMIT):
            # The scales of the start may not fit here, so try once more with new ones.
            self._min_scale = 0.0
            reduced = self._reduced(process, cycles_of(search.iterate), free_states)
            search, termination = self._search(reduced, warm=False)
        cycles = cycles_of(search.iterate)
        for cycle in cycles:
            if revised := _revised_relaxations(process, reduced, cycle):
                self._relaxations |= revised
                reduced = self._reduced(process, cycles, free_states)
                return self._by_shooting(process, reduced, warm=True)
        if termination is Termination.INFEASIBLE:
            raise reduced.infeasibility(search.iterate)
        if termination is not Termination.OPTIMAL:
            raise ConvergenceError(f"The search found no optimum, as {termination.value}.")

        # The search's tolerances are too loose if the objective has become much smaller.
        rescaled = self._reduced(process, cycles, free_states)
        if rescaled.objective_size * _SCALE_RATIO < reduced.objective_size:
            min_size = reduced.objective_size / _SCALE_RATIO**2
            rescaled.set_objective_size(max(rescaled.objective_size, min_size))
            polishing, termination = self._search(rescaled, warm=True)
            if termination is Termination.OPTIMAL:
                reduced, search = rescaled, polishing
        prices = reduced.prices(search.iterate, search.multipliers)
        return DesignPoint(process, reduced, search.iterate, prices)

    def _relaxed_to_hold_start(self, process: Process, reduced: ReducedProblem) -> ReducedProblem:
        """Relax bounds further, where only the grid makes the start violate them.

        Otherwise a search would leave such a start, maybe for a worse point.
        """
        cycles = cycles_of(reduced.first)
        for cycle in cycles:
            if not reduced.path.wider_relaxations(cycle):
                continue
            revised = _revised_relaxations(process, reduced, cycle)
            if wider := {name: fraction for name, fraction in revised.items() if fraction}:
                self._relaxations |= wider
                relaxed = self._reduced(process, cycles, reduced.free_states)
                return self._relaxed_to_hold_start(process, relaxed)
        return reduced

    def _search(
        self, reduced: ReducedProblem, warm: bool
    ) -> tuple[SqpSearch[list[Case]], Termination]:
        """Run one SQP search, and keep its Hessian if it converges."""
        scales = np.outer(reduced.scale, reduced.scale) / reduced.objective_size
        hessian = None
        if warm and self._hessian is not None and self._hessian.shape == scales.shape:
            hessian = self._hessian * scales
        search = SqpSearch(reduced, reduced.first, hessian)
        termination = search.run(escape_saddles=hessian is None)
        self._hessian = search.hessian / scales if termination is Termination.OPTIMAL else None
        return search, termination

    def _simultaneously(self, process: Process, reduced: ReducedProblem) -> DesignPoint:
        """Solve the large NLP, and take the prices from the reduced problem at its optimum."""
        self._solver = self._solver or nlp_solver(self.problem.solver)
        cycle = SimultaneousProblem(reduced).solve(self._solver)
        final = self._reduced(process, [cycle], reduced.free_states)
        prices = final.prices(final.first, SqpSearch(final, final.first).estimate_multipliers())
        return DesignPoint(process, final, final.first, prices)


def _revised_relaxations(
    process: Process, reduced: ReducedProblem, cycle: Cycle
) -> dict[str, float]:
    return revised_relaxations(process, reduced.path, cycle, is_steady=not reduced.free_states)
