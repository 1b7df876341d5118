"""The QP for the next moves, with the hard constraints on the inputs.

Those are the bounds, the rate limits (`max_move`), and the model's own inequalities among inputs.
`trust_region.py` supplies the cost and the soft constraints, and checks the result.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_rc.control.qp import MAX_COEFFICIENTS, QuadraticProgram, SoftRows, check_size
from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.estimation.uncertainty import TINY
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.system import System

_log = logging.getLogger(__name__)

_MARGIN = 1e-7
"""Scaled inputs stay this far inside the model's inequalities, to cover the solver's tolerance."""
_INFEASIBLE_SLACK = -10 * _MARGIN
"""Inputs with less slack than this are outside their constraints."""
_ACTIVE_SLACK = 1e-4
"""A bound or an inequality with less slack than this is active."""
_ACTIVE_RATE_SLACK = 1e-6
"""The same for a rate limit, which may itself be small."""
_MAX_PROJECTIONS = 20
"""Of inputs onto their linearized constraints. Near a curved one, each squares the error."""
_MAX_HALVINGS = 12
"""Of a move that crosses a curved inequality."""
_INITIAL_SOFT_ROWS = 10
"""A soft constraint starts with rows for this many cycles. Most plans then meet it in all."""
_SOFT_TOLERANCE = 1e-4
"""A cycle in which a scaled soft constraint is violated by less than this needs no row."""
_MAX_SOFT_ROWS = 2_000
"""Only constraints that cannot be met need this many. The solver would take too long with more."""


@dataclass(frozen=True)
class Quadratic:
    """The cost x' hessian x / 2 + gradient' x. `scale` is its typical size for a unit of x."""

    hessian: np.ndarray
    gradient: np.ndarray
    scale: float


class ActiveConstraint(NamedTuple):
    """A row of `Plan.active`, with the cycle counted from the plan's start."""

    cycle: int
    name: str
    kind: str


