"""Draw the figures of all results, from plain arrays and tables.

The `plot` methods of the results prepare their data and call this module, which knows no model.
Each function draws into the caller's axes if it gets any, and returns the figure. Matplotlib is
imported only when a figure is created.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pyomo_rc.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GivenAxes: TypeAlias = "Axes | Iterable[Axes] | None"
"""What a caller may pass to draw into: one `Axes`, a list or an array of them, or None."""

# Sizes are in inches.
_SINGLE_FIGURE_SIZE = (6.0, 4.0)
_STACK_WIDTH = 7.0
_STACK_MARGIN = 0.8
_PANEL_HEIGHT = 1.6

_MAX_LABELLED_ENTRIES = 6
_MAX_LABELLED_PROFILES = 9
"""With more curves than these, a legend would cover the panel."""
_MAX_MARKED_SAMPLES = 1000
"""From this many samples on, a signal is drawn as a line, since dots would merge."""
_MAX_ALARM_SPANS = 200
"""Shaded spans for one alarm in one panel. Each takes milliseconds to draw."""


@dataclass(frozen=True)
class Panel:
    """One quantity over the cycles. Its arrays have the shape (cycles, entries).

    Attributes:
        label: The name and the unit, for the y axis.
        values: The curves, one for each entry.
        held: Whether each value holds for its cycle, as an input does. It is then drawn in steps.
        setpoints: Drawn as dashed steps.
        measured: Noisy readings of the first entry, drawn as dots.
        limits: Levels that are drawn as dotted lines, if they lie near the data.
        alarms: For each cycle, the names of the active alarms.
        band: The half-width of a shaded band about the values.
    """

    label: str
    values: np.ndarray
    held: bool = False
    setpoints: np.ndarray | None = None
    measured: np.ndarray | None = None
    limits: Sequence[float] = ()
    alarms: Sequence[Sequence[str]] = ()
    band: np.ndarray | None = None


def label(name: str, units: Mapping[str, str]) -> str:
    """Return "name (unit)", or the bare name. An entry such as "Q[0]" has the unit of "Q"."""
    unit = units.get(name.split("[")[0])
    return f"{name} ({unit})" if unit else name


def figure_and_axes(
    given: GivenAxes, count: int = 1, share: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return `count` axes and their figure: the first of those `given`, or a new vertical stack.

    With `share`, new axes have a common x axis.
    """
    if given is not None:
        axes = list(np.ravel(np.asarray(given)))
        if len(axes) < count:
            raise ModelError(f"This figure needs {count} axes, but got {len(axes)}.")
        return axes[0].figure, axes[:count]
    if not count:
        raise ModelError("There is nothing to draw. Name what you want to see.")
    import matplotlib.pyplot as plt

    stack_size = (_STACK_WIDTH, _STACK_MARGIN + _PANEL_HEIGHT * count)
    figure, grid = plt.subplots(
        count,
        sharex=share,
        squeeze=False,
        figsize=stack_size if count > 1 else _SINGLE_FIGURE_SIZE,
        layout="constrained",
    )
    plt.close(figure)  # else pyplot keeps every figure alive, and a notebook shows it twice
    return figure, list(grid.ravel())


def _legend_size(ax: Axes) -> int:
    return len(ax.get_legend_handles_labels()[1])


def _add_legend(ax: Axes) -> None:
    if _legend_size(ax):
        ax.legend(fontsize="small", ncols=3, framealpha=0.7)


def _unit_on_second_line(text: str) -> str:
    return text.replace(" (", "\n(", 1)


def panels(items: Sequence[Panel], axes: GivenAxes, first: int = 0) -> Figure:
    """Draw a stack of quantities over the cycles, which are numbered from `first`."""
    figure, stack = figure_and_axes(axes, len(items), share=True)
    for ax, panel in zip(stack, items, strict=True):
        cycle_count = len(panel.values)
        _draw_curves(ax, panel, first + np.arange(cycle_count))
        _draw_limits(ax, panel.limits)
        _shade_alarms(ax, panel.alarms, labelled=ax is stack[0])
        ax.set_ylabel(_unit_on_second_line(panel.label))
        ax.set_xlim(first, first + max(cycle_count - 1, 1))
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.grid(alpha=0.3)
        _add_legend(ax)
    stack[-1].set_xlabel("cycle")
    return figure


