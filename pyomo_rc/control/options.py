"""What the user asked of a controller, and the point at which it starts.

`assembly.py` builds the specification from these two, and again when a checkpoint is restored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.control.objective import EconomicGoal
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.estimation.uncertainty import EstimateOption
from pyomo_rc.modeling.layout import Values


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as `Controller` documents them. `goal` holds those that its subclass adds."""

    goal: TrackingGoal | EconomicGoal
    tuning: Tuning
    manipulate: Sequence[str] | None
    measure: Sequence[str] | None
    estimate: EstimateOption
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
    solver: Any  # a name, or a Pyomo solver


@dataclass(frozen=True)
class Origin:
    """The point at which the defaults are scaled.

    Attributes:
        settings: The starting settings.
        state: The plant's starting state if it is `known`, and else a guess of the steady state.
        known: Whether the user gave the starting state.
    """

    settings: np.ndarray
    state: np.ndarray
    known: bool
