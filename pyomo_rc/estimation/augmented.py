"""The model that the estimator fits: the cycle map, plus everything that may drift or be upset.

Error that repeats is carried by parameters, input loads and output biases, all random walks. Random
error (noise, upsets of states and settings) is drawn anew each cycle, and so is not integrated.
"""

import numpy as np

from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.estimation.uncertainty import Uncertainty

_LOW_RANK = 1e-12
"""Directions with less than this share of the largest variance are not swept through a cycle."""


class AugmentedModel:
    """The augmented state is (states, parameters, upsets, biases, outputs not yet reported, loads).

    Attributes:
        changes: A column for each independent random change per cycle, of its usual size.
        jump_limits: For each of those, the most that a jump may multiply its variance by.
        is_bias: Which of them are changes of a bias.
    """

    def __init__(self, model: CycleMap, assumed: Uncertainty, entries: np.ndarray) -> None:
        """`entries` are the settings by which the cycle is differentiated."""
        self.model, self.assumed, self.entries = model, assumed, entries
        self.estimated = estimated = assumed.estimated
        self._upset = np.flatnonzero(assumed.setting_noise)
        self._loaded = np.flatnonzero(assumed.load_drift)
        self.bias_shapes, self.bias_drift = assumed.bias_parts(model.system.readout.layout)
        self._late = np.repeat(assumed.measured, assumed.delays[assumed.measured])
        self._oldest = np.diff(self._late, append=-1) != 0
        self._newest = np.diff(self._late, prepend=-1) != 0
        parts = estimated.entries, self._upset, self.bias_drift, self._late, self._loaded
        ends = np.cumsum([model.size, *map(len, parts)])
        self.states, self.parameters, self.upsets, self.biases, self.queue, self.loads = map(
            slice, [0, *ends[:-1]], ends
        )
        self.size = int(ends[-1])
        self._parameter_columns = np.searchsorted(entries, estimated.entries)
        self._upset_columns = np.searchsorted(entries, self._upset)
        self._load_columns = np.searchsorted(entries, self._loaded)
        self.widest = np.maximum(estimated.spread, assumed.tuning.widest_drifts * estimated.drift)
        """The largest standard deviation of each parameter."""
        self._describe_changes()

    def _describe_changes(self) -> None:
        drift, state_noise = self.estimated.drift, self.assumed.state_noise
        of_states = np.zeros((self.size, state_noise.shape[1]))
        of_states[self.states] = state_noise
        upsets = self.independent(self.upsets, self.assumed.setting_noise[self._upset])
        loads = self.independent(self.loads, self.assumed.load_drift[self._loaded])
        parts = self.independent(self.parameters, drift), np.hstack([upsets, of_states]), loads
        self.changes = np.hstack([*parts, self.independent(self.biases, self.bias_drift)])
        of_parameters, of_upsets, of_loads = self.assumed.tuning.largest_jumps
        limits = np.concatenate(
            [
                of_parameters * self.widest[drift > 0] / drift[drift > 0],
                np.full(parts[1].shape[1], of_upsets),
                np.full(len(self._loaded), of_loads),
                np.full(len(self.bias_drift), np.inf),
            ]
        )
        self.jump_limits, self.is_bias = limits**2, np.isinf(limits)

    def independent(self, rows: slice, sizes: np.ndarray) -> np.ndarray:
        """A column for each nonzero size, which changes one of the `rows` by that much."""
        used = np.flatnonzero(sizes)
        root = np.zeros((self.size, len(used)))
        root[rows][used, np.arange(len(used))] = sizes[used]
        return root

    def prior_root(self) -> np.ndarray:
        """The uncertainty at a start, less the changes that the first cycle brings anyway."""
        spread, drift = self.estimated.spread, self.estimated.drift
        first = self.assumed.tuning.first_bias
        parameters = self.independent(self.parameters, np.maximum(spread**2 - drift**2, 0) ** 0.5)
        biases = self.independent(self.biases, (first**2 - 1) ** 0.5 * self.bias_drift)
        loads = self.independent(self.loads, first * self.assumed.load_drift[self._loaded])
        return np.hstack([parameters, biases, loads])

    def coordinates(self, vector: np.ndarray) -> np.ndarray:
        own = self.estimated
        return np.clip(own.encode(vector[own.entries]), own.lower, own.upper)

    def standing(self, state: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The rows for a plant that has given these outputs for long. The rest are 0."""
        rows = np.zeros((self.size, *state.shape[1:]))
        rows[self.states], rows[self.queue] = state, outputs[self._late]
        return rows

    def settings(self, vector: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`vector` with the parameters and upsets of `z` put in, each within its bounds."""
        vector, own, limits = vector.copy(), self.estimated, self.model.system.settings
        vector[own.entries] = own.decode(np.clip(z[self.parameters], own.lower, own.upper))
        if len(upset := self._upset):
            moved = vector[upset] + z[self.upsets]
            vector[upset] = np.clip(moved, limits.lower[upset], limits.upper[upset])
        return vector + self.load(z)

    def load(self, z: np.ndarray) -> np.ndarray:
        """What the plant seems to add to each setting."""
        load = np.zeros(len(self.assumed.load_drift))
        load[self._loaded] = z[self.loads]
        return load

    def excess(self, vector: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What `settings` cuts off at the bounds, by entry. The model goes on linearly there."""
        own = self.estimated
        inside = np.clip(z[self.parameters], own.lower, own.upper)
        wanted = vector + self.load(z)
        wanted[own.entries] = own.decode(inside) + own.slope(inside) * (z[self.parameters] - inside)
        wanted[self._upset] += z[self.upsets]
        return (wanted - self.settings(vector, z))[self.entries]

    def bias(self, z: np.ndarray) -> np.ndarray:
        return self.bias_shapes @ z[self.biases]

    def reported(self, z: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """What the sensors say after a cycle: a late one gives the oldest value in its queue."""
        reported = outputs.copy()
        reported[self._late[self._oldest]] = z[self.queue][self._oldest]
        return reported + self.bias(z)

    def advanced(self, z: np.ndarray, following: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The augmented state after a cycle. Like `reported`, it works on columns too."""
        after = z.copy()
        after[self.states], after[self.upsets] = following, 0.0
        if len(self._late):
            after[self.queue] = np.roll(z[self.queue], 1, axis=0)
            after[self.queue][self._newest] = outputs[self._late[self._newest]]
        return after

    def setting_changes(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How the `entries` change for columns of changes of the augmented state `z`."""
        own = self.estimated
        slope = own.slope(np.clip(z[self.parameters], own.lower, own.upper))
        changes = np.zeros((len(self.entries), columns.shape[1]))
        changes[self._parameter_columns] = slope[:, None] * columns[self.parameters]
        changes[self._upset_columns] += columns[self.upsets]
        changes[self._load_columns] += columns[self.loads]
        return changes

    def tangent(
        self, local: Linearization, z: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the next augmented state and of the reports, for columns of changes."""
        states, settings = columns[self.states], self.setting_changes(z, columns)
        if local.matrix is not None or not columns.size:
            following, outputs = local.jacobian_product(states, settings)
        else:  # each column costs a sweep, and most of them are combinations of a few
            sizes = np.abs(settings).max(axis=1, keepdims=True)
            scaled = np.vstack([states / local.scale[:, None], settings / (sizes + (sizes == 0))])
            values, basis = np.linalg.eigh(scaled.T @ scaled)
            basis = basis[:, values >= _LOW_RANK * values[-1]]
            following, outputs = (
                p @ basis.T for p in local.jacobian_product(states @ basis, settings @ basis)
            )
        return self.advanced(columns, following, outputs), self.reported(columns, outputs)
