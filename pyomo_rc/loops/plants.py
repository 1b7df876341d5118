"""What a control loop needs of a plant, and the plant that simulates a `Process`."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc.accuracy.first_grid import with_meshes_of_start
from pyomo_rc.accuracy.recovery import refine_on_breakdown
from pyomo_rc.accuracy.refinement import solve_adaptively_in_time
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.dynamics.adaptive import AdaptiveCycle
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.results import Result, start_state
from pyomo_rc.errors import BreakdownError, ModelError, unknown_name
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.modeling.process import Process

_INTEGRATORS = ("collocation", "adaptive")
_TIME_TOLERANCE = 1e-9
"""Relative. A sample that is due at a decision time counts as known, in spite of rounding."""


class PlantAdapter:
    """Gives any plant all the optional members of `Plant`. The loops reach them only through it.

    An attribute that the plant lacks is None here. The members that `_OPTIONAL_MEMBERS` names also
    appear in `help(Plant)`, so their docstrings address the author of a plant.
    """

    def __init__(self, plant: "Plant") -> None:
        self.plant = plant

    def has(self, member: str) -> bool:
        """Whether the plant has this optional member."""
        return hasattr(self.plant, member)

    def _values(self, attribute: str) -> Values:
        """Look up values by name. A Series becomes a dict, which can be tested for being empty."""
        values = getattr(self.plant, attribute, None)
        return dict(values.items()) if isinstance(values, pd.Series) else values

    def read(self, inputs: dict[str, Value], time: float) -> Values:
        """Optional: run the current cycle up to a time, for feedback inside the cycle.

        `run_closed_loop` calls it at each of the controller's `decision_times`. Without it, the
        controller decides only at the end of a cycle.

        Args:
            inputs: The inputs by name, as they were last decided.
            time: The time since the start of the cycle, in the model's unit.

        Returns:
            The outputs by name, with NaN for values that are not known yet.
        """
        return self.plant.read(inputs, time)  # type: ignore[attr-defined]

    def change(self, parameters: Values) -> None:
        """Optional: set parameters of the plant, before a cycle begins.

        `run_closed_loop` needs it for a `schedule`, and for a `Change` of parameters.

        Args:
            parameters: The new values by name.
        """
        self.plant.change(parameters)  # type: ignore[attr-defined]

    @property
    def applied(self) -> Values:
        """Optional: the inputs' set points that the plant had in the last cycle, by name.

        They differ from the order in manual mode, or at a saturated pump. The next move starts from
        them. `run_live` also reads them before its first cycle, for a bumpless transfer.
        """
        return self._values("applied")

    @property
    def metered(self) -> Values:
        """Optional: what the inputs' meters read in the last cycle, by name, for the estimator."""
        return self._values("metered")

    @property
    def sampled(self) -> Values | int:
        """Optional, for `run_live`: the cycle in which the last outputs were sampled.

        It is one number for all outputs, or a dict by output, and dates late lab results.
        """
        return self._values("sampled")

    @property
    def cycle(self) -> int | None:
        """Optional, for `run_live`: the plant's number for the last cycle.

        Cycles that it skips are bridged by the model, and one that was already taken is ignored.
        Without it, the loop numbers the cycles from 0.
        """
        return getattr(self.plant, "cycle", None)

    @property
    def counter(self) -> int | None:
        """Optional, for `run_live`: the raw value of a cycle counter that may wrap or be reset.

        It goes into the record. After a restart, the loop assigns the last recorded values to both
        `counter` and `cycle`, so that the plant can continue its numbering.
        """
        return getattr(self.plant, "counter", None)

    def restore_count(self, cycle: int, counter: int) -> None:
        """Tell a plant that has a `counter` where it stood before a restart."""
        for name, value in (("cycle", cycle), ("counter", counter)):
            setattr(self.plant, name, value)


_OPTIONAL_MEMBERS = ("read", "change", "applied", "metered", "sampled", "cycle", "counter")

if TYPE_CHECKING:
    _ProtocolType = abc.ABCMeta
else:
    _ProtocolType = type(Protocol)


