"""Single shooting for the cyclic steady state: the state that one cycle maps to itself.

`shoot` runs Newton's method (`fixed_point`), and chooses a remedy where that fails. `shoot_nearby`
is a cheaper method for a small change of the settings.
"""

import logging

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.fixed_point import (
    CORRECTION_TOLERANCE,
    TOLERANCE,
    converge_traces,
    crosses_pole,
    newton,
    periodicity_residual,
    residual_norm,
    scaled_norm,
    try_cycle,
    within_bounds,
)
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, Preconditioner
from pyomo_rc.dynamics.pseudo_transient import (
    VERY_UNSTABLE,
    dense_spectral_radius,
    follow_transient,
)
from pyomo_rc.errors import BreakdownError, ConvergenceError

_log = logging.getLogger(__name__)

_LOCAL_ITERATIONS = 6
"""This many Newton iterations suffice from a start that is near the solution."""
_CHORD_CONTRACTION = 0.2
"""An old Jacobian is given up when a step exceeds this fraction of the one before."""
_UNSTABLE_RESIDUAL = 1e-4
"""A very unstable cycle is accepted up to this residual, which then counts among its errors."""
_OSCILLATOR_RUNS = 2, 4, 8, 16, 32, 64, 128
"""The numbers of plain cycles before each new try for the orbit of an oscillator."""


def shoot(
    model: CycleMap,
    state: np.ndarray,
    settings: np.ndarray,
    warm_start: Cycle | None = None,
    tolerance: float = TOLERANCE,
    preconditioner: Preconditioner | None = None,
) -> Cycle:
    """Find a steady cycle, which may be unstable.

    It is the one that Newton's method reaches from `state`, or else the one that the plant's
    transient leads to.

    Args:
        state: Shape (states,). The first guess.
        warm_start: A similar cycle, which speeds up the first evaluation.
        tolerance: For the scaled Newton step and residual. The remedies use the default.
        preconditioner: Speeds up the matrix-free linear solves.

    Raises:
        ConvergenceError: If there is no steady state, or none is reached.
    """
    first = model(state, settings, warm_start)
    steady = newton(model, first, tolerance=tolerance, preconditioner=preconditioner)
    if steady is not None and crosses_pole(model, first, steady):
        # A rate such as Monod's has a second steady state beyond its pole. That one is used only if
        # none is found on this side: a numerator may vanish with its divisor.
        same_side = newton(
            model, first, tolerance=tolerance, preconditioner=preconditioner, avoid_poles=True
        )
        steady = same_side or _reached_by_plant(model, first) or steady
    if steady is None and model.is_autonomous:
        steady = _follow_oscillation(model, first)
    if steady is None and (multiplier := dense_spectral_radius(model, first)) > VERY_UNSTABLE:
        steady = _solve_very_unstable(model, first, multiplier)
    if steady is None:
        _log.info("Newton's method stalled; following the plant's own transient instead.")
        steady = follow_transient(model, first)
    return converge_traces(model, steady)


def _reached_by_plant(model: CycleMap, cycle: Cycle) -> Cycle | None:
    """Return the steady cycle that the plant's transient leads to; None if it leads to none.

    Raises:
        BreakdownError: If an element fails on the way, which a finer mesh may mend.
    """
    try:
        return follow_transient(model, cycle)
    except ConvergenceError as error:
        if isinstance(error, BreakdownError) and error.element is not None:
            raise
        return None


def _follow_oscillation(model: CycleMap, cycle: Cycle) -> Cycle:
    """Simulate an oscillator towards its orbit, and try Newton's method after ever longer runs.

    From inside an orbit, Newton's method and implicit steps are both drawn to the equilibrium.
    """
    for count in _OSCILLATOR_RUNS:
        for _ in range(count):
            cycle = model(cycle.next_state, cycle.settings, cycle)
        if (steady := newton(model, cycle, 2 * _LOCAL_ITERATIONS)) is not None:
            return steady
    raise ConvergenceError(
        "No isolated periodic orbit was found: from this start the oscillation dies out, drifts or "
        "is irregular. Simulate to see which, and pass a start= near the orbit."
    )


