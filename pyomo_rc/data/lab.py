"""Read a lab's curves, each of which has an axis of its own, in time or in volume.

ÄKTA systems export a pair of columns for each curve, with its name in one row and the two units in
the next. A plain header serves too: "time (min), UV, time (min), pH", or "volume (mL), UV".
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate

from pyomo_rc.data.cells import MOST_VALUES
from pyomo_rc.data.columns import VOLUME, Names
from pyomo_rc.data.files import Row
from pyomo_rc.data.parsing import Headers, Numbers, is_number, text_of
from pyomo_rc.data.signals import Signal
from pyomo_rc.data.time_column import in_model_time
from pyomo_rc.data.units import converted
from pyomo_rc.data.user_hints import Reading, listed
from pyomo_rc.errors import DataError, listing
from pyomo_rc.modeling.system import System

_TIMES, _VOLUMES = ("s", "sec", "min", "h"), ("ml", "l", "µl", "ul", "cv")
_FLOW = re.compile(r"([\d.]+(?:e[-+]?\d+)?)\s*([^\d.].*)")


@dataclass(frozen=True)
class _Curve:
    """`axis` and `place` are the columns of its axis and of its values."""

    label: str
    axis: int
    axis_unit: str
    place: int
    unit: str


def is_volume(unit: str) -> bool:
    return unit.lower() in _VOLUMES


def is_row_of_axes(cells: Sequence[Any]) -> bool:
    axes = [text for text in map(text_of, cells[::2]) if text]
    return len(cells) > 1 and bool(axes) and all(a.lower() in _TIMES + _VOLUMES for a in axes)


def _paired(above: Sequence[Any], units: Sequence[Any]) -> list[_Curve]:
    if not is_row_of_axes(units) or any(map(text_of, above[1::2])):
        return []
    texts = [*map(text_of, units), ""]
    return [
        _Curve(label, k, texts[k], k + 1, texts[k + 1])
        for k in range(0, min(len(above), len(units)), 2)
        if (label := text_of(above[k])) and texts[k]
    ]


def _under_one_header(cells: Sequence[Any], names: Names) -> list[_Curve]:
    """Each column belongs to the nearest axis on its left."""
    matches = [names.headers.match(cell) for cell in cells]
    axes = {}
    for k, (cell, match) in enumerate(zip(cells, matches, strict=True)):
        found, unit = match if match[0] else VOLUME.match(cell)
        if found == ["time"] or (found == ["volume"] and not match[0] and unit):
            axes[k] = found[0], unit
    kinds = {kind for kind, _ in axes.values()}
    has_other_clock = any(set(found) & {"cycle", "timestamp", "date"} for found, _ in matches)
    is_by_volume = kinds == {"volume"} and not has_other_clock
    if 0 not in axes or not (is_by_volume or (kinds == {"time"} and len(axes) > 1)):
        return []
    nearest = np.maximum.accumulate([k if k in axes else 0 for k in range(len(cells))])
    return [
        _Curve(text_of(cell), int(axis), axes[axis][1], k, "")
        for k, (cell, axis) in enumerate(zip(cells, nearest, strict=True))
        if k not in axes and text_of(cell)
    ]


def find_curves(head: Sequence[Row], names: Names) -> tuple[list[_Curve], int]:
    """The curves, and how many of these first rows are their header. Another table has none."""
    for k, (_, cells) in enumerate(head):
        if sum(map(is_number, cells)) > 1:
            break
        if curves := (k and _paired(head[k - 1][1], cells)) or _under_one_header(cells, names):
            return curves, k + 1
    return [], 0


def _points(curve: _Curve, rows: Sequence[Row], numbers: Numbers, options: Reading) -> Signal:
    """The curves differ in length. An axis is rounded, so points that share a value are
    averaged."""
    codes = listed(options.fault_codes)
    filled = [(n, c) for n, c in rows if len(c) > curve.place and text_of(c[curve.axis])]
    at = [number for number, _ in filled]
    axis = numbers([cells[curve.axis] for _, cells in filled], at, f"{curve.label}'s axis")
    given = ["" if cells[curve.place] in codes else cells[curve.place] for _, cells in filled]
    values = numbers(given, at, curve.label)
    kept = ~(np.isnan(axis + values) | np.isin(values, [float(c) for c in codes if is_number(c)]))
    if not kept.any():
        raise DataError(f"The curve {curve.label} has no values.")
    axis, values, numbered = axis[kept], values[kept], np.array(at)[kept]
    for row in numbered[1:][np.diff(axis) < 0]:
        raise DataError(f"Row {row}: the axis of {curve.label} goes back. Give one run at a time.")
    marks, first, counts = np.unique(axis, return_index=True, return_counts=True)
    means = np.add.reduceat(values, first) / counts
    return Signal(
        marks, means, numbered[first], np.zeros(len(marks), bool), curve.label, curve.unit
    )


def _in_millilitres(volumes: np.ndarray, curve: _Curve) -> np.ndarray:
    if curve.axis_unit.lower() == "cv":
        raise DataError(f"{curve.label} is over column volumes. Export it over mL or min.")
    return converted(volumes, curve.axis_unit, "mL", f"The axis of {curve.label}")


def _minutes(volumes: np.ndarray, flow: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The integral of dV / F from the volume 0. `flow` is mL, and the mL/min there."""
    grid = np.unique(np.concatenate([volumes, flow[0], [0.0]]))
    running = flow[1] > 0  # a pause takes no volume, and so is not on this axis
    if not running.any():
        raise DataError("The flow must be above 0.")
    rates = np.interp(grid, flow[0][running], flow[1][running])
    elapsed = integrate.cumulative_trapezoid(1 / rates, grid, initial=0)
    return np.asarray(np.interp(volumes, grid, elapsed) - np.interp(0.0, grid, elapsed))


