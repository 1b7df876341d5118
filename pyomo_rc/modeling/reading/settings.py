"""Inputs and parameters: everything that is set from outside, as one vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.declarations import Input
from pyomo_rc.modeling.layout import Layout, Values, named, numbers
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.known_values import block_values
from pyomo_rc.modeling.reading.tracks import Track


@dataclass(frozen=True)
class Slot:
    """One quantity of the model that is set from outside, and its entries in the vector.

    `first_differs` says that the model has another value at the first point than in the first
    block.
    """

    track: Track
    entries: np.ndarray
    first_differs: bool = False


def units_of(track: Track) -> str:
    if track.kind is pyo.Expression:
        return ""
    units = track.last.parent_component().get_units()
    return "" if units is None else str(units)


class Settings:
    """The vector holds all input blocks first, then all parameters."""

    def __init__(
        self,
        inputs: Mapping[str, tuple[Input, list[Track]]],
        parameters: Mapping[str, tuple[bool, list[Track]]],
        times: Sequence[Any],
    ) -> None:
        blocks = {name: i.blocks if i.blocks > 1 else None for name, (i, _) in inputs.items()}
        sizes = {name: len(t) if many else None for name, (many, t) in parameters.items()}
        self.inputs = Layout("input", blocks)
        self.parameters = Layout("parameter", sizes)
        self.layout = Layout("input or parameter", blocks | sizes)
        self.slots: list[Slot] = []
        self.units: dict[str, str] = {}
        for name, (declared, tracks) in inputs.items():
            if len(tracks) > 1 or (tracks[0].phase is None and declared.blocks > 1):
                raise ModelError(
                    f"Input {name} must be indexed by time alone. For one member of a larger Var "
                    'pass a slice, such as m.feed[:, "A"]; without a time index use one block.'
                )
            self.slots.append(Slot(tracks[0], self.layout.where(name)))
            self.units[name] = declared.units or units_of(tracks[0])
        for name, (_, tracks) in parameters.items():
            places = self.layout.where(name)
            self.slots += [Slot(track, places[[k]]) for k, track in enumerate(tracks)]
            self.units[name] = units_of(tracks[0])
        self.nominal: np.ndarray = np.empty(len(self.layout))
        self._read_slots(times)
        given = {name: i.value for name, (i, _) in inputs.items() if i.value is not None}
        self.nominal = self.layout.fill(self.nominal, given, "value")
        if np.isnan(self.nominal).any():
            label = self.layout.labels[int(np.isnan(self.nominal).argmax())]
            raise ModelError(f"{label} has no finite nominal value. Give it one with initialize=.")

    def _read_slots(self, times: Sequence[Any]) -> None:
        size = len(self.layout)
        self.lower, self.upper = np.empty((2, size))
        self.whole = np.zeros(size, bool)
        """Which entries take whole numbers only."""
        self._domains: list[Any] = [None] * size
        taken: set[Track] = set()
        for k, slot in enumerate(self.slots):
            track, data = slot.track, slot.track.first
            if track.kind is pyo.Expression or track in taken:
                raise ModelError(
                    f"{track.name} cannot be {self.layout.labels[slot.entries[0]]}: an input or "
                    "parameter is a Var or a mutable Param, and is declared once."
                )
            taken.add(track)
            domain = data.domain if track.kind is pyo.Var else data.parent_component().domain
            numeric = isinstance(domain, pyo.RangeSet)
            low, high = (None, None) if not numeric else domain.bounds()
            if track.kind is pyo.Var:
                low, high = track.last.bounds
            values = [first := pyo.value(data, exception=False)]
            if track.phase is not None:
                values = list(block_values(track, times[track.phase], len(slot.entries)))
                self.slots[k] = Slot(track, slot.entries, first not in (None, values[0]))
            self.nominal[slot.entries] = np.nan if None in values else numbers(values, track.name)
            self.whole[slot.entries] = numeric and domain.isdiscrete()
            self.lower[slot.entries] = -np.inf if low is None else low
            self.upper[slot.entries] = np.inf if high is None else high
            for entry in slot.entries:
                self._domains[entry] = (
                    domain if numeric and (track.kind is pyo.Param or self.whole[entry]) else None
                )

    def vector(self, inputs: Values, parameters: Values, base: Any = None) -> np.ndarray:
        """`base`, or the nominal values, with the given ones put in. Either dict takes any name."""
        vector = self.nominal if base is None else base
        for argument, values in (("inputs", inputs), ("parameters", parameters)):
            for name, value in named(values, argument):
                if hasattr(values, "columns") and len(value) not in (
                    1,
                    len(self.layout.where(name)),
                ):
                    raise ModelError(
                        f"{argument} hold in all cycles. A table by cycle is a schedule=."
                    )
                size, count = self.parameters.sizes.get(name), len(numbers(value, name))
                if size is not None and count != size:
                    raise ModelError(f"{name} takes {size} value(s), but got {count}.")
            vector = self.layout.fill(vector, values, argument)
        return vector

    def out_of_bounds(self, vector: np.ndarray) -> list[str]:
        slack = 1e-8 * np.abs(vector)
        outside = (vector < self.lower - slack) | (vector > self.upper + slack)
        return [
            f"{label} is {vector[k]:g}, outside "
            + (f"its bounds {self.lower[k]:g} to {self.upper[k]:g}" if outside[k] else str(domain))
            for k, (label, domain) in enumerate(zip(self.layout.labels, self._domains, strict=True))
            if outside[k]
            or (
                domain is not None and (vector[k] == 0 or self.whole[k]) and vector[k] not in domain
            )
        ]

    def scales(self, vector: np.ndarray) -> np.ndarray:
        """A typical size of change: the range where it is finite and tighter than the value."""
        size = np.abs(vector)
        for name in self.inputs.sizes:
            size[self.layout.where(name)] = size[self.layout.where(name)].max()
        span = self.upper - self.lower
        fallback = np.where(np.isfinite(span) & (span > 0), span, 1.0)
        return np.where(size > 0, np.where(span > 0, np.minimum(size, span), size), fallback)

    def schedule(self, phase: int, mesh: Mesh) -> np.ndarray:
        """For each element of a phase, the entry of the vector that fills each slot."""
        columns: Sequence[np.ndarray] = [
            slot.entries[mesh.blocks(len(slot.entries) if slot.track.phase == phase else 1)]
            for slot in self.slots
        ]
        return np.array(columns, int).reshape(len(self.slots), len(mesh.widths)).T
