"""What a plan minimizes, apart from the prices of broken limits."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.qp import SoftRows


@dataclass(frozen=True)
class Target:
    """Set points of some output `rows`. `ends` is (2, rows): equal for a point, else a range."""

    rows: np.ndarray
    ends: np.ndarray
    weights: np.ndarray

    def errors(self, outputs: np.ndarray) -> np.ndarray:
        """Weighted, from outputs (..., all outputs). They are 0 inside a range."""
        own = outputs[..., self.rows]
        return (own - np.clip(own, *self.ends)) * self.weights

    @property
    def is_point(self) -> np.ndarray:
        return self.ends[0] == self.ends[1]


NO_TARGET = Target(np.empty(0, int), np.empty((2, 0)), np.empty(0))


@dataclass(frozen=True)
class Cost:
    """|target.errors(outputs)|² over the horizon + |matrix @ moves - vector|² + linear @ moves."""

    target: Target
    matrix: np.ndarray
    vector: np.ndarray
    linear: np.ndarray | float = 0.0

    def __call__(self, outputs: np.ndarray, moves: np.ndarray) -> float:
        squares = np.sum(self.target.errors(outputs) ** 2)
        squares += np.sum((self.matrix @ moves - self.vector) ** 2)
        return float(squares + np.sum(self.linear * moves))

    def plus(self, rows: np.ndarray) -> "Cost":
        """With |rows @ moves|² added."""
        vector = np.append(self.vector, np.zeros(len(rows)))
        return dataclasses.replace(self, matrix=np.vstack([self.matrix, rows]), vector=vector)

    def _slopes(self, prediction: Prediction, chosen: np.ndarray | slice) -> np.ndarray:
        """Of the `chosen` set points' errors, cycle by cycle, and then of the other squares."""
        rows, weights = self.target.rows[chosen], self.target.weights[chosen]
        return np.vstack([*(prediction.response[:, rows] * weights[:, None]), self.matrix])

    def curvature(self, prediction: Prediction) -> np.ndarray:
        """Half the Hessian, with every output outside its range."""
        slopes = self._slopes(prediction, slice(None))
        return slopes.T @ slopes

    def quadratic(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Half the Hessian, and half the gradient at no move. Ranges are left out."""
        points = self.target.is_point
        slopes = self._slopes(prediction, points)
        errors = np.append(self.target.errors(prediction.free)[:, points], -self.vector)
        return slopes.T @ slopes, slopes.T @ errors + self.linear / 2

    def ranges(self, prediction: Prediction, reach: np.ndarray) -> SoftRows:
        """Each finite end of a range as a soft limit, whose slack is the output's error."""
        target = self.target
        sides, own = np.nonzero(np.isfinite(target.ends) & ~target.is_point)
        rows = target.rows[own]
        factors = (2.0 * sides - 1) / reach[rows]
        return SoftRows(
            (prediction.response[:, rows] * factors[:, None]).swapaxes(0, 1),
            ((target.ends[sides, own] - prediction.free[:, rows]) * factors).T,
            np.outer((target.weights[own] * reach[rows]) ** 2, [0.0, 0.5]),
        )
