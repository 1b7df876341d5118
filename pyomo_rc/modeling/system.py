"""Everything the library derives from a `Process`, checked and ready for either view."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.cache import Cache
from pyomo_rc.errors import ModelError, listing, warn
from pyomo_rc.kernel.function import Function, depends_on, incidence
from pyomo_rc.kernel.graph import Graph, Op, Term
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.periodic.discretization import discretize
from pyomo_rc.modeling.reading import carry, checks
from pyomo_rc.modeling.reading.jumps import find_features, set_to
from pyomo_rc.modeling.reading.known_values import follows_rule, is_fixed
from pyomo_rc.modeling.reading.readout import Readout
from pyomo_rc.modeling.reading.settings import units_of
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot
from pyomo_rc.modeling.reading.tracks import Tracks


def _all_terms(phase: Equations, carried: Sequence[Term]) -> list[Term]:
    limits = phase.limits
    terms = [*phase.residual, *phase.sampled, phase.duration, *phase.derived_values, *phase.levels]
    terms += [*carried, *limits.hard, *limits.path]
    return [*terms, *limits.first_hard.values(), *limits.first_path.values()]


class System:
    """The equations of all phases, with their readout and limits, on one mesh for each.

    Attributes:
        cache: What later layers compile from this system on its own meshes.
    """

    def __init__(self, declared: ModelSnapshot) -> None:
        self.declared = declared
        self.tracks, self.settings = tracks, settings = declared.tracks, declared.settings
        self.meshes = meshes = declared.meshes
        self.outside = {slot.track for slot in settings.slots}
        self._check_size()
        self._varying = varying = [self._varies_in_time(k) for k in range(len(meshes))]
        expanded = self.discretized()[0] if any(varying) else tracks
        wanted = dict.fromkeys(
            t for output in declared.outputs.values() for t in output.all_tracks()
        )
        self.phases = [
            Equations(
                declared, expanded if varying[k] else tracks, k, [t for t in wanted if t.phase == k]
            )
            for k in range(len(meshes))
        ]
        following = self.phases[1:] + self.phases[:1]
        self.carries = [
            carry.complete(*item)
            for item in zip(declared.carries, self.phases, following, strict=True)
        ]
        self.carried = [p.at_end(c) for p, c in zip(self.phases, self.carries, strict=True)]
        self._check_found_durations()
        self._lay_out()
        self.state_names = [state.name for state in self.phases[0].states]
        self.units = settings.units | self.readout.units
        variables = {
            t.key[-1][0]: t for phase in self.phases for t in phase.unknowns + phase.derived
        }
        self.axis_units = {"time": ""} | {name: units_of(t) for name, t in variables.items()}
        self._compile_limits()
        self.check(settings.nominal)
        in_cycle, at_start = self._used_slots()
        only = (s for s, own in zip(settings.slots, at_start & ~in_cycle, strict=True) if own)
        self.initial_only = [int(k) for slot in only for k in slot.entries]
        """Entries of the settings that enter nothing but the initial conditions."""
        self.without_effect = self._find_without_effect(in_cycle | at_start)
        """Entries of parameters that cannot be changed, or to no purpose, with the cause."""
        self.lock = declared.lock

    def _check_size(self) -> None:
        for k, mesh in enumerate(self.meshes):
            checks.check_size(len(self.tracks.of_kind(pyo.Var, k)), mesh)

    def _check_found_durations(self) -> None:
        """Nothing may depend on a duration before it is known."""
        for k, ending in enumerate(self.declared.endings):
            name = self.phases[ending.phase].name
            for phase, carried in zip(self.phases[: ending.phase], self.carried, strict=False):
                if depends_on(phase.graph, _all_terms(phase, carried), [phase.found[k]]).any():
                    raise ModelError(
                        f"Phase {phase.name} uses {ending.holder.name}, the duration of {name}, "
                        "which is only found later in the cycle. In an output, use a Duration."
                    )
            for slot in self.settings.slots:
                if slot.track.phase == ending.phase and len(slot.entries) > 1:
                    raise ModelError(
                        f"{slot.track.name} has blocks, but nobody knows in advance when phase "
                        f"{name} ends. Give it one block, or split the phase."
                    )

    def _lay_out(self) -> None:
        continuous = set().union(*(phase.continuous for phase in self.phases))
        signals = [phase.signals for phase in self.phases]
        self.readout = Readout(self.declared.outputs, self.meshes, signals, continuous)
        endings = self.declared.endings
        found = len(self.settings.layout) + np.arange(len(endings))
        self.schedules = [
            np.hstack([self.settings.schedule(k, mesh), np.tile(found, (len(mesh.widths), 1))])
            for k, mesh in enumerate(self.meshes)
        ]
        """For each phase (elements, slots): the entry of the `extended` vector in each slot."""
        self.duration_outputs = self.readout.layout.select(ending.output for ending in endings)
        self.cache = Cache()

    def on(self, meshes: Sequence[Mesh]) -> "System":
        """The same model on other meshes. Equations that hold at any time are not read again."""
        declared = dataclasses.replace(self.declared, meshes=list(meshes))
        if any(phase.varies for phase in self.phases):
            new = System(declared)
        else:
            new = copy.copy(self)
            new.declared, new.meshes = declared, declared.meshes
            new._check_size()
            new._lay_out()
            if any(phase.given for phase in self.phases):  # limits may differ between the points
                new._compile_limits()
        new.units, new.axis_units = self.units, self.axis_units
        return new

    def _varies_in_time(self, phase: int) -> bool:
        """Whether the time points may differ by more than the formulas in time say."""
        timing, tracks = self.declared.timings[phase], self.tracks
        if timing.rules and not timing.is_smooth:
            return True
        formulas = {id(rule.component) for rule in timing.rules}
        holders = (c for c, own, _ in tracks.timed if own == phase and id(c) not in formulas)
        variables = (t for t in tracks.of_kind(pyo.Var, phase) if t not in self.outside)
        given = (track for track in variables if is_fixed(track) and track.last.value is not None)
        return any(component.ctype in (pyo.Block, pyo.Param) for component in holders) or any(
            id(track.last.parent_component()) not in formulas and follows_rule(track)
            for track in given
        )

    def discretized(self) -> tuple[Tracks, Callable[[Any], Any]]:
        with self.declared.lock:
            self.declared.witness.check()
            return discretize(self.tracks, self.meshes, self.outside, self._varying)

    def details(self, phase: int, vector: np.ndarray) -> tuple[float, ...]:
        """The edges that resolve a phase's signals, whose shape may depend on the settings."""
        timing = self.declared.timings[phase]
        entries = [slot.entries[0] for slot in timing.shaping]
        if np.array_equal(vector[entries], self.settings.nominal[entries]):
            return timing.features.details
        with self.lock, set_to(timing.shaping, vector):
            return find_features(
                self.tracks, phase, timing.rules, timing.is_smooth, timing.plain
            ).details

    def _compile_limits(self) -> None:
        """As functions of the settings: the margins of their limits, and the durations."""
        graph = Graph()
        settings = graph.symbols(len(self.settings.layout))
        vector = settings + graph.symbols(len(self.declared.endings))
        margins: list[tuple[str, Term]] = []
        durations, guesses = [], []
        for phase, schedule, mesh in zip(self.phases, self.schedules, self.meshes, strict=True):
            limits, seen = phase.limits, set()
            timed = depends_on(phase.graph, limits.hard, phase.given).any()
            numbers = phase.given_on(mesh)
            for point in range(len(mesh.samples) - 1) if limits.of_settings else ():
                given = numbers[point].tolist() if timed else []
                values = (*(vector[k] for k in schedule[point // mesh.points]), *given)
                if values not in seen:
                    seen.add(values)
                    symbols = dict(zip(phase.v + phase.given, values, strict=False))
                    terms = phase.graph.replay(limits.hard, symbols, graph.apply)
                    margins += zip(limits.of_settings, terms, strict=True)
            alone = {
                name: margin
                for name, margin in limits.first_hard.items()
                if phase.given or phase.varies or name not in limits.of_settings
            }
            symbols = {slot: vector[k] for slot, k in zip(phase.v, schedule[0], strict=True)}
            *terms, duration, guess, longest = phase.graph.replay(
                [*alone.values(), phase.duration, phase.guess, phase.longest], symbols, graph.apply
            )
            guesses += [] if phase.ending is None else [graph.apply(Op.MIN, guess, longest)]
            margins += zip(alone, terms, strict=True)
            durations.append(duration)
        margins = [(name, margin) for name, margin in margins if margin != np.inf]  # not skipped
        self.limit_names = [name for name, _ in margins]
        self._limits = Function(graph, [settings], [margin for _, margin in margins])
        self._durations = Function(graph, [vector], durations)
        self._guesses = Function(graph, [settings], guesses)

    def margins(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the settings are inside the model's own limits on them, and the gradient."""
        count, jacobian = len(self.limit_names), self._limits.jacobian()
        gradient = np.zeros((count, len(vector)))
        gradient[jacobian.rows, jacobian.columns] = jacobian.nonzeros(vector)
        return self._limits(vector), gradient

    def extended(self, vector: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """The settings, and then the durations of the phases that end by themselves.

        Those are read off a cycle's `outputs`. Without any, they are the first guesses.
        """
        if not self.declared.endings:
            return vector
        found = self._guesses(vector) if outputs is None else outputs[..., self.duration_outputs]
        return np.concatenate([vector, found], axis=-1)

    def durations(self, vector: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Of all phases; see `extended`. Rows of cycles give rows."""
        return self._durations(self.extended(vector, outputs))

    def duration_changes(self, extended: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """(phases, columns), for columns of changes of the `extended` settings."""
        return self._durations.jacobian()(extended) @ changes

    def time_of(
        self, position: Any, vector: np.ndarray, outputs: np.ndarray | None = None
    ) -> np.ndarray:
        """Time since the start of the cycle, from a phase's number plus a fraction of it."""
        edges = np.append(0.0, np.cumsum(self.durations(vector, outputs)))
        return np.asarray(np.interp(position, np.arange(len(edges)), edges))

    def problems(self, vector: np.ndarray) -> list[str]:
        """Why these settings are impossible; empty if they are not."""
        margin, gradient = self.margins(vector)
        slack = 1e-7 * np.abs(gradient) @ np.abs(vector)
        found = self.settings.out_of_bounds(vector)
        labels = np.array(self.settings.layout.labels)
        for k in np.flatnonzero(~(margin >= -slack))[:1] if not found else []:
            used = np.flatnonzero(gradient[k])
            values = ", ".join(f"{labels[j]} = {vector[j]:g}" for j in used)
            found.append(f"{self.limit_names[k]} is broken by {-margin[k]:g} at {values}")
        for phase, duration in zip(self.phases, self.durations(vector), strict=True):
            if not 0 < duration < np.inf:
                found.append(f"the duration of phase {phase.name} is {duration:g}, not above 0")
        return found

    def check(self, vector: np.ndarray) -> np.ndarray:
        if problems := self.problems(vector):
            raise ModelError(f"Impossible settings: {'; '.join(problems)}.")
        return vector

    def _used_slots(self) -> np.ndarray:
        """(2, slots): which ones each cycle depends on, and which ones the initial conditions."""
        used = np.zeros((2, len(self.settings.slots)), bool)
        for phase, carried in zip(self.phases, self.carried, strict=True):
            slots = phase.v[: used.shape[1]]
            used[0, incidence(phase.graph, _all_terms(phase, carried), slots).indices] = True
            if phase.start.conditions.solved:
                used[1, incidence(phase.graph, phase.start.residual, slots).indices] = True
        return used

    def _find_without_effect(self, used: np.ndarray) -> dict[int, str]:
        settings = self.settings
        found, read = {}, self.declared.read_by_rules
        guesses = {self.tracks.where[id(own.holder)][0] for own in self.declared.endings}
        for slot, is_used in zip(settings.slots, used, strict=True):
            if slot.track in read:
                found[int(slot.entries[0])] = f"the rule of {read[slot.track]} reads its value once"
            elif not is_used and slot.track in guesses:
                found[int(slot.entries[0])] = "it is only the first guess of a duration"
            elif not is_used and slot.entries[0] >= len(settings.inputs):
                found[int(slot.entries[0])] = "no equation depends on it"
        return found

    def check_changeable(self, entries: Iterable[int], continuously: bool = True) -> None:
        """Refuse or report a change of these settings that would not have its effect."""
        labels, read = self.settings.layout.labels, self.declared.read_by_rules
        frozen = {int(slot.entries[0]) for slot in self.settings.slots if slot.track in read}
        for k in entries:
            if continuously and self.settings.whole[k]:
                raise ModelError(f"{labels[k]} is an integer variable. Set it, or relax it.")
            if k in frozen:
                raise ModelError(
                    f"{labels[k]} cannot be changed: {self.without_effect[k]}. Use it in the rule "
                    "without value(), or build the model again. A switching time can be the "
                    "duration of a phase."
                )
        if dead := [labels[k] for k in entries if k in self.without_effect]:
            causes = dict.fromkeys(self.without_effect[k] for k in entries if labels[k] in dead)
            warn(f"Changing {listing(dead)} has no effect: {'; '.join(causes)}.")

    def check_rows(self, vectors: np.ndarray) -> None:
        """Report settings that differ between consecutive cycles, though only the first counts."""
        varying = np.flatnonzero((vectors != vectors[0]).any(axis=0)).tolist()
        labels = self.settings.layout.labels
        if idle := [labels[k] for k in varying if k in self.initial_only]:
            warn(
                f"{listing(idle)} differs between cycles, but enters only the initial condition, "
                "so its later values have no effect. To fit separate runs, make each an "
                "Experiment. To reset a state in every cycle, use Phase(carry=)."
            )

    def vector(self, inputs: Values, parameters: Values, base: Any = None) -> np.ndarray:
        vector = self.check(self.settings.vector(inputs, parameters, base))
        if self.without_effect:
            before = self.settings.nominal if base is None else base
            self.check_changeable(np.flatnonzero(vector != before).tolist(), continuously=False)
        return vector
