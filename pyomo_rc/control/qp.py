"""A quadratic program as a Pyomo model that is built once and refilled through mutable Params."""

import functools
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.solvers import Solver

_log = logging.getLogger(__name__)

MOST_VARIABLES = 1_000
MOST_COEFFICIENTS = 1_000_000
_OPEN = 1e6
_RIDGE = 1e-10
"""Keeps the QP strictly convex when moves cost nothing."""
_INTERIOR = {"tol": 1e-10, "bound_relax_factor": 0.0}
_TUNING: dict[str, Any] = {
    "highs": {"qp_iteration_limit": 20_000, "output_flag": False},
    "pounce": _INTERIOR,
    "ipopt": _INTERIOR,
}


@dataclass(frozen=True)
class SoftRows:
    """Constraints `matrix @ x <= bound` in each cycle of the horizon, which may be broken.

    Attributes:
        matrix: (constraints, cycles, variables).
        bound: (constraints, cycles).
        prices: (constraints, 2), of each unit of violation and of its square.
    """

    matrix: np.ndarray
    bound: np.ndarray
    prices: np.ndarray

    def __add__(self, other: "SoftRows") -> "SoftRows":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return SoftRows(*map(np.concatenate, pairs))


def check_size(variables: int, rows: int) -> None:
    if variables > MOST_VARIABLES or variables * rows > MOST_COEFFICIENTS:
        raise ModelError(
            f"The QP would have {variables:,} variables and {rows:,} rows; the limits are "
            f"{MOST_VARIABLES:,} variables and {MOST_COEFFICIENTS:,} coefficients. Use fewer "
            "moves or input blocks."
        )


def _check_quadratic(solver: Solver) -> None:
    """A solver of linear programs would fail at every step."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(-2, 2), initialize=0.0)
    model.row = pyo.Constraint(expr=model.x[0] + model.x[1] <= 1)
    model.cost = pyo.Objective(expr=(model.x[0] - 1) ** 2 + (model.x[1] - 1) ** 2)
    try:
        solver.solve(model)
    except ConvergenceError as error:
        if (
            error.__cause__ is not None
        ):  # else it took the problem, and stopped at its owner's limit
            raise ModelError(
                f"The solver {solver.name!r} cannot solve a quadratic program: {error}"
            ) from None


class _Table:
    """Mutable Params behind the entries of an array; only those that change are written."""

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
    """Minimize x'Hx / 2 + g'x subject to lower <= x <= upper and Ax <= b.

    `pattern` marks the entries of A that may be nonzero. The last `soft` rows may be broken, each
    at its own price for a unit and for its square.
    """

    def __init__(self, pattern: np.ndarray, soft: int, solver: Any) -> None:
        count, size = pattern.shape
        check_size(size, count)
        self._choice, self._solver = solver, Solver(solver, _TUNING, fixed_structure=True)
        if self._solver.may_be_linear:
            _check_quadratic(self._solver)
        self._pattern, self._triangle = pattern, np.tril_indices(size)
        self.model = model = pyo.ConcreteModel()
        sizes = {"hessian": len(self._triangle[0]), "gradient": size, "lower": size, "upper": size}
        sizes |= {"matrix": int(pattern.sum()), "bound": count, "prices": 2 * soft}
        self._tables = tables = {name: _Table(model, name, n) for name, n in sizes.items()}
        model.x = pyo.Var(range(size), bounds=lambda m, k: (m.lower[k], m.upper[k]))
        model.excess = pyo.Var(range(count - soft, count), bounds=(0, None), initialize=0.0)
        x, coefficients = list(model.x.values()), iter(tables["matrix"].items)
        model.rows = pyo.ConstraintList()
        for k, row in enumerate(pattern):
            body = sum(next(coefficients) * x[j] for j in np.flatnonzero(row))
            model.rows.add(body - (model.excess[k] if k >= count - soft else 0) <= model.bound[k])
        pairs = zip(tables["hessian"].items, *self._triangle, strict=True)
        model.cost = pyo.Objective(
            expr=sum(h * x[i] * x[j] for h, i, j in pairs)
            + sum(g * x_k for g, x_k in zip(tables["gradient"].items, x, strict=True))
            + sum(
                model.prices[2 * k] * s + model.prices[2 * k + 1] * s * s
                for k, s in enumerate(model.excess.values())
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
        prices: np.ndarray,
        curvature: float,
    ) -> np.ndarray:
        """`prices` is (soft, 2). `curvature` is the cost's typical size for a unit of x."""
        # Solver tolerances are absolute. Zoom in on small moves, or they would leave an offset.
        violation = max(-bound.min(initial=0.0), lower.max(), -upper.min())
        zoom = float(np.clip(max(np.abs(gradient).max() / curvature, violation), 1e-4, 1.0))
        hessian = hessian / curvature + _RIDGE * np.eye(len(hessian))
        halved = hessian - np.diag(np.diag(hessian) / 2)
        values = {
            "hessian": halved[self._triangle],
            "gradient": gradient / (curvature * zoom),
            "lower": np.maximum(lower / zoom, -_OPEN),
            "upper": np.minimum(upper / zoom, _OPEN),
            "matrix": matrix[self._pattern],
            "bound": np.minimum(bound / zoom, _OPEN),
            "prices": (prices / [curvature * zoom, curvature]).ravel(),
        }
        if not all(np.isfinite(array).all() for array in values.values()):
            raise ConvergenceError("The prediction is not finite.")
        for name, array in values.items():
            self._tables[name].fill(array)
        try:
            return self._solution(self._solver, zoom, lower, upper, matrix, bound)
        except ConvergenceError as error:
            if self._spare is None:
                raise
            _log.debug("%s Trying the interior-point solver.", error)
            return self._solution(self._spare, zoom, lower, upper, matrix, bound)

    @functools.cached_property
    def _spare(self) -> Solver | None:
        """The active-set method of HiGHS gives up on a few degenerate problems."""
        return Solver("pounce", _TUNING) if self._choice == "highs" else None

    def _solution(self, solver: Solver, zoom: float, *limits: np.ndarray) -> np.ndarray:
        lower, upper, matrix, bound = limits
        solver.solve(self.model)
        solution = zoom * np.array([variable.value for variable in self.model.x.values()], float)
        hard = len(bound) - len(self.model.excess)
        if not np.all((matrix @ solution - bound)[:hard] <= 1e-5) or np.isnan(solution).any():
            raise ConvergenceError(f"{solver.name} returned a point that breaks a hard limit.")
        return np.clip(solution, lower, upper)
