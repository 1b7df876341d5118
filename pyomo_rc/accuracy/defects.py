"""Estimate the error that the time elements make in one cycle.

Each element is solved again in smaller parts, from the same start. The difference at its end is its
defect, or local error. The defects are carried through the rest of the cycle by its linearization
(Richardson's estimate with the variational equation; Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I"). `marking` turns the result into finer meshes.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pyomo_rc.accuracy.grazing import first_grazing
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.domain import extrapolation_errors
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.polynomials import interpolation
from pyomo_rc.modeling.process import Process, remeshed

_LAYER = 2e-3
"""After a switch, an element holds an initial layer (a fast transient) if its start lies this far
from the polynomial through its points, as a fraction of the state's nominal value."""
GRADED_CUTS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
"""Such an element is cut at these fractions, since its halves would miss the layer too."""
_JUMP_RATIO = 3.0
"""A signal jumps if it changes this many times as much as between the neighbouring points."""
_PEAK_SEARCH = np.linspace(0, 1, 65)
"""The fractions of an element at which its polynomial is searched for a peak."""


@dataclass(frozen=True)
class Contributions:
    """The parts that the corrections of a cycle consist of, from which `marking` works.

    Attributes:
        element_defects: For each phase, the defects of shape (elements, unknowns + levels).
        direct: The outputs of the fine cycle less those of the coarse one, of shape (outputs,).
            These are the errors of quadrature and interpolation, without those passed on.
        jumps: What jumps and kinks inside each element may add, of shape (outputs, elements).
        peaks: By output entry, the phase and its fraction at which a peak lies between points.
    """

    element_defects: list[np.ndarray]
    direct: np.ndarray
    jumps: np.ndarray
    peaks: dict[int, tuple[int, float]]


@dataclass(frozen=True)
class Defects:
    """The corrections of one cycle: what much finer meshes would add, from the same first state.

    There is no estimate if the fine meshes break down, or if they may end a phase at an earlier
    crossing. The corrections of the outputs are then infinite.

    Attributes:
        model: The cycle map on the coarse meshes.
        cycle: Its cycle.
        finer: The process on the fine meshes.
        layers: For each phase, a mask of the elements that hold an initial layer.
        signal_edges: For each phase, the edges that resolve its known functions of time.
        next_state: The correction of the next state, of shape (states,).
        outputs: The corrections of the outputs, of shape (outputs,).
        fine_cycle: The cycle on the fine meshes, pieced together; None without an estimate.
        contributions: The parts of the corrections; None without an estimate.
        failed_element: The phase and the fine element that broke down, if one did.
        grazings: By phase, the fraction of it at which a level may have been reached unnoticed.
    """

    model: CycleMap
    cycle: Cycle
    finer: Process
    layers: list[np.ndarray]
    signal_edges: list[tuple[float, ...]]
    next_state: np.ndarray
    outputs: np.ndarray
    fine_cycle: Cycle | None = None
    contributions: Contributions | None = None
    failed_element: tuple[int, int] | None = None
    grazings: dict[int, float] = field(default_factory=dict)


def estimate_defects(process: Process, cycle: Cycle, linearization: Linearization) -> Defects:
    """Estimate the errors of one cycle. The `linearization` must be its `state_linearization`."""
    model = cycle_map(process)
    meshes = model.system.meshes
    phases = list(zip(model.steppers, cycle.phases, strict=True))
    signal_edges = [model.system.detail_edges(k, cycle.settings) for k in range(len(phases))]
    layers = [_initial_layers(stepper, solution) for stepper, solution in phases]
    finer = remeshed(process, list(map(_fine_mesh, meshes, layers, signal_edges)))
    fine = cycle_map(finer)
    coarse = model, cycle, finer, layers, signal_edges

    fine_cycle, failed_element, grazings = None, None, dict[int, float]()
    try:
        with fine.lock, np.errstate(all="ignore"):
            solved = [
                solved_in_parts(stepper, solution, fine_stepper)
                for (stepper, solution), fine_stepper in zip(phases, fine.steppers, strict=True)
            ]
            for k, search in model.level_searches.items():
                place = first_grazing(search, cycle.phases[k], fine.level_searches[k], solved[k][0])
                if place is not None:
                    grazings[k] = place
            if not grazings:
                fine_cycle = fine.assemble_cycle(
                    cycle.state, cycle.settings, [parts for parts, _ in solved]
                )
    except BreakdownError as error:
        failed_element = error.element
    if fine_cycle is None:
        return Defects(
            *coarse,
            next_state=0 * cycle.state,
            outputs=np.full(len(cycle.outputs), np.inf),
            failed_element=failed_element,
            grazings=grazings,
        )

    element_defects = [defects for _, defects in solved]
    of_state, passed_on = linearization.propagate_defects(
        [defects[:, :, None] for defects in element_defects]
    )
    fine_outputs, peaks = _with_interpolated_peaks(fine, fine_cycle)
    direct = fine_outputs - cycle.outputs
    # The halves have an error too. Stiff problems converge with the stage order only.
    extrapolation = 1 / (1 - 0.5 ** min(mesh.points for mesh in meshes))
    outputs = extrapolation * (direct + passed_on[:, 0])
    jumps = _jump_errors(fine, fine_cycle, meshes)
    floor = jumps.sum(axis=1)
    return Defects(
        *coarse,
        next_state=extrapolation * of_state[:, 0],
        outputs=np.where(floor > np.abs(outputs), np.copysign(floor, outputs), outputs),
        fine_cycle=fine_cycle,
        contributions=Contributions(element_defects, direct, jumps, peaks),
    )


