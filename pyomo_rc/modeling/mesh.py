"""The Radau elements of a phase, on a time axis from 0 to 1."""

import functools
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import roots_jacobi

from pyomo_rc.modeling.polynomials import differentiation, interpolation, quadrature

_SAME = 1e-9


@functools.cache
def radau_points(count: int) -> np.ndarray:
    inner = (roots_jacobi(count - 1, 1, 0)[0] + 1) / 2 if count > 1 else []
    return np.append(inner, 1.0)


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

    def refined(self, factor: int) -> "Mesh":
        parts = self.edges[:-1, None] + self.widths[:, None] * np.arange(factor) / factor
        return Mesh(np.append(parts, 1.0), self.points)

    def blocks(self, count: int) -> np.ndarray:
        """The block, of `count` equal ones, that each element lies in."""
        return ((self.edges[:-1] + self.widths / 2) * count).astype(int)

    def mean_weights(self) -> np.ndarray:
        return np.append(0.0, np.outer(self.widths, quadrature(self.nodes)))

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
