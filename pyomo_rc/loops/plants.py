"""What `run_closed_loop` needs of a plant, and the plant that simulates a `Process`."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from pyomo_rc.accuracy.first_grid import on_meshes_of
from pyomo_rc.accuracy.recovery import refine_on_breakdown
from pyomo_rc.accuracy.refinement import fitted_in_time
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.dynamics.adaptive import AdaptiveCycle
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import BreakdownError, ModelError, unknown_name
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.modeling.process import Process

_INTEGRATORS = ("collocation", "adaptive")


@runtime_checkable
class Plant(Protocol):
    """Any object with `advance` can be the plant of `run_closed_loop`.

    Two more methods are optional. `read(inputs, time)` runs the current cycle up to `time` and
    returns the outputs known by then, for feedback inside the cycle. `change(parameters)` takes
    the parameters of a `Change`.

    So are these attributes, which tell of the cycle that `advance` last returned: `applied` and
    `metered`, and in `run_live` also `cycle` and `sampled`. They go to `Controller.step`.
    """

    def advance(self, inputs: dict[str, Value]) -> Values:
        """Run to the end of the current cycle with these inputs, and return its outputs by name."""


class Simulation:
    """What is inside a `SimulatedPlant`. With a `tolerance` it integrates adaptively.

    Attributes:
        state: At the start of the current cycle.
        upset: Is added to the settings `vector`, in this cycle only.
        cycle: The last that was run.
    """

    def __init__(
        self, process: Process, vector: np.ndarray, state: np.ndarray, tolerance: float | None
    ) -> None:
        self.vector, self.state, self.upset = vector, state, np.zeros(len(vector))
        self.cycle: Cycle | None = None
        self._tolerance = tolerance
        self._use(process)

    def _use(self, process: Process) -> None:
        self._process, self.model, tolerance = process, cycle_map(process), self._tolerance
        self._integrate = AdaptiveCycle(self.model, tolerance) if tolerance else self.model

    def run(self, inputs: Values) -> Cycle:
        """The whole current cycle, with these inputs."""
        system = self.model.system
        self.vector = system.vector(inputs, None, self.vector)
        vector = np.clip(self.vector + self.upset, system.settings.lower, system.settings.upper)
        attempt = one_cycle(self.state, vector)
        if self.cycle is None:
            self._use(fitted_in_time(self._process, attempt).process)
        try:
            self.cycle = self._integrate(self.state, vector, self.cycle)
        except BreakdownError:
            self._use(refine_on_breakdown(self._process, attempt, None, in_space=False).process)
            self.cycle = self._integrate(self.state, vector, None)
        return self.cycle


class SimulatedPlant:
    """A `Process` as a plant, with its own state and parameters.

    Time elements that you have not chosen are fitted to its first cycle. One that fails is split.

    Args:
        process: The model to simulate.
        start, inputs, parameters: As in `simulate`.
        integrator: "collocation", or "adaptive" for CVODES or IDAS, whose numerics a controller
            does not share.
        tolerance: The adaptive integrator's relative tolerance.
    """

    def __init__(
        self,
        process: Process,
        *,
        start: Any = None,
        inputs: Values = None,
        parameters: Values = None,
        integrator: str = "collocation",
        tolerance: float = 1e-8,
    ) -> None:
        if integrator not in _INTEGRATORS:
            raise unknown_name(integrator, "integrator", _INTEGRATORS)
        if not 0 < tolerance < 1:
            raise ModelError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
        process = on_meshes_of(process, start)
        vector = cycle_map(process).system.vector(inputs, parameters)
        state = start_state(cycle_map(process), start, vector)
        adaptive = tolerance if integrator == "adaptive" else None
        self._simulation = Simulation(process, vector, state, adaptive)

    @interruptible_single_threaded
    def advance(self, inputs: Values) -> dict[str, Value]:
        """Run to the end of the current cycle, and return its outputs."""
        simulation = self._simulation
        cycle = simulation.run(inputs)
        simulation.state, simulation.upset = cycle.next_state, 0 * simulation.upset
        return simulation.model.system.readout.layout.unpack(cycle.outputs)

    @interruptible_single_threaded
    def read(self, inputs: Values, time: float) -> dict[str, Value]:
        """The outputs of the current cycle that are known at `time`; the rest are NaN."""
        system, cycle = self._simulation.model.system, self._simulation.run(inputs)
        times = system.time_of(system.readout.known_at, cycle.vector, cycle.outputs)
        known = times <= time * (1 + 1e-9)
        return system.readout.layout.unpack(np.where(known, cycle.outputs, np.nan))

    def change(self, parameters: Values) -> None:
        """Set parameters, or inputs that the controller does not move."""
        simulation = self._simulation
        simulation.vector = simulation.model.system.vector(None, parameters, simulation.vector)


def simulation_of(plant: Plant) -> Simulation | None:
    """A closed loop records the true state of a simulated plant, and upsets it."""
    return plant._simulation if isinstance(plant, SimulatedPlant) else None
