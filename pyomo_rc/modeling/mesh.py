"""The Radau elements of a phase, on a time axis from 0 to 1.

A `Mesh` never changes: each way to refine or coarsen it returns a new one.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import roots_jacobi

from pyomo_rc.modeling.polynomials import differentiation, interpolation, quadrature

SAME_TIME = 1e-9
"""Fractions of a phase that are closer than this count as one."""
NARROWEST = 1e-7
"""No element is split into parts below this fraction of its phase."""


@functools.cache
def radau_points(count: int) -> np.ndarray:
    """Return the Radau IIA points on (0, 1]: the roots of a Jacobi polynomial, and then 1."""
    interior = (roots_jacobi(count - 1, 1, 0)[0] + 1) / 2 if count > 1 else []
    return np.append(interior, 1.0)


@functools.cache
def _radau_weights(count: int) -> np.ndarray:
    return quadrature(radau_points(count))


class Mesh:
    """Elements that cover a phase, each with the same number of collocation points.

    Attributes:
        edges: (elements + 1,). The ends of the elements, from 0 to 1.
        points: The number of collocation points in each element.
        widths: (elements,).
        nodes: (points,). The collocation points of an element of unit width.
        slopes: (points, points). On that element, dx/dt at the nodes is slopes @ (x - x_start).
        samples: (1 + elements * points,). The start of the phase, then all collocation points.
    """

    def __init__(self, edges: Sequence[float] | np.ndarray, points: int) -> None:
        self.edges = np.asarray(edges, float)
        self.points = points
        self.widths = np.diff(self.edges)
        self.nodes = radau_points(points)
        self.slopes = differentiation(np.append(0.0, self.nodes))[1:, 1:]
        collocation_points = self.edges[:-1, None] + self.widths[:, None] * self.nodes
        self.samples = np.append(0.0, collocation_points)

    @classmethod
    def through(
        cls, elements: int | Sequence[float], points: int, breaks: Iterable[float]
    ) -> "Mesh":
        """Make the mesh that a `Phase` asks for, with an element edge at every break.

        `elements` lists edges, or is a number. In that case each interval between two breaks is
        divided evenly, into elements no wider than 1 / `elements`.
        """
        given_edges = [] if isinstance(elements, int) else list(elements)
        required = np.sort([0.0, 1.0, *breaks, *given_edges])
        required = required[np.append(True, np.diff(required) > SAME_TIME)]
        required[-1] = 1.0
        if not isinstance(elements, int):
            return cls(required, points)
        starts = []
        for left, right in pairwise(required):
            count = max(1, math.ceil(elements * (right - left) - SAME_TIME))
            starts.append(np.linspace(left, right, count, endpoint=False))
        return cls(np.append(np.concatenate(starts), 1.0), points)

    def refined(self, parts: int | np.ndarray) -> "Mesh":
        """Divide each element into equal `parts`: one number for all, or one for each."""
        counts = np.broadcast_to(parts, len(self.widths))
        fractions = np.concatenate([np.arange(count) / count for count in counts])
        starts = np.repeat(self.edges[:-1], counts) + np.repeat(self.widths, counts) * fractions
        return Mesh(np.append(starts, 1.0), self.points)

    def quartered(self, element: int) -> "Mesh":
        """Divide one element into four."""
        return self.with_edges(self.cut(element, [0.25, 0.5, 0.75]))

    def thinned(self, factor: int, breaks: Iterable[float]) -> "Mesh":
        """Keep only every `factor`-th edge, and the `breaks`."""
        if factor < 2:
            return self
        return Mesh(np.append(self.edges[:-1:factor], 1.0), self.points).with_edges(breaks)

    def with_edges(self, more: Iterable[float]) -> "Mesh":
        """Add edges, except those that coincide with a present edge or with each other."""
        new = np.sort(list(more))
        new = new[np.diff(new, prepend=0.0) > SAME_TIME]
        right = np.clip(np.searchsorted(self.edges, new), 1, len(self.widths))
        distance = np.minimum(self.edges[right] - new, new - self.edges[right - 1])
        return Mesh(np.union1d(self.edges, new[distance > SAME_TIME]), self.points)

    def snapped(self, exact: Sequence[float]) -> "Mesh":
        """Put an edge at exactly each of these fractions, moving one that nearly coincides."""
        edges = self.with_edges(exact).edges.copy()
        for fraction in exact:
            edges[np.abs(edges - fraction).argmin()] = fraction
        return Mesh(edges, self.points)

    def cut(self, element: int, shares: Iterable[float]) -> list[float]:
        """Return new edges at these fractions of an element, except any too close to its start."""
        start, width = self.edges[element], self.widths[element]
        return [start + share * width for share in shares if share * width > NARROWEST]

    def parents(self, coarser: "Mesh") -> np.ndarray:
        """Return, for each element, the element of `coarser` that holds its midpoint."""
        return np.searchsorted(coarser.edges, self.edges[:-1] + self.widths / 2) - 1

    def blocks(self, count: int) -> np.ndarray:
        """Return, for each element, which of `count` equal input blocks it lies in."""
        return ((self.edges[:-1] + self.widths / 2) * count).astype(int)

    def mean_weights(self) -> np.ndarray:
        """Return the Radau quadrature weights (samples,) of the mean over the phase."""
        return np.append(0.0, np.outer(self.widths, _radau_weights(self.points)))

    def weights_at(self, fraction: float, continuous: bool) -> np.ndarray:
        """Return the weights (samples,) that interpolate a signal at a fraction of the phase.

        The polynomial of a `continuous` signal also passes through the start of its element. Any
        other signal may jump there, so only the collocation points count. An edge is read from the
        element on its left.
        """
        element = max(int(np.searchsorted(self.edges, fraction - SAME_TIME)) - 1, 0)
        start, end = element * self.points, (element + 1) * self.points
        support = slice(start if continuous else start + 1, end + 1)
        weights = np.zeros(len(self.samples))
        if abs(fraction - self.samples[end]) < SAME_TIME:
            weights[end] = 1.0
        else:
            weights[support] = interpolation(self.samples[support], fraction)
        return weights
