"""The sequence of reads and writes by which an `OpcUaPlant` runs one cycle.

1. Read all nodes, and work out what has become of any move that is still pending.
2. Store the new move on disk, read again, and write it. Roll it back if a part is refused.
3. Poll until `end_detection` confirms the end of the cycle and its results.
4. Raise the cycle's alarms, and report its number, its inputs and its outputs.

The computer may stall between any two requests, and a cycle may end meanwhile. So a read follows
each write, and the timestamps decide which cycle a set point belongs to.
"""

import contextlib
import logging
import math
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_rc.errors import DataError
from pyomo_rc.live.alarm_log import LoopAlarm
from pyomo_rc.live.connection import (
    NOT_NUMERIC,
    UNKNOWN_NODE_STATUSES,
    Connection,
    ConnectionLostError,
    Credentials,
    Readings,
)
from pyomo_rc.live.end_detection import CycleEndDetector, FinishedCycle, Tick
from pyomo_rc.live.node_map import NodeMap
from pyomo_rc.live.operating_state import Mode, OperatingState, PendingMove
from pyomo_rc.live.operator_nodes import OperatorNodes
from pyomo_rc.live.setpoint_writer import MoveRefusedError, SetpointWriter
from pyomo_rc.modeling.layout import Value, Values

_log = logging.getLogger(__name__)

_RECONNECT_DELAY = 0.5
"""Seconds between attempts to connect."""
_MAX_STALL = 0.02
"""Seconds. A move is prepared again if its readings are older than this plus two fast reads."""
_PREPARE_ATTEMPTS = 3
"""The last attempt is sent in any case, so that a computer that is always slow still controls."""
_UNREADABLE_STATUSES = ("BadUserAccessDenied", "BadNotReadable")


class CycleReport(Protocol):
    """The public attributes of `OpcUaPlant`, which the poller keeps up to date."""

    cycle: int | None
    counter: int | None
    applied: dict[str, Value]
    metered: dict[str, Value]


@dataclass(frozen=True, kw_only=True)
class PollingOptions:
    """The arguments of `OpcUaPlant` of these names. An absent `timeout` is infinite here."""

    url: str
    credentials: Credentials
    write: bool
    poll: float
    grace: float
    timeout: float
    take_unchanged: bool


