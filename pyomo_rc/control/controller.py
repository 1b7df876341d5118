"""The public interface that both controllers share. `pipeline.py` holds the step itself."""

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from pyomo_rc import storage
from pyomo_rc.accuracy.first_grid import with_meshes_of_start
from pyomo_rc.control import checkpoint, pipeline, sensors
from pyomo_rc.control.alarms import in_order
from pyomo_rc.control.assembly import assemble, initial_state
from pyomo_rc.control.core import Core
from pyomo_rc.control.frozen_grid import choose_controller_grid
from pyomo_rc.control.lab_queue import cycle_number, sample_ages
from pyomo_rc.control.limits import Limit
from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.plan import Plan
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import Result, start_state
from pyomo_rc.errors import ModelError, listing, unknown_name
from pyomo_rc.estimation.uncertainty import EstimateOption
from pyomo_rc.modeling.layout import Value, Values, named
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Table, read_schedule

P = ParamSpec("P")


class Controller(abc.ABC):
    """The base of `RepetitiveController` and `EconomicController`, with the options of both.

    Options that are given by name take a dict. `max_move`, `move_weights`, `noise` and `drift` also
    take one number for all. The defaults work in any units, since they follow each output's
    *scale*: how far steps of the inputs' typical sizes take it.

    Args:
        process: The controller's model of the plant.
        manipulate: The inputs that it may move. Default: all.
        measure: The outputs that it gets readings of. Default: those with a set point or a limit.
        estimate: The parameters to track: names, or a dict from names to an `Estimate` or to
            (lower, upper). Default: none, so that only the outputs' biases adapt.
        horizon: The cycles that it predicts. Default: until the slowest mode has fallen to 5 %,
            from 4 to 120.
        moves: The control horizon: the cycles in which a plan may change the inputs.
        move_weights: The cost of each input's squared change from cycle to cycle. Default: see each
            controller.
        bounds: Hard (lower, upper) by input. The model's own bounds and inequalities always hold.
        max_move: The hard limit on each input's change per cycle, in its units. Default: see each
            controller.
        limits: Soft limits by output: a `Limit` or (lower, upper).
        noise: The standard deviation of each measurement's random error, in its units. Default:
            0.001 of the output's scale.
        drift: The standard deviation per cycle of the change in each output's bias. Its ratio to
            `noise` sets how fast an offset is learnt. Default: the noise for a controlled output of
            a stable plant without `estimate`, and else 0.05 of it.
        process_noise: The standard deviation of random upsets per cycle, by state, input or
            parameter. Default: none, or small upsets of the states if the plant is not stable.
        delays: The cycles by which each measurement arrives late. Default: 0.
        gate: A reading this many standard deviations from its prediction is an outlier until others
            confirm it. None accepts every possible reading, and turns off the detection of jumps,
            the search for other fits and the move suppression.
        relinearize: False keeps the model as linearized at the starting steady state.
        in_cycle: True decides again at the start of each input block; see `decision_times`.
        inputs: The inputs' starting values. Default: the nominal ones.
        parameters: The parameters' starting values. Default: the nominal ones.
        start: The plant's state now, as in `simulate`. Default: the model's cyclic steady state.
        solver: The QP solver, by name or as a Pyomo solver. With "highs", pounce takes over any QP
            on which HiGHS fails.
        window: The cycles that the estimator fits. Default: 24, or fewer if each holds much data or
            the plant is unstable.
        check_grid: Whether to check the grid as `solve_css` does, once, at the start. The grid then
            stays as it is.
        intervals: The cycles from one reading to the next, for a sensor that reports rarely.
            Default: learnt from its readings.
        forecast: The coming values of parameters and of inputs that it does not move, by cycle; see
            the property `forecast`. Default: they stay as they are.

    Raises:
        ModelError: If an option is not valid, or names something that the model lacks.
        ConvergenceError: If the model cannot be solved at the start.

    Warns:
        ResultWarning: If `check_grid` finds the grid too coarse.
    """

    _tuning = Tuning()

    @interruptible_single_threaded
    def __init__(
        self,
        process: Process,
        *,
        manipulate: Sequence[str] | None = None,
        measure: Sequence[str] | None = None,
        estimate: EstimateOption = (),
        horizon: int | None = None,
        moves: int = 4,
        move_weights: Values = None,
        bounds: Values = None,
        max_move: Values = None,
        limits: Values = None,
        noise: Values = None,
        drift: Values = None,
        process_noise: Values = None,
        delays: Values = None,
        gate: float | None = 5.0,
        relinearize: bool = True,
        in_cycle: bool = False,
        inputs: Values = None,
        parameters: Values = None,
        start: Result | Values = None,
        solver: Any = "highs",
        window: int | None = None,
        check_grid: bool = True,
        intervals: Values = None,
        forecast: Table = None,
    ) -> None:
        options = Options(
            goal=self._goal(),
            tuning=self._tuning,
            manipulate=manipulate,
            measure=measure,
            estimate=estimate,
            horizon=horizon,
            moves=moves,
            move_weights=move_weights,
            bounds=bounds,
            max_move=max_move,
            limits=limits,
            noise=noise,
            drift=drift,
            process_noise=process_noise,
            delays=delays,
            gate=gate,
            relinearize=relinearize,
            in_cycle=in_cycle,
            solver=solver,
            window=window,
            intervals=intervals,
        )
        model = cycle_map(process)
        settings = model.system.vector(inputs, parameters)
        schedule = read_schedule(model.system, forecast, settings, "forecast")
        (settings,) = schedule.vectors(settings, np.zeros(1))
        state = start_state(model, start, settings, guess=start is None)
        origin = Origin(settings, state, start is not None)

        # Fit the grid to the controlled outputs at the start, and build the controller on it.
        limited = model.system.readout.layout.select(name for name, _ in named(limits, "limits"))
        controlled = np.union1d(options.goal.outputs, limited)
        grid_report = choose_controller_grid(
            with_meshes_of_start(process, start), origin, controlled, check_grid
        )
        if not origin.known:
            origin = Origin(settings, grid_report.solution.cycle.state, False)
        spec = assemble(cycle_map(grid_report.solution.process), options, origin)
        self._core = Core(process, spec, initial_state(spec))
        self._core.set_forecast(schedule)
        if check_grid:
            grid_report.conclude(
                "controller's model", None, "Use Phase(adapt=True) for time", grid_only=True
            )

    @abc.abstractmethod
    def _goal(self) -> TrackingGoal | EconomicGoal:
        """Return the options that this kind of controller adds."""

    @property
    def status(self) -> str:
        """How the last step went: "ok", "unreachable" (the set points are) or "failed"."""
        return self._core.state.loop.status

    @property
    def alarms(self) -> tuple[str, ...]:
        """The names of whatever is wrong now, such as "frozen_sensor"; empty when all is well."""
        return in_order(self._core.state.alarms)

    @property
    def horizon(self) -> int:
        """The number of cycles predicted."""
        return self._core.spec.predictor.horizon

    @property
    def decision_times(self) -> tuple[float, ...]:
        """With `in_cycle`, the times inside a cycle at which to call `step(..., at=time)`."""
        spec = self._core.spec
        starts = np.unique(spec.block_starts[(spec.block_starts > 0) & bool(spec.options.in_cycle)])
        return tuple(spec.system.time_of(starts, self._core.state.loop.settings).tolist())

    @property
    def inputs(self) -> pd.Series:
        """A copy of all inputs, as last decided. Assign a dict to announce a planned change."""
        layout = self._core.spec.system.settings.inputs
        return series(layout.unpack(self._core.state.loop.settings), "inputs")

    @inputs.setter
    def inputs(self, values: Values) -> None:
        self._assign(values, None)

    @property
    def parameters(self) -> pd.Series:
        """The model's parameters, with the current estimates. Assign a dict to change some."""
        settings = self._core.spec.system.settings
        values = self._core.estimated_settings()[len(settings.inputs) :]
        return series(settings.parameters.unpack(values), "parameters")

    @parameters.setter
    def parameters(self, values: Values) -> None:
        self._assign(None, values)

    @interruptible_single_threaded
    def _assign(self, inputs: Values, parameters: Values) -> None:
        core = self._core
        core.assign(core.spec.system.vector(inputs, parameters, core.estimated_settings()))

    @property
    def forecast(self) -> pd.DataFrame:
        """The settings that are expected in the coming cycles. Assign a table to replace them all.

        It is a table like `simulate`'s `schedule`, by the cycle numbers that `step` uses. Each row
        becomes the model's `parameters` or `inputs` when its cycle begins. A plan looks as many
        cycles ahead in it as it has `moves`.
        """
        forecast, labels = self._core.state.forecast, self._core.spec.system.settings.layout.labels
        index = pd.Index(forecast.cycles.astype(int), name="cycle")
        columns = [labels[k] for k in forecast.entries]
        rows = pd.DataFrame(forecast.values[:, forecast.entries], index, columns)
        return rows.groupby("cycle").last()

    @forecast.setter
    def forecast(self, table: Table) -> None:
        core = self._core
        with core.lock:
            core.set_forecast(
                read_schedule(core.spec.system, table, core.estimated_settings(), "forecast")
            )

    @property
    def limits(self) -> dict[str, Limit]:
        """The soft limits, by output entry. Assign a dict to move some, from any thread."""
        return self._core.spec.limits.by_label()

    @limits.setter
    def limits(self, values: Values) -> None:
        with self._core.lock:
            self._core.spec.limits.change(values)

    @property
    def state(self) -> pd.Series:
        """The estimated state at the start of the current cycle; it can serve as a `start=`."""
        names = self._core.spec.system.state_names
        return pd.Series(self._core.estimator.plant_state.copy(), names, name="state")

    @property
    @interruptible_single_threaded
    def plan(self) -> Plan | None:
        """What the last step intends and expects.

        It is None before the first step, after a failed one, and once `inputs` or `parameters`
        have been assigned.
        """
        state = self._core.state
        return Plan(self._core) if state.plan.outputs.size and self.status != "failed" else None

    @interruptible_single_threaded
    def step(
        self,
        measurements: Values,
        *,
        applied: Values = None,
        at: float | None = None,
        cycle: int | None = None,
        sampled: Values | int = None,
        metered: Values = None,
    ) -> dict[str, Value]:
        """Take the measurements of the cycle that just ended, and give the next cycle's inputs.

        If a solve fails, nothing is raised: the last inputs are returned, and `status` is "failed".

        Args:
            measurements: Outputs by name. Missing, None and NaN ones are skipped, and so are
                outputs that are not in `measure`.
            applied: The set points that the plant really had, if not the ones last returned. The
                next move starts from them.
            at: Call inside a cycle instead, at this time since its start. Blocks that have begun
                keep their values; the rest of this cycle is decided again.
            cycle: The plant's number for that cycle. Skipped cycles are then bridged, with the
                same inputs, and a cycle that was already taken changes nothing.
            sampled: The cycle in which the measurements were sampled: one number, or a dict by
                output. Without `cycle`, cycles count from 0. Default: `delays` cycles ago.
            metered: What the inputs' meters read. Only the estimator uses that.

        Returns:
            The manipulated inputs by name: a number each, or an array with a value for each block.

        Raises:
            DataError: If a measurement has an unknown name, the wrong length or a future date.
            ModelError: If `applied`, `at` or `cycle` is not valid.
        """
        core = self._core
        report = read_step_arguments(core, measurements, applied, at, cycle, sampled, metered)
        with core.lock:
            pipeline.step(core.spec, core.state, report)
        return core.orders(core.spec.manipulated)

    def save(self, path: storage.FilePath) -> None:
        """Write all that the controller has learnt and decided to a file.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            DataError: If the file cannot be written.
        """
        checkpoint.save(path, self._core, {"type": type(self).__name__})

    @interruptible_single_threaded
    def restore(self, path: storage.FilePath) -> None:
        """Carry on from a saved state. Build this controller with the same options as that one.

        Its starting inputs and estimates may differ, and its limits hold from now on.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.

        Raises:
            DataError: If the file cannot be read, or is of another model or controller. Nothing is
                changed then.
        """
        checkpoint.restore(path, self._core, {"type": type(self).__name__})

    def __repr__(self) -> str:
        manipulated = listing(self._core.orders(self._core.spec.manipulated))
        summary = f"moves {manipulated}; horizon {self.horizon}; {self.status}"
        alarms = f"; alarms: {listing(self.alarms)}" if self.alarms else ""
        return f"<{type(self).__name__}: {summary}{alarms}>"


