"""What users see of every controller. `pipeline.py` holds the step itself."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import storage
from pyomo_rc.accuracy.first_grid import on_meshes_of
from pyomo_rc.control import checkpoint, pipeline, sensors
from pyomo_rc.control.alarms import in_order
from pyomo_rc.control.assembly import assemble, first_state
from pyomo_rc.control.core import Core
from pyomo_rc.control.frozen_grid import checked_model
from pyomo_rc.control.lab_queue import cycle_number, sample_ages
from pyomo_rc.control.limits import Limit
from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.plan import Plan
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import ModelError, listing, unknown_name
from pyomo_rc.modeling.layout import Value, Values, named
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Table, read_schedule


class Controller(abc.ABC):
    """Base of `RepetitiveController` and `EconomicController`, with the options of both.

    Options by name take a dict; `max_move`, `move_weights`, `noise` and `drift` also take one
    number for all. Defaults are scaled by the model's own gains, so they work in any units.

    Args:
        process: The controller's model of the plant.
        manipulate: The inputs it may move. Default: all.
        measure: The outputs it is told. Default: those with a set point or a limit.
        estimate: Parameters to track: names, or a dict to an `Estimate` or to (lower, upper).
        horizon: Cycles predicted. Default: until the slowest mode has fallen to 5 %, at most 120.
        moves: Cycles in which the plan may change the inputs.
        move_weights: The cost of a squared change of each input from cycle to cycle.
        bounds: Hard (lower, upper) by input, within the model's own bounds and inequalities.
        max_move: The hard limit on each input's change per cycle.
        limits: Soft limits by output: a `Limit` or (lower, upper).
        noise: Standard deviation of each measurement's random error.
        drift: Standard deviation per cycle of each output's repeating error. Against `noise` it
            sets how fast an offset is learnt.
        process_noise: Standard deviation of random upsets per cycle, by state, input or parameter.
        delays: Cycles by which each measurement arrives late.
        intervals: Cycles from one reading to the next, for a sensor that reports rarely. Default:
            learnt from its readings.
        gate: A measurement this many standard deviations off is an outlier until others confirm
            it. None takes every possible one, and turns off the adaptation to surprises.
        window: Cycles that the estimator fits. Default: 24, or fewer if each holds much data.
        relinearize: False keeps the model as linearized at the starting steady state.
        in_cycle: Decide again at each block start; see `decision_times`.
        inputs, parameters: Starting values, if not the nominal ones.
        start: The plant's state now, as in `simulate`. Default: the model's steady state.
        solver: The QP solver, by name or as an instance.
        check_grid: As in `solve_css`, once, at the start. The grid then stays as it is.
        forecast: Parameters, and inputs that it does not move, by cycle; see `forecast`.
    """

    _tuning = Tuning()

    @interruptible_single_threaded
    def __init__(
        self,
        process: Process,
        *,
        manipulate: Sequence[str] | None = None,
        measure: Sequence[str] | None = None,
        estimate: Sequence[str] | Mapping[str, Any] = (),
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
        start: Any = None,
        solver: Any = "highs",
        window: int | None = None,
        check_grid: bool = True,
        intervals: Values = None,
        forecast: Table = None,
    ) -> None:
        given: dict[str, Any] = locals() | {"goal": self._goal(), "tuning": self._tuning}
        options = Options(**{f.name: given[f.name] for f in dataclasses.fields(Options)})
        model = cycle_map(process)
        vector = model.system.vector(inputs, parameters)
        expected = read_schedule(model.system, forecast, vector, "forecast")
        (vector,) = expected.vectors(vector, np.zeros(1))
        state = start_state(model, start, vector, guess=start is None)
        origin = Origin(vector, state, start is not None)
        limited = model.system.readout.layout.select(name for name, _ in named(limits, "limits"))
        used = np.union1d(options.goal.outputs, limited)
        verdict = checked_model(on_meshes_of(process, start), origin, used, check_grid)
        if not origin.known:
            origin = Origin(vector, verdict.solution.cycle.state, False)
        spec = assemble(cycle_map(verdict.solution.process), options, origin)
        self._core = Core(process, spec, first_state(spec))
        self._core.expect(expected)
        if check_grid:
            verdict.conclude(
                "controller's model", None, "Use Phase(adapt=True) for time", alone=True
            )

    @classmethod
    def _check_options(cls, options: Mapping[str, Any]) -> None:
        known = [*inspect.signature(cls).parameters, *inspect.signature(Controller).parameters]
        for name in options.keys() - set(known):
            raise unknown_name(name, "option", sorted(set(known) - {"options", "process"}))

    @abc.abstractmethod
    def _goal(self) -> TrackingGoal | EconomicGoal:
        """What this kind of controller is after."""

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
        """All inputs, as last decided. Assign a dict to tell the controller of a planned change."""
        layout = self._core.spec.system.settings.inputs
        return series(layout.unpack(self._core.state.loop.settings), "inputs")

    @inputs.setter
    def inputs(self, values: Values) -> None:
        self._assign(values, None)

    @property
    def parameters(self) -> pd.Series:
        """The model's parameters, with the current estimates. Assign a dict to change some."""
        settings = self._core.spec.system.settings
        values = self._core.believed()[len(settings.inputs) :]
        return series(settings.parameters.unpack(values), "parameters")

    @parameters.setter
    def parameters(self, values: Values) -> None:
        self._assign(None, values)

    @interruptible_single_threaded
    def _assign(self, inputs: Values, parameters: Values) -> None:
        self._core.assign(self._core.spec.system.vector(inputs, parameters, self._core.believed()))

    @property
    def forecast(self) -> pd.DataFrame:
        """The settings that are expected in the coming cycles. Assign a table to replace them all.

        It is a table as `simulate`'s `schedule`, by the cycle numbers that `step` uses. Each row
        becomes the model's `parameters` or `inputs` when its cycle begins. A plan looks as many
        cycles ahead in it as it has `moves`.
        """
        forecast, labels = self._core.state.forecast, self._core.spec.system.settings.layout.labels
        index = pd.Index(forecast.cycles.astype(int), name="cycle")
        columns = [labels[k] for k in forecast.entries]
        return (
            pd.DataFrame(forecast.values[:, forecast.entries], index, columns)
            .groupby("cycle")
            .last()
        )

    @forecast.setter
    def forecast(self, table: Table) -> None:
        core = self._core
        with core.lock:
            core.expect(read_schedule(core.spec.system, table, core.believed(), "forecast"))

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

        If a solve fails, the last inputs are returned and `status` is "failed".
        """
        core = self._core
        report = read_report(core, measurements, applied, at, cycle, sampled, metered)
        with core.lock:
            pipeline.step(core.spec, core.state, report)
        return core.orders(core.spec.moved)

    def save(self, path: storage.FilePath) -> None:
        """Write all that the controller has learnt and decided to a file."""
        checkpoint.save(path, self._core, {"type": type(self).__name__})

    @interruptible_single_threaded
    def restore(self, path: storage.FilePath) -> None:
        """Carry on from a saved state. Build this controller with the same options as that one.

        Its starting inputs and estimates may differ, and its limits hold from now on.
        """
        checkpoint.restore(path, self._core, {"type": type(self).__name__})

    def __repr__(self) -> str:
        moved = listing(self._core.orders(self._core.spec.moved))
        doing = f"moves {moved}; horizon {self.horizon}; {self.status}"
        alarms = f"; alarms: {listing(self.alarms)}" if self.alarms else ""
        return f"<{type(self).__name__}: {doing}{alarms}>"


def core_of(controller: Controller) -> Core:
    """For the rest of the library, which needs more of a controller than its users do."""
    if not isinstance(controller, Controller):
        raise ModelError(f"Expected a controller, but got {type(controller).__name__}.")
    return controller._core


def read_report(
    core: Core,
    measurements: Values,
    applied: Values,
    at: float | None,
    cycle: int | None,
    sampled: Values | int,
    metered: Values,
) -> pipeline.Report:
    """Check the arguments of a step, before anything is changed."""
    measured = sensors.parse(core.spec.outputs, measurements)
    vector = core.spec.system.settings.vector(applied, None, core.state.loop.settings)
    number = None if cycle is None else cycle_number(cycle, "cycle")
    ages = sample_ages(core.spec.outputs, sampled, core.cycle if number is None else number)
    meters = None
    if named(metered, "metered"):
        meters = np.full(len(vector), np.nan)
        inputs = core.spec.system.settings.inputs
        meters[: len(inputs)] = sensors.parse(inputs, metered)
    return pipeline.Report(measured, ages, vector, at, number, meters)
