"""The constant part of an estimator, and the state that it starts in."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.augmented import AugmentedModel
from pyomo_rc.estimation.cycle_evaluation import LinearizationPoint
from pyomo_rc.estimation.estimator_state import EstimatorState, SearchState
from pyomo_rc.estimation.innovations import HISTORY_LENGTH
from pyomo_rc.estimation.window_fit import NewestCycle, WindowFit


def default_window(augmented: AugmentedModel, spectral_radius: float) -> int:
    """Return the longest window, in cycles, that is affordable and well conditioned.

    `spectral_radius` is the largest modulus of a Floquet multiplier.
    """
    tuning = augmented.tuning
    rows_per_cycle = len(augmented.noise_model.measured) + augmented.noise_sqrt.shape[1]
    cycles = tuning.max_rows / max(rows_per_cycle, 1)
    if spectral_radius > 1:
        cycles = min(cycles, math.log(tuning.max_error_growth) / math.log(spectral_radius))
    return int(np.clip(cycles, *tuning.window_range))


@dataclass(frozen=True)
class EstimatorSpec:
    """All about an estimator that never changes.

    Attributes:
        augmented: The model that it fits.
        initial_linearization: At the controller's starting point.
        window_length: In cycles.
        relinearize: False uses one linearization for all cycles.
    """

    augmented: AugmentedModel
    initial_linearization: Linearization
    window_length: int
    relinearize: bool

    def empty_fit(
        self, cycle: int, mean: np.ndarray, cov_sqrt: np.ndarray, linearization: Linearization
    ) -> WindowFit:
        """Return a fit without data, which begins that cycle with this prior."""
        return WindowFit(
            first_cycle=cycle,
            arrival=Arrival(mean, cov_sqrt),
            arrival_deviation=np.zeros(cov_sqrt.shape[1]),
            first_point=LinearizationPoint(linearization.cycle, linearization),
            newest=NewestCycle(mean, mean, linearization.cycle.outputs),
            parameter_cov_sqrt=cov_sqrt[self.augmented.parameters],
        )

    def initial_state(self, start: np.ndarray | None) -> EstimatorState:
        """Return the estimator's state before any data.

        `start` is the plant's state. Without it, the plant is taken to be at the cyclic steady
        state of its true parameters, which are yet to be estimated.
        """
        augmented, cycle = self.augmented, self.initial_linearization.cycle
        z = augmented.embed_steady(cycle.state if start is None else start, cycle.outputs)
        z[augmented.parameters] = prior_mean = augmented.coordinates(cycle.settings)
        fit = self.empty_fit(0, z, augmented.prior_cov_sqrt(), self.initial_linearization)
        if start is None:
            mean = z - augmented.embed_steady(cycle.state, cycle.outputs)
            fit.arrival = Arrival(mean, fit.arrival.cov_sqrt, steady_settings=cycle.settings)
        return EstimatorState(
            fit=fit,
            prior_mean=prior_mean,
            innovation_history=np.zeros((HISTORY_LENGTH, len(cycle.outputs))),
            search=SearchState(prior_mean, pause=augmented.tuning.search_pause_range[0]),
            frozen_linearization=None if self.relinearize else fit.first_point,
        )
