"""Find the stable steady state that the plant runs into from a given state.

Newton's method is drawn to unstable states as much as to stable ones. So the plant's transient is
followed instead: by plain cycles where it is fast, and by implicit steps over many cycles where it
is slow (pseudo-transient continuation; Kelley and Keyes 1998). Newton's method only finishes.
"""

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, multipliers
from pyomo_rc.dynamics.shooting import (
    converge_traces,
    newton,
    periodicity_gap,
    scaled_norm,
    try_cycle,
)
from pyomo_rc.errors import ConvergenceError

_MOST_STEPS = 300
_PLAIN_CYCLES = 4
"""They are taken this many at a time, where an implicit step would span no more."""
_GROWTH_PER_STEP = 0.5
"""An implicit step that lets a mode grow by 100 % or more would turn it round."""
_NONLINEAR, _LINEAR = 0.3, 0.01
"""A step stands if the gap after it misses its prediction by less than the first share of that
prediction, or by less than the second share of the gap before. A step that skips a fast swing
could otherwise land in another basin of attraction."""
_NEAR = 0.01
"""Newton's method takes over once its step is this share of the state."""
_AT_REST, _UPSET = 1e-7, 1e-3
"""A plant that rests on an unstable state, to the first share, is upset by the second."""
_EMPTY = 1e-30
"""A plant with no state above this has no size of its own."""
_NEUTRAL = 1e-7


def _largest_multiplier(model: CycleMap, cycle: Cycle) -> float:
    return float(abs(multipliers(Linearization(model, cycle, NO_ENTRIES))[0]))


def _upset(model: CycleMap, cycle: Cycle, random: np.random.Generator) -> Cycle:
    """What is absent can only appear, and a bound is not passed."""
    scale = model.scale(cycle) if model.sizes(cycle).max() > _EMPTY else _UPSET
    change = _UPSET * scale * random.uniform(0.5, 1, model.size)
    lower, upper = model.steppers[0].phase.bounds[:, : model.size]
    falls = (random.random(model.size) < 0.5) & (cycle.state - change > np.maximum(lower, 0))
    falls |= cycle.state + change > upper
    return model(cycle.state + np.where(falls, -change, change), cycle.vector, cycle)


def settle(model: CycleMap, state: np.ndarray, vector: np.ndarray) -> Cycle:
    """Raises a `ConvergenceError` if the plant settles on no steady state."""
    cycle, stride, random = model(state, vector), 1.0, np.random.default_rng(0)
    for _ in range(_MOST_STEPS):
        local, gap = Linearization(model, cycle, NO_ENTRIES), periodicity_gap(cycle)
        growth = float(abs(multipliers(local)[0])) - 1
        distance = scaled_norm(PeriodicSolver(local)(gap), local.scale)
        if growth < _NEUTRAL and distance < _NEAR:
            found = newton(model, cycle)
            if found is not None and _largest_multiplier(model, found) < 1 + _NEUTRAL:
                return converge_traces(model, found)
        elif distance < _AT_REST:
            cycle = _upset(model, cycle, random)
            continue
        stride = min(stride, _GROWTH_PER_STEP / growth) if growth > 0 else stride
        if stride <= _PLAIN_CYCLES:
            for _ in range(_PLAIN_CYCLES):
                cycle = model(cycle.next_state, vector, cycle)
            stride = 2.0 * _PLAIN_CYCLES
            continue
        step = PeriodicSolver(local, 1 / stride)(gap)
        trial = try_cycle(model, cycle.state + step, cycle)
        missed = (
            np.inf
            if trial is None
            else scaled_norm(periodicity_gap(trial) - step / stride, local.scale)
        )
        allowed = max(
            _NONLINEAR * scaled_norm(step / stride, local.scale),
            _LINEAR * scaled_norm(gap, local.scale),
        )
        if trial is not None and missed <= allowed:
            cycle, stride = trial, 2 * stride
        else:
            stride /= 4
    raise ConvergenceError(
        "No stable cyclic steady state was found: the plant does not settle from this start. It "
        "may drift, or oscillate over several cycles. Simulate to see, or leave out stable=True."
        + " If its period has doubled, double the guess of it."
        * model.is_autonomous
    )
