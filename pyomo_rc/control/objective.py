"""The objective and the constraints of an economic controller, as a cost and rows for its QP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_rc.control.cost import NO_SETPOINTS, Cost
from pyomo_rc.control.limits import GeneralConstraints, Limit
from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.goal import Goal

_DIFFERENCE_STEP = 1e-4
"""For the objective's Hessian by forward differences, in typical sizes of the inputs."""
_MIN_SLOPE_FRACTION = 0.1
"""A function that is flat at the start is scaled by this fraction of its terms' slopes."""


class _SimpleBound(NamedTuple):
    """A constraint on one variable, by its index among the outputs followed by the settings."""

    variable: int
    lower: float
    upper: float


class ConstraintSide(NamedTuple):
    """One side of a general constraint: sign * subject_to[constraint] <= sign * bound."""

    constraint: int
    sign: float
    bound: float


class EconomicGoal:
    """The options that `EconomicController` adds, with its constraints sorted by kind.

    A linear constraint on one output becomes a `Limit`, and one on one manipulated input a bound.
    All others are *general*, and are linearized in each step.

    Attributes:
        design: The objective and the constraints, as functions of the outputs and settings.
        optimizes: False if the controller was given `targets` in place of an objective.
        general_sides: The finite sides of the general constraints.
        outputs: The indices of the outputs that those use.
        back_off_sigmas: The back-off from every limit, in standard deviations.
        targets, costs: (inputs,), NaN where none is given.
    """

    def __init__(
        self,
        system: System,
        design: Goal,
        manipulate: Sequence[str] | None,
        back_off_sigmas: float,
        targets: Values,
        costs: Values,
    ) -> None:
        self.design = design
        self.back_off_sigmas = back_off_sigmas
        self.optimizes = targets is None
        self._output_count = output_count = len(system.readout.layout)
        inputs = system.settings.inputs
        self.targets = inputs.fill(np.nan, targets, "targets")
        self.costs = inputs.magnitudes_from(costs, np.nan, "costs")
        manipulated = np.sort(inputs.select(inputs.sizes if manipulate is None else manipulate))
        without_target = manipulated[np.isnan(self.targets[manipulated])]
        if not self.optimizes and len(without_target):
            name = inputs.labels[without_target[0]]
            raise ModelError(f"{name} is manipulated, so it needs a value in targets.")

        self._simple_bounds: list[_SimpleBound] = []
        self.general_sides: list[ConstraintSide] = []
        outputs: set[int] = set()
        for constraint, ends in enumerate(design.sides().T):
            variables, line = design.linear_form(constraint)
            if line is not None and (
                variables[0] < output_count or variables[0] - output_count in manipulated
            ):
                slope, intercept = line
                lower, upper = sorted((ends - intercept) / slope)
                self._simple_bounds.append(_SimpleBound(int(variables[0]), lower, upper))
                continue
            for sign, bound in zip((-1.0, 1.0), ends, strict=True):
                if np.isfinite(bound):
                    self.general_sides.append(ConstraintSide(constraint, sign, bound))
            outputs.update(variables[variables < output_count].tolist())
        self.outputs = np.array(sorted(outputs), int)

    def merged_limits_and_bounds(self, limits: Values, bounds: Values) -> tuple[Values, Values]:
        """Return these two options, tightened by the constraints on one variable."""
        all_limits, all_bounds = dict(named(limits, "limits")), dict(named(bounds, "bounds"))
        for variable, lower, upper in self._simple_bounds:
            label = self.design.labels[variable]
            option = all_limits if variable < self._output_count else all_bounds
            if isinstance(given := option.get(label, (None, None)), Limit):
                raise ModelError(f"{label} is limited in both limits= and subject_to=. Use one.")
            ends = (
                np.fmax(np.array(given[0], float), lower),  # None becomes NaN, which fmax ignores
                np.fmin(np.array(given[1], float), upper),
            )
            option[label] = tuple(float(end) if np.isfinite(end) else None for end in ends)
        return all_limits or limits, all_bounds or bounds


