"""Exact derivatives of the cycle map, by the state and by the settings.

Near a solved cycle, changes dx of the state and du of some settings give

    dx_next = Phi dx + Gamma du,    dy = C dx + D du,

where Phi is the monodromy matrix. A product with these matrices is one *sweep* of forward
sensitivities through all phases, with the LU factors of their elements. Each column of the
arguments is one direction. For a small model the matrices themselves are formed.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.krylov import SearchSpace
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.elements import ElementError
from pyomo_rc.kernel.sensitivities import Sensitivities

DENSE_STATES = 300
"""Up to this many states, forming the whole Jacobian is cheaper than a sweep for each product."""
MAX_DENSE_STATES = 6000
"""Up to this many, it is formed after all where a Krylov method does not converge."""
NO_ENTRIES = np.empty(0, int)
"""The `entries` of a linearization by the state alone."""
_COLUMNS_PER_SWEEP = 300
"""A large Jacobian is formed this many columns at a time, which bounds the memory."""


@dataclass(frozen=True)
class PhaseVariations:
    """The first-order changes of all variables in one phase.

    Attributes:
        values: Shape (samples, variables, columns). The first two axes are as in `Stepper.table`.
        settings: Shape (elements, slots, columns).
    """

    values: np.ndarray
    settings: np.ndarray


@dataclass
class SolverCache:
    """The work that solves with I - Phi leave for later ones, in scaled states.

    Attributes:
        inverse: Applies (I - Phi)^-1 to columns, by LU factors of the dense matrix.
        search_space: The Krylov directions of the matrix-free solves.
    """

    inverse: Callable[[np.ndarray], np.ndarray] | None = None
    search_space: SearchSpace | None = None


class _LinearizedPhase:
    """The kernel's sweep through one phase, plus the signals at its start and its carry.

    If the phase ends on a level g, its duration T changes so that g stays 0: dT = -dg / (dg/dT),
    with dg from the sweep at a fixed duration. The methods write dT into `settings`, the changes of
    the extended settings with shape (entries, columns), where the later phases read it.

    Args:
        duration_entry: The index of T in the extended settings, or None if T is given.
    """

    def __init__(
        self, stepper: Stepper, solution: PhaseSolution, duration_entry: int | None
    ) -> None:
        self._stepper = stepper
        self._elements = elements = solution.elements
        self._duration_entry = duration_entry
        self._stop = solution.stop
        try:
            self._sensitivities = Sensitivities(stepper.kernel, elements)
        except ElementError as error:
            raise stepper.breakdown(error, elements) from None
        solution.factor_cache.factors = self._sensitivities.factors
        start_signals, carry = stepper.compiled.start_signals, stepper.compiled.carry
        self._start_jacobian = start_signals.jacobian()(elements.starts[0], elements.settings[0])
        self._carry_jacobian = carry.jacobian()(elements.values[-1, -1], elements.settings[-1])
        if self._stop is not None and not self._stop.is_skipped:
            unit_duration = 1.0 * (stepper.slot_entries == duration_entry)[:, :, None]
            no_change = np.zeros((stepper.states, 1))
            self._by_duration = self._sensitivities.sweep(
                no_change, unit_duration, with_values=True
            )

    def sweep(
        self,
        state: np.ndarray,
        settings: np.ndarray,
        defects: np.ndarray | None = None,
        with_values: bool = False,
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray | None]:
        """Propagate changes of the `state` (states, columns) and the `settings` through the phase.

        Returns the changes of the next phase's state, of the signals (at the start, and at the
        collocation points), and of the unknowns at those points if `with_values`.
        """
        stepper, stop, columns = self._stepper, self._stop, state.shape[1]
        of_unknowns = None if defects is None else defects[:, : stepper.unknowns]
        sweep = self._sensitivities.sweep(
            state, settings[stepper.slot_entries], of_unknowns, with_values
        )
        end, signals, values = sweep.end, sweep.signals, sweep.values
        if stop is not None and not stop.is_skipped:
            # The kernel samples the levels as its last signals, so this row is g at the end.
            row = stop.level - len(stepper.phase.levels)
            by_duration = self._by_duration
            level_change = signals[row] + (0.0 if defects is None else defects[-1, row])
            duration_change = -level_change / by_duration.signals[row]
            settings[self._duration_entry] = duration_change
            end = end + by_duration.end * duration_change
            signals = signals + by_duration.signals * duration_change
            if values is not None:
                values = values + by_duration.values * duration_change
        if stop is not None:  # drop the levels from the signals
            by_point = signals.reshape(len(stepper.mesh.samples) - 1, -1, columns)
            signals = by_point[:, : len(stepper.phase.signals)].reshape(-1, columns)
        first_settings, last_settings = settings[stepper.slot_entries[[0, -1]]]
        start_signals = self._start_jacobian @ np.concatenate([state, first_settings])
        next_state = self._carry_jacobian @ np.concatenate([end, last_settings])
        return next_state, [start_signals, signals], values

    def sweep_all_variables(
        self, state: np.ndarray, settings: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], PhaseVariations]:
        """Do the same as `sweep`, but tabulate the changes of all variables at all samples."""
        next_state, signals, values = self.sweep(state, settings, with_values=True)
        stepper = self._stepper
        by_element = settings[stepper.slot_entries]
        elements, slots, columns = by_element.shape
        jacobian = stepper.compiled.eliminated.jacobian()
        derivatives = np.zeros((elements, len(stepper.phase.eliminated) + 1, slots))
        derivatives[:, jacobian.rows, jacobian.columns] = jacobian.nonzeros(self._elements.settings)
        eliminated = derivatives[:, :-1] @ by_element  # the last row is the duration
        table = np.empty(
            (len(stepper.mesh.samples), stepper.unknowns + eliminated.shape[1], columns)
        )
        table[1:, : stepper.unknowns] = values
        table[1:, stepper.unknowns :] = eliminated.repeat(stepper.mesh.points, axis=0)
        table[0] = table[1]
        table[0, : stepper.states] = state
        return next_state, signals, PhaseVariations(table, by_element)


def state_linearization(model: CycleMap, cycle: Cycle) -> "Linearization":
    """Linearize by the state alone. The result can sweep, and has a matrix too if that is small."""
    linearization = Linearization(model, cycle, NO_ENTRIES, dense_only=False)
    if linearization.size <= DENSE_STATES:
        linearization.form_matrix()
    return linearization


class Linearization:
    """The cycle map, linearized at one cycle.

    The elements' LU factors also go into the `factor_cache` of the cycle's phases, since they are
    the best warm start for a nearby cycle.

    Args:
        entries: The indices of the settings that may change.
        dense_only: Whether a small model forms its matrix at once, and gives up sweeping.
            `propagate_defects`, `sweep` and `variations` always sweep, so they need False.

    Attributes:
        size: The number of states.
        scale: Shape (states,). The states' nominal values in this cycle.
        matrix: [[Phi, Gamma], [C, D]], of shape (states + outputs, states + entries), or None.
        solver_cache: Filled by `monodromy.PeriodicSolver`. It is valid for this `scale` only.

    Raises:
        BreakdownError: If an element's Newton matrix is singular, or a derivative is not finite.
    """

    def __init__(
        self, model: CycleMap, cycle: Cycle, entries: np.ndarray, dense_only: bool = True
    ) -> None:
        self.cycle = cycle
        self.size = model.size
        self.entries = entries
        self.scale = model.state_scale(cycle)
        durations = {k: search.duration_entry for k, search in model.level_searches.items()}
        with model.lock:
            self._phases = [
                _LinearizedPhase(stepper, solution, durations.get(stepper.number))
                for stepper, solution in zip(model.steppers, cycle.phases, strict=True)
            ]
            self._outputs_by_functionals = model.output_jacobian(cycle.functionals)
        self._functionals_by_signals = model.system.readout.matrix
        self._extended_size = len(cycle.settings) + len(durations)
        self.matrix: np.ndarray | None = None
        self.solver_cache = SolverCache()
        if dense_only and self.size <= DENSE_STATES:
            self.form_matrix()
            self._phases = []

    def form_matrix(self) -> None:
        """Compute `matrix`, by sweeping the columns of the identity."""
        if self.matrix is not None:
            return
        count = self.size + len(self.entries)
        batch = count if self.size <= DENSE_STATES else _COLUMNS_PER_SWEEP
        parts = []
        for first in range(0, count, batch):
            directions = np.eye(count, min(batch, count - first), -first)
            parts.append(np.vstack(self.jacobian_product(*np.split(directions, [self.size]))))
        self.matrix = np.hstack(parts)

    def rescaled(self, scale: np.ndarray) -> "Linearization":
        """Return the same linearization with other nominal values for the states."""
        other = copy.copy(self)
        other.scale = scale
        other.solver_cache = SolverCache()
        return other

    def jacobian_product(
        self, state: np.ndarray, settings: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of the next state and of the outputs: Phi dx + Gamma du, C dx + D du.

        Args:
            state: Shape (states,) or (states, columns). The change dx.
            settings: Shape (entries,) or (entries, columns). The change du, by default 0.
        """
        if settings is None:
            settings = np.zeros((len(self.entries), *state.shape[1:]))
        if self.matrix is not None:
            stacked = self.matrix @ np.concatenate([state, settings])
            return stacked[: self.size], stacked[self.size :]
        if not (state.any() or settings.any()):
            return np.zeros(state.shape), np.zeros((len(self.cycle.outputs), *state.shape[1:]))
        if state.ndim == 1:
            next_state, outputs, _ = self.sweep(state[:, None], settings[:, None])
            return next_state[:, 0], outputs[:, 0]
        return self.sweep(state, settings)[:2]

    def settings_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """Return Gamma (states, entries) and D (outputs, entries)."""
        count = len(self.entries)
        return self.jacobian_product(np.zeros((self.size, count)), np.eye(count))

    def propagate_defects(self, defects: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Propagate local errors to the changes of the next state and of the outputs.

        `defects` holds for each phase an array (elements, unknowns + levels, columns), which is
        added to the values at the end of each element.
        """
        columns = defects[0].shape[2]
        return self.sweep(np.zeros((self.size, columns)), 0.0, defects)[:2]

    def sweep(
        self, state: np.ndarray, settings: np.ndarray | float, defects: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sweep columns of changes, and return those of the next state, outputs and signals.

        The arguments are those of `jacobian_product` and of `propagate_defects`.
        """
        extended = np.zeros((self._extended_size, state.shape[1]))
        extended[self.entries] = settings
        signals = []
        for k, phase in enumerate(self._phases):
            state, phase_signals, _ = phase.sweep(state, extended, defects[k] if defects else None)
            signals += phase_signals
        stacked = np.vstack(signals)
        outputs = self._outputs_by_functionals @ (self._functionals_by_signals @ stacked)
        if not (np.isfinite(state).all() and np.isfinite(outputs).all()):
            raise BreakdownError(
                "The cycle has no finite derivative here. Look for a root or a power of zero."
            )
        return state, outputs, stacked

    def variations(
        self, state: np.ndarray, settings: np.ndarray
    ) -> tuple[list[PhaseVariations], np.ndarray]:
        """Return the changes of all variables in each phase, and those of the functionals.

        Args:
            state: Shape (states, columns).
            settings: Shape (settings, columns). The changes of all settings, not only `entries`.
        """
        extended = np.pad(settings, ((0, self._extended_size - len(settings)), (0, 0)))
        by_phase, signals = [], []
        for phase in self._phases:
            state, phase_signals, changes = phase.sweep_all_variables(state, extended)
            by_phase.append(changes)
            signals += phase_signals
        return by_phase, self._functionals_by_signals @ np.vstack(signals)
