"""The exceptions and the warning of the library."""

import contextlib
import contextvars
import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class Error(Exception):
    """Base of every error that pyomo_rc raises."""

    partial: Any = None
    """What was reached: the cycles that a failed run completed, or the best result; else None."""


class ModelError(Error, ValueError):
    """The model, or an argument that refers to it, cannot be used as given."""


class ConvergenceError(Error, RuntimeError):
    """A solve failed, so there is no result."""


class BreakdownError(ConvergenceError, ModelError):
    """The equations have no solution here: a blow-up, a domain error or endless accumulation."""

    element: tuple[int, int] | None = None
    """The numbers of the phase and of the time element, if one failed."""
    astray: tuple[int, int] | None = None
    """Likewise of an earlier element, in which the solution left its domain."""
    reached: Any = None
    """The last values of the failing phase's unknowns that could be reached."""
    solved: Any = None
    """Its elements before the failure."""
    edges: Any = None
    """Further element edges, as fractions of the failing phase, that are known to be needed."""


class EndlessPhaseError(BreakdownError):
    """A phase never reaches its level, or an oscillation does not come round."""


class InfeasibleError(Error, RuntimeError):
    """No cyclic steady state meets the constraints."""


class DataError(Error, ValueError):
    """A file, a table or a measurement cannot be read."""


class ResultWarning(UserWarning):
    """A result was computed but needs care: it is unstable, ill-conditioned or under-resolved."""


def keep_partial(error: BaseException, partial: Any, done: str) -> None:
    """Hand the work that is `done` to whoever catches the error."""
    vars(error)["partial"] = partial
    error.add_note(f"The {done} are in this exception's `partial`.")


_COLLECTED = contextvars.ContextVar[list[str] | None]("collected", default=None)
_NOTED = contextvars.ContextVar[tuple[dict[str, None], ...]]("noted", default=())


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's `ResultWarning`s in a list. Python's own filters serve all threads."""
    messages: list[str] = []
    # What is held back here is no warning of the jobs around it.
    token, noted = _COLLECTED.set(messages), _NOTED.set(())
    try:
        yield messages
    finally:
        _NOTED.reset(noted)
        _COLLECTED.reset(token)


@contextlib.contextmanager
def noted_warnings() -> Iterator[Iterable[str]]:
    """Note this thread's `ResultWarning`s, each once, and let them take their course."""
    messages: dict[str, None] = {}
    token = _NOTED.set((*_NOTED.get(), messages))
    try:
        yield messages
    finally:
        _NOTED.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside the library."""
    for noted in _NOTED.get():
        noted[message] = None
    if (messages := _COLLECTED.get()) is not None:
        messages += [message] * (message not in messages)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pyomo_rc"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest if items else "none"


def unknown_name(
    name: object, kind: str, known: Iterable[str], error: type[Error] = ModelError
) -> Error:
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return error(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(choices, 40)}.")


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} is {value}, above the limit of {most:,}.")
    return int(value)
