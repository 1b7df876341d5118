"""Newton shooting: find the state that one cycle maps to itself."""

import logging

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.domain import pole_between
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver, Preconditioner, multipliers
from pyomo_rc.errors import BreakdownError, ConvergenceError, listing

_log = logging.getLogger(__name__)

TOLERANCE = 1e-9
_OVERSHOOT = 0.02
"""A step may pass a state's bound by this share of its scale, or twice as far as the cycle does."""
_WORTHWHILE, _BATCHES = 8.0, 20
"""While a front travels, implicit steps stay short. Plain cycles are then cheaper, this many at a
time. After this many batches only implicit steps are taken, which also find unstable states."""
_ROUGH = 1e-2
"""The tolerance of a linear solve whose result is only a step of an iteration."""
_FORCING = 1e-4
"""That of a Newton step for a nonlinear model, which the next step corrects anyway (Dembo,
Eisenstat and Steihaug 1982). A slow mode magnifies it by the cycles that it lasts."""
_CONTRACTION, _NEARBY_STEPS = 0.2, 6
"""Old derivatives must cut the error to this share in each step. New ones get this many steps."""
_VERY_UNSTABLE, _MOST_GAP = 1e5, 1e-4
"""From this multiplier on, a cycle magnifies the rounding of its start beyond the tolerance. Up to
this gap it is still a result, and the gap counts among its errors."""
_OSCILLATIONS = 2, 4, 8, 16, 32, 64, 128
"""The plain cycles before each new try for the orbit of an oscillator."""
_TRACE_STEPS, _TRACE_TOLERANCE = 30, 1e-8
_VANISHING = 1e-6
"""A trace that a step would cut to this share is on its way to 0, where it has no scale."""


def scaled_norm(change: np.ndarray, scale: np.ndarray) -> float:
    return float(np.abs(change / scale).max())


def periodicity_gap(cycle: Cycle) -> np.ndarray:
    return cycle.next_state - cycle.state


def try_cycle(model: CycleMap, state: np.ndarray, near: Cycle, trial: bool = True) -> Cycle | None:
    try:
        return model(state, near.vector, near, trial)
    except BreakdownError:
        return None


def shoot(
    model: CycleMap,
    state: np.ndarray,
    vector: np.ndarray,
    near: Cycle | None = None,
    tolerance: float = TOLERANCE,
    guide: Preconditioner | None = None,
) -> Cycle:
    """The steady cycle nearest to `state` if Newton finds one, else the one the plant runs into."""
    first = model(state, vector, near)
    found = newton(model, first, tolerance=tolerance, guide=guide)
    if found is not None and _leaps_pole(model, first, found):
        # A rate such as Monod's has a steady state beyond its pole too. The one found stands only
        # if there is none on this side: a numerator may vanish with its divisor.
        found = newton(model, first, tolerance=tolerance, guide=guide, near_side=True) or found
    if found is None and model.is_autonomous:
        found = _follow_oscillation(model, first)
    if found is None and (growth := _growth(model, first)) > _VERY_UNSTABLE:
        found = _very_unstable(model, first, growth)
    if found is None:
        _log.info("Newton's method stalled; following the plant's own transient instead.")
        found = _follow_transient(model, first)
    return converge_traces(model, found)


def _follow_oscillation(model: CycleMap, cycle: Cycle) -> Cycle:
    """Plain cycles, with Newton's method tried after ever longer runs. From inside an orbit,
    Newton's method and implicit steps are both drawn to the equilibrium there."""
    for count in _OSCILLATIONS:
        for _ in range(count):
            cycle = model(cycle.next_state, cycle.vector, cycle)
        if (found := newton(model, cycle, _NEARBY_STEPS * 2)) is not None:
            return found
    raise ConvergenceError(
        "No isolated periodic orbit was found: from this start the oscillation dies out, drifts or "
        "is irregular. Simulate to see which, and pass a start= near the orbit."
    )


def _leaps_pole(model: CycleMap, cycle: Cycle, other: Cycle) -> bool:
    return pole_between(model.steppers[0], cycle.phases[0].elements, other.phases[0].elements)


def _growth(model: CycleMap, cycle: Cycle) -> float:
    """The largest multiplier of a small model along this cycle; 0 for a large one."""
    local = Linearization(model, cycle, NO_ENTRIES)
    return 0.0 if local.matrix is None else float(abs(multipliers(local)[0]))


