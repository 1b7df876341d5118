"""Figures of a swing cycle."""

from typing import Any

import numpy as np

from flowsheets.psa.values import BAR, R
from flowsheets.scenarios import grid_of_axes


def plot_cycle(result: Any, *, gas: int = 0, axes: Any = None) -> Any:
    """Draw the pressure over the cycle, and the bed at the end of each step. Returns the figure.

    `result` is a CSS or a run of `build`, and `axes` are four.
    """
    axes = grid_of_axes(2, 2)[1].ravel() if axes is None else np.ravel(axes)
    first = result.state.index[0].split(".")[0]
    count = len(
        {name.split(",")[0] for name in result.state.index if name.startswith(f"{first}.c[")}
    )
    for number, step in enumerate(result.phases):
        c = [result.profile(f"{step}.c[{i}]") for i in range(count)]
        temperature, style = result.profile(f"{step}.T"), {"color": f"C{number}"}
        pressure = sum(c) * R * temperature / BAR
        axes[0].plot(pressure.iloc[:, 0], **style, label=step)
        axes[0].plot(pressure.iloc[:, -1], ":", **style)
        tables = c[gas] / sum(c), result.profile(f"{step}.q[{gas}]"), temperature
        for ax, table in zip(axes[1:], tables, strict=True):
            ax.plot(table.iloc[-1], **style)
    axes[0].set(xlabel="time (s)", ylabel="pressure (bar); dotted at z = L")
    axes[0].legend(fontsize="small")
    labels = f"mole fraction of gas {gas}", f"loading of gas {gas} (mol/kg)", "temperature (K)"
    for ax, label in zip(axes[1:], labels, strict=True):
        ax.set(xlabel="z / L, at the end of each step", ylabel=label)
    for ax in axes:
        ax.grid(alpha=0.3)
    axes[0].figure.set_size_inches(10, 6.5)
    return axes[0].figure
