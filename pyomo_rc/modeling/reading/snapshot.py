"""Move the user's declarations to a private copy of the model, and account for all that is in it.

`take_snapshot` runs the other modules of this package in turn. Its result is all that `compiling`
needs, and later changes to the user's model or program do not reach it.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.network import Arc

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.axial.profiles import GRIDS_IN_USE, AxialGrid
from pyomo_rc.modeling.declarations import Input, Output, Phase
from pyomo_rc.modeling.layout import numbers
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading import checks
from pyomo_rc.modeling.reading.carry import read_carry
from pyomo_rc.modeling.reading.cloning import Clone
from pyomo_rc.modeling.reading.endings import Ending, read_endings, with_duration_outputs
from pyomo_rc.modeling.reading.first_point import FirstPoint, collect_first_points
from pyomo_rc.modeling.reading.jumps import Features, find_features, settings_in
from pyomo_rc.modeling.reading.known_values import ambiguous_signals
from pyomo_rc.modeling.reading.moving_bounds import move_bounds
from pyomo_rc.modeling.reading.outputs import OutputResolver, ResolvedOutput, add_duration_signals
from pyomo_rc.modeling.reading.piecewise import replace_tables
from pyomo_rc.modeling.reading.pyomo_internals import check_pyomo
from pyomo_rc.modeling.reading.rule_changes import RuleGuard
from pyomo_rc.modeling.reading.settings import Settings, Slot
from pyomo_rc.modeling.reading.time_dependence import RuleReport, TimedRule, inspect_rules
from pyomo_rc.modeling.reading.time_formulas import are_formulas
from pyomo_rc.modeling.reading.time_units import in_model_time
from pyomo_rc.modeling.reading.tracks import Track, Tracks, members
from pyomo_rc.pyomo_log import quiet_pyomo_log


@dataclass(frozen=True)
class Timing:
    """How a phase depends on time, and what follows for its meshes.

    Attributes:
        is_adaptive: Whether solves may add elements.
        rules: The rules that depend on time.
        has_formulas: Whether there are such rules, and all are smooth formulas in time. They are
            then compiled once for all meshes.
        shaping_slots: The settings that those rules use, and which may move their features.
        features: Their jumps and fast changes, at the nominal settings.
        breaks: The fractions of the phase at which every mesh needs an edge.
        requested_mesh: The mesh that was asked for, without edges for the features.
    """

    is_adaptive: bool
    rules: Sequence[TimedRule]
    has_formulas: bool
    shaping_slots: Sequence[Slot]
    features: Features
    breaks: tuple[float, ...]
    requested_mesh: Mesh

    @property
    def is_pointwise(self) -> bool:
        """Whether some rule is no formula, and so must be called at each point of a mesh."""
        return bool(self.rules) and not self.has_formulas

    def first_mesh(self) -> Mesh:
        """Return the mesh that was asked for, with edges for the features."""
        details = self.features.details if self.is_adaptive else ()
        return self.requested_mesh.snapped(self.features.jumps).with_edges(details)


@dataclass(frozen=True)
class ModelSnapshot:
    """The copy of a model, and all that was declared about it and learned from it.

    Attributes:
        tracks: Those of the copy.
        settings: The inputs and parameters.
        outputs: By name.
        names: The name of each phase.
        durations: The duration of each phase in the model's unit of time, as a Pyomo expression or
            a number.
        endings: One for each phase that ends by itself.
        carries: For each phase, the start values that it gives to states of the next one.
        meshes, timings, first_points: For each phase.
        baked_in: The parameters whose value a rule turns into a number, with that rule's name.
        invariant_rules: See `RuleReport.invariant`.
        grids: The axial grids that the model refers to, by their points.
        rule_guard: Tells whether the rules still give what they gave.
        warnings: Messages for the user.
        objectives: The names of the model's objectives, which are ignored.
        lock: Guards the model, and the buffers of all that is compiled from it.
    """

    tracks: Tracks
    settings: Settings
    outputs: dict[str, ResolvedOutput]
    names: list[str]
    durations: list[Any]
    endings: list[Ending]
    carries: list[dict[Track, Any]]
    meshes: list[Mesh]
    timings: list[Timing]
    first_points: list[FirstPoint]
    baked_in: dict[Track, str]
    invariant_rules: frozenset[str]
    grids: dict[tuple[float, ...], AxialGrid]
    rule_guard: RuleGuard
    warnings: list[str]
    objectives: list[str]
    lock: "threading.RLock" = field(default_factory=threading.RLock)


def take_snapshot(
    model: Any,
    phases: Sequence[Phase],
    inputs: Mapping[str, Input],
    outputs: Mapping[str, Output],
    parameters: Mapping[str, Any],
) -> ModelSnapshot:
    """Copy, check and read a model. The arguments are those of `Process`."""
    check_pyomo()
    checks.check_model(model, [phase.time for phase in phases])

    # Copy the model, and bring the copy into the form that the library reads.
    clone = Clone(model, snapshot=True)
    time_sets = [clone.translate(phase.time) for phase in phases]
    objectives = _reduce_to_constraints(clone.model, time_sets)
    names, durations = [], []
    for phase, time_set in zip(phases, time_sets, strict=True):
        names.append(phase.name or time_set.name.replace("._time", ".time"))  # IDAES's alias
        durations.append(in_model_time(clone.translate(phase.duration), time_set))
    endings = read_endings(clone.model, phases, names, clone.translate)
    for ending in endings:
        durations[ending.phase] = ending.unit * ending.placeholder
    outputs = with_duration_outputs(outputs, endings, phases, {*inputs, *parameters})
    duration_signals = add_duration_signals(clone.model, time_sets, durations, outputs)
    tracks = Tracks(clone.model, time_sets)
    declared = [*(item.variable for item in inputs.values()), *parameters.values()]
    setting_ids = {id(clone.translate(member)) for item in declared for member in members(item)}
    if move_bounds(tracks, setting_ids):
        tracks = Tracks(clone.model, time_sets)

    # Find the settings in the copy.
    def find_tracks(item: Any, role: str) -> list[Track]:
        return tracks.resolve(clone.translate(list(members(item))), role)

    input_tracks = {
        name: (item, find_tracks(item.variable, f"Input {name}")) for name, item in inputs.items()
    }
    parameter_tracks = {}
    for name, item in parameters.items():
        entries = find_tracks(item, f"Parameter {name}")
        parameter_tracks[name] = _is_array(item, entries), entries
    settings = Settings(input_tracks, parameter_tracks, time_sets)

    # Probe the rules.
    placeholders = {tracks.resolve(ending.placeholder, "A duration")[0] for ending in endings}
    with quiet_pyomo_log():
        report, grids_in_rules = _probe_rules(tracks, settings.tracks | placeholders)
        timings = [
            _read_timing(tracks, settings, k, phase, report.timed[k])
            for k, phase in enumerate(phases)
        ]
    warnings = report.warnings + ambiguous_signals(tracks, settings.tracks)
    for phase, timing in zip(phases, timings, strict=True):
        if phase.jumps is None:
            warnings += timing.features.warnings
    for track in placeholders & report.baked_in.keys():
        raise ModelError(
            f"The rule of {report.baked_in[track]} reads the value of {track.name}, which is only "
            "a first guess of a duration. Use it in the rule without value()."
        )

    duration_tracks = [tracks.resolve(signal, "A duration")[0] for signal in duration_signals]
    resolver = OutputResolver(find_tracks, names, [phase.time for phase in phases], duration_tracks)
    return ModelSnapshot(
        tracks=tracks,
        settings=settings,
        outputs={name: resolver.resolve(name, output) for name, output in outputs.items()},
        names=names,
        durations=durations,
        endings=endings,
        carries=[read_carry(phase.carry, tracks, clone.translate) for phase in phases],
        meshes=[timing.first_mesh() for timing in timings],
        timings=timings,
        first_points=collect_first_points(tracks),
        baked_in=report.baked_in,
        invariant_rules=frozenset(report.invariant),
        grids={grid.points: grid for grid in (*clone.grids, *grids_in_rules)},
        rule_guard=RuleGuard(tracks, report.timed, [timing.features.jumps for timing in timings]),
        warnings=warnings,
        objectives=objectives,
    )


def _reduce_to_constraints(model: Any, time_sets: Sequence[Any]) -> list[str]:
    """Expand arcs and tables, and delete the objectives. Returns the names of the active ones."""
    if any(arc.active for arc in model.component_data_objects(Arc)):
        pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    replace_tables(model, time_sets)
    checks.check_kinds(model)
    objectives = list(model.component_objects(pyo.Objective))
    names = [objective.name for objective in objectives if objective.active]
    for objective in objectives:
        objective.parent_block().del_component(objective)
    return names


def _is_array(parameter: Any, tracks: list[Track]) -> bool:
    """Whether a parameter takes an array. One with an index besides time does, even of length 1."""
    _, index = tracks[0].key[-1]
    return len(tracks) > 1 or (bool(index) and hasattr(parameter, "dim") and parameter.dim() > 0)


def _probe_rules(tracks: Tracks, setting_tracks: set[Track]) -> tuple[RuleReport, list[AxialGrid]]:
    """Inspect the rules, and list the axial grids that they use meanwhile."""
    grids: list[AxialGrid] = []
    token = GRIDS_IN_USE.set(grids)
    try:
        return inspect_rules(tracks, setting_tracks), grids
    finally:
        GRIDS_IN_USE.reset(token)


def _declared_jumps(phase: Phase, time_set: Any) -> np.ndarray:
    """Return the user's jumps inside a phase, as fractions of it."""
    first, last = time_set.first(), time_set.last()
    times = numbers([] if phase.jumps is None else phase.jumps, "jumps")
    if not np.all((first <= times) & (times <= last)):
        raise ModelError(
            f"The jumps of phase {phase.name or time_set.name} must lie between {first:g} and "
            f"{last:g}, the ends of its time set."
        )
    fractions = (times - first) / (last - first)
    return fractions[(fractions > 0) & (fractions < 1)]


