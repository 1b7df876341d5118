"""One explanation of the recent cycles: a trajectory of the nonlinear model, fitted to them.

These are plain records. `gauss_newton.py` fits them, and checkpoints store them.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.cycle_evaluation import LinearizationPoint


@dataclass(frozen=True)
class Stage:
    """What a fit says about one cycle of the window.

    Attributes:
        process_noise: (noise terms,). The estimated noise, in its usual standard deviations.
        noise_variances: (noise terms,). 1, or more for a jump.
        reading_variances: (measured,). Relative to the measurement noise: 1, or more for an
            outlier.
        point: Where the cycle was last solved and linearized; None before that.
    """

    process_noise: np.ndarray
    noise_variances: np.ndarray
    reading_variances: np.ndarray
    point: LinearizationPoint | None = None

    @property
    def has_jump(self) -> bool:
        return bool(np.any(self.noise_variances > 1))

    @property
    def has_outlier(self) -> bool:
        return bool(np.any(self.reading_variances > 1))


@dataclass(frozen=True)
class NewestCycle:
    """A fit's newest cycle: the augmented states at its start and end, and the model's outputs."""

    start: np.ndarray
    end: np.ndarray
    outputs: np.ndarray


@dataclass
class WindowFit:
    """A fit of the cycles from `first_cycle` up to, but not including, `stop_cycle`.

    Attributes:
        arrival: The prior at the start of the first cycle.
        arrival_deviation: (rank,). The whitened deviation a from the arrival mean:
            z = mean + cov_sqrt @ a.
        first_point: The linearization point of a steady start; otherwise any cycle near the start.
        newest: The estimate for the last cycle.
        parameter_cov_sqrt: A square root of the covariance of the parameters in that cycle.
        stages: One for each cycle.
        cost_before: The cost of the data before the window.
        window_cost: The window's weighted sum of squares, plus `penalty`.
        penalty: The total penalty of its outliers and jumps.
        cost: -2 log marginal likelihood of all data so far, by which hypotheses are compared.
        prediction_variances: See `Regression.prediction_variances`. Empty until the first step.
    """

    first_cycle: int
    arrival: Arrival
    arrival_deviation: np.ndarray
    first_point: LinearizationPoint
    newest: NewestCycle
    parameter_cov_sqrt: np.ndarray
    stages: list[Stage] = field(default_factory=list)
    cost_before: float = 0.0
    window_cost: float = 0.0
    penalty: float = 0.0
    cost: float = 0.0
    prediction_variances: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def stop_cycle(self) -> int:
        return self.first_cycle + len(self.stages)

    @property
    def point(self) -> LinearizationPoint:
        """The newest linearization point."""
        points = (stage.point for stage in reversed(self.stages) if stage.point)
        return next(points, self.first_point)
