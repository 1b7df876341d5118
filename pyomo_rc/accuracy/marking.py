"""Mark the time elements that cause a cycle's errors, and split them.

Each element gets an error indicator between 0 and 1 from the cycle's `Defects`. Those near the
largest are split (the maximum strategy).
"""

import numpy as np

from pyomo_rc.accuracy.defects import GRADED_CUTS, Defects, element_shares
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import system_of

_MARKED = 0.25
"""An element is split if it causes this fraction of the error that the worst one does."""
_EXCESSIVE = 4.0
"""So is an element that alone may cause this many times the allowed error."""
_MAX_PARTS = 8
"""The most equal parts that an element is split into at once."""
_MAX_RATIO = 1e12
"""Caps the ratio of an error to the allowed one, which may be infinite."""
_LAYER_CUTS = GRADED_CUTS[2:]
"""The further cuts of an element that holds an initial layer."""
_TINY = 1e-300


def refined_meshes(defects: Defects, errors: np.ndarray, allowed: np.ndarray) -> list[Mesh]:
    """A mesh for each phase, on which the signed `errors` should be nearer to those `allowed`.

    Both have the shape (outputs,), and the outputs' units. An element's error falls with its width
    to the order 2 * points - 1, and it gets the parts that should leave half of the allowed error.
    """
    ratios = np.abs(errors) / allowed
    if defects.grazings:
        return _split_at_grazings(defects)
    if defects.contributions is None:
        return _split_at_breakdown(defects)
    remaining = _error_indicators(defects, errors, failing=ratios > 1)
    peaks = [place for entry, place in defects.contributions.peaks.items() if ratios[entry] > 1]
    meshes = []
    for phase, mesh in enumerate(defects.model.system.meshes):
        indicators, remaining = np.split(remaining, [len(mesh.widths)])
        edges = [fraction for peak_phase, fraction in peaks if peak_phase == phase]
        excess = indicators * min(ratios.max(), _MAX_RATIO)
        parts = np.clip(np.ceil((2 * excess) ** (1 / (2 * mesh.points - 1))), 2, _MAX_PARTS)
        for k in np.flatnonzero((indicators >= _MARKED) | (excess > _EXCESSIVE)).tolist():
            edges += mesh.cut(k, np.arange(1, parts[k]) / parts[k])
            if defects.layers[phase][k]:
                edges += mesh.cut(k, _LAYER_CUTS)
        meshes.append(mesh.with_edges([*edges, *defects.signal_edges[phase]]))
    return meshes


def _error_indicators(defects: Defects, errors: np.ndarray, failing: np.ndarray) -> np.ndarray:
    """Each element's part in the errors of the `failing` outputs, where the worst one has 1.

    The direct part of an error is known by element. The part that is passed on through the state is
    shared out by the norms of the elements' defects. The result has the shape (elements,).
    """
    model, cycle, contributions = defects.model, defects.cycle, defects.contributions
    assert contributions is not None and defects.fine_cycle is not None
    by_phase = []
    for element_defects, stepper, solution in zip(
        contributions.element_defects, model.steppers, cycle.phases, strict=True
    ):
        sizes = stepper.nominal_values(solution.peak_values)[: stepper.states]
        by_phase.append(np.linalg.norm(element_defects[:, : stepper.states] / sizes, axis=1))
    norms = np.concatenate(by_phase)
    indicators = norms[None] / (norms.sum() + _TINY)
    if len(defects.outputs):
        meshes, fine_cycle = model.system.meshes, defects.fine_cycle
        direct = element_shares(cycle_map(defects.finer), fine_cycle, fine_cycle.signals, meshes)
        direct -= element_shares(model, cycle, cycle.signals, meshes)
        direct = np.minimum(np.abs(direct) + contributions.jumps, np.abs(errors)[:, None])
        passed_on = np.abs(errors - contributions.direct) - contributions.jumps.sum(axis=1)
        indicators = (direct + np.maximum(passed_on, 0)[:, None] * indicators)[failing]
    return (indicators / (indicators.max(axis=1, keepdims=True) + _TINY)).max(axis=0)


def _split_at_grazings(defects: Defects) -> list[Mesh]:
    """Take the fine mesh up to just beyond each grazing, and quarter the element that holds it."""
    meshes = list(defects.model.system.meshes)
    for phase, place in defects.grazings.items():
        edges = system_of(defects.finer).meshes[phase].edges
        mesh = meshes[phase].with_edges(edges[edges < place + meshes[phase].widths.max()])
        meshes[phase] = mesh.quartered(int(np.searchsorted(mesh.edges, place)) - 1)
    return meshes


def _split_at_breakdown(defects: Defects) -> list[Mesh]:
    """Quarter the element in which the fine mesh broke down. If none did, take the fine meshes."""
    fine_meshes = system_of(defects.finer).meshes
    if defects.failed_element is None:
        return fine_meshes
    phase, element = defects.failed_element
    meshes = list(defects.model.system.meshes)
    parent = fine_meshes[phase].parents(meshes[phase])[element]
    meshes[phase] = meshes[phase].quartered(parent)
    return meshes