def _very_unstable(model: CycleMap, cycle: Cycle, growth: float) -> Cycle | None:
    """Full Newton steps for as long as they narrow the gap. None if the cycle is not the cause."""
    for _ in range(_NEARBY_STEPS):
        step = PeriodicSolver(Linearization(model, cycle, NO_ENTRIES))(periodicity_gap(cycle))
        trial, scale = try_cycle(model, cycle.state + step, cycle), model.scale(cycle)
        if trial is None or not scaled_norm(periodicity_gap(trial), scale) < scaled_norm(
            periodicity_gap(cycle), scale
        ):
            break
        cycle = trial
    if scaled_norm(periodicity_gap(cycle), model.scale(cycle)) < _MOST_GAP:
        return cycle
    if scaled_norm(step, model.scale(cycle)) > TOLERANCE:
        return None  # an ignition, say, far from any steady state
    raise ConvergenceError(
        f"The cycle is too unstable to be solved: it magnifies an upset {growth:.1e} times, so "
        "rounding alone keeps it from closing. Model the plant with the feedback that holds it, or "
        "take a shorter cycle."
    )


def shoot_nearby(
    model: CycleMap, near: Cycle, change: np.ndarray, vector: np.ndarray, solve: PeriodicSolver
) -> Cycle | None:
    """The steady cycle at other settings, from a predicted `change` of the state; None if too far.

    The derivatives at `near` serve for as long as they contract well, with Anderson's mixing.
    """
    scale = model.scale(near)
    try:
        cycle = model(_within_bounds(model, near, near.state + change, scale), vector, near)
        states, steps = [cycle.state], [solve(periodicity_gap(cycle), _ROUGH)]
        while (size := scaled_norm(steps[-1], scale)) > TOLERANCE:
            turns = np.diff(steps, axis=0)
            mixing = np.linalg.lstsq((turns / scale).T, steps[-1] / scale)[0]
            state = states[-1] + steps[-1] - mixing @ (np.diff(states, axis=0) + turns)
            trial = try_cycle(model, _within_bounds(model, cycle, state, scale), cycle)
            step = steps[-1] if trial is None else solve(periodicity_gap(trial), _ROUGH)
            if trial is not None and scaled_norm(step, scale) < size:
                cycle = trial
            if scaled_norm(step, scale) > _CONTRACTION * size:
                if (found := newton(model, cycle, _NEARBY_STEPS)) is None:
                    return None
                return converge_traces(model, found)
            states.append(cycle.state)
            steps.append(step)
        return converge_traces(model, cycle)
    except ConvergenceError:
        return None


