"""The high-order axial schemes: spectral elements, orthogonal collocation and cubic splines.

Each approximates -d/dz and d2/dz2 on positions z from 0 to 1 by matrices that include the boundary
conditions. `profiles.py` turns those into Pyomo expressions.
"""

import abc
import contextvars
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import roots_jacobi

from pyomo_rc.errors import ModelError, unknown_name, whole_number
from pyomo_rc.modeling.axial.profiles import AxialGrid, Operators
from pyomo_rc.modeling.polynomials import differentiation, interpolation, quadrature

FINENESS = contextvars.ContextVar("fineness", default=1.0)
"""While a model is built again for another grid, every scheme multiplies its points by this."""
_BOUNDARIES = ("danckwerts", "dirichlet", "far_side")
_ROUNDING = 1e-9
_FAR_SIDE_GROWTH = 3
"""Beyond the outlet each element is this much wider than the last, since it matters less."""


def scaled_count(count: int, factor: float, least: int = 1) -> int:
    """Multiply a number of points by `factor`, and round up."""
    return max(math.ceil(count * factor - _ROUNDING), least)


class AxialScheme(abc.ABC):
    """The base class of the schemes that discretize convection and dispersion along a bed."""

    def grid(self, boundary: str = "danckwerts", *, far_side: float = 10.0) -> AxialGrid:
        """Make the grid of one bed.

        Args:
            boundary: "danckwerts" (inlet flux, zero slope at the outlet; conserves mass),
                "dirichlet" (inlet value instead) or "far_side" (inlet value, zero slope far away).
            far_side: Where the far-side slope is zero, in lengths of the bed.

        Returns:
            The grid, whose `points` index the bed's variables.

        Raises:
            ModelError: If the boundary is unknown or the scheme does not offer it, or if
                `far_side` is not above 1.
        """
        if boundary not in _BOUNDARIES:
            raise unknown_name(boundary, "boundary", _BOUNDARIES)
        if boundary == "far_side" and not 1 < far_side < np.inf:
            raise ModelError(f"far_side must be above 1 bed length, not {far_side!r}.")
        scheme: AxialScheme = self if FINENESS.get() == 1 else self._finer(FINENESS.get())
        return scheme._grid(boundary == "danckwerts", far_side if boundary == "far_side" else 1.0)

    def _finer(self, factor: float) -> "AxialScheme":
        """Return the scheme with `factor` times the points, or somewhat more."""
        return self

    @abc.abstractmethod
    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        """Make the grid with zero slope at z = `end`, and with the inlet's flux or value given."""


@dataclass(frozen=True)
class SpectralElements(AxialScheme):
    """Continuous Lobatto elements with the inlet flux imposed weakly: conservative, high order.

    Args:
        elements: The number of equal elements, or their edges from 0 to 1.
        degree: The polynomial degree in each, from 2 to 30.

    Raises:
        ModelError: If a number is out of range, or the edges do not rise from 0 to 1.

    Examples:
        A plug-flow reactor with a Damköhler number of 1 lets exp(-1) of its feed through.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> grid = rc.SpectralElements(elements=2, degree=6).grid()
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.c = pyo.Var(m.t, grid.points, initialize=0.0)
        >>> m.dcdt = DerivativeVar(m.c, wrt=m.t)
        >>> def along(t):
        ...     return grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=1.0)
        >>> @m.Constraint(m.t, grid.points)
        ... def balance(m, t, z):
        ...     return m.dcdt[t, z] == along(t).transport(z) - m.c[t, z]
        >>> m.outlet = pyo.Expression(m.t, rule=lambda m, t: along(t).at(1.0))
        >>> process = rc.Process(m, rc.Phase(m.t), outputs={"outlet": rc.Mean(m.outlet)})
        >>> print(round(rc.solve_css(process).outputs["outlet"], 4))
        0.3679
    """

    elements: int | Sequence[float] = 1
    degree: int = 8

    def __post_init__(self) -> None:
        whole_number(self.degree, "degree", least=2, most=30)
        edges = self._edges()
        if edges[0] != 0 or abs(edges[-1] - 1) > _ROUNDING or not np.all(np.diff(edges) > 0):
            raise ModelError("The edges of axial elements must rise from 0 to 1.")

    def _edges(self) -> np.ndarray:
        if np.ndim(self.elements):
            return np.asarray(self.elements, float)
        return np.linspace(0, 1, whole_number(self.elements, "elements", most=10_000) + 1)

    def _finer(self, factor: float) -> "SpectralElements":
        """Interpolate the edges by their number, which keeps the user's grading."""
        edges = self._edges()
        numbers = np.linspace(0, len(edges) - 1, scaled_count(len(edges) - 1, factor) + 1)
        return SpectralElements(np.interp(numbers, range(len(edges)), edges).tolist(), self.degree)

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        """Assemble the Galerkin form, with Lobatto quadrature so that the mass matrix is diagonal.

        With the differentiation matrix D and the quadrature weights W of the unit element, an
        element of width h adds h W to the mass, -W D to the convection, and -D' W D / h to the
        dispersion. The inlet flux adds (inlet - c_0) to the convection at node 0. A zero slope at
        the far end is the natural boundary condition.
        """
        degree = self.degree
        bed_edges = self._edges().tolist()
        bed_elements = len(bed_edges) - 1
        edges = _extended_to(end, bed_edges)
        nodes = np.r_[0, (roots_jacobi(degree - 1, 1, 1)[0] + 1) / 2, 1]
        slope, lobatto = differentiation(nodes), quadrature(nodes)
        count = degree * (len(edges) - 1) + 1
        points, mass, weights = np.zeros((3, count))
        convection = sparse.lil_array((count, count + 1))
        dispersion = sparse.lil_array((count, count + 1))
        for k, (left, right) in enumerate(pairwise(edges)):
            width = right - left
            rows = slice(k * degree, (k + 1) * degree + 1)
            columns = slice(rows.start + 1, rows.stop + 1)  # column 0 is the inlet
            points[rows] = left + width * nodes
            mass[rows] += width * lobatto
            if k < bed_elements:
                weights[rows] += width * lobatto
            convection[rows, columns] -= lobatto[:, None] * slope
            dispersion[rows, columns] -= slope.T @ (lobatto[:, None] * slope) / width
        convection[0, 0] += 1.0
        convection[0, 1] -= 1.0
        # With a given inlet value, node 0 is no unknown: it becomes the boundary value.
        first = 0 if inlet_flux else 1

        def weights_at(position: float) -> np.ndarray:
            k = int(np.clip(np.searchsorted(edges, position) - 1, 0, len(edges) - 2))
            element = slice(k * degree, (k + 1) * degree + 1)
            row = np.zeros(count + 1)
            row[1:][element] = interpolation(points[element], position)
            return row[first:]

        inverse_mass = sparse.diags_array(1 / mass)
        operators = Operators(
            (inverse_mass @ convection.tocsr())[first:, first:],
            (inverse_mass @ dispersion.tocsr())[first:, first:],
            weights_at,
        )
        starts = degree * np.arange(bed_elements) - first
        return AxialGrid(
            points[first:],
            weights[first:],
            dispersed=operators,
            plug_flow=operators,
            pieces=[slice(max(start, 0), start + degree + 1) for start in starts],
            order=min(degree, 3),
        )


