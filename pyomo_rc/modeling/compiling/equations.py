"""The equations of one phase in symbols: residual(slope, w, v, given) = 0.

`w` holds the states, then the algebraic variables; `v` one value for each slot of the settings,
then the duration of each phase that ends by itself; `slope` the derivatives of the states by the
fraction of the phase. Numbers that differ from one time point to the next are the symbols `given`.
Where the equations themselves differ, one of those says which form holds. If the rules are formulas
in time, the last is time itself. Symbols and terms belong to the phase's `graph`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyomo_rc.cache import Cache
from pyomo_rc.errors import ModelError, listing
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Graph, Op, Term
from pyomo_rc.modeling.compiling.fractional_powers import Roots
from pyomo_rc.modeling.compiling.inequalities import Limits, active_member, inequalities, sides_of
from pyomo_rc.modeling.compiling.initial_conditions import Start
from pyomo_rc.modeling.compiling.structure import (
    eliminable,
    find_ties,
    oscillating_state,
    without_slopes,
)
from pyomo_rc.modeling.compiling.symbolic import Recorder, Translator, by_form
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.names import families
from pyomo_rc.modeling.reading import checks
from pyomo_rc.modeling.reading.first_point import FirstPoint, find_conditions
from pyomo_rc.modeling.reading.known_values import follows_rule, is_fixed
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot
from pyomo_rc.modeling.reading.time_formulas import Clock, in_formulas
from pyomo_rc.modeling.reading.tracks import Key, Track, Tracks

_INSTANT = 1e-8
"""A phase that is skipped is solved over this share of its first guess: 0 would divide its
rates."""


def state_of(tracks: Tracks, track: Track) -> Track | None:
    """The variable that `track` is the time derivative of, if it is one."""
    component = track.last.parent_component()
    if track.phase is None or not isinstance(component, DerivativeVar):
        return None
    if component.get_continuousset_list()[0] is not tracks.times[track.phase]:
        return None
    return tracks.where[id(component.get_state_var()[track.last.index()])][0]


def _bounds(track: Track) -> tuple[float, float]:
    """The widest over the time points after the first."""
    points = [data for data in track.data.values() if data is not track.first] or [track.last]
    lower, upper = zip(*(data.bounds for data in points), strict=True)
    return -np.inf if None in lower else min(lower), np.inf if None in upper else max(upper)


class Equations:
    """Reads one phase from `source`: the model itself, or its discretized copy if time matters."""

    def __init__(
        self, declared: ModelSnapshot, source: Tracks, phase: int, signals: Sequence[Track]
    ) -> None:
        tracks, settings, timing = declared.tracks, declared.settings, declared.timings[phase]
        by_rule = bool(timing.rules) and not timing.is_smooth
        self.name = declared.names[phase]
        self.phase, self.signals = phase, list(signals)
        self._tracks, self._settings = tracks, settings
        self.graph = Graph()
        self.v = self.graph.symbols(len(settings.slots) + len(declared.endings))
        self.found = self.v[len(settings.slots) :]
        """The durations that are found while the cycle is solved."""
        self.ending = next((own for own in declared.endings if own.phase == phase), None)
        self._outside: dict[Key, Term] = {
            slot.track.key: self.v[k] for k, slot in enumerate(settings.slots)
        }
        self._symbols: dict[Key, int] = {}
        self._slopes: dict[Key, int] = {}
        self._rates: dict[Key, Term] = {}
        self._closed = self.has_branches = False
        self.has_blocks = any(c.ctype is pyo.Block and k == phase for c, k, _ in tracks.timed)
        """Whether it has blocks that are indexed by time, as the state blocks of IDAES are."""
        self._formulas = timing.rules if timing.is_smooth else ()
        self._clock = self.graph.symbols(timing.is_smooth)
        self._read_durations(declared)
        time = source.times[phase]
        times = [time.last()] if source is tracks else list(time)[1:]
        self._sides = inequalities(source, phase, times)
        self.given: list[int] = []
        self._given_values = np.empty((1, 0))
        if len(times) == 1 and not by_rule:
            translate = self.translator(source, times[0])
            self.equations, *results = self._read_point(translate, source, times[0])
        else:
            results = self._read_points(source, times)
        self.residual, self.sampled, self._margins, self._divisors = results
        self.varies = by_rule or bool(self.given)
        """Whether these equations hold on one mesh only."""
        self.given += self._clock
        self.cache = Cache()
        """What later layers compile from these equations, for any mesh."""
        self._order_unknowns(source)
        self.index_2_constraints = find_ties(self, len(settings.inputs.sizes))
        self._eliminate()
        self.bounds = np.array([_bounds(track) for track in self.unknowns], float).T
        self._find_singularities()
        profiles = families([track.name for track in self.unknowns]).values()
        self.on_grids = [k for own, at in profiles if tuple(at) in declared.grids for k in own]
        """The unknowns on our axial grids."""
        self._read_start()
        self.levels = self._read_levels()
        """The phase ends when one of these rises to 0. That of a longest duration comes last."""
        point = declared.first_points[phase]
        self.limits = self._read_limits(point)
        outside = {slot.track for slot in settings.slots}
        conditions = find_conditions(tracks, phase, point, self.states, outside)
        self.start = Start(tracks, settings, self.graph, self.v, conditions)

    def _read_durations(self, declared: ModelSnapshot) -> None:
        """Set the `duration`, the `stretch` that divides the slopes, and the `guess` and `longest`.

        From here on, the holder of a duration that is found stands for that, not for its guess.
        """
        graph, ending, own = self.graph, self.ending, declared.durations[self.phase]

        def read(duration: Any) -> Term:
            return self.translator(self._tracks, None).within("The duration", duration)

        self.guess = read(own if ending is None else ending.guess)
        self.longest = np.inf if ending is None or ending.longest is None else read(ending.longest)
        for other, symbol in zip(declared.endings, self.found, strict=True):
            key = self._tracks.where[id(other.holder)][0].key
            self._outside[key] = graph.apply(Op.DIV, symbol, float(other.unit))
        self.duration = read(own) if ending is None else self.found[declared.endings.index(ending)]
        if self._symbols:
            raise ModelError(f"The duration of phase {self.name} must be a parameter or an input.")
        self.stretch = self.duration
        self.may_be_skipped = bool(depends_on(graph, [self.duration], self.found)[0])
        if self.may_be_skipped:
            self.stretch = graph.apply(Op.MAX, self.duration, _INSTANT * float(pyo.value(own)))

    def _read_levels(self) -> list[Term]:
        if (ending := self.ending) is None:
            return []
        graph, own = self.graph, [int(self.duration)]
        translate = self.translator(self._tracks, self._tracks.times[self.phase].last())
        role = f"until of phase {self.name}, which is written at its last time point,"
        levels = self._replace([translate.within(role, level) for level in ending.levels])
        # Slopes are per stretch, so the duration counts only where it is used apart from them.
        at_rest = graph.substitution(dict.fromkeys(self.slope, 0.0))
        if depends_on(graph, at_rest(levels), own).any():
            raise ModelError(f"{role} uses the phase's own duration. Pass longest= to limit that.")
        terms = at_rest(self.residual + self.sampled)
        is_timed = depends_on(graph, terms, self.given)
        if self.varies or np.any(
            is_timed & (ending.is_autonomous | ~depends_on(graph, terms, own))
        ):
            raise ModelError(
                f"Phase {self.name} ends by itself, but a rule depends on its time set, which is "
                "stretched over a duration that nobody knows in advance. Count the time with a "
                "state instead."
                + " Or use t * duration, with a mutable Param as duration=."
                * (not ending.is_autonomous)
            )
        if not levels:
            levels = [
                graph.apply(
                    Op.NEG, graph.apply(Op.DIV, self.slope[oscillating_state(self)], self.stretch)
                )
            ]
        levels = without_slopes(self, levels)
        if ending.longest is not None:
            levels.append(graph.apply(Op.SUB, self.duration, self.longest))
        return levels

    def given_on(self, mesh: Mesh) -> np.ndarray:
        """(collocation points, given)"""
        time, fractions = self._tracks.times[self.phase], mesh.samples[1:, None]
        times = time.first() + (time.last() - time.first()) * fractions
        numbers = self._given_values if self._given_values.size else times[:, :0]
        return np.hstack([numbers, times[:, : len(self._clock)]])

    def translator(self, source: Tracks, time: Any, kind: Any = Translator) -> Any:
        def moves(term: Term) -> bool:
            self.has_branches = True
            return not isinstance(term, float)

        return kind(self.graph, lambda data: self._leaf(source, time, data), moves)

    def _leaf(self, source: Tracks, time: Any, data: Any) -> Term:
        if isinstance(data, Clock):
            return self._clock[0]
        if id(data) not in source.where:
            if not data.is_potentially_variable():
                return float(pyo.value(data))
            raise ModelError(
                f"uses {data.name}, which is not part of the model. In a rule, reach the model "
                "through the rule's first argument."
            )
        track, own_time = source.where[id(data)]
        if track.kind is pyo.Param and track.key not in self._outside:
            return self._constant(data)
        if track.phase is not None and (track.phase != self.phase or own_time != time):
            raise ModelError(
                f"uses {data.name}, from another time point or phase. Write changes in time with "
                "a DerivativeVar, and links between phases with Phase(carry=)."
            )
        if track.key in self._outside:
            return self._outside[track.key]
        original = self._tracks.by_key.get(track.key, track)
        state = state_of(source, track)
        if is_fixed(original):
            if state is None:
                follows_rule(original)
                return self._constant(data)
            raise ModelError(f"uses {track.name}, a derivative that is fixed. Unfix it.")
        if not data.is_continuous():
            raise ModelError(f"uses the integer variable {track.name}. Fix it, or relax it.")
        if state is None:
            return self._symbol(self._symbols, track)
        if state.key in self._outside or is_fixed(self._tracks.by_key.get(state.key, state)):
            raise ModelError(
                f"uses {track.name}, the derivative of {state.name}, which is fixed or set from "
                "outside. Unfix it: a state needs no initial condition here."
            )
        if state.key not in self._rates:
            self._symbol(self._symbols, state)
            self._rates[state.key] = self.graph.apply(
                Op.DIV, self._symbol(self._slopes, state), self.stretch
            )
        return self._rates[state.key]

    @staticmethod
    def _constant(data: Any) -> float:
        value = pyo.value(data, exception=False)
        if value is None or not np.isfinite(value):
            raise ModelError(f"uses {data.name}, which has no finite value. Give it one.")
        return float(value)

    def _symbol(self, table: dict[Key, int], track: Track) -> int:
        if track.key not in table:
            if self._closed:
                raise ModelError(f"uses {track.name}, which no equation determines.")
            table[track.key] = self.graph.symbol()
        return table[track.key]

    def _read_points(self, source: Tracks, times: Sequence[float]) -> list[list[Term]]:
        """The terms of `_read_point` for all these times at once, by way of `given`."""
        shapes: dict[Any, tuple[int, Recorder]] = {}
        numbers, forms = [], []
        for time in times:
            recorder = self.translator(source, time, Recorder)
            names, *results = self._read_point(recorder, source, time)
            if not shapes:
                self.equations = names
            elif len(names) != len(self.equations):
                raise ModelError(
                    f"{listing(sorted(set(names) ^ set(self.equations)))} is skipped at some times "
                    f"(near t = {time:g}). An equation may be skipped only at the first time point."
                )
            forms.append(shapes.setdefault(recorder.close(*results), (len(shapes), recorder))[0])
            numbers.append(recorder.numbers)
        points = [np.flatnonzero(np.equal(forms, form)) for form in range(len(shapes))]
        tables = [np.array([numbers[k] for k in own]) for own in points]
        moving = [np.flatnonzero((table != table[0]).any(axis=0)) for table in tables]
        self.given = self.graph.symbols(max(map(len, moving)))
        self._given_values = np.zeros((len(times), len(self.given)))
        made = []
        for (_, recorder), own, table, places in zip(
            shapes.values(), points, tables, moving, strict=True
        ):
            self._given_values[own, : len(places)] = table[:, places]
            symbols = dict(zip(places.tolist(), self.given, strict=False))
            made.append(
                recorder.replay([symbols.get(k, x) for k, x in enumerate(recorder.numbers)])
            )
        if len(made) == 1:
            return made[0]
        *groups, divisors = zip(*made, strict=True)
        self.given.append(form := self.graph.symbol())
        self._given_values = np.column_stack([self._given_values, forms])
        merged = [
            [by_form(self.graph, form, terms) for terms in zip(*group, strict=True)]
            for group in groups
        ]
        return [*merged, divisors[-1]]

    def _read_point(
        self, translate: Translator, source: Tracks, time: float
    ) -> tuple[list[str], list[Term], list[Term], list[Term], list[Term]]:
        """The equations' names and residuals, the signals, the margins, and the divisors."""
        names, residuals = [], []
        if self._formulas:
            translate.aliases = in_formulas(source, self.phase, time, self._formulas)

        def member(data: Any) -> Any:
            return translate.aliases.get(id(data), data)

        for phase, at in ((self.phase, time), (None, None)):
            for track in checks.active_equations(source, phase, at):
                if not self._is_collocation(track):
                    sides = member(track.data[at]).to_bounded_expression()[1:]
                    names.append(track.name)
                    residuals.append(
                        translate.difference(*(translate.within(track.name, s) for s in sides))
                    )
        sampled = []
        for signal in self.signals:
            data = source.by_key[signal.key].at(time)
            if data is None:
                raise ModelError(f"The output signal {signal.name} is undefined at t = {time:g}.")
            sampled.append(translate.within(signal.name, data))
        divisors = dict.fromkeys(term for term in translate.divisors if not isinstance(term, float))
        margins = [
            side.margin(translate, member(active_member(side.track, time))) for side in self._sides
        ]
        return names, residuals, sampled, margins, list(divisors)

    def _is_collocation(self, track: Track) -> bool:
        return track.key not in self._tracks.by_key and track.key[-1][0].endswith("_disc_eq")

    def _order_unknowns(self, source: Tracks) -> None:
        self._closed = True
        missing = self._symbols.keys() - self._tracks.by_key.keys()
        if missing:
            name = source.by_key[missing.pop()].name
            raise ModelError(f"{name} exists at some time points only.")
        used = [track for track in self._tracks.by_key.values() if track.key in self._symbols]
        self._check_untimed([track for track in used if track.phase is None])
        self.states = [track for track in used if track.key in self._slopes]
        self.algebraics = [track for track in used if track.key not in self._slopes]
        if not self.states:
            raise ModelError(f"Phase {self.name} has no state: no equation uses a DerivativeVar.")
        self.slope = [self._slopes[track.key] for track in self.states]
        self.w = [self._symbols[track.key] for track in self.unknowns]

    def _check_untimed(self, untimed: list[Track]) -> None:
        """Every unknown is solved for at each time point, so one without time must not vary."""
        if len(untimed) > len(checks.active_equations(self._tracks, None, None)):
            raise ModelError(
                f"Not determined: {listing(track.name for track in untimed)}. A variable without a "
                "time index needs an equation without one. Fix it, or declare it as a parameter."
            )

    def _find_singularities(self) -> None:
        """Set the `divisors`, at whose zeros the equations have poles, and their `roots`."""
        divisors = self._substitute(self._divisors)
        timeless = ~depends_on(self.graph, divisors, self.slope + self.given)
        kept = np.flatnonzero(timeless & depends_on(self.graph, divisors, self.w))
        self.roots = roots = Roots(self.graph, self.residual, self.sampled, self.slope + self.w)
        self.residual, self.sampled = roots.extended(self.residual), roots.extended(self.sampled)
        self.divisors = roots.extended([divisors[k] for k in kept])

    def _replace(self, terms: Sequence[Term]) -> list[Term]:
        """Without the eliminated variables, and with roots that are defined below 0."""
        return self.roots.extended(self._substitute(terms))

    @property
    def unknowns(self) -> list[Track]:
        return self.states + self.algebraics

    def _eliminate(self) -> None:
        """Solve in advance for algebraic variables that the settings alone decide, such as flows.

        Equations that are linear in the rest then stay linear, and share one factorization.
        """
        count, unknowns = len(self.states), self.unknowns
        solved, rows = ({}, set()) if len(self.index_2_constraints) else eliminable(self)
        self.derived = [unknowns[place] for place in solved]
        self.derived_values = list(solved.values())
        self._substitute: Callable[[Iterable[Term]], list[Term]] = self.graph.substitution(
            {self.w[k]: term for k, term in solved.items()}
        )
        self.residual = self._substitute(r for k, r in enumerate(self.residual) if k not in rows)
        self.sampled = self._substitute(self.sampled)
        self.equations = [name for k, name in enumerate(self.equations) if k not in rows]
        self.w = [symbol for k, symbol in enumerate(self.w) if k not in solved]
        self.algebraics = [t for k, t in enumerate(unknowns) if k >= count and k not in solved]

    def _read_start(self) -> None:
        """Signals of states and parameters alone are known at the start, and never jump."""
        first = self._tracks.times[self.phase].first()
        translate = self.translator(self._tracks, first)
        values: list[Term] = []
        for signal in self.signals:
            try:
                data = signal.at(first)
                values.append(self.slope[0] if data is None else translate(data))
            except (ModelError, ArithmeticError):
                values.append(self.slope[0])
        inputs = self.v[: len(self._settings.inputs.sizes)]
        at_start = self._replace(values)
        smooth = ~depends_on(self.graph, at_start, self.slope + self.w[len(self.states) :] + inputs)
        self.continuous = {signal for signal, ok in zip(self.signals, smooth, strict=True) if ok}
        self.at_start = [at_start[k] if ok else 0.0 for k, ok in enumerate(smooth)]

    def _read_limits(self, point: FirstPoint) -> Limits:
        names, margins = [side.name for side in self._sides], self._replace(self._margins)
        for k, track in enumerate(self.derived):
            for word, bound in (("lower", track.last.lb), ("upper", track.last.ub)):
                if bound is not None:
                    names.append(f"the {word} limit of {track.name}")
                    above = self.graph.apply(Op.SUB, self.derived_values[k], float(bound))
                    margins.append(above if word == "lower" else self.graph.apply(Op.NEG, above))
        translate = self.translator(self._tracks, self._tracks.times[self.phase].first())
        sides, terms = [], []
        for track, data in (point.repeated | point.limits).items():
            for side in sides_of(track, [data]):
                sides.append((side, data))
                try:
                    terms.append(side.margin(translate, data))
                except ModelError:
                    terms.append(self.slope[0])
        terms, first = self._replace(terms), {}
        unknown = depends_on(self.graph, terms, self.slope + self.w[len(self.states) :])
        for (side, data), margin, is_unknown in zip(sides, terms, unknown, strict=True):
            if not is_unknown:
                first[side] = margin
            elif side.track in point.limits:
                raise ModelError(
                    f"{data.name} limits more than states and inputs at the first time point, "
                    "where only those have a value. Impose it at all times, or on a state."
                )
        return Limits(self, names, margins, first)

    def at_end(self, expressions: Sequence[Any]) -> list[Term]:
        """Expressions of the variables at the end of the phase, in `w` and `v`."""
        translate = self.translator(self._tracks, self._tracks.times[self.phase].last())
        role = f"The carry of phase {self.name}"
        result = self._replace([translate.within(role, item) for item in expressions])
        if depends_on(self.graph, result, self.slope).any():
            raise ModelError(f"{role} uses a derivative. Use states and algebraic variables.")
        return result
