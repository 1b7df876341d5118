"""Run a solver without touching the state that the whole program shares.

Pyomo's interface to HiGHS redirects the output of the process, and swallows Ctrl-C. Its interface
to executables needs a console, and cannot be stopped at a time limit. For the length of one solve,
`isolated` replaces the methods at fault on the solver's instance. The replacements stand in for
Pyomo's methods, so they use the private attributes of `self` as the originals do.
"""

import contextlib
import io
import math
import os
import subprocess
import tempfile
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.opt.solver import SystemCallSolver

from pyomo_rc import progress
from pyomo_rc.pyomo_log import quiet_pyomo_log

POLL_INTERVAL = 0.1
"""Seconds between checks for Ctrl-C and the time limit, while waiting for a solver."""
_MODEL_READING_LOCK = threading.Lock()
"""Pyomo reads a model for HiGHS with an expression walker that all threads share."""
_SINGLE_THREADED = {"RAYON_NUM_THREADS": "1", "FERAL_PARALLEL": "0", "OMP_NUM_THREADS": "1"}
"""The default environment of an executable. The user's own variables take precedence."""


def _set_highs_instance(self: Any, model: Any) -> None:
    """Replace `Highs.set_instance`: pass a model to HiGHS, whose output is switched off."""
    import highspy

    if self._last_results_object is not None:
        self._last_results_object.solution_loader.invalidate()
    self._reinit()
    self._model = model
    self._solver_model = highspy.Highs()
    self._solver_model.setOptionValue("output_flag", False)
    with _MODEL_READING_LOCK:
        self.add_block(model)
        if self._objective is None:
            self.set_objective(None)


def _run_highs(self: Any) -> Any:
    """Replace `Highs._solve`: run HiGHS within the job's time limit, without capturing output."""
    config = self._active_config
    highs = self._solver_model
    options = {"output_flag": bool(config.tee), "threads": config.threads}
    options |= dict(config.solver_options.items())
    configured_limit = options.get("time_limit") or config.time_limit or math.inf
    seconds_allowed = min(configured_limit, progress.time_left())
    # The clock of HiGHS accumulates over all solves of one model.
    options["time_limit"] = highs.getRunTime() + max(seconds_allowed, 0.0)
    for name, value in options.items():
        if value is not None:
            highs.setOptionValue(name, value)
    highs.run()
    return self._postsolve(io.StringIO())


def _run_executable(self: Any) -> Bunch:
    """Replace `SystemCallSolver._apply_solver`: run the executable with its output in a file.

    It is killed after Ctrl-C, or at the job's time limit.
    """
    command = self._command
    start_time = time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        child = subprocess.Popen(
            command.cmd,
            env=_SINGLE_THREADED | dict(command.env or os.environ),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            text=True,
            cwd=command.get("cwd"),
        )
        try:
            script = command.get("script")
            while child.returncode is None:
                progress.heartbeat()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.communicate(script, POLL_INTERVAL)
                script = None  # only the first call may send input
        finally:
            child.kill()
            child.wait()
        self._last_solve_time = time.monotonic() - start_time
        log.seek(0)
        self._rc = child.returncode
        self._log = log.read()
    return Bunch(rc=self._rc, log=self._log)


def _already_available(self: Any, *_: object, **__: object) -> bool:
    """Replace `SystemCallSolver.available` during a solve; `is_available` has checked already."""
    return True


@contextlib.contextmanager
def isolated(solver: Any) -> Iterator[None]:
    """Put the replacement methods on a solver instance, and keep Pyomo's log quiet meanwhile."""
    replacements: dict[str, Callable[..., object]] = {}
    if isinstance(solver, Highs):
        replacements = {"set_instance": _set_highs_instance, "_solve": _run_highs}
    elif isinstance(solver, SystemCallSolver):
        replacements = {"_apply_solver": _run_executable, "available": _already_available}
    for name, function in replacements.items():
        vars(solver)[name] = types.MethodType(function, solver)
    try:
        with quiet_pyomo_log():
            yield
    finally:
        for name in replacements:
            vars(solver).pop(name, None)


def is_self_contained(solver: Any) -> bool:
    """Whether the solver, when `isolated`, shares no state with solvers in other threads."""
    return isinstance(solver, Highs)


def is_available(solver: Any, is_legacy: bool) -> bool:
    """Whether the solver is installed. The check neither raises nor logs."""
    with quiet_pyomo_log():
        if isinstance(solver, SystemCallSolver):
            # Its `available` would swap the handlers of the root logger.
            with contextlib.suppress(NotImplementedError):
                return solver.executable() is not None
        # The argument of a legacy solver is its `exception_flag`.
        return bool(solver.available(False) if is_legacy else solver.available())
