"""Run a controller against a plant."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_rc.accuracy.refinement import warn_of_doubts
from pyomo_rc.control.controller import Controller
from pyomo_rc.control.online_optimizer import Driver, OnlineOptimizer, driver_of
from pyomo_rc.control.tracking import as_range
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import describe, durations_of
from pyomo_rc.errors import DataError, ModelError, keep_partial, whole_number
from pyomo_rc.estimation.uncertainty import random_upsets
from pyomo_rc.interrupts import raise_if_pressed
from pyomo_rc.loops.events import Change, Timeline
from pyomo_rc.loops.plants import Plant, SimulatedPlant, simulation_of
from pyomo_rc.loops.record import ClosedLoopRun
from pyomo_rc.modeling.layout import Layout, Values, named, numbers
from pyomo_rc.modeling.process import Process
from pyomo_rc.modeling.schedules import Table, read_schedule
from pyomo_rc.progress import with_progress
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.simulation import MOST_CYCLES


@interruptible_single_threaded
@recorded_in("_data")
def run_closed_loop(
    plant: Process | Plant,
    controller: Controller | OnlineOptimizer,
    *,
    cycles: int,
    start: Any = None,
    events: Mapping[int, Change | Sequence[Change]] | None = None,
    noise: Values = None,
    process_noise: Values = None,
    missing: Values = None,
    seed: int | None = 0,
    progress: bool | None = None,
    schedule: Table = None,
) -> ClosedLoopRun:
    """Close the loop for `cycles` cycles. Cycle 0 runs with the controller's current inputs.

    The controller sees only its measurements, as rarely as its `intervals` and as late as its
    `delays` say. It keeps what it learns.

    Args:
        plant: A `Process` to simulate, a `SimulatedPlant`, or any other `Plant`.
        controller: A controller or an `OnlineOptimizer`.
        cycles: How many.
        start: The first state of a `Process`, as in `simulate`.
        events: Changes by cycle.
        noise: Standard deviation of measurement noise, for all outputs or by name.
        process_noise: Standard deviation of a simulated plant's random upsets in each cycle, by
            state, input or parameter.
        missing: The chance that a measurement is lost, for all outputs or by name.
        seed: Of the random numbers.
        progress: Force the progress bar on or off.
        schedule: The plant's parameters by cycle, as in `simulate`. The controller is not told;
            give it the same table as its `forecast` for that.

    If the run fails or is interrupted, the exception's `partial` holds the completed cycles.
    """
    cycles = whole_number(cycles, "cycles", most=MOST_CYCLES)
    if isinstance(plant, Process):
        plant = SimulatedPlant(plant, start=start)
    elif not isinstance(plant, Plant) or start is not None:
        raise ModelError("The plant must be a Process, or an object with advance() and no start=.")
    random = np.random.default_rng(seed)
    loop = _Loop(plant, driver_of(controller), events, schedule, process_noise, random)
    loop.sensors = _Sensors(loop, noise, missing)
    try:
        for cycle in with_progress(range(cycles), cycles, "Closed loop", progress):
            loop.run_cycle(cycle)
            raise_if_pressed()
    except (Exception, KeyboardInterrupt) as error:
        keep_partial(error, loop.result(), f"{len(loop.rows)} completed cycles")
        raise
    if loop.simulated and loop.simulated.cycle:
        warn_of_doubts(loop.simulated.model, loop.simulated.cycle)
    return loop.result()


class _Sensors:
    """Turns true outputs into what the controller is told."""

    def __init__(self, loop: "_Loop", noise: Values, missing: Values) -> None:
        self._loop = loop
        self._noise = loop.outputs.sizes_from(noise, 0.0, "noise")
        self._missing = loop.outputs.sizes_from(missing, 0.0, "missing")
        if self._missing.max(initial=0.0) > 1:
            raise ModelError("missing is a chance, from 0 to 1.")
        own = loop.core.spec.outputs.labels
        labels = [own[k] for k in loop.driver.measured]
        for label in labels:
            if label not in loop.outputs:
                raise ModelError(f"The controller measures {label}, which the plant does not have.")
        self.entries = loop.outputs.select(labels)
        self._delays = loop.core.spec.assumed.delays[loop.driver.measured]
        self._intervals = np.nan_to_num(loop.core.spec.intervals[loop.driver.measured], nan=1)
        self._error = np.zeros(len(self.entries))

    def begin_cycle(self) -> None:
        random, count = self._loop.random, len(self.entries)
        self._error = self._noise[self.entries] * random.standard_normal(count)
        self._error[random.random(count) < self._missing[self.entries]] = np.nan
        self._error[(self._loop.core.cycle - self._delays) % self._intervals > 0] = np.nan

    def report(self, outputs: np.ndarray) -> np.ndarray:
        values, rows = outputs[self.entries], self._loop.rows
        for k in np.flatnonzero(self._delays):
            late = self._delays[k]
            values[k] = rows[-late]["outputs"][self.entries[k]] if late <= len(rows) else np.nan
        return values + self._error

    def message(self, values: np.ndarray) -> dict[str, Any]:
        layout, everything = (
            self._loop.core.spec.outputs,
            np.full(len(self._loop.core.spec.outputs), np.nan),
        )
        everything[self._loop.driver.measured] = values
        return {k: v for k, v in layout.unpack(everything).items() if not np.isnan(v).all()}


class _Loop:
    sensors: _Sensors

    def __init__(
        self,
        plant: Any,
        driver: Driver,
        events: Mapping[int, Change | Sequence[Change]] | None,
        schedule: Table,
        process_noise: Values,
        random: np.random.Generator,
    ) -> None:
        self.plant, self.driver, self.core, self.random = plant, driver, driver.core, random
        self.simulated = simulation_of(plant)
        self.model = self.simulated.model if self.simulated else self.core.spec.model
        self.outputs: Layout = self.model.system.readout.layout
        events = self._with_schedule(events, schedule)
        self.parameters, self.setpoints = (
            Timeline(events, "parameters"),
            Timeline(events, "setpoints"),
        )
        self.upsets = random_upsets(self.model.system, process_noise)
        self.orders = driver.orders()
        self.rows: list[dict[str, Any]] = []
        self._changed: dict[str, Any] = {}
        self._coming: dict[str, Any] = {}
        """The parameters that change as the next cycle begins."""
        self._check(process_noise)

    def _with_schedule(self, events: Any, table: Table) -> dict[int, list[Any]]:
        """Each row is a `Change`. An event of the same cycle overrules it."""
        system, merged = self.model.system, dict[Any, list[Any]]()
        base = self.simulated.vector if self.simulated else self.core.state.loop.settings
        schedule, layout = read_schedule(system, table, base, "schedule"), system.settings.layout
        vectors = schedule.vectors(base, schedule.cycles)
        self._known = {layout.labels[k].split("[")[0] for k in schedule.entries}
        """The names of the settings that are scheduled or measured, and so are part of the data."""
        for cycle, row, vector in zip(schedule.cycles, schedule.values, vectors, strict=True):
            values = layout.unpack(vector).items()
            if given := {k: v for k, v in values if not np.isnan(row[layout.where(k)]).all()}:
                merged[int(cycle)] = [Change(parameters=given)]
        for cycle, own in named(events, "events"):
            merged.setdefault(cycle, []).extend(own if isinstance(own, list | tuple) else [own])
        return merged

    def _check(self, process_noise: Values) -> None:
        """Find a bad event now, not hours into the run."""
        if named(process_noise, "process_noise") and not self.simulated:
            raise ModelError("process_noise needs a simulated plant.")
        for values in self.parameters.targets():
            if not hasattr(self.plant, "change"):
                raise ModelError("This plant has no change() method, so its parameters are fixed.")
            if self.simulated:
                settings = self.model.system.settings
                if problems := settings.out_of_bounds(settings.vector(None, values)):
                    raise ModelError(f"An event is impossible: {problems[0]}.")
            for name in values.keys() & self.orders.keys():
                raise ModelError(f"An event changes {name}, which the controller sets.")
        for step in (step for own in self.parameters.changes.values() for step in own):
            if step.measured:
                self._known.add(step.name.split("[")[0])
                told = self.core.spec.system.settings.layout.fill(
                    self.core.believed(), {step.name: step.value}, "parameters"
                )
                self.core.estimator.check_within_bounds(
                    told[self.core.spec.assumed.estimated.entries]
                )
        for values in self.setpoints.targets():
            if self.core.state.target is None:
                raise ModelError("An event changes set points, but this controller has none.")
            self.core.setpoints_with(values)
        for changes in self.setpoints.changes.values():
            for name, value, over, _ in changes:
                if over > 1 and as_range(name, value, len(self.core.spec.outputs.where(name))):
                    raise ModelError(
                        f"The set point of {name} cannot drift to a range. Omit over=."
                    )

    def _plant_value(self, name: str) -> Any:
        if self.simulated:
            return self.simulated.vector[self.model.system.settings.layout.where(name)]
        if name in self._changed:
            return self._changed[name]
        raise ModelError(f"To drift {name} in this plant, first set it with a plain Change.")

    def _change_setpoints(self, cycle: int) -> None:
        core = self.core
        if values := self.setpoints.at(cycle, self._setpoint):
            core.retarget(core.setpoints_with(values))

    def _setpoint(self, name: str) -> np.ndarray:
        lower, upper = self.core.target.setpoints[:, self.core.spec.outputs.where(name)]
        if np.any(lower < upper):
            raise ModelError(f"The set point of {name} is a range, which cannot drift. Omit over=.")
        return lower

    def _pack(self, outputs: Values) -> np.ndarray:
        vector = np.full(len(self.outputs), np.nan)
        returned = dict(named(outputs, "What the plant returns", DataError))
        for name, value in returned.items():
            if name in self.outputs:
                given, places = (
                    numbers(value, f"The plant's {name}", DataError),
                    self.outputs.where(name),
                )
                if len(given) not in (1, len(places)):
                    raise DataError(
                        f"The plant gave {len(given)} values of {name}, not {len(places)}."
                    )
                vector[places] = given
        if not self.rows and returned and not any(name in self.outputs for name in returned):
            self.outputs.where(next(iter(returned)), DataError)
        return vector

    def _step(self, told: np.ndarray, at: float | None = None) -> float:
        began = time.perf_counter()
        self.orders = self.driver.owner.step(
            self.sensors.message(told),
            applied=getattr(self.plant, "applied", None),
            at=at,
            **({"metered": self.plant.metered} if getattr(self.plant, "metered", None) else {}),
        )
        return time.perf_counter() - began

    def run_cycle(self, cycle: int) -> None:
        if not cycle:
            self._change_setpoints(0)
            self._coming = self.parameters.at(0, self._plant_value)
            if told := self._measured():
                settings = self.core.spec.system.settings
                self.core.assign(settings.vector(None, told, self.core.believed()))
        if self._coming:
            self.plant.change(self._coming)
            self._changed |= self._coming
        if self.simulated:
            draws = [self.random.standard_normal(sizes.shape[-1]) for sizes in self.upsets]
            self.simulated.state = self.simulated.state + self.upsets[0] @ draws[0]
            self.simulated.upset = self.upsets[1] * draws[1]
        self.sensors.begin_cycle()
        spent = 0.0
        owner = self.driver.owner
        controller = owner.controller if isinstance(owner, OnlineOptimizer) else owner
        for at in controller.decision_times if hasattr(self.plant, "read") else ():
            spent += self._step(
                self.sensors.report(self._pack(self.plant.read(self.orders, at))), at
            )
        outputs = self._pack(self.plant.advance(self.orders))
        readings = self.sensors.report(outputs)
        row = self._row(outputs, readings) | {"status": "failed", "alarms": [], "solve_time": spent}
        self.rows.append(row)
        self._change_setpoints(cycle + 1)  # in time for the move that this step makes
        self._coming = self.parameters.at(cycle + 1, self._plant_value)
        self._announce()
        row["solve_time"] = spent + self._step(readings)
        row["status"], row["estimates"] = owner.status, self._estimates()
        row["alarms"] = list(owner.alarms)

    def _measured(self) -> dict[str, Any]:
        return {k: v for k, v in self._coming.items() if k in self.parameters.measured}

    def _announce(self) -> None:
        """Tell the controller what is measured of the next cycle, as a forecast of one cycle."""
        core = self.core
        if told := self._measured():
            values = core.spec.system.settings.layout.fill(np.nan, told, "parameters")
            core.state.forecast = core.state.forecast.with_row(core.cycle + 1, values)

    def _estimates(self) -> np.ndarray:
        return self.core.estimator.estimates()

    def _row(self, outputs: np.ndarray, told: np.ndarray) -> dict[str, Any]:
        measured, setpoints = np.full((2, len(outputs)), np.nan)
        measured[self.sensors.entries] = told
        if (target := self.core.state.target) is not None:
            for k in self.core.spec.options.goal.outputs:
                if (label := self.core.spec.outputs.labels[k]) in self.outputs:
                    place, (lower, upper) = self.outputs.where(label), target.setpoints[:, k]
                    nearest = np.clip(outputs[place], lower, upper)
                    setpoints[place] = lower if lower == upper else nearest
        split = len(self.model.system.settings.inputs)
        vector = (
            self.simulated.cycle.vector
            if self.simulated and self.simulated.cycle
            else self.core.state.loop.settings[:split]
        )
        return {
            "outputs": outputs,
            "measured": measured,
            "setpoints": setpoints,
            "inputs": vector[:split],
            "parameters": vector[split:],
            "estimates": self._estimates(),
        }

    def result(self) -> ClosedLoopRun:
        core, simulated = self.core, self.simulated
        if simulated:
            data = describe(simulated.model, simulated.cycle, simulated.state)
        else:
            data = describe(self.model, None, np.empty(0)) | {
                "state_names": [],
                "parameter_sizes": {},
            }
        labels = core.spec.system.settings.layout.labels
        data["estimated"] = [labels[k] for k in core.spec.assumed.estimated.entries]
        widths = dict.fromkeys(("outputs", "measured", "setpoints"), len(self.outputs))
        widths |= {
            f"{kind}s": len(Layout(kind, data[f"{kind}_sizes"])) for kind in ("input", "parameter")
        }
        for key, width in (widths | {"estimates": len(data["estimated"])}).items():
            data[key] = np.array([row[key] for row in self.rows], float).reshape(
                len(self.rows), width
            )
        data |= {key: [row[key] for row in self.rows] for key in ("status", "alarms")}
        vectors = np.tile(core.believed(), (len(self.rows), 1))
        if simulated:
            vectors = np.hstack([data["inputs"], data["parameters"]])
        vectors[:, : widths["inputs"]] = data["inputs"]
        data |= durations_of(self.model.system, vectors, data["outputs"])
        data["known"] = sorted(self._known)
        data["solve_time"] = np.array([row["solve_time"] for row in self.rows], float)
        limits: dict[str, list[float]] = {}
        spec, names = core.spec, [label.split("[")[0] for label in core.spec.outputs.labels]
        for side in spec.limits.sides:
            limits.setdefault(names[side.entry], []).append(float(side.value))
        shown = [names[k] for k in spec.options.goal.outputs] + list(limits)
        for entry, *sides in zip(spec.moved, spec.planner.lower, spec.planner.upper, strict=True):
            limits[labels[entry].split("[")[0]] = [
                float(side) for side in sides if np.isfinite(side)
            ]
        shown = [name for name in dict.fromkeys(shown) if name in self.outputs]
        return ClosedLoopRun(data | {"limits": limits, "shown": shown + list(self.orders)})
