"""Linear algebra with the monodromy matrix: dense when small, matrix-free when large.

Krylov methods fail on some spectra, such as that of a ring. The matrix is then formed after all, so
that results do not depend on the size.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import linalg

from pyomo_rc.dynamics.krylov import SearchSpace
from pyomo_rc.dynamics.linearization import MOST_DENSE_STATES, Linearization
from pyomo_rc.dynamics.states import transfer_matrix
from pyomo_rc.errors import ConvergenceError

Preconditioner = Callable[[np.ndarray], np.ndarray]
"""A cheap approximation of (I - Phi)^-1, on columns, with which a solve needs fewer sweeps."""

LEADING = 6
_COLUMNS_PER_PRODUCT = 8
"""Forming so many columns of the matrix costs about as much as one product. A Krylov method goes on
until it has spent that much, so neither choice costs over twice the better one."""
_STEPS, _LAST_RESORT_STEPS = (60, 200), 600
"""The range of those steps for a linear solve; and the steps where a matrix would be too large."""
_ARNOLDI_VECTORS = 40


def _form_instead(local: Linearization, failure: str) -> None:
    if local.size > MOST_DENSE_STATES:
        raise ConvergenceError(f"{failure}, and {local.size:,} states are too many for a matrix.")
    local.form_matrix()


def _if_regular(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """A solver by LU factors; None if the matrix is singular to within rounding."""
    *factors, singular = lapack.dgetrf(matrix)
    norm = max(np.abs(matrix).sum(axis=0).max(), 1.0)
    if singular or lapack.dgecon(factors[0], 1.0)[0] < 1e-12 * norm:
        return None
    return lambda right: lapack.dgetrs(*factors, right)[0]


class PeriodicSolver:
    """Solves ((1 + shift) I - Phi) x = b. Unshifted, its work stays with the linearization."""

    def __init__(
        self, local: Linearization, shift: float = 0.0, guide: Preconditioner | None = None
    ) -> None:
        self._local, self._diagonal, self._guide = local, 1 + shift, guide
        self._kept = {} if shift else local.cache

    def _factor(self) -> Callable[[np.ndarray], np.ndarray]:
        matrix = self._diagonal * np.eye(self._local.size) - _scaled_monodromy(self._local)
        if (solve := _if_regular(matrix)) is not None:
            return solve
        # A trace that drives the bulk only looks singular. Balancing mends its scale.
        balanced, _, _, scale, failed = lapack.dgebal(matrix, scale=1, permute=0)
        if not failed and (solve_balanced := _if_regular(balanced)) is not None:
            return lambda right: scale[:, None] * solve_balanced(right / scale[:, None])
        return _conserving_inverse(matrix).dot

    def __call__(self, right: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        local, scale = self._local, self._local.scale
        scaled = right.reshape(local.size, -1) / scale[:, None]
        if local.matrix is None:
            try:
                return (self._iterate(scaled, tolerance) * scale[:, None]).reshape(right.shape)
            except ConvergenceError as error:
                _form_instead(local, str(error))
        if "factors" not in self._kept:
            self._kept["factors"] = self._factor()
        return (self._kept["factors"](scaled) * scale[:, None]).reshape(right.shape)

    def _iterate(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        local, scale, guide = self._local, self._local.scale[:, None], self._guide

        def product(columns: np.ndarray) -> np.ndarray:
            return self._diagonal * columns - local.jacobian_product(columns * scale)[0] / scale

        space = self._kept.setdefault("search space", SearchSpace(local.size))
        guided = None if guide is None else lambda columns: guide(columns * scale) / scale
        return space.solve(product, right, tolerance, _most_steps(local), guided)


def _most_steps(local: Linearization) -> int:
    if local.size > MOST_DENSE_STATES:
        return _LAST_RESORT_STEPS
    return int(np.clip(local.size // _COLUMNS_PER_PRODUCT, *_STEPS))


def two_grid(coarse: PeriodicSolver, names: Sequence[str], wanted: Sequence[str]) -> Preconditioner:
    """What lasts for many cycles is smooth, so a coarse grid, with states `names`, answers for it.

    This is Atkinson and Brakhage's inverse (Kelley 1995, "A fast multilevel algorithm for integral
    equations").
    """
    down, up = transfer_matrix(wanted, names), transfer_matrix(names, wanted)

    def guide(right: np.ndarray) -> np.ndarray:
        smooth = down @ right
        return right + up @ (coarse(smooth) - smooth)

    return guide


def _conserving_inverse(matrix: np.ndarray) -> np.ndarray:
    """A multiplier of 1 leaves a direction free. Go along it so that what is conserved stays."""
    left, values, right = np.linalg.svd(matrix)
    kept = values > 1e-11 * max(values[0], 1.0)
    inverse = right[kept].T / values[kept] @ left[:, kept].T
    conserved, free = left[:, ~kept].T, right[~kept].T
    return inverse - free @ np.linalg.pinv(conserved @ free, 1e-6) @ (conserved @ inverse)


def _scaled_monodromy(local: Linearization) -> np.ndarray:
    assert local.matrix is not None
    return local.matrix[: local.size, : local.size] * local.scale / local.scale[:, None]


def _operator(local: Linearization) -> linalg.LinearOperator:
    def product(x: np.ndarray) -> np.ndarray:
        return local.jacobian_product(x.ravel() * local.scale)[0] / local.scale

    return linalg.LinearOperator((local.size, local.size), product, dtype=float)


def multipliers(local: Linearization) -> np.ndarray:
    """Floquet multipliers, largest modulus first: all of a small system, else the leading ones."""
    if local.matrix is None and local.size <= LEADING + 1:
        local.form_matrix()
    if local.matrix is None:
        start = np.random.default_rng(0).standard_normal(local.size)
        # All eigenvalues of the matrix cost about as much again as forming it.
        rounds = 2 * _most_steps(local) // _ARNOLDI_VECTORS
        try:
            values = linalg.eigs(
                _operator(local),
                LEADING,
                v0=start,
                ncv=_ARNOLDI_VECTORS,
                tol=1e-7,
                maxiter=rounds if local.size <= MOST_DENSE_STATES else None,
                return_eigenvectors=False,
            )
        except linalg.ArpackError as error:
            _form_instead(local, f"The Floquet multipliers did not converge ({error})")
    if local.matrix is not None:
        values = np.linalg.eigvals(local.matrix[: local.size, : local.size])
    values = np.asarray(values, complex)
    return values[np.lexsort((-values.imag, -np.abs(values).round(12)))]


def steady_response(local: Linearization) -> tuple[np.ndarray, np.ndarray]:
    """How the cyclic steady state and its outputs move with the linearization's entries."""
    states = PeriodicSolver(local)(local.settings_jacobian()[0])
    return states, local.jacobian_product(states, np.eye(len(local.entries)))[1]


def solve_bordered(
    local: Linearization, row: np.ndarray, right: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Solves [[I - Phi, -Gamma 1], [row]] x = right, which stays regular at a fold.

    `unit` holds the size of each unknown.
    """
    equations = np.append(unit[:-1], np.linalg.norm(row * unit))

    def product(scaled: np.ndarray) -> np.ndarray:
        x = scaled.reshape(len(unit), -1) * unit[:, None]
        moved = local.jacobian_product(x[:-1], np.tile(x[-1], (len(local.entries), 1)))[0]
        return np.vstack([x[:-1] - moved, row @ x]) / equations[:, None]

    if local.matrix is None:
        space, scaled = SearchSpace(len(unit)), (right / equations)[:, None]
        try:
            return unit * space.solve(product, scaled, 1e-9, _most_steps(local))[:, 0]
        except ConvergenceError as error:
            _form_instead(local, str(error))
    try:
        return unit * np.linalg.solve(product(np.eye(len(unit))), right / equations)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "Several branches meet here, or the state is not isolated."
        ) from None
