"""Scale the periodic model from the solution it is loaded with, and solve it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.modeling.periodic.pyomo_model import Periodic
from pyomo_rc.solvers import Solver

_LEAST_SHARE = 1e-3
"""A variable that is 0 at the start has this share of the size that its scaling factor states."""
_OPTIONS = {
    "nlp_scaling_method": "user-scaling",
    "tol": 1e-8,
    "max_iter": 500,
    # The start is a solution of the equations: keep it.
    "mu_init": 1e-3,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_relax_factor": 0.0,
}


def nlp_solver(solver: Any) -> Solver:
    return Solver(solver, {"pounce": _OPTIONS, "ipopt": _OPTIONS})


def add_scaling(periodic: Periodic, model: CycleMap, cycle: Cycle) -> Any:
    """Fill the `scaling_factor` suffix: variables by their size, equations by their terms'."""
    for old in list(periodic.model.component_data_objects(pyo.Suffix)):
        if old.local_name in ("scaling_factor", "dual"):
            old.parent_block().del_component(old)
    factors = periodic.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    system, tracks = model.system, periodic.tracks
    rows = {track.name: track for track in tracks.by_key.values() if track.kind is pyo.Constraint}

    def put(track: Any, size: float) -> None:
        for data in tracks.by_key[track.key].data.values():
            factors[data] = 1 / float(size)

    durations = system.durations(cycle.vector, cycle.outputs)
    for stepper, solution, duration in zip(model.steppers, cycle.phases, durations, strict=True):
        phase, sizes = stepper.phase, stepper.magnitudes(solution.sizes)
        sizes = sizes if solution.sizes.any() else np.ones(len(sizes))
        sizes = np.maximum(sizes, _component_floor(phase.unknowns, sizes))
        sizes = np.fmax(sizes, _LEAST_SHARE * stepper.values.sizes)
        by_track = dict(zip(phase.unknowns, sizes, strict=True))
        for track, size in by_track.items():
            put(track, size)
        derived = np.abs(stepper.table(solution)[0][:, stepper.width :]).max(axis=0)
        for track, size in zip(phase.derived, derived, strict=True):
            put(track, size or 1.0)
        pace = max(stepper.rates) / (duration or durations.sum())
        for rate, state in periodic.rates.items():
            if state in by_track:
                put(rate, by_track[state] * pace)
                per_row = max(stepper.rates) if phase.may_be_skipped else pace
                put(periodic.collocation(rate), by_track[state] * per_row)
        for state in phase.states:
            factors[periodic.block.periodic[state.name]] = 1 / float(by_track[state])
        terms = _largest_terms(stepper, solution, sizes)
        for name, size in zip(phase.equations, terms, strict=True):
            put(rows[name], size)
    _scale_endings(periodic, model, cycle, factors)
    for entry, size in zip(periodic.settings, system.settings.scales(cycle.vector), strict=True):
        if entry.is_variable_type():
            factors[entry] = 1 / float(size)
    return factors


def _scale_endings(periodic: Periodic, model: CycleMap, cycle: Cycle, factors: Any) -> None:
    """Durations by their size, and levels by how far they move in their phase."""
    block = periodic.block
    for k, duration in zip(model.searches, periodic.durations, strict=True):
        stepper, solution, name = model.steppers[k], cycle.phases[k], duration.index()
        assert solution.stop is not None
        factors[duration] = 1 / (size := duration.value or 1.0)
        sizes = np.abs(stepper.levels(solution.elements)).max(axis=(0, 1))
        sizes[len(solution.stop.first_levels) :] = size
        rows = [(key[1], row) for key, row in block.not_yet.items() if key[0] == name]
        rows += [(solution.stop.level, block.ends[name])] if name in block.ends else []
        for level, row in rows:
            factors[row] = 1 / (float(sizes[level]) or 1.0)


def _largest_terms(stepper: Stepper, solution: PhaseSolution, sizes: np.ndarray) -> np.ndarray:
    """For each equation, over all points, if the unknowns have these sizes."""
    pattern = stepper.kernel.pattern
    entries = np.abs(
        stepper.kernel.sample_jacobian(solution.elements)
    )  # (elements, points, entries)
    slope_weights = np.outer(stepper.rates, np.abs(stepper.mesh.slopes).max(axis=1))
    entries[:, :, pattern.by_slope] *= slope_weights[:, :, None]
    terms = np.zeros(stepper.width)
    np.maximum.at(terms, pattern.rows, entries.max(axis=(0, 1)) * sizes[pattern.columns])
    return terms


def _component_floor(tracks: list[Any], sizes: np.ndarray) -> np.ndarray:
    """An optimizer may fill an empty column: size it by the fullest of the same name."""
    largest: dict[str, float] = {}
    for track, size in zip(tracks, sizes, strict=True):
        largest[track.key[-1][0]] = max(largest.get(track.key[-1][0], 0.0), size)
    return np.array([largest[t.key[-1][0]] * (1.0 if len(t.key) > 1 else 1e-8) for t in tracks])
