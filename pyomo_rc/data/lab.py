"""Read a lab instrument's curves, each of which has an axis of its own, in time or in volume.

ÄKTA systems export a pair of columns for each curve, with its name in one row and the two units in
the next. A plain header serves too: "time (min), UV, time (min), pH", or "volume (mL), UV".
`sources` tries this layout first, and otherwise reads an ordinary table.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import integrate

from pyomo_rc.data.cells import MOST_VALUES
from pyomo_rc.data.columns import VOLUME_HEADER, NameResolver
from pyomo_rc.data.files import Row
from pyomo_rc.data.parsing import HeaderMatcher, NumberParser, is_number, text_of
from pyomo_rc.data.signals import Signal
from pyomo_rc.data.time_axis import in_model_time
from pyomo_rc.data.units import convert
from pyomo_rc.data.user_hints import UserHints, as_list
from pyomo_rc.errors import DataError, listing
from pyomo_rc.modeling.system import System

_TIME_UNITS = ("s", "sec", "min", "h")
_VOLUME_UNITS = ("ml", "l", "µl", "ul", "cv")
_NUMBER_AND_UNIT = re.compile(r"([\d.]+(?:e[-+]?\d+)?)\s*([^\d.].*)")


@dataclass(frozen=True)
class CurveColumns:
    """Where a curve's axis and values stand in each row, and their units."""

    label: str
    axis_index: int
    axis_unit: str
    value_index: int
    unit: str

    @property
    def is_over_volume(self) -> bool:
        return self.axis_unit.lower() in _VOLUME_UNITS


class _FlowProfile(NamedTuple):
    """The flow `rates` in mL/min, at `volumes` in mL. A single point is a constant flow."""

    volumes: np.ndarray
    rates: np.ndarray


def is_row_of_axis_units(cells: Sequence[object]) -> bool:
    """Whether every other cell is a unit of time or volume, as in an ÄKTA export."""
    units = [text.lower() for text in map(text_of, cells[::2]) if text]
    return len(cells) > 1 and bool(units) and all(u in _TIME_UNITS + _VOLUME_UNITS for u in units)


def find_curves(
    first_rows: Sequence[Row], resolver: NameResolver
) -> tuple[list[CurveColumns], int]:
    """Return the curves, and the number of rows above their data. An ordinary table has none."""
    for k, (_, cells) in enumerate(first_rows):
        if sum(map(is_number, cells)) > 1:  # the data has begun
            break
        in_pairs = _curves_in_pairs(first_rows[k - 1][1], cells) if k else []
        if curves := in_pairs or _curves_under_one_header(cells, resolver):
            return curves, k + 1
    return [], 0


def _curves_in_pairs(labels: Sequence[object], units: Sequence[object]) -> list[CurveColumns]:
    """Read a header of two rows, with a label above each pair of units."""
    if not is_row_of_axis_units(units) or any(map(text_of, labels[1::2])):
        return []
    unit_texts = [*map(text_of, units), ""]
    return [
        CurveColumns(label, k, unit_texts[k], k + 1, unit_texts[k + 1])
        for k in range(0, min(len(labels), len(units)), 2)
        if (label := text_of(labels[k])) and unit_texts[k]
    ]


def _curves_under_one_header(cells: Sequence[object], resolver: NameResolver) -> list[CurveColumns]:
    """Read a header of one row, in which each column belongs to the nearest axis on its left.

    It must begin with an axis, and have either volumes or several columns of times.
    """
    matches = [resolver.headers.match(cell) for cell in cells]
    axis_units: dict[int, str] = {}
    axis_kinds = set()
    for k, (cell, match) in enumerate(zip(cells, matches, strict=True)):
        names, unit = match if match.names else VOLUME_HEADER.match(cell)
        if names == ["time"] or (names == ["volume"] and not match.names and unit):
            axis_units[k] = unit
            axis_kinds.add(names[0])
    has_other_axis = any(set(match.names) & {"cycle", "timestamp", "date"} for match in matches)
    is_over_volume = axis_kinds == {"volume"} and not has_other_axis
    has_several_times = axis_kinds == {"time"} and len(axis_units) > 1
    if 0 not in axis_units or not (is_over_volume or has_several_times):
        return []
    curves = []
    axis_index = 0
    for k, cell in enumerate(cells):
        if k in axis_units:
            axis_index = k
        elif label := text_of(cell):
            curves.append(CurveColumns(label, axis_index, axis_units[axis_index], k, ""))
    return curves


def read_curves(
    curves: Sequence[CurveColumns],
    body: Iterator[Row],
    separator: str | None,
    resolver: NameResolver,
    system: System,
    hints: UserHints,
) -> Iterator[tuple[str, Signal]]:
    """Yield each curve that the model knows with its name, over the model's time.

    Its values are still in the unit of the source.
    """
    most_rows = MOST_VALUES // (curves[-1].value_index + 1)
    rows = list(itertools.islice(body, most_rows + 1))
    if len(rows) > most_rows:
        raise DataError(f"Row {rows[-1][0]} takes the data above {MOST_VALUES:,} values.")
    parser = NumberParser(hints.decimal)
    flow_header = HeaderMatcher([text_of(hints.flow)])
    flow = None
    for curve in curves:
        is_flow = hints.flow and flow_header.knows(curve.label)
        if is_flow and not resolver.headers.knows(curve.label):  # it serves only for the axis
            continue
        name, unit = resolver.resolve(curve.label, "The header")
        if name is None or not resolver.is_signal(name):
            continue
        signal = _read_points(curve, rows, parser, hints)
        axis, axis_unit = signal.times, curve.axis_unit
        if curve.is_over_volume:
            flow = flow or _read_flow(curves, rows, parser, hints)
            axis, axis_unit = _elution_minutes(_in_millilitres(axis, curve), flow), "min"
        times = in_model_time(axis, axis_unit, system)
        yield name, replace(signal, times=times, unit=unit or curve.unit)
    parser.check_decimal_mark(separator)


