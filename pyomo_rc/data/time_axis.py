"""Put a table's rows on the model's time axis, whatever form its column of times has.

The column holds elapsed times or calendar times. Calendar times may be text, Unix time or a
spreadsheet's day numbers. All three first become the arrays of `timestamps`, so that `timezone=`
and `cycle_start=` mean the same for each.
"""

import datetime
from typing import Literal

import numpy as np

from pyomo_rc.data.cells import ParsedTable
from pyomo_rc.data.columns import TIME_COLUMNS
from pyomo_rc.data.parsing import is_number, text_of
from pyomo_rc.data.timestamps import (
    DAY,
    check_clock_changes,
    is_compact_date,
    is_time_of_day,
    parse_timestamps,
    to_utc,
    unwrap_midnight,
)
from pyomo_rc.data.units import convert
from pyomo_rc.data.user_hints import UserHints
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

_UNLIKE_THE_DATA = "cycle_start must be written like the data's times."

RowSelection = slice | np.ndarray
"""The positions in a table of one signal's rows."""

_UNIX_SECONDS = 1e9, 1e10
"""A time in this range is seconds since 1970, and in a thousand times it, milliseconds."""
_SPREADSHEET_DAYS = 36_526, 73_051
"""The years 2000 to 2099, as a spreadsheet counts days."""
_SPREADSHEET_DAY_OF_1970 = 25_569
_DAY_NUMBER_SPACING = 0.4
"""Times without a unit that lie closer than this fraction of a cycle may be day numbers."""


def in_model_time(times: np.ndarray, unit: str, system: System) -> np.ndarray:
    """Convert times to the model's unit. Those without a unit are taken to be in it already."""
    if not unit:
        return times
    if not system.axis_units["time"]:
        raise DataError(
            "The data's times have a unit, but the model's have none. Give it, as in "
            "Process(units={'time': 'min'})."
        )
    return convert(times, unit, system.axis_units["time"], "time")


def nominal_period(system: System) -> float:
    """Return the length of a cycle at the model's nominal settings."""
    return float(system.durations(system.settings.nominal).sum())


def _date_text(cell: object) -> str:
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else text_of(cell)


def _all_within(values: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] < values.min() and values.max() < limits[1])


