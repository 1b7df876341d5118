"""The planning stage: solve the QP, try its plan on the nonlinear model, and shorten the plan until
the prediction holds.

These are trust-region steps (Conn, Gould and Toint 2000, "Trust-Region Methods"). The plan that
is applied is never worse, on the nonlinear model, than to hold the inputs.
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

_LEAST_RADIUS = 1e-4
_ROUNDING = 1e-9


@dataclass(frozen=True)
class PlanProblem:
    """
    Attributes:
        last: The settings of the last cycle, with the estimates.
        foreseen: (moves, settings). What the forecast adds to them in each cycle; the last row
            lasts.
        committed: (moved,). Inputs that this cycle has already applied; the others are NaN.
        pace: The share of `max_move` that may be used.
    """

    last: np.ndarray
    foreseen: np.ndarray
    committed: np.ndarray
    cost: Cost
    constraints: SoftConstraints
    pace: float


@dataclass(frozen=True)
class CheckedPlan:
    """
    Attributes:
        moves: Scaled, as in `Prediction`.
        prediction: Linearized at or near these moves.
        free: (horizon, outputs), without a move.
        shortened: Whether the nonlinear model refused the first QP's plan.
    """

    moves: np.ndarray
    prediction: Prediction
    free: np.ndarray
    shortened: bool = False


@dataclass(frozen=True)
class _Trial:
    """A plan on the nonlinear model. Beyond its `cycles`, the `outputs` go on as predicted."""

    moves: np.ndarray
    cycles: list[Cycle]
    outputs: np.ndarray


class TrustRegion:
    """Finds one step's plan. `radius` limits how far a move may differ from that of the plan that
    the model is linearized at. It is infinite for as long as the first prediction holds."""

    def __init__(
        self, spec: ControlSpec, estimator: Estimator, problem: PlanProblem, radius: float
    ) -> None:
        self._spec, self._estimator, self._problem, self.radius = spec, estimator, problem, radius
        self._planner, self._predictor = spec.planner, spec.predictor
        self._tuning = spec.tuning.trust
        self._shape = np.tile(spec.region_shape, spec.planner.moves)
        self._prices = np.zeros(2)

    def plan(self, prediction: Prediction) -> CheckedPlan:
        """`prediction` is that of the newest linearization."""
        problem, tuning = self._problem, self._tuning
        still = self._planner.least_moves(problem.last, problem.committed)
        diverged = tuning.bounds_diverged_fit and self._estimator.has_diverged()
        widest = self.radius if diverged and self._spec.stable else np.inf
        moves, self._prices = self._solve(prediction, still, widest)
        unchecked = CheckedPlan(moves, prediction, prediction.free)
        if not self._spec.options.relinearize:
            return unchecked
        trial = self._try(prediction, moves, first=True)
        if trial is not None and self._holds(prediction, trial, tuning.agreement):
            self.radius = tuning.grow * widest
            return unchecked
        if (held := self._try(prediction, still)) is None:
            return unchecked  # to hold the inputs is to break down, so any plan is as good
        if trial is not None and len(trial.cycles) < len(held.cycles):
            trial = self._try(prediction, moves)
        if self.radius == np.inf:
            self.radius = max(tuning.shrink * self._size(moves - still), _LEAST_RADIUS)
        return CheckedPlan(*self._improve(self._better(held, trial)), held.outputs, shortened=True)

    def _merit(self, outputs: np.ndarray, moves: np.ndarray) -> float:
        """The QP's objective, for any course of the outputs."""
        violations = np.maximum(-self._problem.constraints.slack(outputs, moves), 0.0)
        penalty = self._prices @ [violations.sum(), np.sum(violations**2)]
        return self._problem.cost(outputs, moves) / 2 + float(penalty)

    def _better(self, first: _Trial, second: _Trial | None) -> _Trial:
        return min(filter(None, (first, second)), key=lambda t: self._merit(t.outputs, t.moves))

    def _improve(self, best: _Trial) -> tuple[np.ndarray, Prediction]:
        """One linearization does not serve. Linearize along the best plan so far, and go on."""
        moves, tuning = best.moves, self._tuning
        for number in range(tuning.linearizations):
            if not number or moves is not best.moves:
                prediction, moves = self._along(best), best.moves
            before, corrected = self._merit(prediction.outputs(moves), moves), prediction
            # Where a valley or a limit curves, a good plan misses by a second-order error. So a
            # plan that fails is made again with its own error added (Fletcher's correction).
            for attempt in range(1 + tuning.corrections):
                planned = self._solve(corrected, moves, self.radius)[0]
                if not attempt:
                    foreseen = before - self._merit(prediction.outputs(planned), planned)
                    size = self._size(planned - moves)
                if (trial := self._try(prediction, planned)) is None:
                    gain = -np.inf
                    break
                if not attempt and self._holds(prediction, trial, tuning.negligible):
                    self.radius = max(self.radius, tuning.grow * size)
                    return planned, prediction
                gain, best = before - self._merit(trial.outputs, planned), self._better(best, trial)
                if gain > tuning.poor * foreseen:
                    break
                corrected = _through(prediction, trial)
            if gain < tuning.poor * foreseen:
                self.radius = max(tuning.shrink * size, _LEAST_RADIUS)
            elif gain > tuning.good * foreseen:
                self.radius = max(self.radius, tuning.grow * size)
        return best.moves, _through(prediction, best)

    def _along(self, trial: _Trial) -> Prediction:
        linear = self._predictor.along(trial.cycles)
        free = linear.free + self._estimator.bias - linear.response @ trial.moves
        return dataclasses.replace(linear, free=free)

    def _solve(
        self, prediction: Prediction, centre: np.ndarray, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The QP's moves, and its prices of broken limits."""
        problem = self._problem
        hessian, gradient = problem.cost.quadratic(prediction)
        steepest = np.diag(problem.cost.curvature(prediction)).max(), np.abs(gradient).max()
        cost = Quadratic(hessian, gradient, float(max(steepest)) or 1.0)
        prices = cost.curvature * np.array(self._spec.tuning.limits.prices)
        region = centre - radius * self._shape, centre + radius * self._shape
        soft = problem.constraints.rows(prediction, prices)
        soft += problem.cost.ranges(prediction, self._spec.reach)
        given = problem.last, problem.committed, region
        return self._planner.plan(*given, cost, soft, problem.pace), prices

    def _is_quiet(
        self, prediction: Prediction, moves: np.ndarray, end: np.ndarray, share: float
    ) -> bool:
        """`end` is the state after this `share` of the cycles that are to be checked."""
        estimator, assumed, tuning = self._estimator, self._spec.assumed, self._tuning
        travel = np.abs(end - estimator.plant_state) / estimator.point.linearization.scale / share
        if travel.max() < tuning.quiet_state:
            return True
        change = np.abs(prediction.outputs(moves) - estimator.outputs) / assumed.noise
        small = np.abs(self._planner.total @ moves).max() < tuning.quiet_move
        return bool(small and change[:, assumed.controlled].max(initial=0.0) < tuning.quiet_change)

    def _try(self, prediction: Prediction, moves: np.ndarray, first: bool = False) -> _Trial | None:
        """None if the model breaks down on the way. The `first` try of a step may end early."""
        estimator, predictor, tuning = self._estimator, self._predictor, self._tuning
        count = predictor.horizon
        if not self._spec.limits.count:
            count = min(count, tuning.checked_cycles)
        early = min(max(tuning.quiet_cycles, self._planner.moves), count)
        vectors = self._planner.settings(self._problem.last + estimator.input_disturbance, moves)
        vectors = list(vectors + self._problem.foreseen)
        try:
            cycles = predictor.simulate(
                estimator.plant_state, vectors, early, estimator.point.cycle
            )
            end = cycles[-1].next_state
            if first and self._is_quiet(prediction, moves, end, early / count):
                count = early
            cycles += predictor.simulate(end, vectors[-1:], count - early, cycles[-1])
        except ConvergenceError:
            return None
        simulated = np.array([cycle.outputs for cycle in cycles]) + estimator.bias
        outputs = prediction.outputs(moves)
        outputs += simulated[-1] - outputs[count - 1]
        outputs[:count] = simulated
        return _Trial(moves, cycles, outputs)

    def _holds(self, prediction: Prediction, trial: _Trial, share: float) -> bool:
        """Whether the prediction errs by less than the noise, or this share of its change.

        Beyond a limit, only the noise is allowed.
        """
        assumed, predicted = self._spec.assumed, prediction.outputs(trial.moves)
        limits = self._problem.constraints
        planned, found = (limits.slack(y, trial.moves) for y in (predicted, trial.outputs))
        tolerances = limits.tolerances(assumed.noise) + _ROUNDING
        if np.any(found < np.minimum(planned, 0.0) - tolerances[:, None]):
            return False
        foreseen = np.abs(predicted - self._estimator.outputs).max(axis=0)
        allowed = np.maximum(assumed.noise, share * foreseen)
        return bool(np.all((np.abs(trial.outputs - predicted) <= allowed)[:, assumed.controlled]))

    def _size(self, moves: np.ndarray) -> float:
        return float(np.abs(moves / self._shape).max())


def _through(prediction: Prediction, trial: _Trial) -> Prediction:
    """The same slopes, through the trial's outputs."""
    return Prediction(trial.outputs - prediction.response @ trial.moves, prediction.response)
