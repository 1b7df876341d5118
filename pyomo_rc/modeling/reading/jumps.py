"""Find where the user's rules jump, and where they change too fast for the elements.

A formula in time (see `clock`) is sampled. Any other rule is a black box. It is called with a
number that notes each comparison made with it, which finds a switch exactly, however short the
pulse. It is also sampled, which finds what tables and library functions do.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.leaves import parameters_in, variables_in
from pyomo_rc.modeling.reading.settings import Settings, Slot
from pyomo_rc.modeling.reading.time_dependence import TimedRule
from pyomo_rc.modeling.reading.time_formulas import sample_formula
from pyomo_rc.modeling.reading.tracks import Tracks

_SAMPLES, _FEW_SAMPLES = 1000, 8
_AT = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
_SAMPLED_MEMBERS = 3
"""Of one component. Its other members get few samples, which still finds their comparisons."""
_NESTING = 4
"""Rounds of looking between the switches found, for conditions inside conditions."""
_SAME = 1e-9
"""A share of the phase."""
_ABRUPT = 3.0
"""A change between samples that is this many times its neighbour's may be a jump."""
_MISFIT = 0.02
"""An element resolves a signal if its polynomial misses by less than this share of the range."""
_GRADING = 2.5
_MOST_TURNS = 100
_BEFORE_BLOCKS = 1e-11
"""A block's rule has no left limit, so the edge goes this share of the phase before its switch."""


@dataclass(frozen=True)
class Features:
    """Fractions of a phase: where a rule `jumps`, and further edges that resolve its `details`.

    `doubts` tell of rules that could not be searched.
    """

    jumps: tuple[float, ...] = ()
    details: tuple[float, ...] = ()
    doubts: tuple[str, ...] = ()


class _Traced(float):
    """A number that is linear in time near `time`, and lists the `switches` that it meets."""

    time: float
    slope: float
    switches: list[float]

    def _like(self, value: Any, slope: float) -> Any:
        if value is NotImplemented:
            return value
        derived = _Traced(value)
        derived.time, derived.slope, derived.switches = self.time, slope, self.switches
        return derived

    def _meets(self, level: Any, slope: float = 0.0) -> None:
        if self.slope != slope:
            self.switches.append(self.time + (float(level) - float(self)) / (self.slope - slope))

    def _steps_at(self, unit: Any) -> None:
        if isinstance(unit, int | float) and unit:
            below = math.floor(float(self) / unit) * unit
            self._meets(below)
            self._meets(below + unit)

    def __add__(self, other: Any) -> Any:
        return self._like(float.__add__(self, other), self.slope + _slope(other))

    def __sub__(self, other: Any) -> Any:
        return self._like(float.__sub__(self, other), self.slope - _slope(other))

    def __rsub__(self, other: Any) -> Any:
        return self._like(float.__rsub__(self, other), -self.slope)

    def __neg__(self) -> Any:
        return self._like(-float(self), -self.slope)

    def __abs__(self) -> Any:
        self._meets(0.0)
        return self._like(abs(float(self)), math.copysign(1, self) * self.slope)

    def __mul__(self, other: Any) -> Any:
        value = float.__mul__(self, other)
        return self._like(value, self.slope * other) if _is_constant(other) else value

    def __truediv__(self, other: Any) -> Any:
        value = float.__truediv__(self, other)
        return self._like(value, self.slope / other) if _is_constant(other) else value

    def __mod__(self, other: Any) -> Any:
        self._steps_at(other)
        return self._like(float.__mod__(self, other), self.slope)

    def __floordiv__(self, other: Any) -> Any:
        self._steps_at(other)
        return float.__floordiv__(self, other)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    __radd__, __rmul__ = __add__, __mul__


def _slope(number: Any) -> float:
    return number.slope if isinstance(number, _Traced) else 0.0


def _is_constant(number: Any) -> bool:
    return isinstance(number, int | float) and not isinstance(number, _Traced)


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[_Traced, Any], Any]:
    def noted(self: _Traced, other: Any) -> Any:
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            if isinstance(other, np.ndarray):
                for level in other.ravel():
                    self._meets(level)
            elif isinstance(other, int | float | np.number) or other.is_fixed():
                self._meets(pyo.value(other), _slope(other))
        return compare(float(self), float(other) if isinstance(other, _Traced) else other)

    return noted


