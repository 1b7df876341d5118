"""What an output's error is measured against."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.modeling.reading.readout import Algebra

_VANISHING = 1e-3
"""A ratio whose denominator is this share of its largest signal is mostly grid error."""
_ROUNDING = 1e-8
"""No scale is below this share of an output's terms: what is left of them would be rounding."""
_LEAST_SHARE = 1e-6, 1e-3
"""Nor below this share of what the output would be with all its variables at their full size:
without and with space, where what has not yet broken through a bed is all ripple."""
_SWING = 0.1
"""A signal passes through 0 if it has this share of its size on both sides. Less is a ripple."""
_STEEP = 100.0
"""Terms that are this many times their signal at full size come from a root near 0."""
_BRIEF = 0.01
"""A phase that is all but skipped has this share of the period as the scale of its duration."""
_FORGOTTEN = 1e-3
"""A variable that dies out still counts with this share of its initial value in those terms."""


def _by_signal(model: CycleMap, cycle: Cycle) -> np.ndarray:
    """(5, signals at all samples): each one's mean size; the same if it passes through 0, else its
    value; its terms as they are, and at full scale; and its own size at full scale.

    The terms are |d signal / d variable| times each variable's full size. At full scale they count
    only as far as they do not cancel: a flow is far smaller than the two pressures that drive it.
    """
    found = []
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        mesh, count = stepper.mesh, len(stepper.phase.signals)
        table = np.abs(solution.signals).reshape(len(mesh.samples), count)
        sizes = stepper.magnitudes.of_kin(
            np.maximum(solution.sizes, _FORGOTTEN * np.abs(stepper.initial))
        )
        sizes = np.where(sizes > 0, sizes, stepper.magnitudes(solution.sizes))
        kernel, elements = stepper.kernel, solution.elements
        per_slope = elements.rates[-1] * np.abs(mesh.slopes[-1]).sum()
        entries = kernel.signal_jacobian
        slopes = np.abs(kernel.sample_signal_jacobian(elements, only=-1)[0, -1])
        slopes = np.nan_to_num(slopes, posinf=0.0)
        full, actual = (
            np.bincount(
                entries.rows,
                slopes * np.append(per_slope * own[: stepper.states], own)[entries.inputs],
                count,
            )[:count]
            for own in (sizes, np.abs(elements.values[-1, -1]))
        )
        left = np.where(actual > table[-1], table[-1] / np.maximum(actual, 1e-300), 1.0)
        if stepper.phase.roots.members:  # their slopes near 0 say nothing about the full size
            at_full = stepper.constant_element(sizes, elements.settings[-1])
            most = np.fmax(np.abs(stepper.signals(at_full)[0, 0]), table.max(axis=0))
            full = np.where(full > _STEEP * np.maximum(actual, most), most, full)
        mean, values = mesh.mean_weights() @ table, solution.signals.reshape(table.shape)
        swings = np.minimum(values.max(axis=0), -values.min(axis=0)) > _SWING * table.max(axis=0)
        rows = np.tile([mean, mean, actual, full, full * left], len(table))
        rows[1] = np.where(swings, mean, values).ravel()
        found.append(rows)
    return np.hstack(found)


@dataclass(frozen=True)
class Scales:
    """Of the outputs, each (outputs,).

    Attributes:
        usual: What errors are measured against.
        own: The same without regard to other entries, or to how large the output could be.
        full: How large it would be with all its variables at their full size.
    """

    usual: np.ndarray
    own: np.ndarray
    full: np.ndarray


def output_scales(model: CycleMap, cycle: Cycle, spatial: bool) -> Scales:
    """An output's size, or that of its signal if it passes through 0. A fraction has its range.

    The entries of a ratio have one scale, and in a `spatial` model so have those of any array.
    """
    readout, (means, swinging, *by_signal) = model.system.readout, _by_signal(model, cycle)
    actual, terms, full = np.nan_to_num(abs(model.output_slopes(cycle)) @ np.transpose(by_signal)).T
    sizes = np.fmax(np.abs(cycle.outputs), np.abs(model.outputs_of(means)))
    own = np.fmax(np.abs(cycle.outputs), np.abs(model.outputs_of(swinging)))
    own = np.maximum(own, _ROUNDING * actual + 1e-300)
    usual = np.max([own, sizes, _ROUNDING * terms, _LEAST_SHARE[spatial] * full], axis=0)
    period = model.system.durations(cycle.vector, cycle.outputs).sum()
    found = model.system.duration_outputs
    usual[found] = np.maximum(usual[found], _BRIEF * period)
    for name in readout.layout.sizes:
        entries, is_ratio = readout.layout.where(name), name in readout.ratios
        span = (readout.upper - readout.lower)[entries]
        if is_ratio and np.isfinite(span).all():
            usual[entries] = own[entries] = full[entries] = np.maximum(span, 1e-300)
        elif is_ratio:
            usual[entries] = usual[entries].max()
        elif spatial:
            usual[entries] = np.maximum(usual[entries], sizes[entries].max())
    return Scales(usual, own, full)


def denominators(model: CycleMap, cycle: Cycle) -> np.ndarray:
    """The size of each ratio's denominator, and 1 for the other outputs."""
    readout, below = model.system.readout, Algebra(lambda _, b: abs(b), max)
    sizes = np.ones(len(cycle.outputs))
    for name in readout.ratios:
        sizes[readout.layout.where(name)] = readout.combine(name, cycle.readings.tolist(), below)
    return sizes


def empty_ratios(model: CycleMap, cycle: Cycle) -> dict[str, str]:
    """The outputs whose denominator vanishes, each with a message."""
    signals, found = np.abs(cycle.signals), {}
    for name, rows, columns in model.system.readout.denominators:
        least, most = np.abs(cycle.readings[rows].sum(axis=0)).min(), signals[columns].max()
        if least <= _VANISHING * most:
            found[name] = (
                f"The denominator of {name} vanishes ({least:.2g}, against {most:.2g} "
                "elsewhere), so that ratio is ill-conditioned and depends on the grid."
            )
    return found
