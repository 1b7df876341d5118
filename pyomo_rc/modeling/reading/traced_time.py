"""A number for time that notes when each comparison with it would switch.

It carries its slope by time through sums and through products with constants, as a dual number
does. So at `2 * t + 1 < 4` it knows that the answer changes at t = 1.5, whatever t is. A nonlinear
operation gives a plain float, and the trace ends there.
"""

import contextlib
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

from pyomo_rc.modeling.reading.rules import AliasedTime


class _Traced(float):
    """A number that is linear in time. The other operand of each method may be Pyomo's.

    Attributes:
        time: The time at which it has its value.
        slope: Its derivative by time.
        switches: The times of all switches so far, shared with the numbers that derive from it.
    """

    time: float
    slope: float
    switches: list[float]

    def _derived(self, value: float, slope: float) -> Any:
        if value is NotImplemented:  # the other operand will take over
            return value
        derived = _Traced(value)
        derived.time, derived.slope, derived.switches = self.time, slope, self.switches
        return derived

    def note_crossing(self, level: float, slope: float = 0.0) -> None:
        """Note when it meets another line, which has the value `level` now and this `slope`."""
        if self.slope != slope:
            self.switches.append(self.time + (float(level) - float(self)) / (self.slope - slope))

    def _note_multiples(self, divisor: object) -> None:
        """Note when it meets the nearest multiples of a divisor, where % and // jump."""
        if isinstance(divisor, int | float) and divisor:
            below = math.floor(float(self) / divisor) * divisor
            self.note_crossing(below)
            self.note_crossing(below + divisor)

    def __add__(self, other: Any) -> Any:
        return self._derived(float.__add__(self, other), self.slope + _slope_of(other))

    def __sub__(self, other: Any) -> Any:
        return self._derived(float.__sub__(self, other), self.slope - _slope_of(other))

    def __rsub__(self, other: Any) -> Any:
        return self._derived(float.__rsub__(self, other), -self.slope)

    def __neg__(self) -> float:
        return self._derived(-float(self), -self.slope)

    def __abs__(self) -> float:
        self.note_crossing(0.0)
        return self._derived(abs(float(self)), math.copysign(1, self) * self.slope)

    def __mul__(self, other: Any) -> Any:
        value = float.__mul__(self, other)
        return self._derived(value, self.slope * other) if _is_constant(other) else value

    def __truediv__(self, other: Any) -> Any:
        value = float.__truediv__(self, other)
        return self._derived(value, self.slope / other) if _is_constant(other) else value

    def __mod__(self, other: Any) -> Any:
        self._note_multiples(other)
        return self._derived(float.__mod__(self, other), self.slope)

    def __floordiv__(self, other: Any) -> Any:
        self._note_multiples(other)
        return float.__floordiv__(self, other)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    __radd__, __rmul__ = __add__, __mul__


def _slope_of(number: object) -> float:
    return number.slope if isinstance(number, _Traced) else 0.0


def _is_constant(number: object) -> bool:
    return isinstance(number, int | float) and not isinstance(number, _Traced)


def _noting_crossings(compare: Callable[[Any, Any], Any]) -> Callable[[_Traced, Any], Any]:
    """Make the method for a comparison with a number, an array or a fixed Pyomo expression."""

    def method(self: _Traced, other: Any) -> Any:
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            if isinstance(other, np.ndarray):
                for level in other.ravel():
                    self.note_crossing(level)
            elif isinstance(other, int | float | np.number) or other.is_fixed():
                self.note_crossing(pyo.value(other), _slope_of(other))
        return compare(float(self), float(other) if isinstance(other, _Traced) else other)

    return method


for _name in ("lt", "le", "gt", "ge"):
    setattr(_Traced, f"__{_name}__", _noting_crossings(getattr(operator, _name)))


class _TracedTime(_Traced, AliasedTime):
    """Time itself, which also serves as an index."""


RegisterNumericType(_Traced)
RegisterNumericType(_TracedTime)


def traced_time(time: float, point: float, switches: list[float]) -> float:
    """Return a `time` that indexes the time `point`, and appends what it meets to `switches`."""
    traced = _TracedTime(time)
    traced.point = point
    traced.time, traced.slope, traced.switches = float(traced), 1.0, switches
    return traced
