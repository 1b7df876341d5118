"""Make sure that Ctrl-C reaches the caller of a job as `KeyboardInterrupt`.

CasADi checks for signals while it works, and then raises another exception or none at all. So
during a job our own handler records the signal, and the interrupt is raised again if it got lost.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_interrupted = threading.Event()


def _record_and_raise(signal_number: int, frame: FrameType | None) -> None:
    _interrupted.set()
    raise KeyboardInterrupt


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_interrupt_pending() -> bool:
    """Python delivers signals to the main thread only, so other threads are never interrupted."""
    return _interrupted.is_set() and _in_main_thread()


def raise_if_interrupted() -> None:
    """Raise `KeyboardInterrupt` if Ctrl-C was pressed during the current job."""
    if _is_interrupt_pending():
        raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """End a block with `KeyboardInterrupt` after Ctrl-C, whatever the code inside made of it.

    The handler is installed only in the main thread, and only in place of Python's default one.
    """
    installs_handler = (
        _in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    try:
        if installs_handler:
            signal.signal(signal.SIGINT, _record_and_raise)
        yield
        raise_if_interrupted()
    except Exception as error:
        if not _is_interrupt_pending():
            raise
        interrupt = KeyboardInterrupt()
        vars(interrupt).update(vars(error))  # keeps the partial result
        raise interrupt from None
    finally:
        if installs_handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _interrupted.clear()
