"""The repetitive controller, tuned for the simulated moving bed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.tuning import relative_move_limits, repetitive_controller

PURITIES = ("extract_purity", "raffinate_purity")
_MANIPULATED = ("Q_I", "Q_II", "switch_time")
_MOVE_WEIGHT, _MAX_MOVE = 0.28, 0.04
"""These are for relative moves: of a flow, relative to Q_I, and of another input, to its value."""
_HENRY_STD = 0.375
"""The prior standard deviation of the Henry constants, as a fraction of their difference. With much
larger errors, the flows would separate nothing."""
_HENRY_STD_RANGE = 0.05, 0.25
"""The limits of that standard deviation, as fractions of the constants themselves."""
_HENRY_DRIFT = 0.001
"""Their relative drift per switch, for each unit of selectivity above 1. With more, the estimator
can explain the harm of the controller's own moves by a fading selectivity. A real step in them is
detected as a jump instead."""
_HENRY_DRIFT_RANGE = 2.5e-4, 5e-3
"""The limits of that drift."""
_FEED_DRIFT = 0.01
"""The feed's relative drift per switch. Two purities cannot tell it from a drift of the isotherm,
so it is the larger, and the feed is suspected first. With more, a wrong estimate can attribute to
the feed all that happens between two rare analyses."""


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """Make a tuned controller of the two purities.

    It moves Q_I, Q_II, and the switch time if that is an input. It estimates the Henry constants
    and the feed, so it copes with a model whose gains have the wrong sign.

    Args:
        process: The controller's model, from `build`.
        **options: Any keywords of `RepetitiveController`, which override the tuning. Without
            `setpoints`, it holds the purities of the model's cyclic steady state.

    Returns:
        The controller.

    Raises:
        ModelError: If an option is invalid, or the process lacks a name that the tuning uses.
        ConvergenceError: If the model's cyclic steady state is not found.
    """
    available = [name for name in _MANIPULATED if name in process.inputs]
    manipulated = options.get("manipulate") or available
    tuning = {
        "manipulate": manipulated,
        "estimate": _estimates(process),
        "horizon": 16,
        "weights": 1.0,
        **relative_move_limits(_input_sizes(process, manipulated), _MOVE_WEIGHT, _MAX_MOVE),
        "noise": 0.003,
    }
    return repetitive_controller(process, PURITIES, tuning | options)


def _input_sizes(process: rc.Process, manipulated: str | Sequence[str]) -> dict[str, float]:
    """Return the typical size of each manipulated input, which may be named by a block: Q_I[0]."""
    labels = [manipulated] if isinstance(manipulated, str) else manipulated
    flow = float(np.max(process.inputs["Q_I"]))
    return {
        name: flow if name.startswith("Q_") else float(np.max(process.inputs[name])) or 1.0
        for name in (label.split("[")[0] for label in labels)
        if name in process.inputs
    }


def _estimates(process: rc.Process) -> dict[str, rc.Estimate]:
    """Return the priors and drifts of the Henry constants and the feed, if the process has them."""
    henry = np.ravel(process.parameters.get("henry", []))
    if henry.size and henry.all():
        relative_gaps = np.ptp(henry) / henry  # the largest is the selectivity less 1
    else:
        relative_gaps = np.full(henry.size, np.inf)
    drift = np.clip(_HENRY_DRIFT * relative_gaps.max(initial=0.0), *_HENRY_DRIFT_RANGE)
    estimates = {
        f"henry[{k}]": rc.Estimate(spread=std, drift=drift)
        for k, std in enumerate(np.clip(_HENRY_STD * relative_gaps, *_HENRY_STD_RANGE))
    }
    if "feed" in process.parameters:
        estimates["feed"] = rc.Estimate(drift=_FEED_DRIFT)
    return estimates
