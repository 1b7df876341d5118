"""Turn any source into one clean `Signal` for each name.

A source is a file, a DataFrame or a run, and holds a wide table, a long table or a lab's curves.
All pass through `read_signals`, so that each is cleaned by the same rules.
"""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyomo_rc.data import lab, quality
from pyomo_rc.data.cells import ParsedTable, parse_table
from pyomo_rc.data.columns import (
    TIME_COLUMNS,
    VOLUME_HEADER,
    NameResolver,
    find_columns,
    find_header,
    frame_rows,
)
from pyomo_rc.data.files import HEADER_SEARCH_ROWS, read_rows
from pyomo_rc.data.parsing import is_number, text_of
from pyomo_rc.data.row_meaning import (
    CycleColumn,
    CycleCounts,
    check_row_order,
    classify_cycle_column,
)
from pyomo_rc.data.signals import Axis, Signal, SignalSet, sorted_without_duplicates
from pyomo_rc.data.time_axis import RowSelection, TimeAxis, nominal_period
from pyomo_rc.data.units import in_model_unit
from pyomo_rc.data.user_hints import UserHints, as_list
from pyomo_rc.dynamics.results import Run
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System
from pyomo_rc.storage import FilePath

DataSource: TypeAlias = FilePath | pd.DataFrame | Run

_LONGEST_OUTAGE = 0.4
"""A setting may have only bad samples for this fraction of a cycle without a warning."""

_UnitRanges = Sequence[tuple[str, np.ndarray | slice]]
"""Each unit in which a signal comes, with the samples that are in it."""


class _SignalCells(NamedTuple):
    """Where a signal stands in a table, and its `label` and `unit` as the source spells them."""

    name: str
    column: str
    selection: RowSelection
    label: str
    unit: str


def read_signals(source: DataSource, system: System, hints: UserHints) -> SignalSet:
    """Find a source's layout, and read and clean all signals that the model has a name for."""
    resolver = NameResolver(system, hints)

    def header_score(cells: Sequence[object]) -> int:
        known_names = resolver.headers.score(cells) + VOLUME_HEADER.score(cells[:1])
        # Two known names make a header, and a lab's row of units counts for as much.
        return max(known_names, 2 * lab.is_row_of_axis_units(cells))

    if isinstance(source, str | os.PathLike):
        rows, separator = read_rows(source, hints.sheet, header_score)
    else:
        rows, separator = frame_rows(source, resolver), None
    rows = (row for row in rows if any(map(text_of, row[1])))
    first_rows = list(itertools.islice(rows, HEADER_SEARCH_ROWS))

    cleaner = _SignalCleaner(system, hints, is_simulated=isinstance(source, Run))
    curves, header_rows = lab.find_curves(first_rows, resolver)
    if curves:
        below = itertools.chain(first_rows[header_rows:], rows)
        for name, signal in lab.read_curves(curves, below, separator, resolver, system, hints):
            cleaner.add(name, signal, [(signal.unit, slice(None))], "time")
        cycle_start = lab.cycle_start_of_curves(curves[0], system, hints)
        signals = SignalSet("time", cleaner.signals, hints.rows or "samples", cycle_start)
    else:
        header, body = find_header(first_rows, rows, resolver, system.readout.layout.labels)
        columns = find_columns(header, resolver)
        table = parse_table(header, body, columns, separator, resolver, hints)
        signals = _signals_of_table(table, resolver, cleaner, system, hints)
    resolver.warn_of_unknown()
    return dataclasses.replace(signals, left_out=resolver.left_out)


