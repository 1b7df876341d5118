"""Progress bars, which show on a terminal and in a notebook, and time limits."""

import contextlib
import contextvars
import math
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.interrupts import interruptible, raise_if_pressed

T = TypeVar("T")


def _bar(label: str, show: bool | None, **options: Any) -> Any:
    """`show` forces the bar on or off. By default it appears once the work has taken a second."""
    if show is False or sys.stderr is None:
        return None
    if show is None and not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        return None
    from tqdm.auto import tqdm

    return tqdm(desc=label, leave=bool(show), delay=0 if show else 1, **options)


def with_progress(
    items: Iterable[T], total: int | None, label: str, show: bool | None = None
) -> Iterable[T]:
    bar = _bar(label, show, iterable=items, total=total)
    return items if bar is None else bar


class TimeLimitError(ConvergenceError):
    """What the caller of a job gets when its time is up."""


class _OutOfTime(BaseException):
    """No `Error`, so that no retry inside the library takes it for a failed solve."""


@dataclass(frozen=True)
class _Job:
    bar: Any
    deadline: float


_UNWATCHED = _Job(None, math.inf)
_JOB = contextvars.ContextVar("job", default=_UNWATCHED)


@contextlib.contextmanager
def watching(label: str, show: bool | None, time_limit: float | None) -> Iterator[None]:
    """For work of unknown length. Whatever runs inside calls `step` and `heartbeat`."""
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit > 0):
        raise ModelError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    bar = _bar(label, show, unit=" trials", miniters=0)
    outer, deadline = _JOB.get(), time.monotonic() + (time_limit or math.inf)
    token = _JOB.set(_Job(outer.bar if bar is None else bar, min(deadline, outer.deadline)))
    try:
        with interruptible():
            yield
    except _OutOfTime:
        if outer.deadline < deadline:
            raise
        raise TimeLimitError(f"The time limit of {time_limit:g} s was reached.") from None
    finally:
        _JOB.reset(token)
        if bar is not None:
            bar.close()


def time_left() -> float:
    return _JOB.get().deadline - time.monotonic()


def heartbeat() -> None:
    """Keep the bar's clock going, and stop the work after Ctrl-C or if its time is up."""
    raise_if_pressed()
    job = _JOB.get()
    if job.bar is not None:
        job.bar.update(0)
    if time.monotonic() > job.deadline:
        raise _OutOfTime


def step(note: str | None = None) -> None:
    if (bar := _JOB.get().bar) is not None:
        if note is not None:
            bar.set_postfix_str(note, refresh=False)
        bar.update()
