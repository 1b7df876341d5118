"""Triangle theory: flows that separate completely, for a linear isotherm without dispersion."""

from typing import Any

import numpy as np

import pyomo_rc as rc


def _column(parameters: Any) -> tuple[float, float]:
    """The liquid in one column, and the solid."""
    volume = parameters["area"] * parameters["length"]
    return volume * parameters["porosity"], volume * (1 - parameters["porosity"])


def henry_range(parameters: Any) -> tuple[float, float]:
    """The Henry constants of the raffinate product and of the extract product."""
    henry = parameters.get("henry")
    if henry is None or not henry[0] > henry[-1]:
        raise rc.ModelError("Triangle theory needs henry, with its first value above its last.")
    return float(henry[-1]), float(henry[0])


def flow_ratios(css: rc.CSS) -> tuple[float, ...]:
    """m_I to m_IV: each zone's net liquid flow over the solid's, from its mean over the period."""
    flows = {name: float(np.mean(value)) for name, value in css.inputs.items()}
    zones = flows["Q_I"], flows["Q_II"], flows["Q_II"] + flows["Q_F"], flows["Q_I"] - flows["Q_D"]
    liquid, solid = _column(css.parameters)
    return tuple((flow * css.parameters["switch_time"] - liquid) / solid for flow in zones)


def triangle_flows(process: rc.Process, *, margin: float = 0.1) -> dict[str, float]:
    """Starting flows for `inputs=`, at the process's switch time.

    Each zone stays `margin` times the difference of the Henry constants inside its condition.
    0 is the triangle's vertex, with the most feed and the least desorbent.
    """
    if not 0 <= margin < 0.5:
        raise rc.ModelError(f"margin must be at least 0 and below 0.5, not {margin!r}.")
    parameters = process.parameters
    (weak, strong), (liquid, solid) = henry_range(parameters), _column(parameters)
    gap = margin * (strong - weak)
    ratios = strong + gap, weak + gap, strong - gap, max(weak - gap, 0.0)
    first, second, third, fourth = (
        float((m * solid + liquid) / parameters["switch_time"]) for m in ratios
    )
    return {"Q_I": first, "Q_II": second, "Q_F": third - second, "Q_D": first - fourth}
