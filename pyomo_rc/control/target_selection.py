"""The fourth stage of a step: choose what the plan aims for.

That is the set points, the destination of an excursion, or an economic objective. After the plan,
`supervise` decides whether the next steps should take an excursion.
"""

import numpy as np

from pyomo_rc.control.alarms import Alarm
from pyomo_rc.control.assessment import is_fit_doubtful
from pyomo_rc.control.controller_state import ControllerState, TargetState
from pyomo_rc.control.cost import Cost, WeightedSetpoints
from pyomo_rc.control.limits import SoftConstraints
from pyomo_rc.control.objective import EconomicObjective
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.steady_search import SteadyInputSearch
from pyomo_rc.control.supervisor import PlanOutcome, Supervisor
from pyomo_rc.control.tracking import TrackingObjective, entry_points
from pyomo_rc.control.trust_region import CheckedPlan
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.window_fit import WindowFit

_ARRIVAL_TOLERANCE = 1e-3
"""An excursion has arrived within this fraction of the inputs' typical sizes."""


def cost_and_constraints(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    prediction: Prediction,
    base_settings: np.ndarray,
) -> tuple[Cost, SoftConstraints]:
    """Return what the plan should minimize, apart from its moves, and its soft constraints."""
    objective, target = spec.objective, state.target
    if isinstance(objective, EconomicObjective):
        constraints = _economic_constraints(
            spec, state, estimator, objective, prediction, base_settings
        )
        return objective.cost(prediction, base_settings), constraints
    assert target is not None
    constraints = SoftConstraints(spec.limits, state.limits, spec.output_scales)
    if target.supervisor.on_excursion:
        return objective.excursion_cost(target.supervisor.destination, base_settings), constraints
    target.entry_points = entry_points(
        target.setpoints, target.entry_points, prediction.free, spec.noise_model.noise
    )
    setpoints = np.where(np.isnan(target.entry_points), target.setpoints, target.entry_points)
    return objective.cost(setpoints, target.reference, prediction, base_settings), constraints


def _economic_constraints(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    objective: EconomicObjective,
    prediction: Prediction,
    base_settings: np.ndarray,
) -> SoftConstraints:
    """Return the soft constraints, backed off by the uncertainty of the estimate."""
    history, tuning = state.limits, spec.tuning.limits
    if sigmas := objective.goal.back_off_sigmas:
        cycles = tuning.back_off_cycles + int(spec.noise_model.delays.max(initial=0))
        history.prediction_std = np.maximum.accumulate(estimator.prediction_std(cycles))
    back_offs = sigmas * history.prediction_std[-1]
    general = objective.general_constraints(prediction, base_settings, back_offs)
    constraints = SoftConstraints(spec.limits, history, spec.output_scales, general)
    if objective.goal.optimizes:
        # Relax the back-offs only by the violation that the free response and the shifted previous
        # plan share. With the free response alone, each large move would relax them further.
        size = len(spec.planner.cumulative)
        shifted_plan = np.append(state.plan.moves, np.zeros(size))[:size]
        decay = spec.spectral_radius**tuning.recovery_speed * spec.is_stable
        constraints.relax_back_offs([prediction.free, prediction.outputs(shifted_plan)], decay)
    return constraints


def supervise(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    plan: CheckedPlan,
    innovations: np.ndarray,
) -> None:
    """Run the supervisor after the plan for a new cycle, if the controller has set points."""
    target, tuning = state.target, spec.tuning.target
    if target is None or not isinstance(spec.objective, TrackingObjective):
        return
    can_search = spec.predictor.horizon > 1 and spec.options.relinearize and spec.is_stable
    supervisor = Supervisor(
        target.supervisor, estimator, spec.max_travel_cycles, can_search, tuning
    )
    if target.supervisor.on_excursion:
        inputs = state.loop.settings[spec.manipulated]
        distance = np.abs((target.supervisor.destination - inputs) / spec.planner.scale).max()
        supervisor.continue_excursion(
            has_arrived=bool(distance < _ARRIVAL_TOLERANCE),
            abort=bool(np.any(np.abs(innovations) > tuning.abort_sigmas)),
        )
    else:
        setpoints = spec.objective.weighted(target.setpoints)
        outcome = _plan_outcome(spec, state, target, estimator, plan, setpoints)
        if not np.isnan(innovations).all():  # a plan without a new reading is no new evidence
            supervisor.count_stalls(outcome)
        supervisor.continue_search(outcome)
    target.supervisor = supervisor.state


def _plan_outcome(
    spec: ControlSpec,
    state: ControllerState,
    target: TargetState,
    estimator: Estimator,
    plan: CheckedPlan,
    setpoints: WeightedSetpoints,
) -> PlanOutcome:
    """Measure the errors that the supervisor judges a plan by."""
    weighted_noise = spec.noise_model.noise[setpoints.entries] * setpoints.weights
    noise = float(np.linalg.norm(weighted_noise)) or 1.0

    def error(outputs: np.ndarray) -> float:
        return float(np.linalg.norm(setpoints.errors(outputs))) / noise

    def search_under(fit: WindowFit) -> SteadyInputSearch:
        return SteadyInputSearch(
            estimator.evaluator, fit, spec.planner, spec.limits, setpoints, state.loop.settings
        )

    # A suppressed plan has not stalled, so scale its decrease up to what it would otherwise be.
    free_error = error(plan.free_response[-1])
    decrease = (free_error - error(state.plan.outputs[-1])) * state.plan.suppression.prod()
    has_model_alarm = Alarm.MODEL_MISMATCH in state.alarms or Alarm.OSCILLATION in state.alarms
    return PlanOutcome(
        present_error=error(estimator.outputs),
        free_error=free_error,
        planned_error=max(free_error - decrease, 0.0),
        noise=noise,
        search_under=search_under,
        reference=target.reference,
        model_fits=not (has_model_alarm or is_fit_doubtful(spec, estimator)),
    )
