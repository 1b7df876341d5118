"""Leave a local best: where a gain vanishes, a linear model sees no way to the target."""

import numpy as np

from pyomo_rc.control.moves import Planner
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.kalman import Filter
from pyomo_rc.steady.reduced import SteadyMap

_STRIDE = 0.1
_SHIFTS = (0.5, -0.5, 1.0)
_DAMPINGS = 10.0 ** np.arange(-8, 8, 0.5)


class Detour:
    """Searches the nonlinear model's steady states. `setpoints` is NaN where there is none."""

    def __init__(
        self, kalman: Filter, planner: Planner, setpoints: np.ndarray, weights: np.ndarray
    ) -> None:
        self._kalman, self._planner = kalman, planner
        self._weights = weights
        self._tracked = ~np.isnan(setpoints)
        self._targets = (setpoints - kalman.bias)[self._tracked]

    def find(self, vector: np.ndarray, reference: np.ndarray, enough: float) -> np.ndarray | None:
        """Inputs that miss the set points by less than `enough`. `vector` has the settings now."""
        moved, together = self._planner.moved, self._planner.groups
        level, remembered = vector.copy(), vector.copy()
        level[moved] = together @ (vector[moved] @ together / together.sum(axis=0))
        remembered[moved] = reference[moved]
        directions = together if len(self._targets) <= together.shape[1] else np.eye(len(moved))
        starts = [remembered, *([] if np.array_equal(level, vector) else [level])][::-1]
        for shift in _SHIFTS:  # on a plateau no slope shows the way
            for group in together.T:
                starts.append(level.copy())
                starts[-1][moved] += shift * group * self._planner.scale
        for start in starts:
            try:
                found, miss = self._descend(
                    start, directions * self._planner.scale[:, None], enough
                )
            except ConvergenceError:
                continue
            if miss < enough:
                return found[moved]
        return None

    def _descend(
        self, vector: np.ndarray, directions: np.ndarray, enough: float
    ) -> tuple[np.ndarray, float]:
        """Levenberg-Marquardt steps, for as long as they gain much."""
        planner, model = self._planner, self._kalman.model
        steady = SteadyMap(model, self._kalman.local.cycle, planner.moved)

        def misses(trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inside = np.array_equal(
                trial[planner.moved], np.clip(trial[planner.moved], planner.lower, planner.upper)
            )
            if not inside or model.system.problems(trial):
                raise ConvergenceError("These inputs are impossible.")
            outputs, gains = (part[self._tracked] for part in steady(trial))
            return (outputs - self._targets) * self._weights, gains @ directions * self._weights[
                :, None
            ]

        (error, slopes), stride, idle = misses(vector), _STRIDE, 0
        for _ in range(15):
            if np.linalg.norm(error) < enough / 10 or idle == 3:
                break
            steps = (
                np.linalg.solve(slopes.T @ slopes + d * np.eye(slopes.shape[1]), -slopes.T @ error)
                for d in _DAMPINGS
            )
            step = next((step for step in steps if np.abs(step).max() <= stride), 0 * slopes[0])
            trial = vector.copy()
            trial[planner.moved] = np.clip(
                vector[planner.moved] + directions @ step, planner.lower, planner.upper
            )
            try:
                found = misses(trial)
            except ConvergenceError:
                found = 2 * error, slopes
            idle = idle + 1 if np.linalg.norm(found[0]) > 0.97 * np.linalg.norm(error) else 0
            if np.linalg.norm(found[0]) < np.linalg.norm(error):
                vector, (error, slopes), stride = trial, found, min(2 * stride, 0.3)
            else:
                stride /= 3
        return vector, float(np.linalg.norm(error))
