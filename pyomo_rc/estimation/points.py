"""Run a cycle of the window only if its estimate has moved, and count the work.

Each cycle keeps the point at which it was last solved, and the one at which it was last
linearized. Nearby, the linear model answers for it (the "fluid relinearization" of Kaess et al.
2012, iSAM2). So a new measurement costs little unless it changes the past.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.augmented import AugmentedModel

_NEWTON_STEPS = 6
"""For a steady start. A guess that needs more is given up."""
LINEARIZATION = 5.0
"""Work is counted in simulated cycles, and a linearization takes about this many."""


@dataclass
class Budget:
    """The work that is left to a fit. Counting it, not timing it, keeps steps repeatable."""

    cycles: float

    def spend(self, cycles: float) -> None:
        self.cycles -= cycles

    def __bool__(self) -> bool:
        return bool(self.cycles > 0)


@dataclass(frozen=True)
class LinearizationPoint:
    """A solved cycle, and slopes from that cycle or from one near it."""

    cycle: Cycle
    linearization: Linearization


class Relinearizer:
    """Evaluates cycles of an augmented model. With a `kept` linearization it never solves one."""

    def __init__(self, augmented: AugmentedModel, kept: Linearization | None) -> None:
        self.augmented, self.kept = augmented, kept
        self.budget = Budget(np.inf)
        estimated = augmented.assumed.estimated.entries
        self._given = np.setdiff1d(np.arange(len(augmented.assumed.setting_noise)), estimated)
        self._given = self._given[augmented.assumed.setting_noise[self._given] == 0]

    def solve(self, state: np.ndarray, vector: np.ndarray, near: Cycle | None) -> Cycle:
        self.budget.spend(1)
        return self.augmented.model(state.copy(), vector, near)

    def linearized(self, cycle: Cycle, whole: bool = True) -> LinearizationPoint:
        self.budget.spend(LINEARIZATION if whole else LINEARIZATION / 2)
        return LinearizationPoint(
            cycle, Linearization(self.augmented.model, cycle, self.augmented.entries, whole)
        )

    def _distance(
        self,
        point: LinearizationPoint,
        cycle: Cycle,
        state: np.ndarray,
        vector: np.ndarray,
        *ends: np.ndarray,
    ) -> float:
        """From `cycle` to the one that starts at `state`, and ends with a state and outputs."""
        assumed, (following, outputs) = self.augmented.assumed, ends
        state_unit, parameter_unit, output_unit = assumed.tuning.linear_range
        states = np.maximum(np.abs(state - cycle.state), np.abs(following - cycle.next_state))
        parameters = self.augmented.coordinates(vector) - self.augmented.coordinates(cycle.vector)
        return max(
            (states / point.linearization.scale).max() / state_unit,
            np.abs(parameters).max(initial=0.0) / parameter_unit,
            (np.abs(outputs - cycle.outputs) / assumed.noise)[assumed.measured].max(initial=0.0)
            / output_unit,
        )

    def staleness(self, point: LinearizationPoint) -> float:
        """Above 1, the point's slopes should be renewed."""
        new, old = point.cycle, point.linearization.cycle
        if new is old:
            return 0.0
        ends = new.next_state, new.outputs
        return (
            self._distance(point, old, new.state, new.vector, *ends)
            / self.augmented.assumed.tuning.stale_distance
        )

    def _linear(
        self, point: LinearizationPoint, state: np.ndarray, vector: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        cycle = point.cycle
        settings = (vector - cycle.vector)[self.augmented.entries] + excess
        following, outputs = point.linearization.jacobian_product(state - cycle.state, settings)
        return cycle.next_state + following, cycle.outputs + outputs

    def _answers(
        self, point: LinearizationPoint, state: np.ndarray, vector: np.ndarray, *ends: np.ndarray
    ) -> bool:
        same = np.array_equal(vector[self._given], point.cycle.vector[self._given])
        return same and self._distance(point, point.cycle, state, vector, *ends) < 1

    def run(
        self, point: LinearizationPoint, z: np.ndarray, given: np.ndarray
    ) -> tuple[LinearizationPoint, np.ndarray, np.ndarray]:
        """The point, next state and outputs of the cycle that starts at `z`."""
        augmented = self.augmented
        state, vector = z[augmented.states], augmented.settings(given, z)
        excess = augmented.excess(given, z)
        if self.kept is not None:
            point = LinearizationPoint(self.kept.cycle, self.kept)
        ends = self._linear(point, state, vector, excess)
        if self.kept is None and not self._answers(point, state, vector, *ends):
            point = LinearizationPoint(self.solve(state, vector, point.cycle), point.linearization)
            ends = self._linear(point, state, vector, excess)
        return point, *ends

    def steady(
        self, point: LinearizationPoint, z: np.ndarray, given: np.ndarray
    ) -> tuple[LinearizationPoint, np.ndarray, np.ndarray]:
        """The point, steady state and outputs for the parameters of `z`, by Newton's method."""
        vector, excess = self.augmented.settings(given, z), self.augmented.excess(given, z)
        for _ in range(_NEWTON_STEPS):
            cycle = point.cycle
            gap = self._linear(point, cycle.state, vector, excess)[0] - cycle.state
            state = cycle.state + PeriodicSolver(point.linearization)(gap)
            ends = self._linear(point, state, vector, excess)
            if self.kept is not None or self._answers(point, state, vector, *ends):
                return point, state, ends[1]
            point = self.linearized(self.solve(state, vector, cycle))
        raise ConvergenceError("No steady state was found for these parameters.")
