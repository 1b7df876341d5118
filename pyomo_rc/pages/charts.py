"""Lay out small trend charts for the SVG in `chart.html`.

The status page of a live loop is redrawn in every cycle, and Matplotlib is too slow for that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 512, 8, 132
"""The edges of the plotted area, in the coordinates of `chart.html`, where y points down."""
_MAX_TICK_INTERVALS = 6
_MIN_RELATIVE_SPAN = 1e-2
"""The data count as spanning at least this fraction of their size, so that noise looks small."""
_LIMIT_REACH = 3
"""A limit is drawn within this many spans of the data. A distant one would flatten the curves."""
_MARGIN = 1 / 8
"""The space above and below the curves, as a fraction of their span."""


@dataclass(frozen=True)
class Line:
    """One curve of a chart. Its arrays have the shape (points,), and NaN values are skipped.

    Attributes:
        style: A class in the style sheet of `page.html`. The style "measured" is drawn as dots.
        cycles: The x values.
        values: The y values.
        lower: If given, the curve is a filled band from these values up to `values`.
    """

    style: str
    cycles: np.ndarray
    values: np.ndarray
    lower: np.ndarray | None = None


@dataclass(frozen=True)
class Chart:
    """A chart in SVG coordinates, ready for the template.

    Attributes:
        title: The caption.
        paths: The style and the SVG path data of each curve.
        x_ticks: The coordinate and the text of each tick on the x axis.
        y_ticks: The same for the y axis.
    """

    title: str
    paths: list[tuple[str, str]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


@dataclass(frozen=True)
class _Viewport:
    """Maps the visible range of cycles and values to the plotted area."""

    first_cycle: float
    last_cycle: float
    low: float
    high: float

    def x(self, cycles: np.ndarray) -> np.ndarray:
        width = self.last_cycle - self.first_cycle
        return (_LEFT + (_RIGHT - _LEFT) * (cycles - self.first_cycle) / width).round(1)

    def y(self, values: np.ndarray) -> np.ndarray:
        height = self.high - self.low
        return (_BOTTOM - (_BOTTOM - _TOP) * (values - self.low) / height).round(1)

    def path_data(self, line: Line) -> str:
        """Return the attribute `d` of the SVG path for a curve."""
        cycles, values = line.cycles, line.values
        if line.lower is not None:  # along the top of the band, and back along its bottom
            cycles = np.append(cycles, cycles[::-1])
            values = np.append(values, line.lower[::-1])
        is_finite = np.isfinite(values)
        coordinates = zip(self.x(cycles[is_finite]), self.y(values[is_finite]), strict=True)
        points = [f"{x:g} {y:g}" for x, y in coordinates]
        if line.style == "measured":  # a segment of zero length with round ends is a dot
            return "".join(f"M{point}h0" for point in points)
        return "M" + "L".join(points) if points else ""


def _ticks(low: float, high: float, min_step: float = 0.0) -> np.ndarray:
    """Return round numbers from `low` to `high`, in steps of 1, 2 or 5 times a power of 10."""
    power = 10.0 ** math.floor(math.log10((high - low) / _MAX_TICK_INTERVALS))
    candidates = (factor * power for factor in (1, 2, 5, 10))
    step = next(step for step in candidates if (high - low) / step <= _MAX_TICK_INTERVALS)
    step = max(step, min_step)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def chart(title: str, lines: Sequence[Line], limits: Sequence[float], now: float) -> Chart:
    """Lay out curves, the `limits` that lie near them, and a vertical line at the cycle `now`."""
    band_bottoms = [line.lower for line in lines if line.lower is not None]
    values = np.concatenate([line.values for line in lines] + band_bottoms)
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    span = max(np.ptp(values), _MIN_RELATIVE_SPAN * np.abs(values).max()) or 1.0
    reach = _LIMIT_REACH * span
    nearby = [limit for limit in limits if values.min() - reach <= limit <= values.max() + reach]
    low = min([values.min(), *nearby]) - _MARGIN * span
    high = max([values.max(), *nearby]) + _MARGIN * span

    cycles = np.concatenate([line.cycles for line in lines] + [[now]])
    first, last = cycles.min(), max(cycles.max(), cycles.min() + 1)
    viewport = _Viewport(first, last, low, high)

    markers = [Line("limit", np.array([first, last]), np.full(2, limit)) for limit in nearby]
    markers.append(Line("now", np.full(2, now), np.array([low, high])))
    x_ticks = _ticks(first, last, min_step=1)
    y_ticks = _ticks(low, high)
    x_texts = [f"{tick:.0f}" for tick in x_ticks]
    y_texts = [f"{tick:.6g}" for tick in y_ticks]
    return Chart(
        title,
        paths=[(line.style, viewport.path_data(line)) for line in (*lines, *markers)],
        x_ticks=list(zip(viewport.x(x_ticks).tolist(), x_texts, strict=True)),
        y_ticks=list(zip(viewport.y(y_ticks).tolist(), y_texts, strict=True)),
    )
