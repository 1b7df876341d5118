"""Figures of plain tables. Matplotlib is imported only when one is drawn."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.errors import ModelError

_MOST_SPANS = 200


@dataclass(frozen=True)
class Panel:
    """One quantity over the cycles. Arrays have a row per cycle and a column per entry.

    `band` is shaded on both sides of the values.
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
    unit = units.get(name.split("[")[0])
    return f"{name} ({unit})" if unit else name


def _axes(given: Any, count: int = 1, share: bool = False) -> tuple[Any, list[Any]]:
    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) < count:
            raise ModelError(f"This figure needs {count} axes, but got {len(axes)}.")
        return axes[0].figure, axes[:count]
    if not count:
        raise ModelError("There is nothing to draw. Name what you want to see.")
    import matplotlib.pyplot as plt

    size = (7.0, 0.8 + 1.6 * count) if count > 1 else (6.0, 4.0)
    figure, grid = plt.subplots(
        count, sharex=share, squeeze=False, figsize=size, layout="constrained"
    )
    plt.close(figure)  # else pyplot keeps every figure alive, and a notebook shows it twice
    return figure, list(grid.ravel())


def _legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small", ncols=3, framealpha=0.7)


def panels(items: Sequence[Panel], axes: Any, first: int = 0) -> Any:
    """`first` is the number of the first cycle."""
    figure, axes = _axes(axes, len(items), share=True)
    for ax, panel in zip(axes, items, strict=True):
        count, width = panel.values.shape
        cycles = first + np.arange(count)
        if panel.measured is not None:
            ax.plot(cycles, panel.measured[:, 0], ".", color="0.6", markersize=3, label="measured")
        for k in range(width):
            name = f"{'block' if panel.held else 'entry'} {k}" if 1 < width <= 6 else None
            values, style = panel.values[:, k], "steps-post" if panel.held else None
            (line,) = ax.plot(cycles, values, drawstyle=style, label=name)
            if panel.band is not None:
                sides = values - panel.band[:, k], values + panel.band[:, k]
                ax.fill_between(cycles, *sides, color=line.get_color(), alpha=0.2, linewidth=0)
        if panel.setpoints is not None:
            lines = ax.plot(cycles, panel.setpoints, "k--", linewidth=1, drawstyle="steps-post")
            lines[0].set_label("set point")
        _limits(ax, panel.limits)
        _alarms(ax, panel.alarms, labelled=ax is axes[0])
        ax.set_ylabel(panel.label.replace(" (", "\n(", 1))
        ax.set_xlim(first, first + max(count - 1, 1))
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.grid(alpha=0.3)
        _legend(ax)
    axes[-1].set_xlabel("cycle")
    return figure


def signals(
    items: Sequence[tuple[str, pd.Series, pd.Series | None, bool]],
    cycles: pd.DataFrame,
    along: str,
    axes: Any,
) -> Any:
    """Each item is a label, the samples, any value for each cycle, and whether it is held.

    `cycles` has the columns `begin`, `end` and `used`.
    """
    figure, axes = _axes(axes, len(items), share=True)
    unused = cycles[~cycles["used"]]
    for ax, (name, samples, values, held) in zip(axes, items, strict=True):
        style, marker = "steps-post" if held else None, "." if len(samples) < 1000 else ""
        line = "-" if held or not marker else ""  # so that gaps show
        ax.plot(
            samples,
            linestyle=line,
            marker=marker,
            markersize=3,
            linewidth=0.8,
            drawstyle=style,
            label="samples",
        )
        if values is not None:
            ax.hlines(values, cycles["begin"], cycles["end"], "C1", label="value of the cycle")
        across = {"transform": ax.get_xaxis_transform(), "zorder": 0}
        ax.vlines(np.union1d(cycles["begin"], cycles["end"]), 0, 1, "0.8", linewidth=0.6, **across)
        if len(unused):
            spans = list(zip(unused["begin"], unused["end"] - unused["begin"], strict=True))
            ax.broken_barh(spans, (0, 1), color="C3", alpha=0.12, label="not used", **across)
        ax.set_ylabel(name.replace(" (", "\n(", 1), parse_math=False)
    axes[-1].set_xlabel(along)
    _legend(max(axes, key=lambda ax: len(ax.get_legend_handles_labels()[1])))
    return figure


