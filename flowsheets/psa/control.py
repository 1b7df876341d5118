"""The repetitive controller, tuned for swing adsorption."""

from typing import Any

import pyomo_rc as rc
from flowsheets.psa import (
    air_capture_operation,
    air_capture_plant,
    hydrogen_operation,
    hydrogen_plant,
)
from flowsheets.tuning import repetitive_controller

HELD = ("purity", "recovery")
_MOVED = ("t_ads", "t_evac", "P_I", "P_L")
_RANGE = {"t_ads": 3.0, "t_evac": 3.0, "P_I": 2.0, "P_L": 1.5}
"""Each stays within this factor of its nominal value."""
_MOST_MOVE, _MOVE_WEIGHT = 0.08, 0.03
"""For moves as shares of the nominal values."""
_OTHER_PLANTS: Any = (
    (hydrogen_plant.OPERATION, hydrogen_operation),
    (air_capture_plant.OPERATION, air_capture_operation),
)


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """A tuned controller for one of the three plants, which it tells apart by their settings.

    Takes every keyword of `RepetitiveController`. Without `setpoints`, it holds those of the
    model's cyclic steady state.

    - CO2 capture: it holds purity and recovery by t_ads, t_evac, P_I and P_L, and tracks the feed's
      composition and the adsorbent's capacity.
    - Hydrogen: it holds the impurity by the step times, and tracks the feed's composition.
    - Air capture: it holds the recovery by t_ads. Give it the weather as a `forecast`.
    """
    for inputs, plant in _OTHER_PLANTS:
        if set(inputs) <= set(process.inputs.keys()):
            return repetitive_controller(
                process, plant.HELD, plant.tuning(process, options) | options
            )
    nominal = {**process.inputs, **dict(options.get("inputs") or {})}
    moved = options.get("manipulate") or [name for name in _MOVED if name in nominal]
    sizes = {name: nominal[name] for name in moved if name in nominal}
    tuning: dict[str, Any] = {
        "manipulate": moved,
        "estimate": {
            "y_feed": rc.Estimate(bounds=(1e-3, 1.0), spread=0.1, drift=0.01),
            "capacity": rc.Estimate(spread=0.05, drift=0.003),
        },
        "horizon": 12,
        "weights": 1.0,
        "move_weights": {name: _MOVE_WEIGHT / size**2 for name, size in sizes.items()},
        "max_move": {name: _MOST_MOVE * size for name, size in sizes.items()},
        "bounds": {k: (v / _RANGE[k], v * _RANGE[k]) for k, v in sizes.items() if k in _RANGE},
        "noise": dict.fromkeys(HELD, 0.002),
        "window": 4,
    }
    return repetitive_controller(process, HELD, tuning | options)
