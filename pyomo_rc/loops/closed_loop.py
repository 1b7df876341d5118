"""Run a controller against a plant for a given number of cycles.

`_ClosedLoop.run_cycle` is the sequence of one cycle. It takes its events from `events`, measures
through `instruments`, and records in `run_log`.
"""

import time
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc.accuracy.error_report import warn_if_implausible
from pyomo_rc.control.controller import Controller
from pyomo_rc.control.online_optimizer import Driver, OnlineOptimizer, driver_of
from pyomo_rc.control.tracking import as_range
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import Result
from pyomo_rc.errors import DataError, ModelError, attach_partial, whole_number
from pyomo_rc.estimation.uncertainty import random_upsets
from pyomo_rc.interrupts import raise_if_interrupted
from pyomo_rc.loops.events import Change, Events, Timeline, changes_by_cycle
from pyomo_rc.loops.instruments import Instruments
from pyomo_rc.loops.plants import Plant, PlantAdapter, SimulatedPlant, Simulation, simulation_of
from pyomo_rc.loops.record import ClosedLoopRun
from pyomo_rc.loops.run_log import RunLog, base_name
from pyomo_rc.modeling.layout import Values, named, numbers
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Table, read_schedule
from pyomo_rc.progress import with_progress
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.simulation import MAX_CYCLES


@interruptible_single_threaded
@recorded_in("_data")
def run_closed_loop(
    plant: Process | Plant,
    controller: Controller | OnlineOptimizer,
    *,
    cycles: int,
    start: Result | Mapping[str, ArrayLike] | pd.Series | None = None,
    events: Mapping[int, Change | Sequence[Change]] | None = None,
    noise: Values | float = None,
    process_noise: Values = None,
    missing: Values | float = None,
    seed: int | None = 0,
    progress: bool | None = None,
    schedule: Table = None,
) -> ClosedLoopRun:
    """Run a controller against a plant, and record each cycle.

    Cycle 0 runs with the controller's current inputs. The controller sees only its measurements,
    as rarely as its `intervals` and as late as its `delays` say, and it keeps what it learns. If
    the run fails or is interrupted, the exception's `partial` holds the completed cycles.

    Args:
        plant: A `Process` to simulate, a `SimulatedPlant`, or any other `Plant`.
        controller: A controller or an `OnlineOptimizer`.
        cycles: The number of cycles to run.
        start: The first state, if `plant` is a `Process`: a CSS, a run, or values by variable name.
            The default is the model's initial conditions and initial values.
        events: A `Change`, or a list of them, by the cycle in which it begins. Cycles count from
            0, and a change that would begin after the run has no effect.
        noise: The standard deviation of the measurement noise, in the outputs' units: one number
            for all, or a dict by output. The default is no noise.
        process_noise: The standard deviation of a simulated plant's random upsets in each cycle, by
            state, input or parameter, in its units. The default is no upsets.
        missing: The probability that a measurement is lost: one number for all, or a dict by
            output. By default none is lost.
        seed: The seed of the random numbers. With None, each run differs.
        progress: Forces the progress bar on or off. By default it shows in interactive use.
        schedule: The plant's parameters by cycle, as in `simulate`. The controller is not told of
            them, unless you give it the same table as its `forecast`.

    Returns:
        The true outputs, inputs and parameters of each cycle, with the controller's measurements,
        set points, estimates, status and alarms.

    Raises:
        ModelError: If an argument or an event does not fit the plant or the controller. Events are
            checked before the first cycle, as far as that is possible.
        DataError: If the plant returns outputs that do not fit the model.
        ConvergenceError: If a cycle of a simulated plant has no solution. A failed step of the
            controller raises nothing, and shows in the result's `steps`.

    Warns:
        ResultWarning: If the last cycle of a simulated plant is suspect, for example because its
            grid is too coarse.

    Examples:
        A tank with dc/dt = feed - c needs a feed of 2 to hold c = 2.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.feed = pyo.Var(bounds=(0, 4), initialize=1)
        >>> m.c = pyo.Var(m.t, initialize=1)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed - m.c[t])
        >>> tank = rc.Process(
        ...     m, rc.Phase(m.t), inputs={"feed": rc.Input(m.feed)}, outputs={"c": rc.Final(m.c)}
        ... )
        >>> controller = rc.RepetitiveController(tank, setpoints={"c": 2})
        >>> run = rc.run_closed_loop(tank, controller, cycles=20)
        >>> print(f"{run.outputs['c'].iloc[-1]:.2f} {run.inputs['feed'].iloc[-1]:.2f}")
        2.00 2.00
    """
    cycles = whole_number(cycles, "cycles", most=MAX_CYCLES)
    if isinstance(plant, Process):
        plant = SimulatedPlant(plant, start=start)
    elif not isinstance(plant, Plant):
        raise ModelError(
            "The plant must be a Process, or an object with advance(), but the first argument is "
            f"a {type(plant).__name__}."
        )
    elif start is not None:
        raise ModelError("Only a Process takes start=. A plant object has its own state.")
    loop = _ClosedLoop(
        plant,
        driver_of(controller),
        events=events,
        schedule=schedule,
        noise=noise,
        process_noise=process_noise,
        missing=missing,
        random=np.random.default_rng(seed),
    )
    try:
        for cycle in with_progress(range(cycles), cycles, "Closed loop", progress):
            loop.run_cycle(cycle)
            raise_if_interrupted()
    except (Exception, KeyboardInterrupt) as error:
        attach_partial(error, loop.result(), f"{len(loop.log.rows)} completed cycles")
        raise
    simulation = simulation_of(plant)
    if simulation and simulation.last_cycle:
        warn_if_implausible(simulation.model, simulation.last_cycle)
    return loop.result()


