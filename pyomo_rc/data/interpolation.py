"""Give a signal values between its samples.

A setting has a zero-order hold, and a measurement is interpolated linearly. Neither has a value
outside the span of its samples. A historian either polls a tag at a fixed scan interval, or stores
it only on change or compressed. A long interval between samples is a gap only in the first case.
"""

import numpy as np

from pyomo_rc.data.signals import (
    FAST_SAMPLING,
    GAP_SAMPLES,
    SYNC_TOLERANCE,
    TIME_RESOLUTION,
    Signal,
)
from pyomo_rc.errors import DataError, listing, warn

_MEASUREMENT_GAP = 0.1
"""A measurement is unknown across more than this fraction of a cycle and `GAP_SAMPLES` samples."""
_SETTING_GAP = 0.4
"""A polled setting that changes in a gap of over this fraction of a cycle gets a warning."""
_FROZEN_CYCLES = 2
"""A moving reading may repeat itself exactly for so many cycles, or as many samples."""
_FEWEST_RESAMPLED, _MOST_RESAMPLED = 20, 200
"""The range of the samples per cycle to which a compressed tag is resampled."""
_EXTRAPOLATED_SAMPLES = 1.5
"""A measurement is extended by so many sample intervals beyond its first and its last sample."""
_EDGE_MARGIN = 4
"""A sample on an edge may miss the extrapolation from inside by this many of its likely errors."""


def is_polled(signal: Signal, period: float) -> bool:
    """Whether a signal is sampled by the clock, and not stored on change.

    It is if most samples lie very close, or if they are fast and even and some repeat a value.
    """
    good = signal.good
    if len(good.times) < 3:
        return False
    upper_quartile = np.quantile(np.diff(good.times), 0.75)
    has_repeats = np.any(np.diff(good.values) == 0)
    is_even = upper_quartile < min(2 * signal.sample_interval, FAST_SAMPLING * period)
    return bool(upper_quartile <= SYNC_TOLERANCE * period or (has_repeats and is_even))


def _list_intervals(signal: Signal, is_listed: np.ndarray) -> str:
    """Name the rows on both sides of some of the intervals between samples."""
    rows = signal.rows
    return listing((f"{rows[k]} and {rows[k + 1]}" for k in np.flatnonzero(is_listed)), 3)


def _holds_bad_samples(signal: Signal) -> np.ndarray:
    """Mark the intervals between good samples that have a bad one in them."""
    return np.diff(np.searchsorted(signal.times[signal.is_bad], signal.good.times)) > 0


def _warn_if_frozen(name: str, good: Signal, period: float) -> None:
    """Warn of a reading that changes with most samples, but stands still for cycles.

    Standing at its lowest or highest value does not count, since that may be saturation.
    """
    # The arrays below have one entry for each run of equal values.
    first = np.append(0, 1 + np.flatnonzero(np.diff(good.values)))
    last = np.append(first[1:], len(good.values)) - 1
    values = good.values[first]
    repeats = last - first
    is_frozen = good.times[last] - good.times[first] > _FROZEN_CYCLES * period
    is_frozen &= (values > values.min()) & (values < values.max())
    if is_frozen.any() and np.median(repeats) == 0 and np.min(repeats[is_frozen]) > _FROZEN_CYCLES:
        warn(
            f"{name} stands still from row {good.rows[first[is_frozen][0]]} to row "
            f"{good.rows[last[is_frozen][0]]}. If the sensor froze or the plant paused, empty "
            "those cells."
        )