class MovePlanner:
    """Solves for the scaled moves du, which are ordered as in `Prediction`.

    Attributes:
        manipulated: The indices of the manipulated inputs in the settings. An input with several
            blocks has an entry for each.
        control_horizon: The cycles in which they may move.
        scale: (manipulated,). Their typical sizes, which are the units of du.
        lower, upper, max_move: (manipulated,). Their bounds and rate limits, unscaled.
        input_blocks: (manipulated, inputs). A column for each input, with 1 for its blocks.
        block_averaging: (manipulated, manipulated). Replaces each block by its input's mean.
        cumulative: (len(du), len(du)). Sums du to each cycle's distance from the last inputs.
    """

    def __init__(
        self,
        system: System,
        settings: np.ndarray,
        manipulated: np.ndarray,
        *,
        control_horizon: int,
        bounds: Values,
        max_move: np.ndarray,
        soft_shape: tuple[int, int],
        solver: Any,
    ) -> None:
        """`settings` are the starting ones. `soft_shape` is (soft constraints, horizon)."""
        soft_count, horizon = soft_shape
        soft_rows = soft_count * len(_initial_soft_cycles(horizon))
        check_size(control_horizon * len(manipulated), soft_rows)
        self._system = system
        self.manipulated = manipulated
        self.control_horizon = control_horizon
        self.max_move = max_move
        self.scale = system.settings.scales(settings)[manipulated]
        inputs = system.settings.inputs
        lower, upper = inputs.narrow(
            system.settings.lower[: len(inputs)], system.settings.upper[: len(inputs)], bounds
        )
        self.lower, self.upper = lower[manipulated], upper[manipulated]
        masks = [np.isin(manipulated, inputs.where(name)) for name in inputs.sizes]
        self.input_blocks = np.array([mask for mask in masks if mask.any()], float).T
        self.block_averaging = self.input_blocks @ np.linalg.pinv(self.input_blocks)
        self._summation = np.tril(np.ones((control_horizon, control_horizon)))
        self.cumulative = np.kron(self._summation, np.eye(len(manipulated)))
        self._needed, pattern = self._needed_constraints(settings)
        self._hard_pattern = np.kron(self._summation, pattern) != 0
        self._solver = solver
        self._programs: dict[int, QuadraticProgram] = {}
        self._program(soft_rows)  # so that an unfit solver is refused before the first step

    def _all_constraints(
        self, settings: np.ndarray, margin: float = _MARGIN
    ) -> tuple[np.ndarray, np.ndarray]:
        """Linearize the constraints on the inputs, as `matrix @ scaled change <= slack`.

        The rows have norm 1. They are the model's inequalities, the upper and the lower bounds.
        """
        margins, gradients = self._system.margins(settings)
        rows = -gradients[:, self.manipulated] * self.scale
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1.0
        identity, inputs = np.eye(len(self.manipulated)), settings[self.manipulated]
        slacks = (
            margins / lengths - margin,
            (self.upper - inputs) / self.scale,
            (inputs - self.lower) / self.scale,
        )
        return np.vstack([rows / lengths[:, None], identity, -identity]), np.concatenate(slacks)

    def _needed_constraints(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the constraints that the QP needs, and their sparsity pattern.

        It drops duplicates, infinite bounds, and constraints without a manipulated input. They are
        also compared at an arbitrary second point, lest a zero or a likeness be a coincidence.
        """
        second_point = settings * np.linspace(1.01, 1.02, len(settings)) + 1e-3
        first, second = self._all_constraints(settings), self._all_constraints(second_point)
        pattern = (first[0] != 0) | (second[0] != 0)
        coefficients = np.column_stack([*first, *second])
        distinct = np.unique(coefficients.round(12), axis=0, return_index=True)[1]
        needed = [k for k in distinct if pattern[k].any() and np.isfinite(coefficients[k]).all()]
        indices = np.sort(needed).astype(int)
        return indices, pattern[indices]

    def _constraints(
        self, settings: np.ndarray, margin: float = _MARGIN
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the needed rows of `_all_constraints`."""
        matrix, slack = self._all_constraints(settings, margin)
        return matrix[self._needed], slack[self._needed]

    def _program(self, soft_rows: int) -> QuadraticProgram:
        """Return the QP with this many soft rows. Each size is built once."""
        if soft_rows not in self._programs:
            soft_pattern = np.ones((soft_rows, len(self.cumulative)), bool)
            pattern = np.vstack([self._hard_pattern, soft_pattern])
            self._programs[soft_rows] = QuadraticProgram(pattern, soft_rows, self._solver)
        return self._programs[soft_rows]

    def solve(
        self,
        base_settings: np.ndarray,
        committed: np.ndarray,
        region: tuple[np.ndarray | float, np.ndarray | float],
        cost: Quadratic,
        soft: SoftRows,
        max_move_fraction: float = 1.0,
    ) -> np.ndarray:
        """Return the optimal moves du from `base_settings`, or raise ConvergenceError.

        Args:
            committed: (manipulated,). The values that this cycle has applied already, else NaN.
            region: The lower and upper bounds of du from the trust region.
            max_move_fraction: The fraction of `max_move` that may be used.
        """
        fixed = np.flatnonzero(~np.isnan(committed))
        fixed_moves = (committed - base_settings[self.manipulated])[fixed] / self.scale[fixed]
        for rate_limit in self._rate_limits(base_settings, max_move_fraction):
            lower, upper = np.clip(-rate_limit, *region), np.clip(rate_limit, *region)
            lower[fixed] = upper[fixed] = fixed_moves
            try:
                return self._solve_within(base_settings, cost, (lower, upper), soft)
            except ConvergenceError as error:
                failure = error
        raise failure

    def _rate_limits(self, base_settings: np.ndarray, fraction: float) -> Iterator[np.ndarray]:
        """Yield the limits on |du| to try in turn.

        Inputs that are outside their constraints, after manual operation say, must come back in one
        move. `max_move` gives way to that, if possible by no more than the way back needs.
        """
        rate = np.tile(self.max_move / self.scale, self.control_horizon)
        if self._is_feasible(base_settings):
            yield rate * fraction
            return
        yield rate
        yield np.maximum(rate, np.abs(self._restoring_moves(base_settings)) + _MARGIN)
        yield np.full_like(rate, np.inf)  # committed blocks may bar the shortest way

    def _is_feasible(self, settings: np.ndarray) -> bool:
        return bool(self._constraints(settings)[1].min(initial=0.0) >= _INFEASIBLE_SLACK)

    def _restoring_moves(self, base_settings: np.ndarray) -> np.ndarray:
        """Return the du that takes the inputs to nearby feasible ones; 0 if they are feasible.

        They are projected onto the linearized constraints until they meet the true ones.
        """
        cost, no_soft_rows = self._distance_problem()
        moves = np.zeros(len(self.cumulative))
        unbounded = np.full_like(moves, -np.inf), np.full_like(moves, np.inf)
        for _ in range(_MAX_PROJECTIONS):
            settings = self.planned_settings(base_settings, moves)[0]
            if self._is_feasible(settings) and not self._system.problems(self._clipped(settings)):
                break
            moves += self._solve_within(settings, cost, unbounded, no_soft_rows)
        return moves

    def _distance_problem(self) -> tuple[Quadratic, SoftRows]:
        """Return the cost |du|² / 2, and an empty set of soft rows."""
        size = len(self.cumulative)
        no_soft_rows = SoftRows(np.empty((0, 1, size)), np.empty((0, 1)), np.empty((0, 2)))
        return Quadratic(np.eye(size), np.zeros(size), 1.0), no_soft_rows

    def _solve_within(
        self,
        settings: np.ndarray,
        cost: Quadratic,
        bounds: tuple[np.ndarray, np.ndarray],
        soft: SoftRows,
    ) -> np.ndarray:
        """Solve the QP with these bounds on du, and the constraints linearized at `settings`."""

        def solve_with(matrix: np.ndarray, slack: np.ndarray) -> np.ndarray:
            hard = np.kron(self._summation, matrix), np.tile(slack, self.control_horizon)
            return self._generate_constraints(cost, bounds, hard, soft)

        try:
            return solve_with(*self._constraints(settings))
        except ConvergenceError:
            # Constraints that leave an input just one value have no room for the margin.
            matrix, slack = self._constraints(settings, margin=0.0)
            return solve_with(matrix, np.where(slack < _INFEASIBLE_SLACK, slack, slack.clip(min=0)))

    def _generate_constraints(
        self,
        cost: Quadratic,
        bounds: tuple[np.ndarray, np.ndarray],
        hard: tuple[np.ndarray, np.ndarray],
        soft: SoftRows,
    ) -> np.ndarray:
        """Solve the QP that has a soft row for every cycle, by constraint generation.

        It starts with the rows of a few cycles, adds those that the solution violates most, and
        solves again, until no other row is violated.
        """
        hard_matrix, hard_bound = hard
        included = np.zeros(soft.bound.shape, bool)
        included[:, _initial_soft_cycles(soft.matrix.shape[1])] = True
        max_rows = min(_MAX_SOFT_ROWS, MAX_COEFFICIENTS // len(self.cumulative) - len(hard_bound))
        while True:
            count = int(included.sum())
            moves = self._program(count).solve(
                cost.hessian,
                cost.gradient,
                *bounds,
                np.vstack([hard_matrix, soft.matrix[included]]),
                np.append(hard_bound, soft.bound[included]),
                soft.penalties[np.nonzero(included)[0]],
                cost.scale,
            )
            violations = np.where(included, -np.inf, soft.matrix @ moves - soft.bound)
            # The rows double, so that few sizes of the Pyomo model are ever built.
            more = min(count, included.size - count, max_rows - count)
            if more <= 0 or violations.max() <= _SOFT_TOLERANCE:
                return moves
            included.flat[np.argsort(-violations, axis=None, kind="stable")[:more]] = True

    def smallest_moves(self, base_settings: np.ndarray, committed: np.ndarray) -> np.ndarray:
        """Return the smallest feasible du: 0, unless inputs are committed or out of bounds."""
        if np.isnan(committed).all() and self._is_feasible(base_settings):
            return np.zeros(len(self.cumulative))
        return self.solve(base_settings, committed, (-np.inf, np.inf), *self._distance_problem())

    def planned_settings(self, base_settings: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the settings (control horizon, settings) that these moves lead to."""
        settings = np.tile(base_settings, (self.control_horizon, 1))
        changes = (self.cumulative @ moves).reshape(self.control_horizon, -1)
        settings[:, self.manipulated] += changes * self.scale
        return settings

    def apply_first_move(self, base_settings: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the settings after the first move, which meet the true inequalities.

        A move across a curved one is halved, towards the nearest feasible inputs.
        """
        restoring = self._restoring_moves(base_settings)
        for fraction in (*0.5 ** np.arange(_MAX_HALVINGS), 0.0):
            shortened = restoring + fraction * (moves - restoring)
            settings = self._clipped(self.planned_settings(base_settings, shortened)[0])
            if not (problems := self._system.problems(settings)):
                self._warn_beyond_max_move(settings - base_settings)
                return settings
        raise ModelError(f"No move keeps the inputs possible: {problems[0]}.")

    def _clipped(self, settings: np.ndarray) -> np.ndarray:
        """Return a copy with the manipulated inputs within their bounds."""
        clipped = settings.copy()
        clipped[self.manipulated] = np.clip(settings[self.manipulated], self.lower, self.upper)
        return clipped

    def _warn_beyond_max_move(self, change: np.ndarray) -> None:
        excess = (np.abs(change[self.manipulated]) - self.max_move) / self.scale
        for k in self.manipulated[excess > _ACTIVE_RATE_SLACK]:
            _log.warning(
                "%s moves by %g, which is more than max_move, to get back within its limits.",
                self._system.settings.layout.labels[k],
                change[k],
            )

    def travel_cycles(self, change: np.ndarray) -> float:
        """Return the cycles that this unscaled change (manipulated,) takes at `max_move`."""
        return float(np.max(np.abs(change) / np.maximum(self.max_move, TINY)))

    def active_normals(self, settings: np.ndarray) -> np.ndarray:
        """Return the outward normals (active, manipulated) of the constraints that are active."""
        matrix, slack = self._constraints(settings)
        return matrix[slack < _ACTIVE_SLACK]

    def active_constraints(
        self, base_settings: np.ndarray, moves: np.ndarray, max_move_fraction: float
    ) -> list[ActiveConstraint]:
        """List the hard constraints that are active in each cycle of a plan."""
        system = self._system
        labels = [system.settings.layout.labels[k] for k in self.manipulated]
        names_and_kinds = [
            *((name, "model inequality") for name in system.limit_names),
            *((label, "upper bound") for label in labels),
            *((label, "lower bound") for label in labels),
        ]
        rate_limit = max_move_fraction * self.max_move / self.scale
        rate_slack = rate_limit - np.abs(moves).reshape(self.control_horizon, -1)
        active = []
        for cycle, settings in enumerate(self.planned_settings(base_settings, moves)):
            for k in self._needed[self._constraints(settings)[1] < _ACTIVE_SLACK]:
                active.append(ActiveConstraint(cycle, *names_and_kinds[k]))
            for k in np.flatnonzero(rate_slack[cycle] < _ACTIVE_RATE_SLACK):
                active.append(ActiveConstraint(cycle, labels[k], "max_move"))
        return active


def _initial_soft_cycles(horizon: int) -> np.ndarray:
    """Return cycles that are spaced quadratically: densest where the outputs change fastest."""
    cycles = np.linspace(1, horizon**0.5, _INITIAL_SOFT_ROWS) ** 2
    return np.unique(np.round(cycles).astype(int)) - 1