def _limits(ax: Any, limits: Sequence[float]) -> None:
    """Draw the limits that lie near the data; a distant one would flatten the curves."""
    low, high = ax.get_ylim()
    near = [limit for limit in limits if 2 * low - high <= limit <= 2 * high - low]
    for k, limit in enumerate(near):
        ax.axhline(limit, color="C3", linestyle=":", label=None if k else "limit")


def _alarms(ax: Any, alarms: Sequence[Sequence[str]], labelled: bool) -> None:
    """Shade the cycles of each alarm in a band of its own, so that overlapping ones show."""
    names = list(dict.fromkeys(name for active in alarms for name in active))
    for k, name in enumerate(names):
        edges = np.flatnonzero(np.diff([0, *(name in active for active in alarms), 0])) - 0.5
        band = {"ymin": k / len(names), "ymax": (k + 1) / len(names)}
        spans = edges.reshape(-1, 2)
        if len(spans) > _MOST_SPANS:  # each takes milliseconds, so the shortest gaps are closed
            gaps = spans[1:, 0] - spans[:-1, 1]
            kept = np.sort(np.argsort(gaps, kind="stable")[1 - _MOST_SPANS :])
            spans = np.column_stack([spans[[0, *(kept + 1)], 0], spans[[*kept, -1], 1]])
        for start, stop in spans:
            label = name if labelled and start == edges[0] else None
            ax.axvspan(start, stop, **band, color=f"C{k % 9 + 1}", alpha=0.2, lw=0, label=label)


def profiles(tables: Mapping[str, pd.DataFrame], units: Mapping[str, str], axes: Any) -> Any:
    """`units` goes by each variable's short name."""
    figure, axes = _axes(axes, len(tables))
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        unit = units.get(re.sub(r"\[.*?\]", "", name).split(".")[-1])
        title = f"{name}\n({unit})" if unit else name
        if table.columns.name == "position":
            mesh = ax.pcolormesh(table.index, table.columns, table.to_numpy().T, shading="gouraud")
            figure.colorbar(mesh, ax=ax, label=title)
            ax.set_ylabel("position")
        else:
            ax.plot(table.index, table.to_numpy(), label=list(table.columns))
            ax.set_ylabel(title)
            if 1 < len(table.columns) <= 9:
                _legend(ax)
        ax.set_xlabel(label("time", units))
    return figure


def multipliers(values: np.ndarray, ax: Any) -> Any:
    figure, (ax,) = _axes(ax)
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
    ax: Any,
) -> Any:
    figure, (ax,) = _axes(ax)
    for mask, style, name in (
        (stable & ~folds, "-", "stable"),
        (~stable & ~folds, "--", "unstable"),
    ):
        if mask.any():
            joined = mask | np.append(mask[1:], False) | np.append(False, mask[:-1])
            ax.plot(x, np.where(joined, y, np.nan), style, color="C0", label=name)
    if folds.any():
        ax.plot(x[folds], y[folds], "o", color="C3", label="fold")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.grid(alpha=0.3)
    _legend(ax)
    return figure


def plot_pareto(
    table: pd.DataFrame, x: str, y: str, *, units: Mapping[str, str] | None = None, ax: Any = None
) -> Any:
    """Draw two columns of a `pareto_front` or a `sweep` against each other, without failed cases.

    `units` labels the axes; pass `process.units`. Returns the figure.
    """
    missing = [name for name in (x, y) if name not in table]
    if missing:
        raise ModelError(f"The table has no column {missing[0]!r}.")
    figure, (ax,) = _axes(ax)
    front = table[[x, y]].dropna().sort_values(x)
    ax.plot(front[x], front[y], "o-")
    ax.set(xlabel=label(x, units or {}), ylabel=label(y, units or {}))
    ax.grid(alpha=0.3)
    return figure
