"""One step of a controller, as one pass:

    screen the readings -> estimate -> assess the fit -> choose the target -> plan -> alarms

Each stage reads the specification, and updates its own part of the state. docs/control.md has the
equations.
"""

import dataclasses
import logging
import math
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control import assessment, monitoring
from pyomo_rc.control.alarms import Alarm, set_alarm
from pyomo_rc.control.cost import Cost
from pyomo_rc.control.limits import SoftConstraints
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.screening import screen_inputs, screen_meters, screen_readings
from pyomo_rc.control.spec import ControlSpec, check_timetable
from pyomo_rc.control.state import ControllerState, PlanState
from pyomo_rc.control.steady_search import SteadySearch
from pyomo_rc.control.supervisor import Outlook, Supervisor
from pyomo_rc.control.tracking import Tracking, aims
from pyomo_rc.control.trust_region import CheckedPlan, PlanProblem, TrustRegion
from pyomo_rc.errors import Error, ModelError
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.window import WindowFit
from pyomo_rc.interrupts import raise_if_pressed

_log = logging.getLogger(__name__)

_SAME_TIME = 1e-9
"""A share of the cycle."""
_LONGEST_GAP = 2
"""Of a gap, this many settling times are simulated. By then the plant has forgotten the rest."""
_ACTIVE = 1e-4
"""A soft constraint is active within this share of its scale."""
_ARRIVED = 1e-3
"""An excursion has arrived within this share of the inputs' typical sizes."""


@dataclass(frozen=True)
class Report:
    """What a step is told.

    Attributes:
        measured: (outputs,), NaN where there is no reading.
        ages: (outputs,). How many cycles ago each was sampled; NaN if it does not say.
        applied: The settings that the plant had.
        at: The time inside the cycle; None at its end.
        cycle: The plant's number for the cycle, if it is known.
        metered: The settings by the plant's meters, NaN where it has none; or None.
    """

    measured: np.ndarray
    ages: np.ndarray
    applied: np.ndarray
    at: float | None = None
    cycle: int | None = None
    metered: np.ndarray | None = None


def step(spec: ControlSpec, state: ControllerState, report: Report) -> bool:
    """Take the report, and put the next inputs into the state. False if it is a repeat."""
    loop, finished = state.loop, report.at is None
    committed, measured = _known_by_then(spec, report)
    if (skipped := _skipped(state, report.cycle)) < 0:
        return False
    ordered = loop.settings
    loop.cycle = loop.cycle if report.cycle is None else report.cycle
    running = state.cycle
    applied = state.follow_forecast(report.applied, running)  # there may have been a gap
    loop.settings = applied = screen_inputs(spec, state, applied)
    if finished and loop.cycle is not None:
        loop.cycle += 1
    try:
        for _ in range(min(skipped, _LONGEST_GAP * spec.settling)):
            observe(spec, state, np.nan * measured, finished=True)
        estimator, innovations = observe(
            spec, state, measured, finished, report.ages, report.metered
        )
        loop.settings = state.follow_forecast(applied, running + finished)
        if (is_new := loop.settings != applied).any():  # a measured value overrules its estimate
            estimator.assign(np.where(is_new, loop.settings, estimator.settings(applied)))
        applied = loop.settings
        _decide(spec, state, estimator, committed, innovations if finished else None)
        failure = None
    except Warning:
        raise  # the user has asked for these as errors
    except Exception as error:
        raise_if_pressed()
        if not isinstance(error, Error):  # the plant must go on, but this may be our fault
            _log.exception("A controller's step raised an unexpected error.")
        failure = f"The step failed, so the inputs stay as they were: {error}"
        loop.status = "failed"
        loop.settings = ordered if spec.system.problems(applied) else applied
    set_alarm(state.alarms, Alarm.STEP_FAILED, failure)
    return True


def _skipped(state: ControllerState, cycle: int | None) -> int:
    """How many cycles were missed before this one; negative if it is not new."""
    due = state.loop.cycle
    if cycle is None or due is None:
        return 0
    if cycle < due - 1:
        set_alarm(
            state.alarms,
            Alarm.NO_MEASUREMENTS,
            f"Cycle {cycle} is ignored, since cycle {due - 1} has been taken. If the plant's "
            "counter began anew, add an offset to it.",
        )
    return cycle - due


