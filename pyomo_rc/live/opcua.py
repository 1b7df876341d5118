"""A real plant behind an OPC UA server."""

import contextlib
import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.errors import DataError, ModelError, unknown_name, warn
from pyomo_rc.live.connection import NO_NUMBER, UNKNOWN, Connection, Credentials, LostError
from pyomo_rc.live.console import Console, LoopAlarm, Mode, OpenMove
from pyomo_rc.live.cycle_detection import CycleCounter
from pyomo_rc.live.fresh_values import Readings, Results
from pyomo_rc.live.panel import Panel
from pyomo_rc.live.setpoint_writer import RefusedError, Writer
from pyomo_rc.modeling.layout import Layout, Value, Values, named
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.storage import FilePath

_log = logging.getLogger(__name__)

_RETRY = 0.5
"""Seconds between tries to connect."""
_FRESH, _FRESH_TRIES = 0.02, 3
"""A move is prepared anew if the loop has lost these seconds over it, up to so many times."""
_UNREADABLE = ("BadUserAccessDenied", "BadNotReadable")


@dataclass(frozen=True)
class _Tick:
    """A change of the counter, as it was first seen.

    Attributes:
        time: When that was, by the monotonic clock.
        readings: What the server held for the cycle that ended then.
        order: What had been written for that cycle, with NaN elsewhere.
        is_late: Whether it came before the next order was sent.
    """

    count: float
    time: float
    readings: Readings
    order: np.ndarray
    is_late: bool


