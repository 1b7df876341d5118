"""Simulate one experiment with trial parameters, and differentiate what it would measure.

This is single shooting. The derivatives are forward sensitivities, carried from cycle to cycle by
each cycle's exact linearization. `least_squares` stacks them for all experiments.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import steady_response
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.fitting.curves import Curve, CurveSampler, last_sample_time, run_until

_DIFFERENCE_STEP = 1e-5
"""The relative step of central differences. It is near the cube root of the machine precision."""


class Trajectory:
    """The predicted measurements of one experiment, as a function of the fitted values.

    The measurements are ordered as the outputs of each recorded cycle in turn, and then the samples
    of each curve. The last run is cached, since the solver asks for its sensitivities next.

    Args:
        model: The cycle map.
        settings: Shape (cycles, settings). The last row holds for as long as the curves last.
        fitted_entries: The entries of the settings that trial values replace.
        initial_state: Gives the first state for the first row of settings.
        starts_steady: If so, that state is only the guess for the cyclic steady state of the first
            row, which moves with the trial values.
        delays: Shape (outputs,). The whole cycles by which each is recorded late.
        curves: The measured curves, whose times are used.
    """

    def __init__(
        self,
        model: CycleMap,
        settings: np.ndarray,
        fitted_entries: np.ndarray,
        initial_state: Callable[[np.ndarray], np.ndarray],
        starts_steady: bool,
        delays: np.ndarray,
        curves: Sequence[Curve] = (),
    ) -> None:
        self._model = model
        self._settings = settings
        self._fitted_entries = fitted_entries
        self._initial_state = initial_state
        self._starts_steady = starts_steady
        self._delays = delays
        self._curves = curves
        # The last run: its trial values as bytes, its cycles, and its sampler if there are curves.
        self._last_values = b""
        self._last_cycles: list[Cycle] = []
        self._sampler: CurveSampler | None = None

    def cycles(self, values: np.ndarray) -> list[Cycle]:
        """Simulate the experiment with these values of the fitted entries."""
        if self._last_values == values.tobytes():
            return self._last_cycles
        settings = self._settings.copy()
        settings[:, self._fitted_entries] = values
        state = self._initial_state(settings[0])
        if self._starts_steady:
            first = shoot(self._model, state, settings[0])
        else:
            first = self._model(state, settings[0])
        cycles = run_until(
            self._model, first, settings, last_sample_time(self._curves), len(settings)
        )
        if self._curves:
            sampler = CurveSampler(self._model.system, cycles, self._curves)
            if not self._last_cycles:  # later, a trial that loses a sample is merely rejected
                sampler.check_samples()
            self._sampler = sampler
        self._last_values = values.tobytes()
        self._last_cycles = cycles
        return cycles

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """Return the model's value of each measurement, or NaN where it has none."""
        outputs = self._as_recorded(np.array([cycle.outputs for cycle in self.cycles(values)]))
        return outputs if self._sampler is None else np.append(outputs, self._sampler.values())

    def sensitivities(self, values: np.ndarray) -> np.ndarray:
        """Differentiate the `predictions`. The result is (measurements, fitted entries).

        For the cycle map x[k+1], y[k] = F(x[k], p), the sensitivity S = dx/dp follows

            S[k+1], dy[k]/dp = dF/dx S[k] + dF/dp.

        S[0] is the derivative of the cyclic steady state, or else of the initial condition.
        """
        cycles = self.cycles(values)
        entries, sampler = self._fitted_entries, self._sampler
        if self._starts_steady:
            d_state = steady_response(Linearization(self._model, cycles[0], entries))[0]
        else:
            d_state = self._initial_state_derivatives(cycles[0].settings)
        identity = np.eye(len(entries))
        d_samples = np.zeros((sum(len(curve.times) for curve in self._curves), len(entries)))
        d_outputs_by_cycle = []
        d_durations_by_cycle = []
        for number, cycle in enumerate(cycles):
            linearization = Linearization(self._model, cycle, entries, dense_only=False)
            d_state, d_outputs, d_signals = linearization.sweep(d_state, identity)
            cycle.forget_factors()
            d_outputs_by_cycle.append(d_outputs)
            if sampler is not None:
                samples, derivatives = sampler.derivatives_in_cycle(number, d_signals)
                d_samples[samples] = derivatives
                d_durations_by_cycle.append(self._duration_derivatives(cycle, d_outputs))
        if sampler is not None:
            d_samples += sampler.derivatives_through_durations(np.vstack(d_durations_by_cycle))
        return np.vstack([self._as_recorded(np.array(d_outputs_by_cycle)), d_samples])

    def _as_recorded(self, by_cycle: np.ndarray) -> np.ndarray:
        """Delay each output, and flatten (cycles, outputs, ...) to (measurements, ...).

        A delayed output first reports cycles from before the record. After a steady start those
        equal the first cycle, and otherwise they are unknown.
        """
        by_cycle = by_cycle[: len(self._settings)]
        source_cycle = np.arange(len(by_cycle))[:, None] - self._delays
        recorded = by_cycle[np.maximum(source_cycle, 0), np.arange(by_cycle.shape[1])]
        if not self._starts_steady:
            recorded[source_cycle < 0] = np.nan
        return recorded.reshape(-1, *by_cycle.shape[2:])

    def _initial_state_derivatives(self, settings: np.ndarray) -> np.ndarray:
        """Differentiate the initial condition by central differences: (states, fitted entries)."""
        columns = []
        for entry in self._fitted_entries:
            step = np.zeros(len(settings))
            step[entry] = _DIFFERENCE_STEP * (abs(settings[entry]) or 1.0)
            change = self._initial_state(settings + step) - self._initial_state(settings - step)
            columns.append(change / (2 * step[entry]))
        return np.transpose(columns)

    def _duration_derivatives(self, cycle: Cycle, d_outputs: np.ndarray) -> np.ndarray:
        """Differentiate a cycle's durations: (phases, fitted entries).

        Those of phases that end on a condition are among the outputs, and the others are formulas
        in the settings.
        """
        system = self._model.system
        d_settings = np.arange(len(cycle.settings))[:, None] == self._fitted_entries
        d_extended = np.vstack([d_settings, d_outputs[system.duration_outputs]])
        return system.duration_changes(system.extended(cycle.settings, cycle.outputs), d_extended)