def _known_by_then(spec: ControlSpec, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """The moved inputs that have been applied, and the readings that can exist; else NaN."""
    committed, system, vector = np.full(len(spec.moved), np.nan), spec.system, report.applied
    if (at := report.at) is None:
        return committed, report.measured
    check_timetable(system, "at=")
    end = system.durations(vector).sum()
    if not 0 <= at < end:
        raise ModelError(f"at must lie inside the cycle, from 0 to {end:g}, not {at!r}.")
    begun = system.time_of(spec.block_starts, vector) < at - _SAME_TIME * end
    committed[begun] = vector[spec.moved][begun]
    early = system.time_of(system.readout.known_at, vector) > at + _SAME_TIME * end
    return committed, np.where(early & ~(report.ages > 0), np.nan, report.measured)


def observe(
    spec: ControlSpec,
    state: ControllerState,
    measured: np.ndarray,
    finished: bool,
    ages: np.ndarray | None = None,
    metered: np.ndarray | None = None,
) -> tuple[Estimator, np.ndarray]:
    """Screen and estimate. Also gives the innovations of this cycle's readings so far."""
    loop, estimator = state.loop, Estimator(spec.estimator, state.estimator)
    ages = np.full(len(measured), np.nan) if ages is None else ages
    screened = screen_readings(spec, state, estimator, measured, ages)
    for output, cycles in screened.retracted.items():
        estimator.retract(output, cycles)
    received = screen_meters(spec, state, metered)
    if finished:
        loop.before, loop.last, loop.taken = loop.last, loop.settings, 0 * loop.taken
        state.plan = state.plan.outdated(len(spec.moved))
        state.samples.end_cycle()
    new = estimator.update(received, screened.measured, finished, screened.ages)
    assessment.learn_model_error(spec, state.caution, new)
    loop.innovations = innovations = np.fmax(loop.innovations, new.normalized)
    if finished:
        assessment.note_variance(spec, state.caution, estimator)
        spec.limits.record(state.limits, estimator.outputs, loop.expected)
        state.sensors.end_cycle()
        monitoring.watch_cycle(spec, state, estimator, screened.ages)
        loop.expected, loop.innovations = estimator.outputs, np.nan * innovations
        loop.impossible, loop.has_wild_input = 0 * loop.impossible, False
    return estimator, innovations


def _decide(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    committed: np.ndarray,
    innovations: np.ndarray | None,
) -> None:
    """Assess, target and plan. `innovations` are those of a cycle that has ended, else None."""
    loop, moved = state.loop, spec.moved
    suppression = assessment.suppression(spec, state, estimator)
    last = estimator.settings(loop.settings)
    last[moved] = loop.last[moved]
    disturbed = last + estimator.input_disturbance
    ahead = state.cycle + np.arange(spec.planner.moves)
    foreseen = state.forecast.vectors(loop.settings, ahead) - loop.settings
    linear = spec.predictor.frozen(
        estimator.point.linearization, estimator.plant_state, disturbed + foreseen
    )
    prediction = dataclasses.replace(linear, free=linear.free + estimator.bias)

    factor = math.prod(suppression)
    cost, constraints = _target(spec, state, estimator, prediction, last)
    detuning = state.oscillation.detuning if spec.assumed.gate < np.inf else 1.0
    cost = assessment.with_move_cost(spec, cost, prediction, factor, detuning)
    problem = PlanProblem(
        last, foreseen, committed, cost, constraints, assessment.pace(spec, factor)
    )
    region = TrustRegion(spec, estimator, problem, state.plan.radius)
    plan = region.plan(prediction)

    vector, chosen = loop.settings.copy(), spec.planner.apply(last, plan.moves)[moved]
    vector[moved] = np.where(np.isnan(committed), chosen, committed)
    loop.settings, outputs = vector, plan.prediction.outputs(plan.moves)
    state.plan = PlanState(
        moves=plan.moves,
        radius=region.radius,
        last=last,
        outputs=outputs,
        active=np.argwhere(constraints.slack(outputs, plan.moves) < _ACTIVE),
        suppression=np.array(suppression),
        shortened=plan.shortened,
    )
    if innovations is None:
        loop.status = "ok" if loop.status == "failed" else loop.status
    else:
        _review(spec, state, estimator, plan, innovations)
        monitoring.watch_moves(state)


def _target(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    prediction: Prediction,
    last: np.ndarray,
) -> tuple[Cost, SoftConstraints]:
    """What the plan should minimize, apart from its moves, and which limits it should keep."""
    objective, target = spec.objective, state.target
    if isinstance(objective, Tracking):
        assert target is not None
        constraints = SoftConstraints(spec.limits, state.limits, spec.reach)
        if target.progress.travelling:
            return objective.cost_of_excursion(target.progress.destination, last), constraints
        target.aims = aims(target.setpoints, target.aims, prediction.free, spec.assumed.noise)
        ends = np.where(np.isnan(target.aims), target.setpoints, target.aims)
        return objective.cost(ends, target.reference, prediction, last), constraints
    if deviations := objective.goal.deviations:
        lead = spec.tuning.limits.lead + int(spec.assumed.delays.max(initial=0))
        state.limits.deviations = np.maximum.accumulate(estimator.prediction_deviations(lead))
    further = objective.rows(prediction, last, deviations * state.limits.deviations[-1])
    constraints = SoftConstraints(spec.limits, state.limits, spec.reach, further)
    if objective.goal.optimizes:
        # Only what the free response and the last plan both lose is waived. Otherwise each bold
        # move would waive more.
        size = len(spec.planner.total)
        onward = np.append(state.plan.moves, np.zeros(size))[:size]
        decay = spec.slowest**spec.tuning.limits.recovery * spec.stable
        constraints.relax([prediction.free, prediction.outputs(onward)], decay)
    return objective.cost(prediction, last), constraints


def _review(
    spec: ControlSpec,
    state: ControllerState,
    estimator: Estimator,
    plan: CheckedPlan,
    innovations: np.ndarray,
) -> None:
    """After a cycle's plan: note what it expects, and whether the loop is getting anywhere."""
    loop, assumed, planner = state.loop, spec.assumed, spec.planner
    planned = state.plan.outputs
    loop.expected = planned[0]
    state.sensors.expect(loop.expected - estimator.outputs)
    steps = plan.prediction.response[:, assumed.controlled, : len(spec.moved)]
    effects = (np.abs(steps) / assumed.noise[assumed.controlled, None]).max(axis=(0, 1), initial=0)
    move = (loop.last - loop.before)[spec.moved] / planner.scale
    swings = spec.tuning.assess.oscillation
    state.oscillation.record(move * effects, innovations[assumed.controlled], swings)
    loop.status = "ok"
    if state.target is None or not isinstance(spec.objective, Tracking):
        return
    target, tuning = spec.objective.target(state.target.setpoints), spec.tuning.target
    searches = spec.predictor.horizon > 1 and spec.options.relinearize and spec.stable
    supervisor = Supervisor(state.target.progress, estimator, longest_way(spec), searches, tuning)
    if state.target.progress.travelling:
        away = (state.target.progress.destination - loop.settings[spec.moved]) / planner.scale
        astray = np.any(np.abs(innovations) > tuning.astray)
        supervisor.follow(bool(np.abs(away).max() < _ARRIVED), bool(astray))
    else:
        unit = float(np.linalg.norm(assumed.noise[target.rows] * target.weights)) or 1.0
        courses = estimator.outputs, plan.free[-1], planned[-1]
        now, free, left = (float(np.linalg.norm(target.errors(y))) / unit for y in courses)
        # A plan that was held back has not stalled, so count what it would gain at full pace.
        left = max(free - (free - left) * state.plan.suppression.prod(), 0.0)

        def search(fit: WindowFit) -> SteadySearch:
            parts = estimator.relinearizer, fit, planner, spec.limits
            return SteadySearch(*parts, target, loop.settings)

        doubts = {Alarm.MODEL_MISMATCH, Alarm.OSCILLATION} & set(state.alarms)
        trusted = not (doubts or assessment.is_doubtful(spec, estimator))
        outlook = Outlook(now, free, left, unit, search, state.target.reference, trusted)
        if not np.isnan(innovations).all():  # else there is no news of the plant
            supervisor.review(outlook)
        supervisor.search(outlook)
    state.target.progress = supervisor.progress
    loop.status = "unreachable" if supervisor.progress.unreachable else "ok"


def longest_way(spec: ControlSpec) -> int:
    """The cycles that a detour or a test step may take to arrive; 0 if there must be none."""
    allowed = isinstance(spec.objective, Tracking) and spec.objective.goal.detours
    longest = max(spec.predictor.horizon, spec.tuning.target.longest_way)
    return longest if allowed and not spec.limits.sides else 0
