"""Evaluate the cycles of the window, solving one again only if its estimate has moved.

Each cycle remembers where it was last solved and where it was last linearized. Near that solution
it is extrapolated linearly (the "fluid relinearization" of Kaess et al. 2012, iSAM2). So a new
measurement costs little unless it changes the estimate of the past.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.augmented import AugmentedModel

_MAX_NEWTON_STEPS = 6
"""For a steady state. A guess of the parameters that needs more is given up."""
LINEARIZATION_WORK = 5.0
"""A linearization takes about as long as this many simulated cycles."""


@dataclass
class Budget:
    """The work that is left, in simulated cycles. It is counted, not timed, so that runs repeat."""

    cycles: float

    def spend(self, cycles: float) -> None:
        self.cycles -= cycles

    @property
    def is_spent(self) -> bool:
        return not self.cycles > 0


@dataclass(frozen=True)
class LinearizationPoint:
    """A solved cycle, and the Jacobians of that cycle or of one near it."""

    cycle: Cycle
    linearization: Linearization


class CycleEvaluator:
    """Solves, linearizes and extrapolates cycles, and charges the work to its `budget`.

    With a `fixed_linearization`, `evaluate` and `steady_state` extrapolate from that alone.
    """

    def __init__(
        self, augmented: AugmentedModel, fixed_linearization: Linearization | None
    ) -> None:
        self.augmented = augmented
        self.fixed_linearization = fixed_linearization
        self.budget = Budget(np.inf)
        setting_noise = augmented.noise_model.setting_noise
        unestimated = np.setdiff1d(np.arange(len(setting_noise)), augmented.estimated.entries)
        self._known_entries = unestimated[setting_noise[unestimated] == 0]

    def solve(self, state: np.ndarray, settings: np.ndarray, guess: Cycle | None) -> Cycle:
        """Solve one cycle of the nonlinear model."""
        self.budget.spend(1)
        return self.augmented.model(state.copy(), settings, guess)

    def linearize(self, cycle: Cycle, full_jacobian: bool = True) -> LinearizationPoint:
        """Linearize a solved cycle. Products with the Jacobian alone count as half the work."""
        self.budget.spend(LINEARIZATION_WORK if full_jacobian else LINEARIZATION_WORK / 2)
        model, entries = self.augmented.model, self.augmented.entries
        return LinearizationPoint(cycle, Linearization(model, cycle, entries, full_jacobian))

    def evaluate(
        self, point: LinearizationPoint, z: np.ndarray, applied: np.ndarray
    ) -> tuple[LinearizationPoint, np.ndarray, np.ndarray]:
        """Evaluate the cycle that starts at the augmented state z, under the `applied` settings.

        Returns:
            The linearization point (a new one if the cycle had to be solved), the next state and
            the outputs.
        """
        augmented, fixed = self.augmented, self.fixed_linearization
        state, settings = z[augmented.states], augmented.settings(applied, z)
        violation = augmented.bound_violation(applied, z)
        if fixed is not None:
            point = LinearizationPoint(fixed.cycle, fixed)
        next_state, outputs = self._extrapolate(point, state, settings, violation)
        if fixed is None and not self._is_near(point, state, settings, next_state, outputs):
            cycle = self.solve(state, settings, point.cycle)
            point = LinearizationPoint(cycle, point.linearization)
            next_state, outputs = self._extrapolate(point, state, settings, violation)
        return point, next_state, outputs

    def steady_state(
        self, point: LinearizationPoint, z: np.ndarray, applied: np.ndarray
    ) -> tuple[LinearizationPoint, np.ndarray, np.ndarray]:
        """Find the cyclic steady state for the parameters in z, by Newton's method from `point`.

        Returns:
            The last linearization point, the steady state and its outputs.
        """
        settings = self.augmented.settings(applied, z)
        violation = self.augmented.bound_violation(applied, z)
        is_fixed = self.fixed_linearization is not None
        for _ in range(_MAX_NEWTON_STEPS):
            cycle = point.cycle
            residual = self._extrapolate(point, cycle.state, settings, violation)[0] - cycle.state
            state = cycle.state + PeriodicSolver(point.linearization)(residual)
            next_state, outputs = self._extrapolate(point, state, settings, violation)
            if is_fixed or self._is_near(point, state, settings, next_state, outputs):
                return point, state, outputs
            point = self.linearize(self.solve(state, settings, cycle))
        raise ConvergenceError("No steady state was found for these parameters.")

    def staleness(self, point: LinearizationPoint) -> float:
        """Return how far the point's cycle is from that of its Jacobians. Above 1, renew them."""
        solved, linearized = point.cycle, point.linearization.cycle
        if solved is linearized:
            return 0.0
        distance = self._distance(
            point, linearized, solved.state, solved.settings, solved.next_state, solved.outputs
        )
        return distance / self.augmented.tuning.relinearization_distance

    def _extrapolate(
        self,
        point: LinearizationPoint,
        state: np.ndarray,
        settings: np.ndarray,
        bound_violation: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the next state and the outputs, to first order about the point's cycle."""
        cycle = point.cycle
        d_settings = (settings - cycle.settings)[self.augmented.entries] + bound_violation
        d_state, d_outputs = point.linearization.jacobian_product(state - cycle.state, d_settings)
        return cycle.next_state + d_state, cycle.outputs + d_outputs

    def _is_near(
        self,
        point: LinearizationPoint,
        state: np.ndarray,
        settings: np.ndarray,
        next_state: np.ndarray,
        outputs: np.ndarray,
    ) -> bool:
        """Tell whether an extrapolated cycle is near enough to the point's to be accepted."""
        known = self._known_entries
        if not np.array_equal(settings[known], point.cycle.settings[known]):
            return False
        return self._distance(point, point.cycle, state, settings, next_state, outputs) < 1

    def _distance(
        self,
        point: LinearizationPoint,
        reference: Cycle,
        state: np.ndarray,
        settings: np.ndarray,
        next_state: np.ndarray,
        outputs: np.ndarray,
    ) -> float:
        """Return a cycle's distance from `reference`, in units of the range that is linear."""
        augmented = self.augmented
        noise_model, tuning = augmented.noise_model, augmented.tuning
        d_state = np.maximum(
            np.abs(state - reference.state), np.abs(next_state - reference.next_state)
        )
        d_parameters = augmented.coordinates(settings) - augmented.coordinates(reference.settings)
        d_outputs = np.abs(outputs - reference.outputs) / noise_model.noise
        return max(
            (d_state / point.linearization.scale).max() / tuning.linear_state_change,
            np.abs(d_parameters).max(initial=0.0) / tuning.linear_parameter_change,
            d_outputs[noise_model.measured].max(initial=0.0) / tuning.linear_output_change,
        )
