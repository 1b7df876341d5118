"""Give the variables, derivatives and settings of one phase their symbols.

A variable gets its symbol when an equation first uses it, so what no equation uses is no unknown.
Fixed variables, and Params that are not declared as settings, become numbers.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Graph, Op, Term
from pyomo_rc.modeling.reading.known_values import follows_rule, is_fixed
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot
from pyomo_rc.modeling.reading.time_formulas import TimeSymbol
from pyomo_rc.modeling.reading.tracks import Key, Track, Tracks
from pyomo_rc.modeling.translator import Leaf, Translator

T = TypeVar("T", bound=Translator)

_SKIPPED_DURATION = 1e-8
"""A skipped phase is solved over this fraction of its first guess, as its rates divide by it."""


def state_of(tracks: Tracks, track: Track) -> Track | None:
    """Return the variable that `track` is the time derivative of, if it is one."""
    component = track.last.parent_component()
    if track.phase is None or not isinstance(component, DerivativeVar):
        return None
    if component.get_continuousset_list()[0] is not tracks.times[track.phase]:
        return None
    return tracks.track_of(component.get_state_var()[track.last.index()])


def constant_value(member: Any) -> float:
    """Return the value of a fixed variable or a Param, which must be finite."""
    value = pyo.value(member, exception=False)
    if value is None or not np.isfinite(value):
        raise ModelError(f"uses {member.name}, which has no finite value. Give it one.")
    return float(value)


class PhaseSymbols:
    """The graph of one phase, and what each leaf of a Pyomo expression stands for in it.

    Attributes:
        graph: Holds all terms of the phase.
        v: A symbol for each slot of the settings, and then the `free_durations`.
        free_durations: A symbol for the duration of each phase that ends by itself.
        time: The symbol for time in a list, if the rules are formulas in it; otherwise empty.
        variables: The symbol of each unknown that has been used so far.
        slopes: For each state, the symbol of its derivative by the fraction of the phase.
        has_step_functions: Whether `Expr_if`, `floor` or `ceil` has been met.
        ending: How this phase ends by itself, or None.
        duration: The duration of this phase, as a term in `v`.
        guess, longest: Its first guess, and its upper limit or infinity.
        may_be_skipped: Whether it depends on a free duration, and so may be 0.
        stretch: The duration, but never 0. A derivative in the model is a slope divided by this.
    """

    def __init__(self, snapshot: ModelSnapshot, phase: int) -> None:
        self._tracks = snapshot.tracks
        self._phase = phase
        slots = snapshot.settings.slots
        self.graph = Graph()
        self.v = self.graph.symbols(len(slots) + len(snapshot.endings))
        self.free_durations = self.v[len(slots) :]
        self.time = self.graph.symbols(1 if snapshot.timings[phase].has_formulas else 0)
        self.variables: dict[Key, int] = {}
        self.slopes: dict[Key, int] = {}
        self.has_step_functions = False
        self._settings: dict[Key, Term] = {s.track.key: self.v[k] for k, s in enumerate(slots)}
        self._derivatives: dict[Key, Term] = {}
        self._is_complete = False
        self.ending = next((item for item in snapshot.endings if item.phase == phase), None)
        self._read_durations(snapshot)

    def _read_durations(self, snapshot: ModelSnapshot) -> None:
        graph, ending = self.graph, self.ending
        declared = snapshot.durations[self._phase]

        def translate(duration: Any) -> Term:
            return self.translator(self._tracks, None).within("The duration", duration)

        self.guess = translate(declared if ending is None else ending.guess)
        self.longest: Term = np.inf
        if ending is not None and ending.longest is not None:
            self.longest = translate(ending.longest)
        # From here on, each placeholder stands for the actual duration, and no longer for a guess.
        for other, symbol in zip(snapshot.endings, self.free_durations, strict=True):
            key = self._tracks.track_of(other.placeholder).key
            self._settings[key] = graph.apply(Op.DIV, symbol, float(other.unit))
        if ending is None:
            self.duration = translate(declared)
        else:
            self.duration = self.free_durations[snapshot.endings.index(ending)]
        if self.variables:
            name = snapshot.names[self._phase]
            raise ModelError(f"The duration of phase {name} must be a parameter or an input.")
        self.may_be_skipped = bool(depends_on(graph, [self.duration], self.free_durations)[0])
        self.stretch = self.duration
        if self.may_be_skipped:
            shortest = _SKIPPED_DURATION * float(pyo.value(declared))
            self.stretch = graph.apply(Op.MAX, self.duration, shortest)

    def close(self) -> None:
        """Declare that all equations have been read. Any new variable after that is an error."""
        self._is_complete = True

    def translator(self, source: Tracks, time: float | None) -> Translator:
        """Make a translator for the expressions of `source` at one time point.

        `source` follows the model itself, or a discretized copy of it.
        """
        return self.translator_of_kind(Translator, source, time)

    def translator_of_kind(
        self,
        kind: Callable[[Graph, Leaf, Callable[[Term], bool]], T],
        source: Tracks,
        time: float | None,
    ) -> T:
        """As `translator`, for a subclass."""
        return kind(self.graph, lambda member: self._leaf(source, time, member), self._can_change)

    def _can_change(self, argument: Term) -> bool:
        """The translator asks this about the argument of each step function."""
        self.has_step_functions = True
        return not isinstance(argument, float)

    def _leaf(self, source: Tracks, time: float | None, member: Any) -> Term:
        if isinstance(member, TimeSymbol):
            return self.time[0]
        if id(member) not in source.locations:
            if not member.is_potentially_variable():
                return float(pyo.value(member))
            raise ModelError(
                f"uses {member.name}, which is not part of the model. In a rule, reach the model "
                "through the rule's first argument."
            )
        track, member_time = source.locations[id(member)]
        if track.kind is pyo.Param and track.key not in self._settings:
            return constant_value(member)
        if track.phase is not None and (track.phase != self._phase or member_time != time):
            raise ModelError(
                f"uses {member.name}, from another time point or phase. Write changes in time with "
                "a DerivativeVar, and links between phases with Phase(carry=). A carry may use "
                "only its own phase's last time point."
            )
        if track.key in self._settings:
            return self._settings[track.key]
        original = self._original(track)
        state = state_of(source, track)
        if is_fixed(original):
            if state is not None:
                raise ModelError(f"uses {track.name}, a derivative that is fixed. Unfix it.")
            follows_rule(original)  # it raises if there are no values between the time points
            return constant_value(member)
        if not member.is_continuous():
            raise ModelError(f"uses the integer variable {track.name}. Fix it, or relax it.")
        if state is None:
            return self._symbol(self.variables, track)
        return self._derivative(track, state)

    def _original(self, track: Track) -> Track:
        """Return the same track in the model as the user fixed it, before any discretization."""
        return self._tracks.by_key.get(track.key, track)

    def _derivative(self, derivative: Track, state: Track) -> Term:
        if state.key in self._settings or is_fixed(self._original(state)):
            raise ModelError(
                f"uses {derivative.name}, the derivative of {state.name}, which is fixed or set "
                "from outside. Unfix it: a state needs no initial condition here."
            )
        if state.key not in self._derivatives:
            self._symbol(self.variables, state)  # an unknown, even if only its derivative is used
            slope = self._symbol(self.slopes, state)
            self._derivatives[state.key] = self.graph.apply(Op.DIV, slope, self.stretch)
        return self._derivatives[state.key]

    def _symbol(self, table: dict[Key, int], track: Track) -> int:
        if track.key not in table:
            if self._is_complete:
                raise ModelError(f"uses {track.name}, which no equation determines.")
            table[track.key] = self.graph.symbol()
        return table[track.key]
