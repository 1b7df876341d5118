"""The operator's interface on an OPC UA server.

The loop reads the mode switch, set points and limits. It writes its status, its alarms and a
heartbeat, each in the form that suits the node's data type.
"""

import logging
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_rc.control.alarms import Alarm
from pyomo_rc.errors import DataError, ModelError, unknown_name
from pyomo_rc.live.alarm_log import LoopAlarm
from pyomo_rc.live.connection import Connection, Readings, WrittenValue
from pyomo_rc.live.operating_state import Mode, OperatingState
from pyomo_rc.modeling.layout import Layout, named

_log = logging.getLogger(__name__)

_HEARTBEAT_INTERVAL = 1.0
"""Seconds."""
_MAX_HEARTBEAT = 100
"""The heartbeat counts to this and begins again, so that it fits any integer type."""
_STATUS_CODES = {"ok": 0, "unreachable": 1, "failed": 2, "manual": 3, "stopped": 4}
_ALARM_NAMES = list(dict.fromkeys(str(name) for name in (*Alarm, *LoopAlarm)))
_ALL_ALARMS = ""
"""Takes the place of an alarm's name, for a node that shows them all."""


class _TargetNode(NamedTuple):
    """A node that holds an output's "setpoint", or its "lower" or "upper" limit."""

    output: str
    role: str
    node: str


class _Indication(NamedTuple):
    """Something to show the operator, in the forms for a text, a numeric and a Boolean node."""

    text: str
    number: int
    flag: bool

    def for_type(self, type_name: str) -> WrittenValue:
        if type_name in ("String", "LocalizedText"):
            return self.text
        if "Int" in type_name or type_name in ("Byte", "SByte"):
            return self.number
        if type_name in ("Float", "Double"):
            return float(self.number)
        if type_name == "Boolean":
            return self.flag
        raise DataError(f"A status node holds {type_name}. It needs a text, a number or a Boolean.")


class OperatorNodes:
    """Reads the operator's commands and writes the loop's indications.

    `outputs` is the layout of the model's outputs. The other arguments are those of `OpcUaPlant`.
    Without `write`, the indications are not written either.
    """

    def __init__(
        self,
        outputs: Layout,
        *,
        write: bool,
        auto: str | None,
        setpoints: Mapping[str, str] | None,
        limits: Mapping[str, tuple[str | None, str | None]] | None,
        heartbeat: str | None,
        status: str | None,
        alarms: str | Mapping[str, str] | None,
    ) -> None:
        self._outputs = outputs
        self._may_write = write
        self._auto_node = auto
        self._target_nodes = _target_nodes(setpoints, limits)
        for target in self._target_nodes:
            outputs.where(target.output)  # raises for an unknown name
        alarm_nodes = (
            {_ALL_ALARMS: alarms} if isinstance(alarms, str) else dict(named(alarms, "alarms"))
        )
        for name in alarm_nodes.keys() - {_ALL_ALARMS, *_ALARM_NAMES}:
            raise unknown_name(name, "alarm", _ALARM_NAMES)
        self._heartbeat_node = heartbeat if write else None
        self._status_node = status if write else None
        self._alarm_nodes = alarm_nodes if write else {}

        self._heartbeat = 0
        self._last_heartbeat_time = -math.inf
        self._last_written: dict[str, WrittenValue] = {}
        self._refusals_logged: set[str] = set()

    @property
    def nodes_read(self) -> list[str]:
        return [*filter(None, [self._auto_node]), *(target.node for target in self._target_nodes)]

    @property
    def nodes_written(self) -> list[str]:
        single_nodes = filter(None, [self._heartbeat_node, self._status_node])
        return [*single_nodes, *self._alarm_nodes.values()]

    def read_commands(self, readings: Readings, state: OperatingState) -> None:
        """Update the mode and the targets in `state`. An unreadable target stays as it is."""
        state.set_mode(self._mode(readings, state))
        for output, role, node in self._target_nodes:
            entries = self._outputs.where(output)
            values = readings[node].as_entered
            if len(values) not in (1, len(entries)) or not np.isfinite(values).all():
                state.alarms.raise_alarm(
                    LoopAlarm.BAD_TARGET,
                    f"The node {node} has no usable value for {output} ({readings[node].status}).",
                )
                continue
            for k, value in zip(entries, np.resize(values, len(entries)).tolist(), strict=True):
                state.targets.setdefault(self._outputs.labels[k], {})[role] = value

    def _mode(self, readings: Readings, state: OperatingState) -> Mode:
        """Read the mode switch. One that is unreadable fails safe, to manual with an alarm."""
        if not self._may_write:
            return Mode.ADVISORY
        if not self._auto_node:
            return Mode.AUTO
        switch = readings[self._auto_node]
        if np.isnan(switch.value[0]):
            state.alarms.raise_alarm(
                LoopAlarm.BAD_MODE,
                f"The node {self._auto_node} has no usable value ({switch.status}), so the mode is "
                "manual.",
            )
            return Mode.MANUAL
        return Mode.AUTO if switch.value[0] != 0 else Mode.MANUAL

    def write_indications(
        self, connection: Connection, state: OperatingState, is_running: bool = True
    ) -> None:
        """Write what has changed. Each heartbeat rewrites all, in case the server restarted."""
        if time.monotonic() > self._last_heartbeat_time + _HEARTBEAT_INTERVAL:
            self._heartbeat = self._heartbeat % _MAX_HEARTBEAT + 1
            self._last_heartbeat_time = time.monotonic()
            self._last_written = {}
        values = {
            node: indication.for_type(connection.type_of(node))
            for node, indication in self._indications(state, is_running).items()
            if node
        }
        changed = {
            node: value for node, value in values.items() if self._last_written.get(node) != value
        }
        for node, status in connection.write(changed).items():
            if node not in self._refusals_logged:
                _log.warning("The server refuses to write %s (%s).", node, status)
                self._refusals_logged.add(node)
        self._last_written = values

    def _indications(
        self, state: OperatingState, is_running: bool
    ) -> dict[str | None, _Indication]:
        """Return what each node should show. The key is None for a node that was not given."""
        if not is_running:
            status = "stopped"
        elif state.mode is Mode.MANUAL:
            status = "manual"
        else:
            status = state.status
        beat = self._heartbeat
        indications = {
            self._heartbeat_node: _Indication(str(beat), beat, bool(beat % 2)),
            self._status_node: _Indication(status, _STATUS_CODES[status], status == "ok"),
        }
        for name, node in self._alarm_nodes.items():
            active = [alarm for alarm in state.alarms.active if name in (_ALL_ALARMS, alarm)]
            indications[node] = _Indication(" ".join(active), len(active), bool(active))
        return indications


def _target_nodes(
    setpoints: Mapping[str, str] | None, limits: Mapping[str, tuple[str | None, str | None]] | None
) -> list[_TargetNode]:
    targets = [_TargetNode(name, "setpoint", node) for name, node in named(setpoints, "setpoints")]
    for name, pair in named(limits, "limits"):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"The limits of {name} need nodes (lower, upper); None is open.")
        for role, node in zip(("lower", "upper"), pair, strict=True):
            if node:
                targets.append(_TargetNode(name, role, node))
    return targets
