"""The grid of a bed, and the Pyomo expressions of a quantity on it.

A linear scheme of `schemes.py` supplies matrices that act on the vector

    (boundary value, value at point 1, ..., value at point n).

Here their rows become weighted sums of the user's variables.
"""

import contextvars
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.util import quicksum
from scipy import sparse

from pyomo_rc.errors import ModelError

GRIDS_IN_USE = contextvars.ContextVar["list[AxialGrid] | None"]("grids in use", default=None)
"""While a model's rules are probed, each grid that gives a profile adds itself to this list."""
POSITION_DECIMALS = 9
"""Positions are rounded, since they index variables and appear in their names."""
_NEGLIGIBLE_WEIGHT = 1e-14
"""A weight below this fraction of the largest in its matrix is rounding noise, and is dropped."""

Stencil = list[tuple[int, float]]
"""The nonzeros of one row, as (column, weight). Column 0 is the boundary value."""


@dataclass(frozen=True)
class Operators:
    """The linear maps of a scheme with n points.

    Attributes:
        convection: (n, 1 + n). Gives -d/dz at the points.
        dispersion: (n, 1 + n). Gives d2/dz2 at the points.
        interpolation: From a position to the weights (1 + n,) of the value there.
        inlet_slope: (1 + n,). Gives d/dz at the inlet. With it, the boundary value follows from
            Danckwerts' condition. Without it, the boundary value is that of the entering stream.
    """

    convection: np.ndarray | sparse.csr_array
    dispersion: np.ndarray | sparse.csr_array
    interpolation: Callable[[float], np.ndarray]
    inlet_slope: np.ndarray | None = None


def _stencils(matrix: np.ndarray | sparse.csr_array) -> list[Stencil]:
    """Return the stencil of each row."""
    rows = sparse.csr_array(matrix)
    largest = np.abs(rows.data).max(initial=0.0)
    return [
        [
            (int(column), float(weight))
            for column, weight in zip(rows.indices[start:end], rows.data[start:end], strict=True)
            if abs(weight) > _NEGLIGIBLE_WEIGHT * largest
        ]
        for start, end in pairwise(rows.indptr)
    ]


class _StencilTable:
    """The rows of `Operators` as stencils, made once for all profiles on a grid.

    Attributes:
        convection, dispersion: The stencil at each point.
        boundary_slope: The weight of the boundary value in d/dz at the inlet, or None.
        interior_slope: The rest of that stencil.
    """

    def __init__(self, points: Sequence[float], operators: Operators) -> None:
        self.convection = dict(zip(points, _stencils(operators.convection), strict=True))
        self.dispersion = dict(zip(points, _stencils(operators.dispersion), strict=True))
        slope = operators.inlet_slope
        self.boundary_slope = None if slope is None else float(slope[0])
        self.interior_slope = [] if slope is None else _stencils(slope[None])[0][1:]
        self._interpolation = operators.interpolation
        self._by_position: dict[float, Stencil] = {}

    def value_at(self, position: float) -> Stencil:
        if position not in self._by_position:
            self._by_position[position] = _stencils(self._interpolation(position)[None])[0]
        return self._by_position[position]


