"""Find the times at which cycles begin, from samples of the plant's cycle counter.

A counter may glitch, wrap, be interpolated like any tag, be stored on change, or have gaps.
`segmentation` cuts the other signals at the boundaries that are found here.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.data.signals import FAST_SAMPLING, GAP_SAMPLES, SYNC_TOLERANCE, Signal
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.errors import DataError, listing, warn

_LONGEST_GLITCH = 0.25
"""A value out of sequence is a glitch if it lasts for less than this fraction of a cycle."""
_GLITCH_SAMPLES = 1.5
"""Or for less than so many sample intervals, which covers one sample of a slowly polled counter."""
_SHORTEST_CYCLE = 0.5
"""As a fraction of the typical cycle. A jump that implies shorter ones is a reset."""
_TOO_SHORT = "The cycle counter does not span a whole cycle."


@dataclass(frozen=True)
class CountedCycles:
    """The cycles that a counter shows.

    Attributes:
        first_number: The counter's value in the first cycle.
        boundaries: The times at which cycles begin and end, shape (cycles + 1,).
        resolution: How late a boundary may be: the counter's sample interval, or 0 if it is stored
            on change.
    """

    first_number: int
    boundaries: np.ndarray
    resolution: float


def count_cycles(counter: Signal, period: float, span: tuple[float, float]) -> CountedCycles:
    """Put a boundary at each change of the counter, and fill in those that were not observed.

    Boundaries within a gap are spaced evenly. Before the first change and after the last, cycles of
    the typical length are added where the data covers them.

    Args:
        counter: The counter's samples.
        period: The length of the model's cycle.
        span: The first and the last time of the polled signals.
    """
    counter = counter.good
    if len(counter.times) < 2:
        raise DataError(_TOO_SHORT)
    counts = _whole_counts(counter)
    is_valid = ~_find_glitches(counter, counts, period)
    times, counts = counter.times[is_valid], counts[is_valid]

    changes = 1 + np.flatnonzero(np.diff(counts))
    since_last_sample = times[changes] - times[changes - 1]
    # A counter that is stored on change has no sample just before a change, but exact times.
    is_polled = len(changes) > 0 and np.median(since_last_sample) < FAST_SAMPLING * period
    resolution = float(np.median(since_last_sample)) if is_polled else 0.0
    is_gap = is_polled & (np.diff(times) > max(GAP_SAMPLES * resolution, SYNC_TOLERANCE * period))
    # A change that is first seen after a gap happened at an unknown time.
    changes_in_gaps = changes[is_gap[changes - 1]]
    changes = np.setdiff1d(changes, changes_in_gaps)
    if not len(changes):
        raise DataError(_TOO_SHORT)

    elapsed, increments = np.diff(times[changes]), np.diff(counts[changes])
    typical = float(np.median(elapsed[increments == 1])) if np.any(increments == 1) else period
    # Across a reset, the time tells how many cycles passed in a gap. With no gap it was one.
    spans_gap = np.diff(np.searchsorted(changes_in_gaps, changes)) > 0
    cycles_by_time = np.maximum(np.where(spans_gap, np.round(elapsed / typical), 1), 1)
    is_plausible = (increments >= 1) & (elapsed >= _SHORTEST_CYCLE * typical * increments)
    numbers = np.append(0, np.cumsum(np.where(is_plausible, increments, cycles_by_time)))
    all_numbers = np.arange(min(numbers[-1], MOST_CYCLES + 1) + 1)
    boundaries = np.interp(all_numbers, numbers, times[changes])

    def outer_cycles(duration: float, increment: float) -> int:
        """Count the whole cycles that fit at one end; 0 if the counter rose too little for them."""
        fitting = (duration + 2 * resolution + SYNC_TOLERANCE * typical) // typical
        allowed = max(increment, 0) + 1
        is_consistent = fitting <= allowed and duration < (allowed + SYNC_TOLERANCE) * typical
        return int(fitting) if is_consistent else 0

    last_time = counter.times[-1] if is_polled else max(span[1], counter.times[-1])
    before = outer_cycles(boundaries[0] - counter.times[0], counts[changes[0] - 1] - counts[0])
    after = outer_cycles(last_time - boundaries[-1], counts[-1] - counts[changes[-1]])
    earlier = boundaries[0] + typical * np.arange(-before, 0)
    later = boundaries[-1] + typical * np.arange(1, after + 1)
    boundaries = np.concatenate([earlier, boundaries, later])

    uncounted = max(boundaries[0] - span[0], span[1] - boundaries[-1]) / typical
    if uncounted > 1 + SYNC_TOLERANCE:
        warn(
            f"The cycle counter stands still or is missing for {uncounted:.1f} cycles at an end of "
            "the data, as in a pause. That part is left out."
        )
    if len(boundaries) < 2:
        raise DataError(_TOO_SHORT)
    return CountedCycles(int(counts[changes[0]]) - before, boundaries, resolution)


def _whole_counts(counter: Signal) -> np.ndarray:
    """Round the counter down, with room for rounding errors. Warn if it has real fractions."""
    counts = np.floor(counter.values + 1e-9)
    is_fractional = counter.values - counts > 1e-6
    if is_fractional.any():
        warn(
            "The cycle counter lies between whole numbers, as in row "
            f"{counter.rows[is_fractional][0]}. It was probably interpolated, so a cycle may begin "
            "a sample late."
        )
    return counts


def _find_glitches(counter: Signal, counts: np.ndarray, period: float) -> np.ndarray:
    """Mark the samples of each brief value that is in sequence with neither of its neighbours."""
    # The arrays below have one entry for each run of equal counts.
    starts = np.append(0, 1 + np.flatnonzero(np.diff(counts)))
    durations = np.diff(counter.times[starts], append=counter.times[-1])
    current = counts[starts]
    previous = np.append(np.nan, current[:-1])
    upcoming = np.append(current[1:], np.nan)
    is_in_sequence = ((current == previous + 1) | (upcoming == current + 1)) & (
        previous != upcoming
    )

    slowest = FAST_SAMPLING * period
    interval = counter.sample_interval if counter.sample_interval < slowest else 0.0
    is_brief = durations < max(_LONGEST_GLITCH * period, min(_GLITCH_SAMPLES * interval, slowest))
    is_glitch = is_brief & ~is_in_sequence & (len(starts) > 1)
    # Between two glitches, or next to one at an end, a true value is out of sequence too.
    is_glitch &= ~np.isin(current, current[~is_glitch]) | (previous == upcoming)
    if is_glitch.any():
        rows = listing(counter.rows[starts[is_glitch]], 5)
        warn(f"The cycle counter has a glitch in row(s) {rows}. Those values are left out.")
    return np.repeat(is_glitch, np.diff(starts, append=len(counts)))
