"""The repetitive controller, tuned for the simulated moving bed."""

from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.tuning import repetitive_controller

PURITIES = ("extract_purity", "raffinate_purity")


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """A controller of the two purities that moves Q_I and Q_II.

    It tracks the Henry constants and the feed, so it copes with a model whose gains have the wrong
    sign. Takes every keyword of `RepetitiveController`. Without `setpoints`, it holds the purities
    of the model's cyclic steady state.
    """
    # Two purities cannot tell a drift of the feed from one of the isotherm: blame the feed first.
    estimates = {"henry": rc.Estimate(spread=0.25, drift=0.005), "feed": rc.Estimate(drift=0.05)}
    flow = float(np.max(process.inputs["Q_I"]))
    tuning: dict[str, Any] = {
        "manipulate": ["Q_I", "Q_II"],
        "estimate": {name: own for name, own in estimates.items() if name in process.parameters},
        "horizon": 16,
        "weights": 1.0,
        "move_weights": 0.28 / flow**2,
        "max_move": 0.04 * flow,
        "noise": 0.003,
    }
    return repetitive_controller(process, PURITIES, tuning | options)
