"""Find where cycles begin from samples of the plant's counter.

A counter may glitch, wrap, be interpolated like any tag, be stored on change, or have gaps.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.data.signals import FAST, IN_STEP, Signal
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError, listing, warn

_BRIEF = 0.25
"""Of a cycle. A value out of sequence that lasts for less is a glitch."""
_SHORTEST = 0.5
"""Of the usual cycle. If a jump of the counter implies shorter ones, it was reset."""


@dataclass(frozen=True)
class Counted:
    """The `edges` of the cycles, (cycles + 1,), each late by up to the `resolution`."""

    first_number: int
    edges: np.ndarray
    resolution: float


def _whole(counter: Signal) -> np.ndarray:
    values = np.floor(counter.values + 1e-9)
    if (between := counter.values - values > 1e-6).any():
        warn(
            f"The cycle counter lies between whole numbers, as in row {counter.rows[between][0]}. "
            "It was probably interpolated, so a cycle may begin a sample late."
        )
    return values


def _glitches(counter: Signal, values: np.ndarray, period: float) -> np.ndarray:
    """The samples of each brief value that follows from neither of its neighbours."""
    first = np.append(0, 1 + np.flatnonzero(np.diff(values)))
    lasts = np.diff(counter.marks[first], append=counter.marks[-1])
    step = counter.step if counter.step < FAST * period else 0.0
    value = values[first]
    before, after = np.append(np.nan, value[:-1]), np.append(value[1:], np.nan)
    in_sequence = ((value == before + 1) | (after == value + 1)) & (before != after)
    brief = lasts < max(_BRIEF * period, min(1.5 * step, FAST * period))
    is_glitch = brief & ~in_sequence & (len(first) > 1)
    # Between two glitches, or next to one at an end, a true value is out of sequence too.
    is_glitch &= ~np.isin(value, value[~is_glitch]) | (before == after)
    if is_glitch.any():
        rows = listing(map(str, counter.rows[first[is_glitch]]), 5)
        warn(f"The cycle counter has a glitch in row(s) {rows}. Those values are left out.")
    return np.repeat(is_glitch, np.diff(first, append=len(values)))


def count_cycles(counter: Signal, period: float, span: tuple[float, float]) -> Counted:
    """`period` is the model's, and `span` the first and the last time of the polled signals."""
    counter = counter.good
    if len(counter.marks) < 2:
        raise DataError("The cycle counter does not span a whole cycle.")
    values = _whole(counter)
    kept = ~_glitches(counter, values, period)
    times, values = counter.marks[kept], values[kept]
    moves = 1 + np.flatnonzero(np.diff(values))
    unseen = times[moves] - times[moves - 1]
    # A counter that is stored on change has no sample before a move, but its times are exact.
    is_polled = len(moves) > 0 and np.median(unseen) < FAST * period
    resolution = float(np.median(unseen)) if is_polled else 0.0
    is_gap = is_polled & (np.diff(times) > max(3 * resolution, IN_STEP * period))
    after_gap = moves[is_gap[moves - 1]]
    moves = np.setdiff1d(moves, after_gap)
    if not len(moves):
        raise DataError("The cycle counter does not span a whole cycle.")
    lengths, steps = np.diff(times[moves]), np.diff(values[moves])
    usual = float(np.median(lengths[steps == 1])) if np.any(steps == 1) else period
    # Across a reset, the time tells how many cycles passed in a gap. With no gap it was one.
    by_time = np.where(np.diff(np.searchsorted(after_gap, moves)), np.round(lengths / usual), 1)
    is_plausible = (steps >= 1) & (lengths >= _SHORTEST * usual * steps)
    numbers = np.append(0, np.cumsum(np.where(is_plausible, steps, np.maximum(by_time, 1))))
    edges = np.interp(np.arange(min(numbers[-1], MOST_CYCLES + 1) + 1), numbers, times[moves])

    def whole_cycles(length: float, counted: float) -> int:
        """Beyond the outer moves: as many as fit, but no more than the counter allows."""
        fitting = (length + 2 * resolution + IN_STEP * usual) // usual
        allowed = max(counted, 0) + 1
        return int(fitting) if fitting <= allowed and length < (allowed + IN_STEP) * usual else 0

    last = counter.marks[-1] if is_polled else max(span[1], counter.marks[-1])
    before = whole_cycles(edges[0] - counter.marks[0], values[moves[0] - 1] - values[0])
    after = whole_cycles(last - edges[-1], values[-1] - values[moves[-1]])
    earlier, later = usual * np.arange(-before, 0), usual * np.arange(1, after + 1)
    edges = np.concatenate([edges[0] + earlier, edges, edges[-1] + later])
    if (uncounted := max(edges[0] - span[0], span[1] - edges[-1]) / usual) > 1 + IN_STEP:
        warn(
            f"The cycle counter stands still or is missing for {uncounted:.1f} cycles at an end of "
            "the data, as in a pause. That part is left out."
        )
    if len(edges) < 2:
        raise DataError("The cycle counter does not span a whole cycle.")
    return Counted(int(values[moves[0]]) - before, edges, resolution)
