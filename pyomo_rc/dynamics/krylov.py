"""Solve A x = b from products with A alone, and keep what was learnt for later right-hand sides.

The method is block GCR (Eisenstat, Elman and Schultz 1983) with its search space recycled (Parks et
al. 2006). It suits the cycle map, where eight products cost little more than two, and where one
linearization meets many right-hand sides that all excite the same slow modes.
"""

from collections.abc import Callable

import numpy as np

from pyomo_rc.errors import ConvergenceError

Operator = Callable[[np.ndarray], np.ndarray]
"""On columns: (size, count) -> (size, count)."""

_MOST_DIRECTIONS = 400
"""Beyond these the oldest are dropped, which bounds the memory and the cost of a projection."""
_DEPENDENT = 1e-4
"""Residuals that are this near to parallel share one direction, until they have grown apart."""
_NEAR_SINGULAR = 1e8
"""A vector that A shrinks by this factor means a Floquet multiplier of 1. No solution is then
unique, and this method would silently pick a wrong one."""
_STAGNATION = 0.9
"""A residual that keeps this share gives no new direction. The last image does (Jiránek and
Rozložník 2010, adaptive simpler GMRES)."""
_ATTAINABLE = 1e-6
"""The updated residual may drift from the true one, but never by more than this share."""


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    return basis[:, sizes > _DEPENDENT * sizes[0]]


class SearchSpace:
    """Directions U and their images C = A U, which are orthonormal. Each is (count, size)."""

    def __init__(self, size: int) -> None:
        self._directions = self._images = np.empty((0, size))

    def _extend(self, directions: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Add what is new in these columns, and give the new images as columns."""
        for _ in range(2):  # once is not enough in floating point (Giraud et al. 2005)
            shares = self._images @ images
            images = images - self._images.T @ shares
            directions = directions - self._directions.T @ shares
        basis, sizes, turn = np.linalg.svd(images, full_matrices=False)
        directions = turn @ directions.T
        lengths = np.linalg.norm(directions, axis=1)
        new = lengths > 1 / _NEAR_SINGULAR  # the others lay in the space already
        if not new.any() or np.any(lengths[new] > _NEAR_SINGULAR * sizes[new]):
            raise ConvergenceError("The linear solve stalled: a Floquet multiplier is too near 1")
        older = slice(-max(_MOST_DIRECTIONS - int(new.sum()), 1), None)
        self._directions = np.vstack([self._directions[older], directions[new] / sizes[new, None]])
        self._images = np.vstack([self._images[older], basis.T[new]])
        return basis[:, new]

    def solve(
        self,
        product: Operator,
        right: np.ndarray,
        tolerance: float,
        most_steps: int,
        preconditioner: Operator | None = None,
    ) -> np.ndarray:
        """Each column to a residual of `tolerance` times its length. `product` must stay the same
        from call to call; the preconditioner need not."""
        solution, residual = np.zeros(right.shape), right.copy()
        lengths = before = np.linalg.norm(right, axis=0)
        newest = None
        for step in range(most_steps):
            shares = self._images @ residual
            solution += self._directions.T @ shares
            residual -= self._images.T @ shares
            left = np.linalg.norm(residual, axis=0)
            if not (open_ := left > tolerance * lengths).any():
                missed = np.linalg.norm(right - product(solution), axis=0) if step else left
                if np.all(missed <= (tolerance + _ATTAINABLE) * lengths):
                    return solution
                break
            stagnates = newest is not None and np.all(left[open_] > _STAGNATION * before[open_])
            directions = newest if newest is not None and stagnates else residual[:, open_]
            directions = _orthonormal(preconditioner(directions) if preconditioner else directions)
            newest, before = self._extend(directions, product(directions)), left
        raise ConvergenceError("The linear solve stalled: a Floquet multiplier is too near 1")