def solved_in_parts(
    coarse: Stepper, solution: PhaseSolution, fine: Stepper
) -> tuple[PhaseSolution, np.ndarray]:
    """Solve each element of a phase again on the `fine` mesh, from the start that it had.

    Returns:
        The parts as one phase, which jumps at the coarse edges; and the defects there, of shape
        (coarse elements, unknowns + levels).
    """
    parts = fine.resampled(coarse, solution).elements
    parents = fine.mesh.parents(coarse.mesh)
    if solution.stop is not None and solution.stop.is_skipped:
        unchanged = np.zeros((len(solution.elements), coarse.unknowns + len(coarse.phase.levels)))
        return fine.assemble_solution(parts, None, solution.stop), unchanged
    continues = np.diff(parents, prepend=-1) == 0
    parts.starts[~continues] = solution.elements.starts
    fine.correct(parts, continues, solution.peak_values)
    last_parts = np.flatnonzero(np.diff(parents, append=-1))
    defects = parts.values[last_parts, -1] - solution.values[:, -1]
    if solution.stop is not None:
        of_levels = fine.levels(parts)[last_parts, -1] - coarse.levels(solution.elements)[:, -1]
        defects = np.hstack([defects, of_levels])
    return fine.assemble_solution(parts, None, solution.stop), defects


def element_shares(
    model: CycleMap, cycle: Cycle, signals: np.ndarray, coarse_meshes: list[Mesh]
) -> np.ndarray:
    """What the `signals` in each coarse element add to each output, to first order.

    The `signals` are laid out like `cycle.signals`. The result has the shape (outputs, elements),
    with the elements of all phases in order.
    """
    by_phase, count = [], 0
    for stepper, coarse in zip(model.steppers, coarse_meshes, strict=True):
        by_sample = np.append(0, np.repeat(stepper.mesh.parents(coarse), coarse.points))
        by_phase.append(count + np.repeat(by_sample, len(stepper.phase.signals)))
        count += len(coarse.widths)
    elements = np.concatenate(by_phase)
    places = range(len(elements)), elements
    by_element = sparse.csr_array((signals, places), (len(elements), count))
    return (model.outputs_by_signals(cycle) @ by_element).toarray()


def _fine_mesh(mesh: Mesh, layers: np.ndarray, signal_edges: tuple[float, ...]) -> Mesh:
    """The mesh with each element halved, or graded if it holds an initial layer."""
    edges = []
    for k, has_layer in enumerate(layers):
        edges += mesh.cut(k, GRADED_CUTS if has_layer else [0.5])
    return mesh.with_edges([*edges, *signal_edges])


