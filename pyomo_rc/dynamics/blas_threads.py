"""The BLAS thread limit, which holds for the length of a job."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit finds it)
from threadpoolctl import ThreadpoolController

from pyomo_rc.interrupts import interruptible

P = ParamSpec("P")
T = TypeVar("T")
_CHOSEN = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_pools = functools.cache(ThreadpoolController)


class _BlasLimit:
    """The setting belongs to the whole process, so the last job of any thread gives it back."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            # A 1 there proves nothing: Dask sets it for its workers, long after BLAS has read it.
            if not self._jobs and all(os.environ.get(name, "1") == "1" for name in _CHOSEN):
                self._limit = _pools().limit(limits=1, user_api="blas")
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs and self._limit is not None:
                self._limit.restore_original_limits()
                self._limit = None


_blas_limit = _BlasLimit()


def interruptible_single_threaded(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a job. On matrices as small as ours, BLAS's threads only fight each other."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with interruptible(), _blas_limit:
            return function(*args, **kwargs)

    return limited
