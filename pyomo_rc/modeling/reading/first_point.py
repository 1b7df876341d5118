"""What the model says at a phase's first time point: initial conditions, and limits there.

Radau elements need only the states from that point. The equations that Pyomo has there, with its
fixed values, may determine some of them: those are the initial conditions, whatever their form.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.compiling.decomposition import ancestors, matching_in_order
from pyomo_rc.modeling.reading.checks import active_equations
from pyomo_rc.modeling.reading.idaes_guesses import inlet_values, is_default
from pyomo_rc.modeling.reading.leaves import variables_in, variables_of_each
from pyomo_rc.modeling.reading.tracks import Track, Tracks


@dataclass
class FirstPoint:
    """The active constraints there, by track.

    Attributes:
        equations: All equalities.
        limits: Inequalities that are not merely the first member of a limit at all times.
        repeated: Those that are.
    """

    equations: dict[Track, Any] = field(default_factory=dict)
    limits: dict[Track, Any] = field(default_factory=dict)
    repeated: dict[Track, Any] = field(default_factory=dict)


def _timed_in(tracks: Tracks, data: Any) -> list[tuple[Track, Any]]:
    places = (tracks.where.get(id(variable)) for variable in variables_in(data.expr))
    return [place for place in places if place and place[0].phase is not None]


def collect(tracks: Tracks) -> list[FirstPoint]:
    """By phase. A constraint on a first point without a time index is taken out of the rest."""
    found = [FirstPoint() for _ in tracks.times]
    for track in (t for t in tracks.by_key.values() if t.kind is pyo.Constraint):
        at = None if track.phase is None else tracks.times[track.phase].first()
        if at not in track.data or at in track.inactive:
            continue
        data, phase = track.data[at], track.phase
        if phase is None:
            if not (timed := _timed_in(tracks, data)):
                continue
            phase = timed[0][0].phase or 0
            _refuse_links(tracks, track, phase, timed)
            track.inactive.add(None)
            if data.equality:
                data.deactivate()
        later = [d for t, d in track.data.items() if t != at and t not in track.inactive]
        if data.equality:
            found[phase].equations[track] = data
        elif later and _used(tracks, data) == _used(tracks, later[-1]):
            found[phase].repeated[track] = data
        else:
            found[phase].limits[track] = data
    return found


def _used(tracks: Tracks, data: Any) -> set[Track]:
    return {track for track, _ in _timed_in(tracks, data)}


def _refuse_links(tracks: Tracks, track: Track, phase: int, timed: list[tuple[Track, Any]]) -> None:
    first = tracks.times[phase].first()
    if late := [t.at(time).name for t, time in timed if (t.phase, time) != (phase, first)]:
        where = "is not indexed by time" if track.phase is None else "is at the first time point"
        raise ModelError(
            f"{track.name} uses {listing(late)} but {where}. Index it by the time set, and use one "
            "time in each member. State a periodic link with Phase(carry=), and a design limit in "
            "optimize_css."
        )


@dataclass(frozen=True)
class Conditions:
    """The equations at the first point that say something about the states.

    Attributes:
        rows, unknowns: Constraints, and the variables in them that are not fixed.
        partners: The unknown that each row is solved for; -1 for a row that must merely hold.
        needed: The rows that the states depend on, or that must merely hold.
        solved: The states that rows are solved for.
        fixed: The fixed variables at that point alone which bear on the states.
        idle: Those that bear on nothing.
        guesses: See `inlet_values`.
    """

    rows: list[Any]
    unknowns: list[Any]
    pattern: sparse.csr_array
    partners: np.ndarray
    needed: np.ndarray
    solved: list[Track]
    fixed: list[Any]
    idle: list[Any]
    guesses: dict[int, float]


def _is_rate(data: Any) -> bool:
    return isinstance(data.parent_component(), DerivativeVar)


def find_conditions(
    tracks: Tracks, phase: int, point: FirstPoint, states: list[Track], outside: set[Track]
) -> Conditions:
    first, columns = tracks.times[phase].first(), dict[int, int]()
    unknowns, entries, constants = list[Any](), [], list[set[int]]()
    rows = point.equations | {track: track.last for track in active_equations(tracks, None, None)}
    variables = variables_of_each(data.expr for data in rows.values())
    for row, track in enumerate(rows):
        constants.append(set())
        for variable in variables[row]:
            own, time = tracks.where.get(id(variable), (None, None))
            if own is not None and own.phase is not None and (own.phase, time) != (phase, first):
                _refuse_links(tracks, track, phase, [(own, time)])
            if variable.fixed or own in outside:
                constants[-1].add(id(variable))
                continue
            if id(variable) not in columns:
                columns[id(variable)] = len(unknowns)
                unknowns.append(variable)
            entries.append((row, columns[id(variable)]))
    shape = len(rows), len(unknowns)
    pattern = sparse.csr_array((np.ones(len(entries)), np.reshape(entries, (-1, 2)).T), shape=shape)
    of_states = {columns[id(s.first)]: s for s in states if id(s.first) in columns}
    # The equations are solved for the other variables first, so that a state keeps its value. But a
    # holdup that still has its default gives way to the properties of an inlet, and a state whose
    # derivative is fixed to the other states. Of tied states, one without a value gives way first,
    # and then one that is 0.
    guesses = inlet_values(tracks, phase, outside)
    ranks = np.array([2 * (id(data) in guesses) for data in unknowns], int)
    rates = (t.first for t in tracks.of_kind(pyo.Var, phase) if first in t.data and t.first.fixed)
    resting = {id(d.parent_component().get_state_var()[d.index()]) for d in rates if _is_rate(d)}
    for column in of_states:
        own = unknowns[column]
        by_value = 4 if own.value is None else 5 if own.value == 0 else 6
        ranks[column] = 1 if guesses and is_default(own) else 3 if id(own) in resting else by_value
    partners = matching_in_order(pattern, ranks)
    decisive = np.flatnonzero(np.isin(partners, [-1, *of_states]))
    needed = ancestors(pattern, partners, decisive)
    lone = [
        t.first
        for t in tracks.of_kind(pyo.Var, phase)
        if first in t.data and t.first.fixed and not t.last.fixed and t not in outside
    ]
    used = set().union(*(constants[k] for k in needed), (id(state.first) for state in states))
    return Conditions(
        list(rows.values()),
        unknowns,
        pattern,
        partners,
        needed,
        [of_states[k] for k in partners[decisive] if k >= 0],
        [data for data in lone if id(data) in used],
        [data for data in lone if id(data) not in used],
        guesses,
    )
