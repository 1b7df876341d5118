"""Search the nonlinear model's steady states for inputs that meet the set points.

Where a gain vanishes, a linear prediction shows no way to the target although there may be one. The
supervisor then runs Levenberg-Marquardt descents from a fixed list of guesses.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pyomo_rc.control.cost import WeightedSetpoints
from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.dynamics.fixed_point import newton
from pyomo_rc.dynamics.monodromy import multipliers, steady_response
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.cycle_evaluation import CycleEvaluator
from pyomo_rc.estimation.window_fit import WindowFit


class _Guess(NamedTuple):
    """A starting point for a descent.

    Attributes:
        base: The present inputs, the reference inputs, or the lower end of the inputs' range.
        shift: The distance from there: in typical sizes, or as a fraction of the range.
        alternates: Whether every second input is shifted the opposite way.
    """

    base: Literal["present", "reference", "range"]
    shift: float = 0.0
    alternates: bool = False


_GUESSES = (
    _Guess("present"),
    # The reference is usually a design point, so guesses near it come early.
    _Guess("reference"),
    _Guess("reference", 0.15),
    _Guess("reference", -0.15),
    _Guess("present", 0.5),
    _Guess("present", -0.5),
    _Guess("present", 0.5, alternates=True),
    _Guess("present", -0.5, alternates=True),
    _Guess("reference", 0.15, alternates=True),
    _Guess("reference", -0.15, alternates=True),
    _Guess("present", 1.0),
    _Guess("present", -1.0),
    *(_Guess("range", fraction) for fraction in (0.9, 0.1, 0.7, 0.5, 0.3)),
)
GUESS_COUNT = len(_GUESSES)
_INITIAL_RADIUS = 0.1
_MAX_RADIUS = 0.3
"""Of a descent's steps, in typical sizes. It doubles if the error falls, else drops to a third."""
_MAX_STEPS = 10
"""Of one descent. Each costs a steady state."""
_MAX_SMALL_REDUCTIONS = 3
"""A descent also ends after this many steps in a row that hardly reduce the error."""
_SMALL_REDUCTION = 0.03
"""A reduction by less than this fraction of the error counts as such a step."""
_MAX_NEWTON_STEPS = 8
"""For a steady state. Inputs that need more are given up."""
_DAMPINGS = 10.0 ** np.arange(-8, 8, 0.5)
"""The least of these that keeps a step within the radius is used."""
_BACKTRACKING = 0.7 ** np.arange(12)
"""The fractions of a step that are tried, until the inputs meet the model's inequalities."""


@dataclass(frozen=True)
class SteadyErrors:
    """The weighted errors (set points,) at a steady state, and their Jacobian by the directions."""

    errors: np.ndarray
    jacobian: np.ndarray

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.errors))


