"""Clean signals: the common form of every source, before any cycle is formed from it."""

import functools
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pyomo_rc.errors import DataError

# The next three are fractions of a cycle.
FAST_SAMPLING = 0.6
"""Samples that lie closer than this trace a signal. Slower ones are one result for each cycle."""
SYNC_TOLERANCE = 0.1
"""A result may be stamped this long before or after the end of its cycle."""
TIME_RESOLUTION = 1e-6
"""Times that lie closer than this are equal. Seconds since 1970, as floats, are no more exact."""

GAP_SAMPLES = 3
"""It is no gap if a polled signal has no sample for up to so many sample intervals."""

Axis = Literal["time", "cycle"]
"""What the samples of a source are indexed by."""


@dataclass(frozen=True)
class Signal:
    """The samples of one column or tag. All arrays have the shape (samples,).

    Once cleaned, a signal is in the model's units, and its times rise strictly.

    Attributes:
        times: In the model's unit. Cycle numbers stand here if the axis is "cycle".
        values: NaN where the cell is empty or bad.
        rows: Each sample's row in the source, for messages.
        is_bad: Where a quality flag or a fault code says that there is no value.
        label: The header or tag, as the source spells it.
        unit: The unit, as the source spells it.
    """

    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    is_bad: np.ndarray
    label: str = ""
    unit: str = ""

    def select(self, samples: np.ndarray) -> "Signal":
        """Pick samples by a mask or by their indices."""
        return Signal(
            self.times[samples],
            self.values[samples],
            self.rows[samples],
            self.is_bad[samples],
            self.label,
            self.unit,
        )

    @functools.cached_property
    def good(self) -> "Signal":
        """The samples that have a value."""
        return self.select(~np.isnan(self.values))

    @functools.cached_property
    def sample_interval(self) -> float:
        """The typical time between good samples; infinite if there are fewer than two.

        It is the lower tercile and not the median, since a compressed tag has a long interval for
        each short one.
        """
        intervals = np.diff(self.good.times)
        return float(np.quantile(intervals, 1 / 3, method="lower")) if len(intervals) else np.inf


@dataclass(frozen=True)
class SignalSet:
    """All signals of one source, and what is known of their axis.

    Attributes:
        axis: Whether the signals' `times` are times or cycle numbers.
        by_name: The signals by the model's names. Over time, "cycle" is the plant's counter.
        rows_are: "cycles" or "samples", if the user or the source's layout says what a row is.
        cycle_start: The user's `cycle_start`, on the signals' axis.
        is_unitless: Whether the times came without a unit, and were taken to be in the model's.
        is_calendar: Whether the times came from dates, so that their zero means nothing.
        left_out: The headers and tags that were not read, each with the reason.
    """

    axis: Axis
    by_name: dict[str, Signal]
    rows_are: str | None = None
    cycle_start: float | None = None
    is_unitless: bool = False
    is_calendar: bool = False
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time of any signal."""
        signals = self.by_name.values()
        return min(s.times[0] for s in signals), max(s.times[-1] for s in signals)


def sorted_without_duplicates(name: str, signal: Signal, axis: Axis) -> Signal:
    """Sort a signal by time, and keep one of any samples that share a time.

    A sample with a value is preferred to an empty one. Two different values are an error.
    """
    signal = signal.select(np.lexsort((np.isnan(signal.values), signal.times)))
    is_duplicate = np.append(False, np.diff(signal.times) == 0)
    conflicts = 1 + np.flatnonzero(is_duplicate[1:] & (np.abs(np.diff(signal.values)) > 0))
    if len(conflicts):
        k = conflicts[0]
        first, second = signal.rows[k - 1 : k + 1]
        if axis == "cycle":
            raise DataError(
                f"Row {second}: cycle {signal.times[k]:g} comes again, with another {name} than in "
                f"row {first}. If the rows are samples, or the counter wraps, add their times."
            )
        raise DataError(
            f"Rows {first} and {second} give {name} two values at one time. If the clocks went "
            "back, pass read_data(timezone=)."
        )
    return signal.select(~is_duplicate)
