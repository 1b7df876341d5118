"""Event location: the times at which the levels of some solved elements rise through 0.

A *level* is an event function g(t), which ends its phase when it crosses 0 from below. Inside an
element it is represented by the polynomial through its values at the start and at the collocation
points. So a crossing that comes and goes between two points is detected too (Shampine and Thompson
2000, "Event location for ordinary differential equations").
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq

from pyomo_rc.modeling.mesh import Mesh, radau_points

_SAMPLE_POINTS = np.linspace(0, 1, 17)
"""The fractions of an element at which its polynomials are sampled."""
_SAMPLING_MARGIN = 0.05
"""Between the samples, a polynomial exceeds their range by at most this fraction of it."""
_GRAZING_SLOPE = 1e-6
"""A crossing is ignored if at its slope the level would rise by less than this fraction of its peak
over the mesh's whole span. The level then only approaches 0, and grid error takes it across."""


@dataclass(frozen=True)
class Crossing:
    """An event: level number `level` reaches 0 at this `fraction` of the phase, in `element`."""

    fraction: float
    level: int
    element: int


@functools.cache
def _inverse_vandermonde(points: int) -> np.ndarray:
    """Map the values at 0 and at the Radau points to a polynomial's coefficients, lowest first."""
    return np.linalg.inv(polynomial.polyvander(np.append(0.0, radau_points(points)), points))


class LevelCurves:
    """The levels as piecewise polynomials, on the first elements of a mesh.

    Args:
        first: Shape (levels,). The values at the start of the first element.
        values: Shape (elements, points, levels). The values at the collocation points.

    Attributes:
        samples: Shape (elements, sample points, levels). The values on an even grid.
    """

    def __init__(self, mesh: Mesh, first: np.ndarray, values: np.ndarray) -> None:
        starts = np.vstack([first, values[:, -1]])[:-1]
        self._mesh = mesh
        self._at_edges = np.stack([starts, values[:, -1]], axis=1)
        with_starts = np.hstack([starts[:, None], values])
        self._coefficients = _inverse_vandermonde(mesh.points) @ with_starts
        self.samples = polynomial.polyvander(_SAMPLE_POINTS, mesh.points) @ self._coefficients
        self.samples[:, [0, -1]] = self._at_edges  # exactly, so that neighbours agree on the sign

    def at_end(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last values and their slopes by the fraction of the phase, each (levels,)."""
        last = len(self.samples) - 1
        slopes = np.arange(self._mesh.points + 1) @ self._coefficients[last]
        return self._at_edges[last, 1], slopes / self._mesh.widths[last]

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Evaluate the levels at these fractions of the phase, with shape (fractions, levels)."""
        mesh = self._mesh
        elements = np.clip(np.searchsorted(mesh.edges, fractions) - 1, 0, len(self.samples) - 1)
        in_element = (fractions - mesh.edges[elements]) / mesh.widths[elements]
        powers = polynomial.polyvander(in_element, mesh.points)
        return np.einsum("pc,pcl->pl", powers, self._coefficients[elements])

    def crossings(self, earlier_peaks: np.ndarray | float = 0.0) -> Iterator[Crossing]:
        """Yield the upward zero crossings in the order of time.

        `earlier_peaks`, of shape (levels,), are the largest absolute values before these elements.
        """
        lowest, highest = self.samples.min(axis=1), self.samples.max(axis=1)
        margin = _SAMPLING_MARGIN * (highest - lowest)
        may_cross = (lowest - margin < 0) & (highest + margin >= 0)
        peaks = np.maximum(earlier_peaks, np.abs(self._at_edges).max(axis=(0, 1), initial=0.0))
        for element in np.flatnonzero(may_cross.any(axis=1)).tolist():
            in_element: list[Crossing] = []
            for level in np.flatnonzero(may_cross[element]).tolist():
                in_element += self._crossings_in(element, level, peaks[level])
            yield from sorted(in_element, key=lambda crossing: crossing.fraction)

    def _crossings_in(self, element: int, level: int, peak: float) -> Iterator[Crossing]:
        """Bracket one level's roots in one element, and refine them by Brent's method."""
        start, width = self._mesh.edges[element], self._mesh.widths[element]
        coefficients = self._coefficients[element, :, level]
        derivative = coefficients[1:] * np.arange(1, len(coefficients))
        points, values = _SAMPLE_POINTS, self.samples[element, :, level]
        if np.any(np.diff(values) <= 0):  # it may turn between two samples, so add its extrema
            extrema = np.roots(derivative[::-1]).real
            extrema = extrema[(extrema > 0) & (extrema < 1)]
            points = np.append(points, extrema)
            order = np.argsort(points)
            values = np.append(values, polynomial.polyval(extrema, coefficients))[order]
            points = points[order]
        highest_first = coefficients[::-1].tolist()

        def horner(x: float) -> float:
            return functools.reduce(lambda total, term: total * x + term, highest_first)

        for j in np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0)):
            left, right = points[j : j + 2].tolist()
            if horner(left) < 0 < horner(right):
                root = brentq(horner, left, right, xtol=1e-15)
            else:  # on an end of the bracket, to within rounding
                root = right if horner(left) < 0 else left
            slope = polynomial.polyval(root, derivative) / width
            if slope * self._mesh.edges[-1] > _GRAZING_SLOPE * peak:
                yield Crossing(float(start + root * width), level, element)
