"""Keep Pyomo's remarks on our own work out of the user's log, and leave other threads' alone."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_log = logging.getLogger(__name__)
_HUSHED = contextvars.ContextVar("hushed", default=False)


def _is_heard(record: logging.LogRecord) -> bool:
    if _HUSHED.get():
        _log.debug("%s", record.getMessage())
    return not _HUSHED.get()


_LOGGERS = "core dae opt common.numeric_types repn.plugins.nl_writer contrib.solver.solvers.highs"
for _name in _LOGGERS.split():
    logging.getLogger(f"pyomo.{_name}").addFilter(_is_heard)


@contextlib.contextmanager
def quiet_pyomo_log() -> Iterator[None]:
    """They go to our own log instead, at the level DEBUG."""
    token = _HUSHED.set(True)
    try:
        yield
    finally:
        _HUSHED.reset(token)
