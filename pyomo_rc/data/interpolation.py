"""What a signal is between its samples: a setting is held, and a measurement is interpolated.

Neither has a value outside its span.
"""

import numpy as np

from pyomo_rc.data.signals import FAST, IN_STEP, SAME, Signal
from pyomo_rc.errors import DataError, listing, warn

_WIDEST_GAP = 0.1
"""Of a cycle, or three steps. Across a longer gap a measurement is not known."""
_LONG_GAP = 0.4
"""Of a cycle. It matters when, within so long a gap, a setting moved."""
_FROZEN = 2
"""Cycles for which a moving reading may repeat itself exactly."""
_RESTORED = 20, 200
"""The least and the most samples per cycle to which a compressed tag is restored."""


def is_polled(signal: Signal, period: float) -> bool:
    """Whether it is sampled by the clock, and not on change."""
    good = signal.good
    if len(good.marks) < 3:
        return False
    longer = np.quantile(np.diff(good.marks), 0.75)
    repeats = np.any(np.diff(good.values) == 0)
    return bool(
        longer <= IN_STEP * period or (repeats and longer < min(2 * signal.step, FAST * period))
    )


def _between(signal: Signal, steps: np.ndarray) -> str:
    return listing((f"{signal.rows[k]} and {signal.rows[k + 1]}" for k in np.flatnonzero(steps)), 3)


def _has_faults(signal: Signal) -> np.ndarray:
    """For each step from one good sample to the next."""
    return np.diff(np.searchsorted(signal.marks[signal.bad], signal.good.marks)) > 0


def _warn_if_frozen(name: str, good: Signal, period: float) -> None:
    """A reading that moves with most samples, and then stands, but not at an end of its range."""
    first = np.append(0, 1 + np.flatnonzero(np.diff(good.values)))
    last, values = np.append(first[1:], len(good.values)) - 1, good.values[first]
    stands = good.marks[last] - good.marks[first] > _FROZEN * period
    stands &= (values > values.min()) & (values < values.max())
    if stands.any() and np.median(last - first) == 0 and np.min((last - first)[stands]) > _FROZEN:
        warn(
            f"{name} stands still from row {good.rows[first[stands][0]]} to row "
            f"{good.rows[last[stands][0]]}. If the sensor froze or the plant paused, empty those "
            "cells."
        )


class Held:
    """A setting, which keeps each value until the next.

    Attributes:
        span: When it is known. One that is stored on change is known until the data ends.
    """

    def __init__(
        self, name: str, signal: Signal, period: float, scan: float, on_change: bool
    ) -> None:
        """`scan` is how often the source polls its tags."""
        good = signal.good
        if not len(good.marks):
            raise DataError(f"{name} has no good value at all.")
        self._times, self._values, self._same = good.marks, good.values, SAME * period
        self.is_polled = not on_change and is_polled(signal, period)
        self._scan = signal.step if self.is_polled else min(scan, IN_STEP * period)
        # Empty or bad cells after its last value show that it was still polled.
        last = signal.marks[-1] + max(3 * self._scan, IN_STEP * period)
        self.span = good.marks[0] - self._scan - self._same, last if self.is_polled else np.inf
        is_unseen = np.diff(good.marks) > max(_LONG_GAP * period, 3 * self._scan)
        is_unseen &= ~_has_faults(signal)  # those have been warned of
        if self.is_polled and (moved := is_unseen & (np.diff(good.values) != 0)).any():
            warn(
                f"{name} moves in a gap between rows {_between(good, moved)}, and is taken to move "
                "at the gap's end. If it is stored on change, list it in read_data(compressed=)."
            )

    def moves(self, begin: float, end: float) -> int:
        """How often it moves, well within these times."""
        first, last = np.searchsorted(
            self._times, [begin + self._scan + self._same, end - self._scan - self._same]
        )
        return int(np.count_nonzero(np.diff(self._values[max(first - 1, 0) : last])))

    def after(self, time: float) -> float:
        """The value in force, with a move that is seen up to a scan late."""
        last = int(np.searchsorted(self._times, time + self._scan + self._same)) - 1
        return float(self._values[max(last, 0)])

    def mean(self, begin: float, end: float, early: float) -> float:
        """The exact mean from edge to edge.

        A move is seen up to a scan late, and an edge may be up to `early` late itself. A move that
        is so near an edge is taken to be on it, unless it is one side of a pulse.
        """
        times = self._times
        first, last = np.searchsorted(times, [begin + self._same, end - self._same])
        values = self._values[max(first - 1, 0) : max(last, 1)]
        edges = np.concatenate([[begin], times[max(first, 1) : last], [end]])
        moves = 1 + np.flatnonzero(np.diff(values))
        if len(moves) and (self.is_polled or len(moves) == 1):
            is_on_edge = first > 0 and times[first - 1] >= begin - self._same
            reach = min(self._scan + self._same, (end - begin) / 2)
            if edges[moves[0]] - begin <= reach and not is_on_edge:
                edges[: moves[0] + 1] = begin
            elif end - edges[moves[-1]] < early - self._same and not self.is_polled:
                edges[moves[-1] :] = end
        weights = np.diff(edges) / (end - begin)
        base = values[np.argmax(weights)]  # so that a constant comes out without rounding
        return float(base + (values - base) @ weights)