def cycle_start_of_curves(first_curve: CurveColumns, system: System, hints: UserHints) -> float:
    """Return the user's `cycle_start`, which is on the first curve's axis, in the model's time.

    The default is 0, where an instrument's run starts or its sample is injected.
    """
    start = hints.cycle_start
    if not start:
        return 0.0
    if not is_number(start) or first_curve.is_over_volume:
        raise DataError("cycle_start must be a time on the curves' axis, whose 0 is the default.")
    return float(in_model_time(np.array([float(start)]), first_curve.axis_unit, system)[0])


def _read_points(
    curve: CurveColumns, rows: Sequence[Row], parser: NumberParser, hints: UserHints
) -> Signal:
    """Read one curve, with its axis as the source has it in place of the `times`.

    Instruments round the axis, so points that share a value on it are averaged.
    """
    fault_codes = as_list(hints.fault_codes)
    rows = [  # the curves differ in length
        (number, cells)
        for number, cells in rows
        if len(cells) > curve.value_index and text_of(cells[curve.axis_index])
    ]
    numbers = [number for number, _ in rows]
    axis_cells = [cells[curve.axis_index] for _, cells in rows]
    axis = parser.parse(axis_cells, numbers, f"{curve.label}'s axis")
    value_cells = [cells[curve.value_index] for _, cells in rows]
    value_cells = ["" if cell in fault_codes else cell for cell in value_cells]
    values = parser.parse(value_cells, numbers, curve.label)

    numeric_codes = [float(code) for code in fault_codes if is_number(code)]
    is_good = ~(np.isnan(axis + values) | np.isin(values, numeric_codes))
    if not is_good.any():
        raise DataError(f"The curve {curve.label} has no values.")
    axis, values, good_rows = axis[is_good], values[is_good], np.array(numbers)[is_good]
    if len(going_back := good_rows[1:][np.diff(axis) < 0]):
        raise DataError(
            f"Row {going_back[0]}: the axis of {curve.label} goes back. Give one run at a time."
        )
    distinct, first, counts = np.unique(axis, return_index=True, return_counts=True)
    means = np.add.reduceat(values, first) / counts
    is_bad = np.zeros(len(distinct), bool)
    return Signal(distinct, means, good_rows[first], is_bad, curve.label, curve.unit)


def _in_millilitres(volumes: np.ndarray, curve: CurveColumns) -> np.ndarray:
    if curve.axis_unit.lower() == "cv":
        raise DataError(f"{curve.label} is over column volumes. Export it over mL or min.")
    return convert(volumes, curve.axis_unit, "mL", f"The axis of {curve.label}")


def _read_flow(
    curves: Sequence[CurveColumns], rows: Sequence[Row], parser: NumberParser, hints: UserHints
) -> _FlowProfile:
    """Interpret the option `flow`: the label of a curve, or a constant rate with its unit."""
    flow_header = HeaderMatcher([text_of(hints.flow)])
    for curve in curves:
        match = flow_header.match(curve.label)
        unit = match.unit or curve.unit
        if hints.flow and match.names and unit:
            points = _read_points(curve, rows, parser, hints)
            rates = convert(points.values, unit, "mL/min", curve.label)
            return _FlowProfile(_in_millilitres(points.times, curve), rates)
    constant = _NUMBER_AND_UNIT.fullmatch(text_of(hints.flow))
    if not constant or not is_number(constant[1]):
        raise DataError(
            "The curves are over a volume, and the model is in time. Pass read_data(flow=): a rate "
            "such as '1.5 mL/min', or the curve that holds it, with its unit. The curves are "
            f"{listing(curve.label for curve in curves)}."
        )
    rates = convert(np.array([float(constant[1])]), constant[2], "mL/min", "flow")
    return _FlowProfile(np.zeros(1), rates)


def _elution_minutes(volumes: np.ndarray, flow: _FlowProfile) -> np.ndarray:
    """Convert mL to minutes: t(V) is the integral of dV / F from 0, by the trapezoid rule."""
    grid = np.unique(np.concatenate([volumes, flow.volumes, [0.0]]))
    is_running = flow.rates > 0  # a pause takes no volume, and so is not on this axis
    if not is_running.any():
        raise DataError("The flow must be above 0.")
    rates = np.interp(grid, flow.volumes[is_running], flow.rates[is_running])
    elapsed = integrate.cumulative_trapezoid(1 / rates, grid, initial=0)
    return np.asarray(np.interp(volumes, grid, elapsed) - np.interp(0.0, grid, elapsed))
