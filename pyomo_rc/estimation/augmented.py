"""The model that the estimator fits: the cycle map, augmented with all that may drift or be upset.

Error that repeats from cycle to cycle is carried by parameters, input disturbances and output
biases, which are random walks. Random error (measurement noise, upsets of states and settings) is
drawn anew in each cycle, and so is not integrated. With the augmented state z, cycle k is

    z_k = z_end_(k-1) + noise_sqrt @ w_k,       w_k ~ N(0, I)
    x_next, y = cycle_map(z_k[states], settings(u_k, z_k))
    readings_k = predicted_readings(z_k, y)
    z_end_k = advance(z_k, x_next, y)
"""

import numpy as np

from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.estimation.uncertainty import NoiseModel

_RANK_TOLERANCE = 1e-12
"""Directions with less than this fraction of the largest variance are not propagated."""


class AugmentedModel:
    """The layout of the augmented state z, and its equations around the cycle map.

    Attributes:
        entries: The indices of the settings by which cycles are differentiated.
        states, parameters, upsets, biases, delay_line, disturbances: The slices of z, in order.
            Parameters are in the coordinates of `EstimatedParameters`. Upsets of settings last
            for one cycle. The delay line holds outputs that their sensors have yet to report.
        size: The length of z.
        bias_basis: (outputs, biases). The effect of each bias on the outputs.
        bias_drift: (biases,). The standard deviation of each bias's change per cycle.
        max_parameter_std: (estimated,). The cap on each parameter's standard deviation.
        noise_sqrt: (size, noise terms). A square root of the process noise's covariance.
        max_jump_variances: (noise terms,). The most that a jump may multiply each variance by.
        is_bias_noise: (noise terms,). Which terms change a bias.
    """

    def __init__(self, model: CycleMap, noise_model: NoiseModel, entries: np.ndarray) -> None:
        self.model = model
        self.noise_model = noise_model
        self.entries = entries
        self.tuning = noise_model.tuning
        self.estimated = estimated = noise_model.estimated
        self._upset_entries = np.flatnonzero(noise_model.setting_noise)
        self._disturbed_entries = np.flatnonzero(noise_model.disturbance_drift)
        self.bias_basis, self.bias_drift = noise_model.bias_basis(model.system.readout.layout)

        # An output with a delay of d cycles has d slots in the delay line, the newest first.
        measured = noise_model.measured
        self._slot_outputs = np.repeat(measured, noise_model.delays[measured])
        self._is_oldest_slot = np.diff(self._slot_outputs, append=-1) != 0
        self._is_newest_slot = np.diff(self._slot_outputs, prepend=-1) != 0

        self.states = slice(0, model.size)
        self.parameters = _slice_after(self.states, len(estimated.entries))
        self.upsets = _slice_after(self.parameters, len(self._upset_entries))
        self.biases = _slice_after(self.upsets, len(self.bias_drift))
        self.delay_line = _slice_after(self.biases, len(self._slot_outputs))
        self.disturbances = _slice_after(self.delay_line, len(self._disturbed_entries))
        self.size = int(self.disturbances.stop)

        self._parameter_columns = np.searchsorted(entries, estimated.entries)
        self._upset_columns = np.searchsorted(entries, self._upset_entries)
        self._disturbance_columns = np.searchsorted(entries, self._disturbed_entries)
        self._disturbance_drift = noise_model.disturbance_drift[self._disturbed_entries]
        self.max_parameter_std = np.maximum(
            estimated.prior_std, self.tuning.max_std_drifts * estimated.drift
        )
        self.noise_sqrt, max_jumps = self._process_noise()
        self.max_jump_variances = max_jumps**2
        self.is_bias_noise = np.isinf(max_jumps)

    def _process_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `noise_sqrt`, and the largest jump of each term in its standard deviations."""
        noise_model, tuning, drift = self.noise_model, self.tuning, self.estimated.drift
        state_upsets = np.zeros((self.size, noise_model.state_noise.shape[1]))
        state_upsets[self.states] = noise_model.state_noise
        setting_upsets = self._diagonal(self.upsets, noise_model.setting_noise[self._upset_entries])
        upsets = np.hstack([setting_upsets, state_upsets])
        blocks = [
            self._diagonal(self.parameters, drift),
            upsets,
            self._diagonal(self.disturbances, self._disturbance_drift),
            self._diagonal(self.biases, self.bias_drift),
        ]
        max_jumps = [
            tuning.max_parameter_jump * self.max_parameter_std[drift > 0] / drift[drift > 0],
            np.full(upsets.shape[1], tuning.max_upset_jump),
            np.full(len(self._disturbed_entries), tuning.max_disturbance_jump),
            np.full(len(self.bias_drift), np.inf),
        ]
        return np.hstack(blocks), np.concatenate(max_jumps)

    def _diagonal(self, rows: slice, std: np.ndarray) -> np.ndarray:
        """Return a covariance square root for independent `rows` of z, less its zero columns."""
        nonzero = np.flatnonzero(std)
        cov_sqrt = np.zeros((self.size, len(nonzero)))
        cov_sqrt[rows][nonzero, np.arange(len(nonzero))] = std[nonzero]
        return cov_sqrt

    def prior_cov_sqrt(self) -> np.ndarray:
        """Return a square root of the prior covariance, less the noise of the first cycle."""
        prior_std, drift = self.estimated.prior_std, self.estimated.drift
        drifts = self.tuning.initial_bias_drifts
        parameters = self._diagonal(self.parameters, np.maximum(prior_std**2 - drift**2, 0) ** 0.5)
        biases = self._diagonal(self.biases, (drifts**2 - 1) ** 0.5 * self.bias_drift)
        disturbances = self._diagonal(self.disturbances, drifts * self._disturbance_drift)
        return np.hstack([parameters, biases, disturbances])

    def coordinates(self, settings: np.ndarray) -> np.ndarray:
        """Return the coordinates of the estimated parameters in `settings`, within bounds."""
        estimated = self.estimated
        return estimated.clip(estimated.encode(settings[estimated.entries]))

    def embed_steady(self, state: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return z with this state and a delay line full of these outputs, and 0 elsewhere.

        The arguments may also be matrices with a column for each direction.
        """
        z = np.zeros((self.size, *state.shape[1:]))
        z[self.states] = state
        z[self.delay_line] = outputs[self._slot_outputs]
        return z

    def settings(self, applied: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return what the plant gets: `applied`, with the parameters, upsets and disturbances of z.

        Parameters and upset settings are clipped to their bounds.
        """
        settings, bounds = applied.copy(), self.model.system.settings
        settings[self.estimated.entries] = self.estimated.decode_within_bounds(z[self.parameters])
        if len(upset := self._upset_entries):
            unclipped = settings[upset] + z[self.upsets]
            settings[upset] = np.clip(unclipped, bounds.lower[upset], bounds.upper[upset])
        return settings + self.input_disturbance(z)

    def input_disturbance(self, z: np.ndarray) -> np.ndarray:
        """Return the disturbance of every setting, (settings,)."""
        disturbance = np.zeros(len(self.noise_model.disturbance_drift))
        disturbance[self._disturbed_entries] = z[self.disturbances]
        return disturbance

    def bound_violation(self, applied: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return what `settings` clips off, (entries,). The model is extrapolated by that much."""
        estimated = self.estimated
        clipped = estimated.clip(z[self.parameters])
        beyond = estimated.slope(clipped) * (z[self.parameters] - clipped)
        unclipped = applied + self.input_disturbance(z)
        unclipped[estimated.entries] = estimated.decode(clipped) + beyond
        unclipped[self._upset_entries] += z[self.upsets]
        return (unclipped - self.settings(applied, z))[self.entries]

    def bias(self, z: np.ndarray) -> np.ndarray:
        """Return the bias of every output, (outputs,)."""
        return self.bias_basis @ z[self.biases]

    def predicted_readings(self, z: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return what the sensors should read after a cycle that starts at z with these outputs.

        A delayed sensor reads its oldest slot. The map is linear, so it also takes columns.
        """
        readings, oldest = outputs.copy(), self._is_oldest_slot
        readings[self._slot_outputs[oldest]] = z[self.delay_line][oldest]
        return readings + self.bias(z)

    def advance(self, z: np.ndarray, next_state: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return the augmented state after a cycle. The map is linear, so it also takes columns."""
        z_end = z.copy()
        z_end[self.states] = next_state
        z_end[self.upsets] = 0.0
        if len(self._slot_outputs):
            newest = self._is_newest_slot
            z_end[self.delay_line] = np.roll(z[self.delay_line], 1, axis=0)
            z_end[self.delay_line][newest] = outputs[self._slot_outputs[newest]]
        return z_end

    def setting_changes(self, z: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """Return the changes (entries, n) of the settings for the changes dz (size, n) of z."""
        slope = self.estimated.slope(self.estimated.clip(z[self.parameters]))
        changes = np.zeros((len(self.entries), dz.shape[1]))
        changes[self._parameter_columns] = slope[:, None] * dz[self.parameters]
        changes[self._upset_columns] += dz[self.upsets]
        changes[self._disturbance_columns] += dz[self.disturbances]
        return changes

    def jacobian_product(
        self, linearization: Linearization, z: np.ndarray, dz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propagate the changes dz (size, n) through the cycle that starts at z.

        Returns:
            The changes of the final augmented state (size, n) and of the readings (outputs, n).
        """
        d_state, d_settings = dz[self.states], self.setting_changes(z, dz)
        if linearization.matrix is not None or not dz.size:
            d_next_state, d_outputs = linearization.jacobian_product(d_state, d_settings)
        else:
            # Without the Jacobian each column costs a sweep through the cycle. Most columns are
            # combinations of a few, so sweep only a basis of them.
            sizes = np.abs(d_settings).max(axis=1, keepdims=True)
            scaled = np.vstack(
                [d_state / linearization.scale[:, None], d_settings / (sizes + (sizes == 0))]
            )
            variances, basis = np.linalg.eigh(scaled.T @ scaled)
            basis = basis[:, variances >= _RANK_TOLERANCE * variances[-1]]
            responses = linearization.jacobian_product(d_state @ basis, d_settings @ basis)
            d_next_state, d_outputs = (response @ basis.T for response in responses)
        return self.advance(dz, d_next_state, d_outputs), self.predicted_readings(dz, d_outputs)


def _slice_after(previous: slice, length: int) -> slice:
    return slice(previous.stop, previous.stop + length)
