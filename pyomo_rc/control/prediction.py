"""Outputs over the coming cycles: linear in the moves, or by the nonlinear model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.tuning import Defaults
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization


def default_horizon(slowest: float, defaults: Defaults) -> int:
    """For a largest multiplier of this modulus. An unstable mode grows by the same factor."""
    slowest = float(np.clip(1 / slowest if slowest > 1 else slowest, 0.1, 0.999))
    cycles = math.ceil(math.log(defaults.settled) / math.log(slowest))
    return int(np.clip(cycles, *defaults.horizon_range))


@dataclass(frozen=True)
class Prediction:
    """The outputs are `free + response @ moves`, with a row per cycle.

    `moves` lists the scaled moves of all inputs in the first cycle, then in the second, and so on.
    """

    free: np.ndarray
    response: np.ndarray

    def outputs(self, moves: np.ndarray) -> np.ndarray:
        return self.free + self.response @ moves


@dataclass(frozen=True)
class Predictor:
    """`moved` lists the entries of the settings that may move, and `scale` their units."""

    model: CycleMap
    moved: np.ndarray
    scale: np.ndarray
    moves: int
    horizon: int

    def frozen(self, local: Linearization, state: np.ndarray, vectors: np.ndarray) -> Prediction:
        """From one linearization for the whole horizon.

        `vectors` are the settings without any move: one, or a row per cycle of which the last
        lasts.
        """
        cycle, count = local.cycle, len(self.moved)
        changes = np.atleast_2d(vectors) - cycle.vector
        of_states, of_outputs = self._forcing_beside(local, changes)
        settings = np.zeros((len(local.entries), 1 + count))
        settings[np.searchsorted(local.entries, self.moved), 1 + np.arange(count)] = self.scale
        states = np.zeros((local.size, 1 + count))
        states[:, 0] = state - cycle.state
        outputs = np.empty((self.horizon, len(cycle.outputs), 1 + count))
        for k in range(self.horizon):
            row = min(k, len(changes) - 1)
            settings[:, 0] = changes[row, local.entries]
            states, outputs[k] = local.jacobian_product(states, settings)
            states[:, 0] += cycle.next_state - cycle.state + of_states[:, row]
            outputs[k, :, 0] += of_outputs[:, row]
        steps = outputs[:, :, 1:]
        later = [
            np.concatenate([0 * steps[:k], steps[: len(steps) - k]]) for k in range(self.moves)
        ]
        return Prediction(cycle.outputs + outputs[:, :, 0], np.concatenate(later, axis=2))

    def _forcing_beside(
        self, local: Linearization, changes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(states, rows) and (outputs, rows): the effect of those `changes` (rows, settings) that
        `linearization` has no slopes for, such as a parameter's that was measured or forecast."""
        others = np.setdiff1d(np.flatnonzero(changes.any(axis=0)), local.entries)
        unmoved = np.zeros((local.size, len(changes)))
        if not len(others):
            return unmoved, np.zeros((len(local.cycle.outputs), len(changes)))
        by_others = Linearization(self.model, local.cycle, others, whole=False)
        return by_others.jacobian_product(unmoved, changes[:, others].T)

    def simulate(
        self, state: np.ndarray, vectors: Sequence[np.ndarray], count: int, near: Cycle
    ) -> list[Cycle]:
        """`count` cycles of the nonlinear model. The last of the `vectors` is held."""
        cycles = [near]
        for k in range(count):
            cycles.append(self.model(state, vectors[min(k, len(vectors) - 1)], cycles[-1]))
            state = cycles[-1].next_state
        return cycles[1:]

    def along(self, cycles: Sequence[Cycle]) -> Prediction:
        """For further moves, linearized along these cycles, and beyond them at the last one."""
        count = len(self.moved)
        states = np.zeros((self.model.size, 1 + self.moves * count))
        settings = np.zeros((count, states.shape[1]))
        free, response = [], []
        for k in range(self.horizon):
            if k < len(cycles):
                whole = k == len(cycles) - 1 and self.horizon > len(cycles)
                local = Linearization(self.model, cycles[k], self.moved, whole)
            else:
                states[:, 0] += local.cycle.next_state - local.cycle.state
            if k < self.moves:
                settings[:, 1 + k * count : 1 + (k + 1) * count] = np.diag(self.scale)
            states, outputs = local.jacobian_product(states, settings)
            free.append(local.cycle.outputs + outputs[:, 0])
            response.append(outputs[:, 1:])
        return Prediction(np.array(free), np.array(response))
