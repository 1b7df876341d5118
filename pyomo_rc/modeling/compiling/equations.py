"""The equations of one phase in symbols: residual(slope, w, v, given) = 0.

    w       the unknowns: the states, and then the algebraic variables
    slope   the derivatives of the states by the fraction of the phase, from 0 to 1
    v       one value for each slot of the settings, and then the duration of each phase that ends
            by itself
    given   known values that differ between the time points: numbers from the rules, the form of
            the equations (see `recording`), and then time itself, if the rules are formulas in it

The kernel compiles these terms, and `dynamics` solves them element by element.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.cache import Cache
from pyomo_rc.errors import ModelError, listing
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Op, Term
from pyomo_rc.modeling.compiling import end_conditions
from pyomo_rc.modeling.compiling.fractional_powers import Roots
from pyomo_rc.modeling.compiling.inequalities import Limits, Side, limit_name, sides_of
from pyomo_rc.modeling.compiling.initial_conditions import InitialConditions, find_conditions
from pyomo_rc.modeling.compiling.point_terms import PointReader
from pyomo_rc.modeling.compiling.structure import eliminable, find_index_2_constraints
from pyomo_rc.modeling.compiling.symbols import PhaseSymbols
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.names import families
from pyomo_rc.modeling.reading.checks import active_equations
from pyomo_rc.modeling.reading.first_point import FirstPoint
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.modeling.translator import Translator


class Equations:
    """The DAE of one phase, with its output signals, limits, end and start.

    Args:
        snapshot: The model.
        source: The tracks to read: the snapshot's, or those of a discretized copy if the time
            points must be read one by one.
        phase: The number of the phase.
        signals: The tracks that the outputs sample in this phase.

    Attributes:
        graph: Holds all symbols and terms.
        slope, w, v, given: The symbols, as this module describes them.
        states, algebraics: The tracks of the unknowns.
        bounds: (2, unknowns). Their lower and upper bounds.
        on_grids: The places in `w` of the unknowns on our axial grids.
        equations, residual: The name and the term of each equation.
        index_2_constraints: The equations that tie states together.
        eliminated, eliminated_values: The tracks and formulas, in `v`, of the algebraic variables
            that the settings alone decide. They are eliminated from all other terms.
        divisors: The terms in `w`, `v` and `given` at whose zeros the equations have poles. One
            is 0 at the time points whose equations do not divide by it.
        roots: The roots and fractional powers in the equations and signals.
        signals, signal_terms: The track and the term of each output signal.
        continuous: The signals of states and parameters alone, which never jump.
        signals_at_start: The term of each signal at the first point; 0 unless it is continuous.
        ending, duration, guess, longest, stretch, may_be_skipped, free_durations: See
            `PhaseSymbols`.
        levels: The phase ends when one of these rises to 0; see `end_conditions`.
        limits: The inequalities.
        initial_conditions: The equations that determine the states at the first time point.
        is_mesh_specific: Whether these equations hold only on the mesh that they were read on.
        has_blocks: Whether time indexes blocks, as it does the state blocks of IDAES.
        cache: What later layers compile from these equations, for any mesh.
    """

    def __init__(
        self, snapshot: ModelSnapshot, source: Tracks, phase: int, signals: Sequence[Track]
    ) -> None:
        tracks, settings = snapshot.tracks, snapshot.settings
        self.name = snapshot.names[phase]
        self.phase = phase
        self.signals = list(signals)
        self.cache = Cache()
        self.has_blocks = any(
            timed.component.ctype is pyo.Block and timed.phase == phase
            for timed in tracks.time_indexed
        )
        self._tracks = tracks
        self._time_set = tracks.times[phase]

        self._symbols = symbols = PhaseSymbols(snapshot, phase)
        self.graph = symbols.graph
        self.v = symbols.v
        self.free_durations = symbols.free_durations
        self.ending = symbols.ending
        self.duration = symbols.duration
        self.guess = symbols.guess
        self.longest = symbols.longest
        self.stretch = symbols.stretch
        self.may_be_skipped = symbols.may_be_skipped

        reader = PointReader(snapshot, source, phase, self.signals, symbols)
        terms = reader.read()
        symbols.close()
        self.equations = terms.equation_names
        self.residual = terms.residuals
        self.signal_terms = terms.signals
        self.given = terms.table_symbols + symbols.time
        self.is_mesh_specific = snapshot.timings[phase].is_pointwise or bool(terms.table_symbols)
        self._table = terms.table

        self._order_unknowns(source)
        input_count = len(settings.inputs.sizes)
        self.index_2_constraints = find_index_2_constraints(self, input_count)
        self._eliminate()
        self.bounds = np.array([_widest_bounds(track) for track in self.unknowns], float).T
        self._find_singularities(terms.divisors)
        self.on_grids = [
            k
            for family in families([track.name for track in self.unknowns]).values()
            if tuple(family.positions) in snapshot.grids
            for k in family.entries
        ]

        self._read_signals_at_start(inputs=self.v[:input_count])
        self.levels = self._read_levels()
        first_point = snapshot.first_points[phase]
        self.limits = self._read_limits(reader.sides, terms.margins, first_point)
        conditions = find_conditions(tracks, phase, first_point, self.states, settings.tracks)
        self.initial_conditions = InitialConditions(
            tracks, settings, self.graph, self.v, conditions
        )

    @property
    def unknowns(self) -> list[Track]:
        """The track of each symbol in `w`."""
        return self.states + self.algebraics

    @property
    def has_step_functions(self) -> bool:
        """Whether any expression uses `Expr_if`, `floor` or `ceil`."""
        return self._symbols.has_step_functions

    def given_on(self, mesh: Mesh) -> np.ndarray:
        """Return the values of `given`, of shape (collocation points, given)."""
        first, last = self._time_set.first(), self._time_set.last()
        times = first + (last - first) * mesh.samples[1:, None]
        table = self._table if self._table.size else times[:, :0]
        return np.hstack([table, times[:, : len(self._symbols.time)]])

    def translate_carry(self, expressions: Sequence[Any]) -> list[Term]:
        """Translate Pyomo expressions of the last time point into terms in `w` and `v`."""
        translate = self._translator_at(self._time_set.last())
        role = f"The carry of phase {self.name}"
        terms = self._finish([translate.within(role, item) for item in expressions])
        if depends_on(self.graph, terms, self.slope).any():
            raise ModelError(f"{role} uses a derivative. Use states and algebraic variables.")
        return terms

    def all_terms(self) -> list[Term]:
        """List every term that a cycle evaluates, apart from the carry."""
        limits = self.limits
        return [
            *self.residual,
            *self.signal_terms,
            self.duration,
            *self.eliminated_values,
            *self.levels,
            *limits.setting_margins,
            *limits.path_margins,
            *limits.first_setting_margins.values(),
            *limits.first_path_margins.values(),
        ]

    def _translator_at(self, time: float) -> Translator:
        return self._symbols.translator(self._tracks, time)

    def _finish(self, terms: Sequence[Term]) -> list[Term]:
        """Treat newly translated terms as the equations were: eliminate, and extend the roots."""
        return self.roots.extended(self._substitute(terms))

    def _order_unknowns(self, source: Tracks) -> None:
        """Sort the variables that the equations use into states and algebraic variables."""
        variables, slopes = self._symbols.variables, self._symbols.slopes
        if missing := variables.keys() - self._tracks.by_key.keys():
            name = source.by_key[missing.pop()].name
            raise ModelError(f"{name} exists at some time points only.")
        used = [track for track in self._tracks.by_key.values() if track.key in variables]
        # Every unknown is solved for at each time point, so one without time could come to vary.
        untimed = [track for track in used if track.phase is None]
        if len(untimed) > len(active_equations(self._tracks, None, None)):
            raise ModelError(
                f"Not determined: {listing(track.name for track in untimed)}. A variable without a "
                "time index needs an equation without one. Fix it, or declare it as a parameter."
            )
        self.states = [track for track in used if track.key in slopes]
        self.algebraics = [track for track in used if track.key not in slopes]
        if not self.states:
            raise ModelError(f"Phase {self.name} has no state: no equation uses a DerivativeVar.")
        self.slope = [slopes[track.key] for track in self.states]
        self.w = [variables[track.key] for track in self.unknowns]

    def _eliminate(self) -> None:
        """Solve in advance for algebraic variables that the settings alone decide, such as flows.

        Equations that are linear in the rest then stay linear, and share one factorization.
        """
        formulas: dict[int, Term] = {}
        used_rows: set[int] = set()
        if not len(self.index_2_constraints):
            formulas, used_rows = eliminable(self)
        unknowns = self.unknowns
        self.eliminated = [unknowns[k] for k in formulas]
        self.eliminated_values = list(formulas.values())
        self._substitute = self.graph.substitution({self.w[k]: formulas[k] for k in formulas})
        rows = [k for k in range(len(self.residual)) if k not in used_rows]
        self.residual = self._substitute([self.residual[k] for k in rows])
        self.equations = [self.equations[k] for k in rows]
        self.signal_terms = self._substitute(self.signal_terms)
        columns = [k for k in range(len(unknowns)) if k not in formulas]
        self.w = [self.w[k] for k in columns]
        self.algebraics = [unknowns[k] for k in columns[len(self.states) :]]

    def _find_singularities(self, divisors: list[Term]) -> None:
        """Find the poles that the kernel can watch for, and extend the roots below 0."""
        graph = self.graph
        # A pole shows as a change of sign, which a square has only in its factor.
        factors = (f for divisor in self._substitute(divisors) for f in graph.factors(divisor))
        divisors = list(dict.fromkeys(factors))
        is_watched = ~depends_on(graph, divisors, self.slope)
        is_watched &= depends_on(graph, divisors, self.w)
        self.roots = Roots(graph, self.residual, self.signal_terms, self.slope + self.w)
        self.residual = self.roots.extended(self.residual)
        self.signal_terms = self.roots.extended(self.signal_terms)
        self.divisors = self.roots.extended([divisors[k] for k in np.flatnonzero(is_watched)])

    @property
    def _unknown_at_start(self) -> list[int]:
        """The symbols that have no value at the first point: slopes and algebraic variables."""
        return self.slope + self.w[len(self.states) :]

    @property
    def _undefined(self) -> Term:
        """Stands for a term that cannot be read at the first point. Any slope serves for that."""
        return self.slope[0]

    def _read_signals_at_start(self, inputs: list[int]) -> None:
        """Find the signals of states and parameters alone, which are known at the first point."""
        first = self._time_set.first()
        translate = self._translator_at(first)
        terms = []
        for signal in self.signals:
            member = signal.at(first)
            try:
                terms.append(self._undefined if member is None else translate(member))
            except (ModelError, ArithmeticError):
                terms.append(self._undefined)
        terms = self._finish(terms)
        may_jump = depends_on(self.graph, terms, self._unknown_at_start + inputs)
        self.continuous = {signal for k, signal in enumerate(self.signals) if not may_jump[k]}
        self.signals_at_start = [0.0 if may_jump[k] else term for k, term in enumerate(terms)]

    def _read_levels(self) -> list[Term]:
        if self.ending is None:
            return []
        translate = self._translator_at(self._time_set.last())
        role = end_conditions.until_role(self.name)
        conditions = self._finish([translate.within(role, level) for level in self.ending.levels])
        end_conditions.check_independent_of_duration(
            self, self._symbols, conditions, self.signal_terms, self.is_mesh_specific
        )
        return end_conditions.event_functions(self, self._symbols, conditions)

    def _read_limits(
        self, sides: list[Side], margins: list[Term], first_point: FirstPoint
    ) -> Limits:
        """Collect the inequalities, and the bounds of the eliminated variables."""
        graph = self.graph
        names = [side.name for side in sides]
        margins = self._finish(margins)
        for track, value in zip(self.eliminated, self.eliminated_values, strict=True):
            for is_upper, bound in ((False, track.last.lb), (True, track.last.ub)):
                if bound is not None:
                    excess = graph.apply(Op.SUB, value, float(bound))
                    names.append(limit_name(track.name, is_upper))
                    margins.append(graph.apply(Op.NEG, excess) if is_upper else excess)
        unknowns = self.slope + self.w + self.free_durations
        return Limits(graph, unknowns, names, margins, self._margins_at_start(first_point))

    def _margins_at_start(self, first_point: FirstPoint) -> dict[Side, Term]:
        """Return the margins at the first point that states and settings alone decide.

        A limit for all times is dropped there if it needs more. One for that point is refused.
        """
        translate = self._translator_at(self._time_set.first())
        constraints = first_point.general_limits | first_point.special_limits
        sides = [side for track, item in constraints.items() for side in sides_of(track, [item])]
        terms = []
        for side in sides:
            try:
                terms.append(side.margin(translate, constraints[side.track]))
            except ModelError:
                terms.append(self._undefined)
        terms = self._finish(terms)
        is_unknown = depends_on(self.graph, terms, self._unknown_at_start)
        margins = {}
        for k, side in enumerate(sides):
            if not is_unknown[k]:
                margins[side] = terms[k]
            elif side.track in first_point.special_limits:
                raise ModelError(
                    f"{constraints[side.track].name} limits more than states and inputs at the "
                    "first time point, where only those have a value. Impose it at all times, or "
                    "on a state."
                )
        return margins


def _widest_bounds(track: Track) -> tuple[float, float]:
    """Return the widest bounds of a variable over the time points after the first."""
    members = [member for member in track.data.values() if member is not track.first]
    lower, upper = zip(*(member.bounds for member in members or [track.last]), strict=True)
    return -np.inf if None in lower else min(lower), np.inf if None in upper else max(upper)
