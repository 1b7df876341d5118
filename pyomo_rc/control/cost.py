"""The cost that a plan minimizes, apart from the penalties of violated limits.

`tracking.py` or `objective.py` builds it in each step, and `assessment.py` adds the cost of moves.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.qp import SoftRows


@dataclass(frozen=True)
class WeightedSetpoints:
    """The set points of n outputs, each a point or a range.

    Attributes:
        entries: (n,). The indices of those outputs.
        ends: (2, n). The lower and upper ends, which are equal for a point.
        weights: (n,). The square roots of the weights of the squared errors.
    """

    entries: np.ndarray
    ends: np.ndarray
    weights: np.ndarray

    def errors(self, outputs: np.ndarray) -> np.ndarray:
        """Return the weighted errors (..., n) of outputs (..., outputs); 0 inside a range."""
        values = outputs[..., self.entries]
        return (values - np.clip(values, *self.ends)) * self.weights

    @property
    def is_point(self) -> np.ndarray:
        return self.ends[0] == self.ends[1]


NO_SETPOINTS = WeightedSetpoints(np.empty(0, int), np.empty((2, 0)), np.empty(0))


@dataclass(frozen=True)
class Cost:
    """The sum over the horizon of |setpoints.errors(y_k)|², plus |A @ du - b|² + linear @ du.

    du holds the scaled moves, as in `Prediction`. A is (rows, len(du)), and b is (rows,).
    """

    setpoints: WeightedSetpoints
    A: np.ndarray
    b: np.ndarray
    linear: np.ndarray | float = 0.0

    def __call__(self, outputs: np.ndarray, moves: np.ndarray) -> float:
        """Evaluate the cost of these moves, which give these outputs (horizon, outputs)."""
        squares = np.sum(self.setpoints.errors(outputs) ** 2)
        squares += np.sum((self.A @ moves - self.b) ** 2)
        return float(squares + np.sum(self.linear * moves))

    def plus_squares(self, rows: np.ndarray) -> "Cost":
        """Return this cost plus |rows @ du|²."""
        b = np.append(self.b, np.zeros(len(rows)))
        return dataclasses.replace(self, A=np.vstack([self.A, rows]), b=b)

    def _jacobian(self, prediction: Prediction, selected: np.ndarray | slice) -> np.ndarray:
        """Differentiate the `selected` set points' errors in each cycle, and then A @ du, by du."""
        entries, weights = self.setpoints.entries[selected], self.setpoints.weights[selected]
        return np.vstack([*(prediction.response[:, entries] * weights[:, None]), self.A])

    def curvature(self, prediction: Prediction) -> np.ndarray:
        """Return half the Hessian, as if every output with a range were outside it."""
        jacobian = self._jacobian(prediction, slice(None))
        return jacobian.T @ jacobian

    def quadratic(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Return half the Hessian, and half the gradient at du = 0. Ranges are left out."""
        points = self.setpoints.is_point
        jacobian = self._jacobian(prediction, points)
        residuals = np.append(self.setpoints.errors(prediction.free)[:, points], -self.b)
        return jacobian.T @ jacobian, jacobian.T @ residuals + self.linear / 2

    def range_rows(self, prediction: Prediction, output_scales: np.ndarray) -> SoftRows:
        """Return each finite end of a range as a soft constraint of the QP.

        Its violation is the output's error in units of its scale. Only the square is penalized,
        with the half of the set point's weight that matches `quadratic`.
        """
        setpoints = self.setpoints
        is_upper, index = np.nonzero(np.isfinite(setpoints.ends) & ~setpoints.is_point)
        entries = setpoints.entries[index]
        factors = (2.0 * is_upper - 1) / output_scales[entries]
        scaled_weights = (setpoints.weights[index] * output_scales[entries]) ** 2
        return SoftRows(
            matrix=(prediction.response[:, entries] * factors[:, None]).swapaxes(0, 1),
            bound=((setpoints.ends[is_upper, index] - prediction.free[:, entries]) * factors).T,
            penalties=np.outer(scaled_weights, [0.0, 0.5]),
        )
