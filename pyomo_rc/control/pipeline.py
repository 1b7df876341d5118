"""One step of a controller, as one pass through its stages:

    screen the readings -> estimate -> assess the fit -> choose the target -> plan -> alarms

`step` is the whole of it. `observe` screens the readings, updates the estimate and assesses it.
`_decide` chooses the target and plans. `_review` supervises the loop's progress, and sets its
alarms. Each stage reads the specification, and updates its part of the state. docs/control.md has
the equations.
"""

import dataclasses
import logging
import math
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control import assessment, monitoring, target_selection
from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.controller_state import ControllerState, PlanState
from pyomo_rc.control.screening import screen_inputs, screen_meters, screen_readings
from pyomo_rc.control.spec import ControlSpec, check_fixed_durations
from pyomo_rc.control.trust_region import CheckedPlan, PlanProblem, TrustRegion
from pyomo_rc.errors import Error, ModelError
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.interrupts import raise_if_interrupted

_log = logging.getLogger(__name__)

_TIME_TOLERANCE = 1e-9
"""Two times are the same if they differ by less than this fraction of the cycle."""
_MAX_GAP_SETTLING_TIMES = 2
"""At most this much of a gap in the cycle numbers is simulated. The plant forgets the rest."""
_ACTIVE_SLACK = 1e-4
"""A soft constraint is reported as active if its scaled slack is below this."""


@dataclass(frozen=True)
class Report:
    """The arguments of one step, checked and as arrays.

    Attributes:
        measured: (outputs,). The readings, NaN where there is none.
        ages: (outputs,). How many cycles ago each was sampled; NaN if that was not given.
        applied: The settings that the plant had.
        at: The time inside the cycle; None at its end.
        cycle: The plant's number for the cycle, if it was given.
        metered: The settings as the plant's meters read them, NaN where it has none; or None.
    """

    measured: np.ndarray
    ages: np.ndarray
    applied: np.ndarray
    at: float | None = None
    cycle: int | None = None
    metered: np.ndarray | None = None


def step(spec: ControlSpec, state: ControllerState, report: Report) -> bool:
    """Take in the report, and put the next inputs into `state.loop.settings`.

    If a stage fails, the inputs are held and the alarm `step_failed` is raised.

    Returns:
        False if the cycle has been reported before. The report is then ignored.
    """
    loop, finished = state.loop, report.at is None
    committed, readings = _known_so_far(spec, report)
    if (skipped := _skipped_cycles(state, report.cycle)) < 0:
        return False
    ordered = loop.settings
    if report.cycle is not None:
        loop.cycle = report.cycle
    cycle = state.cycle
    applied = state.apply_forecast(report.applied, cycle)  # rows may have fallen due in a gap
    loop.settings = applied = screen_inputs(spec, state, applied)
    if finished and loop.cycle is not None:
        loop.cycle += 1
    try:
        for _ in range(min(skipped, _MAX_GAP_SETTLING_TIMES * spec.settling_cycles)):
            observe(spec, state, np.full_like(readings, np.nan), finished=True)
        estimator, innovations = observe(
            spec, state, readings, finished, report.ages, report.metered
        )
        loop.settings = state.apply_forecast(applied, cycle + 1 if finished else cycle)
        if (changed := loop.settings != applied).any():  # a measured value overrules its estimate
            estimator.assign(np.where(changed, loop.settings, estimator.settings(applied)))
        applied = loop.settings
        plan = _decide(spec, state, estimator, committed)
        if finished:
            _review(spec, state, estimator, plan, innovations)
        elif loop.status == "failed":
            loop.status = "ok"
        failure = None
    except Warning:
        raise  # the user has asked for these as errors
    except Exception as error:
        raise_if_interrupted()
        if not isinstance(error, Error):  # probably a bug, but the plant must go on
            _log.exception("A controller's step raised an unexpected error.")
        failure = f"The step failed, so the inputs stay as they were: {error}"
        loop.status = "failed"
        loop.settings = ordered if spec.system.problems(applied) else applied
    set_alarm(state.alarms, Alarm.STEP_FAILED, failure)
    return True


def _skipped_cycles(state: ControllerState, cycle: int | None) -> int:
    """Return how many cycles went unreported before this one; negative if it is not new."""
    expected = state.loop.cycle
    if cycle is None or expected is None:
        return 0
    if cycle < expected - 1:
        set_alarm(
            state.alarms,
            Alarm.NO_MEASUREMENTS,
            f"Cycle {cycle} is ignored, since cycle {expected - 1} has been taken. If the plant's "
            "counter began anew, add an offset to it.",
        )
    return cycle - expected


