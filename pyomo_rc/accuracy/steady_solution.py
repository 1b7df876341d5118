"""A cyclic steady state on one grid, with the estimates of its errors.

If one cycle x -> F(x) makes the error d in the next state, the steady state is off by the solution
e of (I - dF/dx) e = d. The outputs y are off by that cycle's error in them, plus (dy/dx) e.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyomo_rc.accuracy.defects import Defects, estimate_defects
from pyomo_rc.accuracy.marking import refined_meshes
from pyomo_rc.accuracy.solutions import LINEAR_TOLERANCE, SingleSolution, Solution
from pyomo_rc.accuracy.stability import NEAR_ONE, Stability, check_stability
from pyomo_rc.dynamics import linearization
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.fixed_point import periodicity_residual, scaled_norm
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.dynamics.linearization import Linearization, state_linearization
from pyomo_rc.dynamics.monodromy import (
    PeriodicSolver,
    Preconditioner,
    multipliers,
    two_grid_preconditioner,
)
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process

_FINER_TOLERANCE = 1e-7
"""The tolerance of shooting on the finer grid in space, whose solution only gives an estimate."""
_SOLVER_GAP = 1e-6
"""A larger periodicity residual of a steady cycle is more than a solver's tolerance explains."""
_ERROR_PER_SHIFT = 3.0
"""A first-order scheme errs by this many times the change that 1.5 times the points make."""
_MIN_DECAY = 1e-9
"""The least distance of a multiplier from the unit circle, which keeps the memory finite."""


@dataclass(frozen=True)
class _FinerSolution:
    """The same steady state on a finer grid in space. `correction` is its change, by label."""

    process: Process
    state: np.ndarray
    correction: np.ndarray


