"""The values of Params and fixed variables between the time points at which the model has them.

Such a quantity either follows its rule, or is a constant that was set after the model was built.
Discretization would always use the rule, so we must tell the two apart. Values that fit neither are
refused.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.initializer import Initializer

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.stand_ins import stored_value
from pyomo_rc.modeling.reading.tracks import Track, Tracks

HOW_TO_GIVE_A_SIGNAL = "Make it an Expression or Param with a rule in t, or an Input with blocks."
_PROBED_FRACTIONS = np.linspace(0.01, 0.99, 23)
"""Where a rule is sampled to see whether it varies between the time points."""
_COMPARED_DECIMALS = 12


def is_fixed(track: Track) -> bool:
    """Whether a variable is given at all times. Fixing only its first point sets a start value.

    Raises:
        ModelError: If it is fixed at some of the later points only.
    """
    fixed = [track.data[time].fixed for time in sorted(track.data, key=lambda time: time or 0)]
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


def _is_close(a: float | None, b: float | None) -> bool:
    """Whether two values, which may be unset, are equal up to rounding."""
    return a == b or (a is not None and b is not None and math.isclose(a, b, rel_tol=1e-14))


def _value_by_rule(member: Any, exception: bool = False) -> Any:
    """Return the value that the rule gives for a member. `exception` is that of `pyo.value`."""
    component = member.parent_component()
    return pyo.value(rules.rule_of(component)(component.parent_block(), member.index()), exception)


def _has_rule_in_time(track: Track) -> bool:
    if track.phase is None or track.in_timed_block:
        return False
    return rules.rule_of(track.last.parent_component()) is not None


def _matches_rule_after_start(track: Track) -> bool:
    """Whether a quantity has a rule in time that still gives its values after the first point."""
    if not _has_rule_in_time(track):
        return False
    later = (m for m in track.data.values() if m is not track.first or m is track.last)
    return all(_is_close(_value_by_rule(member), member.value) for member in later)


def follows_rule(track: Track) -> bool:
    """Whether a fixed variable takes its values from a function of time. If not, it is constant.

    Raises:
        ModelError: If it has no value, or has different values that its rule does not give.
    """
    values = {member.value for member in track.data.values() if member.fixed}
    if None in values:
        raise ModelError(f"{track.name} is fixed but has no value. Give it one.")
    if track.in_timed_block:  # a block's rule builds each point
        return len(values) > 1
    if len(values) == 1:
        # Set to one value after building, it is constant even if the rule agrees at the last point.
        if not _has_rule_in_time(track):
            return False
        if not _is_close(_value_by_rule(track.first, exception=True), track.first.value):
            return False
        if _was_assigned(track):
            return False
    if _matches_rule_after_start(track):
        return True
    if len(values) > 1:
        raise ModelError(
            f"{track.name} is fixed to different values in time, so it has no value between them. "
            + HOW_TO_GIVE_A_SIGNAL
        )
    return False


def _was_assigned(track: Track) -> bool | None:
    """Whether one value was set after building, although the rule may give it too at each point.

    Setting all points leaves one and the same object at each, whereas a rule that computes makes a
    new number on each call. Python shares its small integers, however, so for those the answer is
    unknown: None.
    """
    stored = stored_value(track.last)
    if any(stored_value(member) is not stored for member in track.data.values()):
        return False
    for member in track.data.values():
        once, again = _value_by_rule(member), _value_by_rule(member)
        if type(once) is not type(stored) or once is not again:
            return True
    return None if isinstance(stored, int) else False


def is_as_built(track: Track) -> bool:
    """Whether a fixed variable or a mutable Param has just the values that its rule gave it."""
    return (
        _matches_rule_after_start(track)
        and _is_close(_value_by_rule(track.first), track.first.value)
        and not _was_assigned(track)
    )


def _varies_only_between_points(rule: Callable[[float], Any], time_set: Any) -> bool:
    """Whether a function of time has one value at all points of the set, but others in between.

    Stored values that are all equal then say nothing about whether they came from the rule.
    """
    try:
        at_points = {round(pyo.value(rule(time)), _COMPARED_DECIMALS) for time in time_set}
        between = {
            round(pyo.value(rule(rules.time_at(time_set, fraction))), _COMPARED_DECIMALS)
            for fraction in _PROBED_FRACTIONS
        }
    except (TypeError, ValueError, KeyError):
        return False
    return len(at_points) == 1 and len(between | at_points) > 1


def ambiguous_signals(tracks: Tracks, setting_tracks: set[Track]) -> list[str]:
    """List warnings of signals that may follow their rule, or may have been set to a constant."""
    warnings = []
    for component, phase, position in tracks.time_indexed:
        if component.ctype not in rules.VALUE_KINDS or rules.rule_of(component) is None:
            continue
        existing_members = component._data.values()  # noqa: SLF001
        for track in dict.fromkeys(map(tracks.find, existing_members)):
            if track is None or track in setting_tracks or not getattr(track.last, "fixed", True):
                continue
            rule = rules.caller(component, track.last.index(), position)
            is_undecided = _was_assigned(track) is None and is_as_built(track)
            if is_undecided and _varies_only_between_points(rule, tracks.times[phase]):
                warnings.append(
                    f"{track.name} follows its rule, but is {track.last.value} at every point of "
                    "its time set. If you set it to that constant after building, set "
                    f"{float(track.last.value)} instead. Otherwise let the rule give floats."
                )
    return warnings


def assigned_members(tracks: Tracks, param: Any, position: int) -> set[rules.Rest]:
    """Return the indices, without time, at which a Param is known to be set to a constant."""
    if not param.mutable or rules.rule_of(param) is None:
        return set()
    param_tracks = dict.fromkeys(tracks.track_of(member) for member in param.values())
    return {
        rules.without_time(track.last.index(), position)
        for track in param_tracks
        if _was_assigned(track)
    }


def extend_param(param: Any, position: int, time_set: Any, assigned: set[rules.Rest]) -> None:
    """Make the values that Pyomo gives a Param at new time points agree with those that it has.

    Where the Param was set to a constant, its rule is replaced by one that gives the constant.
    `assigned` comes from `assigned_members`.

    Raises:
        ModelError: If its values are neither those of its rule nor a constant.
    """
    initializer, default = param._rule, param._default  # noqa: SLF001
    is_listed = initializer is not None and initializer.contains_indices()
    # Between the times that a dict lists, Pyomo falls back on the default.
    source = default if initializer is None or is_listed else initializer
    block = param.parent_block()
    stored: dict[rules.Rest, dict[float, float | None]] = {}
    for index, item in param.sparse_items():
        by_time = stored.setdefault(rules.without_time(index, position), {})
        by_time[rules.time_in(index, position)] = pyo.value(item, False)

    constants = {}
    for rest, by_time in stored.items():

        def from_source(time: float, rest: rules.Rest = rest) -> Any:
            return None if source is None else source(block, rules.with_time(rest, position, time))

        edited_times = {
            time
            for time, value in by_time.items()
            if not _is_close(pyo.value(from_source(time), False), value)
        }
        if rest in assigned and not edited_times:
            constants[rest] = by_time[time_set.last()]
        if not edited_times or set(by_time.values()) == {None}:
            continue
        is_constant = len(by_time) == len(time_set) and len(set(by_time.values())) == 1
        if is_constant and len(time_set) <= 2:
            # Two ends alone are weak evidence against a rule or default that differs between them.
            is_constant = not (
                _varies_only_between_points(from_source, time_set)
                or (is_listed and source is not None)
            )
        if is_constant:
            constants[rest] = by_time[time_set.last()]
        elif source is None or edited_times != {time_set.first()}:
            raise ModelError(
                f"Param {param.name} is given at some times only, or no longer by its rule, and "
                f"has no value between them. {HOW_TO_GIVE_A_SIGNAL}"
            )
    if constants:
        _override_rule(param, position, source, constants)


def _override_rule(
    param: Any, position: int, source: Any, constants: dict[rules.Rest, float | None]
) -> None:
    """Give a Param a rule that returns the `constants`, and asks `source` for other indices."""

    def rule(_: Any, *index: Any) -> Any:
        rest = rules.without_time(index, position)
        if rest in constants:
            return constants[rest]
        return source(param.parent_block(), index if len(index) > 1 else index[0])

    # The old rule stays on the Param, so that a copy of the model rebinds it.
    param._given_values = source  # noqa: SLF001
    param._rule = Initializer(rule)  # noqa: SLF001


def block_values(track: Track, time_set: Any, blocks: int) -> Sequence[Any]:
    """Return an input's value in each of its blocks; None where the model has none.

    A rule is evaluated in the middle of each block. Without one, the value at a time point holds
    for the stretch before it.
    """
    edges = np.linspace(time_set.first(), time_set.last(), blocks + 1)
    middles = ((edges[:-1] + edges[1:]) / 2).tolist()
    values = {time: pyo.value(member, False) for time, member in sorted(track.data.items())}
    known = {time: value for time, value in values.items() if value is not None}
    if len(known) == len(track.data) and _input_follows_rule(track):
        component, index = track.last.parent_component(), track.last.index()
        sets = [subset for subset in component.index_set().subsets() for _ in range(subset.dimen)]
        position = next(k for k, subset in enumerate(sets) if subset is time_set)
        return [pyo.value(rules.call(component, index, position, middle)) for middle in middles]
    last = next(reversed(known.values()), None)
    return [
        next((value for time, value in known.items() if time >= middle), last) for middle in middles
    ]


def _input_follows_rule(track: Track) -> bool:
    """Whether an input has its rule's values, apart perhaps from a separate start value."""
    if not _matches_rule_after_start(track):
        return False
    first, last = track.first, track.last
    starts_by_rule = _is_close(_value_by_rule(first, exception=True), first.value)
    return starts_by_rule or not _is_close(first.value, last.value)
