"""Outputs over the coming cycles, from one linearization that is frozen over the horizon."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.linearization import Linearization

LONGEST_DEFAULT = 120


def default_horizon(slowest: float) -> int:
    """Long enough for the mode with this multiplier to fall to 5 %, or else to grow 20-fold."""
    slowest = float(np.clip(1 / slowest if slowest > 1 else slowest, 0.1, 0.999))
    return int(np.clip(math.ceil(math.log(0.05) / math.log(slowest)), 4, LONGEST_DEFAULT))


@dataclass(frozen=True)
class Prediction:
    """`free[k]` if no input moves; `steps[k]` per unit of a move that was made k cycles before."""

    free: np.ndarray
    steps: np.ndarray

    def response(self, rows: np.ndarray, moves: int) -> np.ndarray:
        """Cycle by row by (move, input), for moves in consecutive cycles."""
        steps = self.steps[:, rows]
        shifted = [np.concatenate([0 * steps[:k], steps[: len(steps) - k]]) for k in range(moves)]
        return np.concatenate(shifted, axis=2)


def predict(
    local: Linearization, state: np.ndarray, vector: np.ndarray, moved: np.ndarray, horizon: int
) -> Prediction:
    """`moved` lists the entries of the settings whose step responses are wanted."""
    cycle = local.cycle
    settings = np.zeros((len(local.entries), 1 + len(moved)))
    settings[:, 0] = (vector - cycle.vector)[local.entries]
    settings[np.searchsorted(local.entries, moved), 1 + np.arange(len(moved))] = 1.0
    states = np.zeros((local.size, 1 + len(moved)))
    states[:, 0] = state - cycle.state
    outputs = np.empty((horizon, len(cycle.outputs), 1 + len(moved)))
    drift = cycle.following - cycle.state
    for k in range(horizon):
        states, outputs[k] = local.push(states, settings)
        states[:, 0] += drift
    return Prediction(cycle.outputs + outputs[:, :, 0], outputs[:, :, 1:])
