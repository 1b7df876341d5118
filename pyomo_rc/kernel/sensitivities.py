"""Forward sensitivities of a solved phase, by its start and its settings.

A *sweep* propagates first-order perturbations through the elements, one after the other, with the
LU factors of their Newton matrices (sensitivities.c has the equation). It is a Jacobian-matrix
product: each column of its arguments is one direction of perturbation.
"""

import ctypes
from dataclasses import dataclass

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.kernel.elements import Elements
from pyomo_rc.kernel.function import Program
from pyomo_rc.kernel.library import SweepStruct, address, indices, library
from pyomo_rc.kernel.phase import PhaseKernel

_PANEL = 8
"""As in lu.h: so many columns are swept at once, for the price of two single ones."""
_MAX_SINGLE_COLUMNS = 2
"""More columns than this are cheaper when padded to whole panels."""
_COLUMN_COST = 0.01
"""Sweeping one column through an element costs about this fraction of solving the element."""
_MAX_CACHED_PROGRAMS = 32
"""Each set of perturbed settings has a program. A job asks for only a few sets."""


@dataclass(frozen=True)
class _PartialDerivatives:
    """The partial derivatives that a sweep needs, listed as `Sweep` in sensitivities.c says.

    Attributes:
        part_ends: Where each of three parts of the list ends: the residual's derivatives by the
            slopes, the residual's by the settings, and all those of the signals.
        rows, inputs: Shape (entries,). The position of each derivative.
        program: Computes their values.
    """

    part_ends: tuple[int, int, int]
    rows: np.ndarray
    inputs: np.ndarray
    program: Program


_PARTIAL_DERIVATIVES = CacheKey[dict[bytes, _PartialDerivatives]]()
"""A kernel's compiled derivatives, by the indices of the perturbed settings."""


def _compile(kernel: PhaseKernel, perturbed: np.ndarray) -> _PartialDerivatives:
    """Differentiate by the `perturbed` settings only, since models have many that stay fixed."""
    first_setting = kernel.states + kernel.unknowns
    parts = [kernel.jacobian.select(kernel.pattern.by_slope)]
    for entries in kernel.differentiate(first_setting + perturbed):
        among_perturbed = np.searchsorted(perturbed, entries.inputs - first_setting)
        parts.append(entries._replace(inputs=first_setting + among_perturbed))
    parts.append(kernel.signal_jacobian)
    rows, inputs, nodes, _ = (np.concatenate(field) for field in zip(*parts, strict=True))
    by_slopes, by_settings = np.cumsum([len(part.rows) for part in parts[:2]]).tolist()
    return _PartialDerivatives(
        (by_slopes, by_settings, len(rows)),
        rows.astype(np.int32),
        inputs.astype(np.int32),
        kernel.program(nodes),
    )


@dataclass(frozen=True)
class Sweep:
    """The first-order changes in a phase, with one column for each direction.

    Attributes:
        end: Shape (unknowns, columns). Those of the unknowns at the end of the phase.
        signals: Shape (elements * points * signals, columns).
        values: Shape (elements * points, unknowns, columns), or None if not asked for.
    """

    end: np.ndarray
    signals: np.ndarray
    values: np.ndarray | None


def _padded(array: np.ndarray, columns: int) -> np.ndarray:
    """Return a contiguous array whose last axis is padded with zeros to this length."""
    if array.shape[-1] == columns:
        return np.ascontiguousarray(array, float)
    padded = np.zeros((*array.shape[:-1], columns))
    padded[..., : array.shape[-1]] = array
    return padded


class Sensitivities:
    """The linearization of a phase at one solution.

    Attributes:
        factors: The LU factors at that solution. They also warm-start nearby solutions.
    """

    def __init__(self, kernel: PhaseKernel, elements: Elements) -> None:
        self._kernel = kernel
        self._elements = elements
        self.factors = kernel.factor(elements)
        self._evaluated: dict[bytes, tuple[_PartialDerivatives, np.ndarray]] = {}

    def _partial_derivatives(self, perturbed: np.ndarray) -> tuple[_PartialDerivatives, np.ndarray]:
        """Return the derivatives for these settings, and their values at all points."""
        key, kernel = perturbed.tobytes(), self._kernel
        if key not in self._evaluated:
            compiled = kernel.cache.get(_PARTIAL_DERIVATIVES, dict)
            if (partials := compiled.get(key)) is None:
                if len(compiled) > _MAX_CACHED_PROGRAMS:
                    compiled.clear()
                partials = compiled[key] = _compile(kernel, indices(perturbed, kernel.settings))
            self._evaluated[key] = partials, kernel.sample(partials.program, self._elements)
        return self._evaluated[key]

    def sweep(
        self,
        start: np.ndarray,
        settings: np.ndarray,
        defects: np.ndarray | None = None,
        with_values: bool = False,
    ) -> Sweep:
        """Propagate perturbations through the phase, to first order.

        Args:
            start: Shape (states, columns). The changes of the states at the start.
            settings: Shape (elements, settings, columns). The changes of the settings.
            defects: Shape (elements, unknowns, columns). Added to the values at each element's end.
            with_values: Whether to return the changes of the unknowns at all points.
        """
        kernel, count = self._kernel, len(self._elements)
        points, unknowns = count * kernel.points, kernel.unknowns
        columns = requested = start.shape[1]
        if requested > _MAX_SINGLE_COLUMNS:
            columns += -requested % _PANEL
        perturbed = np.flatnonzero(settings.any(axis=(0, 2)))
        partials, partial_values = self._partial_derivatives(perturbed)
        settings = _padded(settings[:, perturbed], columns)
        defects = None if defects is None else _padded(defects, columns)
        end = np.zeros((unknowns, columns))
        end[: kernel.states, :requested] = start
        signals = np.empty((points * kernel.signals, columns))
        values = np.empty((points, unknowns, columns)) if with_values else None
        struct = SweepStruct(
            *partials.part_ends,
            kernel.signals,
            len(perturbed),
            columns,
            partials.rows.ctypes.data,
            partials.inputs.ctypes.data,
            partial_values.ctypes.data,
            address(self._elements.rates, (count,)),
            address(settings, (count, len(perturbed), columns)),
            None if defects is None else address(defects, (count, unknowns, columns)),
            end.ctypes.data,
            signals.ctypes.data,
            None if values is None else values.ctypes.data,
        )
        for batch in kernel.batches(0, count, _COLUMN_COST * (columns + _PANEL)):
            if library().rc_phase_sweep(
                kernel.address, self.factors.address, ctypes.byref(struct), *batch
            ):
                raise MemoryError("The kernel of pyomo_rc ran out of memory for a sweep.")
        values = None if values is None else values[..., :requested]
        return Sweep(end[:, :requested], signals[:, :requested], values)
