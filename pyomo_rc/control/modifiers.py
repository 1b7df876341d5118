"""The model's steady state, corrected in value and slope to agree with the settled plant."""

import numpy as np

from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.steady.design.goal import Goal
from pyomo_rc.steady.design.steady_map import Measure, SteadyMap


class CorrectedModel:
    """`points` has a row of (free inputs, watched outputs) per settled state, the newest last."""

    def __init__(
        self,
        estimator: Estimator,
        vector: np.ndarray,
        goal: Goal,
        free: np.ndarray,
        scale: np.ndarray,
        watched: np.ndarray,
        points: np.ndarray,
        probe: float,
        tolerated: np.ndarray,
    ) -> None:
        self._goal, self._free, self._scale, self._probe = goal, free, scale, probe
        self._evaluate = goal.evaluate
        self._steady = SteadyMap(estimator.augmented.model, estimator.point.cycle, free)
        self._vector = estimator.settings(vector)
        inputs, measured = np.hsplit(points, [len(free)])
        self._now = inputs[-1]
        self._vector[free] = self._now
        solved = [self._steady(self._settings(row)) for row in inputs]
        misses = np.zeros((len(points), len(estimator.outputs)))
        misses[:, watched] = measured - [outputs[watched] for outputs, _ in solved]
        self.trusted = len(points) > 1 and not np.any(np.abs(misses[:, watched]) > tolerated)
        """A model that was right at several points needs no test steps, and no other slopes."""
        self._bias = np.nan_to_num(misses[-1])
        self._steps = (inputs - self._now) / scale
        self._slopes = np.zeros((len(self._bias), len(free)))
        if probe and not self.trusted:
            # Far points say little about the slope here, and very near ones only show noise.
            weights = (
                1
                / np.maximum(np.linalg.norm(self._steps, axis=1, keepdims=True) / (1.5 * probe), 1)
                ** 2
            )
            self._steps = steps = self._steps * weights
            normal = steps.T @ steps + (0.15 * probe) ** 2 * np.eye(len(free))
            self._slopes = (
                np.linalg.solve(normal, steps.T @ np.nan_to_num((misses - misses[-1]) * weights)).T
                / scale
            )
        self._values, gradients = self._parts(self._vector, *solved[-1])
        reach = np.linalg.norm(gradients * scale, axis=1)
        self._sizes = np.where(reach > 0, reach, 1.0)

    def _settings(self, inputs: np.ndarray) -> np.ndarray:
        vector = self._vector.copy()
        vector[self._free] = inputs
        return vector

    def _correction(self, inputs: np.ndarray) -> np.ndarray:
        return self._bias + self._slopes @ (inputs - self._now)

    def outputs(self, inputs: np.ndarray) -> np.ndarray:
        return self._steady(self._settings(inputs))[0] + self._correction(inputs)

    def objective(self) -> float:
        """At the newest point, from its measurements."""
        return float(self._goal.sign * self._values[0])

    def _parts(
        self, vector: np.ndarray, outputs: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the constraints' margins, with their gradients by the free inputs."""
        values, jacobian = self._evaluate(
            np.append(outputs + self._correction(vector[self._free]), vector)
        )
        by_outputs, by_settings = np.hsplit(jacobian.toarray(), [len(outputs)])
        gradients = by_outputs @ (gains + self._slopes) + by_settings[:, self._free]
        lower, upper = self._goal.sides()
        values = np.concatenate([values[:1], values[1:] - lower, upper - values[1:]])
        kept = np.isfinite(values)
        return values[kept], np.vstack([gradients, -gradients[1:]])[kept]

    def _scaled(
        self, vector: np.ndarray, outputs: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._parts(vector, outputs, gains)
        values[0] -= self._values[0]
        return values / self._sizes, gradients / self._sizes[:, None]

    def _search(self, box: np.ndarray, measure: Measure) -> np.ndarray:
        return self._steady.search(self._vector, box, measure)[self._free]

    def optimum(self, box: np.ndarray) -> np.ndarray:
        return self._search(box, self._scaled)

    def probe(self, box: np.ndarray) -> np.ndarray | None:
        """Inputs a test step away in the least explored direction, within the constraints."""
        spreads, directions = np.linalg.eigh(self._steps.T @ self._steps)
        for direction in directions.T[spreads < (0.4 * self._probe) ** 2]:
            for sign in (1, -1):
                wanted = self._now + sign * self._probe * direction * self._scale
                found = self._search(box, self._nearness(wanted))
                if abs((found - self._now) / self._scale @ direction) > 0.6 * self._probe:
                    return found
        return None

    def _nearness(self, wanted: np.ndarray) -> Measure:
        def measure(
            vector: np.ndarray, outputs: np.ndarray, gains: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self._scaled(vector, outputs, gains)
            away = (vector[self._free] - wanted) / self._scale
            values[0], gradients[0] = away @ away / 2, away / self._scale
            return values, gradients

        return measure
