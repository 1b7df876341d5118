"""Move the user's declarations to a private copy of the model, and account for all in it."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.network import Arc

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.axial.schemes import GRIDS_IN_USE, AxialGrid
from pyomo_rc.modeling.declarations import Input, Output, Phase
from pyomo_rc.modeling.layout import numbers
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading import carry, checks, first_point
from pyomo_rc.modeling.reading.cloning import Clone
from pyomo_rc.modeling.reading.endings import (
    Ending,
    add_duration_signals,
    read_endings,
    with_durations,
)
from pyomo_rc.modeling.reading.jumps import Features, find_features, settings_in
from pyomo_rc.modeling.reading.known_values import ambiguous_signals
from pyomo_rc.modeling.reading.moving_bounds import move_bounds
from pyomo_rc.modeling.reading.piecewise import replace_tables
from pyomo_rc.modeling.reading.pyomo_internals import check_pyomo
from pyomo_rc.modeling.reading.readout import Resolved, Resolver
from pyomo_rc.modeling.reading.rule_changes import Witness
from pyomo_rc.modeling.reading.settings import Settings, Slot
from pyomo_rc.modeling.reading.time_dependence import TimedRule, inspect_rules
from pyomo_rc.modeling.reading.time_formulas import has_formulas
from pyomo_rc.modeling.reading.time_units import in_model_time
from pyomo_rc.modeling.reading.tracks import Track, Tracks, members
from pyomo_rc.pyomo_log import quiet_pyomo_log


@dataclass(frozen=True)
class Timing:
    """How a phase depends on time.

    Attributes:
        automatic: Whether solves may add elements.
        rules: Those that look at time.
        is_smooth: Whether they all are formulas in time, which are compiled once for all meshes.
        shaping: The settings that they use.
        breaks: The fractions at which every mesh needs an edge.
        plain: The mesh that was asked for, before the rules were looked at.
    """

    automatic: bool
    rules: Sequence[TimedRule]
    is_smooth: bool
    shaping: Sequence[Slot]
    features: Features
    breaks: tuple[float, ...]
    plain: Mesh


@dataclass(frozen=True)
class ModelSnapshot:
    """Lists run over the phases.

    Attributes:
        endings: Only of the phases that end by themselves.
        read_by_rules: Parameters that a rule turns into a number, with the rule's name.
        plain_rules: See `RuleReport.plain`.
        grids: The axial grids that the model refers to, by their points.
        witness: Tells whether the rules still give what they gave.
        doubts: What the user should be warned of.
        objectives: The names of the model's own, which are ignored.
        lock: Guards the model, and the buffers of all that is compiled from it.
    """

    tracks: Tracks
    settings: Settings
    outputs: dict[str, Resolved]
    names: list[str]
    durations: list[Any]
    endings: list[Ending]
    carries: list[dict[Track, Any]]
    meshes: list[Mesh]
    timings: list[Timing]
    first_points: list[first_point.FirstPoint]
    read_by_rules: dict[Track, str]
    plain_rules: frozenset[str]
    grids: dict[tuple[float, ...], AxialGrid]
    witness: Witness
    doubts: list[str]
    objectives: list[str]
    lock: Any = field(default_factory=threading.RLock)


def declare(
    model: Any,
    phases: Sequence[Phase],
    inputs: Mapping[str, Input],
    outputs: Mapping[str, Output],
    parameters: Mapping[str, Any],
) -> ModelSnapshot:
    check_pyomo()
    checks.check_model(model, [phase.time for phase in phases])
    clone = Clone(model, snapshot=True)
    times = [clone.translate(phase.time) for phase in phases]
    objectives = _prepare(clone.model, times)
    pairs = list(zip(phases, times, strict=True))
    names = [phase.name or time.name.replace("._time", ".time") for phase, time in pairs]
    durations = [in_model_time(clone.translate(phase.duration), time) for phase, time in pairs]
    endings = read_endings(clone.model, phases, names, clone.translate)
    for ending in endings:
        durations[ending.phase] = ending.unit * ending.holder
    outputs = with_durations(outputs, endings, phases, {*inputs, *parameters})
    duration_signals = add_duration_signals(clone.model, times, durations, outputs)
    tracks = Tracks(clone.model, times)
    given = [*(item.variable for item in inputs.values()), *parameters.values()]
    if move_bounds(tracks, {id(clone.translate(data)) for item in given for data in members(item)}):
        tracks = Tracks(clone.model, times)

    def find(item: Any, role: str) -> list[Track]:
        return tracks.behind(clone.translate(list(members(item))), role)

    def sized(name: str, item: Any) -> tuple[bool, list[Track]]:
        found = find(item, f"Parameter {name}")
        indexed = bool(found[0].key[-1][1]) and hasattr(item, "dim") and item.dim() > 0
        return len(found) > 1 or indexed, found

    settings = Settings(
        {name: (item, find(item.variable, f"Input {name}")) for name, item in inputs.items()},
        {name: sized(name, item) for name, item in parameters.items()},
        times,
    )
    outside = {slot.track for slot in settings.slots}
    holders = {tracks.behind(ending.holder, "A duration")[0] for ending in endings}
    with quiet_pyomo_log():
        token = GRIDS_IN_USE.set(in_use := list[AxialGrid]())
        try:
            report = inspect_rules(tracks, outside | holders)
        finally:
            GRIDS_IN_USE.reset(token)
        grids = [_mesh(tracks, settings, k, p, report.timed[k]) for k, p in enumerate(phases)]
    doubts = report.doubts + ambiguous_signals(tracks, outside)
    for phase, (_, timing) in zip(phases, grids, strict=True):
        doubts += timing.features.doubts if phase.jumps is None else ()
    for track in holders & report.read.keys():
        raise ModelError(
            f"The rule of {report.read[track]} reads the value of {track.name}, which is only a "
            "first guess of a duration. Use it in the rule without value()."
        )
    duration_tracks = [tracks.behind(signal, "A duration")[0] for signal in duration_signals]
    resolve = Resolver(find, names, [phase.time for phase in phases], duration_tracks)
    return ModelSnapshot(
        tracks=tracks,
        settings=settings,
        outputs={name: resolve(name, output) for name, output in outputs.items()},
        names=names,
        durations=durations,
        endings=endings,
        carries=[carry.read_pairs(phase.carry, tracks, clone.translate) for phase in phases],
        meshes=[mesh for mesh, _ in grids],
        timings=[timing for _, timing in grids],
        first_points=first_point.collect(tracks),
        read_by_rules=report.read,
        plain_rules=frozenset(report.plain),
        grids={grid.points: grid for grid in (*clone.grids, *in_use)},
        witness=Witness(tracks, report.timed, [timing.features.jumps for _, timing in grids]),
        doubts=doubts,
        objectives=objectives,
    )


def _prepare(model: Any, times: Sequence[Any]) -> list[str]:
    """Leave only variables and constraints. Gives the names of the objectives that it drops."""
    if any(arc.active for arc in model.component_data_objects(Arc)):
        pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    replace_tables(model, times)
    checks.check_kinds(model)
    objectives = list(model.component_objects(pyo.Objective))
    names = [objective.name for objective in objectives if objective.active]
    for objective in objectives:
        objective.parent_block().del_component(objective)
    return names


def _declared_jumps(phase: Phase, time: Any) -> np.ndarray:
    """As fractions of the phase."""
    times = numbers([] if phase.jumps is None else phase.jumps, "jumps")
    if not np.all((time.first() <= times) & (times <= time.last())):
        raise ModelError(
            f"The jumps of phase {phase.name or time.name} must lie between {time.first():g} and "
            f"{time.last():g}, the ends of its time set."
        )
    fractions = (times - time.first()) / (time.last() - time.first())
    return fractions[(fractions > 0) & (fractions < 1)]


def _mesh(
    tracks: Tracks, settings: Settings, number: int, phase: Phase, timed: Sequence[TimedRule]
) -> tuple[Mesh, Timing]:
    time = tracks.times[number]
    counts = {len(slot.entries) for slot in settings.slots if slot.track.phase == number}
    breaks = [(t - time.first()) / (time.last() - time.first()) for t in time]
    breaks += [block / count for count in counts for block in range(count)]
    mesh = Mesh.through(phase.elements, phase.points, breaks)
    is_smooth = bool(timed) and has_formulas(tracks, number, timed)
    declared = _declared_jumps(phase, time)
    features = find_features(tracks, number, timed, is_smooth, mesh.with_edges(declared))
    features = replace(features, jumps=tuple(np.union1d(features.jumps, declared).tolist()))
    fitted = mesh.snapped(features.jumps).with_edges(features.details if phase.adapt else ())
    return fitted, Timing(
        bool(phase.adapt),
        timed,
        is_smooth,
        settings_in(timed, settings),
        features,
        (*breaks, *features.jumps),
        mesh,
    )