class HeldSetting:
    """A recorded input or parameter, which keeps each value until the next sample.

    Args:
        name: For messages.
        signal: Its samples.
        period: The length of a cycle.
        scan_interval: How often the source polls its fastest tag.
        is_stored_on_change: Whether the user says so. Otherwise the samples decide.

    Attributes:
        is_polled: Whether it is sampled by the clock.
        span: The times between which it is known. If stored on change, it is known for good.
    """

    def __init__(
        self,
        name: str,
        signal: Signal,
        period: float,
        scan_interval: float,
        is_stored_on_change: bool,
    ) -> None:
        good = signal.good
        if not len(good.times):
            raise DataError(f"{name} has no good value at all.")
        self._times, self._values = good.times, good.values
        self._resolution = TIME_RESOLUTION * period
        self.is_polled = not is_stored_on_change and is_polled(signal, period)
        # A change is recorded up to this much later than it happened.
        if self.is_polled:
            self._latency = signal.sample_interval
        else:
            self._latency = min(scan_interval, SYNC_TOLERANCE * period)

        known_from = good.times[0] - self._latency - self._resolution
        # Empty or bad cells after its last value show that it was still polled.
        polled_until = signal.times[-1] + max(GAP_SAMPLES * self._latency, SYNC_TOLERANCE * period)
        self.span = known_from, polled_until if self.is_polled else np.inf

        is_gap = np.diff(good.times) > max(_SETTING_GAP * period, GAP_SAMPLES * self._latency)
        is_gap &= ~_holds_bad_samples(signal)  # `quality` has warned of those
        changes_in_gap = is_gap & (np.diff(good.values) != 0)
        if self.is_polled and changes_in_gap.any():
            warn(
                f"{name} moves in a gap between rows {_list_intervals(good, changes_in_gap)}, and "
                "is taken to move at the gap's end. If it is stored on change, list it in "
                "read_data(compressed=)."
            )

    def count_changes(self, begin: float, end: float) -> int:
        """Count the changes between two times, without those within the latency of either."""
        inner_begin = begin + self._latency + self._resolution
        inner_end = end - self._latency - self._resolution
        first, stop = np.searchsorted(self._times, [inner_begin, inner_end])
        return int(np.count_nonzero(np.diff(self._values[max(first - 1, 0) : stop])))

    def value_at(self, time: float) -> float:
        """Return the value in force at a time, with any change recorded within the latency."""
        last = int(np.searchsorted(self._times, time + self._latency + self._resolution)) - 1
        return float(self._values[max(last, 0)])

    def mean(self, begin: float, end: float, boundary_latency: float) -> float:
        """Return the exact time average of the held signal from `begin` to `end`.

        A change is recorded late, and the boundaries may be up to `boundary_latency` late too. A
        change that lies so near a boundary is moved onto it. That is not done for a tag that is
        stored on change and changes twice, which is a pulse with exact times.
        """
        times, resolution = self._times, self._resolution
        first, stop = np.searchsorted(times, [begin + resolution, end - resolution])
        # values[k] holds from edges[k] to edges[k + 1].
        values = self._values[max(first - 1, 0) : max(stop, 1)]
        edges = np.concatenate([[begin], times[max(first, 1) : stop], [end]])
        changes = 1 + np.flatnonzero(np.diff(values))
        if len(changes) and (self.is_polled or len(changes) == 1):
            is_sampled_at_begin = first > 0 and times[first - 1] >= begin - resolution
            latency = min(self._latency + resolution, (end - begin) / 2)
            if edges[changes[0]] - begin <= latency and not is_sampled_at_begin:
                edges[: changes[0] + 1] = begin
            elif end - edges[changes[-1]] < boundary_latency - resolution and not self.is_polled:
                edges[changes[-1] :] = end
        weights = np.diff(edges) / (end - begin)
        base = values[np.argmax(weights)]  # so that a constant comes out without rounding
        return float(base + (values - base) @ weights)


