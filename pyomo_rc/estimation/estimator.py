"""The moving-horizon estimator: state, parameters and biases from the recent cycles.

A sample from inside a cycle is an output of the cycle map like any other, so one update serves
every kind of measurement. With a window of one cycle and no gate it is an iterated extended Kalman
filter.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import ConvergenceError, ModelError
from pyomo_rc.estimation import innovations
from pyomo_rc.estimation.arrival import Arrival, leading_directions
from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.estimator_state import EstimatorState, Search
from pyomo_rc.estimation.hypotheses import HypothesisSearch
from pyomo_rc.estimation.innovations import Innovations
from pyomo_rc.estimation.points import Budget, LinearizationPoint, Relinearizer
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window import Fitter, NewestCycle, WindowFit

_RUNAWAY = 100.0
"""A state this many times its starting size is no place to recover from."""


def default_window(augmented: AugmentedModel, slowest: float) -> int:
    """`slowest` is the largest modulus of a Floquet multiplier."""
    tuning = augmented.assumed.tuning
    rows = len(augmented.assumed.measured) + augmented.changes.shape[1]
    stable = math.log(tuning.most_growth) / math.log(slowest) if slowest > 1 else np.inf
    return int(np.clip(min(tuning.most_rows / max(rows, 1), stable), *tuning.window_range))


@dataclass(frozen=True)
class EstimatorSpec:
    """What never changes. `first` is the linearization at the start, and `window` in cycles."""

    augmented: AugmentedModel
    first: Linearization
    window: int
    relinearize: bool

    def fit_from(
        self, cycle: int, z: np.ndarray, root: np.ndarray, local: Linearization
    ) -> WindowFit:
        """A fit of no data yet, which begins that cycle with this mean and covariance root."""
        return WindowFit(
            first=cycle,
            arrival=Arrival(z, root),
            offset=np.zeros(root.shape[1]),
            first_point=LinearizationPoint(local.cycle, local),
            newest=NewestCycle(z, z, local.cycle.outputs),
            parameter_root=root[self.augmented.parameters],
        )

    def first_state(self, start: np.ndarray | None) -> EstimatorState:
        """Without a `start`, the plant is at the steady state of its own, unknown parameters."""
        augmented, cycle = self.augmented, self.first.cycle
        z = augmented.standing(cycle.state if start is None else start, cycle.outputs)
        z[augmented.parameters] = prior = augmented.coordinates(cycle.vector)
        fit = self.fit_from(0, z, augmented.prior_root(), self.first)
        if start is None:
            mean = z - augmented.standing(cycle.state, cycle.outputs)
            fit.arrival = Arrival(mean, fit.arrival.root, cycle.vector)
        return EstimatorState(
            fit=fit,
            prior=prior,
            innovations=np.zeros((innovations.MEMORY, len(cycle.outputs))),
            search=Search(prior, augmented.assumed.tuning.rest_range[0]),
            frozen=None if self.relinearize else fit.first_point,
        )


class Estimator:
    """Updates a state, and reads the estimate off it. It keeps nothing of its own."""

    def __init__(self, spec: EstimatorSpec, state: EstimatorState) -> None:
        self._spec, self._state, self._tuning = spec, state, spec.augmented.assumed.tuning
        self.augmented, self.assumed = spec.augmented, spec.augmented.assumed
        self.relinearizer = Relinearizer(
            spec.augmented, state.frozen.linearization if state.frozen else None
        )
        self._fitter = Fitter(self.relinearizer)
        self.hypotheses = HypothesisSearch(self.relinearizer, self._fitter, state)

    @property
    def fit(self) -> WindowFit:
        return self._state.fit

    @property
    def current(self) -> np.ndarray:
        """The augmented state at the start of the cycle that is running."""
        return self.fit.newest.start if self._state.is_open else self.fit.newest.end

    @property
    def plant_state(self) -> np.ndarray:
        return self.current[self.augmented.states]

    @property
    def bias(self) -> np.ndarray:
        return self.augmented.bias(self.current)

    @property
    def input_disturbance(self) -> np.ndarray:
        """What the plant is expected to get beyond its set points."""
        return self.augmented.load(self.current) + self._state.meter_offset

    @property
    def outputs(self) -> np.ndarray:
        """The best estimate of the outputs in the cycle last updated."""
        return self.fit.newest.outputs + self.bias

    @property
    def point(self) -> LinearizationPoint:
        return self.fit.point

    def settings(self, vector: np.ndarray) -> np.ndarray:
        """`vector` with the estimates put in."""
        return self.augmented.settings(vector, self.current)

    def estimates(self) -> np.ndarray:
        """The estimated parameters, in their own units."""
        return self.settings(self._spec.first.cycle.vector)[self.assumed.estimated.entries]

    def prediction_deviations(self, cycles: int, drifting: bool = False) -> np.ndarray:
        """(cycles, outputs): the standard deviation of each true output, by today's covariance.

        With `drifting`, the drifts and upsets of the coming cycles count too.
        """
        augmented, local, z = self.augmented, self.point.linearization, self.current
        fit = self.fit
        root = self._fitter.end_root(fit, self._own()) if fit.stages else fit.arrival.root
        root = root @ leading_directions(augmented, root, local.scale)
        columns = np.hstack([root, augmented.changes]) if drifting else root
        squares = []
        for _ in range(cycles):
            settings = augmented.setting_changes(z, columns)
            following, outputs = local.jacobian_product(columns[augmented.states], settings)
            squares.append((outputs + augmented.bias(columns)) ** 2)
            columns = augmented.advanced(columns, following, outputs)
        # Each coming cycle brings new changes, with the same response one cycle later.
        today, coming = (part.sum(axis=2) for part in np.dsplit(np.array(squares), [root.shape[1]]))
        return np.sqrt(today + np.cumsum(coming, axis=0))

    def on_bounds(self, already: bool) -> np.ndarray:
        """Which estimates the data pushes beyond a bound, or has not yet drawn clear of one."""
        estimated, coordinates = self.assumed.estimated, self.current[self.augmented.parameters]
        deviations = np.linalg.norm(self.fit.parameter_root, axis=1)
        # An estimate that merely starts on its bound is not pushed.
        margin = -self._tuning.significance * deviations if already else 1e-12
        return (coordinates < estimated.lower - margin) | (coordinates > estimated.upper + margin)

    def outliers(self, ages: np.ndarray | int = 0) -> np.ndarray:
        """The outputs whose readings of so many cycles ago are not believed."""
        measured, stages = self.assumed.measured, self.fit.stages
        own = np.broadcast_to(ages, len(self.assumed.noise))[measured]
        ignored = [
            age < len(stages) and stages[-1 - age].outliers[k] > 1 for k, age in enumerate(own)
        ]
        return measured[np.array(ignored, bool)]

    def cycles_in_reach(self) -> int:
        """How many cycles the next update can add readings to, the running one included."""
        return min(len(self._state.window) + (not self._state.is_open), self._spec.window)

    def assign(self, vector: np.ndarray) -> None:
        """Take estimates from outside. They hold from now on, and earlier cycles cannot object."""
        estimated = self.assumed.estimated
        values = vector[estimated.entries]
        if np.array_equal(values, self.estimates()):
            return
        self.check_within_bounds(values)
        self._restart_from(vector)

    def check_within_bounds(self, values: np.ndarray) -> None:
        """`values` (estimated,) are in the parameters' own units."""
        estimated = self.assumed.estimated
        lower, upper = estimated.decode(estimated.lower), estimated.decode(estimated.upper)
        for k in np.flatnonzero(~np.isclose(values, np.clip(values, lower, upper), 1e-9, 0)):
            name = self.augmented.model.system.settings.layout.labels[estimated.entries[k]]
            raise ModelError(
                f"{name} = {values[k]:g} is outside the bounds of its estimate, {lower[k]:g} to "
                f"{upper[k]:g}. Give wider ones in estimate=."
            )

    def _restart_from(self, vector: np.ndarray) -> None:
        state, rows = self._state, self.augmented.parameters
        self._marginalize(int(state.is_open))
        fit, state.prior, state.hypotheses = state.fit, self.augmented.coordinates(vector), []
        mean, start, end = (z.copy() for z in (fit.arrival.mean, fit.newest.start, fit.newest.end))
        mean[rows] = start[rows] = end[rows] = state.prior
        fit.arrival = dataclasses.replace(fit.arrival, mean=mean)
        fit.offset, fit.newest = 0 * fit.offset, NewestCycle(start, end, fit.newest.outputs)

    def retract(self, output: int, cycles: int) -> None:
        """Take back an output's readings of the last `cycles` finished cycles."""
        window = self._state.window
        stop = len(window) - self._state.is_open
        for k in range(max(stop - cycles, 0), stop):
            measured = window[k].measured.copy()
            measured[output] = np.nan
            window[k] = dataclasses.replace(window[k], measured=measured)

    def _marginalize(self, length: int) -> None:
        """Move the oldest cycles into the arrival costs, until the window has this length."""
        state = self._state
        while len(state.window) > length:
            oldest, observation = state.oldest, state.window[0]
            if state.fit.first == oldest:
                self._fitter.marginalize(state.fit, observation, state.prior)
            for hypothesis in [h for h in state.hypotheses if h.fit.first == oldest]:
                try:
                    self._fitter.extend(hypothesis.fit, oldest + 1)
                    self._fitter.marginalize(hypothesis.fit, observation, state.prior)
                except ConvergenceError:
                    self.hypotheses.drop(hypothesis)
            unread = np.isnan(observation.measured)
            state.suspect_before = np.where(unread, state.suspect_before, observation.suspect)
            del state.window[0]

    def _refreeze(self, vector: np.ndarray) -> None:
        """A frozen linearization is redone when a setting changes that it has no slope for."""
        kept = self.relinearizer.kept
        if kept is None:
            return
        wanted = vector.copy()
        wanted[kept.entries] = kept.cycle.vector[kept.entries]
        if not np.array_equal(wanted, kept.cycle.vector):
            self._marginalize(int(self._state.is_open))
            steady = shoot(self.augmented.model, kept.cycle.state, wanted, kept.cycle)
            self._state.frozen = self.fit.first_point = self.relinearizer.linearized(steady)
            self.relinearizer.kept = self.fit.first_point.linearization

    def update(
        self, vector: np.ndarray, measured: np.ndarray, finished: bool, ages: np.ndarray | int = 0
    ) -> Innovations:
        """Take in new readings, and fit the window again.

        Args:
            vector: The settings of the cycle that is running.
            measured: (outputs,), NaN where there is no reading.
            finished: Whether that cycle has ended.
            ages: (outputs,). How many cycles ago each reading was due; below `cycles_in_reach`.

        Returns:
            Their innovations, under the noise that the user stated.
        """
        state, tuning, robust = self._state, self._tuning, self.assumed.gate < np.inf
        margin = tuning.noise_margin if robust else np.inf
        factor = innovations.noise_factor(state.innovations, margin)
        self.relinearizer.budget = Budget(tuning.fit_work)
        try:
            self._refreeze(vector)
            z = self.current
            self._begin_cycle(vector, factor * self.assumed.noise)
            fresh = self._file(measured, ages)
            self._fitter.linearize_newest(self.fit, state.window[-1], z)
            at = self._fitter.linearized(self.fit, self._own())
            new = self._fitter.innovations(self.fit, self._own(), at, fresh[-len(self._own()) :])
            self._mark_suspects(new, fresh)
            self._fitter.improve(self.fit, self._own(), at)
        except (ConvergenceError, np.linalg.LinAlgError):
            self._recover()
            raise
        self._charge_late_readings(fresh)
        innovations.record(state.innovations, new.normalized * factor)
        state.is_open = not finished
        if finished and robust and self._spec.window > 1:
            self._question_fit()
            waiting = self.is_strained() or not fresh.any()
            self.relinearizer.budget = Budget(
                tuning.ample_work if waiting else tuning.hypothesis_work
            )
            self.hypotheses.work()
        return Innovations(new.normalized * factor, new.errors, new.predicted_changes)

    def _begin_cycle(self, vector: np.ndarray, noise: np.ndarray) -> None:
        """Add the running cycle to the window, unless an earlier update has."""
        state = self._state
        if state.is_open:
            state.window[-1] = dataclasses.replace(state.window[-1], vector=vector)
            return
        self._marginalize(self._spec.window - 1)
        state.window.append(Observation(vector, np.nan * noise, noise, 0 * noise, self.fit.cost))
        state.cycles += 1
        self._fitter.extend(self.fit, state.cycles)

    def _file(self, measured: np.ndarray, ages: np.ndarray | int) -> np.ndarray:
        """Put each reading into its cycle. Gives their mask, (cycles of the window, outputs)."""
        window = self._state.window
        fresh = (np.arange(len(window))[::-1, None] == ages) & ~np.isnan(measured)
        for observation, own in zip(window, fresh, strict=True):
            observation.measured[own] = measured[own]
        return fresh

    def _charge_late_readings(self, fresh: np.ndarray) -> None:
        """They raise the best fit's cost up to each later cycle, which hypotheses must beat."""
        window = self._state.window
        if fresh[:-1].any():
            added = self.fit.cost - window[-1].cost_before
            for k in range(int(fresh.any(axis=1).argmax()) + 1, len(window)):
                window[k] = dataclasses.replace(
                    window[k], cost_before=window[k].cost_before + added
                )

    def _mark_suspects(self, new: Innovations, fresh: np.ndarray) -> None:
        """Count the readings in a row that came beyond the gate on one side."""
        beyond, side = np.abs(new.normalized) > self.assumed.gate, np.sign(new.normalized)
        # One that has left the window no longer counts in the fit, so the next must stand alone.
        tuning = self._tuning
        before = np.sign(self._state.suspect_before) * tuning.trend
        # No model predicts a large change exactly, so such a reading needs no confirming.
        expected = np.abs(new.errors) < tuning.model_error * np.abs(new.predicted_changes)
        for observation, own in zip(self._state.window, fresh, strict=True):
            run = np.where(expected, side * tuning.trend, side + before * (side == np.sign(before)))
            observation.suspect[own] = np.where(beyond, run, 0.0)[own]
            before = np.where(np.isnan(observation.measured), before, observation.suspect)

    def _own(self) -> list[Observation]:
        """The cycles that the best fit covers."""
        return self._state.since(self.fit.first)

    def jumps(self, cycles: int) -> list[int]:
        """Those of the last `cycles` cycles in which the best fit has a jump."""
        stages, first = enumerate(self.fit.stages, self.fit.first), self._state.cycles - cycles
        return [k for k, stage in stages if k >= first and np.any(stage.jumps > 1)]

    def _squares(self) -> tuple[float, int]:
        """The best fit's sum of squares, and the number of readings in it."""
        readings = sum(np.sum(~np.isnan(observation.measured)) for observation in self._own())
        return self.fit.misfit - self.fit.prices, int(readings)

    def has_diverged(self) -> bool:
        """Whether the best fit is still far from converged, so that its gains mean little."""
        squares, readings = self._squares()
        return self.assumed.gate < np.inf and squares > self._tuning.diverged * max(readings, 1)

    def is_strained(self) -> bool:
        """Whether the best fit fails its chi-squared test, or needs jump after jump."""
        (squares, readings), tuning = self._squares(), self._tuning
        fails = squares > readings + tuning.significance * np.sqrt(2 * readings)
        return fails or len(self.jumps(2 * tuning.recent_cycles)) > 1

    def _question_fit(self) -> None:
        count = self._tuning.recent_cycles
        drift = np.abs(self._state.innovations[:count].sum(axis=0)).max() / np.sqrt(count)
        jumps, one_sided = self.jumps(count), drift > self._tuning.significance
        if one_sided or jumps or self.is_strained() or self.hypotheses.has_moved():
            stages = list(enumerate(self.fit.stages, self.fit.first))[-count:]
            outliers = [k for k, stage in stages if np.any(stage.outliers > 1)]
            self.hypotheses.begin_round(min(jumps + outliers, default=self._state.oldest))

    def look_for_hypotheses(self) -> None:
        if self.assumed.gate < np.inf and self._spec.window > 1:
            self.hypotheses.begin_round(self._state.oldest, at_once=True)

    def restart(self, z: np.ndarray, root: np.ndarray, local: Linearization) -> None:
        """Forget the window, and begin the next cycle with this mean and covariance root."""
        state = self._state
        state.window, state.is_open, state.hypotheses = [], False, []
        state.fit = self._spec.fit_from(state.cycles, z, root, local)

    def _recover(self) -> None:
        """The model cannot run from the estimate. Go back to a cycle that it has run."""
        augmented, local, z = self.augmented, self.point.linearization, self.fit.newest.end
        if np.any(np.abs(local.cycle.state) > _RUNAWAY * self._spec.first.scale.max()):
            local = self._spec.first
        mean = augmented.standing(local.cycle.state, local.cycle.outputs)
        mean[augmented.parameters] = augmented.coordinates(local.cycle.vector)
        mean[augmented.biases], mean[augmented.loads] = z[augmented.biases], z[augmented.loads]
        self.restart(mean, augmented.prior_root(), local)