class Interpolated:
    """A measurement that is sampled within cycles: straight lines between its samples.

    Attributes:
        is_compressed: Whether some of those lines bridge a long step.
    """

    def __init__(self, name: str, signal: Signal, period: float, compressed: bool) -> None:
        good, self._same = signal.good, SAME * period
        step = min(signal.step, period / _RESTORED[0]) if compressed else signal.step
        self._gap = max(_WIDEST_GAP * period, min(3 * step, FAST * period))
        _warn_if_frozen(name, good, period)
        bridged = self._bridged(name, signal, compressed)
        self.is_compressed = bool(bridged.any())
        # Restored to even samples, a compressed tag is read as the tag itself would have been.
        fine = np.clip(step, period / _RESTORED[1], period / _RESTORED[0])
        added = [
            np.linspace(a, b, int(round((b - a) / fine)) + 1)[1:-1]
            for a, b in zip(good.marks[:-1][bridged], good.marks[1:][bridged], strict=True)
        ]
        self._times = np.sort(np.concatenate([good.marks, *added]))
        self._values = np.interp(self._times, good.marks, good.values)
        reach = 1.5 * step + self._same
        self._span = good.marks[0] - reach, good.marks[-1] + reach

    def _bridged(self, name: str, signal: Signal, compressed: bool) -> np.ndarray:
        """Which long steps are the work of compression, (samples - 1,). The others are gaps."""
        good = signal.good
        steps, is_flat = np.diff(good.marks), np.diff(good.values) == 0
        long = (steps > self._gap) & ~_has_faults(signal)
        if compressed or not long.any():
            return long
        is_sparse = steps[long].sum() > steps.sum() / 2
        if is_sparse and is_flat[long].all() and not is_flat.all():  # the ends of each plateau
            return long
        advice = "list it in read_data(compressed=)."
        if is_sparse and long.sum() > 2:
            warn(
                f"{name} has few and uneven samples, and is interpolated. If that is right, "
                f"{advice}"
            )
            return long
        has_empty_cells = np.diff(np.searchsorted(signal.marks, good.marks)) > 1
        if (missing := long & (~has_empty_cells | is_flat | is_sparse)).any():
            warn(
                f"{name} has no samples between rows {_between(good, missing)}, so a cycle there "
                "may "
                f"have no result. If it is a compressed tag, {advice}"
            )
        return np.zeros_like(long)

    def over(self, begin: float, end: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The curve from edge to edge. The signal may jump at either, so they come from inside."""
        first, last = np.searchsorted(self._times, [begin + self._same, end - self._same])
        times = np.concatenate([[begin], self._times[first:last], [end]])
        is_inside = self._span[0] <= begin and end <= self._span[1]
        if last == first or not is_inside or np.diff(times).max() > self._gap:
            return None
        inside = self._values[first:last]
        edges = self._edge(begin, first, 1, len(inside)), self._edge(end, last - 1, -1, len(inside))
        return times, np.concatenate([edges[:1], inside, edges[1:]])

    def _edge(self, time: float, nearest: int, inwards: int, count: int) -> float:
        """A sample on the edge itself counts if it goes with this side no worse than the other,
        or than this side's curvature explains."""
        times, values = self._times, self._values

        def extended(k: int, j: int) -> float:
            j = k if count < 2 else j
            return values[k] + (k != j) * (values[k] - values[j]) * (time - times[k]) / (
                times[k] - times[j] or 1
            )

        own, on = extended(nearest, nearest + inwards), nearest - inwards
        if not (0 <= on < len(times) and abs(times[on] - time) <= self._same):
            return own
        inside = values[nearest + inwards * np.arange(min(count, 3))]
        doubt = np.abs(np.diff(inside, 2)).sum()
        if 0 <= on - 2 * inwards < len(times):
            doubt = max(doubt, abs(values[on] - extended(on - inwards, on - 2 * inwards)))
        elif count < 2:
            return values[on]
        return values[on] if abs(values[on] - own) <= 4 * doubt else own
