"""The range and the history of each sensor, by which readings are impossible, stale or overdue.

A reading is *stale* if it repeats although the output should have changed. A sensor is *frozen* if
it has been stale for long, and *overdue* if it has given no reading for long. `screening.py` drops
stale readings, and `monitoring.py` raises the alarms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_rc.control.tuning import ScreeningTuning
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.layout import Layout, Values, named, numbers

INTERVALS_KEPT = 3
"""The median of this many intervals between readings ignores one outage."""
_MAX_DECIMALS = 12
"""A reading with more decimals than this has not been rounded."""


def parse(layout: Layout, measurements: Values) -> np.ndarray:
    """Convert measurements by name to an array over the layout, with NaN where none is given."""
    readings = np.full(len(layout), np.nan)
    for name, value in named(measurements, "measurements", DataError):
        entries = layout.where(name, DataError)
        if value is None or value is pd.NA:
            continue
        given = numbers(value, f"The measurement of {name}", DataError)
        if len(given) != len(entries) and not (len(given) == 1 and np.isnan(given[0])):
            raise DataError(f"{name} has {len(entries)} value(s), but {len(given)} were measured.")
        readings[entries] = given
    return readings


@dataclass(frozen=True)
class Range:
    """A lower and an upper end for each output."""

    lower: np.ndarray
    upper: np.ndarray

    def excludes(self, values: np.ndarray) -> np.ndarray:
        return (values < self.lower) | (values > self.upper)

    def closed_by(self, other: "Range") -> "Range":
        """Return this range, with each infinite end replaced by that of `other`."""
        return Range(
            np.where(np.isfinite(self.lower), self.lower, other.lower),
            np.where(np.isfinite(self.upper), self.upper, other.upper),
        )


@dataclass(frozen=True)
class PlausibleRange:
    """What each output can be: its declared bounds, and on an open side what the model can attain.

    Attributes:
        declared: The outputs' bounds, widened for noise.
        usual: A range around the starting outputs, whose readings need no closer look.
        attainable: Returns the range that the model can attain. That takes simulations, so it is
            first called for a reading outside the usual range.
    """

    declared: Range
    usual: Range
    attainable: Callable[[], Range]

    def excludes(self, measured: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return a mask (outputs,) of the impossible readings.

        The usual range is extended around the `expected` outputs, which may have drifted far.
        """
        declared, usual = self.declared, self.usual
        impossible = declared.excludes(measured) | np.isinf(measured)
        half_width = (usual.upper - usual.lower) / 2 + np.abs(expected)
        extended = Range(
            np.minimum(usual.lower, expected - half_width),
            np.maximum(usual.upper, expected + half_width),
        )
        unusual = declared.closed_by(extended).excludes(measured) & ~impossible
        if unusual.any():
            impossible |= unusual & declared.closed_by(self.attainable()).excludes(measured)
        return impossible


