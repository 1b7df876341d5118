"""Write a move to the set points of a plant: within its hard limits, and whole or not at all.

OPC UA has no transactions, and a server may accept some values of one request and refuse others
(OPC 10000-4, Write service). What it accepted is a half move, and is rolled back. Each move is
stored before it is sent, as in a write-ahead log, so that neither a lost answer nor a crash can
hide that half of it is in force.

Vectors here have the shape (settings,). An `order` holds the inputs that the controller wants, and
`actual` the set points as they were last read. Both are NaN elsewhere.
"""

from collections.abc import Mapping

import numpy as np

from pyomo_rc.errors import DataError, ModelError, listing
from pyomo_rc.live.alarm_log import LoopAlarm
from pyomo_rc.live.connection import Connection
from pyomo_rc.live.operating_state import SETPOINT_RTOL, OperatingState, PendingMove
from pyomo_rc.modeling.layout import Value, Values, named
from pyomo_rc.modeling.system import System

_MAX_MISMATCHES_SHOWN = 3
"""An alarm names this many set points, so that its cause stays one line on the status page."""


class MoveRefusedError(DataError):
    """A move was not made, because the server or a hard limit did not allow it."""


class SetpointWriter:
    """Turns orders into moves, sends them, and rolls back those that are accepted only in part.

    Args:
        system: The model, with its bounds and its inequalities on the inputs.
        nodes: The node ids of the set points, by input name.
        bounds: Narrower (lower, upper) by input name.
    """

    def __init__(self, system: System, nodes: Mapping[str, str], bounds: Values) -> None:
        settings = system.settings
        self._system = system
        self._labels = settings.layout.labels
        self._nodes = nodes
        self._entries = {name: settings.inputs.where(name) for name in nodes}
        self._lower, self._upper = settings.layout.narrow(settings.lower, settings.upper, bounds)

    def order_vector(self, inputs: Values, applied: Values, state: OperatingState) -> np.ndarray:
        """Check inputs by name, and return them as an order. `applied` supplies the other inputs.

        Raises:
            ModelError: If an input has no node, or is beyond a hard limit. A loop must go on, so
                there the limits are left to `prepare`.
        """
        settings = self._system.settings
        vector = settings.vector(inputs, None, settings.vector(applied, None))
        ordered = settings.inputs.select(name for name, _ in named(inputs, "inputs"))
        for k in np.setdiff1d(ordered, settings.inputs.select(self._nodes)):
            raise ModelError(f"{self._labels[k]} is to be written, but has no node.")
        if not state.has_loop and len(ordered) and (problem := self._violation(vector, ordered)):
            raise ModelError(f"Nothing was written, as that is beyond a hard limit: {problem}.")
        order = np.full(len(vector), np.nan)
        order[ordered] = vector[ordered]
        return order

    def _violation(self, vector: np.ndarray, entries: np.ndarray) -> str | None:
        """Describe the first bound of these entries, or limit of the model, that is violated."""
        for k in entries:
            if not self._lower[k] <= vector[k] <= self._upper[k]:
                return f"{self._labels[k]} is {vector[k]:g}"
        problems = self._system.problems(vector)
        return problems[0] if problems else None

    def prepare(
        self, connection: Connection, order: np.ndarray, actual: np.ndarray, state: OperatingState
    ) -> PendingMove:
        """Return the move from the actual set points towards the order, within the hard limits.

        Raises:
            MoveRefusedError: If no such move exists.
            DataError: If a node cannot hold a real number.
        """
        ordered = np.flatnonzero(~np.isnan(order))
        max_move = state.move_limits(len(order))
        distance_outside = np.abs(np.clip(actual, self._lower, self._upper) - actual)
        for k in ordered:
            if distance_outside[k] > max_move[k]:
                raise MoveRefusedError(
                    f"Nothing was written: {self._labels[k]} is {actual[k]:g}, more than one move "
                    "beyond its limits. Bring it back by hand."
                )
        target = _rate_limited(self._clipped(order, state), actual, max_move)
        # The model's inequalities may involve any setting, so the rest need values too.
        vector = np.where(np.isnan(target), actual, target)
        vector = np.where(np.isnan(vector), self._system.settings.nominal, vector)
        if problem := self._violation(vector, ordered):
            raise MoveRefusedError(f"Nothing was written: from the present set points, {problem}.")
        names = [name for name, entries in self._entries.items() if np.isin(entries, ordered).any()]
        return PendingMove(
            old={name: actual[self._entries[name]] for name in names},
            new={name: self._in_node_precision(connection, name, vector, actual) for name in names},
        )

    def _clipped(self, order: np.ndarray, state: OperatingState) -> np.ndarray:
        """Clip an order to the bounds, with an alarm if that is more than rounding."""
        clipped = np.clip(order, self._lower, self._upper)
        for k in np.flatnonzero(np.abs(clipped - order) > SETPOINT_RTOL * np.abs(order)):
            state.alarms.raise_alarm(
                LoopAlarm.INPUT_NOT_FOLLOWING,
                f"{self._labels[k]} is held at its bound of {clipped[k]:g}, and {order[k]:g} was "
                "ordered. Give the controller the same bounds.",
            )
        return clipped

    def _in_node_precision(
        self, connection: Connection, name: str, vector: np.ndarray, actual: np.ndarray
    ) -> np.ndarray:
        """Return one input's entries of `vector`, rounded so that its node holds them exactly."""
        node = self._nodes[name]
        entries = self._entries[name]
        type_name = connection.type_of(node)
        if type_name == "Double":
            return vector[entries]
        if type_name == "Float":
            old = np.nan_to_num(actual[entries])
            return _round_to_single(
                vector[entries], old, self._lower[entries], self._upper[entries]
            )
        raise DataError(f"The node {node} holds {type_name}, and an input needs Float or Double.")

    def _write(self, connection: Connection, values: Mapping[str, np.ndarray]) -> dict[str, str]:
        """Write set points by name in one request, and return the status of each refused one."""
        refusals = connection.write(
            {
                self._nodes[name]: value.tolist() if len(value) > 1 else float(value[0])
                for name, value in values.items()
            }
        )
        return {name: refusals[node] for name in values if (node := self._nodes[name]) in refusals}

    def send(self, connection: Connection, move: PendingMove, state: OperatingState) -> str:
        """Write a move, and return the refused nodes as text, which is empty after success.

        If the server accepts only a part, that part stays in `state.move` for `roll_back`. If its
        answer is lost, the whole move stays there for `reconcile`.
        """
        state.move = move
        refusals = self._write(connection, move.new)
        if not refusals:
            state.move = PendingMove()
            return ""
        state.move = move.accepted_only([name for name in move.new if name not in refusals])
        return listing(f"{self._nodes[name]} ({status})" for name, status in refusals.items())

    def roll_back(self, connection: Connection, state: OperatingState) -> None:
        """Write the old values of a half move. What cannot be restored stays in `state.move`."""
        move = state.move
        if move.is_half:
            old_values = {name: old for name, old in move.old.items() if not np.isnan(old).any()}
            restored = old_values.keys() - self._write(connection, old_values).keys()
            state.move = move.accepted_only([name for name in move.old if name not in restored])

    def reconcile(self, actual: np.ndarray, state: OperatingState) -> None:
        """Work out from the actual set points what has become of the pending move.

        An alarm stands while half of it is in force. A set point that no longer lies between its
        old and its new value has been changed by somebody else, and is not rolled back.
        """
        move = state.move
        moved, unmoved, not_overridden = [], [], []
        for name, new in move.new.items():
            old = move.old[name]
            value = actual[self._entries[name]]
            is_old = np.allclose(value, old, rtol=SETPOINT_RTOL, atol=0)
            is_new = np.allclose(value, new, rtol=SETPOINT_RTOL, atol=0)
            is_outside = np.any((value < np.minimum(old, new)) | (value > np.maximum(old, new)))
            if is_new and not is_old:
                moved.append(name)
            if is_old and not is_new:
                unmoved.append(name)
            if is_old or is_new or not is_outside:
                not_overridden.append(name)
        if move.is_half:
            self.raise_half_move_alarm(move, state)
            state.move = move.accepted_only(not_overridden)
        elif moved and unmoved:
            state.move = move.accepted_only(moved)
            self.raise_half_move_alarm(state.move, state)
        elif not any(np.isnan(actual[self._entries[name]]).any() for name in move.new):
            state.move = PendingMove()  # all of it or none of it was made

    def raise_half_move_alarm(self, half_move: PendingMove, state: OperatingState) -> None:
        nodes = listing(self._nodes[name] for name in half_move.new)
        state.alarms.raise_alarm(LoopAlarm.HALF_MOVE, f"Only {nodes} took its part of a move.")

    def as_vector(self, move: PendingMove) -> np.ndarray:
        """Return the new values of a move, with NaN for all other settings."""
        vector = np.full(len(self._labels), np.nan)
        for name, new in move.new.items():
            vector[self._entries[name]] = new
        return vector

    def by_name(self, written: np.ndarray) -> dict[str, Value]:
        """Return the values of a vector by input name, without those that are NaN."""
        values: dict[str, Value] = {}
        for name, entries in self._entries.items():
            value = written[entries]
            if not np.isnan(value).any():
                values[name] = value if len(value) > 1 else value[0]
        return values

    def describe_mismatch(self, written: np.ndarray, actual: np.ndarray) -> str | None:
        """Say which set points do not hold what was written, or return None if all do."""
        settings = self._system.settings
        tolerance = SETPOINT_RTOL * np.maximum(np.abs(written), settings.scales(settings.nominal))
        mismatches = [
            f"{self._labels[k]} holds {actual[k]:g}, not the {written[k]:g} ordered"
            for k in np.flatnonzero(np.abs(written - actual) > tolerance)
        ]
        if not mismatches:
            return None
        return f"The set point of {listing(mismatches, _MAX_MISMATCHES_SHOWN)}."


def _rate_limited(order: np.ndarray, actual: np.ndarray, max_move: np.ndarray) -> np.ndarray:
    """Shorten the move from `actual` to `order`, in the same direction, until it obeys `max_move`.

    The controller obeys that limit too, but the set points may have changed since its step.
    """
    if np.any(np.isnan(actual) & ~np.isnan(order) & np.isfinite(max_move)):
        raise MoveRefusedError("Nothing was written: a set point has no value to move from.")
    move = np.nan_to_num(order - actual)
    too_far = np.abs(move) > max_move
    fraction = np.min(max_move[too_far] / np.abs(move[too_far]), initial=1.0)
    return order - (1 - fraction) * move


def _round_to_single(
    value: np.ndarray, old: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Round to single precision, without lengthening the move from `old` or passing a bound.

    Where the nearest single does either, its neighbour in the safe direction is taken instead.
    """
    single = value.astype(np.float32)
    towards = np.where(np.abs(single - old) > np.abs(value - old), old, single)
    single = np.nextafter(single, towards.astype(np.float32))
    towards = np.where(single > upper, -np.inf, np.where(single < lower, np.inf, single))
    return np.nextafter(single, towards.astype(np.float32)).astype(float)
