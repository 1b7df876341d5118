"""What the user asked of a controller, and the point at which it starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.modeling.layout import Values


@dataclass(frozen=True, kw_only=True)
class Options:
    """As given to `Controller`, with the `goal` of its kind."""

    goal: TrackingGoal | EconomicGoal
    tuning: Tuning
    manipulate: Sequence[str] | None
    measure: Sequence[str] | None
    estimate: Sequence[str] | Mapping[str, Any]
    horizon: int | None
    moves: int
    move_weights: Values
    bounds: Values
    max_move: Values
    limits: Values
    noise: Values
    drift: Values
    process_noise: Values
    delays: Values
    intervals: Values
    gate: float | None
    relinearize: bool
    in_cycle: bool
    window: int | None
    solver: Any


@dataclass(frozen=True)
class Origin:
    """The point at which the defaults are scaled.

    Attributes:
        state: The start, or the guess of the steady state.
        known: Whether the plant is at `state` itself.
    """

    vector: np.ndarray
    state: np.ndarray
    known: bool
