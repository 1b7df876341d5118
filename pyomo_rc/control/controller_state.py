"""All that a controller carries from one step to the next. A checkpoint stores just this.

Every field here, and in the records that it holds, is listed in `stored_names.py`. Settings are
whole vectors of inputs and parameters.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.lab_queue import SampleQueue
from pyomo_rc.control.limits import LimitHistory
from pyomo_rc.control.oscillation import OscillationMonitor
from pyomo_rc.control.sensors import SensorHistory
from pyomo_rc.control.supervisor import SupervisorState
from pyomo_rc.estimation.estimator_state import EstimatorState
from pyomo_rc.modeling.schedules import Schedule


@dataclass
class LoopState:
    """The recent settings, and what the running cycle has brought so far.

    Attributes:
        settings: Those of the cycle that is running.
        last: The settings of the last finished cycle.
        second_last: The settings of the one before it.
        predicted_outputs: (outputs,). The prediction for the running cycle.
        received: (outputs,). 1 where this cycle has given a reading already, else 0.
        innovations: (outputs,). The normalized innovations of those readings, else NaN.
        rejected: (outputs,). 1 where screening has rejected a reading in this cycle, else 0.
        has_rejected_input: Whether it has rejected an applied or metered input in this cycle.
        status: See `Controller.status`.
        cycle: The plant's number for this cycle, once a step has been given one.
    """

    settings: np.ndarray
    last: np.ndarray
    second_last: np.ndarray
    predicted_outputs: np.ndarray
    received: np.ndarray
    innovations: np.ndarray
    rejected: np.ndarray
    has_rejected_input: bool = False
    status: str = "ok"
    cycle: int | None = None

    @classmethod
    def at_start(cls, settings: np.ndarray, outputs: np.ndarray) -> "LoopState":
        """Return the state of a loop that has had these settings and outputs all along."""
        return cls(
            settings=settings,
            last=settings,
            second_last=settings,
            predicted_outputs=outputs,
            received=np.zeros_like(outputs),
            innovations=np.full_like(outputs, np.nan),
            rejected=np.zeros_like(outputs),
        )


@dataclass
class AssessmentState:
    """The running estimates from which `assessment.py` computes the move suppression.

    Attributes:
        model_error: The recent errors of predicted changes, as a fraction of those changes.
        information: The weight of that estimate: the sum of the squared predicted changes, in
            standard deviations of the noise, with forgetting.
        prediction_variance: The largest variance of a fitted reading in the last cycle, relative
            to that of its noise.
    """

    model_error: float = 0.0
    information: float = 0.0
    prediction_variance: float = 0.0


@dataclass
class PlanState:
    """The last plan. Its arrays are empty before the first one.

    Attributes:
        moves: Scaled as in `Prediction`, from the running cycle on.
        trust_radius: The radius that the next step's trust region starts with.
        base_settings: The settings that the moves start from.
        outputs: (horizon, outputs), as predicted.
        active: A row (constraint, cycle) for each soft constraint that is active or violated.
        suppression: The factors of its move suppression, in the order of `MoveSuppression`.
        was_replanned: Whether the first QP's plan failed its check on the nonlinear model.
    """

    moves: np.ndarray = field(default_factory=lambda: np.empty(0))
    trust_radius: float = np.inf
    base_settings: np.ndarray = field(default_factory=lambda: np.empty(0))
    outputs: np.ndarray = field(default_factory=lambda: np.empty(0))
    active: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    suppression: np.ndarray = field(default_factory=lambda: np.empty(0))
    was_replanned: bool = False

    def invalidated(self, moves_made: int = 0) -> "PlanState":
        """Return just what the next plan starts from: the radius, and the moves not yet made."""
        return PlanState(self.moves[moves_made:], self.trust_radius)


@dataclass
class TargetState:
    """The target of a controller with set points.

    Attributes:
        setpoints: (2, outputs). The lower and upper end of each: equal for a point, and NaN where
            there is no set point.
        reference: The inputs that spare degrees of freedom are pulled to.
        supervisor: The handling of set points that the plans do not reach.
        entry_points: (outputs,). See `tracking.entry_points`.
    """

    setpoints: np.ndarray
    reference: np.ndarray
    supervisor: SupervisorState = field(default_factory=SupervisorState)
    entry_points: np.ndarray | float = np.nan


@dataclass
class ControllerState:
    """The states of all stages of a step.

    Attributes:
        target: None for an economic controller.
        alarms: The names of the active ones.
        forecast: Its rows for the cycles after the running one. The others are in the settings.
    """

    loop: LoopState
    sensors: SensorHistory
    estimator: EstimatorState
    oscillation: OscillationMonitor
    limits: LimitHistory
    target: TargetState | None
    samples: SampleQueue = field(default_factory=SampleQueue)
    assessment: AssessmentState = field(default_factory=AssessmentState)
    plan: PlanState = field(default_factory=PlanState)
    alarms: list[str] = field(default_factory=list)
    forecast: Schedule = field(default_factory=Schedule)

    @property
    def cycle(self) -> int:
        """The number of the running cycle: the plant's if that is known, else counted from 0."""
        if self.loop.cycle is not None:
            return self.loop.cycle
        return self.estimator.cycles_begun - self.estimator.mid_cycle

    def apply_forecast(self, settings: np.ndarray, cycle: int) -> np.ndarray:
        """Return the settings with the forecast's rows up to this cycle, and drop those rows."""
        (settings,) = self.forecast.vectors(settings, np.array([cycle]))
        self.forecast = self.forecast.after(cycle)
        return settings


@dataclass
class OptimizerState:
    """The state of an `OnlineOptimizer`. A row holds the free inputs, then the watched outputs.

    Attributes:
        recent: A row for each of the last cycles.
        steady_points: A row for each settled state by which the model is corrected.
        rounds: A row for every settled state so far, preceded by its cycle and its objective.
        cycle: The cycles so far.
        cycles_in_round: The cycles since the last settled state.
        test_steps: How many have been taken since the plant last changed.
        idle_rounds: Rounds in a row that have neither moved the optimum nor taken a test step.
    """

    recent: np.ndarray
    steady_points: np.ndarray
    rounds: np.ndarray
    cycle: int = 0
    cycles_in_round: int = 0
    test_steps: int = 0
    idle_rounds: int = 0

    @classmethod
    def at_start(cls, width: int) -> "OptimizerState":
        """Return the state before any cycle, for rows of this width."""
        return cls(np.empty((0, width)), np.empty((0, width)), np.empty((0, width + 2)))
