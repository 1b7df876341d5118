"""The error that a cycle's time elements make.

Each element is solved again in smaller parts, from the same start. The differences at their ends
are carried through the rest of the cycle by its linearization (Richardson's estimate with the
variational equation; Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I").
"""

import numpy as np
from scipy import sparse

from pyomo_rc.accuracy.near_misses import near_miss
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.domain import unresolved
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.polynomials import interpolation
from pyomo_rc.modeling.process import Process, remeshed

_LAYER = 2e-3
"""After a switch, an element holds a fast transient if its start lies this far, as a share of the
state, from the polynomial through its points."""
_GRADED = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
"""Such an element is cut at these shares, since halves would miss the transient just as well."""
_MARKED = 0.25
"""Elements are split if they cause this share of what the worst one does."""
_TOO_MUCH, _MOST_PARTS = 4.0, 8
"""So are those that alone may cause this many times the allowed error, into at most so many
parts."""
_ABRUPT = 3.0
"""A signal steps if it changes this many times as much as between the neighbouring points."""
_SUMMIT_PLACES = np.linspace(0, 1, 65)


def _after_switches(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """Which elements begin with the phase, or with a jump of a setting or a signal."""
    jumps = stepper.system.declared.timings[stepper.number].features.jumps
    switched = np.append(True, np.diff(solution.elements.settings, axis=0).any(axis=1))
    return switched | np.isin(stepper.mesh.edges[:-1], jumps)


def _abrupt_changes(series: np.ndarray, reach: int = 1) -> np.ndarray:
    """(points - 1, signals): what each change has beyond `_ABRUPT` times those `reach` away."""
    changes = np.abs(np.diff(series, axis=0))
    padded = np.pad(changes, ((reach, reach), (0, 0)), mode="edge")
    around = np.maximum(padded[: -2 * reach], padded[2 * reach :])
    return np.maximum(changes - _ABRUPT * around, 0)


def _kinks(stepper: Stepper, solution: PhaseSolution, signals: np.ndarray) -> np.ndarray:
    """(points - 1, signals): how far a chord lies off a kink between two points of an element."""
    mesh = stepper.mesh
    inside = signals[1:].reshape(len(mesh.widths), mesh.points, -1)
    slopes = mesh.slopes @ (inside - signals[: -1 : mesh.points, None]) / mesh.widths[:, None, None]
    # Collocation spreads a step of the slope over two gaps.
    turns = _abrupt_changes(slopes.reshape(len(signals) - 1, -1), reach=2)
    counts = np.repeat(~_after_switches(stepper, solution), mesh.points)
    counts[:: mesh.points] = False  # a kink on an edge does no harm
    return turns * (counts[1:] * np.diff(mesh.samples[1:]))[:, None] / 4


def _layers(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """Which elements follow a switch, and hold a transient that is too fast for them."""
    gaps = unresolved(stepper, solution.elements, stepper.magnitudes(solution.sizes))
    return _after_switches(stepper, solution) & (gaps > _LAYER)


def solved_in_parts(
    coarse: Stepper, solution: PhaseSolution, fine: Stepper
) -> tuple[PhaseSolution, np.ndarray]:
    """Also gives the differences (elements, unknowns + levels) at each coarse element's end."""
    parts, parents = fine.resampled(coarse, solution).elements, fine.mesh.parents(coarse.mesh)
    if solution.stop is not None and solution.stop.is_skipped:
        unchanged = np.zeros((len(solution.elements), coarse.width + len(coarse.phase.levels)))
        return fine.finish(parts, None, solution.stop), unchanged
    follows = np.diff(parents, prepend=-1) == 0
    parts.starts[~follows] = solution.elements.starts
    fine.correct(parts, follows, solution.sizes)
    last = np.flatnonzero(np.diff(parents, append=-1))
    differences = parts.values[last, -1] - solution.values[:, -1]
    if solution.stop is not None:
        of_levels = fine.levels(parts)[last, -1] - coarse.levels(solution.elements)[:, -1]
        differences = np.hstack([differences, of_levels])
    return fine.finish(parts, None, solution.stop), differences


class Defects:
    """Corrections are what a much finer mesh would add. They are infinite if it breaks down, or
    if it may end a phase at an earlier crossing.

    Attributes:
        following, outputs: The corrections of this one cycle, from the same starting state.
        finer: The process on the checking meshes.
        cycle: Its cycle, pieced together from the parts; None after a breakdown.
    """

    def __init__(self, process: Process, cycle: Cycle, local: Linearization) -> None:
        """`linearization` must be `state_linearization`."""
        self._model, self._coarse = cycle_map(process), cycle
        pairs = list(zip(self._model.steppers, cycle.phases, strict=True))
        self._details = [process._system.details(k, cycle.vector) for k in range(len(pairs))]
        self._layers = [_layers(*pair) for pair in pairs]
        self.finer = remeshed(process, [self._checking_mesh(k) for k in range(len(pairs))])
        self._fine = fine = cycle_map(self.finer)
        self.cycle: Cycle | None = None
        self._summits: dict[int, tuple[int, float]] = {}
        self._failed: tuple[int, int] | None = None
        self._near_misses: dict[int, float] = {}
        try:
            with fine.lock, np.errstate(all="ignore"):
                solved = [solved_in_parts(*p, s) for p, s in zip(pairs, fine.steppers, strict=True)]
                for k, search in self._model.searches.items():
                    place = near_miss(search, cycle.phases[k], fine.searches[k], solved[k][0])
                    self._near_misses |= {} if place is None else {k: place}
                if not self._near_misses:
                    self.cycle = fine.finish(cycle.state, cycle.vector, [p for p, _ in solved])
        except BreakdownError as error:
            self._failed = error.element
        if self.cycle is None:
            self.next_state, self.outputs = 0 * cycle.state, np.full(len(cycle.outputs), np.inf)
            return
        self._ends = [ends for _, ends in solved]
        following, carried = local.carry([ends[:, :, None] for ends in self._ends])
        self._direct = self._with_true_peaks(self.cycle) - cycle.outputs
        # The halves have an error too. Stiff problems converge with the stage order only.
        remainder = 1 / (1 - 0.5 ** min(stepper.mesh.points for stepper, _ in pairs))
        self.next_state = remainder * following[:, 0]
        self.outputs = remainder * (self._direct + carried[:, 0])
        self._steps = self._unseen_steps()
        least = self._steps.sum(axis=1)
        self.outputs = np.where(
            least > np.abs(self.outputs), np.copysign(least, self.outputs), self.outputs
        )

    def _unseen_steps(self) -> np.ndarray:
        """(outputs, elements): how far a step or a kink inside an element may put a mean off.

        An algebraic variable can all but jump, as a pH does at its end point, and a state has a
        kink where it runs out. Both meshes may then make the same error by chance.
        """
        assert self.cycle is not None
        steps = []
        for stepper, solution in zip(self._fine.steppers, self.cycle.phases, strict=True):
            signals = solution.signals.reshape(len(stepper.mesh.samples), -1)
            own = np.zeros(signals.shape)
            if stepper.kernel.branches:
                own[2:] = _abrupt_changes(signals[1:])
                switches = np.diff(solution.elements.settings, axis=0).any(axis=1)
                own[1 + stepper.mesh.points * (1 + np.flatnonzero(switches))] = 0  # on an edge
            if signals.size and not stepper.kernel.linear:
                own[2:] += _kinks(stepper, solution, signals)
            steps.append(own.ravel() / 2)
        if not any(own.any() for own in steps):
            return np.zeros(
                (len(self.outputs), sum(len(own.elements) for own in self._coarse.phases))
            )
        return np.abs(self._shares(self._fine, self.cycle, np.concatenate(steps)))

    def _checking_mesh(self, phase: int) -> Mesh:
        system, layers = self._model.system, self._layers[phase]
        mesh = system.meshes[phase]
        cuts = (mesh.cut(k, _GRADED if layer else [0.5]) for k, layer in enumerate(layers))
        return mesh.with_edges([*(place for cut in cuts for place in cut), *self._details[phase]])

    def _with_true_peaks(self, cycle: Cycle) -> np.ndarray:
        """A peak may lie between the points of either mesh."""
        readout, outputs, signals = self._fine.system.readout, cycle.outputs.copy(), cycle.signals
        slopes = self._fine.output_slopes(cycle).tocsr() if readout.peaks else None
        for name in readout.peaks:
            (entry,) = readout.layout.where(name)
            row = slopes[[entry]]  # type: ignore[index]
            track, sample = readout.origins[row.indices[row.data.argmax()]]
            mesh, series = (
                self._fine.system.meshes[track.phase or 0],
                signals[readout.columns[track]],
            )
            jumps = int(track not in readout.continuous)
            for k in {max(sample - 1, 0) // mesh.points, sample // mesh.points} - {
                len(mesh.widths)
            }:
                own = series[k * mesh.points + jumps : (k + 1) * mesh.points + 1]
                places = _SUMMIT_PLACES[jumps * mesh.nodes[0] <= _SUMMIT_PLACES]
                curve = interpolation(np.append(0.0, mesh.nodes)[jumps:], places) @ own
                if curve.max() > outputs[entry]:
                    outputs[entry] = curve.max()
                    place = mesh.edges[k] + mesh.widths[k] * places[curve.argmax()]
                    self._summits[entry] = track.phase or 0, place
        return outputs

    def _shares(self, model: CycleMap, cycle: Cycle, signals: np.ndarray) -> np.ndarray:
        """What each coarse element's signals add to each output, to first order."""
        owners, first = [], 0
        for stepper, coarse in zip(model.steppers, self._model.system.meshes, strict=True):
            parents = np.repeat(stepper.mesh.parents(coarse), coarse.points)
            owners.append(first + np.repeat(np.append(0, parents), len(stepper.phase.signals)))
            first += len(coarse.widths)
        owner = np.concatenate(owners)
        spread = sparse.csr_array((signals, (range(len(owner)), owner)), (len(owner), first))
        return (model.output_slopes(cycle) @ spread).toarray()

    def _blame(self, errors: np.ndarray, failing: np.ndarray) -> np.ndarray:
        """For each element, up to 1: how much of the failing outputs' `errors` is its doing."""
        assert self.cycle is not None
        upsets = np.concatenate(
            [
                np.linalg.norm(
                    ends[:, : stepper.states]
                    / stepper.magnitudes(solution.sizes)[: stepper.states],
                    axis=1,
                )
                for ends, stepper, solution in zip(
                    self._ends, self._model.steppers, self._coarse.phases, strict=True
                )
            ]
        )
        blame = upsets[None] / (upsets.sum() + 1e-300)
        if len(self.outputs):
            direct = self._shares(self._fine, self.cycle, self.cycle.signals)
            direct -= self._shares(self._model, self._coarse, self._coarse.signals)
            own = np.minimum(np.abs(direct) + self._steps, np.abs(errors)[:, None])
            carried = np.maximum(np.abs(errors - self._direct) - self._steps.sum(axis=1), 0)
            blame = (own + carried[:, None] * blame)[failing]
        return (blame / (blame.max(axis=1, keepdims=True) + 1e-300)).max(axis=0)

    def better_meshes(self, errors: np.ndarray, allowed: np.ndarray) -> list[Mesh]:
        """Meshes on which the corrections `errors` should be nearer to what is `allowed`."""
        meshes, excess = self._model.system.meshes, np.abs(errors) / allowed
        if self._near_misses:
            return self._split_near_misses()
        if self.cycle is None:
            return self.finer._system.meshes if self._failed is None else self._split_failed()
        blame = self._blame(errors, excess > 1)
        better = []
        for phase, mesh in enumerate(meshes):
            own, blame = np.split(blame, [len(mesh.widths)])
            edges = [t for k, (p, t) in self._summits.items() if p == phase and excess[k] > 1]
            need = own * min(excess.max(), 1e12)
            parts = np.clip(np.ceil((2 * need) ** (1 / (2 * mesh.points - 1))), 2, _MOST_PARTS)
            for k in np.flatnonzero((own >= _MARKED) | (need > _TOO_MUCH)).tolist():
                shares = np.arange(1, parts[k]) / parts[k]
                edges += mesh.cut(k, [*shares, *_GRADED[2:] * int(self._layers[phase][k])])
            better.append(mesh.with_edges([*edges, *self._details[phase]]))
        return better

    def _split_near_misses(self) -> list[Mesh]:
        meshes = list(self._model.system.meshes)
        for phase, place in self._near_misses.items():
            edges = self.finer._system.meshes[phase].edges
            mesh = meshes[phase].with_edges(edges[edges < place + meshes[phase].widths.max()])
            meshes[phase] = mesh.quartered(int(np.searchsorted(mesh.edges, place)) - 1)
        return meshes

    def _split_failed(self) -> list[Mesh]:
        assert self._failed is not None
        meshes, (phase, k) = list(self._model.system.meshes), self._failed
        parent = self._fine.system.meshes[phase].parents(meshes[phase])[k]
        meshes[phase] = meshes[phase].quartered(parent)
        return meshes