class EconomicObjective:
    """Builds each step's cost and general constraints from an `EconomicGoal`.

    The goal's *functions* are its objective, and then its constraints. Each is divided by a scale
    that is fixed at the start, from the `prediction`, `settings` and `output_scales` there.
    """

    def __init__(
        self,
        goal: EconomicGoal,
        planner: MovePlanner,
        prediction: Prediction,
        settings: np.ndarray,
        output_scales: np.ndarray,
    ) -> None:
        self.goal = goal
        self._planner = planner
        self._scales = self._function_scales(prediction, settings, output_scales)

    def _evaluate(
        self, outputs: np.ndarray, settings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the functions, and their Jacobians by the outputs and by the scaled inputs."""
        values, jacobian = self.goal.design.evaluate(np.append(outputs, settings))
        by_outputs, by_settings = np.hsplit(jacobian.toarray(), [len(outputs)])
        return values, by_outputs, by_settings[:, self._planner.manipulated] * self._planner.scale

    def _function_scales(
        self, prediction: Prediction, settings: np.ndarray, output_scales: np.ndarray
    ) -> np.ndarray:
        """Return how far moves of the inputs' typical sizes take each function in the long run."""
        values, by_outputs, by_inputs = self._evaluate(prediction.free[-1], settings)
        gains = prediction.response[-1, :, : len(self._planner.manipulated)]
        gradients = by_outputs @ gains + by_inputs
        term_slopes = np.abs(by_outputs) @ output_scales + np.abs(by_inputs).sum(axis=1)
        scales = np.maximum(np.linalg.norm(gradients, axis=1), _MIN_SLOPE_FRACTION * term_slopes)
        if not (np.isfinite(scales).all() and np.isfinite(values).all()):
            raise ModelError("The objective or a constraint is undefined at the start.")
        return np.where(scales > 0, scales, np.abs(values) + (values == 0))

    def cost(self, prediction: Prediction, base_settings: np.ndarray) -> Cost:
        """Return the cost of moves from `base_settings`, without the move weights."""
        if self.goal.optimizes:
            return self._quadratic_model(prediction, base_settings)
        return self._distance_from_targets(len(prediction.free), base_settings)

    def _distance_from_targets(self, horizon: int, base_settings: np.ndarray) -> Cost:
        """Return the mean over the horizon of sum(cost * (input - target)²)."""
        planner, cycles = self._planner, self._planner.control_horizon
        manipulated = planner.manipulated
        cycles_held = np.append(np.ones(cycles - 1), horizon - cycles + 1)
        costs = np.nan_to_num(self.goal.costs[manipulated] * planner.scale**2, nan=1.0)
        weights = np.sqrt(np.kron(cycles_held / horizon, costs))
        distances = (self.goal.targets[manipulated] - base_settings[manipulated]) / planner.scale
        b = weights * np.tile(distances, cycles)
        return Cost(NO_SETPOINTS, weights[:, None] * planner.cumulative, b)

    def _quadratic_model(self, prediction: Prediction, base_settings: np.ndarray) -> Cost:
        """Return a convex quadratic model of the objective at the end of the horizon.

        With v as the inputs' scaled change, it is g'v + v'Hv / 2, where H has its negative
        eigenvalues set to 0. It is averaged over the v of each cycle in the control horizon, so
        that a plan gains nothing by putting a move off.
        """
        planner, cycles = self._planner, self._planner.control_horizon
        count = len(planner.manipulated)
        final_outputs, gains = prediction.free[-1], prediction.response[-1, :, :count]

        def gradient(v: np.ndarray) -> np.ndarray:
            settings = base_settings.copy()
            settings[planner.manipulated] += v * planner.scale
            _, by_outputs, by_inputs = self._evaluate(final_outputs + gains @ v, settings)
            return (by_outputs[0] @ gains + by_inputs[0]) / self._scales[0]

        g = gradient(np.zeros(count))
        H = np.array([gradient(_DIFFERENCE_STEP * v) - g for v in np.eye(count)]) / _DIFFERENCE_STEP
        eigenvalues, eigenvectors = np.linalg.eigh(H + H.T)  # of 2 H, hence the 4 for H / 2
        weight_sqrt = np.sqrt(np.maximum(eigenvalues, 0.0) / 4 / cycles)[:, None] * eigenvectors.T
        A = np.kron(np.eye(cycles), weight_sqrt) @ planner.cumulative
        linear = np.tile(g / cycles, cycles) @ planner.cumulative
        return Cost(NO_SETPOINTS, A, np.zeros(len(A)), linear)

    def general_constraints(
        self, prediction: Prediction, base_settings: np.ndarray, back_offs: np.ndarray
    ) -> GeneralConstraints | None:
        """Linearize the general constraints at the free response's first cycle, if there are any.

        Each backs off by the root sum of squares of the effects of `back_offs` (outputs,) on it.
        """
        if not self.goal.general_sides:
            return None
        planner, outputs = self._planner, prediction.free[0]
        constraints, signs, bounds = map(np.array, zip(*self.goal.general_sides, strict=True))
        rows = 1 + constraints  # function 0 is the objective
        values, by_outputs, by_inputs = (a[rows] for a in self._evaluate(outputs, base_settings))
        factors = signs / self._scales[rows]
        bound = factors * (bounds - values + by_outputs @ outputs)
        bound -= np.linalg.norm(by_outputs * back_offs, axis=1) / self._scales[rows]
        by_cycle = planner.cumulative.reshape(planner.control_horizon, len(planner.manipulated), -1)
        return GeneralConstraints(
            by_outputs=factors[:, None] * by_outputs,
            by_moves=factors[:, None] * by_inputs @ by_cycle,
            bound=bound,
        )
