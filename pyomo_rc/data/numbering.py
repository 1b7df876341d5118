"""Decide what a table's column `cycle` is: the number of each row, or a running counter."""

import enum
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_rc.data.signals import FAST, IN_STEP
from pyomo_rc.errors import DataError, listing, warn

_SHORTEST, _LONGEST = 0.5, 1.5
"""Of the usual time from one cycle to the next. Beyond these, the number or the plant has
jumped."""


class Numbering(enum.Enum):
    ABSENT = "There is no such column."
    NUMBERS = "Each row is a cycle, and this is its number."
    UNUSABLE = "Each row is a cycle, but only the times say which."
    COUNTER = "Each row is a sample, and this is the plant's counter."


def _first_of_each(values: np.ndarray) -> np.ndarray:
    return np.sort(np.unique(values, return_index=True)[1])


def in_order_of_rows(counts: np.ndarray, rows: np.ndarray) -> None:
    """Without times, one step back may be a glitch or a wrap, and so cannot be sorted away."""
    first = _first_of_each(counts)
    back = first[1:][np.diff(counts[first]) < 0]
    is_reversed = len(back) == len(first) - 1
    is_shuffled = len(back) > 1 and np.ptp(counts) == len(first) - 1
    if len(back) and not (is_reversed or is_shuffled):
        raise DataError(
            f"Row {rows[back[0]]}: cycle {counts[back[0]]:g} must be a whole number of cycles "
            "after "
            "the row before. Sort the rows, or add their times."
        )


def numbering_of(
    parts: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], stated: str | None, period: float
) -> Numbering:
    """Most of the rows decide, so that one odd row cannot flip the meaning of all.

    `parts` holds the times, the counts and the rows of each tag, or of a whole wide table.
    """
    in_time, moved = [], [np.zeros(0, bool)]
    for times, counts, rows in parts:
        order = np.argsort(times, kind="stable")
        counts = counts.copy()
        counts[order] = pd.Series(counts[order]).ffill()  # it may be stored on change
        order = np.unique([times, counts], axis=1, return_index=True)[1]
        order = order[~np.isnan(counts[order])]
        in_time.append((times[order], counts[order], rows[order]))
        moved.append(np.diff(np.floor(counts[order])) != 0)
    steps = np.concatenate(moved)
    if stated == "samples" or (stated is None and len(steps) and steps.mean() <= FAST):
        return Numbering.COUNTER
    odd, paused = list[int](), list[int]()
    for (times, counts, rows), (_, written, _) in zip(in_time, parts, strict=True):
        passed, elapsed = np.diff(counts), np.diff(times)
        if not np.all(passed > 0):
            # If the numbers rise as they are written, it is the clock that went back.
            odd += [] if np.all(np.diff(written) > 0) else rows[1:][passed <= 0].tolist()
        elif len(passed):
            usual = np.median(elapsed / passed)
            is_real_time = abs(usual / period - 1) < IN_STEP
            odd += rows[1:][is_real_time & (elapsed / passed < _SHORTEST * usual)].tolist()
            paused += rows[1:][is_real_time & (elapsed > (passed + _LONGEST - 1) * usual)].tolist()
    if odd:
        warn(
            f"The cycle counter jumps or wraps in row(s) {listing(map(str, sorted(odd)), 5)}, so "
            "the cycles are numbered by their times."
        )
        return Numbering.UNUSABLE
    if paused:
        warn(
            f"The cycle before row(s) {listing(map(str, sorted(paused)), 5)} took far longer than "
            "the others. If the plant paused, the model does not know of it."
        )
    return Numbering.NUMBERS
