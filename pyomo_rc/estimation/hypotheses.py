"""Other explanations of the same cycles.

A purity falls on both sides of its best flow, so several sets of parameters can fit equally well,
and a local search finds only one. A hypothesis starts afresh from a guess, at the steady state of
its own parameters, and takes in the window piece by piece. It is dropped as soon as it fits badly
or arrives where another fit is, and it takes over if it explains the data better.
"""

import dataclasses

import numpy as np

from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.estimator_state import EstimatorState, Hypothesis
from pyomo_rc.estimation.points import LINEARIZATION, Relinearizer
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window import Fitter, WindowFit

_OWN_STARTS = 2
"""The first two guesses of a round keep the parameters, and question the state alone."""


class HypothesisSearch:
    """Works on the `hypotheses`, the `search` and the best `fit` of a state."""

    def __init__(self, relinearizer: Relinearizer, fitter: Fitter, state: EstimatorState) -> None:
        self._relinearizer, self._fitter, self._state = relinearizer, fitter, state
        self._augmented = augmented = relinearizer.augmented
        self._tuning = augmented.assumed.tuning
        self._round = _OWN_STARTS + 2 * len(self._tuning.guesses)
        self.possible = relinearizer.kept is None and bool(augmented.estimated.spread.any())

    def _parameters(self, fit: WindowFit) -> np.ndarray:
        return fit.newest.end[self._augmented.parameters]

    def has_moved(self) -> bool:
        """Whether the best fit's parameters are far from where the last round found them."""
        estimated, best, search = self._augmented.estimated, self._state.fit, self._state.search
        drifts, spreads = self._tuning.far_moved
        drifted = drifts * estimated.drift * np.sqrt(best.stop - search.began)
        moved = np.abs(self._parameters(best) - search.checked)
        return bool(np.any(moved > np.maximum(drifted, spreads * estimated.spread)))

    def begin_round(self, onset: int, at_once: bool = False) -> None:
        """Unless one is under way, or it is too early for the next."""
        best, search = self._state.fit, self._state.search
        if not self.possible or search.left or (best.stop < search.resume_at and not at_once):
            return
        if best.stop > search.resume_at + search.rest:  # the fit has held for long
            search.rest = self._tuning.rest_range[0]
        search.left, search.onset, search.began = self._round, onset, best.stop
        search.checked = self._parameters(best)

    def undecided(self) -> bool:
        """Whether guesses are left, or a hypothesis has not yet seen all the data."""
        state = self._state
        return bool(state.search.left) or any(h.fit.stop < state.fit.stop for h in state.hypotheses)

    def equals(self) -> list[WindowFit]:
        """The hypotheses that the window's data cannot tell from the best fit."""
        best = self._state.fit
        current = (h.fit for h in self._state.hypotheses if h.fit.stop == best.stop)
        return [fit for fit in current if fit.misfit < best.misfit + self._tuning.as_good]

    def close(self) -> list[WindowFit]:
        """Those that cost about as much as the best fit, for all the cycles that they cover."""
        fits = (h.fit for h in self._state.hypotheses if h.fit.stages)
        return [fit for fit in fits if self._deficit(fit) < self._tuning.as_good]

    def drop(self, hypothesis: Hypothesis) -> None:
        self._state.hypotheses = [h for h in self._state.hypotheses if h is not hypothesis]

    def work(self) -> None:
        """Carry on while work is left."""
        state, tuning, budget = self._state, self._tuning, self._relinearizer.budget
        pending, waiting = list[Hypothesis](), list[Hypothesis]()
        for hypothesis in state.hypotheses:
            (waiting if self._may_wait(hypothesis.fit) else pending).append(hypothesis)
        while budget and (pending or waiting or state.search.left):
            if not (pending or state.search.left):
                pending, waiting = waiting, []
            if not pending:
                pending = self._next_guess()
                state.hypotheses += pending
                continue
            hypothesis = pending.pop(0)
            if not self._catch_up(hypothesis):
                self.drop(hypothesis)
            elif self._has_won(hypothesis.fit):
                state.fit, hypothesis.fit, hypothesis.may_merge = hypothesis.fit, state.fit, True
                state.search.rest = tuning.rest_range[0]
        if state.fit.stop > state.search.began + tuning.hypothesis_life:
            state.hypotheses = []
        if len(state.hypotheses) > tuning.most_hypotheses:
            state.hypotheses.sort(key=lambda hypothesis: self._deficit(hypothesis.fit))
            del state.hypotheses[tuning.most_hypotheses :]

    def _has_won(self, fit: WindowFit) -> bool:
        best = self._state.fit
        return fit.stop == best.stop and fit.cost < best.cost - self._tuning.clearly_better

    def _may_wait(self, fit: WindowFit) -> bool:
        """New guesses go before a hypothesis that is well behind, or a round would never end."""
        recent = bool(fit.stages) and fit.stop >= self._state.fit.stop - self._tuning.longest_lag
        return recent and self._deficit(fit) > self._tuning.as_good

    def _deficit(self, fit: WindowFit) -> float:
        """How much more it costs than the best fit did for the same cycles."""
        later = self._state.since(fit.stop)
        return fit.cost - (later[0].cost_before if later else self._state.fit.cost)

    def _catch_up(self, hypothesis: Hypothesis) -> bool:
        """Whether it stays in the race."""
        fit, best, budget = hypothesis.fit, self._state.fit, self._relinearizer.budget
        ruled_out = self._tuning.ruled_out + self._tuning.restart_price * (fit.first > 0)
        while budget:
            if not (hypothesis.hurried and fit.stages):
                affordable = int(min(budget.cycles / (1 + LINEARIZATION), len(fit.stages)))
                more = max(affordable, 2 if fit.stages else 1)
                self._fitter.extend(fit, min(best.stop, fit.stop + more))
            try:
                converged = self._fitter.improve(fit, self._state.since(fit.first))
            except (ConvergenceError, np.linalg.LinAlgError):
                return False
            hypothesis.hurried = not (converged or budget or hypothesis.hurried)
            if hypothesis.hurried or self._has_won(fit):
                break
            if self._deficit(fit) > (ruled_out if hypothesis.may_merge else self._tuning.as_good):
                return False
            if (hypothesis.may_merge or fit.stop == best.stop) and self._is_known(fit):
                return False
            if fit.stop == best.stop:
                break
        return True

    def _is_known(self, fit: WindowFit) -> bool:
        for other in (self._state.fit, *(h.fit for h in self._state.hypotheses)):
            apart = self._parameters(other) - self._parameters(fit)
            distance = np.linalg.norm(np.linalg.lstsq(fit.parameter_root, apart)[0])
            if other is not fit and other.stop >= fit.stop and distance < self._tuning.same_fit:
                return True
        return False

    def _next_guess(self) -> list[Hypothesis]:
        state, search, oldest = self._state, self._state.search, self._state.oldest
        number, search.left = self._round - search.left, search.left - 1
        if not search.left:
            search.resume_at = state.fit.stop + search.rest
            search.rest = min(2 * search.rest, self._tuning.rest_range[1])
        guess = self._parameters(state.fit)
        if number == 0:  # the plant may have changed while nobody looked, and settled since
            start = max(search.onset, oldest)
            return [Hypothesis(self._restart(start, guess), may_merge=start == oldest)]
        if number == 1:  # or it may be starting up
            return [] if oldest else [Hypothesis(self._start_up(state.window[0]), False)]
        pair, opposite = divmod(number - _OWN_STARTS, 2)
        distance, pattern = self._tuning.guesses[pair]
        signs = (-1.0) ** np.bitwise_count(np.arange(len(guess)) & pattern)
        shift = (-1) ** opposite * distance * signs * self._augmented.estimated.spread
        return [Hypothesis(self._restart(oldest, state.prior + shift))]

    def _restart(self, cycle: int, guess: np.ndarray) -> WindowFit:
        """A fit that has the plant at its steady state for these parameters in that cycle."""
        augmented, estimated, best = self._augmented, self._augmented.estimated, self._state.fit
        observation = self._state.since(cycle)[0]
        mean, root = np.zeros(augmented.size), augmented.prior_root()
        mean[augmented.parameters] = guess = np.clip(guess, estimated.lower, estimated.upper)
        root[augmented.parameters] *= self._tuning.guess_spread
        away = np.linalg.lstsq(np.diag(estimated.spread), guess - self._state.prior)[0]
        price = float(away @ away) + self._tuning.restart_price * (cycle > 0)
        return WindowFit(
            first=cycle,
            arrival=Arrival(mean, root, observation.vector),
            offset=np.zeros(root.shape[1]),
            first_point=best.point,
            newest=best.newest,
            parameter_root=best.parameter_root,
            earlier=observation.cost_before + price,
        )

    def _start_up(self, observation: Observation) -> WindowFit:
        fit = self._restart(0, self._state.prior)
        state = self._augmented.model.first_state(observation.vector)
        mean = fit.arrival.mean + self._augmented.standing(state, self._state.fit.newest.outputs)
        return dataclasses.replace(fit, arrival=Arrival(mean, fit.arrival.root))
