"""Find what is wrong with a solution itself: a domain that it leaves, and ratios of nothing."""

import numpy as np

from pyomo_rc.accuracy.error_scales import empty_ratios, output_scales
from pyomo_rc.accuracy.space import space_of
from pyomo_rc.dynamics import domain
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.path_constraints import path_limits
from pyomo_rc.errors import listing
from pyomo_rc.modeling.names import families

_IMPOSSIBLE = 0.1
"""An output that leaves its bounds by this share of its scale is more than a ripple."""
_WRONG_ROOT = 0.1
"""An algebraic variable whose mean is outside by this share has probably taken another root."""


def doubts(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """Bounds may be broken by the `allowed` share, and where there are profiles by the `ripple`."""
    broken = _broken_bounds(model, cycle, allowed, ripple), _broken_limits(model, cycle, allowed)
    empty = empty_ratios(model, cycle)
    left = _left_domain(model, cycle, allowed, ripple)
    return [
        *empty.values(),
        *filter(None, broken),
        *left,
        *_impossible_outputs(model, cycle, list(empty)),
    ]


def _impossible_outputs(model: CycleMap, cycle: Cycle, skipped: list[str]) -> list[str]:
    readout = model.system.readout
    outside = np.abs(cycle.outputs - np.clip(cycle.outputs, readout.lower, readout.upper))
    outside[readout.layout.select(skipped)] = 0.0
    if not outside.any():
        return []
    far = np.flatnonzero(outside > _IMPOSSIBLE * output_scales(model, cycle, spatial=True).usual)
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


def _left_domain(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """The roots of negative numbers, and the jumps to another branch."""
    found = []
    with model.lock, np.errstate(all="ignore"):
        worst = domain.negative_base(model.steppers, cycle.phases)
        pairs = zip(model.steppers, cycle.phases, strict=True)
        jumped = [name for s, own in pairs for name in domain.off_branch(s, own.elements)]
    if worst and worst.shares.max() > (
        max(allowed, ripple) if space_of(model.system).exists else allowed
    ):
        found.append(
            f"A root or a fractional power of {listing(worst.variables, 3)} is taken below 0, by "
            f"{worst.shares.max():.2%} of its size. There x^p counts as -|x|^p. Unless the plant "
            "does that, refine the grid."
        )
    if jumped:
        found.append(
            f"{listing(dict.fromkeys(jumped), 3)} passes a point where its equation is singular, "
            "and may be on another root after it. If the plant jumps there, give the variable a "
            "fast lag; otherwise check its initial value."
        )
    return found


def _broken_bounds(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> str | None:
    """Names the variable that is furthest outside."""
    found: list[tuple[float, str]] = []
    all_sizes = domain.sizes_over_cycle(model.steppers, [own.sizes for own in cycle.phases])
    for stepper, solution, sizes in zip(model.steppers, cycle.phases, all_sizes, strict=True):
        table, phase = solution.values.reshape(-1, stepper.width), stepper.phase
        outside = domain.beyond_bounds(stepper, solution.elements).reshape(table.shape)
        if not outside.any():
            continue
        names = [track.name for track in phase.unknowns]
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
