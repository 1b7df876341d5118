"""`run_live`: a control loop that keeps its state and record on disk, and resumes after a crash.

Each cycle goes to disk in this order:

1. `loop.json`, if the step has arguments that the record cannot hold;
2. the row of `record.csv`;
3. `controller.json`, after the step;
4. the row of `advice.csv`.

So the record is a write-ahead log. After a crash, whatever is missing of 3 and 4 is made again
from its last row.
"""

import contextlib
import dataclasses
import itertools
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pyomo_rc.control import sensors
from pyomo_rc.control.alarms import ALARM_MEANINGS, Alarm
from pyomo_rc.control.controller import Controller, read_step_arguments
from pyomo_rc.control.online_optimizer import Driver, OnlineOptimizer, driver_of
from pyomo_rc.errors import DataError, ModelError, whole_number
from pyomo_rc.live.alarm_log import Event, LoopAlarm, timestamp
from pyomo_rc.live.folder import Folder, SavedLoop, StepArguments, locked_folder
from pyomo_rc.live.journal import column_for
from pyomo_rc.live.opcua import OpcUaPlant, share_state
from pyomo_rc.live.operating_state import SETPOINT_RTOL, Mode
from pyomo_rc.live.status_page import SHOWN_CYCLES, StatusPage
from pyomo_rc.live.targets import TargetManager
from pyomo_rc.loops.plants import Plant, PlantAdapter
from pyomo_rc.modeling.layout import Value
from pyomo_rc.storage import FilePath, dumps


def run_live(
    plant: Plant,
    controller: Controller | OnlineOptimizer,
    folder: FilePath,
    *,
    cycles: int | None = None,
) -> None:
    """Control a plant until Ctrl-C, or for `cycles`. Call it again to carry on after any stop.

    Each cycle is on disk before the next step begins. Another thread may assign the controller's
    `setpoints` and `limits` meanwhile. The folder gets these files:

    - `record.csv` has what the plant did. `read_data` reads it.
    - `advice.csv` has the controller's orders, status and alarms.
    - `status.html` is a page for the operator.
    - `controller.json` and `loop.json` hold what a restart needs.

    Args:
        plant: An `OpcUaPlant`, or any other `Plant`.
        controller: A controller or an `OnlineOptimizer`, built with the same options each time.
        folder: The loop's folder. It is created if need be, and locked while the loop runs.
        cycles: The number of cycles to wait for before returning. The default is no end.

    Raises:
        ModelError: If an argument is invalid, or the plant has a node for a set point or a limit
            that the controller lacks.
        DataError: If another loop has the folder, its files are of another model or cannot be
            written, the plant's outputs do not fit the model, or an `OpcUaPlant` times out.

    Examples:
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> model = smb.build()
        >>> controller = smb.controller(model, check_grid=False)
        >>> rc.run_live(rc.SimulatedPlant(model), controller, "smb_live", cycles=2)
        >>> rc.read_data("smb_live/record.csv", model).index.tolist()
        [0, 1]
    """
    if not (isinstance(controller, Controller | OnlineOptimizer) and isinstance(plant, Plant)):
        raise ModelError("run_live takes a plant with advance(), and then a controller.")
    turns = itertools.count() if cycles is None else range(whole_number(cycles, "cycles"))
    with locked_folder(Path(folder)):
        loop = _LiveLoop(plant, driver_of(controller), Path(folder))
        try:
            loop.resume()
            for _ in turns:
                loop.run_cycle()
        finally:
            loop.stop(sys.exception())


