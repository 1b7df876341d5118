"""Pivoting LU factors, for the few matrices that are factored outside the kernel."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_rc.kernel.function import refilled

_DENSE_LU = 100
"""Up to this size LAPACK is faster than SuperLU."""


class SingularError(ArithmeticError):
    pass


class Factors:
    """LU factors of a sparse matrix whose rows may differ widely in scale."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        size = np.zeros(matrix.shape[0])
        np.maximum.at(size, matrix.indices, np.abs(matrix.data))
        if not (np.isfinite(size).all() and size.all()):
            raise SingularError
        self._rows = 1 / size
        scaled = refilled(matrix, matrix.data * self._rows[matrix.indices])
        self._dense: list[Any] = []
        if len(size) <= _DENSE_LU:
            *self._dense, failed = lapack.dgetrf(scaled.toarray(order="F"), overwrite_a=True)
            if failed:
                raise SingularError
            return
        try:
            self._sparse = splu(scaled, relax=1, panel_size=1)  # too sparse for wide panels
        except RuntimeError:
            raise SingularError from None

    def solve(self, right: np.ndarray) -> np.ndarray:
        right = (right.T * self._rows).T
        if self._dense:
            return lapack.dgetrs(*self._dense, right, overwrite_b=True)[0]
        return self._sparse.solve(right)
