"""Progress bars and time limits for long jobs.

A loop of known length wraps its items in `with_progress`. A job of unknown length, such as a
design, runs inside `monitored_job`. The numerical code below it calls `heartbeat` and `step`, which
find the job through a context variable, so no bar or deadline has to be passed down.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.interrupts import interruptible, raise_if_interrupted

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

_BAR_DELAY = 1
"""Seconds before a bar appears that nobody asked for, so that quick jobs show none."""


def _is_interactive() -> bool:
    """Whether a person is watching, on a terminal or in a notebook."""
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


def _progress_bar(label: str, show: bool | None, **options: object) -> tqdm | None:
    """Create a bar with these tqdm `options`, or return None if none is to be shown."""
    if show is False or sys.stderr is None or (show is None and not _is_interactive()):
        return None
    from tqdm.auto import tqdm

    return tqdm(desc=label, leave=bool(show), delay=0 if show else _BAR_DELAY, **options)


def with_progress(
    items: Iterable[T], total: int | None, label: str, show: bool | None = None
) -> Iterable[T]:
    """Show a bar while the items are iterated.

    `show` forces the bar on or off. By default it appears in interactive use, after a second.
    """
    bar = _progress_bar(label, show, iterable=items, total=total)
    return items if bar is None else bar


class TimeLimitError(ConvergenceError):
    """A job has reached its `time_limit`."""


class _DeadlinePassed(BaseException):
    """Unwinds the stack up to `monitored_job`, which turns it into a `TimeLimitError`.

    It is not an `Exception`, so that no retry inside the library takes it for a failed solve.
    """


@dataclass(frozen=True)
class _Job:
    """The bar of a running job, and its deadline on the monotonic clock."""

    bar: tqdm | None
    deadline: float


_NO_JOB = _Job(bar=None, deadline=math.inf)
_CURRENT_JOB = contextvars.ContextVar("job", default=_NO_JOB)


@contextlib.contextmanager
def monitored_job(label: str, show: bool | None, time_limit: float | None) -> Iterator[None]:
    """Run a job of unknown length with a progress bar, a time limit in seconds, and Ctrl-C.

    A nested job obeys the earlier of the two deadlines, and uses the outer bar if it has none.

    Raises:
        ModelError: If `time_limit` is neither None nor a positive number.
        TimeLimitError: If a `heartbeat` inside the block comes after the deadline.
    """
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit > 0):
        raise ModelError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    bar = _progress_bar(label, show, unit=" trials", miniters=0)
    outer = _CURRENT_JOB.get()
    deadline = time.monotonic() + (time_limit or math.inf)
    token = _CURRENT_JOB.set(_Job(outer.bar if bar is None else bar, min(deadline, outer.deadline)))
    try:
        with interruptible():
            yield
    except _DeadlinePassed:
        if outer.deadline < deadline:  # the outer job reports its own limit
            raise
        raise TimeLimitError(f"The time limit of {time_limit:g} s was reached.") from None
    finally:
        _CURRENT_JOB.reset(token)
        if bar is not None:
            bar.close()


def time_left() -> float:
    """Return the seconds until the current job's deadline, or infinity if it has none."""
    return _CURRENT_JOB.get().deadline - time.monotonic()


def heartbeat() -> None:
    """Stop the current job after Ctrl-C or its deadline, and keep the clock on its bar running."""
    raise_if_interrupted()
    job = _CURRENT_JOB.get()
    if job.bar is not None:
        job.bar.update(0)
    if time.monotonic() > job.deadline:
        raise _DeadlinePassed


def step(note: str | None = None) -> None:
    """Count one trial on the current job's bar, and show the `note` beside it."""
    bar = _CURRENT_JOB.get().bar
    if bar is not None:
        if note is not None:
            bar.set_postfix_str(note, refresh=False)
        bar.update()