def _solve_very_unstable(model: CycleMap, cycle: Cycle, multiplier: float) -> Cycle | None:
    """Take full Newton steps for as long as they reduce the residual, and accept a looser one.

    Returns None if the instability is not why Newton's method failed.
    """
    for _ in range(_LOCAL_ITERATIONS):
        step = PeriodicSolver(Linearization(model, cycle, NO_ENTRIES))(periodicity_residual(cycle))
        trial = try_cycle(model, cycle.state + step, cycle)
        scale = model.state_scale(cycle)
        if trial is None or not residual_norm(trial, scale) < residual_norm(cycle, scale):
            break
        cycle = trial
    if residual_norm(cycle, model.state_scale(cycle)) < _UNSTABLE_RESIDUAL:
        return cycle
    if scaled_norm(step, model.state_scale(cycle)) > TOLERANCE:
        return None  # an ignition, say, far from any steady state
    raise ConvergenceError(
        f"The cycle is too unstable to be solved: it magnifies an upset {multiplier:.1e} times, so "
        "rounding alone keeps it from closing. Model the plant with the feedback that holds it, or "
        "take a shorter cycle."
    )


def _anderson_update(
    states: list[np.ndarray], steps: list[np.ndarray], scale: np.ndarray
) -> np.ndarray:
    """Return the next iterate by Anderson acceleration, from all iterates x and their steps f.

    With the differences dX and dF of consecutive ones, it is x + f - (dX + dF) g, where g minimizes
    the scaled 2-norm of f - dF g.
    """
    step_differences = np.diff(steps, axis=0)
    weights = np.linalg.lstsq((step_differences / scale).T, steps[-1] / scale)[0]
    return states[-1] + steps[-1] - weights @ (np.diff(states, axis=0) + step_differences)


def shoot_nearby(
    model: CycleMap,
    nearby: Cycle,
    predicted_change: np.ndarray,
    settings: np.ndarray,
    solve: PeriodicSolver,
) -> Cycle | None:
    """Find the steady cycle at settings near those of a known one; None if they are too far.

    This is the chord method with Anderson acceleration. If it contracts too slowly, a few Newton
    iterations take over.

    Args:
        nearby: The known steady cycle.
        predicted_change: Shape (states,). A prediction of how far the steady state moves from it.
        solve: The solver with the Jacobian at `nearby`.
    """
    try:
        steady = _chord_method(model, nearby, predicted_change, settings, solve)
        if steady is not None and crosses_pole(model, nearby, steady):
            steady = same_side_of_poles(model, nearby, settings) or steady
        return None if steady is None else converge_traces(model, steady)
    except ConvergenceError:
        return None


def same_side_of_poles(model: CycleMap, nearby: Cycle, settings: np.ndarray) -> Cycle | None:
    """Find the steady cycle at other settings without crossing a pole; None if that fails."""
    try:
        steady = newton(model, model(nearby.state, settings, nearby), avoid_poles=True)
    except ConvergenceError:
        return None
    return None if steady is None or crosses_pole(model, nearby, steady) else steady


def _chord_method(
    model: CycleMap,
    nearby: Cycle,
    predicted_change: np.ndarray,
    settings: np.ndarray,
    solve: PeriodicSolver,
) -> Cycle | None:
    """The iteration of `shoot_nearby`, which may end on either side of a pole."""
    scale = model.state_scale(nearby)
    start = within_bounds(model, nearby, nearby.state + predicted_change, scale)
    cycle = model(start, settings, nearby)
    states = [cycle.state]
    steps = [solve(periodicity_residual(cycle), CORRECTION_TOLERANCE)]
    while (last_norm := scaled_norm(steps[-1], scale)) > TOLERANCE:
        state = within_bounds(model, cycle, _anderson_update(states, steps, scale), scale)
        step = steps[-1]
        if (trial := try_cycle(model, state, cycle)) is not None:
            step = solve(periodicity_residual(trial), CORRECTION_TOLERANCE)
            if scaled_norm(step, scale) < last_norm:
                cycle = trial
        if scaled_norm(step, scale) > _CHORD_CONTRACTION * last_norm:
            return newton(model, cycle, _LOCAL_ITERATIONS)
        states.append(cycle.state)
        steps.append(step)
    return cycle
