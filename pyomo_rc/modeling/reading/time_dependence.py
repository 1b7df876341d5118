"""Call each rule once more, to see what the expressions do not show.

Pyomo hands rules a plain number for time. A stand-in that works as an index, and raises on any
other use, finds the rules that look at it. If none does, the equations at one time point stand for
all, and the model need not be discretized to compile it. The same call shows whether a member was
edited by hand, and whether the rule turns a variable or a declared parameter into a number.
"""

import contextlib
import contextvars
import functools
import itertools
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType, native_types

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.tracks import Track, Tracks

_LOOKUP = "pyomo.core.base.indexed_component"
_CLOCK = "pyomo_rc.modeling.reading.time_formulas"
_NUDGE = 1e-6
PLAIN_RULES = contextvars.ContextVar[frozenset[str]]("plain rules", default=frozenset())
"""While a model is built again for another grid: its components in which nothing was found before.
Only their first, middle and last members are then probed."""

Compared = dict[int, Any]
"""By the id of a subexpression of the model: one that has been found alike."""


class TimeIndex:
    """Hashes like one time point. It has no arithmetic, order or conversion to float."""

    def __init__(self, value: float, first: float) -> None:
        self.value, self.first, self.inspected = value, first, False

    def _note_use(self) -> None:
        frame: Any = sys._getframe(2)
        while (module := frame.f_globals.get("__name__", "")) != _LOOKUP:
            if not module.startswith("pyomo.") and module != _CLOCK:
                self.inspected = True
                return
            frame = frame.f_back

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for it, in a rule that treats numbers apart."""
        self.inspected |= not sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo")
        return type(self)

    def __hash__(self) -> int:
        self._note_use()
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        # The first point is read on its own, as the initial conditions.
        if other != self.first:
            self._note_use()
        return other == self.value

    def __float__(self) -> float:
        self.inspected = True  # even if the rule catches the error
        raise TypeError


def _tried(call: Callable[[Any], Any], time: Any) -> tuple[bool, Any]:
    """Whether `call` looks at the time that it gets, and if not, what it gives."""
    stand_in = TimeIndex(time.last(), time.first())
    try:
        built = call(stand_in)
    except Exception:
        return True, None
    parts = built if isinstance(built, tuple) else (built,)
    return stand_in.inspected or any(part is stand_in for part in parts), built


def looks_at_time(call: Callable[[Any], Any], time: Any) -> bool:
    return _tried(call, time)[0]


class _Watched(float):
    """A parameter's value, slightly off, which notes when Python computes with it."""

    used: list[Track]
    track: Track


