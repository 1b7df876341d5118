"""The repetitive controller and the online optimizer, tuned for the Catofin bed."""

from typing import Any

import pyomo_rc as rc
from flowsheets.catofin.economics import cost, operating_limits
from flowsheets.tuning import repetitive_controller

CONTROLLED = ("T_bed_1", "T_bed_2")
_SENSORS = range(1, 6)
_ANALYSIS_NOISE = {"product_composition": 5e-3, "flue_CO2": 2e-3}
"""The noise of each gas analysis, as a standard deviation of its mole fractions."""


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """Make a tuned controller of T_bed_1 and T_bed_2 at the end of the cycle.

    It moves the air temperature, and plans again before each block. It reads the five sensors
    through both phases and the gas analyses one cycle late, and estimates the reaction rates and
    the feed temperature.

    Args:
        process: The controller's model, from `build`.
        **options: Any keywords of `RepetitiveController`, which override the tuning. Add "air_flow"
            to `manipulate` for a second input. Without `setpoints`, it holds the temperatures of
            the model's cyclic steady state.

    Returns:
        The controller.

    Raises:
        ModelError: If an option is invalid, or the process lacks a name that the tuning uses.
        ConvergenceError: If the model's cyclic steady state is not found.
    """
    final_readings = [f"T_bed_{k}" for k in _SENSORS]
    samples = [f"T_{phase}_{k}" for phase in ("dh", "rg") for k in _SENSORS]
    tuning: dict[str, Any] = {
        "manipulate": ["air_temperature"],
        "measure": [*final_readings, *samples, *_ANALYSIS_NOISE],
        "delays": dict.fromkeys([*_ANALYSIS_NOISE, "conversion", "selectivity", "yield"], 1),
        # A model's error is much the same from one sample to the next, so each counts for less.
        "noise": dict.fromkeys(final_readings, 0.5) | dict.fromkeys(samples, 2.0) | _ANALYSIS_NOISE,
        "drift": dict.fromkeys(final_readings, 0.06) | dict.fromkeys(samples, 0.2),
        "estimate": {
            "rate_multiplier": rc.Estimate(spread=0.2, drift=0.03),
            "feed_temperature": rc.Estimate(bounds=(550, 750), spread=0.01, drift=0.003),
        },
        "limits": {"T_bed_5": (None, 650), "T_peak": (None, 750)},
        "move_weights": {"air_temperature": 4e-4, "air_flow": 1e-2},
        "weights": 1.0,
        "horizon": 8,
        "in_cycle": True,
    }
    return repetitive_controller(process, CONTROLLED, tuning | options)


def optimizer(controller: rc.RepetitiveController, **options: Any) -> rc.OnlineOptimizer:
    """Make an online optimizer that chooses a controller's set points and the air flow.

    It seeks the least `cost` within the `operating_limits`.

    Args:
        controller: The controller to which it gives set points.
        **options: Any keywords of `OnlineOptimizer`, which override those choices.

    Returns:
        The optimizer, which takes the controller's place in a closed loop.

    Raises:
        ModelError: If an option is invalid.
    """
    tuning: dict[str, Any] = {
        "free": ["air_temperature", "air_flow"],
        "subject_to": operating_limits,
    }
    if "maximize" not in options:
        tuning["minimize"] = cost
    return rc.OnlineOptimizer(controller, **tuning | options)
