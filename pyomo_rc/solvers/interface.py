"""Choose a Pyomo solver, run it, and check that it really succeeded."""

import contextlib
import importlib
import math
import shutil
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_rc import progress
from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.solvers.quiet import is_available, is_self_contained, quietly

_POLL = 0.1
_SHARED = threading.RLock()
"""Most interfaces share one stack of temporary files, or redirect output. They take turns."""
_OWN: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()
"""For the others, a lock for each instance."""


def _by_name(name: str) -> Any:
    if "pounce" in name:
        importlib.import_module("pyomo_pounce")
    if name == "highs" or (name in SolverFactory and name not in pyo.SolverFactory):
        return SolverFactory(name)
    if name in pyo.SolverFactory or shutil.which(name):
        return pyo.SolverFactory(name)
    raise _not_installed(name)


def _not_installed(name: str) -> ModelError:
    return ModelError(
        f"The solver {name!r} is not installed. Install it, or leave solver= at its default, which "
        "comes with pyomo_rc."
    )


class Solver:
    """One call shape for Pyomo's legacy solvers, APPSI's and those of `pyomo.contrib.solver`.

    `tuning` maps a solver's name to options. They apply only to a solver that is given by name: an
    instance keeps the options its owner set. `may_be_linear` marks one of Pyomo's own interfaces
    that is not known to take a quadratic objective.
    """

    def __init__(
        self, solver: Any, tuning: Mapping[str, Mapping[str, Any]], fixed_structure: bool = False
    ) -> None:
        by_name = isinstance(solver, str)
        with self._turn(_SHARED) if by_name and solver != "highs" else contextlib.nullcontext():
            self.instance = instance = _by_name(str(solver)) if by_name else solver
        self.name = solver if by_name else getattr(solver, "name", type(solver).__name__)
        self._options = dict(tuning.get(solver, {})) if by_name else {}
        if not (hasattr(instance, "available") and hasattr(instance, "solve")):
            raise ModelError(f"solver must be a Pyomo solver or its name, not {solver!r}.")
        legacy = hasattr(instance, "options") or not isinstance(
            instance, SolverBase | appsi.base.Solver
        )
        modern = self._solve_modern if isinstance(instance, SolverBase) else self._solve_appsi
        self._solve = self._solve_legacy if legacy else modern
        own = is_self_contained(instance)
        self.may_be_linear = not own and type(instance).__module__.startswith("pyomo.")
        self._lock = _OWN.setdefault(instance, threading.RLock()) if own else _SHARED
        with self._turn(self._lock):
            if not is_available(instance, legacy):
                raise _not_installed(self.name)
        if fixed_structure and solver == "highs":  # then only the Params need looking at again
            updates = instance.config.auto_updates
            for name in updates:
                updates[name] = name == "update_parameters"

    @staticmethod
    @contextlib.contextmanager
    def _turn(lock: Any) -> Iterator[None]:
        while not lock.acquire(timeout=_POLL):
            progress.heartbeat()
        try:
            yield
        finally:
            lock.release()

    def solve(self, model: Any) -> None:
        """Load an optimal solution into the model, duals too if it has that suffix, or raise.

        If the solver itself raised, that is the error's cause.
        """
        progress.heartbeat()
        cause = None
        try:
            with self._turn(self._lock), quietly(self.instance):
                failure = self._solve(model)
        except (
            ApplicationError,
            PyomoException,
            RuntimeError,
            ValueError,
            AttributeError,
        ) as error:
            failure, cause = f"{type(error).__name__}: {error}", error
        if failure is not None:
            progress.heartbeat()
            raise ConvergenceError(f"{self.name} found no solution ({failure}).") from cause

    def _limit(self, keyword: str) -> dict[str, Any]:
        """The time that the running job has left, if the owner has set no shorter limit."""
        own = getattr(getattr(self.instance, "config", None), "time_limit", None) or math.inf
        left = progress.time_left()
        return {keyword: math.ceil(max(left, 1))} if left < own else {}

    def _solve_modern(self, model: Any) -> str | None:
        if self._options:
            self.instance.config.solver_options.set_value(self._options)
            self._options = {}
        result = self.instance.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **self._limit("time_limit"),
        )
        if result.solution_status != SolutionStatus.optimal:
            return str(result.termination_condition.name)
        result.solution_loader.load_vars()
        if hasattr(model, "dual"):
            model.dual.update(result.solution_loader.get_duals())
        return None

    def _solve_appsi(self, model: Any) -> str | None:
        config = self.instance.config
        before, config.load_solution = config.load_solution, False
        try:
            result = self.instance.solve(model)
        finally:
            config.load_solution = before
        if result.termination_condition != appsi.base.TerminationCondition.optimal:
            return str(result.termination_condition.name)
        result.solution_loader.load_vars()
        if hasattr(model, "dual"):
            model.dual.update(result.solution_loader.get_duals())
        return None

    def _solve_legacy(self, model: Any) -> str | None:
        instance, files = self.instance, TempfileManager._context_stack
        given = self._limit("timelimit") | ({"options": self._options} if self._options else {})
        if isinstance(instance, PersistentSolver):  # it does not notice that Params have changed
            instance.set_instance(model)
        depth = len(files)
        try:
            result = instance.solve(model, load_solutions=False, **given)
        finally:
            while self._lock is _SHARED and len(files) > depth:  # an interrupted solve leaves them
                TempfileManager.pop()
        if not pyo.check_optimal_termination(result):
            return f"{result.solver.termination_condition}: {result.solver.message}"
        model.solutions.load_from(result)
        return None
