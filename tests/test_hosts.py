"""Running inside a host program: Ctrl-C, threads, consoles, solvers, clusters and files."""

import _thread
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import numpy as np
import pyomo.environ as pyo
import pytest
import threadpoolctl
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_rc as rc
from tests.support import models

slow = pytest.mark.slow


def design(process, demand=2.0, **options):
    """The linear tank's mean is its mean feed, so the least cost is 2 demand²."""
    goal = {
        "minimize": lambda v: sum(f**2 for f in v["feed"]),
        "subject_to": lambda v: v["mean"] >= demand,
    }
    return rc.optimize_css(process, free=["feed"], **goal, **options)


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def second_move(process, **options):
    controller = rc.RepetitiveController(process, setpoints={"mean": 2}, **options)
    moves = [controller.step({"mean": value})["feed"] for value in (1, 1.7)]
    assert controller.status == "ok"
    return moves[-1]


@pytest.mark.parametrize("integrator", ["collocation", "adaptive"])
def test_ctrl_c_always_arrives(linear, ctrl_c, integrator):
    for delay in np.linspace(0.08, 0.16, 10):
        plant = rc.SimulatedPlant(linear, integrator=integrator)
        controller = rc.RepetitiveController(linear, setpoints={"mean": 2}, moves=12, horizon=12)
        with pytest.raises(KeyboardInterrupt) as caught:
            threading.Timer(delay, _thread.interrupt_main).start()
            rc.run_closed_loop(plant, controller, cycles=1000, noise=1e-3)
    assert len(caught.value.partial.outputs) < 1000


def test_a_swallowed_ctrl_c_is_raised_again(linear, ctrl_c):
    class SwallowsCtrlC:
        def advance(self, inputs):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                return {"mean": 1}

    with pytest.raises(KeyboardInterrupt) as caught:
        rc.run_closed_loop(
            SwallowsCtrlC(), rc.RepetitiveController(linear, setpoints={"mean": 2}), cycles=5
        )
    assert len(caught.value.partial.outputs) == 1