def _extended_to(end: float, bed_edges: list[float]) -> list[float]:
    """Add ever wider elements from the outlet to the far side at `end`."""
    edges = list(bed_edges)
    width = 1 - edges[-2]
    while edges[-1] < end - _ROUNDING:
        is_last = edges[-1] + 1.5 * width > end  # which avoids a sliver at the end
        edges.append(end if is_last else edges[-1] + width)
        width = _FAR_SIDE_GROWTH * (edges[-1] - edges[-2])
    return edges


def _collocation_operators(
    slope: np.ndarray,
    curvature: np.ndarray,
    weights_at: Callable[[float], np.ndarray],
    inlet_flux: bool,
) -> Operators:
    """Impose the balance at every node but the inlet, which is row 0 of both square matrices."""
    return Operators(-slope[1:], curvature[1:], weights_at, slope[0] if inlet_flux else None)


@dataclass(frozen=True)
class OrthogonalCollocation(AxialScheme):
    """One polynomial through interior Gauss points and both ends of the bed.

    It suits smooth profiles, and has no far-side boundary.

    Args:
        points: The number of interior points, from 1 to 40.

    Raises:
        ModelError: If `points` is out of range.
    """

    points: int = 8

    def __post_init__(self) -> None:
        whole_number(self.points, "points", most=40)

    def _finer(self, factor: float) -> "OrthogonalCollocation":
        return OrthogonalCollocation(scaled_count(self.points, factor, least=min(self.points, 4)))

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        if end > 1:
            raise ModelError(
                "One polynomial cannot span the far side. Use CubicSplines or SpectralElements."
            )
        roots, weights = np.polynomial.legendre.leggauss(self.points)
        nodes = np.r_[0, (roots + 1) / 2, 1]
        slope = differentiation(nodes)
        # The zero slope at the outlet gives the value there from those at the other nodes.
        with_outlet = np.vstack([np.eye(len(nodes) - 1), -slope[-1, :-1] / slope[-1, -1]])
        dispersed = _collocation_operators(
            (slope @ with_outlet)[:-1],
            (slope @ slope @ with_outlet)[:-1],
            lambda z: interpolation(nodes, z) @ with_outlet,
            inlet_flux,
        )
        # Plug flow has no outlet condition, so its polynomial leaves out the outlet node.
        plug_slope = differentiation(nodes[:-1])
        plug_flow = _collocation_operators(
            plug_slope, 0 * plug_slope, lambda z: interpolation(nodes[:-1], z), inlet_flux=False
        )
        return AxialGrid(
            nodes[1:-1], weights / 2, dispersed, plug_flow, pieces=[slice(0, self.points)], order=2
        )


@dataclass(frozen=True)
class CubicSplines(AxialScheme):
    """Cubic spline collocation on equally spaced knots.

    Args:
        points: The number of knots after the inlet, from 3 to 200.

    Raises:
        ModelError: If `points` is out of range.
    """

    points: int = 10

    def __post_init__(self) -> None:
        whole_number(self.points, "points", least=3, most=200)

    def _finer(self, factor: float) -> "CubicSplines":
        return CubicSplines(scaled_count(self.points, factor, least=min(self.points, 5)))

    def _grid(self, inlet_flux: bool, end: float) -> AxialGrid:
        from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

        knots = np.linspace(0, 1, self.points + 1)
        # Each knot after the inlet stands for the part of the bed that is nearest to it.
        weights = np.diff(np.r_[0, (knots[1:-1] + knots[2:]) / 2, 1])
        if end > 1:
            knots, weights = np.append(knots, end), np.append(weights, 0.0)

        def operators(outlet: str | tuple[int, np.ndarray], inlet_flux: bool) -> Operators:
            # The splines through the unit vectors give the weights of the knots.
            spline = CubicSpline(knots, np.eye(len(knots)), bc_type=("not-a-knot", outlet))
            return _collocation_operators(spline(knots, 1), spline(knots, 2), spline, inlet_flux)

        zero_slope = 1, np.zeros(len(knots))
        dispersed = operators(zero_slope, inlet_flux)
        plug_flow = operators("not-a-knot", inlet_flux=False)
        return AxialGrid(knots[1:], weights, dispersed, plug_flow, order=2)
