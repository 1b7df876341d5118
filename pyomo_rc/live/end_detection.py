"""Detect, poll by poll, that a cycle has ended and that its results are complete.

A change of the counter is a tick. `cycle_counting` judges whether a tick can be the end of a cycle,
and `fresh_values` whether the results have come. Until they have, or the grace period is over, that
end is provisional: a counter that falls back cancels it, and a later tick replaces it.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.live.connection import Readings
from pyomo_rc.live.cycle_counting import CycleCounter
from pyomo_rc.live.fresh_values import FreshnessMonitor
from pyomo_rc.live.node_map import NodeMap
from pyomo_rc.live.operating_state import OperatingState
from pyomo_rc.modeling.layout import Value


@dataclass(frozen=True)
class Tick:
    """A change of the counter, as it was first seen.

    Attributes:
        count: The counter's new value.
        time: When it was seen, on the monotonic clock.
        readings: All nodes then, with the set points that the ending cycle had.
        written: Shape (settings,). The set points that were written for that cycle, else NaN.
        is_late: Whether the cycle ended before its order was written.
    """

    count: float
    time: float
    readings: Readings
    written: np.ndarray
    is_late: bool


@dataclass(frozen=True)
class FinishedCycle:
    """The tick that ended a cycle, and the readings of the poll that completed its results."""

    end: Tick
    results: Readings


class CycleEndDetector:
    """Follows the polls of one cycle after another.

    Args:
        nodes: The plant's nodes.
        state: Holds the timing, and takes the alarms.
        grace: The seconds by which results may follow their tick.
        take_unchanged: Accept a good value even if its timestamp is old.

    Attributes:
        counter: Interprets the counter's values.
        provisional_end: The tick that seems to have ended the cycle, or None while it runs.
        finished: The cycle, once its end is confirmed and its results are complete; else None.
    """

    def __init__(
        self, nodes: NodeMap, state: OperatingState, grace: float, take_unchanged: bool
    ) -> None:
        self._nodes = nodes
        self._grace = grace
        self._freshness = FreshnessMonitor(nodes.outputs.values(), nodes.counter, take_unchanged)
        self.counter = CycleCounter(state)
        self.provisional_end: Tick | None = None
        self.finished: FinishedCycle | None = None

    def set_baseline(self, readings: Readings) -> None:
        """Start afresh, as after connecting. What the server holds may stem from any time."""
        self.counter.begin(self._nodes.count(readings))
        self._freshness.begin_cycle(readings)

    def await_next_end(self) -> None:
        self.provisional_end = None
        self.finished = None

    def observe(self, readings: Readings, latest_tick: Tick, requested_at: float) -> None:
        """Take the readings of a poll that was sent at `requested_at`, on the monotonic clock."""
        if self.finished is not None:
            return
        if math.isnan(self.counter.current):  # it has not been readable so far
            self.set_baseline(readings)
        else:
            self.provisional_end = self._updated_end(readings, latest_tick)
        end = self.provisional_end
        self._freshness.observe(readings, is_cycle_running=end is None)
        if end is not None and self._is_complete(readings, end, requested_at):
            self.finished = FinishedCycle(end, readings)

    def _updated_end(self, readings: Readings, tick: Tick) -> Tick | None:
        """Return the provisional end in the light of one more poll."""
        counter = self.counter
        end = self.provisional_end
        has_new_results = self._freshness.any_changed(readings)
        if end is None:
            return tick if counter.has_ended(tick.count, has_new_results) else None
        if tick.count == counter.current and not has_new_results:
            return None  # the counter has fallen back, so that tick was a glitch
        if counter.is_plausible(tick.count) and not counter.is_plausible(end.count):
            # A glitch hid the true count. Without newer results, the cycle did end back then.
            has_newer_results = self._freshness.any_changed(readings, since=end.readings)
            return tick if has_newer_results else replace(end, count=tick.count)
        return tick if counter.has_counted_past(tick.count, end.count) else end

    def _is_complete(self, readings: Readings, end: Tick, requested_at: float) -> bool:
        """Whether the end is final and there is no result left to wait for.

        An early tick without results may be a glitch, so it has to last until the end is due. So
        may a jump, which has to last for the grace period.
        """
        if not (self.counter.is_end_due() or self._freshness.any_changed(readings)):
            return False
        if requested_at > end.time + self._grace:
            return True
        cycles = self.counter.cycles_until(end.count)
        return self.counter.is_plausible(end.count) and all(
            self._freshness.has_arrived(readings, node, cycles)
            for node in self._nodes.outputs.values()
        )

    def outputs(self, cycle: FinishedCycle) -> dict[str, Value]:
        """Return the cycle's outputs by name, without those whose values are stale."""
        cycles = self.counter.cycles_until(cycle.end.count)
        fresh_names = [
            name
            for name, node in self._nodes.outputs.items()
            if self._freshness.is_usable(cycle.results, node, cycles)
        ]
        return self._nodes.output_values(fresh_names, cycle.results)

    def accept(self, cycle: FinishedCycle, previous_count: int | None) -> int:
        """Close a cycle, and return how many have ended since the counter was `previous_count`."""
        end = cycle.end
        cycles = self.counter.accept(end.count, previous_count, age=time.monotonic() - end.time)
        counter_node = self._nodes.counter
        self._freshness.begin_cycle({**cycle.results, counter_node: end.readings[counter_node]})
        return cycles