def _noting(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def noted(self: _Watched, other: Any) -> Any:
        self.used.append(self.track)
        return operation(other, float(self)) if reflected else operation(float(self), other)

    return noted


for _name in ("lt", "le", "gt", "ge", "add", "sub", "mul", "truediv", "pow", "mod", "floordiv"):
    setattr(_Watched, f"__{_name}__", _noting(getattr(operator, _name)))
    if len(_name) > 2:
        setattr(_Watched, f"__r{_name}__", _noting(getattr(operator, _name), reflected=True))
RegisterNumericType(_Watched)


@contextlib.contextmanager
def _watching(parameters: Sequence[Track], used: list[Track]) -> Iterator[None]:
    kept = [(track, data, data._value) for track in parameters for data in track.data.values()]
    for track, data, value in kept:
        if isinstance(value, int | float):
            data._value = watched = _Watched(value + _NUDGE * (abs(value) or 1))
            watched.used, watched.track = used, track
    try:
        yield
    finally:
        for _, data, value in kept:
            data._value = value


@contextlib.contextmanager
def values_hidden(members: Sequence[Any]) -> Iterator[None]:
    """Meanwhile, to read the value of one of these raises an AttributeError that names it."""
    kept = [data._value for data in members]
    for data in members:
        del data._value
    try:
        yield
    finally:
        for data, value in zip(members, kept, strict=True):
            data._value = value


def changing_members(tracks: Tracks, outside: set[Track]) -> dict[int, tuple[Any, bool]]:
    """The variables and Params whose value does not hold for all times, by their ids.

    Each comes with whether it is a given signal, as opposed to an unknown or an input.
    """
    found = {}
    for track in tracks.by_key.values():
        if track.kind not in (pyo.Var, pyo.Param) or (track in outside and track.phase is None):
            continue
        data = track.last
        if track in outside or (track.kind is pyo.Var and not data.fixed):
            found[id(data)] = data, False
        elif track.phase is not None and rules.rule_of(data.parent_component()) is not None:
            found[id(data)] = data, True
    return found


def _value_read(call: Callable[[Any], Any], time: Any) -> Any:
    """The hidden member whose value the call reads at some time, or None."""
    for share in (0.0, 0.37, 1.0):
        try:
            call(rules.stand_in(time, share))
        except AttributeError as error:
            if error.name == "_value":
                return error.obj
        except Exception:  # discretization reports a rule that fails, with its name
            continue
    return None


@dataclass(frozen=True)
class TimedRule:
    """The `indices`, all at the last time point, for which a component's rule looks at time.

    It may do so through the value of a given signal: then it `reads_signal`.
    """

    component: Any
    position: int
    indices: list[Any]
    reads_signal: bool


@dataclass
class RuleReport:
    """`timed` has a list for each phase. `read` names a rule that turns a parameter into a
    number. `plain` names the components whose rules do neither, and built what they hold."""

    timed: list[list[TimedRule]]
    read: dict[Track, str] = field(default_factory=dict)
    plain: set[str] = field(default_factory=set)
    doubts: list[str] = field(default_factory=list)


def inspect_rules(tracks: Tracks, outside: set[Track]) -> RuleReport:
    """`outside` holds the inputs and parameters, whose own rules give no signal."""
    report = RuleReport([[] for _ in tracks.times])
    parameters = [track for track in outside if track.phase is None]
    changing = changing_members(tracks, outside)
    with values_hidden([data for data, _ in changing.values()]):
        probes = _probe_all(tracks, outside, parameters)
    for (component, phase, position), probe in zip(tracks.timed, probes, strict=True):
        time, name = tracks.times[phase], component.name
        if probe is None:
            _check_alike(tracks, component, position, time)
            continue
        odd, used = probe.odd, probe.parameters
        if not (odd or used):
            report.plain.add(name)
        signals = {i for i, data in probe.values.items() if changing[id(data)][1]}
        frozen = [data for data in probe.values.values() if not changing[id(data)][1]]
        if frozen and component.ctype in (pyo.Constraint, pyo.Expression):
            variable = tracks.where[id(frozen[0])][0].name
            report.doubts.append(
                f"The rule of {name} reads the value of {variable}, so that number is built in and "
                f"does not follow the solution. Use {variable} without value(); for a table, use "
                "pyomo.environ.Piecewise."
            )
        timed = [
            i
            for i in odd
            if i in signals or looks_at_time(rules.caller(component, i, position), time)
        ]
        report.timed[phase] += (
            [TimedRule(component, position, timed, bool(signals))] if timed else []
        )
        if odd or len(time) > 2:
            _check_unedited(tracks, component, position, time)
        for track in parameters if odd else ():
            if _reads(component, _a_few(odd), position, time, track):
                used.append(track)
        report.read |= dict.fromkeys(used, name)
    return report


@dataclass(frozen=True)
class _Probe:
    """What one component's rule did with a stand-in for time.

    Attributes:
        odd: The indices for which it did not simply give what the model holds.
        parameters: The declared ones that it computed with.
        values: By index, a hidden member whose value it read.
    """

    odd: list[Any]
    parameters: list[Track]
    values: dict[Any, Any]


def _probe_all(tracks: Tracks, outside: set[Track], parameters: list[Track]) -> list[_Probe | None]:
    """For each of `tracks.timed`; None if it has no rule."""
    probes: list[_Probe | None] = []
    alike: Compared = {}  # rules may share large subexpressions, such as the fluxes of a bed
    for component, phase, position in tracks.timed:
        if rules.rule_of(component) is None:
            probes.append(None)
            continue
        time = tracks.times[phase]
        last = time.last()
        indices = [
            index
            for index in component.index_set()
            if rules.time_in(index, position) == last
            and _is_in_force(tracks, component, index, outside)
        ]
        used: list[Track] = []
        with _watching(parameters, used):
            is_plain = functools.partial(_is_plain, component, position, time, alike)
            sample = indices[:: max(len(indices) // 2, 1)] + indices[-1:]
            known = component.name in PLAIN_RULES.get() and all(map(is_plain, sample))
            odd = [] if known else list(itertools.filterfalse(is_plain, indices))
        read = {i: _value_read(rules.caller(component, i, position), time) for i in odd}
        probes.append(_Probe(odd, used, {i: data for i, data in read.items() if data is not None}))
    return probes


def _a_few(indices: list[Any]) -> list[Any]:
    return indices[:: max(len(indices) // 3, 1)]


def _is_in_force(tracks: Tracks, component: Any, index: Any, outside: set[Track]) -> bool:
    if component.ctype not in (pyo.Var, pyo.Param):
        return True
    if component.ctype is pyo.Param and not component.mutable:
        return True
    track = tracks.where.get(id(component._data.get(index)), (None,))[0]
    return track not in outside and (component.ctype is pyo.Param or component[index].fixed)


def _is_plain(component: Any, position: int, time: Any, alike: Compared, index: Any) -> bool:
    """Whether the rule does not look at time, and gives what the model holds."""
    looks, built = _tried(rules.caller(component, index, position), time)
    if looks or component.ctype not in (pyo.Constraint, pyo.Expression):
        return not looks
    data = component._data.get(index)
    return data is None or not data.active or is_same(data, built, alike)


def _reads(component: Any, indices: list[Any], position: int, time: Any, track: Track) -> bool:
    """Whether the rule's expression, not just its value, changes with the parameter."""
    used: list[Track] = []
    for index in indices:
        for share in (0.37, 1.0):
            at = rules.stand_in(time, share)
            with contextlib.suppress(Exception):
                before = rules.call(component, index, position, at)
                with _watching([track], used):
                    after = rules.call(component, index, position, at)
                used += [track] * (str(before) != str(after))
    return bool(used)


def _check_unedited(tracks: Tracks, component: Any, position: int, time: Any) -> None:
    """A member that was changed by hand would go back to its rule between the given points."""
    if component.ctype not in (pyo.Constraint, pyo.Expression):
        return
    for index, data in component.items():
        at = rules.time_in(index, position)
        if at == time.first() or not data.active:
            continue
        built = rules.call(component, index, position, at)
        if is_same(data, built, {}):
            continue
        if component.ctype is pyo.Constraint and _is_multiple(data, built):
            data.set_value(built)  # it was only scaled, as IDAES does
            continue
        raise ModelError(
            f"{data.name} is no longer what its rule gives, so it has no form between time points. "
            "Put the change in the rule, and bind any loop variable there."
        )


def _check_alike(tracks: Tracks, component: Any, position: int, time: Any) -> None:
    """Members that were added by hand stand for all times only if they are alike."""
    if component.ctype not in (pyo.Constraint, pyo.Expression) or len(time) <= 2:
        return
    if getattr(component, "rule", None) is not None:
        return
    forms: dict[Track, set[str]] = {}
    for index, data in component.items():
        if rules.time_in(index, position) != time.first():
            text = (
                data.expr.to_string(labeler=lambda leaf: tracks.where[id(leaf)][0].name)
                if hasattr(data.expr, "to_string")
                else str(data.expr)
            )
            forms.setdefault(tracks.where[id(data)][0], set()).add(text)
    for track, texts in forms.items():
        if len(texts) > 1 or len(track.data.keys() - {time.first()}) < len(time) - 1:
            raise ModelError(
                f"{track.name} differs between the times where it was added by hand. Build it "
                "with a rule."
            )


def as_constraint(built: Any) -> Any:
    copy = pyo.Constraint(expr=built)
    copy.construct()
    return copy


def is_same(data: Any, built: Any, alike: Compared) -> bool:
    if isinstance(built, tuple):
        built = as_constraint(built).expr
    if data.expr is None or built is None or isinstance(built, type):
        return data.expr is None
    if pyo.is_constant(built) or pyo.is_constant(data.expr):
        both = pyo.is_constant(built) and pyo.is_constant(data.expr)
        return both and pyo.value(built) == pyo.value(data.expr)
    return _is_alike(data.expr, built, alike) or str(data.expr) == str(built)


def _is_alike(first: Any, second: Any, alike: Compared) -> bool:
    """Whether two expressions have the same tree. Many times faster than Pyomo's comparison."""
    if first is second:
        return True
    kind = first.__class__
    if kind in native_types or second.__class__ in native_types:
        return second.__class__ in native_types and kind in native_types and first == second
    if alike.get(id(first)) is second:
        return True
    if kind is not second.__class__ or not first.is_expression_type():
        return False
    if first.is_named_expression_type() or len(ours := first.args) != len(theirs := second.args):
        return False
    for attribute in ("_name", "_strict"):
        if hasattr(kind, attribute) and getattr(first, attribute) != getattr(second, attribute):
            return False
    for a, b in zip(ours, theirs, strict=True):
        if a is not b and not _is_alike(a, b, alike):
            return False
    alike[id(first)] = second
    return True


def _is_multiple(data: Any, built: Any) -> bool:
    """Whether both have the same sides, up to one positive factor, at three random points."""
    if built is None or isinstance(built, type):
        return False
    pair, ratios = (data, as_constraint(built)), []
    for seed in range(3):
        with rules.generic_values([row.expr for row in pair], seed):
            for side in ("lb", "ub"):
                limits = [getattr(row, side) for row in pair]
                if limits.count(None) == 1:
                    return False
                if limits[0] is not None:
                    try:
                        own, other = (pyo.value(r.body) - getattr(r, side) for r in pair)
                        ratios.append(own / other)
                    except (ArithmeticError, ValueError):
                        return False
    return bool(
        np.ptp(ratios) <= 1e-9 * abs(ratios[0]) and (data.equality or ratios[0] > 0) and ratios[0]
    )
