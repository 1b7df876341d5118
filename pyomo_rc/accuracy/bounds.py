"""Find what is wrong with a solution itself: broken bounds, and ratios of nothing."""

import numpy as np

from pyomo_rc.accuracy.scales import empty_ratios, output_scales
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.paths import path_limits
from pyomo_rc.errors import listing
from pyomo_rc.modeling.equations import Equations
from pyomo_rc.modeling.names import families, kin

_IMPOSSIBLE = 0.1
"""An output that leaves its bounds by this share of its scale is more than a ripple."""
_WRONG_ROOT = 0.1
"""An algebraic variable whose mean is outside by this share has probably taken another root."""


def doubts(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """Bounds may be broken by the `allowed` share, and where there are profiles by the `ripple`."""
    broken = _broken_bounds(model, cycle, allowed, ripple), _broken_limits(model, cycle, allowed)
    empty = empty_ratios(model, cycle)
    return [*empty.values(), *filter(None, broken), *_impossible_outputs(model, cycle, list(empty))]


def _impossible_outputs(model: CycleMap, cycle: Cycle, skipped: list[str]) -> list[str]:
    readout = model.system.readout
    outside = np.abs(cycle.outputs - np.clip(cycle.outputs, readout.lower, readout.upper))
    outside[readout.layout.select(skipped)] = 0.0
    if not outside.any():
        return []
    far = np.flatnonzero(outside > _IMPOSSIBLE * output_scales(model, cycle, spatial=True))
    values = [f"{readout.layout.labels[k]} is {cycle.outputs[k]:.4g}" for k in far]
    return [f"{listing(values, 3)}, outside its bounds. Check the settings and the grid."] * bool(
        values
    )


def _broken_limits(model: CycleMap, cycle: Cycle, allowed: float) -> str | None:
    """The model's inequalities on its states, against the size of their terms."""
    found: dict[str, float] = {}
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        path = path_limits(stepper)
        if path.names:
            with model.lock:
                margins, terms = path.margins(stepper, solution)
            for k in np.flatnonzero(margins < -allowed * terms):
                found[path.names[k]] = max(found.get(path.names[k], 0.0), -margins[k])
    amounts = listing((f"{name} by {amount:.3g}" for name, amount in found.items()), 3)
    return (
        f"The solution breaks {amounts}. Such limits hold in optimize_css only." if found else None
    )


def _kinds(phase: Equations) -> list[str]:
    """For each unknown, what it has in common with its like in other units and phases."""
    if "kinds" not in phase.cache:
        groups = families([track.name for track in phase.unknowns])
        kinds = {k: kin(name) for name, (entries, _) in groups.items() for k in entries}
        phase.cache["kinds"] = [kinds[k] for k in range(len(kinds))]
    return phase.cache["kinds"]


def _broken_bounds(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> str | None:
    """Names the variable that is furthest outside."""
    found: list[tuple[float, str]] = []
    largest: dict[str, float] = {}  # a variable may be all but absent in one phase
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        for own, size in zip(_kinds(stepper.phase), solution.sizes.tolist(), strict=True):
            largest[own] = max(largest.get(own, 0.0), size)
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        table, phase = solution.values.reshape(-1, stepper.width), stepper.phase
        outside = table - np.clip(table, *phase.bounds)
        if not outside.any():
            continue
        names = [track.name for track in phase.unknowns]
        sizes = stepper.magnitudes.of_kin(
            np.maximum(solution.sizes, 1e-6 * np.abs(stepper.initial))
        )
        sizes = np.maximum(sizes, [largest[own] for own in _kinds(phase)])
        sizes = np.maximum(sizes, 1e-7 * stepper.magnitudes(solution.sizes))
        limits = np.full(stepper.width, allowed)
        profiles = [entries for entries, positions in families(names).values() if positions]
        if profiles:
            limits[:] = max(allowed, ripple)  # what flows out of a bed has its ripple too
        shares = np.abs(outside).max(axis=0) / sizes
        k = int(np.argmax(shares / limits))
        if shares[k] <= limits[k]:
            continue
        mean = table[:, k].mean()
        if k >= stepper.states and abs(outside[:, k].mean()) > _WRONG_ROOT * sizes[k]:
            text = (
                f"{names[k]} averages {mean:.4g}, outside its bounds. If its equation has several "
                "roots, give it an initial value near the right one."
            )
        else:
            worst = table[np.abs(outside[:, k]).argmax(), k]
            cause = (
                "Unless the plant does that, the grid is too coarse for a front: refine it."
                if profiles
                else "Bounds of variables hold in optimize_css only."
            )
            amount = f"{shares[k]:.2%} of its size"
            text = f"{names[k]} reaches {worst:.4g}, outside its bounds by {amount}. {cause}"
        found.append((shares[k] / limits[k], text))
    return max(found)[1] if found else None
