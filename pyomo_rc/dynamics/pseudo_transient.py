"""Pseudo-transient continuation: follow the plant's transient in implicit steps over many cycles.

With the cycle number as time, the plant obeys roughly dx/dn = F(x) - x. One linearly implicit Euler
step over h cycles solves ((1 + 1/h) I - Phi) dx = F(x) - x, which becomes the Newton step as h
grows (Kelley and Keyes 1998). `shooting` falls back on this where Newton's method fails, and
`settling` takes the same steps with a more cautious choice of h.
"""

from typing import NamedTuple

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.fixed_point import (
    crosses_pole,
    newton,
    periodicity_residual,
    residual_norm,
    scaled_norm,
    try_cycle,
)
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, spectral_radius
from pyomo_rc.errors import BreakdownError, ConvergenceError, listing

VERY_UNSTABLE = 1e5
"""From this multiplier on, a cycle magnifies the rounding of its start beyond the tolerance."""
_MAX_STEPS = 150
_BATCH_CYCLES, _MAX_BATCHES = 8, 20
"""While a front travels, implicit steps stay short. Plain cycles are then cheaper, and run in
batches. After the last batch only implicit steps are taken, which also find unstable states."""
_ACCEPTABLE_ERROR, _SMALL_ERROR = 0.5, 0.1
"""A step is accepted if its prediction error is below the first fraction of the residual before it.
Below the second, the step size grows fast."""
_FAST_GROWTH, _SLOW_GROWTH, _SHRINKAGE = 4, 1.5, 4
"""The factors by which the step size changes."""
_MIN_STEP_SIZE = 0.2
"""Below this step size in cycles, one plain cycle is taken instead."""
_NEWTON_STEP_SIZE, _NEWTON_RESIDUAL = 1e4, 1e-7
"""Newton's method is tried above this step size, or below this residual."""
_MAX_NEWTON_TRIES = 2
"""At large step sizes it is tried only this many times. More would repeat the same failure."""
_DRIFT_STEP_SIZE = 1e7
"""A plant that is still predictable and moving over this many cycles only accumulates."""


class ImplicitStep(NamedTuple):
    """The outcome of one implicit step.

    Attributes:
        cycle: The cycle at the new state, or None if it broke down or lies beyond a pole.
        predicted_residual: Shape (states,). What the linearization predicts for F(x) - x there.
        prediction_error: The scaled norm of the true minus that residual; infinite without a cycle.
    """

    cycle: Cycle | None
    predicted_residual: np.ndarray
    prediction_error: float


def implicit_step(model: CycleMap, linearization: Linearization, step_size: float) -> ImplicitStep:
    """Take one implicit step over `step_size` cycles, from the cycle of the linearization."""
    start = linearization.cycle
    step = PeriodicSolver(linearization, 1 / step_size)(periodicity_residual(start))
    predicted = step / step_size
    cycle = try_cycle(model, start.state + step, start)
    # Only plain cycles can tell whether the plant passes a zero of a divisor.
    if cycle is None or crosses_pole(model, start, cycle):
        return ImplicitStep(None, predicted, np.inf)
    error = scaled_norm(periodicity_residual(cycle) - predicted, linearization.scale)
    return ImplicitStep(cycle, predicted, error)


def dense_spectral_radius(model: CycleMap, cycle: Cycle) -> float:
    """Return the largest multiplier along a cycle, or 0 if the model is too large for a matrix."""
    linearization = Linearization(model, cycle, NO_ENTRIES)
    return 0.0 if linearization.matrix is None else spectral_radius(linearization)


def _simulate_batch(model: CycleMap, cycle: Cycle) -> Cycle | None:
    """Simulate a batch of plain cycles and return the last, or None if one breaks down."""
    for _ in range(_BATCH_CYCLES):
        if (successor := try_cycle(model, cycle.next_state, cycle, is_trial=False)) is None:
            return None
        cycle = successor
    return cycle


def _advance(
    model: CycleMap, linearization: Linearization, step_size: float, batches_left: int
) -> tuple[Cycle, float, int]:
    """Take the longest implicit step up to `step_size` that is accurate, or else plain cycles.

    Returns the new cycle, the next step size, and the number of batches that are left.
    """
    cycle = linearization.cycle
    residual = max(residual_norm(cycle, linearization.scale), 1e-300)
    while True:
        step = implicit_step(model, linearization, step_size)
        error = step.prediction_error / residual
        if step.cycle is not None and error < _ACCEPTABLE_ERROR:
            growth = _FAST_GROWTH if error < _SMALL_ERROR else _SLOW_GROWTH
            return step.cycle, step_size * growth, batches_left
        step_size /= _SHRINKAGE
        if step_size < _BATCH_CYCLES / 2 and batches_left:
            if (later := _simulate_batch(model, cycle)) is None:
                return cycle, 1.0, 0
            return later, _BATCH_CYCLES, batches_left - 1
        if step_size < _MIN_STEP_SIZE:
            return model(cycle.next_state, cycle.settings, cycle), 1.0, batches_left


def follow_transient(model: CycleMap, cycle: Cycle) -> Cycle:
    """Find a steady cycle by ever longer implicit steps from `cycle`. Newton's method finishes.

    Raises:
        BreakdownError: If a state only accumulates, so that no steady state exists.
        ConvergenceError: If none is reached for another reason.
    """
    step_size: float = _BATCH_CYCLES
    batches_left = _MAX_BATCHES
    long_steps = 0
    for _ in range(_MAX_STEPS):
        linearization = Linearization(model, cycle, NO_ENTRIES)
        cycle, step_size, batches_left = _advance(model, linearization, step_size, batches_left)
        if step_size > _NEWTON_STEP_SIZE:
            long_steps += 1
            try_newton = long_steps <= _MAX_NEWTON_TRIES
        else:
            try_newton = residual_norm(cycle, linearization.scale) < _NEWTON_RESIDUAL
        if try_newton and (steady := newton(model, cycle)) is not None:
            return steady
        if step_size > _DRIFT_STEP_SIZE:
            raise BreakdownError(
                f"No cyclic steady state exists: {_least_steady_states(model, cycle)} only "
                "accumulates (a Floquet multiplier is 1). Reset it with Phase(carry=), or make it "
                "a Mean output."
            )
    message = (
        f"No cyclic steady state was found; {_least_steady_states(model, cycle)} still changes "
        "most from cycle to cycle"
    )
    if (multiplier := dense_spectral_radius(model, cycle)) > VERY_UNSTABLE:
        message += f", and the cycle is very unstable (multiplier {multiplier:.1e})"
    raise ConvergenceError(
        f"{message}. Simulate to see what the plant does, and pass a better start=."
    )


def _least_steady_states(model: CycleMap, cycle: Cycle) -> str:
    """Name up to three states with the largest residuals, leaving out the negligible."""
    residuals = np.abs(periodicity_residual(cycle)) / model.state_scale(cycle)
    largest = [k for k in np.argsort(-residuals)[:3] if residuals[k] > 0.01 * residuals.max()]
    return listing([model.system.state_names[k] for k in largest])
