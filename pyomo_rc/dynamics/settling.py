"""Find the stable cyclic steady state that the plant settles on from a given state.

Newton's method is drawn to unstable states as much as to stable ones. So the plant's transient is
followed instead: by plain cycles where it is fast, and by implicit steps over many cycles where it
is slow (`pseudo_transient`). The steps are kept short enough to stay in the plant's basin of
attraction, and Newton's method only finishes.
"""

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.fixed_point import (
    converge_traces,
    newton,
    periodicity_residual,
    residual_norm,
    scaled_norm,
)
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, spectral_radius
from pyomo_rc.dynamics.pseudo_transient import implicit_step
from pyomo_rc.errors import ConvergenceError

_MAX_STEPS = 300
_BATCH_CYCLES = 4
"""This many plain cycles are simulated at a time, where an implicit step would span no more."""
_MAX_GROWTH_PER_STEP = 0.5
"""The limit of step size * (multiplier - 1). From 1 on, a step would reverse a growing mode."""
_OF_PREDICTION, _OF_RESIDUAL = 0.3, 0.01
"""A step is accepted if its prediction error is below the first fraction of the predicted residual,
or below the second fraction of the residual before it. A step that skips a fast swing could
otherwise land in another basin of attraction."""
_NEWTON_DISTANCE = 0.01
"""Newton's method takes over once its scaled step is below this."""
_AT_REST = 1e-7
"""A plant this near an unstable steady state would take too long to leave it, and is perturbed."""
_PERTURBATION = 1e-3
"""The size of that perturbation, in nominal values."""
_EMPTY = 1e-30
"""A plant with no state above this has no meaningful nominal values."""
_NEUTRAL = 1e-7
"""A multiplier up to this far above 1 counts as neutral, and not as unstable."""


def _is_stable(model: CycleMap, cycle: Cycle) -> bool:
    return spectral_radius(Linearization(model, cycle, NO_ENTRIES)) < 1 + _NEUTRAL


def _perturbed(model: CycleMap, cycle: Cycle, random: np.random.Generator) -> Cycle:
    """Solve a cycle from a randomly perturbed state.

    A state is lowered only if it stays above 0 and its lower bound, or if raising it would cross
    its upper bound. So a species that is absent appears.
    """
    scale = model.state_scale(cycle) if model.state_peaks(cycle).max() > _EMPTY else _PERTURBATION
    change = _PERTURBATION * scale * random.uniform(0.5, 1, model.size)
    lower, upper = model.state_bounds
    is_lowered = (random.random(model.size) < 0.5) & (cycle.state - change > np.maximum(lower, 0))
    is_lowered |= cycle.state + change > upper
    return model(cycle.state + np.where(is_lowered, -change, change), cycle.settings, cycle)


def settle(model: CycleMap, state: np.ndarray, settings: np.ndarray) -> Cycle:
    """Return the stable steady cycle that the plant reaches from `state`, of shape (states,).

    Raises:
        ConvergenceError: If the plant breaks down, or settles on no steady state.
    """
    cycle = model(state, settings)
    step_size = 1.0
    random = np.random.default_rng(0)
    for _ in range(_MAX_STEPS):
        linearization = Linearization(model, cycle, NO_ENTRIES)
        scale = linearization.scale
        growth_rate = spectral_radius(linearization) - 1
        distance = scaled_norm(PeriodicSolver(linearization)(periodicity_residual(cycle)), scale)
        if growth_rate < _NEUTRAL and distance < _NEWTON_DISTANCE:
            steady = newton(model, cycle)
            if steady is not None and _is_stable(model, steady):
                return converge_traces(model, steady)
        elif distance < _AT_REST:
            cycle = _perturbed(model, cycle, random)
            continue

        if growth_rate > 0:
            step_size = min(step_size, _MAX_GROWTH_PER_STEP / growth_rate)
        if step_size <= _BATCH_CYCLES:
            for _ in range(_BATCH_CYCLES):
                cycle = model(cycle.next_state, settings, cycle)
            step_size = 2.0 * _BATCH_CYCLES
            continue

        step = implicit_step(model, linearization, step_size)
        allowed_error = max(
            _OF_PREDICTION * scaled_norm(step.predicted_residual, scale),
            _OF_RESIDUAL * residual_norm(cycle, scale),
        )
        if step.cycle is not None and step.prediction_error <= allowed_error:
            cycle = step.cycle
            step_size *= 2
        else:
            step_size /= 4
    advice = " If its period has doubled, double the guess of it." if model.is_autonomous else ""
    raise ConvergenceError(
        "No stable cyclic steady state was found: the plant does not settle from this start. It "
        "may drift, or oscillate over several cycles. Simulate to see, or leave out "
        f"stable=True.{advice}"
    )
