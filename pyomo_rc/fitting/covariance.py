"""The linearized uncertainty of a least-squares fit, and warnings where it is not identifiable.

With J the Jacobian of the weighted residuals, the covariance of the scaled unknowns is inv(J'J).
A standard error of 1 in those is a factor of e in a positive parameter, and the whole range or size
of any other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_rc.errors import listing, warn

LARGEST_LINEAR_ERROR = 1.0
"""Beyond this scaled standard error, a linearization no longer describes the uncertainty."""

_LACK_OF_FIT_CHI_SQUARED = 4
"""A reduced chi-squared above this, which is residuals of twice the noise, gets a warning."""
_LACK_OF_FIT_SIGNIFICANCE = 1e-4
"""That is, if chance would give it with less than this probability."""

_NO_EFFECT = 1e-6
"""A column of J is zero below this norm, and below this fraction of the longest column's."""
_LEAST_SINGULAR_VALUE = 1e-8
"""It keeps the covariance of a singular problem finite."""
_HIGH_CORRELATION = 0.99
"""Of one unknown with the best combination of the others. It matters only beside a large error."""
_LARGE_ERROR = 0.1
_LARGEST_INFLATION = 1e4
"""If correlation inflates a standard error more than this, J is as good as singular."""


@dataclass(frozen=True)
class Covariance:
    """Of the scaled unknowns: `standard_errors` (unknowns,) and `correlation` (unknowns, unknowns).

    The error of an unknown on which nothing depends is infinite.
    """

    standard_errors: np.ndarray
    correlation: np.ndarray


def estimate_covariance(
    residuals: np.ndarray, jacobian: np.ndarray, degrees_of_freedom: int, labels: list[str]
) -> Covariance:
    """Compute inv(J'J) by a singular value decomposition, and warn of what cannot be trusted.

    If the reduced chi-squared is above 1, the covariance is multiplied by it.

    Args:
        residuals: The weighted residuals at the minimum, shape (measurements,).
        jacobian: Their derivatives J, shape (measurements, unknowns).
        degrees_of_freedom: The number of measurements less that of the unknowns.
        labels: The unknowns' names, for the warnings.
    """
    reduced_chi_squared = float(np.sum(residuals**2)) / degrees_of_freedom
    _warn_of_lack_of_fit(reduced_chi_squared, degrees_of_freedom)
    jacobian = jacobian / max(reduced_chi_squared, 1.0) ** 0.5

    norms = np.linalg.norm(jacobian, axis=0)
    has_no_effect = norms < _NO_EFFECT * min(norms.max(), 1.0) + 1e-300
    norms[has_no_effect] = 1.0
    # With columns of unit length, the diagonal of inv(J'J) holds the variance inflation factors.
    normalized = jacobian * ~has_no_effect / norms
    _, singular_values, directions = np.linalg.svd(normalized, full_matrices=False)
    singular_values = np.maximum(singular_values, _LEAST_SINGULAR_VALUE)
    inverse = directions.T / singular_values**2 @ directions
    inflation = np.sqrt(np.diag(inverse))
    errors = np.where(has_no_effect, np.inf, inflation / norms)

    # A variance inflation factor is 1 / (1 - R**2), with R the multiple correlation.
    is_correlated = inflation**-2 < 1 - _HIGH_CORRELATION**2
    is_unidentifiable = ~has_no_effect & (
        (errors > LARGEST_LINEAR_ERROR)
        | (is_correlated & (errors > _LARGE_ERROR))
        | (inflation > _LARGEST_INFLATION)
    )
    if has_no_effect.any():
        warn(
            f"The data says nothing about {listing(np.array(labels)[has_no_effect])}: no "
            "measurement depends on it."
        )
    if is_unidentifiable.any():
        warn(
            f"The data cannot separate or pin down {listing(np.array(labels)[is_unidentifiable])}. "
            "Fit fewer parameters, or add other measurements or input steps."
        )
    return Covariance(errors, inverse / np.outer(inflation, inflation))


def _warn_of_lack_of_fit(reduced_chi_squared: float, degrees_of_freedom: int) -> None:
    p_value = special.chdtrc(degrees_of_freedom, reduced_chi_squared * degrees_of_freedom)
    if reduced_chi_squared > _LACK_OF_FIT_CHI_SQUARED and p_value < _LACK_OF_FIT_SIGNIFICANCE:
        warn(
            f"The residuals are {reduced_chi_squared**0.5:.1f} times the noise: the model, its "
            "start or the noise is wrong. The intervals are widened to match."
        )
