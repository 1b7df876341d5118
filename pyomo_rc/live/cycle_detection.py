"""Count cycles from a counter that may wrap, count positions, begin anew or glitch.

A small rise is a cycle, and so is a wrap at the end of the range. Any other change must be
borne out: by the time that has passed, by new results, or by the counter going on from there.
"""

import math
import time

import numpy as np

from pyomo_rc.live.console import Console, LoopAlarm

_SMALL_RISE = 3
_WRAP_SHARE = 0.01
"""A drop is a wrap if that makes it a rise by at most this share of the range, as in an outage."""
_TIMING = 2.0
"""Cycles may be this many times shorter or longer than they have been."""
_KEPT_PERIODS = 9
_RANGES = [(2**n - 1, low) for n in (8, 16, 32) for low in (0, 1)]
_RANGES += [(2**n - 1, low) for n in (7, 15, 31) for low in (-(2**n), 0, 1)]
"""The last and the first value of the usual integer types."""


class CycleCounter:
    """Watches the counter from one end of a cycle to the next.

    Attributes:
        base: Its value during the running cycle; NaN if that is not known.
    """

    def __init__(self, console: Console) -> None:
        self.console, self.base = console, math.nan
        self._since, self._saw_start = time.time(), False
        self._doubted = self._abandoned = math.nan

    def begin(self, count: float) -> None:
        """In the middle of a cycle, as after connecting."""
        self.base, self._since, self._saw_start = count, time.time(), False
        self._doubted = math.nan

    def _rise(self, before: float, after: float) -> float:
        """Through a wrap if one is known to fit; negative otherwise."""
        if after >= before:
            return after - before
        ranges = [*_RANGES, *([self.console.clock.wrap] if self.console.clock.wrap else [])]
        rises = [
            rise
            for top, bottom in ranges
            if before <= top and bottom <= after
            if (rise := top - before + 1 + after - bottom)
            <= max(_SMALL_RISE, _WRAP_SHARE * (top - bottom))
        ]
        return min(rises, default=after - before)

    def rise_to(self, count: float) -> float:
        """The cycles that have ended by this value, as far as the counter itself says."""
        rise, expected = (
            self._rise(self.base, count),
            self.console.clock.expected_cycles(self._since),
        )
        is_plausible = (
            0 < rise <= max(_SMALL_RISE, _TIMING * (np.inf if expected is None else expected))
        )
        return rise if is_plausible else 1

    def follows(self, count: float) -> bool:
        """Whether the counter can have got there by counting. Anything else is a jump."""
        expected = self.console.clock.expected_cycles(self._since)
        return 0 < self._rise(self.base, count) <= max(_SMALL_RISE, _TIMING * (expected or 0.0))

    def is_later(self, count: float, end: float) -> bool:
        """Whether the counter has counted on from the value `end`."""
        is_further = self._rise(self.base, count) > self._rise(self.base, end)
        return count == end + 1 or (self.follows(count) and is_further)

    def is_due(self) -> bool:
        """Whether the time allows that the running cycle has ended."""
        expected = self.console.clock.expected_cycles(self._since)
        return expected is None or not self._saw_start or expected > 1 / _TIMING

    def has_ended(self, count: float, has_new_results: bool) -> bool:
        """Whether this value of the counter shows that a cycle has ended since the last call."""
        if math.isnan(count) or count == self.base:
            self._doubted = math.nan
            return False
        if count - self._abandoned in (0, 1) and count != self.base + 1:
            # The drop that passed for a cycle was a glitch after all, and this is that cycle.
            self.base, self._abandoned, self.console.clock.wrap = count, math.nan, []
            return False
        if self.follows(count) or count == self._doubted + 1:
            return True
        if has_new_results and self.is_due():
            return True
        if count != self._doubted:
            self._doubted = count
            self.console.alarms.note(f"The counter went from {self.base:.0f} to {count:.0f}.")
        return False

    def accept(self, count: float, last: int | None, age: float = 0.0) -> int:
        """Note an end that was seen `age` seconds ago. Gives the cycles since the value `last`."""
        seen = time.time() - age
        clock, went_on = self.console.clock, count == self._doubted + 1
        expected = clock.expected_cycles(clock.last_end and clock.last_end + age)
        rise = 1 if last is None else self._rise(last, count)
        is_plausible = expected is None or rise <= max(_SMALL_RISE, _TIMING * expected)
        cycles = int(rise) if rise > 0 and is_plausible else max(round(expected or 1), 1)
        if clock.wrap and expected is not None and 0 < rise <= clock.wrap[0] - clock.wrap[1] + 1:
            turn = int(clock.wrap[0] - clock.wrap[1] + 1)  # whole turns leave no trace in it
            cycles += turn * max(round((expected - rise) / turn), 0) * (not self._saw_start)
        self._abandoned = math.nan
        if self._rise(self.base, count) < 0:
            first = self._doubted if went_on else count
            self._abandoned = self.base
            clock.wrap = [self.base, first] if first in (0, 1) else clock.wrap
        elif clock.wrap and count > clock.wrap[0]:
            clock.wrap = []  # that was a restart
        if not is_plausible:
            cause = f"The counter jumped from {last} to {count:.0f}. By the time, {cycles} passed."
            self.console.alarms.raise_(LoopAlarm.COUNTER_FAULT, cause)
        if self._saw_start and cycles == 1:
            clock.periods = [*clock.periods, seen - self._since][-_KEPT_PERIODS:]
        self.begin(count)
        clock.last_end, self._since, self._saw_start = seen, seen, True
        return cycles
