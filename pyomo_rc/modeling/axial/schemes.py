"""Axial schemes: convection and dispersion along a bed, on positions from 0 to 1."""

import abc
import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.util import quicksum
from scipy import sparse
from scipy.special import roots_jacobi

from pyomo_rc.errors import ModelError, unknown_name, whole_number
from pyomo_rc.modeling.polynomials import differentiation, interpolation, quadrature

_BOUNDARIES = ("danckwerts", "dirichlet", "far_side")
FINENESS = contextvars.ContextVar("fineness", default=1.0)
"""While a model is built again for another grid, every scheme multiplies its points by this."""
GRIDS_IN_USE = contextvars.ContextVar["list[AxialGrid] | None"]("grids in use", default=None)
"""While a model's rules are probed, each grid that gives a profile adds itself to this list."""
Terms = list[tuple[int, float]]
"""The nonzeros of a row of an operator: 0 for the boundary or 1 + a point, and the weight."""


def scaled(count: int, factor: float, least: int = 1) -> int:
    return max(math.ceil(count * factor - 1e-9), least)


@dataclass(frozen=True)
class _Operators:
    """Linear maps of (boundary value, values at the points)."""

    convection: Any
    dispersion: Any
    reading: Callable[[float], np.ndarray]
    inlet_slope: np.ndarray | None = None
    """If given, the boundary value follows from the inlet flux; otherwise it is the inlet value."""

    @functools.cached_property
    def inlet_terms(self) -> Terms:
        """Those of the points in the `inlet_slope`."""
        return [] if self.inlet_slope is None else _terms(self.inlet_slope[None])[0][1:]

    @functools.cached_property
    def reading_terms(self) -> Callable[[float], Terms]:
        reading = self.reading
        return functools.lru_cache(lambda position: _terms(reading(position)[None])[0])


class AxialGrid:
    """The points of one bed. Index variables by `points`, and ask for a `profile` in each rule.

    Attributes:
        points: Positions as fractions of the length; beyond 1 for the far-side boundary.
        weights: Each point's share of the bed, for integrals over its length.
    """

    def __init__(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        dispersed: _Operators | None = None,
        plug: _Operators | None = None,
    ) -> None:
        self.points: tuple[float, ...] = tuple(np.round(points, 9).tolist())
        self.weights: dict[float, float] = dict(zip(self.points, weights.tolist(), strict=True))
        self._pieces: list[slice] = []
        """The runs of points through which the scheme puts one polynomial, if it does."""
        self._order = 1
        """At least this power of the spacing stands in the scheme's error."""
        self._operators = {k: own for k, own in ((False, dispersed), (True, plug)) if own}
        self._terms = {
            (kind, part): dict(zip(self.points, _terms(getattr(operators, part)), strict=True))
            for kind, operators in self._operators.items()
            for part in ("convection", "dispersion")
        }

    def _note_use(self) -> None:
        if (grids := GRIDS_IN_USE.get()) is not None and self not in grids:
            grids.append(self)

    def __deepcopy__(self, memo: Any) -> "AxialGrid":
        return memo.setdefault(id(self), self)  # it never changes, so copies of a model share it

    def profile(
        self, value: Callable[[float], Any], *, inlet: Any, velocity: Any, dispersion: Any = None
    ) -> "AxialProfile":
        """A quantity that is carried along the bed.

        Args:
            value: Gives the variable at a point.
            inlet: Its value in the entering stream.
            velocity: The coefficient of -d/dz: the speed divided by the length.
            dispersion: The coefficient of d2/dz2: the dispersion divided by the length squared.
                None is plug flow, which has no outlet condition.
        """
        self._note_use()
        return AxialProfile(self, value, inlet, velocity, dispersion)


def _terms(matrix: Any) -> list[Terms]:
    rows = sparse.csr_array(matrix)
    size = np.abs(rows.data).max(initial=0.0)
    return [
        [
            (int(k), float(w))
            for k, w in zip(rows.indices[a:b], rows.data[a:b], strict=True)
            if abs(w) > 1e-14 * size
        ]
        for a, b in pairwise(rows.indptr)
    ]


