"""A steady state to a specification: as many free settings as equalities, and no objective.

The design's search solves it. With nothing to minimize, its steps are Newton's for the equalities,
within a trust region and the model's limits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.errors import ConvergenceError, ModelError, listing, warn
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.problem import DEFAULT_SOLVER, make_brief
from pyomo_rc.steady.design.starting_points import nearest_possible

_SINGULAR = 1e-7
"""Below this least singular value, the scaled equalities do not determine the free settings."""


class Specification:
    """Checks the arguments of `solve_css`, and then solves on one grid after the other."""

    def __init__(
        self,
        process: Process,
        vector: np.ndarray,
        start: Any,
        free: Sequence[str],
        subject_to: Callable[[Any], Any] | None,
        bounds: Values,
    ) -> None:
        system, rules = system_of(process), (_nothing, None, subject_to)
        brief = make_brief(system, vector, free, rules, bounds, None, "shooting", DEFAULT_SOLVER)
        self._is_equality = np.equal(*brief.goal(system).sides())
        if (count := self._is_equality.sum()) != len(brief.free):
            raise ModelError(
                f"A specification needs as many equalities as free settings, but has {count} for "
                f"{len(brief.free)}. To choose the best among several, use optimize_css."
            )
        self._designer, self._start = Designer(brief), start
        self._vector = nearest_possible(system, brief, vector)
        self._found: DesignPoint | None = None

    def attempt(self, grid: Process, earlier: Steady | None) -> Steady:
        if earlier is None or self._found is None:
            self._found = self._first(grid)
            self._warn_if_undetermined(self._found)
        else:
            states = [earlier.state_for(grid)]
            self._found = self._designer.from_found(grid, self._found, earlier.cycle.vector, states)
        return Steady(grid, self._found.cycles[0], earlier=earlier)

    def _first(self, grid: Process) -> DesignPoint:
        try:
            return self._designer.from_start(grid, self._vector, self._start, rescue=True)
        except ConvergenceError as error:
            if type(error) is not ConvergenceError:  # a breakdown or a time limit speaks for itself
                raise
            names = listing(name for name, _ in self._designer.brief.goal(system_of(grid)).rows)
            raise ConvergenceError(
                f"No steady state was found that meets {names}. {error}"
            ) from None

    def _warn_if_undetermined(self, found: DesignPoint) -> None:
        problem = found.problem
        slopes = problem.slopes(found.trial)[1 + np.flatnonzero(self._is_equality)]
        if not problem.unclosed and np.linalg.svd(slopes, compute_uv=False).min() < _SINGULAR:
            labels = problem.model.system.settings.layout.labels
            warn(
                f"The specification does not determine {listing(labels[k] for k in problem.free)}: "
                "other values nearby meet it too. Its equalities may say the same thing twice."
            )


def _nothing(_: Any) -> float:
    return 0.0
