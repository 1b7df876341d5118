"""Find a phase's initial conditions, and translate them.

Radau elements need only the states from the first time point. The equations that Pyomo has there,
with its fixed values, may determine some of them: those are the initial conditions, whatever their
form. A matching of equations to unknowns finds them. `dynamics/initial.py` solves them.
"""

import enum
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.compiling.decomposition import ancestors, ranked_matching
from pyomo_rc.modeling.compiling.symbols import constant_value
from pyomo_rc.modeling.reading.checks import active_equations
from pyomo_rc.modeling.reading.first_point import FirstPoint, check_at_first_point
from pyomo_rc.modeling.reading.idaes_guesses import has_default_value, inlet_values
from pyomo_rc.modeling.reading.leaves import variables_in, variables_of_each
from pyomo_rc.modeling.reading.settings import Settings
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.modeling.translator import Translator


class _Rank(enum.IntEnum):
    """The order in which variables are solved for.

    The higher its rank, the more likely a variable is to keep its initial value.
    """

    ALGEBRAIC = 0
    STATE_WITH_IDAES_DEFAULT = 1
    GUESSED_FROM_INLET = 2
    STATE_WITH_FIXED_DERIVATIVE = 3
    STATE_WITHOUT_VALUE = 4
    STATE_AT_ZERO = 5
    STATE_WITH_VALUE = 6


@dataclass(frozen=True)
class Conditions:
    """The equations at the first time point, and what they say about the states.

    Attributes:
        rows, unknowns: Pyomo's constraints, and the variables in them that are not fixed.
        pattern: (rows, unknowns). Their incidence matrix.
        matched: (rows,). The unknown that each row is solved for; -1 if it must merely hold.
        needed: The rows that the states depend on, or that must merely hold.
        solved: The states that rows are solved for.
        fixed: The variables that are fixed at this point alone, and bear on the states.
        idle: Those that are fixed at this point alone, and bear on nothing.
        guesses: See `inlet_values`.
    """

    rows: list[Any]
    unknowns: list[Any]
    pattern: sparse.csr_array
    matched: np.ndarray
    needed: np.ndarray
    solved: list[Track]
    fixed: list[Any]
    idle: list[Any]
    guesses: dict[int, float]


def find_conditions(
    tracks: Tracks, phase: int, point: FirstPoint, states: list[Track], setting_tracks: set[Track]
) -> Conditions:
    """Match the equations at a phase's first point to unknowns, and to states only if need be."""
    first = tracks.times[phase].first()
    rows = point.equations | {track: track.last for track in active_equations(tracks, None, None)}
    unknowns: list[Any] = []
    column_of: dict[int, int] = {}  # by the id of an unknown
    nonzeros: list[tuple[int, int]] = []
    constants: list[set[int]] = [set() for _ in rows]  # the ids of the other variables in each row
    variables = variables_of_each(constraint.expr for constraint in rows.values())
    for row, constraint in enumerate(rows):
        for variable in variables[row]:
            track, time = tracks.locations.get(id(variable), (None, None))
            if track and track.phase is not None and (track.phase, time) != (phase, first):
                check_at_first_point(tracks, constraint, phase, [(track, time)])
            if variable.fixed or track in setting_tracks:
                constants[row].add(id(variable))
                continue
            if id(variable) not in column_of:
                column_of[id(variable)] = len(unknowns)
                unknowns.append(variable)
            nonzeros.append((row, column_of[id(variable)]))
    coordinates = np.reshape(nonzeros, (-1, 2)).T
    shape = len(rows), len(unknowns)
    pattern = sparse.csr_array((np.ones(len(nonzeros)), coordinates), shape=shape)

    state_at = {column_of[id(s.first)]: s for s in states if id(s.first) in column_of}
    fixed_tracks = [
        track
        for track in tracks.of_kind(pyo.Var, phase)
        if first in track.data and track.first.fixed
    ]
    guesses = inlet_values(tracks, phase, setting_tracks)
    matched = ranked_matching(pattern, _ranks(unknowns, list(state_at), fixed_tracks, guesses))
    deciding_rows = np.flatnonzero(np.isin(matched, [-1, *state_at]))
    needed = ancestors(pattern, matched, deciding_rows)

    fixed_at_start_only = [
        track.first
        for track in fixed_tracks
        if not track.last.fixed and track not in setting_tracks
    ]
    relevant = {id(state.first) for state in states}.union(*(constants[row] for row in needed))
    return Conditions(
        rows=list(rows.values()),
        unknowns=unknowns,
        pattern=pattern,
        matched=matched,
        needed=needed,
        solved=[state_at[column] for column in matched[deciding_rows] if column >= 0],
        fixed=[member for member in fixed_at_start_only if id(member) in relevant],
        idle=[member for member in fixed_at_start_only if id(member) not in relevant],
        guesses=guesses,
    )


