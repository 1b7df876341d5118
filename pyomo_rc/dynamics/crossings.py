"""Where the levels of a solved stretch of time rise through 0.

Inside an element a level is read off the polynomial through its start and its points, so a crossing
that comes and goes between two points is found too (Shampine and Thompson 2000, "Event location for
ordinary differential equations").
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq

from pyomo_rc.modeling.mesh import Mesh, radau_points

PLACES = np.linspace(0, 1, 17)
"""The shares of an element at which its polynomial is sampled."""
_BETWEEN_PLACES = 0.05
"""Between those, a polynomial stays within this share of its range of the samples."""
_GRAZING = 1e-6
"""A level is only being approached, and the grid's error takes it across, if at its last slope it
would have risen by less than this share of its size since the phase began."""


@dataclass(frozen=True)
class Crossing:
    """`place` is a fraction of the phase, in the numbered `element`."""

    place: float
    level: int
    element: int


@functools.cache
def _to_coefficients(points: int) -> np.ndarray:
    return np.linalg.inv(polynomial.polyvander(np.append(0.0, radau_points(points)), points))


class LevelCurves:
    """The levels as polynomials, on the first elements of a `mesh`.

    Attributes:
        samples: (elements, places, levels)
    """

    def __init__(self, mesh: Mesh, first: np.ndarray, values: np.ndarray) -> None:
        """`first` (levels,) are the values at the start; `values` (elements, points, levels)."""
        starts = np.vstack([first, values[:, -1]])[:-1]
        self._mesh, self._ends = mesh, np.stack([starts, values[:, -1]], axis=1)
        self._coefficients = _to_coefficients(mesh.points) @ np.hstack([starts[:, None], values])
        self.samples = polynomial.polyvander(PLACES, mesh.points) @ self._coefficients
        self.samples[:, [0, -1]] = self._ends  # exactly, so that neighbours agree on their sign

    def at_end(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (levels,): the last values, and their slopes by the fraction of the phase."""
        last = len(self.samples) - 1
        slopes = np.arange(self._mesh.points + 1) @ self._coefficients[last]
        return self._ends[last, 1], slopes / self._mesh.widths[last]

    def at(self, places: np.ndarray) -> np.ndarray:
        """(places, levels), at fractions of the phase."""
        mesh = self._mesh
        elements = np.clip(np.searchsorted(mesh.edges, places) - 1, 0, len(self.samples) - 1)
        shares = (places - mesh.edges[elements]) / mesh.widths[elements]
        powers = polynomial.polyvander(shares, mesh.points)
        return np.einsum("pc,pcl->pl", powers, self._coefficients[elements])

    def crossings(self, sizes: np.ndarray | float = 0.0) -> Iterator[Crossing]:
        """In the order of time. `sizes` (levels,) are how large the levels have been before."""
        lowest, highest = self.samples.min(axis=1), self.samples.max(axis=1)
        margin = _BETWEEN_PLACES * (highest - lowest)
        may_cross = (lowest - margin < 0) & (highest + margin >= 0)
        sizes = np.maximum(sizes, np.abs(self._ends).max(axis=(0, 1), initial=0.0))
        for k in np.flatnonzero(may_cross.any(axis=1)).tolist():
            found = [
                own for j in np.flatnonzero(may_cross[k]) for own in self._in(k, int(j), sizes[j])
            ]
            yield from sorted(found, key=lambda crossing: crossing.place)

    def _in(self, k: int, level: int, size: float) -> Iterator[Crossing]:
        coefficients, mesh = self._coefficients[k, :, level], self._mesh
        slopes = coefficients[1:] * np.arange(1, len(coefficients))
        shares, values = PLACES, self.samples[k, :, level]
        if np.any(np.diff(values) <= 0):  # it may turn between two places
            turns = np.roots(slopes[::-1]).real
            turns = turns[(turns > 0) & (turns < 1)]
            order = np.argsort(shares := np.append(shares, turns))
            values = np.append(values, polynomial.polyval(turns, coefficients))[order]
            shares = shares[order]
        highest_first = coefficients[::-1].tolist()

        def value(share: float) -> float:
            return functools.reduce(lambda total, own: total * share + own, highest_first)

        for j in np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0)):
            before, after = shares[j : j + 2].tolist()
            if value(before) < 0 < value(after):
                share = brentq(value, before, after, xtol=1e-15)
            else:  # on an edge, to within rounding
                share = after if value(before) < 0 else before
            slope = polynomial.polyval(share, slopes) / mesh.widths[k]
            if slope * mesh.edges[-1] > _GRAZING * size:
                yield Crossing(float(mesh.edges[k] + share * mesh.widths[k]), level, k)