class _LiveLoop:
    """One call of `run_live`, in a folder that is already locked."""

    def __init__(self, plant: Plant, driver: Driver, folder: Path) -> None:
        self._plant = plant
        self._adapter = PlantAdapter(plant)
        self._driver = driver
        self._controller = driver.owner
        self._core = core = driver.core
        self._inputs = core.spec.system.settings.inputs
        self._outputs = core.spec.outputs

        self._folder = Folder(folder, self._inputs.labels, self._outputs.labels)
        saved = self._folder.read_loop()
        self._state = saved.state
        self._step_arguments = saved.step_arguments
        self._saved_targets = saved.targets
        self._targets = TargetManager(
            core, self._state, manages_setpoints=isinstance(driver.owner, Controller)
        )
        self._page = StatusPage(self._folder.page_path, driver, self._state)

        self._last_cycle = -1
        """The number of the last recorded cycle, or -1 if there is none."""
        self._has_started = False
        self._has_taken_over = False
        """Whether this call has recorded a cycle, so that its orders start from the plant's."""
        self._page_snapshot: tuple[int, list[Event]] | None = None
        """The last cycle and the events when the page was last written."""
        self._saved_snapshot: tuple[list[Event], str] | None = None
        """The `_snapshot` when the loop's state was last saved."""

    def resume(self) -> None:
        """Restore the saved state, share it with the plant, and finish an interrupted cycle."""
        folder = self._folder
        state = self._state
        if folder.controller_path.exists():
            self._controller.restore(folder.controller_path)
        self._targets.resume(self._saved_targets)

        state.max_move = np.full(len(self._inputs), np.inf)
        state.max_move[self._core.spec.manipulated] = self._core.spec.planner.max_move
        state.on_poll = self._refresh
        state.persist = self._save_state
        share_state(self._plant, state)
        self._targets.check_nodes()

        recent_rows = map(_parse_row, folder.record.recent_rows[-SHOWN_CYCLES:])
        self._page.add_recorded_cycles(recent_rows, self._meter_readings)
        if folder.record.last_row is not None:
            self._finish_recorded_cycle(folder.record.last_row)
        state.alarms.add_event("The loop has started.")
        self._has_started = True
        self._refresh()

    def _finish_recorded_cycle(self, row: Mapping[str, str]) -> None:
        """Take the step and write the advice for the record's last row, unless that was done."""
        self._last_cycle = cycle = int(row["cycle"])
        if row["counter"] and self._adapter.has("counter"):
            self._adapter.restore_count(cycle, int(row["counter"]))
        if (self._core.state.loop.cycle or 0) <= cycle:
            self._step(_parse_row(row))
        last_advice = self._folder.advice.last_row
        if last_advice is None or int(last_advice["cycle"]) < cycle:
            self._write_advice()

    def stop(self, cause: BaseException | None) -> None:
        """Release the plant, and leave a saved state and a page that say why the loop stopped."""
        share_state(self._plant, None)
        if self._has_started:
            self._state.alarms.add_event(f"The loop has stopped. {cause or ''}".strip())
            self._targets.update()
            with contextlib.suppress(DataError):  # a failing disk may be why the loop stops
                self._save_state()
            self._page.write(self._meter_readings, is_running=False)

    def run_cycle(self) -> None:
        """Send the order, wait for the plant's cycle, record it, and decide the next order."""
        measured = sensors.parse(self._outputs, self._plant.advance(self._orders()))
        plant_cycle = self._adapter.cycle
        if plant_cycle is not None and plant_cycle <= self._last_cycle:
            return  # it is in the record already
        cycle = self._last_cycle + 1 if plant_cycle is None else int(plant_cycle)
        skipped = cycle - self._last_cycle - 1
        # An `OpcUaPlant` raises this alarm itself, and can tell a late step from an outage.
        if skipped > 0 and self._has_taken_over and not isinstance(self._plant, OpcUaPlant):
            cause = f"{skipped} cycle(s) passed without a step."
            self._state.alarms.raise_alarm(LoopAlarm.LATE_STEP, cause)

        self._step_arguments = self._read_step_arguments(cycle)
        self._last_cycle = cycle
        self._has_taken_over = True
        row = self._record(measured)
        self._targets.update()
        self._step(row)
        self._write_advice()
        self._refresh()

    def _orders(self) -> dict[str, Value]:
        """Return the controller's order, or for a bumpless transfer the plant's present inputs.

        The first order of a run is stale, unless the plant is still as the last run left it.
        """
        orders = self._driver.orders()
        applied = self._adapter.applied
        if self._has_taken_over or not applied:
            return orders
        loop = self._core.state.loop
        reported = self._inputs.select(applied)
        actual = self._core.spec.system.settings.vector(applied, None, loop.settings)
        is_unchanged = np.isclose(actual, loop.last, rtol=SETPOINT_RTOL, atol=0)[reported].all()
        if self._last_cycle >= 0 and is_unchanged:
            return orders
        present = self._inputs.unpack(actual)
        return {name: value for name, value in present.items() if name in orders}

    def _read_step_arguments(self, cycle: int) -> StepArguments:
        """Take the plant's optional attributes, and check them before anything is recorded."""
        plant = self._adapter
        report = read_step_arguments(
            self._core, None, plant.applied, None, cycle, plant.sampled, plant.metered
        )
        return StepArguments(
            cycle=cycle,
            applied=_by_label(self._inputs.labels, report.applied),
            metered=_by_label(self._inputs.labels, report.metered),
            sampled=_by_label(self._outputs.labels, cycle - report.ages),
        )

    def _record(self, measured: np.ndarray) -> dict[str, float]:
        """Put the last cycle on disk and on the page, and return its row of the record."""
        applied = self._step_arguments["applied"]
        metered = self._step_arguments["metered"]
        if metered or self._step_arguments["sampled"] or self._has_unsaved_changes():
            self._save_state()
        outputs = dict(zip(self._outputs.labels, measured.tolist(), strict=True))
        # Where an input has a meter, the record gets its reading instead of the set point.
        row = {column_for(label): value for label, value in (applied | metered | outputs).items()}
        row["cycle"] = self._last_cycle
        self._folder.record.append(
            {**row, "counter": self._adapter.counter, "timestamp": timestamp()}
        )
        self._page.add_cycle(row, {label: applied.get(label, np.nan) for label in metered})
        return row

    def _step(self, row: Mapping[str, float]) -> None:
        """Take the controller's step for a row of the record, and save the controller."""
        measured = {label: row[column_for(label)] for label in self._outputs.labels}
        recorded_inputs = {label: row[column_for(label)] for label in self._inputs.labels}
        arguments = self._step_arguments
        if arguments.get("cycle") != self._last_cycle:  # they were saved for another cycle
            arguments = StepArguments()
        # These are passed only if there are any, since an overriding `step` may not take them.
        optional = {"metered": arguments.get("metered"), "sampled": arguments.get("sampled")}
        self._controller.step(
            measured,
            applied=arguments.get("applied", recorded_inputs),
            cycle=self._last_cycle,
            **{name: values for name, values in optional.items() if values},  # type: ignore[arg-type]
        )
        self._controller.save(self._folder.controller_path)

    def _write_advice(self) -> None:
        """Close the cycle's alarms, and append them to the advice with the order and the status."""
        state = self._state
        controller = self._controller
        for name in controller.alarms:
            state.alarms.raise_alarm(name, ALARM_MEANINGS[Alarm(name)], is_logged=True)
        state.alarms.end_cycle()
        state.status = controller.status
        orders = _by_label(self._inputs.labels, self._core.state.loop.settings)
        self._folder.advice.append(
            {
                **{column_for(label): value for label, value in orders.items()},
                "cycle": self._last_cycle,
                "status": "manual" if state.mode is Mode.MANUAL else controller.status,
                "alarms": " ".join(dict.fromkeys([*controller.alarms, *state.alarms.active])),
            }
        )

    @property
    def _meter_readings(self) -> dict[str, float]:
        """Those of the last cycle, by input label."""
        return self._step_arguments.get("metered", {})

    def _refresh(self) -> None:
        """Apply new targets, and then save and show whatever has changed. Each poll calls this."""
        self._targets.update()
        page_snapshot = self._last_cycle, self._state.alarms.events
        if page_snapshot != self._page_snapshot:
            self._page_snapshot = page_snapshot
            self._save_state()
            self._page.write(self._meter_readings, is_running=True)
        elif self._has_unsaved_changes():
            self._save_state()

    def _snapshot(self) -> tuple[list[Event], str]:
        """Return what must be on disk as soon as it changes: the events and the pending move."""
        return self._state.alarms.events, dumps(dataclasses.asdict(self._state.move))

    def _has_unsaved_changes(self) -> bool:
        return self._snapshot() != self._saved_snapshot

    def _save_state(self) -> None:
        saved = SavedLoop(self._step_arguments, self._state, self._targets.to_stored())
        self._folder.write_loop(saved)
        self._saved_snapshot = self._snapshot()


def _parse_row(row: Mapping[str, str]) -> dict[str, float]:
    """Convert the texts of a recorded row to numbers, with NaN for a blank."""
    return {name: float(text or "nan") for name, text in row.items() if name != "timestamp"}


def _by_label(labels: list[str], vector: np.ndarray | None) -> dict[str, float]:
    """Label the first entries of a vector, and leave out those that are NaN."""
    if vector is None:
        return {}
    pairs = zip(labels, vector.tolist(), strict=False)
    return {label: value for label, value in pairs if not np.isnan(value)}
