"""Collect the cycles of a closed-loop run, and assemble the stored data of its `ClosedLoopRun`."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.online_optimizer import Driver
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.results import common_data, durations_of
from pyomo_rc.loops.plants import Simulation
from pyomo_rc.loops.record import ClosedLoopRun


@dataclass
class CycleRow:
    """What happened in one cycle. Until its step has succeeded, the status is "failed".

    Attributes:
        measured: Shape (outputs,). What the controller was told, with NaN elsewhere.
        setpoints: Shape (outputs,), with NaN for an output that has none.
        settings: The inputs, followed by the parameters if the plant is simulated.
        estimates: Shape (estimated,). The estimated parameters after the step.
        solve_time: The seconds that the controller's steps took.
    """

    measured: np.ndarray
    setpoints: np.ndarray
    settings: np.ndarray
    estimates: np.ndarray
    solve_time: float
    status: str = "failed"
    alarms: list[str] = field(default_factory=list)


def base_name(label: str) -> str:
    """Return the name that an entry belongs to, such as "feed" for "feed[0]"."""
    return label.split("[")[0]


class RunLog:
    """The cycles of a run so far.

    Args:
        driver: The controller.
        model: The plant's model if it is simulated, and otherwise the controller's.
        simulation: The inside of a simulated plant, or None.

    Attributes:
        outputs: For each cycle, the plant's true outputs.
        rows: For each cycle, everything else.
    """

    def __init__(self, driver: Driver, model: CycleMap, simulation: Simulation | None) -> None:
        self._driver = driver
        self._core = driver.core
        self._model = model
        self._simulation = simulation
        self._output_layout = model.system.readout.layout
        self._input_count = len(model.system.settings.inputs)
        self.outputs: list[np.ndarray] = []
        self.rows: list[CycleRow] = []

    def add(self, outputs: np.ndarray, measured: np.ndarray, solve_time: float) -> CycleRow:
        """Log a cycle before its last step, and return the row for the caller to complete."""
        if self._simulation and self._simulation.last_cycle:
            settings = self._simulation.last_cycle.settings
        else:
            settings = self._core.state.loop.settings[: self._input_count]
        estimates = self._core.estimator.estimates()
        row = CycleRow(measured, self._setpoints(outputs), settings, estimates, solve_time)
        self.outputs.append(outputs)
        self.rows.append(row)
        return row

    def _setpoints(self, outputs: np.ndarray) -> np.ndarray:
        """Return the set points in the plant's order; of a range, the point nearest the output."""
        setpoints = np.full(len(outputs), np.nan)
        spec = self._core.spec
        target = self._core.state.target
        if target is None:
            return setpoints
        for k in spec.options.goal.outputs:
            label = spec.outputs.labels[k]
            if label in self._output_layout:
                position = self._output_layout.where(label)
                lower, upper = target.setpoints[:, k]
                nearest = np.clip(outputs[position], lower, upper)
                setpoints[position] = lower if lower == upper else nearest
        return setpoints

    def _stack(self, vectors: list[np.ndarray], width: int) -> np.ndarray:
        """Return the shape (cycles, width), even if there are no cycles."""
        return np.array(vectors, float).reshape(len(self.rows), width)

    def result(self, known_settings: Collection[str]) -> ClosedLoopRun:
        """Build the result. `known_settings` are scheduled or measured, so a fit may use them."""
        spec = self._core.spec
        system = self._model.system
        simulation = self._simulation
        rows = self.rows
        if simulation:
            model_data = common_data(simulation.model, simulation.last_cycle, simulation.state)
            settings = self._stack([row.settings for row in rows], len(system.settings.layout))
            inputs, parameters = np.hsplit(settings, [self._input_count])
        else:
            # The state and the parameters of the user's plant are unknown. The phases' durations
            # are computed with the controller's parameters.
            model_data = common_data(self._model, None, np.empty(0))
            model_data["state_names"] = []
            model_data["parameter_sizes"] = {}
            inputs = self._stack([row.settings for row in rows], self._input_count)
            parameters = np.empty((len(rows), 0))
            settings = np.tile(self._core.estimated_settings(), (len(rows), 1))
            settings[:, : self._input_count] = inputs

        setting_labels = spec.system.settings.layout.labels
        estimated = [setting_labels[k] for k in spec.noise_model.estimated.entries]
        output_count = len(self._output_layout)
        outputs = self._stack(self.outputs, output_count)
        output_limits = self._output_limits()
        return ClosedLoopRun(
            {
                **model_data,
                "estimated": estimated,
                "outputs": outputs,
                "measured": self._stack([row.measured for row in rows], output_count),
                "setpoints": self._stack([row.setpoints for row in rows], output_count),
                "inputs": inputs,
                "parameters": parameters,
                "estimates": self._stack([row.estimates for row in rows], len(estimated)),
                "status": [row.status for row in rows],
                "alarms": [row.alarms for row in rows],
                **durations_of(system, settings, outputs),
                "known": sorted(known_settings),
                "solve_time": np.array([row.solve_time for row in rows], float),
                "limits": output_limits | self._input_bounds(),
                "shown": self._plotted_names(output_limits),
            }
        )

    def _output_limits(self) -> dict[str, list[float]]:
        """Return the levels of the soft limits by output, for the figure."""
        spec = self._core.spec
        limits: dict[str, list[float]] = {}
        for side in spec.limits.sides:
            name = base_name(spec.outputs.labels[side.entry])
            limits.setdefault(name, []).append(float(side.value))
        return limits

    def _input_bounds(self) -> dict[str, list[float]]:
        """Return the finite bounds by manipulated input, for the figure."""
        spec = self._core.spec
        labels = spec.system.settings.layout.labels
        bounds = zip(spec.manipulated, spec.planner.lower, spec.planner.upper, strict=True)
        return {
            base_name(labels[entry]): [float(side) for side in (lower, upper) if np.isfinite(side)]
            for entry, lower, upper in bounds
        }

    def _plotted_names(self, limited_outputs: Collection[str]) -> list[str]:
        """Choose the default panels: the outputs with a goal or a limit, and the moved inputs."""
        spec = self._core.spec
        controlled = [base_name(spec.outputs.labels[k]) for k in spec.options.goal.outputs]
        outputs = dict.fromkeys([*controlled, *limited_outputs])
        in_plant = [name for name in outputs if name in self._output_layout]
        return in_plant + list(self._driver.orders())
