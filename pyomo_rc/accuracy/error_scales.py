"""The scales that the errors of outputs are measured against.

An output's value will not do as its scale: it may pass through 0, be a difference of large terms,
or be a trace that has not yet broken through a bed.
"""

from typing import NamedTuple

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.modeling.compiling.readout import Algebra

_VANISHING = 1e-3
"""A ratio whose denominator is this fraction of its largest signal is mostly grid error."""
_ROUNDING = 1e-8
"""No scale is below this fraction of an output's terms: what is left of them would be rounding."""
_MIN_OF_FULL_SCALE = 1e-6
"""No scale is below this fraction of the output with all its variables at full scale."""
_MIN_OF_FULL_SCALE_IN_SPACE = 1e-3
"""The same in a model with space, where what has not yet broken through a bed is all ripple."""
_SIGN_CHANGE = 0.1
"""A signal passes through 0 if it has this fraction of its size on both sides. Less is a ripple."""
_STEEP = 100.0
"""Terms that are this many times their signal at full scale come from a root near 0."""
_MIN_DURATION = 0.01
"""A phase that is all but skipped has this fraction of the period as the scale of its duration."""
_TINY = 1e-300


class Scales(NamedTuple):
    """The scales of the outputs, each of shape (outputs,).

    Attributes:
        reference: What errors are measured against.
        individual: The same without regard to other entries, or to how large the output could be.
        full: How large the output would be with all its variables at full scale, as
            `NominalValues.full_scale` defines it.
    """

    reference: np.ndarray
    individual: np.ndarray
    full: np.ndarray


def output_scales(model: CycleMap, cycle: Cycle, spatial: bool) -> Scales:
    """Take each output's size as its scale, or that of its signal if it passes through 0.

    A bounded ratio has its range. The entries of any other ratio share one scale, and in a
    `spatial` model so do those of every array.
    """
    system, readout = model.system, model.system.readout
    means, representative, *signal_terms = np.hstack(
        [_signal_sizes(*phase) for phase in zip(model.steppers, cycle.phases, strict=True)]
    )
    output_terms = abs(model.outputs_by_signals(cycle)) @ np.transpose(signal_terms)
    terms, full_terms, full = np.nan_to_num(output_terms).T
    sizes = np.fmax(np.abs(cycle.outputs), np.abs(model.outputs_of(means)))
    individual = np.fmax(np.abs(cycle.outputs), np.abs(model.outputs_of(representative)))
    individual = np.maximum(individual, _ROUNDING * terms + _TINY)
    floor = (_MIN_OF_FULL_SCALE_IN_SPACE if spatial else _MIN_OF_FULL_SCALE) * full
    reference = np.max([individual, sizes, _ROUNDING * full_terms, floor], axis=0)

    period = system.durations(cycle.settings, cycle.outputs).sum()
    durations = system.duration_outputs
    reference[durations] = np.maximum(reference[durations], _MIN_DURATION * period)
    for name in readout.layout.sizes:
        entries = readout.layout.where(name)
        span = (readout.upper - readout.lower)[entries]
        if name in readout.ratios and np.isfinite(span).all():
            reference[entries] = individual[entries] = full[entries] = np.maximum(span, _TINY)
        elif name in readout.ratios:
            reference[entries] = reference[entries].max()
        elif spatial:
            reference[entries] = np.maximum(reference[entries], sizes[entries].max())
    return Scales(reference, individual, full)


def _signal_sizes(stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
    """Five measures of a phase's signals s(z), of shape (5, samples * signals).

    0. The mean of |s| over the phase.
    1. That mean if s passes through 0, and otherwise s itself.
    2. Its terms, sum |ds/dz| |z|, at the end of the phase.
    3. Its terms with each variable z at full scale.
    4. Its full scale: row 3 as far as the terms do not cancel. A flow is far smaller than the two
       pressures that drive it.
    """
    mesh, kernel, elements = stepper.mesh, stepper.kernel, solution.elements
    count = len(stepper.phase.signals)
    values = solution.signals.reshape(len(mesh.samples), count)
    moduli = np.abs(values)
    full_sizes = stepper.nominal_values.full_scale(solution.peak_values, stepper.initial)
    derivative_per_state = elements.rates[-1] * np.abs(mesh.slopes[-1]).sum()
    pattern = kernel.signal_jacobian
    jacobian = np.abs(kernel.sample_signal_jacobian(elements, only=-1)[0, -1])
    jacobian = np.nan_to_num(jacobian, posinf=0.0)

    def terms_at(sizes: np.ndarray) -> np.ndarray:
        # A signal depends on the states' time derivatives, and on the unknowns.
        arguments = np.append(derivative_per_state * sizes[: stepper.states], sizes)
        return np.bincount(pattern.rows, jacobian * arguments[pattern.inputs], count)[:count]

    terms, full_terms = terms_at(np.abs(elements.values[-1, -1])), terms_at(full_sizes)
    uncancelled = np.where(terms > moduli[-1], moduli[-1] / np.maximum(terms, _TINY), 1.0)
    if stepper.phase.roots.members:  # their slopes near 0 say nothing about the full scale
        at_full_size = stepper.constant_element(full_sizes, elements.settings[-1])
        largest = np.fmax(np.abs(stepper.signals(at_full_size)[0, 0]), moduli.max(axis=0))
        full_terms = np.where(full_terms > _STEEP * np.maximum(terms, largest), largest, full_terms)
    mean = mesh.mean_weights() @ moduli
    smaller_side = np.minimum(values.max(axis=0), -values.min(axis=0))
    changes_sign = smaller_side > _SIGN_CHANGE * moduli.max(axis=0)
    rows = np.tile([mean, mean, terms, full_terms, full_terms * uncancelled], len(values))
    rows[1] = np.where(changes_sign, mean, values).ravel()
    return rows


def denominators(model: CycleMap, cycle: Cycle) -> np.ndarray:
    """The size of each ratio's denominator, and 1 for the other outputs; of shape (outputs,)."""
    readout = model.system.readout
    algebra = Algebra(lambda _, denominator: abs(denominator), max)
    sizes = np.ones(len(cycle.outputs))
    for name in readout.ratios:
        sizes[readout.layout.where(name)] = readout.combine(
            name, cycle.functionals.tolist(), algebra
        )
    return sizes


def empty_ratios(model: CycleMap, cycle: Cycle) -> dict[str, str]:
    """The names of the outputs whose denominator vanishes, each with a message."""
    signals = np.abs(cycle.signals)
    messages = {}
    for name, rows, columns in model.system.readout.denominators:
        denominator = np.abs(cycle.functionals[rows].sum(axis=0)).min()
        largest = signals[columns].max()
        if denominator <= _VANISHING * largest:
            messages[name] = (
                f"The denominator of {name} vanishes ({denominator:.2g}, against {largest:.2g} "
                "elsewhere), so that ratio is ill-conditioned and depends on the grid."
            )
    return messages
