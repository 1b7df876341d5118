"""How far the inputs and parameters can move the plant. `assembly.py` scales the defaults by it."""

import numpy as np

from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.control.prediction import Predictor
from pyomo_rc.control.sensors import Range
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.line_search import backtrack
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.uncertainty import EstimatedParameters

_NEGLIGIBLE_GAIN = 1e-9
"""A response below this fraction of the output's value is rounding error."""
_MIN_SENSITIVITY = 1 / 16
"""Relative to the largest. A setting that has no effect at the start may have one later."""
_SIMULATED_CYCLES = 6
"""At each extreme of the settings. `_RANGE_MARGIN` covers a plant that takes longer to respond."""
_EXTREME_DISTANCE = 3.0
"""In typical sizes for an input without a bound; in prior standard deviations for a parameter."""
_RANGE_MARGIN = 3.0
"""The plant may go beyond the model's range by this many times its width."""
_MAX_ATTEMPTS = 6
"""A step that the model cannot simulate is halved, down to 1/32 of it."""


def output_scales(predictor: Predictor, linearization: Linearization) -> np.ndarray:
    """Return each output's scale: the peak over the horizon of the norm of its step responses.

    An output that the inputs do not affect gets the size of its value instead, or 1 if that is 0.
    """
    cycle = linearization.cycle
    response = predictor.linear(linearization, cycle.state, cycle.settings).response
    peak = np.linalg.norm(response, axis=2).max(axis=0)
    size = np.abs(cycle.outputs)
    return np.where(peak > _NEGLIGIBLE_GAIN * size, peak, np.where(size > 0, size, 1.0))


def plant_sensitivities(
    linearization: Linearization,
    entries: np.ndarray,
    steps: np.ndarray,
    cycles: int,
    scales: np.ndarray,
) -> np.ndarray:
    """Return the largest relative change of any state or output, `cycles` after each step.

    The states count too because the outputs can be flat at the start, as a purity of 1 is.

    Args:
        entries: (n,). The indices of the settings to step, one at a time.
        steps: (n,). The size of each step.
        scales: (outputs,). From `output_scales`.
    """
    d_settings = np.zeros((len(linearization.entries), len(entries)))
    d_settings[np.searchsorted(linearization.entries, entries), np.arange(len(entries))] = steps
    d_state = np.zeros((linearization.size, len(entries)))
    for _ in range(cycles):
        d_state, d_outputs = linearization.jacobian_product(d_state, d_settings)
    sizes = np.append(linearization.scale, np.maximum(np.abs(linearization.cycle.outputs), scales))
    sensitivities = np.abs(np.vstack([d_state, d_outputs]) / sizes[:, None]).max(axis=0)
    return np.maximum(sensitivities, _MIN_SENSITIVITY * (sensitivities.max(initial=0.0) or 1.0))


def attainable_range(
    predictor: Predictor, planner: MovePlanner, estimated: EstimatedParameters, start: Cycle
) -> Range:
    """Return a generous range of the outputs, from simulating each setting at its two extremes."""
    settings, manipulated = start.settings, planner.manipulated
    far = _EXTREME_DISTANCE * planner.scale
    parameters = settings[estimated.entries]
    steps = []
    for bound, sign in ((planner.lower, -1), (planner.upper, 1)):
        to_extreme = np.where(np.isfinite(bound), bound - settings[manipulated], sign * far)
        steps += [(manipulated, to_extreme * blocks) for blocks in planner.input_blocks.T]
        shifted = estimated.encode(parameters) + sign * _EXTREME_DISTANCE * estimated.prior_std
        to_extreme = estimated.decode_within_bounds(shifted) - parameters
        steps += [(estimated.entries, row) for row in np.diag(to_extreme)]
    outputs = [start.outputs]
    for entries, step in steps:
        outputs += [cycle.outputs for cycle in _simulate_step(predictor, start, entries, step)]
    lower, upper = np.min(outputs, axis=0), np.max(outputs, axis=0)
    margin = _RANGE_MARGIN * (upper - lower)
    return Range(lower - margin, upper + margin)


def _simulate_step(
    predictor: Predictor, start: Cycle, entries: np.ndarray, step: np.ndarray
) -> list[Cycle]:
    """Simulate as much of a step in these settings as the model allows. Return [] if none works."""

    def attempt(fraction: float) -> list[Cycle] | None:
        settings = start.settings.copy()
        settings[entries] += fraction * step
        try:
            if not predictor.model.system.problems(settings):
                return predictor.simulate(start.state, [settings], _SIMULATED_CYCLES, start)
        except ConvergenceError:
            pass
        return None

    return backtrack(attempt, _MAX_ATTEMPTS) or []
