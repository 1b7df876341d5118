"""A steady state to a specification: as many free settings as equalities, and no objective.

The design's search solves it for `solve_css`. With nothing to minimize, its steps are Newton's for
the equalities, within a trust region and the model's limits.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_rc.accuracy.first_grid import Start
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.errors import ConvergenceError, ModelError, listing, warn
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.goal import Rule
from pyomo_rc.steady.design.problem import Rules, design_problem
from pyomo_rc.steady.design.starting_points import nearest_possible

_SINGULAR = 1e-7
"""Below this least singular value, the scaled equalities do not determine the free settings."""


class Specification:
    """Checks the arguments of `solve_css`, and then solves on one grid after the other."""

    def __init__(
        self,
        process: Process,
        settings: np.ndarray,
        start: Start,
        free: Sequence[str],
        subject_to: Rule | None,
        bounds: Values,
    ) -> None:
        system = system_of(process)
        rules = Rules(minimize=lambda _: 0.0, maximize=None, subject_to=subject_to)
        problem = design_problem(system, settings, free, rules, bounds, method="shooting")
        self._is_equality = np.equal(*problem.goal(system).sides())
        if (count := self._is_equality.sum()) != len(problem.free):
            raise ModelError(
                f"A specification needs as many equalities as free settings, but has {count} for "
                f"{len(problem.free)}. To choose the best among several, use optimize_css."
            )
        self._designer = Designer(problem)
        self._start = start
        self._vector = nearest_possible(system, problem, settings)
        self._latest: DesignPoint | None = None

    def attempt(self, grid: Process, previous: SteadySolution | None) -> SteadySolution:
        """Meet the specification on this grid; an `Attempt` for the refinement loop."""
        if previous is None or self._latest is None:
            self._latest = self._solve_first(grid)
            self._warn_if_undetermined(self._latest)
        else:
            self._latest = self._designer.solve_from_point(
                grid, self._latest, previous.cycle.settings, [previous.state_for(grid)]
            )
        return SteadySolution(grid, self._latest.cycles[0], previous=previous)

    def _solve_first(self, grid: Process) -> DesignPoint:
        try:
            return self._designer.solve_from_start(grid, self._vector, self._start, try_others=True)
        except ConvergenceError as error:
            if type(error) is not ConvergenceError:  # a breakdown or a time limit speaks for itself
                raise
            names = listing(name for name, _ in self._designer.problem.goal(system_of(grid)).rows)
            raise ConvergenceError(
                f"No steady state was found that meets {names}. {error}"
            ) from None

    def _warn_if_undetermined(self, point: DesignPoint) -> None:
        """Warn if the equalities' Jacobian by the free settings is singular."""
        reduced = point.reduced
        jacobian = reduced.derivatives(point.iterate)[1 + np.flatnonzero(self._is_equality)]
        if not reduced.free_states and np.linalg.svd(jacobian, compute_uv=False).min() < _SINGULAR:
            labels = reduced.model.system.settings.layout.labels
            warn(
                f"The specification does not determine {listing(labels[k] for k in reduced.free)}: "
                "other values nearby meet it too. Its equalities may say the same thing twice."
            )
