"""A loop that keeps its state and its record on disk, and resumes after a crash."""

import datetime
import itertools
from pathlib import Path
from typing import Any

from pyomo_rc.control import sensors
from pyomo_rc.control.controller import Controller
from pyomo_rc.control.optimizer import Driver, OnlineOptimizer, driver_of
from pyomo_rc.errors import DataError, ModelError, whole_number
from pyomo_rc.live.journal import Journal
from pyomo_rc.loops.plants import Plant
from pyomo_rc.storage import FilePath


def run_live(
    plant: Plant,
    controller: Controller | OnlineOptimizer,
    folder: FilePath,
    *,
    cycles: int | None = None,
) -> None:
    """Control a plant until Ctrl-C, or for `cycles`. Call it again to carry on after any stop.

    The `folder` gets `record.csv` with what the plant did, which `read_data` reads; `advice.csv`
    with the inputs, status and alarms that the controller gave; and `controller.json`. Each is on
    disk before the next step begins. Give each loop a folder of its own.

    Args:
        plant: An `OpcUaPlant`, or any `Plant`. If it has `cycle` and `applied`, they go to `step`.
        controller: Built with the same options each time.
    """
    if not (isinstance(controller, Controller | OnlineOptimizer) and isinstance(plant, Plant)):
        raise ModelError("run_live takes a plant with advance(), and then a controller.")
    turns = itertools.count() if cycles is None else range(whole_number(cycles, "cycles"))
    loop = _LiveLoop(plant, driver_of(controller), Path(folder))
    loop.resume()
    for _ in turns:
        loop.turn()


class _LiveLoop:
    def __init__(self, plant: Any, driver: Driver, folder: Path) -> None:
        self._plant, self._driver, self._controller = plant, driver, driver.owner
        self._core = core = driver.core
        self._inputs, self._outputs = core.spec.system.settings.inputs, core.spec.outputs
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(f"Cannot use {folder}: {error.strerror}.") from error
        self._state = folder / "controller.json"
        names = ["cycle", "counter", "timestamp", *self._inputs.labels, *self._outputs.labels]
        self._record = Journal(folder / "record.csv", names)
        self._advice = Journal(
            folder / "advice.csv", ["cycle", *self._inputs.labels, "status", "alarms"]
        )
        self._cycle, self._taken_over = -1, False

    def resume(self) -> None:
        """A crash between the record and the state leaves one cycle to be taken again."""
        if self._state.exists():
            self._controller.restore(self._state)
        if (last := self._record.last) is None:
            return
        self._cycle = int(last["cycle"])
        if last["counter"] and hasattr(self._plant, "counter"):
            self._plant.cycle, self._plant.counter = self._cycle, int(last["counter"])
        row = {name: float(text or "nan") for name, text in last.items() if name != "timestamp"}
        if (self._core.state.loop.cycle or 0) <= self._cycle:
            self._step(row)
        if self._advice.last is None or int(self._advice.last["cycle"]) < self._cycle:
            self._advise()

    def _orders(self) -> dict[str, Any]:
        """A bumpless transfer: unless the plant is as the record left it, its inputs stay first."""
        orders, present = self._driver.orders(), getattr(self._plant, "applied", None)
        if self._taken_over or not present:
            return orders
        labels, last = self._inputs.labels, self._record.last or {}
        known = self._inputs.select(present)
        now = self._core.spec.system.settings.vector(present, None, self._core.state.loop.settings)
        if all(float(last.get(labels[k]) or "nan") == now[k] for k in known):
            return orders
        held = self._inputs.unpack(now)
        return {name: held[name] for name in orders}

    def turn(self) -> None:
        plant, settings = self._plant, self._core.spec.system.settings
        measured = sensors.parse(self._outputs, plant.advance(self._orders()))
        cycle = getattr(plant, "cycle", None)
        if cycle is not None and cycle <= self._cycle:
            return
        self._cycle = self._cycle + 1 if cycle is None else int(cycle)
        self._taken_over = True
        applied = settings.vector(
            getattr(plant, "applied", None), None, self._core.state.loop.settings
        )
        row: dict[str, Any] = dict(zip(self._inputs.labels, applied.tolist(), strict=False))
        row |= dict(zip(self._outputs.labels, measured.tolist(), strict=True))
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._record.append(
            row
            | {"cycle": self._cycle, "counter": getattr(plant, "counter", None), "timestamp": now}
        )
        self._step(row)
        self._advise()

    def _step(self, row: dict[str, Any]) -> None:
        measured, applied = (
            {name: row[name] for name in own.labels} for own in (self._outputs, self._inputs)
        )
        self._controller.step(measured, applied=applied, cycle=self._cycle)
        self._controller.save(self._state)

    def _advise(self) -> None:
        core, controller = self._core, self._controller
        row = dict(zip(self._inputs.labels, core.state.loop.settings.tolist(), strict=False))
        self._advice.append(
            row
            | {
                "cycle": self._cycle,
                "status": controller.status,
                "alarms": " ".join(controller.alarms),
            }
        )
