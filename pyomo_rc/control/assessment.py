"""The third stage of a step: how far the model can be trusted, and so how much to suppress moves.

Each source of uncertainty gives a factor, and their product is the move suppression s >= 1. The
weight of a move rises by s - 1 times the curvature of the unsuppressed cost, so the inputs go about
1 / s of the way in a cycle. This is cautious control (Åström and Wittenmark 1995, "Adaptive
Control", chapter 7), in which s - 1 is the variance of the plant's gain over the squared gain.
"""

from typing import NamedTuple

import numpy as np

from pyomo_rc.control.controller_state import AssessmentState, ControllerState
from pyomo_rc.control.cost import Cost
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.innovations import Innovations

_MILD_SUPPRESSION = 2
"""Up to this factor `max_move` is left alone, since the user has chosen it with some caution."""


class MoveSuppression(NamedTuple):
    """The factors of s. Their names are public in `Plan.held_back`, and their order is stored."""

    model_error: float = 1.0
    uncertain_prediction: float = 1.0
    doubtful_fit: float = 1.0
    oscillation: float = 1.0


def update_model_error(spec: ControlSpec, state: AssessmentState, new: Innovations) -> None:
    """Fit |innovation| = model_error * |predicted change|, by recursive least squares.

    An upset of a plant at rest does not count as model error, since no change was predicted.
    """
    tuning = spec.tuning.assessment
    sizes = np.abs([new.normalized, new.predicted_changes])[:, spec.noise_model.feedback_outputs]
    sizes = np.maximum(sizes - tuning.dead_band_sigmas, 0.0)
    errors, changes = sizes[:, ~np.isnan(sizes).any(axis=0)]
    if not len(changes):
        return
    if not errors.any():
        state.model_error *= tuning.model_error_decay
    old_information = max(tuning.forgetting_factor * state.information, tuning.min_information)
    state.information = old_information + float(changes @ changes)
    errors = np.minimum(errors, tuning.max_model_error * changes)
    state.model_error = (old_information * state.model_error + errors @ changes) / state.information


def update_prediction_variance(
    spec: ControlSpec, state: AssessmentState, estimator: Estimator
) -> None:
    """Store the variance after a finished cycle. It exceeds 1 only if a reading was missing."""
    is_feedback = np.isin(spec.noise_model.measured, spec.noise_model.feedback_outputs)
    variances = estimator.fit.prediction_variances[is_feedback]
    state.prediction_variance = float(variances.max(initial=0.0))


def move_suppression(
    spec: ControlSpec, state: ControllerState, estimator: Estimator
) -> MoveSuppression:
    """Return the factors. All are 1 without a gate, and for a plant that is not stable."""
    tuning, noise_model = spec.tuning.assessment, spec.noise_model
    if not spec.is_stable or not noise_model.is_robust:
        return MoveSuppression()
    newest = state.estimator.innovation_history[0, noise_model.feedback_outputs]
    fit_term = max(
        tuning.doubtful_fit_suppression * is_fit_doubtful(spec, estimator),
        tuning.gated_reading_suppression * np.any(np.abs(newest) > noise_model.gate),
    )
    return MoveSuppression(
        model_error=1 + tuning.model_error_weight * state.assessment.model_error**2,
        uncertain_prediction=1 + _open_loop_term(spec, state),
        doubtful_fit=1 + fit_term,
        oscillation=state.oscillation.detuning**0.5,
    )


def _open_loop_term(spec: ControlSpec, state: ControllerState) -> float:
    """Return the suppression for a prediction that readings check rarely, or have not lately."""
    tuning, screening = spec.tuning.assessment, spec.tuning.screening
    sensors, feedback = state.sensors, spec.noise_model.feedback_outputs

    # Until its second reading, a sensor that has a delay or has kept the loop waiting is taken to
    # be a laboratory's.
    may_be_lab = (spec.noise_model.delays > 0) | (
        state.estimator.cycles_begun > tuning.startup_cycles
    )
    assumed_intervals = np.where(may_be_lab, screening.initial_timeout_cycles, 1)
    intervals = sensors.usual_intervals(spec.intervals)
    intervals = np.where(np.isnan(intervals), assumed_intervals, intervals)
    longest = intervals[feedback].max(initial=1)
    interval_term = tuning.interval_weight * longest * (longest > 1)

    sigmas = np.sqrt(state.assessment.prediction_variance)
    sigmas = max(sigmas - tuning.usual_prediction_sigmas, 0.0)
    awaits_first = np.isnan(sensors.last_reading) & ~sensors.overdue(spec.intervals, screening)
    if awaits_first[feedback].any() and tuning.wait_for_first_reading:
        return float(interval_term + sigmas**2)
    sigmas = min(sigmas, tuning.max_prediction_sigmas)
    return float(interval_term + tuning.prediction_sigma_weight * sigmas)


def is_fit_doubtful(spec: ControlSpec, estimator: Estimator) -> bool:
    """Tell whether another hypothesis may soon replace the best fit."""
    search, is_poor = estimator.hypotheses, estimator.quality.is_poor()
    if spec.optimizes and spec.tuning.assessment.strict_when_optimizing and search.is_possible:
        has_jumped = bool(estimator.quality.recent_jumps(spec.tuning.estimator.recent_cycles))
        return is_poor or (has_jumped and search.is_under_way())
    return is_poor and search.is_under_way()


def max_move_fraction(spec: ControlSpec, suppression: float) -> float:
    """Return the fraction of `max_move` that a plan may use.

    A violated output limit outweighs any cost of moves. So with limits, only a tighter rate limit
    can suppress a move.
    """
    return min(_MILD_SUPPRESSION / suppression, 1.0) if spec.limits.count else 1.0


def with_move_cost(
    spec: ControlSpec, cost: Cost, prediction: Prediction, suppression: float, detuning: float
) -> Cost:
    """Add du' (R + (s - 1) (H + R)) du to the cost, for the move du of each cycle.

    R holds the move weights, s is the `suppression`, and H is the cost's curvature in the first
    move, with the two changes below. A plant that is not stable has s = 1. If it oscillates,
    `detuning` multiplies R instead.
    """
    count, blocks = len(spec.manipulated), spec.planner.input_blocks
    R = np.diag(spec.move_weights * (1 if spec.is_stable else detuning))
    # The gains of two inputs err partly independently, so moves that cancel in the model are not
    # safe. Hence the terms that join two inputs are weakened.
    correlation = np.maximum(blocks @ blocks.T, spec.tuning.assessment.gain_error_correlation)
    H = cost.curvature(prediction)[:count, :count] * correlation
    # The same holds for one input's blocks, so a change of its shape pays for each block.
    remove_mean = np.eye(count) - spec.planner.block_averaging
    H += remove_mean * np.diag(H) @ remove_mean
    eigenvalues, eigenvectors = np.linalg.eigh(R + (suppression - 1) * (H + R))
    weight_sqrt = np.sqrt(np.maximum(eigenvalues, 0.0))[:, None] * eigenvectors.T
    return cost.plus_squares(np.kron(np.eye(spec.planner.control_horizon), weight_sqrt))