class InterpolatedMeasurement:
    """A measurement that is sampled within cycles, with straight lines between its samples.

    Args:
        name: For messages.
        signal: Its samples, of which at least one is good.
        period: The length of a cycle.
        is_compressed: Whether the user says so. Otherwise the samples decide.

    Attributes:
        is_compressed: Whether any long interval between samples is interpolated.
    """

    def __init__(self, name: str, signal: Signal, period: float, is_compressed: bool) -> None:
        good = signal.good
        self._resolution = TIME_RESOLUTION * period
        interval = signal.sample_interval
        if is_compressed:
            interval = min(interval, period / _FEWEST_RESAMPLED)
        self._longest_interval = max(
            _MEASUREMENT_GAP * period, min(GAP_SAMPLES * interval, FAST_SAMPLING * period)
        )
        _warn_if_frozen(name, good, period)
        is_bridged = self._compressed_intervals(name, signal, is_compressed)
        self.is_compressed = bool(is_bridged.any())

        # Resampled evenly, a compressed tag is read as the uncompressed one would have been.
        spacing = np.clip(interval, period / _MOST_RESAMPLED, period / _FEWEST_RESAMPLED)
        bridged = zip(good.times[:-1][is_bridged], good.times[1:][is_bridged], strict=True)
        added_times = [
            np.linspace(start, stop, int(round((stop - start) / spacing)) + 1)[1:-1]
            for start, stop in bridged
        ]
        self._times = np.sort(np.concatenate([good.times, *added_times]))
        self._values = np.interp(self._times, good.times, good.values)
        extension = _EXTRAPOLATED_SAMPLES * interval + self._resolution
        self._span = good.times[0] - extension, good.times[-1] + extension

    def _compressed_intervals(self, name: str, signal: Signal, is_compressed: bool) -> np.ndarray:
        """Mark the long intervals that compression left, shape (samples - 1,). Others are gaps."""
        good = signal.good
        intervals = np.diff(good.times)
        is_flat = np.diff(good.values) == 0
        is_long = (intervals > self._longest_interval) & ~_holds_bad_samples(signal)
        if is_compressed or not is_long.any():
            return is_long
        is_sparse = intervals[is_long].sum() > intervals.sum() / 2
        if is_sparse and is_flat[is_long].all() and not is_flat.all():
            return is_long  # only the two ends of each plateau were stored
        advice = "list it in read_data(compressed=)."
        if is_sparse and is_long.sum() > 2:
            warn(
                f"{name} has few and uneven samples, and is interpolated. If that is right, "
                f"{advice}"
            )
            return is_long
        # Empty cells mark a real gap, which needs no warning unless it looks like compression.
        has_empty_cells = np.diff(np.searchsorted(signal.times, good.times)) > 1
        may_be_compressed = is_long & (~has_empty_cells | is_flat | is_sparse)
        if may_be_compressed.any():
            warn(
                f"{name} has no samples between rows {_list_intervals(good, may_be_compressed)}, "
                f"so a cycle there may have no result. If it is a compressed tag, {advice}"
            )
        return np.zeros_like(is_long)

    def segment(self, begin: float, end: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the times and values from `begin` to `end`, with both; None if there is a gap.

        The signal may jump at either edge, as at a switch, so it is extrapolated there from inside.
        """
        resolution = self._resolution
        first, stop = np.searchsorted(self._times, [begin + resolution, end - resolution])
        times = np.concatenate([[begin], self._times[first:stop], [end]])
        is_covered = self._span[0] <= begin and end <= self._span[1]
        if stop == first or not is_covered or np.diff(times).max() > self._longest_interval:
            return None
        inside = self._values[first:stop]
        at_begin = self._edge_value(begin, first, 1, len(inside))
        at_end = self._edge_value(end, stop - 1, -1, len(inside))
        return times, np.concatenate([[at_begin], inside, [at_end]])

    def _edge_value(self, time: float, nearest: int, inwards: int, count: int) -> float:
        """Estimate the one-sided limit of the signal at an edge of a segment.

        It is extrapolated linearly from inside. A sample right on the edge may belong to either
        side. It is used if it differs from that extrapolation by little more than the curvature
        inside explains, or than it differs from the extrapolation from outside.

        Args:
            time: Of the edge.
            nearest: The index of the nearest sample inside.
            inwards: The step of the index that leads further inside, 1 or -1.
            count: The number of samples inside.
        """
        times, values = self._times, self._values

        def extrapolated(near: int, far: int) -> float:
            if count < 2:
                return values[near]
            rise, run = values[near] - values[far], times[near] - times[far]
            return values[near] + rise * (time - times[near]) / (run or 1)

        from_inside = extrapolated(nearest, nearest + inwards)
        on_edge = nearest - inwards
        if not (0 <= on_edge < len(times) and abs(times[on_edge] - time) <= self._resolution):
            return from_inside
        nearest_values = values[nearest + inwards * np.arange(min(count, 3))]
        likely_error = np.abs(np.diff(nearest_values, 2)).sum()
        if 0 <= on_edge - 2 * inwards < len(times):
            from_outside = extrapolated(on_edge - inwards, on_edge - 2 * inwards)
            likely_error = max(likely_error, abs(values[on_edge] - from_outside))
        elif count < 2:
            return values[on_edge]
        belongs_inside = abs(values[on_edge] - from_inside) <= _EDGE_MARGIN * likely_error
        return values[on_edge] if belongs_inside else from_inside
