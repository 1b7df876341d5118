"""The backtracking line search that the damped Newton methods share.

They differ in how they compute a step, keep it within bounds and scale it, so each keeps its outer
loop. All judge a trial point by the *simplified Newton correction* there, which is the next step
computed with the old Jacobian. Unlike the residual, its norm does not depend on how the equations
are scaled (Deuflhard 2004, "Newton Methods for Nonlinear Problems"). kernel/src/newton.c does the
same in C.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def backtrack(attempt: Callable[[float], T | None], max_attempts: int) -> T | None:
    """Try the damping factors 1, 1/2, 1/4, ... and return the first result that is not None.

    `attempt(damping)` evaluates the damped step, and returns None to reject it. If all
    `max_attempts` are rejected, the result is None.
    """
    for halvings in range(max_attempts):
        if (accepted := attempt(0.5**halvings)) is not None:
            return accepted
    return None


def is_monotone(correction_norm: float, step_norm: float, damping: float) -> bool:
    """Apply the natural monotonicity test: |correction| < (1 - damping / 4) |undamped step|."""
    return correction_norm < (1 - damping / 4) * step_norm
