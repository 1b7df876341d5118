"""Outputs over recorded cycles and curves, and their exact derivatives by some of the settings."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import steady_response
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.fitting.curves import Curve, Sampler, last_time, run_until

_STEP = 1e-5


class Trajectory:
    """Runs with one row of `vectors` per cycle, and with trial values in the `entries`.

    It starts from the `state` for the first row. If `steady`, that is only the guess for the cyclic
    steady state of the first row, which moves with the trial values. The last row goes on for as
    long as the `curves` last.
    """

    def __init__(
        self,
        model: CycleMap,
        vectors: np.ndarray,
        entries: np.ndarray,
        state: Callable[[np.ndarray], np.ndarray],
        steady: bool,
        delays: np.ndarray,
        curves: Sequence[Curve] = (),
    ) -> None:
        self._model, self._vectors, self._entries = model, vectors, entries
        self._state, self.steady, self._delays = state, steady, delays
        self._last: tuple[bytes, list[Cycle]] = b"", []
        self._curves = curves
        self._sampler: Sampler | None = None

    def cycles(self, values: np.ndarray) -> list[Cycle]:
        if self._last[0] != values.tobytes():
            vectors = self._vectors.copy()
            vectors[:, self._entries] = values
            start = shoot if self.steady else CycleMap.__call__
            first = start(self._model, self._state(vectors[0]), vectors[0])
            cycles = run_until(self._model, first, vectors, last_time(self._curves), len(vectors))
            if self._curves:
                sampler = Sampler(self._model.system, cycles, self._curves)
                if not self._last[1]:  # later, a trial that loses a sample is merely rejected
                    sampler.check()
                self._sampler = sampler
            self._last = values.tobytes(), cycles
        return self._last[1]

    def _late(self, rows: np.ndarray) -> np.ndarray:
        """What each cycle reports. Before the record, only a steady start says what happened."""
        rows = rows[: len(self._vectors)]
        source = np.arange(len(rows))[:, None] - self._delays
        reported = rows[np.maximum(source, 0), np.arange(rows.shape[1])]
        reported[(source < 0) & (not self.steady)] = np.nan
        return reported.reshape(-1, *rows.shape[2:])

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """The outputs of each row in turn, and then the samples of each curve."""
        rows = self._late(np.array([cycle.outputs for cycle in self.cycles(values)]))
        return rows if self._sampler is None else np.append(rows, self._sampler.values())

    def _start_slopes(self, vector: np.ndarray) -> np.ndarray:
        """An initial condition may depend on a parameter. Central differences serve for that."""
        slopes = []
        for entry in self._entries:
            step = _STEP * (abs(vector[entry]) or 1.0) * (np.arange(len(vector)) == entry)
            slopes.append(
                (self._state(vector + step) - self._state(vector - step)) / (2 * step[entry])
            )
        return np.transpose(slopes)

    def sensitivities(self, values: np.ndarray) -> np.ndarray:
        """Of the `outputs`, by entry."""
        cycles, identity = self.cycles(values), np.eye(len(self._entries))
        if self.steady:
            states = steady_response(Linearization(self._model, cycles[0], self._entries))[0]
        else:
            states = self._start_slopes(cycles[0].vector)
        rows, durations, sampler = [], [], self._sampler
        samples = np.zeros((sum(len(curve.times) for curve in self._curves), len(identity)))
        for number, cycle in enumerate(cycles):
            local = Linearization(self._model, cycle, self._entries, whole=False)
            states, outputs, signals = local.with_signals(states, identity)
            cycle.forget_factors()
            rows.append(outputs)
            if sampler is not None:
                own, changes = sampler.of_cycle(number, signals)
                samples[own] = changes
                durations.append(self._duration_slopes(cycle, outputs))
        if sampler is not None:
            samples += sampler.by_durations(np.vstack(durations))
        return np.vstack([self._late(np.array(rows)), samples])

    def _duration_slopes(self, cycle: Cycle, outputs: np.ndarray) -> np.ndarray:
        """Phase by entry, from the slopes of the `outputs`, which hold the durations found."""
        system, settings = self._model.system, np.arange(len(cycle.vector))
        changes = np.vstack([settings[:, None] == self._entries, outputs[system.duration_outputs]])
        return system.duration_changes(system.extended(cycle.vector, cycle.outputs), changes)
