"""Keep track of a live loop's targets, which are the controller's set points and limits.

A target has three sources: the arguments that built the controller, later assignments in Python,
and the operator's nodes. The most recent change wins, across restarts too. A program that starts
with the same arguments as last time has changed nothing, and neither has a node that holds the
same value.
"""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from typing import TypedDict

import numpy as np

from pyomo_rc.control.core import Core
from pyomo_rc.control.limits import Limit
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.errors import ModelError
from pyomo_rc.live.alarm_log import LoopAlarm
from pyomo_rc.live.operating_state import OperatingState

_log = logging.getLogger(__name__)

_SETPOINT = "set point"
_LIMIT = "limit"
"""The two kinds of target, as they are named in messages and in the loop's file."""
_NODE_ROLES = {_SETPOINT: ("setpoint",), _LIMIT: ("lower", "upper")}
"""The nodes that make up one target. Their values are accepted or rejected together."""

Target = dict[str, float | None]
"""The fields of a `Limit`. A set point has just "lower" and "upper", equal unless it is a range."""
TargetTable = dict[str, dict[str, Target]]
"""By kind, and then by output label."""
StoredTargets = TypedDict(
    "StoredTargets",
    {"in force": TargetTable, "built": TargetTable, "nodes": dict[str, dict[str, float]]},
)
"""The targets in force, those that the controller was built with, and the accepted node values."""