class SteadySolution(SingleSolution):
    """A cyclic steady state.

    From the `previous` solution, on a coarser grid, it inherits a preconditioner. If the grid in
    space is the same, it also inherits how far a finer one moves the largest multiplier.

    Attributes:
        finer: The solution on a finer grid in space. Only what `compared_with` returns has one.
        multiplier_shift: How far such a grid moves the largest multiplier; 0 if that is unknown.
    """

    def __init__(
        self,
        process: Process,
        cycle: Cycle,
        watched: np.ndarray | None = None,
        previous: "SteadySolution | None" = None,
    ) -> None:
        super().__init__(process, cycle, watched)
        self.finer: _FinerSolution | None = None
        self.multiplier_shift: float = 0.0
        self._inherited_solver = previous.dense_solver() if previous else None
        if previous is not None and previous.process.states == process.states:
            self.multiplier_shift = previous.multiplier_shift

    def state_for(self, process: Process) -> np.ndarray:
        """The best first guess that this solution has for the same plant on another grid."""
        if self.finer and process.states != self.process.states:
            return transfer(self.finer.process.states, self.finer.state, process.states)
        return transfer(self.process.states, self.cycle.state, process.states)

    def dense_solver(self) -> tuple[PeriodicSolver, Sequence[str]] | None:
        """The solver and the states of the last grid so far that was small enough for a matrix."""
        if self.model.size > linearization.DENSE_STATES:
            return self._inherited_solver
        return PeriodicSolver(self._linearization), self.process.states

    def preconditioner_for(self, process: Process) -> Preconditioner | None:
        """A two-grid preconditioner for linear solves on a large grid of the same plant."""
        coarse = self.dense_solver() if len(process.states) > linearization.DENSE_STATES else None
        return two_grid_preconditioner(*coarse, process.states) if coarse else None

    @functools.cached_property
    def _linearization(self) -> Linearization:
        return state_linearization(self.model, self.cycle)

    @functools.cached_property
    def _defects(self) -> Defects:
        return estimate_defects(self.process, self.cycle, self._linearization)

    @functools.cached_property
    def _time_correction(self) -> np.ndarray:
        """What much finer meshes would add, by label; 0 if they behave in another way."""
        defects = self._defects
        if defects.fine_cycle is None:
            return np.zeros(len(self.labels))
        solve = PeriodicSolver(
            self._linearization, preconditioner=self.preconditioner_for(self.process)
        )
        of_state = solve(defects.next_state, LINEAR_TOLERANCE)
        of_outputs = defects.outputs + self._linearization.jacobian_product(of_state)[1]
        return self._by_label(self.cycle, of_state, of_outputs)

    @property
    def correction(self) -> np.ndarray:
        """What finer meshes in time, and the `finer` grid in space, would add; by label."""
        return self._time_correction + (self.finer.correction if self.finer else 0.0)

    @functools.cached_property
    def time_errors(self) -> np.ndarray:
        if self._defects.fine_cycle is None:
            return np.full(len(self.labels), np.inf)
        errors = np.abs(self._time_correction) / self.scales
        # A very unstable cycle does not quite close, and no grid mends that.
        gap = scaled_norm(periodicity_residual(self.cycle), self.model.state_scale(self.cycle))
        is_open = gap > _SOLVER_GAP and abs(multipliers(self._linearization)[0]) > 1
        return errors + gap * is_open

    def refined_meshes(self, allowed: np.ndarray) -> list[Mesh]:
        return refined_meshes(self._defects, self._time_correction, allowed * self.scales)

    def roughness(self) -> float:
        return self.space.roughness(self.model, self.cycle)

    def memory(self) -> float:
        return 1 / max(abs(1 - abs(self._stability_in_time.multipliers[0])), _MIN_DECAY)

    def _is_marginal(self) -> bool:
        return self.memory() > 1 / NEAR_ONE

    def is_smooth(self, allowed: np.ndarray) -> bool:
        """A smooth profile says nothing about the mode that decides a marginal stability."""
        return super().is_smooth(allowed) and not self._is_marginal()

    def compared_with(self, finer: Process) -> tuple[Self, np.ndarray]:
        model, guess = cycle_map(finer), self.state_for(finer)
        preconditioner = self.preconditioner_for(finer)
        cycle = shoot(model, guess, self.cycle.settings, None, _FINER_TOLERANCE, preconditioner)
        shift = self.multiplier_shift
        if self._is_marginal():
            largest = multipliers(state_linearization(model, cycle))[0]
            shift = abs(abs(largest) - abs(self._stability_in_time.on_grid[0]))
        correction = self._change_to(self.cycle, finer, cycle)
        changes = np.abs(correction) / self.scales
        compared = copy.copy(self)  # which shares all that has been computed so far
        compared.finer = _FinerSolution(finer, cycle.state, correction)
        compared.multiplier_shift = shift
        return compared, changes

    @functools.cached_property
    def _stability_in_time(self) -> Stability:
        return check_stability(self.process, self.cycle, self._linearization, self._defects)

    @property
    def stability(self) -> Stability:
        """The multipliers, with the error that the grids in time and in space leave."""
        in_time = self._stability_in_time
        error = in_time.error + _ERROR_PER_SHIFT * self.multiplier_shift
        return dataclasses.replace(in_time, error=error)

    def unchecked_stability(self) -> Stability:
        """The multipliers of the cycle map on this grid, taken as exact."""
        return Stability.exact(multipliers(self._linearization))

    def remarks(self) -> list[str]:
        return [remark] if (remark := self.stability.remark) else []


def steady_solutions(
    process: Process, cycles: Sequence[Cycle], previous: Solution | None
) -> list[SteadySolution]:
    """The members of a group. Each inherits from the one in its place on the `previous` grid."""
    coarser = itertools.chain(steady_members(previous) if previous else (), itertools.repeat(None))
    return [
        SteadySolution(process, cycle, previous=member)
        for cycle, member in zip(cycles, coarser, strict=False)
    ]


def steady_members(solution: Solution) -> list[SteadySolution]:
    """The steady states that a solution consists of: itself, or those of a group."""
    return [member for member in solution.members if isinstance(member, SteadySolution)]