def _within_bounds(
    model: CycleMap, cycle: Cycle, state: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    if model.linear:
        return state
    lower, upper = model.steppers[0].phase.bounds[:, : model.size]
    ends = np.array([cycle.state, cycle.next_state])
    passed = np.abs(ends - np.clip(ends, lower, upper)).max(axis=0)
    slack = np.maximum(2 * passed, _OVERSHOOT * scale * (passed > 0))
    # Stop short of the bound itself, where a root or a logarithm has no slope.
    inside = np.clip(state, lower, upper)
    short = (
        0.9 * inside + 0.1 * np.clip(cycle.state, lower, upper) + np.sign(state - inside) * slack
    )
    return np.where(np.abs(state - inside) > slack + _VANISHING * scale, short, state)


def converge_traces(model: CycleMap, cycle: Cycle) -> Cycle:
    """States far below the rest have passed the test unseen. Go on with each on its own scale."""
    local = None
    for _ in range(_TRACE_STEPS):
        if (scale := model.magnitudes.of_traces(model.sizes(cycle))) is None:
            break
        if local is None or not model.linear:
            local = Linearization(model, cycle, NO_ENTRIES)
        solve = PeriodicSolver(local.rescaled(scale))
        step = solve(periodicity_gap(cycle))
        vanishes = np.abs(cycle.state + step) < _VANISHING * np.abs(cycle.state)
        scale = np.where(vanishes, model.scale(cycle), np.maximum(scale, np.abs(step)))
        if (size := scaled_norm(step, scale)) < _TRACE_TOLERANCE:
            break
        for damping in 0.5 ** np.arange(12):
            trial = try_cycle(model, cycle.state + damping * step, cycle)
            if (
                trial
                and scaled_norm(solve(periodicity_gap(trial), _ROUGH), scale)
                < (1 - damping / 4) * size
            ):
                cycle = trial
                break
        else:
            break  # it is rounding error
    return cycle


def newton(
    model: CycleMap,
    cycle: Cycle,
    steps: int = 40,
    tolerance: float = TOLERANCE,
    guide: Preconditioner | None = None,
    near_side: bool = False,
) -> Cycle | None:
    """Steps are judged by the next Newton step, since a slow plant's gap hides its error. With
    `near_side`, none leaps a pole."""
    for _ in range(steps):
        local = Linearization(model, cycle, NO_ENTRIES)
        solve = PeriodicSolver(local, guide=guide)
        step = solve(periodicity_gap(cycle), tolerance if model.linear else _FORCING)
        if local.matrix is not None:  # if it took a matrix, that preconditions the later steps
            guide = solve
        scale = np.maximum(local.scale, np.abs(cycle.state + step))
        size = scaled_norm(step, scale)
        for damping in 0.5 ** np.arange(8):
            if size < tolerance:
                return cycle if scaled_norm(periodicity_gap(cycle), scale) < tolerance else None
            state = _within_bounds(model, cycle, cycle.state + damping * step, local.scale)
            trial = try_cycle(model, state, cycle)
            if trial is None or (near_side and _leaps_pole(model, cycle, trial)):
                continue
            scale = np.maximum(local.scale, model.scale(trial))
            following = solve(periodicity_gap(trial), _ROUGH)
            if scaled_norm(following, scale) < (1 - damping / 4) * scaled_norm(step, scale):
                break
        else:
            at_rounding = size < 1e-5 and scaled_norm(periodicity_gap(cycle), scale) < 1e-11
            return cycle if at_rounding else None
        cycle, last = trial, scaled_norm(step, scale)
        # Near the solution the old Jacobian does as well as a new one, for far less.
        while (size := scaled_norm(following, model.scale(cycle))) < 0.03 * last:
            if size < tolerance:
                if scaled_norm(periodicity_gap(cycle), model.scale(cycle)) < tolerance:
                    return cycle
                break  # on the scales of an empty plant, the Jacobian may have looked singular
            trial = try_cycle(model, cycle.state + following, cycle)
            if trial is None or (near_side and _leaps_pole(model, cycle, trial)):
                break
            cycle, last, following = trial, size, solve(periodicity_gap(trial), _ROUGH)
    return None


def _cycled(model: CycleMap, cycle: Cycle) -> Cycle | None:
    later: Cycle | None = cycle
    for _ in range(int(_WORTHWHILE)):
        later = later and try_cycle(model, later.next_state, later, trial=False)
    return later


def _follow_transient(model: CycleMap, cycle: Cycle) -> Cycle:
    """Implicit steps over many cycles at once, which end as Newton's method."""
    stride, drifts, batches = _WORTHWHILE, 0, _BATCHES
    for _ in range(150):
        local = Linearization(model, cycle, NO_ENTRIES)
        while True:
            step = PeriodicSolver(local, 1 / stride)(periodicity_gap(cycle))
            trial = try_cycle(model, cycle.state + step, cycle)
            miss = np.inf
            if trial is not None:
                unforeseen = periodicity_gap(trial) - step / stride
                miss = scaled_norm(unforeseen, local.scale) / max(
                    scaled_norm(periodicity_gap(cycle), local.scale), 1e-300
                )
            if trial is not None and miss < 0.5:
                cycle, stride = trial, stride * (4 if miss < 0.1 else 1.5)
                break
            stride /= 4
            if stride < _WORTHWHILE / 2 and batches:
                later = _cycled(model, cycle)
                cycle, stride, batches = (
                    (later, _WORTHWHILE, batches - 1) if later else (cycle, 1.0, 0)
                )
                break
            if stride < 0.2:
                cycle, stride = model(cycle.next_state, cycle.vector, cycle), 1.0
                break
        if stride > 1e4:
            drifts += 1
            found = newton(model, cycle) if drifts <= 2 else None
            if found is not None:
                return found
            if stride > 1e7:
                break
        elif scaled_norm(periodicity_gap(cycle), local.scale) < 1e-7 and (
            found := newton(model, cycle)
        ):
            return found
    gap = np.abs(periodicity_gap(cycle)) / model.scale(cycle)
    worst = [model.system.state_names[k] for k in np.argsort(-gap)[:3] if gap[k] > 0.01 * gap.max()]
    if stride > 1e7:
        raise BreakdownError(
            f"No cyclic steady state exists: {listing(worst)} only accumulates (a Floquet "
            "multiplier is 1). Reset it with Phase(carry=), or make it a Mean output."
        )
    growth = _growth(model, cycle)
    unstable = f", and the cycle is very unstable (multiplier {growth:.1e})"
    raise ConvergenceError(
        f"No cyclic steady state was found; {listing(worst)} still changes most from cycle to "
        f"cycle{unstable * (growth > _VERY_UNSTABLE)}. Simulate to see what the plant does, and "
        "pass a better start=."
    )