class CyclePoller:
    """Drives the session of an `OpcUaPlant`, and opens a new one whenever it is lost."""

    def __init__(
        self,
        options: PollingOptions,
        nodes: NodeMap,
        operator: OperatorNodes,
        writer: SetpointWriter,
        report: CycleReport,
    ) -> None:
        self._options = options
        self._nodes = nodes
        self._operator = operator
        self._writer = writer
        self._report = report
        self._state = OperatingState()
        self._detector = CycleEndDetector(nodes, self._state, options.grace, options.take_unchanged)

        self._connection: Connection | None = None
        self._namespaces: list[str] = []
        """The server's namespace URIs in the first session; empty until that has succeeded."""
        self._fastest_read = math.inf
        """In seconds."""
        self._has_finished_a_cycle = False
        """In this session. The first cycle began unobserved, so its order cannot be called late."""

        self._written = writer.as_vector(PendingMove())
        """Shape (settings,). The set points that the last order wrote, with NaN elsewhere."""
        self._is_order_outstanding = False
        self._saw_manual_mode = False
        """Whether the mode has been manual at any time since `advance` was called."""
        self._half_move_at_tick = PendingMove()
        """A half move that was in force as a cycle ended, until that cycle has been reported."""

    def connect(self) -> Connection:
        """Open a session. What the server holds now is only a baseline, and not a result."""
        node_ids = self._nodes.node_ids + self._operator.nodes_read + self._operator.nodes_written
        options = self._options
        connection = Connection(options.url, options.credentials, node_ids, self._namespaces)
        try:
            readings = self._read(connection)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        self._namespaces = connection.namespaces
        self._has_finished_a_cycle = False
        self._detector.set_baseline(readings)
        self._report_inputs(readings)
        self._readings = readings
        count = self._nodes.count(readings)
        self._latest_tick = Tick(count, time.monotonic(), readings, self._written, is_late=False)
        return connection

    def disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def use_state(self, state: OperatingState | None) -> None:
        """Adopt the state of a loop that starts, or with None, leave the loop that stops."""
        previous = self._state
        if state is None:
            if previous.has_loop:
                self._show_stopped()
            state = OperatingState(timing=previous.timing, move=previous.move)
        state.set_mode(previous.mode)
        state.targets = previous.targets
        self._state = self._detector.counter.state = state

    def _show_stopped(self) -> None:
        """Set the status node to "stopped". If that fails, the missing heartbeat must tell."""
        if self._connection is not None:
            with contextlib.suppress(ConnectionLostError, DataError):
                self._operator.write_indications(self._connection, self._state, is_running=False)

    def notify_loop(self) -> None:
        if self._state.on_poll is not None:
            self._state.on_poll()

    def advance(self, inputs: Values) -> dict[str, Value]:
        """Do the work of `OpcUaPlant.advance`, and reconnect as often as necessary."""
        options = self._options
        alarms = self._state.alarms
        deadline = time.monotonic() + options.timeout
        order = None
        if options.write:
            order = self._writer.order_vector(inputs, self._report.applied, self._state)
        self._saw_manual_mode = self._state.mode is Mode.MANUAL
        while time.monotonic() < deadline:
            try:
                connection = self._connection
                if connection is None:
                    connection = self.connect()
                    _log.info("Connected to %s again.", options.url)
                outputs = self._run_cycle(connection, order, deadline)
                if outputs is not None:
                    return outputs
            except ConnectionLostError as error:
                cause = f"{error}. Trying again until it answers."
                alarms.raise_alarm(LoopAlarm.CONNECTION_LOST, cause)
                self.disconnect()
                self.notify_loop()
                time.sleep(_RECONNECT_DELAY)
        causes = "".join(f" {alarm['cause']}" for alarm in alarms.active.values())
        raise DataError(
            f"No cycle has ended on {options.url} within {options.timeout:g} s.{causes}"
        )

    def _run_cycle(
        self, connection: Connection, order: np.ndarray | None, deadline: float
    ) -> dict[str, Value] | None:
        """Write the order and wait for the cycle's outputs. Return None after the deadline."""
        detector = self._detector
        detector.await_next_end()
        self._is_order_outstanding = True
        self._poll(connection)
        self._reconcile_pending_move()
        if order is not None:
            self._send_order(connection, order)
        self._is_order_outstanding = False

        while (cycle := detector.finished) is None:
            if detector.provisional_end is None and time.monotonic() > deadline:
                return None
            self._operator.write_indications(connection, self._state)
            self.notify_loop()
            time.sleep(self._options.poll)
            self._poll(connection)
            self._reconcile_pending_move()
            self._roll_back_half_move(connection)

        self._raise_cycle_alarms(cycle.end)
        outputs = detector.outputs(cycle)
        self._operator.write_indications(connection, self._state)
        self._report_cycle(cycle)
        return outputs

    # Reading

    def _read(self, connection: Connection) -> Readings:
        """Read and check all nodes, and take the operator's commands from them."""
        readings = connection.read()
        essential_nodes = [self._nodes.counter, *self._nodes.setpoints.values()]
        if not self._namespaces:
            self._check_configuration(readings, essential_nodes + self._operator.nodes_read)
        for node in essential_nodes:
            if readings[node].status in UNKNOWN_NODE_STATUSES:
                # It existed in the first session, so the server may be loading its symbols.
                raise ConnectionLostError(f"{self._options.url} does not know {node!r} now")
        if np.isnan(self._nodes.count(readings)):
            status = readings[self._nodes.counter].status
            cause = f"The counter {self._nodes.counter} cannot be read: {status}."
            if not self._namespaces and status in _UNREADABLE_STATUSES:
                raise DataError(cause)
            self._state.alarms.raise_alarm(LoopAlarm.COUNTER_FAULT, cause)
        self._operator.read_commands(readings, self._state)
        self._saw_manual_mode |= self._state.mode is Mode.MANUAL
        return readings

    def _check_configuration(self, readings: Readings, numeric_nodes: list[str]) -> None:
        """Raise `DataError` if the very first read shows that a node id is a mistake."""
        for node, reading in readings.items():
            if reading.status in UNKNOWN_NODE_STATUSES:
                raise DataError(f"{self._options.url} has no variable {node!r}.")
            if node in numeric_nodes and reading.status == NOT_NUMERIC:
                raise DataError(f"The node {node} cannot be used: {NOT_NUMERIC}.")

    def _poll(
        self,
        connection: Connection,
        just_written: np.ndarray | None = None,
        just_rolled_back: PendingMove | None = None,
    ) -> None:
        """Read all nodes, note a tick of the counter, and look for the end of the cycle.

        The optional arguments say what was written since the last poll. A tick that shows now may
        have come before that write.
        """
        requested_at = time.monotonic()
        readings = self._read(connection)
        self._fastest_read = min(self._fastest_read, time.monotonic() - requested_at)
        if self._nodes.count(readings) != self._latest_tick.count:
            self._latest_tick = self._new_tick(readings, just_written)
            move = just_rolled_back or self._state.move
            if move.is_half:
                self._half_move_at_tick = move
        self._readings = readings
        if just_written is not None:
            self._written = just_written
        self._detector.observe(readings, self._latest_tick, requested_at)

    def _new_tick(self, readings: Readings, just_written: np.ndarray | None) -> Tick:
        """Describe a tick that has come since the last poll, with the set points of its cycle."""
        counter = readings[self._nodes.counter]
        # A set point that is stamped after the tick belongs to the next cycle.
        earlier_setpoints = {
            node: self._readings[node]
            for node in self._nodes.setpoints.values()
            if readings[node].is_stamped_after(counter)
        }
        write_missed_cycle = just_written is not None and bool(earlier_setpoints)
        is_late = self._is_order_outstanding or write_missed_cycle
        return Tick(
            count=self._nodes.count(readings),
            time=time.monotonic(),
            readings={**readings, **earlier_setpoints},
            written=self._written if is_late or just_written is None else just_written,
            is_late=is_late,
        )

    def _actual_setpoints(self) -> np.ndarray:
        return self._nodes.setpoint_vector(self._readings)

    # Writing

    def _reconcile_pending_move(self) -> None:
        self._writer.reconcile(self._actual_setpoints(), self._state)
        if self._saw_manual_mode:  # the set points are the operator's, so nothing is rolled back
            self._state.move = PendingMove()

    def _roll_back_half_move(self, connection: Connection) -> None:
        move = self._state.move
        if move.is_half and not self._saw_manual_mode:
            self._writer.roll_back(connection, self._state)
            self._poll(connection, just_rolled_back=move)

    def _send_order(self, connection: Connection, order: np.ndarray) -> None:
        """Write an order, unless the operator has been in control since it was decided.

        Such an order is stale, so after a return to auto the first write comes one cycle later.
        """
        written = np.full_like(order, np.nan)
        try:
            if not self._saw_manual_mode and not np.isnan(order).all():
                written = self._make_move(connection, order)
        except MoveRefusedError as error:
            if not self._state.has_loop:
                raise
            self._state.alarms.raise_alarm(LoopAlarm.WRITE_REFUSED, str(error))
        finally:
            self._written = written
        self._report.applied = self._report.applied | self._writer.by_name(written)

    def _make_move(self, connection: Connection, order: np.ndarray) -> np.ndarray:
        """Move the set points towards the order, and return what was written, with NaN elsewhere.

        Raises:
            MoveRefusedError: If the move is not made, or only in part.
        """
        writer = self._writer
        state = self._state
        nothing = np.full_like(order, np.nan)
        if state.move.is_half:
            self._roll_back_half_move(connection)
            raise MoveRefusedError("Nothing was written: half of the last move was still in force.")

        # The move goes to disk first. That takes time, so the one that is sent is prepared again.
        state.move = writer.prepare(connection, order, self._actual_setpoints(), state)
        state.persist()
        state.move = PendingMove()
        move = self._prepare_from_fresh_read(connection, order)
        if move is None:
            return nothing

        refused_nodes = writer.send(connection, move, state)
        written = nothing if refused_nodes else writer.as_vector(move)
        self._is_order_outstanding = False
        self._poll(connection, just_written=written)
        if refused_nodes:
            self._roll_back_half_move(connection)
            outcome = "a part could not be set back" if state.move.is_half else "no move was made"
            self._reconcile_pending_move()
            raise MoveRefusedError(f"The server refuses to write {refused_nodes}, so {outcome}.")
        return written

    def _prepare_from_fresh_read(
        self, connection: Connection, order: np.ndarray
    ) -> PendingMove | None:
        """Read the mode and the set points just before a write. Return None in manual mode."""
        for _ in range(_PREPARE_ATTEMPTS):
            requested_at = time.monotonic()
            self._poll(connection)
            if self._saw_manual_mode:
                return None
            move = self._writer.prepare(connection, order, self._actual_setpoints(), self._state)
            if time.monotonic() - requested_at < _MAX_STALL + 2 * self._fastest_read:
                break
        return move

    # Reporting

    def _raise_cycle_alarms(self, end: Tick) -> None:
        alarms = self._state.alarms
        if end.is_late and self._has_finished_a_cycle:
            cause = "A cycle ended before its inputs were decided: the step takes too long."
            alarms.raise_alarm(LoopAlarm.LATE_STEP, cause)
        if self._half_move_at_tick.is_half:
            self._writer.raise_half_move_alarm(self._half_move_at_tick, self._state)
        actual = self._nodes.setpoint_vector(end.readings)
        mismatch = self._writer.describe_mismatch(end.written, actual)
        if mismatch and not self._saw_manual_mode:
            alarms.raise_alarm(LoopAlarm.INPUT_NOT_FOLLOWING, mismatch)

    def _report_inputs(self, readings: Readings) -> None:
        """A set point without a good reading stays as it was last read or written."""
        self._report.applied = self._report.applied | self._nodes.setpoint_values(readings)
        self._report.metered = self._nodes.meter_values(readings)

    def _report_cycle(self, cycle: FinishedCycle) -> None:
        """Report the cycle's inputs and number. The first number is the counter's own value."""
        report = self._report
        end = cycle.end
        self._report_inputs(end.readings)
        elapsed = self._detector.accept(cycle, None if report.cycle is None else report.counter)
        if report.cycle is None or report.counter is None:
            report.cycle = max(int(end.count), 0)
        else:
            report.cycle += elapsed
        report.counter = int(end.count)
        self._has_finished_a_cycle = True
        if end.count == self._latest_tick.count:  # else the half move may be a later cycle's
            self._half_move_at_tick = PendingMove()
