"""Search from a spread of starts, and tell the distinct optima apart."""

import functools
import logging
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc import progress
from pyomo_rc.accuracy.recovery import refine_on_breakdown
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.states import transfer
from pyomo_rc.errors import ConvergenceError, InfeasibleError, collected_warnings
from pyomo_rc.modeling.process import Process, builder_of
from pyomo_rc.steady.design.designer import Designer
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.workers import built_once, check_sendable, in_workers

_log = logging.getLogger(__name__)

_SAME_SETTINGS, _SAME_COST = 1e-2, 1e-6
"""Two optima are one if they agree this well, or lie on one flat ridge."""
_WORTH_WORKERS = 10.0
"""Seconds of work left. Starting the workers and building the process in them takes a few."""


@dataclass(frozen=True)
class Reached:
    cost: float
    size: float
    vector: np.ndarray
    state: dict[str, float]


@interruptible_single_threaded
def _search(designer: Designer, process: Process, vector: np.ndarray, start: Any) -> Reached | None:
    def attempt(grid: Process, _: None) -> Any:
        return designer.from_start(grid, vector, start, rescue=False)

    try:
        found = refine_on_breakdown(process, attempt, None)
    except (ConvergenceError, InfeasibleError) as error:
        _log.info("A start led to no optimum: %s", error)
        return None
    cycle = found.cycles[0]
    own = transfer(found.process.states, cycle.state, process.states)
    state = dict(zip(process.states, own.tolist(), strict=True))
    return Reached(found.cost, found.problem.part_sizes[0], cycle.vector, state)


def _in_worker(build: Any, key: str, brief: DesignProblem, start: Any, vector: np.ndarray) -> Any:
    with collected_warnings():
        return _search(Designer(brief), built_once(key, build), vector, start)


def reached(
    designer: Designer, process: Process, vectors: list[np.ndarray], start: Any, workers: int | None
) -> Iterator[Reached | None]:
    """The first start runs here. The rest go to workers if that pays, and they can build it."""
    began = time.perf_counter()
    yield _search(designer, process, vectors[0], start)
    left, build = (time.perf_counter() - began) * len(vectors[1:]), builder_of(process)
    task = functools.partial(_in_worker, build, uuid.uuid4().hex, designer.brief, start)
    if build and workers != 1 and (workers or left > _WORTH_WORKERS) and not check_sendable(task):
        for _, result in sorted(in_workers(task, vectors[1:], workers), key=lambda pair: pair[0]):
            progress.step()
            yield result if isinstance(result, Reached) else None
    else:
        yield from (_search(designer, process, vector, start) for vector in vectors[1:])


def distinct(results: list[Reached], scales: np.ndarray) -> list[list[Reached]]:
    """Groups of like optima, the best first."""
    groups: list[list[Reached]] = []
    for result in sorted(results, key=lambda own: own.cost):
        for group in groups:
            apart = np.abs((result.vector - group[0].vector) / scales).max()
            worse = (result.cost - group[0].cost) / result.size
            if (apart < _SAME_SETTINGS and worse < _SAME_SETTINGS) or (
                worse < _SAME_COST and apart < np.sqrt(_SAME_SETTINGS)
            ):
                group.append(result)
                break
        else:
            groups.append([result])
    return groups