class TimeAxis:
    """Reads a table's column of times, and converts it to the model's unit signal by signal.

    Attributes:
        is_calendar: Whether the times are dates or times of day, and not elapsed times.
        is_unitless: Whether they are elapsed times without a unit.
    """

    def __init__(self, table: ParsedTable, system: System, hints: UserHints) -> None:
        self._system = system
        self._hints = hints
        self._rows = table.rows
        self._elapsed_unit = ""
        self._calendar_unit: Literal["s", "ms", "d"] | None = None  # if dates come as numbers
        self._is_time_of_day = False

        # `_times` holds timestamps, shape (2, rows), or elapsed times, shape (rows,).
        name = next(name for name in TIME_COLUMNS if name in table.arrays)
        if name in table.categories:
            self._times = self._read_texts(table, name)
        else:
            self._times = self._read_numbers(table.arrays[name], name, table.columns[name].unit)
        self.is_calendar = self._times.ndim == 2
        self.is_unitless = not (self.is_calendar or self._elapsed_unit)
        if self.is_calendar and np.isnan(self._times[1]).all() and not hints.timezone:
            # In a table out of order, or of sparse tags, only all its times together show a gap.
            seconds, first = np.unique(self._times[0], return_index=True)
            check_clock_changes(seconds, table.rows[first])

    def times(self, selection: RowSelection) -> np.ndarray:
        """Return the times of one signal's rows, given in the order in which they were written."""
        return self._in_model_time(self._times[..., selection], self._rows[selection])

    def cycle_start(self) -> float | None:
        """Return the user's `cycle_start` on the same axis, or None if there is none."""
        start = self._hints.cycle_start
        if start is None:
            return None
        column_is_text = self.is_calendar and not self._calendar_unit
        if is_number(start) and not (column_is_text and is_compact_date(start)):
            if column_is_text:
                raise DataError(_UNLIKE_THE_DATA)
            time = np.array([float(start)])
            if self._calendar_unit:
                time = self._as_timestamps(time)
        elif self.is_calendar:
            time = self._parse_cycle_start(start)
        else:
            raise DataError(_UNLIKE_THE_DATA)
        return float(self._in_model_time(time, np.zeros(1, int))[0])

    def _parse_cycle_start(self, start: object) -> np.ndarray:
        try:
            timestamp = parse_timestamps([start], [0], None)
        except DataError:
            timestamp = parse_timestamps([start], [0], self._hints.time_format)
        if np.isnan(timestamp[1, 0]) != np.isnan(self._times[1, 0]) and not self._hints.timezone:
            raise DataError(
                "cycle_start and the data must both have a time zone, or pass timezone=."
            )
        return timestamp

    def _read_texts(self, table: ParsedTable, name: str) -> np.ndarray:
        """Parse each distinct text once. A separate column of dates is joined to the times."""
        codes, cells = table.arrays[name], table.categories[name]
        if name == "time" and "date" in table.categories:
            dates = table.categories["date"]
            pairs, codes = np.unique([table.arrays["date"], codes], axis=1, return_inverse=True)
            cells = [f"{_date_text(dates[date])} {text_of(cells[time])}" for date, time in pairs.T]
        first_rows = table.rows[np.unique(codes, return_index=True)[1]]
        time_format = self._hints.time_format
        self._is_time_of_day = is_time_of_day(cells[0], time_format)
        return parse_timestamps(cells, first_rows.tolist(), time_format)[:, codes.ravel()]

    def _read_numbers(self, times: np.ndarray, name: str, unit: str) -> np.ndarray:
        """Return timestamps if the numbers' size and unit show dates, and else the numbers."""
        if len(empty_rows := self._rows[np.isnan(times)]):
            raise DataError(f"Row {empty_rows[0]} has no usable time.")
        if unit in ("", "s") and _all_within(times, _UNIX_SECONDS):
            self._calendar_unit = "s"
        elif unit in ("", "ms") and _all_within(times / 1e3, _UNIX_SECONDS):
            self._calendar_unit = "ms"
        elif unit.lower() in ("d", "day", "days") and _all_within(times, _SPREADSHEET_DAYS):
            self._calendar_unit = "d"
        if self._calendar_unit:
            return self._as_timestamps(times)
        if not unit and name != "time":
            raise DataError(
                f"The column {name} holds plain numbers. Give their unit: '{name} (d)'."
            )
        model_unit = self._system.axis_units["time"]
        if not unit and model_unit and self._may_be_day_numbers(times):
            raise DataError(
                "The times may be a spreadsheet's dates, which count days. Give their unit in the "
                f"header or in tags=: 'time (d)' if so, and 'time ({model_unit})' if not."
            )
        self._elapsed_unit = unit
        return times

    def _as_timestamps(self, numbers: np.ndarray) -> np.ndarray:
        """Convert day numbers, which are in local time, or Unix time, which is in UTC."""
        if self._calendar_unit == "d":
            seconds = np.round((numbers - _SPREADSHEET_DAY_OF_1970) * DAY, 3)
            return np.array([seconds, np.full_like(seconds, np.nan)])
        return np.array([numbers / (1e3 if self._calendar_unit == "ms" else 1), 0 * numbers])

    def _may_be_day_numbers(self, times: np.ndarray) -> bool:
        """Whether the numbers have the size of dates, and lie too close to be cycles apart."""
        times = np.unique(times)
        if len(times) < 2 or not _all_within(times, _SPREADSHEET_DAYS):
            return False
        spacing = np.median(np.diff(times))
        return bool(spacing < min(_DAY_NUMBER_SPACING * nominal_period(self._system), 1.0))

    def _in_model_time(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not self.is_calendar:
            return in_model_time(times, self._elapsed_unit, self._system)
        if self._is_time_of_day:
            seconds = unwrap_midnight(times[0], self._times[0, 0], rows)
        else:
            seconds = to_utc(times, rows, self._hints.timezone)
        return in_model_time(seconds, "s", self._system)
