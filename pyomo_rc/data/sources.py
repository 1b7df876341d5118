"""The one way in: a wide table, a long one or a lab's curves become a clean signal for each
name."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_rc.data import lab, quality
from pyomo_rc.data.cells import Table, read_table
from pyomo_rc.data.columns import TIMES, VOLUME, Names, find_columns, find_header, table_rows
from pyomo_rc.data.files import TITLE_ROWS, read_rows
from pyomo_rc.data.numbering import Numbering, in_order_of_rows, numbering_of
from pyomo_rc.data.parsing import is_number, text_of
from pyomo_rc.data.signals import Signal, Signals, without_repeats
from pyomo_rc.data.time_column import Clock, in_model_time
from pyomo_rc.data.units import in_model_unit
from pyomo_rc.data.user_hints import Reading, listed
from pyomo_rc.dynamics.results import Run
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

_BRIEF = 0.4
"""Of a cycle. A setting may be lost for this long without a warning."""

_Units = list[tuple[str, Any]]
"""Each unit of a signal, with the entries that are in it."""


def read_signals(source: Any, system: System, options: Reading) -> Signals:
    names, separator = Names(system, options), None

    def score(cells: Any) -> int:
        return max(
            names.headers.score(cells) + VOLUME.score(cells[:1]), 2 * lab.is_row_of_axes(cells)
        )

    if isinstance(source, str | os.PathLike):
        rows, separator = read_rows(source, options.sheet, score)
    else:
        rows = table_rows(source, names)
    rows = (row for row in rows if any(map(text_of, row[1])))
    head = list(itertools.islice(rows, TITLE_ROWS))
    cleaner = _Cleaner(system, options, is_trusted=isinstance(source, Run))
    curves, used = lab.find_curves(head, names)
    if curves:
        below = itertools.chain(head[used:], rows)
        for name, signal in lab.read_curves(curves, below, separator, names, system, options):
            cleaner.add(name, signal, [(signal.unit, slice(None))], "time")
        start = _start_of_curves(options.cycle_start, curves[0].axis_unit, system)
        signals = Signals("time", cleaner.signals, options.rows or "samples", start)
    else:
        header, body = find_header(head, rows, names, system.readout.layout.labels)
        table = read_table(header, body, find_columns(header, names), separator, names, options)
        signals = _from_table(table, names, cleaner, system, options)
    names.warn_of_unknown()
    return dataclasses.replace(signals, left_out=names.left_out)


def _start_of_curves(given: Any, axis_unit: str, system: System) -> float:
    """An instrument's axis is 0 at the start of its run, or at the injection."""
    if not given:
        return 0.0
    if not is_number(given) or lab.is_volume(axis_unit):
        raise DataError("cycle_start must be a time on the curves' axis, whose 0 is the default.")
    time = np.array([float(given)])
    return float((in_model_time(time, axis_unit, system) if axis_unit else time)[0])


class _Cleaner:
    """Gathers signals: without faults and repeats, in order, and in the model's units."""

    def __init__(self, system: System, options: Reading, is_trusted: bool) -> None:
        self._system, self._is_trusted = system, is_trusted
        self._codes = [float(code) for code in listed(options.fault_codes) if is_number(code)]
        self._period = float(system.durations(system.settings.nominal).sum())
        self.signals: dict[str, Signal] = {}

    def add(self, name: str, raw: Signal, units: _Units, clock: str) -> None:
        if name in self.signals:
            raise DataError(f"Two tags stand for {name}. Put one in read_data(ignore=).")
        system, bad = self._system, raw.bad | np.isin(raw.values, self._codes)
        if name != "cycle" and not self._is_trusted:
            bad |= quality.coded(name, np.where(bad, np.nan, raw.values), raw.rows)
        values = np.where(bad, np.nan, raw.values)
        for unit, where in units if name != "cycle" else ():
            values[where] = in_model_unit(name, values[where], unit, system)
        if name in system.settings.layout:
            brief = _BRIEF * self._period * (clock == "time")
            quality.warn_of_lost_setting(name, raw.marks, raw.rows, bad, brief)
        signal = without_repeats(name, dataclasses.replace(raw, values=values, bad=bad), clock)
        self.signals[name] = signal if self._is_trusted else self._believable(name, signal)

    def _believable(self, name: str, signal: Signal) -> Signal:
        outputs, known = self._system.readout, np.flatnonzero(~np.isnan(signal.values))
        if name not in outputs.layout or not len(known):
            return signal
        entry, bad = outputs.layout.where(name)[0], signal.bad.copy()
        bounds = outputs.lower[entry], outputs.upper[entry]
        bad[known] = quality.impossible(name, signal.values[known], signal.rows[known], *bounds)
        return dataclasses.replace(signal, values=np.where(bad, np.nan, signal.values), bad=bad)


