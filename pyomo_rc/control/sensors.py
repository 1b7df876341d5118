"""What a sensor can read, and its history: by these, readings are impossible, stale or overdue."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_rc.control.tuning import ScreenTuning
from pyomo_rc.errors import DataError
from pyomo_rc.modeling.layout import Layout, Values, named, numbers

SPANS = 3
"""Spans between readings that are kept. Their median ignores one outage."""
_DIGITS = 12


def parse(layout: Layout, measurements: Values) -> np.ndarray:
    """All outputs' entries, NaN where none is given."""
    measured = np.full(len(layout), np.nan)
    for name, value in named(measurements, "measurements", DataError):
        places = layout.where(name, DataError)
        if value is None or value is pd.NA:
            continue
        given = numbers(value, f"The measurement of {name}", DataError)
        if len(given) != len(places) and not (len(given) == 1 and np.isnan(given[0])):
            raise DataError(f"{name} has {len(places)} value(s), but {len(given)} were measured.")
        measured[places] = given
    return measured


@dataclass(frozen=True)
class Range:
    lower: np.ndarray
    upper: np.ndarray

    def excludes(self, values: np.ndarray) -> np.ndarray:
        return (values < self.lower) | (values > self.upper)


class Plausible:
    """What each output can be: its declared bounds, and on an open side what the model can reach.

    Finding the reach takes simulations, so it waits for a reading outside the `usual` range.
    """

    def __init__(self, declared: Range, usual: Range, reach: Callable[[], Range]) -> None:
        self._declared = declared
        self._usual, self._reach = usual, reach

    def _within(self, other: Range) -> Range:
        own = self._declared
        return Range(
            np.where(np.isfinite(own.lower), own.lower, other.lower),
            np.where(np.isfinite(own.upper), own.upper, other.upper),
        )

    def excludes(self, measured: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The open sides move along with the `expected` outputs, which may have drifted far."""
        usual, certain = self._usual, self._declared.excludes(measured) | np.isinf(measured)
        half = (usual.upper - usual.lower) / 2 + np.abs(expected)
        near = Range(
            np.minimum(usual.lower, expected - half), np.maximum(usual.upper, expected + half)
        )
        doubtful = self._within(near).excludes(measured) & ~certain
        if doubtful.any():
            doubtful &= self._within(self._reach()).excludes(measured)
        return certain | doubtful


@dataclass
class SensorHistory:
    """Arrays over all outputs; spans are in cycles.

    Attributes:
        value: The last reading.
        unchanged: The span since a reading last differed from the one before.
        hold: The span that the value before it was held; NaN if not known.
        display: The smallest change seen.
        change: The last change.
        jitter: The mean size of changes that reverse the one before, in noise deviations up to 1.
        expected: How far the model expects the output to have moved since the reading changed.
        stale: The span for which the reading has stood still although it should have moved.
        silent: The span since the last reading.
        spans: (SPANS, outputs). The last spans between two readings, newest first; NaN until the
            second reading.
    """

    value: np.ndarray
    unchanged: np.ndarray
    hold: np.ndarray
    display: np.ndarray
    change: np.ndarray
    jitter: np.ndarray
    expected: np.ndarray
    stale: np.ndarray
    silent: np.ndarray
    spans: np.ndarray

    @classmethod
    def empty(cls, delays: np.ndarray) -> "SensorHistory":
        def filled(value: float) -> np.ndarray:
            return np.full(len(delays), value)

        return cls(
            value=filled(np.nan),
            unchanged=filled(0.0),
            hold=filled(np.nan),
            display=filled(np.inf),
            change=filled(0.0),
            jitter=filled(0.0),
            expected=filled(0.0),
            stale=filled(0.0),
            silent=-delays.astype(float),
            spans=np.tile(filled(np.nan), (SPANS, 1)),
        )

    def take(
        self, measured: np.ndarray, noise: np.ndarray, tuning: ScreenTuning
    ) -> tuple[np.ndarray, np.ndarray]:
        """Note new readings. Gives masks of the stale ones, and of the newly stale."""
        present = ~np.isnan(measured)
        span = np.maximum(self.silent, 0) + 1
        spans = np.vstack([span, np.where(np.isnan(self.spans), span, self.spans)[:-1]])
        self.spans = np.where(present & ~np.isnan(self.value), spans, self.spans)
        self.silent = np.where(present, -1.0, self.silent)
        changed = present & (measured != self.value)
        known = changed & ~np.isnan(self.value)
        change = np.where(known, measured - self.value, 0.0)
        self.display = np.fmin(self.display, np.where(known, np.abs(change), np.inf))
        lively = (self.jitter > tuning.jittery) & (self.display < tuning.fine_display * noise)
        reversal = np.minimum(np.abs(change) / noise, 1.0) * (change * self.change < 0)
        # A transient hides the noise.
        calm = present & (np.abs(change) < tuning.beyond_bounds * noise)
        self.jitter = self.jitter + calm * (reversal - self.jitter) / tuning.jitter_memory
        self.change = np.where(known, change, self.change)
        self.hold = np.where(known, self.unchanged, self.hold)
        self.value = np.where(changed, measured, self.value)
        for counter in (self.unchanged, self.expected, self.stale):
            counter[changed] = 0.0
        new = present & (self.stale == 0) & (np.abs(self.expected) > tuning.should_move * noise)
        for k in np.flatnonzero(new):
            step = min(self.display[k], _last_digit(measured[k]))
            new[k] = (
                abs(self.expected[k]) > tuning.should_move * noise[k] + tuning.display_steps * step
            )
        new |= present & ~changed & lively & (self.stale == 0)
        self.stale[new] = 1.0
        return present & (self.stale > 0), new

    def expect(self, change: np.ndarray) -> None:
        """Note the change that the model foresaw for the next readings."""
        self.expected += change

    def end_cycle(self) -> None:
        self.unchanged += 1
        self.silent += 1
        self.stale += self.stale > 0

    def frozen(self, delays: np.ndarray, tuning: ScreenTuning) -> np.ndarray:
        usual = np.maximum(tuning.rhythm * self.hold, tuning.patience)
        return self.stale > np.nan_to_num(usual, nan=tuning.first_patience) + delays

    def intervals(self, declared: np.ndarray) -> np.ndarray:
        """The usual cycles from one reading to the next: as `declared`, as seen, or else NaN.

        A sensor that has lately given two readings in a row has merely lost the others.
        """
        seen = np.where(self.spans.min(axis=0) == 1, 1.0, np.median(self.spans, axis=0))
        return np.where(np.isnan(declared), seen, declared)

    def overdue(self, declared: np.ndarray, tuning: ScreenTuning) -> np.ndarray:
        longest = np.where(np.isnan(declared), self.spans.max(axis=0), declared)
        # A sensor that has given just one reading may be a laboratory.
        unknown = np.where(np.isnan(self.value), tuning.patience, tuning.first_patience)
        usual = np.maximum(tuning.rhythm * longest, tuning.patience)
        return self.silent >= np.where(np.isnan(longest), unknown, usual)


def _last_digit(value: float) -> float:
    """The place of a number's last decimal: the coarsest display that could show it."""
    places = next((k for k in range(_DIGITS) if round(value, k) == value), _DIGITS)
    return 10.0**-places
