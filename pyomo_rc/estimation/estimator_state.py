"""All that the estimator carries from one update to the next. Cycles are numbered from 0.

It is part of the controller's state, and so of its checkpoint.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.estimation.cycle_evaluation import LinearizationPoint
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window_fit import WindowFit


@dataclass
class Hypothesis:
    """A fit that competes with the best one.

    Attributes:
        may_merge: Whether it may be dropped early for having the parameters of another fit. False
            if it was started to differ in its state alone.
        was_interrupted: Whether the budget ran out before it had converged. It then gets one more
            turn before it is judged.
    """

    fit: WindowFit
    may_merge: bool = True
    was_interrupted: bool = False


@dataclass
class SearchState:
    """The progress of the search for hypotheses, which tries a fixed list of guesses.

    Attributes:
        start_parameters: The best fit's parameters when the last search began.
        pause: The cycles to wait after this search.
        guesses_left: How many this search has yet to try.
        onset_cycle: The cycle from which the best fit is in question.
        resume_cycle: The first cycle at which another search may begin.
        start_cycle: The cycle at which the last one began.
    """

    start_parameters: np.ndarray
    pause: int
    guesses_left: int = 0
    onset_cycle: int = 0
    resume_cycle: int = 0
    start_cycle: int = 0


@dataclass
class EstimatorState:
    """The window's data, and its fits.

    Attributes:
        fit: The best fit.
        prior_mean: (estimated,). The parameters' coordinates before any data.
        innovation_history: See `innovations.py`.
        search: The progress of the search for hypotheses.
        frozen_linearization: The one for all cycles, if the model is not relinearized.
        hypotheses: The competing fits.
        window: The data of the recent cycles.
        cycles_begun: How many cycles have entered the window so far.
        mid_cycle: Whether the window's last cycle is still running.
        gate_streak_before: The `Observation.gate_streak` of each output's last reading before the
            window.
        meter_offsets: The metered settings minus their set points, in each of the last cycles.
    """

    fit: WindowFit
    prior_mean: np.ndarray
    innovation_history: np.ndarray
    search: SearchState
    frozen_linearization: LinearizationPoint | None
    hypotheses: list[Hypothesis] = field(default_factory=list)
    window: list[Observation] = field(default_factory=list)
    cycles_begun: int = 0
    mid_cycle: bool = False
    gate_streak_before: np.ndarray | float = 0.0
    meter_offsets: list[np.ndarray] = field(default_factory=list)

    @property
    def meter_offset(self) -> np.ndarray | float:
        """The lasting offset of each meter: the median of the recent ones."""
        return np.median(self.meter_offsets, axis=0) if self.meter_offsets else 0.0

    @property
    def oldest_cycle(self) -> int:
        """The number of the window's first cycle."""
        return self.cycles_begun - len(self.window)

    def observations_from(self, cycle: int) -> list[Observation]:
        """Return the window's data from this cycle on."""
        return self.window[cycle - self.oldest_cycle :]
