"""Clean signals: what every source becomes before any cycle is cut from it."""

import functools
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.errors import DataError

FAST = 0.6
"""Samples less than this share of a cycle apart are of a signal; slower ones are results."""
IN_STEP = 0.1
"""A result may be stamped this share of a cycle before or after the cycle's end."""
SAME = 1e-6
"""Of a cycle. Seconds since 1970 are no more exact."""


@dataclass(frozen=True)
class Signal:
    """One column or tag, in the model's units. All arrays are (entries,).

    Attributes:
        marks: Times in the model's unit, or cycle numbers. None comes twice.
        values: NaN where the cell is empty or bad.
        rows: Of the source.
        bad: Where a flag or a fault code says that there is no value.
        label, unit: As the source spells them.
    """

    marks: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    bad: np.ndarray
    label: str = ""
    unit: str = ""

    def at(self, chosen: np.ndarray) -> "Signal":
        marks, values, rows, bad = (
            array[chosen] for array in (self.marks, self.values, self.rows, self.bad)
        )
        return Signal(marks, values, rows, bad, self.label, self.unit)

    @functools.cached_property
    def good(self) -> "Signal":
        """The entries that have a value. They are its span."""
        return self.at(~np.isnan(self.values))

    @functools.cached_property
    def step(self) -> float:
        """The usual time between samples. It lies below the median, since a compressed tag has a
        long step for each short one."""
        steps = np.diff(self.good.marks)
        return float(np.quantile(steps, 1 / 3, method="lower")) if len(steps) else np.inf


@dataclass(frozen=True)
class Signals:
    """All that a source holds.

    Attributes:
        clock: What the marks are: "time" or "cycle".
        by_name: With times, "cycle" may be among them: the plant's counter.
        rows: "cycles" or "samples", if the user or the source's layout says what a row is.
        start: `cycle_start` as a mark.
        bare: Whether the times came without a unit, and were taken to be in the model's.
        is_absolute: Whether the times are a calendar's, so that their zero means nothing.
        left_out: The headers and tags that were not read, each with the reason.
    """

    clock: str
    by_name: dict[str, Signal]
    rows: str | None = None
    start: float | None = None
    bare: bool = False
    is_absolute: bool = False
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last mark of any signal."""
        marks = [signal.marks for signal in self.by_name.values()]
        return min(times[0] for times in marks), max(times[-1] for times in marks)


def without_repeats(name: str, signal: Signal, clock: str) -> Signal:
    """Sorted by its marks. Of entries with the same mark one stays, and they must agree."""
    signal = signal.at(np.lexsort((np.isnan(signal.values), signal.marks)))
    again = np.append(False, np.diff(signal.marks) == 0)
    for k in 1 + np.flatnonzero(again[1:] & (np.abs(np.diff(signal.values)) > 0)):
        first, second = signal.rows[k - 1 : k + 1]
        if clock == "cycle":
            raise DataError(
                f"Row {second}: cycle {signal.marks[k]:g} comes again, with another {name} than in "
                f"row {first}. If the rows are samples, or the counter wraps, add their times."
            )
        raise DataError(
            f"Rows {first} and {second} give {name} two values at one time. If the clocks went "
            "back, pass read_data(timezone=)."
        )
    return signal.at(~again)
