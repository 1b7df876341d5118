"""Exact derivatives of the cycle map, by the state and by the settings."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.phase import ElementError
from pyomo_rc.kernel.sensitivities import Sensitivities

DENSE_STATES = 300
"""Up to here the whole Jacobian is cheaper than the sweeps that its users would make."""
MOST_DENSE_STATES = 6000
"""Up to here it is formed after all where sweeps do not converge."""
NO_ENTRIES = np.empty(0, int)
_COLUMNS = 300
"""Swept at a time, which bounds the memory."""


@dataclass(frozen=True)
class Changes:
    """Over one phase, with a last axis for the directions of change.

    `values` runs by sample and variable, like `Stepper.table`, and `settings` by element and slot.
    """

    values: np.ndarray
    settings: np.ndarray


class _LinearizedPhase:
    """The kernel's sweep, with the signals at the start and the carry at the end.

    If the phase ends on a level g, its duration moves so that g stays 0: dT = -dg / (dg/dT), with
    dg from the sweep at a fixed duration. The methods write dT into `vector`, the changes of the
    extended settings (entries, columns), for the later phases.
    """

    def __init__(self, stepper: Stepper, solution: PhaseSolution, entry: int | None) -> None:
        """`entry` is that of the duration, if it was found."""
        self._stepper, self._elements = stepper, (elements := solution.elements)
        try:
            self._sensitivities = Sensitivities(stepper.kernel, elements)
        except ElementError as error:
            raise stepper.breakdown(error, elements) from None
        solution.factors = self._sensitivities.factors  # the best ones for a cycle near this one
        self._start = stepper.at_start.jacobian()(elements.starts[0], elements.settings[0])
        self._carry = stepper.carry.jacobian()(elements.values[-1, -1], elements.settings[-1])
        self._entry, self._stop = entry, solution.stop
        if self._stop is not None and not self._stop.is_skipped:
            longer = 1.0 * (stepper.schedule == entry)[:, :, None]
            unmoved = np.zeros((stepper.states, 1))
            self._by_duration = self._sensitivities.sweep(unmoved, longer, with_values=True)

    def _sweep(
        self, state: np.ndarray, vector: np.ndarray, defects: np.ndarray | None, whole: bool
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray | None]:
        stepper, stop = self._stepper, self._stop
        of_unknowns = None if defects is None else defects[:, : stepper.width]
        sweep = self._sensitivities.sweep(state, vector[stepper.schedule], of_unknowns, whole)
        end, signals, values = sweep.end, sweep.signals, sweep.values
        if stop is not None and not stop.is_skipped:
            row, slopes = stop.level - len(stepper.phase.levels), self._by_duration
            level = signals[row] + (0.0 if defects is None else defects[-1, row])
            vector[self._entry] = change = -level / slopes.signals[row]
            end, signals = end + slopes.end * change, signals + slopes.signals * change
            values = None if values is None else values + slopes.values * change
        if stop is not None:
            by_point = signals.reshape(len(stepper.mesh.samples) - 1, -1, state.shape[1])
            signals = by_point[:, : len(stepper.phase.signals)].reshape(-1, state.shape[1])
        first, last = vector[stepper.schedule[[0, -1]]]
        at_start = self._start @ np.concatenate([state, first])
        return self._carry @ np.concatenate([end, last]), [at_start, signals], values

    def jacobian_product(
        self, state: np.ndarray, vector: np.ndarray, defects: np.ndarray | None
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        return self._sweep(state, vector, defects, False)[:2]

    def along(
        self, state: np.ndarray, vector: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], Changes]:
        """Like `jacobian_product`, with the changes of all variables too."""
        following, signals, values = self._sweep(state, vector, None, True)
        stepper, settings = self._stepper, vector[self._stepper.schedule]
        jacobian = stepper.derived.jacobian()
        slopes = np.zeros((len(settings), len(stepper.phase.derived) + 1, settings.shape[1]))
        slopes[:, jacobian.rows, jacobian.columns] = jacobian.nonzeros(self._elements.settings)
        derived = slopes[:, :-1] @ settings
        table = np.empty(
            (len(stepper.mesh.samples), stepper.width + derived.shape[1], state.shape[1])
        )
        table[1:, : stepper.width] = values
        table[1:, stepper.width :] = derived.repeat(stepper.mesh.points, axis=0)
        table[0] = table[1]
        table[0, : stepper.states] = state
        return following, signals, Changes(table, settings)


def state_linearization(model: CycleMap, cycle: Cycle) -> "Linearization":
    """By the state alone. It keeps its elements' factors, and a matrix too if that is small."""
    local = Linearization(model, cycle, NO_ENTRIES, whole=False)
    if local.size <= DENSE_STATES:
        local.form_matrix()
    return local


