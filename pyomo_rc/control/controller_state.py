"""All that a controller carries from one step to the next. A checkpoint stores just this.

Settings are whole vectors of inputs and parameters. Unless stated, other arrays run over all
entries of the outputs.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.lab_queue import SampleQueue
from pyomo_rc.control.limits import LimitHistory
from pyomo_rc.control.oscillation import Oscillation
from pyomo_rc.control.sensors import SensorHistory
from pyomo_rc.control.supervisor import Progress
from pyomo_rc.estimation.estimator_state import EstimatorState
from pyomo_rc.modeling.schedules import Schedule


@dataclass
class LoopState:
    """
    Attributes:
        settings: Of the cycle that is running.
        last: Those of the last finished cycle.
        before: Those of the one before it.
        expected: The outputs predicted for this cycle.
        taken: 1 where this cycle has given a reading already.
        innovations: Those of these readings, in standard deviations.
        impossible: 1 where this cycle has given an impossible reading.
        has_wild_input: Whether it was said to have had an impossible input.
        cycle: The plant's number for this cycle, once it has been told.
    """

    settings: np.ndarray
    last: np.ndarray
    before: np.ndarray
    expected: np.ndarray
    taken: np.ndarray
    innovations: np.ndarray
    impossible: np.ndarray
    has_wild_input: bool = False
    status: str = "ok"
    cycle: int | None = None


@dataclass
class Caution:
    """What the assessment remembers.

    Attributes:
        model_error: The recent errors of predicted changes, as a share of those changes.
        evidence: The sum of their squares in noise deviations, with forgetting.
        variance: The largest variance of a prediction in the last cycle, over that of its noise.
    """

    model_error: float = 0.0
    evidence: float = 0.0
    variance: float = 0.0


@dataclass
class PlanState:
    """The last plan. Its arrays are empty before the first one.

    Attributes:
        moves: Scaled, from this cycle on.
        radius: Of the trust region.
        last: The settings that the moves start from.
        outputs: (horizon, outputs), as predicted.
        active: The soft constraints that it meets or breaks, as (constraint, cycle) in each row.
        suppression: The parts of its factor of move suppression.
        shortened: Whether the nonlinear model refused the plan of the first QP.
    """

    moves: np.ndarray = field(default_factory=lambda: np.empty(0))
    radius: float = np.inf
    last: np.ndarray = field(default_factory=lambda: np.empty(0))
    outputs: np.ndarray = field(default_factory=lambda: np.empty(0))
    active: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    suppression: np.ndarray = field(default_factory=lambda: np.empty(0))
    shortened: bool = False

    def outdated(self, skipped: int = 0) -> "PlanState":
        """Without what users see, and without the first `skipped` moves. The next plan needs it."""
        return PlanState(self.moves[skipped:], self.radius)


@dataclass
class TargetState:
    """Of a controller with set points.

    Attributes:
        setpoints: (2, outputs), the lower and upper end of each; NaN where there is none.
        reference: The inputs that spare freedom is pulled to.
        aims: The point to which each output with a range is being brought, or else NaN.
    """

    setpoints: np.ndarray
    reference: np.ndarray
    progress: Progress = field(default_factory=Progress)
    aims: np.ndarray | float = np.nan


@dataclass
class ControllerState:
    loop: LoopState
    sensors: SensorHistory
    estimator: EstimatorState
    oscillation: Oscillation
    limits: LimitHistory
    target: TargetState | None
    samples: SampleQueue = field(default_factory=SampleQueue)
    caution: Caution = field(default_factory=Caution)
    plan: PlanState = field(default_factory=PlanState)
    alarms: list[str] = field(default_factory=list)
    forecast: Schedule = field(default_factory=Schedule)
    """Its rows for the cycles after the running one. The others are in the settings."""

    @property
    def cycle(self) -> int:
        """The number of the running cycle: the plant's if it has been told, else counted from 0."""
        told, estimator = self.loop.cycle, self.estimator
        return estimator.cycles - estimator.is_open if told is None else told

    def follow_forecast(self, vector: np.ndarray, cycle: int) -> np.ndarray:
        """These settings with the forecast's rows up to this cycle, which are then used up."""
        (vector,) = self.forecast.vectors(vector, np.array([cycle]))
        self.forecast = self.forecast.after(cycle)
        return vector


@dataclass
class OptimizerState:
    """Of an `OnlineOptimizer`. A row holds the free inputs, then the watched outputs.

    Attributes:
        recent: The last cycles.
        points: The settled states that the model is corrected by.
        rounds: All settled states, each after its cycle and its objective.
        waited: Cycles since the last one.
        probes: Test steps taken.
        calm: Rounds in a row that changed nothing.
    """

    recent: np.ndarray
    points: np.ndarray
    rounds: np.ndarray
    cycle: int = 0
    waited: int = 0
    probes: int = 0
    calm: int = 0

    @classmethod
    def at_start(cls, width: int) -> "OptimizerState":
        return cls(np.empty((0, width)), np.empty((0, width)), np.empty((0, width + 2)))
