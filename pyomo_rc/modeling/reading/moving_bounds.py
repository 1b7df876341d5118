"""Turn bounds that depend on time, or on an input or a parameter, into inequalities.

The rest of the library takes a variable's bounds for two numbers, but it follows inequalities
through time and through changes of the settings. Constant bounds stay as they are.
"""

import functools
import math
from typing import Any

import pyomo.environ as pyo

from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.leaves import settables_in
from pyomo_rc.modeling.reading.stand_ins import depends_on_time
from pyomo_rc.modeling.reading.tracks import Tracks

BOUNDS_SUFFIX = "_bounds"
"""The inequalities of a variable `x` are the constraint `x_bounds`."""

_Pair = tuple[Any, Any]
"""(lower, upper), each None, a number or a Pyomo expression."""


def move_bounds(tracks: Tracks, setting_ids: set[int]) -> bool:
    """Replace all moving bounds in the model, and return whether there were any.

    `setting_ids` has the ids of the members of all inputs and parameters.
    """
    time_indexed = {id(timed.component): timed for timed in tracks.time_indexed}
    moved = False
    for variable in list(tracks.model.component_objects(pyo.Var, active=True)):
        if variable.is_reference() or not len(variable) or not _has_bounds(variable):
            continue
        if timed := time_indexed.get(id(variable)):
            moved |= _move_timed(variable, tracks.times[timed.phase], timed.position, setting_ids)
        elif tracks.track_of(next(iter(variable.values()))).phase is None:
            moved |= _move_untimed(variable, setting_ids)
    return moved


def _stated_bounds(member: Any) -> _Pair:
    """Return the bounds as they were given: not evaluated, and without those of the domain."""
    return member._lb, member._ub  # noqa: SLF001


def _has_bounds(variable: Any) -> bool:
    if variable._rule_bounds is not None:  # noqa: SLF001
        return True
    return any(side is not None for member in variable.values() for side in _stated_bounds(member))


def _uses_settings(pair: _Pair, setting_ids: set[int]) -> bool:
    expressions = [side for side in pair if side is not None and type(side) not in (int, float)]
    return any(id(leaf) in setting_ids for side in expressions for leaf in settables_in(side))


def _evaluated(pair: _Pair) -> tuple[float | None, ...]:
    """Return the present values of bounds, with None for an infinite one."""
    values = (None if side is None else pyo.value(side) for side in pair)
    return tuple(None if value in (None, math.inf, -math.inf) else value for value in values)


def _as_relation(pair: _Pair, member: Any) -> Any:
    """Return the constraint that keeps a member between these bounds."""
    lower, upper = (
        None if value is None else side for side, value in zip(pair, _evaluated(pair), strict=True)
    )
    if lower is None and upper is None:
        return pyo.Constraint.Skip
    if lower is None:
        return member <= upper
    if isinstance(lower, int | float) and isinstance(upper, int | float) and lower == upper:
        return member == lower
    return member >= lower if upper is None else pyo.inequality(lower, member, upper)


def _move_untimed(variable: Any, setting_ids: set[int]) -> bool:
    pairs = {index: _stated_bounds(member) for index, member in variable.items()}
    moving = {index: pair for index, pair in pairs.items() if _uses_settings(pair, setting_ids)}
    if moving:
        constraints = pyo.ConstraintList()
        variable.parent_block().add_component(variable.local_name + BOUNDS_SUFFIX, constraints)
        for index, pair in moving.items():
            variable[index].bounds = None, None
            constraints.add(_as_relation(pair, variable[index]))
    return bool(moving)


def _move_timed(variable: Any, time_set: Any, position: int, setting_ids: set[int]) -> bool:
    """Move the bounds of a time-indexed variable. They may come from a rule, or be set by hand."""
    block = variable.parent_block()
    bounds_rule = variable._rule_bounds  # noqa: SLF001
    stored: dict[rules.Rest, dict[float, _Pair]] = {}
    for index, member in variable.items():
        by_time = stored.setdefault(rules.without_time(index, position), {})
        by_time[rules.time_in(index, position)] = _stated_bounds(member)

    def by_rule(rest: rules.Rest, time: object) -> _Pair:
        if bounds_rule is None or bounds_rule.contains_indices():
            return None, None
        return bounds_rule(block, rules.with_time(rest, position, time))

    set_everywhere: dict[rules.Rest, _Pair] = {}
    set_at_points: dict[rules.Rest, dict[float, _Pair]] = {}
    moving: set[rules.Rest] = set()
    for rest, by_time in stored.items():
        edits = {
            time: pair
            for time, pair in by_time.items()
            if _evaluated(pair) != _evaluated(by_rule(rest, time))
        }
        is_uniform = len({_evaluated(pair) for pair in by_time.values()}) == 1
        at_end = by_time[time_set.last()] if is_uniform else (None, None)
        if edits and is_uniform:
            set_everywhere[rest] = at_end
            varies = False
        else:
            set_at_points[rest] = edits
            is_function = bounds_rule is not None and not bounds_rule.constant()
            varies = bool(edits) or not is_uniform
            varies |= is_function and depends_on_time(functools.partial(by_rule, rest), time_set)
        if varies or _uses_settings(at_end, setting_ids):
            moving.add(rest)
    if not moving:
        return False

    # These are stored on the variable, so that a copy of the model gets copies of them.
    variable._given_bounds = bounds_rule, set_everywhere, set_at_points  # noqa: SLF001
    constraint = pyo.Constraint(variable.index_set(), rule=_limit_rule(variable, position, moving))
    block.add_component(variable.local_name + BOUNDS_SUFFIX, constraint)
    variable._rule_bounds = None  # noqa: SLF001
    for index, member in variable.items():
        if rules.without_time(index, position) in moving:
            member.bounds = None, None
    return True


def _limit_rule(variable: Any, position: int, moving: set[rules.Rest]) -> Any:
    """Make the rule that states a variable's `moving` bounds at any time."""

    def rule(_: Any, *index: Any) -> Any:
        rest, time = rules.without_time(index, position), index[position]
        if rest not in moving:
            return pyo.Constraint.Skip
        bounds_rule, set_everywhere, set_at_points = variable._given_bounds  # noqa: SLF001
        pair = set_everywhere.get(rest)
        if pair is None and set_at_points[rest]:  # a needless lookup would count as a use of time
            pair = set_at_points[rest].get(time)
        if pair is None and bounds_rule is not None and not bounds_rule.contains_indices():
            pair = bounds_rule(variable.parent_block(), rules.with_time(rest, position, time))
        return _as_relation(pair or (None, None), variable[index])

    return rule
