"""Choose a Pyomo solver, run it, and check that it found an optimum.

Pyomo has three generations of interfaces, which take options and report results differently: the
legacy one, APPSI, and `pyomo.contrib.solver`. `Solver` has one method for each.
"""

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
from pyomo_rc.solvers.isolation import POLL_INTERVAL, is_available, is_self_contained, isolated

_GLOBAL_LOCK = threading.RLock()
"""Most interfaces share Pyomo's stack of temporary files or redirect output, so they take turns."""
_INSTANCE_LOCKS: "weakref.WeakKeyDictionary[Any, threading.RLock]" = weakref.WeakKeyDictionary()
"""A self-contained solver waits only for other users of the same instance."""
_SOLVER_ERRORS = (ApplicationError, PyomoException, RuntimeError, ValueError, AttributeError)
"""What the interfaces raise when a solver fails, or cannot take the model."""


@contextlib.contextmanager
def _holding(lock: "threading.RLock") -> Iterator[None]:
    """Hold a lock, and respond to Ctrl-C and the time limit while waiting for it."""
    while not lock.acquire(timeout=POLL_INTERVAL):
        progress.heartbeat()
    try:
        yield
    finally:
        lock.release()


def _create_solver(name: str) -> Any:
    """Create a solver by name. The legacy interface is preferred, except for HiGHS."""
    if name == "highs":  # it is self-contained, so it need not wait for other solves
        return SolverFactory(name)
    with _holding(_GLOBAL_LOCK):
        if "pounce" in name:
            _register_pounce()
        if name in SolverFactory and name not in pyo.SolverFactory:
            return SolverFactory(name)
        if name in pyo.SolverFactory or shutil.which(name):
            return pyo.SolverFactory(name)
    raise _not_installed(name)


def _register_pounce() -> None:
    """Import the package that adds pounce to Pyomo's factories."""
    try:
        importlib.import_module("pyomo_pounce")
    except ImportError as error:
        raise ModelError(
            f"The solver pounce cannot be loaded ({error}). It needs pyomo-pounce and "
            "pounce-solver of one release. Install pyomo_rc again, and pip will choose them."
        ) from error


def _not_installed(name: str) -> ModelError:
    return ModelError(
        f"The solver {name!r} is not installed. Install it, or leave solver= at its default, which "
        "comes with pyomo_rc."
    )


def _load_solution(model: Any, result: Any) -> None:
    """Load a result of APPSI or `pyomo.contrib.solver`, with duals if the model has that suffix."""
    result.solution_loader.load_vars()
    if hasattr(model, "dual"):
        model.dual.update(result.solution_loader.get_duals())


