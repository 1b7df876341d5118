"""Robust linear least squares, in which a few rows may be outliers or jumps.

A row is a measurement, or the prior of one process noise term. Ordinarily its variance is 1. For a
fixed penalty, its variance may be *inflated* to the value that suits it: the measurement is then an
outlier, or the noise term a jump. Rows are switched one at a time for as long as the marginal
likelihood grows (Tipping and Faul 2003, "Fast marginal likelihood maximisation for sparse Bayesian
models"). All costs are -2 log likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

_MAX_SWITCHES = 60
"""Bounds the work of one solve. The next solve carries on from its variances."""
_MIN_COST_DECREASE = 0.1
"""A change of one variance must lower the cost by this much."""
_MIN_RESIDUAL_FRACTION = 1e-10
"""Below this, 1 - leverage is rounding error."""
_MAX_LOG_DAMPING = 40.0
"""A damping between exp(-40) and exp(40) spans all that double precision can tell apart."""
_LOG_DAMPING_TOLERANCE = 0.01
"""The length of a damped step need only be roughly right."""


@dataclass(frozen=True)
class LinearProblem:
    """Minimize sum((residuals - matrix @ step)² / variances) over the step.

    Attributes:
        matrix: (rows, unknowns).
        residuals: (rows,), at a step of 0.
        penalties: (rows,). The cost of inflating each variance; infinite if that is not allowed.
        max_variances: (rows,). How far each may be inflated.
    """

    matrix: np.ndarray
    residuals: np.ndarray
    penalties: np.ndarray
    max_variances: np.ndarray

    def penalty(self, variances: np.ndarray) -> float:
        """Return the total penalty of the inflated rows."""
        return float(self.penalties[variances > 1].sum())


class WeightedSolution:
    """The solution of a `LinearProblem` for given variances, by QR factorization.

    Attributes:
        R: (unknowns, unknowns), upper triangular. The step's covariance is inv(R.T @ R).
        step: (unknowns,).
        residuals: (rows,), after the step.
        log_determinant: log det(R.T @ R) + sum(log(variances)). This term of the marginal
            likelihood charges a fit for its freedom. A row of infinite variance is left out.
    """

    def __init__(self, problem: LinearProblem, variances: np.ndarray) -> None:
        self.problem = problem
        self.variances = variances
        size = problem.matrix.shape[1]
        weights = variances**-0.5
        weighted = np.column_stack([problem.matrix, problem.residuals]) * weights[:, None]
        triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
        self.R = triangle[:size, :size]
        self.step = linalg.solve_triangular(self.R, triangle[:size, size])
        self.residuals = problem.residuals - problem.matrix @ self.step
        self.log_determinant = float(
            2 * np.log(np.abs(np.diag(self.R))).sum()
            + np.log(variances[np.isfinite(variances)]).sum()
        )

    @property
    def penalty(self) -> float:
        return self.problem.penalty(self.variances)

    @property
    def cost(self) -> float:
        """-2 log marginal likelihood, up to a constant."""
        sum_of_squares = float(self.residuals**2 @ (1 / self.variances))
        return sum_of_squares + self.log_determinant + self.penalty

    def cov_sqrt(self, C: np.ndarray) -> np.ndarray:
        """Return C @ inv(R): a square root of the covariance of C @ step, for C (n, unknowns)."""
        return linalg.solve_triangular(self.R, C.T, trans="T").T

    def damped_step(self, C: np.ndarray, fraction: float) -> np.ndarray:
        """Return the best step for which |C @ step| has this fraction of its undamped value.

        It is a Levenberg-Marquardt step (Moré 1978): the cost gains damping * |C @ step|², and a
        root search finds the damping. Directions in the null space of C stay undamped.
        """
        U, sigma, Vt = np.linalg.svd(self.cov_sqrt(C), full_matrices=False)
        undamped = U.T @ C @ self.step

        def length_error(log_damping: float) -> float:
            damped = undamped / (1 + np.exp(log_damping) * sigma**2)
            return float(np.linalg.norm(damped) - fraction * np.linalg.norm(undamped))

        low, high = -_MAX_LOG_DAMPING, _MAX_LOG_DAMPING
        if not length_error(low) > 0 > length_error(high):
            return fraction * self.step
        damping = np.exp(optimize.brentq(length_error, low, high, xtol=_LOG_DAMPING_TOLERANCE))
        correction = Vt.T @ (damping * sigma * undamped / (1 + damping * sigma**2))
        return self.step - linalg.solve_triangular(self.R, correction)


def optimize_variances(
    start: WeightedSolution, preferred: np.ndarray | None = None
) -> WeightedSolution:
    """Choose the outliers and jumps greedily: change the variance that gains most, until none does.

    Args:
        start: It is returned itself if no variance changes.
        preferred: (rows,). A mask of rows that go first, for as long as one of them gains.
    """
    problem, variances = start.problem, start.variances.copy()
    if not np.isfinite(problem.penalties).any():
        return start
    cov_sqrt = start.cov_sqrt(problem.matrix)  # of the fitted values
    residuals = start.residuals.copy()
    for _ in range(_MAX_SWITCHES):
        fitted_variances = np.einsum("ij,ij->i", cov_sqrt, cov_sqrt)
        best, decreases = _best_variances(problem, variances, residuals, fitted_variances)
        if preferred is not None and not np.any(decreases[preferred] > _MIN_COST_DECREASE):
            preferred = None
        k = int(np.argmax(decreases if preferred is None else decreases * preferred))
        if decreases[k] <= _MIN_COST_DECREASE:
            break
        # A new weight for row k is a rank-one update of the covariance (Sherman-Morrison).
        weight_change = 1 / best[k] - 1 / variances[k]
        covariances = cov_sqrt @ cov_sqrt[k]
        denominator = max(1 + weight_change * fitted_variances[k], _MIN_RESIDUAL_FRACTION)
        residuals -= covariances * (weight_change * residuals[k] / denominator)
        shrinkage = (1 - denominator**-0.5) / fitted_variances[k]
        cov_sqrt -= np.outer(covariances, cov_sqrt[k] * shrinkage)
        variances[k] = best[k]
    if np.array_equal(variances, start.variances):
        return start
    return WeightedSolution(problem, variances)


def _best_variances(
    problem: LinearProblem,
    variances: np.ndarray,
    residuals: np.ndarray,
    fitted_variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's best variance if the others stay, and the decrease of the cost from it.

    Let e be a row's leave-one-out residual, and s the variance of its prediction from the other
    rows. With the variance v it costs e² / (s + v) + log(s + v), plus its penalty if v > 1. So the
    best v is either 1 or e² - s. All arrays are (rows,).
    """
    one_minus_leverage = np.maximum(1 - fitted_variances / variances, _MIN_RESIDUAL_FRACTION)
    e_squared = (residuals / one_minus_leverage) ** 2
    s = fitted_variances / one_minus_leverage

    def cost(v: np.ndarray) -> np.ndarray:
        total = s + v
        return e_squared / total + np.log(total) + np.where(v > 1, problem.penalties, 0.0)

    ordinary = np.ones(len(residuals))
    inflated = np.clip(e_squared - s, 1.0, problem.max_variances)
    best = np.where(cost(inflated) < cost(ordinary), inflated, ordinary)
    return best, np.where(fitted_variances > 0, cost(variances) - cost(best), 0.0)
