"""The periodic Pyomo model: collocation equations plus periodic-boundary constraints.

It has the same equations as the cycle map, so a steady state from shooting satisfies it. What the
library adds to the user's model is in the block `cycle`:

    periodic              each state starts its phase as the carry of the phase before says
    outputs               an Expression for each entry of the outputs
    peaks, peak_limits    a variable for each maximum, and inactive constraints that hold it up
    held                  each input is constant within a block
    parameters            a variable for each Param that is free
    durations             a variable for the duration of each phase that ends by itself
    ends, not_yet         that phase's end condition holds at its last point, and none before
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.compiling.readout import Algebra
from pyomo_rc.modeling.compiling.structure import oscillating_state
from pyomo_rc.modeling.compiling.symbols import state_of
from pyomo_rc.modeling.periodic.solver_forms import fold_branches
from pyomo_rc.modeling.reading.checks import COLLOCATION_SUFFIX
from pyomo_rc.modeling.reading.endings import Ending
from pyomo_rc.modeling.reading.leaves import nodes_in
from pyomo_rc.modeling.reading.tracks import Track
from pyomo_rc.modeling.system import System

_MOST_VARIABLES = 2_000_000


class PhaseEnd(NamedTuple):
    """How a phase has ended by itself.

    Attributes:
        level: The number of the event function that ended it.
        duration: How long it lasted; 0 if it was skipped.
    """

    level: int
    duration: float


class PeakVariable(NamedTuple):
    """A `variable` that stands for a maximum in an `output`.

    The block `limits` has the constraints `rows`, which keep it above each candidate. The variable
    is fixed and the block inactive until a design needs them.
    """

    output: str
    variable: Any
    limits: Any


class PeriodicModel:
    """The periodic model of a system. It is square, except for the `free` settings.

    Args:
        system: The process on its meshes.
        settings: (settings,). The values of the inputs and parameters.
        free: The entries of the settings that stay variables.
        ends: How each phase that ends by itself has ended. By default that is on its first
            condition, after its first guess.

    Attributes:
        model, block: The Pyomo model, and its block `cycle`.
        tracks: Those of the model.
        times: The time points of each phase.
        rates: For each derivative in use, its state. Both are tracks of the system.
        settings: The variable or Param of each entry of the settings.
        durations: The variable of each free duration.
        peaks: The maxima in the outputs.
    """

    def __init__(
        self,
        system: System,
        settings: np.ndarray,
        free: Sequence[int] = (),
        ends: Sequence[PhaseEnd] | None = None,
    ) -> None:
        _check_size(system)
        self.system = system
        self.tracks, self._translate = system.discretized()
        self.model = self.tracks.model
        if hasattr(self.model, "cycle"):
            raise ModelError("The periodic model needs the name 'cycle'. Rename your component.")
        self.block = self.model.cycle = pyo.Block()
        self.times = [list(time_set) for time_set in self.tracks.times]
        self.rates: dict[Track, Track] = {}
        self.settings: list[Any] = [None] * len(settings)
        self.durations: list[Any] = []
        self.peaks: list[PeakVariable] = []
        for phase in range(len(system.phases)):
            self._free_initial_states(phase)
            self._scale_collocation(phase)
        self._allow_undershoots()
        self._add_periodicity()
        if any(phase.has_step_functions for phase in system.phases):
            fold_branches(self.model)
        self._add_outputs()
        if system.snapshot.endings:
            self._add_free_durations(settings, ends)
        self._add_settings(settings, set(free))

    def collocation(self, rate: Track) -> Track:
        """Return the equations that Pyomo has added for a derivative."""
        name, index = rate.key[-1]
        return self.tracks.by_key[(*rate.key[:-1], (name + COLLOCATION_SUFFIX, index))]

    def load(self, tables: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Set every variable from a solved cycle.

        Each phase has two tables with a row per sample: the values of its unknowns and eliminated
        variables, and the derivatives of its states.
        """
        for phase, times, (values, rates) in zip(
            self.system.phases, self.times, tables, strict=True
        ):
            column_of = {track: k for k, track in enumerate(phase.unknowns + phase.eliminated)}
            for track, column in column_of.items():
                self._set_values(track, times, values[:, column])
            for rate, state in self.rates.items():
                if state in column_of:
                    self._set_values(rate, times, rates[:, column_of[state]])
        for _, variable, limits in self.peaks:
            variable.value = 0.0  # so that the body of each row is its candidate
            variable.value = max(pyo.value(row.body) for row in limits.rows.values())

    def state(self) -> np.ndarray:
        """Return the model's present values of the states at the start of the cycle."""
        states = self.system.phases[0].states
        return np.array([self._in_model(state).first.value for state in states])

    def vector(self) -> np.ndarray:
        """Return the model's present values of the settings."""
        return np.array([pyo.value(entry) for entry in self.settings], float)

    def _in_model(self, track: Track) -> Track:
        """Return the counterpart, in the discretized model, of a track of the system."""
        return self.tracks.by_key[track.key]

    def _set_values(self, track: Track, times: list[float], values: np.ndarray) -> None:
        counterpart = self._in_model(track)
        for time, value in zip(times, values.tolist(), strict=True):
            if (member := counterpart.at(time)) is not None:
                member.set_value(value, skip_validation=True)

    def _free_initial_states(self, phase: int) -> None:
        """Radau needs only the states at the first point: keep their limits, and fix all else."""
        first, equations = self.times[phase][0], self.system.phases[phase]
        limits = {track.key for track in equations.limits.at_first_point}
        for track in self.tracks.of_kind(pyo.Constraint, phase):
            if first in track.data and track.key not in limits:
                track.data[first].deactivate()
        states = set(equations.states)
        for track in self.system.tracks.of_kind(pyo.Var, phase):
            if (member := self._in_model(track).at(first)) is None:
                continue
            if track in states:
                member.unfix()
            else:
                member.fix(member.value or 0.0, skip_validation=True)

    def _scale_collocation(self, phase: int) -> None:
        """Stretch the phase to its duration, and drop the derivatives that no equation uses.

        Pyomo's equation is dx/dt == slope on the time set. It becomes dx/dt == slope * span /
        duration, multiplied through by the duration if that can be 0.
        """
        system, times = self.system, self.times[phase]
        equations = system.phases[phase]
        states = set(equations.states)
        span = times[-1] - times[0]
        duration = self._translate(system.snapshot.durations[phase])
        is_stretched = not isinstance(duration, int | float) or duration != span
        for track in system.tracks.of_kind(pyo.Var, phase):
            if (state := state_of(system.tracks, track)) is None:
                continue
            rates, rows = self._in_model(track).data, self.collocation(track).data
            for time in times[1:]:
                rate, row = rates[time], rows[time]
                if state not in states:
                    row.deactivate()
                    rate.fix(0.0, skip_validation=True)
                elif equations.may_be_skipped:
                    row.set_value(duration * rate == span * row.expr.arg(1))
                elif is_stretched:
                    row.set_value(rate == span * row.expr.arg(1) / duration)
            if state in states:
                self.rates[track] = state

    def _allow_undershoots(self) -> None:
        """Drop lower bounds of 0 on axial profiles.

        A polynomial dips below 0 behind a front, and an optimizer must not design that away.
        """
        for phase in self.system.phases:
            unknowns = phase.unknowns
            for k in phase.on_grids:
                for member in self._in_model(unknowns[k]).data.values():
                    if member.lb == 0:
                        bounds = None, member.ub  # read before the domain, which may set it, goes
                        member.domain = pyo.Reals
                        member.bounds = bounds

    def _add_periodicity(self) -> None:
        rows = {}
        for phase, sources in enumerate(self.system.carries):
            next_phase = self.system.phases[(phase + 1) % len(self.times)]
            for state, source in zip(next_phase.states, sources, strict=True):
                rows[state.name] = self._in_model(state).first == self._translate(source)
        self.block.periodic = pyo.Constraint(list(rows), rule=lambda _, name: rows[name])

    def _add_outputs(self) -> None:
        readout, block = self.system.readout, self.block
        matrix = readout.matrix
        samples = [
            self._in_model(track).at(self.times[track.phase or 0][sample])
            for track, sample in readout.origins
        ]
        functionals = []
        for start, end in pairwise(matrix.indptr):
            row = zip(matrix.indices[start:end], matrix.data[start:end].tolist(), strict=True)
            functionals.append(pyo.quicksum(weight * samples[column] for column, weight in row))
        block.peaks = pyo.VarList()
        block.peak_limits = pyo.Block(pyo.Any)
        entries = []
        for name in readout.layout.sizes:
            algebra = Algebra(lambda a, b: a / b, functools.partial(self._add_peak, name))
            entries += readout.combine(name, functionals, algebra)
        by_label = dict(zip(readout.layout.labels, entries, strict=True))
        block.outputs = pyo.Expression(list(by_label), rule=lambda _, label: by_label[label])

    def _add_peak(self, output: str, candidates: list[Any]) -> Any:
        """Return a variable for the largest of the candidates, in epigraph form."""
        variable = self.block.peaks.add()
        limits = self.block.peak_limits[len(self.peaks)]
        limits.rows = pyo.Constraint(
            range(len(candidates)), rule=lambda _, k: candidates[k] - variable <= 0
        )
        limits.deactivate()
        variable.fix(0.0)
        self.peaks.append(PeakVariable(output, variable, limits))
        return variable

    def _add_settings(self, setting_values: np.ndarray, free: set[int]) -> None:
        """Let one variable or Param stand for each entry. A free Param gives way to a variable."""
        settings, block = self.system.settings, self.block
        labels = settings.layout.labels
        block.held = pyo.ConstraintList()
        block.parameters = pyo.Var([labels[k] for k in sorted(free)], dense=False)
        freed_params = {}
        for number, slot in enumerate(settings.slots):
            # Backwards, so that an input block is represented by its last time point.
            for member, entry in reversed(self._members_of_slot(number)):
                value = float(setting_values[entry])
                if slot.track.kind is not pyo.Param:
                    self._add_setting_variable(member, entry, value, entry in free)
                    continue
                member.set_value(value)
                self.settings[entry] = member
                if entry in free:
                    variable = block.parameters[labels[entry]]
                    variable.set_value(value)
                    variable.bounds = settings.lower[entry], settings.upper[entry]
                    self.settings[entry] = freed_params[id(member)] = variable
        self._replace_everywhere(freed_params)

    def _members_of_slot(self, number: int) -> list[tuple[Any, int]]:
        """List a slot's member at each time point, with the entry of the settings that fills it."""
        slot = self.system.settings.slots[number]
        phase, track = slot.track.phase, self._in_model(slot.track)
        if phase is None:
            return [(track.last, slot.entries[0])]
        by_element = self.system.slot_entries[phase][:, number]
        entries = np.append(by_element[0], np.repeat(by_element, self.system.meshes[phase].points))
        return list(zip((track.data[time] for time in self.times[phase]), entries, strict=True))

    def _add_setting_variable(self, member: Any, entry: int, value: float, is_free: bool) -> None:
        """Make a variable stand for its entry, or tie it to the one that already does."""
        member.set_value(value, skip_validation=True)
        if self.settings[entry] is None:
            member.fixed = not is_free
            self.settings[entry] = member
        else:
            member.fixed = False
            member.bounds = None, None
            member.domain = pyo.Reals
            self.block.held.add(member == self.settings[entry])

    def _replace_everywhere(self, replacements: dict[int, Any]) -> None:
        """Replace leaves, by their ids, in all expressions and constraints."""
        if not replacements:
            return
        for member in self.model.component_data_objects((pyo.Expression, pyo.Constraint)):
            if member.expr is not None:
                member.set_value(replace_expressions(member.expr, replacements, False, False))

    def _add_free_durations(self, settings: np.ndarray, ends: Sequence[PhaseEnd] | None) -> None:
        """Replace the placeholder of each free duration by a variable, and add its conditions."""
        system, block = self.system, self.block
        endings = system.snapshot.endings
        guesses = system.extended(settings)[len(settings) :]
        ends = ends or [PhaseEnd(0, guess) for guess in guesses]
        names = [system.phases[ending.phase].name for ending in endings]
        block.durations = pyo.Var(names, bounds=(0, None))
        block.ends = pyo.Constraint(names)
        block.not_yet = pyo.Constraint(pyo.Any)
        self.durations = [block.durations[name] for name in names]
        replacements = {
            id(self._translate(ending.placeholder)): duration / ending.unit
            for ending, duration in zip(endings, self.durations, strict=True)
        }
        self._replace_everywhere(replacements)
        for ending, end in zip(endings, ends, strict=True):
            conditions = [replace_expressions(item, replacements) for item in self._levels(ending)]
            self._add_end_conditions(ending, end, conditions)

    def _add_end_conditions(self, ending: Ending, end: PhaseEnd, conditions: list[Any]) -> None:
        """Set the level that ended a phase to 0 at its last point.

        No level may be above 0 before that, which keeps a solver at the first crossing. A skipped
        phase has the duration 0, and its level is at least 0.
        """
        block, times = self.block, self.times[ending.phase]
        name = self.system.phases[ending.phase].name
        duration = block.durations[name]
        duration.value = float(end.duration)
        levels = list(conditions)
        if ending.longest is not None:
            levels.append(duration - self._translate(ending.longest))
        if not end.duration:
            duration.fix()
            block.not_yet[name, end.level, times[-1]] = levels[end.level] >= 0
            return
        block.ends[name] = levels[end.level] == 0
        if ending.is_autonomous:  # its level is positive for a part of each period
            return
        for k, level in enumerate(levels):
            checked = times[1:-1] if k < len(conditions) else []
            if k != end.level:
                checked.append(times[-1])
            for time in checked:
                block.not_yet[name, k, time] = self._moved_to(time, level) <= 0

    def _levels(self, ending: Ending) -> list[Any]:
        """Return `Equations.levels` in Pyomo, without that of a longest duration."""
        if ending.levels:
            return [self._translate(level) for level in ending.levels]
        phase = self.system.phases[ending.phase]
        peaking = phase.states[oscillating_state(phase)]
        rates = (rate for rate, state in self.rates.items() if state is peaking)
        return [-self._in_model(rate).last for rate in rates]

    def _moved_to(self, time: float, expression: Any) -> Any:
        """Return an expression of the last time point at another one."""
        replacements = {}
        for node in nodes_in(expression):
            track = self.tracks.find(node)
            if track is not None and track.phase is not None:
                replacements[id(node)] = track.at(time)
        return replace_expressions(expression, replacements)


def _check_size(system: System) -> None:
    size = sum(
        len(system.tracks.of_kind(pyo.Var, phase)) * len(mesh.samples)
        for phase, mesh in enumerate(system.meshes)
    )
    if size > _MOST_VARIABLES:
        raise ModelError(
            f"The periodic model would have {size:,} variables, above the limit of "
            f"{_MOST_VARIABLES:,}. Use a coarser grid, or solve by shooting."
        )
