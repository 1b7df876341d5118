"""Linear algebra with the monodromy matrix Phi: periodic solves, and Floquet multipliers.

The methods are dense if the linearization has a matrix, and matrix-free otherwise. Krylov methods
fail on some spectra, such as that of a ring. The matrix is then formed after all, so that results
do not depend on the size. Solves work in states that are scaled by their nominal values.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import linalg

from pyomo_rc.dynamics.grid_transfer import transfer_matrix
from pyomo_rc.dynamics.krylov import Operator, SearchSpace
from pyomo_rc.dynamics.linearization import MAX_DENSE_STATES, Linearization, SolverCache
from pyomo_rc.errors import ConvergenceError

Preconditioner = Operator
"""A cheap approximation of (I - Phi)^-1, in unscaled states, which saves a solve some sweeps."""

LEADING_MULTIPLIERS = 6
"""This many Floquet multipliers, those of largest modulus, are computed for a large model."""
_TOLERANCE = 1e-9
"""The default relative residual of a matrix-free solve."""
_COLUMNS_PER_PRODUCT = 8
"""Forming this many columns of the matrix costs about as much as one product. A Krylov method goes
on until it has spent the cost of the matrix, so neither choice costs over twice the better one."""
_MIN_ITERATIONS, _MAX_ITERATIONS = 60, 200
"""The limits of that number of iterations."""
_LAST_RESORT_ITERATIONS = 600
"""The number of iterations where a matrix would be too large."""
_ARNOLDI_VECTORS, _ARNOLDI_TOLERANCE = 40, 1e-7
_SINGULAR = 1e-12
"""A matrix A counts as singular if 1 / |A^-1| is below this fraction of max(|A|, 1)."""
_NULL_SPACE = 1e-11
"""Its null space belongs to the singular values below this fraction of max(the largest, 1)."""
_NULL_SPACE_OVERLAP = 1e-6
"""The relative cutoff when the product of its left and right null spaces is inverted."""


def _fall_back_to_matrix(linearization: Linearization, failure: str) -> None:
    """Form the matrix after a Krylov method has failed, or raise the failure if too large."""
    if linearization.size > MAX_DENSE_STATES:
        raise ConvergenceError(
            f"{failure}, and {linearization.size:,} states are too many for a matrix."
        )
    linearization.form_matrix()


def _max_iterations(states: int) -> int:
    if states > MAX_DENSE_STATES:
        return _LAST_RESORT_ITERATIONS
    return int(np.clip(states // _COLUMNS_PER_PRODUCT, _MIN_ITERATIONS, _MAX_ITERATIONS))


def _lu_inverse(matrix: np.ndarray) -> Operator | None:
    """Return a solver by LU factors, or None if the matrix is singular to within rounding."""
    lu, pivots, is_singular = lapack.dgetrf(matrix)
    norm = max(np.abs(matrix).sum(axis=0).max(), 1.0)
    if is_singular or lapack.dgecon(lu, 1.0)[0] < _SINGULAR * norm:
        return None
    return lambda rhs: lapack.dgetrs(lu, pivots, rhs)[0]


def _conserving_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the generalized inverse of a singular I - Phi that keeps conserved quantities.

    A multiplier of 1 means a conserved quantity w^T x, where w is a left null vector, and a family
    of steady states along a right null vector v. The pseudoinverse is corrected along v, so that
    every solution has w^T x = 0.
    """
    u, singular_values, vt = np.linalg.svd(matrix)
    regular = singular_values > _NULL_SPACE * max(singular_values[0], 1.0)
    pseudoinverse = vt[regular].T / singular_values[regular] @ u[:, regular].T
    conserved, free = u[:, ~regular].T, vt[~regular].T
    along_free = free @ np.linalg.pinv(conserved @ free, _NULL_SPACE_OVERLAP)
    return pseudoinverse - along_free @ (conserved @ pseudoinverse)


