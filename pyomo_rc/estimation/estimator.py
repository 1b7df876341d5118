"""The moving-horizon estimator: state, parameters and biases from the recent cycles.

A sample from inside a cycle is an output of the cycle map like any other, so one update serves
every kind of measurement. With a window of one cycle and no gate it is an iterated extended Kalman
filter. Start reading at `Estimator.update`.
"""

from dataclasses import replace

import numpy as np

from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.estimation import innovations
from pyomo_rc.estimation.arrival import leading_directions
from pyomo_rc.estimation.cycle_evaluation import Budget, CycleEvaluator, LinearizationPoint
from pyomo_rc.estimation.estimator_spec import EstimatorSpec
from pyomo_rc.estimation.estimator_state import EstimatorState
from pyomo_rc.estimation.fit_quality import FitQuality
from pyomo_rc.estimation.gauss_newton import WindowFitter
from pyomo_rc.estimation.hypotheses import HypothesisSearch
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window_fit import NewestCycle, WindowFit

_RUNAWAY_FACTOR = 100.0
"""The estimator does not restart from a state that is this many times its size at the start."""
_BOUND_ROUNDING = 1e-12
"""An estimate that merely starts on its bound is beyond it by less than this."""
_ASSIGNMENT_ROUNDING = 1e-9
"""Relative. An assigned value may be this far beyond a bound, which log and exp have rounded."""


