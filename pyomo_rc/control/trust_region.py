"""The planning stage: solve the QP, and check its plan on the nonlinear model.

If the linear prediction proves wrong, the plan is improved by trust-region steps (Conn, Gould and
Toint 2000, "Trust-Region Methods"). The result is then no worse, on the nonlinear model, than
holding the inputs.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.cost import Cost
from pyomo_rc.control.limits import SoftConstraints
from pyomo_rc.control.moves import Quadratic
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.estimator import Estimator

_MIN_RADIUS = 1e-4
"""In typical sizes of the inputs. A region of this size can still grow again."""
_SLACK_ROUNDING = 1e-9
"""The least tolerance on a slack, for a constraint that involves no noisy output."""


@dataclass(frozen=True)
class PlanProblem:
    """One step's optimal control problem.

    Attributes:
        base_settings: The settings of the last cycle, with the estimates.
        forecast_changes: (control horizon, settings). What the forecast adds to them in each
            cycle. The last row holds for later cycles.
        committed: (manipulated,). The values that this cycle has applied already, else NaN.
        max_move_fraction: The fraction of `max_move` that may be used.
    """

    base_settings: np.ndarray
    forecast_changes: np.ndarray
    committed: np.ndarray
    cost: Cost
    constraints: SoftConstraints
    max_move_fraction: float


@dataclass(frozen=True)
class CheckedPlan:
    """The result of the planning stage.

    Attributes:
        moves: Scaled, as in `Prediction`.
        prediction: Linearized at or near these moves.
        free_response: (horizon, outputs). The outputs if the inputs are held.
        was_replanned: Whether the first QP's plan failed its check on the nonlinear model.
    """

    moves: np.ndarray
    prediction: Prediction
    free_response: np.ndarray
    was_replanned: bool = False


@dataclass(frozen=True)
class _SimulatedPlan:
    """A plan on the nonlinear model. After its `cycles`, the `outputs` follow the prediction."""

    moves: np.ndarray
    cycles: list[Cycle]
    outputs: np.ndarray


class TrustRegion:
    """Finds one step's plan.

    Attributes:
        radius: How far each move may differ from that of the plan along which the model is
            linearized. It is infinite for as long as each step's first prediction is accurate.
    """

    def __init__(
        self, spec: ControlSpec, estimator: Estimator, problem: PlanProblem, radius: float
    ) -> None:
        self._spec = spec
        self._estimator = estimator
        self._problem = problem
        self.radius = radius
        self._planner = spec.planner
        self._tuning = spec.tuning.trust_region
        self._shape = np.tile(spec.trust_region_shape, spec.planner.control_horizon)
        self._penalties = np.zeros(2)  # those of the first QP, by which all plans are compared

    def plan(self, prediction: Prediction) -> CheckedPlan:
        """Return the plan, starting from the `prediction` of the newest linearization."""
        problem, tuning = self._problem, self._tuning
        hold_moves = self._planner.smallest_moves(problem.base_settings, problem.committed)
        has_diverged = tuning.bound_diverged_fit and self._estimator.quality.has_diverged()
        first_radius = self.radius if has_diverged and self._spec.is_stable else np.inf
        moves, self._penalties = self._solve_qp(prediction, hold_moves, first_radius)
        linear_plan = CheckedPlan(moves, prediction, prediction.free)
        if not self._spec.options.relinearize:
            return linear_plan

        trial = self._simulate(prediction, moves, stop_if_quiet=True)
        if trial is not None and self._is_accurate(prediction, trial, tuning.prediction_tolerance):
            self.radius = tuning.growth_factor * first_radius
            return linear_plan

        if (held := self._simulate(prediction, hold_moves)) is None:
            return linear_plan  # the model fails if the inputs are held, so no plan is worse
        if trial is not None and len(trial.cycles) < len(held.cycles):
            trial = self._simulate(prediction, moves)  # to compare both over the same cycles
        if self.radius == np.inf:
            self.radius = max(tuning.shrink_factor * self._norm(moves - hold_moves), _MIN_RADIUS)
        moves, prediction = self._iterate(self._better(held, trial))
        return CheckedPlan(moves, prediction, held.outputs, was_replanned=True)

    def _iterate(self, best: _SimulatedPlan) -> tuple[np.ndarray, Prediction]:
        """Improve on `best` by trust-region steps. Return the final moves and their prediction."""
        tuning = self._tuning
        centre = None
        for _ in range(tuning.max_linearizations):
            if centre is not best.moves:
                centre, prediction = best.moves, self._linearize_along(best)
            centre_merit = self._merit(prediction.outputs(centre), centre)
            # Where a valley or a limit curves, a good step fails by a second-order error. So a poor
            # one is computed again with its own error added (Fletcher's second-order correction).
            corrected = prediction
            for correction in range(1 + tuning.max_corrections):
                moves = self._solve_qp(corrected, centre, self.radius)[0]
                is_first = correction == 0
                if is_first:
                    predicted_reduction = centre_merit - self._merit(
                        prediction.outputs(moves), moves
                    )
                    step_length = self._norm(moves - centre)
                if (trial := self._simulate(prediction, moves)) is None:
                    actual_reduction = -np.inf
                    break
                if is_first and self._is_accurate(prediction, trial, tuning.refined_tolerance):
                    self.radius = max(self.radius, tuning.growth_factor * step_length)
                    return moves, prediction
                actual_reduction = centre_merit - self._merit(trial.outputs, moves)
                best = self._better(best, trial)
                if actual_reduction > tuning.poor_ratio * predicted_reduction:
                    break
                corrected = _shifted_to(prediction, trial)
            if actual_reduction < tuning.poor_ratio * predicted_reduction:
                self.radius = max(tuning.shrink_factor * step_length, _MIN_RADIUS)
            elif actual_reduction > tuning.good_ratio * predicted_reduction:
                self.radius = max(self.radius, tuning.growth_factor * step_length)
        return best.moves, _shifted_to(prediction, best)

    def _norm(self, moves: np.ndarray) -> float:
        """Return the scaled maximum norm in which the radius is measured."""
        return float(np.abs(moves / self._shape).max())

    def _merit(self, outputs: np.ndarray, moves: np.ndarray) -> float:
        """Evaluate the QP's objective, with its penalties, for predicted or simulated outputs."""
        violations = np.maximum(-self._problem.constraints.slack(outputs, moves), 0.0)
        penalty = self._penalties @ [violations.sum(), np.sum(violations**2)]
        return self._problem.cost(outputs, moves) / 2 + float(penalty)

    def _better(self, first: _SimulatedPlan, second: _SimulatedPlan | None) -> _SimulatedPlan:
        if second is None:
            return first
        return min(first, second, key=lambda plan: self._merit(plan.outputs, plan.moves))

    def _linearize_along(self, plan: _SimulatedPlan) -> Prediction:
        """Return the prediction about a simulated plan, as a function of the total moves."""
        along = self._spec.predictor.linearized_along(plan.cycles)
        free = along.free + self._estimator.bias - along.response @ plan.moves
        return dataclasses.replace(along, free=free)

    def _solve_qp(
        self, prediction: Prediction, centre: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best moves within `radius` of `centre`, and the penalties (2,) it used."""
        problem = self._problem
        hessian, gradient = problem.cost.quadratic(prediction)
        scale = max(np.diag(problem.cost.curvature(prediction)).max(), np.abs(gradient).max())
        cost = Quadratic(hessian, gradient, float(scale) or 1.0)
        penalties = cost.scale * np.array(self._spec.tuning.limits.violation_penalties)
        region = centre - radius * self._shape, centre + radius * self._shape
        soft = problem.constraints.rows(prediction, penalties)
        soft += problem.cost.range_rows(prediction, self._spec.output_scales)
        moves = self._planner.solve(
            problem.base_settings, problem.committed, region, cost, soft, problem.max_move_fraction
        )
        return moves, penalties

    def _simulate(
        self, prediction: Prediction, moves: np.ndarray, stop_if_quiet: bool = False
    ) -> _SimulatedPlan | None:
        """Run a plan on the nonlinear model. Return None if the model cannot be solved."""
        estimator, predictor, tuning = self._estimator, self._spec.predictor, self._tuning
        count = predictor.horizon
        if not self._spec.limits.count:
            count = min(count, tuning.checked_cycles)
        early = min(max(tuning.quiet_checked_cycles, predictor.control_horizon), count)
        disturbed = self._problem.base_settings + estimator.input_disturbance
        planned = self._planner.planned_settings(disturbed, moves)
        settings = list(planned + self._problem.forecast_changes)
        try:
            cycles = predictor.simulate(
                estimator.plant_state, settings, early, estimator.point.cycle
            )
            state = cycles[-1].next_state
            if stop_if_quiet and self._is_quiet(prediction, moves, state, early / count):
                count = early
            cycles += predictor.simulate(state, settings[-1:], count - early, cycles[-1])
        except ConvergenceError:
            return None
        simulated = np.array([cycle.outputs for cycle in cycles]) + estimator.bias
        outputs = prediction.outputs(moves)
        outputs += simulated[-1] - outputs[count - 1]  # the rest continues from the last simulated
        outputs[:count] = simulated
        return _SimulatedPlan(moves, cycles, outputs)

    def _is_quiet(
        self, prediction: Prediction, moves: np.ndarray, state: np.ndarray, fraction: float
    ) -> bool:
        """Tell whether a plan changes too little to need the rest of its check.

        `state` is the simulated state after this `fraction` of the cycles that are to be checked.
        """
        estimator, noise_model, tuning = self._estimator, self._spec.noise_model, self._tuning
        state_change = np.abs(state - estimator.plant_state) / estimator.point.linearization.scale
        if (state_change / fraction).max() < tuning.quiet_state_change:
            return True
        input_change = np.abs(self._planner.cumulative @ moves).max()
        sigmas = np.abs(prediction.outputs(moves) - estimator.outputs) / noise_model.noise
        output_change = sigmas[:, noise_model.controlled].max(initial=0.0)
        return bool(
            input_change < tuning.quiet_input_change and output_change < tuning.quiet_output_sigmas
        )

    def _is_accurate(self, prediction: Prediction, plan: _SimulatedPlan, tolerance: float) -> bool:
        """Tell whether the prediction agrees with the simulation.

        A controlled output may differ by its noise, or by the fraction `tolerance` of its predicted
        change. A soft constraint may be violated by no more than predicted, plus the noise.
        """
        noise_model, constraints = self._spec.noise_model, self._problem.constraints
        predicted = prediction.outputs(plan.moves)
        predicted_slack = constraints.slack(predicted, plan.moves)
        slack_tolerance = constraints.slack_noise(noise_model.noise) + _SLACK_ROUNDING
        least_slack = np.minimum(predicted_slack, 0.0) - slack_tolerance[:, None]
        if np.any(constraints.slack(plan.outputs, plan.moves) < least_slack):
            return False
        predicted_change = np.abs(predicted - self._estimator.outputs).max(axis=0)
        allowed = np.maximum(noise_model.noise, tolerance * predicted_change)
        agrees = np.abs(plan.outputs - predicted) <= allowed
        return bool(np.all(agrees[:, noise_model.controlled]))


def _shifted_to(prediction: Prediction, plan: _SimulatedPlan) -> Prediction:
    """Return the prediction with the same step responses that is exact at the simulated plan."""
    return Prediction(plan.outputs - prediction.response @ plan.moves, prediction.response)
