"""The third stage of a step: how far the estimate can be trusted, and so how boldly to move.

All doubts multiply to one factor of move suppression, s >= 1. Each move costs s - 1 times its own
curvature more, so the inputs go about 1 / s of the way in a cycle. This is cautious control (Åström
and Wittenmark 1995, "Adaptive Control", chapter 7), in which s - 1 is the variance of the plant's
gain over its square.
"""

from typing import NamedTuple

import numpy as np

from pyomo_rc.control.cost import Cost
from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import Caution, ControllerState
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.innovations import Innovations


class Suppression(NamedTuple):
    """The factor's parts. Their names are public in `Plan.held_back`; their order is stored."""

    model_error: float = 1.0
    uncertain_prediction: float = 1.0
    doubtful_fit: float = 1.0
    oscillation: float = 1.0


def learn_model_error(spec: ControlSpec, caution: Caution, new: Innovations) -> None:
    """Fit |innovation| = model_error * |predicted change| by least squares with forgetting.

    An upset of a plant at rest teaches nothing here, since no change was predicted.
    """
    tuning = spec.tuning.assess
    sizes = np.abs([new.normalized, new.predicted_changes])[:, spec.assumed.essential]
    sizes = np.maximum(sizes - tuning.noise_band, 0.0)
    errors, changes = sizes[:, ~np.isnan(sizes).any(axis=0)]
    if not len(changes):
        return
    if not errors.any():
        caution.model_error *= tuning.calming
    evidence = max(tuning.forgetting * caution.evidence, tuning.least_evidence)
    caution.evidence = evidence + float(changes @ changes)
    errors = np.minimum(errors, tuning.largest_model_error * changes)
    caution.model_error = (evidence * caution.model_error + errors @ changes) / caution.evidence


def note_variance(spec: ControlSpec, caution: Caution, estimator: Estimator) -> None:
    """After a finished cycle. A reading leaves its own prediction a variance of at most 1."""
    essential = np.isin(spec.assumed.measured, spec.assumed.essential)
    caution.variance = float(estimator.fit.report_variances[essential].max(initial=0.0))


def suppression(spec: ControlSpec, state: ControllerState, estimator: Estimator) -> Suppression:
    """There is none for an unstable plant, which cannot wait, nor without a `gate`."""
    tuning, assumed = spec.tuning.assess, spec.assumed
    if not spec.stable or assumed.gate == np.inf:
        return Suppression()
    surprised = np.any(np.abs(state.estimator.innovations[0, assumed.essential]) > assumed.gate)
    return Suppression(
        1 + tuning.per_model_error * state.caution.model_error**2,
        1 + _unchecked(spec, state),
        1 + max(tuning.doubtful_fit * is_doubtful(spec, estimator), tuning.surprise * surprised),
        state.oscillation.detuning**0.5,
    )


def _unchecked(spec: ControlSpec, state: ControllerState) -> float:
    """For a prediction that the readings have not checked lately, or will not check soon."""
    tuning, screen, essential = spec.tuning.assess, spec.tuning.screen, spec.assumed.essential
    sensors, variance = state.sensors, state.caution.variance
    # Until its second reading, a sensor that is late or has kept us waiting may be a laboratory.
    slow = (spec.assumed.delays > 0) | (state.estimator.cycles > tuning.first_cycles)
    intervals = sensors.intervals(spec.intervals)
    intervals = np.where(np.isnan(intervals), np.where(slow, screen.first_patience, 1), intervals)
    interval = intervals[essential].max(initial=1)
    by_interval = tuning.per_unchecked_cycle * interval * (interval > 1)
    awaited = np.isnan(sensors.value) & ~sensors.overdue(spec.intervals, screen)
    deviations = max(np.sqrt(variance) - tuning.usual_deviations, 0.0)
    if awaited[essential].any() and tuning.waits_for_first:
        return float(by_interval + deviations**2)
    return float(by_interval + tuning.per_deviation * min(deviations, tuning.most_deviations))


def is_doubtful(spec: ControlSpec, estimator: Estimator) -> bool:
    """Whether another hypothesis may soon replace the fit."""
    hypotheses, strained = estimator.hypotheses, estimator.is_strained()
    if spec.optimizes and spec.tuning.assess.wary_at_limits and hypotheses.possible:
        jumped = bool(estimator.jumps(spec.assumed.tuning.recent_cycles))
        return strained or (jumped and hypotheses.undecided())
    return strained and hypotheses.undecided()


def pace(spec: ControlSpec, factor: float) -> float:
    """The share of `max_move` that may be used.

    A broken limit outweighs any cost of moves, so with limits only this holds a move back. Mild
    doubts leave it alone, since `max_move` is the user's own caution.
    """
    return min(2 / factor, 1.0) if spec.limits.count else 1.0


def with_move_cost(
    spec: ControlSpec, cost: Cost, prediction: Prediction, factor: float, detuning: float
) -> Cost:
    """An unstable plant has no suppression. If it swings, `detuning` raises the move weights."""
    count, groups = len(spec.moved), spec.planner.groups
    weights = np.diag(spec.move_weights * (1 if spec.stable else detuning))
    # Each input's gain errs partly on its own, so moves that cancel in the model are not safe.
    coupling = np.maximum(groups @ groups.T, spec.tuning.assess.shared_error)
    curvature = cost.curvature(prediction)[:count, :count] * coupling
    # Nor are those of one input's blocks, so a change of its shape pays for each block.
    shape = np.eye(count) - spec.planner.levels
    curvature += shape * np.diag(curvature) @ shape
    values, vectors = np.linalg.eigh(weights + (factor - 1) * (curvature + weights))
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    return cost.plus(np.kron(np.eye(spec.planner.moves), root))
