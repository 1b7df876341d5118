"""Choose a Pyomo solver, run it, and check that it really succeeded."""

import logging
from collections.abc import Mapping
from io import StringIO
from typing import Any

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver, for users of periodic_model too)
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus

from pyomo_rc.errors import ConvergenceError, ModelError

_log = logging.getLogger(__name__)


def _by_name(name: str) -> Any:
    if name == "highs":
        return SolverFactory(name)
    with LoggingIntercept(StringIO(), "pyomo"):
        return pyo.SolverFactory(name)


class Solver:
    """One call shape for Pyomo's legacy solvers and those of `pyomo.contrib.solver`.

    `tuning` maps a solver's name to options. They apply only to a solver that is given by name: an
    instance keeps the options its owner set.
    """

    def __init__(
        self, solver: Any, tuning: Mapping[str, Mapping[str, Any]], fixed_structure: bool = False
    ) -> None:
        by_name = isinstance(solver, str)
        self.instance = _by_name(solver) if by_name else solver
        self.name = solver if by_name else getattr(solver, "name", repr(solver))
        self._options = dict(tuning.get(solver, {})) if by_name else {}
        self._modern = isinstance(self.instance, SolverBase) and not hasattr(
            self.instance, "options"
        )
        if not hasattr(self.instance, "available"):
            raise ModelError(f"solver must be a Pyomo solver or its name, not {solver!r}.")
        with LoggingIntercept(StringIO(), "pyomo"):
            found = self.instance.available(*(() if self._modern else (False,)))
        if fixed_structure and solver == "highs":  # then only the Params need looking at again
            updates = self.instance.config.auto_updates
            for name in updates:
                updates[name] = name == "update_parameters"
        if not found:
            raise ModelError(
                f"The solver {self.name!r} is not installed. Install it, or leave solver= at its "
                "default, which comes with pyomo_rc."
            )

    def solve(self, model: Any) -> None:
        """Load an optimal solution into the model, duals too if it has that suffix, or raise."""
        messages = StringIO()
        try:
            with LoggingIntercept(messages, "pyomo"):
                failure = self._solve_modern(model) if self._modern else self._solve_legacy(model)
        except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
            failure = f"{type(error).__name__}: {error}"
        if messages.getvalue():
            _log.debug("%s: %s", self.name, messages.getvalue())
        if failure is not None:
            raise ConvergenceError(f"{self.name} found no solution ({failure}).")

    def _solve_modern(self, model: Any) -> str | None:
        result = self.instance.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options,
        )
        if result.solution_status != SolutionStatus.optimal:
            return str(result.termination_condition.name)
        result.solution_loader.load_vars()
        if hasattr(model, "dual"):
            model.dual.update(result.solution_loader.get_duals())
        return None

    def _solve_legacy(self, model: Any) -> str | None:
        result = self.instance.solve(model, load_solutions=False, options=self._options)
        if not pyo.check_optimal_termination(result):
            return f"{result.solver.termination_condition}: {result.solver.message}"
        model.solutions.load_from(result)
        return None
