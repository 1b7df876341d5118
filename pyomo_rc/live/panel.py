"""The operator's nodes on a server: mode, set points and limits in; status and alarms out."""

import logging
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rc.control.alarms import Alarm
from pyomo_rc.errors import DataError, ModelError, unknown_name
from pyomo_rc.live.connection import Connection
from pyomo_rc.live.console import Console, LoopAlarm, Mode
from pyomo_rc.live.fresh_values import Readings
from pyomo_rc.modeling.layout import Layout, named

_log = logging.getLogger(__name__)

_BEAT = 1.0
"""Seconds between heartbeats."""
_MOST_BEATS = 100
"""The heartbeat counts to this and begins again, so that it fits any integer type."""
_STATUS_CODES = {"ok": 0, "unreachable": 1, "failed": 2, "manual": 3, "stopped": 4}
_ALARMS = list(dict.fromkeys(str(name) for name in (*Alarm, *LoopAlarm)))


class Panel:
    """The arguments are those of `OpcUaPlant`. `outputs` is the model's layout of them."""

    def __init__(
        self,
        outputs: Layout,
        write: bool,
        auto: str | None,
        setpoints: Mapping[str, str] | None,
        limits: Mapping[str, tuple[str | None, str | None]] | None,
        heartbeat: str | None,
        status: str | None,
        alarms: str | Mapping[str, str] | None,
    ) -> None:
        self._outputs, self._write, self._auto = outputs, write, auto
        self._targets = [(name, "setpoint", node) for name, node in named(setpoints, "setpoints")]
        for name, pair in named(limits, "limits"):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ModelError(f"The limits of {name} need nodes (lower, upper); None is open.")
            self._targets += [
                (name, *s) for s in zip(("lower", "upper"), pair, strict=True) if s[1]
            ]
        for name, _, _ in self._targets:
            outputs.where(name)
        alarms = {"": alarms} if isinstance(alarms, str) else dict(named(alarms, "alarms"))
        for name in alarms.keys() - {"", *_ALARMS}:
            raise unknown_name(name, "alarm", _ALARMS)
        self._heartbeat, self._status = (heartbeat, status) if write else (None, None)
        self._alarms = alarms if write else {}
        self._beats, self._last_beat, self._shown = 0, -math.inf, dict[str, Any]()
        self._refused: set[str] = set()

    @property
    def nodes_read(self) -> list[str]:
        return [*filter(None, [self._auto]), *(node for _, _, node in self._targets)]

    @property
    def nodes_written(self) -> list[str]:
        return [*filter(None, [self._heartbeat, self._status]), *self._alarms.values()]

    def read(self, readings: Readings, console: Console) -> None:
        """A mode that cannot be read is manual. A target that cannot be read stays as it was."""
        switch = readings[self._auto].value[0] if self._auto else 1.0
        is_auto = switch != 0 and not np.isnan(switch)
        if self._auto and self._write and np.isnan(switch):
            status = readings[self._auto].status
            cause = f"The node {self._auto} has no usable value ({status}), so the mode is manual."
            console.alarms.raise_(LoopAlarm.BAD_MODE, cause)
        console.set_mode(
            Mode.ADVISORY if not self._write else Mode.AUTO if is_auto else Mode.MANUAL
        )
        for name, kind, node in self._targets:
            entries, value = self._outputs.where(name), readings[node].as_entered
            if len(value) not in (1, len(entries)) or not np.isfinite(value).all():
                cause = f"The node {node} has no usable value for {name} ({readings[node].status})."
                console.alarms.raise_(LoopAlarm.BAD_TARGET, cause)
                continue
            for k, own in zip(entries, np.resize(value, len(entries)).tolist(), strict=True):
                console.targets.setdefault(self._outputs.labels[k], {})[kind] = own

    def show(self, connection: Connection, console: Console, is_running: bool = True) -> None:
        """Write what has changed, and all of it with each heartbeat, for a server that restarts."""
        if time.monotonic() > self._last_beat + _BEAT:
            self._beats, self._last_beat = self._beats % _MOST_BEATS + 1, time.monotonic()
            self._shown = {}
        active = list(console.alarms.active)
        status = "manual" if console.mode is Mode.MANUAL else console.status
        status = status if is_running else "stopped"
        forms = {
            self._heartbeat: (str(self._beats), self._beats, bool(self._beats % 2)),
            self._status: (status, _STATUS_CODES[status], status == "ok"),
        }
        for name, node in self._alarms.items():
            own = [alarm for alarm in active if name in ("", alarm)]
            forms[node] = " ".join(own), len(own), bool(own)
        values = {node: _as(connection.type_of(node), *own) for node, own in forms.items() if node}
        news = {node: value for node, value in values.items() if self._shown.get(node) != value}
        for node, refusal in connection.write(news).items():
            if node not in self._refused:
                _log.warning("The server refuses to write %s (%s).", node, refusal)
            self._refused.add(node)
        self._shown = values


def _as(kind: str, text: str, number: int, flag: bool) -> Any:
    """The form that a node of this type takes."""
    if kind in ("String", "LocalizedText"):
        return text
    if "Int" in kind or kind in ("Byte", "SByte"):
        return number
    if kind not in ("Boolean", "Float", "Double"):
        raise DataError(f"A status node holds {kind}. It needs a text, a number or a Boolean.")
    return flag if kind == "Boolean" else float(number)
