"""All that the estimator carries from one step to the next. Cycles are numbered from 0."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.estimation.points import LinearizationPoint
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window import WindowFit


@dataclass
class Hypothesis:
    """A fit that may take over.

    Attributes:
        may_merge: False if it differs from the best fit in its state, not its parameters.
        hurried: Whether the work ran out before it had converged. It then gets one more turn.
    """

    fit: WindowFit
    may_merge: bool = True
    hurried: bool = False


@dataclass
class Search:
    """Where the search for hypotheses stands.

    Attributes:
        checked: The best fit's parameters when the last round began.
        rest: The cycles to wait after this round.
        left: Guesses still to try in this round.
        onset: The cycle at which the doubt arose.
        resume_at: The first cycle at which another round may begin.
        began: The cycle at which the last one did.
    """

    checked: np.ndarray
    rest: int
    left: int = 0
    onset: int = 0
    resume_at: int = 0
    began: int = 0


@dataclass
class EstimatorState:
    """
    Attributes:
        fit: The best one.
        prior: The parameters' coordinates before any data.
        innovations: The recent ones; see `innovations.py`.
        frozen: The one linearization that serves all cycles, if the model is not relinearized.
        window: The recent cycles. While `is_open`, the last is still running.
        cycles: How many have begun.
        suspect_before: That of each output's last reading before the window; see `Observation`.
        meter_offsets: For the last cycles, the metered settings less their set points.
    """

    fit: WindowFit
    prior: np.ndarray
    innovations: np.ndarray
    search: Search
    frozen: LinearizationPoint | None
    hypotheses: list[Hypothesis] = field(default_factory=list)
    window: list[Observation] = field(default_factory=list)
    cycles: int = 0
    is_open: bool = False
    suspect_before: np.ndarray | float = 0.0
    meter_offsets: list[np.ndarray] = field(default_factory=list)

    @property
    def meter_offset(self) -> np.ndarray | float:
        """The part that lasts."""
        return np.median(self.meter_offsets, axis=0) if self.meter_offsets else 0.0

    @property
    def oldest(self) -> int:
        """The number of the window's first cycle."""
        return self.cycles - len(self.window)

    def since(self, cycle: int) -> list[Observation]:
        return self.window[cycle - self.oldest :]
