"""The settings: all inputs and parameters, as one vector.

An input with several blocks has several *entries* in the vector, but is one quantity of the model.
The equations therefore have one *slot* for each such quantity, and `Settings.slot_entries` says
which entry fills it in each time element.
"""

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

_BOUND_TOLERANCE = 1e-8
"""A setting may pass its bound by this fraction of its value, as a solver's result can."""


@dataclass(frozen=True)
class Slot:
    """One scalar quantity of the model that is set from outside.

    Attributes:
        track: The quantity.
        entries: (blocks,). Its positions in the vector of settings.
        steps_at_start: Whether the model has another value at the first time point than in the
            first block.
    """

    track: Track
    entries: np.ndarray
    steps_at_start: bool = False


def units_of(track: Track) -> str:
    """Return the Pyomo units of a variable or a Param as text; empty if there are none."""
    if track.kind is pyo.Expression:
        return ""
    units = track.last.parent_component().get_units()
    return "" if units is None else str(units)


class Settings:
    """The layout, nominal values and bounds of the vector: all input blocks, then all parameters.

    Args:
        inputs: By name, the declaration and its tracks.
        parameters: By name, whether it is an array, and its tracks.
        time_sets: Of the phases.

    Attributes:
        inputs, parameters, layout: The layouts of the two parts, and of the whole vector.
        slots: One for each input, and then one for each entry of each parameter.
        units: By name.
        nominal, lower, upper: (settings,).
        is_integer: (settings,). Which entries take whole numbers only.
    """

    def __init__(
        self,
        inputs: Mapping[str, tuple[Input, list[Track]]],
        parameters: Mapping[str, tuple[bool, list[Track]]],
        time_sets: Sequence[Any],
    ) -> None:
        input_sizes = {
            name: declared.blocks if declared.blocks > 1 else None
            for name, (declared, _) in inputs.items()
        }
        parameter_sizes = {
            name: len(tracks) if is_array else None
            for name, (is_array, tracks) in parameters.items()
        }
        self.inputs = Layout("input", input_sizes)
        self.parameters = Layout("parameter", parameter_sizes)
        self.layout = Layout("input or parameter", input_sizes | parameter_sizes)

        self.units: dict[str, str] = {}
        quantities: list[tuple[Track, np.ndarray]] = []
        for name, (declared, tracks) in inputs.items():
            if len(tracks) > 1 or (tracks[0].phase is None and declared.blocks > 1):
                raise ModelError(
                    f"Input {name} must be indexed by time alone. For one member of a larger Var "
                    'pass a slice, such as m.feed[:, "A"]; without a time index use one block.'
                )
            quantities.append((tracks[0], self.layout.where(name)))
            self.units[name] = declared.units or units_of(tracks[0])
        for name, (_, tracks) in parameters.items():
            entries = self.layout.where(name)
            quantities += [(track, entries[[k]]) for k, track in enumerate(tracks)]
            self.units[name] = units_of(tracks[0])

        size = len(self.layout)
        self.nominal: np.ndarray = np.empty(size)
        self.lower, self.upper = np.empty((2, size))
        self.is_integer = np.zeros(size, bool)
        self._domains: list[Any] = [None] * size
        self.slots: list[Slot] = []
        seen: set[Track] = set()
        for track, entries in quantities:
            if track.kind is pyo.Expression or track in seen:
                raise ModelError(
                    f"{track.name} cannot be {self.layout.labels[entries[0]]}: an input or "
                    "parameter is a Var or a mutable Param, and is declared once."
                )
            seen.add(track)
            self._read_range(track, entries)
            self._add_slot(track, entries, time_sets)

        overrides = {
            name: declared.value
            for name, (declared, _) in inputs.items()
            if declared.value is not None
        }
        self.nominal = self.layout.fill(self.nominal, overrides, "value")
        if np.isnan(self.nominal).any():
            label = self.layout.labels[int(np.isnan(self.nominal).argmax())]
            raise ModelError(f"{label} has no finite nominal value. Give it one with initialize=.")

    def _read_range(self, track: Track, entries: np.ndarray) -> None:
        """Take the bounds and the domain of these entries from the model."""
        is_variable = track.kind is pyo.Var
        domain = track.first.domain if is_variable else track.first.parent_component().domain
        is_numeric = isinstance(domain, pyo.RangeSet)
        if is_variable:
            lower, upper = track.last.bounds
        else:
            lower, upper = domain.bounds() if is_numeric else (None, None)
        is_integer = is_numeric and domain.isdiscrete()
        self.lower[entries] = -np.inf if lower is None else lower
        self.upper[entries] = np.inf if upper is None else upper
        self.is_integer[entries] = is_integer
        if is_numeric and (track.kind is pyo.Param or is_integer):
            for entry in entries:
                self._domains[entry] = domain

    def _add_slot(self, track: Track, entries: np.ndarray, time_sets: Sequence[Any]) -> None:
        """Add a slot, and take the nominal values of its entries from the model."""
        at_start = pyo.value(track.first, exception=False)
        values = [at_start]
        if track.phase is not None:
            values = list(block_values(track, time_sets[track.phase], len(entries)))
        self.nominal[entries] = np.nan if None in values else numbers(values, track.name)
        steps_at_start = track.phase is not None and at_start not in (None, values[0])
        self.slots.append(Slot(track, entries, steps_at_start))

    @property
    def tracks(self) -> set[Track]:
        """The quantities of the model that are set from outside."""
        return {slot.track for slot in self.slots}

    def vector(
        self, inputs: Values, parameters: Values, base: np.ndarray | None = None
    ) -> np.ndarray:
        """Put the user's values into `base`, or the nominal values. Either dict takes any name."""
        vector = self.nominal if base is None else base
        for argument, values in (("inputs", inputs), ("parameters", parameters)):
            is_table = hasattr(values, "columns")
            for name, value in named(values, argument):
                if is_table and len(value) not in (1, len(self.layout.where(name))):
                    raise ModelError(
                        f"{argument} hold in all cycles. A table by cycle is a schedule=."
                    )
                # One number fills all blocks of an input, but not an array of parameters.
                size, count = self.parameters.sizes.get(name), len(numbers(value, name))
                if size is not None and count != size:
                    raise ModelError(f"{name} takes {size} value(s), but got {count}.")
            vector = self.layout.fill(vector, values, argument)
        return vector

    def out_of_bounds(self, vector: np.ndarray) -> list[str]:
        """Describe each entry that is outside its bounds or its Pyomo domain."""
        tolerance = _BOUND_TOLERANCE * np.abs(vector)
        is_outside = (vector < self.lower - tolerance) | (vector > self.upper + tolerance)
        problems = []
        for k, (label, domain) in enumerate(zip(self.layout.labels, self._domains, strict=True)):
            if is_outside[k]:
                bounds = f"{self.lower[k]:g} to {self.upper[k]:g}"
                problems.append(f"{label} is {vector[k]:g}, outside its bounds {bounds}")
            # Beyond its bounds, a domain can only exclude fractions, or 0 as PositiveReals does.
            elif (
                domain is not None
                and (vector[k] == 0 or self.is_integer[k])
                and vector[k] not in domain
            ):
                problems.append(f"{label} is {vector[k]:g}, outside {domain!s}")
        return problems

    def scales(self, vector: np.ndarray) -> np.ndarray:
        """Return a typical size of change (settings,): the smaller of |value| and the range.

        All blocks of an input share their largest value. A value of 0 takes its range, or 1 if that
        is not finite.
        """
        size = np.abs(vector)
        for name in self.inputs.sizes:
            blocks = self.layout.where(name)
            size[blocks] = size[blocks].max()
        span = self.upper - self.lower
        fallback = np.where(np.isfinite(span) & (span > 0), span, 1.0)
        return np.where(size > 0, np.where(span > 0, np.minimum(size, span), size), fallback)

    def slot_entries(self, phase: int, mesh: Mesh) -> np.ndarray:
        """Return (elements, slots): the entry of the vector that fills each slot in a phase."""
        columns = [
            slot.entries[mesh.blocks(len(slot.entries) if slot.track.phase == phase else 1)]
            for slot in self.slots
        ]
        return np.array(columns, int).reshape(len(self.slots), len(mesh.widths)).T