@dataclass
class SensorHistory:
    """What each sensor has read so far. Arrays are (outputs,) unless stated.

    Attributes:
        last_reading: NaN before the first.
        cycles_unchanged: The cycles since a reading last differed from the one before.
        last_hold: The cycles for which the value before that was held; NaN if not known.
        resolution: The smallest change between two readings so far.
        last_change: The last such change.
        jitter: A moving average over the changes, in which one that reverses the one before counts
            with its size in standard deviations of the noise, up to 1, and any other as 0.
        expected_change: How far the model expects the output to have moved since the last change.
        cycles_stale: The cycles for which the reading has been stale, or 0.
        cycles_silent: The cycles without a reading. It starts at minus the sensor's delay.
        intervals: (INTERVALS_KEPT, outputs). The last intervals between two readings, in cycles
            and newest first; NaN until the second reading.
    """

    last_reading: np.ndarray
    cycles_unchanged: np.ndarray
    last_hold: np.ndarray
    resolution: np.ndarray
    last_change: np.ndarray
    jitter: np.ndarray
    expected_change: np.ndarray
    cycles_stale: np.ndarray
    cycles_silent: np.ndarray
    intervals: np.ndarray

    @classmethod
    def at_start(cls, delays: np.ndarray) -> "SensorHistory":
        count = len(delays)
        return cls(
            last_reading=np.full(count, np.nan),
            cycles_unchanged=np.zeros(count),
            last_hold=np.full(count, np.nan),
            resolution=np.full(count, np.inf),
            last_change=np.zeros(count),
            jitter=np.zeros(count),
            expected_change=np.zeros(count),
            cycles_stale=np.zeros(count),
            cycles_silent=-delays.astype(float),
            intervals=np.full((INTERVALS_KEPT, count), np.nan),
        )

    def update(
        self, readings: np.ndarray, noise: np.ndarray, tuning: ScreeningTuning
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in new readings. Return masks of the stale ones, and of the newly stale."""
        present = ~np.isnan(readings)
        has_previous = ~np.isnan(self.last_reading)
        self._record_intervals(present, has_previous)

        is_new_value = present & (readings != self.last_reading)
        has_changed = is_new_value & has_previous
        change = np.where(has_changed, readings - self.last_reading, 0.0)
        self.resolution = np.fmin(self.resolution, np.where(has_changed, np.abs(change), np.inf))
        is_fine = self.resolution < tuning.fine_resolution_sigmas * noise
        should_jitter = (self.jitter > tuning.min_jitter) & is_fine
        reversal = np.minimum(np.abs(change) / noise, 1.0) * (change * self.last_change < 0)
        shows_noise = present & (np.abs(change) < tuning.max_noise_sigmas * noise)  # no transient
        self.jitter = self.jitter + shows_noise * (reversal - self.jitter) / tuning.jitter_memory
        self.last_change = np.where(has_changed, change, self.last_change)
        self.last_hold = np.where(has_changed, self.cycles_unchanged, self.last_hold)
        self.last_reading = np.where(is_new_value, readings, self.last_reading)
        for since_change in (self.cycles_unchanged, self.expected_change, self.cycles_stale):
            since_change[is_new_value] = 0.0

        repeats = present & ~is_new_value & (self.cycles_stale == 0)
        newly_stale = repeats & should_jitter
        threshold = tuning.stale_change_sigmas * noise
        for k in np.flatnonzero(repeats & (np.abs(self.expected_change) > threshold)):
            resolution = min(self.resolution[k], _last_decimal_place(readings[k]))
            allowed = threshold[k] + tuning.stale_change_resolutions * resolution
            newly_stale[k] |= abs(self.expected_change[k]) > allowed
        self.cycles_stale[newly_stale] = 1.0
        return present & (self.cycles_stale > 0), newly_stale

    def _record_intervals(self, present: np.ndarray, has_previous: np.ndarray) -> None:
        """Shift in the interval that each `present` reading ends. The first one fills all rows."""
        interval = np.maximum(self.cycles_silent, 0) + 1
        older = np.where(np.isnan(self.intervals), interval, self.intervals)[:-1]
        shifted = np.vstack([interval, older])
        self.intervals = np.where(present & has_previous, shifted, self.intervals)
        self.cycles_silent = np.where(present, -1.0, self.cycles_silent)  # `end_cycle` makes it 0

    def add_expected_change(self, change: np.ndarray) -> None:
        """Add the change of the outputs that the model predicts for the next cycle."""
        self.expected_change += change

    def end_cycle(self) -> None:
        self.cycles_unchanged += 1
        self.cycles_silent += 1
        self.cycles_stale += self.cycles_stale > 0

    def frozen(self, delays: np.ndarray, tuning: ScreeningTuning) -> np.ndarray:
        """Return a mask of the sensors that have been stale for longer than they hold a value."""
        timeout = np.maximum(tuning.timeout_intervals * self.last_hold, tuning.timeout_cycles)
        timeout = np.nan_to_num(timeout, nan=tuning.initial_timeout_cycles)
        return self.cycles_stale > timeout + delays

    def usual_intervals(self, declared: np.ndarray) -> np.ndarray:
        """Return the cycles between readings: as `declared`, else as observed, else NaN.

        A sensor that has lately given two readings in a row reads every cycle, and lost the others.
        """
        reads_every_cycle = self.intervals.min(axis=0) == 1
        observed = np.where(reads_every_cycle, 1.0, np.median(self.intervals, axis=0))
        return np.where(np.isnan(declared), observed, declared)

    def overdue(self, declared: np.ndarray, tuning: ScreeningTuning) -> np.ndarray:
        """Return a mask of the sensors that have been silent for too long for their intervals."""
        interval = np.where(np.isnan(declared), self.intervals.max(axis=0), declared)
        timeout = np.maximum(tuning.timeout_intervals * interval, tuning.timeout_cycles)
        # A sensor that has given just one reading may be a laboratory's.
        without_interval = np.where(
            np.isnan(self.last_reading), tuning.timeout_cycles, tuning.initial_timeout_cycles
        )
        return self.cycles_silent >= np.where(np.isnan(interval), without_interval, timeout)


def _last_decimal_place(value: float) -> float:
    """Return the coarsest decimal resolution, up to 1, that could give this reading."""
    decimals = next((k for k in range(_MAX_DECIMALS) if round(value, k) == value), _MAX_DECIMALS)
    return 10.0**-decimals
