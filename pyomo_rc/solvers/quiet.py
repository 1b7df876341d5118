"""Run solvers without touching what belongs to the whole program.

Pyomo's interface to HiGHS redirects the process's output, and swallows Ctrl-C. Its interface to
executables needs a console, and cannot be watched. For the length of one solve, those methods are
replaced on the solver's own instance.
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
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.opt.solver import SystemCallSolver

from pyomo_rc import progress
from pyomo_rc.pyomo_log import quiet_pyomo_log

_POLL = 0.1
"""Seconds between looks at the clock while an executable runs."""
_READING = threading.Lock()
"""Pyomo reads a model for HiGHS with a walker that all threads share."""
_ONE_THREAD = {"RAYON_NUM_THREADS": "1", "FERAL_PARALLEL": "0", "OMP_NUM_THREADS": "1"}
"""For an executable, unless the user's environment says otherwise."""


def _set_instance(self: Any, model: Any) -> None:
    import highspy

    if self._last_results_object is not None:
        self._last_results_object.solution_loader.invalidate()
    self._reinit()
    self._model, self._solver_model = model, highspy.Highs()
    self._solver_model.setOptionValue("output_flag", False)
    with _READING:
        self.add_block(model)
        if self._objective is None:
            self.set_objective(None)


def _run_highs(self: Any) -> Any:
    config, highs = self._active_config, self._solver_model
    options = {"output_flag": bool(config.tee), "threads": config.threads}
    options |= dict(config.solver_options.items())
    # The clock of HiGHS runs on over all solves of one model.
    limit = min(options.get("time_limit") or config.time_limit or math.inf, progress.time_left())
    options["time_limit"] = highs.getRunTime() + max(limit, 0.0)
    for name, value in options.items():
        if value is not None:
            highs.setOptionValue(name, value)
    highs.run()
    return self._postsolve(io.StringIO())


def _run_executable(self: Any) -> Bunch:
    command = self._command
    began, environment = time.monotonic(), _ONE_THREAD | dict(command.env or os.environ)
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        child = subprocess.Popen(
            command.cmd,
            env=environment,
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
                    child.communicate(script, _POLL)
                script = None
        finally:
            child.kill()
            child.wait()
        self._last_solve_time = time.monotonic() - began
        log.seek(0)
        self._rc, self._log = child.returncode, log.read()
    return Bunch(rc=self._rc, log=self._log)


@contextlib.contextmanager
def quietly(solver: Any) -> Iterator[None]:
    methods: dict[str, Any] = {}
    if isinstance(solver, Highs):
        methods = {"set_instance": _set_instance, "_solve": _run_highs}
    elif isinstance(solver, SystemCallSolver):
        methods = {"_apply_solver": _run_executable, "available": lambda *_, **__: True}
    vars(solver).update({name: types.MethodType(own, solver) for name, own in methods.items()})
    try:
        with quiet_pyomo_log():
            yield
    finally:
        for name in methods:
            vars(solver).pop(name, None)


def is_self_contained(solver: Any) -> bool:
    """Whether, run `quietly`, it shares nothing with solvers in other threads."""
    return isinstance(solver, Highs)


def is_available(solver: Any, legacy: bool) -> bool:
    with quiet_pyomo_log():
        if isinstance(solver, SystemCallSolver):  # its own test swaps the root log's handlers
            with contextlib.suppress(NotImplementedError):
                return solver.executable() is not None
        return bool(solver.available(*((False,) if legacy else ())))
