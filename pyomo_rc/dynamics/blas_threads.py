"""Limit BLAS to one thread while a public job runs, and let Ctrl-C interrupt the job.

On matrices as small as ours, BLAS's threads only compete with each other. A user who has asked for
more threads through an environment variable keeps them.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit finds it)
from threadpoolctl import ThreadpoolController

from pyomo_rc.interrupts import interruptible

P = ParamSpec("P")
T = TypeVar("T")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_thread_pools = functools.cache(ThreadpoolController)


class _BlasLimit:
    """A context that sets the limit on the first entry, and restores it on the last exit.

    The limit holds for the whole Python process, so running jobs are counted over all threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running_jobs = 0
        self._restore = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            # A variable that is 1 proves nothing: Dask sets it long after BLAS has read it.
            if not self._running_jobs and all(
                os.environ.get(name, "1") == "1" for name in _THREAD_VARIABLES
            ):
                limit = _thread_pools().limit(limits=1, user_api="blas")
                self._restore.callback(limit.restore_original_limits)
            self._running_jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running_jobs -= 1
            if not self._running_jobs:
                self._restore.close()


_blas_limit = _BlasLimit()


def interruptible_single_threaded(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a job, so that it runs with one BLAS thread and responds to Ctrl-C."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with interruptible(), _blas_limit:
            return function(*args, **kwargs)

    return limited
