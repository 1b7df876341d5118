"""Decide whether each row of a table is a whole cycle, or a sample within one.

The column `cycle` tells. If it changes from most rows to the next, it numbers the rows, and the
table goes to `joining`. Otherwise it is the plant's running counter, and goes to `segmentation`.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_rc.data.signals import FAST_SAMPLING, SYNC_TOLERANCE
from pyomo_rc.errors import DataError, listing, warn

_SHORTEST_CYCLE = 0.5
"""As a fraction of the typical cycle. If the numbers imply a shorter one, they have jumped."""
_LONGEST_CYCLE = 1.5
"""Likewise. During a longer cycle the plant has probably paused."""


class CycleColumn(enum.Enum):
    """What a table's column `cycle` turns out to be."""

    ABSENT = "There is no such column."
    ROW_NUMBERS = "Each row is a cycle, and this is its number."
    UNRELIABLE = "Each row is a cycle, but only the times say which."
    COUNTER = "Each row is a sample, and this is the plant's counter."


class CycleCounts(NamedTuple):
    """The column `cycle` beside its times and rows, for one tag or for a whole wide table."""

    times: np.ndarray
    counts: np.ndarray
    rows: np.ndarray


def check_row_order(counts: np.ndarray, rows: np.ndarray) -> None:
    """Refuse cycle numbers that go back, in a table without times.

    A table that is wholly reversed, or shuffled but complete, can be sorted. Any other step back
    may be a glitch or a wrap of the counter, which sorting would hide.
    """
    distinct = np.sort(np.unique(counts, return_index=True)[1])
    steps_back = distinct[1:][np.diff(counts[distinct]) < 0]
    is_reversed = len(steps_back) == len(distinct) - 1
    is_shuffled = len(steps_back) > 1 and np.ptp(counts) == len(distinct) - 1
    if len(steps_back) and not (is_reversed or is_shuffled):
        k = steps_back[0]
        raise DataError(
            f"Row {rows[k]}: cycle {counts[k]:g} must be a whole number of cycles after the row "
            "before. Sort the rows, or add their times."
        )


def classify_cycle_column(
    series: Sequence[CycleCounts], rows_are: str | None, period: float
) -> CycleColumn:
    """Classify the column `cycle` of a table with times, unless the user said what `rows_are`.

    The majority of the rows decides, so that one odd row cannot flip the meaning of all. `period`
    is the length of the model's cycle.
    """
    ordered = [_in_order_of_time(counts) for counts in series]
    changes = [np.diff(np.floor(counts)) != 0 for _, counts, _ in ordered]
    has_changed = np.concatenate([np.zeros(0, bool), *changes])
    seldom_changes = len(has_changed) and has_changed.mean() <= FAST_SAMPLING
    if rows_are == "samples" or (rows_are is None and seldom_changes):
        return CycleColumn.COUNTER

    jump_rows: list[int] = []
    pause_rows: list[int] = []
    for (times, counts, rows), as_written in zip(ordered, series, strict=True):
        cycles, elapsed = np.diff(counts), np.diff(times)
        if not np.all(cycles > 0):
            # If the numbers rise as they are written, it is the clock that went back.
            if not np.all(np.diff(as_written.counts) > 0):
                jump_rows += rows[1:][cycles <= 0].tolist()
        elif len(cycles):
            typical = np.median(elapsed / cycles)
            # Times say something about the cycles only if they agree with the model's period.
            if abs(typical / period - 1) < SYNC_TOLERANCE:
                jump_rows += rows[1:][elapsed / cycles < _SHORTEST_CYCLE * typical].tolist()
                pause_rows += rows[1:][elapsed > (cycles + _LONGEST_CYCLE - 1) * typical].tolist()
    if jump_rows:
        warn(
            f"The cycle counter jumps or wraps in row(s) {listing(sorted(jump_rows), 5)}, so the "
            "cycles are numbered by their times."
        )
        return CycleColumn.UNRELIABLE
    if pause_rows:
        warn(
            f"The cycle before row(s) {listing(sorted(pause_rows), 5)} took far longer than the "
            "others. If the plant paused, the model does not know of it."
        )
    return CycleColumn.ROW_NUMBERS


def _in_order_of_time(series: CycleCounts) -> CycleCounts:
    """Sort by time and drop duplicates. Empty counts are filled, as it may be stored on change."""
    by_time = np.argsort(series.times, kind="stable")
    counts = series.counts.copy()
    counts[by_time] = pd.Series(counts[by_time]).ffill()
    order = np.unique([series.times, counts], axis=1, return_index=True)[1]
    order = order[~np.isnan(counts[order])]
    return CycleCounts(series.times[order], counts[order], series.rows[order])
