"""Choose the pivots with which the kernel factors an element's Newton matrix (see lu.h).

Large entries are matched to the diagonal (Duff and Koster 2001), the unknowns are ordered by
minimum degree, and SuperLU exchanges the rows whose pivot is still too small. The kernel then keeps
that order for as long as it passes the check in factoring.c.
"""

import ctypes
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_rc.kernel.function import with_nonzeros
from pyomo_rc.kernel.library import LANES, Status
from pyomo_rc.kernel.matching import cheapest_matching

_PIVOT_THRESHOLD = 0.01
"""A pivot stays on the diagonal down to this fraction of its column: exchanges cause fill-in."""
_TINY = 1e-30
"""Stands in for an entry that belongs to the pattern but is 0 at this point."""


@dataclass(frozen=True)
class PointPattern:
    """The sparsity pattern of M = dF/dslope and K = dF/dw at one collocation point.

    Attributes:
        rows, columns: Shape (entries,). The equation and the unknown of each nonzero.
        by_slope: Shape (entries,). Whether it belongs to M, rather than to K.
        size: The number of equations, and of unknowns.
    """

    rows: np.ndarray
    columns: np.ndarray
    by_slope: np.ndarray
    size: int


def _choose_order(matrix: sparse.csr_array, log_sizes: sparse.csr_array) -> np.ndarray | None:
    """Return the row and the column of each pivot, with shape (2, size); None if singular.

    `log_sizes` holds log2 of the entries' sizes, on the pattern of `matrix`. The matching
    maximizes their sum, and so the product of the diagonal.
    """
    # Whole numbers, since SciPy's matching may not end on weights that nearly tie.
    costs = with_nonzeros(log_sizes, np.round(1 + log_sizes.data.max() - log_sizes.data))
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    if not (largest.all() and np.isfinite(largest).all()):
        return None
    scaled = with_nonzeros(matrix, matrix.data / np.repeat(largest, np.diff(matrix.indptr)))
    if (rows := cheapest_matching(costs.T.tocsr())) is None:
        return None
    try:
        # Wide panels only cost time in matrices as sparse as these.
        factors = splu(
            scaled[rows].tocsc(), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, relax=1, panel_size=1
        )
    except (ValueError, RuntimeError):
        return None
    return np.array([rows[np.argsort(factors.perm_r)], np.argsort(factors.perm_c)])


def order_blocks(
    pattern: PointPattern, values: np.ndarray, weights: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """Order the blocks of the Newton matrix, from one point's implicit Euler matrix shift M + K.

    Args:
        values: Shape (entries, points). The nonzeros of M and K.
        weights: Shape (points, points). The differentiation matrix over the element's width.
        scale: Shape (size,). The nominal value of each unknown.

    Returns:
        Shape (2, size). The row and the column of each pivot, or None if the matrix is singular.
    """
    shift = np.abs(np.linalg.eigvals(weights)).min()
    values = values * (np.where(pattern.by_slope, shift, 1) * scale[pattern.columns])[:, None]
    # M and K may both have an entry at one position. Add those up.
    positions, slots = np.unique(
        pattern.rows.astype(int) * pattern.size + pattern.columns, return_inverse=True
    )
    sums = np.zeros((len(positions), values.shape[1]))
    np.add.at(sums, slots, values)
    starts = np.searchsorted(positions, np.arange(pattern.size + 1) * pattern.size)
    parts = (positions % pattern.size).astype(np.int32), starts.astype(np.int32)
    matrix = sparse.csr_array((sums[:, -1], *parts), shape=(pattern.size,) * 2)
    # A pivot must serve at all points, so its size is the geometric mean over them.
    return _choose_order(matrix, with_nonzeros(matrix, np.log2(np.abs(sums) + _TINY).mean(axis=1)))


def order_scalars(
    pattern: PointPattern, values: np.ndarray, weights: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """Order the single entries of the whole Newton matrix, where no order of blocks is stable.

    The arguments are those of `order_blocks`. The result has the shape (2, size * points).
    """
    points = len(weights)
    factors = np.where(pattern.by_slope[:, None, None], weights, np.eye(points))
    entry, j, k = np.nonzero(factors)  # point j of the equation, and point k of the unknown
    data = factors[entry, j, k] * values[entry, j] * scale[pattern.columns[entry]]
    positions = pattern.rows[entry] * points + j, pattern.columns[entry] * points + k
    matrix = sparse.csr_array(
        (data, tuple(part.astype(np.int32) for part in positions)),
        shape=(pattern.size * points,) * 2,
    )
    return _choose_order(matrix, with_nonzeros(matrix, np.log2(np.abs(matrix.data) + _TINY)))


def _array_at(address: int, count: int, dtype: type = np.float64) -> np.ndarray:
    """View memory of the C code as a writable array."""
    buffer = ctypes.c_char * (count * np.dtype(dtype).itemsize)
    return np.frombuffer(memoryview(buffer.from_address(address)), dtype)


class PivotCallback:
    """Answers the C code's requests for pivots, as `ChoosePivots` in phase.h describes them.

    An exception cannot pass through C, so it is stored until `take_error` is called.
    """

    def __init__(self, pattern: PointPattern, differentiation: np.ndarray) -> None:
        self._pattern = pattern
        self._differentiation = differentiation
        self._error: BaseException | None = None

    def take_error(self) -> BaseException | None:
        """Return the exception of the last call, if it raised one, and forget it."""
        error, self._error = self._error, None
        return error

    def __call__(self, block: int, rate: float, *addresses: int) -> None:
        entries, scale, rows, columns, status = addresses
        pattern, points = self._pattern, len(self._differentiation)
        lanes = points + -points % LANES
        try:
            values = _array_at(entries, len(pattern.rows) * lanes).reshape(-1, lanes)[:, :points]
            choose = order_scalars if block == 1 else order_blocks
            weights = rate * self._differentiation
            order = choose(pattern, values, weights, _array_at(scale, pattern.size))
            if order is not None:
                for target, part in zip((rows, columns), order, strict=True):
                    _array_at(target, pattern.size * points // block, np.int32)[:] = part
            _array_at(status, 1, np.int32)[0] = Status.SINGULAR if order is None else Status.OK
        except BaseException as error:
            self._error = error
