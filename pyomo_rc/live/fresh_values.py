"""Decide which values on a server are the results of the cycle that has just ended.

A source timestamp says when a value last changed (OPC 10000-4, 7.11.3). But some servers renew it
at each scan of the PLC, and others at each new result, even if the number is the same. A node of
the first kind is called scan-stamped here. Its timestamp says nothing, so its value is watched.
"""

from collections.abc import Iterable

import numpy as np

from pyomo_rc.live.connection import Readings

_MIN_RESTAMPS = 2
"""A node is scan-stamped if its timestamp advances so often in one cycle, with no new value.

Once could be a result that happens to repeat.
"""


class FreshnessMonitor:
    """Watches the outputs' nodes through each cycle.

    Args:
        nodes: The node ids of the outputs.
        counter: The node id of the cycle counter.
        take_unchanged: Accept a good value even if its timestamp is old.
    """

    def __init__(self, nodes: Iterable[str], counter: str, take_unchanged: bool) -> None:
        self._nodes = set(nodes)
        self._counter = counter
        self._take_unchanged = take_unchanged
        self._scan_stamped: set[str] = set()
        self.begin_cycle({})

    def begin_cycle(self, readings: Readings) -> None:
        """Take what the server holds now as the baseline, which new results must differ from."""
        self._at_cycle_start = readings
        self._at_last_poll = readings
        self._before_cycle_end = readings
        self._restamps = dict.fromkeys(self._nodes, 0)

    def observe(self, readings: Readings, is_cycle_running: bool) -> None:
        """Take the readings of one poll."""
        for node in self._nodes:
            reading, previous = readings[node], self._at_last_poll[node]
            if reading.is_newer_than(previous) and not reading.differs_from(previous):
                self._restamps[node] += 1
                if self._restamps[node] >= _MIN_RESTAMPS:
                    self._scan_stamped.add(node)
        self._at_last_poll = readings
        if is_cycle_running:
            self._before_cycle_end = readings

    def any_changed(self, readings: Readings, since: Readings | None = None) -> bool:
        """Whether any output has a new good value, `since` then or since the cycle began."""
        baseline = since or self._at_cycle_start
        return any(
            readings[node].differs_from(baseline[node]) and np.isfinite(readings[node].value).all()
            for node in self._nodes
        )

    def has_arrived(self, readings: Readings, node: str, cycles: float) -> bool:
        """Whether a node has its new result, when `cycles` have ended since `begin_cycle`."""
        reading = readings[node]
        if node in self._scan_stamped:
            return reading.differs_from(self._before_cycle_end[node])
        if cycles > 1 and not self._is_from_last_cycle(readings, node, cycles):
            return False
        return reading.is_newer_than(self._at_cycle_start[node])

    def _is_from_last_cycle(self, readings: Readings, node: str, cycles: float) -> bool:
        """Whether a node was stamped no earlier than half a mean period before the counter."""
        stamp = readings[node].source_time
        start = self._at_cycle_start[self._counter].source_time
        end = readings[self._counter].source_time
        if not (stamp and start and end):
            return False
        mean_period = (end - start) / cycles
        return stamp >= end - mean_period / 2

    def is_usable(self, readings: Readings, node: str, cycles: float) -> bool:
        """Whether a node's value counts as the cycle's result, once the waiting is over."""
        if self._take_unchanged or node in self._scan_stamped:
            return bool(np.isfinite(readings[node].value).all())
        return self.has_arrived(readings, node, cycles)
