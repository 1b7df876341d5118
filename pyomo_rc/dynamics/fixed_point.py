"""Damped Newton's method for a fixed point x = F(x) of the cycle map.

The Newton step is dx = (I - Phi)^-1 (F(x) - x). Progress and convergence are judged by the size of
such steps, and not only by the residual F(x) - x: a slow plant changes little in one cycle even far
from its steady state. All norms are maximum norms in the states' nominal values.

This is the local method. `shooting` and `settling` add the strategies for a poor start.
"""

import functools

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.domain import pole_between
from pyomo_rc.dynamics.line_search import backtrack, is_monotone
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, Preconditioner
from pyomo_rc.errors import BreakdownError

TOLERANCE = 1e-9
"""A cycle is steady if both its Newton step and its residual are below this."""
CORRECTION_TOLERANCE = 1e-2
"""The tolerance of a linear solve with an old Jacobian, whose result is inexact anyway."""
_FORCING_TERM = 1e-4
"""The tolerance of the linear solve in an inexact Newton step for a nonlinear model (Dembo,
Eisenstat and Steihaug 1982). It is small, because a slow mode magnifies the error by the number of
cycles that the mode lasts."""
_MAX_ITERATIONS, _MAX_HALVINGS = 40, 8
_FAST_CONTRACTION = 0.03
"""The Jacobian is reused while each step is below this fraction of the one before."""
_STALLED_STEP, _ROUNDING_RESIDUAL = 1e-5, 1e-11
"""A line search that fails below this step and this residual has met rounding error."""

_OVERSHOOT = 0.02
"""Where the cycle itself violates a state's bound, a step may violate it by this fraction of the
state's nominal value, or by twice the cycle's violation if that is more."""
_VANISHING = 1e-6
"""This fraction of a state's scale is as good as 0."""
_TRACE_TOLERANCE = 1e-8
_MAX_TRACE_ITERATIONS, _MAX_TRACE_HALVINGS = 30, 12


def scaled_norm(change: np.ndarray, scale: np.ndarray) -> float:
    """Return max |change / scale|."""
    return float(np.abs(change / scale).max())


def periodicity_residual(cycle: Cycle) -> np.ndarray:
    """Return the residual F(x) - x of the periodicity condition."""
    return cycle.next_state - cycle.state


def residual_norm(cycle: Cycle, scale: np.ndarray) -> float:
    """Return max |(F(x) - x) / scale|."""
    return scaled_norm(periodicity_residual(cycle), scale)


def try_cycle(
    model: CycleMap, state: np.ndarray, warm_start: Cycle, is_trial: bool = True
) -> Cycle | None:
    """Solve a cycle from `state` with the settings of `warm_start`; None if it breaks down."""
    try:
        return model(state, warm_start.settings, warm_start, is_trial)
    except BreakdownError:
        return None


def crosses_pole(model: CycleMap, cycle: Cycle, other: Cycle) -> bool:
    """Tell whether two cycles begin any phase on opposite sides of a pole of its equations."""
    return any(
        pole_between(stepper, first.elements, second.elements)
        for stepper, first, second in zip(model.steppers, cycle.phases, other.phases, strict=True)
    )