for _name in ("lt", "le", "gt", "ge"):
    setattr(_Traced, f"__{_name}__", _comparison(getattr(operator, _name)))


class _TracedTime(_Traced, rules.StandIn):
    """Time itself, which also serves as an index."""


RegisterNumericType(_Traced)
RegisterNumericType(_TracedTime)


class _Signal:
    """One member of a component as a function of the fraction of the phase. NaN if it has none."""

    def __init__(self, rule: TimedRule, index: Any, time: Any) -> None:
        self._rule, self._index = rule, index
        self._first, self._last = time.first(), time.last()
        self._switches: list[float] = []
        self.failure = "it has no finite value"

    def __call__(self, fraction: float) -> float:
        rule, now = self._rule, _TracedTime(self._first + fraction * (self._last - self._first))
        now.point, now.time, now.slope, now.switches = self._last, float(now), 1.0, self._switches
        try:
            return rules.fingerprint(rules.call(rule.component, self._index, rule.position, now))
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}".splitlines()[0]
            return np.nan

    def switches(self) -> np.ndarray:
        found = (np.unique(self._switches) - self._first) / (self._last - self._first)
        return _distinct(found)


def _distinct(fractions: Any) -> np.ndarray:
    inside = np.sort([f for f in fractions if _SAME < f < 1 - _SAME])
    return inside[np.diff(inside, prepend=0.0) > _SAME]


def settings_in(timed: Sequence[TimedRule], settings: Settings) -> list[Slot]:
    """The settings without a time index that these rules use, and which may shape a signal."""
    members = (
        getattr(rule.component[index], "expr", None)
        for rule in timed
        for index in rule.indices
        if index in rule.component
    )
    finders = parameters_in, variables_in
    used = {
        id(item) for expr in members if expr is not None for find in finders for item in find(expr)
    }
    return [s for s in settings.slots if s.track.phase is None and id(s.track.last) in used]


@contextlib.contextmanager
def set_to(slots: Sequence[Slot], vector: np.ndarray) -> Iterator[None]:
    kept = [slot.track.last._value for slot in slots]
    for slot in slots:
        slot.track.last._value = float(vector[slot.entries[0]])
    try:
        yield
    finally:
        for slot, value in zip(slots, kept, strict=True):
            slot.track.last._value = value


