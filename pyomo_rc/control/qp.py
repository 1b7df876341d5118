"""A quadratic program (QP) as a Pyomo model that is built once and refilled through mutable Params.

It knows nothing of control. `moves.py` states the controller's problem in this form.
"""

import functools
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.solvers import Solver

_log = logging.getLogger(__name__)

MAX_VARIABLES = 1_000
MAX_COEFFICIENTS = 1_000_000
"""A larger Pyomo model takes too long to build and to refill."""
_INFINITY = 1e6
"""Stands in for an infinite bound, so that the model's structure never changes."""
_RIDGE = 1e-10
"""Keeps the QP strictly convex when moves cost nothing."""
_MIN_UNIT = 1e-4
"""The smallest unit to which the variables are rescaled."""
_FEASIBILITY_TOLERANCE = 1e-5
"""A solution that violates a hard constraint by more than this is refused."""
_INTERIOR_POINT_OPTIONS = {"tol": 1e-10, "bound_relax_factor": 0.0}
_SOLVER_OPTIONS: dict[str, dict[str, float]] = {
    "highs": {"qp_iteration_limit": 20_000, "output_flag": False},
    "pounce": _INTERIOR_POINT_OPTIONS,
    "ipopt": _INTERIOR_POINT_OPTIONS,
}


@dataclass(frozen=True)
class SoftRows:
    """Constraints `matrix @ x <= bound` in each cycle of the horizon, which may be violated.

    Attributes:
        matrix: (constraints, cycles, variables).
        bound: (constraints, cycles).
        penalties: (constraints, 2). The cost of a unit of violation, and that of its square.
    """

    matrix: np.ndarray
    bound: np.ndarray
    penalties: np.ndarray

    def __add__(self, other: "SoftRows") -> "SoftRows":
        """Return the constraints of both."""
        return SoftRows(
            np.concatenate([self.matrix, other.matrix]),
            np.concatenate([self.bound, other.bound]),
            np.concatenate([self.penalties, other.penalties]),
        )


def check_size(variables: int, rows: int) -> None:
    if variables > MAX_VARIABLES or variables * rows > MAX_COEFFICIENTS:
        raise ModelError(
            f"The QP would have {variables:,} variables and {rows:,} rows; the limits are "
            f"{MAX_VARIABLES:,} variables and {MAX_COEFFICIENTS:,} coefficients. Use fewer "
            "moves or input blocks."
        )


