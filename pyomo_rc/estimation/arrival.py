"""The arrival cost: what the cycles before the window say about the state at its start.

`gauss_newton.WindowFitter.marginalize` updates it as a square-root Kalman filter would, but
linearized at the window's smoothed estimate (Tenny and Rawlings 2002; Kühl et al. 2011, "A
real-time algorithm for moving horizon state and parameter estimation"). This module keeps its
covariance of low rank and bounded.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.estimation.augmented import AugmentedModel

MAX_RANK = 40
"""Directions of state uncertainty that are kept. A model with fewer states is treated exactly."""
_ROUNDING_VARIANCE = 1e-16
"""In such a model, only directions below this fraction of the largest variance are dropped."""
_NEGLIGIBLE_VARIANCE = 1e-8
"""The same fraction for a larger model."""


@dataclass(frozen=True)
class Arrival:
    """The prior of the augmented state at the window's start: z = mean + cov_sqrt @ a, a ~ N(0, I).

    Attributes:
        mean: (size,).
        cov_sqrt: (size, rank). A square root of the covariance.
        steady_settings: If given, the plant starts at its cyclic steady state for these settings
            and for the parameters in z. That steady state is then added to z.
    """

    mean: np.ndarray
    cov_sqrt: np.ndarray
    steady_settings: np.ndarray | None = None


def leading_directions(
    augmented: AugmentedModel, cov_sqrt: np.ndarray, state_scale: np.ndarray
) -> np.ndarray:
    """Return orthonormal columns V such that `cov_sqrt @ V` is a low-rank square root.

    The covariance of everything but the plant's states (parameters, biases and so on) is kept
    exactly. What remains moves only the states, and is truncated by a singular value decomposition.

    Args:
        cov_sqrt: (size, n).
        state_scale: (states,). The nominal value of each state.
    """
    states = augmented.model.size
    exact_rows = np.flatnonzero(cov_sqrt[states:].any(axis=1)) + states
    if cov_sqrt.shape[1] <= len(exact_rows):
        return np.eye(cov_sqrt.shape[1])
    orthogonal = np.linalg.qr(cov_sqrt[exact_rows].T, mode="complete")[0]
    row_space, null_space = np.hsplit(orthogonal, [len(exact_rows)])
    scaled = cov_sqrt[:states] @ null_space / state_scale[:, None]
    _, sigma, Vt = np.linalg.svd(scaled, full_matrices=False)
    threshold = _NEGLIGIBLE_VARIANCE if states > MAX_RANK else _ROUNDING_VARIANCE
    significant = sigma**2 > threshold * sigma[0] ** 2
    return np.hstack([row_space, null_space @ Vt[significant][:MAX_RANK].T])


def cap_parameter_variance(
    augmented: AugmentedModel, arrival: Arrival, deviation: np.ndarray, prior_mean: np.ndarray
) -> tuple[Arrival, np.ndarray]:
    """Keep the parameters' standard deviations within `augmented.max_parameter_std`.

    In a direction that the data cannot see, the variance of a random walk grows without bound, and
    the estimate wanders off with the noise. Each direction whose standard deviation is s > 1 times
    the cap gets `prior_mean` as a pseudo-measurement, just precise enough to bring s back to 1.
    That is a Kalman update with the gain 1 - 1 / s².

    Args:
        deviation: (rank,). The fit's whitened deviation from the mean.
        prior_mean: (estimated,). As coordinates.

    Returns:
        The new arrival cost, and `deviation` whitened by its covariance.
    """
    uncertain = augmented.max_parameter_std > 0
    cap, rows = augmented.max_parameter_std[uncertain], augmented.parameters
    scaled = arrival.cov_sqrt[rows][uncertain] / cap[:, None]
    U, s, Vt = np.linalg.svd(scaled, full_matrices=False)
    s = np.maximum(s, 1.0)
    innovation = U.T @ ((prior_mean - arrival.mean[rows])[uncertain] / cap)
    correction = Vt.T @ ((1 - s**-2) * innovation / s)
    cov_sqrt = arrival.cov_sqrt - arrival.cov_sqrt @ Vt.T * (1 - 1 / s) @ Vt
    deviation = deviation + Vt.T @ ((s - 1) * (Vt @ deviation))
    return Arrival(arrival.mean + arrival.cov_sqrt @ correction, cov_sqrt), deviation
