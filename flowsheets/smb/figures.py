"""Figures of a simulated moving bed: its concentration profiles, and its operating points."""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

import pyomo_rc as rc
from flowsheets.scenarios import axes_or_new
from flowsheets.smb.arrangement import CLASSIC_PORTS, ZONES
from flowsheets.smb.triangle import SeparationRegion, flow_ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMN_STATE = re.compile(r"fs\.column\[(\d+)\]\.\w+\[(\d+)")
"""Matches a state's column and species. A saved result has only such names to tell its size."""


def _count_columns_and_species(result: rc.CSS | rc.Run) -> tuple[int, int]:
    matches = [match for match in map(_COLUMN_STATE.match, result.state.index) if match]
    columns, species = 1 + np.max([[int(match[1]), int(match[2])] for match in matches], axis=0)
    return columns, species


def _layout_from_flows(result: rc.CSS | rc.Run, columns: int) -> list[int]:
    """Count the columns in each zone. A new zone begins wherever the flow changes."""
    flows = [result.profile(f"fs.column[{k}].flow").iloc[-1, 0] for k in range(columns)]
    zone_starts = 1 + np.flatnonzero(np.diff(flows))
    return np.diff([0, *zone_starts, columns]).tolist()


def _species_labels(result: rc.CSS | rc.Run, count: int) -> list[str]:
    """Read the components' names from outputs such as extract_purity_glucose, or else use A, B."""
    prefix = next(name for name in result.units if name.endswith("_purity")) + "_"
    names = [name.removeprefix(prefix) for name in result.units if name.startswith(prefix)]
    return [*names, "modifier"] if names else [chr(ord("A") + k) for k in range(count)]


def plot_ring(
    result: rc.CSS | rc.Run,
    *,
    layout: Sequence[int] | None = None,
    at: float = 1.0,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the concentrations round the ring, with its zones and ports.

    Args:
        result: A steady state or a run of `build`. Of a run, the last cycle is drawn.
        layout: The columns in each zone. By default they are told by their flows.
        at: The time, as a fraction of the period, or of the first step if the cycle has several.
        ax: The axes to draw on. By default it makes a new figure.

    Returns:
        The figure.

    Raises:
        ModelError: If the layout does not add up to the plant's columns.
    """
    columns, species = _count_columns_and_species(result)
    layout = layout or _layout_from_flows(result, columns)
    labels = _species_labels(result, species)
    if sum(layout) != columns:
        raise rc.ModelError(f"layout must spread the {columns} columns over the zones.")
    figure, ax = axes_or_new(ax)
    for i in range(species):
        positions, concentrations = [], []
        for column in range(columns):
            table = result.profile(f"fs.column[{column}].c[{i}]")
            nearest_time = np.abs(table.index - at * table.index[-1]).argmin()
            # Algebraic variables have no value at time 0, and a far-side grid goes beyond z = 1.
            profile = table.iloc[max(1, nearest_time)].loc[:1.0]
            positions += list(column + profile.index)
            concentrations += list(profile)
        ax.plot(positions, concentrations, label=labels[i])
    starts = [0, *accumulate(layout)]
    for start, count, zone in zip(starts, layout, ZONES, strict=False):
        ax.axvline(start, color="0.5", linewidth=0.8)
        ax.text(
            start + count / 2, 0.98, zone, transform=ax.get_xaxis_transform(), ha="center", va="top"
        )
    if {"extract_flow", "raffinate_flow"} <= result.units.keys() and len(layout) in (3, 4):
        names = [f"{port} {arrow}" for port, arrow in zip(CLASSIC_PORTS, "↓↑↓↑", strict=True)]
        ax.secondary_xaxis("top").set_xticks(starts[:4], names, fontsize="small")
    ax.margins(y=0.15)
    ax.set(
        xlim=(0, columns),
        xlabel="position (columns)",
        ylabel=f"concentration ({result.units['feed']})",
    )
    ax.legend(fontsize="small", loc="center left")
    return figure


def plot_triangle(points: Mapping[str, rc.CSS], *, ax: "Axes | None" = None) -> "Figure":
    """Draw operating points in the plane of m_II and m_III, with the region of complete separation.

    Args:
        points: Steady states by label. The region is that of the first one's linear or Langmuir
            isotherm, without dispersion.
        ax: The axes to draw on. By default it makes a new figure.

    Returns:
        The figure.

    Raises:
        ModelError: If there is no point, or triangle theory does not apply to the plant.
    """
    if not points:
        raise rc.ModelError("points must hold at least one CSS.")
    region = SeparationRegion.of(next(iter(points.values())))
    figure, ax = axes_or_new(ax)
    ax.fill(*region.outline(), color="0.88", label="complete separation")
    ax.axline((region.H_B, region.H_B), slope=1, color="0.5", linewidth=0.8)
    for label, css in points.items():
        _, m_II, m_III, _ = flow_ratios(css)
        ax.plot(m_II, m_III, "o", label=label)
    ax.margins(0.15)
    ax.set(xlabel="flow ratio m_II", ylabel="flow ratio m_III", aspect="equal")
    ax.legend(fontsize="small", loc="lower right")
    return figure