class SteadyInputSearch:
    """Searches on the plant as one `fit` describes it. Inputs are (manipulated,) and unscaled."""

    def __init__(
        self,
        evaluator: CycleEvaluator,
        fit: WindowFit,
        planner: MovePlanner,
        limits: OutputLimits,
        setpoints: WeightedSetpoints,
        settings: np.ndarray,
    ) -> None:
        self._evaluator = evaluator
        self._planner = planner
        self._limits = limits
        self._setpoints = setpoints
        # The blocks of an input move together, if that leaves a direction for each set point.
        directions = planner.input_blocks
        if len(setpoints.entries) > directions.shape[1]:
            directions = np.eye(len(planner.manipulated))
        self._directions = directions * planner.scale[:, None]
        self._model = evaluator.augmented.model
        self._last_cycle = fit.point.cycle  # from which the next steady state is solved
        self._bias = evaluator.augmented.bias(fit.newest.end)
        self._base_settings = evaluator.augmented.settings(settings, fit.newest.end)
        self.present_inputs = settings[planner.manipulated]

    def guess(self, number: int, reference: np.ndarray) -> np.ndarray | None:
        """Return the feasible guess of this number, or None if it needs bounds that are lacking."""
        planner, present, guess = self._planner, self.present_inputs, _GUESSES[number]
        if guess.base == "range":
            width = planner.upper - planner.lower
            if not np.isfinite(width).any():
                return None
            in_range = planner.lower + guess.shift * np.nan_to_num(width)
            inputs = np.where(np.isfinite(width), in_range, present)
        else:
            inputs = present if guess.base == "present" else reference[planner.manipulated]
            if guess.shift:
                blocks = planner.input_blocks
                signs = (-1.0) ** (guess.alternates * np.arange(blocks.shape[1]))
                means = blocks @ (inputs @ blocks / blocks.sum(axis=0))
                shift = guess.shift * (blocks @ signs) * planner.scale
                inputs = means + self._feasible_step(means, shift)
        return present + self._feasible_step(present, inputs - present)

    def travel_cycles(self, inputs: np.ndarray) -> float:
        """Return the cycles that the rate limits need to reach these inputs."""
        return self._planner.travel_cycles(inputs - self.present_inputs)

    def descend(self, inputs: np.ndarray, goal: float) -> np.ndarray | None:
        """Take Levenberg-Marquardt steps from `inputs`, until the errors' norm is below `goal`.

        Returns:
            The final inputs; None unless they reach the goal, at a stable steady state within the
            output limits.
        """
        if (current := self.steady_errors(inputs)) is None:
            return None
        radius, small_reductions = _INITIAL_RADIUS, 0
        for _ in range(_MAX_STEPS):
            if current.norm < goal or small_reductions == _MAX_SMALL_REDUCTIONS:
                break
            step = self._feasible_step(inputs, self._directions @ _damped_step(current, radius))
            trial = self.steady_errors(inputs + step) if step.any() else None
            reduction = -1.0 if trial is None else 1 - trial.norm / current.norm
            small_reductions = small_reductions + 1 if reduction < _SMALL_REDUCTION else 0
            if trial is not None and reduction > 0:
                inputs, current = inputs + step, trial
                radius = min(2 * radius, _MAX_RADIUS)
            else:
                radius /= 3
        return inputs if current.norm < goal and self._is_last_admissible() else None

    def steady_errors(self, inputs: np.ndarray) -> SteadyErrors | None:
        """Solve and linearize the steady state for these inputs. Return None if that fails."""
        try:
            start = self._model(self._last_cycle.state, self._settings(inputs), self._last_cycle)
            if (cycle := newton(self._model, start, _MAX_NEWTON_STEPS)) is None:
                return None
            linearization = self._evaluator.linearize(cycle).linearization
            columns = np.searchsorted(linearization.entries, self._planner.manipulated)
            gains = steady_response(linearization)[1][:, columns]
        except ConvergenceError:
            return None
        self._last_cycle, setpoints = cycle, self._setpoints
        errors = setpoints.errors(cycle.outputs + self._bias)
        weights = setpoints.weights * (setpoints.is_point | (errors != 0))  # 0 inside a range
        return SteadyErrors(errors, gains[setpoints.entries] * weights[:, None] @ self._directions)

    def _settings(self, inputs: np.ndarray) -> np.ndarray:
        settings = self._base_settings.copy()
        settings[self._planner.manipulated] = inputs
        return settings

    def _feasible_step(self, inputs: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Clip a step to the bounds, and shorten it until it meets the model's inequalities."""
        for fraction in _BACKTRACKING:
            trial = np.clip(inputs + fraction * step, self._planner.lower, self._planner.upper)
            if not self._model.system.problems(self._settings(trial)):
                return trial - inputs
        return np.zeros_like(step)

    def _is_last_admissible(self) -> bool:
        """Tell whether the steady state last solved is within the output limits, and stable."""
        noise = self._evaluator.augmented.noise_model.noise
        if not self._limits.are_met(self._last_cycle.outputs + self._bias, noise):
            return False
        linearization = self._evaluator.linearize(self._last_cycle).linearization
        return bool(abs(multipliers(linearization)[0]) < 1)


def _damped_step(point: SteadyErrors, radius: float) -> np.ndarray:
    """Return -(J'J + damping I)^-1 J' e, with the least damping that keeps it within the radius."""
    U, sigma, Vt = np.linalg.svd(point.jacobian, full_matrices=False)
    for damping in _DAMPINGS:
        step = -Vt.T @ (sigma / (sigma**2 + damping) * (U.T @ point.errors))
        if np.abs(step).max() <= radius:
            return step
    return np.zeros(point.jacobian.shape[1])