class _PlantType(_ProtocolType):
    """Shows the optional members on the class `Plant` itself, for `help` and `dir`.

    A protocol cannot mark a member as optional. If they stood in its body, `isinstance` and type
    checkers would demand them, and a subclass would inherit members that it does not implement.
    """

    def __dir__(cls) -> list[str]:
        return [*super().__dir__(), *(_OPTIONAL_MEMBERS if cls is Plant else ())]

    def __getattr__(cls, name: str) -> object:
        if name in _OPTIONAL_MEMBERS and cls is Plant:
            return getattr(PlantAdapter, name)
        raise AttributeError(f"type object {cls.__name__!r} has no attribute {name!r}")


@runtime_checkable
class Plant(Protocol, metaclass=_PlantType):
    """The plant of `run_closed_loop` or `run_live`: any object with the method `advance`.

    It need not inherit from this class. These further members are optional, and a subclass has
    only those that it defines:

    - `read(inputs, time)` gives the outputs that are known part of the way through a cycle.
    - `change(parameters)` takes the parameters of a `Change` or a `schedule`.
    - `applied` and `metered` hold the inputs' set points and meter readings in the last cycle.
    - `cycle`, `counter` and `sampled` number the last cycle and date its samples, in `run_live`.

    The last cycle is the one that `advance` has just returned. `applied`, `metered`, `cycle` and
    `sampled` become the arguments of `Controller.step` of the same names.

    Examples:
        >>> import pyomo_rc as rc
        >>> class Mixer:
        ...     def advance(self, inputs):
        ...         self.applied = {"feed": min(inputs["feed"], 2.0)}  # the pump saturates
        ...         return {"concentration": self.applied["feed"] / 4}
        >>> plant = Mixer()
        >>> isinstance(plant, rc.Plant)
        True
        >>> plant.advance({"feed": 3.0}), plant.applied
        ({'concentration': 0.5}, {'feed': 2.0})
    """

    def advance(self, inputs: dict[str, Value]) -> Values:
        """Run to the end of the current cycle.

        Args:
            inputs: The controller's order, by name. An input with several blocks is an array.

        Returns:
            The cycle's outputs by name. One that was not measured is left out, or is NaN.
        """


class Simulation:
    """The true state of a `SimulatedPlant`, and its integrator.

    Attributes:
        model: The cycle map, on the time grid that is in use.
        settings: Shape (settings,). The inputs, followed by the parameters.
        state: Shape (states,). The state at the start of the current cycle.
        disturbance: Shape (settings,). It is added to the settings in the current cycle only.
        last_cycle: The cycle that was last integrated, or None before the first.
    """

    def __init__(
        self,
        process: Process,
        settings: np.ndarray,
        state: np.ndarray,
        adaptive_tolerance: float | None,
    ) -> None:
        """With an `adaptive_tolerance`, an adaptive integrator takes the place of collocation."""
        self.settings = settings
        self.state = state
        self.disturbance = np.zeros(len(settings))
        self.last_cycle: Cycle | None = None
        self._adaptive_tolerance = adaptive_tolerance
        self._use_grid_of(process)

    def _use_grid_of(self, process: Process) -> None:
        self._process = process
        self.model = cycle_map(process)
        tolerance = self._adaptive_tolerance
        self._integrate = AdaptiveCycle(self.model, tolerance) if tolerance else self.model

    def integrate_cycle(self, inputs: Values) -> Cycle:
        """Integrate the whole current cycle with these inputs, without moving on to the next.

        The time grid is fitted to the first cycle, and refined wherever an element fails.
        """
        system = self.model.system
        self.settings = system.vector(inputs, None, self.settings)
        disturbed = np.clip(
            self.settings + self.disturbance, system.settings.lower, system.settings.upper
        )
        attempt = one_cycle(self.state, disturbed)
        if self.last_cycle is None:
            self._use_grid_of(solve_adaptively_in_time(self._process, attempt).process)
        try:
            self.last_cycle = self._integrate(self.state, disturbed, self.last_cycle)
        except BreakdownError:
            refined = refine_on_breakdown(self._process, attempt, None, in_space=False)
            self._use_grid_of(refined.process)
            self.last_cycle = self._integrate(self.state, disturbed, None)
        return self.last_cycle


