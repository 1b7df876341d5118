"""Call each rule once more, to see what its expressions do not show.

Pyomo hands rules a plain number for time. A stand-in that works as an index, and raises on any
other use, finds the rules that depend on it. If none does, the equations at one time point stand
for all, and the model need not be discretized to compile it. The same call shows whether a member
was edited by hand, and whether the rule turns a variable or a declared parameter into a number.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pyomo_rc.modeling.reading import hand_edits, rules
from pyomo_rc.modeling.reading.equivalence import EqualPairs, is_same
from pyomo_rc.modeling.reading.stand_ins import (
    call_with_time_index,
    depends_on_time,
    values_hidden,
    watching,
)
from pyomo_rc.modeling.reading.tracks import TimeIndexed, Track, Tracks

KNOWN_INVARIANT = contextvars.ContextVar[frozenset[str]]("invariant rules", default=frozenset())
"""While a model is built again for another grid: the `RuleReport.invariant` of the first build.
Only the first, middle and last members of these components are then probed."""
_INSIDE = 0.37
"""A fraction of the phase at which a rule is unlikely to do anything special."""


@dataclass(frozen=True)
class TimedRule:
    """The rule of a component, where it depends on time.

    Attributes:
        component: The Pyomo component.
        position: The place of time in its index.
        indices: The indices, all at the last time point, for which the rule depends on time.
        reads_signal: Whether it reads the value of a given signal: a Param or a fixed variable that
            has a rule in time.
    """

    component: Any
    position: int
    indices: list[Any]
    reads_signal: bool


@dataclass
class RuleReport:
    """What `inspect_rules` has learned.

    Attributes:
        timed: For each phase, the rules that depend on time.
        baked_in: The parameters whose value a rule turns into a number, with that rule's name.
        invariant: The names of the components whose rules do neither, and build what they hold.
        warnings: Messages for the user.
    """

    timed: list[list[TimedRule]]
    baked_in: dict[Track, str] = field(default_factory=dict)
    invariant: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Probe:
    """What one component's rule did with a stand-in for time.

    Attributes:
        suspects: The indices for which it did not simply build what the model holds.
        parameters: The declared parameters whose values it computed with.
        values_read: By index, a member whose hidden value it tried to read.
    """

    suspects: list[Any]
    parameters: list[Track]
    values_read: dict[Any, Any]


def inspect_rules(tracks: Tracks, setting_tracks: set[Track]) -> RuleReport:
    """Probe the rules of all time-indexed components.

    `setting_tracks` are the inputs and parameters. Their values come from outside, so their own
    rules do not count.

    Raises:
        ModelError: If a member was edited or added by hand.
    """
    report = RuleReport([[] for _ in tracks.times])
    parameters = [track for track in setting_tracks if track.phase is None]
    variables, signals = _varying_members(tracks, setting_tracks)
    known_equal: EqualPairs = {}  # rules may share large subexpressions, such as a bed's fluxes
    with values_hidden([*variables, *signals]):
        probes = [
            _probe(tracks, timed, setting_tracks, parameters, known_equal)
            for timed in tracks.time_indexed
        ]
    signal_ids = set(map(id, signals))
    for (component, phase, position), probe in zip(tracks.time_indexed, probes, strict=True):
        time_set, name = tracks.times[phase], component.name
        if probe is None:
            hand_edits.check_same_at_all_times(tracks, component, position, time_set)
            continue
        if not (probe.suspects or probe.parameters):
            report.invariant.add(name)

        read = probe.values_read
        variables_read = [member for member in read.values() if id(member) not in signal_ids]
        if variables_read and component.ctype in rules.EQUATION_KINDS:
            variable = tracks.track_of(variables_read[0]).name
            report.warnings.append(
                f"The rule of {name} reads the value of {variable}, so that number is built in and "
                f"does not follow the solution. Use {variable} without value(); for a table, use "
                "pyomo.environ.Piecewise."
            )

        reading_signals = {index for index, member in read.items() if id(member) in signal_ids}
        timed_indices = [
            index
            for index in probe.suspects
            if index in reading_signals
            or depends_on_time(rules.caller(component, index, position), time_set)
        ]
        if timed_indices:
            rule = TimedRule(component, position, timed_indices, bool(reading_signals))
            report.timed[phase].append(rule)

        if probe.suspects or len(time_set) > 2:
            hand_edits.check_follows_rule(component, position, time_set)

        # A rule that failed on the stand-in may not have reached its use of a parameter.
        sample = probe.suspects[:: max(len(probe.suspects) // 3, 1)]
        baked_in = probe.parameters + [
            track
            for track in parameters
            if sample and _bakes_in(component, sample, position, time_set, track)
        ]
        report.baked_in |= dict.fromkeys(baked_in, name)
    return report


def _varying_members(tracks: Tracks, setting_tracks: set[Track]) -> tuple[list[Any], list[Any]]:
    """List the members at the last time point whose values do not hold for all times.

    Returns:
        Those of the unknowns and the time-indexed inputs, and those of the given signals.
    """
    variables, signals = [], []
    for track in tracks.by_key.values():
        is_setting = track in setting_tracks
        if track.kind not in rules.VALUE_KINDS or (is_setting and track.phase is None):
            continue
        member = track.last
        if is_setting or (track.kind is pyo.Var and not member.fixed):
            variables.append(member)
        elif track.phase is not None and rules.rule_of(member.parent_component()) is not None:
            signals.append(member)
    return variables, signals


def _probe(
    tracks: Tracks,
    timed: TimeIndexed,
    setting_tracks: set[Track],
    parameters: list[Track],
    known_equal: EqualPairs,
) -> _Probe | None:
    """Call a component's rule for its indices at the last time point. None if it has no rule."""
    component, phase, position = timed
    if rules.rule_of(component) is None:
        return None
    time_set = tracks.times[phase]
    last = time_set.last()
    indices = [
        index
        for index in component.index_set()
        if rules.time_in(index, position) == last
        and _rule_applies(tracks, component, index, setting_tracks)
    ]
    used: list[Track] = []
    with watching(parameters, used):
        is_invariant = functools.partial(_is_invariant, component, position, time_set, known_equal)
        sample = indices[:: max(len(indices) // 2, 1)] + indices[-1:]
        if component.name in KNOWN_INVARIANT.get() and all(map(is_invariant, sample)):
            suspects = []
        else:
            suspects = list(itertools.filterfalse(is_invariant, indices))
    values_read = {}
    for index in suspects:
        member = _hidden_value_read(rules.caller(component, index, position), time_set)
        if member is not None:
            values_read[index] = member
    return _Probe(suspects, used, values_read)


def _rule_applies(tracks: Tracks, component: Any, index: Any, setting_tracks: set[Track]) -> bool:
    """Whether the rule decides this member. For an unknown or an input it is a mere first guess."""
    if component.ctype not in rules.VALUE_KINDS:
        return True
    if component.ctype is pyo.Param and not component.mutable:
        return True
    if tracks.find(_existing_member(component, index)) in setting_tracks:
        return False
    return component.ctype is pyo.Param or component[index].fixed


def _existing_member(component: Any, index: Any) -> Any:
    """Return a member or None. Indexing would build a member that is missing."""
    return component._data.get(index)  # noqa: SLF001


def _is_invariant(
    component: Any, position: int, time_set: Any, known_equal: EqualPairs, index: Any
) -> bool:
    """Whether the rule does not depend on time for this index, and builds what the model holds."""
    uses_time, built = call_with_time_index(rules.caller(component, index, position), time_set)
    if uses_time or component.ctype not in rules.EQUATION_KINDS:
        return not uses_time
    member = _existing_member(component, index)
    return member is None or not member.active or is_same(member, built, known_equal)


def _hidden_value_read(rule: Callable[[object], Any], time_set: Any) -> Any:
    """Return the member whose hidden value a function of time tries to read, or None."""
    for fraction in (0.0, _INSIDE, 1.0):
        try:
            rule(rules.aliased_time(time_set, fraction))
        except AttributeError as error:
            if error.name == "_value":
                return error.obj
        except Exception:  # discretization reports a rule that fails, with its name
            continue
    return None


def _bakes_in(
    component: Any, indices: list[Any], position: int, time_set: Any, parameter: Track
) -> bool:
    """Whether the rule's expression itself, and not just its value, changes with a parameter."""
    used: list[Track] = []
    for index in indices:
        for fraction in (_INSIDE, 1.0):
            time = rules.aliased_time(time_set, fraction)
            with contextlib.suppress(Exception):
                nominal = rules.call(component, index, position, time)
                with watching([parameter], used):
                    perturbed = rules.call(component, index, position, time)
                if str(nominal) != str(perturbed):
                    used.append(parameter)
    return bool(used)
