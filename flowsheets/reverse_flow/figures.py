"""Figures of a reverse-flow reactor."""

from typing import Any

import numpy as np

from flowsheets.reverse_flow.flowsheet import MONOLITHS
from flowsheets.scenarios import given_or_new


def plot_bed(result: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw the solid's temperature just before the reversal, from a CSS or a run.

    The catalyst is shaded. Returns the figure.
    """
    ax = given_or_new(ax)
    lengths = [
        np.ravel(result.parameters[name])[-1] for name in ("L_inert", "L_cat", "L_cat", "L_inert")
    ]
    starts = np.cumsum([0, *lengths])
    rows = [result.profile(f"fs.{name}.Ts").iloc[-1] for name in MONOLITHS]
    places = [
        start + length * row.index
        for start, length, row in zip(starts, lengths, rows, strict=False)
    ]
    if not ax.patches:
        ax.axvspan(starts[1], starts[3], color="0.92", label="catalyst")
    ax.plot(np.concatenate(places), np.concatenate(rows), label=label)
    ax.set(
        xlabel="position along the flow (m)", ylabel="solid temperature (K)", xlim=(0, starts[-1])
    )
    ax.legend(fontsize="small")
    return ax.figure
