"""Modifier adaptation: the model's steady state, corrected to agree with the settled plant.

The online optimizer builds a `CorrectedModel` in each round. Its outputs for the free inputs u are

    y(u) = y_model(u) + bias + gain_modifier @ (u - u_now)

The bias is the plant-model mismatch at the newest settled state u_now. The gain modifier is a
weighted ridge regression of the mismatch at the earlier settled states.
"""

import numpy as np

from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.steady.design.goal import Goal
from pyomo_rc.steady.design.steady_map import Measure, SteadyMap

# These are multiples of the size of a test step.
_FULL_WEIGHT_DISTANCE = 1.5
"""Beyond this, a point says little of the gain here, so its weight falls as 1 / distance²."""
_RIDGE_DISTANCE = 0.15
"""Differences between points nearer than this show mostly noise, and are damped."""
_EXPLORED_DISTANCE = 0.4
"""A direction in which the points span less than this needs a test step."""
_MIN_TEST_STEP = 0.6
"""A test step that the constraints cut to less than this is not worth taking."""


class CorrectedModel:
    """The corrected steady-state model, with searches for its optimum and for a test step.

    Args:
        estimator: Supplies the model and its estimated parameters.
        settings: The present ones.
        free: The indices of the inputs to choose.
        scale: (free,). Their typical sizes.
        watched: The indices of the outputs that are measured at settled states.
        points: (settled states, free + watched). Inputs and measured outputs, the newest last.
        test_step: The size of a test step, in typical sizes. With 0, only the bias is corrected.
        tolerances: (watched,). A mismatch within these counts as none.

    Attributes:
        is_validated: Whether the model has matched the plant at several points, and at all of
            them. It then needs neither test steps nor a gain modifier.
    """

    def __init__(
        self,
        estimator: Estimator,
        settings: np.ndarray,
        goal: Goal,
        *,
        free: np.ndarray,
        scale: np.ndarray,
        watched: np.ndarray,
        points: np.ndarray,
        test_step: float,
        tolerances: np.ndarray,
    ) -> None:
        self._goal = goal
        self._free = free
        self._scale = scale
        self._test_step = test_step
        self._steady_map = SteadyMap(estimator.augmented.model, estimator.point.cycle, free)
        inputs, measured = np.hsplit(points, [len(free)])
        self._present_inputs = inputs[-1]
        self._present_settings = estimator.settings(settings)
        self._present_settings[free] = self._present_inputs

        solutions = [self._steady_map(self._settings(row)) for row in inputs]
        mismatch = np.zeros((len(points), len(estimator.outputs)))
        mismatch[:, watched] = measured - [outputs[watched] for outputs, _ in solutions]
        has_mismatch = np.any(np.abs(mismatch[:, watched]) > tolerances)
        self.is_validated = len(points) > 1 and not has_mismatch
        self._bias = np.nan_to_num(mismatch[-1])

        self._regressors = (inputs - self._present_inputs) / scale
        self._gain_modifier = np.zeros((len(self._bias), len(free)))
        if test_step and not self.is_validated:
            distances = np.linalg.norm(self._regressors, axis=1, keepdims=True)
            weights = 1 / np.maximum(distances / (_FULL_WEIGHT_DISTANCE * test_step), 1) ** 2
            self._regressors = X = self._regressors * weights
            Y = np.nan_to_num((mismatch - mismatch[-1]) * weights)
            normal_matrix = X.T @ X + (_RIDGE_DISTANCE * test_step) ** 2 * np.eye(len(free))
            self._gain_modifier = np.linalg.solve(normal_matrix, X.T @ Y).T / scale

        self._present_values, gradients = self._functions(self._present_settings, *solutions[-1])
        slopes = np.linalg.norm(gradients * scale, axis=1)
        self._function_scales = np.where(slopes > 0, slopes, 1.0)

    def outputs(self, inputs: np.ndarray) -> np.ndarray:
        """Return the corrected steady outputs for these free inputs."""
        return self._steady_map(self._settings(inputs))[0] + self._correction(inputs)

    def measured_objective(self) -> float:
        """Return the objective at the newest settled state, with the user's sign."""
        return float(self._goal.sign * self._present_values[0])

    def optimum(self, box: np.ndarray) -> np.ndarray:
        """Return the best free inputs within the bounds `box` (2, free)."""
        return self._minimize(box, self._scaled_functions)

    def next_test_step(self, box: np.ndarray) -> np.ndarray | None:
        """Return feasible inputs a test step away in the least explored direction, or None."""
        present, size = self._present_inputs, self._test_step
        eigenvalues, directions = np.linalg.eigh(self._regressors.T @ self._regressors)
        for direction in directions.T[eigenvalues < (_EXPLORED_DISTANCE * size) ** 2]:
            for sign in (1, -1):
                ideal = present + sign * size * direction * self._scale
                inputs = self._minimize(box, self._distance_from(ideal))
                if abs((inputs - present) / self._scale @ direction) > _MIN_TEST_STEP * size:
                    return inputs
        return None

    def _settings(self, inputs: np.ndarray) -> np.ndarray:
        settings = self._present_settings.copy()
        settings[self._free] = inputs
        return settings

    def _correction(self, inputs: np.ndarray) -> np.ndarray:
        return self._bias + self._gain_modifier @ (inputs - self._present_inputs)

    def _functions(
        self, settings: np.ndarray, outputs: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and then the constraints' slacks, and their gradients by the free inputs.

        `outputs` and `gains` (outputs, free) are those of the uncorrected model at `settings`.
        """
        corrected = outputs + self._correction(settings[self._free])
        values, jacobian = self._goal.evaluate(np.append(corrected, settings))
        by_outputs, by_settings = np.hsplit(jacobian.toarray(), [len(outputs)])
        gradients = by_outputs @ (gains + self._gain_modifier) + by_settings[:, self._free]
        lower, upper = self._goal.sides()
        values = np.concatenate([values[:1], values[1:] - lower, upper - values[1:]])
        finite = np.isfinite(values)
        return values[finite], np.vstack([gradients, -gradients[1:]])[finite]

    def _scaled_functions(
        self, settings: np.ndarray, outputs: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `_functions`, scaled to a slope of 1 and a cost of 0 at the newest point."""
        values, gradients = self._functions(settings, outputs, gains)
        values[0] -= self._present_values[0]
        return values / self._function_scales, gradients / self._function_scales[:, None]

    def _distance_from(self, ideal: np.ndarray) -> Measure:
        """Return functions with the same constraints, whose cost is the distance from `ideal`."""

        def functions(
            settings: np.ndarray, outputs: np.ndarray, gains: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self._scaled_functions(settings, outputs, gains)
            difference = (settings[self._free] - ideal) / self._scale
            values[0] = difference @ difference / 2
            gradients[0] = difference / self._scale
            return values, gradients

        return functions

    def _minimize(self, box: np.ndarray, functions: Measure) -> np.ndarray:
        return self._steady_map.search(self._present_settings, box, functions)[self._free]
