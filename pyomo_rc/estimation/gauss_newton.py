"""Fit a trajectory of the nonlinear model to the window, and marginalize its oldest cycle.

The unknowns are the start's deviation from the arrival mean and each cycle's process noise, all in
standard deviations. So whatever the data cannot see stays at its prior. They are found by
Gauss-Newton steps with a line search (Rao, Rawlings and Mayne 2003, "Constrained state estimation
for nonlinear discrete-time systems").
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.monodromy import steady_response
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.arrival import Arrival, cap_parameter_variance, leading_directions
from pyomo_rc.estimation.cycle_evaluation import CycleEvaluator, LinearizationPoint
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.regression import Iterate, Observation, Regression
from pyomo_rc.estimation.robust import WeightedSolution
from pyomo_rc.estimation.window_fit import NewestCycle, Stage, WindowFit

_COST_NOISE = 0.05
"""The line search accepts this rise of the cost. Extrapolated cycles make the cost that rough."""
_COST_TOLERANCE = 1.0
"""The fit has converged if a full step ends this near its predicted cost, or a shortened step
gains less than this."""
_JACOBIAN_WORK = 0.3
"""The work of the linear algebra in one step, in simulated cycles per cycle of the window."""


@dataclass(frozen=True)
class _Trajectory:
    """The model's trajectory through the window, for some values of the unknowns.

    Attributes:
        first_point: As in `WindowFit`.
        points: The linearization point of each cycle.
        starts: (cycles, size). The augmented state at each cycle's start, with its process noise.
        ends: (1 + cycles, size). The augmented state at the arrival, and after each cycle.
        outputs: (cycles, outputs). The model's outputs.
        readings: (cycles, outputs). The predicted readings, with delays and biases.
    """

    unknowns: np.ndarray
    first_point: LinearizationPoint
    points: list[LinearizationPoint]
    starts: np.ndarray
    ends: np.ndarray
    outputs: np.ndarray
    readings: np.ndarray


@dataclass(frozen=True)
class LinearizedWindow:
    """A trajectory, and its derivatives by the unknowns.

    Attributes:
        reading_jacobian: (cycles, measured, unknowns).
        parameter_jacobian: (cycles, estimated, unknowns).
        end_jacobian: (size, unknowns). Of the augmented state after the newest cycle.
    """

    trajectory: _Trajectory
    reading_jacobian: np.ndarray
    parameter_jacobian: np.ndarray
    end_jacobian: np.ndarray


class WindowFitter:
    """Changes `WindowFit`s in place. `observations` always begin at the fit's first cycle."""

    def __init__(self, evaluator: CycleEvaluator) -> None:
        self._evaluator = evaluator
        self._augmented = evaluator.augmented

    def extend(self, fit: WindowFit, stop_cycle: int) -> None:
        """Append stages without process noise or outliers, up to `stop_cycle`."""
        terms = self._augmented.noise_sqrt.shape[1]
        sensors = len(self._augmented.noise_model.measured)
        blank = Stage(np.zeros(terms), np.ones(terms), np.ones(sensors))
        fit.stages += [blank] * (stop_cycle - fit.stop_cycle)

    def linearize_newest(self, fit: WindowFit, observation: Observation, z: np.ndarray) -> None:
        """Solve and linearize the newest cycle from z, however near a linearization point is."""
        if self._evaluator.fixed_linearization is None:
            cycle = self._solve_cycle(z, observation, fit.point.cycle)
            fit.stages[-1] = replace(fit.stages[-1], point=self._evaluator.linearize(cycle))

    def linearize(self, fit: WindowFit, observations: Sequence[Observation]) -> LinearizedWindow:
        """Linearize the window at the fit's present estimate, renewing stale Jacobians first."""
        trajectory = self._refresh(fit, observations)
        if self._renew_stale_jacobians(fit):
            trajectory = self._refresh(fit, observations)
        return self._differentiate(fit, trajectory)

    def innovations(
        self,
        fit: WindowFit,
        observations: Sequence[Observation],
        linearized: LinearizedWindow,
        is_new: np.ndarray,
    ) -> Innovations:
        """Return the innovations of the readings that `is_new` (cycles, outputs) marks."""
        regression, iterate, variances = self._problem(fit, observations, linearized)
        return regression.innovations(iterate, variances, is_new)

    def end_cov_sqrt(self, fit: WindowFit, observations: Sequence[Observation]) -> np.ndarray:
        """Return a square root of the covariance of the augmented state after the newest cycle."""
        fit = replace(fit)  # a copy, since a query must not change the fit
        linearized = self._differentiate(fit, self._refresh(fit, observations))
        regression, iterate, variances = self._problem(fit, observations, linearized)
        return regression.posterior(iterate, variances).cov_sqrt(linearized.end_jacobian)

    def improve(
        self,
        fit: WindowFit,
        observations: Sequence[Observation],
        linearized: LinearizedWindow | None = None,
    ) -> bool:
        """Take one Gauss-Newton step, and more while the budget lasts. Return whether it converged.

        The first step uses `linearized` if that is given.
        """
        evaluator = self._evaluator
        for _ in range(self._augmented.tuning.max_iterations):
            linearized = linearized or self.linearize(fit, observations)
            trajectory, is_stationary = self._step(fit, observations, linearized)
            linearized = None
            is_stale = any(evaluator.staleness(point) > 1 for point in trajectory.points)
            converged = is_stationary and not is_stale
            if converged or evaluator.budget.is_spent:
                break
        return converged

    def marginalize(self, fit: WindowFit, observation: Observation, prior_mean: np.ndarray) -> None:
        """Move the oldest cycle into the arrival cost.

        The problem of that cycle alone is linearized at the window's estimate. Its posterior for
        the state after the cycle is the new arrival cost.

        Args:
            observation: That of the oldest cycle.
            prior_mean: (estimated,). Where parameters that the data cannot see are held.
        """
        augmented, evaluator = self._augmented, self._evaluator
        oldest = replace(fit, stages=fit.stages[:1])
        trajectory = self._refresh(oldest, [observation])
        if evaluator.fixed_linearization is None:
            # What enters the arrival cost is never revised, so its Jacobians must be exact.
            cycle = self._solve_cycle(trajectory.starts[0], observation, trajectory.points[0].cycle)
            point = evaluator.linearize(cycle, full_jacobian=False)
            oldest.stages = [replace(oldest.stages[0], point=point)]
            trajectory = self._refresh(oldest, [observation])
        linearized = self._differentiate(oldest, trajectory)
        regression, iterate, variances = self._problem(oldest, [observation], linearized)
        posterior = regression.posterior(iterate, variances)

        mean = trajectory.ends[1] + linearized.end_jacobian @ posterior.step
        cov_sqrt = posterior.cov_sqrt(linearized.end_jacobian)
        deviation = -posterior.R @ posterior.step  # of the window's estimate from that mean
        basis = leading_directions(augmented, cov_sqrt, trajectory.points[0].linearization.scale)
        if np.isnan(observation.readings[augmented.noise_model.feedback_outputs]).any():
            prior_mean = mean[augmented.parameters]  # a lost sensor must not undo what was learnt
        fit.arrival, fit.arrival_deviation = cap_parameter_variance(
            augmented, Arrival(mean, cov_sqrt @ basis), basis.T @ deviation, prior_mean
        )
        log_determinant = regression.log_determinant(iterate, posterior)
        fit.cost_before += posterior.cost - posterior.log_determinant + log_determinant
        fit.first_point = fit.stages[0].point or fit.first_point
        fit.first_cycle += 1
        fit.stages = fit.stages[1:]

    def _solve_cycle(self, z: np.ndarray, observation: Observation, guess: Cycle) -> Cycle:
        settings = self._augmented.settings(observation.settings, z)
        return self._evaluator.solve(z[self._augmented.states], settings, guess)

    def _simulate(
        self, fit: WindowFit, observations: Sequence[Observation], unknowns: np.ndarray
    ) -> _Trajectory:
        """Run the augmented model through the fit's cycles, for these values of the unknowns."""
        augmented, arrival, first_point = self._augmented, fit.arrival, fit.first_point
        rank = len(fit.arrival_deviation)
        z = arrival.mean + arrival.cov_sqrt @ unknowns[:rank]
        if arrival.steady_settings is not None:
            first_point, steady_state, steady_outputs = self._evaluator.steady_state(
                first_point, z, arrival.steady_settings
            )
            z = z + augmented.embed_steady(steady_state, steady_outputs)
        process_noise = unknowns[rank:].reshape(len(fit.stages), -1)
        point, ends = first_point, [z]
        points, starts, outputs, readings = [], [], [], []
        # A hypothesis may cover fewer cycles than have been observed.
        for stage, observation, w in zip(fit.stages, observations, process_noise, strict=False):
            z = ends[-1] + augmented.noise_sqrt @ w
            point, next_state, y = self._evaluator.evaluate(
                stage.point or point, z, observation.settings
            )
            points.append(point)
            starts.append(z)
            ends.append(augmented.advance(z, next_state, y))
            outputs.append(y)
            readings.append(augmented.predicted_readings(z, y))
        arrays = map(np.array, (starts, ends, outputs, readings))
        return _Trajectory(unknowns, first_point, points, *arrays)

    def _refresh(self, fit: WindowFit, observations: Sequence[Observation]) -> _Trajectory:
        """Simulate the fit's present estimate, and store the result in the fit."""
        process_noise = (stage.process_noise for stage in fit.stages)
        unknowns = np.concatenate([fit.arrival_deviation, *process_noise])
        trajectory = self._simulate(fit, observations, unknowns)
        _store_trajectory(fit, trajectory)
        return trajectory

    def _differentiate(self, fit: WindowFit, trajectory: _Trajectory) -> LinearizedWindow:
        """Propagate dz / d(unknowns) forwards. Each cycle adds the columns of its process noise."""
        augmented = self._augmented
        measured = augmented.noise_model.measured
        dz = fit.arrival.cov_sqrt
        if fit.arrival.steady_settings is not None:
            d_settings = augmented.setting_changes(trajectory.ends[0], dz)
            gains = steady_response(trajectory.first_point.linearization)
            dz = dz + augmented.embed_steady(*(gain @ d_settings for gain in gains))
        cycles, unknowns = len(fit.stages), len(trajectory.unknowns)
        reading_jacobian = np.zeros((cycles, len(measured), unknowns))
        parameter_jacobian = np.zeros((cycles, len(augmented.estimated.entries), unknowns))
        for k, (point, z) in enumerate(zip(trajectory.points, trajectory.starts, strict=True)):
            dz = np.hstack([dz, augmented.noise_sqrt])
            parameter_jacobian[k, :, : dz.shape[1]] = dz[augmented.parameters]
            dz, d_readings = augmented.jacobian_product(point.linearization, z, dz)
            reading_jacobian[k, :, : dz.shape[1]] = d_readings[measured]
        self._evaluator.budget.spend(_JACOBIAN_WORK * cycles)
        return LinearizedWindow(trajectory, reading_jacobian, parameter_jacobian, dz)

    def _problem(
        self, fit: WindowFit, observations: Sequence[Observation], linearized: LinearizedWindow
    ) -> tuple[Regression, Iterate, np.ndarray]:
        """Return the linearized problem, its present iterate, and the fit's variances by row."""
        regression = Regression(
            self._augmented,
            observations[: len(fit.stages)],
            len(fit.arrival_deviation),
            linearized.reading_jacobian,
            linearized.parameter_jacobian,
        )
        variances = regression.stack_variances(
            np.array([stage.noise_variances for stage in fit.stages]),
            np.array([stage.reading_variances for stage in fit.stages]),
        )
        return regression, self._iterate(regression, linearized.trajectory), variances

    def _iterate(self, regression: Regression, trajectory: _Trajectory) -> Iterate:
        residuals = regression.residuals(trajectory.unknowns, trajectory.readings)
        return Iterate(residuals, trajectory.starts[:, self._augmented.parameters])

    def _renew_stale_jacobians(self, fit: WindowFit) -> bool:
        """Relinearize stale cycles, the worst first, within the budget. Return whether any was."""
        evaluator = self._evaluator
        points = [stage.point for stage in fit.stages if stage.point]
        staleness = np.array([evaluator.staleness(point) for point in points])
        renewed = False
        for k in np.argsort(-staleness, kind="stable")[: np.sum(staleness > 1)]:
            if not evaluator.budget.is_spent:
                fit.stages[k] = replace(fit.stages[k], point=evaluator.linearize(points[k].cycle))
                renewed = True
        return renewed

    def _step(
        self, fit: WindowFit, observations: Sequence[Observation], linearized: LinearizedWindow
    ) -> tuple[_Trajectory, bool]:
        """Take one Gauss-Newton step with a line search, and store the result in the fit.

        Returns:
            The new trajectory, and whether another step with these Jacobians would gain nothing.
        """
        trajectory = linearized.trajectory
        regression, iterate, variances = self._problem(fit, observations, linearized)
        current, proposed = regression.solve_robust(iterate, variances)

        # Each trial is (its solution, the solution whose variances give the cost to beat, its
        # relative length, its step). To drop a jump or an outlier is to move far on the linear
        # model alone. So that gets one full step, and the line search keeps the old beside the new.
        proposed_variances = proposed.variances[: len(variances)]
        full_step, accepted = [], proposed
        if np.any((variances > 1) & (proposed_variances == 1)):
            full_step = [(proposed, current, 1.0, proposed.step)]
            accepted = regression.solve_bounded(iterate, np.maximum(variances, proposed_variances))
        line_search = ((accepted, accepted, *trial) for trial in regression.trial_steps(accepted))

        is_stationary = True
        for solution, baseline, length, step in itertools.chain(full_step, line_search):
            try:
                trial = self._simulate(fit, observations, trajectory.unknowns + step)
            except ConvergenceError:
                continue
            cost = regression.cost(self._iterate(regression, trial), solution)
            cost_to_beat = regression.cost(iterate, baseline)
            if cost < cost_to_beat + _COST_NOISE:
                as_predicted = length == 1 and abs(cost - solution.cost) < _COST_TOLERANCE
                gained_little = length < 1 and cost_to_beat - cost < _COST_TOLERANCE
                is_stationary = as_predicted or gained_little
                trajectory, accepted = trial, solution
                break
        _store_trajectory(fit, trajectory)
        _store_statistics(fit, regression, self._iterate(regression, trajectory), accepted)
        return trajectory, is_stationary