def _describe(target: Target) -> str:
    lower, upper = target["lower"], target["upper"]
    return f"{lower:g}" if lower == upper else f"({lower}, {upper})"


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class TargetManager:
    """Applies the operator's targets to a controller, and logs every change from any source.

    Create it before the controller is restored, while that still has the program's targets.

    Args:
        core: The controller.
        state: Holds the values of the operator's nodes, and takes the events and alarms.
        manages_setpoints: False if an optimizer chooses the set points, which leaves the limits.
    """

    def __init__(self, core: Core, state: OperatingState, manages_setpoints: bool) -> None:
        self._core = core
        self._state = state
        self._manages_setpoints = manages_setpoints and core.state.target is not None
        self._is_new_controller = core.state.loop.cycle is None
        self._as_built = self._read_as_built()
        self._from_program = self._read_in_force()
        """As built, with any assignments that the program made before it started the loop."""
        self._in_force = self._from_program
        """As last seen. Comparing with it reveals assignments from another thread."""
        self._accepted_nodes: dict[str, dict[str, float]] = {}
        """By label and role, the last value that was accepted from each node."""

    def _tabulate(self, setpoints: np.ndarray | None, limits: Mapping[str, Limit]) -> TargetTable:
        """`setpoints` has the shape (2, outputs): lower and upper ends, or NaN for none."""
        table: TargetTable = {_SETPOINT: {}, _LIMIT: {}}
        if setpoints is not None:
            labels = self._core.spec.outputs.labels
            for label, (lower, upper) in zip(labels, setpoints.T, strict=True):
                if not np.isnan(lower):
                    ends = {"lower": _finite_or_none(lower), "upper": _finite_or_none(upper)}
                    table[_SETPOINT][label] = ends
        for label, limit in limits.items():
            table[_LIMIT][label] = asdict(limit)
        return table

    def _read_in_force(self) -> TargetTable:
        setpoints = self._core.target.setpoints if self._manages_setpoints else None
        return self._tabulate(setpoints, self._core.spec.limits.by_label())

    def _read_as_built(self) -> TargetTable:
        spec = self._core.spec
        goal = spec.options.goal
        setpoints = None
        if self._manages_setpoints and isinstance(goal, TrackingGoal):
            setpoints = goal.setpoints
        return self._tabulate(setpoints, spec.limits.as_built)

    def _apply(self, kind: str, label: str, target: Target) -> None:
        """Give the controller a target, or raise `ModelError` if it is impossible."""
        core = self._core
        is_point = kind == _SETPOINT and target["lower"] == target["upper"]
        value = target["lower"] if is_point else Limit(**target)  # type: ignore[arg-type]
        with core.lock:
            if kind == _LIMIT:
                core.spec.limits.change({label: value})
            else:
                core.change_setpoints(core.setpoints_with({label: value}))

    def to_stored(self) -> StoredTargets:
        return {"in force": self._in_force, "built": self._as_built, "nodes": self._accepted_nodes}

    def resume(self, stored: StoredTargets | None) -> None:
        """Merge the program's targets with those of the last run, once the controller is restored.

        Nothing is `stored` in a new folder, or in one of format 2.
        """
        last_in_force = stored["in force"] if stored else self._read_in_force()
        last_built = stored["built"] if stored else self._read_as_built()
        self._accepted_nodes = stored["nodes"] if stored else {}
        for kind, targets in self._from_program.items():
            for label, target in targets.items():
                saved = last_in_force[kind].get(label) or target
                self._resume_target(kind, label, saved, last_built[kind].get(label) or {})
        self._in_force = self._read_in_force()

    def _resume_target(self, kind: str, label: str, saved: Target, last_built: Target) -> None:
        """Apply the `saved` target, except for the fields that the program has changed since."""
        from_program = self._from_program[kind][label]
        as_built = self._as_built[kind][label]
        merged = dict(saved)
        for field, value in from_program.items():
            is_as_last_time = field in last_built and value == as_built[field] == last_built[field]
            # A controller that has run before in this program has the latest targets already.
            if not (self._is_new_controller and is_as_last_time):
                merged[field] = value
        try:
            self._apply(kind, label, merged)
        except ModelError:  # the program's new end has passed the operator's other end
            merged = from_program
            self._apply(kind, label, merged)
        outcome = f"The {kind} of {label} is {_describe(merged)}"
        if merged != saved:
            self._announce(f"{outcome} as the program says, not {_describe(saved)}.")
        elif merged != from_program:
            self._announce(
                f"{outcome} as it was changed while running, not {_describe(from_program)}."
            )

    def _announce(self, text: str, level: int = logging.WARNING) -> None:
        self._state.alarms.add_event(text)
        _log.log(level, "%s", text)

    def check_nodes(self) -> None:
        """Raise `ModelError` if a node is wired to a target that the controller does not have."""
        for label, values in self._state.targets.items():
            for role in values:
                kind = _SETPOINT if role == "setpoint" else _LIMIT
                target = self._in_force[kind].get(label)
                if target is None or (kind == _LIMIT and target[role] is None):
                    raise ModelError(
                        f"{label} has a node for a {kind} that the controller does not have."
                    )

    def update(self) -> None:
        """Apply what has changed on the nodes, and log what has changed from any source."""
        for label, values in self._state.targets.items():
            accepted = self._accepted_nodes.setdefault(label, {})
            for kind, roles in _NODE_ROLES.items():
                changed = {
                    role: values[role]
                    for role in roles
                    if role in values and values[role] != accepted.get(role)
                }
                try:
                    self._apply_node_values(label, changed)
                    accepted |= changed
                except ModelError as error:
                    cause = f"Ignoring the {kind} of {label} on the server. {error}"
                    self._state.alarms.raise_alarm(LoopAlarm.BAD_TARGET, cause)

        previous = self._in_force
        self._in_force = self._read_in_force()
        for kind, targets in self._in_force.items():
            for label, target in targets.items():
                if target != previous[kind][label]:
                    text = f"The {kind} of {label} has changed to {_describe(target)}."
                    self._announce(text, logging.INFO)

    def _apply_node_values(self, label: str, values: Mapping[str, float]) -> None:
        """Apply new values by role: either a set point, or one or both sides of a limit."""
        if (value := values.get("setpoint")) is not None:
            self._check_plausible(label, value)
            # A one-sided range stays open, and the node moves its one end.
            point: Target = {"lower": value, "upper": value}
            current = self._read_in_force()[_SETPOINT].get(label, point)
            ends = {side: None if end is None else value for side, end in current.items()}
            self._apply(_SETPOINT, label, ends)
        elif values and (limit := self._read_in_force()[_LIMIT].get(label)):
            self._apply(_LIMIT, label, {**limit, **values})

    def _check_plausible(self, label: str, value: float) -> None:
        """Raise `ModelError` for a set point that could not even be a reading of its output."""
        core = self._core
        spec = core.spec
        readout = spec.system.readout
        (k,) = spec.outputs.where(label)
        if not readout.lower[k] <= value <= readout.upper[k]:
            raise ModelError(f"It is {value:g}, outside the output's bounds.")
        as_readings = np.full(len(spec.outputs), np.nan)
        as_readings[k] = value
        with core.lock:
            if spec.plausible.excludes(as_readings, core.estimator.outputs)[k]:
                raise ModelError(f"It is {value:g}, far beyond all that the model can reach.")
