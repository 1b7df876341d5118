"""The steady-state map: steady cycles as functions of a few settings, each found from one nearby.

The reduced problem of a design is built on `SteadyPoint`. The online optimizer uses `SteadyMap`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_rc.dynamics import linearization
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, multipliers
from pyomo_rc.dynamics.shooting import shoot, shoot_nearby
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.steady.design.sqp import Iterate, SqpSearch
from pyomo_rc.steady.design.subproblem import Constraints

Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps (settings, outputs, gains) to a cost followed by margins that must be at least 0, and to
their gradients by the free settings, as rows."""


class SteadyPoint:
    """A steady cycle x = F(x, u), with its derivatives by the `entries` u of the settings."""

    def __init__(self, model: CycleMap, cycle: Cycle, entries: np.ndarray) -> None:
        self.model = model
        self.cycle = cycle
        self.entries = entries

    @functools.cached_property
    def linearization(self) -> Linearization:
        """It can sweep along the cycle, and has a matrix too if that is small."""
        linearized = Linearization(self.model, self.cycle, self.entries, dense_only=False)
        if linearized.size <= linearization.DENSE_STATES:
            linearized.form_matrix()
        return linearized

    @functools.cached_property
    def _periodic_solver(self) -> PeriodicSolver:
        return PeriodicSolver(self.linearization)

    @functools.cached_property
    def state_gains(self) -> np.ndarray:
        """dx/du = (I - dF/dx)^-1 dF/du, of shape (states, entries)."""
        return self._periodic_solver(self.linearization.settings_jacobian()[0])

    @property
    def gains(self) -> np.ndarray:
        """The steady outputs' derivatives, of shape (outputs, entries)."""
        return self.linearization.jacobian_product(self.state_gains, np.eye(len(self.entries)))[1]

    @property
    def stable(self) -> bool:
        return bool(abs(multipliers(self.linearization)[0]) < 1)

    def moved_to(self, settings: np.ndarray) -> "SteadyPoint | None":
        """The point at other settings on the same branch; None if that does not reach so far."""
        change = self.state_gains @ (settings - self.cycle.settings)[self.entries]
        cycle = shoot_nearby(self.model, self.cycle, change, settings, self._periodic_solver)
        return None if cycle is None else SteadyPoint(self.model, cycle, self.entries)


class SettingLimits:
    """The model's inequalities on the settings alone, as margins that should be at least 0.

    Each is divided by how far it moves from `settings` when the `entries` change by their `scale`.

    Attributes:
        names: The name of each margin.
    """

    def __init__(
        self, model: CycleMap, settings: np.ndarray, entries: np.ndarray, scale: np.ndarray
    ) -> None:
        self._system = model.system
        self._entries = entries
        margins, gradient = model.system.margins(settings)
        sizes = np.abs(gradient[:, entries] * scale).max(axis=1, initial=0.0)
        # A margin that is 0 and cannot be moved would always count as active.
        self._rows = np.flatnonzero(np.isfinite(margins) & ((sizes > 0) | (margins != 0)))
        self._sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(margins), 1.0))[self._rows]
        self.names = [model.system.limit_names[k] for k in self._rows]

    def margins(self, settings: np.ndarray) -> np.ndarray:
        return self._system.margins(settings)[0][self._rows] / self._sizes

    def jacobian(self, settings: np.ndarray) -> np.ndarray:
        """The margins' derivatives, of shape (margins, entries)."""
        gradient = self._system.margins(settings)[1]
        return gradient[np.ix_(self._rows, self._entries)] / self._sizes[:, None]


class SteadyMap:
    """Stable steady outputs and gains as functions of the `entries` of the settings.

    Each solve starts from `near`, which is the last steady cycle that was found.
    """

    def __init__(self, model: CycleMap, near: Cycle, entries: np.ndarray) -> None:
        self.model = model
        self.near = near
        self.entries = entries

    def __call__(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their gains (outputs, entries) at these settings.

        Raises:
            ConvergenceError: If no stable steady state is found there.
        """
        point = self._stable_point(settings)
        return point.cycle.outputs, point.gains

    def search(self, start: np.ndarray, box: np.ndarray, measure: Measure) -> np.ndarray:
        """Find the best stable settings within the box (2, entries) and the model's limits.

        Cost and margins should be of order 1. Margins that cannot be met are violated the least.
        """
        problem = _MeasureProblem(self._stable_point(start), box, measure)
        search = SqpSearch(problem, problem.first)
        search.run(escape_saddles=False)
        settings = search.iterate.solution.point.cycle.settings.copy()
        settings[self.entries] = np.clip(settings[self.entries], *box)
        if self.model.system.problems(settings):
            raise ConvergenceError("The search found no possible settings.")
        return settings

    def _stable_point(self, settings: np.ndarray) -> SteadyPoint:
        cycle = shoot(self.model, self.near.state, settings, self.near)
        point = SteadyPoint(self.model, cycle, self.entries)
        if not point.stable:
            raise ConvergenceError("The cyclic steady state is not stable here.")
        self.near = cycle
        return point


class _MeasuredPoint(NamedTuple):
    point: SteadyPoint
    derivatives: np.ndarray


class _MeasureProblem:
    """A `Measure` as a `Problem` of the SQP search. An unstable point counts as a failure."""

    def __init__(self, point: SteadyPoint, box: np.ndarray, measure: Measure) -> None:
        settings = point.cycle.settings
        self._entries = point.entries
        self._measure = measure
        self._scale = point.model.system.settings.scales(settings)[point.entries]
        self._limits = SettingLimits(point.model, settings, point.entries, self._scale)
        self.first = self._iterate_at(point)
        self.auxiliary = np.zeros(len(self._scale), bool)
        # The box is widened to hold the start.
        lower = np.minimum(box[0] / self._scale, self.first.x)
        upper = np.maximum(box[1] / self._scale, self.first.x)
        self.box = np.array([lower, upper])
        count = len(self.first.values)
        is_model_limit = np.arange(count) >= count - len(self._limits.names)
        self.constraints = Constraints.nonnegative(hard=is_model_limit)

    def _iterate_at(self, point: SteadyPoint) -> Iterate[_MeasuredPoint]:
        settings = point.cycle.settings
        values, gradients = self._measure(settings, point.cycle.outputs, point.gains)
        margins = np.append(values[1:], self._limits.margins(settings))
        derivatives = np.vstack([gradients, self._limits.jacobian(settings)]) * self._scale
        x = settings[self._entries] / self._scale
        return Iterate(x, values[0], margins, _MeasuredPoint(point, derivatives))

    def evaluate(
        self, x: np.ndarray, near: Iterate[_MeasuredPoint]
    ) -> Iterate[_MeasuredPoint] | None:
        settings = near.solution.point.cycle.settings.copy()
        settings[self._entries] = x * self._scale
        point = near.solution.point.moved_to(settings)
        return self._iterate_at(point) if point is not None and point.stable else None

    def derivatives(self, iterate: Iterate[_MeasuredPoint]) -> np.ndarray:
        return iterate.solution.derivatives
