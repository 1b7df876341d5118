"""How far the inputs and parameters can move each output."""

import numpy as np

from pyomo_rc.control.moves import Planner
from pyomo_rc.control.prediction import Predictor
from pyomo_rc.control.sensors import Range
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.errors import ConvergenceError
from pyomo_rc.estimation.uncertainty import EstimatedParameters

_NO_REACH = 1e-9
"""A reach below this share of the output's own size is rounding error."""
_LEAST_EFFECT = 1 / 16
"""A setting that has no effect at the start may gain one."""
_CYCLES = 6
"""Simulated at each extreme. The margin below covers a plant that takes longer."""
_OPEN_SIDE = 3.0
"""An unbounded input is taken this many typical sizes away; a parameter, this many spreads."""
_MARGIN = 3.0
"""The plant may go beyond the model's range by this many times its width."""
_RETREAT = 0.5 ** np.arange(6)


def output_scales(predictor: Predictor, local: Linearization) -> np.ndarray:
    """How far typical moves of the inputs take each output, or else the output's own size."""
    cycle = local.cycle
    steps = predictor.frozen(local, cycle.state, cycle.vector).response
    reach, size = np.linalg.norm(steps, axis=2).max(axis=0), np.abs(cycle.outputs)
    return np.where(reach > _NO_REACH * size, reach, np.where(size > 0, size, 1.0))


def effects_on_plant(
    local: Linearization, entries: np.ndarray, units: np.ndarray, cycles: int, reach: np.ndarray
) -> np.ndarray:
    """How far a unit of each setting moves any state or output, as a share of its size.

    The states count with the outputs, which can be flat at the start, as a purity of 1 is.
    """
    settings = np.zeros((len(local.entries), len(entries)))
    settings[np.searchsorted(local.entries, entries), np.arange(len(entries))] = units
    states = np.zeros((local.size, len(entries)))
    for _ in range(cycles):
        states, outputs = local.jacobian_product(states, settings)
    sizes = np.append(local.scale, np.maximum(np.abs(local.cycle.outputs), reach))
    effects = np.abs(np.vstack([states, outputs]) / sizes[:, None]).max(axis=0)
    return np.maximum(effects, _LEAST_EFFECT * (effects.max(initial=0.0) or 1.0))


def reachable(
    predictor: Predictor, planner: Planner, estimated: EstimatedParameters, start: Cycle
) -> Range:
    """A generous range round the outputs with each input and parameter at its extremes."""
    vector, moved, far = start.vector, planner.moved, _OPEN_SIDE * planner.scale
    changes = []
    for bound, sign in ((planner.lower, -1), (planner.upper, 1)):
        extreme = np.where(np.isfinite(bound), bound - vector[moved], sign * far)
        changes += [(moved, extreme * group) for group in planner.groups.T]
        shifted = estimated.encode(vector[estimated.entries]) + sign * _OPEN_SIDE * estimated.spread
        values = estimated.decode(np.clip(shifted, estimated.lower, estimated.upper))
        changes += [(estimated.entries, row) for row in np.diag(values - vector[estimated.entries])]
    outputs = [start.outputs]
    for entries, change in changes:
        for share in _RETREAT:
            trial = vector.copy()
            trial[entries] += share * change
            try:
                if not predictor.model.system.problems(trial):
                    outputs += [
                        c.outputs for c in predictor.simulate(start.state, [trial], _CYCLES, start)
                    ]
                    break
            except ConvergenceError:
                continue
    lower, upper = np.min(outputs, axis=0), np.max(outputs, axis=0)
    return Range(lower - _MARGIN * (upper - lower), upper + _MARGIN * (upper - lower))
