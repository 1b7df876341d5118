"""Choose the next moves: bounds, rate limits and the model's own limits on inputs are hard."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.control.qp import MOST_COEFFICIENTS, QuadraticProgram, SoftRows, check_size
from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.system import System

_MARGIN = 1e-7
"""Inputs stay this far inside the model's limits, which covers the QP solver's tolerance."""
_TOUCHING = 1e-4
"""Inputs this near a limit lie on it."""
_WIDENINGS = (1, 2, 4, 16, np.inf)
"""Inputs left outside their limits, by hand say, come back at the first of these multiples of
`max_move` that is enough."""
_HALVINGS = 12
_FIRST_CYCLES = 10
"""A soft constraint starts with a row for so many cycles. Most plans then keep it in the others."""
_KEPT = 1e-4
"""A soft constraint that is broken by less than this share of its scale needs no row."""
_MOST_SOFT_ROWS = 2_000
"""Only constraints that cannot be kept need this many. The solver would take too long with more."""


def _first_cycles(horizon: int) -> np.ndarray:
    """Denser at the start, where the outputs change fastest."""
    return np.unique(np.round(np.linspace(1, horizon**0.5, _FIRST_CYCLES) ** 2).astype(int)) - 1


@dataclass(frozen=True)
class Quadratic:
    """x' hessian x / 2 + gradient' x. `curvature` is its typical size for a unit of x."""

    hessian: np.ndarray
    gradient: np.ndarray
    curvature: float


class Planner:
    """The QP's variables are the moves of consecutive cycles, in units of `scale`."""

    def __init__(
        self,
        system: System,
        vector: np.ndarray,
        moved: np.ndarray,
        moves: int,
        bounds: Values,
        max_move: np.ndarray,
        soft_shape: tuple[int, int],
        solver: Any,
    ) -> None:
        """`soft_shape` is the number of soft constraints, and the horizon."""
        soft_rows = soft_shape[0] * len(_first_cycles(soft_shape[1]))
        check_size(moves * len(moved), soft_rows)
        self._system, self.moved, self.moves = system, moved, moves
        settings, split = system.settings, len(system.settings.inputs)
        self.scale = settings.scales(vector)[moved]
        limits = settings.inputs.narrow(settings.lower[:split], settings.upper[:split], bounds)
        self.lower, self.upper = (side[moved] for side in limits)
        self.max_move = max_move
        owners = [np.isin(moved, settings.inputs.where(name)) for name in settings.inputs.sizes]
        self.groups = np.array([own for own in owners if own.any()], float).T
        """A column for each input, which marks its blocks."""
        self.levels = self.groups @ np.linalg.pinv(self.groups)
        """Replaces each block by the mean of its input's blocks."""
        self.total = np.kron(np.tril(np.ones((moves, moves))), np.eye(len(moved)))
        """Gives each cycle's distance from the last inputs."""
        nearby = vector * np.linspace(1.01, 1.02, len(vector)) + 1e-3
        here, there = self._own_limits(vector), self._own_limits(nearby)
        pattern = (here[0] != 0) | (there[0] != 0)
        fingerprint = np.column_stack([*here, *there])
        distinct = np.unique(fingerprint.round(12), axis=0, return_index=True)[1]
        self._kept = np.sort(
            [k for k in distinct if pattern[k].any() and np.isfinite(fingerprint[k]).all()]
        ).astype(int)
        self._hard = np.kron(np.tril(np.ones((moves, moves))), pattern[self._kept]) != 0
        self._solver, self._programs = solver, dict[int, QuadraticProgram]()
        self._program(soft_rows)  # so that an unfit solver is refused now

    def _program(self, soft_rows: int) -> QuadraticProgram:
        if soft_rows not in self._programs:
            pattern = np.vstack([self._hard, np.ones((soft_rows, len(self.total)), bool)])
            self._programs[soft_rows] = QuadraticProgram(pattern, soft_rows, self._solver)
        return self._programs[soft_rows]

    def _own_limits(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds and the model's limits as `matrix @ distance <= room`, each row of length 1."""
        margin, gradient = self._system.margins(vector)
        rows = -gradient[:, self.moved] * self.scale
        length = np.linalg.norm(rows, axis=1)
        length[length == 0] = 1.0
        identity, now = np.eye(len(self.moved)), vector[self.moved]
        room = (
            margin / length - _MARGIN,
            (self.upper - now) / self.scale,
            (now - self.lower) / self.scale,
        )
        return np.vstack([rows / length[:, None], identity, -identity]), np.concatenate(room)

    def cycles_for(self, distance: np.ndarray) -> float:
        """How long `max_move` takes to change the inputs by this much."""
        return float(np.max(np.abs(distance) / np.maximum(self.max_move, 1e-300)))

    def touching(self, vector: np.ndarray) -> np.ndarray:
        """The outward direction of each limit that these settings lie on."""
        rows, room = (part[self._kept] for part in self._own_limits(vector))
        return rows[room < _TOUCHING]

    def plan(
        self,
        last: np.ndarray,
        committed: np.ndarray,
        region: tuple[np.ndarray | float, np.ndarray | float],
        cost: Quadratic,
        soft: SoftRows,
        pace: float = 1.0,
    ) -> np.ndarray:
        """The scaled moves from the settings `last`.

        Args:
            committed: (moved,). Inputs that are already applied; the others are NaN.
            region: The lower and upper bounds of the moves.
            pace: The share of `max_move` that may be used.
        """
        rows, room = (part[self._kept] for part in self._own_limits(last))
        rate = np.tile(self.max_move / self.scale, self.moves)
        done = np.flatnonzero(~np.isnan(committed))
        hard = np.kron(np.tril(np.ones((self.moves,) * 2)), rows), np.tile(room, self.moves)
        outside = room.min(initial=0.0) < -10 * _MARGIN
        for widening in _WIDENINGS if outside else (1,):
            widest = (
                widening * (rate + _MARGIN) if widening > 1 else rate * (1 if outside else pace)
            )
            lower, upper = np.clip(-widest, *region), np.clip(widest, *region)
            lower[done] = upper[done] = (committed - last[self.moved])[done] / self.scale[done]
            try:
                return self._solve(cost, (lower, upper), hard, soft)
            except ConvergenceError as error:
                failure = error
        raise failure

    def _solve(
        self,
        cost: Quadratic,
        bounds: tuple[np.ndarray, np.ndarray],
        hard: tuple[np.ndarray, np.ndarray],
        soft: SoftRows,
    ) -> np.ndarray:
        """By constraint generation: add the cycles in which a soft constraint is broken most, and
        solve again, until no other is. That solves the QP with a row for every cycle."""
        used = np.zeros(soft.bound.shape, bool)
        used[:, _first_cycles(soft.matrix.shape[1])] = True
        most = min(_MOST_SOFT_ROWS, MOST_COEFFICIENTS // len(self.total) - len(hard[1]))
        while True:
            moves = self._program(int(used.sum())).solve(
                cost.hessian,
                cost.gradient,
                *bounds,
                np.vstack([hard[0], soft.matrix[used]]),
                np.append(hard[1], soft.bound[used]),
                soft.prices[np.nonzero(used)[0]],
                cost.curvature,
            )
            violations = np.where(used, -np.inf, soft.matrix @ moves - soft.bound)
            # The rows double, so that few sizes of the Pyomo model are ever built.
            more = min(used.sum(), used.size - used.sum(), most - used.sum())
            if more <= 0 or violations.max() <= _KEPT:
                return moves
            used.flat[np.argsort(-violations, axis=None, kind="stable")[:more]] = True

    def least_moves(self, last: np.ndarray, committed: np.ndarray) -> np.ndarray:
        """No moves, unless some are already made or the inputs are outside their limits."""
        size, room = len(self.total), self._own_limits(last)[1][self._kept]
        if np.isnan(committed).all() and room.min(initial=0.0) >= -10 * _MARGIN:
            return np.zeros(size)
        none = SoftRows(np.empty((0, 1, size)), np.empty((0, 1)), np.empty((0, 2)))
        cost = Quadratic(np.eye(size), np.zeros(size), 1.0)
        return self.plan(last, committed, (-np.inf, np.inf), cost, none)

    def active(
        self, last: np.ndarray, moves: np.ndarray, pace: float
    ) -> list[tuple[int, str, str]]:
        """The hard constraints that a plan meets: the cycle, the name and the kind."""
        system, found = self._system, []
        labels = [system.settings.layout.labels[k] for k in self.moved]
        names = [*system.limit_names, *labels, *labels]
        kinds = ["model inequality"] * len(system.limit_names)
        kinds += ["upper bound"] * len(labels) + ["lower bound"] * len(labels)
        spare = pace * self.max_move / self.scale - np.abs(moves).reshape(self.moves, -1)
        for cycle, vector in enumerate(self.settings(last, moves)):
            met = self._kept[self._own_limits(vector)[1][self._kept] < _TOUCHING]
            found += [(cycle, names[k], kinds[k]) for k in met]
            found += [(cycle, labels[k], "max_move") for k in np.flatnonzero(spare[cycle] < 1e-6)]
        return found

    def settings(self, last: np.ndarray, moves: np.ndarray) -> list[np.ndarray]:
        """The settings of each cycle of a plan."""
        vectors = np.tile(last, (self.moves, 1))
        vectors[:, self.moved] += (self.total @ moves).reshape(self.moves, -1) * self.scale
        return list(vectors)

    def apply(self, last: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The settings after the first move, shortened if a curved limit is in the way."""
        for share in 0.5 ** np.arange(_HALVINGS):
            vector = last.copy()
            moved = last[self.moved] + share * moves[: len(self.moved)] * self.scale
            vector[self.moved] = np.clip(moved, self.lower, self.upper)
            problems = self._system.problems(vector)
            if not problems:
                return vector
        raise ModelError(f"No move keeps the inputs possible: {problems[0]}.")
