"""Solve A x = b from products with A alone, and reuse the search space for later right-hand sides.

The method is block GCR (Eisenstat, Elman and Schultz 1983) with its search space recycled (Parks et
al. 2006). It suits the cycle map, where eight products cost little more than two, and where one
linearization meets many right-hand sides that all excite the same slow modes.
"""

from collections.abc import Callable

import numpy as np

from pyomo_rc.errors import ConvergenceError

Operator = Callable[[np.ndarray], np.ndarray]
"""A linear map, applied to the columns of an array of shape (size, columns)."""

_MAX_DIRECTIONS = 400
"""Beyond these the oldest are dropped, which bounds the memory and the cost of a projection."""
_RANK_TOLERANCE = 1e-4
"""Residuals that are this near to parallel share one direction, until they have grown apart."""
_MAX_CONDITION = 1e8
"""A vector that A shrinks by this factor means a Floquet multiplier of 1. No solution is then
unique, and this method would silently pick a wrong one."""
_STAGNATION = 0.9
"""A residual that keeps this fraction of its norm gives no new direction. The last image does
(Jiránek and Rozložník 2010, adaptive simpler GMRES)."""
_MAX_RESIDUAL_DRIFT = 1e-6
"""The updated residual may differ from the true one by at most this fraction of |b|."""
_STALLED = "The linear solve stalled: a Floquet multiplier is too near 1"


def _orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of these columns, without those that are nearly dependent."""
    norms = np.linalg.norm(columns, axis=0)
    if not np.all(np.isfinite(norms) & (norms > 0)):
        # With a multiplier of 1, the preconditioner maps what cannot be solved for to 0.
        raise ConvergenceError(_STALLED)
    normalized = columns / norms
    basis, singular_values, _ = np.linalg.svd(normalized, full_matrices=False)
    return basis[:, singular_values > _RANK_TOLERANCE * singular_values[0]]


class SearchSpace:
    """Search directions U, and their images C = A U, which are orthonormal.

    The x in the span of U with the least residual |b - A x| is then U C^T b. Both are stored
    transposed, with the shape (directions, size).
    """

    def __init__(self, size: int) -> None:
        self._directions = self._images = np.empty((0, size))

    def _extend(self, directions: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Add directions with their images, both (size, columns). Return the new columns of C."""
        # Gram-Schmidt, twice: once is not enough in floating point (Giraud et al. 2005).
        for _ in range(2):
            coefficients = self._images @ images
            images = images - self._images.T @ coefficients
            directions = directions - self._directions.T @ coefficients
        basis, singular_values, rotation = np.linalg.svd(images, full_matrices=False)
        directions = rotation @ directions.T
        norms = np.linalg.norm(directions, axis=1)
        is_new = norms > 1 / _MAX_CONDITION  # the others lay in the space already
        if not is_new.any() or np.any(norms[is_new] > _MAX_CONDITION * singular_values[is_new]):
            raise ConvergenceError(_STALLED)
        retained = slice(-max(_MAX_DIRECTIONS - int(is_new.sum()), 1), None)
        new_directions = directions[is_new] / singular_values[is_new, None]
        self._directions = np.vstack([self._directions[retained], new_directions])
        self._images = np.vstack([self._images[retained], basis.T[is_new]])
        return basis[:, is_new]

    def solve(
        self,
        product: Operator,
        rhs: np.ndarray,
        tolerance: float,
        max_iterations: int,
        preconditioner: Operator | None = None,
    ) -> np.ndarray:
        """Solve A x = rhs, until |b - A x| <= tolerance |b| for each column b.

        Args:
            product: Multiplies by A. It must be the same in every call.
            rhs: Shape (size, columns).
            preconditioner: An approximate inverse of A. It may change from call to call.

        Raises:
            ConvergenceError: If A is nearly singular, or the iterations run out.
        """
        solution = np.zeros(rhs.shape)
        residual = rhs.copy()
        rhs_norms = previous_norms = np.linalg.norm(rhs, axis=0)
        newest_images = None
        for iteration in range(max_iterations):
            coefficients = self._images @ residual
            solution += self._directions.T @ coefficients
            residual -= self._images.T @ coefficients
            norms = np.linalg.norm(residual, axis=0)
            active = norms > tolerance * rhs_norms
            if not active.any():
                true_norms = np.linalg.norm(rhs - product(solution), axis=0) if iteration else norms
                if np.all(true_norms <= (tolerance + _MAX_RESIDUAL_DRIFT) * rhs_norms):
                    return solution
                break
            stagnates = np.all(norms[active] > _STAGNATION * previous_norms[active])
            if stagnates and newest_images is not None:
                directions = newest_images
            else:
                directions = residual[:, active]
            if preconditioner:
                directions = preconditioner(directions)
            directions = _orthonormal_basis(directions)
            newest_images = self._extend(directions, product(directions))
            previous_norms = norms
        raise ConvergenceError(_STALLED)
