"""Small trend charts, laid out for the SVG in `chart.html`. Matplotlib is too slow for a loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 512, 8, 132
"""The plotted area, in the SVG's units."""


@dataclass(frozen=True)
class Line:
    """`style` is a class in the style sheet. With `lower`, it is a band up to the `values`."""

    style: str
    cycles: np.ndarray
    values: np.ndarray
    lower: np.ndarray | None = None


@dataclass(frozen=True)
class Chart:
    """`paths` hold a style and SVG's path data; `x_ticks` and `y_ticks` a place and a text."""

    title: str
    paths: list[tuple[str, str]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def _ticks(low: float, high: float, least_step: float = 0.0) -> np.ndarray:
    """Round numbers, three to six of them."""
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = max(
        next(k * power for k in (1, 2, 5, 10) if (high - low) / (k * power) <= 6), least_step
    )
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def chart(title: str, lines: Sequence[Line], limits: Sequence[float], now: float) -> Chart:
    """Limits are drawn if they lie near the data: a distant one would flatten the curves."""
    parts = [line.values for line in lines] + [own.lower for own in lines if own.lower is not None]
    values, cycles = (
        np.concatenate(parts),
        np.concatenate([line.cycles for line in lines] + [[now]]),
    )
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    span = max(np.ptp(values), 1e-2 * np.abs(values).max()) or 1.0
    near = [own for own in limits if values.min() - 3 * span <= own <= values.max() + 3 * span]
    low, high = min([values.min(), *near]) - span / 8, max([values.max(), *near]) + span / 8
    first, last = cycles.min(), max(cycles.max(), cycles.min() + 1)

    def place(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across = _LEFT + (_RIGHT - _LEFT) * (x - first) / (last - first)
        return across.round(1), (_BOTTOM - (_BOTTOM - _TOP) * (y - low) / (high - low)).round(1)

    def path(line: Line) -> tuple[str, str]:
        x, y = line.cycles, line.values
        if line.lower is not None:
            x, y = np.append(x, x[::-1]), np.append(y, line.lower[::-1])
        known = np.isfinite(y)
        points = [f"{a:g} {b:g}" for a, b in zip(*place(x[known], y[known]), strict=True)]
        if line.style == "measured":  # a line of no length with round ends is a dot
            return line.style, "".join(f"M{point}h0" for point in points)
        return line.style, "M" + "L".join(points) if points else ""

    marks = [Line("limit", np.array([first, last]), np.full(2, limit)) for limit in near]
    marks.append(Line("now", np.full(2, now), np.array([low, high])))
    x_ticks, y_ticks = _ticks(first, last, least_step=1), _ticks(low, high)
    across, up = place(x_ticks, y_ticks)
    return Chart(
        title,
        [path(line) for line in (*lines, *marks)],
        [(a, f"{x:.0f}") for a, x in zip(across.tolist(), x_ticks, strict=True)],
        [(b, f"{y:.6g}") for b, y in zip(up.tolist(), y_ticks, strict=True)],
    )
