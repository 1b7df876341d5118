"""A loop that keeps its state and its record on disk, and resumes after a crash."""

import contextlib
import dataclasses
import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_rc.control import sensors
from pyomo_rc.control.alarms import MEANINGS, Alarm
from pyomo_rc.control.controller import Controller, read_report
from pyomo_rc.control.online_optimizer import Driver, OnlineOptimizer, driver_of
from pyomo_rc.errors import DataError, ModelError, whole_number
from pyomo_rc.live.console import AlarmLog, Console, CycleClock, LoopAlarm, Mode, OpenMove, now
from pyomo_rc.live.folder import Folder, owning
from pyomo_rc.live.journal import column_for
from pyomo_rc.live.opcua import OpcUaPlant, attach
from pyomo_rc.live.status import SHOWN_CYCLES, StatusPage
from pyomo_rc.live.targets import Targets
from pyomo_rc.loops.plants import Plant
from pyomo_rc.storage import FilePath, dumps

_SAME = 1e-6
"""A set point holds a value to this share, which allows for single precision."""


def run_live(
    plant: Plant,
    controller: Controller | OnlineOptimizer,
    folder: FilePath,
    *,
    cycles: int | None = None,
) -> None:
    """Control a plant until Ctrl-C, or for `cycles`. Call it again to carry on after any stop.

    The `folder` gets `record.csv` with what the plant did, which `read_data` reads; `advice.csv`
    with the inputs, status and alarms that the controller gave; `status.html` for the operator; and
    the state of the controller and the loop. Each cycle is on disk before the next step begins.

    Another thread may assign the controller's `setpoints` and `limits` meanwhile.

    Args:
        plant: An `OpcUaPlant`, or any `Plant`.
        controller: Built with the same options each time.
        folder: It is made if need be, and locked while the loop runs.
        cycles: How many to take before returning. Default: no end.

    Raises:
        DataError: If another loop has the folder, a file cannot be written, or the plant fails.
    """
    if not (isinstance(controller, Controller | OnlineOptimizer) and isinstance(plant, Plant)):
        raise ModelError("run_live takes a plant with advance(), and then a controller.")
    turns = itertools.count() if cycles is None else range(whole_number(cycles, "cycles"))
    with owning(Path(folder)):
        loop = _LiveLoop(plant, driver_of(controller), Path(folder))
        try:
            loop.resume()
            for _ in turns:
                loop.turn()
        finally:
            loop.stop(sys.exception())


def _numbers(row: dict[str, str]) -> dict[str, float]:
    return {name: float(text or "nan") for name, text in row.items() if name != "timestamp"}


