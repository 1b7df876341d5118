"""The third stage of a step: how far the estimate can be trusted, and so how boldly to move."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.alarms import Alarm
from pyomo_rc.control.cost import Cost
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState
from pyomo_rc.estimation.estimator import Estimator


@dataclass(frozen=True)
class FitQuality:
    caution: float
    waits: bool
    unsettled: bool
    diverged: bool
    trusted: bool


def assess(spec: ControlSpec, state: ControllerState, estimator: Estimator) -> FitQuality:
    tuning, assumed, hypotheses = spec.tuning.assess, spec.assumed, estimator.hypotheses
    innovations = state.estimator.innovations[0, assumed.controlled]
    doubt = float(np.sum(innovations**2)) / max(len(innovations), 1) / tuning.ordinary_innovation**2
    caution = max(min(doubt, tuning.most_caution), state.oscillation.detuning)
    strained, diverged = estimator.is_strained(), estimator.has_diverged()
    doubted = hypotheses.undecided() and strained
    untried = hypotheses.undecided() and bool(estimator.jumps(assumed.tuning.recent_cycles))
    return FitQuality(
        caution if assumed.gate < np.inf else 1.0,
        doubted or diverged,
        hypotheses.possible and (untried or strained),
        diverged,
        Alarm.MODEL_MISMATCH not in state.alarms and not doubted,
    )


def suppressed(
    spec: ControlSpec,
    quality: FitQuality,
    estimator: Estimator,
    cost: Cost,
    prediction: Prediction,
    last: np.ndarray,
) -> Cost:
    (hessian, gradient), tuning = cost.quadratic(prediction), spec.tuning.assess
    responses = (
        spec.predictor.frozen(fit.point.local, estimator.plant_state, last).response
        for fit in estimator.hypotheses.close() * tuning.disputes
    )
    waits = quality.waits or any(
        gradient @ cost.quadratic(Prediction(prediction.free, own))[1] < 0 for own in responses
    )
    hold = tuning.hold * float(np.diag(hessian).max()) if waits and spec.stable else 0.0
    weights = np.tile(spec.move_weights * quality.caution, spec.planner.moves)
    return cost.plus(np.diag(np.sqrt(weights + hold)))
