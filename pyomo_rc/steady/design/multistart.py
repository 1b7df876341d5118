"""Search from several starts, in worker processes if that pays, and group the optima that agree."""

import functools
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc import progress
from pyomo_rc.accuracy.first_grid import Start
from pyomo_rc.accuracy.recovery import refine_on_breakdown
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.errors import ConvergenceError, InfeasibleError, collected_warnings
from pyomo_rc.modeling.process import Process, builder_of
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.workers import built_once, in_workers, pickling_failure

_log = logging.getLogger(__name__)

_SAME = 1e-2
"""Two optima are one if their scaled settings and costs agree this well."""
_RIDGE_SETTINGS, _RIDGE_COST = 0.1, 1e-6
"""They are also one if they lie on a flat ridge, with settings and costs within these."""
_WORTH_WORKERS = 10.0
"""The seconds of work that pay for starting workers, and for building the process in them."""


@dataclass(frozen=True)
class LocalOptimum:
    """Where one start has led, as plain data that a worker can send back.

    Attributes:
        cost: The objective, signed so that less is better.
        cost_scale: Its typical size.
        settings: All settings.
        state: The nominal steady state on the first grid, by variable name.
    """

    cost: float
    cost_scale: float
    settings: np.ndarray
    state: dict[str, float]


def search_from_each(
    designer: Designer,
    process: Process,
    vectors: list[np.ndarray],
    start: Start,
    workers: int | None,
) -> Iterator[LocalOptimum | None]:
    """Yield the optimum from each vector of settings in turn, or None if there is none.

    The first search runs here and is timed. The rest go to workers if that pays or is asked for,
    and if they can build the process.
    """
    began = time.perf_counter()
    yield _search(designer, process, vectors[0], start)
    seconds_left = (time.perf_counter() - began) * len(vectors[1:])
    wants_workers = workers != 1 and (workers or seconds_left > _WORTH_WORKERS)
    if wants_workers and (build := builder_of(process)) is not None:
        task = functools.partial(_in_worker, build, uuid.uuid4().hex, designer.problem, start)
        if not pickling_failure(task):  # it returns the obstacle, if there is one
            for _, result in sorted(in_workers(task, vectors[1:], workers), key=lambda r: r[0]):
                progress.step()
                yield result if isinstance(result, LocalOptimum) else None
            return
    for settings in vectors[1:]:
        yield _search(designer, process, settings, start)


@interruptible_single_threaded
def _search(
    designer: Designer, process: Process, settings: np.ndarray, start: Start
) -> LocalOptimum | None:
    def attempt(grid: Process, _: DesignPoint | None) -> DesignPoint:
        return designer.solve_from_start(grid, settings, start, try_others=False)

    try:
        point = refine_on_breakdown(process, attempt, None)
    except (ConvergenceError, InfeasibleError) as error:
        _log.info("A start led to no optimum: %s", error)
        return None
    cycle = point.cycles[0]
    values = transfer(point.process.states, cycle.state, process.states)
    state = dict(zip(process.states, values.tolist(), strict=True))
    return LocalOptimum(point.cost, point.reduced.objective_size, cycle.settings, state)


def _in_worker(
    build: Callable[[], Process],
    key: str,
    problem: DesignProblem,
    start: Start,
    settings: np.ndarray,
) -> LocalOptimum | None:
    with collected_warnings():
        return _search(Designer(problem), built_once(key, build), settings, start)


def group_optima(optima: list[LocalOptimum], scales: np.ndarray) -> list[list[LocalOptimum]]:
    """Groups of optima that are the same, the best first. `scales` are those of the settings."""
    groups: list[list[LocalOptimum]] = []
    for optimum in sorted(optima, key=lambda optimum: optimum.cost):
        for group in groups:
            distance = np.abs((optimum.settings - group[0].settings) / scales).max()
            loss = (optimum.cost - group[0].cost) / optimum.cost_scale
            is_on_ridge = distance < _RIDGE_SETTINGS and loss < _RIDGE_COST
            if (distance < _SAME and loss < _SAME) or is_on_ridge:
                group.append(optimum)
                break
        else:
            groups.append([optimum])
    return groups