class Linearization:
    """The map near one cycle. Small systems keep a matrix; large ones sweep for each product."""

    def __init__(
        self, model: CycleMap, cycle: Cycle, entries: np.ndarray, whole: bool = True
    ) -> None:
        """Only the `entries` of the settings may vary. Without `whole`, no matrix is formed."""
        self.cycle, self.size, self.entries = cycle, model.size, entries
        self.scale = model.scale(cycle)
        with model.lock:
            found = {k: search.entry for k, search in model.searches.items()}
            self._phases = [
                _LinearizedPhase(stepper, solution, found.get(stepper.number))
                for stepper, solution in zip(model.steppers, cycle.phases, strict=True)
            ]
            self._outputs = model.output_jacobian(cycle.readings)
        self._extended = len(cycle.vector) + len(found)
        self._readings = model.system.readout.matrix
        self.matrix: np.ndarray | None = None
        """(next state, outputs) by (state, entries), if the system is small."""
        self.cache: dict[str, Any] = {}
        """What linear solves have found out about it, on its `scale`."""
        if whole and self.size <= DENSE_STATES:
            self.form_matrix()
            self._phases = []

    def form_matrix(self) -> None:
        """Make the whole `matrix`."""
        if self.matrix is None:
            count = self.size + len(self.entries)
            starts = range(0, count, count if self.size <= DENSE_STATES else _COLUMNS)
            parts = (np.eye(count, min(starts.step, count - k), -k) for k in starts)
            self.matrix = np.hstack(
                [np.vstack(self.jacobian_product(*np.split(p, [self.size]))) for p in parts]
            )

    def rescaled(self, scale: np.ndarray) -> "Linearization":
        other = copy.copy(self)
        other.scale, other.cache = scale, {}
        return other

    def carry(self, defects: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the next state and outputs, if each element's end values are upset.

        `defects` are by phase, element, variable and column; the levels follow the variables. It
        needs a linearization that was not made `whole`.
        """
        columns = defects[0].shape[2]
        return self._sweep(np.zeros((self.size, columns)), 0.0, defects)

    def jacobian_product(
        self, state: np.ndarray, settings: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Changes of the next state and of the outputs, for columns of changes."""
        if settings is None:
            settings = np.zeros((len(self.entries), *state.shape[1:]))
        if self.matrix is not None:
            both = self.matrix @ np.concatenate([state, settings])
            return both[: self.size], both[self.size :]
        if not (state.any() or settings.any()):
            return np.zeros(state.shape), np.zeros((len(self.cycle.outputs), *state.shape[1:]))
        if state.ndim == 1:
            following, outputs = self.jacobian_product(state[:, None], settings[:, None])
            return following[:, 0], outputs[:, 0]
        return self._sweep(state, settings, [None] * len(self._phases))

    def _sweep(
        self, state: np.ndarray, settings: Any, defects: Sequence[np.ndarray | None]
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.with_signals(state, settings, defects)[:2]

    def with_signals(
        self, state: np.ndarray, settings: Any, defects: Sequence[np.ndarray | None] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `jacobian_product`, with the changes of the signals too. It must not have been made `whole`."""
        defects = defects or [None] * len(self._phases)
        vector = np.zeros((self._extended, state.shape[1]))
        vector[self.entries] = settings
        signals = []
        for phase, defect in zip(self._phases, defects, strict=True):
            state, sampled = phase.jacobian_product(state, vector, defect)
            signals += sampled
        stacked = np.vstack(signals)
        outputs = self._outputs @ (self._readings @ stacked)
        if not (np.isfinite(state).all() and np.isfinite(outputs).all()):
            raise BreakdownError(
                "The cycle has no finite derivative here. Look for a root or a power of zero."
            )
        return state, outputs, stacked

    def along(self, state: np.ndarray, vector: np.ndarray) -> tuple[list[Changes], np.ndarray]:
        """The changes in each phase and of the readings, for changes of the state and all settings.

        It needs a linearization that was not made `whole`.
        """
        phases, signals = [], []
        vector = np.pad(vector, ((0, self._extended - len(vector)), (0, 0)))
        for phase in self._phases:
            state, sampled, changes = phase.along(state, vector)
            phases.append(changes)
            signals += sampled
        return phases, self._readings @ np.vstack(signals)

    def settings_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the entries alone."""
        return self.jacobian_product(
            np.zeros((self.size, len(self.entries))), np.eye(len(self.entries))
        )
