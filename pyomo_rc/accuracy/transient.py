"""Consecutive cycles that can say how far off they are.

Only some cycles are checked: ever rarer ones, and any whose state or outputs have moved far. In
between, the error of the state is carried on with the last checked cycle's defect and
linearization.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyomo_rc.accuracy.defects import Defects
from pyomo_rc.accuracy.error_scales import denominators
from pyomo_rc.accuracy.recovery import Attempt
from pyomo_rc.accuracy.solutions import ROUGH, Solution
from pyomo_rc.accuracy.stability import DAMPED_WRONGLY, parts_for_modes, split_for_modes
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.linearization import Linearization, state_linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.dynamics.states import transfer
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process

_SPACING = 4
"""The numbers of the cycles that are checked in any case grow by this factor."""
_MOVED = 0.1
"""A cycle is also checked if its state is this far from the last checked one, as a mean share,
or if an output has moved by this share of its largest value so far."""
_BLAMED = 5
"""Cycles whose defects say where elements are added."""
_MOST_PUSHES = 30, 2000
"""Between two checks, without and with a matrix. A longer gap takes one implicit step."""
_KEPT_VALUES, _KEPT_CYCLES = 200_000, (20, 2000)
"""The cycles that are kept for the check hold about this many values, and are between these
counts. Beyond that, every other one is dropped."""


class History:
    """The outputs of all cycles, and the few whole ones that the check needs, by number.

    Args:
        vectors: (cycles, settings). The last row goes on for all later cycles.
        is_steady: Whether the `state` is the steady state of the first row.
    """

    def __init__(
        self, process: Process, state: np.ndarray, vectors: np.ndarray, is_steady: bool = False
    ) -> None:
        self.model, self.first, self.state = cycle_map(process), state, state
        self.vectors, self.is_steady = vectors, is_steady
        self.outputs: list[np.ndarray] = []
        self.last: Cycle | None = None
        self.kept: dict[int, Cycle] = {}
        self._next, self._far = 0, _MOVED
        self._largest = np.zeros(len(self.model.system.readout.layout))
        self._newest: Cycle
        self._scale: np.ndarray

    def run(self, numbers: Iterable[int], keep: bool) -> None:
        for number in numbers:
            vector = self.vectors[min(number, len(self.vectors) - 1)]
            self.last = cycle = self.model(self.state, vector, self.last)
            self.state = cycle.next_state
            self.outputs.append(cycle.outputs)
            if keep and (number >= self._next or self._has_moved(cycle)):
                self._keep(number, cycle)
        if keep and self.last:
            self.kept[len(self.outputs) - 1] = self.last

    def _has_moved(self, cycle: Cycle) -> bool:
        change = (cycle.state - self._newest.state) / np.maximum(self._scale, np.abs(cycle.state))
        self._largest = np.maximum(self._largest, np.abs(cycle.outputs))
        jumped = np.abs(cycle.outputs - self._newest.outputs) > self._far * self._largest
        return bool(change @ change > self._far**2 * len(change) or jumped.any())

    def _keep(self, number: int, cycle: Cycle) -> None:
        if self.kept:
            self._newest.forget_factors()
        self.kept[number], self._newest, self._scale = cycle, cycle, self.model.scale(cycle)
        self._next = max(self._next, _SPACING * number, 1) if number >= self._next else self._next
        size = sum(solution.values.size for solution in cycle.phases)
        if len(self.kept) > np.clip(_KEPT_VALUES // size, *_KEPT_CYCLES):
            self.kept, self._far = dict(list(self.kept.items())[::2]), 2 * self._far


@dataclass(frozen=True)
class _Checked:
    defects: Defects
    corrections: np.ndarray
    weights: np.ndarray


def _carried(
    local: Linearization, error: np.ndarray, defect: np.ndarray, cycles: int
) -> tuple[np.ndarray, np.ndarray]:
    """The state's error after these cycles, and a row for its effect on the outputs in each."""
    effects = [local.jacobian_product(error)[1]]
    if cycles > _MOST_PUSHES[local.matrix is not None]:
        return PeriodicSolver(local, 1 / cycles)(defect + error / cycles, ROUGH), np.array(effects)
    for _ in range(cycles):
        following, effect = local.jacobian_product(error)
        error = following + defect
        effects.append(effect)
        if (size := np.abs(error / local.scale).max()) > 1:  # nothing is left of the solution
            return error / size, np.array(effects)
    return error, np.array(effects)