def _known_so_far(spec: ControlSpec, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """Return the committed inputs (manipulated,) and the readings (outputs,), with NaN for none.

    Inside a cycle, the blocks that have begun are committed, and a reading counts only if its
    output is known by then or was sampled in an earlier cycle.
    """
    system, settings, time = spec.system, report.applied, report.at
    committed = np.full(len(spec.manipulated), np.nan)
    if time is None:
        return committed, report.measured
    check_fixed_durations(system, "at=")
    period = system.durations(settings).sum()
    if not 0 <= time < period:
        raise ModelError(f"at must lie inside the cycle, from 0 to {period:g}, not {time!r}.")
    tolerance = _TIME_TOLERANCE * period
    has_begun = system.time_of(spec.block_starts, settings) < time - tolerance
    committed[has_begun] = settings[spec.manipulated][has_begun]
    is_premature = system.time_of(system.readout.known_at, settings) > time + tolerance
    return committed, np.where(is_premature & ~(report.ages > 0), np.nan, report.measured)


def observe(
    spec: ControlSpec,
    state: ControllerState,
    measured: np.ndarray,
    finished: bool,
    ages: np.ndarray | None = None,
    metered: np.ndarray | None = None,
) -> tuple[Estimator, np.ndarray]:
    """Screen the readings and update the estimate, under the settings in `state.loop`.

    `finished` says whether the cycle has ended. The other arguments are as in `Report`.

    Returns:
        The estimator, and the normalized innovations (outputs,) of this cycle's readings so far.
    """
    loop, estimator = state.loop, Estimator(spec.estimator, state.estimator)
    ages = np.full(len(measured), np.nan) if ages is None else ages
    screened = screen_readings(spec, state, estimator, measured, ages)
    for output, cycles in screened.retracted.items():
        estimator.retract(output, cycles)
    actual_settings = screen_meters(spec, state, metered)
    if finished:
        loop.second_last, loop.last = loop.last, loop.settings
        loop.received = np.zeros_like(loop.received)
        state.plan = state.plan.invalidated(moves_made=len(spec.manipulated))
        state.samples.end_cycle()

    new = estimator.update(actual_settings, screened.readings, finished, screened.ages)

    assessment.update_model_error(spec, state.assessment, new)
    loop.innovations = innovations = np.fmax(loop.innovations, new.normalized)  # fills in NaNs
    if finished:
        assessment.update_prediction_variance(spec, state.assessment, estimator)
        spec.limits.record(state.limits, estimator.outputs, loop.predicted_outputs)
        state.sensors.end_cycle()
        monitoring.check_estimate(spec, state, estimator, screened.ages)
        loop.predicted_outputs = estimator.outputs  # until a plan gives a better prediction
        loop.innovations = np.full_like(innovations, np.nan)
        loop.rejected = np.zeros_like(loop.rejected)
        loop.has_rejected_input = False
    return estimator, innovations


def _decide(
    spec: ControlSpec, state: ControllerState, estimator: Estimator, committed: np.ndarray
) -> CheckedPlan:
    """Assess the fit, choose the target and plan. Store the plan and its first inputs."""
    loop, planner, manipulated = state.loop, spec.planner, spec.manipulated
    factors = assessment.move_suppression(spec, state, estimator)
    suppression = math.prod(factors)

    # Predict from the estimate, with the inputs held at those of the last finished cycle.
    base_settings = estimator.settings(loop.settings)
    base_settings[manipulated] = loop.last[manipulated]
    coming_cycles = state.cycle + np.arange(planner.control_horizon)
    forecast_changes = state.forecast.vectors(loop.settings, coming_cycles) - loop.settings
    prediction = spec.predictor.linear(
        estimator.point.linearization,
        estimator.plant_state,
        base_settings + estimator.input_disturbance + forecast_changes,
    )
    prediction = dataclasses.replace(prediction, free=prediction.free + estimator.bias)

    cost, constraints = target_selection.cost_and_constraints(
        spec, state, estimator, prediction, base_settings
    )
    detuning = state.oscillation.detuning if spec.noise_model.is_robust else 1.0
    problem = PlanProblem(
        base_settings=base_settings,
        forecast_changes=forecast_changes,
        committed=committed,
        cost=assessment.with_move_cost(spec, cost, prediction, suppression, detuning),
        constraints=constraints,
        max_move_fraction=assessment.max_move_fraction(spec, suppression),
    )
    trust_region = TrustRegion(spec, estimator, problem, state.plan.trust_radius)
    plan = trust_region.plan(prediction)

    inputs = planner.apply_first_move(base_settings, plan.moves)[manipulated]
    loop.settings = loop.settings.copy()
    loop.settings[manipulated] = np.where(np.isnan(committed), inputs, committed)
    outputs = plan.prediction.outputs(plan.moves)
    state.plan = PlanState(
        moves=plan.moves,
        trust_radius=trust_region.radius,
        base_settings=base_settings,
        outputs=outputs,
        active=np.argwhere(constraints.slack(outputs, plan.moves) < _ACTIVE_SLACK),
        suppression=np.array(factors),
        was_replanned=plan.was_replanned,
    )
    return plan


def _review(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    plan: CheckedPlan,
    innovations: np.ndarray,
) -> None:
    """After the plan for a new cycle, update the loop's monitors, its status and its alarms."""
    loop, controlled = state.loop, spec.noise_model.controlled
    loop.predicted_outputs = state.plan.outputs[0]
    state.sensors.add_expected_change(loop.predicted_outputs - estimator.outputs)

    step_responses = plan.prediction.response[:, controlled, : len(spec.manipulated)]
    in_sigmas = np.abs(step_responses) / spec.noise_model.noise[controlled, None]
    gains = in_sigmas.max(axis=(0, 1), initial=0)
    last_move = (loop.last - loop.second_last)[spec.manipulated] / spec.planner.scale
    tuning = spec.tuning.assessment.oscillation
    state.oscillation.update(last_move * gains, innovations[controlled], tuning)

    target_selection.supervise(spec, state, estimator, plan, innovations)
    is_unreachable = state.target is not None and state.target.supervisor.unreachable
    loop.status = "unreachable" if is_unreachable else "ok"
    monitoring.check_loop(spec, state)
