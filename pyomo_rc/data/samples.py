"""Turn the rows of a wide or a long table into one series for each name, in the model's units."""

import dataclasses
import datetime
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.data import quality
from pyomo_rc.data.columns import Column, Names, find_columns, find_header, table_rows
from pyomo_rc.data.files import Row, read_rows
from pyomo_rc.data.options import MOST_CYCLES, Reading, listed
from pyomo_rc.data.parsing import Numbers, is_number, text_of
from pyomo_rc.data.timestamps import in_utc, is_compact, read_stamps
from pyomo_rc.data.units import converted
from pyomo_rc.dynamics.results import Run
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

MOST_VALUES = 20_000_000
_CELLS_AT_A_TIME = 50_000
_EPOCH = 1e9, 1e10
"""A bare time in this range is seconds since 1970, and in a thousand times it, milliseconds."""
_SERIAL_DAYS = 36_526, 73_051
"""The years 2000 to 2099, as a spreadsheet counts days."""
_BRIEF = 0.4
"""Of a cycle. A setting may be lost for this long without a warning."""


@dataclass(frozen=True)
class Series:
    """`marks` are times in the model's unit, or cycle numbers. They rise. A gap is NaN."""

    marks: np.ndarray
    values: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Samples:
    """With the `clock` "time", the series may include "cycle": the plant's counter.

    Attributes:
        start: `cycle_start` as a mark.
        bare: Whether the times came without a unit, and were taken to be in the model's.
    """

    clock: str
    series: dict[str, Series]
    start: float | None
    bare: bool


class _Labels:
    """A column that repeats a few cells, as numbers of the distinct ones."""

    def __init__(self) -> None:
        self.codes: dict[Any, int] = {}

    def __call__(self, cells: Sequence[Any], *_: Any) -> np.ndarray:
        codes = self.codes
        return np.array(
            [codes.setdefault(c if c == c else "", len(codes)) for c in cells], np.int32
        )


