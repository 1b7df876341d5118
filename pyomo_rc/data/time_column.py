"""Turn a table's column of times into numbers in the model's unit, whatever its form.

Timestamps, seconds since 1970 and a spreadsheet's day numbers all become the same stamps first, so
that `timezone=` and `cycle_start=` mean the same for each.
"""

import datetime
from typing import Any

import numpy as np

from pyomo_rc.data.cells import Table
from pyomo_rc.data.columns import TIMES
from pyomo_rc.data.parsing import is_number, text_of
from pyomo_rc.data.timestamps import (
    DAY,
    check_clock_changes,
    in_utc,
    is_compact,
    is_dateless,
    past_midnight,
    read_stamps,
)
from pyomo_rc.data.units import converted
from pyomo_rc.data.user_hints import Reading
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.system import System

_EPOCH = 1e9, 1e10
"""A time in this range is seconds since 1970, and in a thousand times it, milliseconds."""
_SERIAL_DAYS = 36_526, 73_051
"""The years 2000 to 2099, as a spreadsheet counts days."""
_DAYS_TO_1970 = 25_569
_WITHIN_A_CYCLE = 0.4
"""Of a cycle. Bare numbers that are nearer than this may be days, and not the model's unit."""


def in_model_time(times: np.ndarray, unit: str, system: System) -> np.ndarray:
    if not system.axis_units["time"]:
        raise DataError(
            "The data's times have a unit, but the model's have none. Give it, as in "
            "Process(units={'time': 'min'})."
        )
    return converted(times, unit, system.axis_units["time"], "time")


def _day(cell: Any) -> str:
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else text_of(cell)


def _within(values: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] < values.min() and values.max() < limits[1])


class Clock:
    """
    Attributes:
        bare: Whether the times are numbers without a unit.
        is_absolute: Whether they are a calendar's.
    """

    def __init__(self, table: Table, system: System, options: Reading) -> None:
        self._system, self._options, self._rows = system, options, table.rows
        self._calendar, self._dateless, self._unit = "", False, ""
        name = next(name for name in TIMES if name in table.arrays)
        if name in table.labels:
            self._times = self._read_stamps(table, name)
        else:
            self._times = self._read_numbers(table.arrays[name], name, table.columns[name].unit)
        self.is_absolute = self._times.ndim == 2
        self.bare = not (self.is_absolute or self._unit)
        if self.is_absolute and np.isnan(self._times[1]).all() and not options.timezone:
            # In a table out of order, or of sparse tags, only all its times together show a gap.
            seconds, first = np.unique(self._times[0], return_index=True)
            check_clock_changes(seconds, table.rows[first])

    def _read_stamps(self, table: Table, name: str) -> np.ndarray:
        """(2, rows), as from `read_stamps`."""
        codes, cells = table.arrays[name], table.labels[name]
        if name == "time" and "date" in table.labels:
            pairs, codes = np.unique([table.arrays["date"], codes], axis=1, return_inverse=True)
            cells = [f"{_day(table.labels['date'][a])} {text_of(cells[b])}" for a, b in pairs.T]
        rows = table.rows[np.unique(codes, return_index=True)[1]]
        self._dateless = is_dateless(cells[0], self._options.time_format)
        return read_stamps(cells, rows.tolist(), self._options.time_format)[:, codes.ravel()]

    def _read_numbers(self, times: np.ndarray, name: str, unit: str) -> np.ndarray:
        """Stamps, if the numbers are a calendar's, and else themselves."""
        for row in self._rows[np.isnan(times)]:
            raise DataError(f"Row {row} has no usable time.")
        for calendar, per_second in (("s", 1.0), ("ms", 1e3)):
            if unit in ("", calendar) and _within(times / per_second, _EPOCH):
                self._calendar = calendar
        if unit.lower() in ("d", "day", "days") and _within(times, _SERIAL_DAYS):
            self._calendar = "d"
        if self._calendar:
            return self._as_stamps(times)
        if not unit and name != "time":
            raise DataError(
                f"The column {name} holds plain numbers. Give their unit: '{name} (d)'."
            )
        if not unit and (wanted := self._system.axis_units["time"]) and self._may_be_days(times):
            raise DataError(
                "The times may be a spreadsheet's dates, which count days. Give their unit in the "
                f"header or in tags=: 'time (d)' if so, and 'time ({wanted})' if not."
            )
        self._unit = unit
        return times

    def _as_stamps(self, numbers: np.ndarray) -> np.ndarray:
        """Day numbers are the wall clock's, and seconds since 1970 are in UTC."""
        if self._calendar == "d":
            seconds = np.round((numbers - _DAYS_TO_1970) * DAY, 3)
            return np.array([seconds, np.full_like(seconds, np.nan)])
        return np.array([numbers / (1e3 if self._calendar == "ms" else 1), 0 * numbers])

    def _may_be_days(self, times: np.ndarray) -> bool:
        """Unless the rows are whole cycles apart as they stand."""
        times, period = (
            np.unique(times),
            self._system.durations(self._system.settings.nominal).sum(),
        )
        if len(times) < 2 or not _within(times, _SERIAL_DAYS):
            return False
        return bool(np.median(np.diff(times)) < min(_WITHIN_A_CYCLE * period, 1.0))

    def _converted(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not self.is_absolute:
            return in_model_time(times, self._unit, self._system) if self._unit else times
        if self._dateless:
            seconds = past_midnight(times[0], self._times[0, 0], rows)
        else:
            seconds = in_utc(times, rows, self._options.timezone)
        return in_model_time(seconds, "s", self._system)

    def marks(self, chosen: Any) -> np.ndarray:
        """Of these rows, which are one signal's, in the order in which it was written."""
        return self._converted(self._times[..., chosen], self._rows[chosen])

    def start(self) -> float | None:
        """`cycle_start` as a mark."""
        given, options = self._options.cycle_start, self._options
        if given is None:
            return None
        has_text = self.is_absolute and not self._calendar
        plain = is_number(given) and not (has_text and is_compact(given))
        if has_text if plain else not self.is_absolute:
            raise DataError("cycle_start must be written like the data's times.")
        if plain:
            time = np.array([float(given)])
            time = self._as_stamps(time) if self._calendar else time
            return float(self._converted(time, np.zeros(1, int))[0])
        try:
            stamp = read_stamps([given], [0], None)
        except DataError:
            stamp = read_stamps([given], [0], options.time_format)
        if np.isnan(stamp[1, 0]) != np.isnan(self._times[1, 0]) and not options.timezone:
            raise DataError(
                "cycle_start and the data must both have a time zone, or pass timezone=."
            )
        return float(self._converted(stamp, np.zeros(1, int))[0])
