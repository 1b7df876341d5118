"""Sweep changes of the start and the settings through a solved phase (see sensitivities.c)."""

import ctypes
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.function import Program
from pyomo_rc.kernel.library import SweepStruct, address, indices, library
from pyomo_rc.kernel.phase import Elements, PhaseKernel

PANEL = 8
"""As in lu.h: columns are swept so many at a time, for the price of two single ones."""
_COLUMN_COST = 0.01
"""Sweeping one column through an element costs about this share of solving the element."""
_KEPT_PROGRAMS = 32
"""For so many sets of moved settings. A job asks for a few."""


@dataclass(frozen=True)
class _Derivatives:
    """The entries that a sweep needs when some settings move, in the order of `Sweep`."""

    part_ends: tuple[int, ...]
    rows: np.ndarray
    inputs: np.ndarray
    program: Program


def _compile(kernel: PhaseKernel, moved: np.ndarray) -> _Derivatives:
    """Only the settings that move are differentiated by: models have many that stay."""
    active = kernel.states + kernel.unknowns
    parts = [kernel.jacobian.select(kernel.pattern.by_slope)]
    for entries in kernel.differentiate(active + moved):
        parts.append(
            entries._replace(inputs=active + np.searchsorted(moved, entries.inputs - active))
        )
    parts.append(kernel.signal_jacobian)
    rows, inputs, nodes, _ = (np.concatenate(field) for field in zip(*parts, strict=True))
    by_slopes, by_settings = np.cumsum([len(part.rows) for part in parts[:2]]).tolist()
    ends = by_slopes, by_settings, len(rows)
    return _Derivatives(ends, rows.astype(np.int32), inputs.astype(np.int32), kernel.program(nodes))


@dataclass(frozen=True)
class Sweep:
    """The changes in a phase, each with a last axis for the columns.

    Attributes:
        end: (unknowns, columns), at the end of the phase.
        signals: (elements * points * signals, columns)
        values: (elements * points, unknowns, columns), if they were asked for.
    """

    end: np.ndarray
    signals: np.ndarray
    values: np.ndarray | None


def _widened(array: np.ndarray, columns: int) -> np.ndarray:
    if array.shape[-1] == columns:
        return np.ascontiguousarray(array, float)
    wide = np.zeros((*array.shape[:-1], columns))
    wide[..., : array.shape[-1]] = array
    return wide


class Sensitivities:
    """The linearization of a phase at one solution, whose `factors` suit nearby solutions too."""

    def __init__(self, kernel: PhaseKernel, elements: Elements) -> None:
        self._kernel, self._elements = kernel, elements
        self.factors = kernel.factor(elements)
        self._sampled: dict[bytes, tuple[_Derivatives, np.ndarray]] = {}

    def _derivatives(self, moved: np.ndarray) -> tuple[_Derivatives, np.ndarray]:
        key, kernel = moved.tobytes(), self._kernel
        if key not in self._sampled:
            if (derivatives := kernel.cache.get(key)) is None:
                if len(kernel.cache) > _KEPT_PROGRAMS:
                    kernel.cache.clear()
                derivatives = kernel.cache[key] = _compile(kernel, indices(moved, kernel.settings))
            self._sampled[key] = derivatives, kernel.sample(derivatives.program, self._elements)
        return self._sampled[key]

    def sweep(
        self,
        start: np.ndarray,
        settings: np.ndarray,
        defects: np.ndarray | None = None,
        with_values: bool = False,
    ) -> Sweep:
        """The first-order effect of some columns of changes.

        Args:
            start: (states, columns)
            settings: (elements, settings, columns)
            defects: (elements, unknowns, columns), added to the values at each element's end.
        """
        kernel, count, asked = self._kernel, len(self._elements), start.shape[1]
        points, unknowns = count * kernel.points, kernel.unknowns
        columns = asked if asked <= 2 else -(-asked // PANEL) * PANEL
        moved = np.flatnonzero(settings.any(axis=(0, 2)))
        derivatives, sampled = self._derivatives(moved)
        settings = _widened(settings[:, moved], columns)
        defects = None if defects is None else _widened(defects, columns)
        end = np.zeros((unknowns, columns))
        end[: kernel.states, :asked] = start
        signals = np.empty((points * kernel.signals, columns))
        values = np.empty((points, unknowns, columns)) if with_values else None
        struct = SweepStruct(
            *derivatives.part_ends,
            *(kernel.signals, len(moved), columns),
            *(derivatives.rows.ctypes.data, derivatives.inputs.ctypes.data, sampled.ctypes.data),
            address(self._elements.rates, (count,)),
            address(settings, (count, len(moved), columns)),
            None if defects is None else address(defects, (count, unknowns, columns)),
            *(end.ctypes.data, signals.ctypes.data),
            None if values is None else values.ctypes.data,
        )
        for span in kernel.ranges(0, count, _COLUMN_COST * (columns + PANEL)):
            if library().rc_phase_sweep(
                kernel.address, self.factors.address, ctypes.byref(struct), *span
            ):
                raise MemoryError("The kernel of pyomo_rc ran out of memory for a sweep.")
        return Sweep(
            end[:, :asked], signals[:, :asked], None if values is None else values[..., :asked]
        )