def _read_body(
    header: Row,
    body: Iterator[Row],
    columns: dict[str, Column],
    separator: str | None,
    options: Reading,
) -> tuple[dict[str, np.ndarray], dict[str, list[Any]]]:
    """Arrays by column and under "row", and the distinct cells of those that hold labels."""
    numbers, parts, count = Numbers(options.decimal), dict[str, list[np.ndarray]](), 0
    codes = [code for code in listed(options.fault_codes) if not is_number(code)]
    labels: dict[str, _Labels] = {}
    width = max(k for k, cell in enumerate(header[1]) if text_of(cell)) + 1
    by_cycle = not columns.keys() & {"time", "timestamp", "date", "tag"}
    while chunk := list(itertools.islice(body, _CELLS_AT_A_TIME // width + 1)):
        rows, count = [number for number, _ in chunk], count + len(chunk)
        if count * len(columns) > MOST_VALUES or (by_cycle and count > MOST_CYCLES):
            most = f"{MOST_CYCLES:,} cycles" if by_cycle else f"{MOST_VALUES:,} values"
            raise DataError(f"Row {rows[-1]} takes the data above the limit of {most}.")
        for number, cells in chunk:
            if separator and (len(cells) < width or any(map(text_of, cells[width:]))):
                raise DataError(
                    f"Row {number} has {len(cells)} cells, but the header has {width}. Look for a "
                    "lost or extra separator, or a decimal comma in a comma-separated file."
                )
            cells += [None] * (width - len(cells))
        parts.setdefault("row", []).append(np.array(rows, np.int32))
        for name, column in columns.items():
            cells = [own[column.place] for _, own in chunk]
            if count == len(chunk) and _holds_labels(name, columns, cells[0], options):
                labels[name] = _Labels()
            cells = ["" if cell in codes else cell for cell in cells] if codes else cells
            parts.setdefault(name, []).append(labels.get(name, numbers)(cells, rows, name))
    if not count:
        raise DataError(f"There is no data below the header in row {header[0]}.")
    numbers.check(separator)
    arrays = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    return arrays, {name: list(own.codes) for name, own in labels.items()}


def _holds_labels(name: str, columns: dict[str, Column], first: Any, options: Reading) -> bool:
    if name in ("time", "timestamp", "date"):
        compact = is_compact(first) and not columns[name].unit
        return compact or bool(options.time_format) or not is_number(first)
    is_flag = name.endswith("quality") and not name.startswith("'")
    return is_flag or (name in ("tag", "unit") and "value" in columns)


class _Clock:
    """The time column, as stamps or as numbers in the model's unit."""

    def __init__(self, system: System, options: Reading) -> None:
        self._unit, self._options = system.axis_units["time"], options
        self.period = float(system.durations(system.settings.nominal).sum())
        self.stamps: np.ndarray | None = None
        self.times, self.bare, self._given = np.empty(0), False, ""

    def read(
        self,
        arrays: dict[str, np.ndarray],
        labels: dict[str, list[Any]],
        columns: dict[str, Column],
    ) -> None:
        name = next(name for name in ("timestamp", "time", "date") if name in arrays)
        if name in labels:
            codes, cells = arrays[name], labels[name]
            if name == "time" and "date" in labels:
                pairs, codes = np.unique([arrays["date"], codes], axis=1, return_inverse=True)
                cells = [f"{_day(labels['date'][a])} {text_of(cells[b])}" for a, b in pairs.T]
            rows = arrays["row"][np.unique(codes, return_index=True)[1]]
            self.stamps = read_stamps(cells, rows.tolist(), self._options.time_format)[
                :, codes.ravel()
            ]
            return
        self.times, self._given = arrays[name], columns[name].unit
        if not self._given and np.isfinite(self.times).all():
            for unit, factor in (("s", 1.0), ("ms", 1e3)):
                if _EPOCH[0] < self.times.min() / factor and self.times.max() / factor < _EPOCH[1]:
                    self._given = unit
        if not self._given and name != "time":
            raise DataError(
                f"The column {name} holds plain numbers. Give their unit: '{name} (d)'."
            )
        self.bare = not self._given
        if self.bare and self._unit and self._may_be_serial_days():
            raise DataError(
                "The times may be a spreadsheet's dates, which count days. Give their unit in the "
                f"header or in tags=: 'time (d)' if so, and 'time ({self._unit})' if not."
            )

    def _may_be_serial_days(self) -> bool:
        """Unless the rows are whole cycles apart as they stand."""
        times = np.unique(self.times)
        if len(times) < 2 or not _SERIAL_DAYS[0] < times[0] < times[-1] < _SERIAL_DAYS[1]:
            return False
        return bool(np.median(np.diff(times)) < min(_BRIEF * self.period, 1.0))

    def _in_model_unit(self, times: np.ndarray, unit: str) -> np.ndarray:
        if not self._unit:
            raise DataError(
                "The data's times have a unit, but the model's have none. Give it, as in "
                "Process(units={'time': 'min'})."
            )
        return converted(times, unit, self._unit, "time")

    def marks(self, chosen: Any, rows: np.ndarray) -> np.ndarray:
        if self.stamps is not None:
            return self._in_model_unit(
                in_utc(self.stamps[:, chosen], rows, self._options.timezone), "s"
            )
        return (
            self._in_model_unit(self.times[chosen], self._given)
            if self._given
            else self.times[chosen]
        )

    def start(self) -> float | None:
        given, options = self._options.cycle_start, self._options
        if given is None:
            return None
        plain = is_number(given) and not (self.stamps is not None and is_compact(given))
        if plain == (self.stamps is not None):
            raise DataError("cycle_start must be written like the data's times.")
        if plain:
            own = np.array([float(given)])
            return float((self._in_model_unit(own, self._given) if self._given else own)[0])
        try:
            stamp = read_stamps([given], [0], None)
        except DataError:
            stamp = read_stamps([given], [0], options.time_format)
        if (
            self.stamps is not None
            and np.isnan(stamp[1, 0]) != np.isnan(self.stamps[1, 0])
            and not options.timezone
        ):
            raise DataError(
                "cycle_start and the data must both have a time zone, or pass timezone=."
            )
        return float(self._in_model_unit(in_utc(stamp, np.zeros(1), options.timezone), "s")[0])


def _day(cell: Any) -> str:
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else text_of(cell)


def _in_model_units(name: str, values: np.ndarray, unit: str, system: System) -> np.ndarray:
    own, outputs = system.units.get(name.split("[")[0], ""), system.readout
    if not unit or own:
        return converted(values, unit, own, name) if unit else values
    fraction = name in outputs.layout and (
        name in outputs.ratios or np.all(outputs.upper[outputs.layout.where(name)] == 1)
    )
    if "%" in unit and not fraction:
        raise DataError(f"{name} is given in {unit}, but the model has no unit for it. Convert it.")
    return (
        converted(values, unit, "", name) if "%" in unit or (fraction and unit == "ppm") else values
    )


def read_samples(source: Any, system: System, options: Reading) -> Samples:
    names, separator = Names(system, options), None
    if isinstance(source, str | os.PathLike):
        rows, separator = read_rows(source, options.sheet, names.headers.score)
    else:
        rows = table_rows(source, names)
    header, body = find_header(rows, names, system.readout.layout.labels)
    columns = find_columns(header, names)
    arrays, labels = _read_body(header, body, columns, separator, options)
    # Where each row is a cycle, their numbers are the clock, and the times do not matter.
    counts = arrays.get("cycle")
    numbered = counts is not None and ("tag" in labels or len(np.unique(counts)) == len(counts))
    timed = bool(arrays.keys() & {"time", "timestamp", "date"}) and not numbered
    clock, series = _Clock(system, options), dict[str, Series]()
    if timed:
        clock.read(arrays, labels, columns)
    for name, chosen, values, lost, units in _by_name(arrays, labels, columns, names, options):
        if name == "cycle" and not timed:
            continue
        name = name[1:] if names.is_marked(name) else name
        if name in series:
            raise DataError(f"Two tags stand for {name}. Put one in read_data(ignore=).")
        own = arrays["row"][chosen]
        lost = lost | np.isin(
            values, [float(c) for c in listed(options.fault_codes) if is_number(c)]
        )
        if name != "cycle" and not isinstance(source, Run):
            lost |= quality.coded(name, np.where(lost, np.nan, values), own)
        values = np.where(lost, np.nan, values)
        for unit, where in units.items():
            values[where] = _in_model_units(name, values[where], unit, system)
        marks = clock.marks(chosen, own) if timed else arrays["cycle"][chosen]
        if name in system.settings.layout:
            quality.warn_of_lost_setting(name, marks, own, lost, _BRIEF * clock.period * timed)
        found = Series(marks, values, own)
        if "tag" in labels or clock.stamps is not None:
            found = _sorted(name, found)
        series[name] = found if isinstance(source, Run) else _believable(name, found, system)
    names.warn_of_unknown()
    return Samples(
        "time" if timed else "cycle", series, clock.start() if timed else None, clock.bare
    )


def _by_name(
    arrays: dict[str, np.ndarray],
    labels: dict[str, list[Any]],
    columns: dict[str, Column],
    names: Names,
    options: Reading,
) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray, dict[str, Any]]]:
    """Each name with its rows, its values, which of them are of bad quality, and their units."""

    def bad(flags: str) -> np.ndarray:
        if flags not in labels:
            return np.zeros(len(arrays["row"]), bool)
        good = quality.are_good(
            labels[flags], None if options.good is None else listed(options.good)
        )
        return ~good[arrays[flags]]

    if "tag" not in labels:
        for name, column in columns.items():
            if names.is_marked(name) or (names.is_model(name) and name != "time"):
                flags = (
                    f"{name} quality"
                    if f"{name} quality" in labels
                    else "quality" * (name != "cycle")
                )
                yield name, slice(None), arrays[name], bad(flags), {column.unit: slice(None)}
        return
    values, lost = arrays["value"], bad("quality")
    order = np.argsort(arrays["tag"], kind="stable")
    for tag, chosen in zip(
        labels["tag"], np.split(order, np.cumsum(np.bincount(arrays["tag"]))), strict=False
    ):
        found, unit = names.find(tag, f"Row {arrays['row'][chosen[0]]}")
        if found is not None and names.is_model(found):
            units: dict[str, Any] = {unit or columns["value"].unit: slice(None)}
            if "unit" in labels and not unit:
                own = arrays["unit"][chosen]
                units = {text_of(labels["unit"][k]).strip("-"): own == k for k in np.unique(own)}
            yield found, chosen, values[chosen], lost[chosen], units


def _sorted(name: str, series: Series) -> Series:
    order = np.argsort(series.marks, kind="stable")
    marks, values, rows = series.marks[order], series.values[order], series.rows[order]
    again = np.append(False, np.diff(marks) == 0)
    for k in np.flatnonzero(again[1:] & (np.nan_to_num(values[1:]) != np.nan_to_num(values[:-1]))):
        raise DataError(
            f"Rows {rows[k]} and {rows[k + 1]} give {name} two values at one time. If the clocks "
            "went back, pass read_data(timezone=)."
        )
    return Series(marks[~again], values[~again], rows[~again])


def _believable(name: str, series: Series, system: System) -> Series:
    outputs, known = system.readout, np.flatnonzero(~np.isnan(series.values))
    if name not in outputs.layout or not len(known):
        return series
    entry, values = outputs.layout.where(name)[0], series.values.copy()
    bounds = outputs.lower[entry], outputs.upper[entry]
    values[known[quality.impossible(name, values[known], series.rows[known], *bounds)]] = np.nan
    return dataclasses.replace(series, values=values)
