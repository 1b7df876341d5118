"""Figures of a reverse-flow reactor."""

from typing import TYPE_CHECKING

import numpy as np

import pyomo_rc as rc
from flowsheets.reverse_flow.flowsheet import MONOLITHS
from flowsheets.scenarios import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_bed(
    result: rc.CSS | rc.Run, *, label: str | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw the solid's temperature along the flow, just before a reversal. The catalyst is shaded.

    Args:
        result: A steady state or a run of `build`. Of a run, the last half cycle is drawn.
        label: The curve's name in the legend.
        ax: The axes to draw on, which may hold earlier curves. By default it makes a new figure.

    Returns:
        The figure.
    """
    figure, ax = axes_or_new(ax)
    inert, catalyst = (np.ravel(result.parameters[name])[-1] for name in ("L_inert", "L_cat"))
    lengths = [inert, catalyst, catalyst, inert]
    starts = np.cumsum([0, *lengths])
    profiles = [result.profile(f"fs.{name}.Ts").iloc[-1] for name in MONOLITHS]
    positions = [
        start + length * profile.index
        for start, length, profile in zip(starts, lengths, profiles, strict=False)
    ]
    if not ax.patches:  # the catalyst is not yet shaded
        ax.axvspan(starts[1], starts[3], color="0.92", label="catalyst")
    ax.plot(np.concatenate(positions), np.concatenate(profiles), label=label)
    ax.set(
        xlabel="position along the flow (m)", ylabel="solid temperature (K)", xlim=(0, starts[-1])
    )
    ax.legend(fontsize="small")
    return figure
