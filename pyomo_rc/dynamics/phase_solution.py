"""The solution of one phase, as `stepping` and `levels` return it."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.elements import Elements, FactorSet


@dataclass(frozen=True)
class Stop:
    """The event that ended a phase of unknown duration.

    Attributes:
        level: The index of the level that was reached. That of a longest duration comes last.
        is_skipped: Whether it was reached at the very start, so that the duration is 0.
        first_levels: Shape (conditions,). The levels of the phase's conditions at its start.
    """

    level: int
    is_skipped: bool
    first_levels: np.ndarray


@dataclass
class FactorCache:
    """LU factors with which to warm-start a solve near some solution.

    A solution begins with the factors of the one that it was warm-started from. Its linearization
    stores better ones, and `Cycle.forget_factors` drops them. Newton's method corrects whatever
    they get wrong, so they affect a later solve only within its tolerance.
    """

    factors: FactorSet | None = None


@dataclass(frozen=True)
class PhaseSolution:
    """The solution over one phase. Its `factor_cache` is the only part that changes later.

    Attributes:
        signals: Shape (samples * signals,). Sample 0 is the start, and the collocation points
            follow.
        peak_values: Shape (unknowns,). The largest absolute value of each unknown.
        next_state: The state that the next phase starts with.
        stop: The event that ended the phase, or None if its duration was given.
    """

    elements: Elements
    signals: np.ndarray
    peak_values: np.ndarray
    next_state: np.ndarray
    factor_cache: FactorCache
    stop: Stop | None = None

    @property
    def values(self) -> np.ndarray:
        """The unknowns, with shape (elements, points, unknowns)."""
        return self.elements.values

    @property
    def is_skipped(self) -> bool:
        """Whether the phase lasted no time, because it began on or beyond its level."""
        return self.stop is not None and self.stop.is_skipped
