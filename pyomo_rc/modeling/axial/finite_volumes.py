"""Finite volumes along a bed: conservative, free of ripples, and with flow in either direction."""

import bisect
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.axial.schemes import AxialGrid, AxialProfile, AxialScheme, scaled

_FEWEST_CELLS = 3


@dataclass(frozen=True)
class FiniteVolumes(AxialScheme):
    """Equal `cells`, second order where a profile is smooth. Use it for sharp fronts.

    What crosses a face comes from the upstream cell, moved half a slope towards the face. Slopes
    are van Albada's, which have no kinks for Newton's method; the end cells have none. With an
    `order` of 1 no cell has one: that is plain upwinding, or tanks in series.
    """

    cells: int = 30
    _: KW_ONLY
    order: int = 2

    def __post_init__(self) -> None:
        whole_number(self.cells, "cells", least=_FEWEST_CELLS, most=10_000)
        whole_number(self.order, "order", most=2)

    def _finer(self, factor: float) -> "FiniteVolumes":
        return FiniteVolumes(
            scaled(self.cells, factor, min(self.cells, 2 * _FEWEST_CELLS)), order=self.order
        )

    def _grid(self, inlet_flux: bool, end: float) -> "CellGrid":
        if not inlet_flux:
            raise ModelError("FiniteVolumes has the Danckwerts boundary only.")
        return CellGrid(self.cells, self.order > 1)


class CellGrid(AxialGrid):
    """Its `points` are the cells' centres, and its `faces` their edges, from 0 to 1."""

    def __init__(self, cells: int, has_slopes: bool) -> None:
        super().__init__((np.arange(cells) + 0.5) / cells, np.full(cells, 1 / cells))
        self.faces: tuple[float, ...] = tuple(np.round(np.linspace(0, 1, cells + 1), 9).tolist())
        self._has_slopes = has_slopes
        self._numbers = {z: k for own in (self.points, self.faces) for k, z in enumerate(own)}

    def profile(
        self,
        value: Callable[[float], Any],
        *,
        inlet: Any,
        velocity: Any,
        dispersion: Any = None,
        backflow: Any = None,
        smoothing: Any = 1e-6,
    ) -> "CellProfile":
        """As for any grid, but `velocity` may be negative.

        Args:
            velocity, dispersion: Each may be a function of a face's position.
            inlet, backflow: The values of what enters at 0 and at 1. None is the end cell's own.
            smoothing: Below this difference between cells, in the value's units, slopes fade out.
        """
        self._note_use()
        return CellProfile(self, value, (inlet, backflow), velocity, dispersion, smoothing)


class CellProfile(AxialProfile):
    """Keep one for all cells at a time point, and neighbours share the expression of their face."""

    def __init__(
        self,
        grid: CellGrid,
        value: Callable[[float], Any],
        entering: tuple[Any, Any],
        velocity: Any,
        dispersion: Any,
        smoothing: Any,
    ) -> None:
        self._cells, self._entering, self._smoothing = grid, entering, smoothing
        self._cell = functools.cache(lambda k: value(grid.points[k]))
        self._coefficients = velocity, dispersion
        self._slopes: dict[int, Any] = {}
        self._fluxes: dict[int, Any] = {}

    def _half_slope(self, k: int) -> Any:
        if k not in self._slopes:
            self._slopes[k] = 0
            if self._cells._has_slopes and 0 < k < len(self._cells.points) - 1:
                a, b = self._cell(k) - self._cell(k - 1), self._cell(k + 1) - self._cell(k)
                self._slopes[k] = a * b * (a + b) / (2 * (a**2 + b**2 + self._smoothing**2))
        return self._slopes[k]

    def _flux(self, face: int) -> Any:
        if face not in self._fluxes:
            count, position = len(self._cells.points), self._cells.faces[face]
            velocity, dispersion = (
                own(position) if callable(own) and not hasattr(own, "is_expression_type") else own
                for own in self._coefficients
            )
            before, after = max(face - 1, 0), min(face, count - 1)
            left = self._cell(before) + self._half_slope(before)
            right = self._cell(after) - self._half_slope(after)
            if face == 0 and self._entering[0] is not None:
                left = self._entering[0]
            if face == count and self._entering[1] is not None:
                right = self._entering[1]
            flux = (velocity * (left + right) + abs(velocity) * (left - right)) / 2
            if dispersion is not None and before != after:
                flux -= dispersion * count * (self._cell(after) - self._cell(before))
            self._fluxes[face] = flux
        return self._fluxes[face]

    def flux(self, face: float) -> Any:
        """What is carried and dispersed across one of the grid's `faces`, towards 1."""
        if face not in self._cells.faces:
            raise ModelError(f"{face} is not one of the grid's faces.")
        return self._flux(self._cells._numbers[face])

    def transport(self, point: float) -> Any:
        """What flows into a cell, less what flows out, over its width."""
        k = self._cells._numbers[point]
        return (self._flux(k) - self._flux(k + 1)) * len(self._cells.points)

    def at(self, position: float) -> Any:
        """Interpolated between the centres. At an end it is the end cell's value, which leaves."""
        if not 0 <= position <= 1:
            raise ModelError(f"Position {position} is outside the bed, which runs from 0 to 1.")
        points = self._cells.points
        k = bisect.bisect(points, position)
        if k in (0, len(points)):
            return self._cell(max(k - 1, 0))
        share = (position - points[k - 1]) * len(points)
        return (1 - share) * self._cell(k - 1) + share * self._cell(k)
