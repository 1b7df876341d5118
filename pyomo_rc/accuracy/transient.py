"""A run of consecutive cycles on one grid, with the estimates of its errors.

The error e of the state follows e_next = (dF/dx) e + d, where F is the cycle map and d the error
that one cycle makes. Only some cycles are checked: ever rarer ones, and any whose state or outputs
have moved far. In between, the last checked cycle's d and dF/dx are used.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyomo_rc.accuracy.defects import Defects, estimate_defects
from pyomo_rc.accuracy.error_scales import denominators
from pyomo_rc.accuracy.marking import refined_meshes
from pyomo_rc.accuracy.recovery import Attempt
from pyomo_rc.accuracy.solutions import LINEAR_TOLERANCE, SingleSolution, merged_meshes
from pyomo_rc.accuracy.stability import DAMPED_WRONGLY, parts_for_modes, split_for_modes
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.dynamics.linearization import Linearization, state_linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process

_SPACING = 4
"""The numbers of the cycles that are checked in any case grow by this factor."""
_MOVED = 0.1
"""A cycle is also checked if its state is this far from the last checked one (as a relative root
mean square), or if an output has moved by this fraction of its largest value so far."""
MARKING_CYCLES = 5
"""The number of cycles whose defects say where elements are added."""
_MAX_SWEEPS, _MAX_MATRIX_PRODUCTS = 30, 2000
"""The most cycles between two checks that the error is carried through one by one, without and with
a matrix. A longer gap takes one implicit step."""
_STORED_VALUES, _MIN_STORED_CYCLES, _MAX_STORED_CYCLES = 200_000, 20, 2000
"""The cycles that are stored for the check hold about this many values, and are between these
counts. Beyond that, every other one is dropped."""
_TINY = 1e-300


class History:
    """Runs cycles, and records the outputs of all and the few whole ones that the check needs.

    Attributes:
        model: The cycle map.
        vectors: The settings, of shape (cycles, settings). The last row holds for later cycles.
        first_state: The state that cycle 0 starts with.
        starts_steady: Whether that is the steady state for the first row of settings.
        state: The state that the next cycle starts with.
        outputs: Those of each cycle so far.
        last: The last cycle.
        stored: The cycles to check, by number.
    """

    def __init__(
        self, process: Process, state: np.ndarray, vectors: np.ndarray, starts_steady: bool = False
    ) -> None:
        self.model = cycle_map(process)
        self.vectors = vectors
        self.first_state = self.state = state
        self.starts_steady = starts_steady
        self.outputs: list[np.ndarray] = []
        self.last: Cycle | None = None
        self.stored: dict[int, Cycle] = {}
        self._next_due = 0
        self._threshold = _MOVED
        self._largest_outputs = np.zeros(len(self.model.system.readout.layout))
        self._last_stored: Cycle
        self._state_scale: np.ndarray

    def run(self, numbers: Iterable[int], store: bool) -> None:
        """Run the cycles with these numbers, which go on from the last. `store` allows a check."""
        for number in numbers:
            settings = self.vectors[min(number, len(self.vectors) - 1)]
            self.last = cycle = self.model(self.state, settings, self.last)
            self.state = cycle.next_state
            self.outputs.append(cycle.outputs)
            if store and (number >= self._next_due or self._has_moved(cycle)):
                self._store(number, cycle)
        if store and self.last:
            self.stored[len(self.outputs) - 1] = self.last

    def _has_moved(self, cycle: Cycle) -> bool:
        reference, threshold = self._last_stored, self._threshold
        scale = np.maximum(self._state_scale, np.abs(cycle.state))
        change = (cycle.state - reference.state) / scale
        self._largest_outputs = np.maximum(self._largest_outputs, np.abs(cycle.outputs))
        jumped = np.abs(cycle.outputs - reference.outputs) > threshold * self._largest_outputs
        return bool(change @ change > threshold**2 * len(change) or jumped.any())

    def _store(self, number: int, cycle: Cycle) -> None:
        if self.stored:
            self._last_stored.forget_factors()
        self.stored[number] = self._last_stored = cycle
        self._state_scale = self.model.state_scale(cycle)
        if number >= self._next_due:
            self._next_due = max(self._next_due, _SPACING * number, 1)
        size = sum(solution.values.size for solution in cycle.phases)
        capacity = np.clip(_STORED_VALUES // size, _MIN_STORED_CYCLES, _MAX_STORED_CYCLES)
        if len(self.stored) > capacity:
            self.stored = dict(list(self.stored.items())[::2])
            self._threshold *= 2


@dataclass(frozen=True)
class _CheckedCycle:
    """A stored cycle's defects, the worst corrections until the next one, and their weights."""

    defects: Defects
    corrections: np.ndarray
    weights: np.ndarray


def _propagate(
    linearization: Linearization, error: np.ndarray, defect: np.ndarray, cycles: int
) -> tuple[np.ndarray, np.ndarray]:
    """Carry the state's error through these cycles, each of which adds the same defect.

    Returns:
        The error after them, of shape (states,); and rows of its effects on the outputs on the way.
    """
    effects = [linearization.jacobian_product(error)[1]]
    if cycles > (_MAX_SWEEPS if linearization.matrix is None else _MAX_MATRIX_PRODUCTS):
        # Implicit Euler over n cycles: (I / n + I - dF/dx) e_new = d + e / n.
        solve = PeriodicSolver(linearization, 1 / cycles)
        return solve(defect + error / cycles, LINEAR_TOLERANCE), np.array(effects)
    for _ in range(cycles):
        carried, effect = linearization.jacobian_product(error)
        error = carried + defect
        effects.append(effect)
        size = np.abs(error / linearization.scale).max()
        if size > 1:  # nothing is left of the solution, and a growing error would overflow
            return error / size, np.array(effects)
    return error, np.array(effects)