class AxialProfile:
    """Pyomo expressions of one quantity on an `AxialGrid`; made by `AxialGrid.profile`."""

    def __init__(
        self,
        grid: AxialGrid,
        value: Callable[[float], Any],
        inlet: Any,
        velocity: Any,
        dispersion: Any,
    ) -> None:
        self._grid, self._value = grid, value
        self._velocity, self._dispersion = velocity, dispersion
        self._operators = grid._operators[dispersion is None]
        self._boundary = inlet
        self._values: dict[int, Any] = {}  # Pyomo takes long to look a member up
        slope = self._operators.inlet_slope
        if slope is not None:
            inside = self._sum(self._operators.inlet_terms)
            self._boundary = (velocity * inlet + dispersion * inside) / (
                velocity - dispersion * float(slope[0])
            )

    def _sum(self, terms: Terms) -> Any:
        points = self._grid.points
        for k, _ in terms:
            if k not in self._values:
                self._values[k] = self._value(points[k - 1]) if k else self._boundary
        return quicksum(w * self._values[k] for k, w in terms)

    def transport(self, point: float) -> Any:
        """-velocity * d/dz + dispersion * d2/dz2 at one of the points, boundaries included."""
        terms, plug = self._grid._terms, self._dispersion is None
        rate = self._velocity * self._sum(terms[plug, "convection"][point])
        return (
            rate if plug else rate + self._dispersion * self._sum(terms[plug, "dispersion"][point])
        )

    def at(self, position: float) -> Any:
        """The value at any position; 1 is the outlet."""
        if not 0 <= position <= max(1.0, self._grid.points[-1]):
            raise ModelError(f"Position {position} is outside the bed, which runs from 0 to 1.")
        return self._sum(self._operators.reading_terms(float(position)))


class AxialScheme(abc.ABC):
    """Base of the schemes."""

    def grid(self, boundary: str = "danckwerts", *, far_side: float = 10.0) -> AxialGrid:
        """The grid of one bed.

        Args:
            boundary: "danckwerts" (inlet flux, zero slope at the outlet; conserves mass),
                "dirichlet" (inlet value instead) or "far_side" (inlet value, zero slope far away).
            far_side: Where the far-side slope is zero, in lengths of the bed.
        """
        if boundary not in _BOUNDARIES:
            raise unknown_name(boundary, "boundary", _BOUNDARIES)
        if boundary == "far_side" and not 1 < far_side < np.inf:
            raise ModelError(f"far_side must be above 1 bed length, not {far_side!r}.")
        scheme = self if FINENESS.get() == 1 else self._finer(FINENESS.get())
        return scheme._grid(boundary == "danckwerts", far_side if boundary == "far_side" else 1.0)

    def _finer(self, factor: float) -> "AxialScheme":
        """With `factor` times the points, or somewhat more."""
        return self

    @abc.abstractmethod
    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid: ...


@dataclass(frozen=True)
class SpectralElements(AxialScheme):
    """Continuous Lobatto elements with the inlet flux imposed weakly: conservative, high order.

    Args:
        elements: The number of equal elements, or their edges from 0 to 1.
        degree: The polynomial degree in each.
    """

    elements: int | Sequence[float] = 1
    degree: int = 8

    def __post_init__(self) -> None:
        whole_number(self.degree, "degree", least=2, most=30)
        edges = self._edges()
        if edges[0] != 0 or abs(edges[-1] - 1) > 1e-9 or not np.all(np.diff(edges) > 0):
            raise ModelError("The edges of axial elements must rise from 0 to 1.")

    def _edges(self) -> np.ndarray:
        if np.ndim(self.elements):
            return np.asarray(self.elements, float)
        return np.linspace(0, 1, whole_number(self.elements, "elements", most=10_000) + 1)

    def _finer(self, factor: float) -> "SpectralElements":
        edges = self._edges()
        places = np.linspace(0, len(edges) - 1, scaled(len(edges) - 1, factor) + 1)
        return SpectralElements(np.interp(places, range(len(edges)), edges).tolist(), self.degree)

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        edges, degree = self._edges().tolist(), self.degree
        inside = len(edges) - 1
        while edges[-1] < end - 1e-9:  # the far side matters less with distance
            width = 3 * (edges[-1] - edges[-2]) if len(edges) > inside + 1 else 1 - edges[-2]
            edges.append(end if edges[-1] + 1.5 * width > end else edges[-1] + width)
        nodes = np.r_[0, (roots_jacobi(degree - 1, 1, 1)[0] + 1) / 2, 1]
        slope, share = differentiation(nodes), quadrature(nodes)
        count = degree * (len(edges) - 1) + 1
        points, mass, weights = np.zeros((3, count))
        flow, spread = (sparse.lil_array((count, count + 1)) for _ in range(2))
        for k, (left, right) in enumerate(pairwise(edges)):
            rows, columns = (slice(k * degree + j, (k + 1) * degree + 1 + j) for j in (0, 1))
            points[rows] = left + (right - left) * nodes
            mass[rows] += (right - left) * share
            weights[rows] += (right - left) * share * (k < inside)
            flow[rows, columns] -= share[:, None] * slope
            spread[rows, columns] -= slope.T @ (share[:, None] * slope) / (right - left)
        flow[0, 0] += 1.0
        flow[0, 1] -= 1.0
        first = 0 if inlet_flux else 1  # with a given inlet value, node 0 is that value

        def reading(position: float) -> np.ndarray:
            k = int(np.clip(np.searchsorted(edges, position) - 1, 0, len(edges) - 2))
            row, local = np.zeros(count + 1), slice(k * degree, (k + 1) * degree + 1)
            row[1:][local] = interpolation(points[local], position)
            return row[first:]

        per_mass = sparse.diags_array(1 / mass)
        matrices = ((per_mass @ matrix.tocsr())[first:, first:] for matrix in (flow, spread))
        operators = _Operators(next(matrices), next(matrices), reading)
        grid = AxialGrid(points[first:], weights[first:], operators, operators)
        starts = degree * np.arange(inside) - first
        grid._pieces = [slice(max(start, 0), start + degree + 1) for start in starts]
        grid._order = min(degree, 3)
        return grid


