"""The quadratic subproblem of one SQP iteration.

With the gradient g, the Hessian H, and the constraints' values c and Jacobian J, the step d solves

    minimize g'd + d'Hd / 2    subject to    lower <= c + J d <= upper,    d within a box.

If the linearized constraints cannot be met in the box, violating them costs a penalty (the elastic
mode). It is raised until the step makes a fair share of the progress that a linear program shows to
be possible: the steering rule of Byrd, Nocedal and Waltz.
"""

import functools
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, qr

_FAIR_SHARE = 0.1
"""An elastic step must reduce the violation by this fraction of the most that is possible."""
_PENALTY_GROWTH, _MAX_PENALTIES = 4.0, 20
"""Until it does, the penalty grows by this factor, at most this many times."""
_MIN_CURVATURE, _SLACK_CURVATURE = 1e-6, 1e-3
"""The QP solver needs some curvature in every variable. These are relative to the gradient."""
_QP_TOLERANCE = 1e-10
_DEPENDENT = 1e-7
"""A row of length 1 that is this near to the span of others says nothing new."""


@dataclass(frozen=True)
class Constraints:
    """The constraints lower <= values <= upper, in groups. A group counts by its worst row.

    Attributes:
        lower: The lower bounds, of shape (rows,).
        upper: The upper bounds, likewise.
        groups: The number of each row's group.
        hard: A mask, of shape (groups,), of those whose violation is never traded for another's,
            because the model may have no meaning beyond them.
    """

    lower: np.ndarray
    upper: np.ndarray
    groups: np.ndarray
    hard: np.ndarray

    @classmethod
    def nonnegative(cls, hard: np.ndarray) -> "Constraints":
        """The constraints values >= 0, with one row in each group."""
        count = len(hard)
        return cls(np.zeros(count), np.full(count, np.inf), np.arange(count), hard)

    def slacks(self, values: np.ndarray) -> np.ndarray:
        """How far each group is inside its bounds; negative if it is violated."""
        least = np.full(len(self.hard), np.inf)
        np.minimum.at(least, self.groups, np.minimum(values - self.lower, self.upper - values))
        return least

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far each group is outside its bounds; 0 if it holds."""
        return np.maximum(-self.slacks(values), 0.0)


@dataclass(frozen=True)
class Step:
    """The solution of a subproblem.

    Attributes:
        change: The step d, of shape (variables,).
        multipliers: The cost's change per unit rise of each row's bounds, of shape (rows,).
        penalty: The price of a violation, if the linearized constraints cannot be met.
        possible_reduction: In that case, the most by which any step reduces the violation.
    """

    change: np.ndarray
    multipliers: np.ndarray
    penalty: float | None = None
    possible_reduction: float = np.inf


class _QpSolution(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray


class Subproblem:
    """The subproblem at one iterate. It is solved in units of a typical step.

    Args:
        constraints: The bounds and groups of the rows.
        gradient: g, of shape (variables,).
        jacobian: J, of shape (rows, variables).
        hessian: H, of shape (variables, variables), positive definite.
        box: The least and the largest step, of shape (2, variables).
        unit: A typical step of each variable.
    """

    def __init__(
        self,
        constraints: Constraints,
        gradient: np.ndarray,
        jacobian: np.ndarray,
        hessian: np.ndarray,
        box: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        self._constraints = constraints
        self._unit = unit
        self._box = box / unit
        self._jacobian = jacobian * unit
        hessian = hessian * unit * unit[:, None]
        gradient = gradient * unit
        self._cost_scale = max(np.abs(gradient).max(), np.abs(hessian).max())
        self._hessian = hessian / self._cost_scale + _MIN_CURVATURE * np.eye(len(unit))
        self._gradient = gradient / self._cost_scale

    def solve(self, values: np.ndarray, penalty: float) -> Step:
        """The step for the constraints' values c. The elastic mode begins with this penalty."""
        constraints = self._constraints
        # Only rows that a step within the box can move, and bring to a bound, enter the QP.
        reach = np.abs(self._jacobian) @ np.abs(self._box).max(axis=0)
        may_bind = (values - reach <= constraints.lower) | (values + reach >= constraints.upper)
        rows = np.flatnonzero(may_bind & (reach > _QP_TOLERANCE * np.abs(self._unit).max()))
        lower, upper = (constraints.lower - values)[rows], (constraints.upper - values)[rows]
        qp = _solve_qp(self._hessian, self._gradient, self._jacobian[rows], lower, upper, self._box)
        if qp is not None:
            return Step(qp.x * self._unit, self._all_multipliers(rows, qp.multipliers))

        def reduction(x: np.ndarray) -> float:
            after = constraints.violations(values + self._jacobian @ x)
            return float(np.sum(constraints.violations(values) - after))

        most_feasible = self._most_feasible(values, rows)
        possible = reduction(most_feasible)
        for raised in penalty * _PENALTY_GROWTH ** np.arange(_MAX_PENALTIES):
            qp = self._solve_elastic(values, rows, reach, raised)
            if qp is not None and reduction(qp.x) >= _FAIR_SHARE * possible:
                multipliers = self._all_multipliers(np.tile(rows, 2), qp.multipliers)
                return Step(qp.x * self._unit, multipliers, raised, possible)
        return Step(most_feasible * self._unit, np.zeros(len(values)), penalty, possible)

    def _all_multipliers(self, rows: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        """The multipliers of all rows, from those that a QP gave for some."""
        multipliers = np.zeros(len(self._jacobian))
        np.add.at(multipliers, rows, scaled * self._cost_scale)
        return multipliers

    def _solve_elastic(
        self, values: np.ndarray, rows: np.ndarray, reach: np.ndarray, penalty: float
    ) -> _QpSolution | None:
        """Solve the QP with a penalized variable for the change of each group's violation.

        That variable is in units of how far a step can move the group. Each row appears twice, for
        its lower bound and for its upper one, and so do its multipliers.
        """
        constraints = self._constraints
        groups, group_of_row = np.unique(constraints.groups[rows], return_inverse=True)
        violations = constraints.violations(values)[groups]
        units = np.zeros(len(groups))
        np.maximum.at(units, group_of_row, reach[rows])
        by_slack, jacobian = np.diag(units)[group_of_row], self._jacobian[rows]
        unbounded = np.full(len(rows), np.inf)
        prices = penalty * units / self._cost_scale
        scale = max(prices.max(initial=0.0), 1.0)
        slack_box = [-violations / units, np.where(constraints.hard[groups], 0.0, np.inf)]
        qp = _solve_qp(
            block_diag(self._hessian, np.diag(_SLACK_CURVATURE * prices)) / scale,
            np.append(self._gradient, prices) / scale,
            np.block([[jacobian, by_slack], [jacobian, -by_slack]]),
            np.append((constraints.lower - values)[rows] - violations[group_of_row], -unbounded),
            np.append(unbounded, (constraints.upper - values)[rows] + violations[group_of_row]),
            np.hstack([self._box, slack_box]),
        )
        return None if qp is None else _QpSolution(qp.x[: len(self._unit)], qp.multipliers * scale)

    def _most_feasible(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The step in the box with the least sum of linearized violations, by a linear program."""
        from scipy.optimize import linprog  # slow to import

        constraints, count = self._constraints, len(self._unit)
        scale = np.abs(self._jacobian[rows]).max(initial=_QP_TOLERANCE)
        groups, group_of_row = np.unique(constraints.groups[rows], return_inverse=True)
        by_violation = -np.eye(len(groups))[group_of_row]
        jacobian = self._jacobian[rows] / scale
        slacks = (constraints.upper - values)[rows], (values - constraints.lower)[rows]
        right_side = np.append(*slacks) / scale
        is_bounded = np.isfinite(right_side)
        largest = np.where(constraints.hard, constraints.violations(values) / scale, np.inf)[groups]
        result = linprog(
            np.append(np.zeros(count), np.ones(len(groups))),
            np.block([[jacobian, by_violation], [-jacobian, by_violation]])[is_bounded],
            right_side[is_bounded],
            bounds=np.vstack([self._box.T, np.column_stack([np.zeros(len(groups)), largest])]),
        )
        return np.clip(result.x[:count], *self._box) if result.success else np.zeros(count)


@functools.lru_cache(maxsize=128)
def _qp_solver(variables: int, rows: int, thread: int) -> Any:
    """CasADi's DAQP solver for dense QPs of this size. Each thread gets a separate one."""
    shapes = {"h": ca.Sparsity.dense(variables, variables), "a": ca.Sparsity.dense(rows, variables)}
    options = {"error_on_fail": False, "daqp": {"primal_tol": _QP_TOLERANCE, "iter_limit": 10_000}}
    return ca.conic("step", "daqp", shapes, options)


def _solve_qp(
    hessian: np.ndarray,
    gradient: np.ndarray,
    matrix: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    box: np.ndarray,
) -> _QpSolution | None:
    """Minimize g'x + x'Hx / 2 with lower <= A x <= upper and x in the box; None if that fails.

    DAQP is a dual active-set solver. Its answer is checked against all rows.
    """
    norms = np.linalg.norm(matrix, axis=1)
    matrix, lower, upper = matrix / norms[:, None], lower / norms, upper / norms
    rows = _independent_rows(matrix, is_equality=lower == upper)
    solver = _qp_solver(matrix.shape[1], len(rows), threading.get_ident())
    bounds = {"lba": lower[rows], "uba": upper[rows], "lbx": box[0], "ubx": box[1]}
    result = solver(h=hessian, g=gradient, a=matrix[rows], **bounds)
    if not solver.stats()["success"]:
        return None
    unclipped = result["x"].full().ravel()
    x = np.clip(unclipped, *box)
    violations = [np.abs(unclipped - x), lower - matrix @ x, matrix @ x - upper]
    if not np.concatenate(violations).max() < np.sqrt(_QP_TOLERANCE):
        return None
    multipliers = np.zeros(len(matrix))
    multipliers[rows] = -result["lam_a"].full().ravel()
    return _QpSolution(x, multipliers / norms)


def _independent_rows(matrix: np.ndarray, is_equality: np.ndarray) -> np.ndarray:
    """All rows but the equalities that depend on others, by a QR factorization with pivoting.

    DAQP makes all equalities active at once, and needs them independent.
    """
    equalities = np.flatnonzero(is_equality)
    if len(equalities) < 2:
        return np.arange(len(matrix))
    triangle, order = qr(matrix[equalities].T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _DEPENDENT)
    return np.setdiff1d(np.arange(len(matrix)), equalities[order[rank:]])
