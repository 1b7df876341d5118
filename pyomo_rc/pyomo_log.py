"""Keep Pyomo's log messages about the library's own work out of the user's log.

Changing a logger's level would silence every thread. Instead, importing this module installs a
filter on Pyomo's loggers that acts only in a thread that is inside `quiet_pyomo_log`.
"""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_log = logging.getLogger(__name__)

_IS_QUIET = contextvars.ContextVar("is_quiet", default=False)
_PYOMO_LOGGERS = (
    "pyomo.core",
    "pyomo.dae",
    "pyomo.opt",
    "pyomo.common.numeric_types",
    "pyomo.repn.plugins.nl_writer",
    "pyomo.contrib.solver.solvers.highs",
)
"""A logger's filter does not see the records of its children, so each must be named."""


def _divert_if_quiet(record: logging.LogRecord) -> bool:
    """Filter a record of Pyomo's: return whether it may go on to the user's handlers."""
    if _IS_QUIET.get():
        _log.debug("%s", record.getMessage())
        return False
    return True


for _name in _PYOMO_LOGGERS:
    logging.getLogger(_name).addFilter(_divert_if_quiet)


@contextlib.contextmanager
def quiet_pyomo_log() -> Iterator[None]:
    """Divert this thread's Pyomo messages to the library's own log, at the level DEBUG."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)