def _draw_curves(ax: Axes, panel: Panel, cycles: np.ndarray) -> None:
    """Draw a panel's readings, its values with their bands, and its set points."""
    if panel.measured is not None:
        ax.plot(cycles, panel.measured[:, 0], ".", color="0.6", markersize=3, label="measured")
    entry_count = panel.values.shape[1]
    is_labelled = 1 < entry_count <= _MAX_LABELLED_ENTRIES
    for k in range(entry_count):
        values = panel.values[:, k]
        (line,) = ax.plot(
            cycles,
            values,
            drawstyle="steps-post" if panel.held else None,
            label=f"{'block' if panel.held else 'entry'} {k}" if is_labelled else None,
        )
        if panel.band is not None:
            lower, upper = values - panel.band[:, k], values + panel.band[:, k]
            ax.fill_between(cycles, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if panel.setpoints is not None:
        lines = ax.plot(cycles, panel.setpoints, "k--", linewidth=1, drawstyle="steps-post")
        lines[0].set_label("set point")


def _draw_limits(ax: Axes, limits: Sequence[float]) -> None:
    """Draw the limits within one panel height of the data. A distant one would flatten it."""
    low, high = ax.get_ylim()
    nearby = [limit for limit in limits if 2 * low - high <= limit <= 2 * high - low]
    for k, limit in enumerate(nearby):
        ax.axhline(limit, color="C3", linestyle=":", label=None if k else "limit")


def _shade_alarms(ax: Axes, alarms: Sequence[Sequence[str]], labelled: bool) -> None:
    """Shade the cycles of each alarm in a horizontal strip, so that overlapping alarms show."""
    names = list(dict.fromkeys(name for active in alarms for name in active))
    for k, name in enumerate(names):
        spans = _active_spans([name in active for active in alarms])
        for index, (start, stop) in enumerate(spans):
            ax.axvspan(
                start,
                stop,
                ymin=k / len(names),
                ymax=(k + 1) / len(names),
                color=f"C{k % 9 + 1}",  # C0 is the colour of the data
                alpha=0.2,
                linewidth=0,
                label=name if labelled and index == 0 else None,
            )


def _active_spans(is_active: Sequence[bool]) -> np.ndarray:
    """Return the start and stop of each run of active cycles, in the shape (spans, 2).

    If there are too many to draw, the shortest gaps between them are closed.
    """
    spans = (np.flatnonzero(np.diff([0, *is_active, 0])) - 0.5).reshape(-1, 2)
    if len(spans) <= _MAX_ALARM_SPANS:
        return spans
    gaps = spans[1:, 0] - spans[:-1, 1]
    longest_gaps = np.sort(np.argsort(gaps, kind="stable")[1 - _MAX_ALARM_SPANS :])
    starts = spans[[0, *(longest_gaps + 1)], 0]
    stops = spans[[*longest_gaps, -1], 1]
    return np.column_stack([starts, stops])


def signals(
    items: Sequence[tuple[str, pd.Series, pd.Series | None, bool]],
    cycles: pd.DataFrame,
    along: str,
    axes: GivenAxes,
) -> Figure:
    """Draw recorded signals over time, with the edges of the cycles that they were cut into.

    Args:
        items: For each signal: its label, its samples, its value in each cycle (or None), and
            whether a sample holds until the next one.
        cycles: A row for each cycle, with the columns `begin`, `end` and `used`.
        along: The label of the time axis.
        axes: The axes to draw into, one for each signal.
    """
    figure, stack = figure_and_axes(axes, len(items), share=True)
    cycle_edges = np.union1d(cycles["begin"], cycles["end"])
    unused = cycles[~cycles["used"]]
    unused_spans = list(zip(unused["begin"], unused["end"] - unused["begin"], strict=True))
    for ax, (name, samples, cycle_values, is_held) in zip(stack, items, strict=True):
        has_markers = len(samples) < _MAX_MARKED_SAMPLES
        ax.plot(
            samples,
            linestyle="-" if is_held or not has_markers else "",  # dots alone show the gaps
            marker="." if has_markers else "",
            markersize=3,
            linewidth=0.8,
            drawstyle="steps-post" if is_held else None,
            label="samples",
        )
        if cycle_values is not None:
            ax.hlines(
                cycle_values, cycles["begin"], cycles["end"], "C1", label="value of the cycle"
            )
        full_height = ax.get_xaxis_transform()  # y runs from 0 to 1 over the panel
        ax.vlines(cycle_edges, 0, 1, "0.8", linewidth=0.6, transform=full_height, zorder=0)
        if unused_spans:
            ax.broken_barh(
                unused_spans,
                (0, 1),
                color="C3",
                alpha=0.12,
                label="not used",
                transform=full_height,
                zorder=0,
            )
        ax.set_ylabel(_unit_on_second_line(name), parse_math=False)
    stack[-1].set_xlabel(along)
    _add_legend(max(stack, key=_legend_size))
    return figure


def profiles(
    tables: Mapping[str, pd.DataFrame], units: Mapping[str, str], axes: GivenAxes
) -> Figure:
    """Draw variables over one cycle: as a space-time map if they have positions, else as curves.

    Each table has a row for each time. `units` is keyed by the variables' short names, such as
    "c" for "fs.column[1].c[0]".
    """
    figure, stack = figure_and_axes(axes, len(tables))
    for ax, (name, table) in zip(stack, tables.items(), strict=True):
        short_name = re.sub(r"\[.*?\]", "", name).split(".")[-1]
        unit = units.get(short_name)
        title = f"{name}\n({unit})" if unit else name
        if table.columns.name == "position":
            mesh = ax.pcolormesh(table.index, table.columns, table.to_numpy().T, shading="gouraud")
            figure.colorbar(mesh, ax=ax, label=title)
            ax.set_ylabel("position")
        else:
            ax.plot(table.index, table.to_numpy(), label=list(table.columns))
            ax.set_ylabel(title)
            if 1 < len(table.columns) <= _MAX_LABELLED_PROFILES:
                _add_legend(ax)
        ax.set_xlabel(label("time", units))
    return figure


def multipliers(values: np.ndarray, ax: GivenAxes) -> Figure:
    """Draw Floquet multipliers in the complex plane, with the unit circle."""
    figure, (ax,) = figure_and_axes(ax)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=1)
    ax.plot(np.real(values), np.imag(values), "o")
    ax.set(xlabel="real part of the multiplier", ylabel="imaginary part", aspect="equal")
    ax.grid(alpha=0.3)
    return figure