def _collocated(
    slope: np.ndarray, curvature: np.ndarray, reading: Callable[[float], np.ndarray], flux: bool
) -> _Operators:
    """The equation holds at every node but the inlet, which is row 0."""
    return _Operators(-slope[1:], curvature[1:], reading, slope[0] if flux else None)


@dataclass(frozen=True)
class OrthogonalCollocation(AxialScheme):
    """One polynomial through `points` interior Gauss points and both ends."""

    points: int = 8

    def __post_init__(self) -> None:
        whole_number(self.points, "points", most=40)

    def _finer(self, factor: float) -> "OrthogonalCollocation":
        return OrthogonalCollocation(scaled(self.points, factor, min(self.points, 4)))

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        if end > 1:
            raise ModelError(
                "One polynomial cannot span the far side. Use CubicSplines or SpectralElements."
            )
        roots, weights = np.polynomial.legendre.leggauss(self.points)
        nodes = np.r_[0, (roots + 1) / 2, 1]
        slope = differentiation(nodes)
        # All nodal values from those before the outlet, by the zero slope there.
        closed = np.vstack([np.eye(len(nodes) - 1), -slope[-1, :-1] / slope[-1, -1]])
        dispersed = _collocated(
            (slope @ closed)[:-1],
            (slope @ slope @ closed)[:-1],
            lambda z: interpolation(nodes, z) @ closed,
            inlet_flux,
        )
        open_slope = differentiation(nodes[:-1])
        plug = _collocated(
            open_slope, 0 * open_slope, lambda z: interpolation(nodes[:-1], z), False
        )
        grid = AxialGrid(nodes[1:-1], weights / 2, dispersed, plug)
        grid._pieces, grid._order = [slice(0, self.points)], 2
        return grid


@dataclass(frozen=True)
class CubicSplines(AxialScheme):
    """Cubic spline collocation on `points` equally spaced knots after the inlet."""

    points: int = 10

    def __post_init__(self) -> None:
        whole_number(self.points, "points", least=3, most=200)

    def _finer(self, factor: float) -> "CubicSplines":
        return CubicSplines(scaled(self.points, factor, min(self.points, 5)))

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

        knots = np.linspace(0, 1, self.points + 1)
        cells = np.diff(np.r_[0, (knots[1:-1] + knots[2:]) / 2, 1])
        if end > 1:
            knots, cells = np.append(knots, end), np.append(cells, 0.0)

        def operators(outlet: Any, flux: bool) -> _Operators:
            spline = CubicSpline(knots, np.eye(len(knots)), bc_type=("not-a-knot", outlet))
            return _collocated(spline(knots, 1), spline(knots, 2), spline, flux)

        dispersed = operators((1, np.zeros(len(knots))), inlet_flux)
        grid = AxialGrid(knots[1:], cells, dispersed, operators("not-a-knot", False))
        grid._order = 2
        return grid
