"""The cost and the further limits of an economic controller's plan."""

from typing import Any

import numpy as np

from pyomo_rc.control.cost import NO_TARGET, Cost
from pyomo_rc.control.limits import FurtherLimits, Limit
from pyomo_rc.control.moves import Planner
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.goal import Goal

_NUDGE = 1e-4
"""For the objective's curvature, in typical sizes."""
_LEAST_SLOPE = 0.1
"""An objective that is flat at the start counts with this share of its terms' slopes."""


class EconomicGoal:
    """As given to `EconomicController`. A constraint on one output becomes a `Limit`, and one on
    one input a bound.

    Attributes:
        sides: Of the other constraints, which are linearized in each step: the place among the
            design's parts, the sign and the bound.
        outputs: Those that they use.
        deviations: The back-off from every limit, in standard deviations.
        targets, costs: Over all inputs, and NaN where none is given.
    """

    def __init__(
        self,
        system: System,
        design: Goal,
        manipulate: Any,
        deviations: float,
        targets: Values,
        costs: Values,
    ) -> None:
        self.design, self.deviations, self.optimizes = design, deviations, targets is None
        self._outputs, inputs = len(system.readout.layout), system.settings.inputs
        self.targets = inputs.fill(np.nan, targets, "targets")
        self.costs = inputs.sizes_from(costs, np.nan, "costs")
        moved = self._outputs + inputs.select(inputs.sizes if manipulate is None else manipulate)
        missing = np.sort(moved - self._outputs)
        if not self.optimizes and len(missing := missing[np.isnan(self.targets[missing])]):
            name = inputs.labels[missing[0]]
            raise ModelError(f"{name} is manipulated, so it needs a value in targets.")
        self._plain: list[tuple[int, float, float]] = []
        self.sides: list[tuple[int, float, float]] = []
        limited: set[int] = set()
        for row, sides in enumerate(design.sides().T):
            used, line = design.as_line(row)
            if line is not None and (used[0] < self._outputs or used[0] in moved):
                lower, upper = sorted((sides - line[1]) / line[0])
                self._plain.append((int(used[0]), lower, upper))
                continue
            pairs = zip((-1.0, 1.0), sides, strict=True)
            self.sides += [(1 + row, sign, side) for sign, side in pairs if np.isfinite(side)]
            limited.update(used[used < self._outputs].tolist())
        self.outputs = np.array(sorted(limited), int)

    def side_names(self) -> list[tuple[str, float]]:
        """For each of the `sides`: the constraint by its place in `subject_to`, and the sign."""
        return [(f"subject_to[{row - 1}]", sign) for row, sign, _ in self.sides]

    def with_plain_limits(self, options: dict[str, Any]) -> dict[str, Any]:
        merged = {key: dict(named(options.get(key), key)) for key in ("limits", "bounds")}
        for entry, lower, upper in self._plain:
            label, own = (
                self.design.labels[entry],
                merged["bounds" if entry >= self._outputs else "limits"],
            )
            if isinstance(before := own.get(label, (None, None)), Limit):
                raise ModelError(f"{label} is limited in both limits= and subject_to=. Use one.")
            sides = (
                np.fmax(np.array(before[0], float), lower),
                np.fmin(np.array(before[1], float), upper),
            )
            own[label] = tuple(float(side) if np.isfinite(side) else None for side in sides)
        return options | {key: own for key, own in merged.items() if own}


