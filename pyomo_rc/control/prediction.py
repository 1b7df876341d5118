"""Predict the outputs of the coming cycles: linearly in the moves, or by the nonlinear model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.tuning import Defaults
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization

_DECAY_RANGE = (0.1, 0.999)
"""Keeps the logarithm of the decay per cycle finite and not 0."""


def settling_cycles(spectral_radius: float, defaults: Defaults) -> int:
    """Return the cycles in which the slowest mode decays, or an unstable one grows by as much."""
    decay = 1 / spectral_radius if spectral_radius > 1 else spectral_radius
    decay = float(np.clip(decay, *_DECAY_RANGE))
    cycles = math.ceil(math.log(defaults.settled_fraction) / math.log(decay))
    return int(np.clip(cycles, *defaults.horizon_range))


@dataclass(frozen=True)
class Prediction:
    """The outputs as an affine function of the moves: y = free + response @ du.

    du lists the scaled moves of all manipulated inputs in the first cycle, then those in the
    second, and so on to the end of the control horizon.

    Attributes:
        free: (horizon, outputs). The free response: the outputs if the inputs are held.
        response: (horizon, outputs, len(du)). The dynamic matrix of step responses.
    """

    free: np.ndarray
    response: np.ndarray

    def outputs(self, moves: np.ndarray) -> np.ndarray:
        return self.free + self.response @ moves


@dataclass(frozen=True)
class Predictor:
    """Makes predictions from the cycle map. They do not include the estimated biases.

    Attributes:
        manipulated: The indices of the settings that may move.
        scale: (manipulated,). The unit of each one's moves.
        control_horizon: The cycles in which they may move.
        horizon: The cycles that are predicted.
    """

    model: CycleMap
    manipulated: np.ndarray
    scale: np.ndarray
    control_horizon: int
    horizon: int

    def linear(
        self, linearization: Linearization, state: np.ndarray, settings: np.ndarray
    ) -> Prediction:
        """Predict with one linearization for the whole horizon.

        With dx and du as deviations from the linearization's cycle (x0, u0, x0_next, y0):

            dx_(k+1) = Phi dx_k + Gamma du_k + (x0_next - x0)
            y_k = y0 + C dx_k + D du_k

        Args:
            state: At the start of the first cycle.
            settings: Without any move. One vector, or a row per cycle, of which the last is held.
        """
        cycle, count = linearization.cycle, len(self.manipulated)
        deviations = np.atleast_2d(settings) - cycle.settings
        state_forcing, output_forcing = self._feedforward(linearization, deviations)
        # Column 0 carries the free response, and each other column the step response of one input.
        d_settings = np.zeros((len(linearization.entries), 1 + count))
        rows = np.searchsorted(linearization.entries, self.manipulated)
        d_settings[rows, 1 + np.arange(count)] = self.scale
        d_state = np.zeros((linearization.size, 1 + count))
        d_state[:, 0] = state - cycle.state
        d_outputs = np.empty((self.horizon, len(cycle.outputs), 1 + count))
        for k in range(self.horizon):
            row = min(k, len(deviations) - 1)
            d_settings[:, 0] = deviations[row, linearization.entries]
            d_state, d_outputs[k] = linearization.jacobian_product(d_state, d_settings)
            d_state[:, 0] += cycle.next_state - cycle.state + state_forcing[:, row]
            d_outputs[k, :, 0] += output_forcing[:, row]
        steps = d_outputs[:, :, 1:]
        delayed_steps = [
            np.concatenate([0 * steps[:k], steps[: len(steps) - k]])
            for k in range(self.control_horizon)
        ]
        return Prediction(cycle.outputs + d_outputs[:, :, 0], np.concatenate(delayed_steps, axis=2))

    def _feedforward(
        self, linearization: Linearization, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the effect of the deviations (rows, settings) that `linearization` does not cover.

        Those are of parameters that were measured or forecast. The results are the changes of the
        next state (states, rows) and of the outputs (outputs, rows).
        """
        uncovered = np.setdiff1d(np.flatnonzero(deviations.any(axis=0)), linearization.entries)
        zero_states = np.zeros((linearization.size, len(deviations)))
        if not len(uncovered):
            return zero_states, np.zeros((len(linearization.cycle.outputs), len(deviations)))
        by_uncovered = Linearization(self.model, linearization.cycle, uncovered, dense_only=False)
        return by_uncovered.jacobian_product(zero_states, deviations[:, uncovered].T)

    def simulate(
        self, state: np.ndarray, settings: Sequence[np.ndarray], count: int, guess: Cycle
    ) -> list[Cycle]:
        """Solve `count` cycles of the nonlinear model. The last of the `settings` is held."""
        cycles = [guess]
        for k in range(count):
            cycles.append(self.model(state, settings[min(k, len(settings) - 1)], cycles[-1]))
            state = cycles[-1].next_state
        return cycles[1:]

    def linearized_along(self, cycles: Sequence[Cycle]) -> Prediction:
        """Predict the effect of moves on top of those in these simulated cycles.

        Each cycle has its own linearization. That of the last one serves the rest of the horizon.
        """
        count = len(self.manipulated)
        # Column 0 carries the free response, and each other column the response to one move.
        d_state = np.zeros((self.model.size, 1 + self.control_horizon * count))
        d_settings = np.zeros((count, d_state.shape[1]))
        free, response = [], []
        for k in range(self.horizon):
            if k < len(cycles):
                is_reused = k == len(cycles) - 1 and self.horizon > len(cycles)
                linearization = Linearization(self.model, cycles[k], self.manipulated, is_reused)
            else:
                d_state[:, 0] += linearization.cycle.next_state - linearization.cycle.state
            if k < self.control_horizon:
                d_settings[:, 1 + k * count : 1 + (k + 1) * count] = np.diag(self.scale)
            d_state, d_outputs = linearization.jacobian_product(d_state, d_settings)
            free.append(linearization.cycle.outputs + d_outputs[:, 0])
            response.append(d_outputs[:, 1:])
        return Prediction(np.array(free), np.array(response))
