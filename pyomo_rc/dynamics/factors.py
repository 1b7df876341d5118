"""LU factors with partial pivoting, for the few matrices that are factored outside the kernel."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_rc.kernel.function import with_nonzeros

_MAX_DENSE_SIZE = 100
"""Up to this size LAPACK is faster than SuperLU."""


class SingularError(ArithmeticError):
    """A matrix is singular, or has an entry that is not finite."""


class Factors:
    """The LU factors of a square sparse matrix, whose rows are first scaled to a maximum of 1.

    Raises:
        SingularError: If the matrix cannot be factored.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        row_norms = np.zeros(matrix.shape[0])
        np.maximum.at(row_norms, matrix.indices, np.abs(matrix.data))
        if not (np.isfinite(row_norms).all() and row_norms.all()):
            raise SingularError
        self._row_factors = 1 / row_norms
        scaled = with_nonzeros(matrix, matrix.data * self._row_factors[matrix.indices])
        self._dense: tuple[np.ndarray, np.ndarray] | None = None
        if len(row_norms) <= _MAX_DENSE_SIZE:
            lu, pivots, failed = lapack.dgetrf(scaled.toarray(order="F"), overwrite_a=True)
            if failed:
                raise SingularError
            self._dense = lu, pivots
            return
        try:
            self._sparse = splu(scaled, relax=1, panel_size=1)  # too sparse for wide panels
        except RuntimeError:
            raise SingularError from None

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve A x = rhs, for a right-hand side of shape (size,) or (size, columns)."""
        rhs = (rhs.T * self._row_factors).T
        if self._dense is not None:
            return lapack.dgetrs(*self._dense, rhs, overwrite_b=True)[0]
        return self._sparse.solve(rhs)