class _LiveLoop:
    """A cycle goes to disk in this order: what the step needs beside the record, the record, the
    controller, the advice. After a crash, whatever is missing of the last two is made again."""

    def __init__(self, plant: Any, driver: Driver, folder: Path) -> None:
        self._plant, self._driver, self._controller = plant, driver, driver.owner
        self._core = core = driver.core
        self._inputs, self._outputs = core.spec.system.settings.inputs, core.spec.outputs
        self._folder = Folder(folder, self._inputs.labels, self._outputs.labels)
        self._stored = stored = self._folder.read_loop()
        self._console = Console(
            AlarmLog(**stored.get("alarms", {})),
            CycleClock(**stored.get("clock", {})),
            OpenMove(**stored.get("move", {})),
        )
        self._targets = Targets(core, self._console, isinstance(driver.owner, Controller))
        self._page = StatusPage(self._folder.page, driver, self._console)
        self._told: dict[str, Any] = stored.get("told", {})
        """Of the last cycle: its number, and the arguments of its step that the record lacks."""
        self._cycle, self._has_resumed, self._taken_over = -1, False, False
        self._shown: Any = None
        self._kept: Any = None

    def resume(self) -> None:
        folder, console = self._folder, self._console
        if folder.controller.exists():
            self._controller.restore(folder.controller)
        self._targets.resume(self._stored.get("targets"))
        console.max_move = np.full(len(self._inputs), np.inf)
        if isinstance(self._controller, Controller):  # an optimizer may move all inputs at once
            console.max_move[self._core.spec.moved] = self._core.spec.planner.max_move
        console.on_poll, console.store = self._refresh, self._remember
        attach(self._plant, console)
        self._targets.check_nodes()
        recent = map(_numbers, folder.record.recent[-SHOWN_CYCLES:])
        self._page.recall(recent, self._told.get("metered", {}))
        if (last := folder.record.last) is not None:
            self._cycle = int(last["cycle"])
            if last["counter"] and hasattr(self._plant, "counter"):
                self._plant.cycle, self._plant.counter = self._cycle, int(last["counter"])
            if (self._core.state.loop.cycle or 0) <= self._cycle:
                self._step(_numbers(last))
            if folder.advice.last is None or int(folder.advice.last["cycle"]) < self._cycle:
                self._advise()
        console.alarms.note("The loop has started.")
        self._has_resumed = True
        self._refresh()

    def stop(self, cause: BaseException | None) -> None:
        attach(self._plant, None)
        if self._has_resumed:
            self._console.alarms.note(f"The loop has stopped. {cause or ''}".strip())
            self._targets.update()
            with contextlib.suppress(DataError):  # it may be why the loop stops
                self._remember()
            self._page.write(self._told.get("metered", {}), is_running=False)

    def _remember(self) -> None:
        alarms, clock = self._console.alarms, dataclasses.asdict(self._console.clock)
        log = {"active": alarms.active, "events": alarms.events}
        targets, move = self._targets.stored(), dataclasses.asdict(self._console.move)
        self._folder.write_loop(
            {"told": self._told, "alarms": log, "clock": clock, "targets": targets, "move": move}
        )
        self._kept = self._news()

    def _refresh(self) -> None:
        """Take new targets. Store and show whatever has changed."""
        self._targets.update()
        if (present := (self._cycle, self._console.alarms.events)) != self._shown:
            self._shown = present
            self._remember()
            self._page.write(self._told.get("metered", {}), is_running=True)
        elif self._news() != self._kept:
            self._remember()

    def _news(self) -> Any:
        """What must be on disk as soon as it changes."""
        return self._console.alarms.events, dumps(dataclasses.asdict(self._console.move))

    def _orders(self) -> dict[str, Any]:
        """A bumpless transfer: unless the plant is as the loop left it, its inputs stay first."""
        orders, present = self._driver.orders(), getattr(self._plant, "applied", None)
        if self._taken_over or not present:
            return orders
        loop, known = self._core.state.loop, self._inputs.select(present)
        held = self._core.spec.system.settings.vector(present, None, loop.settings)
        if self._cycle >= 0 and np.isclose(held, loop.last, _SAME, 0)[known].all():
            return orders
        return {name: value for name, value in self._inputs.unpack(held).items() if name in orders}

    def turn(self) -> None:
        plant = self._plant
        measured = sensors.parse(self._outputs, plant.advance(self._orders()))
        cycle = getattr(plant, "cycle", None)
        if cycle is not None and cycle <= self._cycle:
            return
        cycle = self._cycle + 1 if cycle is None else int(cycle)
        if self._taken_over and cycle > self._cycle + 1 and not isinstance(plant, OpcUaPlant):
            cause = f"{cycle - self._cycle - 1} cycle(s) passed without a step."
            self._console.alarms.raise_(LoopAlarm.LATE_STEP, cause)
        applied, metered, sampled = (
            getattr(plant, n, None) for n in ("applied", "metered", "sampled")
        )
        report = read_report(self._core, None, applied, None, cycle, sampled, metered)
        self._cycle, self._taken_over = cycle, True
        self._told = {
            "cycle": cycle,
            "applied": _by_label(self._inputs.labels, report.applied),
            "metered": _by_label(self._inputs.labels, report.metered),
            "sampled": _by_label(self._outputs.labels, cycle - report.ages),
        }
        if self._told["metered"] or self._told["sampled"] or self._news() != self._kept:
            self._remember()
        values = self._told["applied"] | self._told["metered"]
        values |= dict(zip(self._outputs.labels, measured.tolist(), strict=True))
        row = {column_for(label): value for label, value in values.items()} | {"cycle": cycle}
        self._folder.record.append(
            row | {"counter": getattr(plant, "counter", None), "timestamp": now()}
        )
        self._page.add(
            row, {k: self._told["applied"].get(k, np.nan) for k in self._told["metered"]}
        )
        self._targets.update()
        self._step(row)
        self._advise()
        self._refresh()

    def _step(self, row: dict[str, float]) -> None:
        measured, applied = (
            {label: row[column_for(label)] for label in own.labels}
            for own in (self._outputs, self._inputs)
        )
        told = self._told if self._told.get("cycle") == self._cycle else {}
        more = {name: told[name] for name in ("metered", "sampled") if told.get(name)}
        self._controller.step(
            measured, applied=told.get("applied", applied), cycle=self._cycle, **more
        )
        self._controller.save(self._folder.controller)

    def _advise(self) -> None:
        console, controller = self._console, self._controller
        for name in controller.alarms:
            console.alarms.raise_(name, MEANINGS[Alarm(name)], is_logged=True)
        console.alarms.end_cycle()
        console.status = controller.status
        orders = _by_label(self._inputs.labels, self._core.state.loop.settings)
        self._folder.advice.append(
            {column_for(label): value for label, value in orders.items()}
            | {
                "cycle": self._cycle,
                "status": "manual" if console.mode is Mode.MANUAL else controller.status,
                "alarms": " ".join(dict.fromkeys([*controller.alarms, *console.alarms.active])),
            }
        )


def _by_label(labels: list[str], values: np.ndarray | None) -> dict[str, float]:
    """Without those that are NaN."""
    pairs = zip(labels, [] if values is None else values.tolist(), strict=False)
    return {label: value for label, value in pairs if not np.isnan(value)}
