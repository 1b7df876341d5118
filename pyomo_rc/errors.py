"""The library's exceptions and its warning, with helpers that word and route them.

Every layer imports this module, so it imports none of them.
"""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

_MAX_CHOICES_SHOWN = 40
"""A message about an unknown name lists this many valid ones, which fill a few lines."""


class Error(Exception):
    """The base class of every error that pyomo_rc raises.

    Attributes:
        partial: The work that was finished before the error, such as the completed cycles of a run
            or the best design so far. It is None if there is none. Each job documents its type.
    """

    partial: Any = None


class ModelError(Error, ValueError):
    """The model, or an argument that refers to it, cannot be used as given."""


class ConvergenceError(Error, RuntimeError):
    """A solve failed, so there is no result."""


class BreakdownError(ConvergenceError, ModelError):
    """The equations have no solution here: a blow-up, a domain error or endless accumulation.

    The attributes locate the failure, so that `accuracy` can refine the grid there and try again.
    Each is None where it does not apply.
    """

    element: tuple[int, int] | None = None
    """The indices (phase, time element) of the element that could not be solved."""
    domain_exit_element: tuple[int, int] | None = None
    """The same indices for an earlier element, in which the solution left its domain."""
    last_values: np.ndarray | None = None
    """Shape (unknowns,). The last values of the failing phase that the solver reached."""
    solved_elements: Any = None
    """The kernel's solution for the elements of the failing phase before the failure."""
    required_edges: np.ndarray | None = None
    """Further element edges that the failing phase needs, as fractions of its duration."""


class EndlessPhaseError(BreakdownError):
    """A phase never reaches the level that ends it, or an oscillation never completes a period."""


class InfeasibleError(Error, RuntimeError):
    """No cyclic steady state meets the constraints."""


class DataError(Error, ValueError):
    """A file, a table or a measurement cannot be read, or a file cannot be written."""


class ResultWarning(UserWarning):
    """A result was computed but needs care: it is unstable, ill-conditioned or under-resolved."""


def attach_partial(error: BaseException, partial: object, description: str) -> None:
    """Attach the finished work to an exception, with a note in the traceback that says so.

    The exception may be of any class, such as `KeyboardInterrupt`. The `description` is a plural,
    like "12 completed cycles".
    """
    vars(error)["partial"] = partial
    error.add_note(f"The {description} are in this exception's `partial`.")


# Python's warning filters are shared by all threads, so `warn` is routed by context variables.
_COLLECTOR = contextvars.ContextVar[list[str] | None]("collector", default=None)
_OBSERVERS = contextvars.ContextVar[tuple[dict[str, None], ...]]("observers", default=())
"""One for each enclosing `observed_warnings`. The keys of a dict serve as an ordered set."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's `ResultWarning`s in a list, each once, instead of issuing them.

    They are also hidden from any enclosing `observed_warnings`.
    """
    messages: list[str] = []
    collector_token = _COLLECTOR.set(messages)
    observers_token = _OBSERVERS.set(())
    try:
        yield messages
    finally:
        _OBSERVERS.reset(observers_token)
        _COLLECTOR.reset(collector_token)


@contextlib.contextmanager
def observed_warnings() -> Iterator[Iterable[str]]:
    """Record this thread's `ResultWarning`s, each once, while they are still issued as usual."""
    messages: dict[str, None] = {}
    token = _OBSERVERS.set((*_OBSERVERS.get(), messages))
    try:
        yield messages
    finally:
        _OBSERVERS.reset(token)


def warn(message: str) -> None:
    """Issue a `ResultWarning` that points at the first caller outside the library."""
    for observer in _OBSERVERS.get():
        observer[message] = None
    collected = _COLLECTOR.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    frame = sys._getframe()  # noqa: SLF001
    stack_level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pyomo_rc"):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, ResultWarning, stacklevel=stack_level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join up to `most` names for a message, as in "a, b and 3 more", or return "none"."""
    items = [str(name) for name in names]
    if not items:
        return "none"
    remainder = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + remainder


def unknown_name(
    name: object, kind: str, known: Iterable[str], error: type[Error] = ModelError
) -> Error:
    """Build the error for a name that is not `known`, and suggest the closest one that is."""
    choices = list(known)
    closest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {closest[0]!r}?" if closest else ""
    return error(
        f"Unknown {kind} {name!r}.{hint} Choose from: {listing(choices, _MAX_CHOICES_SHOWN)}."
    )


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Return the argument `name` as an int from `least` to `most`, or raise `ModelError`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} is {value}, above the limit of {most:,}.")
    return int(value)
