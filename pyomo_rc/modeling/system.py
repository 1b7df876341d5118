"""A whole cycle: the equations of all phases, on one mesh each, with outputs and limits.

The `System` is what the other packages see of a `Process`. Both the cycle map and the periodic
Pyomo model are made from it. It also checks the settings that a user passes to any job.
"""

import copy
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_rc.cache import Cache
from pyomo_rc.errors import ModelError, listing, warn
from pyomo_rc.kernel.function import depends_on, incidence
from pyomo_rc.modeling.compiling.discretization import Discretized, discretize
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.compiling.phase_links import start_expressions
from pyomo_rc.modeling.compiling.readout import Readout
from pyomo_rc.modeling.compiling.setting_limits import compile_setting_functions
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.checks import check_size
from pyomo_rc.modeling.reading.jumps import find_features, slots_set_to
from pyomo_rc.modeling.reading.known_values import follows_rule, is_fixed
from pyomo_rc.modeling.reading.settings import units_of
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot

_MARGIN_TOLERANCE = 1e-7
"""A limit counts as met if changing the settings by this fraction could meet it."""


class System:
    """The compiled form of a snapshot, on its meshes.

    The *settings* are the inputs and the parameters, in one vector. The *extended* settings add the
    duration of each phase that ends by itself.

    Attributes:
        snapshot: The snapshot, whose `tracks`, `settings`, `meshes` and `lock` are attributes too.
        setting_tracks: The tracks of the settings.
        phases: The equations of each phase.
        carries: For each phase, the start of each state of the next one, as Pyomo expressions.
        carry_terms: The same, as terms of that phase.
        state_names: Of the states at the start of the cycle.
        readout: The formulas of the outputs.
        duration_outputs: The entries of the outputs that report the free durations.
        slot_entries: By phase (elements, slots): the entry of the extended settings in each slot.
        limit_names: The name of each of the `margins`.
        units: Labels by the name of an input, parameter or output.
        axis_units: Labels by the local name of a variable, and for "time".
        initial_only: The entries of the settings that enter nothing but the initial conditions.
        without_effect: The entries that cannot be changed, or to no purpose, each with the cause.
        cache: What later layers compile from this system on its meshes.
    """

    def __init__(self, snapshot: ModelSnapshot) -> None:
        self.snapshot = snapshot
        self.tracks = snapshot.tracks
        self.settings = snapshot.settings
        self.lock = snapshot.lock
        self.setting_tracks = self.settings.tracks
        self._use_meshes(snapshot.meshes)

        self._is_pointwise = [self._must_read_each_point(k) for k in range(len(self.meshes))]
        self.phases = self._compile_phases()
        next_phases = self.phases[1:] + self.phases[:1]
        self.carries = list(map(start_expressions, snapshot.carries, self.phases, next_phases))
        self.carry_terms = list(map(Equations.translate_carry, self.phases, self.carries))
        self._check_free_durations()
        self._lay_out()
        self._compile_limits()

        self.state_names = [state.name for state in self.phases[0].states]
        self.units = self.settings.units | self.readout.units
        variables = {
            track.local_name: track
            for phase in self.phases
            for track in phase.unknowns + phase.eliminated
        }
        self.axis_units = {"time": ""} | {name: units_of(t) for name, t in variables.items()}

        self.check(self.settings.nominal)
        in_cycle, at_start = self._used_slots()
        self.initial_only = [
            int(entry)
            for k in np.flatnonzero(at_start & ~in_cycle)
            for entry in self.settings.slots[k].entries
        ]
        self.without_effect = self._find_without_effect(in_cycle | at_start)

    def on_meshes(self, meshes: Sequence[Mesh]) -> "System":
        """Return the system on other meshes. Equations that hold on any mesh are shared."""
        snapshot = dataclasses.replace(self.snapshot, meshes=list(meshes))
        if any(phase.is_mesh_specific for phase in self.phases):
            recompiled = System(snapshot)
            recompiled.units, recompiled.axis_units = self.units, self.axis_units
            return recompiled
        moved: System = copy.copy(self)
        moved._move_to(snapshot)
        return moved

    def discretized(self) -> Discretized:
        """Make a copy of the Pyomo model that is discretized on the meshes."""
        with self.lock:
            self.snapshot.rule_guard.check()
            return discretize(self.tracks, self.meshes, self.setting_tracks, self._is_pointwise)

    def detail_edges(self, phase: int, settings: np.ndarray) -> tuple[float, ...]:
        """Return the edges that resolve a phase's signals, whose shape may depend on `settings`."""
        timing = self.snapshot.timings[phase]
        entries = [slot.entries[0] for slot in timing.shaping_slots]
        if np.array_equal(settings[entries], self.settings.nominal[entries]):
            return timing.features.details
        with self.lock, slots_set_to(timing.shaping_slots, settings):
            features = find_features(
                self.tracks, phase, timing.rules, timing.has_formulas, timing.requested_mesh
            )
        return features.details

    # Durations

    def extended(self, settings: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Append the durations of the phases that end by themselves to the settings.

        They are read off a cycle's `outputs`. Without any, they are the first guesses.
        """
        if not self.snapshot.endings:
            return settings
        if outputs is None:
            free_durations = self._functions.guesses(settings)
        else:
            free_durations = outputs[..., self.duration_outputs]
        return np.concatenate([settings, free_durations], axis=-1)

    def durations(self, settings: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Return the duration of each phase, as (phases,) or (cycles, phases); see `extended`."""
        return self._functions.durations(self.extended(settings, outputs))

    def duration_changes(self, extended: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Multiply the durations' Jacobian by `changes` (extended, k), which gives (phases, k)."""
        return self._functions.durations.jacobian()(extended) @ changes

    def time_of(
        self, position: ArrayLike, settings: np.ndarray, outputs: np.ndarray | None = None
    ) -> np.ndarray:
        """Convert a phase's number plus a fraction of it to the time since the cycle's start."""
        edges = np.append(0.0, np.cumsum(self.durations(settings, outputs)))
        return np.asarray(np.interp(np.asarray(position, float), np.arange(len(edges)), edges))

    # Checks of the settings

    def vector(
        self, inputs: Values, parameters: Values, base: np.ndarray | None = None
    ) -> np.ndarray:
        """Put a user's values into `base`, or into the nominal settings, and check the result."""
        settings = self.check(self.settings.vector(inputs, parameters, base))
        if self.without_effect:
            before = self.settings.nominal if base is None else base
            self.check_changeable(np.flatnonzero(settings != before).tolist(), continuously=False)
        return settings

    def margins(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far the settings are inside the model's limits on them.

        Returns:
            The margins (limits,), and their Jacobian (limits, settings).
        """
        margins = self._functions.margins
        sparse_jacobian = margins.jacobian()
        jacobian = np.zeros((len(self.limit_names), len(settings)))
        jacobian[sparse_jacobian.rows, sparse_jacobian.columns] = sparse_jacobian.nonzeros(settings)
        return margins(settings), jacobian

    def problems(self, settings: np.ndarray) -> list[str]:
        """List the reasons why these settings are impossible, if any."""
        margins, jacobian = self.margins(settings)
        tolerance = _MARGIN_TOLERANCE * np.abs(jacobian) @ np.abs(settings)
        problems = self.settings.out_of_bounds(settings)
        violated = np.flatnonzero(~(margins >= -tolerance))  # NaN counts as violated
        if len(violated) and not problems:
            k, labels = violated[0], self.settings.layout.labels
            values = ", ".join(
                f"{labels[j]} = {settings[j]:g}" for j in np.flatnonzero(jacobian[k])
            )
            problems.append(f"{self.limit_names[k]} is broken by {-margins[k]:g} at {values}")
        for phase, duration in zip(self.phases, self.durations(settings), strict=True):
            if not 0 < duration < np.inf:
                problems.append(f"the duration of phase {phase.name} is {duration:g}, not above 0")
        return problems

    def check(self, settings: np.ndarray) -> np.ndarray:
        """Return the settings if they are possible, and raise a `ModelError` otherwise."""
        if problems := self.problems(settings):
            raise ModelError(f"Impossible settings: {'; '.join(problems)}.")
        return settings

    def check_changeable(self, entries: Iterable[int], continuously: bool = True) -> None:
        """Refuse a change of these settings that would give a wrong answer; warn of a futile one.

        An optimizer or an estimator changes them `continuously`, which an integer does not allow.
        """
        entries = list(entries)
        labels, slots = self.settings.layout.labels, self.settings.slots
        baked_in = {int(slot.entries[0]) for slot in slots if slot.track in self.snapshot.baked_in}
        for k in entries:
            if continuously and self.settings.is_integer[k]:
                raise ModelError(f"{labels[k]} is an integer variable. Set it, or relax it.")
            if k in baked_in:
                raise ModelError(
                    f"{labels[k]} cannot be changed: {self.without_effect[k]}. Use it in the rule "
                    "without value(), or build the model again. A switching time can be the "
                    "duration of a phase."
                )
        if futile := [k for k in entries if k in self.without_effect]:
            names = listing(labels[k] for k in futile)
            causes = dict.fromkeys(self.without_effect[k] for k in futile)
            warn(f"Changing {names} has no effect: {'; '.join(causes)}.")

    def check_rows(self, vectors: np.ndarray) -> None:
        """Warn of settings (cycles, settings) that vary, though only their first value counts."""
        varying = np.flatnonzero((vectors != vectors[0]).any(axis=0)).tolist()
        labels = self.settings.layout.labels
        if futile := [labels[k] for k in varying if k in self.initial_only]:
            warn(
                f"{listing(futile)} differs between cycles, but enters only the initial condition, "
                "so its later values have no effect. To fit separate runs, make each an "
                "Experiment. To reset a state in every cycle, use Phase(carry=)."
            )

    # Construction

    def _use_meshes(self, meshes: list[Mesh]) -> None:
        self.meshes = meshes
        for phase, mesh in enumerate(meshes):
            check_size(len(self.tracks.of_kind(pyo.Var, phase)), mesh)

    def _move_to(self, snapshot: ModelSnapshot) -> None:
        """In a shallow copy, make again all that depends on the meshes."""
        self.snapshot = snapshot
        self._use_meshes(snapshot.meshes)
        self._lay_out()
        if any(phase.given for phase in self.phases):  # limits may differ between the points
            self._compile_limits()

    def _must_read_each_point(self, phase: int) -> bool:
        """Whether a phase's time points may differ by more than its formulas in time say."""
        timing = self.snapshot.timings[phase]
        if timing.is_pointwise:
            return True
        with_formula = {id(rule.component) for rule in timing.rules}
        for component, its_phase, _ in self.tracks.time_indexed:
            may_hold_data = component.ctype in (pyo.Block, pyo.Param)
            if its_phase == phase and may_hold_data and id(component) not in with_formula:
                return True
        return any(
            track not in self.setting_tracks
            and is_fixed(track)
            and track.last.value is not None
            and id(track.last.parent_component()) not in with_formula
            and follows_rule(track)
            for track in self.tracks.of_kind(pyo.Var, phase)
        )

    def _compile_phases(self) -> list[Equations]:
        discretized = self.discretized().tracks if any(self._is_pointwise) else self.tracks
        outputs = self.snapshot.outputs.values()
        signals = dict.fromkeys(track for output in outputs for track in output.all_tracks())
        phases = []
        for phase, is_pointwise in enumerate(self._is_pointwise):
            source = discretized if is_pointwise else self.tracks
            in_phase = [track for track in signals if track.phase == phase]
            phases.append(Equations(self.snapshot, source, phase, in_phase))
        return phases

    def _check_free_durations(self) -> None:
        """Nothing may depend on a duration before it is known."""
        for k, ending in enumerate(self.snapshot.endings):
            name = self.phases[ending.phase].name
            for earlier, carried in zip(
                self.phases[: ending.phase], self.carry_terms, strict=False
            ):
                terms = earlier.all_terms() + carried
                if depends_on(earlier.graph, terms, [earlier.free_durations[k]]).any():
                    raise ModelError(
                        f"Phase {earlier.name} uses {ending.placeholder.name}, the duration of "
                        f"{name}, which is only found later in the cycle. In an output, use a "
                        "Duration."
                    )
            for slot in self.settings.slots:
                if slot.track.phase == ending.phase and len(slot.entries) > 1:
                    raise ModelError(
                        f"{slot.track.name} has blocks, but nobody knows in advance when phase "
                        f"{name} ends. Give it one block, or split the phase."
                    )

    def _lay_out(self) -> None:
        """Place the outputs and the input blocks on the meshes."""
        continuous = set().union(*(phase.continuous for phase in self.phases))
        signals = [phase.signals for phase in self.phases]
        self.readout = Readout(self.snapshot.outputs, self.meshes, signals, continuous)
        endings = self.snapshot.endings
        self.duration_outputs = self.readout.layout.select(ending.output for ending in endings)
        duration_entries = len(self.settings.layout) + np.arange(len(endings))
        self.slot_entries: list[np.ndarray] = []
        for phase, mesh in enumerate(self.meshes):
            durations = np.tile(duration_entries, (len(mesh.widths), 1))
            self.slot_entries.append(
                np.hstack([self.settings.slot_entries(phase, mesh), durations])
            )
        self.cache = Cache()

    def _compile_limits(self) -> None:
        count = len(self.settings.layout)
        self._functions = compile_setting_functions(
            count, self.phases, self.slot_entries, self.meshes
        )
        self.limit_names = self._functions.limit_names

    def _used_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which slots each cycle depends on, and which ones the initial conditions do."""
        count = len(self.settings.slots)
        in_cycle, at_start = np.zeros((2, count), bool)
        for phase, carried in zip(self.phases, self.carry_terms, strict=True):
            slots = phase.v[:count]
            in_cycle[incidence(phase.graph, phase.all_terms() + carried, slots).indices] = True
            if phase.initial_conditions.conditions.solved:
                at_start[
                    incidence(phase.graph, phase.initial_conditions.residual, slots).indices
                ] = True
        return in_cycle, at_start

    def _find_without_effect(self, used_slots: np.ndarray) -> dict[int, str]:
        baked_in = self.snapshot.baked_in
        guesses = {self.tracks.track_of(ending.placeholder) for ending in self.snapshot.endings}
        causes = {}
        for slot, is_used in zip(self.settings.slots, used_slots, strict=True):
            entry = int(slot.entries[0])
            is_parameter = entry >= len(self.settings.inputs)
            if slot.track in baked_in:
                causes[entry] = f"the rule of {baked_in[slot.track]} reads its value once"
            elif not is_used and slot.track in guesses:
                causes[entry] = "it is only the first guess of a duration"
            elif not is_used and is_parameter:
                causes[entry] = "no equation depends on it"
        return causes