def branch(
    x: np.ndarray,
    y: np.ndarray,
    stable: np.ndarray,
    folds: np.ndarray,
    labels: Sequence[str],
    ax: GivenAxes,
) -> Figure:
    """Draw a bifurcation diagram: solid where it is stable, dashed where not, and dots at folds.

    All arrays have the shape (points,), and `stable` and `folds` are masks. `labels` are those of
    the x axis and the y axis.
    """
    figure, (ax,) = figure_and_axes(ax)
    for mask, style, name in (
        (stable & ~folds, "-", "stable"),
        (~stable & ~folds, "--", "unstable"),
    ):
        if mask.any():
            # One more point at each end makes the solid and the dashed parts meet.
            extended = mask | np.append(mask[1:], False) | np.append(False, mask[:-1])
            ax.plot(x, np.where(extended, y, np.nan), style, color="C0", label=name)
    if folds.any():
        ax.plot(x[folds], y[folds], "o", color="C3", label="fold")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.grid(alpha=0.3)
    _add_legend(ax)
    return figure


def plot_pareto(
    table: pd.DataFrame,
    x: str,
    y: str,
    *,
    units: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw two columns of a table against each other, and leave out the cases that failed.

    Args:
        table: The result of `pareto_front` or `sweep`.
        x: The column for the horizontal axis.
        y: The column for the vertical axis.
        units: Units by name for the axis labels, such as `process.units`. By default none is shown.
        ax: The Matplotlib axes to draw into. By default a new figure is created.

    Returns:
        The Matplotlib figure.

    Raises:
        ModelError: If the table lacks one of the columns.
    """
    for name in (x, y):
        if name not in table:
            raise ModelError(f"The table has no column {name!r}.")
    figure, (ax,) = figure_and_axes(ax)
    front = table[[x, y]].dropna().sort_values(x)
    ax.plot(front[x], front[y], "o-")
    ax.set(xlabel=label(x, units or {}), ylabel=label(y, units or {}))
    ax.grid(alpha=0.3)
    return figure