class _SignalCleaner:
    """Collects `signals`: without faults and duplicates, sorted, and in the model's units.

    A simulated run has no faults, so it is not searched for unlisted codes or impossible values.
    """

    def __init__(self, system: System, hints: UserHints, is_simulated: bool) -> None:
        self._system = system
        self._is_simulated = is_simulated
        self._fault_codes = [float(code) for code in as_list(hints.fault_codes) if is_number(code)]
        self._period = nominal_period(system)
        self.signals: dict[str, Signal] = {}

    def add(self, name: str, raw: Signal, units: _UnitRanges, axis: Axis) -> None:
        """Clean a raw signal, and store it under the model's name."""
        if name in self.signals:
            raise DataError(f"Two tags stand for {name}. Put one in read_data(ignore=).")
        # Fault codes are recognized as the source writes them, before any unit is converted.
        is_bad = raw.is_bad | np.isin(raw.values, self._fault_codes)
        if name != "cycle" and not self._is_simulated:
            is_bad |= quality.find_fault_codes(name, np.where(is_bad, np.nan, raw.values), raw.rows)
        values = np.where(is_bad, np.nan, raw.values)
        if name != "cycle":
            for unit, samples in units:
                values[samples] = in_model_unit(name, values[samples], unit, self._system)
        if name in self._system.settings.layout:
            longest = _LONGEST_OUTAGE * self._period if axis == "time" else 0.0
            quality.warn_of_outages(name, raw.times, raw.rows, is_bad, longest)
        signal = dataclasses.replace(raw, values=values, is_bad=is_bad)
        signal = sorted_without_duplicates(name, signal, axis)
        self.signals[name] = signal if self._is_simulated else self._within_bounds(name, signal)

    def _within_bounds(self, name: str, signal: Signal) -> Signal:
        """Mark the readings of an output as bad if they lie well beyond its bounds."""
        readout = self._system.readout
        good = np.flatnonzero(~np.isnan(signal.values))
        if name not in readout.layout or not len(good):
            return signal
        entry = readout.layout.where(name)[0]
        is_bad = signal.is_bad.copy()
        is_bad[good] = quality.find_out_of_bounds(
            name, signal.values[good], signal.rows[good], readout.lower[entry], readout.upper[entry]
        )
        values = np.where(is_bad, np.nan, signal.values)
        return dataclasses.replace(signal, values=values, is_bad=is_bad)


def _signals_of_table(
    table: ParsedTable,
    resolver: NameResolver,
    cleaner: _SignalCleaner,
    system: System,
    hints: UserHints,
) -> SignalSet:
    """Split a wide or a long table into signals, over its times or else its cycle numbers."""
    located = list(_locate_signals(table, resolver))
    selections = [cells.selection for cells in located]
    cycle_column, time_axis = _choose_axis(table, selections, system, hints)
    for cells in located:
        if cells.name == "cycle" and (time_axis is None or cycle_column is CycleColumn.UNRELIABLE):
            continue
        if resolver.is_escaped(cells.name):
            cells = cells._replace(name=cells.name[1:])
        selection = cells.selection
        values, units = _values_and_units(table, cells, system)
        raw = Signal(
            table.arrays["cycle"][selection] if time_axis is None else time_axis.times(selection),
            values,
            table.rows[selection],
            _is_flagged_bad(table, cells.column, hints)[selection],
            cells.label,
            ", ".join(dict.fromkeys(unit for unit, _ in units if unit)),
        )
        cleaner.add(cells.name, raw, units, "cycle" if time_axis is None else "time")
    if time_axis is None:
        return SignalSet("cycle", cleaner.signals, "cycles")

    if table.is_long and cycle_column is CycleColumn.COUNTER:
        # The counter is a column beside every tag. The tag with the most rows resolves it best.
        selection = max(selections, key=lambda selection: len(table.rows[selection]))
        rows = table.rows[selection]
        counts = table.arrays["cycle"][selection]
        counter = Signal(time_axis.times(selection), counts, rows, np.zeros(len(rows), bool))
        cleaner.add("cycle", counter, [], "time")
    rows_are = {CycleColumn.UNRELIABLE: "cycles", CycleColumn.COUNTER: "samples"}.get(cycle_column)
    return SignalSet(
        "time",
        cleaner.signals,
        rows_are=hints.rows or rows_are,
        cycle_start=time_axis.cycle_start(),
        is_unitless=time_axis.is_unitless,
        is_calendar=time_axis.is_calendar,
    )