def rejects_unknown_options(constructor: Callable[P, None]) -> Callable[P, None]:
    """Make a misspelt keyword raise a ModelError that suggests the right one, not a TypeError."""
    known = inspect.signature(constructor).parameters.keys()

    @functools.wraps(constructor)
    def checked(*args: P.args, **kwargs: P.kwargs) -> None:
        for name in kwargs:
            if name not in known:
                raise unknown_name(name, "option", sorted(known - {"self", "process"}))
        constructor(*args, **kwargs)

    return checked


def core_of(controller: Controller) -> Core:
    """Return a controller's internal interface, for the rest of the library."""
    if not isinstance(controller, Controller):
        raise ModelError(f"Expected a controller, but got {type(controller).__name__}.")
    return controller._core  # noqa: SLF001


def read_step_arguments(
    core: Core,
    measurements: Values,
    applied: Values,
    at: float | None,
    cycle: int | None,
    sampled: Values | int,
    metered: Values,
) -> pipeline.Report:
    """Check the arguments of `Controller.step` and convert them, without changing anything."""
    outputs, settings = core.spec.outputs, core.spec.system.settings
    readings = sensors.parse(outputs, measurements)
    applied_settings = settings.vector(applied, None, core.state.loop.settings)
    number = None if cycle is None else cycle_number(cycle, "cycle")
    ages = sample_ages(outputs, sampled, core.cycle if number is None else number)
    metered_settings = None
    if named(metered, "metered"):
        metered_settings = np.full(len(applied_settings), np.nan)
        metered_settings[: len(settings.inputs)] = sensors.parse(settings.inputs, metered)
    return pipeline.Report(readings, ages, applied_settings, at, number, metered_settings)