class Economics:
    """`prediction`, `vector` and `reach` are those at the start, and scale the goal's parts."""

    def __init__(
        self,
        goal: EconomicGoal,
        planner: Planner,
        prediction: Prediction,
        vector: np.ndarray,
        reach: np.ndarray,
    ) -> None:
        self.goal, self._planner = goal, planner
        self._sizes = self._measure(prediction, vector, reach)

    def _parts(self, outputs: np.ndarray, vector: np.ndarray) -> list[np.ndarray]:
        """The goal's parts, and their slopes by the outputs and by the scaled inputs."""
        parts, jacobian = self.goal.design.evaluate(np.append(outputs, vector))
        by_outputs, by_settings = np.hsplit(jacobian.toarray(), [len(outputs)])
        return [parts, by_outputs, by_settings[:, self._planner.moved] * self._planner.scale]

    def _measure(
        self, prediction: Prediction, vector: np.ndarray, scales: np.ndarray
    ) -> np.ndarray:
        """How far typical moves of the inputs take each part."""
        planner = self._planner
        parts, by_outputs, by_inputs = self._parts(prediction.free[-1], vector)
        slopes = by_outputs @ prediction.response[-1, :, : len(planner.moved)] + by_inputs
        terms = np.abs(by_outputs) @ scales + np.abs(by_inputs).sum(axis=1)
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), _LEAST_SLOPE * terms)
        if not (np.isfinite(sizes).all() and np.isfinite(parts).all()):
            raise ModelError("The objective or a constraint is undefined at the start.")
        return np.where(sizes > 0, sizes, np.abs(parts) + (parts == 0))

    def cost(self, prediction: Prediction, last: np.ndarray) -> Cost:
        if self.goal.optimizes:
            return self._objective(prediction, last)
        # The mean over the horizon of the inputs' squared distances from their targets.
        planner, horizon = self._planner, len(prediction.free)
        held = np.append(np.ones(planner.moves - 1), horizon - planner.moves + 1)
        costs = np.nan_to_num(self.goal.costs[planner.moved] * planner.scale**2, nan=1.0)
        weights = np.sqrt(np.kron(held / horizon, costs))
        away = (self.goal.targets[planner.moved] - last[planner.moved]) / planner.scale
        return Cost(
            NO_TARGET, weights[:, None] * planner.total, weights * np.tile(away, planner.moves)
        )

    def _objective(self, prediction: Prediction, last: np.ndarray) -> Cost:
        """The objective by its slope and its upward curvature, at the end of the horizon.

        Inputs count in each cycle that may move, so that a gain is not put off.
        """
        planner, sizes = self._planner, self._sizes
        count, end = len(planner.moved), prediction.free[-1]
        gains = prediction.response[-1, :, :count]

        def slope(move: np.ndarray) -> np.ndarray:
            vector = last.copy()
            vector[planner.moved] += move * planner.scale
            _, by_outputs, by_inputs = self._parts(end + gains @ move, vector)
            return (by_outputs[0] @ gains + by_inputs[0]) / sizes[0]

        here = slope(np.zeros(count))
        turns = np.array([slope(_NUDGE * move) - here for move in np.eye(count)]) / _NUDGE
        values, vectors = np.linalg.eigh(turns + turns.T)
        root = np.sqrt(np.maximum(values, 0.0) / 4 / planner.moves)[:, None] * vectors.T
        matrix = np.kron(np.eye(planner.moves), root) @ planner.total
        linear = np.tile(here / planner.moves, planner.moves) @ planner.total
        return Cost(NO_TARGET, matrix, np.zeros(len(matrix)), linear)

    def rows(
        self, prediction: Prediction, last: np.ndarray, margins: np.ndarray
    ) -> FurtherLimits | None:
        """Linearized at the next cycle. `margins` are the outputs' back-offs."""
        if not self.goal.sides:
            return None
        planner, sizes = self._planner, self._sizes
        now, (rows, signs, bounds) = (
            prediction.free[0],
            map(np.array, zip(*self.goal.sides, strict=True)),
        )
        parts, by_outputs, by_inputs = (own[rows] for own in self._parts(now, last))
        weights = signs / sizes[rows]
        room = weights * (bounds - parts + by_outputs @ now)
        room -= np.linalg.norm(by_outputs * margins, axis=1) / sizes[rows]
        distances = planner.total.reshape(planner.moves, len(planner.moved), -1)
        return FurtherLimits(
            weights[:, None] * by_outputs, weights[:, None] * by_inputs @ distances, room
        )