def _after_switches(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """A mask of the elements that begin with the phase, or with a jump of a setting or a signal."""
    jumps = stepper.system.snapshot.timings[stepper.number].features.jumps
    switched = np.append(True, np.diff(solution.elements.settings, axis=0).any(axis=1))
    return switched | np.isin(stepper.mesh.edges[:-1], jumps)


def _initial_layers(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """A mask of the elements that follow a switch, and hold a transient too fast for them."""
    gaps = extrapolation_errors(
        stepper, solution.elements, stepper.nominal_values(solution.peak_values)
    )
    return _after_switches(stepper, solution) & (gaps > _LAYER)


def _jump_errors(fine: CycleMap, cycle: Cycle, coarse_meshes: list[Mesh]) -> np.ndarray:
    """How far a jump or a kink inside an element may put a mean off: (outputs, coarse elements).

    An algebraic variable can all but jump, as a pH does at its end point, and a state has a kink
    where it runs out. Both meshes may then make the same error by chance.
    """
    by_phase = []
    for stepper, solution in zip(fine.steppers, cycle.phases, strict=True):
        signals = solution.signals.reshape(len(stepper.mesh.samples), -1)
        heights = np.zeros(signals.shape)
        if stepper.kernel.branches:
            heights[2:] = _abrupt_changes(signals[1:])
            # Where a setting switches, the jump lies on an edge and does no harm.
            switches = np.diff(solution.elements.settings, axis=0).any(axis=1)
            heights[1 + stepper.mesh.points * (1 + np.flatnonzero(switches))] = 0
        if signals.size and not stepper.kernel.linear:
            heights[2:] += _kink_heights(stepper, solution, signals)
        by_phase.append(heights.ravel() / 2)
    if not any(heights.any() for heights in by_phase):
        return np.zeros((len(cycle.outputs), sum(len(mesh.widths) for mesh in coarse_meshes)))
    return np.abs(element_shares(fine, cycle, np.concatenate(by_phase), coarse_meshes))


def _abrupt_changes(series: np.ndarray, distance: int = 1) -> np.ndarray:
    """What each change between rows has beyond `_JUMP_RATIO` times those at this distance from it.

    The `series` have the shape (points, signals), and the result (points - 1, signals).
    """
    changes = np.abs(np.diff(series, axis=0))
    padded = np.pad(changes, ((distance, distance), (0, 0)), mode="edge")
    neighbours = np.maximum(padded[: -2 * distance], padded[2 * distance :])
    return np.maximum(changes - _JUMP_RATIO * neighbours, 0)


def _kink_heights(stepper: Stepper, solution: PhaseSolution, signals: np.ndarray) -> np.ndarray:
    """How far a chord lies off a kink between two points of an element: (points - 1, signals).

    If the slope jumps by s within a gap of length h, that is at most s h / 4.
    """
    mesh = stepper.mesh
    inside = signals[1:].reshape(len(mesh.widths), mesh.points, -1)
    slopes = mesh.slopes @ (inside - signals[: -1 : mesh.points, None]) / mesh.widths[:, None, None]
    # Collocation spreads a jump of the slope over two gaps.
    slope_jumps = _abrupt_changes(slopes.reshape(len(signals) - 1, -1), distance=2)
    matters = np.repeat(~_after_switches(stepper, solution), mesh.points)
    matters[:: mesh.points] = False  # a kink on an edge does no harm
    return slope_jumps * (matters[1:] * np.diff(mesh.samples[1:]))[:, None] / 4


def _with_interpolated_peaks(
    model: CycleMap, cycle: Cycle
) -> tuple[np.ndarray, dict[int, tuple[int, float]]]:
    """The outputs, with each `Peak` read off the polynomials around its highest point.

    Also gives, by output entry, the phase and its fraction at which a peak lies between points.
    """
    readout = model.system.readout
    outputs = cycle.outputs.copy()
    peaks: dict[int, tuple[int, float]] = {}
    if not readout.peaks:
        return outputs, peaks
    signals, slopes = cycle.signals, model.outputs_by_signals(cycle).tocsr()
    for name in readout.peaks:
        (entry,) = readout.layout.where(name)
        row = slopes[[entry]]
        track, sample = readout.origins[row.indices[row.data.argmax()]]
        phase = track.phase or 0
        mesh, series = model.system.meshes[phase], signals[readout.columns[track]]
        # A signal that may jump at an edge does not pass through the element's start.
        first = int(track not in readout.continuous)
        nodes = np.append(0.0, mesh.nodes)[first:]
        places = _PEAK_SEARCH[first * mesh.nodes[0] <= _PEAK_SEARCH]
        adjacent = {max(sample - 1, 0) // mesh.points, sample // mesh.points} - {len(mesh.widths)}
        for k in adjacent:
            values = series[k * mesh.points + first : (k + 1) * mesh.points + 1]
            curve = interpolation(nodes, places) @ values
            if curve.max() > outputs[entry]:
                outputs[entry] = curve.max()
                peaks[entry] = phase, mesh.edges[k] + mesh.widths[k] * places[curve.argmax()]
    return outputs, peaks
