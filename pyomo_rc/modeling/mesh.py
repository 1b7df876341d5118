"""The Radau elements of a phase, on a time axis from 0 to 1."""

import functools
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import roots_jacobi

from pyomo_rc.modeling.polynomials import differentiation, interpolation, quadrature

_SAME = 1e-9
NARROWEST = 1e-7
"""No element is split into parts below this share of its phase."""


@functools.cache
def radau_points(count: int) -> np.ndarray:
    inner = (roots_jacobi(count - 1, 1, 0)[0] + 1) / 2 if count > 1 else []
    return np.append(inner, 1.0)


@functools.cache
def _radau_weights(count: int) -> np.ndarray:
    return quadrature(radau_points(count))


class Mesh:
    """Sample 0 is the start of the phase; the collocation points follow in order."""

    def __init__(self, edges: Sequence[float] | np.ndarray, points: int) -> None:
        self.edges = np.asarray(edges, float)
        self.points = points
        self.widths = np.diff(self.edges)
        self.nodes = radau_points(points)
        self.slopes = differentiation(np.append(0.0, self.nodes))[1:, 1:]
        """Slopes at an element's points from the changes since its start, on unit width."""
        inside = self.edges[:-1, None] + self.widths[:, None] * self.nodes
        self.samples = np.append(0.0, inside)

    @classmethod
    def through(
        cls, elements: int | Sequence[float], points: int, breaks: Iterable[float]
    ) -> "Mesh":
        """The mesh asked for, with an element edge at every break."""
        given = [] if isinstance(elements, int) else list(elements)
        marks = np.sort([0.0, 1.0, *breaks, *given])
        marks = marks[np.append(True, np.diff(marks) > _SAME)]
        marks[-1] = 1.0
        if not isinstance(elements, int):
            return cls(marks, points)
        spans = [
            np.linspace(a, b, max(1, math.ceil(elements * (b - a) - _SAME)), endpoint=False)
            for a, b in pairwise(marks)
        ]
        return cls(np.append(np.concatenate(spans), 1.0), points)

    def refined(self, parts: int | np.ndarray) -> "Mesh":
        """Each element in equal parts: one number, or one for each."""
        counts = np.broadcast_to(parts, len(self.widths))
        shares = np.concatenate([np.arange(count) / count for count in counts])
        starts = np.repeat(self.edges[:-1], counts) + np.repeat(self.widths, counts) * shares
        return Mesh(np.append(starts, 1.0), self.points)

    def quartered(self, element: int) -> "Mesh":
        return self.with_edges(self.cut(element, [0.25, 0.5, 0.75]))

    def thinned(self, factor: int, breaks: Iterable[float]) -> "Mesh":
        """With every `factor`-th edge, and the `breaks`."""
        if factor < 2:
            return self
        return Mesh(np.append(self.edges[:-1:factor], 1.0), self.points).with_edges(breaks)

    def with_edges(self, more: Iterable[float]) -> "Mesh":
        """Its own edges stay as they are, and so do the new ones that are not too close."""
        new = np.sort(list(more))
        new = new[np.diff(new, prepend=0.0) > _SAME]
        after = np.clip(np.searchsorted(self.edges, new), 1, len(self.widths))
        room = np.minimum(self.edges[after] - new, new - self.edges[after - 1])
        return Mesh(np.union1d(self.edges, new[room > _SAME]), self.points)

    def snapped(self, exact: Sequence[float]) -> "Mesh":
        """With an edge at exactly each of these places, instead of one that is very near."""
        edges = self.with_edges(exact).edges.copy()
        for place in exact:
            edges[np.abs(edges - place).argmin()] = place
        return Mesh(edges, self.points)

    def cut(self, element: int, shares: Iterable[float]) -> list[float]:
        """The places at these shares of an element, as far as the parts are wide enough."""
        width = self.widths[element]
        return [self.edges[element] + s * width for s in shares if s * width > NARROWEST]

    def parents(self, coarser: "Mesh") -> np.ndarray:
        """The element of `coarser` that each element lies in."""
        return np.searchsorted(coarser.edges, self.edges[:-1] + self.widths / 2) - 1

    def blocks(self, count: int) -> np.ndarray:
        """The block, of `count` equal ones, that each element lies in."""
        return ((self.edges[:-1] + self.widths / 2) * count).astype(int)

    def mean_weights(self) -> np.ndarray:
        return np.append(0.0, np.outer(self.widths, _radau_weights(self.points)))

    def weights_at(self, fraction: float, continuous: bool) -> np.ndarray:
        """Interpolation weights; a signal that may jump at an edge is read from the left."""
        element = max(int(np.searchsorted(self.edges, fraction - _SAME)) - 1, 0)
        last = (element + 1) * self.points
        used = slice(last - self.points + (not continuous), last + 1)
        weights = np.zeros(len(self.samples))
        if abs(fraction - self.samples[last]) < _SAME:
            weights[last] = 1.0
        else:
            weights[used] = interpolation(self.samples[used], fraction)
        return weights