def find_features(
    tracks: Tracks, phase: int, timed: Sequence[TimedRule], is_smooth: bool, mesh: Mesh
) -> Features:
    """`is_smooth` says that the `timed` rules are formulas in time."""
    jumps: list[float] = []
    records: list[np.ndarray] = []
    doubts: dict[str, str] = {}
    turns: list[float] = []
    # A variable that is 0 would hide the signal that multiplies it.
    with rules.generic_values(
        (t.last for t in tracks.of_kind(pyo.Var, phase) if timed), fixed_too=True
    ):
        for rule in timed:
            time, name = tracks.times[phase], rule.component.name
            places = np.linspace(0, len(rule.indices) - 1, _SAMPLED_MEMBERS).round()
            early = _BEFORE_BLOCKS * (rule.component.ctype is pyo.Block)
            for k, index in enumerate(rule.indices):
                if is_smooth:
                    if k in places:
                        records.append(sample_formula(rule, index, time, _AT))
                        turns += _turning_points(records[-1]) * _is_limit(rule, index)
                    continue
                signal = _Signal(rule, index, time)
                at = _AT if k in places else _AT[:: _SAMPLES // _FEW_SAMPLES]
                values = np.array([signal(fraction) for fraction in at])
                switches = _nested_switches(signal)
                if k in places:
                    switches = np.append(switches, _sampled_jumps(signal, at, values, switches))
                    records.append(values)
                    turns += _turning_points(values) * _is_limit(rule, index)
                jumps += (switches - early).tolist()
                if not np.isfinite(values).all():
                    doubts[name] = (
                        f"The rule of {name} could not be searched for jumps and short pulses "
                        f"({signal.failure}). List their times in Phase(jumps=), or pass jumps=[] "
                        "if it has none."
                    )
    mesh = mesh.with_edges(found := _distinct(jumps))
    details = [edge for values in records for edge in _resolving_edges(_AT, values, mesh)]
    graded = _graded(mesh, _distinct(details))
    graded = _distinct([*graded, *turns[:_MOST_TURNS]])
    return Features(tuple(found.tolist()), tuple(graded.tolist()), tuple(doubts.values()))


def _is_limit(rule: TimedRule, index: Any) -> bool:
    component = rule.component
    is_row = component.ctype is pyo.Constraint
    return is_row and not (index in component and component[index].equality)


def _turning_points(values: np.ndarray) -> list[float]:
    """Of samples at `_AT`, by parabolas. A limit holds at the time points, so one goes there."""
    steps = np.diff(values)
    k = np.flatnonzero(steps[:-1] * steps[1:] < 0)
    shift = (steps[k] + steps[k + 1]) / (steps[k] - steps[k + 1]) / 2
    return (_AT[k + 1] + shift / _SAMPLES).tolist()


def _graded(mesh: Mesh, details: np.ndarray) -> np.ndarray:
    """Widths grow gently away from a detail, or its foot would hide in a long element."""
    while True:
        fine = mesh.with_edges(details)
        added = np.isin(fine.edges, details)
        widths = np.pad(
            np.where(added[:-1] | added[1:], fine.widths, np.inf), 1, constant_values=np.inf
        )
        long = fine.widths > _GRADING * np.minimum(widths[:-2], widths[2:])
        if not long.any():
            return details
        details = np.append(details, (fine.edges[:-1] + fine.widths / 2)[long])


def _nested_switches(signal: _Signal) -> np.ndarray:
    found = np.empty(0)
    for _ in range(_NESTING):
        known, found = found, signal.switches()
        if len(found) == len(known):
            break
        for left, right in pairwise([0.0, *found, 1.0]):
            signal((left + right) / 2)
    return found


def _sampled_jumps(
    signal: _Signal, at: np.ndarray, values: np.ndarray, known: np.ndarray
) -> list[float]:
    changes = np.nan_to_num(np.abs(np.diff(values)))
    around = np.pad(changes, 1, mode="reflect")
    abrupt = changes > _ABRUPT * np.minimum(around[:-2], around[2:]) + 1e-6 * changes.max()
    abrupt &= np.diff(np.searchsorted(known, at)) == 0
    found = (_bisect(signal, at[k : k + 2], values[k : k + 2]) for k in np.flatnonzero(abrupt))
    return [place for place in found if place is not None]


def _bisect(signal: _Signal, ends: np.ndarray, values: np.ndarray) -> float | None:
    """The last place before a jump. A change that fades as the bracket closes is none."""
    (left, right), (low, high), first = ends, values, abs(values[1] - values[0])
    while left < (middle := (left + right) / 2) < right:
        value = signal(middle)
        if abs(value - low) > abs(high - value):
            right, high = middle, value
        else:
            left, low = middle, value
        if not abs(high - low) > first / _ABRUPT:
            return None
    return float(left)


def _resolving_edges(at: np.ndarray, values: np.ndarray, mesh: Mesh) -> list[float]:
    """Halve each element until a polynomial of its degree follows the samples in it."""
    at, values = at[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return []
    allowed, edges = _MISFIT * np.ptp(values), []
    pending = list(pairwise(mesh.edges))
    while pending:
        left, right = pending.pop()
        inside = slice(*np.searchsorted(at, [left + _SAME, right - _SAME]))
        places, own = (at[inside] - left) / (right - left), values[inside]
        if len(places) < 2:
            continue
        powers = np.vander(places, min(max(mesh.points, 3), len(places) - 1))
        if np.abs(powers @ np.linalg.lstsq(powers, own)[0] - own).max() > allowed:
            edges.append(middle := (left + right) / 2)
            pending += [(left, middle), (middle, right)]
    return edges