class _ClosedLoop:
    """One run of `run_closed_loop`, whose arguments it takes.

    The plant's model may differ from the controller's, even in the order of its outputs. A plant
    that is not simulated has no model, so its outputs are taken in the controller's order.
    """

    def __init__(
        self,
        plant: Plant,
        driver: Driver,
        *,
        events: Events,
        schedule: Table,
        noise: Values | float,
        process_noise: Values,
        missing: Values | float,
        random: np.random.Generator,
    ) -> None:
        self._plant = plant
        self._adapter = PlantAdapter(plant)
        self._simulation = simulation = simulation_of(plant)
        self._driver = driver
        self._core = core = driver.core
        self._random = random
        self._orders = driver.orders()
        model = simulation.model if simulation else core.spec.model
        self._system = system = model.system

        settings = simulation.settings if simulation else core.state.loop.settings
        table = read_schedule(system, schedule, settings, "schedule")
        changes = changes_by_cycle(events, table, system.settings.layout, settings)
        self._parameters = Timeline(changes, "parameters")
        self._setpoints = Timeline(changes, "setpoints")
        labels = [system.settings.layout.labels[k] for k in table.entries]
        labels += [ramp.name for ramp in self._parameters.ramps() if ramp.is_measured]
        self._known_settings = {base_name(label) for label in labels}
        self._next_parameters: dict[str, ArrayLike] = {}
        """The parameters that change as the next cycle begins."""
        self._sent_parameters: dict[str, ArrayLike] = {}
        """The latest value of each parameter that the plant has been given."""

        self._state_noise, self._setting_noise = random_upsets(system, process_noise)
        if named(process_noise, "process_noise") and not simulation:
            raise ModelError("process_noise needs a simulated plant.")
        # A bad event should fail now, and not hours into the run.
        self._check_parameter_events()
        self._check_setpoint_events()
        self._instruments = Instruments(driver, system.readout.layout, noise, missing, random)
        self.log = RunLog(driver, model, simulation)

    def _check_parameter_events(self) -> None:
        settings = self._system.settings
        for values in self._parameters.final_values():
            if not self._adapter.has("change"):
                raise ModelError("This plant has no change() method, so its parameters are fixed.")
            if self._simulation and (
                problems := settings.out_of_bounds(settings.vector(None, values))
            ):
                raise ModelError(f"An event is impossible: {problems[0]}.")
            for name in values.keys() & self._orders.keys():
                raise ModelError(f"An event changes {name}, which the controller sets.")
        core = self._core
        for ramp in self._parameters.ramps():
            if ramp.is_measured:
                setting_values = core.spec.system.settings.layout.fill(
                    core.estimated_settings(), {ramp.name: ramp.final_value}, "parameters"
                )
                core.estimator.check_within_bounds(
                    setting_values[core.spec.noise_model.estimated.entries]
                )

    def _check_setpoint_events(self) -> None:
        core = self._core
        for values in self._setpoints.final_values():
            if core.state.target is None:
                raise ModelError("An event changes set points, but this controller has none.")
            core.setpoints_with(values)  # raises for an output that is not controlled
        for ramp in self._setpoints.ramps():
            size = len(core.spec.outputs.where(ramp.name))
            if ramp.cycles > 1 and as_range(ramp.name, ramp.final_value, size):
                raise ModelError(
                    f"The set point of {ramp.name} cannot drift to a range. Omit over=."
                )

    def run_cycle(self, cycle: int) -> None:
        """Apply the cycle's events, run the plant, and let the controller decide the next one."""
        if cycle == 0:
            self._prepare_first_cycle()
        if self._next_parameters:
            self._adapter.change(self._next_parameters)
            self._sent_parameters |= self._next_parameters
        if self._simulation:
            self._add_process_noise(self._simulation)
        self._instruments.draw_errors()

        solve_time = 0.0
        for decision_time in self._decision_times():
            outputs = self._as_vector(self._adapter.read(self._orders, decision_time))
            readings = self._instruments.measure(outputs, self.log.outputs)
            solve_time += self._step(readings, at=decision_time)

        outputs = self._as_vector(self._plant.advance(self._orders))
        readings = self._instruments.measure(outputs, self.log.outputs)
        measured = np.full(len(outputs), np.nan)
        measured[self._instruments.entries] = readings
        row = self.log.add(outputs, measured, solve_time)

        # This step decides the inputs of the next cycle, so it must know that cycle's events.
        self._load_events(cycle + 1)
        self._forecast_measured_parameters()
        row.solve_time += self._step(readings)
        row.status = self._driver.owner.status
        row.estimates = self._core.estimator.estimates()
        row.alarms = list(self._driver.owner.alarms)

    def result(self) -> ClosedLoopRun:
        """Return the cycles so far."""
        return self.log.result(self._known_settings)

    def _prepare_first_cycle(self) -> None:
        """Load the events of cycle 0. No step precedes it, so measured values are set directly."""
        self._load_events(0)
        if measured := self._measured_parameters():
            core = self._core
            core.assign(core.spec.system.settings.vector(None, measured, core.estimated_settings()))

    def _load_events(self, cycle: int) -> None:
        """Give the controller the set points of a cycle, and look up the plant's parameters."""
        if setpoints := self._setpoints.advance_to(cycle, self._current_setpoint):
            self._core.change_setpoints(self._core.setpoints_with(setpoints))
        self._next_parameters = self._parameters.advance_to(cycle, self._current_parameter)

    def _current_setpoint(self, name: str) -> np.ndarray:
        lower, upper = self._core.target.setpoints[:, self._core.spec.outputs.where(name)]
        if np.any(lower < upper):
            raise ModelError(f"The set point of {name} is a range, which cannot drift. Omit over=.")
        return lower

    def _current_parameter(self, name: str) -> ArrayLike:
        if self._simulation:
            return self._simulation.settings[self._system.settings.layout.where(name)]
        if name in self._sent_parameters:
            return self._sent_parameters[name]
        raise ModelError(f"To drift {name} in this plant, first set it with a plain Change.")

    def _measured_parameters(self) -> dict[str, ArrayLike]:
        """Return those of the next cycle's new parameters that the controller is told of."""
        names = self._parameters.measured_names
        return {name: value for name, value in self._next_parameters.items() if name in names}

    def _forecast_measured_parameters(self) -> None:
        """Tell the controller the next cycle's measured parameters, as a row of its forecast."""
        if measured := self._measured_parameters():
            core = self._core
            row = core.spec.system.settings.layout.fill(np.nan, measured, "parameters")
            core.state.forecast = core.state.forecast.with_row(core.cycle + 1, row)

    def _add_process_noise(self, simulation: Simulation) -> None:
        """Upset the state by G w and this cycle's settings by s * v, with w and v from N(0, I).

        G is `_state_noise`, of the shape (states, sources). s is `_setting_noise`, (settings,).
        """
        w = self._random.standard_normal(self._state_noise.shape[-1])
        v = self._random.standard_normal(len(self._setting_noise))
        simulation.state = simulation.state + self._state_noise @ w
        simulation.disturbance = self._setting_noise * v

    def _decision_times(self) -> tuple[float, ...]:
        """Return the times inside the cycle for further steps, if the plant can be read then."""
        if not self._adapter.has("read"):
            return ()
        owner = self._driver.owner
        controller = owner.controller if isinstance(owner, OnlineOptimizer) else owner
        return controller.decision_times

    def _step(self, readings: np.ndarray, at: float | None = None) -> float:
        """Take one step of the controller, and return the seconds that it took."""
        start_time = time.perf_counter()
        # `metered` is passed only if there is any, since an overriding `step` may not take it.
        step, metered = self._driver.owner.step, self._adapter.metered
        by_name, applied = self._instruments.by_name(readings), self._adapter.applied
        if metered:
            self._orders = step(by_name, applied=applied, at=at, metered=metered)
        else:
            self._orders = step(by_name, applied=applied, at=at)
        return time.perf_counter() - start_time

    def _as_vector(self, outputs: Values) -> np.ndarray:
        """Pack what the plant returned into the shape (outputs,), with NaN for what it left out.

        Unknown names are ignored, unless the first cycle has no others: that is a misspelling.
        """
        layout = self._system.readout.layout
        packed = np.full(len(layout), np.nan)
        returned = dict(named(outputs, "What the plant returns", DataError))
        known_names = [name for name in returned if name in layout]
        for name in known_names:
            values = numbers(returned[name], f"The plant's {name}", DataError)
            positions = layout.where(name)
            if len(values) not in (1, len(positions)):
                raise DataError(
                    f"The plant gave {len(values)} values of {name}, not {len(positions)}."
                )
            packed[positions] = values
        if returned and not known_names and not self.log.rows:
            layout.where(next(iter(returned)), DataError)  # raises, and suggests a name
        return packed