class OpcUaPlant:
    """A `Plant` for `run_live`. It only reads, unless `write` is on.

    The server's `counter` must change when a cycle has ended, and that cycle's outputs must be
    there by then, or within `grace`. A value counts only if its status is good and its timestamp is
    new. After a lost connection it waits for the next end of a cycle.

    Args:
        process: The model. It gives the names, and the limits that no write passes.
        url: Such as "opc.tcp://host:4840".
        nodes: Node ids such as "ns=2;s=Purity" or "nsu=urn:plc;s=Purity", by input and output name.
            That of an input is its set point. Values are in the model's units. An array is one
            node, or a node for each entry such as "Q_I[0]".
        counter: The node of the cycle counter. It may wrap, or count positions.
        readback: Nodes of the meters of the inputs. Only the estimator is told of them.
        write: Send the inputs. Otherwise they are only advice.
        bounds: Narrower (lower, upper) for the writes, by input.
        heartbeat: A node that counts up each second while `write` is on and the loop is waiting.
        user, password: The account, if the server needs one.
        certificate, private_key, key_password, server_certificate: Files that turn on signing and
            encryption (Basic256Sha256), and the key's password.
        poll, grace: Seconds between reads, and that outputs may come after the counter.
        timeout: Seconds to wait for a cycle before `advance` raises `DataError`. None is for ever.
        auto: A node by which the operator allows writing (true) or takes over (false).
        setpoints: Nodes that hold the controller's set points, by output.
        limits: Nodes (lower, upper) that hold its limits, by output; None for a side without one.
        status: A node that gets the status, while `write` is on.
        alarms: Likewise one for all alarms, or nodes by the name of an alarm.
        take_unchanged: Take a good value even if its timestamp is old, for a server that stamps
            changes only.

    Attributes:
        cycle: The number of the last cycle that `advance` returned. It goes on rising when the
            server's counter begins anew.
        counter: The server's own count at that time.
        applied: The set points that the plant had then.
        metered: What the meters read then.
    """

    def __init__(
        self,
        process: Process,
        url: str,
        *,
        nodes: Mapping[str, str],
        counter: str,
        readback: Mapping[str, str] | None = None,
        write: bool = False,
        bounds: Values = None,
        heartbeat: str | None = None,
        user: str | None = None,
        password: str | None = None,
        certificate: FilePath | None = None,
        private_key: FilePath | None = None,
        key_password: str | None = None,
        server_certificate: FilePath | None = None,
        poll: float = 0.2,
        grace: float = 1.0,
        timeout: float | None = None,
        auto: str | None = None,
        setpoints: Mapping[str, str] | None = None,
        limits: Mapping[str, tuple[str | None, str | None]] | None = None,
        status: str | None = None,
        alarms: str | Mapping[str, str] | None = None,
        take_unchanged: bool = False,
    ) -> None:
        self._system = system = system_of(process)
        inputs, outputs = system.settings.inputs, system.readout.layout
        if not (isinstance(url, str) and url.startswith("opc.tcp://")) or "@" in url:
            raise ModelError(
                "url must be like 'opc.tcp://host:4840'. Pass user= and password= apart."
            )
        if not (
            isinstance(write, bool) and poll > 0 and grace >= 0 and (timeout is None or timeout > 0)
        ):
            raise ModelError("write must be True or False, and poll, grace and timeout positive.")
        for name, _ in named(nodes, "nodes"):
            if name not in inputs and name not in outputs:
                raise unknown_name(name, "input or output", [*inputs.sizes, *outputs.sizes])
        inputs.select(name for name, _ in named(readback, "readback"))
        self._inputs = {name: node for name, node in nodes.items() if name in inputs}
        self._outputs = {name: node for name, node in nodes.items() if name in outputs}
        self._meters = dict(readback or {})
        self._writer = Writer(system, self._inputs, bounds)
        self._panel = Panel(outputs, write, auto, setpoints, limits, heartbeat, status, alarms)
        self._check_wiring(counter, write)
        self._results = Results(self._outputs.values(), counter, take_unchanged)
        self._credentials = Credentials(
            user, password, certificate, private_key, key_password, server_certificate
        )
        if password and certificate is None:
            warn(
                f"Without certificates, the password may travel to {url} in the clear. Pass "
                "certificate=, private_key= and server_certificate=."
            )
        self._url, self._counter, self._write = url, counter, write
        self._poll, self._grace, self._timeout = poll, grace, timeout or math.inf
        self.cycle: int | None = None
        self.counter: int | None = None
        self.applied: dict[str, Value] = {}
        self.metered: dict[str, Value] = {}
        self._console = Console()
        self._counting = CycleCounter(self._console)
        self._connection: Connection | None = None
        self._namespaces: list[str] = []
        self._written = np.full(len(system.settings.layout), np.nan)
        self._was_manual = self._has_returned = self._is_order_due = False
        self._quickest_read = math.inf
        self._half = OpenMove()
        """Half a move that a cycle has ended with, until that cycle is returned."""
        self._final: Readings | None = None
        """The readings with the results of the cycle that has ended, once they are complete."""
        self._end: _Tick | None = None
        try:
            self._connect()
        except LostError as error:
            raise DataError(str(error)) from None

    def _check_wiring(self, counter: str, write: bool) -> None:
        """A node that is written for one purpose must not serve another."""
        written = [*(self._inputs.values() if write else ()), *self._panel.nodes_written]
        uses = [*written, counter, *self._panel.nodes_read]
        for node in (node for node in written if uses.count(node) > 1):
            raise ModelError(f"The node {node} is written, and is used twice. Give each its own.")
        for node in set(self._panel.nodes_written) & {
            *self._outputs.values(),
            *self._meters.values(),
        }:
            raise ModelError(f"The node {node} is a measurement, and cannot take a status too.")

    def _connect(self) -> Connection:
        """What the server holds now may be left over from any time, so it is only a baseline."""
        groups = self._inputs, self._outputs, self._meters
        names = [self._counter, *(node for group in groups for node in group.values())]
        names += self._panel.nodes_read + self._panel.nodes_written
        connection = Connection(self._url, self._credentials, names, self._namespaces)
        try:
            readings = self._read(connection)
        except BaseException:
            connection.close()
            raise
        self._connection, self._namespaces, self._has_returned = (
            connection,
            connection.namespaces,
            False,
        )
        self._begin(readings)
        self._note_inputs(readings)
        count = readings[self._counter].value[0]
        self._readings = readings
        self._tick = _Tick(count, time.monotonic(), readings, self._written, is_late=False)
        return connection

    def _begin(self, readings: Readings) -> None:
        self._counting.begin(readings[self._counter].value[0])
        self._results.begin(readings)

    def _read(self, connection: Connection) -> Readings:
        """An unknown node is a mistake at first. Later the server may be loading its symbols."""
        readings, needed = connection.read(), {self._counter, *self._inputs.values()}
        for node, reading in readings.items():
            if not self._namespaces and reading.status in UNKNOWN:
                raise DataError(f"{self._url} has no variable {node!r}.")
            is_signal = node in needed or node in self._panel.nodes_read
            if not self._namespaces and is_signal and reading.status == NO_NUMBER:
                raise DataError(f"The node {node} cannot be used: {NO_NUMBER}.")
            if node in needed and reading.status in UNKNOWN:
                raise LostError(f"{self._url} does not know {node!r} now")
        if np.isnan((counter := readings[self._counter]).value[0]):
            cause = f"The counter {self._counter} cannot be read: {counter.status}."
            if not self._namespaces and counter.status in _UNREADABLE:
                raise DataError(cause)
            self._console.alarms.raise_(LoopAlarm.COUNTER_FAULT, cause)
        self._panel.read(readings, self._console)
        self._was_manual |= self._console.mode is Mode.MANUAL
        return readings

    @staticmethod
    def _values(nodes: Mapping[str, str], readings: Readings, layout: Layout) -> dict[str, Value]:
        """By name, with NaN for a value that is not good."""
        found: dict[str, Value] = {}
        for name, node in nodes.items():
            value, count = readings[node].value, len(layout.where(name))
            if len(value) != count and not np.isnan(value).all():
                raise DataError(f"The node of {name} has {len(value)} values, not {count}.")
            found[name] = np.resize(value, count) if count > 1 else float(value[0])
        return found

    def _good_inputs(self, nodes: Mapping[str, str], readings: Readings) -> dict[str, Value]:
        values = self._values(nodes, readings, self._system.settings.inputs)
        return {name: value for name, value in values.items() if not np.isnan(value).any()}

    def _held(self, readings: Readings) -> np.ndarray:
        """All settings, with NaN for those that no set point shows now."""
        good = self._good_inputs(self._meters | self._inputs, readings)
        return self._system.settings.layout.fill(np.nan, good, "inputs")

    def _note_inputs(self, readings: Readings) -> None:
        """Without a good reading, a set point is as it was last read or written."""
        self.applied = self.applied | self._good_inputs(self._meters | self._inputs, readings)
        self.metered = self._good_inputs(self._meters, readings)

    def advance(self, inputs: Values) -> dict[str, Value]:
        """Write the inputs if that is on, wait until a cycle ends, and return its outputs.

        Raises:
            ModelError: If the inputs are beyond a hard limit. Nothing is written then.
            DataError: If the server refuses a part of the move, which is then taken back, or if
                time runs out. In `run_live`, a limit and a refusal are alarms instead.
        """
        deadline, alarms = time.monotonic() + self._timeout, self._console.alarms
        order = self._writer.order(inputs, self.applied, self._console) if self._write else None
        self._was_manual = self._console.mode is Mode.MANUAL
        while time.monotonic() < deadline:
            try:
                if (connection := self._connection) is None:
                    connection = self._connect()
                    _log.info("Connected to %s again.", self._url)
                if (outputs := self._run_cycle(connection, order, deadline)) is not None:
                    return outputs
            except LostError as error:
                alarms.raise_(LoopAlarm.CONNECTION_LOST, f"{error}. Trying again until it answers.")
                self.close()
                self._tell_loop()
                time.sleep(_RETRY)
        causes = "".join(f" {alarm['cause']}" for alarm in alarms.active.values())
        raise DataError(f"No cycle has ended on {self._url} within {self._timeout:g} s.{causes}")

    def _run_cycle(
        self, connection: Connection, order: np.ndarray | None, deadline: float
    ) -> dict[str, Value] | None:
        """The computer may stand still between any two requests, so a read follows each write."""
        self._end, self._final, self._is_order_due = None, None, True
        self._scan(connection)
        self._review()
        if order is not None:
            self._send(connection, order)
        self._is_order_due = False
        while self._end is None or self._final is None:
            if self._end is None and time.monotonic() > deadline:
                return None
            self._panel.show(connection, self._console)
            self._tell_loop()
            time.sleep(self._poll)
            self._scan(connection)
            self._review()
            self._take_back(connection)
        outputs = self._check_end(self._end, self._final)
        self._panel.show(connection, self._console)
        self._finish(self._end, self._final)
        return outputs

    def _tell_loop(self) -> None:
        if self._console.on_poll is not None:
            self._console.on_poll()

    def _review(self) -> None:
        self._writer.review(self._held(self._readings), self._console)
        if self._was_manual:  # the operator has taken over
            self._console.move = OpenMove()

    def _take_back(self, connection: Connection) -> None:
        if (half := self._console.move).is_half and not self._was_manual:
            self._writer.take_back(connection, self._console)
            self._scan(connection, half=half)

    def _send(self, connection: Connection, order: np.ndarray) -> None:
        """An order from before the operator's last say is stale, so the return waits a cycle."""
        written = np.nan * order
        try:
            if not self._was_manual and not np.isnan(order).all():
                written = self._move(connection, order)
        except RefusedError as error:
            if self._console.on_poll is None:
                raise
            self._console.alarms.raise_(LoopAlarm.WRITE_REFUSED, str(error))
        finally:
            self._written = written
        self.applied = self.applied | self._writer.by_name(written)

    def _move(self, connection: Connection, order: np.ndarray) -> np.ndarray:
        """Gives what was written. It starts from a fresh read, whatever has held the loop up."""
        writer, console = self._writer, self._console
        if console.move.is_half:
            self._take_back(connection)
            raise RefusedError("Nothing was written: half of the last move was still in force.")
        console.move = writer.prepare(connection, order, self._held(self._readings), console)
        console.store()
        console.move = OpenMove()
        for _ in range(_FRESH_TRIES):
            asked = time.monotonic()
            self._scan(connection)
            if self._was_manual:
                return np.nan * order
            move = writer.prepare(connection, order, self._held(self._readings), console)
            if time.monotonic() - asked < _FRESH + 2 * self._quickest_read:
                break
        refused = writer.send(connection, move, console)
        written = np.nan * order if refused else writer.vector(move)
        self._is_order_due = False
        self._scan(connection, sent=written)
        if refused:
            self._take_back(connection)
            outcome = "a part could not be set back" if console.move.is_half else "no move was made"
            self._review()
            raise RefusedError(f"The server refuses to write {refused}, so {outcome}.")
        return written

    def _scan(
        self, connection: Connection, sent: np.ndarray | None = None, half: OpenMove | None = None
    ) -> None:
        """Read all nodes. Since the last time, an order was `sent`, or a `half` was taken back."""
        asked, before = time.monotonic(), self._readings
        self._readings = readings = self._read(connection)
        self._quickest_read = min(self._quickest_read, time.monotonic() - asked)
        earlier, self._written = self._written, self._written if sent is None else sent
        if (count := readings[self._counter].value[0]) != self._tick.count:
            # A set point that was stamped after the tick belongs to the next cycle.
            had = {
                node: before[node]
                for node in self._inputs.values()
                if readings[node].is_stamped_after(readings[self._counter])
            }
            is_late = self._is_order_due or (sent is not None and bool(had))
            order = earlier if is_late else self._written
            self._tick = _Tick(count, time.monotonic(), {**readings, **had}, order, is_late)
            if (half := half or self._console.move).is_half:
                self._half = half
        if self._final is None:
            self._end = end = self._look(readings, self._end)
            self._final = readings if end and self._is_complete(readings, end, asked) else None

    def _look(self, readings: Readings, end: _Tick | None) -> _Tick | None:
        """The end of the cycle, once there is one. Until its results are in, a later one counts."""
        counting, count, is_new = self._counting, self._tick.count, self._results.any_changed
        if np.isnan(counting.base):
            self._begin(readings)
        elif end is None:
            end = self._tick if counting.has_ended(count, is_new(readings)) else None
        elif count == counting.base and not is_new(readings):
            end = None  # a glitch
        elif counting.follows(count) and not counting.follows(end.count):  # a glitch hid the count
            is_same = not is_new(readings, since=end.readings)
            end = replace(end, count=count) if is_same else self._tick
        elif counting.is_later(count, end.count):
            end = self._tick
        self._results.see(readings, is_running=end is None)
        return end

    def _is_complete(self, readings: Readings, end: _Tick, asked: float) -> bool:
        """A jump may be a glitch, and so may an early tick without results. They have to last."""
        cycles = self._counting.rise_to(end.count)
        is_borne_out = self._counting.is_due() or self._results.any_changed(readings)
        arrived = (self._results.has_arrived(readings, n, cycles) for n in self._outputs.values())
        is_prompt = self._counting.follows(end.count) and all(arrived)
        return is_borne_out and (is_prompt or asked > end.time + self._grace)

    def _check_end(self, end: _Tick, readings: Readings) -> dict[str, Value]:
        """Raise the alarms of a cycle that has ended, and give its outputs."""
        alarms = self._console.alarms
        if end.is_late and self._has_returned:
            cause = "A cycle ended before its inputs were decided: the step takes too long."
            alarms.raise_(LoopAlarm.LATE_STEP, cause)
        if self._half.is_half:
            self._writer.raise_half_move(self._half, self._console)
        if (off := self._writer.not_held(end.order, self._held(end.readings))) and (
            not self._was_manual
        ):
            alarms.raise_(LoopAlarm.INPUT_NOT_FOLLOWING, off)
        cycles = self._counting.rise_to(end.count)
        nodes = {
            k: n for k, n in self._outputs.items() if self._results.counts(readings, n, cycles)
        }
        return self._values(nodes, readings, self._system.readout.layout)

    def _finish(self, end: _Tick, readings: Readings) -> None:
        self._note_inputs(end.readings)
        last, age = None if self.cycle is None else self.counter, time.monotonic() - end.time
        passed = self._counting.accept(end.count, last, age)
        is_first = self.cycle is None or self.counter is None
        self.cycle = max(int(end.count), 0) if is_first else (self.cycle or 0) + passed
        self.counter, self._has_returned = int(end.count), True
        if end.count == self._tick.count:  # else the half move may be a later cycle's
            self._half = OpenMove()
        self._results.begin({**readings, self._counter: end.readings[self._counter]})

    def _sign_off(self) -> None:
        """A server that is gone keeps the last status; its watchdog misses the heartbeat."""
        if self._connection is not None:
            with contextlib.suppress(LostError, DataError):
                self._panel.show(self._connection, self._console, is_running=False)

    def close(self) -> None:
        """End the session. `advance` would open a new one."""
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def __enter__(self) -> "OpcUaPlant":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<OpcUaPlant: {self._url}; {'writes' if self._write else 'advises'}>"


def attach(plant: object, console: Console | None) -> None:
    """Give a plant the console of its loop, if it can use one; None takes it away."""
    if isinstance(plant, OpcUaPlant):
        own = plant._console
        if console is None and own.on_poll is not None:
            plant._sign_off()
        plant._console = console or Console(clock=own.clock, move=own.move)
        plant._console.set_mode(own.mode)
        plant._console.targets, plant._counting.console = own.targets, plant._console
