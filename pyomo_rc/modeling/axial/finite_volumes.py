"""Finite volumes along a bed: conservative, free of ripples, and with flow in either direction.

Each cell holds a linear profile with a limited slope (MUSCL). The convective flux across a face
takes the value on its upstream side, and the dispersive flux is a central difference.
"""

import bisect
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.axial.profiles import POSITION_DECIMALS, AxialGrid, AxialProfile
from pyomo_rc.modeling.axial.schemes import AxialScheme, scaled_count

_FEWEST_CELLS = 3
"""A slope needs a cell with two neighbours."""


@dataclass(frozen=True)
class FiniteVolumes(AxialScheme):
    """Equal cells, second order where a profile is smooth. Use it for sharp fronts.

    What crosses a face comes from the upstream cell, moved half a slope towards the face. Slopes
    are van Albada's, which have no kinks for Newton's method; the end cells have none. The scheme
    has the Danckwerts boundary only.

    Args:
        cells: The number of cells, from 3 to 10,000.
        order: 2, or 1 for no slopes at all. That is plain upwinding, or tanks in series.

    Raises:
        ModelError: If `cells` or `order` is out of range.

    Examples:
        >>> import pyomo_rc as rc
        >>> grid = rc.FiniteVolumes(4).grid()
        >>> grid.points
        (0.125, 0.375, 0.625, 0.875)
        >>> ramp = grid.profile(lambda z: 2 * z, inlet=0.0, velocity=1.0)
        >>> ramp.at(0.5)
        1.0
    """

    cells: int = 30
    _: KW_ONLY
    order: int = 2

    def __post_init__(self) -> None:
        whole_number(self.cells, "cells", least=_FEWEST_CELLS, most=10_000)
        whole_number(self.order, "order", most=2)

    def _finer(self, factor: float) -> "FiniteVolumes":
        cells = scaled_count(self.cells, factor, least=min(self.cells, 2 * _FEWEST_CELLS))
        return FiniteVolumes(cells, order=self.order)

    def _grid(self, inlet_flux: bool, end: float) -> "CellGrid":
        if not inlet_flux:
            raise ModelError("FiniteVolumes has the Danckwerts boundary only.")
        return CellGrid(self.cells, has_slopes=self.order > 1)


class CellGrid(AxialGrid):
    """The cells of one bed.

    Attributes:
        points: The cells' centres.
        faces: Their edges, from 0 to 1. Cell k lies between the faces k and k + 1.
        has_slopes: Whether the scheme is of second order.
        index_of: The number of each centre and each face, by its position.
    """

    def __init__(self, cells: int, has_slopes: bool) -> None:
        super().__init__((np.arange(cells) + 0.5) / cells, np.full(cells, 1 / cells))
        faces = np.round(np.linspace(0, 1, cells + 1), POSITION_DECIMALS)
        self.faces: tuple[float, ...] = tuple(faces.tolist())
        self.has_slopes = has_slopes
        self.index_of = {
            z: k for positions in (self.points, self.faces) for k, z in enumerate(positions)
        }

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
        """Describe a quantity that is carried along the bed, in either direction.

        Args:
            value: Gives the variable at a cell's centre.
            inlet: The value of what enters at 0. None is the value in the first cell.
            velocity: The speed divided by the length, or a function of a face's position that
                gives it. It may be negative.
            dispersion: The dispersion divided by the length squared, or such a function.
            backflow: The value of what enters at 1. None is the value in the last cell.
            smoothing: Below this difference between cells, in the value's units, slopes fade out.

        Returns:
            The profile, which also gives the `flux` across each face.
        """
        self._register_use()
        return CellProfile(self, value, inlet, backflow, velocity, dispersion, smoothing)


def _at_face(coefficient: Any, position: float) -> Any:
    """Evaluate a coefficient that may be a function. Pyomo's expressions are callable too."""
    is_function = callable(coefficient) and not hasattr(coefficient, "is_expression_type")
    return coefficient(position) if is_function else coefficient


class CellProfile(AxialProfile):
    """Pyomo expressions of one quantity on a `CellGrid`.

    Use one profile for all cells at a time point. Neighbours then share the expression of their
    face, which makes the model smaller and faster to read.
    """

    def __init__(
        self,
        grid: CellGrid,
        value: Callable[[float], Any],
        inlet: Any,
        backflow: Any,
        velocity: Any,
        dispersion: Any,
        smoothing: Any,
    ) -> None:
        self._cell_grid = grid
        self._in_cell = functools.cache(lambda k: value(grid.points[k]))
        self._inlet = inlet
        self._backflow = backflow
        self._velocity = velocity
        self._dispersion = dispersion
        self._smoothing = smoothing
        self._half_slopes: dict[int, Any] = {}
        self._fluxes: dict[int, Any] = {}

    def _half_slope(self, k: int) -> Any:
        """Return the change from the centre of cell k to its right face, by van Albada's limiter.

        With the differences a and b to the two neighbours, the change across the whole cell is
        a b (a + b) / (a^2 + b^2 + smoothing^2).
        """
        if k not in self._half_slopes:
            self._half_slopes[k] = 0
            if self._cell_grid.has_slopes and 0 < k < len(self._cell_grid.points) - 1:
                a = self._in_cell(k) - self._in_cell(k - 1)
                b = self._in_cell(k + 1) - self._in_cell(k)
                self._half_slopes[k] = a * b * (a + b) / (2 * (a**2 + b**2 + self._smoothing**2))
        return self._half_slopes[k]

    def _flux(self, face: int) -> Any:
        if face not in self._fluxes:
            self._fluxes[face] = self._build_flux(face)
        return self._fluxes[face]

    def _build_flux(self, face: int) -> Any:
        """Return the upwind flux, written with abs() since the velocity's sign may change."""
        cells, position = len(self._cell_grid.points), self._cell_grid.faces[face]
        velocity = _at_face(self._velocity, position)
        dispersion = _at_face(self._dispersion, position)
        left_cell, right_cell = max(face - 1, 0), min(face, cells - 1)
        left = self._in_cell(left_cell) + self._half_slope(left_cell)
        right = self._in_cell(right_cell) - self._half_slope(right_cell)
        if face == 0 and self._inlet is not None:
            left = self._inlet
        if face == cells and self._backflow is not None:
            right = self._backflow
        flux = (velocity * (left + right) + abs(velocity) * (left - right)) / 2
        if dispersion is not None and left_cell != right_cell:
            flux -= dispersion * cells * (self._in_cell(right_cell) - self._in_cell(left_cell))
        return flux

    def flux(self, face: float) -> Any:
        """Return what is carried and dispersed across one of the grid's `faces`, towards 1."""
        if face not in self._cell_grid.faces:
            raise ModelError(f"{face} is not one of the grid's faces.")
        return self._flux(self._cell_grid.index_of[face])

    def transport(self, point: float) -> Any:
        """Return what flows into a cell, less what flows out, over its width."""
        k = self._cell_grid.index_of[point]
        return (self._flux(k) - self._flux(k + 1)) * len(self._cell_grid.points)

    def at(self, position: float) -> Any:
        """Interpolate between the centres. At an end this gives the value in the end cell."""
        if not 0 <= position <= 1:
            raise ModelError(f"Position {position} is outside the bed, which runs from 0 to 1.")
        centres = self._cell_grid.points
        k = bisect.bisect(centres, position)
        if k in (0, len(centres)):
            return self._in_cell(max(k - 1, 0))
        weight = (position - centres[k - 1]) * len(centres)
        return (1 - weight) * self._in_cell(k - 1) + weight * self._in_cell(k)
