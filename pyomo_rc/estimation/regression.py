"""The window's least-squares problem after linearization, with its bounds, outliers and jumps.

`gauss_newton.py` builds a `Regression` for each of its steps, and `robust.py` does the algebra.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.robust import LinearProblem, WeightedSolution, optimize_variances
from pyomo_rc.estimation.uncertainty import TINY

_BOUND_STD = 1e-4
"""An active bound acts as a measurement of its parameter, with this standard deviation."""
_MAX_ACTIVE_SETS = 6
"""Guesses of which bounds are active. The line search makes up for one that is still wrong."""


@dataclass(frozen=True)
class Observation:
    """The data of one cycle in the window.

    Attributes:
        settings: The inputs and parameters that were applied.
        readings: (outputs,), NaN where there is none.
        noise: (outputs,). Their standard deviations.
        gate_streak: (outputs,). How many readings in a row, up to this one, were beyond the gate
            on the same side. It is negative below the prediction.
        cost_before: The best fit's cost for all earlier cycles.
    """

    settings: np.ndarray
    readings: np.ndarray
    noise: np.ndarray
    gate_streak: np.ndarray
    cost_before: float


@dataclass(frozen=True)
class Iterate:
    """What the regression needs to know of one trajectory through the window.

    Attributes:
        residuals: The whitened residuals of the priors and of the readings.
        parameters: (cycles, estimated). The parameters' coordinates, which may violate bounds.
    """

    residuals: np.ndarray
    parameters: np.ndarray


def outlier_penalty(gate: float) -> float:
    """Return the penalty at which a reading becomes an outlier when it is `gate` sigmas off.

    A residual r costs r² as it is, and penalty + 1 + log(r²) as an outlier. They meet at the gate.
    """
    return np.inf if gate == np.inf else max(gate**2 - 1 - np.log(gate**2), 0.0)


class Regression:
    """The linearized problem of one window.

    The unknowns are whitened: the deviation from the arrival mean, then each cycle's process noise.
    The rows are the priors of those unknowns, then the readings, then any active bounds.

    Args:
        observations: One for each cycle.
        arrival_rank: The number of unknowns that belong to the arrival cost.
        reading_jacobian: (cycles, measured, unknowns).
        parameter_jacobian: (cycles, estimated, unknowns).
    """

    def __init__(
        self,
        augmented: AugmentedModel,
        observations: Sequence[Observation],
        arrival_rank: int,
        reading_jacobian: np.ndarray,
        parameter_jacobian: np.ndarray,
    ) -> None:
        self._augmented = augmented
        self._arrival_rank = arrival_rank
        self._unknown_count = reading_jacobian.shape[2]
        self.parameter_jacobian = parameter_jacobian
        self._newest_reading_jacobian = reading_jacobian[-1]
        self._tuning = tuning = augmented.tuning
        self._measured = measured = augmented.noise_model.measured
        self._readings = np.array([cycle.readings[measured] for cycle in observations])
        self._noise = np.array([cycle.noise[measured] for cycle in observations])
        self._present = present = ~np.isnan(self._readings)
        reading_rows = reading_jacobian[present] / self._noise[present, None]
        self._matrix = np.vstack([np.eye(self._unknown_count), reading_rows])
        self._is_prior_row = np.arange(len(self._matrix)) < self._unknown_count

        cycles = len(observations)
        streaks = np.abs([cycle.gate_streak[measured] for cycle in observations])
        later_readings = np.cumsum(present[::-1], axis=0)[::-1] - 1
        unconfirmed = (streaks > 0) & (later_readings == 0)
        outlier_factors = np.select(
            [streaks >= tuning.trend_length, unconfirmed],
            [tuning.trend_outlier_penalty, tuning.unconfirmed_outlier_penalty],
            1.0,
        )
        is_bias = augmented.is_bias_noise
        jump_factors = np.where(is_bias, tuning.bias_jump_penalty, tuning.jump_penalty)
        penalty = outlier_penalty(augmented.noise_model.gate)
        self._penalties = self._by_row(
            np.inf, np.tile(penalty * jump_factors, (cycles, 1)), penalty * outlier_factors
        )
        self._max_variances = self._by_row(
            1.0, np.tile(augmented.max_jump_variances, (cycles, 1)), np.full(present.shape, np.inf)
        )
        noise_ages = np.repeat(np.arange(cycles)[::-1], len(is_bias))
        ages = self._by_row(np.inf, noise_ages, later_readings)
        self._is_recent_row = ages < tuning.reconsidered_cycles

    def _by_row(self, arrival: float, noise_terms: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Stack a value for each row, from arrays (cycles, noise terms) and (cycles, measured)."""
        arrival_rows = np.full(self._arrival_rank, arrival)
        return np.concatenate([arrival_rows, noise_terms.ravel(), readings[self._present]])

    def stack_variances(self, of_noise: np.ndarray, of_readings: np.ndarray) -> np.ndarray:
        """Return the variance of each row. It is 1 for a row that may not be inflated."""
        variances = self._by_row(1.0, of_noise, of_readings)
        return np.where(np.isfinite(self._penalties), variances, 1.0)

    def split_variances(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `stack_variances`, into arrays (cycles, noise terms) and (cycles, measured)."""
        of_readings = np.ones(self._present.shape)
        of_readings[self._present] = variances[self._unknown_count : len(self._matrix)]
        of_noise = variances[self._arrival_rank : self._unknown_count]
        return of_noise.reshape(len(of_readings), -1), of_readings

    def residuals(self, unknowns: np.ndarray, predicted_readings: np.ndarray) -> np.ndarray:
        """Return the whitened residuals, given the predicted readings (cycles, outputs)."""
        errors = (self._readings - predicted_readings[:, self._measured]) / self._noise
        return np.append(-unknowns, errors[self._present])

    def _bound_violation(self, parameters: np.ndarray) -> np.ndarray:
        return parameters - self._augmented.estimated.clip(parameters)

    def cost(self, iterate: Iterate, solution: WeightedSolution) -> float:
        """Return the cost of any iterate, under the variances of `solution`."""
        residuals = iterate.residuals
        squares = residuals**2 @ (1 / solution.variances[: len(residuals)])
        bounds = np.sum((self._bound_violation(iterate.parameters) / _BOUND_STD) ** 2)
        return float(squares + bounds + solution.log_determinant + solution.penalty)

    def _solve_active_set(
        self, iterate: Iterate, variances: np.ndarray, active_sides: np.ndarray
    ) -> WeightedSolution:
        """Solve with some parameters held at their bounds.

        `active_sides` (cycles, estimated) is 1 at an upper bound, -1 at a lower one, and else 0.
        """
        estimated, active = self._augmented.estimated, active_sides != 0
        bounds = np.where(active_sides > 0, estimated.upper, estimated.lower)
        distances = (bounds - iterate.parameters)[active]
        ones = np.ones(len(distances))
        problem = LinearProblem(
            matrix=np.vstack([self._matrix, self.parameter_jacobian[active] / _BOUND_STD]),
            residuals=np.append(iterate.residuals, distances / _BOUND_STD),
            penalties=np.append(self._penalties, np.inf * ones),
            max_variances=np.append(self._max_variances, ones),
        )
        return WeightedSolution(problem, np.append(variances[: len(iterate.residuals)], ones))

    def solve_bounded(self, iterate: Iterate, variances: np.ndarray) -> WeightedSolution:
        """Find the best step that keeps the parameters within bounds, by an active-set method."""
        sides = np.sign(self._bound_violation(iterate.parameters))
        for _ in range(_MAX_ACTIVE_SETS):
            solution = self._solve_active_set(iterate, variances, sides)
            previous_sides = sides
            stepped = iterate.parameters + self.parameter_jacobian @ solution.step
            sides = np.sign(self._bound_violation(stepped))
            if np.array_equal(sides, previous_sides):
                break
        return solution

    def solve_robust(
        self, iterate: Iterate, variances: np.ndarray
    ) -> tuple[WeightedSolution, WeightedSolution]:
        """Solve twice: with the given variances, and with outliers and jumps chosen anew."""
        current = self.solve_bounded(iterate, variances)
        best = optimize_variances(current)
        if np.any(best.variances > 1):
            # Two outliers may really be one jump, a jump may be another, and two jumps may be one
            # outlier. No single switch shows that, so restart with each kind going first.
            bound_rows = np.zeros(len(current.variances) - len(iterate.residuals), bool)
            priors = np.append(self._is_prior_row, bound_rows)
            recent = np.append(self._is_recent_row, bound_rows)
            for reset, preferred in ((recent | priors, priors), (recent, ~priors)):
                start = WeightedSolution(current.problem, np.where(reset, 1.0, best.variances))
                candidate = optimize_variances(start, preferred)
                if candidate.cost < best.cost:
                    best = candidate
        if best is not current and len(self._augmented.estimated.entries):
            best = self.solve_bounded(iterate, best.variances)
        return current, best

    def posterior(self, iterate: Iterate, variances: np.ndarray) -> WeightedSolution:
        """Solve for the covariance, as the arrival cost needs it.

        Bounds on parameters without drift are left out. They would fix those parameters for good.
        """
        drifts = self._augmented.estimated.drift > 0
        sides = np.sign(self._bound_violation(iterate.parameters)) * drifts
        return self._solve_active_set(iterate, variances, sides)

    def log_determinant(self, iterate: Iterate, solution: WeightedSolution) -> float:
        """Return the solution's log determinant without the rows of active bounds.

        Their standard deviation is arbitrary, and would count against a fit that meets a bound.
        """
        if len(solution.variances) == len(iterate.residuals):
            return solution.log_determinant
        none_active = np.zeros(self.parameter_jacobian.shape[:2])
        return self._solve_active_set(iterate, solution.variances, none_active).log_determinant

    def trial_steps(self, solution: WeightedSolution) -> Iterator[tuple[float, np.ndarray]]:
        """Yield ever shorter steps for the line search, as pairs (relative length, step).

        Near the peak of a purity, a parameter with a strong effect has a small slope and a large
        curvature. It spoils every fraction of the full step, so damped steps hold it back while the
        weaker parameters move.
        """
        longest = self._max_step_length(solution.step)
        for length in self._tuning.long_step_lengths:
            yield longest * length, longest * length * solution.step
        if (sensitivities := self._augmented.estimated.sensitivities) is not None:
            first_and_last = sensitivities[:, None] * self.parameter_jacobian[[0, -1]]
            damped_rows = np.vstack([*first_and_last])
            for length in self._tuning.damped_step_lengths:
                step = solution.damped_step(damped_rows, longest * length)
                yield longest * length, self._max_step_length(step) * step
        for length in self._tuning.short_step_lengths:
            yield longest * length, longest * length * solution.step

    def _max_step_length(self, step: np.ndarray) -> float:
        """Return the fraction of a step that moves no parameter by over its `max_parameter_std`."""
        max_std = np.maximum(self._augmented.max_parameter_std, TINY)
        changes = np.abs(self.parameter_jacobian @ step) / max_std
        return 1 / float(changes.max(initial=1.0))

    def prediction_variances(self, solution: WeightedSolution) -> np.ndarray:
        """Return the variances (measured,) of the newest fitted readings, relative to the noise."""
        cov_sqrt = solution.cov_sqrt(self._newest_reading_jacobian)
        return np.sum(cov_sqrt**2, axis=1) / self._noise[-1] ** 2

    def innovations(
        self, iterate: Iterate, variances: np.ndarray, is_new: np.ndarray
    ) -> Innovations:
        """Compare the new readings with their prediction from all other data.

        The mask `is_new` (cycles, outputs) marks at most one reading of each output.
        """
        normalized, errors, predicted_changes = np.full((3, is_new.shape[1]), np.nan)
        is_new = is_new[:, self._measured]
        if is_new.any():
            rows = self._unknown_count + np.flatnonzero(is_new[self._present])
            without_new = variances.copy()
            without_new[rows] = np.inf
            sides = np.sign(self._bound_violation(iterate.parameters))
            prediction = self._solve_active_set(iterate, without_new, sides)
            variance = np.sum(prediction.cov_sqrt(self._matrix[rows]) ** 2, axis=1)
            outputs = self._measured[np.nonzero(is_new)[1]]
            errors[outputs] = prediction.residuals[rows]
            normalized[outputs] = prediction.residuals[rows] / np.sqrt(1 + variance)
            changes = (self._reading_changes() / self._noise)[is_new]
            predicted_changes[outputs] = changes - errors[outputs]
        return Innovations(normalized, errors, predicted_changes)

    def _reading_changes(self) -> np.ndarray:
        """Return each reading minus its sensor's previous one, or NaN; (cycles, measured)."""
        changes = np.empty_like(self._readings)
        previous = np.full(len(self._measured), np.nan)
        for k, readings in enumerate(self._readings):
            changes[k] = readings - previous
            previous = np.where(self._present[k], readings, previous)
        return changes