def within_bounds(
    model: CycleMap, cycle: Cycle, state: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Shorten the entries of a step, from `cycle` to `state`, that would cross a bound.

    Discretization error may put the steady state a little beyond a bound. So where the cycle itself
    violates one, the new state may violate it by twice as much, or by `_OVERSHOOT`.
    """
    if model.linear:
        return state
    lower, upper = model.state_bounds
    ends = np.array([cycle.state, cycle.next_state])
    violation = np.abs(ends - np.clip(ends, lower, upper)).max(axis=0)
    slack = np.maximum(2 * violation, _OVERSHOOT * scale * (violation > 0))
    # Go only 90 % of the way to the bound, on which a root or a logarithm has no finite slope.
    clipped = np.clip(state, lower, upper)
    short_of_bound = 0.9 * clipped + 0.1 * np.clip(cycle.state, lower, upper)
    shortened = short_of_bound + np.sign(state - clipped) * slack
    return np.where(np.abs(state - clipped) > slack + _VANISHING * scale, shortened, state)


class _NewtonStep:
    """One Newton step from a cycle, with its line search.

    Attributes:
        solve: The solver with the Jacobian at the cycle.
        scale: The nominal values, which grow to cover the latest point that was tried.
        norm: The norm of the full step, before the line search.
    """

    def __init__(
        self,
        model: CycleMap,
        cycle: Cycle,
        tolerance: float,
        preconditioner: Preconditioner | None,
        avoid_poles: bool,
    ) -> None:
        self._model = model
        self._cycle = cycle
        self._avoid_poles = avoid_poles
        self.linearization = Linearization(model, cycle, NO_ENTRIES)
        self.solve = PeriodicSolver(self.linearization, 0.0, preconditioner)
        self.step = self.solve(
            periodicity_residual(cycle), tolerance if model.linear else _FORCING_TERM
        )
        self.scale = np.maximum(self.linearization.scale, np.abs(cycle.state + self.step))
        self.norm = scaled_norm(self.step, self.scale)

    def trial(self, state: np.ndarray, last: Cycle) -> Cycle | None:
        """Solve the cycle at a new point after the `last` one; None if that point is unusable."""
        trial = try_cycle(self._model, state, last)
        if trial is not None and self._avoid_poles and crosses_pole(self._model, last, trial):
            return None
        return trial

    def correction(self, cycle: Cycle) -> np.ndarray:
        """Return the simplified Newton correction at another cycle, with this Jacobian."""
        return self.solve(periodicity_residual(cycle), CORRECTION_TOLERANCE)

    def attempt(self, damping: float) -> tuple[Cycle, np.ndarray] | None:
        """Return the cycle after the damped step, with its correction, if that is progress."""
        model, cycle, nominal = self._model, self._cycle, self.linearization.scale
        state = within_bounds(model, cycle, cycle.state + damping * self.step, nominal)
        if (trial := self.trial(state, cycle)) is None:
            return None
        self.scale = np.maximum(nominal, model.state_scale(trial))
        correction = self.correction(trial)
        norms = scaled_norm(correction, self.scale), scaled_norm(self.step, self.scale)
        return (trial, correction) if is_monotone(*norms, damping) else None


def newton(
    model: CycleMap,
    cycle: Cycle,
    max_iterations: int = _MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    preconditioner: Preconditioner | None = None,
    avoid_poles: bool = False,
) -> Cycle | None:
    """Iterate from a solved cycle to the steady one with the same settings; None on failure.

    Args:
        max_iterations: The most Jacobians to compute.
        preconditioner: Speeds up the matrix-free linear solves.
        avoid_poles: Whether to reject steps that cross a pole of the equations.
    """
    for _ in range(max_iterations):
        step = _NewtonStep(model, cycle, tolerance, preconditioner, avoid_poles)
        if step.linearization.matrix is not None:  # a matrix preconditions the later iterations
            preconditioner = step.solve
        if step.norm < tolerance:
            return cycle if residual_norm(cycle, step.scale) < tolerance else None
        if (accepted := backtrack(step.attempt, _MAX_HALVINGS)) is None:
            is_rounding = residual_norm(cycle, step.scale) < _ROUNDING_RESIDUAL
            return cycle if step.norm < _STALLED_STEP and is_rounding else None

        # Near the solution, the old Jacobian does as well as a new one, at far less cost.
        cycle, correction = accepted
        last_norm = scaled_norm(step.step, step.scale)
        while (
            norm := scaled_norm(correction, model.state_scale(cycle))
        ) < _FAST_CONTRACTION * last_norm:
            if norm < tolerance:
                if residual_norm(cycle, model.state_scale(cycle)) < tolerance:
                    return cycle
                break  # on the scales of an empty plant, the Jacobian may have looked singular
            if (trial := step.trial(cycle.state + correction, cycle)) is None:
                break
            cycle, correction = trial, step.correction(trial)
            last_norm = norm
    return None


def _attempt_trace_step(
    model: CycleMap,
    cycle: Cycle,
    solve: PeriodicSolver,
    step: np.ndarray,
    scale: np.ndarray,
    damping: float,
) -> Cycle | None:
    """Return the cycle after a damped step if that is progress, on this fixed scale."""
    if (trial := try_cycle(model, cycle.state + damping * step, cycle)) is None:
        return None
    correction = solve(periodicity_residual(trial), CORRECTION_TOLERANCE)
    is_progress = is_monotone(scaled_norm(correction, scale), scaled_norm(step, scale), damping)
    return trial if is_progress else None


def converge_traces(model: CycleMap, cycle: Cycle) -> Cycle:
    """Continue Newton's method from a steady cycle, until its trace components are steady too.

    They lie below the floor of the nominal values, so the convergence test has ignored them.
    """
    linearization = None
    for _ in range(_MAX_TRACE_ITERATIONS):
        if (scale := model.nominal_values.resolving_traces(model.state_peaks(cycle))) is None:
            break
        if linearization is None or not model.linear:
            linearization = Linearization(model, cycle, NO_ENTRIES)
        solve = PeriodicSolver(linearization.rescaled(scale))
        step = solve(periodicity_residual(cycle))
        # A trace on its way to 0 would never converge relative to itself.
        vanishes = np.abs(cycle.state + step) < _VANISHING * np.abs(cycle.state)
        scale = np.where(vanishes, model.state_scale(cycle), np.maximum(scale, np.abs(step)))
        if scaled_norm(step, scale) < _TRACE_TOLERANCE:
            break
        attempt = functools.partial(_attempt_trace_step, model, cycle, solve, step, scale)
        if (accepted := backtrack(attempt, _MAX_TRACE_HALVINGS)) is None:
            break  # what is left is rounding error
        cycle = accepted
    return cycle