def _ranks(
    unknowns: list[Any],
    state_columns: list[int],
    fixed_tracks: list[Track],
    guesses: dict[int, float],
) -> np.ndarray:
    """Return the `_Rank` of each unknown. `fixed_tracks` are fixed at the first point."""
    with_fixed_derivative = set()
    for track in fixed_tracks:
        component = track.first.parent_component()
        if isinstance(component, DerivativeVar):
            with_fixed_derivative.add(id(component.get_state_var()[track.first.index()]))

    def rank_of_state(state: Any) -> _Rank:
        if guesses and has_default_value(state):
            return _Rank.STATE_WITH_IDAES_DEFAULT
        if id(state) in with_fixed_derivative:
            return _Rank.STATE_WITH_FIXED_DERIVATIVE
        if state.value is None:
            return _Rank.STATE_WITHOUT_VALUE
        return _Rank.STATE_AT_ZERO if state.value == 0 else _Rank.STATE_WITH_VALUE

    is_guessed = np.array([id(variable) in guesses for variable in unknowns], bool)
    ranks = np.where(is_guessed, int(_Rank.GUESSED_FROM_INLET), int(_Rank.ALGEBRAIC))
    for column in state_columns:
        ranks[column] = rank_of_state(unknowns[column])
    return ranks


class InitialConditions:
    """The `conditions` in the symbols of their phase: residual(unknowns, v) = 0.

    Attributes:
        conditions: The equations and their structure.
        unknowns: A symbol for each of their unknowns.
    """

    def __init__(
        self, tracks: Tracks, settings: Settings, graph: Graph, v: list[int], conditions: Conditions
    ) -> None:
        self._tracks = tracks
        self._settings = settings
        self._graph = graph
        self._v = v
        self.conditions = conditions
        self.unknowns = graph.symbols(len(conditions.unknowns))

    @property
    def names(self) -> list[str]:
        """What sets the states, in the user's terms: fixed values, and equations for the start."""
        conditions = self.conditions
        values = [
            f"{member.name} = {member.value:g}"
            for member in conditions.fixed
            if member.value is not None
        ]
        rows = (conditions.rows[k] for k in conditions.needed)
        return values + [row.name for row in rows if not self._holds_at_all_times(row)]

    def _holds_at_all_times(self, row: Any) -> bool:
        """Whether an equation of the first point has the same variables at the last."""
        track = self._tracks.track_of(row)
        if row is track.last:
            return not track.inactive and track.phase is None
        at_first, at_last = (
            set(map(self._tracks.find, variables_in(member.expr))) - {None}
            for member in (row, track.last)
        )
        return at_first == at_last

    @functools.cached_property
    def residual(self) -> list[Term]:
        """A term for each row. Most models never need them, so they are translated on demand."""
        symbols = dict(zip(map(id, self.conditions.unknowns), self.unknowns, strict=True))
        for k, slot in enumerate(self._settings.slots):
            member = slot.track.first
            # An input that is fixed to another value at the first point steps right after it.
            is_fixed_apart = getattr(member, "fixed", False) and member is not slot.track.last
            if not (is_fixed_apart and slot.steps_at_start):
                symbols[id(member)] = self._v[k]

        def leaf(member: Any) -> Term:
            return symbols[id(member)] if id(member) in symbols else constant_value(member)

        translate = Translator(self._graph, leaf, lambda _: False)
        return [translate.residual(row.name, row) for row in self.conditions.rows]
