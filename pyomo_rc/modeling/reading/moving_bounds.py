"""Turn bounds that depend on time, or on a parameter, into inequalities.

Everything that follows limits in time then serves them too. Constant bounds stay as they are.
"""

import functools
from typing import Any

import pyomo.environ as pyo

from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.leaves import parameters_in, variables_in
from pyomo_rc.modeling.reading.time_dependence import looks_at_time
from pyomo_rc.modeling.reading.tracks import Tracks

SUFFIX = "_bounds"


def move_bounds(tracks: Tracks, declared: set[int]) -> bool:
    """`declared` has the ids of the inputs and parameters. Tells whether any bound was moved."""
    timed = {id(c): (tracks.times[phase], position) for c, phase, position in tracks.timed}
    moved = False
    for variable in list(tracks.model.component_objects(pyo.Var, active=True)):
        if variable.is_reference() or not len(variable):
            continue
        if variable._rule_bounds is None and all(d._lb is d._ub is None for d in variable.values()):
            continue
        if id(variable) in timed:
            moved |= _move_timed(variable, *timed[id(variable)], declared)
        elif tracks.where[id(next(iter(variable.values())))][0].phase is None:
            moved |= _move_untimed(variable, declared)
    return moved


def _follows(pair: Any, declared: set[int]) -> bool:
    sides = [side for side in pair if side is not None and type(side) not in (int, float)]
    finders = parameters_in, variables_in
    return any(id(item) in declared for side in sides for find in finders for item in find(side))


def _numbers(pair: Any) -> tuple[Any, ...]:
    values = (None if side is None else pyo.value(side) for side in pair)
    return tuple(
        None if value in (None, float("inf"), -float("inf")) else value for value in values
    )


def _between(pair: Any, data: Any) -> Any:
    lower, upper = (None if n is None else s for s, n in zip(pair, _numbers(pair), strict=True))
    if lower is None and upper is None:
        return pyo.Constraint.Skip
    if lower is None:
        return data <= upper
    if isinstance(lower, int | float) and isinstance(upper, int | float) and lower == upper:
        return data == lower
    return data >= lower if upper is None else pyo.inequality(lower, data, upper)


def _move_untimed(variable: Any, declared: set[int]) -> bool:
    pairs = {index: (data._lb, data._ub) for index, data in variable.items()}
    pairs = {index: pair for index, pair in pairs.items() if _follows(pair, declared)}
    if pairs:
        rows = pyo.ConstraintList()
        variable.parent_block().add_component(variable.local_name + SUFFIX, rows)
        for index, pair in pairs.items():
            variable[index].bounds = None, None
            rows.add(_between(pair, variable[index]))
    return bool(pairs)


def _move_timed(variable: Any, time: Any, position: int, declared: set[int]) -> bool:
    block, source = variable.parent_block(), variable._rule_bounds
    stored: dict[tuple[Any, ...], dict[Any, Any]] = {}
    for index, data in variable.items():
        own = stored.setdefault(rules.without_time(index, position), {})
        own[rules.time_in(index, position)] = data._lb, data._ub

    def by_rule(rest: tuple[Any, ...], at: Any) -> Any:
        if source is None or source.contains_indices():
            return None, None
        return source(block, rules.with_time(rest, position, at))

    # For each other index: the bounds that were set at all points, or at single ones.
    everywhere, single, moving = {}, {}, set()
    for rest, pairs in stored.items():
        edited = {t: p for t, p in pairs.items() if _numbers(p) != _numbers(by_rule(rest, t))}
        if edited and len({_numbers(pair) for pair in pairs.values()}) == 1:
            everywhere[rest] = pairs[time.last()]
        else:
            single[rest] = edited
        is_rule = rest in single and source is not None and not source.constant()
        in_time = is_rule and looks_at_time(functools.partial(by_rule, rest), time)
        differ = len({_numbers(pair) for pair in pairs.values()}) > 1
        if single.get(rest) or in_time or differ or _follows(pairs[time.last()], declared):
            moving.add(rest)
    if not moving:
        return False
    # They ride on the variable, so that a copy of the model gets copies of them.
    variable._given_bounds = source, everywhere, single

    def rule(_: Any, *index: Any) -> Any:
        rest, at = rules.without_time(index, position), index[position]
        if rest not in moving:
            return pyo.Constraint.Skip
        own, common, edits = variable._given_bounds
        pair = common.get(rest) or (edits[rest].get(at) if edits[rest] else None)
        if pair is None and own is not None and not own.contains_indices():
            pair = own(variable.parent_block(), rules.with_time(rest, position, at))
        return _between(pair or (None, None), variable[index])

    block.add_component(
        variable.local_name + SUFFIX, pyo.Constraint(variable.index_set(), rule=rule)
    )
    variable._rule_bounds = None
    for index, data in variable.items():
        if rules.without_time(index, position) in moving:
            data.bounds = None, None
    return True
