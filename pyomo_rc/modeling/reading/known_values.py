"""Params and fixed variables between the time points at which the model has them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.initializer import Initializer

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.tracks import Track, Tracks

FIX = "Make it an Expression or Param with a rule in t, or an Input with blocks."
_PROBES = np.linspace(0.01, 0.99, 23)


def is_fixed(track: Track) -> bool:
    """Whether a variable is given at all times. Fixing only its first point sets a start value."""
    fixed = [track.data[time].fixed for time in sorted(track.data, key=lambda t: t or 0)]
    later = fixed[1:] or fixed
    if any(later) and not all(later):
        raise ModelError(
            f"{track.name} is fixed at some time points only. Fix it at all of them or at none."
        )
    if all(later) and not fixed[0] and len(later) == 1 and track.first is not track.last:
        raise ModelError(
            f"{track.name} is fixed at the last time point only. Fix it at all of them or at none, "
            "and state a limit on the end in optimize_css."
        )
    return all(later)


def _close(a: Any, b: Any) -> bool:
    return a == b or (None not in (a, b) and math.isclose(a, b, rel_tol=1e-14))


def obeys_rule(track: Track) -> bool:
    """Whether a quantity has a function of time that still gives its values after the first."""
    component = track.last.parent_component()
    rule = rules.rule_of(component)
    if track.phase is None or track.in_timed_block or rule is None:
        return False
    later = (data for data in track.data.values() if data is not track.first or data is track.last)
    block = component.parent_block()
    return all(_close(pyo.value(rule(block, data.index()), False), data.value) for data in later)


def follows_rule(track: Track) -> bool:
    """Whether a fixed variable takes its values from a function of time, or else is constant."""
    values = [data.value for data in track.data.values() if data.fixed]
    if None in values:
        raise ModelError(f"{track.name} is fixed but has no value. Give it one.")
    if track.in_timed_block:  # a block's rule builds each point
        return len(set(values)) > 1
    if len(set(values)) == 1:
        # Set to one value after building, it is constant even if the rule agrees at the last point.
        component, data = track.first.parent_component(), track.first
        rule = rules.rule_of(component) if track.phase is not None else None
        if rule is None or not _close(
            pyo.value(rule(component.parent_block(), data.index())), data.value
        ):
            return False
        if _was_assigned(track):
            return False
    if obeys_rule(track):
        return True
    if len(set(values)) > 1:
        raise ModelError(
            f"{track.name} is fixed to different values in time, so it has no value between them. "
            + FIX
        )
    return False


def _was_assigned(track: Track) -> bool | None:
    """Whether a value was set after building, although the rule gives it too at the set's points.

    To set all points leaves one and the same object at each, and a rule makes a number for each.
    Python shares its small whole numbers, however, so for those it is unknown: None.
    """
    component, stored = track.last.parent_component(), track.last._value
    rule, block = rules.rule_of(component), component.parent_block()
    if any(data._value is not stored for data in track.data.values()):
        return False
    for data in track.data.values():
        first, again = (pyo.value(rule(block, data.index()), False) for _ in range(2))
        if type(first) is not type(stored) or first is not again:
            return True
    return None if isinstance(stored, int) else False


def is_as_built(track: Track) -> bool:
    """Whether a fixed variable or a mutable Param has just the values that its rule gave it."""
    component = track.last.parent_component()
    at_first = rules.rule_of(component)(component.parent_block(), track.first.index())
    agrees = obeys_rule(track) and _close(pyo.value(at_first, False), track.first.value)
    return agrees and not _was_assigned(track)


def ambiguous_signals(tracks: Tracks, outside: set[Track]) -> list[str]:
    """Warnings of signals that may follow their rule, or may have been set to a constant."""
    doubts = []
    for component, phase, position in tracks.timed:
        if component.ctype not in (pyo.Var, pyo.Param) or rules.rule_of(component) is None:
            continue
        members = (tracks.where.get(id(data)) for data in component._data.values())
        for track in dict.fromkeys(place[0] for place in members if place):
            if track in outside or not getattr(track.last, "fixed", True):
                continue
            given = rules.caller(component, track.last.index(), position)
            is_open = _was_assigned(track) is None and is_as_built(track)
            if is_open and _is_stale(given, tracks.times[phase]):
                doubts.append(
                    f"{track.name} follows its rule, but is {track.last.value} at every point of "
                    "its time set. If you set it to that constant after building, set "
                    f"{float(track.last.value)} instead. Otherwise let the rule give floats."
                )
    return doubts


def extend_param(param: Any, position: int, time: Any, assigned: set[Any]) -> None:
    """Make sure that the values Pyomo gives a Param at new points go with those it has now.

    `assigned` holds the indices, without time, that are known to have been set to a constant.
    """
    by_rule = param._rule is not None and not param._rule.contains_indices()
    source, block = param._rule if by_rule else param._default, param.parent_block()
    listed = param._rule is not None and not by_rule  # a default then fills the times between
    stored: dict[tuple[Any, ...], dict[Any, Any]] = {}
    for index, item in param.sparse_items():
        own = stored.setdefault(rules.without_time(index, position), {})
        own[rules.time_in(index, position)] = pyo.value(item, False)
    constants = {}
    for rest, values in stored.items():

        def given(at: Any, rest: tuple[Any, ...] = rest) -> Any:
            return None if source is None else source(block, rules.with_time(rest, position, at))

        differing = {
            t for t, value in values.items() if not _close(pyo.value(given(t), False), value)
        }
        if rest in assigned and not differing:
            constants[rest] = values[time.last()]
        if not differing or set(values.values()) == {None}:
            continue
        alike = len(values) == len(time) and len(set(values.values())) == 1
        # Two ends alone are weak evidence against a rule or default that differs between them.
        if alike and (
            len(time) > 2 or not (_is_stale(given, time) or (listed and source is not None))
        ):
            constants[rest] = values[time.last()]
        elif source is None or differing != {time.first()}:
            raise ModelError(
                f"Param {param.name} is given at some times only, or no longer by its rule, and "
                f"has no value between them. {FIX}"
            )
    if constants:
        param._given_values = source  # on the Param, so that a copy of the model rebinds it

        def rule(_: Any, *index: Any) -> Any:
            rest = rules.without_time(index, position)
            if rest in constants:
                return constants[rest]
            return source(param.parent_block(), index if len(index) > 1 else index[0])

        param._rule = Initializer(rule)


def assigned_members(tracks: Tracks, param: Any, position: int) -> set[Any]:
    """For `extend_param`."""
    if not param.mutable or rules.rule_of(param) is None:
        return set()
    members = dict.fromkeys(tracks.where[id(data)][0] for data in param.values())
    return {rules.without_time(t.last.index(), position) for t in members if _was_assigned(t)}


def _is_stale(given: Any, time: Any) -> bool:
    """Whether the rule is alike at all the set's points, and only varies between them.

    Values that are alike there too may then have been assigned, or be those of an earlier state of
    whatever the rule reads.
    """
    try:
        ends = {round(pyo.value(given(t)), 12) for t in time}
        inside = {
            round(pyo.value(given(time.first() + s * (time.last() - time.first()))), 12)
            for s in _PROBES
        }
    except (TypeError, ValueError, KeyError):
        return False
    return len(ends) == 1 and len(inside | ends) > 1


def block_values(track: Track, time: Any, blocks: int) -> Sequence[Any]:
    """An input's value in each block. A value at a time point holds for the stretch before it."""
    edges = np.linspace(time.first(), time.last(), blocks + 1)
    known = {t: pyo.value(data, exception=False) for t, data in sorted(track.data.items())}
    known = {t: value for t, value in known.items() if value is not None}
    middles = ((edges[:-1] + edges[1:]) / 2).tolist()
    if len(known) == len(track.data) and _has_rule_in_force(track):
        component, index = track.last.parent_component(), track.last.index()
        position = next(k for k, s in enumerate(_sets(component)) if s is time)
        return [pyo.value(rules.call(component, index, position, middle)) for middle in middles]
    last = next(reversed(known.values()), None)
    return [next((value for t, value in known.items() if t >= middle), last) for middle in middles]


def _has_rule_in_force(track: Track) -> bool:
    component = track.last.parent_component()
    if not obeys_rule(track):
        return False
    first = pyo.value(rules.rule_of(component)(component.parent_block(), track.first.index()))
    return _close(first, track.first.value) or not _close(track.first.value, track.last.value)


def _sets(component: Any) -> list[Any]:
    """One entry for each place in the index."""
    return [s for s in component.index_set().subsets() for _ in range(s.dimen)]
