"""Scaling factors for the periodic Pyomo model, from the cycle that it is loaded with.

A variable is divided by its size in that cycle, and an equation by the size of its largest term.
The NLP solver reads the factors from the suffix `scaling_factor`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.nominal import component_peaks
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.modeling.periodic.pyomo_model import PeriodicModel
from pyomo_rc.modeling.reading.tracks import Track

_MIN_OF_DECLARED = 1e-3
"""A variable that is 0 at the start has this fraction of the size in its scaling factor."""
_MIN_OF_COMPONENT = 1e-8
"""A variable outside any block has at least this fraction of the largest size in its component."""


def add_scaling(periodic: PeriodicModel, model: CycleMap, cycle: Cycle) -> Any:
    """Replace the model's `scaling_factor` suffix by a new one, and return that."""
    for suffix in list(periodic.model.component_data_objects(pyo.Suffix)):
        if suffix.local_name in ("scaling_factor", "dual"):
            suffix.parent_block().del_component(suffix)
    factors = periodic.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    system, tracks = model.system, periodic.tracks.by_key
    equations = {track.name: track for track in tracks.values() if track.kind is pyo.Constraint}

    def set_size(track: Track, size: float) -> None:
        for at_one_time in tracks[track.key].data.values():
            factors[at_one_time] = 1 / float(size)

    durations = system.durations(cycle.settings, cycle.outputs)
    for stepper, solution, duration in zip(model.steppers, cycle.phases, durations, strict=True):
        phase = stepper.phase
        sizes = _unknown_sizes(stepper, solution)
        by_track = dict(zip(phase.unknowns, sizes, strict=True))
        for track, size in by_track.items():
            set_size(track, size)
        derived_sizes = np.abs(stepper.table(solution)[0][:, stepper.unknowns :]).max(axis=0)
        for track, size in zip(phase.eliminated, derived_sizes, strict=True):
            set_size(track, size or 1.0)
        # A time derivative has the size of its state over the length of the shortest element.
        per_time = max(stepper.rates) / (duration or durations.sum())
        per_collocation = max(stepper.rates) if phase.may_be_skipped else per_time
        for derivative, state in periodic.rates.items():
            if state in by_track:
                set_size(derivative, by_track[state] * per_time)
                set_size(periodic.collocation(derivative), by_track[state] * per_collocation)
        for state in phase.states:
            factors[periodic.block.periodic[state.name]] = 1 / float(by_track[state])
        terms = _largest_terms(stepper, solution, sizes)
        for name, size in zip(phase.equations, terms, strict=True):
            set_size(equations[name], size)
    _scale_endings(periodic, model, cycle, factors)
    for setting, size in zip(
        periodic.settings, system.settings.scales(cycle.settings), strict=True
    ):
        if setting.is_variable_type():
            factors[setting] = 1 / float(size)
    return factors


def _unknown_sizes(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """The size of each of a phase's unknowns, of shape (unknowns,)."""
    sizes = stepper.nominal_values.or_ones(solution.peak_values)
    sizes = np.maximum(sizes, _floor_by_component(stepper.phase.unknowns, sizes))
    return np.fmax(sizes, _MIN_OF_DECLARED * stepper.initial_values.declared_nominal)


def _floor_by_component(tracks: Sequence[Track], sizes: np.ndarray) -> np.ndarray:
    """The least size of each variable, from the largest with the same component name.

    An optimizer may fill a column that is empty at the start. So a variable inside a block takes
    the full size of its namesakes.
    """
    fractions = [1.0 if len(track.key) > 1 else _MIN_OF_COMPONENT for track in tracks]
    return component_peaks(tracks, sizes) * fractions


def _largest_terms(stepper: Stepper, solution: PhaseSolution, sizes: np.ndarray) -> np.ndarray:
    """For each equation g, the largest |dg/dz| * size of z over all unknowns z and all points."""
    pattern = stepper.kernel.pattern
    # The Jacobian's nonzeros have the shape (elements, points, entries).
    jacobian = np.abs(stepper.kernel.sample_jacobian(solution.elements))
    slope_weights = np.outer(stepper.rates, np.abs(stepper.mesh.slopes).max(axis=1))
    jacobian[:, :, pattern.by_slope] *= slope_weights[:, :, None]
    terms = np.zeros(stepper.unknowns)
    np.maximum.at(terms, pattern.rows, jacobian.max(axis=(0, 1)) * sizes[pattern.columns])
    return terms


def _scale_endings(periodic: PeriodicModel, model: CycleMap, cycle: Cycle, factors: Any) -> None:
    """Scale each free duration by its value, and each level by how far it moves in its phase."""
    block = periodic.block
    for k, duration in zip(model.level_searches, periodic.durations, strict=True):
        stepper, solution, name = model.steppers[k], cycle.phases[k], duration.index()
        assert solution.stop is not None
        length = duration.value or 1.0
        factors[duration] = 1 / length
        sizes = np.abs(stepper.levels(solution.elements)).max(axis=(0, 1))
        sizes[len(solution.stop.first_levels) :] = length  # these are limits on the duration
        constraints = [(key[1], row) for key, row in block.not_yet.items() if key[0] == name]
        if name in block.ends:
            constraints.append((solution.stop.level, block.ends[name]))
        for level, constraint in constraints:
            factors[constraint] = 1 / (float(sizes[level]) or 1.0)