@pytest.mark.parametrize(("asked", "used"), [("1", 1), ("2", 2)])
def test_blas_gets_one_thread_in_a_job_unless_more_are_asked_for(linear, monkeypatch, asked, used):
    """A local Dask cluster leaves a 1 in the caller's environment, which BLAS never reads."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, asked)
    seen = set()

    def objective(v):
        seen.add(max(blas_threads()))
        return v["mean"]

    with threadpoolctl.threadpool_limits(2, "blas"):
        rc.optimize_css(linear, maximize=objective, free=["feed"])
    assert seen == {used}


def test_threads_get_right_answers_and_leave_the_process_as_it_was(linear, monkeypatch):
    def state():
        streams = sys.stdout, sys.stderr, os.fstat(1).st_ino, os.fstat(2).st_ino
        logs = map(logging.getLogger, (None, "pyomo", "pyomo.core"))
        return streams, [(list(log.handlers), log.propagate, log.level) for log in logs]

    def job(k):
        process = linear if k % 2 else models.linear_tank()
        method = ("shooting", "simultaneous")[k // 2 % 2]
        return design(process, 1 + k / 8, method=method).objective, second_move(process)

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    expected_move, before = second_move(linear), state()
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(job, k) for k in range(8)]
        while not all(future.done() for future in jobs):
            assert state() == before
            time.sleep(1e-3)
        assert blas_threads() <= {2}
    for k, future in enumerate(jobs):
        assert future.result()[0] == pytest.approx(2 * (1 + k / 8) ** 2, abs=1e-5)
        assert future.result()[1] == pytest.approx(expected_move, abs=1e-9)


def test_without_a_console(linear, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, None)
    assert design(linear, method="simultaneous", progress=True).objective == pytest.approx(
        8, abs=1e-5
    )
    assert second_move(linear).min() > 1


@slow
def test_a_console_that_lacks_our_characters():
    command = [sys.executable, "-m", "flowsheets", "reverse_flow", "--list"]
    done = subprocess.run(
        command,
        env=os.environ | {"PYTHONIOENCODING": "cp932"},
        capture_output=True,
        cwd=models.ROOT,
    )
    assert done.returncode == 0 and b"mol/m?" in done.stdout


@pytest.mark.parametrize(
    "solver",
    [
        "pounce",
        "pounce_v2",
        "scip_direct",
        lambda: SolverFactory("highs"),
        lambda: pyo.SolverFactory("highs"),
        lambda: SolverFactory("scip_direct"),
    ],
)
def test_other_solvers_make_the_same_move(linear, solver):
    choice = solver() if callable(solver) else solver
    assert second_move(linear, solver=choice) == pytest.approx(second_move(linear), abs=5e-3)


@pytest.mark.parametrize(
    "solver", ["pounce_v2", "scip_direct", lambda: pyo.SolverFactory("pounce")]
)
def test_other_solvers_find_the_same_design(solver):
    process = models.process_of(models.one_state(models.reacting), elements=2)
    choice = solver() if callable(solver) else solver
    expected = design(process, 1.0, check_grid=False)
    optimum = design(process, 1.0, solver=choice, check_grid=False)
    assert optimum.objective == pytest.approx(expected.objective, rel=1e-4)


def test_the_two_packages_of_pounce_are_of_one_release():
    plugin, core = (metadata.version(name) for name in ("pyomo-pounce", "pounce-solver"))
    assert plugin.split(".")[:2] == core.split(".")[:2]


def test_a_broken_install_of_pounce_is_named(linear, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyomo_pounce", None)  # which makes its import fail
    with pytest.raises(rc.ModelError, match="pyomo-pounce and pounce-solver of one release"):
        rc.solve_css(linear, method="simultaneous")


def test_appsi_keeps_its_owners_options(linear):
    wrapped, plain = pyo.SolverFactory("appsi_highs"), appsi.solvers.Highs()
    wrapped.options["presolve"] = plain.highs_options["presolve"] = "off"
    for solver in (wrapped, plain):
        best = rc.optimize_css(linear, maximize=lambda v: v["mean"], free=["feed"], solver=solver)
        assert best.objective == pytest.approx(4)
        assert solver._solver_model.getOptionValue("presolve")[1] == "off"


def test_a_time_limit_is_for_one_solve(linear):
    solver = SolverFactory("highs")
    solver.config.time_limit = 5.0
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2}, solver=solver)
    controller.step({})
    used = solver._solver_model.getRunTime()
    controller.step({})
    assert solver._solver_model.getOptionValue("time_limit")[1] >= 5 + used > 5


def test_a_sweep_resumes_from_its_checkpoint(tmp_path):
    def work(x):
        if x == stop:
            raise KeyboardInterrupt
        ran.append(x)
        return {"twice": np.array([x, x]), "inverse": 1 / x}

    ran = []
    stop = 3
    options = {"workers": 1, "checkpoint": tmp_path / "rows"}
    with pytest.raises(KeyboardInterrupt) as caught:
        rc.sweep(work, {"x": range(5)}, **options)
    assert len(caught.value.partial) == 3
    with (tmp_path / "rows").open("a") as file:
        file.write('{"case": ')
    stop = None
    table = rc.sweep(work, {"x": range(5)}, **options)
    assert ran == [0, 1, 2, 0, 3, 4] and table["twice"][2].tolist() == [2, 2]
    assert table["inverse"][1:].tolist() == [1, 1 / 2, 1 / 3, 1 / 4]


@slow
def test_on_dask_a_case_that_kills_its_worker_gets_an_error_and_none_runs_locally():
    from distributed import Client, LocalCluster

    cluster_options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.CRITICAL,
    }
    cluster_options["scheduler_kwargs"] = {
        "dashboard_address": "127.0.0.1:0",
        "allowed_failures": 0,
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **cluster_options) as cluster,
        Client(cluster) as client,
    ):
        table = rc.sweep(
            lambda x: os._exit(1) if x == 1 else os.getpid(), {"x": range(4)}, client=client
        )
        assert table["error"].notna().tolist() == [False, True, False, False]
        assert os.getpid() not in set(table["result"])
        demands = [1, 1.5, 2, 2.5]
        table = rc.sweep(design, {"demand": demands}, build=models.linear_tank, client=client)
        assert table["objective"].tolist() == pytest.approx(2 * np.square(demands))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_save_keeps_the_file_mode_and_waits_out_a_lock(linear, tmp_path, monkeypatch):
    def locked(*paths):
        monkeypatch.undo()
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "css").write_text("old")
    path.chmod(0o600)
    monkeypatch.setattr(os, "replace", locked)
    rc.solve_css(linear).save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and rc.load(path).stable


@pytest.mark.parametrize(
    "solver", [lambda: "appsi_highs", lambda: pyo.SolverFactory("appsi_highs"), appsi.solvers.Highs]
)
def test_a_solver_of_linear_programs_is_refused_for_a_controller(tank, solver):
    with pytest.raises(rc.ModelError, match="cannot solve a quadratic program"):
        rc.RepetitiveController(tank, setpoints={"mean": 0.7}, solver=solver())
