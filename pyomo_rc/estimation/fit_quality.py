"""Statistical tests of the best fit.

The estimator uses them to start a search for other hypotheses, and the controller to suppress its
moves.
"""

import numpy as np

from pyomo_rc.estimation.estimator_state import EstimatorState
from pyomo_rc.estimation.uncertainty import NoiseModel


class FitQuality:
    """Tests whichever fit is the best one in `state` when a method is called."""

    def __init__(self, noise_model: NoiseModel, state: EstimatorState) -> None:
        self._state = state
        self._is_robust = noise_model.is_robust
        self._tuning = noise_model.tuning

    def _chi_squared(self) -> tuple[float, int]:
        """Return the weighted sum of squares, and its degrees of freedom: one per reading."""
        fit = self._state.fit
        observations = self._state.observations_from(fit.first_cycle)
        readings = sum(np.sum(~np.isnan(observation.readings)) for observation in observations)
        return fit.window_cost - fit.penalty, int(readings)

    def recent_jumps(self, cycles: int) -> list[int]:
        """Return the numbers of those of the last `cycles` cycles in which the fit has a jump."""
        fit, since = self._state.fit, self._state.cycles_begun - cycles
        stages = enumerate(fit.stages, fit.first_cycle)
        return [cycle for cycle, stage in stages if cycle >= since and stage.has_jump]

    def recent_outliers(self, cycles: int) -> list[int]:
        """Return the numbers of those of the fit's last `cycles` cycles that have an outlier."""
        fit = self._state.fit
        stages = list(enumerate(fit.stages, fit.first_cycle))[-cycles:]
        return [cycle for cycle, stage in stages if stage.has_outlier]

    def is_poor(self) -> bool:
        """Tell whether the fit fails its chi-squared test, or has needed repeated jumps.

        With n readings, the sum of squares should have the mean n and the variance 2 n.
        """
        chi_squared, n = self._chi_squared()
        fails = chi_squared > n + self._tuning.significance_sigmas * np.sqrt(2 * n)
        return fails or len(self.recent_jumps(2 * self._tuning.recent_cycles)) > 1

    def has_diverged(self) -> bool:
        """Tell whether the fit is so far from converged that the model's gains mean little."""
        chi_squared, n = self._chi_squared()
        return self._is_robust and chi_squared > self._tuning.diverged_mean_square * max(n, 1)

    def has_biased_innovations(self) -> bool:
        """Tell whether the mean of some output's recent innovations differs from 0."""
        count = self._tuning.recent_cycles
        sums = self._state.innovation_history[:count].sum(axis=0)
        return bool(np.abs(sums).max() / np.sqrt(count) > self._tuning.significance_sigmas)