class SimulatedPlant:
    """A `Plant` that simulates a `Process`, with a state and parameters of its own.

    Time elements that you have not chosen are fitted to its first cycle, and an element that fails
    later is split.

    Args:
        process: The model to simulate.
        start: The first state: a CSS, a run, or values by variable name. The default is the
            model's initial conditions and initial values.
        inputs: Values by name for inputs that `advance` is not given. The default is nominal.
        parameters: Values by name. The default is nominal.
        integrator: "collocation", as in the controller's model, or "adaptive" for CVODES or IDAS,
            whose discretization error the controller does not share.
        tolerance: The relative tolerance of the adaptive integrator.

    Raises:
        ModelError: If an argument is invalid, or names something that the model lacks.

    Examples:
        A tank with dc/dt = feed - c fills from 0 to 1 - exp(-1) in its first cycle.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.feed = pyo.Var(bounds=(0, 4), initialize=1)
        >>> m.c = pyo.Var(m.t, initialize=0)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed - m.c[t])
        >>> tank = rc.Process(
        ...     m, rc.Phase(m.t), inputs={"feed": rc.Input(m.feed)}, outputs={"c": rc.Final(m.c)}
        ... )
        >>> plant = rc.SimulatedPlant(tank)
        >>> round(plant.advance({"feed": 1})["c"], 3)
        0.632
    """

    def __init__(
        self,
        process: Process,
        *,
        start: Result | Mapping[str, ArrayLike] | pd.Series | None = None,
        inputs: Values = None,
        parameters: Values = None,
        integrator: str = "collocation",
        tolerance: float = 1e-8,
    ) -> None:
        if integrator not in _INTEGRATORS:
            raise unknown_name(integrator, "integrator", _INTEGRATORS)
        if not 0 < tolerance < 1:
            raise ModelError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
        process = with_meshes_of_start(process, start)
        model = cycle_map(process)
        settings = model.system.vector(inputs, parameters)
        state = start_state(model, start, settings)
        adaptive_tolerance = tolerance if integrator == "adaptive" else None
        self._simulation = Simulation(process, settings, state, adaptive_tolerance)

    @interruptible_single_threaded
    def advance(self, inputs: Values) -> dict[str, Value]:
        """Run to the end of the current cycle.

        Args:
            inputs: Values by name. An input that is left out keeps its last value.

        Returns:
            All outputs of the cycle by name, without noise.

        Raises:
            ModelError: If a name is unknown, or a value is beyond the model's limits.
            ConvergenceError: If the cycle has no solution.
        """
        simulation = self._simulation
        cycle = simulation.integrate_cycle(inputs)
        simulation.state = cycle.next_state
        simulation.disturbance = 0 * simulation.disturbance
        return simulation.model.system.readout.layout.unpack(cycle.outputs)

    @interruptible_single_threaded
    def read(self, inputs: Values, time: float) -> dict[str, Value]:
        """Look at the current cycle part of the way through, without ending it.

        Args:
            inputs: Values by name for the whole cycle. One that is left out keeps its last value.
            time: The time since the start of the cycle, in the model's unit.

        Returns:
            All outputs by name, with NaN for values that are not known by then.

        Raises:
            ModelError: If a name is unknown, or a value is beyond the model's limits.
            ConvergenceError: If the cycle has no solution.
        """
        system = self._simulation.model.system
        cycle = self._simulation.integrate_cycle(inputs)
        available_at = system.time_of(system.readout.known_at, cycle.settings, cycle.outputs)
        is_known = available_at <= time * (1 + _TIME_TOLERANCE)
        return system.readout.layout.unpack(np.where(is_known, cycle.outputs, np.nan))

    def change(self, parameters: Values) -> None:
        """Change the plant from the current cycle on.

        Args:
            parameters: New values by name, of parameters or of inputs that no controller moves.

        Raises:
            ModelError: If a name is unknown, or a value is beyond the model's limits.
        """
        simulation = self._simulation
        simulation.settings = simulation.model.system.vector(None, parameters, simulation.settings)


def simulation_of(plant: Plant) -> Simulation | None:
    """Return the inside of a simulated plant, which a loop records and disturbs; else None."""
    return plant._simulation if isinstance(plant, SimulatedPlant) else None  # noqa: SLF001
