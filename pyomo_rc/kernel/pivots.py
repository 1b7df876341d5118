"""Choose the pivots with which the kernel factors an element's Newton matrix (see lu.h).

Large entries are matched to the diagonal (Duff and Koster 2001), the unknowns are ordered by
minimum degree, and SuperLU exchanges the rows whose pivot is still too small. The kernel then keeps
that order for as long as it passes the check in factoring.c.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_rc.kernel.function import refilled
from pyomo_rc.kernel.matching import cheapest_matching

_THRESHOLD = 0.01
"""A pivot stays on the diagonal down to this share of its column, since exchanges cause fill."""
_TINY = 1e-30
"""Stands in for an entry that is 0 now, but belongs to the pattern."""


@dataclass(frozen=True)
class PointPattern:
    """The entries of M = dF/dslope and K = dF/dw at one point, each array (entries,)."""

    rows: np.ndarray
    columns: np.ndarray
    by_slope: np.ndarray
    size: int


def _order(matrix: sparse.csr_array, logarithms: sparse.csr_array) -> np.ndarray | None:
    """(2, size): the row and the column of each pivot; None if the matrix is singular.

    `logarithms` are those of the entries' sizes, on the same pattern.
    """
    # Whole numbers, since SciPy's matching may not end on weights that nearly tie.
    costs = refilled(logarithms, np.round(1 + logarithms.data.max() - logarithms.data))
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    if not (largest.all() and np.isfinite(largest).all()):
        return None
    scaled = refilled(matrix, matrix.data / np.repeat(largest, np.diff(matrix.indptr)))
    if (rows := cheapest_matching(costs.T.tocsr())) is None:
        return None
    try:
        factors = splu(
            scaled[rows].tocsc(), "MMD_AT_PLUS_A", _THRESHOLD, relax=1, panel_size=1
        )  # wide panels only cost time in matrices as sparse as these
    except (ValueError, RuntimeError):
        return None
    return np.array([rows[np.argsort(factors.perm_r)], np.argsort(factors.perm_c)])


def order_blocks(
    pattern: PointPattern, values: np.ndarray, weights: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """Pivots among the blocks, from one point's implicit Euler matrix, shift M + K.

    Args:
        values: (entries, points), of M and K.
        weights: (points, points), the rate times the differentiation matrix.
        scale: (size,), the typical size of each unknown.
    """
    shift = np.abs(np.linalg.eigvals(weights)).min()
    values = values * (np.where(pattern.by_slope, shift, 1) * scale[pattern.columns])[:, None]
    places, slots = np.unique(
        pattern.rows.astype(int) * pattern.size + pattern.columns, return_inverse=True
    )
    sums = np.zeros((len(places), values.shape[1]))
    np.add.at(sums, slots, values)
    starts = np.searchsorted(places, np.arange(pattern.size + 1) * pattern.size)
    parts = (places % pattern.size).astype(np.int32), starts.astype(np.int32)
    matrix = sparse.csr_array((sums[:, -1], *parts), shape=(pattern.size,) * 2)
    # A pivot must serve at all points, so its size is the geometric mean over them.
    return _order(matrix, refilled(matrix, np.log2(np.abs(sums) + _TINY).mean(axis=1)))


def order_scalars(
    pattern: PointPattern, values: np.ndarray, weights: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """Pivots among the single entries of the whole matrix. The arguments are as above."""
    points = len(weights)
    factors = np.where(pattern.by_slope[:, None, None], weights, np.eye(points))
    entry, j, k = np.nonzero(factors)  # point j of the equation, and point k of the unknown
    data = factors[entry, j, k] * values[entry, j] * scale[pattern.columns[entry]]
    places = pattern.rows[entry] * points + j, pattern.columns[entry] * points + k
    matrix = sparse.csr_array(
        (data, tuple(part.astype(np.int32) for part in places)), shape=(pattern.size * points,) * 2
    )
    return _order(matrix, refilled(matrix, np.log2(np.abs(matrix.data) + _TINY)))