def _choose_axis(
    table: ParsedTable, selections: Sequence[RowSelection], system: System, hints: UserHints
) -> tuple[CycleColumn, TimeAxis | None]:
    """Classify the column `cycle`. If it numbers the rows, it is the axis and no times are used."""
    counts = table.arrays.get("cycle")
    if counts is None:
        return CycleColumn.ABSENT, TimeAxis(table, system, hints)
    if not table.is_long:
        selections = selections[:1]  # all signals have the same rows

    if table.arrays.keys() & set(TIME_COLUMNS):
        try:
            time_axis = TimeAxis(table, system, hints)
            series = [
                CycleCounts(time_axis.times(selection), counts[selection], table.rows[selection])
                for selection in selections
            ]
        except DataError:
            # Times that cannot be read do no harm if each row has a cycle number to itself.
            repeats = any(len(np.unique(counts[rows])) < len(counts[rows]) for rows in selections)
            if repeats or hints.rows == "samples":
                raise
        else:
            cycle_column = classify_cycle_column(series, hints.rows, nominal_period(system))
            return cycle_column, None if cycle_column is CycleColumn.ROW_NUMBERS else time_axis
    elif hints.rows == "samples":
        raise DataError("Rows that are samples need a column of times.")

    if not table.is_long:
        check_row_order(counts, table.rows)
    return CycleColumn.ROW_NUMBERS, None


def _locate_signals(table: ParsedTable, resolver: NameResolver) -> Iterator[_SignalCells]:
    """Yield a whole column for each signal of a wide table, or a tag's rows of a long one."""
    if not table.is_long:
        for name, column in table.columns.items():
            if resolver.is_escaped(name) or (resolver.is_signal(name) and name != "time"):
                yield _SignalCells(name, name, slice(None), column.label, column.unit)
        return
    codes = table.arrays["tag"]
    rows_by_tag = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    for tag, selection in zip(table.categories["tag"], rows_by_tag, strict=False):
        tag_name, unit = resolver.resolve(tag, f"Row {table.rows[selection[0]]}")
        if tag_name is not None:
            yield _SignalCells(tag_name, "value", selection, text_of(tag), unit)


def _is_flagged_bad(table: ParsedTable, column: str, hints: UserHints) -> np.ndarray:
    """Mark the rows in which a column holds a fault's text, or has a bad quality flag.

    A column without flags of its own has those of the whole row, except for the counter.
    """
    is_fault = table.is_fault[column]
    flag_column = f"{column} quality"
    if flag_column not in table.categories and column != "cycle":
        flag_column = "quality"
    if flag_column not in table.categories:
        return is_fault
    good = None if hints.good is None else as_list(hints.good)
    is_good_flag = quality.are_good_flags(table.categories[flag_column], good)
    return np.asarray(is_fault | ~is_good_flag[table.arrays[flag_column]])


def _values_and_units(
    table: ParsedTable, cells: _SignalCells, system: System
) -> tuple[np.ndarray, _UnitRanges]:
    """Return a signal's values and their units, which in a long table may differ by row.

    A workbook holds 0.95 where it shows 95 %. Such a cell counts as it is shown, if the signal has
    a unit in the source or in the model. Otherwise it stays a fraction.
    """
    name, column, selection = cells.name, cells.column, cells.selection
    values = table.arrays[column][selection]
    default_unit = cells.unit or table.columns[column].unit
    if table.is_long and "unit" in table.categories and not cells.unit:
        codes = table.arrays["unit"][selection]
        units = [
            (text_of(table.categories["unit"][code]).strip("-") or default_unit, codes == code)
            for code in np.unique(codes)
        ]
    else:
        units = [(default_unit, np.ones(len(values), bool))]
    if column not in table.is_percent or not table.is_percent[column][selection].any():
        return values, units

    is_percent = table.is_percent[column][selection]
    model_has_unit = bool(system.units.get(name.split("[")[0]))
    values = values.copy()
    split_units = []
    for unit, in_unit in units:
        percentages = in_unit & is_percent
        shown_unit = unit or ("%" if model_has_unit else "")
        if shown_unit and percentages.any():
            if "%" not in shown_unit and "cent" not in shown_unit.lower():
                row = table.rows[selection][percentages][0]
                raise DataError(f"Row {row} shows {name} as a percentage, but its unit is {unit}.")
            values[percentages] *= 100
        split_units += [(unit, in_unit & ~is_percent), (shown_unit, percentages)]
    return values, [(unit, samples) for unit, samples in split_units if samples.any()]
