"""Count cycles from a plant's counter, which may wrap, count positions, be reset or glitch.

A small increment counts as cycles at once, and so does a wrap at the end of the counter's range.
Any other change is a jump, which needs confirmation: by new results at a plausible time, or by the
counter going on from its new value. The elapsed time then says how many cycles have passed.
"""

import math
import time

from pyomo_rc.live.alarm_log import LoopAlarm
from pyomo_rc.live.operating_state import OperatingState

_SMALL_INCREMENT = 3
"""An increment up to this is believed whatever the time says."""
_WRAP_FRACTION = 0.01
"""A drop is a wrap if that makes it an increment of at most this fraction of the counter's range.

The increment may be more than a small one, since the wrap may fall into an outage.
"""
_PERIOD_FACTOR = 2.0
"""A cycle may be this many times shorter or longer than the median one."""
_TIMED_PERIODS = 9
"""The median period is taken over this many recent cycles, so that it follows a slow change."""
_INTEGER_RANGES = [
    *((2**bits - 1, first) for bits in (8, 16, 32) for first in (0, 1)),
    *((2**bits - 1, first) for bits in (7, 15, 31) for first in (-(2**bits), 0, 1)),
]
"""The (last, first) values of counters in the usual unsigned and signed integer types."""


def _max_increment(expected_cycles: float) -> float:
    """Return the largest increment that is plausible when the time suggests so many cycles."""
    return max(_SMALL_INCREMENT, _PERIOD_FACTOR * expected_cycles)


class CycleCounter:
    """Interprets the counter's values from the end of one cycle to the end of the next.

    Attributes:
        state: Holds the timing that this object learns, and takes its alarms.
        current: The counter's value during the running cycle, or NaN if that is not known.
    """

    def __init__(self, state: OperatingState) -> None:
        self.state = state
        self.current = math.nan
        self._watched_since = time.time()
        self._saw_cycle_start = False
        """Whether `_watched_since` is the start of the running cycle, and not a time within it."""
        self._unconfirmed = math.nan
        """The value that the counter has jumped to, while that awaits confirmation."""
        self._before_drop = math.nan
        """If a drop ended the last cycle, the value before it. It may yet prove to be a glitch."""

    def begin(self, count: float) -> None:
        """Start watching at an unknown point of a cycle, as after connecting."""
        self.current = count
        self._watched_since = time.time()
        self._saw_cycle_start = False
        self._unconfirmed = math.nan

    def _expected_cycles(self) -> float | None:
        return self.state.timing.expected_cycles(self._watched_since)

    def _increment(self, before: float, after: float) -> float:
        """Return the counts from one value to another, through a wrap if a known range fits.

        A drop that no range explains gives a negative number.
        """
        if after >= before:
            return after - before
        observed_wrap = self.state.timing.wrap
        increments = []
        for last, first in [*_INTEGER_RANGES, *([observed_wrap] if observed_wrap else [])]:
            increment = last - before + 1 + after - first
            is_in_range = before <= last and first <= after
            if is_in_range and increment <= max(_SMALL_INCREMENT, _WRAP_FRACTION * (last - first)):
                increments.append(increment)
        return min(increments, default=after - before)

    def cycles_until(self, count: float) -> float:
        """Return how many cycles have ended by this value. An implausible one stands for one."""
        increment = self._increment(self.current, count)
        expected = self._expected_cycles()
        limit = _max_increment(math.inf if expected is None else expected)
        return increment if 0 < increment <= limit else 1

    def is_plausible(self, count: float) -> bool:
        """Whether the counter can have reached this value by counting. Otherwise it has jumped."""
        limit = _max_increment(self._expected_cycles() or 0.0)
        return 0 < self._increment(self.current, count) <= limit

    def has_counted_past(self, count: float, earlier: float) -> bool:
        """Whether the counter has counted on from the value `earlier`, and so ended more cycles."""
        is_further = self._increment(self.current, count) > self._increment(self.current, earlier)
        return count == earlier + 1 or (self.is_plausible(count) and is_further)

    def is_end_due(self) -> bool:
        """Whether the running cycle may have ended, as far as the elapsed time can tell."""
        expected = self._expected_cycles()
        return expected is None or not self._saw_cycle_start or expected > 1 / _PERIOD_FACTOR

    def has_ended(self, count: float, has_new_results: bool) -> bool:
        """Take a new reading of the counter, and decide whether the running cycle has ended."""
        if math.isnan(count) or count == self.current:
            self._unconfirmed = math.nan
            return False
        if count - self._before_drop in (0, 1) and count != self.current + 1:
            # The counter is back on its old course, so the drop was a glitch and not a wrap. The
            # cycle that this value ends has been counted already.
            self.current = count
            self._before_drop = math.nan
            self.state.timing.wrap = []
            return False
        if self.is_plausible(count) or count == self._unconfirmed + 1:
            return True
        if has_new_results and self.is_end_due():
            return True
        if count != self._unconfirmed:
            self._unconfirmed = count
            self.state.alarms.add_event(f"The counter went from {self.current:.0f} to {count:.0f}.")
        return False

    def accept(self, count: float, previous: int | None, age: float = 0.0) -> int:
        """Take the end of a cycle as final, and begin to watch the next cycle.

        Args:
            count: The counter's value at that end.
            previous: Its value at the last accepted end, perhaps before a restart; None if none.
            age: The seconds since the end was first seen.

        Returns:
            The number of cycles from `previous` to `count`, which is at least 1.
        """
        end_time = time.time() - age
        timing = self.state.timing
        cycles = self._cycles_between(previous, count, age)
        self._learn_wrap(count)
        if self._saw_cycle_start and cycles == 1:
            timing.periods = [*timing.periods, end_time - self._watched_since][-_TIMED_PERIODS:]
        timing.last_end = end_time
        self.begin(count)
        self._watched_since = end_time
        self._saw_cycle_start = True
        return cycles

    def _cycles_between(self, previous: int | None, count: float, age: float) -> int:
        """Count by the counter if it is plausible, and else by the time and with an alarm."""
        timing = self.state.timing
        # Adding the age measures the time from the last end to this one, instead of to now.
        expected = timing.expected_cycles(timing.last_end and timing.last_end + age)
        increment = 1 if previous is None else self._increment(previous, count)
        is_too_large = expected is not None and increment > _max_increment(expected)
        if increment > 0 and not is_too_large:
            cycles = int(increment)
        else:
            cycles = max(round(expected or 1), 1)
        if timing.wrap and expected is not None and not self._saw_cycle_start:
            # During an outage, a counter with a short range may have made whole revolutions.
            revolution = timing.wrap[0] - timing.wrap[1] + 1
            if 0 < increment <= revolution:
                cycles += int(revolution) * max(round((expected - increment) / int(revolution)), 0)
        if is_too_large:
            self.state.alarms.raise_alarm(
                LoopAlarm.COUNTER_FAULT,
                f"The counter jumped from {previous} to {count:.0f}. By the time, {cycles} passed.",
            )
        return cycles

    def _learn_wrap(self, count: float) -> None:
        """Take a drop to 0 or 1 for the wrap of a counter with a range of its own."""
        timing = self.state.timing
        self._before_drop = math.nan
        if self._increment(self.current, count) < 0:
            self._before_drop = self.current
            after_drop = self._unconfirmed if count == self._unconfirmed + 1 else count
            if after_drop in (0, 1):
                timing.wrap = [self.current, after_drop]
        elif timing.wrap and count > timing.wrap[0]:
            timing.wrap = []  # it has passed the supposed end of its range, so that was a reset