def _from_table(
    table: Table, names: Names, cleaner: _Cleaner, system: System, options: Reading
) -> Signals:
    groups = list(_by_name(table, names))
    numbering, clock = _choose_clock(table, [group[2] for group in groups], system, options)
    for name, column, chosen, label, unit in groups:
        if name == "cycle" and (clock is None or numbering is Numbering.UNUSABLE):
            continue
        name = name[1:] if names.is_marked(name) else name
        values, rows = table.arrays[column][chosen], table.rows[chosen]
        values, units = _with_units(name, values, table, column, chosen, unit, system)
        marks = table.arrays["cycle"][chosen] if clock is None else clock.marks(chosen)
        bad, shown = (
            _of_bad_quality(table, column, options)[chosen],
            dict.fromkeys(u for u, _ in units),
        )
        raw = Signal(marks, values, rows, bad, label, ", ".join(filter(None, shown)))
        cleaner.add(name, raw, units, "cycle" if clock is None else "time")
    if clock is None:
        return Signals("cycle", cleaner.signals, "cycles")
    if table.is_long and numbering is Numbering.COUNTER:  # a column of the long table
        counts = [
            Signal(clock.marks(chosen), table.arrays["cycle"][chosen], table.rows[chosen], bad)
            for _, _, chosen, _, _ in groups
            for bad in [np.zeros(len(chosen), bool)]
        ]
        cleaner.add("cycle", max(counts, key=lambda signal: len(signal.rows)), [], "time")
    rows_are = {Numbering.UNUSABLE: "cycles", Numbering.COUNTER: "samples"}.get(numbering)
    return Signals(
        "time",
        cleaner.signals,
        options.rows or rows_are,
        clock.start(),
        clock.bare,
        clock.is_absolute,
    )


def _choose_clock(
    table: Table, groups: list[Any], system: System, options: Reading
) -> tuple[Numbering, Clock | None]:
    """No clock if the cycles' numbers serve as marks."""
    counts, has_times = table.arrays.get("cycle"), bool(table.arrays.keys() & set(TIMES))
    if counts is None:
        return Numbering.ABSENT, Clock(table, system, options)
    groups = groups if table.is_long else groups[:1]
    if not has_times:
        if options.rows == "samples":
            raise DataError("Rows that are samples need a column of times.")
        if not table.is_long:
            in_order_of_rows(counts, table.rows)
        return Numbering.NUMBERS, None
    try:
        clock = Clock(table, system, options)
        times = [clock.marks(chosen) for chosen in groups]
    except DataError:
        is_repeated = any(len(np.unique(counts[k])) < len(counts[k]) for k in groups)
        if is_repeated or options.rows == "samples":
            raise
        if not table.is_long:  # each row is a cycle, so its time is not needed
            in_order_of_rows(counts, table.rows)
        return Numbering.NUMBERS, None
    parts = [(t, counts[k], table.rows[k]) for t, k in zip(times, groups, strict=True)]
    period = float(system.durations(system.settings.nominal).sum())
    numbering = numbering_of(parts, options.rows, period)
    return numbering, None if numbering is Numbering.NUMBERS else clock


def _by_name(table: Table, names: Names) -> Iterator[tuple[str, str, Any, str, str]]:
    """Each name with its column, its rows, and its label and unit in the source."""
    if not table.is_long:
        for name, column in table.columns.items():
            if names.is_marked(name) or (names.is_model(name) and name != "time"):
                yield name, name, slice(None), column.label, column.unit
        return
    tags = table.arrays["tag"]
    groups = np.split(np.argsort(tags, kind="stable"), np.cumsum(np.bincount(tags)))
    for tag, chosen in zip(table.labels["tag"], groups, strict=False):
        found, unit = names.find(tag, f"Row {table.rows[chosen[0]]}")
        if found is not None:
            yield found, "value", chosen, text_of(tag), unit


def _of_bad_quality(table: Table, column: str, options: Reading) -> np.ndarray:
    faulty, flags = table.faulty[column], f"{column} quality"
    flags = flags if flags in table.labels or column == "cycle" else "quality"
    if flags not in table.labels:
        return faulty
    good = None if options.good is None else listed(options.good)
    return np.asarray(faulty | ~quality.are_good(table.labels[flags], good)[table.arrays[flags]])


def _with_units(
    name: str, values: np.ndarray, table: Table, column: str, chosen: Any, unit: str, system: System
) -> tuple[np.ndarray, _Units]:
    """A workbook holds 0.95 where it shows 95 %. Such a cell counts as it is shown."""
    usual, masks = unit or table.columns[column].unit, {}
    if table.is_long and "unit" in table.labels and not unit:
        codes = table.arrays["unit"][chosen]
        for code in np.unique(codes):
            masks[code] = text_of(table.labels["unit"][code]).strip("-") or usual, codes == code
    units = list(masks.values()) or [(usual, np.ones(len(values), bool))]
    if column not in table.percent or not (percent := table.percent[column][chosen]).any():
        return values, units
    values, split = values.copy(), []
    for given, where in units:
        shown = given or "%" * bool(system.units.get(name.split("[")[0]))
        if (where & percent).any() and shown and "%" not in shown and "cent" not in shown.lower():
            row = table.rows[chosen][where & percent][0]
            raise DataError(f"Row {row} shows {name} as a percentage, but its unit is {given}.")
        values[where & percent] *= 100 if shown else 1
        split += [(given, where & ~percent), (shown, where & percent)]
    return values, [(given, where) for given, where in split if where.any()]