class TransientSolution(SingleSolution):
    """A finished run. An output's error is its largest over the cycles, and so is its scale.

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
        """For each stored cycle, the denominators relative to their largest in the run."""
        stored = self.history.stored
        if not len(self.cycle.outputs):
            return dict.fromkeys(stored, np.ones(1))
        sizes = {number: denominators(self.model, cycle) for number, cycle in stored.items()}
        largest = np.max(list(sizes.values()), axis=0) + _TINY
        return {number: size / largest for number, size in sizes.items()}

    def _scale_table(self) -> np.ndarray:
        tables = [
            self._scale_table_of(self.history.stored[number]) * weights
            for number, weights in self._weights.items()
        ]
        return np.max(tables, axis=0) + _TINY

    @functools.cached_property
    def _checked_cycles(self) -> list[_CheckedCycle]:
        numbers = list(self.history.stored)
        error = np.zeros(self.model.size)
        checked: list[_CheckedCycle] = []
        for number, next_number in zip(numbers, [*numbers[1:], numbers[-1]], strict=True):
            cycle = self.history.stored[number]
            linearization = state_linearization(self.model, cycle)
            defects = estimate_defects(self.process, cycle, linearization)
            if self.history.starts_steady and not checked:
                error = PeriodicSolver(linearization)(defects.next_state, LINEAR_TOLERANCE)
            of_state = linearization.jacobian_product(error)[0] + defects.next_state
            error, effects = _propagate(
                linearization, error, defects.next_state, next_number - number
            )
            effects += defects.outputs
            of_outputs = np.take_along_axis(effects, np.abs(effects).argmax(axis=0)[None], 0)[0]
            corrections = self._by_label(cycle, of_state, of_outputs)
            if defects.fine_cycle is None:
                corrections = corrections + np.inf
            checked.append(_CheckedCycle(defects, corrections, self._weights[number]))
            cycle.forget_factors()
        return checked

    @functools.cached_property
    def _parts_for_damped_growth(self) -> list[np.ndarray] | None:
        """For each phase, the parts that its elements need; None unless they damp a growing mode.

        Only the first cycle and the last are examined.
        """
        stored = self.history.stored
        ends = dict.fromkeys((min(stored), max(stored)))
        by_cycle = [parts_for_modes(self.model, stored[number]) for number in ends]
        parts = [
            np.max([modes.growing for modes in phase], axis=0)
            for phase in zip(*by_cycle, strict=True)
        ]
        return parts if max(counts.max() for counts in parts) >= DAMPED_WRONGLY else None

    def _errors_of(self, checked: _CheckedCycle) -> np.ndarray:
        return np.abs(checked.corrections) * np.maximum(checked.weights, _TINY) / self.scales

    @property
    def time_errors(self) -> np.ndarray:
        if self._parts_for_damped_growth is not None:
            return np.full(len(self.labels), np.inf)
        return np.max([self._errors_of(checked) for checked in self._checked_cycles], axis=0)

    def refined_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        meshes = self.model.system.meshes
        if self._parts_for_damped_growth is not None:
            return split_for_modes(meshes, self._parts_for_damped_growth) or meshes
        ratios = np.array(
            [np.max(self._errors_of(checked) / allowed) for checked in self._checked_cycles]
        )
        # An error shows late, so the cycles before the worst one have caused it too.
        causes = np.flatnonzero(ratios[: ratios.argmax() + 1] > min(ratios.max() / 4, 1.0))
        for k in np.unique(causes[np.linspace(0, len(causes) - 1, MARKING_CYCLES).astype(int)]):
            checked = self._checked_cycles[k]
            # A cycle that is still within the allowed errors is made to just fail them.
            tightening = min(ratios[k] / 1.01, 1)
            limits = allowed * self.scales / np.maximum(checked.weights, 1e-9) * tightening
            proposal = refined_meshes(checked.defects, checked.corrections, limits)
            meshes = merged_meshes([meshes, proposal])
        return meshes

    def roughness(self) -> float:
        cycles = self.history.stored.values()
        return max(self.space.roughness(self.model, cycle) for cycle in cycles)

    def memory(self) -> float:
        return len(self.history.outputs)

    def compared_with(self, finer: Process) -> tuple[Self, np.ndarray]:
        finer_run = History(finer, self.first_state_on(finer), self.history.vectors)
        changes = []
        for number, cycle in self.history.stored.items():
            finer_run.run(range(len(finer_run.outputs), number + 1), store=False)
            assert finer_run.last is not None
            change = self._change_to(cycle, finer, finer_run.last)
            changes.append(np.abs(change) * self._weights[number])
        return self, np.max(changes, axis=0) / self.scales

    def first_state_on(self, finer: Process) -> np.ndarray:
        """The state that the same run starts with on another grid.

        A start that was not given follows the model's initial values, and a steady one stays so.
        """
        history, settings = self.history, self.history.vectors[0]
        if np.array_equal(history.first_state, self.model.initial_state(settings)):
            return cycle_map(finer).initial_state(settings)
        state = transfer(self.process.states, history.first_state, finer.states)
        return shoot(cycle_map(finer), state, settings).state if history.starts_steady else state

    def remarks(self) -> list[str]:
        if self._parts_for_damped_growth is None:
            return []
        return ["The elements are so long that they damp an upset that really grows."]


def one_cycle(
    state: np.ndarray, settings: np.ndarray, watched: np.ndarray | None = None
) -> Attempt[TransientSolution]:
    """The job of running one cycle from this state, with these settings."""

    def attempt(process: Process, _: TransientSolution | None) -> TransientSolution:
        history = History(process, state, settings[None])
        history.run([0], store=True)
        return TransientSolution(process, history, watched)

    return attempt
