"""Find the parameters of a badly wrong model from the first cycles, before the filter relies on it.

A Kalman filter linearizes about its estimate. Far from the truth it can settle on a wrong one, and
the controller then acts on gains of the wrong sign. So while the first cycles surprise the filter,
they are fitted as a whole by the nonlinear model, from several guesses, and filtered again.
"""

import logging

import numpy as np
from scipy.optimize import least_squares

from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.kalman import Filter
from pyomo_rc.estimation.trajectory import Trajectory

_log = logging.getLogger(__name__)

_REVIEWS = (1, 2, 3, 4, 6, 8, 12)
"""The lengths of record at which a fit may be made."""
_SURPRISING, _PLAUSIBLE, _EXPLAINED = 3.0, 2.0, 0.3
"""Misses, in standard deviations, that call for a fit, that one may leave, and that need none."""
_UNSOLVABLE = 1e6


class Opening:
    """The record of the first cycles: a row of settings and of measurements for each."""

    def __init__(self, kalman: Filter, start_is_known: bool) -> None:
        self._filter, self._tracked = kalman, kalman.assumed.tracked
        self._prior, state = kalman.coordinates.copy(), kalman.state.copy()
        self._starts = [(state, not start_is_known)]
        if not start_is_known:  # the plant may be starting up instead
            self._starts.append((kalman.model.steppers[0].default_state(), False))
        self._split = len(kalman.base)
        self.record = np.empty((0, self._split + len(kalman.outputs)))
        self.open = bool(kalman.relinearize and self._tracked.spread.any())
        self.surprise = 0.0
        """The worst so far."""
        self.fitted = self._prior
        """The parameters of the last fit."""

    def review(self, vector: np.ndarray, measured: np.ndarray) -> None:
        """Call when a cycle's measurements are in the filter, before it advances."""
        if not self.open:
            return
        self.record = np.vstack([self.record, np.append(vector, measured)])
        self.surprise = max(self.surprise, self._filter.gate.surprise)
        if len(self.record) in _REVIEWS and self.surprise > _SURPRISING:
            self._refit()
        self.open = len(self.record) < _REVIEWS[-1]

    def _refit(self) -> None:
        kalman, tracked = self._filter, self._tracked
        vectors, measured = np.hsplit(self.record, [self._split])
        fits = []
        for state, steady in self._starts:
            path = Trajectory(
                kalman.model, vectors, tracked.entries, state, steady, kalman.assumed.delays
            )
            fit = _Fit(path, measured, kalman, self._prior)
            if fit.surprise(self.fitted) < _EXPLAINED:
                return
            fits.append(
                (*fit.search(kalman.coordinates, thorough=steady or len(self._starts) == 1), fit)
            )
        _, coordinates, fit = min(fits, key=lambda item: item[0])
        if fit.surprise(coordinates) > _PLAUSIBLE:
            return
        _log.info("The first %d cycles were fitted anew.", len(vectors))
        self.fitted = coordinates
        kalman.restart(fit.path.cycles(tracked.decode(coordinates))[0], fit.path.steady)
        for k, (vector, row) in enumerate(zip(vectors, measured, strict=True)):
            if k:
                kalman.advance(vectors[k - 1])
            kalman.update(vector, row)


class _Fit:
    """The likeliest parameters for one assumption about the start."""

    def __init__(
        self, path: Trajectory, measured: np.ndarray, kalman: Filter, prior: np.ndarray
    ) -> None:
        self.path, self._measured, self._prior = path, measured, prior
        self._tracked, self._noise = kalman.assumed.tracked, kalman.assumed.noise
        self._spread = np.maximum(self._tracked.spread, 1e-6)
        self._used = np.isfinite(measured)

    def _misses(self, coordinates: np.ndarray) -> np.ndarray:
        try:
            outputs = self.path.outputs(self._tracked.decode(coordinates))
        except ConvergenceError:
            return np.full(self._used.sum(), _UNSOLVABLE)
        return np.nan_to_num((outputs - self._measured) / self._noise)[self._used]

    def surprise(self, coordinates: np.ndarray) -> float:
        return float(np.sqrt(np.mean(self._misses(coordinates) ** 2)))

    def _residuals(self, coordinates: np.ndarray) -> np.ndarray:
        return np.append(self._misses(coordinates), (coordinates - self._prior) / self._spread)

    def _jacobian(self, coordinates: np.ndarray) -> np.ndarray:
        slopes = self.path.sensitivities(self._tracked.decode(coordinates)) * self._tracked.slope(
            coordinates
        )
        rows = np.nan_to_num(slopes / self._noise[:, None])[self._used]
        return np.vstack([rows, np.diag(1 / self._spread)])

    def _cost(self, coordinates: np.ndarray) -> float:
        return float(np.sum(self._residuals(coordinates) ** 2))

    def _descend(self, guess: np.ndarray) -> tuple[float, np.ndarray]:
        bounds = (
            (self._tracked.lower - guess - 1e-12) / self._spread,
            (self._tracked.upper - guess + 1e-12) / self._spread,
        )
        try:
            found = least_squares(
                lambda x: self._residuals(guess + x * self._spread),
                np.zeros(len(guess)),
                lambda x: self._jacobian(guess + x * self._spread) * self._spread,
                bounds,
                ftol=0.03,
                xtol=1e-3,
                max_nfev=10,
            )
        except ConvergenceError:
            return np.inf, guess
        return 2 * found.cost, guess + found.x * self._spread

    def search(self, estimate: np.ndarray, thorough: bool) -> tuple[float, np.ndarray]:
        """The least cost found, and where. An output at a plateau gives no slope to follow, so
        guesses some way off the prior are tried too."""
        if not thorough:
            return self._cost(self._prior), self._prior
        best = self._descend(estimate)
        if best[0] > 4 + 2 * self._used.sum():
            steps = np.vstack([np.diag(self._spread), self._spread])
            guesses = np.clip(
                self._prior + np.vstack([steps, -steps]), self._tracked.lower, self._tracked.upper
            )
            best = min(best, self._descend(min(guesses, key=self._cost)), key=lambda item: item[0])
        return best