def _read_timing(
    tracks: Tracks, settings: Settings, number: int, phase: Phase, timed_rules: Sequence[TimedRule]
) -> Timing:
    """Find where a phase needs edges: at its set's points, input blocks, and its rules' jumps."""
    time_set = tracks.times[number]
    first, last = time_set.first(), time_set.last()
    block_counts = {len(slot.entries) for slot in settings.slots if slot.track.phase == number}
    breaks = [(time - first) / (last - first) for time in time_set]
    breaks += [block / count for count in block_counts for block in range(count)]
    assert phase.elements is not None  # `Phase` has filled in its default
    mesh = Mesh.through(phase.elements, phase.points, breaks)
    has_formulas = bool(timed_rules) and are_formulas(tracks, number, timed_rules)
    declared = _declared_jumps(phase, time_set)
    features = find_features(tracks, number, timed_rules, has_formulas, mesh.with_edges(declared))
    features = replace(features, jumps=tuple(np.union1d(features.jumps, declared).tolist()))
    return Timing(
        is_adaptive=bool(phase.adapt),
        rules=timed_rules,
        has_formulas=has_formulas,
        shaping_slots=settings_in(timed_rules, settings),
        features=features,
        breaks=(*breaks, *features.jumps),
        requested_mesh=mesh,
    )