class AxialGrid:
    """The points of one bed, as `AxialScheme.grid` makes them.

    Index variables by `points`, and ask for a `profile` in each rule.

    Attributes:
        points: Positions as fractions of the length; beyond 1 for the far-side boundary.
        weights: Each point's share of the bed, for integrals over its length.
    """

    def __init__(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        dispersed: Operators | None = None,
        plug_flow: Operators | None = None,
        *,
        pieces: Sequence[slice] = (),
        order: int = 1,
    ) -> None:
        self.points: tuple[float, ...] = tuple(np.round(points, POSITION_DECIMALS).tolist())
        self.weights: dict[float, float] = dict(zip(self.points, weights.tolist(), strict=True))
        self._pieces = list(pieces)
        self._order = order
        self._dispersed = None if dispersed is None else _StencilTable(self.points, dispersed)
        self._plug_flow = None if plug_flow is None else _StencilTable(self.points, plug_flow)

    def _register_use(self) -> None:
        if (grids := GRIDS_IN_USE.get()) is not None and self not in grids:
            grids.append(self)

    def __deepcopy__(self, memo: dict[int, "AxialGrid"]) -> "AxialGrid":
        return memo.setdefault(id(self), self)  # it never changes, so copies of a model share it

    def profile(
        self, value: Callable[[float], Any], *, inlet: Any, velocity: Any, dispersion: Any = None
    ) -> "AxialProfile":
        """Describe a quantity that is carried along the bed.

        Args:
            value: Gives the variable at a point.
            inlet: Its value in the entering stream.
            velocity: The coefficient of -d/dz: the speed divided by the length.
            dispersion: The coefficient of d2/dz2: the dispersion divided by the length squared.
                None is plug flow, which has no outlet condition.

        Returns:
            The profile, which gives the transport term at each point and the value anywhere.
        """
        self._register_use()
        stencils = self._plug_flow if dispersion is None else self._dispersed
        assert stencils is not None  # a grid without operators overrides this method
        return AxialProfile(self, stencils, value, inlet, velocity, dispersion)


def polynomial_pieces(grid: AxialGrid) -> list[slice]:
    """Return each run of points through which the scheme puts one polynomial, if it does."""
    return grid._pieces  # noqa: SLF001


def convergence_order(grid: AxialGrid) -> int:
    """Return a lower bound on p, where the scheme's error falls as (spacing) ** p."""
    return grid._order  # noqa: SLF001


class AxialProfile:
    """Pyomo expressions of one quantity on an `AxialGrid`, as `AxialGrid.profile` makes them."""

    def __init__(
        self,
        grid: AxialGrid,
        stencils: _StencilTable,
        value: Callable[[float], Any],
        inlet: Any,
        velocity: Any,
        dispersion: Any,
    ) -> None:
        self._grid = grid
        self._stencils = stencils
        self._value = value
        self._velocity = velocity
        self._dispersion = dispersion
        self._by_column: dict[int, Any] = {}  # Pyomo takes long to look a member up
        self._boundary = inlet
        if stencils.boundary_slope is not None:
            # Danckwerts: velocity * c(0) - dispersion * c'(0) = velocity * inlet, solved for c(0).
            interior = self._weighted_sum(stencils.interior_slope)
            self._boundary = (velocity * inlet + dispersion * interior) / (
                velocity - dispersion * stencils.boundary_slope
            )

    def _weighted_sum(self, stencil: Stencil) -> Any:
        points, values = self._grid.points, self._by_column
        for column, _ in stencil:
            if column not in values:
                values[column] = self._value(points[column - 1]) if column else self._boundary
        return quicksum(weight * values[column] for column, weight in stencil)

    def transport(self, point: float) -> Any:
        """Give the rate of change by convection and dispersion, with the boundary conditions.

        Args:
            point: One of the grid's `points`.

        Returns:
            The Pyomo expression of -velocity * d/dz + dispersion * d2/dz2 there.
        """
        convection = self._velocity * self._weighted_sum(self._stencils.convection[point])
        if self._dispersion is None:
            return convection
        return convection + self._dispersion * self._weighted_sum(self._stencils.dispersion[point])

    def at(self, position: float) -> Any:
        """Interpolate the profile.

        Args:
            position: Any fraction of the bed's length; 1 is the outlet.

        Returns:
            The Pyomo expression of the value there.

        Raises:
            ModelError: If the position is outside the bed.
        """
        if not 0 <= position <= max(1.0, self._grid.points[-1]):
            raise ModelError(f"Position {position} is outside the bed, which runs from 0 to 1.")
        return self._weighted_sum(self._stencils.value_at(float(position)))
