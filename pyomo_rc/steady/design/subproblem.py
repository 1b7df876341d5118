"""The step of one SQP iteration, within a box.

If the linearized constraints cannot be met in the box, breaking them costs a penalty. It is raised
until the step makes a fair share of the progress that a linear program shows to be possible: the
steering rule of Byrd, Nocedal and Waltz.
"""

import functools
import threading
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, qr

_FAIR_SHARE, _RAISE, _MOST_RAISES = 0.1, 4.0, 20
_LEAST_CURVATURE, _SLACK_CURVATURE = 1e-6, 1e-3
"""The QP solver needs some in every variable, against the gradient."""
_PRECISION = 1e-10
_DEPENDENT = 1e-7
"""A row of length 1 that is this near to the span of others says nothing new."""


@dataclass(frozen=True)
class Rows:
    """The constraints lower <= values <= upper. A group counts by its worst row.

    A `hard` group is never traded for another: the model may have no meaning beyond it.
    """

    lower: np.ndarray
    upper: np.ndarray
    groups: np.ndarray
    hard: np.ndarray

    def slacks(self, values: np.ndarray) -> np.ndarray:
        """How far each group is inside its bounds; negative if it is broken."""
        least = np.full(len(self.hard), np.inf)
        np.minimum.at(least, self.groups, np.minimum(values - self.lower, self.upper - values))
        return least

    def excess(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(-self.slacks(values), 0.0)


@dataclass(frozen=True)
class Step:
    """`multipliers` are the cost's changes per unit rise of each row's bounds.

    If the rows cannot be met, `penalty` is their price, and `possible` the most that can be mended.
    """

    change: np.ndarray
    multipliers: np.ndarray
    penalty: float | None = None
    possible: float = np.inf


@functools.lru_cache(maxsize=128)
def _solver(variables: int, rows: int, thread: int) -> Any:
    shapes = {"h": ca.Sparsity.dense(variables, variables), "a": ca.Sparsity.dense(rows, variables)}
    options = {"error_on_fail": False, "daqp": {"primal_tol": _PRECISION, "iter_limit": 10_000}}
    return ca.conic("step", "daqp", shapes, options)


def _quadratic(
    hessian: np.ndarray,
    gradient: np.ndarray,
    matrix: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    box: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The solution and the rows' multipliers, by the dual active-set solver DAQP."""
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, lower, upper = matrix / lengths[:, None], lower / lengths, upper / lengths
    kept = _without_dependent_equalities(matrix, lower == upper)
    solver = _solver(matrix.shape[1], len(kept), threading.get_ident())
    sides = {"lba": lower[kept], "uba": upper[kept], "lbx": box[0], "ubx": box[1]}
    found = solver(h=hessian, g=gradient, a=matrix[kept], **sides)
    if not solver.stats()["success"]:
        return None
    solution = found["x"].full().ravel()
    inside = np.clip(solution, *box)
    missed = [np.abs(solution - inside), lower - matrix @ inside, matrix @ inside - upper]
    if not np.concatenate(missed).max() < np.sqrt(_PRECISION):
        return None
    multipliers = np.zeros(len(matrix))
    multipliers[kept] = -found["lam_a"].full().ravel()
    return inside, multipliers / lengths


def _without_dependent_equalities(matrix: np.ndarray, is_equality: np.ndarray) -> np.ndarray:
    """The rows to keep. DAQP makes all equalities active at once, and needs them independent."""
    equalities = np.flatnonzero(is_equality)
    if len(equalities) < 2:
        return np.arange(len(matrix))
    triangle, order = qr(matrix[equalities].T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)
    return np.setdiff1d(np.arange(len(matrix)), equalities[order[rank:]])


class Subproblem:
    """`box` holds the least and the most change, and `unit` a typical change of each variable."""

    def __init__(
        self,
        rows: Rows,
        gradient: np.ndarray,
        jacobian: np.ndarray,
        hessian: np.ndarray,
        box: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        self._rows, self._unit, self._box = rows, unit, box / unit
        self._jacobian = jacobian * unit
        hessian, gradient = hessian * unit * unit[:, None], gradient * unit
        self._size = max(np.abs(gradient).max(), np.abs(hessian).max())
        self._hessian = hessian / self._size + _LEAST_CURVATURE * np.eye(len(unit))
        self._gradient = gradient / self._size

    def solve(self, values: np.ndarray, penalty: float) -> Step:
        rows = self._rows
        reach = np.abs(self._jacobian) @ np.abs(self._box).max(axis=0)
        near = np.flatnonzero((values - reach <= rows.lower) | (values + reach >= rows.upper))
        # What no change can move is not the step's affair.
        near = near[reach[near] > _PRECISION * np.abs(self._unit).max()]
        sides = rows.lower[near] - values[near], rows.upper[near] - values[near]
        found = _quadratic(self._hessian, self._gradient, self._jacobian[near], *sides, self._box)
        if found is not None:
            return self._step(found[0], near, found[1])

        def mended(change: np.ndarray) -> float:
            return float(
                np.sum(rows.excess(values) - rows.excess(values + self._jacobian @ change))
            )

        most = self._most_feasible(values, near)
        for raised in penalty * _RAISE ** np.arange(_MOST_RAISES):
            found = self._elastic(values, near, reach, raised)
            if found is not None and mended(found[0]) >= _FAIR_SHARE * mended(most):
                return self._step(found[0], np.tile(near, 2), found[1], raised, mended(most))
        return self._step(most, near[:0], values[:0], penalty, mended(most))

    def _step(self, change: np.ndarray, rows: np.ndarray, own: np.ndarray, *more: float) -> Step:
        multipliers = np.zeros(len(self._jacobian))
        np.add.at(multipliers, rows, own * self._size)
        return Step(change * self._unit, multipliers, *more)

    def _elastic(
        self, values: np.ndarray, near: np.ndarray, reach: np.ndarray, penalty: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each group's excess may change, in units of how far a step can move the group."""
        rows, count = self._rows, len(self._unit)
        groups, own = np.unique(rows.groups[near], return_inverse=True)
        units, now = np.zeros(len(groups)), rows.excess(values)[groups]
        np.maximum.at(units, own, reach[near])
        slacks, matrix = np.diag(units)[own], self._jacobian[near]
        open_, prices = np.full(len(near), np.inf), penalty * units / self._size
        size = max(prices.max(initial=0.0), 1.0)
        found = _quadratic(
            block_diag(self._hessian, np.diag(_SLACK_CURVATURE * prices)) / size,
            np.append(self._gradient, prices) / size,
            np.block([[matrix, slacks], [matrix, -slacks]]),
            np.append((rows.lower - values)[near] - now[own], -open_),
            np.append(open_, (rows.upper - values)[near] + now[own]),
            np.hstack([self._box, [-now / units, np.where(rows.hard[groups], 0.0, np.inf)]]),
        )
        return None if found is None else (found[0][:count], found[1] * size)

    def _most_feasible(self, values: np.ndarray, near: np.ndarray) -> np.ndarray:
        from scipy.optimize import linprog  # slow to import

        rows, count = self._rows, len(self._unit)
        size = np.abs(self._jacobian[near]).max(initial=_PRECISION)
        groups, own = np.unique(rows.groups[near], return_inverse=True)
        slacks, matrix = -np.eye(len(groups))[own], self._jacobian[near] / size
        room = np.append((rows.upper - values)[near], (values - rows.lower)[near]) / size
        most = np.where(rows.hard, rows.excess(values) / size, np.inf)[groups]
        found = linprog(
            np.append(np.zeros(count), np.ones(len(groups))),
            np.block([[matrix, slacks], [-matrix, slacks]])[np.isfinite(room)],
            room[np.isfinite(room)],
            bounds=np.vstack([self._box.T, np.column_stack([np.zeros(len(most)), most])]),
        )
        return np.clip(found.x[:count], *self._box) if found.success else np.zeros(count)
