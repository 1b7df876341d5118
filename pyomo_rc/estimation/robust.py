"""Linear least squares in which a few rows may be exceptions.

A row is a measurement, or the prior of one random change. Ordinarily its variance is 1. For a
price, a row may take the larger variance that suits it: it is then an outlier or a jump. Rows are
switched one at a time for as long as the marginal likelihood grows (Tipping and Faul 2003, "Fast
marginal likelihood maximisation for sparse Bayesian models"). All costs are -2 log likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

_MOST_SWITCHES = 60
"""Bounds the work. The next solve carries on from these."""
_WORTHWHILE = 0.1
"""A switch, or a new variance, must gain this much."""
_LEAST_SHARE = 1e-10
"""Below this, 1 - leverage is rounding error."""
_LOG_DAMPING = 40.0
"""A damping between exp(-40) and exp(40) spans all that double precision can tell apart."""


@dataclass(frozen=True)
class Rows:
    """Minimize the sum of (residuals - matrix @ step)² / variance.

    Attributes:
        prices: What it costs to make each row an exception; infinite if it cannot be one.
        limits: The largest variance of each.
    """

    matrix: np.ndarray
    residuals: np.ndarray
    prices: np.ndarray
    limits: np.ndarray

    def price(self, variances: np.ndarray) -> float:
        return float(self.prices[variances > 1].sum())


class Solution:
    """The best step for given variances, and how well each row is predicted by the others."""

    def __init__(self, rows: Rows, variances: np.ndarray) -> None:
        self.rows, self.variances = rows, variances
        size, weights = rows.matrix.shape[1], variances**-0.5
        stacked = np.column_stack([rows.matrix, rows.residuals]) * weights[:, None]
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        self.triangle = triangle[:size, :size]
        """The step's covariance is the inverse of triangle.T @ triangle."""
        self.step = linalg.solve_triangular(self.triangle, triangle[:size, size])
        self.left = rows.residuals - rows.matrix @ self.step
        self.log_determinant = float(
            2 * np.log(np.abs(np.diag(self.triangle))).sum()
            + np.log(variances[np.isfinite(variances)]).sum()
        )
        """What the freedom of the fit costs: the logarithm of its Occam factor."""

    @property
    def misfit(self) -> float:
        return float(self.left**2 @ (1 / self.variances))

    @property
    def cost(self) -> float:
        return self.misfit + self.log_determinant + self.rows.price(self.variances)

    def root(self, rows: np.ndarray) -> np.ndarray:
        """A square root of the covariance of `rows @ step`."""
        return linalg.solve_triangular(self.triangle, rows.T, trans="T").T

    def damped(self, rows: np.ndarray, share: float) -> np.ndarray:
        """The best step for which `rows @ step` has this share of its length.

        It is a Levenberg-Marquardt step (Moré 1978), which leaves free what `rows` cannot see.
        """
        left, sizes, right = np.linalg.svd(self.root(rows), full_matrices=False)
        whole = left.T @ rows @ self.step

        def excess(log_damping: float) -> float:
            kept = whole / (1 + np.exp(log_damping) * sizes**2)
            return float(np.linalg.norm(kept) - share * np.linalg.norm(whole))

        if not excess(-_LOG_DAMPING) > 0 > excess(_LOG_DAMPING):
            return share * self.step
        damping = np.exp(optimize.brentq(excess, -_LOG_DAMPING, _LOG_DAMPING, xtol=0.01))
        pull = right.T @ (damping * sizes * whole / (1 + damping * sizes**2))
        return self.step - linalg.solve_triangular(self.triangle, pull)


def with_exceptions(start: Solution, first: np.ndarray | None = None) -> Solution:
    """Switch rows until none gains. The rows marked `first` get the first turn."""
    rows, variances = start.rows, start.variances.copy()
    if not np.isfinite(rows.prices).any():
        return start
    root, left = start.root(rows.matrix), start.left.copy()
    for _ in range(_MOST_SWITCHES):
        spread = np.einsum("ij,ij->i", root, root)
        best, gains = _best_variances(rows, variances, left, spread)
        if first is not None and not np.any(gains[first] > _WORTHWHILE):
            first = None
        k = int(np.argmax(gains if first is None else gains * first))
        if gains[k] <= _WORTHWHILE:
            break
        # A new weight for one row is a rank-one change of the covariance.
        change, coupling = 1 / best[k] - 1 / variances[k], root @ root[k]
        growth = max(1 + change * spread[k], _LEAST_SHARE)
        left -= coupling * (change * left[k] / growth)
        root -= np.outer(coupling, root[k] * ((1 - growth**-0.5) / spread[k]))
        variances[k] = best[k]
    return start if np.array_equal(variances, start.variances) else Solution(rows, variances)


def _best_variances(
    rows: Rows, variances: np.ndarray, left: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row alone: its best variance, and the gain from taking it."""
    share = np.maximum(1 - spread / variances, _LEAST_SHARE)
    miss, expected = (left / share) ** 2, spread / share  # as the other rows predict this one

    def cost(variance: np.ndarray) -> np.ndarray:
        total = expected + variance
        return miss / total + np.log(total) + np.where(variance > 1, rows.prices, 0.0)

    ordinary, wide = np.ones(len(left)), np.clip(miss - expected, 1.0, rows.limits)
    best = np.where(cost(wide) < cost(ordinary), wide, ordinary)
    return best, np.where(spread > 0, cost(variances) - cost(best), 0.0)