def _flow(
    curves: Sequence[_Curve], rows: Sequence[Row], numbers: Numbers, options: Reading
) -> tuple[np.ndarray, np.ndarray]:
    for curve in curves:
        found, unit = Headers([text_of(options.flow)]).match(curve.label)
        if options.flow and found and (unit := unit or curve.unit):
            points = _points(curve, rows, numbers, options)
            rates = converted(points.values, unit, "mL/min", curve.label)
            return _in_millilitres(points.marks, curve), rates
    if not (steady := _FLOW.fullmatch(text_of(options.flow))) or not is_number(steady[1]):
        raise DataError(
            "The curves are over a volume, and the model is in time. Pass read_data(flow=): a rate "
            "such as '1.5 mL/min', or the curve that holds it, with its unit. The curves are "
            f"{listing(curve.label for curve in curves)}."
        )
    return np.zeros(1), converted(np.array([float(steady[1])]), steady[2], "mL/min", "flow")


def read_curves(
    curves: Sequence[_Curve],
    body: Iterator[Row],
    separator: str | None,
    names: Names,
    system: System,
    options: Reading,
) -> Iterator[tuple[str, Signal]]:
    """Each known curve by its name, over the model's time. Its values are still in its own unit."""
    most = MOST_VALUES // (curves[-1].place + 1)
    if len(rows := list(itertools.islice(body, most + 1))) > most:
        raise DataError(f"Row {rows[-1][0]} takes the data above {MOST_VALUES:,} values.")
    numbers, flow = Numbers(options.decimal), None
    for curve in curves:
        is_flow = options.flow and Headers([text_of(options.flow)]).match(curve.label)[0]
        if is_flow and not names.headers.match(curve.label)[0]:
            continue
        name, unit = names.find(curve.label, "The header")
        if name is None or not names.is_model(name):
            continue
        points, axis_unit = _points(curve, rows, numbers, options), curve.axis_unit
        marks = points.marks
        if is_volume(axis_unit):
            flow = flow or _flow(curves, rows, numbers, options)
            marks, axis_unit = _minutes(_in_millilitres(marks, curve), flow), "min"
        marks = in_model_time(marks, axis_unit, system) if axis_unit else marks
        unit = unit or curve.unit
        yield name, Signal(marks, points.values, points.rows, points.bad, curve.label, unit)
    numbers.check(separator)