class Transient(Solution):
    """An output's error is its largest over the cycles, and so is its scale.

    A ratio counts in proportion to its denominator: the purity of no product means nothing.
    """

    def __init__(
        self, process: Process, history: History, watched: np.ndarray | None = None
    ) -> None:
        assert history.last is not None
        super().__init__(process, history.last, watched)
        self.history = history

    @functools.cached_property
    def _weights(self) -> dict[int, np.ndarray]:
        if not len(self.cycle.outputs):
            return dict.fromkeys(self.history.kept, np.ones(1))
        sizes = {k: denominators(self.model, cycle) for k, cycle in self.history.kept.items()}
        largest = np.max(list(sizes.values()), axis=0) + 1e-300
        return {k: size / largest for k, size in sizes.items()}

    def _find_scales(self) -> np.ndarray:
        kept = self.history.kept
        return np.max([self._scales_at(kept[k]) * w for k, w in self._weights.items()], 0) + 1e-300

    @functools.cached_property
    def _checked(self) -> list[_Checked]:
        error, found, numbers = np.zeros(self.model.size), list[_Checked](), list(self.history.kept)
        for number, until in zip(numbers, [*numbers[1:], numbers[-1]], strict=True):
            cycle = self.history.kept[number]
            local = state_linearization(self.model, cycle)
            defects = Defects(self.process, cycle, local)
            if self.history.is_steady and not found:
                error = PeriodicSolver(local)(defects.next_state, ROUGH)
            state = local.jacobian_product(error)[0] + defects.next_state
            error, effects = _carried(local, error, defects.next_state, until - number)
            effects += defects.outputs
            worst = np.take_along_axis(effects, np.abs(effects).argmax(axis=0)[None], 0)[0]
            own = self._reported(cycle, state, worst) + (0 if defects.cycle else np.inf)
            found.append(_Checked(defects, own, self._weights[number]))
            cycle.forget_factors()
        return found

    @functools.cached_property
    def _unseen_growth(self) -> list[np.ndarray] | None:
        """The parts that elements need, if they damp a mode that grows."""
        ends = dict.fromkeys((min(self.history.kept), max(self.history.kept)))
        found = [parts_for_modes(self.model, self.history.kept[k]) for k in ends]
        parts = [np.max([both[1] for both in phase], axis=0) for phase in zip(*found, strict=True)]
        return parts if max(own.max() for own in parts) >= DAMPED_WRONGLY else None

    def _errors(self, checked: _Checked) -> np.ndarray:
        return np.abs(checked.corrections) * np.maximum(checked.weights, 1e-300) / self.scales

    @property
    def time_errors(self) -> np.ndarray:
        if self._unseen_growth is not None:
            return np.full(len(self.labels), np.inf)
        return np.max([self._errors(checked) for checked in self._checked], axis=0)

    def better_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        meshes = self.model.system.meshes
        if self._unseen_growth is not None:
            return split_for_modes(meshes, self._unseen_growth) or meshes
        excess = np.array([np.max(self._errors(checked) / allowed) for checked in self._checked])
        # An error shows late, so the cycles before the worst one are to blame too.
        blamed = np.flatnonzero(excess[: excess.argmax() + 1] > min(excess.max() / 4, 1.0))
        for k in np.unique(blamed[np.linspace(0, len(blamed) - 1, _BLAMED).astype(int)]):
            checked = self._checked[k]
            own = (
                allowed * self.scales / np.maximum(checked.weights, 1e-9) * min(excess[k] / 1.01, 1)
            )
            pairs = zip(
                meshes, checked.defects.better_meshes(checked.corrections, own), strict=True
            )
            meshes = [mesh.with_edges(other.edges) for mesh, other in pairs]
        return meshes

    def roughness(self) -> float:
        return max(self.space.roughness(self.model, cycle) for cycle in self.history.kept.values())

    def memory(self) -> float:
        return len(self.history.outputs)

    def changes_on(self, finer: Process) -> np.ndarray:
        history, changes = self.history, []
        other = History(finer, self.first_state_on(finer), history.vectors)
        for number, cycle in history.kept.items():
            other.run(range(len(other.outputs), number + 1), keep=False)
            assert other.last is not None
            changes.append(np.abs(self._against(cycle, finer, other.last)) * self._weights[number])
        return np.max(changes, axis=0) / self.scales

    def first_state_on(self, finer: Process) -> np.ndarray:
        """A start that was not given follows the model's own initial values on any grid."""
        history, vector = self.history, self.history.vectors[0]
        if np.array_equal(history.first, self.model.first_state(vector)):
            return cycle_map(finer).first_state(vector)
        state = transfer(self.process.states, history.first, finer.states)
        return shoot(cycle_map(finer), state, vector).state if history.is_steady else state

    def remarks(self) -> list[str]:
        if self._unseen_growth is None:
            return []
        return ["The elements are so long that they damp an upset that really grows."]


def one_cycle(
    state: np.ndarray, vector: np.ndarray, watched: np.ndarray | None = None
) -> Attempt[Transient]:
    def attempt(process: Process, _: Transient | None) -> Transient:
        history = History(process, state, vector[None])
        history.run([0], keep=True)
        return Transient(process, history, watched)

    return attempt
