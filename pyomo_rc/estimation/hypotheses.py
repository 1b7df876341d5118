"""The search for other fits of the same cycles.

A purity falls on both sides of its best flow, so several sets of parameters can fit equally well,
and Gauss-Newton steps find only one. A hypothesis starts afresh from a guess, at the steady state
of its parameters, and takes in the window a few cycles at a time. It is dropped as soon as it fits
badly or converges to another fit, and it takes over if it explains the data better.
"""

import dataclasses

import numpy as np

from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.cycle_evaluation import LINEARIZATION_WORK, CycleEvaluator
from pyomo_rc.estimation.estimator_state import EstimatorState, Hypothesis
from pyomo_rc.estimation.gauss_newton import WindowFitter
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window_fit import WindowFit

_STATE_GUESSES = 2
"""The first two guesses of a search question the plant's state, and the others its parameters."""


class HypothesisSearch:
    """Updates the `hypotheses`, the `search` and the best `fit` of an estimator's state.

    Attributes:
        is_possible: False if the model is not relinearized, or has no uncertain parameter. There is
            then nothing to search for.
    """

    def __init__(
        self, evaluator: CycleEvaluator, fitter: WindowFitter, state: EstimatorState
    ) -> None:
        self._evaluator = evaluator
        self._fitter = fitter
        self._state = state
        self._augmented = augmented = evaluator.augmented
        self._tuning = augmented.tuning
        self._guess_count = _STATE_GUESSES + 2 * len(self._tuning.parameter_guesses)
        is_uncertain = bool(augmented.estimated.prior_std.any())
        self.is_possible = evaluator.fixed_linearization is None and is_uncertain

    def _parameters(self, fit: WindowFit) -> np.ndarray:
        return fit.newest.end[self._augmented.parameters]

    def estimates_moved_far(self) -> bool:
        """Tell whether the best fit's parameters have moved far since the last search began."""
        estimated, tuning = self._augmented.estimated, self._tuning
        best, search = self._state.fit, self._state.search
        cycles = best.stop_cycle - search.start_cycle
        threshold = np.maximum(
            tuning.far_move_drifts * estimated.drift * np.sqrt(cycles),
            tuning.far_move_prior_fraction * estimated.prior_std,
        )
        return bool(np.any(np.abs(self._parameters(best) - search.start_parameters) > threshold))

    def begin(self, onset_cycle: int, skip_pause: bool = False) -> None:
        """Begin a search, unless one is under way or the pause after the last one still lasts."""
        best, search = self._state.fit, self._state.search
        is_pausing = best.stop_cycle < search.resume_cycle and not skip_pause
        if not self.is_possible or search.guesses_left or is_pausing:
            return
        if best.stop_cycle > search.resume_cycle + search.pause:  # the fit has held for long
            search.pause = self._tuning.search_pause_range[0]
        search.guesses_left = self._guess_count
        search.onset_cycle = onset_cycle
        search.start_cycle = best.stop_cycle
        search.start_parameters = self._parameters(best)

    def is_under_way(self) -> bool:
        """Tell whether guesses are left, or a hypothesis has yet to take in all the data."""
        state = self._state
        lagging = any(h.fit.stop_cycle < state.fit.stop_cycle for h in state.hypotheses)
        return bool(state.search.guesses_left) or lagging

    def tied_on_window(self) -> list[WindowFit]:
        """Return the hypotheses that the window's data alone cannot tell from the best fit."""
        best = self._state.fit
        current = (h.fit for h in self._state.hypotheses if h.fit.stop_cycle == best.stop_cycle)
        highest_cost = best.window_cost + self._tuning.tie_margin
        return [fit for fit in current if fit.window_cost < highest_cost]

    def tied_on_all_data(self) -> list[WindowFit]:
        """Return those that cost about as much as the best fit, counting earlier cycles too."""
        fits = (h.fit for h in self._state.hypotheses if h.fit.stages)
        return [fit for fit in fits if self._extra_cost(fit) < self._tuning.tie_margin]

    def drop(self, hypothesis: Hypothesis) -> None:
        self._state.hypotheses = [h for h in self._state.hypotheses if h is not hypothesis]

    def advance(self) -> None:
        """Carry the search on until the budget is spent, and then keep only the best hypotheses.

        Promising hypotheses go first, then new guesses, and then the hypotheses that can wait.
        """
        state, tuning, budget = self._state, self._tuning, self._evaluator.budget
        queue: list[Hypothesis] = []
        deferred: list[Hypothesis] = []
        for hypothesis in state.hypotheses:
            (deferred if self._can_wait(hypothesis.fit) else queue).append(hypothesis)
        while not budget.is_spent and (queue or deferred or state.search.guesses_left):
            if not (queue or state.search.guesses_left):
                queue, deferred = deferred, []
            if not queue:
                if (guess := self._next_guess()) is not None:
                    queue.append(guess)
                    state.hypotheses.append(guess)
                continue
            hypothesis = queue.pop(0)
            if not self._catch_up(hypothesis):
                self.drop(hypothesis)
            elif self._beats_best(hypothesis.fit):
                state.fit, hypothesis.fit = hypothesis.fit, state.fit
                hypothesis.may_merge = True
                state.search.pause = tuning.search_pause_range[0]
        if state.fit.stop_cycle > state.search.start_cycle + tuning.hypothesis_lifetime:
            state.hypotheses = []
        if len(state.hypotheses) > tuning.max_hypotheses:
            state.hypotheses.sort(key=lambda hypothesis: self._extra_cost(hypothesis.fit))
            del state.hypotheses[tuning.max_hypotheses :]

    def _beats_best(self, fit: WindowFit) -> bool:
        best = self._state.fit
        is_current = fit.stop_cycle == best.stop_cycle
        return is_current and fit.cost < best.cost - self._tuning.takeover_margin

    def _can_wait(self, fit: WindowFit) -> bool:
        """Tell whether a hypothesis is poor enough to wait. If none did, no search would end."""
        lag = self._state.fit.stop_cycle - fit.stop_cycle
        is_recent = bool(fit.stages) and lag <= self._tuning.max_hypothesis_lag
        return is_recent and self._extra_cost(fit) > self._tuning.tie_margin

    def _extra_cost(self, fit: WindowFit) -> float:
        """Return how much more a hypothesis costs than the best fit did for the same cycles."""
        later = self._state.observations_from(fit.stop_cycle)
        return fit.cost - (later[0].cost_before if later else self._state.fit.cost)

    def _catch_up(self, hypothesis: Hypothesis) -> bool:
        """Fit a hypothesis to more cycles while the budget lasts. Return whether to keep it."""
        fit, best, tuning = hypothesis.fit, self._state.fit, self._tuning
        budget = self._evaluator.budget
        if hypothesis.may_merge:
            margin = tuning.rejection_margin + tuning.restart_penalty * (fit.first_cycle > 0)
        else:
            margin = tuning.tie_margin
        while not budget.is_spent:
            if not (hypothesis.was_interrupted and fit.stages):
                # Take in one cycle, then two, and then double the length as the budget allows.
                affordable = int(min(budget.cycles / (1 + LINEARIZATION_WORK), len(fit.stages)))
                more = max(affordable, 2 if fit.stages else 1)
                self._fitter.extend(fit, min(best.stop_cycle, fit.stop_cycle + more))
            observations = self._state.observations_from(fit.first_cycle)
            try:
                converged = self._fitter.improve(fit, observations)
            except (ConvergenceError, np.linalg.LinAlgError):
                return False
            hypothesis.was_interrupted = (
                budget.is_spent and not converged and not hypothesis.was_interrupted
            )
            if hypothesis.was_interrupted or self._beats_best(fit):
                break
            is_current = fit.stop_cycle == best.stop_cycle
            if self._extra_cost(fit) > margin:
                return False
            if (hypothesis.may_merge or is_current) and self._is_duplicate(fit):
                return False
            if is_current:
                break
        return True

    def _is_duplicate(self, fit: WindowFit) -> bool:
        """Tell whether another fit that has seen as much data has about the same parameters."""
        for other in (self._state.fit, *(h.fit for h in self._state.hypotheses)):
            difference = self._parameters(other) - self._parameters(fit)
            distance = np.linalg.norm(np.linalg.lstsq(fit.parameter_cov_sqrt, difference)[0])
            is_same = distance < self._tuning.merge_distance
            if other is not fit and other.stop_cycle >= fit.stop_cycle and is_same:
                return True
        return False

    def _next_guess(self) -> Hypothesis | None:
        """Use up the search's next guess. Return None if it does not apply."""
        state, search, oldest = self._state, self._state.search, self._state.oldest_cycle
        number = self._guess_count - search.guesses_left
        search.guesses_left -= 1
        if not search.guesses_left:
            search.resume_cycle = state.fit.stop_cycle + search.pause
            search.pause = min(2 * search.pause, self._tuning.search_pause_range[1])
        parameters = self._parameters(state.fit)
        if number == 0:  # the plant may have changed unobserved, and settled since
            start = max(search.onset_cycle, oldest)
            return Hypothesis(self._steady_start(start, parameters), may_merge=start == oldest)
        if number == 1:  # or it may be starting up, if the window still holds the first cycle
            if oldest:
                return None
            return Hypothesis(self._cold_start(state.window[0]), may_merge=False)
        pair, is_opposite = divmod(number - _STATE_GUESSES, 2)
        distance, walsh_index = self._tuning.parameter_guesses[pair]
        signs = (-1.0) ** np.bitwise_count(np.arange(len(parameters)) & walsh_index)
        shift = (-1) ** is_opposite * distance * signs * self._augmented.estimated.prior_std
        return Hypothesis(self._steady_start(oldest, state.prior_mean + shift))

    def _steady_start(self, cycle: int, guess: np.ndarray) -> WindowFit:
        """Return an empty fit that begins that cycle at the steady state of these parameters.

        It starts with the best fit's cost up to that cycle, plus the prior's cost of the guess,
        plus a penalty if it disregards earlier cycles.
        """
        augmented, estimated, best = self._augmented, self._augmented.estimated, self._state.fit
        observation = self._state.observations_from(cycle)[0]
        mean = np.zeros(augmented.size)
        mean[augmented.parameters] = guess = estimated.clip(guess)
        cov_sqrt = augmented.prior_cov_sqrt()
        cov_sqrt[augmented.parameters] *= self._tuning.guess_std_fraction
        # Least squares, not division, since a prior may have a standard deviation of 0.
        whitened = np.linalg.lstsq(np.diag(estimated.prior_std), guess - self._state.prior_mean)[0]
        penalty = float(whitened @ whitened) + self._tuning.restart_penalty * (cycle > 0)
        return WindowFit(
            first_cycle=cycle,
            arrival=Arrival(mean, cov_sqrt, steady_settings=observation.settings),
            arrival_deviation=np.zeros(cov_sqrt.shape[1]),
            first_point=best.point,
            newest=best.newest,
            parameter_cov_sqrt=best.parameter_cov_sqrt,
            cost_before=observation.cost_before + penalty,
        )

    def _cold_start(self, first: Observation) -> WindowFit:
        """Return an empty fit that begins the first cycle at the model's initial conditions."""
        augmented = self._augmented
        fit = self._steady_start(0, self._state.prior_mean)
        state = augmented.model.initial_state(first.settings)
        mean = fit.arrival.mean + augmented.embed_steady(state, self._state.fit.newest.outputs)
        return dataclasses.replace(fit, arrival=Arrival(mean, fit.arrival.cov_sqrt))