class Estimator:
    """Updates an `EstimatorState`, and reads estimates from it. It has no state besides that."""

    def __init__(self, spec: EstimatorSpec, state: EstimatorState) -> None:
        self._spec = spec
        self._state = state
        self.augmented = spec.augmented
        self._noise_model = spec.augmented.noise_model
        self._tuning = spec.augmented.tuning
        fixed = state.frozen_linearization.linearization if state.frozen_linearization else None
        self.evaluator = CycleEvaluator(spec.augmented, fixed)
        self._fitter = WindowFitter(self.evaluator)
        self.hypotheses = HypothesisSearch(self.evaluator, self._fitter, state)
        self.quality = FitQuality(self._noise_model, state)

    # Taking in data

    def update(
        self,
        settings: np.ndarray,
        readings: np.ndarray,
        finished: bool,
        ages: np.ndarray | int = 0,
    ) -> Innovations:
        """Take in new readings, fit the window again, and carry on the search for hypotheses.

        Args:
            settings: Those of the cycle that is running.
            readings: (outputs,), NaN where there is none.
            finished: Whether that cycle has ended.
            ages: (outputs,). How many cycles ago each reading was due; below `open_cycles()`.

        Returns:
            The readings' innovations, normalized under the noise that the user stated.

        Raises:
            ConvergenceError: If the model cannot be solved from the estimate. The estimator has
                then been restarted, and the next update can go ahead.
        """
        state, tuning, fitter = self._state, self._tuning, self._fitter
        threshold = tuning.noise_inflation_threshold if self._noise_model.is_robust else np.inf
        inflation = innovations.noise_inflation(state.innovation_history, threshold)
        self.evaluator.budget = Budget(tuning.fit_budget)
        try:
            self._update_fixed_linearization(settings)
            z = self.augmented_state
            self._begin_cycle(settings, inflation * self._noise_model.noise)
            is_new = self._store_readings(readings, ages)
            fitter.linearize_newest(self.fit, state.window[-1], z)
            observations = self._observations()
            linearized = fitter.linearize(self.fit, observations)
            new = fitter.innovations(
                self.fit, observations, linearized, is_new[-len(observations) :]
            )
            self._count_gate_streaks(new, is_new)
            fitter.improve(self.fit, observations, linearized)
        except (ConvergenceError, np.linalg.LinAlgError):
            self._recover()
            raise
        self._add_cost_of_late_readings(is_new)
        new = replace(new, normalized=new.normalized * inflation)
        innovations.record(state.innovation_history, new.normalized)
        state.mid_cycle = not finished
        if finished and self._tries_hypotheses:
            self._search_if_suspect()
            moves_wait = self.quality.is_poor() or not is_new.any()
            self.evaluator.budget = Budget(
                tuning.extended_hypothesis_budget if moves_wait else tuning.hypothesis_budget
            )
            self.hypotheses.advance()
        return new

    def open_cycles(self) -> int:
        """Return how many cycles the next update can add readings to, the running one included."""
        state = self._state
        return min(len(state.window) + (not state.mid_cycle), self._spec.window_length)

    def retract(self, output: int, cycles: int) -> None:
        """Remove an output's readings from the last `cycles` finished cycles."""
        window = self._state.window
        stop = len(window) - self._state.mid_cycle
        for k in range(max(stop - cycles, 0), stop):
            readings = window[k].readings.copy()
            readings[output] = np.nan
            window[k] = replace(window[k], readings=readings)

    def assign(self, settings: np.ndarray) -> None:
        """Overrule the estimated parameters with their values in `settings`.

        All finished cycles are marginalized first, so that their data cannot pull the values back.
        """
        values = settings[self.augmented.estimated.entries]
        if np.array_equal(values, self.estimates()):
            return
        self.check_within_bounds(values)
        state, rows = self._state, self.augmented.parameters
        self._marginalize_down_to(int(state.mid_cycle))
        state.prior_mean = self.augmented.coordinates(settings)
        state.hypotheses = []
        fit = state.fit
        mean, start, end = (z.copy() for z in (fit.arrival.mean, fit.newest.start, fit.newest.end))
        mean[rows] = start[rows] = end[rows] = state.prior_mean
        fit.arrival = replace(fit.arrival, mean=mean)
        fit.arrival_deviation = 0 * fit.arrival_deviation
        fit.newest = NewestCycle(start, end, fit.newest.outputs)

    def check_within_bounds(self, values: np.ndarray) -> None:
        """Raise ModelError unless `values` (estimated,), in their own units, are within bounds."""
        estimated = self.augmented.estimated
        lower, upper = estimated.decode(estimated.lower), estimated.decode(estimated.upper)
        inside = np.isclose(values, np.clip(values, lower, upper), _ASSIGNMENT_ROUNDING, 0)
        for k in np.flatnonzero(~inside):
            name = self.augmented.model.system.settings.layout.labels[estimated.entries[k]]
            raise ModelError(
                f"{name} = {values[k]:g} is outside the bounds of its estimate, {lower[k]:g} to "
                f"{upper[k]:g}. Give wider ones in estimate=."
            )

    def restart(self, mean: np.ndarray, cov_sqrt: np.ndarray, linearization: Linearization) -> None:
        """Forget the window, and begin the next cycle with this prior of the augmented state."""
        state = self._state
        state.window = []
        state.hypotheses = []
        state.mid_cycle = False
        state.fit = self._spec.empty_fit(state.cycles_begun, mean, cov_sqrt, linearization)

    def request_search(self) -> None:
        """Begin a search for hypotheses at once, even though the best fit passes its tests."""
        if self._tries_hypotheses:
            self.hypotheses.begin(self._state.oldest_cycle, skip_pause=True)

    # Reading the estimate

    @property
    def fit(self) -> WindowFit:
        """The best fit."""
        return self._state.fit

    @property
    def augmented_state(self) -> np.ndarray:
        """The estimate at the start of the cycle that is running."""
        return self.fit.newest.start if self._state.mid_cycle else self.fit.newest.end

    @property
    def plant_state(self) -> np.ndarray:
        return self.augmented_state[self.augmented.states]

    @property
    def bias(self) -> np.ndarray:
        return self.augmented.bias(self.augmented_state)

    @property
    def input_disturbance(self) -> np.ndarray:
        """What the plant is expected to get beyond its set points, (settings,)."""
        return self.augmented.input_disturbance(self.augmented_state) + self._state.meter_offset

    @property
    def outputs(self) -> np.ndarray:
        """The filtered outputs of the cycle that was last updated, with their biases."""
        return self.fit.newest.outputs + self.bias

    @property
    def point(self) -> LinearizationPoint:
        """The newest linearization point."""
        return self.fit.point

    def settings(self, applied: np.ndarray) -> np.ndarray:
        """Return the `applied` settings with the estimated parameters, upsets and disturbances."""
        return self.augmented.settings(applied, self.augmented_state)

    def estimates(self) -> np.ndarray:
        """Return the estimated parameters, in their own units."""
        settings = self.settings(self._spec.initial_linearization.cycle.settings)
        return settings[self.augmented.estimated.entries]

    def prediction_std(self, cycles: int, future_noise: bool = False) -> np.ndarray:
        """Return the standard deviations (cycles, outputs) of the coming true outputs.

        The estimate's covariance is propagated with the newest linearization. With `future_noise`,
        the drifts and upsets of the coming cycles count too.
        """
        augmented, linearization, fit = self.augmented, self.point.linearization, self.fit
        z = self.augmented_state
        if fit.stages:
            cov_sqrt = self._fitter.end_cov_sqrt(fit, self._observations())
        else:
            cov_sqrt = fit.arrival.cov_sqrt
        cov_sqrt = cov_sqrt @ leading_directions(augmented, cov_sqrt, linearization.scale)
        dz = np.hstack([cov_sqrt, augmented.noise_sqrt]) if future_noise else cov_sqrt
        squares = []
        for _ in range(cycles):
            d_settings = augmented.setting_changes(z, dz)
            d_state, d_outputs = linearization.jacobian_product(dz[augmented.states], d_settings)
            squares.append((d_outputs + augmented.bias(dz)) ** 2)
            dz = augmented.advance(dz, d_state, d_outputs)
        of_estimate, of_noise = np.dsplit(np.array(squares), [cov_sqrt.shape[1]])
        # Each coming cycle adds independent noise, which has the same response one cycle later.
        return np.sqrt(of_estimate.sum(axis=2) + np.cumsum(of_noise.sum(axis=2), axis=0))

    def on_bounds(self, hysteresis: bool) -> np.ndarray:
        """Return a mask (estimated,) of the estimates that the data pushes beyond a bound.

        With `hysteresis`, it also marks those that are not significantly inside their bounds.
        """
        estimated = self.augmented.estimated
        coordinates = self.augmented_state[self.augmented.parameters]
        std = np.linalg.norm(self.fit.parameter_cov_sqrt, axis=1)
        margin = -self._tuning.significance_sigmas * std if hysteresis else _BOUND_ROUNDING
        return (coordinates < estimated.lower - margin) | (coordinates > estimated.upper + margin)

    def outliers(self, ages: np.ndarray | int = 0) -> np.ndarray:
        """Return the indices of the outputs whose readings of `ages` cycles ago are outliers."""
        measured, stages = self._noise_model.measured, self.fit.stages
        sensor_ages = np.broadcast_to(ages, len(self._noise_model.noise))[measured]
        is_outlier = [
            age < len(stages) and stages[-1 - age].reading_variances[sensor] > 1
            for sensor, age in enumerate(sensor_ages)
        ]
        return measured[np.array(is_outlier, bool)]

    # The parts of an update

    @property
    def _tries_hypotheses(self) -> bool:
        return self._noise_model.is_robust and self._spec.window_length > 1

    def _observations(self) -> list[Observation]:
        """Return the data of the cycles that the best fit covers."""
        return self._state.observations_from(self.fit.first_cycle)

    def _update_fixed_linearization(self, settings: np.ndarray) -> None:
        """Renew a fixed linearization if a setting has changed that it has no derivative for."""
        fixed = self.evaluator.fixed_linearization
        if fixed is None:
            return
        base_settings = settings.copy()
        base_settings[fixed.entries] = fixed.cycle.settings[fixed.entries]
        if not np.array_equal(base_settings, fixed.cycle.settings):
            self._marginalize_down_to(int(self._state.mid_cycle))
            steady = shoot(self.augmented.model, fixed.cycle.state, base_settings, fixed.cycle)
            point = self.evaluator.linearize(steady)
            self._state.frozen_linearization = self.fit.first_point = point
            self.evaluator.fixed_linearization = point.linearization

    def _marginalize_down_to(self, length: int) -> None:
        """Move the oldest cycles into every fit's arrival cost, until `length` cycles are left."""
        state = self._state
        while len(state.window) > length:
            oldest, observation = state.oldest_cycle, state.window[0]
            if state.fit.first_cycle == oldest:
                self._fitter.marginalize(state.fit, observation, state.prior_mean)
            for hypothesis in [h for h in state.hypotheses if h.fit.first_cycle == oldest]:
                try:
                    self._fitter.extend(hypothesis.fit, oldest + 1)
                    self._fitter.marginalize(hypothesis.fit, observation, state.prior_mean)
                except ConvergenceError:
                    self.hypotheses.drop(hypothesis)
            state.gate_streak_before = np.where(
                np.isnan(observation.readings), state.gate_streak_before, observation.gate_streak
            )
            del state.window[0]

    def _begin_cycle(self, settings: np.ndarray, noise: np.ndarray) -> None:
        """Add the running cycle to the window, unless an earlier update has."""
        state = self._state
        if state.mid_cycle:
            state.window[-1] = replace(state.window[-1], settings=settings)
            return
        self._marginalize_down_to(self._spec.window_length - 1)
        no_readings, no_streaks = np.full_like(noise, np.nan), np.zeros_like(noise)
        state.window.append(Observation(settings, no_readings, noise, no_streaks, self.fit.cost))
        state.cycles_begun += 1
        self._fitter.extend(self.fit, state.cycles_begun)

    def _store_readings(self, readings: np.ndarray, ages: np.ndarray | int) -> np.ndarray:
        """Put each reading into its cycle. Return their mask, (cycles of the window, outputs)."""
        window = self._state.window
        is_new = (np.arange(len(window))[::-1, None] == ages) & ~np.isnan(readings)
        for observation, mask in zip(window, is_new, strict=True):
            observation.readings[mask] = readings[mask]
        return is_new

    def _count_gate_streaks(self, new: Innovations, is_new: np.ndarray) -> None:
        """Set the `Observation.gate_streak` of the new readings."""
        tuning = self._tuning
        beyond_gate = np.abs(new.normalized) > self._noise_model.gate
        side = np.sign(new.normalized)
        tolerated = tuning.tolerated_model_error * np.abs(new.predicted_changes)
        is_model_error = np.abs(new.errors) < tolerated
        # A gated reading that has left the window cannot support a jump any more. So the next one
        # on its side counts as a trend by itself.
        previous = np.sign(self._state.gate_streak_before) * tuning.trend_length
        for observation, mask in zip(self._state.window, is_new, strict=True):
            continued = side + previous * (side == np.sign(previous))
            streak = np.where(is_model_error, side * tuning.trend_length, continued)
            observation.gate_streak[mask] = np.where(beyond_gate, streak, 0.0)[mask]
            previous = np.where(np.isnan(observation.readings), previous, observation.gate_streak)

    def _add_cost_of_late_readings(self, is_new: np.ndarray) -> None:
        """Raise `cost_before` in the cycles after a late reading, to keep comparisons fair."""
        window = self._state.window
        if is_new[:-1].any():
            added = self.fit.cost - window[-1].cost_before
            earliest = int(is_new.any(axis=1).argmax())
            for k in range(earliest + 1, len(window)):
                window[k] = replace(window[k], cost_before=window[k].cost_before + added)

    def _search_if_suspect(self) -> None:
        """Begin a search for hypotheses if anything suggests that the best fit is wrong."""
        quality, recent = self.quality, self._tuning.recent_cycles
        jumps = quality.recent_jumps(recent)
        if (
            jumps
            or quality.has_biased_innovations()
            or quality.is_poor()
            or self.hypotheses.estimates_moved_far()
        ):
            onset = min(jumps + quality.recent_outliers(recent), default=self._state.oldest_cycle)
            self.hypotheses.begin(onset)

    def _recover(self) -> None:
        """Restart from the last cycle that the model could solve, keeping the biases."""
        augmented, initial = self.augmented, self._spec.initial_linearization
        linearization = self.point.linearization
        if np.any(np.abs(linearization.cycle.state) > _RUNAWAY_FACTOR * initial.scale.max()):
            linearization = initial
        cycle = linearization.cycle
        mean = augmented.embed_steady(cycle.state, cycle.outputs)
        mean[augmented.parameters] = augmented.coordinates(cycle.settings)
        for rows in (augmented.biases, augmented.disturbances):
            mean[rows] = self.fit.newest.end[rows]
        self.restart(mean, augmented.prior_cov_sqrt(), linearization)
