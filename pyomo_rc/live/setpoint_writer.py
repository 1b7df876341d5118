"""Write a move to the set points of a plant: within its hard limits, and whole or not at all.

OPC UA has no transactions, and a server may take some values of one request and refuse others
(OPC 10000-4, Write service). What it took is then set back. Each move is stored before it is sent,
as in a write-ahead log, so neither a lost answer nor a kill hides that half of it is in force.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rc.errors import DataError, ModelError, listing
from pyomo_rc.live.connection import Connection
from pyomo_rc.live.console import Console, LoopAlarm, OpenMove
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System

_SAME = 1e-6
"""A set point holds its order to this share, which allows for single precision."""


class RefusedError(DataError):
    """A move was not made."""


class Writer:
    """Vectors run over all settings. `nodes` are those of the inputs, by name."""

    def __init__(self, system: System, nodes: Mapping[str, str], bounds: Values) -> None:
        settings = system.settings
        self._system, self._nodes = system, nodes
        self._entries = {name: settings.inputs.where(name) for name in nodes}
        self._bounds = settings.layout.narrow(settings.lower, settings.upper, bounds)

    def _broken_limit(self, vector: np.ndarray, entries: np.ndarray) -> str | None:
        labels, (lower, upper) = self._system.settings.layout.labels, self._bounds
        outside = [k for k in entries if not lower[k] <= vector[k] <= upper[k]]
        problems = [f"{labels[k]} is {vector[k]:g}" for k in outside] or self._system.problems(
            vector
        )
        return problems[0] if problems else None

    def order(self, inputs: Values, held: Values, console: Console) -> np.ndarray:
        """The inputs, with NaN for all other settings.

        Beyond a hard limit it raises. A loop must go on, so there `prepare` stops at the limit.
        """
        settings = self._system.settings
        vector = settings.vector(inputs, None, settings.vector(held, None))
        ordered = settings.inputs.select(name for name, _ in named(inputs, "inputs"))
        for k in np.setdiff1d(ordered, settings.inputs.select(self._nodes)):
            raise ModelError(f"{settings.layout.labels[k]} is to be written, but has no node.")
        if (
            console.on_poll is None
            and len(ordered)
            and (problem := self._broken_limit(vector, ordered))
        ):
            raise ModelError(f"Nothing was written, as that is beyond a hard limit: {problem}.")
        return np.where(np.isin(np.arange(len(vector)), ordered), vector, np.nan)

    def prepare(
        self, connection: Connection, order: np.ndarray, held: np.ndarray, console: Console
    ) -> OpenMove:
        """The move from what the set points hold now, which is NaN where that is unknown.

        Raises:
            RefusedError: If a hard limit forbids it.
        """
        ordered = np.flatnonzero(~np.isnan(order))
        names = [name for name, own in self._entries.items() if np.isin(own, ordered).any()]
        beyond = np.abs(np.clip(held, *self._bounds) - held) > console.move_limits(len(held))
        for k in ordered[beyond[ordered]]:
            raise RefusedError(
                f"Nothing was written: {self._system.settings.layout.labels[k]} is {held[k]:g}, "
                "more than one move beyond its limits. Bring it back by hand."
            )
        target = self._within_max_move(self._within_bounds(order, console), held, console)
        vector = np.where(np.isnan(target), held, target)
        vector = np.where(np.isnan(vector), self._system.settings.nominal, vector)
        if problem := self._broken_limit(vector, ordered):
            raise RefusedError(f"Nothing was written: from the present set points, {problem}.")
        return OpenMove(
            old={name: held[self._entries[name]] for name in names},
            new={name: self._typed(connection, name, vector, held) for name in names},
        )

    def _request(self, connection: Connection, values: Mapping[str, np.ndarray]) -> dict[str, str]:
        """Gives the status of the inputs that were refused."""
        refusals = connection.write({self._nodes[name]: _plain(v) for name, v in values.items()})
        return {name: refusals[node] for name in values if (node := self._nodes[name]) in refusals}

    def send(self, connection: Connection, move: OpenMove, console: Console) -> str:
        """Gives the nodes that were refused, as text. What else was taken is left to take back."""
        console.move = move
        refusals = self._request(connection, move.new)
        console.move = move.part([name for name in move.new if refusals and name not in refusals])
        texts = [f"{self._nodes[name]} ({status})" for name, status in refusals.items()]
        return listing(texts) if texts else ""

    def take_back(self, connection: Connection, console: Console) -> None:
        """Undo what is left of half a move."""
        if (move := console.move).is_half:
            known = {name: old for name, old in move.old.items() if not np.isnan(old).any()}
            undone = known.keys() - self._request(connection, known).keys()
            console.move = move.part([name for name in move.old if name not in undone])

    def review(self, held: np.ndarray, console: Console) -> None:
        """Compare an open move with the set points. An alarm stands while half of it is in force.

        A set point that has left the move's way is somebody else's by now, and is not taken back.
        """
        move, taken, left, ours = console.move, [], [], []
        for name in move.new:
            now, old, new = held[self._entries[name]], move.old[name], move.new[name]
            is_old, is_new = (np.allclose(now, own, _SAME, 0) for own in (old, new))
            taken += [name] * (is_new and not is_old)
            left += [name] * (is_old and not is_new)
            is_aside = np.any((now < np.minimum(old, new)) | (now > np.maximum(old, new)))
            ours += [name] * (is_old or is_new or not is_aside)
        if move.is_half or (taken and left):
            self.raise_half_move(move if move.is_half else move.part(taken), console)
            console.move = move.part(ours if move.is_half else taken)
        elif not any(np.isnan(held[self._entries[name]]).any() for name in move.new):
            console.move = OpenMove()

    def raise_half_move(self, half: OpenMove, console: Console) -> None:
        nodes = listing(self._nodes[name] for name in half.new)
        console.alarms.raise_(LoopAlarm.HALF_MOVE, f"Only {nodes} took its part of a move.")

    def vector(self, move: OpenMove) -> np.ndarray:
        """Its new values, with NaN elsewhere."""
        vector = np.full(len(self._system.settings.layout), np.nan)
        for name, new in move.new.items():
            vector[self._entries[name]] = new
        return vector

    def by_name(self, written: np.ndarray) -> dict[str, Any]:
        values = {name: written[entries] for name, entries in self._entries.items()}
        return {k: v if len(v) > 1 else v[0] for k, v in values.items() if not np.isnan(v).any()}

    def _within_bounds(self, order: np.ndarray, console: Console) -> np.ndarray:
        inside, labels = np.clip(order, *self._bounds), self._system.settings.layout.labels
        for k in np.flatnonzero(np.abs(inside - order) > _SAME * np.abs(order)):
            console.alarms.raise_(
                LoopAlarm.INPUT_NOT_FOLLOWING,
                f"{labels[k]} is held at its bound of {inside[k]:g}, and {order[k]:g} was ordered. "
                "Give the controller the same bounds.",
            )
        return inside

    @staticmethod
    def _within_max_move(order: np.ndarray, held: np.ndarray, console: Console) -> np.ndarray:
        """The set points may have changed since the order was made. Go a part of the way then."""
        limits = console.move_limits(len(order))
        if np.any(np.isnan(held) & ~np.isnan(order) & np.isfinite(limits)):
            raise RefusedError("Nothing was written: a set point has no value to move from.")
        move = np.nan_to_num(order - held)
        too_far = np.abs(move) > limits
        share = np.min(limits[too_far] / np.abs(move[too_far]), initial=1.0)
        return order - (1 - share) * move

    def _typed(
        self, connection: Connection, name: str, vector: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        node, entries = self._nodes[name], self._entries[name]
        value, kind = vector[entries], connection.type_of(node)
        if kind not in ("Double", "Float"):
            raise DataError(f"The node {node} holds {kind}, and an input needs Float or Double.")
        if kind == "Float":  # round towards the old value, and so past no limit
            lower, upper = (side[entries] for side in self._bounds)
            old, single = np.nan_to_num(held[entries]), value.astype(np.float32)
            inwards = np.where(np.abs(single - old) > np.abs(value - old), old, single)
            single = np.nextafter(single, inwards.astype(np.float32))
            inwards = np.where(single > upper, -np.inf, np.where(single < lower, np.inf, single))
            value = np.nextafter(single, inwards.astype(np.float32))
        return value.astype(float)

    def not_held(self, written: np.ndarray, held: np.ndarray) -> str | None:
        """Which set points differ from what was written."""
        labels, scales = self._system.settings.layout.labels, self._system.settings.scales
        allowed = _SAME * np.maximum(np.abs(written), scales(self._system.settings.nominal))
        off = np.flatnonzero(np.abs(written - held) > allowed)
        texts = (f"{labels[k]} holds {held[k]:g}, not the {written[k]:g} ordered" for k in off)
        return f"The set point of {listing(texts, 3)}." if len(off) else None


def _plain(value: np.ndarray) -> float | list[float]:
    return value.tolist() if len(value) > 1 else float(value[0])