class Solver:
    """A Pyomo solver of any generation, which can be called from any thread.

    Args:
        solver: A name such as "highs", or an instance of a Pyomo solver.
        tuning: Options by the name of a solver. They apply only to a solver that is given by name,
            since an instance keeps the options that its owner has set.
        fixed_structure: Promises that only the values of Params change between solves. HiGHS then
            skips its search for other changes.

    Attributes:
        instance: The Pyomo solver.
        name: Its name, for messages.
        may_be_lp_only: Whether it is one of Pyomo's own interfaces that is not known to accept a
            quadratic objective.

    Raises:
        ModelError: If `solver` is not a solver, or is not installed.
    """

    def __init__(
        self, solver: Any, tuning: Mapping[str, Mapping[str, object]], fixed_structure: bool = False
    ) -> None:
        self._options: dict[str, object] = {}
        if isinstance(solver, str):
            instance = _create_solver(str(solver))
            self.name = solver
            self._options.update(tuning.get(solver, {}))
        else:
            instance = solver
            self.name = getattr(solver, "name", type(solver).__name__)
        if not (hasattr(instance, "available") and hasattr(instance, "solve")):
            raise ModelError(f"solver must be a Pyomo solver or its name, not {solver!r}.")
        self.instance = instance

        # A newer solver from the legacy factory is wrapped, and has `options` like a legacy one.
        is_legacy = hasattr(instance, "options") or not isinstance(
            instance, SolverBase | appsi.base.Solver
        )
        if is_legacy:
            self._solve = self._solve_legacy
        elif isinstance(instance, SolverBase):
            self._solve = self._solve_contrib
        else:
            self._solve = self._solve_appsi

        if is_self_contained(instance):
            self._lock = _INSTANCE_LOCKS.setdefault(instance, threading.RLock())
            self.may_be_lp_only = False
        else:
            self._lock = _GLOBAL_LOCK
            self.may_be_lp_only = type(instance).__module__.startswith("pyomo.")
        with _holding(self._lock):
            if not is_available(instance, is_legacy):
                raise _not_installed(self.name)

        if fixed_structure and solver == "highs":
            updates = instance.config.auto_updates
            for name in updates:
                updates[name] = name == "update_parameters"

    def solve(self, model: Any) -> None:
        """Solve a Pyomo model and load the optimum into it, with duals if it has a `dual` suffix.

        Raises:
            ConvergenceError: If there is no optimal solution. If the solver itself raised an
                exception, that is the error's `__cause__`.
        """
        progress.heartbeat()
        cause = None
        try:
            with _holding(self._lock), isolated(self.instance):
                failure = self._solve(model)
        except _SOLVER_ERRORS as error:
            failure = f"{type(error).__name__}: {error}"
            cause = error
        if failure is not None:
            progress.heartbeat()  # if Ctrl-C or the time limit stopped the solver, report that
            raise ConvergenceError(f"{self.name} found no solution ({failure}).") from cause

    def _time_limit_option(self, keyword: str) -> dict[str, object]:
        """Pass on the seconds that the job has left, unless the instance has a shorter limit."""
        config = getattr(self.instance, "config", None)
        configured_limit = getattr(config, "time_limit", None) or math.inf
        time_left = progress.time_left()
        return {keyword: math.ceil(max(time_left, 1))} if time_left < configured_limit else {}

    # Each of the next three methods returns None after it has loaded an optimum, and otherwise the
    # solver's reason for stopping.

    def _solve_contrib(self, model: Any) -> str | None:
        if self._options:  # the instance remembers them
            self.instance.config.solver_options.set_value(self._options)
            self._options = {}
        result = self.instance.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **self._time_limit_option("time_limit"),
        )
        if result.solution_status != SolutionStatus.optimal:
            return str(result.termination_condition.name)
        _load_solution(model, result)
        return None

    def _solve_appsi(self, model: Any) -> str | None:
        config = self.instance.config
        owners_setting = config.load_solution
        config.load_solution = False
        try:
            result = self.instance.solve(model)
        finally:
            config.load_solution = owners_setting
        if result.termination_condition != appsi.base.TerminationCondition.optimal:
            return str(result.termination_condition.name)
        _load_solution(model, result)
        return None

    def _solve_legacy(self, model: Any) -> str | None:
        keywords = self._time_limit_option("timelimit")
        if self._options:
            keywords["options"] = self._options
        if isinstance(self.instance, PersistentSolver):  # it does not notice changed Params
            self.instance.set_instance(model)
        file_contexts = TempfileManager._context_stack  # noqa: SLF001
        initial_depth = len(file_contexts)
        try:
            result = self.instance.solve(model, load_solutions=False, **keywords)
        finally:
            # An interrupted solve leaves its temporary files. The global lock guards their stack.
            while self._lock is _GLOBAL_LOCK and len(file_contexts) > initial_depth:
                TempfileManager.pop()
        if not pyo.check_optimal_termination(result):
            message = str(result.solver.message).replace(r"\x3a", ":")  # Pyomo escapes colons
            return f"{result.solver.termination_condition}: {message}"
        model.solutions.load_from(result)
        return None