def _check_solves_qps(solver: Solver) -> None:
    """Try a small QP, to refuse a solver of linear programs before it fails in every step."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(-2, 2), initialize=0.0)
    model.row = pyo.Constraint(expr=model.x[0] + model.x[1] <= 1)
    model.cost = pyo.Objective(expr=(model.x[0] - 1) ** 2 + (model.x[1] - 1) ** 2)
    try:
        solver.solve(model)
    except ConvergenceError as error:
        # Without a cause, the solver took the problem and stopped at a limit that the user set.
        if error.__cause__ is not None:
            raise ModelError(
                f"The solver {solver.name!r} cannot solve a quadratic program: {error}"
            ) from None


class _ParamArray:
    """A mutable Param of a Pyomo model that is filled from an array. Only changes are written."""

    def __init__(self, model: Any, name: str, count: int) -> None:
        model.add_component(
            name, pyo.Param(range(count), mutable=True, initialize=1.0, within=pyo.Any)
        )
        self.items = list(model.component(name).values())
        self._values = np.ones(count)

    def fill(self, values: np.ndarray) -> None:
        changed = np.flatnonzero(values != self._values)
        for k, value in zip(changed.tolist(), values[changed].tolist(), strict=True):
            self.items[k].set_value(value)
        self._values = values


class QuadraticProgram:
    """Minimize x'Hx / 2 + g'x + sum(c1 s + c2 s²) subject to lower <= x <= upper and Ax - s <= b.

    The violation s >= 0 exists only for the soft rows of A, which are the last.

    Args:
        pattern: (rows, variables). A mask of the entries of A that may be nonzero.
        soft_count: The number of soft rows.
        solver: A solver's name, or a Pyomo solver.
    """

    def __init__(self, pattern: np.ndarray, soft_count: int, solver: Any) -> None:
        rows, size = pattern.shape
        check_size(size, rows)
        self._has_fallback = solver == "highs"
        self._solver = Solver(solver, _SOLVER_OPTIONS, fixed_structure=True)
        if self._solver.may_be_lp_only:
            _check_solves_qps(self._solver)
        self._pattern = pattern
        self._hard_count = hard_count = rows - soft_count
        self._triangle = np.tril_indices(size)
        self.model = model = pyo.ConcreteModel()
        lengths = {
            "hessian": len(self._triangle[0]),
            "gradient": size,
            "lower": size,
            "upper": size,
            "matrix": int(pattern.sum()),
            "bound": rows,
            "penalties": 2 * soft_count,
        }
        self._params = params = {name: _ParamArray(model, name, n) for name, n in lengths.items()}
        model.x = pyo.Var(range(size), bounds=lambda m, k: (m.lower[k], m.upper[k]))
        model.violation = pyo.Var(range(hard_count, rows), bounds=(0, None), initialize=0.0)
        x = list(model.x.values())
        coefficients = iter(params["matrix"].items)
        model.rows = pyo.ConstraintList()
        for k, row in enumerate(pattern):
            body = sum(next(coefficients) * x[j] for j in np.flatnonzero(row))
            model.rows.add(body - (model.violation[k] if k >= hard_count else 0) <= model.bound[k])
        hessian_terms = zip(params["hessian"].items, *self._triangle, strict=True)
        model.cost = pyo.Objective(
            expr=sum(h * x[i] * x[j] for h, i, j in hessian_terms)
            + sum(g * x_k for g, x_k in zip(params["gradient"].items, x, strict=True))
            + sum(
                model.penalties[2 * k] * s + model.penalties[2 * k + 1] * s * s
                for k, s in enumerate(model.violation.values())
            )
        )

    def solve(
        self,
        hessian: np.ndarray,
        gradient: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        matrix: np.ndarray,
        bound: np.ndarray,
        penalties: np.ndarray,
        cost_scale: float,
    ) -> np.ndarray:
        """Return the optimal x, or raise ConvergenceError.

        Args:
            matrix, bound: A and b.
            penalties: (soft rows, 2). c1 and c2.
            cost_scale: The cost's typical size for a unit of x.
        """
        # Solver tolerances are absolute, and would leave an offset when the moves are small. So
        # solve for x / unit, where the unit is about the expected size of x.
        infeasibility = max(-bound.min(initial=0.0), lower.max(), -upper.min())
        expected_size = max(np.abs(gradient).max() / cost_scale, infeasibility)
        unit = float(np.clip(expected_size, _MIN_UNIT, 1.0))
        hessian = hessian / cost_scale + _RIDGE * np.eye(len(hessian))
        # The objective has only the lower triangle of x'Hx / 2, whose diagonal is thus halved.
        coefficients = hessian - np.diag(np.diag(hessian) / 2)
        values = {
            "hessian": coefficients[self._triangle],
            "gradient": gradient / (cost_scale * unit),
            "lower": np.maximum(lower / unit, -_INFINITY),
            "upper": np.minimum(upper / unit, _INFINITY),
            "matrix": matrix[self._pattern],
            "bound": np.minimum(bound / unit, _INFINITY),
            "penalties": (penalties / [cost_scale * unit, cost_scale]).ravel(),
        }
        if not all(np.isfinite(array).all() for array in values.values()):
            raise ConvergenceError("The prediction is not finite.")
        for name, array in values.items():
            self._params[name].fill(array)

        def solve_with(solver: Solver) -> np.ndarray:
            solver.solve(self.model)
            x = unit * np.array([variable.value for variable in self.model.x.values()], float)
            violations = (matrix @ x - bound)[: self._hard_count]
            if not np.all(violations <= _FEASIBILITY_TOLERANCE) or np.isnan(x).any():
                raise ConvergenceError(f"{solver.name} returned a point that breaks a hard limit.")
            return np.clip(x, lower, upper)

        try:
            return solve_with(self._solver)
        except ConvergenceError as error:
            if not self._has_fallback:
                raise
            _log.debug("%s Trying the interior-point solver.", error)
            return solve_with(self._fallback_solver)

    @functools.cached_property
    def _fallback_solver(self) -> Solver:
        """For the few degenerate problems on which the active-set method of HiGHS gives up."""
        return Solver("pounce", _SOLVER_OPTIONS)
