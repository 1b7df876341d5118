"""What a plan minimizes, apart from the prices of broken limits."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.prediction import Prediction

_RIDGE = 1e-10
"""Keeps the QP strictly convex when moves cost nothing."""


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

    def quadratic(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Half the Hessian, and half the gradient at no move."""
        target = self.target
        response = prediction.response[:, target.rows] * target.weights[:, None]
        matrix = np.vstack([*response, self.matrix])
        hessian = matrix.T @ matrix
        hessian += _RIDGE * np.diag(hessian).max() * np.eye(len(hessian))
        errors = np.append(target.errors(prediction.free), -self.vector)
        return hessian, matrix.T @ errors + self.linear / 2