def _dense_inverse(matrix: np.ndarray) -> Operator:
    """Return a solver for I - Phi, which may be badly scaled or singular."""
    if (solve := _lu_inverse(matrix)) is not None:
        return solve
    # With a trace that drives the bulk, the matrix only looks singular. Balancing rescales it.
    balanced, _, _, scale, failed = lapack.dgebal(matrix, scale=1, permute=0)
    if not failed and (solve_balanced := _lu_inverse(balanced)) is not None:
        return lambda rhs: scale[:, None] * solve_balanced(rhs / scale[:, None])
    return _conserving_inverse(matrix).dot


class PeriodicSolver:
    """Solves ((1 + shift) I - Phi) x = b.

    Without a shift, x is the Newton step to the cyclic steady state for the residual b. The LU
    factors or the Krylov space then stay in the linearization's `solver_cache`, for later solvers.

    Args:
        shift: The inverse of the step size of pseudo-transient continuation, in cycles.
        preconditioner: Speeds up the matrix-free method.
    """

    def __init__(
        self,
        linearization: Linearization,
        shift: float = 0.0,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self._linearization = linearization
        self._diagonal = 1 + shift
        self._preconditioner = preconditioner
        self._cache = SolverCache() if shift else linearization.solver_cache

    def __call__(self, rhs: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
        """Solve for `rhs` of shape (states,) or (states, columns).

        `tolerance` is the relative residual of the matrix-free method. The dense one ignores it.
        """
        linearization = self._linearization
        scale = linearization.scale[:, None]
        scaled_rhs = rhs.reshape(linearization.size, -1) / scale
        if linearization.matrix is None:
            try:
                return (self._solve_matrix_free(scaled_rhs, tolerance) * scale).reshape(rhs.shape)
            except ConvergenceError as error:
                _fall_back_to_matrix(linearization, str(error))
        if self._cache.inverse is None:
            self._cache.inverse = _dense_inverse(self._scaled_matrix())
        return (self._cache.inverse(scaled_rhs) * scale).reshape(rhs.shape)

    def _scaled_matrix(self) -> np.ndarray:
        matrix, scale = self._linearization.matrix, self._linearization.scale
        assert matrix is not None
        size = len(scale)
        return self._diagonal * np.eye(size) - matrix[:size, :size] * scale / scale[:, None]

    def _solve_matrix_free(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        linearization, preconditioner = self._linearization, self._preconditioner
        scale = linearization.scale[:, None]

        def product(x: np.ndarray) -> np.ndarray:
            return self._diagonal * x - linearization.jacobian_product(x * scale)[0] / scale

        scaled = None if preconditioner is None else lambda x: preconditioner(x * scale) / scale
        if self._cache.search_space is None:
            self._cache.search_space = SearchSpace(linearization.size)
        iterations = _max_iterations(linearization.size)
        return self._cache.search_space.solve(product, rhs, tolerance, iterations, scaled)


def two_grid_preconditioner(
    coarse: PeriodicSolver, coarse_names: Sequence[str], fine_names: Sequence[str]
) -> Preconditioner:
    """Build a preconditioner from the solver of a coarser grid, given both grids' state names.

    Modes that last for many cycles are smooth, so the coarse grid resolves them, and the others die
    out within a cycle. With the restriction R and the prolongation P, the approximate inverse is
    I + P ((I - Phi_coarse)^-1 - I) R. This is Atkinson and Brakhage's inverse (Kelley 1995, "A fast
    multilevel algorithm for integral equations").
    """
    restriction = transfer_matrix(fine_names, coarse_names)
    prolongation = transfer_matrix(coarse_names, fine_names)

    def precondition(rhs: np.ndarray) -> np.ndarray:
        smooth = restriction @ rhs
        return rhs + prolongation @ (coarse(smooth) - smooth)

    return precondition


def _leading_multipliers(linearization: Linearization) -> np.ndarray:
    """Compute the `LEADING_MULTIPLIERS` multipliers by Arnoldi's method, from products with Phi."""
    size, scale = linearization.size, linearization.scale

    def product(x: np.ndarray) -> np.ndarray:
        return linearization.jacobian_product(x.ravel() * scale)[0] / scale

    # All eigenvalues of the matrix cost about as much again as forming it.
    restarts = 2 * _max_iterations(size) // _ARNOLDI_VECTORS
    return linalg.eigs(
        linalg.LinearOperator((size, size), product, dtype=float),
        LEADING_MULTIPLIERS,
        v0=np.random.default_rng(0).standard_normal(size),
        ncv=_ARNOLDI_VECTORS,
        tol=_ARNOLDI_TOLERANCE,
        maxiter=restarts if size <= MAX_DENSE_STATES else None,
        return_eigenvectors=False,
    )


def multipliers(linearization: Linearization) -> np.ndarray:
    """Return the Floquet multipliers, the eigenvalues of Phi, with the largest modulus first.

    They are all of them if the linearization has a matrix, and else the `LEADING_MULTIPLIERS`.
    """
    size = linearization.size
    if size <= LEADING_MULTIPLIERS + 1:  # too small for ARPACK
        linearization.form_matrix()
    if linearization.matrix is None:
        try:
            values = _leading_multipliers(linearization)
        except linalg.ArpackError as error:
            failure = f"The Floquet multipliers did not converge ({error})"
            _fall_back_to_matrix(linearization, failure)
    if linearization.matrix is not None:
        values = np.linalg.eigvals(linearization.matrix[:size, :size])
    values = np.asarray(values, complex)
    # The rounding makes the moduli of a conjugate pair tie, so that +i always comes first.
    return values[np.lexsort((-values.imag, -np.abs(values).round(12)))]


def spectral_radius(linearization: Linearization) -> float:
    """Return the largest modulus of a Floquet multiplier. Above 1, the cycle is unstable."""
    return float(abs(multipliers(linearization)[0]))


def steady_response(linearization: Linearization) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains of the cyclic steady state and of its outputs, by the `entries`.

    They are X = (I - Phi)^-1 Gamma, of shape (states, entries), and C X + D, (outputs, entries).
    """
    states = PeriodicSolver(linearization)(linearization.settings_jacobian()[0])
    return states, linearization.jacobian_product(states, np.eye(len(linearization.entries)))[1]


def solve_bordered(
    linearization: Linearization, row: np.ndarray, rhs: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Solve [[I - Phi, -Gamma 1], [row]] x = rhs, as pseudo-arclength continuation needs it.

    This system stays regular at a fold, where I - Phi is singular. Its last unknown moves all the
    linearization's `entries` alike. `row`, `rhs` and the unknowns' `scale` are each (states + 1,).

    Raises:
        ConvergenceError: If the bordered matrix is singular too.
    """
    size = len(scale)
    equation_scale = np.append(scale[:-1], np.linalg.norm(row * scale))
    scaled_rhs = rhs / equation_scale

    def product(scaled: np.ndarray) -> np.ndarray:
        x = scaled.reshape(size, -1) * scale[:, None]
        settings = np.tile(x[-1], (len(linearization.entries), 1))
        next_state = linearization.jacobian_product(x[:-1], settings)[0]
        return np.vstack([x[:-1] - next_state, row @ x]) / equation_scale[:, None]

    if linearization.matrix is None:
        iterations = _max_iterations(linearization.size)
        try:
            solution = SearchSpace(size).solve(product, scaled_rhs[:, None], _TOLERANCE, iterations)
            return scale * solution[:, 0]
        except ConvergenceError as error:
            _fall_back_to_matrix(linearization, str(error))
    try:
        return scale * np.linalg.solve(product(np.eye(size)), scaled_rhs)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "Several branches meet here, or the state is not isolated."
        ) from None
