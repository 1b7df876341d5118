"""Cycles as functions of a few settings, each found from one nearby."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_rc.dynamics import linearization
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, multipliers
from pyomo_rc.dynamics.shooting import shoot, shoot_nearby
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.steady.design.sqp import Search, Trial
from pyomo_rc.steady.design.subproblem import Rows

Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From (settings, outputs, gains): a cost followed by margins, and their gradients as rows."""


class SteadyPoint:
    """A steady cycle, with its derivatives by the `entries` of the settings."""

    def __init__(self, model: CycleMap, cycle: Cycle, entries: np.ndarray) -> None:
        self.model, self.cycle, self.entries = model, cycle, entries

    @functools.cached_property
    def linearization(self) -> Linearization:
        local = Linearization(self.model, self.cycle, self.entries, whole=False)
        if local.size <= linearization.DENSE_STATES:
            local.form_matrix()
        return local

    @functools.cached_property
    def _resolvent(self) -> PeriodicSolver:
        return PeriodicSolver(self.linearization)

    @functools.cached_property
    def response(self) -> np.ndarray:
        """Of the steady state."""
        return self._resolvent(self.linearization.settings_jacobian()[0])

    @property
    def gains(self) -> np.ndarray:
        return self.linearization.jacobian_product(self.response, np.eye(len(self.entries)))[1]

    @property
    def stable(self) -> bool:
        return bool(abs(multipliers(self.linearization)[0]) < 1)

    def moved_to(self, vector: np.ndarray) -> "SteadyPoint | None":
        """On the same branch. None if it does not reach that far."""
        change = self.response @ (vector - self.cycle.vector)[self.entries]
        cycle = shoot_nearby(self.model, self.cycle, change, vector, self._resolvent)
        return None if cycle is None else SteadyPoint(self.model, cycle, self.entries)


class SettingLimits:
    """The model's own limits on the settings that the `entries` can move, as rows of order 1."""

    def __init__(
        self, model: CycleMap, vector: np.ndarray, entries: np.ndarray, scale: np.ndarray
    ) -> None:
        self._system, self._entries = model.system, entries
        margins, gradient = model.system.margins(vector)
        sizes = np.abs(gradient[:, entries] * scale).max(axis=1, initial=0.0)
        self._kept = np.flatnonzero(np.isfinite(margins) & ((sizes > 0) | (margins != 0)))
        self._sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(margins), 1.0))[self._kept]
        self.names = [model.system.limit_names[k] for k in self._kept]

    def margins(self, vector: np.ndarray) -> np.ndarray:
        return self._system.margins(vector)[0][self._kept] / self._sizes

    def slopes(self, vector: np.ndarray) -> np.ndarray:
        gradient = self._system.margins(vector)[1]
        return gradient[np.ix_(self._kept, self._entries)] / self._sizes[:, None]


class SteadyMap:
    """Stable steady outputs and gains as functions of the `entries` of the settings."""

    def __init__(self, model: CycleMap, near: Cycle, entries: np.ndarray) -> None:
        self.model, self.near, self.entries = model, near, entries

    def _point(self, vector: np.ndarray) -> SteadyPoint:
        cycle = shoot(self.model, self.near.state, vector, self.near)
        point = SteadyPoint(self.model, cycle, self.entries)
        if not point.stable:
            raise ConvergenceError("The cyclic steady state is not stable here.")
        self.near = cycle
        return point

    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self._point(vector)
        return point.cycle.outputs, point.gains

    def search(self, start: np.ndarray, box: np.ndarray, measure: Measure) -> np.ndarray:
        """The best stable settings found within the box and the model's limits.

        Cost and margins should be of order 1. A margin that cannot be met is missed by the least.
        """
        problem = _Measured(self._point(start), box, measure)
        search = Search(problem, problem.first)
        search.run(probe=False)
        vector = search.trial.solution[0].cycle.vector.copy()
        vector[self.entries] = np.clip(vector[self.entries], *box)
        if self.model.system.problems(vector):
            raise ConvergenceError("The search found no possible settings.")
        return vector


class _Measured:
    """A `Measure` as a problem for the search."""

    def __init__(self, point: SteadyPoint, box: np.ndarray, measure: Measure) -> None:
        vector, self._entries, self._measure = point.cycle.vector, point.entries, measure
        self._scale = point.model.system.settings.scales(vector)[point.entries]
        self._limits = SettingLimits(point.model, vector, point.entries, self._scale)
        self.first, self.auxiliary = self._trial(point), np.zeros(len(self._scale), bool)
        self.box = np.array(
            [
                np.minimum(box[0] / self._scale, self.first.x),
                np.maximum(box[1] / self._scale, self.first.x),
            ]
        )
        count = len(self.first.values)
        hard = np.arange(count) >= count - len(self._limits.names)
        self.rows = Rows(np.zeros(count), np.full(count, np.inf), np.arange(count), hard)

    def _trial(self, point: SteadyPoint) -> Trial:
        vector = point.cycle.vector
        values, gradients = self._measure(vector, point.cycle.outputs, point.gains)
        margins = np.append(values[1:], self._limits.margins(vector))
        slopes = np.vstack([gradients, self._limits.slopes(vector)]) * self._scale
        return Trial(vector[self._entries] / self._scale, values[0], margins, (point, slopes))

    def at(self, x: np.ndarray, near: Trial) -> Trial | None:
        vector = near.solution[0].cycle.vector.copy()
        vector[self._entries] = x * self._scale
        point = near.solution[0].moved_to(vector)
        return self._trial(point) if point is not None and point.stable else None

    def slopes(self, trial: Trial) -> np.ndarray:
        return trial.solution[1]
