"""Objects that take the place of a number in a rule, and show what the rule does with it.

An expression does not show where its numbers came from. These three probes do:

- `TimeIndex` stands for time, and notes any use other than as an index.
- `watching` notes when a rule computes with the value of a parameter.
- `values_hidden` makes a rule fail when it reads the value of a variable.
"""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType

from pyomo_rc.modeling.reading.tracks import Track

_INDEXING_MODULE = "pyomo.core.base.indexed_component"
"""Where Pyomo looks up a member by its index."""
_SUBCLASS_MODULE = "pyomo_rc.modeling.reading.time_formulas"
"""Where a subclass of `TimeIndex` passes comparisons on to it."""
_PERTURBATION = 1e-6
"""A watched value is off by this fraction, so a number made from it differs from the model's."""


class TimeIndex:
    """Hashes like one time point, but has no arithmetic, order or conversion to float.

    Attributes:
        value: The time point that it indexes.
        first: The first point of the time set.
        inspected: Whether a rule has used it in another way than to index a Pyomo component.
    """

    def __init__(self, value: float, first: float) -> None:
        self.value = value
        self.first = first
        self.inspected = False

    def _note_use(self) -> None:
        """Count a hash or a comparison as a use, unless Pyomo's indexing has asked for it."""
        frame: FrameType | None = sys._getframe(2)  # noqa: SLF001
        while frame and (module := frame.f_globals.get("__name__", "")) != _INDEXING_MODULE:
            if not module.startswith("pyomo.") and module != _SUBCLASS_MODULE:
                self.inspected = True
                return
            frame = frame.f_back

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for this, in a rule that treats plain numbers differently."""
        calling_module = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
        self.inspected |= not calling_module.startswith("pyomo")
        return type(self)

    def __hash__(self) -> int:
        self._note_use()
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        # `if t == 0` is no dependence on time: the first point is read apart, as the start.
        if other != self.first:
            self._note_use()
        return other == self.value

    def __float__(self) -> float:
        self.inspected = True  # even if the rule catches the error
        raise TypeError


def call_with_time_index(rule: Callable[[object], Any], time_set: Any) -> tuple[bool, Any]:
    """Return whether a function of time depends on it, and if not, what it builds."""
    time = TimeIndex(time_set.last(), time_set.first())
    try:
        built = rule(time)
    except Exception:  # it computed with time
        return True, None
    parts = built if isinstance(built, tuple) else (built,)
    return time.inspected or any(part is time for part in parts), built


def depends_on_time(rule: Callable[[object], Any], time_set: Any) -> bool:
    """Whether a function uses time in any other way than as an index."""
    return call_with_time_index(rule, time_set)[0]


class _WatchedValue(float):
    """The value of a parameter, which adds its `track` to `used` when Python computes with it."""

    used: list[Track]
    track: Track


def _noting_use(
    operation: Callable[[Any, Any], Any], reflected: bool = False
) -> Callable[[_WatchedValue, Any], Any]:
    def method(self: _WatchedValue, other: Any) -> Any:
        self.used.append(self.track)
        return operation(other, float(self)) if reflected else operation(float(self), other)

    return method


for _name in ("lt", "le", "gt", "ge"):
    setattr(_WatchedValue, f"__{_name}__", _noting_use(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow", "mod", "floordiv"):
    setattr(_WatchedValue, f"__{_name}__", _noting_use(getattr(operator, _name)))
    setattr(_WatchedValue, f"__r{_name}__", _noting_use(getattr(operator, _name), reflected=True))
RegisterNumericType(_WatchedValue)


@contextlib.contextmanager
def values_replaced(members: Sequence[Any], values: Sequence[object]) -> Iterator[None]:
    """Temporarily store other values in variables or mutable Params, bypassing Pyomo's checks."""
    saved = [stored_value(member) for member in members]
    for member, value in zip(members, values, strict=True):
        member._value = value  # noqa: SLF001
    try:
        yield
    finally:
        for member, value in zip(members, saved, strict=True):
            member._value = value  # noqa: SLF001


@contextlib.contextmanager
def values_hidden(members: Sequence[Any]) -> Iterator[None]:
    """Temporarily remove these members' values. To read one raises an AttributeError on it."""
    with values_replaced(members, [None] * len(members)):
        for member in members:
            del member._value  # noqa: SLF001
        yield


def stored_value(member: Any) -> object:
    """Return the very object that a variable or a mutable Param holds as its value."""
    return member._value  # noqa: SLF001


@contextlib.contextmanager
def watching(parameters: Sequence[Track], used: list[Track]) -> Iterator[None]:
    """Temporarily perturb the parameters, and add to `used` each whose value is computed with."""
    members, values = [], []
    for track in parameters:
        for member in track.data.values():
            if isinstance(value := stored_value(member), int | float):
                watched = _WatchedValue(value + _PERTURBATION * (abs(value) or 1))
                watched.used, watched.track = used, track
                members.append(member)
                values.append(watched)
    with values_replaced(members, values):
        yield
