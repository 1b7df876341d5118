"""Find what is implausible in a solution itself, whatever its estimated errors are.

That is a broken bound or inequality, a root of a negative number, a jump to another solution of an
algebraic equation, or a ratio whose denominator vanishes. Each finding becomes a warning.
"""

import numpy as np

from pyomo_rc.accuracy.error_scales import empty_ratios, output_scales
from pyomo_rc.accuracy.space import space_of
from pyomo_rc.dynamics import domain
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.path_constraints import path_constraints_of
from pyomo_rc.errors import listing
from pyomo_rc.modeling.names import families

_IMPOSSIBLE = 0.1
"""An output that leaves its bounds by this fraction of its scale is more than a ripple."""
_WRONG_ROOT = 0.1
"""An algebraic variable has probably taken another root if its mean is outside its bounds by this
fraction of its nominal value."""


def implausibilities(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """A message for each finding.

    Args:
        model: The cycle map.
        cycle: One of its cycles.
        allowed: The fraction of a variable's nominal value by which it may break a bound.
        ripple: The same where there are profiles in space, if that is larger.
    """
    bounds = _broken_bounds(model, cycle, allowed, ripple)
    inequalities = _broken_inequalities(model, cycle, allowed)
    ratios = empty_ratios(model, cycle)
    return [
        *ratios.values(),
        *bounds,
        *inequalities,
        *_domain_violations(model, cycle, allowed, ripple),
        *_impossible_outputs(model, cycle, skipped=list(ratios)),
    ]


def _impossible_outputs(model: CycleMap, cycle: Cycle, skipped: list[str]) -> list[str]:
    """Report the outputs that are far outside their bounds."""
    readout = model.system.readout
    violations = np.abs(cycle.outputs - np.clip(cycle.outputs, readout.lower, readout.upper))
    violations[readout.layout.select(skipped)] = 0.0
    if not violations.any():
        return []
    scales = output_scales(model, cycle, spatial=True).reference
    values = [
        f"{readout.layout.labels[k]} is {cycle.outputs[k]:.4g}"
        for k in np.flatnonzero(violations > _IMPOSSIBLE * scales)
    ]
    if not values:
        return []
    return [f"{listing(values, 3)}, outside its bounds. Check the settings and the grid."]


def _broken_inequalities(model: CycleMap, cycle: Cycle, allowed: float) -> list[str]:
    """Report the model's path constraints that are broken, relative to the size of their terms."""
    violations: dict[str, float] = {}
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        path = path_constraints_of(stepper)
        if path.names:
            with model.lock:
                margins, terms = path.least_margins(stepper, solution)
            for k in np.flatnonzero(margins < -allowed * terms):
                violations[path.names[k]] = max(violations.get(path.names[k], 0.0), -margins[k])
    if not violations:
        return []
    amounts = listing((f"{name} by {amount:.3g}" for name, amount in violations.items()), 3)
    return [f"The solution breaks {amounts}. Such limits hold in optimize_css only."]


def _domain_violations(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """Report roots of negative numbers, and algebraic variables that leave their branch."""
    with model.lock, np.errstate(all="ignore"):
        negative = domain.negative_base(model.steppers, cycle.phases)
        off_branch = [
            name
            for stepper, solution in zip(model.steppers, cycle.phases, strict=True)
            for name in domain.off_branch(stepper, solution.elements)
        ]
    if space_of(model.system).exists:
        allowed = max(allowed, ripple)
    messages = []
    if negative and negative.excursions.max() > allowed:
        messages.append(
            f"A root or a fractional power of {listing(negative.variables, 3)} is taken below 0, "
            f"by {negative.excursions.max():.2%} of its size. There x^p counts as -|x|^p. Unless "
            "the plant does that, refine the grid."
        )
    if off_branch:
        messages.append(
            f"{listing(dict.fromkeys(off_branch), 3)} passes a point where its equation is "
            "singular, and may be on another root after it. If the plant jumps there, give the "
            "variable a fast lag; otherwise check its initial value."
        )
    return messages


def _broken_bounds(model: CycleMap, cycle: Cycle, allowed: float, ripple: float) -> list[str]:
    """Report the one variable that is furthest outside its bounds, with the likely cause."""
    candidates: list[tuple[float, str]] = []
    all_sizes = domain.nominal_values_over_cycle(
        model.steppers, [phase.peak_values for phase in cycle.phases]
    )
    for stepper, solution, sizes in zip(model.steppers, cycle.phases, all_sizes, strict=True):
        table = solution.values.reshape(-1, stepper.unknowns)
        outside = domain.bound_violations(stepper, solution.elements).reshape(table.shape)
        if not outside.any():
            continue
        names = [track.name for track in stepper.phase.unknowns]
        has_profiles = any(positions for _, positions in families(names).values())
        # The ripple is allowed in all variables, since what flows out of a bed has it too.
        limit = max(allowed, ripple) if has_profiles else allowed
        violations = np.abs(outside).max(axis=0) / sizes
        k = int(np.argmax(violations / limit))
        if violations[k] <= limit:
            continue
        is_algebraic = k >= stepper.states
        if is_algebraic and abs(outside[:, k].mean()) > _WRONG_ROOT * sizes[k]:
            message = (
                f"{names[k]} averages {table[:, k].mean():.4g}, outside its bounds. If its "
                "equation has several roots, give it an initial value near the right one."
            )
        else:
            extreme = table[np.abs(outside[:, k]).argmax(), k]
            cause = (
                "Unless the plant does that, the grid is too coarse for a front: refine it."
                if has_profiles
                else "Bounds of variables hold in optimize_css only. Unless the plant goes there, "
                "a step has jumped over the bound: pass more elements, or a start= nearer to it."
            )
            message = (
                f"{names[k]} reaches {extreme:.4g}, outside its bounds by {violations[k]:.2%} of "
                f"its size. {cause}"
            )
        candidates.append((violations[k] / limit, message))
    return [max(candidates)[1]] if candidates else []
