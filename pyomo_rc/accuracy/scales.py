"""What an output's error is measured against."""

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.modeling.readout import Algebra

_VANISHING = 1e-3
"""A ratio whose denominator is this share of its largest signal is mostly grid error."""
_LEAST_SCALE = 1e-6, 1e-3
"""No scale is below this share of the terms that make up the output: without and with space, where
what has not yet broken through a bed is all ripple."""
_FORGOTTEN = 1e-3
"""A variable that dies out still counts with this share of its initial value in those terms."""


def _by_signal(model: CycleMap, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's mean size, and the size of its terms, repeated at all samples."""
    means, terms = [], []
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        mesh, count = stepper.mesh, len(stepper.phase.signals)
        table = np.abs(solution.signals).reshape(len(mesh.samples), count)
        means.append(np.tile(mesh.mean_weights() @ table, len(table)))
        sizes = stepper.magnitudes.of_kin(
            np.maximum(solution.sizes, _FORGOTTEN * np.abs(stepper.initial))
        )
        sizes = np.where(sizes > 0, sizes, stepper.magnitudes(solution.sizes))
        kernel, elements = stepper.kernel, solution.elements
        by_slope = elements.rates[-1] * np.abs(mesh.slopes[-1]).sum() * sizes[: stepper.states]
        entries = kernel.signal_jacobian
        slopes = np.abs(kernel.sample_signal_jacobian(elements, only=-1)[0, -1])
        last = np.bincount(entries.rows, slopes * np.append(by_slope, sizes)[entries.inputs], count)
        terms.append(np.tile(np.nan_to_num(last, posinf=0.0), len(table)))
    return np.concatenate(means), np.concatenate(terms)


def output_scales(model: CycleMap, cycle: Cycle, spatial: bool) -> np.ndarray:
    """An output's size, or that of its signal if it passes through 0. A fraction has its range.

    The entries of a ratio have one scale, and in a `spatial` model so have those of any array.
    """
    readout, (means, terms) = model.system.readout, _by_signal(model, cycle)
    floor = _LEAST_SCALE[spatial] * np.nan_to_num(abs(model.output_slopes(cycle)) @ terms)
    scales = np.fmax(np.abs(cycle.outputs), np.abs(model.outputs_of(means)))
    for name in readout.layout.sizes:
        own = readout.layout.where(name)
        span = (readout.upper - readout.lower)[own]
        if name not in readout.ratios:
            scales[own] = np.maximum(scales[own].max() if spatial else scales[own], floor[own])
        else:
            scales[own] = span if np.isfinite(span).all() else np.maximum(scales, floor)[own].max()
    return np.maximum(scales, 1e-300)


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
