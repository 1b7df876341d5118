"""The repetitive controller, tuned for the simulated moving bed."""

from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.tuning import repetitive_controller

PURITIES = ("extract_purity", "raffinate_purity")
_MOVED = ("Q_I", "Q_II", "switch_time")
_MOVE_WEIGHT, _MOST_MOVE = 0.28, 0.04
"""For moves as shares of Q_I, or of an input's own value if it is no flow."""
_HENRY_ERROR = 0.375
"""Henry constants are taken as known to this share of their difference. With much larger errors
the flows would separate nothing."""
_HENRY_SPREADS = 0.05, 0.25
"""The least and the most that is, as a share of their values."""
_HENRY_DRIFT, _HENRY_DRIFTS = 0.001, (2.5e-4, 5e-3)
"""Their relative drift per switch for each unit of selectivity above 1, and its limits. With more,
a fit can explain the harm of its own moves by a fading selectivity. A real step is a jump."""
_FEED_DRIFT = 0.01
"""Two purities cannot tell a drift of the feed from one of the isotherm: blame the feed first.
With more, a wrong fit can blame it for all that happens between two rare analyses."""


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """A controller of the two purities that moves Q_I, Q_II, and the switch time if it is an input.

    It tracks the Henry constants and the feed, so it copes with a model whose gains have the wrong
    sign. Takes every keyword of `RepetitiveController`. Without `setpoints`, it holds the purities
    of the model's cyclic steady state.
    """
    flow = float(np.max(process.inputs["Q_I"]))
    moved = options.get("manipulate") or [name for name in _MOVED if name in process.inputs]
    sizes = {
        name: flow if name.startswith("Q_") else float(np.max(process.inputs[name])) or 1.0
        for name in {own.split("[")[0] for own in ([moved] if isinstance(moved, str) else moved)}
        if name in process.inputs
    }
    tuning: dict[str, Any] = {
        "manipulate": moved,
        "estimate": _estimates(process),
        "horizon": 16,
        "weights": 1.0,
        "move_weights": {name: _MOVE_WEIGHT / size**2 for name, size in sizes.items()},
        "max_move": {name: _MOST_MOVE * size for name, size in sizes.items()},
        "noise": 0.003,
    }
    return repetitive_controller(process, PURITIES, tuning | options)


def _estimates(process: rc.Process) -> dict[str, rc.Estimate]:
    henry = np.ravel(process.parameters.get("henry", []))
    gaps = np.ptp(henry) / henry if henry.size and henry.all() else np.full(henry.size, np.inf)
    drift = np.clip(_HENRY_DRIFT * gaps.max(initial=0.0), *_HENRY_DRIFTS)
    found = {
        f"henry[{k}]": rc.Estimate(spread=spread, drift=drift)
        for k, spread in enumerate(np.clip(_HENRY_ERROR * gaps, *_HENRY_SPREADS))
    }
    if "feed" in process.parameters:
        found["feed"] = rc.Estimate(drift=_FEED_DRIFT)
    return found
