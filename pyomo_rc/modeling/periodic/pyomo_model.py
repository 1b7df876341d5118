"""The periodic Pyomo model: collocation equations plus periodic-boundary constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.compiling.equations import state_of
from pyomo_rc.modeling.compiling.structure import oscillating_state
from pyomo_rc.modeling.reading.leaves import nodes_in
from pyomo_rc.modeling.reading.readout import Algebra
from pyomo_rc.modeling.reading.rules import fold_branches
from pyomo_rc.modeling.reading.tracks import Track
from pyomo_rc.modeling.system import System

MOST_VARIABLES = 2_000_000


class End(NamedTuple):
    """A phase has ended on the `level` of this number, after this `duration`; 0 if it is
    skipped."""

    level: int
    duration: float


class Periodic:
    """The model is square, except for the entries of the settings listed in `free`."""

    def __init__(
        self,
        system: System,
        vector: np.ndarray,
        free: Sequence[int] = (),
        ends: Sequence[End] | None = None,
    ) -> None:
        """`ends` say how each of the system's endings came about; by default, by its first
        level."""
        size = sum(
            len(system.tracks.of_kind(pyo.Var, k)) * len(mesh.samples)
            for k, mesh in enumerate(system.meshes)
        )
        if size > MOST_VARIABLES:
            raise ModelError(
                f"The periodic model would have {size:,} variables, above the limit of "
                f"{MOST_VARIABLES:,}. Use a coarser grid, or solve by shooting."
            )
        self.system = system
        self.tracks, self._translate = system.discretized()
        self.model = self.tracks.model
        if hasattr(self.model, "cycle"):
            raise ModelError("The periodic model needs the name 'cycle'. Rename your component.")
        self.times = [list(time) for time in self.tracks.times]
        self.block = self.model.cycle = pyo.Block()
        self.rates: dict[Track, Track] = {}
        """The state behind each derivative in use."""
        self.durations: list[Any] = []
        """The variable of each duration that is found."""
        for phase in range(len(system.phases)):
            self._open_first_point(phase)
            self._mend_collocation(phase)
        self._let_profiles_ripple()
        self._close_cycle()
        if any(phase.has_branches for phase in system.phases):
            fold_branches(self.model)
        self._add_outputs()
        self._free_durations(vector, ends)
        self._set_settings(vector, set(free))

    def _own(self, track: Track) -> Track:
        return self.tracks.by_key[track.key]

    def collocation(self, rate: Track) -> Track:
        """The equations that Pyomo added for a derivative."""
        name, index = rate.key[-1]
        return self.tracks.by_key[(*rate.key[:-1], (f"{name}_disc_eq", index))]

    def _open_first_point(self, phase: int) -> None:
        """Radau needs only the states there: keep their limits, and pin everything else."""
        first, system = self.times[phase][0], self.system
        kept = {track.key for track in system.phases[phase].limits.at_first_point}
        for track in self.tracks.of_kind(pyo.Constraint, phase):
            if first in track.data and track.key not in kept:
                track.data[first].deactivate()
        states = set(system.phases[phase].states)
        for track in system.tracks.of_kind(pyo.Var, phase):
            data = self._own(track).at(first)
            if data is not None and track in states:
                data.unfix()
            elif data is not None:
                data.fix(data.value or 0.0, skip_validation=True)

    def _mend_collocation(self, phase: int) -> None:
        """Stretch the phase to its duration, and drop the derivatives that no equation uses."""
        system, times = self.system, self.times[phase]
        states, span = set(system.phases[phase].states), times[-1] - times[0]
        duration = self._translate(system.declared.durations[phase])
        stretched = not isinstance(duration, int | float) or duration != span
        for track in system.tracks.of_kind(pyo.Var, phase):
            state = state_of(system.tracks, track)
            if state is None:
                continue
            for time in times[1:]:
                rate, row = self._own(track).data[time], self.collocation(track).data[time]
                if state not in states:
                    row.deactivate()
                    rate.fix(0.0, skip_validation=True)
                elif system.phases[phase].may_be_skipped:
                    row.set_value(duration * rate == span * row.expr.arg(1))
                elif stretched:
                    row.set_value(rate == span * row.expr.arg(1) / duration)
            if state in states:
                self.rates[track] = state

    def _let_profiles_ripple(self) -> None:
        """A polynomial dips below 0 behind a front. An optimizer must not design that away."""
        for phase in self.system.phases:
            for k in phase.on_grids:
                for data in self._own(phase.unknowns[k]).data.values():
                    if data.lb == 0:
                        data.domain, data.bounds = pyo.Reals, (None, data.ub)

    def _close_cycle(self) -> None:
        rows = {}
        for phase, sources in enumerate(self.system.carries):
            following = (phase + 1) % len(self.times)
            for state, source in zip(self.system.phases[following].states, sources, strict=True):
                rows[state.name] = self._own(state).first == self._translate(source)
        self.block.periodic = pyo.Constraint(list(rows), rule=lambda _, name: rows[name])

    def _add_outputs(self) -> None:
        readout, block = self.system.readout, self.block
        matrix = readout.matrix
        signals = [
            self._own(track).at(self.times[track.phase or 0][sample])
            for track, sample in readout.origins
        ]
        readings = [
            pyo.quicksum(
                weight * signals[column]
                for column, weight in zip(
                    matrix.indices[a:b], matrix.data[a:b].tolist(), strict=True
                )
            )
            for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)
        ]
        block.peaks = pyo.VarList()
        block.peak_limits = pyo.Block(pyo.Any)
        self.peaks: list[tuple[str, Any, Any]] = []
        """For each peak: its output, its variable, and the constraints that hold it up."""
        entries = []
        for name in readout.layout.sizes:

            def largest(candidates: list[Any], name: str = name) -> Any:
                peak, holder = block.peaks.add(), block.peak_limits[len(self.peaks)]
                holder.rows = pyo.Constraint(
                    range(len(candidates)), rule=lambda _, k: candidates[k] - peak <= 0
                )
                holder.deactivate()
                peak.fix(0.0)
                self.peaks.append((name, peak, holder))
                return peak

            entries += readout.combine(name, readings, Algebra(lambda a, b: a / b, largest))
        by_label = dict(zip(readout.layout.labels, entries, strict=True))
        block.outputs = pyo.Expression(list(by_label), rule=lambda _, label: by_label[label])

    def _set_settings(self, vector: np.ndarray, free: set[int]) -> None:
        """One variable stands for each entry, and the other time points of its block follow it."""
        settings, block = self.system.settings, self.block
        block.held = pyo.ConstraintList()
        block.parameters = pyo.Var([settings.layout.labels[k] for k in sorted(free)], dense=False)
        self.settings: list[Any] = [None] * len(vector)
        freed = {}
        for place, slot in enumerate(settings.slots):
            phase, own = slot.track.phase, self._own(slot.track)
            points, entries = [own.last], slot.entries
            if phase is not None:
                points = [own.data[time] for time in self.times[phase]]
                schedule = self.system.schedules[phase][:, place]
                entries = np.append(
                    schedule[0], np.repeat(schedule, self.system.meshes[phase].points)
                )
            for data, entry in reversed(list(zip(points, entries, strict=True))):
                if slot.track.kind is pyo.Param:
                    data.set_value(float(vector[entry]))
                    self.settings[entry] = data
                    if entry in free:
                        variable = block.parameters[settings.layout.labels[entry]]
                        variable.set_value(float(vector[entry]))
                        variable.bounds = settings.lower[entry], settings.upper[entry]
                        self.settings[entry] = freed[id(data)] = variable
                    continue
                data.set_value(float(vector[entry]), skip_validation=True)
                data.fixed = self.settings[entry] is None and entry not in free
                if self.settings[entry] is None:
                    self.settings[entry] = data
                else:
                    data.bounds = None, None
                    data.domain = pyo.Reals
                    block.held.add(data == self.settings[entry])
        self._replace(freed)

    def _replace(self, replacements: dict[int, Any]) -> None:
        """Throughout the model, by the id of what is replaced."""
        kinds = pyo.Expression, pyo.Constraint
        for item in self.model.component_data_objects(kinds) if replacements else ():
            if item.expr is not None:
                item.set_value(replace_expressions(item.expr, replacements, False, False))

    def _free_durations(self, vector: np.ndarray, ends: Sequence[End] | None) -> None:
        """A variable stands for each duration that is found, and the level that ended its phase is
        0 at the last point. No level is above 0 before, which keeps a solver at the first
        crossing."""
        system, block, endings = self.system, self.block, self.system.declared.endings
        if not endings:
            return
        guesses = system.extended(vector)[len(vector) :]
        ends = ends or [End(0, guess) for guess in guesses]
        names = [system.phases[ending.phase].name for ending in endings]
        block.durations = pyo.Var(names, bounds=(0, None))
        block.ends, block.not_yet = pyo.Constraint(names), pyo.Constraint(pyo.Any)
        self.durations = [block.durations[name] for name in names]
        found = {}
        for ending, duration in zip(endings, self.durations, strict=True):
            found[id(self._translate(ending.holder))] = duration / ending.unit
        self._replace(found)
        for ending, name, end in zip(endings, names, ends, strict=True):
            duration, times = block.durations[name], self.times[ending.phase]
            duration.value = float(end.duration)
            levels = [replace_expressions(own, found) for own in self._levels(ending.phase)]
            conditions = len(levels)
            if ending.longest is not None:
                levels.append(duration - self._translate(ending.longest))
            if not end.duration:
                duration.fix()
                block.not_yet[name, end.level, times[-1]] = levels[end.level] >= 0
                continue
            block.ends[name] = levels[end.level] == 0
            for k, level in enumerate([] if ending.is_autonomous else levels):
                earlier = times[1:-1] if k < conditions else []
                for time in earlier + times[-1:] * (k != end.level):
                    block.not_yet[name, k, time] = self._at(level, time) <= 0

    def _levels(self, number: int) -> list[Any]:
        """As `Equations.levels`, without that of a longest duration."""
        phase = self.system.phases[number]
        assert phase.ending is not None
        if phase.ending.levels:
            return [self._translate(level) for level in phase.ending.levels]
        peaking = phase.states[oscillating_state(phase)]
        return [-self._own(rate).last for rate, state in self.rates.items() if state is peaking]

    def _at(self, expression: Any, time: float) -> Any:
        """An expression of the last time point, at another one."""
        places = (self.tracks.where.get(id(node)) for node in nodes_in(expression))
        moved = {id(t.data[at]): t.at(time) for t, at in filter(None, places) if at is not None}
        return replace_expressions(expression, moved)

    def load(self, tables: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Set every variable from each phase's values and state derivatives at its samples."""
        for phase, times, (values, rates) in zip(
            self.system.phases, self.times, tables, strict=True
        ):
            columns = {track: k for k, track in enumerate(phase.unknowns + phase.derived)}
            series = [(track, values[:, k]) for track, k in columns.items()]
            series += [(t, rates[:, columns[s]]) for t, s in self.rates.items() if s in columns]
            for track, column in series:
                own = self._own(track)
                for time, value in zip(times, column.tolist(), strict=True):
                    if (data := own.at(time)) is not None:
                        data.set_value(value, skip_validation=True)
        for _, peak, holder in self.peaks:
            peak.value = 0.0
            peak.value = max(pyo.value(row.body) for row in holder.rows.values())

    def state(self) -> np.ndarray:
        return np.array([self._own(state).first.value for state in self.system.phases[0].states])

    def vector(self) -> np.ndarray:
        return np.array([pyo.value(entry) for entry in self.settings], float)
