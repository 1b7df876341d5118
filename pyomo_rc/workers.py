"""Run tasks in worker processes, locally or on a Dask cluster, and survive a worker's crash.

`sweep` and the design's multistart use this. A Pyomo model cannot be pickled in general, so a task
carries a function that builds the model, and `built_once` caches the model in each worker.
"""

from __future__ import annotations

import functools
import itertools
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import TYPE_CHECKING, TypeVar

from pyomo_rc import progress

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
T = TypeVar("T")

_POLL_INTERVAL = 0.1
"""Seconds between checks for Ctrl-C and the time limit, while waiting for the workers."""
_SINGLE_THREADED = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
"""The environment of a worker. The workers fill the cores, so BLAS threads would only compete."""
_last_build = threading.local()


class WorkerCrash:
    """Stands for the result of a task whose worker process died."""

    MESSAGE = "The worker process died: a crash, or out of memory."


def built_once(key: str, build: Callable[[], T]) -> T:
    """Return `build()`, cached in this thread until a call comes with another `key`."""
    if getattr(_last_build, "key", None) != key:
        clear_build_cache()
        _last_build.value = build()
        _last_build.key = key
    return _last_build.value


def clear_build_cache() -> None:
    """Release the object that `built_once` holds for this thread."""
    vars(_last_build).clear()


def pickling_failure(*items: object) -> str | None:
    """Return the reason why the items cannot be pickled for a worker, or None if they can."""
    import cloudpickle

    try:
        cloudpickle.dumps(items)
    except Exception as error:
        return str(error)
    return None


def cores() -> int:
    """Return the number of cores that this process may use, within a container's quota."""
    import joblib

    return joblib.cpu_count()


def in_workers(
    task: Callable[[Item], T], items: Sequence[Item], workers: int | None
) -> Iterator[tuple[int, T | WorkerCrash]]:
    """Run `task` on each item in local processes, and yield (index, result) as each finishes.

    The default is one worker per core. A dying process breaks its whole pool, so each worker is a
    pool of its own: a crash then identifies its item, and does not affect the others.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, env=_SINGLE_THREADED)

    waiting = enumerate(items)
    running: dict[futures.Future[T], tuple[int, ProcessPoolExecutor]] = {}
    idle = [new_pool() for _ in range(min(workers or cores(), len(items)))]
    try:
        while True:
            for index, item in itertools.islice(waiting, len(idle)):
                pool = idle.pop()
                running[pool.submit(task, item)] = index, pool
            if not running:
                return
            progress.heartbeat()
            for future in futures.wait(running, _POLL_INTERVAL, futures.FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                has_crashed = isinstance(future.exception(), futures.BrokenExecutor)
                idle.append(new_pool() if has_crashed else pool)
                yield index, WorkerCrash() if has_crashed else future.result()
    finally:
        busy = [pool for _, pool in running.values()]
        for pool in idle + busy:
            pool.shutdown(kill_workers=bool(busy))


def on_cluster(
    task: Callable[[Item], T], items: Sequence[Item], client: Client
) -> Iterator[tuple[int, T | WorkerCrash]]:
    """Run `task` on each item on a Dask cluster, and yield (index, result) as each finishes.

    Dask blames a worker's death on every task that the worker held. So each of those suspects is
    run again alone, and counts as a crash only if its worker dies again.
    """
    from distributed import KilledWorker, as_completed

    suspects: list[int] = []
    retries = ([index] for index in suspects)  # lazy: the first batch fills `suspects`
    for batch in itertools.chain([list(range(len(items)))], retries):
        index_of = {}
        for index in batch:
            call = functools.partial(task, items[index])
            index_of[client.submit(call, key=f"pyomo_rc-{uuid.uuid4()}")] = index
        try:
            for future in as_completed(index_of, loop=client.loop):
                try:
                    yield index_of[future], future.result()
                except KilledWorker:
                    if len(batch) > 1:
                        suspects.append(index_of[future])
                    else:
                        yield index_of[future], WorkerCrash()
        finally:
            client.cancel(list(index_of))