def _store_trajectory(fit: WindowFit, trajectory: _Trajectory) -> None:
    """Make the trajectory the fit's estimate."""
    fit.arrival_deviation, noise = np.split(trajectory.unknowns, [len(fit.arrival_deviation)])
    noise = noise.reshape(len(fit.stages), -1)
    fit.stages = [
        Stage(w, stage.noise_variances, stage.reading_variances, point)
        for stage, w, point in zip(fit.stages, noise, trajectory.points, strict=True)
    ]
    fit.first_point = trajectory.first_point
    fit.newest = NewestCycle(trajectory.starts[-1], trajectory.ends[-1], trajectory.outputs[-1])


def _store_statistics(
    fit: WindowFit, regression: Regression, iterate: Iterate, solution: WeightedSolution
) -> None:
    """Store the solution's outliers, jumps and covariances in the fit, with the iterate's cost."""
    variances = regression.split_variances(solution.variances)
    fit.stages = [
        Stage(stage.process_noise, of_noise, of_readings, stage.point)
        for stage, of_noise, of_readings in zip(fit.stages, *variances, strict=True)
    ]
    fit.window_cost = regression.cost(iterate, solution) - solution.log_determinant
    fit.prediction_variances = regression.prediction_variances(solution)
    fit.penalty = solution.penalty
    fit.cost = fit.cost_before + fit.window_cost + regression.log_determinant(iterate, solution)
    cov_sqrt = solution.cov_sqrt(regression.parameter_jacobian[-1])
    fit.parameter_cov_sqrt = np.asarray(np.linalg.qr(cov_sqrt.T, mode="r")).T
